"""Real fields that are skewed, bounded, circular, dirty, or finer than the map: `messy_fields.py PART`."""

import sys

import numpy as np
import pandas as pd
import xarray as xr
from machine import DATA, verdict
from scipy import ndimage

import upsweep
from upsweep.core.link import Link
from upsweep.kernels.scores import SCORES, score_sums

PLAIN = {"transform": "none", "limits": "none", "robust": False, "quiet": True}


def opened(pattern: str) -> xr.Dataset:
    return xr.open_dataset(next(DATA.glob(pattern))).load().drop_encoding()


def blobs(shape: tuple[int, ...], width: float, share: float, seed: int) -> np.ndarray:
    depth = ndimage.gaussian_filter(
        np.random.default_rng(seed).normal(size=shape), [0] * (len(shape) - 2) + [width] * 2
    )
    return depth > np.quantile(depth, 1 - share)


def split(field: xr.DataArray, width: float = 4, seed: int = 0) -> tuple[xr.DataArray, xr.DataArray]:
    hidden = blobs(field.shape, width, 0.25, seed)
    return field.where(~hidden), field.where(hidden)


def rms(errors: np.ndarray) -> float:
    return float(np.sqrt(np.nanmean(np.square(errors))))


def alboran() -> xr.DataArray:
    data = opened("sst/alboranSST_small.nc")
    axes = {name: data[name].astype(float).round(2) for name in ("lat", "lon")}
    return data.SST.where(data["mask"] == 1).assign_coords(axes)


def crps_by_hand(retrieval, seen: xr.DataArray, hidden: xr.DataArray, link: Link, **options) -> float:
    """The values are transformed, mapped as they stand, and transformed back."""
    result = retrieval(seen.copy(data=link.forward(seen.values)).drop_attrs().rename("z"), **PLAIN, **options)
    both = np.isfinite(hidden.values + result.z.values)
    mean, sd, truth = (each.values[both].astype(float) for each in (result.z, result.z_sd, hidden))
    return score_sums(link, mean, sd, result.z_sd.noise_sd + 0 * sd, truth)[SCORES.index("crps")] / both.sum()


def transforms() -> list[bool]:
    chlorophyll, ice = opened("chlorophyll/modis.nc"), opened("ice/*.nc").cdr_seaice_conc_monthly[0].drop_vars("time")
    scenes = {
        "chlorophyll": (
            upsweep.assimilate, chlorophyll.chlor_a[20:60], {"mask": chlorophyll.sea},
            [Link("log", 0, floor=1e-6, straight=1e9), Link("sqrt", 0, floor=0)],
        ),
        "rain": (
            upsweep.interpolate, opened("rain/*.nc").precipitation, {},
            [Link("none", 0, floor=0), Link("sqrt", 0, floor=0), Link("log", 0, floor=0.025, straight=1e9)],
        ),
        "ice": (
            upsweep.interpolate, ice.where(ice <= 1), {}, [Link("none", 0, 1, 0, 1), Link("logit", 0, 1, 0.005, 0.995)],
        ),
    }  # fmt: skip
    met = []
    for name, (retrieval, field, options, links) in scenes.items():
        seen, hidden = split(field)
        result = retrieval(seen, quiet=True, **options)
        scores, best = (
            upsweep.score(result, hidden),
            min(crps_by_hand(retrieval, seen, hidden, k, **options) for k in links),
        )
        estimate = result[field.name].where(hidden.notnull())
        top = upsweep.score(result, hidden.where(estimate >= estimate.quantile(0.9).item()))["coverage"]
        met += [
            verdict(
                f"{name}: coverage", f"{scores['coverage']:.3f}", "0.92 to 0.98", 0.92 <= scores["coverage"] <= 0.98
            ),
            verdict(f"{name}: in the top tenth", f"{top:.3f}", "0.88", top >= 0.88),
            verdict(f"{name}: CRPS", f"{scores['crps']:.4f}", f"{best:.4f}, by hand", scores["crps"] <= best),
        ]
    return met


def outliers() -> list[bool]:
    """2% of the pixels are 1 to 4 K too cold."""
    rng, met, sst = np.random.default_rng(0), [], alboran()
    for name, retrieval, field in ("one day", upsweep.interpolate, sst[0]), ("ten days", upsweep.assimilate, sst):
        (seen, hidden), patches = split(field), ndimage.label(blobs(field.shape, 3, 0.02, 1))[0]
        errors = {
            "singly": (rng.random(field.shape) < 0.02) * rng.uniform(1, 4, field.shape),
            "in patches": (patches > 0) * rng.uniform(1, 4, patches.max() + 1)[patches],
        }
        clean, believed = (
            upsweep.score(retrieval(seen, robust=each, quiet=True), hidden)["rmse"] for each in (None, False)
        )
        met.append(
            verdict(
                f"{name}, clean: RMSE over --no-robust's", f"{clean / believed:.3f}", "1.01", clean < 1.01 * believed
            )
        )
        for kind, cold in errors.items():
            scores = upsweep.score(retrieval(seen.copy(data=seen.values - cold), quiet=True), hidden)
            ratio, covered = scores["rmse"] / clean, scores["coverage_without_noise"]
            met.append(verdict(f"{name}, {kind}: RMSE over the clean run's", f"{ratio:.3f}", "1.1", ratio < 1.1))
            met.append(verdict(f"{name}, {kind}: coverage of _sd alone", f"{covered:.3f}", "0.92", covered >= 0.92))
    return met


def cells() -> list[bool]:
    """The three clearest days, under the clouds of others. The truth is the mean of cells that are nine tenths seen."""
    sst, met = alboran()[:, :200, :300], []
    days = np.argsort(-sst.count(["lat", "lon"]).values)
    for ratio in 2, 5, 10:
        rows, side = [], {"lat": ratio, "lon": ratio}
        for day, donor in zip(days[:3], days[3:], strict=False):
            whole, seen = sst[day].coarsen(side), sst[day].where(sst[donor].notnull().values)
            result = upsweep.interpolate(seen, resolution=0.02 * ratio, bounds=(-6, 34, -1e-6, 38 - 1e-6), quiet=True)
            truth = whole.mean().where(whole.count() >= 0.9 * ratio**2).values
            found = [result.SST.values - truth, result.SST_sd.values, seen.coarsen(side).mean().values - truth]
            rows.append(np.array(found)[:, np.isfinite(truth)])
        errors, sds, binned = np.hstack(rows)
        covered, gain = np.mean(np.abs(errors) < 1.96 * sds), rms(errors[np.isfinite(binned)]) / rms(binned)
        met.append(verdict(f"{ratio} times: coverage", f"{covered:.3f}", "0.92 to 0.98", 0.92 <= covered <= 0.98))
        met.append(verdict(f"{ratio} times: RMSE over binning's", f"{gain:.3f}", "1", gain <= 1))
    return met


def variables() -> list[bool]:
    seen, hidden = split(opened("wind/*.nc").wind_dir[:, :21].reset_coords(drop=True), 3)
    ours = upsweep.score(upsweep.interpolate(seen, quiet=True), hidden)
    sine, cosine = (
        upsweep.interpolate(f(np.radians(seen)).drop_attrs().rename("z"), **PLAIN).z for f in (np.sin, np.cos)
    )
    by_hand = rms((np.degrees(np.arctan2(sine, cosine)) - hidden + 180) % 360 - 180)
    meuse, squares = pd.read_csv(DATA / "points/meuse.csv"), np.zeros(2)
    for third in range(3):
        known = meuse.index % 3 == third
        given, wanted = meuse[["x", "y", "zinc"]].assign(cadmium=meuse.cadmium.where(known)), meuse[~known]
        for at, names in enumerate(("cadmium", "cadmium,zinc")):
            result = upsweep.interpolate(given, var=names, at=wanted[["x", "y"]], quiet=True)
            squares[at] += upsweep.score(result, wanted, var="cadmium")["rmse"] ** 2
    gain = 1 - np.sqrt(squares[1] / squares[0])
    return [
        verdict(
            "Wind direction: RMSE", f"{ours['rmse']:.2f}", f"{by_hand:.2f}, by hand", ours["rmse"] <= 1.001 * by_hand
        ),
        verdict("Wind direction: coverage", f"{ours['coverage']:.3f}", "", True),
        verdict("Cadmium: gain in RMSE from zinc", f"{gain:.3f}", "0.2", gain >= 0.2),
    ]


if __name__ == "__main__":
    sys.exit(not all({part.__name__: part for part in (transforms, outliers, cells, variables)}[sys.argv[1]]()))
