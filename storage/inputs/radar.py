"""A radar image of any kind, as linear power on its own grid."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from upsweep.core.errors import RefusedError
from upsweep.core.messages import warn
from upsweep.core.options.terrain import RadarOptions
from upsweep.core.radar_geometry import RadarGeometry
from upsweep.core.region import Region
from upsweep.storage.cf.axes import grid_along
from upsweep.storage.cf.fields import Field
from upsweep.storage.cf.tie_points import TiePoints
from upsweep.storage.cf.values import computed
from upsweep.storage.formats.datasets import is_tiff
from upsweep.storage.formats.sources import only_input
from upsweep.storage.inputs.radar_scales import Scale
from upsweep.storage.inputs.radar_viewing import RADAR_DIMS, geometry_of
from upsweep.storage.inputs.screening import screened_read
from upsweep.storage.inputs.unusable import drop_outside
from upsweep.storage.products.plugins import open_input
from upsweep.storage.products.registry import open_product
from upsweep.storage.source import DAMAGED, Source

SMALLEST = 8
_PATCH, _PATCHES = 128, 4


@dataclass(frozen=True, eq=False)
class RadarImage:
    """`field.grid.y` is azimuth and `field.grid.x` is range. `field` is the `window` of `whole`'s ascending grid."""

    field: Field
    geometry: RadarGeometry
    product: str
    whole: Field
    window: Region
    scale: Scale
    tie_points: TiePoints | None
    _stored: Callable[[Region, Counter[str] | None], np.ndarray]

    @classmethod
    def open(cls, data: Any, options: RadarOptions, files: ExitStack) -> RadarImage:
        file = open_input(only_input(data, ": give one radar image at a time"), files)
        product = open_product(file, options.var, files, "radar", options)
        source, name = product.source, product.name or ("GeoTIFF" if is_tiff(file.head) else "plain")
        whole, is_power = (radar_field(source, "sigma0"), True) if product.name else _image_of(source, options)
        if is_power and options.scale not in (None, "power"):
            warn(f"--scale has no effect on {source}, which says itself what its values are")
        if whole.layers > 1:
            raise RefusedError(f"{whole.subject} holds {whole.layers} images along {whole.layer_dims[0]}; select one")
        window = _window(whole, options.crop)
        field, geometry = _cropped(whole, window), geometry_of(whole, window, options)
        read = screened_read(field, options)

        def stored(region: Region, dropped: Counter[str] | None) -> np.ndarray:
            drop_outside(values := read(region, dropped)[0], options.valid_range, dropped)
            return values

        # The sample takes in the corners, and so finds a file that was cut short.
        sample = np.array([stored(patch, None) for patch in _patches(field.grid.shape)])
        scale = Scale.of(field, "power" if is_power else options.scale, geometry.looks, sample)
        return cls(field, geometry, name, whole, window, scale, product.tie_points, stored)

    def read(self, region: Region, dropped: Counter[str] | None = None) -> np.ndarray:
        """Linear power, (rows, columns) of the ascending grid and never mirrored; NaN where there is none."""
        return self.scale.power(self._stored(region, dropped), dropped)


def radar_field(source: Source, name: str, flag: str = "--var") -> Field:
    """With azimuth as y and range as x, if its dimensions are called so."""
    variable = source.dataset.variables.get(name)
    dims = {} if variable is None or variable.dtype.kind not in "biuf" else {str(d).lower(): d for d in variable.dims}
    if not set(RADAR_DIMS) <= dims.keys():
        return Field.named(source, name, flag)
    y, x = (str(dims[dim]) for dim in RADAR_DIMS)
    with source.location.refusing("be read", DAMAGED):
        return Field(source, name, grid_along(source.dataset, name, y, x, str(source)))


def _image_of(source: Source, options: RadarOptions) -> tuple[Field, bool]:
    """And whether it was complex, and so is power for certain."""
    dataset = source.dataset
    squared = {name: _squared(one.variable) for name, one in dataset.data_vars.items() if one.dtype.kind == "c"}
    source = replace(source, dataset=dataset.assign(squared))
    name = options.var or ("intensity" if "intensity" in dataset.data_vars else None)
    name = name or Field.chosen(source, None, besides=("height", "incidence_angle", options.reference)).name
    return radar_field(source, name), name in squared


def _squared(variable: xr.Variable) -> xr.Variable:
    attrs = {key: value for key, value in (variable.encoding | variable.attrs).items() if key in ("grid_mapping",)}
    attrs |= {key: value for key, value in variable.attrs.items() if key != "units" and not key.startswith("valid_")}
    return computed(variable.sizes, lambda key: np.abs(variable[key].values.astype(complex)) ** 2, attrs)


def _window(whole: Field, crop: tuple[int, int, int, int] | None) -> Region:
    grid, sizes = whole.grid, whole.array.sizes
    dims = [str(dim) for dim in sizes if dim in grid.dims]
    rows, columns = (sizes[dim] for dim in dims)
    top, bottom, left, right = crop or (0, rows, 0, columns)
    if bottom > rows or right > columns:
        raise RefusedError(f"{whole.source}: --crop reaches outside the image; keep it within 0:{rows},0:{columns}")
    if min(bottom - top, right - left) < SMALLEST:
        raise RefusedError(
            f"{whole.source}: {bottom - top} x {right - left} pixels are too few; "
            f"give {'--crop' if crop else 'an image of'} at least {SMALLEST} x {SMALLEST}"
        )
    spans = dict(zip(dims, ((top, bottom), (left, right)), strict=True))
    # Reversing an axis is its own inverse.
    y, x = (axis.in_file(*spans[axis.dim]) for axis in (grid.y, grid.x))
    return Region(y.start, y.stop, x.start, x.stop)


def _cropped(whole: Field, window: Region) -> Field:
    grid = whole.grid
    if window.shape == grid.shape:
        return whole
    y, x = (
        replace(axis, positions=axis.positions[span] if axis.labelled else axis.positions[: span.stop - span.start])
        for axis, span in zip((grid.y, grid.x), window.slices, strict=True)
    )
    # The result keeps these, and so tells where in the image it lies.
    numbers = {
        axis.dim: (axis.dim, np.arange(span.start, span.stop), {"long_name": "pixel number in the uncropped image"})
        for axis, span in zip((grid.y, grid.x), window.slices, strict=True)
        if not axis.labelled
    }
    source = replace(whole.source, dataset=whole.source.dataset.isel(grid.in_file(window)).assign_coords(numbers))
    return Field(source, whole.name, replace(grid, y=y, x=x))


def _patches(shape: tuple[int, int]) -> list[Region]:
    height, width = (min(length, _PATCH) for length in shape)
    tops, lefts = (
        np.linspace(0, length - side, min(-(-length // side), _PATCHES)).astype(int).tolist()
        for length, side in zip(shape, (height, width), strict=True)
    )
    return [Region(top, top + height, left, left + width) for top in tops for left in lefts]
