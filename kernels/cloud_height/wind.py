"""Wind from a wider window than height: the cells' evidence is pooled over each cloud layer."""

from __future__ import annotations

import math

import numpy as np

from upsweep.kernels.cloud_height.cells import nearby, ratio
from upsweep.kernels.cloud_height.misfit import Evidence
from upsweep.kernels.cloud_height.scene import Layer, Scene
from upsweep.kernels.compiling import compiled

# In cells.
_NARROW, _WIDE = 6, 16
# Cells that differ by more, in metres of level, are in different winds.
_SAME_LEVEL = 1500.0
# Variances: of a wind that nothing tells, and of a variation between the windows that is too small to be seen.
_UNKNOWN, _UNSEEN = 100.0**2, 0.25**2


def pooled(scene: Scene, layer: Layer, wind: np.ndarray, evidence: Evidence) -> tuple[np.ndarray, np.ndarray]:
    """One component's new value and its variance. The window narrows where the wind is seen to vary."""
    total = evidence.information * wind + evidence.score
    planes, sums = (
        np.array([layer.level, *scene.currents(layer), total, evidence.information]),
        np.zeros((2, 3, *total.shape)),
    )
    for radius, found in zip((_NARROW, _WIDE), sums, strict=True):
        padded = np.pad(planes, [(0, 0), (radius, radius), (radius, radius)], constant_values=np.nan)
        _pool(*padded, 1 - np.abs(np.arange(-radius, radius + 1)) / (radius + 1), found)
    narrow, wide = np.where(sums[:, 1] > 1 / _UNKNOWN, ratio(sums[:, 0], sums[:, 1]), wind)
    narrow_noise, wide_noise = np.minimum(ratio(sums[:, 2], sums[:, 1] ** 2, _UNKNOWN), _UNKNOWN)
    expected = np.maximum(narrow_noise - wide_noise, narrow_noise / 2)
    weight = np.isfinite(layer.level) / expected**2
    variation = np.maximum(ratio(nearby(weight * ((narrow - wide) ** 2 - expected), _WIDE), nearby(weight, _WIDE)), 0)
    share = 1 - expected / (variation + _UNSEEN + expected)
    return wide + share * (narrow - wide), wide_noise + share * expected + variation / 4


@compiled(fastmath={"contract", "reassoc"})
def _pool(
    level: np.ndarray, along: np.ndarray, across: np.ndarray, total: np.ndarray, information: np.ndarray,
    tent: np.ndarray, sums: np.ndarray,
) -> None:  # fmt: skip
    """For each cell within the border: weighted sums of the totals and information, and the first sum's variance."""
    radius = len(tent) // 2
    for i in range(sums.shape[1]):
        for j in range(sums.shape[2]):
            centre = i + radius, j + radius
            height, forward, sideways = level[centre], along[centre], across[centre]
            if math.isnan(height):
                continue
            first, second, third = 0.0, 0.0, 0.0
            for a in range(len(tent)):
                for b in range(len(tent)):
                    at = np.uint64(i + a), np.uint64(j + b)
                    alike = (abs(along[at] - forward) < 1) & (abs(across[at] - sideways) < 1)
                    alike &= abs(level[at] - height) < _SAME_LEVEL
                    weight, value, told = tent[a] * tent[b], total[at], information[at]
                    first += weight * (value if alike else 0.0)
                    second += weight * (told if alike else 0.0)
                    third += weight * weight * (told if alike else 0.0)
            sums[0, i, j], sums[1, i, j], sums[2, i, j] = first, second, third
