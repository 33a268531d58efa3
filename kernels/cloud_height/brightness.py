"""Brightness stabilisation: once the views of a layer are aligned, each gets a local gain and offset."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from upsweep.kernels.cloud_height.cells import blended, cell_sums, nearby, ratio

# In cells. Offsets change faster than gains, and are easier to tell.
_OFFSET_RADIUS = 2
_GAIN_RADIUS = 6
_GAIN_LIMITS = (1 / 4, 4)


@dataclass(frozen=True, eq=False)
class Stabilised:
    """`views` (camera, line, sample) differ only by noise and misalignment. `gains` are what they were divided by."""

    views: np.ndarray
    gains: np.ndarray


def local_mean(values: np.ndarray, seen: np.ndarray, radius: int = _OFFSET_RADIUS) -> np.ndarray:
    """For each pixel, of the values where `seen`."""
    total, weight = nearby(cell_sums(np.stack([np.where(seen, values, 0), seen.astype(np.float32)])), radius)
    return blended(ratio(total, weight))


def stabilise(views: np.ndarray, order: list[int]) -> Stabilised:
    """In the given order, each view takes the local mean and variance of the mean of those before it."""
    matched, gains = views.copy(), np.ones_like(views)
    total, count = np.zeros_like(views[0]), np.zeros_like(views[0])
    for camera in order:
        view, anchor = matched[camera], ratio(total, count, np.nan)
        both = np.isfinite(view + anchor)
        if both.any():
            own_mean, anchor_mean = local_mean(view, both), local_mean(anchor, both)
            squares = np.where(both, np.stack([view - own_mean, anchor - anchor_mean]) ** 2, 0)
            own, theirs = nearby(cell_sums(squares), _GAIN_RADIUS)
            gains[camera] = blended(np.clip(ratio(own, theirs, 1) ** 0.5, *_GAIN_LIMITS))
            view[both] = ((view - own_mean) / gains[camera] + anchor_mean)[both]
        seen = np.isfinite(view)
        total += np.where(seen, view, 0)
        count += seen
    return Stabilised(matched, gains)
