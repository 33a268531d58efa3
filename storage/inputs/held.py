"""Measurements and maps that are whole in memory, as a fitted model holds them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from upsweep.core.grid import Grid
from upsweep.core.region import Region
from upsweep.storage.inputs.blocks import Block


@dataclass(frozen=True, eq=False)
class HeldPlanes:
    grid: Grid
    block: Block

    @property
    def layers(self) -> int:
        return len(self.block.values)

    def read(self, region: Region) -> Block:
        return Block(*(planes[..., *region.slices] for planes in self.block))


@dataclass(frozen=True, eq=False)
class HeldRows:
    columns: dict[str, np.ndarray]
    edges: np.ndarray | None

    def read(self, region: Region, span: tuple[float, float] | None) -> dict[str, np.ndarray]:
        return self.columns
