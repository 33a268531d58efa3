"""Measurements as weighted sums of a few neighbouring pixels."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from upsweep.core.mesh import Mesh
from upsweep.core.region import Shape
from upsweep.kernels.tree.stencil import offsets, radius_of


@dataclass(frozen=True, eq=False)
class Footprints:
    """A matrix H. Its row i has `weights[k, i]` at the flat pixel `first[i]` moved by `steps[k]`, which ascend."""

    shape: Shape
    first: np.ndarray
    steps: tuple[tuple[int, int], ...]
    weights: np.ndarray

    @classmethod
    def bilinear(cls, mesh: Mesh, y: np.ndarray, x: np.ndarray) -> Footprints:
        """Positions outside the mesh count as on its edge."""
        rows, columns = (np.interp(at, lines, np.arange(len(lines))) for lines, at in ((mesh.y, y), (mesh.x, x)))
        top, left = rows.astype(int), columns.astype(int)
        if np.array_equal(rows, top) and np.array_equal(columns, left):
            return cls(mesh.shape, top * mesh.shape[1] + left, ((0, 0),), np.ones((1, len(y))))
        top, left = np.minimum(top, mesh.shape[0] - 2), np.minimum(left, mesh.shape[1] - 2)
        down, right = rows - top, columns - left
        weights = np.array([(1 - down) * (1 - right), (1 - down) * right, down * (1 - right), down * right])
        return cls(mesh.shape, top * mesh.shape[1] + left, ((0, 0), (0, 1), (1, 0), (1, 1)), weights)

    @classmethod
    def slopes(
        cls, mesh: Mesh, rows: np.ndarray, columns: np.ndarray, axes: np.ndarray, labels: np.ndarray | None
    ) -> Footprints:
        """At inner pixels, along y (0) or x (1): central differences, or one-sided ones beside a barrier."""
        steps = (0, 0), (1, -1), (1, 0), (1, 1), (2, 0)
        ends = [(rows + way * (1 - axes), columns + way * axes) for way in (-1, 1)]
        if labels is not None:
            ends = [tuple(np.where(labels[end] == labels[rows, columns], end, (rows, columns))) for end in ends]
        (top, left), (bottom, right) = ends
        length = mesh.y[bottom] - mesh.y[top] + mesh.zonal[rows] * (mesh.x[right] - mesh.x[left])
        hits = np.array([[(y == rows - 1 + dy) & (x == columns + dx) for dy, dx in steps] for y, x in ends], float)
        return cls(
            mesh.shape, (rows - 1) * mesh.shape[1] + columns, steps, (hits[1] - hits[0]) / np.maximum(length, 1e-300)
        )

    @cached_property
    def pixels(self) -> np.ndarray:
        return self.first + np.array([dy * self.shape[1] + dx for dy, dx in self.steps])[:, None]

    @cached_property
    def matrix(self) -> sparse.csr_array:
        starts = np.arange(len(self.first) + 1) * len(self.steps)
        entries = self.weights.T.ravel(), self.pixels.T.ravel(), starts
        return sparse.csr_array(entries, shape=(len(self.first), self.shape[0] * self.shape[1]))

    def sample(self, fields: np.ndarray) -> np.ndarray:
        """H times a field, or each of a stack."""
        return (self.matrix @ fields.reshape(*fields.shape[:-2], self.matrix.shape[1]).T).T

    def spread(self, values: np.ndarray) -> np.ndarray:
        """H' times a vector, or each of a stack."""
        return (self.matrix.T @ values.T).T.reshape(*values.shape[:-1], *self.shape)

    def add_information(self, stencil: np.ndarray, precisions: np.ndarray) -> None:
        """Adds H' diag(precisions) H to a stencil."""
        for plane, pixels, products in self._pairs(stencil):
            stencil[plane] += np.bincount(pixels, precisions * products, stencil[0].size).reshape(self.shape)

    def variances(self, covariance: np.ndarray) -> np.ndarray:
        """The diagonal of H C H', for a stencil C."""
        total = np.zeros(len(self.first))
        for plane, pixels, products in self._pairs(covariance):
            total += (2 if plane else 1) * products * covariance[plane].ravel()[pixels]
        return np.maximum(total, 0)

    def _pairs(self, stencil: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        planes = offsets(radius_of(stencil))
        for one, (y, x) in enumerate(self.steps):
            for other, (to_y, to_x) in enumerate(self.steps[one:], one):
                yield planes.index((to_y - y, to_x - x)), self.pixels[one], self.weights[one] * self.weights[other]
