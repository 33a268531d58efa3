"""The order of a fit: parameters and local amplitude in turns, and then the check on hidden data."""

from __future__ import annotations

import operator
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from upsweep.core.messages import warn
from upsweep.core.options import FieldOptions
from upsweep.core.priors import LEAST_TREND
from upsweep.core.region import COUNT_BLOCK, Region
from upsweep.graphs.runner import Runner
from upsweep.graphs.windows import Windows
from upsweep.kernels.field.amplitude import Amplitude
from upsweep.kernels.field.calibration import Calibration
from upsweep.kernels.field.likelihood import Evidence
from upsweep.kernels.field.noise import overlooked_variance
from upsweep.kernels.field.parameters import Parameters
from upsweep.kernels.field.prior import Coefficients
from upsweep.kernels.field.search import Estimate, maximise
from upsweep.storage.location import Location
from upsweep.tasks import field_fit
from upsweep.tasks.field_input import FieldInput
from upsweep.tasks.field_model import FieldModel

_MOST_ROUNDS, _MOST_PASSES = 4, 5
_SETTLED = 0.06  # rms change of the log amplitude


class FieldFit:
    """`draft` is where the model so far is kept, for the workers to read."""

    def __init__(
        self, runner: Runner, data: FieldInput, windows: Windows, options: FieldOptions, draft: Location
    ) -> None:
        self._runner, self._data, self._windows, self._options, self._draft = (
            runner,
            data,
            windows,
            options,
            draft,
        )
        self._extent = max(max(window.shape) for window in windows.fit)
        self._parameters = self._given(options.param)
        self._trend = np.zeros(len(data.scaling.names))
        self._evaluations = 0
        self._varies = windows.map_amplitude(options)

    def run(self, count: int) -> FieldModel:
        """`count` is the number of measurements in the fit's windows."""
        parameters, scaling = self._parameters, self._data.scaling
        point, errors, notes = parameters.start, {}, dict[str, Any]()
        if parameters.free:
            with self._runner.stage("Fitting the parameters"):
                estimate = self._fit(count)
            point, errors = estimate.point, parameters.standard_errors(estimate.point, estimate.information)
            notes = self._notes(estimate)
        physical = scaling.to_physical(parameters.named(point))
        if "noise_sd" in parameters.free and (overlooked := self._overlooked_noise(parameters.coefficients(point))):
            notes["likeliest_noise_sd"], errors["noise_sd"] = physical["noise_sd"], None
            physical["noise_sd"] = float(np.hypot(physical["noise_sd"], overlooked))
        physical |= {name: value for name, value in self._options.param.items() if name != "noise_sd"}

        # From here on the model follows from the reported values alone, so --params-from repeats it.
        model = FieldModel(self._given(physical).coefficients(np.zeros(0)))
        if self._varies:
            with self._runner.stage("Mapping the local amplitude"):
                for _ in range(_MOST_PASSES):
                    model, change = self._with_next_amplitude(model, self._windows.all)
                    if change < _SETTLED:
                        break
        if self._windows.calibrate(self._options):
            with self._runner.stage("Checking the error bars"):
                model = replace(model, calibration=self._calibration(model))

        notes |= {"fitted": parameters.free, "length_unit": scaling.grid.length_unit}
        notes["local_amplitude"] = model.amplitude and model.amplitude.summary()
        notes["calibration"] = model.calibration and model.calibration.summary()
        known = scaling.to_physical({name: error for name, error in errors.items() if error is not None})
        return replace(model, parameters=physical | {f"{name}_se": error for name, error in known.items()}, notes=notes)

    def _given(self, physical: dict[str, float]) -> Parameters:
        fixed = self._data.scaling.to_kernel(physical)
        return Parameters(self._options.prior, fixed, self._data.mesh.pixel, self._extent, self._windows.stride)

    def _fit(self, count: int) -> Estimate:
        windows, point = self._windows.fit, self._parameters.start
        model = FieldModel(self._parameters.coefficients(point))
        if self._varies:
            # Early rounds only have to be good enough for the next amplitude.
            point = self._climb(model, windows[::3] if len(windows) > 6 else windows, point, 2e-3 * count).point
            for _ in range(_MOST_ROUNDS):
                model = replace(model, coefficients=self._parameters.coefficients(point))
                model, change = self._with_next_amplitude(model, windows)
                level = model.amplitude.level if model.amplitude else 0.0
                point = point + level * np.isin(self._parameters.coordinates, "roughness")
                if change < _SETTLED:
                    break
                point = self._climb(model, windows, point, 5e-4 * count).point
        return self._climb(model, windows, point, float(np.clip(1e-5 * count, 0.01, 1)))

    def _climb(self, model: FieldModel, windows: list[Region], start: np.ndarray, tolerance: float) -> Estimate:
        model.save(self._draft)
        # A prior that leaves the level free cannot share it between windows.
        pooled = self._options.prior not in LEAST_TREND

        def evaluate(coefficients: Coefficients) -> Evidence | None:
            self._evaluations += 1
            shared = self._windows.stride, coefficients, self._trend if pooled else None
            calls = {window.label: (self._data, self._draft, window, *shared) for window in windows}
            terms = self._runner.map("fit-likelihood", field_fit.likelihood_terms, calls)
            if None in terms:
                return None
            try:
                if not pooled:
                    return reduce(operator.add, (part.evidence() for part in terms))
                total = reduce(operator.add, terms)
                self._trend = total.trend()
                return total.evidence()
            except np.linalg.LinAlgError:
                return None

        return maximise(self._parameters, evaluate, start, tolerance)

    def _with_next_amplitude(self, model: FieldModel, windows: list[Region]) -> tuple[FieldModel, float]:
        model.save(self._draft)
        calls = {window.label: (self._data, self._draft, window) for window in windows}
        sums = np.zeros((2, *self._data.whole.coarsened(COUNT_BLOCK).shape))
        for window, part in zip(
            windows, self._runner.map("local-amplitude", field_fit.roughness_sums, calls), strict=True
        ):
            sums[:, *window.coarsened(COUNT_BLOCK).slices] = part
        reference = np.zeros(sums.shape[1:], bool)
        for window in self._windows.fit:
            reference[window.coarsened(COUNT_BLOCK).slices] = True
        amplitude = Amplitude.fit(sums, COUNT_BLOCK, reference)
        change = Amplitude.distance(model.amplitude, amplitude, self._windows.fit)
        return replace(model, amplitude=amplitude), change

    def _overlooked_noise(self, coefficients: Coefficients) -> float:
        """As a physical sd. Repeated measurements show their noise directly, and need no such help."""
        if not self._windows.calibrate(self._options) or self._data.staged.layers > 1:
            return 0.0
        calls = {window.label: (self._data, self._draft, window) for window in self._windows.fit}
        table = np.hstack(self._runner.map("finest-scales", field_fit.finest_scales, calls))
        return self._data.scaling.scale * overlooked_variance(table, coefficients, self._data.mesh.pixel) ** 0.5

    def _calibration(self, model: FieldModel) -> Calibration | None:
        model.save(self._draft)
        calls = {
            f"{window.label}/{fold}": (self._data, self._draft, window, donor, fold)
            for fold, (window, donor) in enumerate(self._windows.trials)
        }
        return Calibration.fit(np.hstack(self._runner.map("hidden-data", field_fit.hidden_trials, calls)))

    def _notes(self, estimate: Estimate) -> dict[str, Any]:
        if not estimate.converged:
            warn("the fit stopped before it settled; check upsweep_parameters, and fix doubtful ones with --param")
        evidence = estimate.evidence
        return {
            "log_likelihood": evidence.log_likelihood - evidence.freedom * float(np.log(self._data.scaling.scale)),
            "degrees_of_freedom": evidence.freedom,
            "converged": estimate.converged,
            "evaluations": self._evaluations,
            "windows": len(self._windows.fit),
            "stride": self._windows.stride,
        }
