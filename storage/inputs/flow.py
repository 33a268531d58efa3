"""The currents that carry a field along."""

from __future__ import annotations

from contextlib import ExitStack
from typing import Any

import numpy as np

from upsweep.core.errors import RefusedError
from upsweep.core.grid import Grid
from upsweep.core.region import Region
from upsweep.core.units import METRES, plain_unit
from upsweep.storage.cf.fields import Field
from upsweep.storage.cf.sampling import Plane, Regridded
from upsweep.storage.inputs.companions import open_maps
from upsweep.storage.source import Source

_NAMES = (("v", "u"), ("vgos", "ugos"), ("vo", "uo"), ("vgosa", "ugosa"))
_IN_A_DAY = {"s": 86400, "sec": 86400, "second": 86400, "h": 24, "hour": 24, "d": 1, "day": 1}


def open_flow(given: Any, grid: Grid, like: Field | None, files: ExitStack) -> tuple[dict[str, Plane], Source]:
    """`v` and `u` on a grid, in the mesh's unit a day. Where they are missing, nothing moves."""
    source, planes = open_maps(given, files), {}
    names = next((pair for pair in _NAMES if set(pair) <= set(source.dataset.variables)), None)
    if names is None:
        raise RefusedError(f"{source}: --advect needs variables u and v (or ugos and vgos, uo and vo); rename them")
    for key, name in zip("vu", names, strict=True):
        field = Field.named(source, name, "--advect")
        if field.layers != 1:
            raise RefusedError(f"{field.subject} holds {field.layers} maps; give --advect one, such as their mean")
        if field.grid.labelled and grid.labelled and field.grid.spherical == grid.spherical:
            values = Regridded(field, grid).read(Region.of(grid.shape))[0]
        elif like:
            values = field.on(like).read(Region.of(grid.shape))[0]
        else:
            raise RefusedError(f"{field.subject} needs the axes {' and '.join(grid.dims)} for --advect")
        if not np.isfinite(values).any():
            raise RefusedError(f"{field.subject} has no value on the result's grid; give a map that covers it")
        speeds = np.where(np.isfinite(values), values, 0) * _a_day(field, grid) / grid.pixel_length
        planes[key] = Plane(grid, speeds)
    return planes, source


def _a_day(field: Field, grid: Grid) -> float:
    """How far one unit of speed goes in a day, in the grid's unit of length."""
    ours = plain_unit(grid.length_unit)
    stated = field.units.strip() or ("m/s" if ours in METRES else "/day")
    spelt = stated.replace(" per ", "/").replace("**", "").replace("^", "").replace(".", " ")
    length, _, time = spelt.removesuffix("-1").rpartition(" " if spelt.endswith("-1") else "/")
    length, times = plain_unit(length), _IN_A_DAY.get(time.strip().lower())
    if times and length in METRES and ours in METRES:
        return times * METRES[length] / METRES[ours]
    if times and length in ("", "1", ours, ours.removesuffix("s")):
        return times
    advice = "m/s" if ours in METRES else f"{grid.length_unit} a day, with no units attribute"
    raise RefusedError(f"{field.subject} is in {stated!r}, and the grid in {grid.length_unit}; give it in {advice}")
