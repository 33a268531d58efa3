"""The part of a field that covariates explain, where their coefficients are found beforehand."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Regression:
    """On the transformed scale. Values of the covariates have a first axis, along `names`."""

    names: tuple[str, ...]
    centres: np.ndarray
    slopes: np.ndarray
    covariance: np.ndarray

    def part(self, covariates: np.ndarray) -> np.ndarray:
        """What they add, and its variance."""
        centred = np.moveaxis(covariates, 0, -1) - self.centres
        return np.array([centred @ self.slopes, np.sum(centred @ self.covariance * centred, axis=-1)])

    def parameters(self) -> dict[str, float]:
        found = dict[str, float]()
        for name, slope, variance in zip(self.names, self.slopes, np.diag(self.covariance), strict=True):
            found |= {f"covariate_{name}": float(slope), f"covariate_{name}_se": float(np.sqrt(variance))}
        return found

    def saved(self) -> dict[str, Any]:
        return {name: np.asarray(value).tolist() for name, value in vars(self).items()}

    @classmethod
    def of_saved(cls, text: Mapping[str, Any]) -> Regression:
        return cls(tuple(text["names"]), *(np.array(text[key]) for key in ("centres", "slopes", "covariance")))
