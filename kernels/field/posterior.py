"""The posterior and the restricted likelihood of a patch that is small enough for one process."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from upsweep.kernels.field.patch import Patch, System, Trend, dot
from upsweep.kernels.field.prior import Coefficients
from upsweep.kernels.tree import stencil as stencils
from upsweep.kernels.tree.cholesky import TILE, Cholesky


@dataclass(frozen=True, eq=False)
class Evidence:
    """A log likelihood with its gradient and average information in the `Coefficients`.

    `misfit` is the data's squared Mahalanobis length, whose expected value is `freedom`.
    """

    log_likelihood: float
    gradient: np.ndarray
    information: np.ndarray
    misfit: float
    freedom: int

    def __add__(self, other: Evidence) -> Evidence:
        return Evidence(*(vars(self)[name] + vars(other)[name] for name in vars(self)))


class Posterior:
    def __init__(self, patch: Patch, model: Coefficients, tile: int = TILE) -> None:
        self.patch, self.model, self._tile = patch, model, tile
        self.system = system = System(patch, model)
        self._tree = Cholesky(system.information, tile)
        solved = self._tree.solve(system.vectors)
        self.trend = Trend.solve(dot(patch.regressors, system.vectors[1:]), dot(system.vectors, solved))
        self.mean = self.trend.field_mean(solved)
        self.anomaly = self.mean - np.tensordot(self.trend.mean, patch.regressors, 1)
        self._modes = self.trend.field_modes(solved)

    @cached_property
    def _inverse(self) -> np.ndarray:
        return self._tree.inverse()

    @property
    def variance(self) -> np.ndarray:
        return self._inverse[0] + (self._modes**2).sum(axis=0)

    def evidence(self) -> Evidence:
        system, seen = self.system, self.patch.seen
        prior_tree = Cholesky(system.precision, self._tile)
        residual = system.values - self.mean
        # Summed at the minimum, so that an error in the solution enters only to second order.
        misfit = np.vdot(system.weight, residual**2) + np.vdot(
            self.anomaly, stencils.multiply(system.precision, self.anomaly)
        )
        freedom = int(seen.sum()) - len(self.trend.mean)
        log_determinant = (
            self._tree.log_determinant
            + self.trend.log_determinant
            - prior_tree.log_determinant
            - np.log(system.weight[seen]).sum()
        )

        # The gradient is half the prior's second moment less the posterior's, against each derivative.
        anomaly_modes = self._modes - np.tensordot(self.trend.root.T, self.patch.regressors, 1)
        moment = stencils.outer(np.concatenate([[self.anomaly], anomaly_modes]), self.model.radius)
        surplus = prior_tree.inverse() - self._inverse - moment
        gradient, pulls = [], []
        for derivative in system.prior.derivatives():
            gradient.append(stencils.trace_of_product(surplus, derivative) / 2)
            pulls.append(-stencils.multiply(derivative, self.anomaly))
        gradient.append(np.vdot(system.weight, system.weight * (residual**2 + self.variance) - 1) / 2)

        changes = np.concatenate([prior_tree.solve(np.array(pulls)), [system.weight * residual]])
        return Evidence(
            float(-(log_determinant + misfit + freedom * np.log(2 * np.pi)) / 2),
            np.array(gradient),
            self._mahalanobis_products(changes) / 2,
            float(misfit),
            freedom,
        )

    def _mahalanobis_products(self, fields: np.ndarray) -> np.ndarray:
        """Inner products of fields taken as data, under the data's precision with the trend removed."""
        weighted = self.system.weight * fields
        on_trend = dot(weighted, self._modes)
        products = dot(weighted, fields - self._tree.solve(weighted)) - on_trend @ on_trend.T
        return (products + products.T) / 2
