"""The posterior of a patch that is small enough for one process."""

from functools import cached_property

import numpy as np

from upsweep.kernels.field.joint import Joint
from upsweep.kernels.field.patch import Patch, System, Trend, dot
from upsweep.kernels.field.prior import Coefficients
from upsweep.kernels.tree.cholesky import TILE
from upsweep.kernels.tree.stencil import outer_products


class Posterior:
    """`anomaly` is the `mean` less its trend; `covariance`, a stencil, includes the trend's uncertainty.

    `fitted` is the estimate of each observation, with what it shares with others.
    """

    def __init__(self, patch: Patch, model: Coefficients, tile: int = TILE) -> None:
        self.system = system = System(patch, model)
        joint = Joint(system.information, system.footprints, system.weights, patch.shared.matrix, tile)
        solved, shared = joint.solve(system.vectors, joint.first_pulls(patch.data["value"], len(system.vectors)))
        self.trend = Trend.solve(dot(patch.regressors, system.vectors[1:]), dot(system.vectors, solved))
        self.mean = self.trend.field_mean(solved)
        self.anomaly = self.mean - np.tensordot(self.trend.mean, patch.regressors, 1)
        modes = self.trend.field_modes(solved)
        self.covariance = joint.inverse.field + outer_products(modes, model.radius)
        self.variance = self.covariance[0]
        self.fitted = joint.sample(self.mean, self.trend.field_mean(shared))
        self._shared = joint.shared_variances()
        if shared.size:
            moved = patch.shared.matrix @ self.trend.field_modes(shared).T
            self._shared += (moved * [system.footprints.sample(modes).T, moved]).sum(axis=2)

    @cached_property
    def field_leverages(self) -> np.ndarray:
        """Each observation's share in the field's estimate at its place."""
        return self.system.weights * (self.system.footprints.variances(self.covariance) + self._shared[0])

    @cached_property
    def leverages(self) -> np.ndarray:
        """Each observation's share in its own estimate."""
        return self.field_leverages + self.system.weights * self._shared.sum(axis=0)

    @cached_property
    def slope_leverages(self) -> np.ndarray:
        system = self.system
        return (
            system.slope_weights * system.slope_footprints.variances(self.covariance)
            if len(system.slope_weights)
            else np.zeros(0)
        )
