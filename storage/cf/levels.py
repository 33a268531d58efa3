"""Which names and coordinates stand for a depth, a level, a band or a member; and a dataset at one of them."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from upsweep.core.levels import Level, is_at

_UNIT = r"([ _]*(\(.*\)|\[.*\])|[ _](m|cm|km|ft|pa|hpa|mb|db|dbar|nm|um))?"
_PLAIN = re.compile(
    r"(depth[tuvw]?|lev|levels?|plev\d*|(pressure|model|vertical|soil)[ _]?level|isobaric\w*|bands?|channel|wavelength"
    rf"|members?|ens|ensemble([ _]?member)?|reali[sz]ation){_UNIT}"
)
# Of a column, these are as often a measurement, or a station's own height.
_DOUBTFUL = re.compile(
    rf"(z|zlev|nz|height|altitude|alt|pres|pressure|number|sigma|s_rho|bottom_top(_stag)?|n_levels|nlev|nlevels){_UNIT}"
)
_STANDARD = re.compile(r"depth|height|altitude|realization|\w+_(pressure|coordinate|wavelength)|model_level_number")


def is_plainly_level(name: str) -> bool:
    return bool(_PLAIN.fullmatch(name.strip().lower()))


def may_be_level(name: str, attrs: Mapping[Any, Any] | None = None) -> bool:
    attrs = attrs or {}
    standard = str(attrs.get("standard_name", ""))
    is_marked = str(attrs.get("axis", "")).upper() == "Z" or "positive" in attrs
    is_standard = _STANDARD.fullmatch(standard) and not standard.startswith("projection_")
    return bool(is_plainly_level(name) or _DOUBTFUL.fullmatch(name.strip().lower()) or is_marked or is_standard)


def at_level(dataset: xr.Dataset, level: Level) -> xr.Dataset:
    """Its columns are left for the screen. What is a scalar here tells only whether the file is of that level."""
    for name, value in level.at.items():
        if name not in level.columns and (name in dataset.variables or name in dataset.dims) and dataset[name].ndim:
            places = np.flatnonzero(is_at(dataset[name].values, value))
            dataset = dataset.isel({dataset[name].dims[0]: places[0] if len(places) == 1 else places})
    return dataset
