"""Simulated scenes. They are made by Fourier synthesis, and share nothing with the retrievals' priors."""

import numpy as np
from scipy import fft

from upsweep.core.region import Shape


def matern_field(rng: np.random.Generator, shape: Shape, length: float, smoothness: float = 1.0) -> np.ndarray:
    """A stationary field of variance 1, whose correlation falls to about 0.14 at `length` pixels."""
    size = [fft.next_fast_len(n + int(2 * length)) for n in shape]
    squared = (2 * np.pi * fft.fftfreq(size[0])[:, None]) ** 2 + (2 * np.pi * fft.fftfreq(size[1])) ** 2
    spectrum = (8 * smoothness / length**2 + squared) ** -(smoothness + 1)
    field = fft.ifft2(fft.fft2(rng.standard_normal(size)) * np.sqrt(spectrum / spectrum.mean())).real
    return field[: shape[0], : shape[1]]


def clouds(rng: np.random.Generator, shape: Shape, cover: float, length: float = 20.0) -> np.ndarray:
    """True under ragged clouds that hide the given share of the pixels."""
    thickness = matern_field(rng, shape, length, 1.5)
    return thickness > np.quantile(thickness, 1 - cover)


def sea_temperature(rng: np.random.Generator, shape: Shape) -> np.ndarray:
    """In degrees Celsius: a meandering front with eddies along it, between two quiet seas."""
    across = np.linspace(-1, 1, shape[0])[:, None] + 0.2 * np.sin(np.linspace(0, 9, shape[1]))
    eddies = (0.15 + 0.8 * np.exp(-((across / 0.35) ** 2))) * matern_field(rng, shape, 18)
    return 18 - 2 * np.tanh(across / 0.3) + eddies
