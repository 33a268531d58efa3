"""A result as GeoTIFF."""

from __future__ import annotations

import json
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pyproj
import rasterio
import xarray as xr
from rasterio.windows import Window

from upsweep.core.grid import Grid
from upsweep.core.levels import level_value
from upsweep.core.messages import warn
from upsweep.core.region import chunks
from upsweep.core.units import METRES, plain_unit
from upsweep.storage.cf.projection import crs_of, referenced
from upsweep.storage.formats.geotiff import BAND_TAGS
from upsweep.storage.results.control_points import control_points, position_names
from upsweep.storage.results.template import Template

MAX_BANDS = 65_535


def _placement(dataset: xr.Dataset, name: str, grid: Grid) -> dict[str, Any]:
    """The CRS, and the transform in that CRS's own unit."""
    dy, dx = grid.y.step or grid.x.step or 1.0, grid.x.step or grid.y.step or 1.0
    west, north = grid.x.positions[0] - dx / 2, grid.y.positions[-1] + dy / 2
    crs, unit, scale = crs_of(dataset, name), plain_unit(grid.planar_unit), 1.0
    if grid.spherical:
        crs = crs if crs and crs.is_geographic else pyproj.CRS("EPSG:4326")
    elif crs and crs.is_projected and unit in METRES:
        scale = METRES[unit] / crs.axis_info[0].unit_conversion_factor
    elif crs and crs.is_projected and unit not in ("", crs.cs_to_cf()[0].get("units")):
        warn(f"the GeoTIFF gets no CRS, since its coordinates are in {unit!r}; .nc and .zarr keep the grid mapping")
        crs = None
    elif (crs and crs.is_geographic and crs.is_derived) or (not crs and referenced(dataset, name, "grid_mapping")):
        warn("the GeoTIFF gets no CRS, since it cannot hold this grid mapping; .nc and .zarr keep it")
        crs = None
    transform = rasterio.Affine(*(scale * term for term in (dx, 0, west, 0, -dy, north)))
    return {"transform": transform, "crs": crs and crs.to_wkt()}


def _georeference(dataset: xr.Dataset, template: Template) -> dict[str, Any]:
    """A TIFF has a transform or control points, never both. Coordinates that only count pixels give way."""
    grid = template.layout.grid
    placed = _placement(dataset, template.maps[0], grid) if grid.labelled else {}
    if placed.get("crs"):
        return placed
    counted = all(
        not axis.descending and np.array_equal(axis.positions, range(len(axis.positions))) for axis in (grid.y, grid.x)
    )
    points = control_points(dataset, template) if counted or not placed else {}
    if not points and position_names(template):
        warn("the GeoTIFF is not placed by each pixel's lat and lon; .nc and .zarr keep them")
    return points or placed


def _bands(dataset: xr.Dataset, template: Template) -> dict[str, xr.DataArray]:
    """Each level, each draw, each scale and each step in time is a band of its own."""
    bands = {name: dataset[name] for name in template.maps}
    for dim in template.levels:
        labels = [level_value(label) for label in dataset[dim].values]
        bands = {
            f"{name}_{dim}_{label}": array.isel({dim: index})
            for name, array in bands.items()
            for index, label in enumerate(labels)
        }
    for dim in ("time", "draw", "scale"):
        whole, bands = bands, {}
        for name, array in whole.items():
            if array.sizes.get(dim, 0) > (dim == "time"):
                bands |= {f"{name}_{index}": array.isel({dim: index}) for index in range(array.sizes[dim])}
            else:
                bands[name] = array
    return bands


def write_geotiff(dataset: xr.Dataset, template: Template, tags: Mapping[str, Any], path: Path) -> None:
    """North up if the grid has coordinates, as GIS programs expect; otherwise in the input's order."""
    bands, grid = _bands(dataset, template), template.layout.grid
    height, width = grid.shape
    profile = {
        "driver": "GTiff", "height": height, "width": width, "count": len(bands), "dtype": "float64",
        "nodata": np.nan, "tiled": True, "compress": "deflate", "interleave": "band", "bigtiff": "if_safer",
    }  # fmt: skip
    profile |= _georeference(dataset, template)
    north_up = "transform" in profile
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        with rasterio.open(path, "w", **profile) as raster:
            raster.update_tags(**{**tags, "upsweep_variables": json.dumps(list(bands))})
            for index, (name, array) in enumerate(bands.items(), 1):
                raster.set_band_description(index, name)
                raster.set_band_unit(index, str(array.attrs.get("units", "")))
                raster.update_tags(index, **{key: array.attrs[key] for key in BAND_TAGS if key in array.attrs})
                for part in chunks(grid.shape, 1024):
                    ours = part._replace(y0=height - part.y1, y1=height - part.y0) if north_up else part
                    values = array.isel(grid.in_file(ours)).transpose(..., *grid.dims).values.reshape(part.shape)
                    values = grid.flipped(values)[:: -1 if north_up else 1]
                    raster.write(values, index, window=Window.from_slices(*part.slices))
