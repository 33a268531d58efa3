"""terrain's two samplers on the thesis's 256 x 192 (`chains`), and the command's memory at 2048² (`memory`)."""

import sys
import tempfile
import time

import numpy as np
import xarray as xr
from machine import describe, verdict, watched

from upsweep.core.radar_geometry import KnownHeights
from upsweep.examples.simulations import simulated_radar
from upsweep.kernels.terrain.fit import fit_scene
from upsweep.kernels.terrain.gibbs import gibbs_chain
from upsweep.kernels.terrain.hamiltonian import hamiltonian_chains
from upsweep.kernels.terrain.scene import Scene
from upsweep.kernels.terrain.settings import Settings
from upsweep.kernels.terrain.summary import mixing
from upsweep.tasks.threads import one_blas_thread

CHAINS, DRAWS = 2, 150


def chains() -> list[bool]:
    power = simulated_radar(np.random.default_rng(0), (192, 256))[0].intensity.values
    edges = (100.0 * np.arange(length + 1) for length in power.shape)
    scene = Scene(power, np.ones(power.shape), *edges, np.full(256, np.radians(23)), KnownHeights.of(np.zeros((4, 0))))
    fit, rates = fit_scene(scene, Settings()), []
    problem = fit.posterior(), fit.mode, DRAWS, np.random.default_rng(0)
    samplers = {
        "hamiltonian": lambda: hamiltonian_chains(*problem, CHAINS),
        "gibbs": lambda: [gibbs_chain(*problem) for _ in range(CHAINS)],
    }
    for name, sampler in samplers.items():
        started = time.process_time()
        found = mixing(sampler(), True)
        seconds = time.process_time() - started
        print(f"{name}: {found} in {seconds:.0f} CPU seconds")
        rates.append(found["ess_bulk"] / seconds)
    # Chains that have not moved at all still count as one draw each, so this is a lower bound.
    ratio = rates[0] / rates[1]
    return [verdict("Effective samples a second, over Gibbs's", f"{ratio:.0f}", "30 or more", ratio >= 30)]


def memory() -> list[bool]:
    image, truth = simulated_radar(np.random.default_rng(0), (2048, 2048))
    with tempfile.TemporaryDirectory() as folder:
        image.to_netcdf(f"{folder}/in.nc")
        flags = "--workers", "2", "--law", "lambert", *sys.argv[2:]
        seconds, _, peak = watched("terrain", f"{folder}/in.nc", "-o", f"{folder}/out.zarr", *flags)
        result = xr.open_zarr(f"{folder}/out.zarr").load()
    error = result.height - truth + truth.mean()
    covered = (abs(error) < 1.96 * result.height_sd).mean()
    print(f"2048² takes {seconds:.0f} s; RMSE over a flat's {error.std() / truth.std():.2f}, coverage {covered:.3f}")
    return [verdict("Peak of a worker at 2048²", f"{peak / 1e9:.2f} GB", "4 GB or less", peak <= 4e9)]


if __name__ == "__main__":
    parts = {"chains": chains, "memory": memory}
    if not sys.argv[1:] or sys.argv[1] not in parts:
        sys.exit(__doc__)
    with one_blas_thread():
        print(describe())
        sys.exit(not all(parts[sys.argv[1]]()))
