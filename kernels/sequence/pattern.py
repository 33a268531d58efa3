"""The pattern that stays from frame to frame.

Averaging each pixel would print the clouds' outlines into it, since each side of an edge is seen on other days. So
differences between neighbours are averaged, and integrated. The result is kept, one octave at a time, as far as the
first third of the record agrees with the last.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from upsweep.kernels.tree import stencil as stencils
from upsweep.kernels.tree.cholesky import Cholesky

# A value counts as much as a difference over so many pixels. Gaps are filled by a membrane of this weight.
_LENGTH, _FILLING = 8.0, 1e-3
# A pattern must hold this share of the mean map's variance, and the thirds agree by so many standard errors.
_LEAST_SHARE, _LEAST_EVIDENCE = 0.1, 2.5
_WRAPPED = 128


def frame_sums(values: np.ndarray) -> np.ndarray:
    """What a frame, less its level and with NaN in gaps, adds: the counts and sums of values and of two differences."""
    planes = [values, np.diff(values, axis=1, append=np.nan), np.diff(values, axis=0, append=np.nan)]
    return np.array([np.isfinite(planes), np.nan_to_num(planes)])


def integrated(sums: np.ndarray) -> np.ndarray:
    """The map that best fits some `frame_sums`."""
    (seen, across, down), (total, rise_across, rise_down) = sums
    stencil = np.zeros((5, *seen.shape))
    stencil[1, :, :-1], stencil[3, :-1] = -across[:, :-1] - _FILLING, -down[:-1] - _FILLING
    stencil[0] = seen / _LENGTH**2 + 1e-9 - stencils.multiply(stencil, np.ones(seen.shape))
    # Sums that were cut from a larger grid have differences that reach out of this one.
    pull = total / _LENGTH**2 - np.diff(rise_across[:, :-1], axis=1, prepend=0, append=0)
    pull -= np.diff(rise_down[:-1], axis=0, prepend=0, append=0)
    return Cholesky(stencil).solve(pull[None])[0]


@dataclass(frozen=True, eq=False)
class Pattern:
    """`variance` is what it may add where no frame has seen it. `weights` are what it keeps of each octave."""

    values: np.ndarray
    variance: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, thirds: np.ndarray, wraps: bool) -> Pattern | None:
        """From the sums of each third of the record. None if little stays."""
        more = min(_WRAPPED, thirds.shape[-1] // 2) * wraps
        thirds, inside = np.pad(thirds, [(0, 0)] * 4 + [(more, more)], "wrap"), slice(more, -more or None)
        seen = thirds[:, 0, 0] > 0
        anywhere = seen.any(axis=0)
        if not (seen[0].any() and seen[2].any()):
            return None
        distances = np.array([ndimage.distance_transform_edt(~each) for each in (seen[0], seen[2], anywhere)])
        maps = np.array([integrated(sums) for sums in (thirds[0], thirds[2], thirds.sum(axis=0))])
        maps -= maps[:, anywhere].mean(axis=1)[:, None, None]
        values, variance, rows = np.zeros(anywhere.shape), np.zeros(anywhere.shape), []
        for width, band in _octaves(maps):
            # Scattered points seldom return to a pixel, so nearness will do.
            near = (distances[:2] < width).all(axis=0) & anywhere
            first, last = band[:2, near]
            agreement = np.clip(2 * first @ last / (first @ first + last @ last + 1e-300), -0.999, 0.999)
            freedom = near.sum() / max(1, 8 * width**2 * near.mean())
            stays, part = max(agreement, 0), max(0, np.mean(band[2, anywhere] * maps[2, anywhere]))
            # The whole record's mean holds more of the pattern than a third's does.
            weight = 2 * stays / (1 + stays)
            values += weight * band[2]
            variance -= stays * part * np.expm1(-distances[2] / (2 * width))
            rows.append((weight, stays * part, part, np.arctanh(agreement) * freedom**0.5))
        weights, staying, parts, evidence = np.array(rows).T
        if staying.sum() <= _LEAST_SHARE * parts.sum() or evidence.sum() < _LEAST_EVIDENCE * len(evidence) ** 0.5:
            return None
        return cls(values[:, inside], variance[:, inside], weights)


def kept_of(change: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """How a pattern with these weights follows a change in the mean map, on any part of the grid."""
    return np.sum(
        [weight * band[0] for weight, (_, band) in zip(weights, _octaves(change[None]), strict=False)], axis=0
    )


def _octaves(maps: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Bands that add up to the maps, each with about the sd of the blur that removes it."""
    width = 1
    while 2 * width < max(maps.shape[1:]):
        coarser = maps
        for _ in range(3):
            coarser = ndimage.uniform_filter(coarser, (1, 2 * width + 1, 2 * width + 1))
        yield width, maps - coarser
        maps, width = coarser, 2 * width
    yield width, maps
