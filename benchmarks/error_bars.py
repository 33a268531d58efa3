"""Coverage of 95% intervals, with default options, on fields that are smooth on the left and rough on the right."""

import sys
from collections.abc import Callable

import numpy as np
import xarray as xr
from machine import verdict
from scipy import ndimage

import upsweep
from upsweep.kernels.simulate import clouds, matern_field

SHAPE = (200, 280)
SEEDS = (101, 102, 103)
RIGHT = np.arange(SHAPE[1]) >= SHAPE[1] // 2
TENFOLD = np.where(RIGHT, 10, 1)


def blurred_noise(rng: np.random.Generator, width: float) -> np.ndarray:
    field = ndimage.gaussian_filter(rng.standard_normal(SHAPE), width, mode="wrap")
    return field / field.std()


SCENES: dict[str, Callable[[np.random.Generator], np.ndarray]] = {
    "Ten times the amplitude": lambda rng: TENFOLD * matern_field(rng, SHAPE, 25),
    "A tenth of the range": lambda rng: np.where(RIGHT, matern_field(rng, SHAPE, 6), matern_field(rng, SHAPE, 60)),
    "Ten times the texture": lambda rng: 3 * blurred_noise(rng, 20) + TENFOLD / 10 * matern_field(rng, SHAPE, 8),
    "Smoother than the prior": lambda rng: TENFOLD * blurred_noise(rng, 3),
}


def main() -> int:
    met = []
    for name, scene in SCENES.items():
        coverages = []
        for seed in SEEDS:
            rng = np.random.default_rng(seed)
            data = xr.DataArray(scene(rng) + 0.03 * rng.standard_normal(SHAPE), dims=("y", "x"))
            hidden = clouds(rng, SHAPE, 0.3, 15)
            result = upsweep.interpolate(data.where(~hidden), quiet=True)
            coverages.append([upsweep.score(result, data.where(hidden & part))["coverage"] for part in (~RIGHT, RIGHT)])
        for part, values in zip(("smooth", "rough"), np.transpose(coverages), strict=True):
            low, high = values.min(), values.max()
            met.append(
                verdict(
                    f"{name}, {part} part", f"{low:.3f} to {high:.3f}", "0.91 to 0.98", low >= 0.91 and high <= 0.98
                )
            )
    return not all(met)


if __name__ == "__main__":
    sys.exit(main())
