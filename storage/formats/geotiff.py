"""GeoTIFF as a lazy dataset, and a result as GeoTIFF."""

from __future__ import annotations

import json
import logging
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any

import numpy as np
import pyproj
import rasterio
import xarray as xr
from rasterio.windows import Window
from xarray.backends import BackendArray
from xarray.core import indexing

from upsweep.core.errors import RefusedError
from upsweep.core.grid import Grid
from upsweep.core.messages import warn
from upsweep.core.region import chunks
from upsweep.core.units import METRES, plain_unit
from upsweep.storage.cf.projection import crs_of
from upsweep.storage.formats.sources import referenced
from upsweep.storage.location import Location
from upsweep.storage.results.control_points import control_points, position_names
from upsweep.storage.results.template import Template

MAX_BANDS = 65_535
_BAND_TAGS = ("long_name", "standard_name", "units", "noise_sd")


class _Band(BackendArray):
    def __init__(self, raster: Any, index: int) -> None:
        self.raster, self.index = raster, index
        self.shape = raster.shape
        self.dtype = np.dtype(complex if "complex" in raster.dtypes[index - 1] else float)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self._read)

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        spans = [slice(k, k + 1) if isinstance(k, int) else k for k in key]
        window = Window.from_slices(*(span.indices(n)[:2] for span, n in zip(spans, self.shape, strict=True)))
        values = self.raster.read(self.index, window=window, masked=True).astype(self.dtype).filled(np.nan)
        values = values * self.raster.scales[self.index - 1] + self.raster.offsets[self.index - 1]
        return values[tuple(0 if isinstance(k, int) else slice(None, None, k.step) for k in key)]


@contextmanager
def _unreadable_tags_raised() -> Iterator[None]:
    """GDAL only warns of a tag that is cut off, though it may hold the scale or the no-data value."""
    records = BufferingHandler(capacity=1000)
    logger = logging.getLogger("rasterio")
    logger.addHandler(records)
    try:
        yield
    finally:
        logger.removeHandler(records)
    if any("IO error" in record.getMessage() for record in records.buffer):
        raise OSError("a tag lies past the end of the file")


def open_geotiff(location: Location, files: ExitStack) -> xr.Dataset:
    """Each band is a variable, named by its description or else `band_1`, `band_2`..."""
    files.enter_context(rasterio.Env())
    opener = None if location.is_local else location.fs
    with _unreadable_tags_raised():
        raster = files.enter_context(rasterio.open(location.path, driver="GTiff", opener=opener))
    place, crs = raster.transform, raster.crs and pyproj.CRS(raster.crs.to_wkt())
    if place.b or place.d:
        raise RefusedError(f"{location}: its grid is rotated; make it north-up with `gdalwarp`")
    dims = ("lat", "lon") if crs and crs.is_geographic else ("y", "x")
    coords: dict[str, Any] = {}
    if crs or not place.is_identity:
        described = {axis.get("axis"): axis for axis in crs.cs_to_cf()} if crs else {}
        coords[dims[0]] = (dims[0], place.f + place.e * (np.arange(raster.height) + 0.5), described.get("Y"))
        coords[dims[1]] = (dims[1], place.c + place.a * (np.arange(raster.width) + 0.5), described.get("X"))
    if crs:
        coords["crs"] = ((), np.int32(0), crs.to_cf())
    bands: dict[str, xr.Variable] = {}
    for index, description, unit in zip(raster.indexes, raster.descriptions, raster.units, strict=True):
        if raster.colorinterp[index - 1].name == "alpha":
            continue
        name = re.sub(r"[^\w .-]", "_", description or "").strip()
        attrs = {key: value for key, value in raster.tags(index).items() if key in _BAND_TAGS}
        attrs |= ({"units": unit} if unit else {}) | ({"grid_mapping": "crs"} if crs else {})
        bands[name if name and name not in {*bands, *coords, *dims} else f"band_{index}"] = xr.Variable(
            dims, indexing.LazilyIndexedArray(_Band(raster, index)), attrs
        )
    return xr.Dataset(bands, coords, raster.tags())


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


def _bands(dataset: xr.Dataset, names: list[str]) -> dict[str, xr.DataArray]:
    """Each draw, each scale and each step in time is a band of its own."""
    bands = {name: dataset[name] for name in names}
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
    bands, grid = _bands(dataset, template.maps), template.layout.grid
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
                raster.update_tags(index, **{key: array.attrs[key] for key in _BAND_TAGS if key in array.attrs})
                for part in chunks(grid.shape, 1024):
                    ours = part._replace(y0=height - part.y1, y1=height - part.y0) if north_up else part
                    values = array.isel(grid.in_file(ours)).transpose(..., *grid.dims).values.reshape(part.shape)
                    values = grid.flipped(values)[:: -1 if north_up else 1]
                    raster.write(values, index, window=Window.from_slices(*part.slices))
