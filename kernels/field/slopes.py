"""Whether measured slopes are those of the heights. A wrong sign or unit would ruin a map, error bars and all."""

from dataclasses import replace

import numpy as np

from upsweep.kernels.field.likelihood import terms
from upsweep.kernels.field.parameters import Parameters
from upsweep.kernels.field.patch import Patch, System
from upsweep.kernels.field.posterior import Posterior
from upsweep.kernels.field.search import maximise

_FEWEST_HEIGHTS, _LEAST_FREEDOM = 20, 12


def agreement(patch: Patch) -> np.ndarray:
    """Along y and x: sums of measured times expected slopes, and of the squares of the expected.

    They are expected from the heights alone, so the ratio is about 1. All are 0 where the heights cannot tell.
    """
    heights, sums = replace(patch, slopes=patch.slopes[:0]), np.zeros((2, 2))
    if len(patch.data) < _FEWEST_HEIGHTS or not len(patch.slopes):
        return sums
    parameters = Parameters("thin-plate", {}, patch.mesh.pixel, max(patch.mesh.shape))
    try:
        found = maximise(parameters, lambda model: terms(heights, model).evidence(), parameters.start, 1.0)
        posterior = Posterior(heights, model := parameters.coefficients(found.point))
    except np.linalg.LinAlgError:
        return sums
    if posterior.leverages.sum() >= _LEAST_FREEDOM:
        expected = System(patch, model).slope_footprints.sample(posterior.mean)
        for row, factor in enumerate((patch.slopes["value"], expected)):
            sums[row] = np.bincount(patch.slopes["group"], factor * expected, 2)
    return sums
