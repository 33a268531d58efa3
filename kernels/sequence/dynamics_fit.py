"""Fitting how a field changes, and what its measurements share, by the filter's likelihood on a few small windows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse

from upsweep.core.messages import warn
from upsweep.core.region import Region
from upsweep.core.seeds import stream
from upsweep.kernels.field.fit_windows import Windows
from upsweep.kernels.field.fitting import Fitting
from upsweep.kernels.field.model import FieldModel
from upsweep.kernels.field.parts import Part
from upsweep.kernels.field.shared import PassErrors, SensorErrors
from upsweep.kernels.sequence import sweeps
from upsweep.kernels.sequence.background import Loadings
from upsweep.kernels.sequence.data import SequenceData
from upsweep.kernels.sequence.dynamics import Rates, Transport
from upsweep.kernels.sequence.shared_terms import BiasDrift, SharedTerms

# So many windows' frames in all, each of about this side in wide pixels.
_SAMPLE_FRAMES, _SAMPLES, _SAMPLE_SIDE, _WIDEST = 48, 4, 40, 8
_EVALUATIONS_EACH = 12
# In days, for a sequence that cannot tell.
_USUAL_TIMESCALE = 5.0
# A term that lowers the deviance by less is turned off.
_LEAST_GAIN = 4.0
_OPTIONAL = "pass_sd", "bias_drift_sd"


class _Range(NamedTuple):
    """Of a parameter, in the kernels' units. The search is in its logarithm."""

    lower: float
    start: float
    upper: float


@dataclass(frozen=True, eq=False)
class Sample:
    """A small sequence that stands for a window's."""

    transport: Transport
    times: np.ndarray
    frames: list[np.ndarray]

    def deviance(self, model: FieldModel) -> float:
        domain, rates = self.transport.domain, model.get(Rates)
        assert rates
        assert domain.terms.grid
        terms = SharedTerms.of(model, len(domain.patch.regressors), domain.terms.grid)
        domain = replace(domain, model=model.coefficients, shared=terms)
        transport = replace(self.transport, domain=domain)
        return sweeps.deviance(transport, rates, domain.prior_variance(), self.times, self.frames)


def fit_dynamics(fitting: Fitting[SequenceData], model: FieldModel, seen: sparse.csr_array) -> FieldModel:
    """`seen` counts the measured pixels in each frame and block."""
    data, units = fitting.data, _units(fitting.data)
    given = {name: value / units[name] for name, value in fitting.options.param.items() if name in units}
    given |= {"level_sd": 0.0} if fitting.options.trend == "none" else {}
    frames = np.flatnonzero(seen.sum(axis=1)).tolist()
    free = [name for name in _names(data) if name not in given]
    if free and len(frames) < 2:
        if "timescale_days" in free:
            warn(f"only one frame has data, so timescale_days is a guess, {_USUAL_TIMESCALE:g}; fix it with --param")
        given = dict.fromkeys(free, 0.0) | {"timescale_days": _USUAL_TIMESCALE} | given
    elif free:
        with fitting.mapper.stage("Fitting the dynamics"):
            given |= _likeliest(fitting, model, seen, frames, given, free)
    return _with(model, given).reporting(**{name: given[name] * units[name] for name in units if name in given})


def _names(data: SequenceData) -> list[str]:
    shared = ["pass_sd"] * (data.on_tracks or data.sensors.are_several) + ["bias_drift_sd"] * data.sensors.are_several
    return ["timescale_days", "diffusivity", "level_sd", *shared]


def _units(data: SequenceData) -> dict[str, float]:
    scale, pixel = data.scaling.scale, data.scaling.grid.pixel_length
    sds = dict.fromkeys(("level_sd", *_OPTIONAL), scale)
    return {"timescale_days": 1.0, "diffusivity": pixel**2, "drift_north": pixel, "drift_east": pixel} | sds


def _with(model: FieldModel, values: dict[str, float]) -> FieldModel:
    rates = (
        values.get(name, 0.0) for name in ("timescale_days", "diffusivity", "level_sd", "drift_north", "drift_east")
    )
    model = model.having(Rates(*rates)).without(PassErrors).without(BiasDrift)
    model = model.having(PassErrors(values["pass_sd"])) if values.get("pass_sd") else model
    model = model.having(BiasDrift(values["bias_drift_sd"])) if values.get("bias_drift_sd") else model
    noise_variance = model.coefficients.noise_variance + values.get("more_noise", 0.0) ** 2
    return replace(model, coefficients=model.coefficients._replace(noise_variance=noise_variance))


def _likeliest(
    fitting: Fitting[SequenceData], model: FieldModel, seen: sparse.csr_array, frames: list[int],
    given: dict[str, float], free: list[str],
) -> dict[str, float]:  # fmt: skip
    samples, stride = _samples(fitting, model, seen, frames)
    times = fitting.data.times[frames]
    gap, sd = float(np.median(np.diff(times))), model.parameters["sd"] / fitting.data.scaling.scale
    ranges = {
        "timescale_days": _Range(gap / 5, 5 * gap, 20 * np.ptp(times)),
        "diffusivity": _Range(1e-4 / gap, stride**2 / 8 / gap, 1e4 * stride**2 / gap),
        "level_sd": _Range(1e-3 * sd / gap**0.5, 0.2 / gap**0.5, 10 / gap**0.5),
        "pass_sd": _Range(3e-3 * sd, 0.1 * sd, 3.0),
        "bias_drift_sd": _Range(3e-3 * sd, 0.1 * sd, 3.0),
        # Wide pixels lose detail, which then counts as noise.
        "more_noise": _Range(1e-3 * sd, 0.15 * sd, 2 * sd),
    }
    names = free + ["more_noise"] * (stride > 1)
    lower, start, upper = np.log([ranges[name] for name in names]).T

    def deviance(values: dict[str, float]) -> float:
        trial = _with(FieldModel(model.coefficients, _small_parts(model)), given | values)
        calls = {str(index): (sample, trial) for index, sample in enumerate(samples)}
        return sum(fitting.mapper.map("dynamics-likelihood", Sample.deviance, calls))

    def named(point: np.ndarray) -> dict[str, float]:
        return dict(zip(names, np.exp(point).tolist(), strict=True))

    settings = {"initial_tr_radius": 1.0, "final_tr_radius": 0.1, "maxfev": _EVALUATIONS_EACH * max(len(names), 4)}
    start, bounds = np.clip(start, lower, upper), np.transpose([lower, upper])
    best = optimize.minimize(lambda at: deviance(named(at)), start, method="COBYQA", bounds=bounds, options=settings)
    found = named(best.x)
    for name in (name for name in _OPTIONAL if name in free):
        found |= {name: 0.0} if deviance(found | {name: 0.0}) < best.fun + _LEAST_GAIN else {}
    return {name: found[name] for name in free}


def _small_parts(model: FieldModel) -> tuple[Part, ...]:
    """The samples hold what the maps among the parts have to say."""
    return tuple(part for part in model.parts if isinstance(part, Loadings | SensorErrors))


def _samples(
    fitting: Fitting[SequenceData], model: FieldModel, seen: sparse.csr_array, frames: list[int]
) -> tuple[list[Sample], int]:
    shape, stride = fitting.data.whole.shape, fitting.windows.stride
    length = model.parameters["range"] / fitting.data.scaling.grid.pixel_length
    while 2 * stride <= min(_WIDEST, length / 8) and np.prod(shape) > (_SAMPLE_SIDE * stride) ** 2:
        stride *= 2
    places = Windows.places(shape, seen, _SAMPLE_SIDE * stride, _SAMPLES)
    count = min(len(frames), _SAMPLE_FRAMES // max(2, len(places)))
    turns = max(len(places), min(_SAMPLES, _SAMPLE_FRAMES // count, -(-len(frames) // count)))
    starts = np.linspace(0, len(frames) - count, turns).astype(int)
    calls = {
        f"{(place := places[turn % len(places)]).label}/{start}": (
            fitting.data, model, place, stride, frames[start : start + count],
        )
        for turn, start in enumerate(starts)
    }  # fmt: skip
    return fitting.mapper.map("dynamics-sample", _coarse_sample, calls), stride


def _coarse_sample(data: SequenceData, model: FieldModel, window: Region, stride: int, frames: list[int]) -> Sample:
    """One measurement in each wide pixel. Otherwise the finest scales, which matter least in gaps, would rule."""
    kept = []
    for frame in frames:
        patch = data.in_slot(frame).patch(window, model, stride)
        order = stream(0, "sample", frame).permutation(len(patch.data))
        cells = np.ravel_multi_index(patch.nearest, patch.mesh.shape)[order]
        kept.append(patch.data[order[np.unique(cells, return_index=True)[1]]])
    return Sample(data.transport(model, window, stride, frames), data.times[frames], kept)
