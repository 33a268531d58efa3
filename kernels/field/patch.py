"""Measurements on a piece of a grid, and the linear system that they make with the prior."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from upsweep.core.mesh import MARGIN, Mesh
from upsweep.core.region import Region
from upsweep.kernels.field.prior import Coefficients, Prior
from upsweep.kernels.tree import stencil as stencils

INSIDE_MARGIN = (slice(MARGIN, -MARGIN), slice(MARGIN, -MARGIN))


@dataclass(frozen=True, eq=False)
class Patch:
    """`values` (layers, rows, columns) are NaN in gaps; each has its own `variance`, besides the noise.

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
        return ~np.isnan(self.values).all(axis=0)

    def padded(self, mesh: Mesh, widths: tuple[tuple[int, int], tuple[int, int]], has_first_pixel: bool) -> Patch:
        """The same measurements on a larger mesh."""
        return Patch(
            mesh,
            np.pad(self.values, ((0, 0), *widths), constant_values=np.nan),
            np.pad(self.variance, ((0, 0), *widths)),
            np.pad(self.regressors, ((0, 0), *widths), mode="edge"),
            np.pad(self.log_amplitude, widths, mode="edge"),
            has_first_pixel,
        )

    def thinned(self, stride: int) -> Patch:
        """On pixels `stride` times as wide, each of which keeps one measured pixel of those that it covers."""
        if stride == 1:
            return self
        rows, columns = np.indices(self.mesh.shape)[:, ::stride, ::stride]
        y, x = np.nonzero(self.seen)
        _, first = np.unique((y // stride) * rows.shape[1] + x // stride, return_index=True)
        y, x = y[first], x[first]
        rows[y // stride, x // stride], columns[y // stride, x // stride] = y, x
        planes = (self.values, self.variance, self.regressors, self.log_amplitude)
        mesh = self.mesh.part(Region.of(self.mesh.shape), stride)
        values, variance, regressors, log_amplitude = (plane[..., rows, columns] for plane in planes)
        return Patch(mesh, values, variance, regressors, log_amplitude)

    def with_margin(self) -> Patch:
        return self.padded(self.mesh.with_margin(), ((MARGIN, MARGIN), (MARGIN, MARGIN)), True)

    def standalone(self) -> Patch:
        """As a problem of its own: with a margin, and only the regressors that its data can tell apart."""
        known = self.regressors[:, self.seen]
        strength, directions = distinct_directions(known @ known.T / max(1, known.shape[1]))
        basis = np.tensordot((directions / np.sqrt(strength)).T, self.regressors, 1)
        return replace(self, regressors=basis).with_margin()


def distinct_directions(design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues and eigenvectors of X' X that are not lost in rounding."""
    strength, directions = np.linalg.eigh(design)
    kept = strength > 1e-9 * strength.max(initial=0)
    return strength[kept], directions[:, kept]


class System:
    """The posterior's information matrix P = Q + R⁻¹, and the vectors R⁻¹y and Q X.

    The unknown is the whole field, trend included. So the trend's terms go through Q and not through
    R⁻¹, and do not cancel when the noise is tiny.
    """

    def __init__(self, patch: Patch, model: Coefficients) -> None:
        self.prior = Prior(patch.mesh, model, patch.log_amplitude, patch.has_first_pixel)
        self.precision = self.prior.precision()
        gaps = np.isnan(patch.values)
        self.weights = np.where(gaps, 0.0, 1 / (patch.variance + model.noise_variance))
        self.values = np.where(gaps, 0.0, patch.values)
        self.pixel_weight = self.weights.sum(axis=0)
        self.information = self.precision.copy()
        self.information[0] += self.pixel_weight
        pulls = stencils.multiply(self.precision, patch.regressors)
        self.vectors = np.concatenate([[(self.weights * self.values).sum(axis=0)], pulls])


def dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """All inner products between two stacks of fields."""
    return np.tensordot(first, second, (range(1, first.ndim),) * 2)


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

    def field_mean(self, solved: np.ndarray) -> np.ndarray:
        """`solved` is P⁻¹ times the system's vectors."""
        return solved[0] + np.tensordot(self.mean, solved[1:], 1)

    def field_modes(self, solved: np.ndarray) -> np.ndarray:
        """Fields whose outer products sum to the covariance that the trend adds."""
        return np.tensordot(self.root.T, solved[1:], 1)
