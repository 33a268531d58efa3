"""Measurements on a piece of a grid, and the linear system that they make with the prior."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from upsweep.core.mesh import MARGIN, Mesh
from upsweep.kernels.field.prior import Coefficients, Prior
from upsweep.kernels.tree import stencil as stencils

INSIDE_MARGIN = (slice(MARGIN, -MARGIN), slice(MARGIN, -MARGIN))


@dataclass(frozen=True, eq=False)
class Patch:
    """`values` are NaN in gaps; `variance` is each one's own, before the common noise is added.

    The field is the prior's, times exp(`log_amplitude`) locally, plus unknown multiples of the
    `regressors` (count, rows, columns), which have a flat prior.
    """

    mesh: Mesh
    values: np.ndarray
    variance: np.ndarray
    regressors: np.ndarray
    log_amplitude: np.ndarray
    has_first_pixel: bool = True

    @property
    def seen(self) -> np.ndarray:
        return ~np.isnan(self.values)

    def padded(self, mesh: Mesh, widths: tuple[tuple[int, int], tuple[int, int]]) -> Patch:
        """The same measurements on a larger mesh."""
        return Patch(
            mesh,
            np.pad(self.values, widths, constant_values=np.nan),
            np.pad(self.variance, widths),
            np.pad(self.regressors, ((0, 0), *widths), mode="edge"),
            np.pad(self.log_amplitude, widths, mode="edge"),
        )

    def standalone(self) -> Patch:
        """As a problem of its own: with a margin, and only the regressors that its data can tell apart."""
        known = self.regressors[:, self.seen]
        strength, directions = np.linalg.eigh(known @ known.T / max(1, known.shape[1]))
        kept = strength > 1e-10 * strength.max(initial=0)
        basis = np.tensordot((directions[:, kept] / np.sqrt(strength[kept])).T, self.regressors, 1)
        return replace(self, regressors=basis).padded(self.mesh.with_margin(), ((MARGIN, MARGIN),) * 2)


class System:
    """The posterior's information matrix P = Q + R⁻¹, and the vectors R⁻¹y and Q X.

    The unknown is the whole field, trend included. So the trend's terms go through Q and not through
    R⁻¹, and do not cancel when the noise is tiny.
    """

    def __init__(self, patch: Patch, model: Coefficients) -> None:
        self.prior = Prior(patch.mesh, model, patch.log_amplitude, patch.has_first_pixel)
        self.precision = self.prior.precision()
        self.weight = np.where(patch.seen, 1 / (patch.variance + model.noise_variance), 0.0)
        self.values = np.where(patch.seen, patch.values, 0.0)
        self.information = self.precision.copy()
        self.information[0] += self.weight
        pulls = stencils.multiply(self.precision, patch.regressors)
        self.vectors = np.concatenate([[self.weight * self.values], pulls])


def dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """All inner products between two stacks of fields."""
    return np.tensordot(first, second, ((1, 2), (1, 2)))


@dataclass(frozen=True, eq=False)
class Trend:
    """The regression coefficients' posterior: their mean, and a root of their covariance."""

    mean: np.ndarray
    root: np.ndarray

    @classmethod
    def solve(cls, prior_gram: np.ndarray, explained: np.ndarray) -> Trend:
        """From X' Q X, and the products of the system's vectors through P⁻¹."""
        root = np.linalg.inv(np.linalg.cholesky(prior_gram - explained[1:, 1:])).T
        return cls(root @ (root.T @ explained[1:, 0]), root)

    @property
    def log_determinant(self) -> float:
        """Of the coefficients' information."""
        return float(-2 * np.log(np.diag(self.root)).sum())

    def field_mean(self, solved: np.ndarray) -> np.ndarray:
        """`solved` is P⁻¹ times the system's vectors."""
        return solved[0] + np.tensordot(self.mean, solved[1:], 1)

    def field_modes(self, solved: np.ndarray) -> np.ndarray:
        """Fields whose outer products sum to the covariance that the trend adds."""
        return np.tensordot(self.root.T, solved[1:], 1)
