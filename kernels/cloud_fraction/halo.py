"""The rows and columns on which one tile's field is solved."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from upsweep.core.mask_codes import UNSEEN
from upsweep.core.region import Region, Shape

# A tile sees every row and column near it, and ever fewer further off, so that a wide gap has data on all its sides.
_THINNING = [2, 2, 2, 3, 3, 4, 5, 6, 8, 11, 16, 24, 36]
_NARROW, _WIDE = np.cumsum([1] * 12 + _THINNING), np.cumsum([1] * 64 + [2] * 24 + _THINNING)
_GAP = 16


def reach_of(tile: Region, shape: Shape) -> Region:
    return tile.grown(int(_WIDE[-1])).clipped(Region.of(shape))


def lines_of(tile: Region, reach: Region, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`codes` cover the tile's reach. Only a wide gap near the tile's edge lets data far outside it matter."""
    near, seen = (tile.grown(by).clipped(reach) for by in (_GAP, 2 * _GAP))
    empty = ~ndimage.maximum_filter(codes[seen.within(reach)] != UNSEEN, _GAP, mode="nearest")
    empty[tile.within(seen)] = False
    halo = _WIDE if empty[near.within(seen)].any() else _NARROW
    rows, columns = (
        (lines := np.r_[part.start - halo[::-1], part, part.stop - 1 + halo])[
            (lines >= most.start) & (lines < most.stop)
        ]
        for part, most in zip(tile.slices, reach.slices, strict=True)
    )
    return rows, columns
