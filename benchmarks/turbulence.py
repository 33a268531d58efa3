"""A sea of eddies that drift west: one and a half quasi-geostrophic layers, on a periodic square."""

import numpy as np
import xarray as xr
from scipy import fft

_SIDE, _KM, _LATITUDE = 128, 10.0, 35.0
_RADIUS_KM, _STEPS_A_DAY, _SPIN_UP_DAYS = 35.0, 12, 150
# In km and days: the Coriolis parameter, its rise northwards, gravity, and the drag that the stirring makes up for.
_CORIOLIS, _BETA, _GRAVITY, _DRAG = 7.23, 1.62e-3, 7.32e7, 1 / 150
_STIRRED_KM, _HEIGHT_SD = 220.0, 0.1e-3


def eddies(rng: np.random.Generator, days: int) -> xr.DataArray:
    """Daily sea level in metres, at 0.125°."""
    ky, kx = 2 * np.pi * fft.fftfreq(_SIDE, _KM)[:, None], 2 * np.pi * fft.rfftfreq(_SIDE, _KM)
    k, step = np.hypot(ky, kx), 1 / _STEPS_A_DAY
    inverse = -1 / (k**2 + _RADIUS_KM**-2)
    kept = np.exp(-_DRAG * step - 24 * np.maximum(k * _KM - 0.65 * np.pi, 0) ** 4)
    ring = np.exp(-((k * _STIRRED_KM / (2 * np.pi) - 1) ** 2) / 0.3)

    def stirring() -> np.ndarray:
        stream = ring * fft.rfft2(rng.standard_normal((_SIDE, _SIDE)))
        return stream / fft.irfft2(stream).std() * _HEIGHT_SD * _GRAVITY / _CORIOLIS / inverse

    def tendency(vorticity: np.ndarray) -> np.ndarray:
        stream = inverse * vorticity
        u, v, q = fft.irfft2(np.array([-1j * ky * stream, 1j * kx * stream, vorticity]))
        return -1j * (kx * (fft.rfft2(u * q) + _BETA * stream) + ky * fft.rfft2(v * q))

    vorticity, maps = stirring(), []
    for _ in range(_SPIN_UP_DAYS + days):
        vorticity += (2 * _DRAG) ** 0.5 * stirring()
        for _ in range(_STEPS_A_DAY):
            change = tendency(vorticity + step / 2 * tendency(vorticity + step / 3 * tendency(vorticity)))
            vorticity = kept * (vorticity + step * change)
        maps.append(1000 * _CORIOLIS / _GRAVITY * fft.irfft2(inverse * vorticity))
    offsets = _KM * (np.arange(_SIDE) - _SIDE / 2) / 111.2
    times = np.datetime64("2005-04-01", "ns") + np.arange(days) * np.timedelta64(1, "D")
    coords = {"time": times, "lat": _LATITUDE + offsets, "lon": -45 + offsets / np.cos(np.radians(_LATITUDE))}
    pixels = 0.125 * np.arange(80) - 4.9375
    return xr.DataArray(maps[-days:], coords).interp(lat=_LATITUDE + pixels, lon=pixels - 45, method="linear")
