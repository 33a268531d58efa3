"""Windows: their agreement with one exact tree, and the cost of ten times the pixels of 1024²."""

import sys
import tempfile

import numpy as np
import xarray as xr
from machine import describe, verdict, watched

import upsweep
from upsweep.kernels.simulate import clouds, matern_field

SIDES = (1024, 3240)
# The field's range, and the clouds' cover and size.
SCENES = ((30, 0.4, 20), (150, 0.6, 50), (400, 0.3, 120))


def scene(seed: int, side: int, length: float, cover: float, size: float) -> xr.DataArray:
    rng, shape = np.random.default_rng(seed), (side, side)
    field = matern_field(rng, shape, length) + 0.05 * rng.standard_normal(shape)
    return xr.DataArray(np.where(clouds(rng, shape, cover, size), np.nan, field), dims=("y", "x"), name="t")


def agreement() -> list[bool]:
    means, sds = [], []
    for seed, settings in enumerate(SCENES, 200):
        data = scene(seed, 768, *settings)
        exact, windowed = (upsweep.interpolate(data, window=window, quiet=True) for window in (0, 256))
        means.append(float(np.abs((windowed.t - exact.t) / exact.t_sd).max()))
        sds.append(float(np.abs(windowed.t_sd / exact.t_sd - 1).max()))
    return [
        verdict("Worst difference of the mean, in sds", f"{max(means):.3f}", "0.05 or less", max(means) <= 0.05),
        verdict("Worst difference of the sd", f"{max(sds):.2%}", "1% or less", max(sds) <= 0.01),
    ]


def growth() -> list[bool]:
    costs = []
    with tempfile.TemporaryDirectory() as folder:
        for side in SIDES:
            scene(0, side, 150, 0.4, 40).to_netcdf(source := f"{folder}/{side}.nc")
            costs.append(watched("interpolate", source, "-o", f"{folder}/{side}.zarr", "--workers", "2"))
            print(f"{side}²: {costs[-1][0]:.0f} s; client {costs[-1][1] / 1e9:.2f}, worker {costs[-1][2] / 1e9:.2f} GB")
    ratio, memory = costs[1][0] / costs[0][0], costs[1][1] + 2 * costs[1][2]
    return [
        verdict("Time for ten times the pixels", f"{ratio:.1f} times", "16 or less", ratio <= 16),
        verdict("Peaks of the client and both workers", f"{memory / 1e9:.1f} GB", "under 8 GB", memory < 8e9),
    ]


if __name__ == "__main__":
    print(describe())
    parts = {"agreement": agreement, "growth": growth}
    sys.exit(not all([met for name in sys.argv[1:] or parts for met in parts[name]()]))
