"""The fit for sea level: that of any field, and then the geoid's error and the time scale."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import optimize

from upsweep.core.priors import settable
from upsweep.core.region import StepTile, even_parts
from upsweep.graphs.field_fit import FieldFit
from upsweep.kernels.field.prior import Coefficients
from upsweep.tasks import altimetry
from upsweep.tasks.field_fit import PASS_TURN
from upsweep.tasks.field_model import Drift, FieldModel, GeoidError, Tracks

_FIRST_GEOID_LENGTH, _FIRST_GEOID_RANGE = 2.0, 100.0  # km
_GEOID_SIDE, _GEOID_WINDOWS, _GEOID_TRIALS = 64, 4, 30
_RANGE_SHARES, _TRACK_SHARES = (1, 0.55, 0.3, 0.15), (0, 0.015, 0.06)
_PASS_TRIALS, _CLEAR_GAIN = 12, 0.005
_TIMESCALES = 2.5 * 2.0 ** np.arange(6)
# The change of the sea is shared along so many km of a track, so its measurements count for that much less.
_SHARED_KM = 100.0


class SeaLevelFit(FieldFit):
    """`from_slope` tells that the staged sd of the geoid's error is still to be multiplied by `geoid_length`."""

    from_slope = False

    def _fitted(self, model: FieldModel) -> FieldModel:
        options, scale = self._options, self._data.scaling.scale
        rossby = options.param.get("rossby", float(options.prior == "two-scale" and "range" not in options.param))
        model = replace(model, tracks=Tracks(rossby=rossby))
        if "geoid_sd" in self._data.extra_names:
            given, pixel = self._options.param, self._data.scaling.grid.pixel_length
            factor = given.get("geoid_length", _FIRST_GEOID_LENGTH) if self.from_slope else 1.0
            first = GeoidError(
                factor / self._data.scaling.scale, given.get("geoid_range", max(_FIRST_GEOID_RANGE, 2 * pixel)) / pixel
            )
            fitted = super()._fitted(replace(model, geoid=first))
            error = self._geoid_error(fitted)
            # Sea level was fitted with a guess at how much of the data's roughness is the geoid's.
            if abs(np.log(error.scale / first.scale)) > np.log(1.5):
                fitted = super()._fitted(replace(model, geoid=error))
                error = self._geoid_error(fitted)
            found = {"geoid_range": error.length * pixel}
            found |= {"geoid_length": error.scale * self._data.scaling.scale} if self.from_slope else {}
            model = replace(fitted, geoid=error, parameters=fitted.parameters | found)
        else:
            model = super()._fitted(model)
        track_sd = options.param.get("track_sd", model.parameters.get("track_sd", 0.0))
        parameters = model.parameters | {"rossby": rossby, "track_sd": track_sd}
        model = replace(model, tracks=Tracks((track_sd / scale) ** 2, rossby), parameters=parameters)
        if self._options.step:
            timescale = self._options.param.get("timescale_days") or self._timescale(model)
            parameters = model.parameters | {"timescale_days": timescale}
            model = replace(model, drift=self._drift(timescale), parameters=parameters)
        return model

    def _with_prior(self, model: FieldModel) -> FieldModel:
        """The likelihood is ruled by neighbours along a track, but a map by what lies between the tracks.

        So a shorter range, and less trust in each pass, are taken if they clearly predict hidden passes better.
        """
        model, given = super()._with_prior(model), self._options.param
        if not self._windows.calibrate(self._options) or given.keys() & {"sd", "range", "noise_sd", "track_sd"}:
            return model
        if "range" not in (likeliest := {name: model.parameters[name] for name in settable(self._options.prior)}):
            return model

        def coefficients(parameters: dict[str, float]) -> Coefficients:
            return self._given(parameters).coefficients(np.zeros(0))

        def shortened(length: float) -> dict[str, float]:
            """The field stays as rough at the finest scale."""
            parameters = likeliest | {"range": length}
            return parameters | {
                "sd": likeliest["sd"] * (coefficients(parameters).bending / model.coefficients.bending) ** 0.5
            }

        def best(candidates: list[tuple[dict[str, float], float]]) -> tuple[dict[str, float], float]:
            windows, models = self._windows.fit, [(coefficients(named), variance) for named, variance in candidates]
            calls = {
                f"{w.label}/{fold}": (
                    self._data.in_slot(w.step), self._draft, w.region, self._windows.stride, fold + index,
                    self._trends[w.step], models,
                )
                for index, w in enumerate(windows)
                for fold in range(min(PASS_TURN, -(-_PASS_TRIALS // len(windows))))
            }  # fmt: skip
            losses = np.sum(self._runner.map("hidden-passes", altimetry.pass_losses, calls), axis=0)
            return candidates[int(losses.argmin()) if losses.min() < (1 - _CLEAR_GAIN) * losses[0] else 0]

        lengths = dict.fromkeys(max(likeliest["range"] * s, likeliest.get("short_range", 0)) for s in _RANGE_SHARES)
        with self._runner.stage("Predicting hidden passes"):
            chosen = best([(shortened(length), 0.0) for length in lengths])[0]
            variance = best([(chosen, share * self._data.crowding) for share in _TRACK_SHARES])[1]
        parameters, notes = model.parameters | {"track_sd": self._data.scaling.scale * variance**0.5}, model.notes
        if chosen["range"] == likeliest["range"]:
            return replace(model, parameters=parameters)
        parameters = {name: value for name, value in parameters.items() if name not in ("sd_se", "range_se")} | chosen
        notes = notes | {"likeliest_range": likeliest["range"]}
        return replace(model, coefficients=coefficients(chosen), parameters=parameters, notes=notes)

    def _geoid_error(self, model: FieldModel) -> GeoidError:
        """By maximum likelihood, in the few small windows where the error is most exposed."""
        assert model.geoid
        start = np.log([model.geoid.scale, model.geoid.length])
        free = np.array([self.from_slope, True]) & [
            n not in self._options.param for n in ("geoid_length", "geoid_range")
        ]
        if not free.any():
            return model.geoid
        model.save(self._draft)
        parts = [
            StepTile(window.step, part.shifted(window.region.y0, window.region.x0))
            for window in self._windows.some
            for part in even_parts(window.region.shape, _GEOID_SIDE)
        ]

        def error_at(point: np.ndarray) -> GeoidError:
            logarithms = start.copy()
            logarithms[free] = point
            return GeoidError(*np.exp(logarithms).tolist())

        def deviance(point: np.ndarray) -> float:
            return sum(self._map("geoid-likelihood", altimetry.geoid_deviance, windows, error_at(point)))

        with self._runner.stage("Fitting the geoid's error"):
            exposures = np.array(self._map("geoid-exposure", altimetry.geoid_exposure, parts))
            windows = [parts[index] for index in np.argsort(-exposures)[:_GEOID_WINDOWS] if exposures[index] > 0]
            if not windows:
                return model.geoid
            bounds = np.array([start[0] + np.array([-5, 5]), np.log([1, _GEOID_SIDE])])[free]
            first = np.clip(start[free], bounds[:, 0], bounds[:, 1] - 0.7)
            settings = {"maxfev": _GEOID_TRIALS, "xatol": 0.1, "fatol": 0.5}
            settings["initial_simplex"] = first + 0.7 * np.eye(len(first) + 1, len(first), -1)
            return error_at(optimize.minimize(deviance, first, method="Nelder-Mead", bounds=bounds, options=settings).x)

    def _drift(self, timescale: float) -> Drift:
        """The data's variance is 1 in the kernels' unit."""
        pixels = max(1, _SHARED_KM / self._data.scaling.grid.pixel_length)
        return Drift(timescale, self._data.crowding * pixels)

    def _timescale(self, model: FieldModel) -> float:
        """The one that best predicts hidden passes from those of other days."""
        with self._runner.stage("Fitting the time scale"):
            model.save(self._draft)
            trials = self._timed_trials(
                self._windows.fit * -(-8 // len(self._windows.fit)), list(map(self._drift, _TIMESCALES)), False
            )
        tables = [np.hstack(parts) for parts in zip(*trials, strict=True)]
        if min(table.shape[1] for table in tables) == 0:
            return float(_TIMESCALES[2])
        losses = np.array([np.mean(np.abs(table[0]) / np.exp(table[3])) for table in tables])
        best = int(losses.argmin())
        if best in (0, len(losses) - 1):
            return float(_TIMESCALES[best])
        before, middle, after = losses[best - 1 : best + 2]
        return float(_TIMESCALES[best] * 2 ** ((before - after) / (2 * (before - 2 * middle + after))))

    def _trials(self, model: FieldModel) -> list[np.ndarray]:
        if not model.drift:
            return super()._trials(model)
        return [tables[0] for tables in self._timed_trials([w for w, _ in self._windows.trials], [model.drift], True)]

    def _timed_trials(self, windows: list[StepTile], drifts: list[Drift], blind: bool) -> list[list[np.ndarray]]:
        calls = {
            f"{w.label}/{fold}": (
                self._data.in_slot(w.step),
                self._draft,
                w.region,
                self._windows.stride,
                fold,
                drifts,
                blind,
            )
            for fold, w in enumerate(windows)
        }
        return self._runner.map("hidden-passes", altimetry.timed_trials, calls)


class SlopeFit(SeaLevelFit):
    from_slope = True
