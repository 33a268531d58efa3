"""Images of one scene from several cameras, from MISR granules or files in the plain form."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from upsweep.core.cameras import Cameras
from upsweep.core.errors import RefusedError
from upsweep.core.grid import Axis, Grid
from upsweep.core.options.cloud_height import ViewOptions
from upsweep.core.region import Region
from upsweep.core.view_geometry import ViewGeometry, nodes
from upsweep.storage.cf.fields import Field
from upsweep.storage.formats.datasets import open_source
from upsweep.storage.formats.hdf4 import is_hdf4
from upsweep.storage.formats.sources import each_input, named_locations
from upsweep.storage.inputs.screening import screened_read
from upsweep.storage.products.misr import Granules, is_misr
from upsweep.storage.products.misr_grid import MisrGrid
from upsweep.storage.products.plain_views import plain_views
from upsweep.storage.source import Source


def _are_granules(data: Any) -> bool:
    return any(map(is_hdf4, named_locations(data)))


def are_views(data: Any, var: str | None, files: ExitStack) -> bool:
    """Whether the input, or the named variable of it, is multi-angle images."""
    if _are_granules(data):
        return any(map(is_misr, named_locations(data)[:1]))
    dataset = open_source(each_input(data)[0], files).dataset
    angles = dataset.get("view_zenith")
    if angles is None or angles.ndim > 1 or "pixel_size" not in dataset.attrs:
        return False
    return var not in dataset.variables or set(angles.dims) <= set(dataset[var].dims)


@dataclass(frozen=True, eq=False)
class Views:
    """`origin` places the pixels: a MISR grid, or a variable whose coordinates the result takes."""

    subject: str
    cameras: Cameras
    readers: tuple[Callable[[Region, Counter[str]], np.ndarray], ...]
    geometry: ViewGeometry
    origin: MisrGrid | Field
    sources: list[Source]
    attrs: dict[str, Any]
    valid_range: tuple[float, float] | None = None

    @classmethod
    def open(cls, data: Any, options: ViewOptions, files: ExitStack) -> Views:
        """The cameras that `options` name, or else all that are there."""
        views = cls._of_granules(data, options, files) if _are_granules(data) else cls._of_plain(data, options, files)
        known = [name.lower() for name in views.cameras.names]
        for name in options.cameras or ():
            if name.lower() not in known:
                present = ", ".join(views.cameras.names)
                raise RefusedError(f"{views.subject}: no camera is called {name!r}; give --cameras some of: {present}")
        wanted = [known.index(name.lower()) for name in options.cameras or known]
        return replace(views, valid_range=options.valid_range).only(views.cameras.only(wanted))

    @classmethod
    def _of_granules(cls, data: Any, options: ViewOptions, files: ExitStack) -> Views:
        locations = named_locations(data)
        if isinstance(data, list | tuple) and any(isinstance(item, xr.Dataset | xr.DataArray) for item in data):
            raise RefusedError(f"{locations[0]}: granules cannot be joined with data in memory; give one or the other")
        for location in locations:
            if not is_hdf4(location):
                raise RefusedError(f"{location}: it is not a MISR granule, and the other inputs are; leave it out")
        if options.var not in (None, "reflectance"):
            raise RefusedError(f"{locations[0]}: only the red band of MISR granules is read; drop --var")
        if options.where is not None or options.min_quality is not None:
            raise RefusedError(
                f"{locations[0]}: MISR granules are screened by their own flags; drop --where and --min-quality, "
                "or ingest them and give --where on the store"
            )
        granules = Granules.open(locations, options.misr_blocks, files)
        grid, (lines, samples) = granules.grid, nodes(granules.grid.shape)
        measured = granules.has_geometry
        return cls(
            granules.subject,
            Cameras(granules.names, granules.view_zenith, granules.time_offset, grid.pixel_size),
            tuple(partial(granules.read, camera) for camera in range(len(granules.names))),
            ViewGeometry(granules.tangents(lines, samples))
            if measured
            else ViewGeometry(None, grid.track_slope(lines)),
            grid,
            [Source(xr.Dataset(), location) for location in locations],
            {"misr_path": grid.path, "misr_blocks": "{}-{}".format(*grid.blocks)}
            | ({} if granules.orbit is None else {"orbit": granules.orbit}),
        )

    @classmethod
    def _of_plain(cls, data: Any, options: ViewOptions, files: ExitStack) -> Views:
        sources = [open_source(item, files) for item in each_input(data)]
        if options.misr_blocks:
            raise RefusedError(
                f"{sources[0]}: it is not a MISR granule, and has no blocks; use --misr-blocks when you ingest"
            )
        cameras, fields, geometry = plain_views(sources, options.var)
        readers = tuple(partial(_only_map, screened_read(field, options)) for field in fields)
        subject = str(sources[0]) + (f" and {len(sources) - 1} more" if len(sources) > 1 else "")
        attrs = sources[0].dataset.attrs
        kept = {key: str(attrs[key]) for key in ("orbit", "misr_path", "misr_blocks") if key in attrs}
        return cls(subject, cameras, readers, geometry, fields[0], sources, kept)

    def only(self, cameras: Cameras) -> Views:
        indices = [self.cameras.names.index(name) for name in cameras.names]
        readers = tuple(self.readers[index] for index in indices)
        return replace(self, cameras=cameras, readers=readers, geometry=self.geometry.only(indices))

    @property
    def grid(self) -> Grid:
        if isinstance(self.origin, Field):
            return self.origin.grid
        sizes = zip(("line", "sample"), self.origin.shape, strict=True)
        line, sample = (Axis(dim, np.arange(float(size)), labelled=False) for dim, size in sizes)
        return Grid(line, sample)

    @property
    def misr_grid(self) -> MisrGrid | None:
        return self.origin if isinstance(self.origin, MisrGrid) else None

    def read(self, camera: int, region: Region, dropped: Counter[str] | None = None) -> np.ndarray:
        """Positive and finite, or NaN."""
        dropped = Counter() if dropped is None else dropped
        values = self.readers[camera](region, dropped).astype(np.float64)
        low, high = self.valid_range or (-np.inf, np.inf)
        for reason, unusable in (
            ("infinite", np.isinf),
            ("outside --valid-range", lambda v: (v < low) | (v > high)),
            ("zero or negative", lambda v: v <= 0),
        ):
            if (where := unusable(values)).any():
                dropped[reason] += int(where.sum())
                values[where] = np.nan
        return values


def _only_map(read: Callable[[Region, Counter[str]], np.ndarray], region: Region, dropped: Counter[str]) -> np.ndarray:
    return read(region, dropped)[0]
