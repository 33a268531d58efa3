"""Scores of Gaussian predictions, and the sampling of a map at other positions."""

import numpy as np
from scipy.special import ndtr, ndtri

SCORES = ("bias", "mae", "rmse", "crps", "interval_score", "coverage")
_OUTSIDE = 0.05


def score_sums(error: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """Sums for each of SCORES (for `rmse`, of squares). `error` is the estimate less the truth."""
    with np.errstate(over="ignore"):
        z = error / np.maximum(sd, np.finfo(float).tiny)
        crps = error * (2 * ndtr(z) - 1) + sd * (np.sqrt(2 / np.pi) * np.exp(-(z**2) / 2) - 1 / np.sqrt(np.pi))
    half_width = ndtri(1 - _OUTSIDE / 2) * sd
    miss = np.maximum(np.abs(error) - half_width, 0)
    interval = 2 * half_width + 2 / _OUTSIDE * miss
    return np.array([error, np.abs(error), error**2, crps, interval, miss == 0]).sum(axis=1)


def bilinear(values: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """A map at every pair of fractional rows and columns. A neighbour with no weight may be NaN."""
    for axis, places in enumerate((rows, columns)):
        below, above = (values.take(rounded(places).astype(int), axis) for rounded in (np.floor, np.ceil))
        values = below + np.expand_dims(places % 1, 1 - axis) * (above - below)
    return values


def area_under_curve(probabilities: np.ndarray, happened: np.ndarray) -> float:
    """The chance that an event outranks a non-event; one half if either is absent."""
    events, others = np.sort(probabilities[happened]), np.sort(probabilities[~happened])
    outranked = sum(np.searchsorted(others, events, side).sum() for side in ("left", "right"))
    return float(outranked / (2 * len(events) * len(others))) if len(events) and len(others) else 0.5
