"""Ground control points, which place a GeoTIFF whose pixels lie on no map's grid: a swath, or a radar's own image."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyproj
import xarray as xr
from rasterio.control import GroundControlPoint

from upsweep.storage.results.template import Template

# TIFF's tag holds 10,922 points, and `gdalwarp -tps` slows with their cube.
_SIDE = 33
_POLAR = 75


def control_points(dataset: xr.Dataset, template: Template) -> dict[str, Any]:
    """For rasterio, with rows and columns along the ascending grid. Empty if the pixels' places are unknown."""
    grid = template.layout.grid
    rows, columns = (np.unique(np.linspace(0, length - 1, _SIDE).round().astype(int)) for length in grid.shape)
    if template.lon_lat:
        lon, lat = template.lon_lat(rows[:, None], columns)
    elif names := position_names(template):
        picks = {
            axis.dim: len(axis.positions) - 1 - at if axis.descending else at
            for axis, at in ((grid.y, rows), (grid.x, columns))
        }
        lon, lat = (
            dataset[name].isel(picks).transpose(..., *grid.dims).values.reshape(len(rows), -1) for name in names
        )
    else:
        return {}
    i, j = np.nonzero((np.abs(lat) <= 90) & (np.abs(lon) <= 360))
    if min(len(set(i)), len(set(j))) < 2:
        return {}
    crs, x, y = _unbroken(lon[i, j].astype(float), lat[i, j].astype(float))
    # GDAL counts from a pixel's corner.
    points = zip(rows[i] + 0.5, columns[j] + 0.5, x, y, strict=True)
    return {"crs": crs, "gcps": [GroundControlPoint(*point) for point in points]}


def position_names(template: Template) -> list[str]:
    """Of each pixel's longitude and latitude, if the result has both."""
    dims = set(template.layout.grid.dims)
    maps: dict[Any, Any] = {name: one for name, one in template.coordinates.variables.items() if dims <= set(one.dims)}
    names = {one.attrs.get("standard_name"): str(name) for name, one in {**maps, **template.variables}.items()}
    return [names["longitude"], names["latitude"]] if {"longitude", "latitude"} <= names.keys() else []


def _unbroken(lon: np.ndarray, lat: np.ndarray) -> tuple[str, np.ndarray, np.ndarray]:
    """GDAL interpolates between the points, which neither the date line nor a pole may upset."""
    if abs(farthest := lat[np.abs(lat).argmax()]) > _POLAR:
        crs = "EPSG:3995" if farthest > 0 else "EPSG:3031"
        x, y = pyproj.Proj(crs)(lon, lat)
        return crs, x, y
    middle = np.angle(np.exp(1j * np.radians(lon)).sum(), deg=True)
    return "EPSG:4326", middle + (lon - middle + 180) % 360 - 180, lat
