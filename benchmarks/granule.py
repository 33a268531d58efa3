"""A simulated 2030 x 1354 granule through the command with its defaults, and each worker's peak memory."""

import contextlib
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
import xarray as xr
from machine import describe, verdict

import upsweep
from upsweep.kernels.simulate import clouds, matern_field

SHAPE = (2030, 1354)


def peak_bytes(process: psutil.Process) -> int:
    """Linux keeps a high-water mark, which sampling cannot miss."""
    with contextlib.suppress(FileNotFoundError):
        for line in Path(f"/proc/{process.pid}/status").read_text().splitlines():
            if line.startswith("VmHWM:"):
                return 1024 * int(line.split()[1])
    return process.memory_info().rss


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
        peaks: dict[int, int] = {}
        started = time.perf_counter()
        command = psutil.Popen([sys.executable, "-m", "upsweep", "interpolate", source, "-o", out, "--workers", "2"])
        while command.poll() is None:
            with contextlib.suppress(psutil.Error, ProcessLookupError):
                for process in [command, *command.children(recursive=True)]:
                    peaks[process.pid] = max(peaks.get(process.pid, 0), peak_bytes(process))
            time.sleep(0.2)
        if command.returncode:
            raise subprocess.CalledProcessError(command.returncode, "upsweep interpolate")
        seconds, scores = time.perf_counter() - started, upsweep.score(out, truth.where(cloudy))
    client, worker = peaks.pop(command.pid), max(peaks.values())
    print(describe())
    print(
        f"{seconds:.0f} s on two workers; in the gaps, RMSE {scores['rmse']:.3f} and coverage {scores['coverage']:.3f}"
    )
    print(f"The client and scheduler peak at {client / 1e9:.2f} GB; --dry-run expected {planned / 1e9:.2f} GB a worker")
    return not verdict("Peak memory of a worker", f"{worker / 1e9:.2f} GB", "4 GB or less", worker <= 4e9)


if __name__ == "__main__":
    sys.exit(main())
