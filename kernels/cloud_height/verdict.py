"""Which cells of a refined layer can be trusted, how far, and why the others cannot."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from upsweep.core.cameras import FASTEST_WIND
from upsweep.core.quality import Quality
from upsweep.core.region import Shape
from upsweep.kernels.cloud_height.cells import cell_sums, nearby, ratio, repeated, spread, surfaces, without_specks
from upsweep.kernels.cloud_height.refine import Refined
from upsweep.kernels.cloud_height.scene import Scene
from upsweep.kernels.cloud_height.support import borrowed, convincing, views_agree
from upsweep.kernels.cloud_height.warp import on_pixels

FEWEST_CELLS = 12
# Pixels of shift that no amount of averaging removes: aliasing, and the interpolation's own error.
SHIFT_FLOOR = 0.003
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


def judge(scene: Scene, refined: Refined, ambiguous: np.ndarray, shift_sd: float = SHIFT_FLOOR) -> Maps:
    """`shift_sd` is the error, in pixels, that each camera's image has as a whole."""
    layer, found = refined.layer, refined.misfit
    variances = _variances(scene, refined, shift_sd)
    height = scene.height(layer)
    overlap = cell_sums(np.isfinite(found.mean).astype(np.float32)) > 0
    matched = views_agree(found) & overlap & scene.in_range(height)
    matched = np.isfinite(without_specks(np.where(matched, height, np.nan), scene.jump, FEWEST_CELLS))
    matched &= convincing(found, surfaces(np.where(matched, height, np.nan), scene.jump))
    level = np.where(matched, layer.level, np.nan)

    present = cell_sums(np.isfinite(scene.images[:, *scene.area.slices]).astype(np.float32)) > 0
    # Beside a gap there may be data here, and none where the other cameras would show this cloud.
    lacking = np.where(np.isfinite(layer.level), ~overlap, present.sum(axis=0) < 2)
    # A cell beside another cloud, or beside none, may hold some of each.
    steps = [_largest_step(values, matched) for values in (level / 1.5, height / 1.5)]
    edge = (np.max(steps, axis=0) > scene.jump) | ndimage.maximum_filter(~matched & ~lacking, 3)
    if scene.wind:
        edge |= _largest_step(scene.currents(layer)[1], matched) > 1
    unresolved = (variances[1:].max(axis=0) > _WIDEST_WIND_SD**2) | (
        np.maximum(np.abs(layer.along), np.abs(layer.across)) > 0.95 * FASTEST_WIND
    )
    reasons = {
        Quality.NO_DATA: lacking,
        Quality.AMBIGUOUS: ambiguous,
        Quality.NO_MATCH: ~matched,
        Quality.CLOUD_EDGE: edge,
        Quality.WIND_UNRESOLVED: unresolved,
        # Past about a pixel of parallax, the error is no longer Gaussian.
        Quality.TOO_UNCERTAIN: ~(refined.variances[0] < max(scene.metres_per_line, 500) ** 2),
    }
    quality = repeated(np.select(list(reasons.values()), list(reasons)).astype(np.int8))
    quality[(quality == Quality.GOOD) & np.isnan(found.mean)] = Quality.NO_DATA
    quality[(quality == Quality.GOOD) & borrowed(found)] = Quality.CLOUD_EDGE

    pixels = on_pixels(scene, layer.where(matched))
    values = np.stack([scene.height(pixels), pixels.along, pixels.across])
    sds = np.exp([spread(0.5 * np.log(variance + 1e-12), level, scene.jump) for variance in variances])
    values, sds = np.where(quality == Quality.GOOD, [values, sds], np.nan)
    return Maps(values, sds, quality)


def _largest_step(values: np.ndarray, present: np.ndarray) -> np.ndarray:
    """From each cell to any of its neighbours that is present."""
    values = np.where(present, values, np.nan)
    up, down = (ndimage.maximum_filter(np.where(present, v, -np.inf), 3) - v for v in (values, -values))
    return np.maximum(up, down)


def _variances(scene: Scene, refined: Refined, shift_sd: float) -> np.ndarray:
    """Of height and of the two winds."""
    level, along, across = refined.variances
    cameras, height_per_wind = scene.cameras, scene.height_per_wind
    if scene.wind:
        along = along + (shift_sd / cameras.wind_signal) ** 2
        across = across + shift_sd**2 / np.var(cameras.lags) / len(cameras)
    information = refined.misfit.level.information
    coupling = ratio(nearby(information * refined.misfit.coupling, 1), nearby(information, 1))
    level = (
        level
        + np.minimum(refined.misfit.steps, scene.jump**2 / 4)
        + shift_sd**2 / np.var(cameras.slopes) / len(cameras)
    )
    height = level + height_per_wind**2 * along + coupling**2 * across
    return np.stack([height, along, across])
