"""The search for the field's most probable parameters."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np

from upsweep.core.options.cloud_fraction import FIELD_LOGIT_PARAMETERS
from upsweep.kernels.cloud_fraction.data_model import DataModel
from upsweep.kernels.cloud_fraction.evidence import Verdict
from upsweep.kernels.cloud_fraction.propagation import coefficients, mean_logit

# A point holds the logs of the roughness and of both ranges, and two components of the anisotropy's log. The data fix
# the roughness far better than the sd. This is where the search starts, and the centre of a weak prior.
_USUAL = np.r_[np.log([2.0, 60.0, 5.0]), 0, 0]
_PRIOR_SD = np.array([1.5, 1.5, 1.5, 0.7, 0.7])
# Roughly what the data tell of each, beside the roughness.
_CURVATURES = np.array([1, 0.003, 0.03, 0.3, 0.3])
_MOST_STEPS = 30
_SHORTEST_STEP, _LONGEST_STEP = 0.05, 0.7
# A step that promises less log evidence than this ends the search.
_SMALL_GAIN = 0.5

# Weighs every window under the parameters, each starting from its own sites.
Weigher = Callable[[Mapping[str, float], list[np.ndarray | None]], list[Verdict]]


def usual_parameters(data: DataModel, counts: np.ndarray, fixed: Mapping[str, float]) -> dict[str, float]:
    """`counts` are the scene's cells of each code."""
    return _named(_USUAL, data, {"clear_share": data.clear_share(counts), **fixed})


def fit_field(
    weigher: Weigher, windows: int, data: DataModel, counts: np.ndarray, fixed: Mapping[str, float]
) -> tuple[dict[str, float], bool]:
    """Quasi-Newton steps, between which the data model is fitted again. Also tells whether they converged."""
    known = {"clear_share": data.clear_share(counts), **fixed}
    free = np.array([name not in fixed for name in ("sd", "range", "short_range", "anisotropy", "anisotropy")])
    ranges = np.log([FIELD_LOGIT_PARAMETERS[name] for name in ("range", "short_range")])
    low, high = np.r_[-8, ranges[:, 0] + 1e-9, -1.5, -1.5], np.r_[3, ranges[:, 1] - 1e-9, 1.5, 1.5]

    def model(point: np.ndarray) -> np.ndarray:
        parameters = _named(point, data, known)
        return np.r_[coefficients(parameters)[:6], mean_logit(parameters)]

    def height(point: np.ndarray, verdicts: list[Verdict]) -> float:
        return sum(v.log_evidence for v in verdicts) - float(np.sum(((point - _USUAL) / _PRIOR_SD) ** 2)) / 2

    def slope_at(point: np.ndarray, verdicts: list[Verdict]) -> np.ndarray:
        jacobian = np.array([(model(point + step) - model(point - step)) / 2e-5 for step in 1e-5 * np.eye(5)])
        return free * (jacobian @ sum(verdict.gradient for verdict in verdicts) - (point - _USUAL) / _PRIOR_SD**2)

    point, reach, curvature, converged = _USUAL.copy(), _LONGEST_STEP, None, False
    verdicts = weigher(_named(point, data, known), [None] * windows)
    for _ in range(_MOST_STEPS):
        slope, forecasts = slope_at(point, verdicts), np.sum([verdict.forecasts for verdict in verdicts], axis=0)
        data, gain = data.refitted(forecasts, fixed)
        known = {"clear_share": data.clear_share(counts), **fixed}
        moving = free & ~((point <= low) & (slope < 0)) & ~((point >= high) & (slope > 0))
        step = np.zeros(5)
        if curvature is None:
            step[moving] = 0.5 * slope[moving] / max(np.abs(slope).max(), 1)
        else:
            step[moving] = np.linalg.solve(curvature[np.ix_(moving, moving)], slope[moving])
        if converged := bool((step @ slope / 2 < _SMALL_GAIN or reach < _SHORTEST_STEP) and gain < _SMALL_GAIN):
            break
        trial = np.clip(point + step / max(1, np.abs(step).max() / reach), low, high)
        # Where the mask is nearly the field's sign, the factors scale with the field's roughness.
        grown = _roughness(_named(trial, data, known)) / _roughness(_named(point, data, known))
        tried = weigher(_named(trial, data, known), [verdict.sites / [[grown**2], [grown]] for verdict in verdicts])
        if (trial != point).any():
            curvature = _updated(curvature, trial - point, slope - slope_at(trial, tried))
        if gain >= _SMALL_GAIN or height(trial, tried) > height(point, verdicts):
            point, verdicts, reach = trial, tried, min(1.5 * reach, _LONGEST_STEP)
        else:
            reach = np.abs(trial - point).max() / 2
    # The prior does not tell its two ranges apart.
    if free[1:3].all() and point[2] > point[1]:
        point[1:3] = max(point[2], low[1]), point[1]
    return _named(point, data, known), converged


def _roughness(parameters: Mapping[str, float]) -> float:
    """The amplitude of waves about ten pixels long."""
    model, squared = coefficients(parameters), 0.4
    return float((squared / (model.bending * squared**2 + model.tension * squared + model.mass)) ** 0.5 / 2)


def _named(point: np.ndarray, data: DataModel, fixed: Mapping[str, float]) -> dict[str, float]:
    shape = {
        "range": float(np.exp(point[1])),
        "short_range": float(np.exp(point[2])),
        "anisotropy": float(np.exp(np.hypot(point[3], point[4]))),
        "angle": float(np.degrees(np.arctan2(point[4], point[3])) / 2),
    }
    parameters = shape | data.parameters | dict(fixed)
    sd = np.clip(np.exp(point[0]) / _roughness(parameters | {"sd": 1.0}), *FIELD_LOGIT_PARAMETERS["sd"])
    return {"sd": float(sd)} | parameters


def _updated(curvature: np.ndarray | None, step: np.ndarray, fall: np.ndarray) -> np.ndarray:
    """BFGS with Powell's damping, which keeps the matrix definite although the gradients are inexact."""
    if curvature is None:
        curvature = np.diag(_CURVATURES * abs(step @ fall) / (_CURVATURES @ step**2) + 1 / _PRIOR_SD**2)
    expected = curvature @ step
    if step @ fall < 0.2 * step @ expected:
        share = 0.8 * (step @ expected) / (step @ expected - step @ fall)
        fall = share * fall + (1 - share) * expected
    return np.asarray(
        curvature + np.outer(fall, fall) / (step @ fall) - np.outer(expected, expected) / (step @ expected)
    )
