"""The factor of a field's information, jointly with the coefficients of the errors that its measurements share."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from upsweep.core.region import Shape
from upsweep.kernels.field.footprints import Footprints
from upsweep.kernels.field.graded import REACH
from upsweep.kernels.tree.cholesky import TILE, Cholesky
from upsweep.kernels.tree.sparse_tree import SparseTree, dissection
from upsweep.kernels.tree.stencil import offsets, radius_of


class Inverse(NamedTuple):
    """Covariances: of the field, as a stencil; of its flat pixels with the coefficients; and half of theirs."""

    field: np.ndarray
    across: sparse.csr_array
    among: sparse.csr_array


class Joint:
    """The measurements are H f + Z c + noise with these `weights`, and c has an sd of 1. `information` is that of f.

    Without `columns` Z, this is the plain tree. So many `fields` alternate along x. If the mesh `wraps`, results leave
    out its outermost columns, and measurements near its seam come twice.
    """

    def __init__(
        self, information: np.ndarray, footprints: Footprints, weights: np.ndarray, columns: sparse.csr_array,
        tile: int = TILE, wraps: bool = False, fields: int = 1,
    ) -> None:  # fmt: skip
        self.footprints, self.weights, self.columns, radius = footprints, weights, columns, radius_of(information)
        self.solved = slice(REACH * fields, -REACH * fields) if wraps else slice(None)
        information, self._counted = information[..., self.solved], weights
        self._shape = information.shape
        self._tree: Cholesky | SparseTree
        if not columns.shape[1]:
            self._tree = Cholesky(information, tile, wraps=wraps)
        else:
            (ny, nx), edge = self._shape[1:], self.solved.start or 0
            self._once = ny, nx - radius * wraps
            self._reach, self._wraps = (min(radius, REACH), radius), wraps
            y, x = np.divmod(footprints.pixels, footprints.shape[1])
            self._counted = weights * ((x[0] >= edge) & (x[0] < edge + self._once[1]))
            self._tree = self._with_coefficients(information, y * self._once[1] + (x - edge) % self._once[1])
        self.log_determinant = self._tree.log_determinant

    def pulls(self, values: np.ndarray) -> np.ndarray:
        """Z' W times each of a stack of values at the measurements."""
        return np.asarray((self.columns.T @ (self._counted * values).T).T)

    def first_pulls(self, values: np.ndarray, count: int) -> np.ndarray:
        """Those that go with a system's vectors. The trend's go through the prior, and have none."""
        return np.vstack([self.pulls(values), np.zeros((count - 1, self.columns.shape[1]))])

    def solve(self, fields: np.ndarray, pulls: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The inverse times a stack: of fields on the solved columns, and any `pulls` on the coefficients."""
        pulls = np.zeros((len(fields), self.columns.shape[1])) if pulls is None else pulls
        if isinstance(self._tree, Cholesky):
            return self._tree.solve(fields), pulls
        size = self._once[0] * self._once[1]
        found = self._tree.solve(np.hstack([fields[..., : self._once[1]].reshape(len(fields), size), pulls]))
        return self._unrolled(found[:, :size]), found[:, size:]

    def sample(self, fields: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """H f + Z c, on a mesh that does not wrap."""
        values = self.footprints.sample(fields)
        return values + (self.columns @ coefficients.T).T if self.columns.shape[1] else values

    @cached_property
    def inverse(self) -> Inverse:
        """Only between variables that a measurement or the stencil joins."""
        if isinstance(self._tree, Cholesky):
            return Inverse(self._tree.inverse(), sparse.csr_array((1, 0)), sparse.csr_array((0, 0)))
        kept, across, among = self._kept, self._across, self._among
        values, stencil = np.split(self._tree.inverse(), np.cumsum([kept.sum(), across.nnz])), np.zeros(kept.shape)
        stencil[kept] = values[0]
        rest = (sparse.csr_array((v, m.coords), m.shape) for v, m in zip(values[1:], (across, among), strict=True))
        return Inverse(self._unrolled(stencil), *rest)

    def variances(self) -> np.ndarray:
        """Of H f + Z c, on a mesh that does not wrap."""
        return np.asarray(self.footprints.variances(self.inverse.field) + np.dot([2, 1], self.shared_variances()))

    def shared_variances(self) -> np.ndarray:
        """On a mesh that does not wrap: the covariances of H f with Z c, and the variances of Z c."""
        if not self.columns.shape[1]:
            return np.zeros((2, len(self.weights)))
        _, across, half = self.inverse
        products = self.footprints.matrix @ across, self.columns @ (half + sparse.tril(half, -1))
        return np.array([(each * self.columns).sum(axis=1) for each in products])

    def _with_coefficients(self, information: np.ndarray, pixels: np.ndarray) -> SparseTree:
        """`pixels` are the footprints', among those that are solved for."""
        tree, count = dissection(self._once, self._reach, self._wraps), self.columns.shape[1]
        size, (rows, which) = len(tree.owners), self.columns.tocoo().coords
        # A footprint's pixels are neighbours, so the first of their nodes lies below the others.
        own, low, high = tree.owners[pixels].min(axis=0)[rows], np.full(count, len(tree.family)), np.zeros(count, int)
        np.minimum.at(low, which, own.astype(int))
        np.maximum.at(high, which, own.astype(int))
        matrix, weighted = self.footprints.matrix, sparse.diags_array(self._counted) @ self.columns
        picker = sparse.csr_array((matrix.data, pixels.T.ravel(), matrix.indptr), (len(self.weights), size))
        self._across = across = (picker.T @ weighted).tocoo()
        self._among = among = sparse.tril(self.columns.T @ weighted + sparse.eye_array(count), format="coo")
        kept, here, there = _neighbours(self._once, self._reach, self._wraps)
        self._kept = kept
        return SparseTree(
            tree, np.r_[tree.owners, tree.spanning(low, high)],
            np.r_[here, across.row, size + among.row], np.r_[there, size + across.col, size + among.col],
            np.r_[information[..., : self._once[1]].reshape(kept.shape)[kept], across.data, among.data],
        )  # fmt: skip

    def _unrolled(self, flat: np.ndarray) -> np.ndarray:
        fields = flat.reshape(len(flat), *self._once)
        return fields[..., np.arange(self._shape[2]) % self._once[1]] if self._wraps else fields


def _neighbours(shape: Shape, reach: tuple[int, int], wraps: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Which entries of a flat stencil lie within the grid and the reach, and their two pixels."""
    (y, x), (dy, dx) = np.indices(shape, np.int32).reshape(2, -1), np.array(offsets(reach[1]), np.int32).T[..., None]
    kept = (dy <= reach[0]) & (y + dy < shape[0]) & (wraps | ((x + dx >= 0) & (x + dx < shape[1])))
    return kept, np.broadcast_to(y * shape[1] + x, kept.shape)[kept], ((y + dy) * shape[1] + (x + dx) % shape[1])[kept]
