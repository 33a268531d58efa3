"""The working copy of a radar image: its power in chunks, with range growing along the columns."""

from __future__ import annotations

import hashlib
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import zarr

from upsweep.core.errors import UpsweepError
from upsweep.core.region import Region
from upsweep.storage.inputs.radar import RadarImage
from upsweep.storage.location import Location

_CHUNK = 256


def _strips(image: RadarImage, dropped: Counter[str] | None = None) -> Iterator[tuple[int, np.ndarray]]:
    """Zero stands for no data."""
    rows, columns = image.field.grid.shape
    for top in range(0, rows, _CHUNK):
        power = np.nan_to_num(image.read(Region(top, min(top + _CHUNK, rows), 0, columns), dropped))
        yield top, np.ascontiguousarray(power[:, :: -1 if image.geometry.mirrored else 1])


def survey(image: RadarImage) -> tuple[str, int, Counter[str]]:
    """A digest of the pixels, how many have data, and why the others have none."""
    digest, count, dropped = hashlib.sha256(), 0, Counter[str]()
    for _, power in _strips(image, dropped):
        digest.update(power.tobytes())
        count += int(np.count_nonzero(power))
    return digest.hexdigest(), count, dropped


@dataclass(frozen=True)
class StagedImage:
    location: Location

    def write(self, image: RadarImage, expected_digest: str) -> None:
        """Does nothing if a whole copy is already here."""
        marker, digest = self.location / "complete", hashlib.sha256()
        if marker.exists():
            return
        shape = image.field.grid.shape
        array = self.location.zarr_array(shape=shape, chunks=(_CHUNK, _CHUNK), dtype="float64", fill_value=np.nan)
        for top, power in _strips(image):
            digest.update(power.tobytes())
            array[top : top + len(power)] = power
        if digest.hexdigest() != expected_digest:
            raise UpsweepError(f"{image.field.subject} changed while it was being read; run again")
        marker.write(b"")

    def read(self, region: Region) -> np.ndarray:
        power = np.asarray(zarr.open_array(self.location.zarr_store(read_only=True), mode="r")[region.slices])
        if np.isnan(power).any():
            raise UpsweepError(f"{self.location}: a chunk is missing; delete this folder and run again")
        return power
