"""The steps that fit each sensor's bias and noise."""

from __future__ import annotations

from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
from scipy import linalg
from scipy.spatial import KDTree

from upsweep.core.region import Region, evenly_picked
from upsweep.kernels.field.data import FieldData
from upsweep.kernels.field.fitting import Fitting, Step
from upsweep.kernels.field.joint import Joint
from upsweep.kernels.field.model import FieldModel
from upsweep.kernels.field.parameters import NOISE_FLOOR
from upsweep.kernels.field.patch import System, Trend, dot
from upsweep.kernels.field.shared import SensorErrors

_COMPARED_WINDOWS, _COMPARED_ROWS = 64, 4000
_MOST_ROUNDS, _SETTLED = 6, 0.05
# A sensor's noise is drawn towards that of all, as if so many of its measurements had shown it.
_USUAL_NOISE_COUNT = 10
# The prior is fitted again if one sensor's noise has so many times the variance of another's.
_UNLIKE = 2.0
# In sds of the data: how far a bias may have moved since an earlier fit.
_CHANGE_SD = 0.1


def start_from(fitting: Fitting[Any], model: FieldModel, earlier: SensorErrors | None) -> FieldModel:
    """An earlier fit's level, which must not jump when a sensor comes or goes. Without such a fit there was one."""
    if not (sensors := fitting.data.sensors).are_several:
        return model
    bias, anchor = (earlier.bias, earlier.anchor) if earlier else (np.zeros(1), np.ones(1))
    more = 0, len(sensors.names) - len(bias)
    errors = replace(SensorErrors.unknown(sensors), bias=np.pad(bias, more), anchor=np.pad(anchor, more), earlier=bias)
    return model.having(errors)


def compare_sensors(fitting: Fitting[Any], model: FieldModel) -> FieldModel:
    """First biases, from measurements that lie together. They need no prior, and keep the biases out of its fit."""
    if not (sensors := fitting.data.sensors).are_several:
        return model
    errors, windows = (
        model.get(SensorErrors) or SensorErrors.unknown(sensors),
        evenly_picked(fitting.windows.all, _COMPARED_WINDOWS),
    )
    with fitting.mapper.stage("Comparing the sensors"):
        sums = np.sum(fitting.each("compare-sensors", _differences, model.without(SensorErrors), windows), axis=0)
    return model.having(_with_biases(replace(errors, bias=0 * errors.bias), sums[:, 1:], sums[:, 0], 1e-3))


def with_sensors(fit_prior: Step) -> Step:
    """That step, and then each sensor's bias and noise under the prior that it has found."""

    def fit_prior_and_sensors(fitting: Fitting[Any], model: FieldModel) -> FieldModel:
        model = fit_prior(fitting, model)
        if not fitting.data.sensors.are_several:
            return model
        errors = (model := _with_own_noise(fitting, model)).get(SensorErrors)
        assert errors
        if fitting.parameters.free and errors.noise.max() > (_UNLIKE - 1) * model.coefficients.noise_variance:
            model = _with_own_noise(fitting, fit_prior(fitting, model))
        return model

    return fit_prior_and_sensors


def _with_biases(errors: SensorErrors, information: np.ndarray, pull: np.ndarray, ridge: float) -> SensorErrors:
    """From what the data tell of the change in the biases. `ridge` is the precision of a sensor's offset beforehand."""
    known, contrasts = np.arange(len(pull)) < len(errors.earlier), errors.contrasts
    inverse = np.linalg.inv(information + np.diag(np.where(known, _CHANGE_SD**-2, ridge)))
    pull = pull + information @ errors.bias + np.pad(errors.earlier, (0, (~known).sum())) / _CHANGE_SD**2
    return errors.with_bias(contrasts @ inverse @ pull, contrasts @ inverse @ contrasts.T)


def _differences(data: FieldData, model: FieldModel, window: Region) -> np.ndarray:
    """The normal equations of the median differences between sensors, with their right side first."""
    rows, count = data.observations(window, model), len(data.sensors.names)
    rows, sums = rows[rows["side"] == 0], np.zeros((count, 1 + count))
    places = np.column_stack([rows["y"], rows["x"]])
    members = {sensor: np.flatnonzero(rows["sensor"] == sensor) for sensor in np.unique(rows["sensor"]).tolist()}
    for one, other in combinations(members, 2):
        ours = members[one][:: 1 + len(members[one]) // _COMPARED_ROWS]
        distances, nearest = KDTree(places[members[other]]).query(places[ours])
        close = distances <= distances.min() + 1
        difference = np.median((rows["value"][ours] - rows["value"][members[other][nearest]])[close])
        contrast = np.eye(count)[one] - np.eye(count)[other]
        sums += close.sum() ** 0.5 / (1 + distances.min()) ** 2 * np.outer(contrast, np.r_[difference, contrast])
    return sums


def _with_own_noise(fitting: Fitting[Any], model: FieldModel) -> FieldModel:
    """Each variance is its residuals' squares over their degrees of freedom. The least becomes the model's noise."""
    errors, windows = model.get(SensorErrors), fitting.windows
    assert errors
    is_fixed = "noise_sd" in fitting.options.param or fitting.data.averages
    with fitting.mapper.stage("Fitting the sensors"):
        for _ in range(_MOST_ROUNDS):
            parts = fitting.each("sensor-evidence", _evidence, model, windows.fit, windows.stride)
            equations, (squares, freedom) = (np.sum(each, axis=0) for each in zip(*parts, strict=True))
            before = model.coefficients.noise_variance + errors.noise
            usual = _USUAL_NOISE_COUNT * squares.sum() / max(freedom.sum(), 1e-9)
            after = np.maximum((squares + usual) / (freedom + _USUAL_NOISE_COUNT), NOISE_FLOOR**2)
            # Where the prior's fit has put a floor under the noise, all keep it.
            least = model.coefficients.noise_variance
            if not is_fixed:
                least = max(after.min(), least * ("likeliest_noise_sd" in model.notes))
            errors = _with_biases(errors, equations[:, 1:], equations[:, 0], 1.0)
            errors = replace(errors, noise=np.maximum(after - least, 0))
            model = replace(model.having(errors), coefficients=model.coefficients._replace(noise_variance=least))
            if np.abs(np.log((least + errors.noise) / before)).max() < _SETTLED:
                break
    return model if is_fixed else model.reporting(noise_sd=float(fitting.data.scaling.scale * least**0.5))


def _evidence(data: FieldData, model: FieldModel, window: Region, stride: int) -> tuple[np.ndarray, np.ndarray]:
    """The biases' normal equations; and by sensor, the noise's squared residuals and their degrees of freedom."""
    patch, count = data.patch(window, model, stride).standalone(), len(data.sensors.names)
    system, rows, errors = System(patch, model.coefficients), patch.data, model.get(SensorErrors)
    assert errors
    members = rows["sensor"] == np.arange(count)[:, None]
    weighted, trends = members * system.weights, len(patch.regressors)
    vectors = np.concatenate([system.vectors, -system.footprints.spread(weighted)])
    joint = Joint(system.information, system.footprints, system.weights, patch.shared.matrix)
    pulls = np.concatenate([joint.first_pulls(rows["value"], 1 + trends), -joint.pulls(members)])
    solved, shared = joint.solve(vectors, pulls)
    explained = dot(vectors, solved) + pulls @ shared.T
    explained[1 + trends :, 0] += weighted @ rows["value"]
    gram = linalg.block_diag(dot(patch.regressors, system.vectors[1:]), np.diag(weighted.sum(axis=1)))
    gram = gram.reshape(len(vectors) - 1, -1)
    equations = np.column_stack([explained[1:, 0], gram - explained[1:, 1:]])
    of_trend, of_biases = equations[:trends], equations[trends:]
    of_biases = of_biases - of_biases[:, 1 : 1 + trends] @ np.linalg.solve(of_trend[:, 1 : 1 + trends], of_trend)

    both = Trend.solve(gram, explained, ridge=1e-2)
    residuals = rows["value"] - joint.sample(*map(both.field_mean, (solved, shared))) - both.mean[trends:] @ members
    left = 1 - system.weights * joint.variances()
    # A measurement's stated error, and an outlier's, take their share of its residual.
    noise = (model.coefficients.noise_variance + errors.noise)[rows["sensor"]]
    share = noise * system.weights
    sums = np.array([members @ (share * residuals) ** 2, members @ (share * left)])
    return np.delete(of_biases, np.s_[1 : 1 + trends], axis=1), sums
