"""The evidence that one window gives for the field's parameters, by expectation propagation."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from upsweep.core.mask_codes import MaskKind
from upsweep.core.mesh import Mesh
from upsweep.kernels.cloud_fraction.data_model import DataModel, forecast_sums
from upsweep.kernels.cloud_fraction.propagation import ONE_TILE, TOLERANCE, Window
from upsweep.kernels.cloud_fraction.tilted import expected_clear
from upsweep.kernels.tree import stencil as stencils
from upsweep.kernels.tree.cholesky import Cholesky


@dataclass(frozen=True, eq=False)
class Verdict:
    """One window's log evidence, its gradient in the prior's coefficients and then in the level, and what follows."""

    log_evidence: float
    gradient: np.ndarray
    forecasts: np.ndarray
    sites: np.ndarray


def weigh(
    mesh: Mesh, codes: np.ndarray, kind: MaskKind, parameters: Mapping[str, float], sites: np.ndarray | None
) -> Verdict:
    window = Window(mesh, codes, DataModel.of(kind, parameters), parameters)
    belief, _ = window.settle(12, sites, TOLERANCE / 2)
    prior = Cholesky(window.precision, ONE_TILE)
    shrinkage, rise = prior.inverse() - belief.covariance, belief.mean - window.level
    gradient = [
        (stencils.trace_of_product(shrinkage, change) - np.vdot(rise, stencils.multiply(change, rise))) / 2
        for change in window.prior.derivatives()
    ]
    gradient.append(stencils.multiply(window.precision, rise).sum())
    forecasts = forecast_sums(kind, window.codes, expected_clear(*belief.cavity))
    return Verdict(belief.log_evidence + prior.log_determinant / 2, np.array(gradient), forecasts, belief.sites)
