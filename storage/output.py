"""Where a result goes: a Zarr store, or a NetCDF or GeoTIFF file that is copied from one when it is whole."""

from __future__ import annotations

import errno
import hashlib
import json
import os
import shutil
import tempfile
import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import dask
import numpy as np
import xarray as xr

from upsweep.core.errors import OtherResultError, RefusedError
from upsweep.core.region import Region
from upsweep.storage.fields import Field
from upsweep.storage.lease import Lease
from upsweep.storage.location import Location
from upsweep.storage.sources import Source, open_dataset
from upsweep.storage.store import FORMAT, Store, listed_variables, require_known_format
from upsweep.storage.template import Template

_SPOT, _SPOT_STEPS = 32, 16
# The NetCDF library crashes if two threads are in it, and xarray's own lock covers only the data.
_NETCDF_LOCK = threading.Lock()
_VARIABLE_BYTES = 2**14
_KINDS = {".zarr": "zarr", ".nc": "netcdf", ".tif": "geotiff", ".tiff": "geotiff"}


def output_kind(location: Location) -> str:
    kind = _KINDS.get(Path(location.name).suffix.lower())
    if kind is None:
        raise RefusedError(f"{location}: an output's name must end in .zarr, .nc or .tif")
    return kind


def open_store(location: Location) -> xr.Dataset:
    return xr.open_zarr(location.zarr_store(read_only=True), consolidated=False, chunks=None)


def _require_free(path: Path, size: int) -> None:
    """A file that the NetCDF library could not close can crash the process later, so it must not meet a full disk."""
    disk = shutil.disk_usage(path.parent)
    # Some network file systems report no size at all.
    if disk.total and disk.free < size:
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def _spot_check(location: Location) -> str | None:
    """A digest of the main map's shape and middle. A copy that a user has edited keeps our attributes, but not this."""
    with ExitStack() as files, suppress(RefusedError):
        dataset = open_dataset(location, files)
        if dataset.sizes.get("time", 0) > _SPOT_STEPS:
            dataset = dataset.isel(time=np.linspace(0, dataset.sizes["time"] - 1, _SPOT_STEPS).astype(int))
        main = dataset.get(dataset.attrs.get("upsweep_variable"))
        if main is not None and (main.ndim == 1 or "point" in main.dims):
            with location.refusing("be read"):
                start = main[(slice(_SPOT**2),) * main.ndim].values.astype(float)
            return hashlib.sha256(str(main.shape).encode() + start.tobytes()).hexdigest()[:16]
        field = Field.chosen(Source(dataset, location), None)
        ny, nx = field.grid.shape
        middle = Region(ny // 2, ny // 2, nx // 2, nx // 2).grown(_SPOT).clipped(Region.of((ny, nx)))
        return hashlib.sha256(f"{ny} {nx}".encode() + field.read(middle).tobytes()).hexdigest()[:16]
    return None


class Output:
    """`recipe` is everything besides the template that decides the values; `regions` are the tiles, or their slabs."""

    def __init__(
        self,
        location: Location,
        template: Template,
        regions: list[Any],
        sources: list[Source],
        recipe: Mapping[str, Any],
        attrs: Mapping[str, Any],
    ) -> None:
        self.location, self.template, self.regions = location, template, regions
        self.kind, self.retrieval = output_kind(location), str(recipe["retrieval"])
        self.fingerprint = hashlib.sha256(json.dumps([recipe, template.digest()], sort_keys=True).encode()).hexdigest()
        self.store = Store(location if self.kind == "zarr" else location.with_suffix(".partial.zarr"), self.fingerprint)
        self._attrs = {
            "Conventions": "CF-1.11",
            "source": f"upsweep {version('upsweep')}",
            # Without the time, so that the same run gives the same bytes.
            "history": f"made by upsweep {self.retrieval}",
            **attrs,
            "upsweep_format": FORMAT,
            "upsweep_retrieval": self.retrieval,
            "upsweep_status": "incomplete",
            "upsweep_version": version("upsweep"),
            "upsweep_inputs": json.dumps(list(dict.fromkeys(map(str, sources)))),
            "upsweep_variables": json.dumps(template.names),
            "upsweep_fingerprint": self.fingerprint,
        }
        self._replace = False
        for source in sources:
            if source.location.overlaps(location):
                raise RefusedError(f"{location}: the output would overlap the input {source}; choose another")
        if self.kind == "geotiff":
            self._check_geotiff()

    def is_done(self, overwrite: bool) -> bool:
        """Whether this very result is already here. Refuses an output that must not be written."""
        with self.location.refusing("be reached"):
            self._check_reachable()
            if self.kind != "zarr" and self.location.exists():
                attrs, foreign = self._file_contents()
                same = self._is_same(self.location, attrs, foreign, overwrite)
                self._require_unedited(attrs)
                if same and not overwrite:
                    return True
            stored = self.store.attrs()
            if stored is None:
                return False
            foreign = self.store.foreign_arrays(stored) if stored and overwrite else set()
            same = self._is_same(self.store.location, stored, foreign, overwrite)
            # Tiles from two versions might not join.
            self._replace = overwrite or stored.get("upsweep_version") != version("upsweep")
            if self.kind != "zarr" or stored.get("upsweep_status") != "complete":
                return False
            if same and self.store.pending(self.template, self.regions, marked=False):
                return False
            self._require_unedited(stored)
            return not overwrite

    @contextmanager
    def held(self, quiet: bool) -> Iterator[None]:
        """Keep other runs out. One may have finished since `is_done` was asked, so ask again."""
        folders = Path(self.store.lease_home.url).parents if self.location.is_local else []
        made = [folder for index, folder in enumerate(folders) if index < 2 or not folder.exists()]
        try:
            with Lease(self.location, self.store.lease_home).held(quiet, traceless=True):
                yield
        finally:
            with suppress(OSError):
                for folder in filter(Path.exists, made):
                    folder.rmdir()

    def begin(self) -> list[Any]:
        """Claim the store and lay it out. Returns the tiles that are still to be written."""
        with self.store.location.refusing("be written"):
            self.store.claim(self._attrs, self._replace)
            self.template.create(self.store.location, self.store.attrs() or {})
            return self.store.pending(self.template, self.regions)

    def finish(self, **more: Any) -> None:
        """`more` attributes are written in the same stroke as the status."""
        attrs = self.store.require_whole(self.template, self.regions)
        verdict = {"upsweep_status": "complete", "upsweep_check": _spot_check(self.store.location), **more}
        if self.kind == "zarr":
            self.store.annotate(verdict)
            self.store.tidy()
            return
        with self._draft() as path, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            self._export(attrs | verdict, path)
        self.store.delete()

    def tidy(self) -> None:
        """Clear up after a run that was stopped just after it had finished."""
        if self.kind == "zarr" and self.store.state.files():
            self.store.tidy()
        elif self.kind != "zarr" and (self.store.attrs() or {}).get("upsweep_fingerprint") == self.fingerprint:
            self.store.delete()

    def open(self) -> xr.Dataset:
        """A store is opened lazily; a file is read into memory."""
        if self.kind == "zarr":
            return open_store(self.location)
        with ExitStack() as files:
            return xr.decode_cf(open_dataset(self.location, files).load())

    def _is_same(self, location: Location, attrs: dict[str, Any], foreign: set[str], overwrite: bool) -> bool:
        if "upsweep_fingerprint" not in attrs:
            raise RefusedError(
                f"{location}: it holds data that upsweep did not write, which even --overwrite leaves alone; "
                "move it, or choose another output"
            )
        require_known_format(location, attrs)
        same = attrs["upsweep_fingerprint"] == self.fingerprint
        if overwrite and foreign:
            raise RefusedError(
                f"{location}: upsweep did not write its {', '.join(sorted(foreign))}, which --overwrite "
                "would lose; move that away, or choose another output"
            )
        if not (same or overwrite):
            raise OtherResultError(
                f"{location}: it came from other inputs or options; give --overwrite, or choose another output"
            )
        return bool(same)

    def _require_unedited(self, attrs: dict[str, Any]) -> None:
        if attrs.get("upsweep_check") != _spot_check(self.location):
            raise RefusedError(
                f"{self.location}: its values have changed since upsweep wrote them, so even --overwrite leaves it "
                "alone; move or delete it, or choose another output"
            )

    def _check_reachable(self) -> None:
        if self.location.is_local:
            folder = next(folder for folder in Path(self.location.url).parents if folder.exists())
            if not folder.is_dir():
                raise RefusedError(f"{self.location}: {folder} is a file, not a folder; choose another output")
        elif self.location.url.startswith("s3"):
            bucket, _, key = self.location.path.partition("/")
            try:
                self.location.fs.call_s3("list_objects_v2", Bucket=bucket, Prefix=key, MaxKeys=1)
            except FileNotFoundError:
                raise RefusedError(f"{self.location}: there is no bucket {bucket!r}; create it first") from None

    def _check_geotiff(self) -> None:
        from upsweep.storage.geotiff import MAX_BANDS

        grid = self.template.layout.grid
        if self.template.tables:
            first = next(iter(self.template.tables))
            raise RefusedError(
                f"{self.location}: GeoTIFF holds only maps, and {first!r} is not one; write .nc or .zarr"
            )
        if not (grid.y.is_regular and grid.x.is_regular):
            raise RefusedError(f"{self.location}: GeoTIFF needs evenly spaced coordinates; write .nc or .zarr")
        if self.template.bytes // (8 * grid.shape[0] * grid.shape[1]) > MAX_BANDS:
            raise RefusedError(f"{self.location}: GeoTIFF holds at most {MAX_BANDS} bands; write .nc or .zarr")

    def _file_contents(self) -> tuple[dict[str, Any], set[str]]:
        with ExitStack() as files:
            try:
                dataset = open_dataset(self.location, files)
            except RefusedError:
                return {}, set()
            return dict(dataset.attrs), set(map(str, dataset.data_vars)) - listed_variables(dataset.attrs)

    @contextmanager
    def _draft(self) -> Iterator[Path]:
        if self.location.is_local:
            with self.location.replacing() as path:
                yield path
        else:
            with tempfile.TemporaryDirectory(prefix="upsweep-") as folder:
                with (whole := Location.of(Path(folder, "result"))).replacing() as path:
                    yield path
                self.location.fs.put_file(whole.url, self.location.path)

    def _on_one_grid(self, dataset: xr.Dataset, coarse: Template) -> xr.Dataset:
        """Each pixel takes its block's values, since a GeoTIFF's bands share one grid."""
        grid, side = self.template.layout.grid, self.template.coarse_side
        for name in coarse.variables:
            values = dataset[name].values.repeat(side, axis=0).repeat(side, axis=1)
            rest = [(0, whole - part) for whole, part in zip(grid.shape, values.shape, strict=True)]
            dataset[name] = grid.dims, np.pad(values, rest, constant_values=np.nan), dataset[name].attrs
        return dataset

    def _export(self, attrs: dict[str, Any], path: Path) -> None:
        store, names = self.store.location.zarr_store(read_only=True), self.template.maps
        if self.kind == "geotiff":
            from upsweep.storage.geotiff import write_geotiff

            dataset = xr.open_zarr(store, consolidated=False, decode_cf=False, chunks=None)
            if self.template.coarse:
                dataset = self._on_one_grid(dataset, self.template.coarse)
            for name, variable in self.template.variables.items():
                if variable.x_dim:
                    dataset[name] = self.template.layout.dims, dataset[name].values, dataset[name].attrs
            write_geotiff(dataset, self.template, attrs, path)
            return
        dataset = xr.open_zarr(store, consolidated=False, decode_times=False, decode_timedelta=False)
        dataset = dataset.drop_encoding()
        dataset.attrs = attrs
        encoding: dict[Any, Any] = {name: {"_FillValue": None} for name in dataset.variables}
        for name in (*names, *self.template.tables):
            if "flag_values" in dataset[name].attrs:
                # JSON has no integer types, and CF wants the variable's own.
                dataset[name].attrs["flag_values"] = np.array(dataset[name].flag_values, dataset[name].dtype)
            encoding[name] = {"zlib": True, "complevel": 1, "chunksizes": dataset[name].data.chunksize}
        with _NETCDF_LOCK, dask.config.set(scheduler="synchronous"):
            _require_free(path, dataset.nbytes + len(repr(attrs)) + _VARIABLE_BYTES * (len(dataset.variables) + 4))
            dataset.to_netcdf(path, engine="netcdf4", encoding=encoding)
