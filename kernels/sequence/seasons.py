"""Series with one number a frame: their seasonal cycle, and how fast the rest of them is forgotten."""

from __future__ import annotations

import numpy as np

YEAR = 365.2425
_MOST_HARMONICS, _FRAMES_A_HARMONIC = 3, 12
# As a share of the year.
_WIDEST_GAP = 0.25
# An odd number, so that each season changes sides from one year to the next.
_SPELLS = 9


def harmonics(days: np.ndarray | float, count: int) -> np.ndarray:
    """The cosine and the sine of each, on a last axis."""
    angles = 2 * np.pi / YEAR * np.multiply.outer(days, np.arange(1, count + 1))
    return np.stack([np.cos(angles), np.sin(angles)], axis=-1).reshape(*np.shape(days), 2 * count)


def cover_a_year(days: np.ndarray) -> bool:
    phases = np.sort(days / YEAR % 1)
    return len(days) >= _FRAMES_A_HARMONIC and np.diff(phases, append=phases[0] + 1).max() <= _WIDEST_GAP


def alternate_spells(days: np.ndarray) -> np.ndarray:
    """Two sides of the record, 0 and 1, that each have all seasons but share little weather."""
    return ((days - days[0]) * _SPELLS // YEAR % 2).astype(int)


def cycle(days: np.ndarray, series: np.ndarray) -> np.ndarray:
    """The coefficients of as many harmonics as pay for themselves, by Schwarz's criterion. There may be none."""
    counts = range(min(_MOST_HARMONICS, len(days) // _FRAMES_A_HARMONIC) + 1)
    fits = [_first_order(days, series, harmonics(days, count)) for count in counts]
    return min(fits, key=lambda fit: fit[0] + len(fit[2]) * np.log(len(days)))[2]


def timescale(days: np.ndarray, series: np.ndarray) -> float:
    return _first_order(days, series, harmonics(days, 0))[1]


def _first_order(days: np.ndarray, series: np.ndarray, regressors: np.ndarray) -> tuple[float, float, np.ndarray]:
    """The deviance, the time scale and the coefficients of a regression whose errors are a first-order process."""
    gaps, table, fits = np.diff(days, prepend=-np.inf), np.c_[series, np.ones(len(days)), regressors], []
    for scale in np.geomspace(np.median(gaps[1:]) / 5, np.ptp(days), 24):
        kept, fresh = np.exp(-gaps / scale), -np.expm1(-2 * gaps / scale)
        white = (table - kept[:, None] * np.roll(table, 1, axis=0)) / np.sqrt(fresh)[:, None]
        found = np.linalg.lstsq(white[:, 1:], white[:, 0], rcond=None)[0]
        squares = np.sum((white[:, 0] - white[:, 1:] @ found) ** 2) + 1e-12
        fits.append((float(len(days) * np.log(squares) + np.log(fresh).sum()), float(scale), found[1:]))
    return min(fits, key=lambda fit: fit[0])
