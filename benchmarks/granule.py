"""A simulated 2030 x 1354 granule through the command with its defaults, and each worker's peak memory."""

import sys
import tempfile

import numpy as np
import xarray as xr
from machine import describe, verdict, watched

import upsweep
from upsweep.kernels.simulate import clouds, matern_field

SHAPE = (2030, 1354)


def main() -> int:
    rng = np.random.default_rng(0)
    amplitude = np.exp(0.6 * matern_field(rng, SHAPE, 500, 2))
    field = matern_field(rng, SHAPE, 400) + 0.5 * amplitude * matern_field(rng, SHAPE, 40, 0.5)
    truth = xr.DataArray(field + 0.05 * rng.standard_normal(SHAPE), dims=("y", "x"), name="t")
    cloudy = clouds(rng, SHAPE, 0.4, 60)
    with tempfile.TemporaryDirectory() as folder:
        source, out = f"{folder}/granule.nc", f"{folder}/map.zarr"
        truth.where(~cloudy).to_netcdf(source)
        planned = upsweep.interpolate(source, out, dry_run=True, quiet=True).worker_bytes
        seconds, client, worker = watched("interpolate", source, "-o", out, "--workers", "2")
        scores = upsweep.score(out, truth.where(cloudy))
    print(describe())
    print(
        f"{seconds:.0f} s on two workers; in the gaps, RMSE {scores['rmse']:.3f} and coverage {scores['coverage']:.3f}"
    )
    print(f"The client and scheduler peak at {client / 1e9:.2f} GB; --dry-run expected {planned / 1e9:.2f} GB a worker")
    return not verdict("Peak memory of a worker", f"{worker / 1e9:.2f} GB", "4 GB or less", worker <= 4e9)


if __name__ == "__main__":
    sys.exit(main())
