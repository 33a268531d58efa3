"""Scores of predictions that are Gaussian on some scale."""

import numpy as np
from scipy.special import ndtr, ndtri

from upsweep.core.link import Z95, Link, wrapped

SCORES = ("bias", "mae", "rmse", "crps", "interval_score", "coverage", "coverage_without_noise")
_OUTSIDE = 0.05
_LEVELS = (np.arange(100) + 0.5) / 100


def score_sums(link: Link, mean: np.ndarray, sd: np.ndarray, noise_sd: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Sums for each of SCORES (for `rmse`, of squares). All but the truth are on the transformed scale."""
    spread = np.hypot(sd, noise_sd)
    if link.kind == "circular":
        link, mean = Link(), truth + wrapped(mean - truth, link.high - link.low)
    error = link.moments(mean, sd)[0] - truth
    (width, miss), (_, narrow_miss) = (_interval(link, mean, each, truth) for each in (spread, sd))
    scores = [error, np.abs(error), error**2, _crps(link, mean, spread, truth), width + 2 / _OUTSIDE * miss]
    return np.array([*scores, miss == 0, narrow_miss == 0]).sum(axis=1)


def _interval(link: Link, mean: np.ndarray, sd: np.ndarray, truth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Its width, and how far outside it the truth lies. One beyond a limit counts as on it."""
    lower, upper, truth = link.back(mean - Z95 * sd), link.back(mean + Z95 * sd), link.as_limited(truth)
    return upper - lower, np.maximum(np.maximum(lower - truth, truth - upper), 0)


def _crps(link: Link, mean: np.ndarray, sd: np.ndarray, truth: np.ndarray) -> np.ndarray:
    if link.is_plain:
        with np.errstate(over="ignore"):
            z = (error := mean - truth) / np.maximum(sd, np.finfo(float).tiny)
            return error * (2 * ndtr(z) - 1) + sd * (np.sqrt(2 / np.pi) * np.exp(-(z**2) / 2) - 1 / np.sqrt(np.pi))
    total = np.zeros(len(truth))
    for level in _LEVELS:
        excess = link.back(mean + ndtri(level) * sd) - truth
        total += excess * ((excess > 0) - level)
    return 2 * total / len(_LEVELS)


def area_under_curve(probabilities: np.ndarray, happened: np.ndarray) -> float:
    """The chance that an event outranks a non-event; one half if either is absent."""
    events, others = np.sort(probabilities[happened]), np.sort(probabilities[~happened])
    outranked = sum(np.searchsorted(others, events, side).sum() for side in ("left", "right"))
    return float(outranked / (2 * len(events) * len(others))) if len(events) and len(others) else 0.5
