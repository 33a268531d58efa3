"""The posterior of a patch that is small enough for one process."""

import numpy as np

from upsweep.kernels.field.patch import Patch, System, Trend, dot
from upsweep.kernels.field.prior import Coefficients
from upsweep.kernels.tree.cholesky import TILE, Cholesky


class Posterior:
    """`anomaly` is the `mean` less its trend; `variance` includes the trend's uncertainty."""

    def __init__(self, patch: Patch, model: Coefficients, tile: int = TILE) -> None:
        self.system = system = System(patch, model)
        tree = Cholesky(system.information, tile)
        solved = tree.solve(system.vectors)
        self.trend = Trend.solve(dot(patch.regressors, system.vectors[1:]), dot(system.vectors, solved))
        self.mean = self.trend.field_mean(solved)
        self.anomaly = self.mean - np.tensordot(self.trend.mean, patch.regressors, 1)
        self.variance = tree.inverse()[0] + (self.trend.field_modes(solved) ** 2).sum(axis=0)
