"""The filter of Khellah et al. (2005): errors have a variance and a correlation length, which move together.

Their correlation is exp(-(|dy| + |dx|) / length). That is a valid prior only for one length everywhere, so a frame is
updated with a few, and the results are interpolated at each pixel's own length.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy import fft, special

from upsweep.core.mesh import Mesh
from upsweep.kernels.field.prior import Coefficients
from upsweep.kernels.sequence.dynamics import Motion, Rates, Transport
from upsweep.kernels.sequence.mixture_weights import Weights, optimised
from upsweep.kernels.sequence.state import Forecast, State
from upsweep.kernels.sequence.update import Update
from upsweep.kernels.tree.stencil import offsets, outer_products, pair_slices

_SHORTEST, _SPECTRUM_SIDE = 0.6, 1024


def mixture_weights(model: Coefficients, count: int) -> Weights:
    """The longest length is the process's own: where its correlation, over all directions, falls to 1 / e."""
    sines = (2 * np.sin(np.pi * fft.fftfreq(_SPECTRUM_SIDE))) ** 2
    covariance = fft.ifft((1 / np.polyval(model[:3], sines + sines[:, None])).mean(axis=0)).real[: _SPECTRUM_SIDE // 2]
    longest = np.interp(-math.exp(-1), -covariance / covariance[0], np.arange(len(covariance)))
    return optimised(_SHORTEST, max(float(longest), 2 * _SHORTEST), count)


def exponential_precision(mesh: Mesh, length: float, sd: np.ndarray) -> np.ndarray:
    """Of the paper's equation 17. Along each axis that is a Markov chain, so the stencil has nine points."""
    chains = []
    for gaps in (np.diff(mesh.y), np.diff(mesh.x) * np.median(mesh.zonal)):
        kept = np.exp(-gaps / length)
        extra, ahead = kept**2 / (1 - kept**2), -kept / (1 - kept**2)
        chains.append({0: 1 + np.r_[extra, 0] + np.r_[0, extra], 1: np.r_[ahead, 0], -1: np.r_[0, ahead]})
    stencil = np.array([np.outer(chains[0][dy], chains[1][dx]) for dy, dx in offsets(1)])
    for plane, step in zip(stencil, offsets(1), strict=True):
        here, there = pair_slices(plane.shape, *step)
        plane[here] /= sd[here] * sd[there]
    return stencil


def covariance_of(state: State) -> np.ndarray:
    """As a stencil. The mixture gives only variances, so neighbours are taken to err alike."""
    return outer_products(np.concatenate([[np.sqrt(state.variance)], state.fields[1:]]), 1)


class MixtureFilter:
    """A step solves the frame with each of the weights' lengths, and mixes the results."""

    def __init__(self, transport: Transport, rates: Rates, prior_variance: np.ndarray, weights: Weights) -> None:
        self._transport, self._rates, self._prior_variance, self._weights = transport, rates, prior_variance, weights

    def _forecast(self, state: State, start: float, end: float) -> State:
        if start == end:
            return state
        transport, rates = self._transport, self._rates
        motion = Motion(transport, rates, start, end)
        days, spread, sd = (
            motion.days,
            motion.spread,
            motion.carried(np.sqrt(state.variance / self._prior_variance)[None]),
        )
        # Diffusion averages errors over its kernel, and keeps of their variance their mean correlation there.
        lags = np.arange(1, 6 * spread**0.5 + 10) if spread < 1e6 else np.arange(1, 6e3)
        chances, trials = special.ive(np.r_[0, lags], 4 * spread), self._weights.trials
        kept = (chances[0] + 2 * np.exp(-lags / trials[:, None]) @ chances[1:]) ** 2 * np.exp(
            -2 * days / rates.timescale
        )
        left = transport.diffused(sd, spread)[0] ** 2 * np.interp(trials[-1] * sd[0] ** 2, trials, kept)
        variance = np.maximum(left + 1 - kept[-1], 1e-12) * self._prior_variance
        return replace(state.moved(motion), variance=variance)

    def _member(self, forecast: State, data: np.ndarray, index: int) -> State:
        domain = self._transport.domain
        precision = exponential_precision(domain.mesh, self._weights.lengths[index], np.sqrt(forecast.variance))
        return Update(domain, Forecast(forecast, precision), data).whole_state()

    def _mixed(self, forecast: State, members: list[State]) -> State:
        lengths = self._weights.lengths[-1] * forecast.variance / self._prior_variance
        of_means, of_variances = self._weights.at(lengths)
        variances = np.array([member.variance for member in members])
        # Weights can be negative, but a variance cannot.
        variance = np.maximum((of_variances * variances).sum(axis=0), variances.min(axis=0) / 2)
        fields = np.einsum("kyx,kmyx->myx", of_means, np.array([member.fields for member in members]))
        trends = np.tensordot(of_means.mean(axis=(1, 2)), np.array([member.trends for member in members]), 1)
        return replace(forecast, fields=fields, trends=trends, variance=variance).reduced(self._transport.domain)

    def step(self, state: State, start: float, end: float, data: np.ndarray) -> State:
        forecast = self._forecast(state, start, end)
        return self._mixed(forecast, [self._member(forecast, data, k) for k in range(len(self._weights.lengths))])
