"""Interpolating between the updates of a few stationary priors (Khellah et al. 2005, section III).

Weights and lengths are tuned on a small static problem, whose exact answer is cheap for any length.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import optimize

_SIDE, _NOISE_VARIANCE = 24, 1.0
_TRIAL_LENGTHS, _ADJACENT = 48, 3


@dataclass(frozen=True, eq=False)
class Weights:
    """`tables` (2, priors, trials) weigh the estimates and the variances, at each of the lengths `trials`.

    `worst` is the largest error of the interpolated estimate there, in sds.
    """

    lengths: np.ndarray
    trials: np.ndarray
    tables: np.ndarray
    worst: float

    @classmethod
    def of(cls, lengths: np.ndarray) -> Weights:
        trials = np.geomspace(lengths[0], lengths[-1], _TRIAL_LENGTHS)
        exact, known = _solved(trials), _solved(lengths)
        tables = np.zeros((2, len(lengths), len(trials)))
        # Each trial takes the three lengths around its nearest.
        nearest = np.abs(np.log(trials / lengths[:, None])).argmin(axis=0)
        firsts = np.clip(nearest - 1, 0, max(0, len(lengths) - _ADJACENT))
        for first in np.unique(firsts):
            for table, ours, theirs in zip(tables, exact, known, strict=True):
                base, others, own = theirs[first], theirs[first + 1 : first + _ADJACENT], firsts == first
                shares = np.linalg.lstsq((others - base).T, (ours[own] - base).T)[0]
                table[first : first + _ADJACENT, own] = np.vstack([1 - shares.sum(axis=0), shares])
        return cls(lengths, trials, tables, float((np.abs(tables[0].T @ known[0] - exact[0]) / exact[1] ** 0.5).max()))

    def at(self, lengths: np.ndarray) -> np.ndarray:
        """(2, priors, rows, columns)."""
        return np.array([[np.interp(lengths, self.trials, row) for row in table] for table in self.tables])


@cache
def optimised(shortest: float, longest: float, count: int) -> Weights:
    """With the inner lengths that make the worst error least."""

    def weights(logarithms: np.ndarray) -> Weights:
        shares = np.cumsum(np.exp(np.r_[-np.inf, 0, logarithms]))
        return Weights.of(shortest * (longest / shortest) ** (shares / shares[-1]))

    if count == 2:
        return weights(np.zeros(0))
    settings = {"initial_simplex": 0.3 * np.eye(count - 1, count - 2, -1), "xatol": 0.02, "fatol": 1e-4, "maxfev": 200}
    found = optimize.minimize(lambda at: weights(at).worst, np.zeros(count - 2), method="Nelder-Mead", options=settings)
    return weights(found.x)


def _solved(lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each pixel's estimate and variance, for each length, from one measurement of one sd in the middle."""
    correlations = np.exp(-np.abs(np.indices((_SIDE, _SIDE)) - _SIDE // 2).sum(axis=0).ravel() / lengths[:, None])
    gains = correlations / (1 + _NOISE_VARIANCE)
    return gains, 1 - gains * correlations
