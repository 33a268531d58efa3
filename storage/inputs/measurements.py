"""The measurements of one field, from one or more granules on a common grid."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from upsweep.core.errors import RefusedError
from upsweep.core.grid import Grid
from upsweep.core.options.common import ReadOptions
from upsweep.core.region import Region
from upsweep.core.units import units_differ
from upsweep.storage.cf.fields import Field
from upsweep.storage.cf.values import drop
from upsweep.storage.formats.array_tables import ArrayPiece, ArrayTable
from upsweep.storage.formats.sources import each_input
from upsweep.storage.formats.tables import times_of
from upsweep.storage.inputs.blocks import Block, read_regions
from upsweep.storage.inputs.coast import Coast, Positions
from upsweep.storage.inputs.companions import companion, covariate_beside
from upsweep.storage.inputs.screening import Screen, tell_of_caveats
from upsweep.storage.inputs.unusable import drop_unusable, require_unit_of_values
from upsweep.storage.products.registry import open_product
from upsweep.storage.source import Source

MAX_LAYERS = 100
MAX_PIXELS = 2**31
_SAME_PLACE = 1e-4


class OtherGridError(RefusedError):
    """Swaths that can be joined only as points."""


@dataclass(frozen=True, eq=False)
class Measurements:
    """Granules, and the steps of a time axis, are layers: each measures the same field again."""

    granules: list[tuple[Field, Field | None]]
    covariates: list[Field]
    mask: Field | None
    valid_range: tuple[float, float] | None
    # One for each granule.
    screens: tuple[Screen, ...]
    coast: Coast | None = None

    @classmethod
    def open(
        cls,
        data: Any,
        options: ReadOptions,
        files: ExitStack,
        mask: Any = None,
        covariates: tuple[Any, ...] = (),
        besides: tuple[Any, ...] = (),
    ) -> Measurements:
        products = [open_product(item, options.var, files).with_dates(options.date_order) for item in each_input(data)]
        main = Field.chosen(
            products[0].source, products[0].variable, besides=(options.sd_var, mask, *covariates, *besides)
        )
        require_storable(main.source, main.name)
        granules, screens = [], []
        for product in products:
            source = product.source
            field = Field.named(source, main.name)
            require_same_swath(field, main)
            field = field.on(main)
            source = field.source
            screens.append(Screen.of(product, ArrayTable.of(field), main.name, options))
            sd_name = options.sd_var or product.sd or f"{main.name}_sd"
            has_sd = options.sd_var or sd_name in source.dataset.variables
            sd = Field.named(source, sd_name, "--sd-var").on(field) if has_sd else None
            if sd and sd.layer_dims not in ([], field.layer_dims):
                raise RefusedError(f"{source}: {sd.name!r} must be one map, or be shaped like {field.name!r}")
            if units_differ(main.units, field.units):
                raise RefusedError(f"{field.subject} is in {field.units!r}, not {main.units!r}; convert one granule")
            if sd:
                require_unit_of_values(sd.subject, sd.units, field.units)
            granules.append((field, sd))
        measurements = cls(
            granules,
            [covariate_beside(covariate, main, files) for covariate in covariates],
            None if mask is None else companion(mask, main, "--mask", files),
            options.valid_range,
            tuple(screens),
        )
        measurements._check_size()
        tell_of_caveats({product.caveat: product.source for product in reversed(products)})
        return measurements

    @property
    def main(self) -> Field:
        return self.granules[0][0]

    @property
    def grid(self) -> Grid:
        return self.main.grid

    @property
    def is_native(self) -> bool:
        """Whether these are known products, whose fill values are all declared."""
        return all(screen.product.name for screen in self.screens)

    @property
    def layers(self) -> int:
        return sum(field.layers for field, _ in self.granules)

    @property
    def fields(self) -> list[Field]:
        everything = [*(field for pair in self.granules for field in pair), *self.covariates, self.mask]
        return [field for field in everything if field]

    @property
    def covariate_names(self) -> list[str]:
        return distinct_names([field.name for field in self.covariates])

    def on(self, other: Field) -> Measurements:
        return replace(self, granules=[(field.on(other), sd and sd.on(other)) for field, sd in self.granules])

    def read(self, region: Region, dropped: Counter[str] | None = None) -> Block:
        """`dropped` counts the values that cannot be used, by reason."""
        maps = [field.read(region, dropped) for field, _ in self.granules]
        for (field, _), layers, screen in zip(self.granules, maps, self.screens, strict=True):
            screen.apply(layers, ArrayPiece.of_region(field, region), dropped)
        values = np.concatenate(maps)
        errors = (sd.read(region) if sd else 0.0 for _, sd in self.granules)
        sds = np.concatenate([np.broadcast_to(error, layers.shape) for error, layers in zip(errors, maps, strict=True)])
        covariates = np.array([field.read(region)[0] for field in self.covariates]).reshape(-1, *region.shape)
        unmasked, explained = self.unmasked(region), np.isfinite(covariates).all(axis=0)
        if self.mask:
            drop(values, ~unmasked, "masked", dropped)
        drop_unusable(values, self.valid_range, dropped, sds)
        if self.coast:
            drop(values, ~unmasked, self.coast.reason, dropped)
        drop(values, ~explained, "without a covariate", dropped)
        sds[np.isnan(values)] = np.nan
        return Block(values, sds, np.where(explained, covariates, np.nan), unmasked & explained)

    def unmasked(self, region: Region) -> np.ndarray:
        mask = self.mask or self.coast
        return np.nan_to_num(mask.read(region)[0]) != 0 if mask else np.ones(region.shape, bool)

    def positions(self) -> Iterator[Positions]:
        """Of the usable values."""
        for region in read_regions(self.grid.shape, self.layers):
            for values in self.read(region).values:
                rows, columns = np.nonzero(~np.isnan(values))
                yield self.grid.y.positions[rows + region.y0], self.grid.x.positions[columns + region.x0]

    def times(self, region: Region) -> np.ndarray:
        """Shaped like the values, in days since 1970; NaN where the granule does not say."""
        maps = []
        for field, _ in self.granules:
            days = times_of(ArrayTable.of(field), ArrayPiece.of_region(field, region))
            maps.append(np.full((field.layers, *region.shape), np.nan) if days is None else days)
        return np.concatenate(maps)

    def _check_size(self) -> None:
        ny, nx = self.grid.shape
        if ny * nx > MAX_PIXELS:
            raise RefusedError(f"{self.main.source}: {ny} x {nx} is over the limit of {MAX_PIXELS:,} pixels; crop it")
        if self.layers > MAX_LAYERS:
            raise RefusedError(
                f"{self.main.source}: {self.layers} maps of {self.main.name!r} are over the limit of "
                f"{MAX_LAYERS} for one result; select or average some"
            )


def distinct_names(names: list[str]) -> list[str]:
    return [name if names.count(name) == 1 else f"{name}_{place}" for place, name in enumerate(names, 1)]


def require_storable(source: Source, name: str) -> None:
    if "/" in name or name.startswith((".", "__")):
        raise RefusedError(f"{source}: {name!r} cannot name an array in a store; rename it")


def require_same_swath(field: Field, main: Field) -> None:
    """Two swaths may have one shape, and yet lie an ocean apart."""
    if field.source is main.source:
        return
    ours, theirs = (ArrayTable.of(one).outline() for one in (field, main))
    if ours is None or theirs is None:
        return
    if field.grid.shape != main.grid.shape or (np.abs((ours - theirs + 180) % 360 - 180) > _SAME_PLACE).any():
        raise OtherGridError(f"{field.source}: its pixels are not those of {main.source}; give --resolution")
