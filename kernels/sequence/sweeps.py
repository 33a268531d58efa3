"""Whole sequences that are small enough for one process."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from upsweep.kernels.sequence.direct import DirectFilter
from upsweep.kernels.sequence.dynamics import Rates, Transport
from upsweep.kernels.sequence.mixture import MixtureFilter, covariance_of, mixture_weights
from upsweep.kernels.sequence.update import Forecast, State, Update


class Method(NamedTuple):
    """The update is direct if there are no `members`."""

    smooth: bool = False
    members: int = 0


def deviance(
    transport: Transport, rates: Rates, prior_variance: np.ndarray, times: np.ndarray, frames: list[np.ndarray]
) -> float:
    method, total = DirectFilter(transport, rates, prior_variance), 0.0
    state = State.first(transport.domain, prior_variance)
    for days, data in zip(np.diff(times, prepend=times[0]), frames, strict=True):
        update = method.step(state, days, data)
        state, total = update.state(), total + update.deviance()
    return total


def estimates(
    transport: Transport, rates: Rates, method: Method, times: np.ndarray, frames: list[np.ndarray],
    wanted: Collection[int],
) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:  # fmt: skip
    """The index, the mean and the covariance's stencil of each wanted frame."""
    domain, days, later = transport.domain, np.r_[0, np.diff(times), 0], dict[int, Forecast]()
    prior_variance = domain.prior_variance()
    first, count = State.first(domain, prior_variance), max(wanted, default=-1) + 1
    if method.members:
        mixture = MixtureFilter(transport, rates, prior_variance, mixture_weights(domain.model, method.members))
        for at in range(count):
            first = mixture.step(first, days[at], frames[at])
            if at in wanted:
                yield at, first.fields[0], covariance_of(first)
        return
    forwards, backwards = (DirectFilter(transport, rates, prior_variance, back) for back in (False, True))
    state = first
    for at in range(len(frames) - 1, min(wanted, default=len(frames)), -1) if method.smooth else ():
        state = backwards.step(state, days[at + 1], frames[at]).state()
        if at - 1 in wanted:
            later[at - 1] = backwards.forecast(state, days[at])
    state = first
    for at in range(count):
        update = Update(domain, forecast := forwards.forecast(state, days[at]), frames[at])
        state = update.state()
        if at in wanted:
            update = Update(domain, forecast, frames[at], later.pop(at)) if at in later else update
            yield at, update.mean, update.covariance()
