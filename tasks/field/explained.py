"""The part of the estimates that covariates explain, with its variance, as the plan has staged it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from upsweep.core.region import Region
from upsweep.storage.inputs.staged_array import StagedArray
from upsweep.storage.location import Location


@dataclass(frozen=True)
class StagedExplained:
    """Unless it `varies`, all steps share the first's."""

    folder: Location
    varies: bool

    def on_grid(self, step: int) -> StagedArray:
        return StagedArray(self.folder / f"maps-{step * self.varies}", lost=np.inf)

    def at_points(self, step: int) -> Location:
        return self.folder / f"points-{step * self.varies}.npz"

    def read(self, step: int, region: Region) -> np.ndarray:
        return self.on_grid(step).read((..., *region.slices))

    def read_points(self, step: int, index: np.ndarray) -> np.ndarray:
        return np.asarray(self.at_points(step).load_arrays()["part"][:, index])
