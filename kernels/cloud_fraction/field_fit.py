"""The field's parameters, by maximising the evidence that expectation propagation gives on a few windows."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from upsweep.core.mask_codes import MaskKind
from upsweep.core.mesh import Mesh
from upsweep.core.options import FIELD_LOGIT_PARAMETERS
from upsweep.kernels.cloud_fraction.data_model import DataModel, forecast_sums
from upsweep.kernels.cloud_fraction.propagation import ONE_TILE, TOLERANCE, Window, coefficients, mean_logit
from upsweep.kernels.cloud_fraction.tilted import expected_clear
from upsweep.kernels.tree import stencil as stencils
from upsweep.kernels.tree.cholesky import Cholesky

_LOGGED = ("sd", "range", "short_range")
# The logs of those, and two components of the log of the anisotropy: where the search starts, and a weak prior.
_USUAL = np.r_[np.log([5.0, 60.0, 5.0]), 0, 0]
_PRIOR_SD = np.array([1.5, 1.5, 1.5, 0.7, 0.7])
_MOST_STEPS = 30
_SHORTEST_STEP, _LONGEST_STEP = 0.1, 0.7
# A step that promises less log evidence than this ends the search.
_SMALL_GAIN = 0.5


@dataclass(frozen=True, eq=False)
class Verdict:
    """One window's log evidence, its gradient in the prior's coefficients and then in the level, and what follows."""

    log_evidence: float
    gradient: np.ndarray
    forecasts: np.ndarray
    sites: np.ndarray


def weigh(
    mesh: Mesh, codes: np.ndarray, kind: MaskKind, parameters: Mapping[str, float], sites: np.ndarray | None
) -> Verdict:
    window = Window(mesh, codes, DataModel.of(kind, parameters), parameters)
    belief, _ = window.settle(12, sites, TOLERANCE / 2)
    prior = Cholesky(window.precision, ONE_TILE)
    shrinkage, rise = prior.inverse() - belief.covariance, belief.mean - window.level
    gradient = [
        (stencils.trace_of_product(shrinkage, change) - np.vdot(rise, stencils.multiply(change, rise))) / 2
        for change in window.prior.derivatives()
    ]
    gradient.append(stencils.multiply(window.precision, rise).sum())
    forecasts = forecast_sums(kind, window.codes, expected_clear(*belief.cavity))
    return Verdict(belief.log_evidence + prior.log_determinant / 2, np.array(gradient), forecasts, belief.sites)


# Weighs every window under the parameters, each starting from its own sites.
Weigher = Callable[[Mapping[str, float], list[np.ndarray | None]], list[Verdict]]


def usual_parameters(data: DataModel, fixed: Mapping[str, float]) -> dict[str, float]:
    return _named(_USUAL) | data.parameters | dict(fixed)


def fit_field(
    weigher: Weigher, windows: int, data: DataModel, fixed: Mapping[str, float]
) -> tuple[dict[str, float], bool]:
    """Quasi-Newton steps, between which the data model is fitted again. Also tells whether they converged."""
    free = np.array([name not in fixed for name in (*_LOGGED, "anisotropy", "anisotropy")])
    low, high = np.log([FIELD_LOGIT_PARAMETERS[name] for name in _LOGGED]).T
    low, high = np.r_[low + 1e-9, -1.5, -1.5], np.r_[high - 1e-9, 1.5, 1.5]

    def parameters(point: np.ndarray) -> dict[str, float]:
        return _named(point) | data.parameters | dict(fixed)

    def slope_at(point: np.ndarray, verdicts: list[Verdict]) -> np.ndarray:
        def model(at: np.ndarray) -> np.ndarray:
            return np.r_[coefficients(parameters(at))[:6], mean_logit(parameters(at))]

        jacobian = np.array([(model(point + step) - model(point - step)) / 2e-5 for step in 1e-5 * np.eye(5)])
        return free * (jacobian @ sum(verdict.gradient for verdict in verdicts) - (point - _USUAL) / _PRIOR_SD**2)

    def height(point: np.ndarray, verdicts: list[Verdict]) -> float:
        return sum(v.log_evidence for v in verdicts) - float(np.sum(((point - _USUAL) / _PRIOR_SD) ** 2)) / 2

    point, reach, curvature = _USUAL.copy(), _LONGEST_STEP, None
    verdicts = weigher(parameters(point), [None] * windows)
    for _ in range(_MOST_STEPS):
        slope, forecasts = slope_at(point, verdicts), np.sum([verdict.forecasts for verdict in verdicts], axis=0)
        data, gain = data.refitted(forecasts, fixed)
        moving = free & ~((point <= low) & (slope < 0)) & ~((point >= high) & (slope > 0))
        step = np.zeros(5)
        if curvature is None:
            step[moving] = slope[moving] / max(np.abs(slope).max(), 1)
        else:
            step[moving] = np.linalg.solve(curvature[np.ix_(moving, moving)], slope[moving])
        if (step @ slope / 2 < _SMALL_GAIN or reach < _SHORTEST_STEP) and gain < _SMALL_GAIN:
            return _in_order(parameters(point), fixed), True
        trial = np.clip(point + step / max(1, np.abs(step).max() / reach), low, high)
        # Where the mask is nearly the field's sign, the factors scale with the field's roughness.
        grown = _roughness(parameters(trial)) / _roughness(parameters(point))
        tried = weigher(parameters(trial), [verdict.sites / [[grown**2], [grown]] for verdict in verdicts])
        if (trial != point).any():
            curvature = _updated(curvature, trial - point, slope - slope_at(trial, tried))
        if gain >= _SMALL_GAIN or height(trial, tried) > height(point, verdicts):
            point, verdicts = trial, tried
        else:
            reach = np.abs(trial - point).max() / 2
    return _in_order(parameters(point), fixed), False


def _roughness(parameters: Mapping[str, float]) -> float:
    """The sd of one pixel, given all others."""
    model = coefficients(parameters)
    return float((20 * model.bending + 4 * model.tension + model.mass) ** -0.5)


def _updated(curvature: np.ndarray | None, step: np.ndarray, fall: np.ndarray) -> np.ndarray:
    """BFGS with Powell's damping, which keeps the matrix definite although the gradients are inexact."""
    if curvature is None:
        curvature = np.eye(5) * max(np.linalg.norm(fall) / np.linalg.norm(step) / 3, 1)
    expected = curvature @ step
    if step @ fall < 0.2 * step @ expected:
        share = 0.8 * (step @ expected) / (step @ expected - step @ fall)
        fall = share * fall + (1 - share) * expected
    return np.asarray(
        curvature + np.outer(fall, fall) / (step @ fall) - np.outer(expected, expected) / (step @ expected)
    )


def _named(point: np.ndarray) -> dict[str, float]:
    direction = {"anisotropy": np.exp(np.hypot(*point[3:])), "angle": np.degrees(np.arctan2(point[4], point[3])) / 2}
    return {
        name: float(value) for name, value in (dict(zip(_LOGGED, np.exp(point[:3]), strict=True)) | direction).items()
    }


def _in_order(parameters: dict[str, float], fixed: Mapping[str, float]) -> dict[str, float]:
    """The prior does not tell its two ranges apart."""
    if fixed.keys() & {"range", "short_range"}:
        return parameters
    short, long = sorted([parameters["range"], parameters["short_range"]])
    return parameters | {"range": long, "short_range": short}
