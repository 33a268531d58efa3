"""The fit of a sequence: the pattern that stays, the prior of what is left, its rates, and the check on hidden data."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import optimize, sparse

from upsweep.core.messages import warn
from upsweep.core.options.assimilate import AssimilateOptions
from upsweep.core.region import COUNT_BLOCK, Region, evenly_picked
from upsweep.graphs.field_fit import FieldFit
from upsweep.graphs.runner import Runner
from upsweep.graphs.windows import Windows
from upsweep.kernels.field.search import Estimate
from upsweep.kernels.sequence.dynamics import Rates
from upsweep.kernels.sequence.sweeps import Method
from upsweep.storage.location import Location
from upsweep.tasks import sequence_fit
from upsweep.tasks.field_model import FieldModel
from upsweep.tasks.sequence_input import SequenceInput

_PATTERN_FRAMES = 90
# The rates are fitted on so many windows' frames in all, each of about this side in wide pixels.
_SAMPLE_FRAMES, _SAMPLES, _SAMPLE_SIDE, _WIDEST, _EVALUATIONS = 48, 4, 40, 8, 45
_TRIAL_PIXELS, _TRIAL_BEFORE, _TRIAL_AFTER = 2_000_000, 6, 3
# In days, for a sequence that cannot tell.
_USUAL_TIMESCALE = 5.0
_HALF_NORMAL_MEDIAN = 0.67


def method_of(options: AssimilateOptions) -> Method:
    return Method(options.smooth, options.members * (options.update == "mixture"))


class SequenceFit(FieldFit):
    """`seen` counts the measured pixels in each frame and block. Working files go beside the draft."""

    _data: SequenceInput
    _options: AssimilateOptions

    def __init__(
        self, runner: Runner, data: SequenceInput, windows: Windows, options: AssimilateOptions, draft: Location,
        seen: sparse.csr_array,
    ) -> None:  # fmt: skip
        super().__init__(runner, data, windows, options, draft)
        self._seen, self._counts = seen, seen.sum(axis=1)
        self._frames, self._averages = np.flatnonzero(self._counts).tolist(), draft.parent / "averages.npz"

    def _fitted(self, model: FieldModel) -> FieldModel:
        pattern_sd = self._pattern()
        model = super()._fitted(model)
        with self._runner.stage("Fitting the dynamics"):
            found = self._rates(model)
        parameters = model.parameters | found | {"pattern_sd": pattern_sd * self._data.scaling.scale}
        return replace(model, rates=self._in_kernel_units(found), parameters=parameters)

    def _least_noise(self, estimate: Estimate) -> float:
        """Scattered data cannot tell faint noise from none, with which measured pixels would claim to be exact."""
        slopes = self._parameters.jacobian(estimate.point)[-1]
        # Near zero, a unit of the noise's own coordinate is next to nothing.
        damping = np.diag(np.where(np.isin(self._parameters.coordinates, "noisiness"), 1e-4, 1.0))
        variance = slopes @ np.linalg.solve(estimate.information + damping, slopes)
        return self._data.scaling.scale * float(_HALF_NORMAL_MEDIAN * np.sqrt(max(variance, 0))) ** 0.5

    def _pattern(self) -> float:
        background, folder = self._data.background, self._draft.parent
        assert background
        if not self._options.wants_pattern or len(self._frames) < 3:
            background.save_arrays()
            return 0.0
        frames = np.array(evenly_picked(self._frames, _PATTERN_FRAMES))
        counts = self._counts[frames]
        # The first frame and the last are always on opposite sides.
        which = (3 * (np.cumsum(counts) - counts / 2) / counts.sum()).astype(int)
        which[[0, -1]] = 0, 2
        raw, thirds = replace(self._data, background=None), [folder / f"third-{third}.npz" for third in range(3)]
        with self._runner.stage("Finding the pattern"):
            for earlier in (None, self._averages):
                calls = {str(i): (raw, frames[which == i].tolist(), earlier, to) for i, to in enumerate(thirds)}
                self._runner.map("pattern-sums", sequence_fit.pattern_sums, calls)
                self._runner.map("mean-map", sequence_fit.mean_map, {"all": (thirds, self._averages)})
            return float(self._runner.map("pattern", sequence_fit.find_pattern, {"all": (raw, thirds, background)})[0])

    @property
    def _units(self) -> dict[str, float]:
        scaling = self._data.scaling
        return {"timescale_days": 1.0, "diffusivity": scaling.grid.pixel_length**2, "level_sd": scaling.scale}

    def _in_kernel_units(self, physical: dict[str, float]) -> Rates:
        return Rates(*(physical[name] / unit for name, unit in self._units.items()))

    def _rates(self, model: FieldModel) -> dict[str, float]:
        """By the filter's likelihood."""
        given = {name: self._options.param[name] for name in self._units if name in self._options.param}
        given |= {"level_sd": 0.0} if self._options.trend == "none" else {}
        if len(given) == len(self._units):
            return given
        if len(self._frames) < 2:
            if "timescale_days" not in given:
                warn(
                    f"only one frame has data, so timescale_days is a guess, {_USUAL_TIMESCALE:g}; fix it with --param"
                )
            return {"timescale_days": _USUAL_TIMESCALE, "diffusivity": 0.0, "level_sd": 0.0} | given
        samples, stride = self._samples(model)
        times = self._data.times[self._frames]
        gap, sd = float(np.median(np.diff(times))), model.parameters["sd"] / self._data.scaling.scale
        limits = {  # lower, start, upper
            "timescale_days": (gap / 5, 5 * gap, 20 * np.ptp(times)),
            "diffusivity": np.array([1e-4, stride**2 / 8, 1e4 * stride**2]) / gap,
            "level_sd": np.array([1e-3 * sd, 0.2, 10]) / gap**0.5,
        }
        limits = {name: np.multiply(each, self._units[name]) for name, each in limits.items() if name not in given}
        # Wide pixels lose detail, which then counts as noise.
        limits |= {"more_noise": np.array([1e-3, 0.15, 2]) * sd} if stride > 1 else {}
        lower, start, upper = np.log(list(limits.values())).T

        def named(point: np.ndarray) -> dict[str, float]:
            return given | dict(zip(limits, np.exp(point).tolist(), strict=True))

        def deviance(point: np.ndarray) -> float:
            rates, noise = self._in_kernel_units(named(point)), named(point).get("more_noise", 0.0)
            calls = {str(index): (sample, rates, noise) for index, sample in enumerate(samples)}
            return sum(self._runner.map("dynamics-likelihood", sequence_fit.Sample.deviance, calls))

        settings = {"initial_tr_radius": 1.0, "final_tr_radius": 0.1, "maxfev": _EVALUATIONS}
        start, bounds = np.clip(start, lower, upper), np.transpose([lower, upper])
        found = named(optimize.minimize(deviance, start, method="COBYQA", bounds=bounds, options=settings).x)
        return {name: found[name] for name in self._units}

    def _samples(self, model: FieldModel) -> tuple[list[sequence_fit.Sample], int]:
        shape, stride = self._data.whole.shape, self._windows.stride
        length = model.parameters["range"] / self._data.scaling.grid.pixel_length
        while 2 * stride <= min(_WIDEST, length / 8) and np.prod(shape) > (_SAMPLE_SIDE * stride) ** 2:
            stride *= 2
        places = Windows.places(shape, self._seen, _SAMPLE_SIDE * stride, _SAMPLES)
        count = min(len(self._frames), _SAMPLE_FRAMES // max(2, len(places)))
        turns = max(len(places), min(_SAMPLES, _SAMPLE_FRAMES // count, -(-len(self._frames) // count)))
        starts = np.linspace(0, len(self._frames) - count, turns).astype(int)
        model.save(self._draft)
        calls = {
            f"{(place := places[turn % len(places)]).label}/{start}": (
                self._data, self._draft, place, stride, self._frames[start : start + count],
            )
            for turn, start in enumerate(starts)
        }  # fmt: skip
        return self._runner.map("dynamics-sample", sequence_fit.coarse_sample, calls), stride

    def _trials(self, model: FieldModel) -> list[np.ndarray]:
        method, stride, calls = method_of(self._options), self._windows.stride, {}
        trials = [trial for trial, _ in self._windows.trials]
        cost = (_TRIAL_BEFORE + 2) * max(trial.region.size for trial in trials) // stride**2
        for fold, trial in enumerate(trials[: max(4, _TRIAL_PIXELS // cost)]):
            at = self._frames.index(trial.step)
            frames = self._frames[max(0, at - _TRIAL_BEFORE) : at + 1 + _TRIAL_AFTER]
            calls[f"{trial.label}/{fold}"] = (
                self._data, self._draft, self._averages, trial.region, stride, frames, trial.step,
                self._donors(trial.region, fold), method,
            )  # fmt: skip
        return self._runner.map("hidden-data", sequence_fit.hidden_trials, calls)

    def _donors(self, window: Region, fold: int) -> list[int]:
        """Frames with some data in the window, the cloudier the likelier."""
        blocks = np.zeros(self._data.whole.coarsened(COUNT_BLOCK).shape)
        blocks[window.coarsened(COUNT_BLOCK).slices] = 1
        counts = self._seen @ blocks.ravel()
        gaps = np.cumsum(np.where(counts > 0, counts.max() - counts + 1, 0))
        return np.searchsorted(gaps / gaps[-1], (0.3 + 0.618 * (4 * fold + np.arange(4))) % 1).tolist()


def cloud_donors(seen: sparse.csr_array, share: float, rng: np.random.Generator) -> dict[int, int]:
    """Frames, and for each another whose clouds hide a part of it, until about this share of all data is hidden."""
    counts, donors, hidden = seen.sum(axis=1), dict[int, int](), 0.0
    frames = np.flatnonzero(counts)
    for host in rng.permutation(frames).tolist():
        others = rng.permutation(frames[frames != host])[:20]
        if hidden >= share * counts.sum() or not len(others):
            break
        ours, theirs = seen[[host]].toarray(), seen[others].toarray()
        lost = (ours * (1 - theirs / COUNT_BLOCK**2)).sum(axis=1)
        best = int(np.abs(lost / counts[host] - max(0.4, share)).argmin())
        donors[host], hidden = int(others[best]), hidden + lost[best]
    return donors
