"""What parts of a sequence contribute to its fit: the pattern, the rates, and trials on hidden data."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from upsweep.core.region import Region
from upsweep.core.seeds import stream
from upsweep.kernels.field import calibration
from upsweep.kernels.field.censoring import Censored, settled
from upsweep.kernels.field.footprints import Footprints
from upsweep.kernels.field.model import BLANK, FieldModel, arrays_of
from upsweep.kernels.field.parts import Part
from upsweep.kernels.field.patch import Patch
from upsweep.kernels.field.terms import Outliers
from upsweep.kernels.field.window_fit import screen
from upsweep.kernels.sequence import pattern, sweeps
from upsweep.kernels.sequence.data import Archive, SequenceData
from upsweep.kernels.sequence.dynamics import Rates, Transport

# Trials hide a part of one frame in so many.
_HIDDEN_TURN = 3
_STAND_IN_ROUNDS = 8


def weigh_frames(data: SequenceData, model: FieldModel, frames: list[int], screens: bool, censors: bool) -> Outliers:
    """Saves each frame's outliers and stand-ins. They follow from that frame and the model alone."""
    assert data.weights
    model, found = model.without(Censored), []
    for frame in frames:
        own = replace(data, weights=None).in_slot(frame)
        vars(own)["arrays"] = data.arrays
        found.append(
            screen(replace(own, background=None), model, data.whole, data.arrays.get("lasting"))
            if screens
            else Outliers.joined([])
        )
        parts: list[Part] = [found[-1]]
        if censors and (patch := own.patch(data.whole, model.having(found[-1]))).data["side"].any():
            rows = settled(patch, model.coefficients, _STAND_IN_ROUNDS)[0].data
            parts.append(Censored.of(rows[rows["side"] != 0]))
        (data.weights / f"{frame}.npz").save_arrays(**arrays_of(parts))
    return Outliers.joined(found)


def pattern_sums(
    data: SequenceData, model: FieldModel, frames: list[int], earlier: Archive | None, to: Archive
) -> None:
    """Each frame's level is its mean departure from the mean map in `earlier`, or else its own mean."""
    reference = earlier.load_arrays()["mean"] if earlier else 0.0
    sums, levels = np.zeros((2, 3, *data.whole.shape)), np.full(len(data.times), np.nan)
    for frame in frames:
        image = _image(data.in_slot(frame).patch(data.whole, model))
        if np.isfinite(image).any():
            levels[frame] = np.nanmean(image - reference)
            sums += pattern.frame_sums(image - levels[frame])
    to.save_arrays(sums=sums, levels=levels)


def mean_map(thirds: list[Archive], to: Archive) -> None:
    parts = [third.load_arrays() for third in thirds]
    sums, levels = np.sum([part["sums"] for part in parts], axis=0), np.fmax.reduce([part["levels"] for part in parts])
    to.save_arrays(sums=sums, levels=levels, mean=pattern.integrated(sums))


def find_pattern(data: SequenceData, thirds: list[Archive], background: Archive) -> float:
    """Returns its sd where an estimate is wanted."""
    sums = np.array([third.load_arrays()["sums"] for third in thirds])
    if not (found := pattern.Pattern.of(sums, bool(data.mesh.period))):
        background.save_arrays()
        return 0.0
    if barrier := data.barrier(*data.whole.lines, BLANK):
        # A sea that no frame has seen must not take its pattern from across the land.
        seen = np.isin(barrier.labels, barrier.labels[sums[:, 0, 0].any(axis=0)])
        found = replace(
            found, values=found.values * seen, variance=np.where(seen, found.variance, found.variance.max())
        )
    background.save_arrays(pattern=found.values, unseen=found.variance, weights=found.weights)
    return float(found.values[data.wanted(data.whole)].std())


def add_prior_variance(data: SequenceData, model: FieldModel) -> None:
    assert data.background
    variance = data.transport(model).domain.prior_variance()
    data.background.save_arrays(**data.arrays | {"prior_variance": variance})


@dataclass(frozen=True, eq=False)
class Sample:
    """A small sequence that stands for a window's."""

    transport: Transport
    prior_variance: np.ndarray
    times: np.ndarray
    frames: list[np.ndarray]

    def deviance(self, rates: Rates, more_noise: float) -> float:
        domain = self.transport.domain
        model = domain.model._replace(noise_variance=domain.model.noise_variance + more_noise**2)
        transport = replace(self.transport, domain=replace(domain, model=model))
        return sweeps.deviance(transport, rates, self.prior_variance, self.times, self.frames)


def coarse_sample(data: SequenceData, model: FieldModel, window: Region, stride: int, frames: list[int]) -> Sample:
    """One measurement in each wide pixel. Otherwise the finest scales, which matter least in gaps, would rule."""
    kept = []
    transport = data.transport(model, window, stride)
    for frame in frames:
        patch = data.in_slot(frame).patch(window, model, stride)
        order = stream(0, "sample", frame).permutation(len(patch.data))
        cells = np.ravel_multi_index(patch.nearest, patch.mesh.shape)[order]
        kept.append(patch.data[order[np.unique(cells, return_index=True)[1]]])
    return Sample(transport, transport.domain.prior_variance(), data.times[frames], kept)


def hidden_trials(
    data: SequenceData, model: FieldModel, averages: Archive, window: Region, stride: int, frames: list[int],
    host: int, donors: list[int], method: sweeps.Method,
) -> np.ndarray:  # fmt: skip
    """Hide parts of the host, and of a few frames around it, under the donors' clouds; and predict them."""
    rng = stream(0, "calibration", host, donors[0], *window)
    rates = model.get(Rates)
    assert rates
    transport, hidden = data.transport(model, window, stride), dict[int, np.ndarray]()
    patches, wanted = [data.in_slot(frame).patch(window, model, stride) for frame in frames], data.wanted(window)
    for at in range(frames.index(host) % _HIDDEN_TURN, len(frames), _HIDDEN_TURN):
        # The first frames of a trial lack their past, unless they are the first of all.
        if len(patches[at].data) > 1 and (at >= _HIDDEN_TURN or frames[0] == 0 or frames[at] == host):
            donor = data.in_slot(donors[at // _HIDDEN_TURN % len(donors)]).patch(window, model, stride)
            gaps = wanted[::stride, ::stride] & ~donor.seen
            hidden[at] = calibration.choose_hidden(patches[at].seen, gaps, rng)[patches[at].nearest]
    if hidden and "pattern" in data.arrays:
        change = _blind_change(data, model, averages, window, {frames[at]: each for at, each in hidden.items()})
        for patch in patches:
            patch.data["value"] -= Footprints.bilinear(data.mesh.part(window), patch.data["y"], patch.data["x"]).sample(
                change
            )
    visible = [replace(p, data=p.data[~hidden[at]]) if at in hidden else p for at, p in enumerate(patches)]
    estimates = sweeps.estimates(transport, rates, method, data.times[frames], [p.data for p in visible], hidden)
    noise_variance = model.coefficients.noise_variance
    tables = [
        calibration.tabulated(
            visible[at], patches[at].data[hidden[at]], mean, covariance, noise_variance, rng, data.scaling.edges
        )
        for at, mean, covariance in estimates
        if hidden[at].any() and not hidden[at].all()
    ]
    return np.hstack([np.zeros((5, 0)), *tables])


def _blind_change(
    data: SequenceData, model: FieldModel, averages: Archive, window: Region, hidden: dict[int, np.ndarray]
) -> np.ndarray:
    """How the pattern in a window would differ, had it not seen the hidden data."""
    saved, raw = averages.load_arrays(), replace(data, background=None)
    sums = saved["sums"][..., *window.slices]
    blind = sums.copy()
    for frame, hides in hidden.items():
        if np.isfinite(level := saved["levels"][frame]):
            patch = raw.in_slot(frame).patch(window, model)
            visible = replace(patch, data=patch.data[~hides])
            blind += pattern.frame_sums(_image(visible) - level) - pattern.frame_sums(_image(patch) - level)
    return pattern.kept_of(pattern.integrated(blind) - pattern.integrated(sums), data.arrays["weights"])


def _image(patch: Patch) -> np.ndarray:
    return patch.pixel_sums(patch.data["value"]) / np.where(patch.seen, patch.pixel_sums(), np.nan)
