"""The posterior of a patch that is small enough for one process."""

from functools import cached_property

import numpy as np

from upsweep.kernels.field.patch import Patch, System, Trend, dot
from upsweep.kernels.field.prior import Coefficients
from upsweep.kernels.tree.cholesky import TILE, Cholesky
from upsweep.kernels.tree.stencil import outer_products


class Posterior:
    """`anomaly` is the `mean` less its trend; `covariance`, a stencil, includes the trend's uncertainty."""

    def __init__(self, patch: Patch, model: Coefficients, tile: int = TILE) -> None:
        self.system = system = System(patch, model)
        tree = Cholesky(system.information, tile)
        solved = tree.solve(system.vectors)
        self.trend = Trend.solve(dot(patch.regressors, system.vectors[1:]), dot(system.vectors, solved))
        self.mean = self.trend.field_mean(solved)
        self.anomaly = self.mean - np.tensordot(self.trend.mean, patch.regressors, 1)
        self.covariance = tree.inverse() + outer_products(self.trend.field_modes(solved), model.radius)
        self.variance = self.covariance[0]

    @cached_property
    def leverages(self) -> np.ndarray:
        """Each observation's share in its own estimate."""
        return self.system.weights * self.system.footprints.variances(self.covariance)

    @cached_property
    def slope_leverages(self) -> np.ndarray:
        system = self.system
        return (
            system.slope_weights * system.slope_footprints.variances(self.covariance)
            if len(system.slope_weights)
            else np.zeros(0)
        )
