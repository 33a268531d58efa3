"""The steps that fit a sequence: the pattern that stays, the prior of the rest, its rates, and the calibration."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from upsweep.core.options.field import FieldOptions
from upsweep.core.region import COUNT_BLOCK, Region
from upsweep.kernels.field import checking, steps
from upsweep.kernels.field.censoring import Censored
from upsweep.kernels.field.fitting import Fitting, Step
from upsweep.kernels.field.model import FieldModel
from upsweep.kernels.field.search import Estimate
from upsweep.kernels.field.sensor_fit import compare_sensors, with_sensors
from upsweep.kernels.field.terms import Outliers
from upsweep.kernels.sequence.background import Archive
from upsweep.kernels.sequence.data import SequenceData
from upsweep.kernels.sequence.dynamics_fit import fit_dynamics
from upsweep.kernels.sequence.pattern_fit import AVERAGES, fit_background
from upsweep.kernels.sequence.sweeps import Method
from upsweep.kernels.sequence.trials import hidden_trials
from upsweep.kernels.sequence.unrest import fit_unrest
from upsweep.kernels.sequence.weighing import weigh

_LASTING_FRAMES, _LASTING_SHARE = 3, 0.08
_TRIAL_PIXELS, _TRIAL_BEFORE, _TRIAL_AFTER = 2_000_000, 6, 3
_HALF_NORMAL_MEDIAN = 0.67


@dataclass(frozen=True, eq=False)
class SequenceSteps:
    """For the data of these `frames`. `seen` counts the measured pixels in each frame and block.

    They save the data's `background` and `weights`, and `archive` gives a place for working maps, by name.
    """

    options: FieldOptions
    method: Method
    frames: range
    seen: sparse.csr_array
    background: Archive
    weights: Archive
    archive: Callable[[str], Archive]
    # The outliers, each time that they were sought.
    found: list[Outliers] = field(default_factory=list)

    @property
    def all(self) -> tuple[Step, ...]:
        return (
            self.find_pattern,
            with_sensors(partial(steps.fit_prior, least_noise=_least_noise)),
            steps.map_shelter,
            steps.map_amplitude_and_outliers,
            self.weigh_frames,
            partial(fit_dynamics, seen=self.seen),
            fit_unrest,
            partial(checking.calibrate, trials=self._trials),
        )

    @cached_property
    def _counts(self) -> np.ndarray:
        return np.asarray(self.seen.sum(axis=1))

    @cached_property
    def _measured(self) -> list[int]:
        return list(np.flatnonzero(self._counts).tolist())

    @property
    def _averages(self) -> Archive:
        return self.archive(AVERAGES)

    def find_pattern(self, fitting: Fitting[SequenceData], model: FieldModel) -> FieldModel:
        """Of the data less their faults. What looks like one in many frames is a feature, such as a lake."""
        data = replace(fitting.data, background=self.background, weights=self.weights)
        frames, screens = self.frames, self.options.is_robust
        assert data.background
        fitting.data, lasting = replace(data, background=None), {}
        self.found.append(weigh(fitting.mapper, fitting.data, model, frames, screens, False))
        pixels, counts = np.unique(data.mesh.nearest(*self.found[-1].places[:2]), axis=1, return_counts=True)
        if (often := counts >= max(_LASTING_FRAMES, _LASTING_SHARE * len(self._measured))).any():
            data.background.save_arrays(**(lasting := {"lasting": pixels[:, often]}))
            self.found.append(weigh(fitting.mapper, data.reloaded(), model, frames, screens, False))
        model = compare_sensors(fitting, steps.fit_cells(fitting, model))
        if self.method.pattern:
            model = fit_background(fitting, model, data.background, self._counts, self.archive)
        else:
            data.background.save_arrays()
            model = model.reporting(pattern_sd=0.0)
        if lasting:
            data.background.save_arrays(**data.background.load_arrays() | lasting)
        fitting.data = data.reloaded()
        return model

    def weigh_frames(self, fitting: Fitting[SequenceData], model: FieldModel) -> FieldModel:
        """As every later frame will be."""
        frames, model = self.frames, model.without(Censored)
        if fitting.censors:
            self.found.append(
                weigh(fitting.mapper, fitting.data, model, frames, self.options.is_robust, fitting.censors)
            )
        return model

    def _trials(self, fitting: Fitting[SequenceData], model: FieldModel) -> list[np.ndarray]:
        method, stride, calls = self.method, fitting.windows.stride, {}
        trials = [trial for trial, _ in fitting.windows.trials]
        # A map of tracks leans on weeks of them.
        before, after, fewest = (20, 12, 2) if fitting.data.on_tracks else (_TRIAL_BEFORE, _TRIAL_AFTER, 4)
        cost = (before + after - 1) * max(trial.region.size for trial in trials) // stride**2
        for fold, trial in enumerate(trials[: max(fewest, _TRIAL_PIXELS // cost)]):
            at = self._measured.index(trial.step)
            frames = self._measured[max(0, at - before) : at + 1 + after]
            calls[f"{trial.label}/{fold}"] = (
                fitting.data, model, self._averages, trial.region, stride, frames, trial.step,
                self._donors(fitting.data.whole, trial.region, fold), method,
            )  # fmt: skip
        return fitting.mapper.map("hidden-data", hidden_trials, calls)

    def _donors(self, whole: Region, window: Region, fold: int) -> list[int]:
        """Frames with some data in the window, the cloudier the likelier."""
        blocks = np.zeros(whole.coarsened(COUNT_BLOCK).shape)
        blocks[window.coarsened(COUNT_BLOCK).slices] = 1
        counts = self.seen @ blocks.ravel()
        gaps = np.cumsum(np.where(counts > 0, counts.max() - counts + 1, 0))
        return np.searchsorted(gaps / gaps[-1], (0.3 + 0.618 * (4 * fold + np.arange(4))) % 1).tolist()


def _least_noise(fitting: Fitting[SequenceData], estimate: Estimate) -> float:
    """Scattered data cannot tell faint noise from none, with which measured pixels would claim to be exact."""
    slopes = fitting.parameters.jacobian(estimate.point)[-1]
    # Near zero, a unit of the noise's own coordinate is next to nothing.
    damping = np.diag(np.where(np.isin(fitting.parameters.coordinates, "noisiness"), 1e-4, 1.0))
    variance = slopes @ np.linalg.solve(estimate.information + damping, slopes)
    return fitting.data.scaling.scale * float(_HALF_NORMAL_MEDIAN * np.sqrt(max(variance, 0))) ** 0.5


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
