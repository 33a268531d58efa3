"""Which cells of a refined layer can be trusted, how far, and why the others cannot."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from upsweep.core.cameras import FASTEST_WIND, HIGHEST, LOWEST
from upsweep.core.quality import Quality
from upsweep.core.region import Shape
from upsweep.kernels.cloud_height.bands import FAINTEST
from upsweep.kernels.cloud_height.cells import CELL, cell_sums, nearby, ratio, repeated, spread, without_specks
from upsweep.kernels.cloud_height.misfit import Misfit
from upsweep.kernels.cloud_height.refine import Refined
from upsweep.kernels.cloud_height.scene import Scene
from upsweep.kernels.cloud_height.warp import on_pixels

FEWEST_CELLS = 12
# In the fine and the coarse band of `Misfit.signal`.
_PIXELS_PER_FREEDOM = np.array([2.5, 12.0])[:, None, None]
# Pixels of shift that no amount of averaging removes: aliasing, and the interpolation's own error.
_SHIFT_FLOOR = 0.004
_WIDEST_WIND_SD = 8.0


@dataclass(frozen=True, eq=False)
class Maps:
    """On the area's pixels. `values` and `sds` hold height, and wind along and across; NaN unless `quality` is 0."""

    values: np.ndarray
    sds: np.ndarray
    quality: np.ndarray

    @classmethod
    def empty(cls, shape: Shape) -> Maps:
        return cls(np.full((3, *shape), np.nan), np.full((3, *shape), np.nan), np.full(shape, Quality.NO_DATA, np.int8))


def views_agree(found: Misfit) -> np.ndarray:
    """False where the aligned views have nothing in common, or far less than their surroundings have."""

    def coherence(radius: int) -> tuple[np.ndarray, np.ndarray]:
        """The log of signal over chance, and its standard error if there is no signal."""
        signal, chance = nearby(np.stack([found.signal, found.chance]), radius) + FAINTEST**2 * CELL**2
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


def judge(scene: Scene, refined: Refined, ambiguous: np.ndarray) -> Maps:
    layer, found = refined.layer, refined.misfit
    variances = _variances(scene, refined)
    height, matched = scene.height(layer), views_agree(found) & (found.pixels > 0)
    margin = 2 * scene.metres_per_line
    matched &= (height > LOWEST - margin) & (height < HIGHEST + margin)
    level = without_specks(np.where(matched, layer.level, np.nan), scene.jump, FEWEST_CELLS)

    present = cell_sums(np.isfinite(scene.images[:, *scene.area.slices]).astype(np.float32)) > 0
    # Beside a gap there may be data here, and none where the other cameras would show this cloud.
    lacking = np.where(np.isfinite(layer.level), found.pixels == 0, present.sum(axis=0) < 2)
    # A cell beside another cloud, or beside none, may hold some of each.
    highest, lowest = (ndimage.maximum_filter(np.nan_to_num(sign * level, nan=-np.inf), 3) for sign in (1, -1))
    edge = (np.maximum(highest - level, level + lowest) > 1.5 * scene.jump) | ndimage.maximum_filter(
        np.isnan(level) & ~lacking, 3
    )
    unresolved = (variances[1:].max(axis=0) > _WIDEST_WIND_SD**2) | (
        np.maximum(np.abs(layer.along), np.abs(layer.across)) > 1.1 * FASTEST_WIND
    )
    reasons = {
        Quality.NO_DATA: lacking,
        Quality.AMBIGUOUS: ambiguous,
        Quality.NO_MATCH: np.isnan(level),
        Quality.CLOUD_EDGE: edge,
        Quality.WIND_UNRESOLVED: unresolved,
        # Past about a pixel of parallax, the error is no longer Gaussian.
        Quality.TOO_UNCERTAIN: ~(refined.variances[0] < max(scene.metres_per_line, 500) ** 2),
    }
    quality = repeated(np.select(list(reasons.values()), list(reasons)).astype(np.int8))
    quality[(quality == Quality.GOOD) & ~found.seen] = Quality.NO_DATA

    pixels = on_pixels(scene, layer.where(np.isfinite(level)))
    values = np.stack([scene.height(pixels), pixels.along, pixels.across])
    sds = np.exp([spread(0.5 * np.log(variance + 1e-12), level, scene.jump) for variance in variances])
    values, sds = np.where(quality == Quality.GOOD, [values, sds], np.nan)
    return Maps(values, sds, quality)


def _variances(scene: Scene, refined: Refined) -> np.ndarray:
    """Of height and of the two winds."""
    level, along, across = refined.variances
    cameras, height_per_wind = scene.cameras, scene.height_per_wind
    if scene.wind:
        along = along + _SHIFT_FLOOR**2 / np.var(cameras.lags - height_per_wind * cameras.slopes) / len(cameras)
        across = across + (_SHIFT_FLOOR / np.ptp(cameras.lags)) ** 2
    information = refined.misfit.level.information
    coupling = ratio(nearby(information * refined.misfit.coupling, 1), nearby(information, 1))
    level = level + np.minimum(refined.misfit.steps, scene.jump**2 / 4) + (_SHIFT_FLOOR / np.ptp(cameras.slopes)) ** 2
    height = level + height_per_wind**2 * along + coupling**2 * across
    return np.stack([height, along, across])
