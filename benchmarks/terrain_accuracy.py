"""terrain on simulated hills at the thesis's settings; or, given their folder, on envisat.nc and envisat_truth.nc."""

import json
import sys

import numpy as np
import xarray as xr
from machine import in_process, verdict
from scipy import ndimage

import upsweep
from upsweep.examples.simulations import simulated_radar

SHAPE, SEEDS = (64, 128), range(100, 106)
# The thesis's resolution is 120 m in azimuth and 230 m in range.
CASES = {
    "Smooth hills": ({"smoothness": 10.0}, {}),
    "Rough hills": ({"smoothness": 1.5}, {}),
    "Smooth hills, blurred, with --law and --psf": (
        {"smoothness": 10.0, "resolution": (1.2, 2.3)},
        {"law": "lambert", "psf": (120, 230)},
    ),
}


def hills() -> list[bool]:
    met = []
    for title, (scene, flags) in CASES.items():
        found = []
        for seed in SEEDS:
            image, truth = simulated_radar(np.random.default_rng(seed), SHAPE, **scene)
            result = upsweep.terrain(image, quiet=True, **flags)
            error, sd = (result.height - truth + truth.mean()).values, result.height_sd.values
            found.append([error.std() / float(truth.std()), np.mean(abs(error) < 1.96 * sd), np.mean(error**2 / sd**2)])
        ratios, coverages, squares = np.array(found).T
        print(f"{title}: RMSE over a flat surface's {ratios.round(2)}, coverage {coverages.round(3)}")
        met.append(verdict("Mean RMSE over a flat's", f"{ratios.mean():.2f}", "0.6 or less", ratios.mean() <= 0.6))
        met.append(verdict("Coverage", f"{coverages.mean():.3f}", "0.85 or more", coverages.mean() >= 0.85))
        spread = squares.mean() ** 0.5
        met.append(verdict("Errors over their sds, rms", f"{spread:.2f}", "0.5 or more", spread >= 0.5))
    return met


def envisat(folder: str) -> list[bool]:
    truth, met = xr.load_dataset(f"{folder}/envisat_truth.nc").height.astype(float), []
    reference = xr.full_like(truth, np.nan)
    reference[::32, ::32] = truth[::32, ::32]
    for title, flags, least in (
        ("With a reference", {"reference": reference}, 0.9),
        ("Without", {}, 0.86),
        ("Without, --law muhleman", {"law": "muhleman"}, 0.86),
    ):
        result = upsweep.terrain(f"{folder}/envisat.nc", quiet=True, **flags)
        scores = upsweep.score(result, truth if "reference" in flags else truth - truth.mean())
        slopes = [np.gradient(ndimage.gaussian_filter(map_, 3), axis=1).ravel() for map_ in (result.height, truth)]
        rmse, coverage, alike = scores["rmse"], scores["coverage"], np.corrcoef(*slopes)[0, 1]
        print(f"{title}: RMSE {rmse:.1f} m, where a flat has {truth.std():.1f}; coverage {coverage:.3f}")
        print(json.loads(result.upsweep_fit))
        met.append(verdict("Correlation of range slopes", f"{alike:.3f}", f"{least} or more", alike >= least))
        if "reference" in flags:
            met.append(verdict("RMSE", f"{rmse:.1f} m", "13 or less", rmse <= 13))
            met.append(verdict("Coverage", f"{coverage:.3f}", "0.85 or more", coverage >= 0.85))
    return met


if __name__ == "__main__":
    with in_process():
        sys.exit(not all(envisat(sys.argv[-1]) if sys.argv[1:] else hills()))
