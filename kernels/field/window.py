"""The posterior on a window's mesh: of one field, or jointly with a second that every observation also holds."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from upsweep.kernels.field.footprints import Footprints
from upsweep.kernels.field.joint import Joint
from upsweep.kernels.field.patch import Patch, System, Trend, dot
from upsweep.kernels.field.prior import Coefficients, Prior
from upsweep.kernels.tree.stencil import offsets, outer_products, radius_of, widened

_JOINT_RADIUS = 4


@dataclass(frozen=True, eq=False)
class SecondField:
    """It is `sd` times a field with this prior."""

    prior: Prior
    sd: np.ndarray


def _joint_planes(radius: int) -> list[int]:
    return [offsets(_JOINT_RADIUS).index((dy, 2 * dx)) for dy, dx in offsets(radius)]


class WindowPosterior:
    """Two fields are solved as one, in which their columns alternate.

    `known` is a root of the covariance of the last regressors' coefficients, whose estimates have been taken
    out of the data. `biases` are modes of the error in what else has been taken out.
    Results leave out the outermost columns of a mesh that `wraps`.
    """

    def __init__(
        self, patch: Patch, model: Coefficients, wraps: bool = False, ridge: float = 0.0,
        known: np.ndarray | None = None, second: SecondField | None = None, biases: Iterable[np.ndarray] = (),
    ) -> None:  # fmt: skip
        self.system, self._second, self._radius = System(patch, model), second, model.radius
        self._fields = 2 if second else 1
        information, self._footprints = (
            self._joint(second) if second else (self.system.information, self.system.footprints)
        )
        if wraps and radius_of(information) == 1:
            # The seam is two columns wide.
            information = widened(information)
        weights, self._shared = self.system.weights, patch.shared
        self.tree = Joint(information, self._footprints, weights, patch.shared.matrix, wraps=wraps, fields=self._fields)
        self._columns, known = self.tree.solved, np.zeros((0, 0)) if known is None else known
        values, free = np.vstack([patch.data["value"], *biases]), len(patch.regressors) - len(known)
        spread, of_trend = (
            self._footprints.spread(weights * values)[..., self._columns],
            self._solvable(self.system.vectors[1:]),
        )
        vectors = np.concatenate([spread[:1], of_trend[:free], spread[1:], of_trend[free:]])
        pulls, own = np.zeros((len(vectors), len(patch.shared.keys))), slice(free + len(values))
        pulls[np.r_[0, 1 + free : own.stop]] = self.tree.pulls(values)
        self._solved, self._coefficients = self.tree.solve(vectors, pulls)

        once = slice(-radius_of(information) if wraps else None)
        gram = dot(self._solvable(patch.regressors[:free])[..., once], vectors[1 : 1 + free, :, once])
        self.explained = dot(vectors[own, :, once], self._solved[own, :, once]) + pulls[own] @ self._coefficients[own].T
        trend = Trend.solve(gram, self.explained, ridge)
        root = linalg.block_diag(trend.root, known).reshape(len(vectors) - 1, len(vectors) - 1)
        self.trend = Trend(np.r_[trend.mean, np.zeros(len(known))], root)

    @property
    def modes(self) -> np.ndarray:
        """Fields whose outer products sum to the covariance that the trend adds."""
        return self.trend.field_modes(self._solved)[..., :: self._fields]

    def moments(self) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """The mean, the covariance as a stencil, and the second field's mean and sd."""
        mean, covariance = self.trend.field_mean(self._solved), self.tree.inverse.field
        covariance = covariance + outer_products(self.trend.field_modes(self._solved), radius_of(covariance))
        if not self._second:
            return mean, covariance, None
        sd = np.repeat(self._second.sd, 2, axis=1)[:, self._columns]
        second = (sd * [mean, np.sqrt(covariance[0])])[..., 1::2]
        return mean[:, ::2], covariance[_joint_planes(self._radius), :, ::2], second

    def offsets(self) -> np.ndarray:
        """Rows: the passes, and the mean and sd of their offsets' coefficients."""
        own, modes = self._shared.kinds == 0, self.trend.field_modes(self._coefficients)
        variance = self.tree.inverse.among.diagonal() + (modes**2).sum(axis=0)
        return np.array([self._shared.passes, self.trend.field_mean(self._coefficients), np.sqrt(variance)])[:, own]

    def solve(self, fields: np.ndarray) -> np.ndarray:
        """The covariance for a known trend, times each of a stack of fields on the whole mesh."""
        return self.tree.solve(self._solvable(fields))[0][..., :: self._fields]

    def draws(self, forcings: np.ndarray, errors: np.ndarray, shared: np.ndarray | float = 0.0) -> np.ndarray:
        """For a known trend, from noises: like each prior's precision (count, fields, ...), each observation's, and
        each shared coefficient's.
        """
        noise = np.moveaxis(forcings, 1, -1).reshape(len(errors), *self._footprints.shape)
        noise += self._footprints.spread(errors * np.sqrt(self.system.weights))
        pulls = self.tree.pulls(errors / np.sqrt(self.system.weights)) + shared
        return self.tree.solve(noise[..., self._columns], pulls)[0][..., :: self._fields]

    def _solvable(self, fields: np.ndarray) -> np.ndarray:
        spread = np.zeros((len(fields), *self._footprints.shape))
        spread[..., :: self._fields] = fields
        return spread[..., self._columns]

    def _joint(self, second: SecondField) -> tuple[np.ndarray, Footprints]:
        footprints, (ny, nx) = self.system.footprints, second.sd.shape
        information = np.zeros((len(offsets(_JOINT_RADIUS)), ny, 2 * nx))
        for which, precision in enumerate((self.system.precision, second.prior.precision())):
            information[_joint_planes(radius_of(precision)), :, which::2] = precision
        weights = np.stack([footprints.weights, footprints.weights * second.sd.ravel()[footprints.pixels]], axis=1)
        steps = tuple((dy, 2 * dx + which) for dy, dx in footprints.steps for which in (0, 1))
        both = Footprints((ny, 2 * nx), 2 * footprints.first, steps, weights.reshape(len(steps), len(footprints.first)))
        both.add_information(information, self.system.weights)
        return information, both
