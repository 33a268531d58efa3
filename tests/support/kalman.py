"""The exact filter and smoother of a stationary diffusion on an endless lattice. It shares no code with the product.

Kriging in space and time from the measurements so far is the Kalman filter, and from all of them the smoother.
"""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
import xarray as xr
from scipy import fft, linalg

_SIDE = 256
_WAVES = 2 * np.pi * fft.fftfreq(_SIDE)
_SQUARED = (2 * np.sin(_WAVES / 2)) ** 2 + (2 * np.sin(_WAVES[:, None] / 2)) ** 2


@dataclass(frozen=True)
class Process:
    """The names are upsweep's. `flow` is in rows and columns a day."""

    range: float
    short_range: float
    timescale_days: float
    diffusivity: float
    noise_sd: float
    sd: float = 1.0
    level_sd: float = 0.0
    flow: tuple = (0.0, 0.0)

    @classmethod
    def of_the_paper(cls, length, steps, noise_sd):
        """Diffusion of 0.2 in each of `steps` predictions a frame, driven by white noise of variance 1."""
        sd = np.mean(1 / (2 * 0.2 * (length**-2 + _SQUARED))) ** 0.5
        return cls(8**0.5 * length, 0.01, length**2 / (0.2 * steps), 0.2 * steps, noise_sd, sd)

    @property
    def known(self):
        """The options that tell upsweep this model."""
        param = {field.name: getattr(self, field.name) for field in fields(self)[:-1]} | {"anisotropy": 1}
        plain = {"local_amplitude": False, "calibrate": False, "pattern": False, "quiet": True}
        return plain | {"param": param, "trend": "constant" if self.level_sd else "none"}

    @cached_property
    def spectrum(self):
        power = 1 / ((8 / self.range**2 + _SQUARED) * (8 / self.short_range**2 + _SQUARED))
        return power * self.sd**2 / power.mean()

    def transfer(self, days):
        shift = self.flow[0] * _WAVES[:, None] + self.flow[1] * _WAVES
        return np.exp(-abs(days) * (1 / self.timescale_days + self.diffusivity * _SQUARED) - 1j * days * shift)

    def simulated(self, rng, times, seen):
        """The measurements where `seen` (frames, rows, columns), and the truth."""
        waves, level, frames = 0, 0, []
        for days in np.diff(times, prepend=times[0] - 1e12):
            kept, noise = self.transfer(days), fft.fft2(rng.standard_normal((_SIDE, _SIDE)))
            waves = kept * waves + np.sqrt((1 - np.abs(kept) ** 2) * self.spectrum) * noise
            level += self.level_sd * days**0.5 * rng.standard_normal() * bool(frames)
            frames.append(level + fft.ifft2(waves).real[: seen.shape[1], : seen.shape[2]])
        coords = dict(zip(("time", "y", "x"), (times, *map(np.arange, seen.shape[1:])), strict=True))
        truth = xr.DataArray(frames, coords, name="t")
        return (truth + self.noise_sd * rng.standard_normal(seen.shape)).where(seen), truth

    def exact(self, data, frames, smooth=False):
        """The means and sds at these frames. With a level, it starts as upsweep's does."""
        kriging, found = _Kriging(self, data), []
        for frame in frames:
            gains = kriging.gains(frame, smooth)
            found.append(
                [kriging.offset + kriging.white @ gains, np.sqrt(kriging.prior(frame, frame) - (gains**2).sum(0))]
            )
        return np.swapaxes(found, 0, 1).reshape(2, len(frames), *data.shape[1:])

    def sd_of_mean(self, data, frames, smooth):
        """Of the mean of the estimates at these frames."""
        kriging = _Kriging(self, data)
        ours, best = (np.mean([kriging.gains(frame, way) for frame in frames], axis=0) for way in (smooth, True))
        prior = np.mean([kriging.prior(one, other) for one in frames for other in frames])
        return np.sqrt(prior + (ours * (ours - 2 * best)).sum(axis=0)).reshape(data.shape[1:])


class _Kriging:
    def __init__(self, process, data):
        times, self._places = data.time.values, np.array(np.nonzero(data.notnull().values))
        values, self._shape = data.values[tuple(self._places)], data.shape[1:]
        self.offset, start = (values.mean(), values.var()) if process.level_sd else (0, 0)
        lags, index = np.unique(np.round(times[:, None] - times, 9), return_inverse=True)
        self._table = np.array([fft.ifft2(process.spectrum * process.transfer(lag)).real for lag in lags])
        self._walk = start + process.level_sd**2 * (np.minimum(times[:, None], times) - times[0])
        self._index = index.reshape(self._walk.shape)
        noise = process.noise_sd**2 * np.eye(len(values))
        self._root = linalg.cholesky(self._covariance(self._places, self._places) + noise, lower=True)
        self.white = linalg.solve_triangular(self._root, values - self.offset, lower=True)

    def _covariance(self, one, other):
        (t, y, x), (u, v, w) = one[:, :, None], other
        return self._table[self._index[t, u], y - v, x - w] + self._walk[t, u]

    def prior(self, frame, other):
        """The covariance of one pixel at two frames."""
        return self._table[self._index[frame, other], 0, 0] + self._walk[frame, other]

    def gains(self, frame, smooth):
        """Of a frame's pixels, on the whitened measurements."""
        pixels = np.indices((1, *self._shape)).reshape(3, -1) + np.array([[frame], [0], [0]])
        gains = linalg.solve_triangular(self._root, self._covariance(self._places, pixels), lower=True)
        return gains * (smooth | (self._places[0] <= frame))[:, None]


class Exponential(Process):
    """With the correlation that the paper assumes, exp(-(|dy| + |dx|) / length), where the range is √8 lengths."""

    @cached_property
    def spectrum(self):
        kept = np.exp(-(8**0.5) / self.range)
        power = (1 - kept**2) / (1 + kept**2 - 2 * kept * np.cos(_WAVES))
        return self.sd**2 * np.outer(power, power)


def scattered(rng, frames, side, count, moving=True):
    """Which pixels are seen: so many in each frame."""
    ranks = rng.random((frames if moving else 1, side * side)).argsort(axis=1)
    return np.broadcast_to(ranks < count, (frames, side * side)).reshape(frames, side, side)


def rmsfe(estimate, mean, sd):
    """Khellah et al. (2005), equation 35."""
    return float(np.sqrt(np.sum(((np.asarray(estimate) - mean) / sd) ** 2) / np.sum((mean / sd) ** 2)))
