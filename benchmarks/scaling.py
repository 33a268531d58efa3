"""Each retrieval on simulated input and on ten times as much, on one worker: time, and memory against the plan.

python benchmarks/scaling.py [RETRIEVAL...]
"""

import contextlib
import io
import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import xarray as xr
from machine import describe, verdict, watched

import upsweep
from upsweep.examples.simulations import simulated_radar, simulated_tracks, simulated_views
from upsweep.kernels.ray_tracing import Deck
from upsweep.kernels.simulate import cloud_mask, clouds, matern_field, power_law_field

Size = tuple[int, ...]


def cloudy_field(rng: np.random.Generator, shape: Size) -> xr.Dataset:
    values = matern_field(rng, shape, 60) + 0.05 * rng.standard_normal(shape)
    return xr.Dataset({"t": (("y", "x"), np.where(clouds(rng, shape, 0.4, 20), np.nan, values))})


def cycles_of_tracks(rng: np.random.Generator, size: Size) -> xr.Dataset:
    cycles = [simulated_tracks(rng)[0] for _ in range(size[0])]
    for index, tracks in enumerate(cycles):
        tracks["time"].values += 10 * index
        tracks["pass"].values += 2000 * index
    return xr.concat(cycles, "row")


def frames(rng: np.random.Generator, size: Size) -> xr.Dataset:
    shape, days = size[1:], []
    state = matern_field(rng, shape, 30)
    for _ in range(size[0]):
        state = 0.9 * state + 0.44 * matern_field(rng, shape, 30)
        days.append(np.where(clouds(rng, shape, 0.6, 15), np.nan, state + 0.1 * rng.standard_normal(shape)))
    return xr.Dataset({"t": (("time", "y", "x"), np.array(days))}, {"time": np.arange(size[0])})


def views(rng: np.random.Generator, shape: Size) -> xr.Dataset:
    """Tracing takes longer than retrieving, so a long scene repeats its first lines."""
    block = simulated_views(rng, (min(shape[0], 512), shape[1]), "Aa,An,Af", Deck(), noise=0.01)[0]
    return block.isel(line=np.arange(shape[0]) % 512)


def mask(rng: np.random.Generator, shape: Size) -> xr.Dataset:
    confidence = cloud_mask(rng, 8 * power_law_field(rng, shape) - 2)[1]
    return xr.Dataset({"confidence": (("y", "x"), np.where(clouds(rng, shape, 0.02), np.nan, confidence))})


def radar_image(rng: np.random.Generator, shape: Size) -> xr.Dataset:
    return simulated_radar(rng, shape)[0]


@dataclass(frozen=True)
class Part:
    """A `tiny` run compiles the kernels. Memory should be `flat` if both sizes are cut into tiles."""

    simulate: Callable[[np.random.Generator, Size], xr.Dataset]
    tiny: Size
    small: Size
    large: Size
    options: dict[str, object] = field(default_factory=dict)
    flat: bool = False


PARTS = {
    "interpolate": Part(cloudy_field, (64, 64), (320, 320), (1012, 1012)),
    "windows": Part(cloudy_field, (64, 64), (768, 768), (2430, 2430), {"window": 256}, flat=True),
    "altimetry": Part(cycles_of_tracks, (1,), (2,), (20,), {"var": "sla", "resolution": 0.25, "step": "2D"}, flat=True),
    "assimilate": Part(frames, (4, 32, 32), (12, 160, 160), (120, 160, 160), flat=True),
    "cloud-height": Part(views, (64, 64), (512, 1536), (5120, 1536), flat=True),
    "cloud-fraction": Part(mask, (40, 40), (510, 510), (1613, 1613), flat=True),
    "terrain": Part(radar_image, (32, 32), (160, 256), (512, 800), {"law": "lambert"}),
}


def measured(retrieval: str, part: Part, size: Size) -> tuple[float, int, int]:
    """Seconds, the worker's peak bytes, and those that a dry run expects."""
    retrieval = "interpolate" if retrieval == "windows" else retrieval
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in part.options.items()]
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        source, out, function = f"{folder}/in.nc", f"{folder}/out.zarr", getattr(upsweep, retrieval.replace("-", "_"))
        part.simulate(np.random.default_rng(0), size).to_netcdf(source)
        plan = function(source, out, workers=1, dry_run=True, quiet=True, **part.options)
        seconds, _, worker = watched(retrieval, source, "-o", out, "--workers", "1", "--quiet", *flags)
    return seconds, worker, plan.worker_bytes


def judged(retrieval: str) -> list[bool]:
    part, met, runs, shares = PARTS[retrieval], [], [], []
    measured(retrieval, part, part.tiny)
    for size in (part.small, part.large):
        seconds, peak, planned = measured(retrieval, part, size)
        runs.append((seconds, peak))
        name = " x ".join(map(str, size))
        print(f"{retrieval}, {name}: {seconds:.0f} s and {peak / 1e9:.2f} GB; the plan has {planned / 1e9:.2f} GB")
        shares.append(planned / peak)
    (time, memory), good = np.divide(runs[1], runs[0]), all(0.7 <= share <= 1.3 for share in shares)
    met.append(
        verdict("`--dry-run` over the peak, at both sizes", "{:.2f} and {:.2f}".format(*shares), "0.7 to 1.3", good)
    )
    figure = f"{time:.1f} times ({runs[0][0]:.0f} s, then {runs[1][0]:.0f} s)"
    met.append(verdict(f"Time for ten times the input, at {name}", figure, "16 or less", time <= 16))
    if part.flat:
        met.append(
            verdict(
                "Peak for ten times the input",
                f"{memory:.2f} times ({peak / 1e9:.2f} GB)",
                "1.3 or less",
                memory <= 1.3,
            )
        )
    return met


if __name__ == "__main__":
    if set(sys.argv[1:]) - PARTS.keys():
        sys.exit(f"{__doc__}\nRETRIEVAL is one of {', '.join(PARTS)}")
    print(describe())
    sys.exit(not all([met for retrieval in sys.argv[1:] or PARTS for met in judged(retrieval)]))
