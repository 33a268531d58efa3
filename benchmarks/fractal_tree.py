"""The fractal prior: its speed beside the exact tree, its growth with the grid, and its accuracy.

One part: [speed [SIDE] | sweeps [SIDE...] | command [SIDE...] | accuracy [SCENE...] | heaton]

Kernels and sweeps run on one thread.
"""

import json
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import xarray as xr
import zarr
from machine import DATA, describe, in_process, verdict, watched
from sweeps import System, warm_up
from threadpoolctl import threadpool_limits

import upsweep
from upsweep.core.region import Region, chunks
from upsweep.kernels.fractal.model import Model, offsets
from upsweep.kernels.fractal.sweeps import Posterior, Readings
from upsweep.kernels.simulate import clouds, matern_field, power_law_field, sea_temperature
from upsweep.storage.inputs.blocks import Block
from upsweep.storage.location import Location
from upsweep.tasks.fractal import solve as fractal
from upsweep.tasks.fractal.data import FractalInput
from upsweep.tasks.fractal.fit import Fitted

SIDES, SHIFTS, MODEL = (2048, 4096, 8192, 16384), 13, Model(0.6, 30.0, 2.2, 0.05)
# Each scene's field and noise.
SCENES = {
    "power-law": (lambda rng, shape: power_law_field(rng, shape), 0.05),
    "matern": (lambda rng, shape: matern_field(rng, shape, 60), 0.05),
    "noisy": (lambda rng, shape: matern_field(rng, shape, 60, 0.5), 0.3),
    "front": (sea_temperature, 0.1),
}
RUNS = {
    "one tree": {"prior": "fractal", "shifts": 1},
    "fractal": {"prior": "fractal"},
    "with amplitude": {"prior": "fractal", "local_amplitude": True},
    "planes": {"prior": "fractal", "planes": True},
    "two-scale": {},
}


class Repeating:
    """A cloudy scene, repeated without end, in place of the staged input."""

    def __init__(self) -> None:
        rng, shape = np.random.default_rng(0), (1000, 1000)
        field = matern_field(rng, shape, 60) + 0.05 * rng.standard_normal(shape)
        self.scene = np.where(clouds(rng, shape, 0.4), np.nan, field)

    def read(self, region: Region) -> Block:
        values = self.scene.take(region.lines[0], 0, mode="wrap").take(region.lines[1], 1, mode="wrap")[None]
        return Block(values, 0 * values, values[:0], np.ones(region.shape, bool))


def speed(side: str = "2048") -> bool:
    """The exact tree takes about 10 GB at 2048². A smaller side is scaled by its pixels, which flatters that tree."""
    block, ours = Repeating().read(whole := Region.of((2048, 2048))), {}
    for shifts in (1, SHIFTS) * 3:
        started = time.process_time()
        pixels = Readings.of_maps(whole, block.values, block.sds).pixels(MODEL)[0]
        Posterior.of(pixels, MODEL, offsets(shifts)).moments()
        ours[shifts] = min(ours.get(shifts, np.inf), time.process_time() - started)
    del block, pixels
    warm_up()
    theirs = System.cloudy((int(side),) * 2).solved()[0]
    print(f"Exact at {side}²: {theirs:.1f} s. At 2048², one tree: {ours[1]:.2f} s; {SHIFTS}: {ours[SHIFTS]:.2f} s")
    theirs *= (2048 / int(side)) ** 2
    return all([
        verdict(f"Faster than exact at 2048², --shifts {shifts}", f"{theirs / own:.0f} times", "50", theirs / own >= 50)
        for shifts, own in ours.items()
    ])  # fmt: skip


def swept(side: int) -> tuple[float, int]:
    """The product's own tasks, but for reading and writing the maps: seconds and peak bytes."""
    with tempfile.TemporaryDirectory() as folder:
        scratch, tiles, found = Location.of(folder), chunks((side, side), 1024), Fitted(MODEL)
        found.save(saved := scratch / "model.npz")
        data = FractalInput((side, side), Repeating(), None, None)
        forest, started = fractal.Forest(data, saved, offsets(SHIFTS), 6, scratch), time.process_time()
        for tile in tiles:
            fractal.sweep_up(forest, tile)
        fractal.merge(forest, tiles, tiles)
        for tile in tiles:
            fractal.solved(forest, found, tile)[0].moments()
        return time.process_time() - started, 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def flat(sides: list[int], seconds: list[float], peaks: list[int]) -> bool:
    slower, larger = seconds[-1] / seconds[0] * (sides[0] / sides[-1]) ** 2, peaks[-1] / peaks[0]
    return all([
        verdict(f"Time a pixel, {sides[-1]}² over {sides[0]}²", f"{slower:.2f}", "1.25 or less", slower <= 1.25),
        verdict(f"Peak memory, {sides[-1]}² over {sides[0]}²", f"{larger:.2f}", "1.25 or less", larger <= 1.25),
    ])  # fmt: skip


def sweeps(*given: str) -> bool:
    sides, costs = list(map(int, given or SIDES)), []
    for side in sides:
        with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
            costs.append(cost := fresh.submit(swept, side).result())
        print(f"{side}²: {cost[0]:.1f} s, {cost[0] / side**2 * 1e9:.0f} ns a pixel, {cost[1] / 1e9:.2f} GB", flush=True)
    return flat(sides, *map(list, zip(*costs, strict=True)))


def command(*given: str) -> bool:
    sides, costs, scene = list(map(int, given or SIDES)), [], Repeating()
    for side in sides:
        with tempfile.TemporaryDirectory() as folder:
            array = zarr.create_group(source := f"{folder}/in.zarr").create_array(
                "t", shape=(side, side), chunks=(1024, 1024), dtype="float32", dimension_names=("y", "x")
            )
            for part in chunks((side, side), 1024):
                array[part.slices] = scene.read(part).values[0]
            flags = "--prior", "fractal", "--workers", "1"
            seconds, client, worker = watched("interpolate", source, "-o", f"{folder}/out.zarr", *flags)
        print(f"{side}²: {seconds:.0f} s; client {client / 1e9:.2f}, worker {worker / 1e9:.2f} GB", flush=True)
        costs.append((seconds, max(client, worker)))
    return len(sides) == 1 or flat(sides, *map(list, zip(*costs, strict=True)))


def accuracy(*names: str) -> bool:
    """In the gaps of three scenes of each kind. Only the first is given to the exact tree, and compared by RMSE."""
    met, shape = [], (256, 256)
    with in_process():
        for name in names or SCENES:
            (field, noise), errors, covered = SCENES[name], {}, {}
            for seed in (100, 101, 102):
                rng = np.random.default_rng([seed, list(SCENES).index(name)])
                truth, gaps = field(rng, shape), clouds(rng, shape, 0.4, 15)
                values = np.where(gaps, np.nan, truth + noise * rng.standard_normal(shape))
                for run in RUNS if seed == 100 else ("fractal", "planes"):
                    data = xr.DataArray(values, dims=("y", "x"), name="t")
                    result = upsweep.interpolate(data, quiet=True, **RUNS[run])
                    error = np.abs(result.t.values - truth)
                    inside = error < 1.96 * result.t_sd.values
                    errors.setdefault(run, np.sqrt(np.mean(error[gaps] ** 2)))
                    covered.setdefault(run, []).append((inside[gaps].mean(), inside[~gaps].mean()))
            for run, (in_gaps, measured) in ((run, np.mean(each, axis=0)) for run, each in covered.items()):
                print(f"{name:10} {run:15} RMSE {errors[run]:.3f}; coverage {in_gaps:.3f}, measured {measured:.3f}")
            share = np.mean(covered["fractal"], axis=0)[0]
            met.append(verdict(f"Coverage in gaps, {name}", f"{share:.3f}", "0.93 to 0.97", 0.93 <= share <= 0.97))
    return all(met)


def heaton(folder: str = str(DATA / "lst")) -> bool:
    with in_process():
        for run in ("one tree", "fractal", "with amplitude", "planes"):
            started = time.perf_counter()
            result = upsweep.interpolate(f"{folder}/heaton.nc", quiet=True, **RUNS[run])
            seconds = time.perf_counter() - started
            print(f"{run}: {seconds:.0f} s", json.dumps(upsweep.score(result, f"{folder}/heaton_truth.nc")))
    return True


if __name__ == "__main__":
    print(describe())
    parts = {part.__name__: part for part in (speed, sweeps, command, accuracy, heaton)}
    with threadpool_limits(1):
        chosen = [parts[sys.argv[1]]] if sys.argv[1:] else parts.values()
        sys.exit(not all([part(*sys.argv[2:]) for part in chosen]))
