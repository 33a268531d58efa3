"""The working copy of gridded measurements and their maps."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from upsweep.core.region import Region
from upsweep.storage.inputs.maps import Maps
from upsweep.storage.inputs.measurements import Block, Measurements
from upsweep.storage.inputs.staged_array import CHUNK, StagedArray, require_unchanged
from upsweep.storage.inputs.survey import hash_block, read_regions
from upsweep.storage.location import Location


@dataclass(frozen=True)
class Staged:
    """Planes: the layers' values, their sds, the covariates, and where an estimate is wanted."""

    location: Location
    layers: int

    def write(self, measurements: Measurements | Maps, expected_digest: str, subject: str) -> None:
        def pieces() -> Iterator[tuple[Any, np.ndarray]]:
            digest = hashlib.sha256()
            for region in read_regions(measurements.grid.shape, measurements.layers):
                hash_block(digest, block := measurements.read(region))
                yield (..., *region.slices), np.concatenate([*block[:3], block.wanted[None]])
            require_unchanged(digest, expected_digest, subject)

        planes = 2 * self.layers + len(measurements.covariates) + 1
        StagedArray(self.location).fill((planes, *measurements.grid.shape), (planes, CHUNK, CHUNK), "float64", pieces())

    def read(self, region: Region) -> Block:
        planes = StagedArray(self.location).read((..., *region.slices), gapless=-1)
        values, sds, covariates = np.split(planes[:-1], [self.layers, 2 * self.layers])
        return Block(values, sds, covariates, planes[-1] > 0)
