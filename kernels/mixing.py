"""How well Markov chains have mixed, by the definitions of Vehtari et al. (2021) that ArviZ uses by default.

Each diagnostic takes draws as (chain, draw, quantity) and gives one value for each quantity. The value is NaN if the
quantity has a NaN or the chains have fewer than four draws.
"""

from collections.abc import Callable

import numpy as np
from scipy import fft, special, stats

FEWEST_DRAWS = 4
TAIL_PROBABILITIES = (0.05, 0.95)


def r_hat(draws: np.ndarray) -> np.ndarray:
    """Rank-normalised split R-hat, the larger of bulk and folded. NaN for a constant; one chain is enough."""
    return _for_each_quantity(_r_hat, draws)


def bulk_ess(draws: np.ndarray) -> np.ndarray:
    """Effective sample size of the rank-normalised split chains. Every draw of a constant counts."""
    return _for_each_quantity(lambda chains: _ess(_normal_scores(_split(chains))), draws)


def tail_ess(draws: np.ndarray) -> np.ndarray:
    """The smaller effective sample size of the 5% and 95% quantiles. Every draw of a constant counts."""
    return _for_each_quantity(_tail_ess, draws)


def _for_each_quantity(diagnostic: Callable[[np.ndarray], float], draws: np.ndarray) -> np.ndarray:
    if draws.ndim != 3:
        raise ValueError(f"draws must be (chain, draw, quantity), not of shape {draws.shape}")
    values = np.full(draws.shape[2], np.nan)
    if draws.shape[1] >= FEWEST_DRAWS:
        for quantity in np.flatnonzero(~np.isnan(draws).any(axis=(0, 1))):
            values[quantity] = diagnostic(draws[:, :, quantity].astype(np.float64))
    return values


def _split(chains: np.ndarray) -> np.ndarray:
    """Each half as a chain of its own, without the middle draw of an odd length."""
    half = chains.shape[1] // 2
    return np.concatenate([chains[:, :half], chains[:, -half:]])


def _normal_scores(chains: np.ndarray) -> np.ndarray:
    ranks = stats.rankdata(chains).reshape(chains.shape)
    return special.ndtri((ranks - 3 / 8) / (chains.size + 1 / 4))


def _pooled_variance(chains: np.ndarray) -> float:
    return chains.var(axis=1).mean() + chains.mean(axis=1).var(ddof=1)


def _scale_reduction(chains: np.ndarray) -> float:
    if not np.ptp(chains, axis=1).any():
        return np.inf if np.ptp(chains) else np.nan
    return np.sqrt(_pooled_variance(chains) / chains.var(axis=1, ddof=1).mean())


def _r_hat(chains: np.ndarray) -> float:
    halves = _split(chains)
    folded = np.abs(halves - np.median(halves))
    # fmax, since two equally common values fold to a constant.
    return np.fmax(_scale_reduction(_normal_scores(halves)), _scale_reduction(_normal_scores(folded)))


def _tail_ess(chains: np.ndarray) -> float:
    # np.quantile rounds differently from ArviZ where a quantile falls on a draw.
    limits = stats.mstats.mquantiles(chains, TAIL_PROBABILITIES, alphap=1, betap=1)
    return min(_ess(_split(chains <= limit).astype(np.float64)) for limit in limits)


def _autocorrelation(chains: np.ndarray) -> np.ndarray:
    """At each lag, over all chains: chains that disagree look correlated at every lag."""
    length = chains.shape[1]
    padded = fft.next_fast_len(2 * length)
    power = np.abs(fft.rfft(chains - chains.mean(axis=1, keepdims=True), padded)) ** 2
    autocovariance = fft.irfft(power.mean(axis=0), padded)[:length] / length
    correlation = 1 - (chains.var(axis=1, ddof=1).mean() - autocovariance) / _pooled_variance(chains)
    correlation[0] = 1
    return correlation


def _ess(chains: np.ndarray) -> float:
    """By Geyer's initial monotone sequence of sums of an even lag and the next."""
    if not np.ptp(chains):
        return chains.size
    pair_count = max((chains.shape[1] - 1) // 2, 1)
    pairs = _autocorrelation(chains)[: 2 * pair_count].reshape(pair_count, 2)
    sums = pairs.sum(axis=1)
    not_positive = np.flatnonzero(sums <= 0)
    end = not_positive[0] if not_positive.size else pair_count - 1
    # Counting the next even lag once steadies the estimate for antithetic chains.
    next_even_lag = pairs[end, 0] if sums[end] >= 0 else max(pairs[end, 0], 0)
    correlation_time = 2 * np.minimum.accumulate(sums[:end]).sum() - 1 + next_even_lag
    return chains.size / max(correlation_time, 1 / np.log10(chains.size))
