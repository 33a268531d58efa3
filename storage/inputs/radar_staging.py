"""The working copy of a radar image: its power in chunks, with range growing along the columns."""

from __future__ import annotations

import hashlib
from collections import Counter
from collections.abc import Iterator

import numpy as np

from upsweep.core.region import Region
from upsweep.storage.inputs.radar import RadarImage
from upsweep.storage.inputs.staged_array import CHUNK, StagedArray, require_unchanged


def _strips(image: RadarImage, dropped: Counter[str] | None = None) -> Iterator[tuple[int, np.ndarray]]:
    """Zero stands for no data."""
    rows, columns = image.field.grid.shape
    for top in range(0, rows, CHUNK):
        power = np.nan_to_num(image.read(Region(top, min(top + CHUNK, rows), 0, columns), dropped))
        yield top, np.ascontiguousarray(power[:, :: -1 if image.geometry.mirrored else 1])


def survey(image: RadarImage) -> tuple[str, int, Counter[str]]:
    """A digest of the pixels, how many have data, and why the others have none."""
    digest, count, dropped = hashlib.sha256(), 0, Counter[str]()
    for _, power in _strips(image, dropped):
        digest.update(power.tobytes())
        count += int(np.count_nonzero(power))
    return digest.hexdigest(), count, dropped


def stage(image: RadarImage, expected_digest: str, staged: StagedArray) -> None:
    def pieces() -> Iterator[tuple[slice, np.ndarray]]:
        digest = hashlib.sha256()
        for top, power in _strips(image):
            digest.update(power.tobytes())
            yield slice(top, top + len(power)), power
        require_unchanged(digest, expected_digest, image.field.subject)

    staged.fill(image.field.grid.shape, (CHUNK, CHUNK), "float64", pieces())
