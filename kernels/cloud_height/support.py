"""Whether the aligned views bear a level out where it is claimed, and not only somewhere in its window."""

from __future__ import annotations

import math

import numpy as np
from scipy import ndimage

from upsweep.kernels.cloud_height.bands import FAINTEST, blurred
from upsweep.kernels.cloud_height.cells import CELL, blended, cell_sums, nearby, ratio
from upsweep.kernels.cloud_height.misfit import Misfit
from upsweep.kernels.compiling import compiled

# In the fine and the coarse band.
_PIXELS_PER_FREEDOM = np.array([2.5, 12.0])[:, None, None]
# An outline is a step in the logs of at least this, and this many times the usual variation.
_OUTLINE, _OUTLINE_RATIO = 0.4, 5.0
# In pixels: how far an outline can lend its level, and how far texture is sought on the dark side of it.
_LENT, _SOUGHT = 10, 5
_SMALL_SURFACE = 80


def views_agree(found: Misfit) -> np.ndarray:
    """For each cell. False where the views have nothing in common, or far less than their surroundings have."""
    sums = _detail_sums(found)

    def coherence(radius: int) -> tuple[np.ndarray, np.ndarray]:
        """The log of signal over chance, and its standard error if there is no signal."""
        signal, chance = nearby(sums, radius) + FAINTEST**2 * CELL**2
        freedom = nearby(found.pixels, radius) * (2 if radius else 1) / _PIXELS_PER_FREEDOM
        return np.log(signal / chance), ratio(np.full(1, 4.0), freedom, 100) ** 0.5

    wide, wide_error = coherence(8)
    telling = (wide / wide_error).argmax(axis=0)[None]
    agree = (wide / wide_error).max(axis=0) > 4
    for radius in (0, 1, 3):
        own, error = coherence(radius)
        lacking = (own < 2 * error) & (own < wide - 4 * error)
        # Fine detail places an edge better, so it decides wherever it is strong.
        agree &= ~(lacking[0] | np.take_along_axis(lacking, telling, axis=0)[0])
    return np.asarray(agree)


def convincing(found: Misfit, labels: np.ndarray) -> np.ndarray:
    """For each cell. False on a small surface that matches no better than one might by chance."""
    signal, chance = _detail_sums(found) + FAINTEST**2 * CELL**2
    sizes = np.bincount(labels.ravel())
    fine, coarse = (ratio(np.bincount(labels.ravel(), logs.ravel()), sizes) for logs in np.log(signal / chance))
    return np.asarray((sizes >= _SMALL_SURFACE) | (fine > 1.2) | (coarse > 2.2))[labels]


def borrowed(found: Misfit) -> np.ndarray:
    """For each pixel. True on dark ground beside a bright cloud, if only the cloud's outline matched there."""
    seen = np.isfinite(found.mean)
    brightest = ndimage.maximum_filter(np.where(seen, found.mean, -np.inf), 3)
    step = np.where(seen, brightest - ndimage.minimum_filter(np.where(seen, found.mean, np.inf), 3), 0)
    logs, count = nearby(cell_sums(np.stack([seen * np.log(step + FAINTEST), seen.astype(np.float32)])), 8)
    outline = step > np.maximum(_OUTLINE, _OUTLINE_RATIO * blended(np.exp(ratio(logs, count))))
    if not outline.any():
        return outline
    cloud = ndimage.maximum_filter(np.where(outline, brightest, -np.inf), 2 * _LENT + 1)
    signal, chance = (_curvatures(image)[0] ** 2 for image in (found.mean, found.chance))
    agreement = np.where(outline, np.nan, (signal - chance) / (signal + chance + FAINTEST**2))
    doubtful = found.mean < cloud - 2 * _OUTLINE
    _clear_supported(found.mean, agreement.astype(np.float32), doubtful)
    return np.asarray(doubtful)


def _detail_sums(found: Misfit) -> np.ndarray:
    """(signal or chance, band, cell row, cell column)."""
    return cell_sums(np.nan_to_num([_curvatures(image) for image in (found.mean, found.chance)]) ** 2)


def _curvatures(image: np.ndarray) -> np.ndarray:
    """Along the track, fine and coarse. The filters are short, and blind to slopes even beside a gap."""
    fine, wide = np.full((2, *image.shape), np.nan, np.float32)
    fine[1:-1], wide[2:-2] = np.diff(image, 2, axis=0), image[4:] - 2 * image[2:-2] + image[:-4]
    return np.stack([fine, blurred(wide, 1.3, balanced=False)])


@compiled()
def _clear_supported(brightness: np.ndarray, agreement: np.ndarray, doubtful: np.ndarray) -> None:
    """A pixel stays doubtful unless its neighbours of like brightness agree beyond chance."""
    rows, columns = brightness.shape
    for i in range(rows):
        for j in range(columns):
            if not doubtful[i, j]:
                continue
            total, count = 0.0, 0
            for y in range(i - _SOUGHT, i + _SOUGHT + 1):
                for x in range(j - _SOUGHT, j + _SOUGHT + 1):
                    if not (0 <= y < rows and 0 <= x < columns) or math.isnan(agreement[y, x]):
                        continue
                    if abs(brightness[y, x] - brightness[i, j]) < _OUTLINE:
                        total, count = total + agreement[y, x], count + 1
            doubtful[i, j] = total <= 3 * math.sqrt(count)
