"""The parameters that maximise the likelihood of some windows, each with a level of its own."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import optimize

from upsweep.core.priors import FRACTAL, FRACTAL_EXPONENTS
from upsweep.core.region import Region, Shape
from upsweep.kernels.fractal.model import Model, Roughness
from upsweep.kernels.fractal.sweeps import Window, upward

# Of the data's spread. Exact measurements would have no finite likelihood.
LEAST_NOISE = 1e-4
# Swept for one value of the likelihood. Small windows use it up with more trees.
_PIXELS = 2**20


@dataclass(frozen=True, eq=False)
class _Remembered(Roughness):
    """A search asks for the same nodes at every step."""

    gains: dict[tuple[int, Region, Shape], np.ndarray] = field(default_factory=dict)

    def gain(self, scale: int, nodes: Region, offset: Shape) -> np.ndarray:
        if (key := (scale, nodes, offset)) not in self.gains:
            self.gains[key] = super().gain(*key)
        return self.gains[key]


def log_likelihood(windows: list[Window], model: Model, offsets: list[Shape]) -> float:
    """The mean over as many trees as the budget allows, which the windows take in turn."""
    count = min(len(offsets), max(1, _PIXELS // sum(window.wanted.size for window in windows)))
    total = 0.0
    for index, window in enumerate(windows):
        pixels, share = window.fine.pixels(model)
        turns = [offsets[(index * count + k) % len(offsets)] for k in range(count)]
        total += (
            share + sum(upward(pixels.in_tree(offset), model, offset, window.coarse)[1] for offset in turns) / count
        )
    return total


def fitted(
    windows: list[Window],
    fixed: Mapping[str, float],
    spread: float,
    offsets: list[Shape],
    roughness: Roughness | None = None,
) -> Model:
    """`spread` is the data's sd. The search is on logarithms."""
    side = max(max(window.wanted.shape) for window in windows)
    start_and_limits = {
        "sd": (spread / 2, 1e-5 * spread, 1e3 * spread),
        "range": (max(side / 8, 1), 0.5, 8 * side),
        "exponent": (2.0, *FRACTAL_EXPONENTS),
        "noise_sd": (spread / 10, LEAST_NOISE * spread, 10 * spread),
        "tilt": (2.0, 0.05, 30.0),
    }
    free, count = [name for name in FRACTAL if name not in fixed], sum(len(window.fine.values) for window in windows)
    knee = spread / 50

    def encoded(name: str, value: float) -> float:
        # Near no noise, its logarithm would leave the search no slope to climb back on.
        return math.log1p((value / knee) ** 2) / 2 if name == "noise_sd" else math.log(value)

    def model_at(point: np.ndarray) -> Model:
        values = dict(fixed)
        for name, value in zip(free, point, strict=True):
            values[name] = knee * math.sqrt(math.expm1(2 * value)) if name == "noise_sd" else math.exp(value)
        noise_sd = max(values["noise_sd"], LEAST_NOISE * spread)
        return Model(values["sd"], values["range"], values["exponent"], noise_sd, values["tilt"], roughness)

    if not free:
        return model_at(np.zeros(0))
    table = np.array([[encoded(name, value) for value in start_and_limits[name]] for name in free])
    remembered = _Remembered(roughness.side, roughness.logarithm) if roughness else None
    found = optimize.minimize(
        lambda point: -log_likelihood(windows, replace(model_at(point), roughness=remembered), offsets) / count,
        table[:, 0],
        method="SLSQP",
        bounds=table[:, 1:],
        options={"ftol": 1e-3 / max(count, 1000), "eps": 1e-7, "maxiter": 100},
    )
    return model_at(found.x)
