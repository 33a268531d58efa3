"""Opening what users name: NetCDF, Zarr and GeoTIFF, told apart by their content, and read lazily."""

from __future__ import annotations

import glob
import os
import re
import warnings
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import xarray as xr

from upsweep.core.errors import RefusedError
from upsweep.core.options.common import DateOrder
from upsweep.storage.cf.axes import joined_at_seams
from upsweep.storage.cf.calendars import with_numbered_times
from upsweep.storage.location import Location
from upsweep.storage.results.store import GUARD, Store
from upsweep.storage.results.workspace import Workspace

FORMATS = "upsweep reads grids from NetCDF, Zarr and GeoTIFF, and points from CSV and Parquet too"
DAMAGED = "it may be truncated or damaged, so fetch it again"
_UNFINISHED = "it is not complete; run the command that makes it again, to finish it"
_HDF5 = b"\x89HDF\r\n\x1a\n"
HDF4 = b"\x0e\x03\x13\x01"
_HEAD = 2056
_TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_IN_MEMORY = Location("memory://the given data")


@dataclass(frozen=True, eq=False)
class Source:
    dataset: xr.Dataset
    location: Location = _IN_MEMORY
    # Of any dates that it holds as text.
    date_order: DateOrder | None = None

    def __str__(self) -> str:
        return "the given data" if self.location is _IN_MEMORY else str(self.location)


def open_sources(data: Any, files: ExitStack) -> list[Source]:
    """From a path, URL, glob or xarray object, or a list of them. `files` closes them."""
    if isinstance(data, list | tuple):
        if not data:
            raise RefusedError("no input was given; name a file, a glob or a store")
        # A file that is named twice is still one set of measurements.
        sources = [source for item in data for source in open_sources(item, files)]
        return list({id(s) if s.location is _IN_MEMORY else s.location: s for s in sources}.values())
    if isinstance(data, Source):
        return [data]
    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name="field" if data.name is None else str(data.name))
    if isinstance(data, xr.Dataset):
        return [
            Source(joined_at_seams(xr.decode_cf(with_numbered_times(data), decode_times=False, decode_timedelta=False)))
        ]
    if not isinstance(data, str | os.PathLike | Location):
        raise RefusedError(f"cannot read a {type(data).__name__}; give a path or an xarray object")
    sources = [
        Source(joined_at_seams(open_dataset(location, files)), location) for location in _expanded(Location.of(data))
    ]
    for source in sources:
        _require_complete(source, source.dataset.attrs)
    return sources


def _require_complete(subject: Source | Location, attrs: dict[str, Any]) -> None:
    if attrs.get("upsweep_status", "complete") != "complete":
        raise RefusedError(f"{subject}: {_UNFINISHED}")


def each_input(data: Any) -> list[Any]:
    """A Location for each file or store, and whatever else was given. Nothing is opened."""
    if isinstance(data, list | tuple):
        if not data:
            raise RefusedError("no input was given; name a file, a glob or a store")
        items = [item for part in data for item in each_input(part)]
        return list({item if isinstance(item, Location) else id(item): item for item in items}.values())
    return named_locations(data) or [data]


def head_of(location: Location) -> bytes:
    """A file's first bytes; none of a store."""
    with location.refusing("be read"):
        if not location.is_file():
            return b""
        with location.fs.open(location.path, "rb", cache_type="none") as file:
            return bytes(file.read(_HEAD))


def holds_arrays(head: bytes) -> bool:
    return _is_hdf5(head) or head.startswith((b"CDF\1", b"CDF\2", b"CDF\5", HDF4, *_TIFF))


def is_tiff(head: bytes) -> bool:
    return head.startswith(_TIFF)


def _is_hdf5(head: bytes) -> bool:
    return any(head[at:].startswith(_HDF5) for at in (0, 512, 1024, 2048))


def open_one(data: Any, files: ExitStack) -> Source:
    first, *others = open_sources(data, files)
    if others:
        raise RefusedError(f"{first} and {len(others)} more match where one file is needed; name just one")
    return first


def named_locations(data: Any) -> list[Location]:
    """The files and stores among what `open_sources` takes."""
    if isinstance(data, list | tuple):
        return list(dict.fromkeys(location for item in data for location in named_locations(item)))
    return _expanded(Location.of(data)) if isinstance(data, str | os.PathLike | Location) else []


def _expanded(location: Location) -> list[Location]:
    with location.refusing("be reached"):
        if location.exists():
            return [location]
        if glob.has_magic(str(location)):
            names = location.matches()
            if names:
                return [location.sibling(name) for name in names]
            raise RefusedError(f"{location}: no file matches; check the pattern")
        if Workspace(location).is_unfinished():
            raise RefusedError(f"{location}: {_UNFINISHED}")
    raise RefusedError(f"{location}: no such file or store; check the {'path' if location.is_local else 'address'}")


def open_dataset(location: Location, files: ExitStack, group: str | None = None) -> xr.Dataset:
    """Times stay as the numbers in the file, so that any calendar passes through unchanged."""
    decoding: dict[str, Any] = {
        "decode_times": False,
        "decode_timedelta": False,
        "chunks": None,
        "cache": False,
    } | ({"group": group} if group else {})
    with location.refusing("be read"):
        is_store = not location.is_file()
        if is_store and not any((location / name).exists() for name in ("zarr.json", ".zgroup")):
            raise RefusedError(f"{location}: this folder is not a Zarr group; name a file, a glob or a store")
        if not is_store:
            file = files.enter_context(location.fs.open(location.path, "rb"))
            head = file.read(_HEAD)
            file.seek(0)
    with location.refusing("be read", DAMAGED), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if is_store:
            store = location.zarr_store(read_only=True)
            try:
                return xr.open_dataset(store, engine="zarr", consolidated=False, **decoding)
            except Exception as error:
                if GUARD in str(error):
                    return xr.open_dataset(store, engine="zarr", consolidated=True, **decoding)
                _require_complete(location, Store(location).attrs() or {})
                raise
        if _is_hdf5(head):
            return files.enter_context(xr.open_dataset(file, engine="h5netcdf", phony_dims="sort", **decoding))
        if head.startswith((b"CDF\1", b"CDF\2")):
            # The NetCDF library reads the missing end of a truncated classic file as zeros. SciPy objects.
            classic = location.url if location.is_local else file
            return files.enter_context(xr.open_dataset(classic, engine="scipy", **decoding))
        if is_tiff(head):
            from upsweep.storage.formats.geotiff import open_geotiff

            return open_geotiff(location, files)
    if head.startswith(b"CDF\5"):
        raise RefusedError(f"{location}: CDF-5 files are not read; convert it with `nccopy -k nc4`")
    if head.startswith(HDF4):
        raise RefusedError(
            f"{location}: this file is HDF4; such granules are read only as the main input, so ingest it first"
        )
    raise RefusedError(f"{location}: this file {'has an unknown format' if head else 'is empty'}; {FORMATS}")


def referenced(dataset: xr.Dataset, name: Any, key: str) -> str | None:
    """The variable that an attribute such as `bounds` or `grid_mapping` names, if it is there."""
    variable = dataset.variables[name]
    target = variable.attrs.get(key, variable.encoding.get(key))
    if isinstance(target, str) and target not in dataset.variables:
        # CF's long form, "osgb: x y wgs84: lat lon", has a mapping for each pair of coordinates.
        pairs = re.findall(r"(\w+):\s*(\w+)\s+(\w+)", target)
        target = next((mapping for mapping, *axes in pairs if set(axes) <= set(variable.dims)), None)
    return target if isinstance(target, str) and target in dataset.variables else None
