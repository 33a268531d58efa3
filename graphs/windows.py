"""Which windows a fit looks at. The choice follows from where the data are, and from nothing else."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from upsweep.core.options import FieldOptions
from upsweep.core.region import COUNT_BLOCK, Region, Shape, even_parts

_ONE_WINDOW_PIXELS = 192**2
_FIT_SIDE, _FIT_WINDOWS = 144, 12
_FEWEST_IN_WINDOW = 150
_TRIAL_SIDE, _TRIAL_PIXELS, _MOST_FOLDS = 256, 500_000, 12
_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class Windows:
    """`fit` is a fixed budget; `all` cover every measurement; `trials` are (window, donor of gaps).

    Very sparse data are fitted on pixels `stride` times as wide, so that a window holds enough of them.
    """

    fit: list[Region]
    all: list[Region]
    trials: list[tuple[Region, Region]]
    stride: int

    @classmethod
    def choose(cls, shape: Shape, seen: np.ndarray, gaps: np.ndarray) -> Windows:
        """From counts of measured and of missing pixels in each block."""
        stride = 1
        while True:
            whole = _extent(seen).size * COUNT_BLOCK**2 <= _ONE_WINDOW_PIXELS * stride**2
            parts, counts = _parts(shape, seen, max(shape) + COUNT_BLOCK if whole else _FIT_SIDE * stride)
            if whole or counts @ counts / counts.sum() >= _FEWEST_IN_WINDOW:
                break
            stride *= 2
        fit = parts if len(parts) <= _FIT_WINDOWS else _spread(parts, counts, _FIT_WINDOWS, distinct=True)

        hosts, host_counts = _parts(shape, seen, _TRIAL_SIDE)
        folds = min(_MOST_FOLDS, -(-_TRIAL_PIXELS * len(hosts) // sum(host.size for host in hosts)))
        hosts = _spread(hosts, host_counts, folds)
        donors = _spread(*_parts(shape, gaps, _TRIAL_SIDE, crop=False), folds, phase=0.2) if gaps.any() else hosts
        return cls(fit, parts, list(zip(hosts, donors, strict=True)), stride)

    def map_amplitude(self, options: FieldOptions) -> bool:
        return options.wants_amplitude and self.stride == 1

    def calibrate(self, options: FieldOptions) -> bool:
        return options.wants_calibration and self.stride == 1


def _extent(counts: np.ndarray) -> Region:
    rows, columns = (np.flatnonzero(counts.any(axis=axis)).tolist() for axis in (1, 0))
    return Region(rows[0], rows[-1] + 1, columns[0], columns[-1] + 1)


def _parts(shape: Shape, counts: np.ndarray, side: int, crop: bool = True) -> tuple[list[Region], np.ndarray]:
    """Regions of whole blocks that cover all that is counted, and the count in each."""
    extent = _extent(counts) if crop else Region.of(counts.shape)
    blocks = [part.shifted(extent.y0, extent.x0) for part in even_parts(extent.shape, side // COUNT_BLOCK)]
    blocks = [part for part in blocks if counts[part.slices].any()]
    if crop:
        blocks = [_extent(counts[part.slices]).shifted(part.y0, part.x0) for part in blocks]
    regions = [part.refined(COUNT_BLOCK, shape) for part in blocks]
    return regions, np.array([counts[part.slices].sum() for part in blocks], float)


def _spread(
    regions: list[Region], counts: np.ndarray, number: int, distinct: bool = False, phase: float = 0.5
) -> list[Region]:
    """A low-discrepancy choice, in proportion to the counts."""
    counts, chosen = counts.copy(), []
    for turn in range(number):
        index = int(np.searchsorted(np.cumsum(counts) / counts.sum(), (phase + turn * _GOLDEN) % 1, side="right"))
        chosen.append(regions[index])
        counts[index] *= not distinct
    return chosen
