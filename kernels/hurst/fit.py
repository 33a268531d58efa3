"""From samples to estimates and standard errors, in the data's own unit."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import chdtr

from upsweep.core.options.hurst import HURST_LIMITS, HurstMethod
from upsweep.kernels.hurst.haar import HaarTree
from upsweep.kernels.hurst.model import ANISOTROPIC, ISOTROPIC, Samples
from upsweep.kernels.hurst.scoring import maximise
from upsweep.kernels.hurst.vecchia import Vecchia

_Z = 1.959964
# The start, the limits and the longest step of each kind of parameter, where neighbours differ by about 1.
_SEARCH = {
    "hurst": (0.5, *HURST_LIMITS, 0.25),
    "amplitude": (-0.2, -25.0, 10.0, 1.0),
    "shear": (0.0, -0.999, 0.999, 0.4),
    "noise": (0.05, 0.0, np.inf, np.inf),
}
# A scale misfits if chance is this unlikely a cause, and its variance is off by this factor.
_CHANCE, _FACTOR = 1e-5, 1.5


class Fit(NamedTuple):
    """`misfit` is the lag, in steps, from which the data stray most from the law, and the ratio of the variances."""

    estimates: dict[str, float]
    is_settled: bool
    misfit: tuple[int, float] | None


def fit(samples: Samples, method: HurstMethod, anisotropic: bool, fixed: Mapping[str, float]) -> Fit:
    scale = float(np.abs(np.diff(samples.values)).mean())
    samples = samples._replace(
        values=(samples.values - samples.values[0]) / scale, variances=samples.variances / scale / scale
    )
    names = ANISOTROPIC if anisotropic else ISOTROPIC
    # Halves along x and y cannot tell one diagonal from the other.
    fixed = {**fixed, "shear": 0.0} if method == "tree" else fixed
    search = np.array([_SEARCH[name.partition("_")[0]] for name in names])
    for row, name in zip(search, names, strict=True):
        if (value := fixed.get(name)) is not None:
            row[:3] = np.log(value / scale) if name == "amplitude" else (value / scale) ** 2 if "sd" in name else value
    likelihood = HaarTree(samples) if method == "tree" else Vecchia(samples)
    best = maximise(likelihood, *search.T)

    def combined(name: str, weights: np.ndarray) -> dict[str, float]:
        value, se = weights @ best.parameters, np.sqrt(max(weights @ best.covariance @ weights, 0))
        if name.startswith("amplitude"):
            value, se = scale * np.exp(value), scale * np.exp(value) * se
        elif name == "noise_sd":
            # The usual derivative is infinite at zero, where the noise often is.
            value, se = scale * np.sqrt(value), scale * (np.sqrt(value + se) - np.sqrt(value))
        return {name: float(fixed.get(name, value)), f"{name}_se": float(se)}

    parts = dict(zip(names, np.eye(len(names)), strict=True))
    if anisotropic:
        means = {name: (parts[f"{name}_x"] + parts[f"{name}_y"]) / 2 for name in ("hurst", "amplitude")}
        parts = means | {"hurst_difference": parts["hurst_x"] - parts["hurst_y"]} | parts
        if method == "tree":
            del parts["shear"]
    found = combined("hurst", parts.pop("hurst"))
    reach = _Z * found["hurst_se"]
    found |= {"hurst_lower": max(found["hurst"] - reach, 0.0), "hurst_upper": min(found["hurst"] + reach, 1.0)}
    for name, weights in parts.items():
        found |= combined(name, weights)
    found["log_likelihood"] = best.log_likelihood - (len(samples.values) - 1) * float(np.log(scale))
    return Fit(found, best.is_settled, _misfit(likelihood) if isinstance(likelihood, Vecchia) else None)


def _misfit(likelihood: Vecchia) -> tuple[int, float] | None:
    """Under one power law, errors of prediction have their stated variance at every scale."""
    lags, scale, counts = np.unique(likelihood.spacing, return_inverse=True, return_counts=True)
    # Coarse scales have few samples, so each is pooled with those above it.
    sums, counts = (part[::-1].cumsum()[::-1] for part in (np.bincount(scale, likelihood.surprises), counts))
    ratios = sums / counts
    below = chdtr(counts, ratios * counts)
    chance = np.where((ratios > _FACTOR) | (ratios < 1 / _FACTOR), np.minimum(below, 1 - below), 1)
    worst = chance.argmin()
    return (int(lags[worst]), float(ratios[worst])) if chance[worst] < _CHANCE else None
