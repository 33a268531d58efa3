"""The coefficients of covariates, by generalised least squares under the pilot's model of what they leave."""

from __future__ import annotations

import numpy as np

from upsweep.core.errors import RefusedError, TooLittleDataError
from upsweep.core.regression import Regression
from upsweep.kernels.field.pilot import FEWEST, Pilot

_TARGETS, _ROUNDS = 3000, 2
# In robust sds. A residual beyond it loses weight.
_WILD = 4.0


def regressed(
    subject: str, names: tuple[str, ...], places: np.ndarray, slots: np.ndarray, values: np.ndarray,
    covariates: np.ndarray,
) -> Regression:  # fmt: skip
    if len(values) < FEWEST + len(names) or not (pilot := Pilot.of(places, slots, _TARGETS)):
        raise TooLittleDataError(f"{subject} has too few values at different places to fit a --covariate; drop it")
    centres, spreads = covariates.mean(axis=1), covariates.std(axis=1)
    design = (covariates - centres[:, None]) / np.maximum(spreads, 1e-300)[:, None]
    if (spreads <= 1e-12 * np.abs(centres)).any() or np.linalg.eigvalsh(design @ design.T)[0] < 1e-8 * len(values):
        raise RefusedError(
            f"{subject} cannot tell apart {', '.join(names)} and its level: where it is measured, one is constant or "
            "follows from the others; drop a --covariate"
        )
    slopes = np.linalg.lstsq(design.T, values - values.mean())[0]
    for _ in range(_ROUNDS):
        kriging = pilot.kriging(pilot.likeliest(values - slopes @ design)[0])
        columns, errors = pilot.errors(kriging, design), pilot.errors(kriging, values)
        for _ in range(3):
            left = errors - slopes @ columns
            weights = 1 / np.maximum(np.abs(left) / (_WILD * np.quantile(np.abs(left), 0.68) + 1e-300), 1) ** 2
            inverse = np.linalg.pinv(columns * weights @ columns.T, hermitian=True)
            slopes = inverse @ (columns * weights) @ errors
    variance = np.sum((weights * (errors - slopes @ columns)) ** 2) / (weights.sum() - len(names))
    return Regression(names, centres, slopes / spreads, variance * inverse / np.outer(spreads, spreads))
