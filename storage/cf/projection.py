"""A variable's map projection, where it states one."""

from __future__ import annotations

import re
from typing import Any

import xarray as xr

from upsweep.core.grid import Grid


def mapping_of(dataset: xr.Dataset, name: str) -> xr.DataArray | None:
    """A copy that outlasts the file. Only its name and attributes mean anything."""
    mapping = referenced(dataset, name, "grid_mapping")
    return None if mapping is None else xr.DataArray(0, name=mapping, attrs=dataset.variables[mapping].attrs)


def crs_of(dataset: xr.Dataset, name: str) -> Any:
    """A pyproj CRS, or None."""
    return crs_in(mapping_of(dataset, name))


def crs_in(mapping: xr.DataArray | None) -> Any:
    if mapping is None:
        return None
    import pyproj

    try:
        return pyproj.CRS.from_cf(mapping.attrs)
    except (pyproj.exceptions.CRSError, KeyError):
        return None


def projections_differ(first: Any, second: Any, grid: Grid) -> bool:
    """Whether the grid's coordinates name other places in one than in the other. Spellings vary too much to compare."""
    if first is None or second is None or grid.spherical or first == second:
        return False
    import pyproj

    x, y = grid.x.positions[-1], grid.y.positions[-1]
    try:
        moved_x, moved_y = pyproj.Transformer.from_crs(first, second, always_xy=True).transform(x, y)
    except pyproj.exceptions.ProjError:
        return True
    return not abs(moved_x - x) + abs(moved_y - y) < (grid.x.step or grid.y.step or 1.0) / 2


def referenced(dataset: xr.Dataset, name: Any, key: str) -> str | None:
    """The variable that an attribute such as `bounds` or `grid_mapping` names, if it is there."""
    variable = dataset.variables[name]
    target = variable.attrs.get(key, variable.encoding.get(key))
    if isinstance(target, str) and target not in dataset.variables:
        # CF's long form, "osgb: x y wgs84: lat lon", has a mapping for each pair of coordinates.
        pairs = re.findall(r"(\w+):\s*(\w+)\s+(\w+)", target)
        target = next((mapping for mapping, *axes in pairs if set(axes) <= set(variable.dims)), None)
    return target if isinstance(target, str) and target in dataset.variables else None
