"""Ten daily NASA-SSH files, given as arguments: accuracy on withheld passes, time and memory, beside local kriging.

Simulated seas follow: with errors that missions and passes share, and with an error of the geoid.
"""

import itertools
import sys
import tempfile
import time

import numpy as np
import pandas as pd
import xarray as xr
from local_kriging import in_space, krige
from machine import describe, verdict, watched
from scipy import ndimage, spatial

import upsweep
from upsweep.examples.simulations import simulated_tracks, with_shared_errors

SMALL_SEAS = {"Gulf of Mexico and Caribbean": (-98, 8, -56, 32), "Tasman Sea": (148, -48, 176, -26)}
# The model was not developed on these.
SMALL_SEAS |= {"Mediterranean": (-6, 30, 37, 46), "South China Sea": (105, 2, 122, 23)}
SIMULATED = -60, 25, -40, 41
TUNING_POINTS, TIMED_PIXELS = 4000, 40_000


def read(paths: list[str]) -> pd.DataFrame:
    names = {"longitude": "lon", "latitude": "lat", "ssh": "sla", "pass": "pass"}
    days = []
    for path in paths:
        with xr.open_dataset(path) as day:
            days.append(pd.DataFrame({ours: day[name].values[day.nasa_flag == 0] for name, ours in names.items()}))
    points = pd.concat(days).dropna()
    return points.assign(lon=(points.lon + 180) % 360 - 180)


def filtered(points: pd.DataFrame) -> pd.DataFrame:
    """Like DUACS's tracks: each unbroken run is smoothed over about 65 km, and every other point is kept."""
    steps = np.linalg.norm(np.diff(in_space(points.lon, points.lat), axis=0), axis=1)
    runs = points.groupby(np.r_[0, np.cumsum(steps > 30)])
    return pd.concat(run.assign(sla=ndimage.gaussian_filter1d(run.sla.values, 2.2))[::2] for _, run in runs)


def kriged(known: pd.DataFrame, wanted: pd.DataFrame, length: float, nugget: float) -> np.ndarray:
    return krige(in_space(known.lon, known.lat), known.sla.values, in_space(wanted.lon, wanted.lat), length, nugget)[0]


def rms(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(errors**2)))


def tuned(known: pd.DataFrame, fold: int) -> tuple[float, float]:
    """The length and nugget that best predict other passes."""
    hidden = known["pass"] % 7 == (fold + 3) % 7
    trial = known[hidden].sample(min(TUNING_POINTS, hidden.sum()), random_state=0)
    settings = itertools.product((70, 100, 150, 220), (0.4, 1.6, 5))
    return min(settings, key=lambda each: rms(kriged(known[~hidden], trial, *each) - trial.sla))


def energies(known: pd.DataFrame, wanted: pd.DataFrame) -> np.ndarray:
    """The sd of the 300 nearest measurements that the map was given."""
    nearest = spatial.KDTree(in_space(known.lon, known.lat)).query(in_space(wanted.lon, wanted.lat), 300)[1]
    return known.sla.values[nearest].std(axis=1)


def withheld(name: str, data: object, points: pd.DataFrame, folds: int, **options: object) -> list[bool]:
    """Every seventh pass is withheld. A small sea has few, so the scores of several such folds are pooled."""
    rows = []
    for fold in range(folds):
        known, truth = points[points["pass"] % 7 != fold], points[points["pass"] % 7 == fold]
        result = upsweep.altimetry(data, resolution=0.25, where=f"pass % 7 != {fold}", quiet=True, **options)
        # Both are scored where the map has a value.
        truth = truth[
            np.isfinite(result.sla.interp(lat=("row", truth.lat.values), lon=("row", truth.lon.values)).values)
        ]
        energy = energies(known, truth)
        truth = truth.assign(peer=kriged(known, truth, *tuned(known, fold)) - truth.sla)
        parts = {"all": truth, "quiet half": truth[energy < np.median(energy)]}
        parts["most energetic tenth"] = truth[energy > np.quantile(energy, 0.9)]
        for label, part in parts.items():
            scores = upsweep.score(result, part, var="sla")
            squares = scores["rmse"] ** 2, rms(part.peer) ** 2, rms(part.sla - known.sla.mean()) ** 2
            rows.append([label, len(part), *(len(part) * np.array([*squares, scores["coverage"]]))])
    sums = pd.DataFrame(rows, columns=["part", "n", "ours", "peer", "none", "coverage"]).groupby("part").sum()
    means = sums.div(sums.n, axis=0)
    ours, peer, none = means.loc["all", ["ours", "peer", "none"]] ** 0.5
    print(f"{name}, {len(points):,} points. With no map the RMSE is {none:.4f} m")
    return [verdict("RMSE", f"{ours:.4f}", f"kriging's {peer:.4f}", ours <= peer)] + [
        verdict(f"Coverage, {label}", f"{coverage:.3f}", "0.91 to 0.98", 0.91 <= coverage <= 0.98)
        for label, coverage in means.coverage.items()
    ]


def cost(paths: list[str], points: pd.DataFrame) -> list[bool]:
    with tempfile.TemporaryDirectory() as folder:
        out = f"{folder}/map.zarr"
        flags = "--resolution", "0.25", "--currents", "--workers", "2", "--quiet"
        seconds, _, worker = watched("altimetry", *paths, "-o", out, *flags)
        pixels = xr.open_zarr(out).sla.to_dataframe().reset_index()
    # Kriging's cost is the same for every pixel, so a sample of them is timed.
    started = time.perf_counter()
    kriged(points, pixels.sample(TIMED_PIXELS, random_state=0), 150, 0.4)
    peer = (time.perf_counter() - started) * len(pixels) / TIMED_PIXELS
    print(f"{len(points):,} points to {len(pixels):,} pixels: {seconds:.0f} s, and {peer:.0f} s for kriging")
    return [
        verdict("Time over kriging's", f"{seconds / peer:.2f}", "under 1", seconds < peer),
        verdict("Peak memory of a worker", f"{worker / 1e9:.2f} GB", "4 GB or less", worker <= 4e9),
    ]


def small_seas(paths: list[str], points: pd.DataFrame) -> list[bool]:
    met = []
    for name, bounds in SMALL_SEAS.items():
        inside = points[points.lon.between(*bounds[::2]) & points.lat.between(*bounds[1::2])]
        met += withheld(name, paths, inside, 7, bounds=bounds)
        if name == "Mediterranean":
            table = (inside := filtered(inside)).reset_index(drop=True).to_xarray()
            table.sla.attrs["units"] = "m"
            met += withheld(f"{name}, filtered", table, inside, 7, bounds=bounds)
    return met


def quiet_sea(seeds: range = range(100, 112)) -> list[bool]:
    """With 5 cm between the missions, of which the first is the reference, and passes that err by 3 cm."""
    rows, off = [], dict.fromkeys(("pass_sd", "pass_tilt_sd", "arc_sd", "long_arc_sd"), 0)
    for seed in seeds:
        tracks, truth = simulated_tracks(rng := np.random.default_rng(seed), quiet=True)
        spoilt, offsets = with_shared_errors(rng, tracks, 0.05, 0.03)
        runs = (tracks, {}), (spoilt, {"sensor": "none", "param": off}), (spoilt, {"reference_sensor": "A"})
        results = [upsweep.altimetry(data, bounds=SIMULATED, quiet=True, **options) for data, options in runs]
        scores = [upsweep.score(result, truth, var="sla", exact_truth=True) for result in results]
        covered = np.mean(np.abs(results[2].pass_error.values - offsets) < 1.96 * results[2].pass_error_sd.values)
        rows.append([*(each["rmse"] ** 2 for each in scores), scores[0]["coverage"], scores[2]["coverage"], covered])
    means = np.mean(rows, axis=0)
    (clean, blind, ours), (of_clean, coverage, of_passes) = means[:3] ** 0.5, means[3:]
    print(f"A quiet sea. Clean: RMSE {clean:.4f} m, coverage {of_clean:.3f}. Without shared errors' terms: {blind:.4f}")
    return [
        verdict("RMSE over the clean run's", f"{ours / clean:.2f}", "1.2 or less", ours <= 1.2 * clean),
        verdict("Coverage", f"{coverage:.3f}", "0.92 to 0.98", 0.92 <= coverage <= 0.98),
        verdict("Coverage of pass_error", f"{of_passes:.3f}", "0.92 to 0.98", 0.92 <= of_passes <= 0.98),
    ]


def seamounts(seeds: range = range(100, 106)) -> list[bool]:
    """With only the geoid's slope to tell where its error is. The scores are of pixels where that is over 2 cm rms."""
    rows = []
    for seed in seeds:
        tracks, truth = simulated_tracks(np.random.default_rng(seed), seamounts=6)
        plain, joint = (upsweep.altimetry(tracks, bounds=SIMULATED, geoid=g, quiet=True) for g in (None, truth.geoid))
        inside = [np.abs(joint[name] - truth[name]) < 1.96 * joint[f"{name}_sd"] for name in ("geoid_error", "sla")]
        maps = plain.sla - truth.sla, joint.sla - truth.sla, *inside
        rows.append([each.values[truth.geoid_sd.values > 0.02] for each in maps])
    plain, joint, *covered = np.hstack(rows)
    print(f"Seamounts. Sea level's RMSE is {rms(plain):.3f} m without --geoid, and {rms(joint):.3f} with it")
    return [
        verdict(f"Coverage of {name}", f"{each.mean():.3f}", "0.9 or more", each.mean() >= 0.9)
        for name, each in zip(("geoid_error", "sla"), covered, strict=True)
    ]


def main(paths: list[str]) -> int:
    points = read(paths)
    met = cost(paths, points) + withheld("The globe", paths, points, 1)
    met += small_seas(paths, points) + quiet_sea() + seamounts()
    print(describe())
    return not all(met)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]) if sys.argv[1:] else __doc__)
