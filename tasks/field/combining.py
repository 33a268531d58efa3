"""One tile of a result, from the same tile of the fields that it is made of."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from upsweep.core.link import TRANSFORMED, Link
from upsweep.core.region import Region, StepTile
from upsweep.kernels.field.combining import Estimate, Recipe
from upsweep.storage.results.draft import Draft
from upsweep.storage.results.template import OUTLIER, STACK_CHUNK, MapLayout


class Mapped(NamedTuple):
    """A field's own result, in which it has this `name`."""

    draft: Draft
    name: str
    link: Link


@dataclass(frozen=True, eq=False)
class Combining:
    """`recipes` are by the variable that each gives, and `names` are all that the result has."""

    parts: dict[str, Mapped]
    recipes: dict[str, Recipe]
    names: set[str]
    samples: int
    layout: MapLayout
    store: Draft

    def write_tile(self, tile: Region | StepTile) -> None:
        step, region = StepTile.of(tile)
        layout = replace(self.layout, step=step)
        for first in range(0, self.samples or 1, STACK_CHUNK):
            draws = slice(first, min(first + STACK_CHUNK, self.samples))
            for name, values in self._combined(lambda array, stack: layout.read(array, region, stack), draws):
                if not first or name.endswith("_samples"):
                    self.store.write(layout, name, region, values, first)
        if OUTLIER in self.names:
            counts = [
                np.max([layout.read(self.parts[part].draft.array(OUTLIER), region) for part in own], axis=0)
                for own in (
                    [part for part in recipe.parts if self.parts[part].name == name]
                    for name, recipe in self.recipes.items()
                )
            ]
            self.store.write(layout, OUTLIER, region, np.sum(counts, axis=0))
        self.store.mark_done(tile)

    def write_tables(self) -> None:
        for name, values in self._combined(lambda array, stack: array[stack or ...], slice(0, self.samples)):
            self.store.write_table(name, values)

    def _combined(self, read: Callable[..., np.ndarray], draws: slice) -> Iterator[tuple[str, np.ndarray]]:
        def estimate(part: Mapped) -> Estimate:
            name = part.name + TRANSFORMED * (not part.link.is_plain)
            mean, sd = (read(part.draft.array(each), None) for each in (name, f"{name}_sd"))
            drawn = (
                read(part.draft.array(f"{part.name}_samples"), draws) if self.samples else np.zeros((0, *mean.shape))
            )
            return Estimate(mean, sd, drawn if part.link.is_plain else part.link.forward(drawn))

        for name, recipe in self.recipes.items():
            for suffix, values in recipe(*(estimate(self.parts[part]) for part in recipe.parts)).items():
                if name + suffix in self.names:
                    yield name + suffix, values
