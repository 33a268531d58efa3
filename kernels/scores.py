"""Scores of Gaussian predictions."""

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


def area_under_curve(probabilities: np.ndarray, happened: np.ndarray) -> float:
    """The chance that an event outranks a non-event; one half if either is absent."""
    events, others = np.sort(probabilities[happened]), np.sort(probabilities[~happened])
    outranked = sum(np.searchsorted(others, events, side).sum() for side in ("left", "right"))
    return float(outranked / (2 * len(events) * len(others))) if len(events) and len(others) else 0.5
