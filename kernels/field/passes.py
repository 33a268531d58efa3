"""Where each pass runs, and the columns of all the errors that its measurements share."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from upsweep.core.mesh import Mesh
from upsweep.kernels.field.parts import Part
from upsweep.kernels.field.shared import ARC_SPACINGS, PassErrors

# The tree's cost grows as the cube of the coefficients that span a cut. A kind with more counts as noise.
# The offsets may have the most; any other kind so many for each pixel of the mesh's side, within these limits.
_FOR_A_PIXEL, _FEW_SPANNING, _MOST_SPANNING = 3, 300, 1500
_KNOTS = 2**20


def _on_sphere(mesh: Mesh, rows: np.ndarray) -> tuple[np.ndarray, float]:
    """Unit vectors, and the radius in the mesh's unit."""
    assert mesh.poles
    radius = (mesh.poles[1] - mesh.poles[0]) / np.pi
    polar, lon = (rows["y"] - mesh.poles[0]) / radius, rows["x"] / radius
    return np.column_stack([np.sin(polar) * np.cos(lon), np.sin(polar) * np.sin(lon), -np.cos(polar)]), radius


@dataclass(frozen=True, eq=False)
class PassPaths(Part, name="pass_paths"):
    """For each pass, from all its measurements, so that windows agree: its mean `y` and `time`, and its `sensor`.

    `axes` are the unit vectors to its middle and along it. A pass with no measurement has NaN.
    `spread` is the rms of all measurements' y less their pass's.
    """

    y: np.ndarray
    time: np.ndarray
    sensor: np.ndarray
    axes: np.ndarray
    spread: float

    @staticmethod
    def sums(mesh: Mesh, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The passes among these rows, and what they add to `of`."""
        (passes, own), places = np.unique(rows["group"], return_inverse=True), _on_sphere(mesh, rows)[0].T
        squares = (places[:, None] * places).reshape(9, -1)
        summed = np.ones(len(rows)), rows["y"], rows["time"], rows["sensor"], *places, *squares, rows["y"] ** 2
        return passes, np.column_stack([np.bincount(own, each) for each in summed])

    @classmethod
    def of(cls, parts: list[tuple[np.ndarray, np.ndarray]]) -> PassPaths:
        passes, sums = (np.concatenate(each) for each in zip(*parts, strict=True))
        np.add.at(total := np.zeros((passes.max() + 1, sums.shape[1])), passes, sums)
        middle = total[:, 4:7] / np.linalg.norm(total[:, 4:7], axis=1, keepdims=True).clip(1e-12)
        beside = np.eye(3) - middle[:, None] * middle[:, :, None]
        along = np.linalg.eigh(beside @ total[:, 7:-1].reshape(-1, 3, 3) @ beside)[1][..., -1]
        y, time, sensor = total[:, 1:4].T / np.where(total[:, 0] > 0, total[:, 0], np.nan)
        variance = np.nansum(total[:, -1] - y * total[:, 1]) / total[:, 0].sum()
        return cls(y, time, np.round(sensor), np.stack([middle, along], axis=1), float(max(variance, 0) ** 0.5))

    def along(self, mesh: Mesh, rows: np.ndarray) -> np.ndarray:
        """Each row's distance from its pass's middle."""
        places, radius = _on_sphere(mesh, rows)
        middle, along = np.einsum("nij,nj->in", self.axes[rows["group"]], places)
        return np.asarray(radius * np.arctan2(along, middle))


class Columns(NamedTuple):
    """Their coefficients have an sd of 1. Each has a kind, which counts `PassErrors.sds`, a pass, and a lasting key.

    `noises` has the variance at each row that stands for a kind with too many coefficients.
    """

    matrix: sparse.csr_array
    kinds: np.ndarray
    passes: np.ndarray
    keys: np.ndarray
    noises: dict[int, np.ndarray]

    @classmethod
    def none(cls, count: int) -> Columns:
        none = np.zeros(0, int)
        return cls(sparse.csr_array((count, 0)), none, none, none, {})


@dataclass(frozen=True, eq=False)
class Passes:
    errors: PassErrors
    paths: PassPaths

    def variances(self, rows: np.ndarray, amplitude: np.ndarray) -> np.ndarray:
        """Of all that each row shares with its pass, which need not have been seen."""
        offset, tilt, *arcs = self.errors.sds
        centres = np.r_[self.paths.y, np.nan][np.minimum(rows["group"], len(self.paths.y))]
        return offset**2 + (tilt * np.nan_to_num(rows["y"] - centres)) ** 2 + np.sum(np.square(arcs)) * amplitude**2

    def columns(self, mesh: Mesh, rows: np.ndarray, amplitude: np.ndarray) -> Columns:
        """A row with a negative group is of no pass. An arc is half a cosine wave, and overlaps the next by half."""
        count, index = len(rows), np.flatnonzero(rows["group"] >= 0)
        if not len(index):
            return Columns.none(count)
        rows, amplitude, noises = rows[index], amplitude[index], {}
        along, (offset, tilt, *arcs) = self.paths.along(mesh, rows) / self.errors.arc_length, self.errors.sds
        firsts = rows["group"] * _KNOTS + _KNOTS // 2
        kinds = [
            ([firsts], [np.full(len(rows), offset)]),
            ([firsts], [tilt * (rows["y"] - self.paths.y[rows["group"]])]),
        ]
        for sd, spacing in zip(arcs, ARC_SPACINGS, strict=True):
            knots, share = np.divmod(along / spacing, 1)
            shapes = np.cos(np.pi / 2 * share), np.sin(np.pi / 2 * share)
            kinds.append(([firsts + knots.astype(int) + k for k in (0, 1)], [sd * amplitude * s for s in shapes]))
        found, most = [Columns.none(count)], min(max(_FOR_A_PIXEL * max(mesh.shape), _FEW_SPANNING), _MOST_SPANNING)
        for kind in np.flatnonzero(self.errors.sds).tolist():
            knots, entries = map(np.array, kinds[kind])
            keys, own = np.unique(knots.ravel(), return_inverse=True)
            if _spanning(rows, own.reshape(knots.shape)) > (most if kind else _MOST_SPANNING):
                _, arc, sharing = np.unique(firsts + np.floor(along / 2), return_inverse=True, return_counts=True)
                noises[kind] = np.bincount(index, (entries**2).sum(axis=0) * sharing[arc], count)
            else:
                matrix = sparse.csr_array((entries.ravel(), (np.tile(index, len(knots)), own)), (count, len(keys)))
                found.append(Columns(matrix, np.full(len(keys), kind), keys // _KNOTS, keys * len(kinds) + kind, {}))
        matrices, *labels, _ = zip(*found, strict=True)
        of_kinds, passes, keys = map(np.concatenate, labels)
        return Columns(sparse.hstack(matrices, "csr"), of_kinds, passes, keys, noises)


def _spanning(rows: np.ndarray, coefficients: np.ndarray) -> int:
    """How many have rows on both sides of a line through the middle."""
    total, sides = np.bincount(coefficients.ravel()), (rows[axis] > np.median(rows[axis]) for axis in "yx")
    beyond = (np.bincount(coefficients[:, side].ravel(), minlength=len(total)) for side in sides)
    return max(int(((each > 0) & (each < total)).sum()) for each in beyond)
