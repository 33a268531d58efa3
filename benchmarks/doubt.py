"""How often NAME_sd alone covers a simulated field, where it is measured and where not: `doubt.py PART`."""

import itertools
import sys

import numpy as np
import pandas as pd
import xarray as xr
from machine import verdict
from messy_fields import blobs
from scipy import special

import upsweep

# The prior's own smoothness is 1.
SMOOTHNESS = {"rough": 0.5, "smooth": 2.5}
NOISES = 0.05, 0.1, 0.3


def matern(distances: np.ndarray, smoothness: float, length: float) -> np.ndarray:
    scaled = np.maximum(np.sqrt(8 * smoothness) * distances / length, 1e-9)
    return 2 ** (1 - smoothness) / special.gamma(smoothness) * scaled**smoothness * special.kv(smoothness, scaled)


def covered(result: xr.Dataset, truth: np.ndarray, measured: np.ndarray) -> list[float]:
    inside = np.abs(result.t.values - truth) < 1.96 * result.t_sd.values
    return [inside[measured].mean(), inside[~measured].mean()]


def pooled(name: str, runs: list[list[float]]) -> list[bool]:
    shares = zip(("measured", "in gaps"), np.mean(runs, axis=0), strict=True)
    return [
        verdict(f"{name}, {where}", f"{share:.3f}", "0.93 to 0.97", 0.93 <= share <= 0.97) for where, share in shares
    ]


def grids() -> list[bool]:
    met, lags = [], np.hypot(*np.meshgrid(*[np.fft.fftfreq(256) * 256] * 2))
    for name, smoothness in SMOOTHNESS.items():
        root, runs = np.sqrt(np.fft.fft2(matern(lags, smoothness, 30)).real.clip(0)), []
        for seed, noise in enumerate(NOISES * 4):
            rng, gaps = np.random.default_rng([1, seed]), blobs((80, 80), 4, 0.3, seed)
            truth = np.fft.ifft2(root * np.fft.fft2(rng.normal(size=root.shape))).real[:80, :80]
            seen = xr.DataArray(np.where(gaps, np.nan, truth + noise * rng.normal(size=gaps.shape)), dims=("y", "x"))
            runs.append(covered(upsweep.interpolate(seen.rename("t"), quiet=True), truth, ~gaps))
        met += pooled(f"80² pixels, {name}", runs)
    return met


def points() -> list[bool]:
    met = []
    for (count, repeats), (name, smoothness) in itertools.product(((20, 16), (100, 8), (500, 3)), SMOOTHNESS.items()):
        runs = []
        for seed, noise in enumerate(NOISES * repeats):
            rng = np.random.default_rng([2, count, seed])
            table = pd.DataFrame(places := rng.uniform(0, 100, (count + 200, 2)), columns=["x", "y"])
            covariance = matern(np.linalg.norm(places[:, None] - places, axis=-1), smoothness, 40)
            truth = np.linalg.cholesky(covariance + 1e-8 * np.eye(len(table))) @ rng.normal(size=len(table))
            known = table[:count].assign(t=truth[:count] + noise * rng.normal(size=count))
            result = upsweep.interpolate(known, at=table, bounds=(0, 0, 100, 100), quiet=True)
            runs.append(covered(result, truth, table.index < count))
        met += pooled(f"{count} points, {name}", runs)
    return met


def frames() -> list[bool]:
    """A field that is driven by white noise, so that much of it looks like the measurements' own."""
    met = []
    for seed in range(4):
        rng, field, states = np.random.default_rng(seed), np.zeros((32, 32)), []
        for _ in range(500):
            around = sum(np.roll(field, shift, axis) for shift in (1, -1) for axis in (0, 1))
            states.append(field := 0.19 * field + 0.2 * around + rng.normal(size=field.shape))
        truth = np.array(states[300::5])
        seen = np.where(rng.random(truth.shape) < 0.1, truth + 0.5 * rng.normal(size=truth.shape), np.nan)
        data = xr.DataArray(seen, {"time": pd.date_range("2020", periods=40)}, ("time", "y", "x"), "t")
        share = min(covered(upsweep.assimilate(data, quiet=True), truth, np.isfinite(seen)))
        met.append(verdict(f"Seed {seed}", f"{share:.3f}", "0.88", share >= 0.88))
    return met


if __name__ == "__main__":
    sys.exit(not all({part.__name__: part for part in (grids, points, frames)}[sys.argv[1]]()))
