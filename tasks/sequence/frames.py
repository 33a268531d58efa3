"""Runs of frames through the filter or the smoother. States pass between tasks as files, which also resume a run."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from upsweep.kernels.field.footprints import Footprints
from upsweep.kernels.field.model import FieldModel
from upsweep.kernels.sequence.data import SequenceData
from upsweep.kernels.sequence.direct import DirectFilter
from upsweep.kernels.sequence.dynamics import Rates
from upsweep.kernels.sequence.mixture import MixtureFilter, covariance_of, mixture_weights
from upsweep.kernels.sequence.update import State, Update
from upsweep.storage.location import Location
from upsweep.tasks.sequence.output import Frame, FrameSink


@dataclass(frozen=True)
class States:
    """A folder with the state after some of the frames."""

    folder: Location

    def address(self, frame: int) -> Location:
        return self.folder / f"{frame}.npz"

    def present(self) -> set[int]:
        return {int(name.removesuffix(".npz")) for name in self.folder.files() if name.endswith(".npz")}

    def save(self, frame: int, state: State) -> None:
        self.address(frame).save_arrays(**vars(state))


class _Sequence:
    def __init__(self, data: SequenceData, model: FieldModel) -> None:
        self.data, self.model = data, model
        rates = model.get(Rates)
        assert rates
        self.transport, self.prior_variance = data.transport(self.model), data.arrays["prior_variance"]
        self.domain, self.setting = self.transport.domain, (self.transport, rates, self.prior_variance)

    def mixture(self, members: int) -> MixtureFilter:
        return MixtureFilter(*self.setting, mixture_weights(self.domain.model, members))

    def state(self, states: States, frame: int) -> State:
        """Beyond either end, nothing is known yet."""
        if not 0 <= frame < len(self.data.times):
            return State.first(self.domain, self.prior_variance)
        return State(**states.address(frame).load_arrays())

    def days(self, frame: int, other: int) -> float:
        times = self.data.times
        return abs(float(times[frame] - times[other])) if 0 <= other < len(times) else 0.0

    def observations(self, frame: int) -> np.ndarray:
        data = self.data.in_slot(frame)
        return data.on_turns(self.domain.mesh, data.observations(data.whole, self.model))

    def solved(self, index: int, update: Update) -> Frame:
        weight = update.footprints.spread(update.weights)
        return Frame.of(self.data, self.model, index, self.domain, update.mean, update.covariance(), weight, update)


def filter_frames(
    data: SequenceData, model: FieldModel, states: States, frames: range, kept: Collection[int], sink: FrameSink | None,
    wanted: Collection[int],
) -> list[Any]:  # fmt: skip
    """Forwards or backwards. The state is saved after the `kept` frames, and the sink takes the `wanted` ones."""
    sequence, results = _Sequence(data, model), []
    method = DirectFilter(*sequence.setting, backwards=frames.step < 0)
    state = sequence.state(states, frames[0] - frames.step)
    for frame in frames:
        update = method.step(state, sequence.days(frame, frame - frames.step), sequence.observations(frame))
        if sink and frame in wanted:
            results.append(sink.take(sequence.solved(frame, update)))
        state = update.state()
        del update
        if frame in kept:
            states.save(frame, state)
    return results


def smooth_frames(
    data: SequenceData, model: FieldModel, earlier: States, later: States, frames: list[int], sink: FrameSink
) -> list[Any]:
    sequence = _Sequence(data, model)
    forwards, backwards = (DirectFilter(*sequence.setting, backwards=back) for back in (False, True))

    def smoothed(frame: int) -> Update:
        past = forwards.forecast(sequence.state(earlier, frame - 1), sequence.days(frame, frame - 1))
        days = sequence.days(frame, frame + 1)
        future = backwards.forecast(sequence.state(later, frame + 1), days) if days else None
        return Update(sequence.domain, past, sequence.observations(frame), future)

    return [sink.take(sequence.solved(frame, smoothed(frame))) for frame in frames]


def mixture_forecast(data: SequenceData, model: FieldModel, members: int, frame: int, states: States) -> State:
    sequence = _Sequence(data, model)
    return sequence.mixture(members).forecast(sequence.state(states, frame - 1), sequence.days(frame, frame - 1))


def mixture_member(
    data: SequenceData, model: FieldModel, members: int, frame: int, index: int, forecast: State
) -> State:
    sequence = _Sequence(data, model)
    return sequence.mixture(members).member(forecast, sequence.observations(frame), index)


def mix_members(
    data: SequenceData, model: FieldModel, frame: int, states: States, sink: FrameSink | None, forecast: State,
    *members: State,
) -> list[Any]:  # fmt: skip
    sequence, results = _Sequence(data, model), []
    state = sequence.mixture(len(members)).mixed(forecast, list(members))
    if sink:
        seen, domain = sequence.observations(frame), sequence.domain
        weight = Footprints.bilinear(domain.mesh, seen["y"], seen["x"]).spread(
            1 / (seen["variance"] + seen["extra_variance"] + domain.model.noise_variance)
        )
        results.append(
            sink.take(Frame.of(data, sequence.model, frame, domain, state.fields[0], covariance_of(state), weight))
        )
    states.save(frame, state)
    return results
