"""assimilate in windows. `globe` is three frames at 0.1°, with no flags; `growth`, ten times the frames or pixels."""

import sys
import tempfile

import numpy as np
import xarray as xr
from filter_speed import PLAIN, PRIOR, RATES, flags
from machine import describe, verdict, watched

from upsweep.kernels.simulate import clouds, matern_field


def write_frames(
    folder: str, shape: tuple[int, int], count: int, is_globe: bool = False
) -> tuple[list[str], np.ndarray]:
    """The files, and the last one's truth."""
    rng, paths = np.random.default_rng(0), []
    field, dims = matern_field(rng, shape, 60), ("time", "lat", "lon") if is_globe else ("time", "y", "x")
    axes = {"lat": 0.1 * np.arange(1800) - 89.95, "lon": 0.1 * np.arange(3600) + 0.05} if is_globe else {}
    for day in range(count):
        field = 0.9 * field + 0.44 * matern_field(rng, shape, 60)
        values = np.where(clouds(rng, shape, 0.6, 40), np.nan, field + 0.1 * rng.standard_normal(shape))
        paths.append(f"{folder}/{day:03}.nc")
        xr.DataArray(values[None], {"time": [day]} | axes, dims, "t").to_netcdf(paths[-1])
    return paths, field


def globe() -> list[bool]:
    with tempfile.TemporaryDirectory() as folder:
        paths, truth = write_frames(folder, (1800, 3600), 3, is_globe=True)
        seconds, client, worker = watched("assimilate", *paths, "-o", f"{folder}/a.zarr", "--workers", "2")
        last = xr.open_zarr(f"{folder}/a.zarr").isel(time=-1).load()
    errors, sds = (last.t.values - truth)[300:-300], last.t_sd.values[300:-300]
    steps = np.abs(np.diff(errors) / sds[:, 1:]).mean(axis=0)
    print(f"{seconds:.0f} s; the client's peak is {client / 1e9:.2f} GB. Within 60° of the equator:")
    print(f"RMSE {errors.std():.3f}, coverage {(np.abs(errors) < 1.96 * sds).mean():.3f}")
    seams = steps[511::512].mean() / steps.mean()
    return [
        verdict("Peak memory of a worker", f"{worker / 1e9:.2f} GB", "under 4 GB", worker < 4e9),
        verdict("Steps at the windows' edges, over others", f"{seams:.2f}", "1.2 or less", seams <= 1.2),
    ]


def growth() -> list[bool]:
    def measured(side: int, count: int) -> tuple[float, int, int]:
        with tempfile.TemporaryDirectory() as folder:
            paths, more = write_frames(folder, (side, side), count)[0], ("--window", "256", *flags(PRIOR | RATES))
            return watched("assimilate", *paths, "-o", f"{folder}/a.zarr", *PLAIN, *more)

    base, met = measured(512, 2), []
    print(f"Two frames of 512²: {base[0]:.0f} s, and a worker's peak of {base[2] / 1e9:.2f} GB")
    for name, size in (("frames", (512, 20)), ("pixels", (1619, 2))):
        seconds, client, worker = np.divide(measured(*size), base)
        print(f"The client's peak grows {client:.2f} times")
        met.append(verdict(f"Time at ten times the {name}", f"{seconds:.1f}", "15 or less", seconds <= 15))
        met.append(verdict("A worker's peak", f"{worker:.2f}", "2 or less", worker <= 2))
    return met


if __name__ == "__main__":
    met = [each for part in sys.argv[1:] or ("growth", "globe") for each in globals()[part]()]
    print(describe())
    sys.exit(not all(met))
