"""The working copy of the measurements: one chunked Zarr array that any worker can read regions of."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass

import numpy as np
import zarr

from upsweep.core.errors import UpsweepError
from upsweep.core.region import Region
from upsweep.storage.inputs.blocks import Block, hash_block, read_regions
from upsweep.storage.inputs.maps import Maps
from upsweep.storage.inputs.measurements import Measurements
from upsweep.storage.location import Location

_CHUNK = 256


@dataclass(frozen=True)
class Staged:
    """Planes: the layers' values, their sds, the covariates, and where an estimate is wanted."""

    location: Location
    layers: int

    def write(self, measurements: Measurements | Maps, expected_digest: str, subject: str) -> None:
        """Does nothing if a whole copy is already here."""
        marker = self.location / "complete"
        if marker.exists():
            return
        planes = 2 * self.layers + len(measurements.covariates) + 1
        array = self.location.zarr_array(
            shape=(planes, *measurements.grid.shape),
            chunks=(planes, _CHUNK, _CHUNK),
            dtype="float64",
            fill_value=np.nan,
        )
        digest = hashlib.sha256()
        for region in read_regions(measurements.grid.shape, measurements.layers):
            block = measurements.read(region)
            hash_block(digest, block)
            array[:, *region.slices] = np.concatenate([*block[:3], block.wanted[None]])
        if digest.hexdigest() != expected_digest:
            raise UpsweepError(f"{subject} or a map beside it changed while it was being read; run again")
        marker.write(b"")

    def read(self, region: Region) -> Block:
        planes = np.asarray(zarr.open_array(self.location.zarr_store(read_only=True), mode="r")[:, *region.slices])
        # A lost chunk reads as NaN, which would pass for a gap. The last plane is never NaN.
        if np.isnan(planes[-1]).any():
            raise UpsweepError(f"{self.location}: a chunk is missing; delete this folder and run again")
        values, sds, covariates = np.split(planes[:-1], [self.layers, 2 * self.layers])
        return Block(values, sds, covariates, planes[-1] > 0)
