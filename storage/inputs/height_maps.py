"""Heights in metres, from a gridded variable, as the means of blocks."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from upsweep.core.errors import RefusedError
from upsweep.core.region import Region, Shape
from upsweep.storage.cf.fields import Field
from upsweep.storage.cf.lengths import metres_in
from upsweep.storage.cf.projection import crs_of
from upsweep.storage.cf.values import drop
from upsweep.storage.inputs.unusable import USUAL_FILLS, drop_unusable

_READ = 1024
# The others could be heights.
_FILLS = [fill for fill in USUAL_FILLS if abs(fill) >= 9999]
_HIGHEST = 50_000


def metres_of(unit: Any, subject: str, default: float = 1.0) -> float:
    metres = metres_in(unit) if str(unit or "").strip() else default
    if not metres:
        raise RefusedError(f"{subject} is in {str(unit)[:40]!r}; give --reference heights in m, km or ft")
    return metres


def in_metres(values: np.ndarray, metres: float, subject: str, dropped: Counter[str]) -> np.ndarray:
    drop(values, np.isin(values, _FILLS) | (np.abs(values) > 1e20), "a fill that the file does not declare", dropped)
    values = values * metres
    for value in values[np.abs(values) > _HIGHEST][:1]:
        raise RefusedError(f"{subject} reaches {value:g} m, which is no height; check its unit, or subtract the radius")
    return values


@dataclass(frozen=True, eq=False)
class HeightMap:
    """`sd` is the file's errors, if those are used."""

    field: Field
    sd: Field | None
    dropped: Counter[str]

    def blocks(self, region: Region, sides: Shape) -> Iterator[np.ndarray]:
        """Row, column, height and error: their means over each block's known cells, a part of the region at a time."""
        crs = crs_of(self.field.source.dataset, self.field.name)
        vertical = [axis.unit_conversion_factor for axis in crs.axis_info if axis.direction == "up"] if crs else []
        metres = metres_of(self.field.units, self.field.subject, *vertical)
        down, across = (side * max(1, _READ // side) for side in sides)
        for top in range(region.y0, region.y1, down):
            for left in range(region.x0, region.x1, across):
                part = Region(top, top + down, left, left + across).clipped(region)
                heights = in_metres(self.field.read(part)[0], metres, self.field.subject, self.dropped)
                sds = np.ones(part.shape)
                if self.sd:
                    sds = self.sd.read(part)[0] * metres_of(self.sd.units, self.sd.subject, metres)
                    drop_unusable(heights, None, self.dropped, sds)
                rows, columns = np.nonzero(~np.isnan(heights))
                cells = np.array([rows + top, columns + left, heights[rows, columns], sds[rows, columns]])
                yield cells if sides == (1, 1) else means(cells, rows // sides[0] * across + columns // sides[1])


def means(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Along the last axis, for each group that occurs."""
    counts = np.bincount(groups)
    return np.array([np.bincount(groups, row)[counts > 0] for row in values]) / counts[counts > 0]
