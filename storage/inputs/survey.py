"""One pass over the measurements, before anything is written: what they hold, and whether it is usable."""

from __future__ import annotations

import hashlib
from collections import Counter
from dataclasses import dataclass

import numpy as np

from upsweep.core.errors import RefusedError
from upsweep.core.region import COUNT_BLOCK, Region, Shape, block_sums, chunks
from upsweep.storage.inputs.measurements import Block, Measurements

_READ_SIDE = 1024
_ENDS, _REPEATS = 4, 5
USUAL_FILLS = (-32768, -32767, -99999, -9999, -999.9, -999, -99, 999, 9999, 32767, 65535, 99999)


@dataclass(frozen=True, eq=False)
class Survey:
    """`mean` and `covariance` are of (value, y, x, covariates...) over the measurements."""

    digest: str
    count: int
    mean: np.ndarray
    covariance: np.ndarray
    is_constant: bool
    seen: np.ndarray  # measured pixels in each square of COUNT_BLOCK
    gaps: np.ndarray  # likewise, pixels that are wanted but not measured
    dropped: Counter[str]
    unexplained: int  # pixels that a missing covariate leaves without an estimate


def read_regions(shape: Shape, layers: int) -> list[Region]:
    """Large enough that compressed chunks are seldom unpacked twice; smaller if there are many layers."""
    return chunks(shape, _READ_SIDE if layers <= 8 else _READ_SIDE // 4)


def hash_block(digest: hashlib._Hash, block: Block) -> None:
    for array in block:
        digest.update(array.tobytes())


def survey(measurements: Measurements) -> Survey:
    grid = measurements.grid
    digest, dropped = hashlib.sha256(), Counter[str]()
    seen, gaps = np.zeros([2, *(-(-length // COUNT_BLOCK) for length in grid.shape)], np.int32)
    width = 3 + len(measurements.covariates)
    count, unexplained, mean, scatter, extremes = 0, 0, np.zeros(width), np.zeros((width, width)), Counter[float]()
    for region in read_regions(grid.shape, measurements.layers):
        block = measurements.read(region, dropped)
        hash_block(digest, block)
        if measurements.covariates:
            unmasked = np.nan_to_num(measurements.mask.read(region)[0]) != 0 if measurements.mask else True
            unexplained += int((unmasked & ~block.wanted).sum())
        measured = ~np.isnan(block.values)
        for counts, pixels in ((seen, measured.any(axis=0)), (gaps, block.wanted & ~measured.any(axis=0))):
            counts[region.coarsened(COUNT_BLOCK).slices] = block_sums(1 * pixels, COUNT_BLOCK)
        _, rows, columns = np.nonzero(measured)
        if not len(rows):
            continue
        places = grid.y.positions[rows + region.y0], grid.x.positions[columns + region.x0]
        table = np.vstack([block.values[measured], *places, block.covariates[:, rows, columns]])
        extremes = widened(extremes, table[0])
        with np.errstate(over="ignore", invalid="ignore"):
            shift = table.mean(axis=1) - mean
            table -= (mean + shift)[:, None]
            scatter += table @ table.T + np.outer(shift, shift) * count * len(rows) / (count + len(rows))
            count += len(rows)
            mean += shift * len(rows) / count

    name = measurements.main.subject
    if not count:
        reasons = f"dropped: {described(dropped)}" if dropped else "all are missing or fill"
        raise RefusedError(f"{name} has no valid values ({reasons}); check the variable, or use another granule")
    if measurements.valid_range is None and not measurements.is_native:
        refuse_undeclared_fill(name, extremes)
    if not np.isfinite(scatter).all():
        raise RefusedError(f"{name} or a covariate has values too large to square; rescale, or set --valid-range")
    return Survey(
        digest.hexdigest(), count, mean, scatter / count, len(extremes) == 1, seen, gaps, dropped, unexplained
    )


def described(dropped: Counter[str]) -> str:
    return ", ".join(f"{count:,} {reason}" for reason, count in dropped.items())


def widened(extremes: Counter[float], values: np.ndarray) -> Counter[float]:
    """What `refuse_undeclared_fill` needs to know, after these values too."""
    return _outermost(extremes + _outermost_of(values))


def _outermost_of(values: np.ndarray) -> Counter[float]:
    distinct, counts = np.unique(values, return_counts=True)
    ends = np.r_[np.arange(len(distinct))[:_ENDS], np.arange(len(distinct))[-_ENDS:]]
    return Counter(dict(zip(distinct[ends].tolist(), counts[ends].tolist(), strict=True)))


def _outermost(counts: Counter[float]) -> Counter[float]:
    """The lowest and the highest few distinct values, with their counts."""
    values = sorted(counts)
    return Counter({value: counts[value] for value in values[:_ENDS] + values[-_ENDS:]})


def refuse_undeclared_fill(name: str, extremes: Counter[float]) -> None:
    """A few values beyond a wide gap are flags, not data; the more so if they repeat or are the usual ones."""
    ascending = sorted(extremes)
    for values in (ascending, ascending[::-1]):
        for count in range(1, min(_ENDS, len(values) - 1)):
            value, rest = values[count - 1], values[count:]
            usual = np.isclose(values[0], USUAL_FILLS, rtol=1e-7, atol=0).any()
            # Among a handful of classes, a distant one that repeats is nothing odd.
            repeats = len(values) == 2 * _ENDS and min(extremes[outer] for outer in values[:count]) >= _REPEATS
            gaps_allowed = 0.25 if usual and repeats else 2 if usual else 4 if repeats else 1e4
            if abs(rest[0] - value) / gaps_allowed > abs(rest[-1] - rest[0]):
                raise RefusedError(
                    f"{name} holds {values[0]:g}, far from its other values ({min(rest):g} to {max(rest):g}), like a "
                    "fill value that was not declared; say what is real with --valid-range LO,HI"
                )
