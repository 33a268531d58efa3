"""The order of a fit: parameters and local amplitude in turns, and then the check on hidden data."""

from __future__ import annotations

import operator
from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from upsweep.core.messages import warn
from upsweep.core.options.field import FieldOptions
from upsweep.core.priors import LEAST_TREND
from upsweep.core.region import COUNT_BLOCK, StepTile, even_parts, evenly_picked
from upsweep.graphs.runner import Runner
from upsweep.graphs.windows import Windows
from upsweep.kernels.field.amplitude import Amplitude
from upsweep.kernels.field.calibration import Calibration
from upsweep.kernels.field.likelihood import Evidence
from upsweep.kernels.field.noise import overlooked_variance
from upsweep.kernels.field.parameters import Parameters
from upsweep.kernels.field.patch import Trend
from upsweep.kernels.field.prior import Coefficients
from upsweep.kernels.field.search import Estimate, maximise
from upsweep.storage.inputs.slopes import SLOPES
from upsweep.storage.location import Location
from upsweep.tasks import field_fit
from upsweep.tasks.field_input import FieldInput
from upsweep.tasks.field_model import FieldModel, Outliers, Shelter, SlopeNoise

_MOST_ROUNDS, _MOST_PASSES = 4, 5
_CHEAP_PIXELS = 120_000
_COVARIATE_WINDOWS, _SHELTER_TILE = 64, 192
# In sds of the data for each pixel.
_FIRST_SLOPE_SD, _LEAST_SLOPE_SD, _MOST_SLOPE_ROUNDS = 0.03, 1e-4, 6
_SETTLED = 0.06  # rms change of the log amplitude


class FieldFit:
    """`draft` is where the model so far is kept, for the workers to read."""

    def __init__(
        self, runner: Runner, data: FieldInput, windows: Windows, options: FieldOptions, draft: Location
    ) -> None:
        self._runner, self._data, self._windows = runner, data, windows
        self._options, self._draft = options, draft
        self._extent = max(max(window.region.shape) for window in windows.fit)
        self._parameters = self._given(options.prior_param)
        self._trends = dict[int, np.ndarray]()
        self._evaluations = 0
        self._varies, self._robust = windows.map_amplitude(options), options.wants_outliers

    def run(self) -> FieldModel:
        model = FieldModel(self._parameters.coefficients(self._parameters.start))
        if self._data.has_slopes:
            self._check_slopes(model)
        model = self._fitted(model)
        if self._windows.calibrate(self._options):
            with self._runner.stage("Checking the error bars"):
                model.save(self._draft)
                model = replace(model, calibration=Calibration.fit(np.hstack(self._trials(model))))
        notes = model.notes | {"fitted": self._parameters.free, "length_unit": self._data.scaling.grid.length_unit}
        notes["local_amplitude"] = model.amplitude and model.amplitude.summary()
        notes["calibration"] = model.calibration and model.calibration.summary()
        return replace(model, notes=notes | ({"outliers": len(model.outliers.ids)} if model.outliers else {}))

    def with_covariates(self, model: FieldModel) -> FieldModel:
        """Their coefficients, for all windows of the solve to share. Each window here has its own level or plane."""
        model.save(self._draft)
        count, windows = self._data.scaling.covariate_count, evenly_picked(self._windows.some, _COVARIATE_WINDOWS)
        own, total = slice(1, -count), np.zeros((1 + count,) * 2)
        shared = self._windows.stride, model.coefficients, None
        for terms in filter(None, self._map("fit-likelihood", field_fit.likelihood_terms, windows, *shared)):
            gram, kept = terms.gram, np.r_[0, -count:0]
            total += (gram - gram[:, own] @ np.linalg.pinv(gram[own, own], 1e-9, hermitian=True) @ gram[own])[
                np.ix_(kept, kept)
            ]
        root = np.linalg.inv(np.linalg.cholesky(total[1:, 1:])).T
        return replace(model, covariates=Trend(root @ root.T @ total[1:, 0], root))

    def _map(self, stage: str, task: Callable[..., Any], windows: list[StepTile], *arguments: Any) -> list[Any]:
        calls = {w.label: (self._data.in_slot(w.step), self._draft, w.region, *arguments) for w in windows}
        return self._runner.map(stage, task, calls)

    def _fitted(self, model: FieldModel) -> FieldModel:
        """All but the calibration. A retrieval with parameters of its own extends this."""
        return self._completed(self._with_prior(self._with_slope_noise(model)))

    def _with_prior(self, model: FieldModel) -> FieldModel:
        parameters, scaling = self._parameters, self._data.scaling
        point, errors, notes, least = parameters.start, {}, dict[str, Any](), 0.0
        if parameters.free:
            with self._runner.stage("Fitting the parameters"):
                estimate = self._fit(model)
            point, errors = estimate.point, parameters.standard_errors(estimate.point, estimate.information)
            notes, least = self._notes(estimate), self._least_noise(estimate)
        physical = scaling.to_physical(parameters.named(point))
        if "noise_sd" in parameters.free:
            overlooked = self._overlooked_noise(parameters.coefficients(point))
            if overlooked or least > physical["noise_sd"]:
                notes["likeliest_noise_sd"], errors["noise_sd"] = physical["noise_sd"], None
                physical["noise_sd"] = max(float(np.hypot(physical["noise_sd"], overlooked)), least)
        physical |= {name: value for name, value in self._options.prior_param.items() if name != "noise_sd"}
        # From here on the model follows from the reported values alone, so --params-from repeats it.
        coefficients = self._given(physical).coefficients(np.zeros(0))
        known = scaling.to_physical({name: error for name, error in errors.items() if error is not None})
        physical |= {f"{name}_se": error for name, error in known.items()}
        if model.slope_noise:
            physical["slope_sd"] = model.slope_noise.variance**0.5 * scaling.scale / scaling.grid.pixel_length
        return replace(model, coefficients=coefficients, parameters=physical, notes=notes)

    def _check_slopes(self, model: FieldModel) -> None:
        model.save(self._draft)
        sums = np.sum(self._map("slope-agreement", field_fit.slope_agreement, self._windows.fit[:3]), axis=0)
        for name, together, expected in zip(SLOPES, *sums, strict=True):
            if expected and not 0.4 < together / expected < 2.5:
                warn(
                    f"the slopes in _{name} are {together / expected:.2g} times those of the heights, so the map may "
                    "be far off; check their sign, unit and fill value, and give any cliff to --barrier"
                )

    def _with_slope_noise(self, model: FieldModel) -> FieldModel:
        """Given, or nothing beside the slopes' own errors; or else fitted in turns with the prior."""
        data, windows, given = self._data, self._windows.fit, getattr(self._options, "slope_sd", None)
        if (
            given
            or not data.has_slopes
            or all(f"{name}_sd" in data.extra_names for name in SLOPES if name in data.extra_names)
        ):
            return replace(
                model,
                slope_noise=given and SlopeNoise((given * data.scaling.grid.pixel_length / data.scaling.scale) ** 2),
            )
        variance, point = _FIRST_SLOPE_SD**2, self._parameters.start
        with self._runner.stage("Fitting the slopes' noise"):
            for _ in range(_MOST_SLOPE_ROUNDS):
                model = replace(model, slope_noise=SlopeNoise(variance))
                point = self._climb(model, windows, point, 1.0).point if self._parameters.free else point
                (model := replace(model, coefficients=self._parameters.coefficients(point))).save(self._draft)
                squares, freedom = np.sum(self._map("slope-noise", field_fit.slope_misfit, windows), axis=0)
                earlier, variance = variance, max(squares / freedom, _LEAST_SLOPE_SD**2) if freedom > 1 else variance
                if abs(np.log(variance / earlier)) < 0.1:
                    break
        return replace(model, slope_noise=SlopeNoise(variance))

    def _with_shelter(self, model: FieldModel) -> FieldModel:
        if "barrier" not in self._data.extra_names or not model.coefficients.mass:
            return model
        model.save(self._draft)
        tiles, logarithm = (
            even_parts(self._data.whole.shape, _SHELTER_TILE),
            np.zeros(self._data.whole.shape, np.float16),
        )
        with self._runner.stage("Mapping the shelter of barriers"):
            for tile, part in zip(
                tiles, self._map("shelter", field_fit.shelter, [StepTile(0, t) for t in tiles]), strict=True
            ):
                logarithm[tile.slices] = part
        return replace(model, shelter=Shelter(logarithm))

    def _completed(self, model: FieldModel) -> FieldModel:
        """With the shelter of any barrier, and the local amplitude and the outliers of all the data."""
        model = self._with_shelter(model)
        if self._varies or self._robust:
            with self._runner.stage("Mapping the local amplitude" if self._varies else "Seeking outliers"):
                for done in range(_MOST_PASSES):
                    model, change = self._inspected(model, self._windows.some)
                    # An outlier's neighbours stand out too, until it is under doubt.
                    if change < _SETTLED and (done or not self._robust):
                        break
                for _ in range(2 * (self._robust and self._windows.some != self._windows.all)):
                    model = replace(model, outliers=self._inspected(model, self._windows.all)[0].outliers)
        return model

    def _given(self, physical: dict[str, float]) -> Parameters:
        fixed = self._data.scaling.to_kernel(physical)
        return Parameters(self._options.prior, fixed, self._data.mesh.pixel, self._extent, self._windows.stride)

    def _fit(self, model: FieldModel) -> Estimate:
        windows, point, count = self._windows.fit, self._parameters.start, self._windows.count
        if self._varies or self._robust:
            # Early rounds only have to be good enough for the next amplitude.
            point = self._climb(model, windows[::3] if len(windows) > 6 else windows, point, 2e-3 * count).ahead
            for done in range(_MOST_ROUNDS):
                model = replace(model, coefficients=self._parameters.coefficients(point))
                model, change = self._inspected(model, windows)
                level = model.amplitude.level if model.amplitude else 0.0
                point = point + level * np.isin(self._parameters.coordinates, "roughness")
                if change < _SETTLED and (done or not self._robust):
                    break
                point = self._climb(model, windows, point, 5e-3 * count).ahead
        # A gain of a half is one standard error. Where steps are cheap, the search goes on well past that.
        cheap = len(windows) <= 6 or sum(w.region.size for w in windows) <= _CHEAP_PIXELS * self._windows.stride**2
        return self._climb(model, windows, point, float(np.clip(1e-5 * count, 0.01 if cheap else 0.4, 1)))

    def _climb(self, model: FieldModel, windows: list[StepTile], start: np.ndarray, tolerance: float) -> Estimate:
        model.save(self._draft)
        # Windows of one interval share a trend, unless the prior leaves the level free.
        pools = [index if self._options.prior in LEAST_TREND else w.step for index, w in enumerate(windows)]
        stride, flat = self._windows.stride, np.zeros(len(self._data.scaling.names))

        def evaluate(coefficients: Coefficients) -> Evidence | None:
            self._evaluations += 1
            calls = {
                w.label: (
                    self._data.in_slot(w.step), self._draft, w.region, stride, coefficients,
                    None if self._options.prior in LEAST_TREND else self._trends.get(pool, flat),
                )
                for w, pool in zip(windows, pools, strict=True)
            }  # fmt: skip
            terms = self._runner.map("fit-likelihood", field_fit.likelihood_terms, calls)
            if None in terms:
                return None
            totals = {
                pool: reduce(operator.add, (part for part, own in zip(terms, pools, strict=True) if own == pool))
                for pool in dict.fromkeys(pools)
            }
            try:
                self._trends = {pool: total.trend() for pool, total in totals.items()}
                return reduce(operator.add, (total.evidence() for total in totals.values()))
            except np.linalg.LinAlgError:
                return None

        return maximise(self._parameters, evaluate, start, tolerance)

    def _inspected(self, model: FieldModel, windows: list[StepTile]) -> tuple[FieldModel, float]:
        """The model with the next amplitude and outliers, and the change in the amplitude."""
        model.save(self._draft)
        found = self._map("local-amplitude", field_fit.inspect, windows, self._windows.stride, True)
        if self._robust:
            ids, doubts = np.hstack([part.ids for part in found]), np.hstack([part.residuals[2] for part in found])
            model = replace(model, outliers=Outliers(np.sort(ids), doubts[np.argsort(ids)]))
        if not self._varies:
            return model, 0.0
        sums = np.zeros((2, *self._data.whole.coarsened(COUNT_BLOCK).shape))
        for window, part in zip(windows, found, strict=True):
            sums[:, *window.region.coarsened(COUNT_BLOCK).slices] += part.sums
        reference, regions = np.zeros(sums.shape[1:], bool), [window.region for window in self._windows.fit]
        for region in regions:
            reference[region.coarsened(COUNT_BLOCK).slices] = True
        amplitude = Amplitude.fit(sums, COUNT_BLOCK, reference)
        return replace(model, amplitude=amplitude), Amplitude.distance(model.amplitude, amplitude, regions)

    def _least_noise(self, estimate: Estimate) -> float:
        return 0.0

    def _overlooked_noise(self, coefficients: Coefficients) -> float:
        """As a physical sd. Repeated measurements show their noise directly, and need no such help."""
        if not self._windows.calibrate(self._options) or self._data.staged.layers != 1:
            return 0.0
        table = np.hstack(self._map("finest-scales", field_fit.finest_scales, self._windows.fit))
        return self._data.scaling.scale * overlooked_variance(table, coefficients, self._data.mesh.pixel) ** 0.5

    def _trials(self, model: FieldModel) -> list[np.ndarray]:
        calls = {
            f"{w.label}/{fold}": (self._data.in_slot(w.step), self._draft, w.region, self._windows.stride, donor, fold)
            for fold, (w, donor) in enumerate(self._windows.trials)
        }
        return self._runner.map("hidden-data", field_fit.hidden_trials, calls)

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
