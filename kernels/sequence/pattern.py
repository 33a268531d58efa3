"""Maps that stay or recur from frame to frame.

Averaging each pixel would print the clouds' outlines into them, since each side of an edge is seen on other days. So
differences between neighbours are averaged, and integrated. The result is kept, one octave at a time, as far as one
side of the record agrees with the other.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from upsweep.kernels.sequence.factors import Design
from upsweep.kernels.tree import stencil as stencils
from upsweep.kernels.tree.cholesky import Cholesky

# A value counts as much as a difference over so many pixels. Gaps are filled by a membrane of this weight.
_LENGTH, _FILLING = 8.0, 1e-3
# A pattern must hold this share of the mean map's variance, and the sides agree by so many standard errors.
_LEAST_SHARE, _LEAST_EVIDENCE = 0.1, 2.5
_SOLVED_AT_ONCE = 2**15


def regressed(images: np.ndarray, design: Design) -> np.ndarray:
    """The design's maps that best fit some frames, less their levels and with NaN in gaps."""
    shape, counts, totals = images.shape[1:], [], []
    for axis in (0, 2, 1):
        table = (np.diff(images, axis=axis, append=np.float32("nan")) if axis else images).reshape(len(images), -1)
        parts = np.array_split(table, -(-table.shape[1] // _SOLVED_AT_ONCE), axis=1)
        counts.append(((design.weights * design.loadings[:, 0] ** 2) @ np.isfinite(table)).reshape(shape))
        totals.append(counts[-1] * np.hstack([design.solved(part) for part in parts]).reshape(-1, *shape))
    (seen, across, down), (total, rise_across, rise_down) = counts, totals
    stencil = np.zeros((5, *shape))
    stencil[1, :, :-1], stencil[3, :-1] = -across[:, :-1] - _FILLING, -down[:-1] - _FILLING
    stencil[0] = seen / _LENGTH**2 + 1e-9 - stencils.multiply(stencil, np.ones(shape))
    pull = total / _LENGTH**2 - np.diff(rise_across, axis=2, prepend=0) - np.diff(rise_down, axis=1, prepend=0)
    return Cholesky(stencil).solve(pull)


@dataclass(frozen=True, eq=False)
class Pattern:
    """`variance` is what it may add where no frame has seen it. `weights` are what it keeps of each octave."""

    values: np.ndarray
    variance: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, maps: np.ndarray, distances: np.ndarray, wraps: bool) -> Pattern | None:
        """From each side's map and the whole record's, and their distances from data. None if little stays."""
        anywhere = distances[2] == 0
        maps = maps - maps[:, anywhere].mean(axis=1, dtype=float).astype(maps.dtype)[:, None, None]
        values, variance, rows = np.zeros_like(maps[0]), np.zeros_like(maps[0]), []
        for width, band in _octaves(maps, wraps):
            # Scattered points seldom return to a pixel, so nearness will do.
            near = (distances[:2] < width).all(axis=0) & anywhere
            first, last = band[:2, near].astype(float)
            agreement = np.clip(2 * first @ last / (first @ first + last @ last + 1e-300), -0.999, 0.999)
            freedom = near.sum() / max(1, 8 * width**2 * near.mean())
            stays, part = max(agreement, 0), max(0, np.mean(band[2, anywhere] * maps[2, anywhere], dtype=float))
            # The whole record's mean holds more of the pattern than a side's does.
            weight = 2 * stays / (1 + stays)
            values += float(weight) * band[2]
            variance -= float(stays * part) * np.expm1(-distances[2] / (2 * width))
            rows.append((weight, stays * part, part, np.arctanh(agreement) * freedom**0.5))
        weights, staying, parts, evidence = np.array(rows).T
        if staying.sum() <= _LEAST_SHARE * parts.sum() or evidence.sum() < _LEAST_EVIDENCE * len(evidence) ** 0.5:
            return None
        return cls(values, variance, weights)


def kept_of(change: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """How a pattern with these weights follows a change in the mean map, on any part of the grid."""
    bands = _octaves(change[None], wraps=False)
    return np.sum([weight * band[0] for weight, (_, band) in zip(weights, bands, strict=False)], axis=0)


def detail_of(values: np.ndarray, wraps: bool) -> np.ndarray:
    """The finest octave, which a slant view or haze blurs away."""
    return next(_octaves(values[None], wraps))[1][0]


def _octaves(maps: np.ndarray, wraps: bool) -> Iterator[tuple[int, np.ndarray]]:
    """Bands that add up to the maps, each with about the sd of the blur that removes it."""
    width, modes = 1, ("reflect", "reflect", "wrap" if wraps else "reflect")
    while 2 * width < max(maps.shape[1:]):
        coarser = maps
        for _ in range(3):
            coarser = ndimage.uniform_filter(coarser, (1, 2 * width + 1, 2 * width + 1), mode=modes)
        yield width, maps - coarser
        maps, width = coarser, 2 * width
    yield width, maps
