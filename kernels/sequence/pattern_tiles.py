"""The background's work on every pixel of every frame, one tile at a time, and the joining of the tiles' maps."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from upsweep.core.region import Region, block_sums, even_parts
from upsweep.core.seeds import stream
from upsweep.kernels.field.model import FieldModel
from upsweep.kernels.sequence import pattern
from upsweep.kernels.sequence.background import Archive
from upsweep.kernels.sequence.data import SequenceData
from upsweep.kernels.sequence.factors import Design

# The halo is three times as wide as a map's dependence on the data.
_SIDE, _HALO = 384, 24
# So many pixels are sampled, with the differences from those that lie so far on.
_SAMPLED, _LAG = 4000, 3


@dataclass(frozen=True, eq=False)
class Tile:
    """`region` is the `core` with its halo, which may reach round the globe."""

    core: Region
    region: Region
    home: Archive

    @classmethod
    def all(cls, data: SequenceData, folder: Archive) -> list[Tile]:
        limits = data.whole._replace(x0=-_HALO, x1=data.whole.x1 + _HALO) if data.mesh.period else data.whole
        cores = even_parts(data.whole.shape, _SIDE)
        return [cls(core, core.grown(_HALO).clipped(limits), folder / core.label) for core in cores]

    def images(self) -> np.ndarray:
        return (self.home / "images.npz").load_arrays()["images"]


def read_tile(data: SequenceData, model: FieldModel, tile: Tile, frames: np.ndarray) -> None:
    """Saves the mean in each pixel of each frame, and a sample of the pixels that were seen."""
    region, width = tile.region, data.whole.x1
    images = np.full((len(frames), *region.shape), np.nan, np.float32)
    # A tile that is wider than the globe repeats its first columns.
    once = region.shape[0], min(region.shape[1], width)
    for image, frame in zip(images, frames.tolist(), strict=True):
        rows = data.in_slot(frame).observations(region.grown(1), model)
        y, x = data.mesh.nearest(rows["y"], rows["x"])
        y, x = y - region.y0, (x - region.x0) % width
        inside = Region.of(once).holds(y, x)
        pixels, size = (y * once[1] + x)[inside], once[0] * once[1]
        counts, totals = np.bincount(pixels, None, size), np.bincount(pixels, rows["value"][inside], size)
        image[:] = (totals / np.where(counts, counts, np.nan)).reshape(once)[:, np.arange(region.shape[1]) % width]
    (tile.home / "images.npz").save_arrays(images=images)

    seen = np.argwhere(np.isfinite(images[:, *tile.core.within(region)]).any(axis=0))
    places = stream(0, "pattern", *tile.core).permutation(seen)[:_SAMPLED] + tile.core[::2]
    (tile.home / "sample.npz").save_arrays(count=len(seen), places=places, planes=planes(images, places - region[::2]))


def planes(images: np.ndarray, places: np.ndarray) -> np.ndarray:
    """(images, 3, places): the values, and their differences along rows and columns."""
    (y, x), (height, width) = places.T, images.shape[1:]
    here = images[:, y, x]
    across = np.where(x + _LAG < width, images[:, y, (x + _LAG) % width] - here, np.nan)
    return np.stack(
        [here, across, np.where(y + _LAG < height, images[:, (y + _LAG) % height, x] - here, np.nan)], axis=1
    )


def joined_sample(tiles: list[Tile]) -> tuple[np.ndarray, np.ndarray]:
    """The places and the planes, of each tile in proportion to what it has seen."""
    parts = [(tile.home / "sample.npz").load_arrays() for tile in tiles]
    total = max(1, sum(int(part["count"]) for part in parts))
    kept = [(part, -(-_SAMPLED * int(part["count"]) // total)) for part in parts]
    places = np.concatenate([part["places"][:count] for part, count in kept])
    return places, np.concatenate([part["planes"][..., :count] for part, count in kept], axis=-1).astype(float)


def map_tile(tile: Tile, design: Design, levels: np.ndarray, sides: np.ndarray, tested: int) -> None:
    """Saves the design's maps: the first `tested` from each side of the record, and all from the whole of it."""
    images = tile.images() - levels.astype(np.float32)[:, None, None]
    for index, frames in enumerate([sides == 0, sides == 1, np.ones(len(sides), bool)]):
        part, chosen = design.part(frames, tested if index < 2 else len(design.ridge)), images[frames]
        seen = np.isfinite(chosen).any(axis=0)
        maps = pattern.regressed(chosen, part) if seen.any() else np.zeros((len(part.ridge), *seen.shape))
        (tile.home / f"maps-{index}.npz").save_arrays(maps=maps.astype(np.float32), seen=seen)


def joined_maps(tiles: list[Tile], whole: Region, wraps: bool, index: int) -> tuple[np.ndarray, np.ndarray]:
    """Those of one side, or of the whole record; and each pixel's distance from their data."""
    total, weights, seen = np.zeros(0, np.float32), np.zeros(whole.shape, np.float32), np.zeros(whole.shape, bool)
    for tile in tiles:
        saved = (tile.home / f"maps-{index}.npz").load_arrays()
        total = total if total.size else np.zeros((len(saved["maps"]), *whole.shape), np.float32)
        seen[tile.core.slices] = saved["seen"][tile.core.within(tile.region)]
        # Neighbours fade into each other.
        feather = np.outer(*(_faded(length) for length in tile.region.shape))
        for turn in range(tile.region.x0 // whole.x1, (tile.region.x1 - 1) // whole.x1 + 1):
            part = (turned := tile.region.shifted(0, -turn * whole.x1)).clipped(whole)
            total[:, *part.slices] += (feather * saved["maps"])[:, *part.within(turned)]
            weights[part.slices] += feather[part.within(turned)]
    total /= weights
    more = whole.x1 // 8 * wraps
    distances = ndimage.distance_transform_edt(np.pad(~seen, [(0, 0), (more, more)], "wrap"))
    distances = distances[:, more : more + whole.x1].astype(np.float32) if seen.any() else np.full(seen.shape, np.inf)
    if (len(tiles) > 1 or wraps) and seen.any() and (far := distances > _HALO / 3).any():
        # Far from data each tile has filled its gaps in its own way.
        trust = np.clip(2 - distances / (_HALO / 3), 0, 1)
        total[:, far] = [_filled(each * trust, trust, wraps)[far] for each in total]
    return total, distances


def _faded(length: int) -> np.ndarray:
    depth = np.minimum(np.arange(length), np.arange(length)[::-1]) + 0.5
    return np.asarray(np.sin(np.pi / 2 * np.minimum(depth / (2 * _HALO), 1)) ** 2, np.float32)


def _filled(totals: np.ndarray, weights: np.ndarray, wraps: bool) -> np.ndarray:
    """The weighted values where the weight reaches 1, and elsewhere those of ever coarser grids."""
    if weights.min() >= 1 or weights.size == 1:
        return np.asarray(totals / weights)
    coarse = _filled(block_sums(totals, 2), block_sums(weights, 2), wraps)
    finer = coarse.repeat(2, axis=0).repeat(2, axis=1)[: totals.shape[0], : totals.shape[1]]
    for _ in range(2):
        finer = ndimage.uniform_filter(finer, 3, mode=("nearest", "wrap" if wraps else "nearest"))
    return np.asarray(totals / np.maximum(weights, 1) + np.maximum(1 - weights, 0) * finer)
