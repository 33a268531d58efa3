"""Eight depths of 160² in one command on two workers, against one worker, and against a command for each depth."""

import sys
import tempfile

import numpy as np
import xarray as xr
from machine import describe, verdict
from start_up import seconds
from sweeps import System

DEPTHS = 8


def main() -> int:
    print(describe())
    image = System.cloudy((160, 160)).values
    maps = [np.rot90(image if depth % 2 else image.T, depth // 2) + depth for depth in range(DEPTHS)]
    cube = xr.DataArray(maps, dims=("depth", "y", "x"), name="t")
    with tempfile.TemporaryDirectory() as folder:

        def mapped(data: xr.DataArray, name: str, *flags: str) -> float:
            data.to_netcdf(f"{folder}/{name}.nc")
            return seconds("-m", "upsweep", "interpolate", f"{folder}/{name}.nc", "-o", f"{folder}/{name}.zarr", *flags)

        mapped(cube[0, :32, :32], "compiled")
        apart = sum(mapped(cube[depth], str(depth)) for depth in range(DEPTHS))
        one, two = (mapped(cube, f"on-{workers}", "--workers", workers) for workers in "12")
    return not all([
        verdict("8 depths, times faster on two workers", f"{one / two:.2f} ({two:.0f} s)", "1.5", one > 1.5 * two),
        verdict("Times faster than a command for each depth", f"{apart / two:.2f}", "1", apart > two),
    ])  # fmt: skip


if __name__ == "__main__":
    sys.exit(main())
