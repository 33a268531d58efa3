"""A first wind for each cell: wide patches of one camera are sought in the others, over all heights and winds."""

from __future__ import annotations

import numpy as np
from scipy import fft, ndimage, spatial

from upsweep.core.cameras import FASTEST_WIND, HIGHEST, LOWEST
from upsweep.core.region import Region
from upsweep.kernels.cloud_height.bands import BANDS, band
from upsweep.kernels.cloud_height.cells import CELL, ratio
from upsweep.kernels.cloud_height.scene import Scene
from upsweep.kernels.compiling import compiled

_PATCH = 48
_STRIDE = 24
# In standard deviations of the score of a candidate that all cameras see.
_LEAST_PEAK = 6.5


def first_wind(scene: Scene) -> tuple[np.ndarray, np.ndarray]:
    """Along and across, in m/s: that of the nearest patch that matched, or else zero."""
    images = np.stack([sum(np.nan_to_num(band(image, *widths)) for widths in BANDS) for image in scene.images])
    cameras, reference = scene.cameras, scene.cameras.from_nadir[0]
    reach = int(HIGHEST * np.abs(scene.slopes[:, reference]).max() + FASTEST_WIND * abs(cameras.lags[reference]))
    covered = scene.area.grown(-(-reach // _STRIDE) * _STRIDE)
    places, winds = [], []
    for y in range(covered.y0, covered.y1 + 1, _STRIDE):
        for x in range(covered.x0, covered.x1 + 1, _STRIDE):
            cell = np.clip([(y - scene.area.y0) // CELL, (x - scene.area.x0) // CELL], 0, np.array(scene.cells) - 1)
            motion = _motion(scene, scene.slopes[:, :, cell[0], cell[1]])
            found = _match(scene, images, Region(y, y, x, x).grown(_PATCH // 2), motion - motion[reference], reference)
            if found is not None:
                places.append(np.array([y, x]) - motion[reference] @ found)
                winds.append(found[1:])
    if not winds:
        return np.zeros(scene.cells), np.zeros(scene.cells)
    centres = (np.moveaxis(np.indices(scene.cells), 0, -1) + 0.5) * CELL + (scene.area.y0, scene.area.x0)
    along, across = np.moveaxis(np.array(winds)[spatial.KDTree(places).query(centres)[1]], -1, 0)
    return np.ascontiguousarray(along), np.ascontiguousarray(across)


def _motion(scene: Scene, slopes: np.ndarray) -> np.ndarray:
    """(camera, line or sample, unknown): pixels of shift for each unit of level, wind along and wind across."""
    motion = np.zeros((len(scene.cameras), 2, 3))
    motion[:, :, 0], motion[:, :, 1] = slopes.T, -scene.height_per_wind * slopes.T
    motion[:, 0, 1] += scene.cameras.lags
    motion[:, 1, 2] = scene.cameras.lags
    return motion


def _match(scene: Scene, images: np.ndarray, region: Region, motion: np.ndarray, reference: int) -> np.ndarray | None:
    """The level and wind at which the reference's patch best matches the other cameras together."""
    patch = _cut(images[reference], region)
    if np.count_nonzero(patch) < patch.size / 8:
        return None
    slack = abs(scene.height_per_wind) * FASTEST_WIND
    low, high = (
        np.array([LOWEST - slack, -FASTEST_WIND, -FASTEST_WIND]),
        np.array([HIGHEST + slack, *[FASTEST_WIND] * 2]),
    )
    others = [camera for camera in range(len(images)) if camera != reference]
    motion = motion[others]
    first = np.floor(np.minimum(motion * low, motion * high).sum(axis=-1)).astype(int) - 2
    last = np.ceil(np.maximum(motion * low, motion * high).sum(axis=-1)).astype(int) + 2
    maps = np.zeros((len(others), *(last - first).max(axis=0) + 1), np.float32)
    for correlations, camera, start, end in zip(maps, others, first, last, strict=True):
        around = Region(region.y0 + start[0], region.y1 + end[0], region.x0 + start[1], region.x1 + end[1])
        size = [fft.next_fast_len(length, real=True) for length in around.shape]
        spectrum = fft.rfft2(_cut(images[camera], around), size) * fft.rfft2(patch, size).conj()
        lags = tuple(slice(count) for count in end - start + 1)
        correlations[lags] = fft.irfft2(spectrum, size)[lags]

    # Steps that move no camera by much more than a pixel.
    steps = 1.25 / np.maximum(np.abs(motion).max(axis=(0, 1)), 1e-9)
    grids = [
        step * np.arange(np.ceil(a / step), np.floor(b / step) + 1) for a, b, step in zip(low, high, steps, strict=True)
    ]
    scores = np.zeros([len(grid) for grid in grids], np.float32)
    _scan(maps, -first, motion, *grids, scores)
    # Weighted by itself, a map's mean square is not lowered by the lags that lie beyond the images.
    chance = np.sqrt(
        ratio((maps**2).sum(axis=(1, 2)), np.abs(maps).sum(axis=(1, 2))) ** 2 @ np.full(len(maps), 2 / np.pi)
    )
    peak = np.unravel_index(scores.argmax(), scores.shape)
    # At the end of the search, the best match is the flank of one beyond it.
    if not (scores.max() > _LEAST_PEAK * chance and 0 < peak[2] < len(grids[2]) - 1):
        return None
    best = np.array([grid[i] for grid, i in zip(grids, peak, strict=True)])
    trials = np.clip(best + steps * (np.argwhere(np.ones((9, 9, 5))) - (4, 4, 2)) / 3, low, high)
    total = np.zeros(len(trials))
    for correlations, places in zip(maps, motion @ trials.T - first[..., None], strict=True):
        corner = np.maximum(places.min(axis=1).astype(int) - 3, 0)
        part = correlations[tuple(slice(a, int(b) + 5) for a, b in zip(corner, places.max(axis=1), strict=True))]
        total += ndimage.map_coordinates(part, places - corner[:, None], order=2, mode="nearest")
    return np.asarray(trials[total.argmax()])


def _cut(image: np.ndarray, region: Region) -> np.ndarray:
    part, inside = np.zeros(region.shape, np.float32), region.clipped(Region.of(image.shape))
    if inside.size:
        part[inside.within(region)] = image[inside.slices]
    return part


@compiled()
def _scan(
    maps: np.ndarray, zero: np.ndarray, motion: np.ndarray, levels: np.ndarray, along: np.ndarray, across: np.ndarray,
    scores: np.ndarray,
) -> None:  # fmt: skip
    for k in range(len(maps)):
        for i in range(len(levels)):
            for j in range(len(along)):
                line = np.uint64(round(zero[k, 0] + motion[k, 0, 0] * levels[i] + motion[k, 0, 1] * along[j]))
                start, rate = (
                    zero[k, 1] + motion[k, 1, 0] * levels[i] + motion[k, 1, 1] * along[j] + 0.5,
                    motion[k, 1, 2],
                )
                for m in range(len(across)):
                    scores[i, j, m] += maps[k, line, np.uint64(np.int64(start + rate * across[m]))]
