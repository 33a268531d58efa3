"""Along-track sea level: NASA-SSH, Jason GDR and DUACS, each brought to one variable, `sla`."""

from __future__ import annotations

import re
from contextlib import ExitStack, suppress

import numpy as np
import xarray as xr

from upsweep.core.errors import RefusedError
from upsweep.core.units import plain_unit
from upsweep.storage.formats.datasets import open_dataset
from upsweep.storage.products.product import Product, Rule
from upsweep.storage.source import Source

SLA = "sla"
_DESCRIPTION = {
    "long_name": "sea level anomaly",
    "standard_name": "sea_surface_height_above_mean_sea_level",
    "units": "m",
}
_NASA_HEIGHTS = ("ssha", "ssh", "ssha_smoothed", "ssh_smoothed")
# Filtering makes neighbours share their noise.
_DUACS_HEIGHTS = ("sla_unfiltered", "sla_filtered")


def _is_set(flag: np.ndarray) -> np.ndarray:
    return flag != 0


_FLAT_GDR = (
    Rule("not over the ocean", "surface_type", _is_set),
    Rule("in rain", "rain_flag", _is_set),
    Rule("on ice", "ice_flag", _is_set),
    Rule("with a bad range", "qual_alt_1hz_range_ku", _is_set),
)
_GROUPED_GDR = (
    Rule("not over the ocean", "surface_classification_flag", _is_set),
    Rule("in rain", "rain_flag", lambda flag: np.isin(flag, (1, 2, 4))),
    Rule("on ice", "rad_sea_ice_flag", _is_set),
    Rule("with a bad range", "range_ocean_compression_qual", _is_set),
)


def along_track(source: Source, var: str | None, files: ExitStack) -> Product | None:
    """None if it is something else."""
    attrs = source.dataset.attrs
    if not source.dataset.variables and "pass_number" in attrs:
        source = _with_groups(source, files)
    held = {name for name, variable in source.dataset.variables.items() if variable.ndim == 1}
    if "nasa_flag" in held and held & set(_NASA_HEIGHTS):
        is_screened = (var or "").endswith("_smoothed") or not held & set(_NASA_HEIGHTS[:2])
        rules = () if is_screened else (Rule("flagged by nasa_flag", "nasa_flag", _is_set),)
        return _product(source, var, "NASA-SSH", "NASA-SSH", _NASA_HEIGHTS, rules)
    if held & set(_DUACS_HEIGHTS):
        named = re.match(r"(?:dt|nrt)_[a-z]+_([a-z0-9]+)_", source.location.name)
        return _product(source, var, "DUACS", str(attrs.get("platform") or (named and named[1])), _DUACS_HEIGHTS, ())
    if "ssha" in held and ("pass_number" in attrs or held & {_FLAT_GDR[0].variable, _GROUPED_GDR[0].variable}):
        like = source.dataset.variables["ssha"]
        numbers = {
            name: xr.Variable(like.dims, np.full(like.shape, np.ravel(attrs[f"{name}_number"])[0]))
            for name in ("cycle", "pass")
            if f"{name}_number" in attrs
        }
        source = Source(source.dataset.assign(numbers), source.location)
        flags = _GROUPED_GDR if held & {_GROUPED_GDR[0].variable, _GROUPED_GDR[3].variable} else _FLAT_GDR
        return _product(source, var, "Jason GDR", str(attrs.get("mission_name")), ("ssha",), flags)
    return None


def _with_groups(source: Source, files: ExitStack) -> Source:
    """Version F keeps its positions in one group, and its heights in another below that."""
    with suppress(RefusedError):
        parent, ku = (open_dataset(source.location, files, group) for group in ("data_01", "data_01/ku"))
        merged = parent.assign({name: ku.variables[name] for name in ku.variables if name not in parent.variables})
        return Source(merged.assign_attrs(source.dataset.attrs), source.location)
    return source


def _product(
    source: Source, var: str | None, kind: str, mission: str, heights: tuple[str, ...], rules: tuple[Rule, ...]
) -> Product:
    dataset = source.dataset
    lacking = ", ".join(rule.variable for rule in rules if rule.variable not in dataset.variables)
    rules = tuple(rule for rule in rules if rule.variable in dataset.variables)
    caveat = lacking and f"it lacks {lacking}, so bad values may remain; prefer the whole granule"
    name = next(name for name in heights if name in dataset.variables) if var in (None, SLA) else var
    if name not in heights or name not in dataset.variables:
        return Product(source, name, kind, rules, caveat=caveat)
    height = dataset.variables[name].copy(deep=False)
    if plain_unit(height.attrs.get("units", "m")) != "m":
        raise RefusedError(f"{source}: {name!r} is in {height.attrs['units']!r}, and {kind} is in m; convert it")
    height.attrs = height.attrs | _DESCRIPTION
    source = Source(dataset.assign({SLA: height}), source.location)
    return Product(source, SLA, kind, rules, mission=mission, caveat=caveat)
