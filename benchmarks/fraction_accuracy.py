"""cloud-fraction under both logits: the study of Sengupta et al. (2016), section 6.3.

Given the path of frk_modis.nc, it also predicts the pixels that the two splits of that real mask hold out.
"""

import sys
import time

import numpy as np
import xarray as xr
from machine import describe, in_process, verdict

import upsweep
from upsweep.core.region import Region
from upsweep.core.seeds import stream
from upsweep.kernels.cloud_fraction.basis import Basis
from upsweep.kernels.simulate import cloud_mask, clouds, power_law_field

SHAPE = (300, 400)
SCENES = 3
LATENTS = ("field", "basis")


def model_logit(rng: np.random.Generator) -> np.ndarray:
    basis = Basis.over(SHAPE)
    coefficients = rng.standard_normal(len(basis.resolution)) * np.array([0.5, 1.5, 1.0])[basis.resolution]
    return basis.at_pixels(coefficients, Region.of(SHAPE), np.zeros(SHAPE, bool)) + rng.standard_normal(SHAPE)


def power_law_logit(rng: np.random.Generator) -> np.ndarray:
    return 3 * power_law_field(rng, SHAPE)


def block_means(values: np.ndarray, side: int) -> np.ndarray:
    return values.reshape(len(values) // side, side, -1, side).mean(axis=(1, 3))


def figures(result: xr.Dataset, truth: np.ndarray, where: np.ndarray) -> tuple[float, ...]:
    """Bias, the plug-in's bias, the ratio of their mean squared errors, and the coverage."""
    error, plain = ((result[name].values - truth)[where] for name in ("cloud_fraction", "cloud_fraction_plug_in"))
    covered = (result.cloud_fraction_lower - 1e-9 <= truth) & (truth <= result.cloud_fraction_upper + 1e-9)
    return error.mean(), plain.mean(), np.mean(error**2) / np.mean(plain**2), covered.values[where].mean()


def study() -> list[bool]:
    print("Worst of three scenes: bias, the plug-in's bias, ratio of mean squared errors, coverage; coverage in gaps")
    judged = []
    for logit in (model_logit, power_law_logit):
        for latent in LATENTS:
            rows = []
            for scene in range(SCENES):
                rng = stream(scene, logit.__name__)
                clear, confidence = cloud_mask(rng, logit(rng) - 0.5)
                gaps = clouds(rng, SHAPE, 0.1)
                mask = xr.DataArray(np.where(gaps, np.nan, confidence), dims=("y", "x"))
                result, truth = upsweep.cloud_fraction(mask, latent=latent, quiet=True), block_means(~clear, 5)
                hidden = block_means(gaps, 5)
                rows.append([*figures(result, truth, hidden == 0), figures(result, truth, hidden == 1)[-1]])
            bias, plain, ratio, coverage, in_gaps = np.transpose(rows)
            judged.append((np.abs(bias).max(), ratio.max(), coverage.min()))
            worst = "{0:.4f} {3:.3f} {1:.3f} {2:.3f}".format(*judged[-1], plain.max())
            print(f"  {logit.__name__:16} --latent {latent}: {worst}; {in_gaps.min():.3f}")
    (bias, ratio, _), coverage = np.max(judged, axis=0), np.min(judged, axis=0)[2]
    return [
        verdict("Largest bias", f"{bias:.4f}", "0.01 or less", bias <= 0.01),
        verdict("Largest ratio of mean squared errors", f"{ratio:.3f}", "0.2 or less", ratio <= 0.2),
        verdict("Least coverage", f"{coverage:.3f}", "0.93 or more", coverage >= 0.93),
    ]


def real_mask(path: str) -> list[bool]:
    data, met = xr.load_dataset(path), []
    for split, most, least in (("train_random", 0.085, 0.955), ("train_block", 0.195, 0.765)):
        for latent in reversed(LATENTS):
            started = time.perf_counter()
            result = upsweep.cloud_fraction(data.cloudy.where(data[split] == 1), invert=True, latent=latent, quiet=True)
            seconds, scores = time.perf_counter() - started, upsweep.score(result, data.cloudy.where(data[split] == 0))
            print(f"{split}, --latent {latent}: Brier {scores['brier']:.4f}, AUC {scores['auc']:.4f}, {seconds:.0f} s")
        met.append(verdict("The default's Brier score", f"{scores['brier']:.4f}", f"{most}", scores["brier"] <= most))
        met.append(verdict("The default's AUC", f"{scores['auc']:.4f}", f"{least}", scores["auc"] >= least))
    return met


def main(*real: str) -> int:
    print(describe())
    with in_process():
        return not all([*(each for path in real for each in real_mask(path)), *study()])


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
