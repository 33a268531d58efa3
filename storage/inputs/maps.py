"""Maps that go with the measurements: a mask and covariates, labels, a mean surface."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from upsweep.core.grid import Grid
from upsweep.core.region import Region
from upsweep.storage.cf.sampling import Map
from upsweep.storage.inputs.blocks import Block, hash_block, read_regions
from upsweep.storage.inputs.coast import Coast


@dataclass(frozen=True, eq=False)
class Maps:
    """They are read and staged as measurements of no layers are."""

    grid: Grid
    covariates: list[Map]
    mask: Map | None = None
    layers = 0

    def read(self, region: Region) -> Block:
        planes = np.array([plane.read(region)[0] for plane in self.covariates]).reshape(-1, *region.shape)
        unmasked = np.nan_to_num(self.mask.read(region)[0]) != 0 if self.mask else True
        nothing = np.zeros((0, *region.shape))
        return Block(nothing, nothing, planes, unmasked & np.isfinite(planes).all(axis=0))

    @property
    def coast(self) -> Coast | None:
        return self.mask if isinstance(self.mask, Coast) else None

    @property
    def regions(self) -> list[Region]:
        return read_regions(self.grid.shape, self.layers)

    @cached_property
    def digest(self) -> str:
        digest = hashlib.sha256()
        for region in self.regions:
            hash_block(digest, self.read(region))
        return digest.hexdigest()
