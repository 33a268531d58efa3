"""The mixture on the process that its paper assumes, which no prior of the command has."""

import numpy as np

from upsweep.core.mesh import Mesh
from upsweep.kernels.field.patch import INSIDE_MARGIN, Patch
from upsweep.kernels.field.prior import Coefficients
from upsweep.kernels.sequence.domain import Domain
from upsweep.kernels.sequence.dynamics import Rates, Transport
from upsweep.kernels.sequence.mixture import MixtureFilter
from upsweep.kernels.sequence.mixture_weights import optimised
from upsweep.kernels.sequence.state import State


def mixture_estimates(process, data):
    """The means and the sds."""
    shape = data.shape[1:]
    flat = np.zeros((1, *shape))
    patches = [Patch.gridded(Mesh.regular(shape), frame[None], flat, flat[:0], flat[0]) for frame in data.values]
    domain = Domain(patches[0].with_margin(), Coefficients(0, 1, 1, 1, 1, 0, process.noise_sd**2))
    variance, rates = np.full(domain.mesh.shape, process.sd**2), Rates(process.timescale_days, process.diffusivity, 0)
    mixture = MixtureFilter(Transport(domain), rates, variance, optimised(0.6, process.range / 8**0.5, 5))
    state, found = State.first(domain, variance), []
    for at, patch in enumerate(patches):
        state = mixture.step(state, *data.time.values[[max(at - 1, 0), at]], patch.data)
        found.append([state.fields[0][INSIDE_MARGIN], np.sqrt(state.variance[INSIDE_MARGIN])])
    return np.swapaxes(found, 0, 1)
