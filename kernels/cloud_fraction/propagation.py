"""The logit as a Markov field: its posterior on a window, by expectation propagation on the tree.

A Gaussian factor stands in for each datum, chosen so that its pixel's mean and variance come out as they would with
the datum itself. Laplace's approximation fails here, because a real mask is nearly the field's sign.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, special

from upsweep.core.mask_codes import UNSEEN, tallies
from upsweep.core.mesh import Mesh
from upsweep.kernels.cloud_fraction.acceleration import REMEMBERED, next_sites
from upsweep.kernels.cloud_fraction.data_model import DataModel
from upsweep.kernels.cloud_fraction.tilted import expected_clear, tilted
from upsweep.kernels.field.prior import Coefficients, Prior
from upsweep.kernels.tree.cholesky import Cholesky

ONE_TILE = 1024
# For the root mean square change in the probability of clear sky, from one sweep to the next.
TOLERANCE = 0.004
# The first guess at a cavity: the pixels that it heeds, and its variance over the prior's given all other pixels.
_GUESS_WIDTH, _GUESS_SPREAD = 2.0, 14.0


def coefficients(parameters: Mapping[str, float]) -> Coefficients:
    """Of the two-scale prior; ranges are in pixels."""
    slow, fast = (8 / parameters[name] ** 2 for name in ("range", "short_range"))
    ratio, turn = parameters["anisotropy"], np.radians(parameters["angle"])
    cos, sin = np.cos(turn), np.sin(turn)
    hxx, hyy = ratio * cos**2 + sin**2 / ratio, ratio * sin**2 + cos**2 / ratio
    # The variance of the continuous field whose precision is (slow + L)(fast + L).
    variance = 1 / (4 * np.pi * slow * special.exprel(np.log(fast / slow)))
    bending = variance / parameters["sd"] ** 2
    shape = hxx, hyy, (ratio - 1 / ratio) * cos * sin
    return Coefficients(bending, bending * (slow + fast), bending * slow * fast, *shape, 0.0)


def mean_logit(parameters: Mapping[str, float]) -> float:
    """The level at which the prior expects the scene's own share of clear sky."""
    return float(special.ndtri(parameters["clear_share"]) * np.hypot(parameters["sd"], 1.7))


@dataclass(frozen=True, eq=False)
class Belief:
    """The logit's posterior; `covariance` is a stencil. `cavity` is what the other pixels say of each seen one.

    `sites` are the precisions and pulls of the factors that those cavities ask for. `log_evidence` lacks the prior's
    log-determinant, and `clear` is the mean of the probability of clear sky.
    """

    mean: np.ndarray
    covariance: np.ndarray
    clear: np.ndarray
    cavity: np.ndarray
    sites: np.ndarray
    log_evidence: float
    tree: Cholesky


class Window:
    def __init__(self, mesh: Mesh, codes: np.ndarray, data: DataModel, parameters: Mapping[str, float]) -> None:
        self.prior = Prior(mesh, coefficients(parameters), np.zeros(mesh.shape))
        self.precision, self.level = self.prior.precision(), mean_logit(parameters)
        self.seen, self._data = codes != UNSEEN, data
        self.codes = codes[self.seen]

    def settle(
        self, sweeps: int, sites: np.ndarray | None = None, tolerance: float = TOLERANCE
    ) -> tuple[Belief, float]:
        """After at most so many sweeps; and the change in the last, which is within the tolerance if it has settled."""
        sites, clear, change = self._guess() if sites is None else sites, None, 1.0
        earlier = deque[tuple[np.ndarray, np.ndarray]](maxlen=REMEMBERED)
        while True:
            belief, sweeps = self.sweep(sites), sweeps - 1
            if clear is not None:
                change = float(np.sqrt(np.mean((belief.clear - clear) ** 2)))
            if change < tolerance or not sweeps:
                return belief, change
            earlier.append((sites, belief.sites - sites))
            sites, clear = next_sites(earlier, belief.mean[self.seen], belief.covariance[0][self.seen]), belief.clear
            # Or two trees would be held at once.
            del belief

    def _guess(self) -> np.ndarray:
        """Sites from the share of clear sky around each pixel. They save the two sweeps that none would need."""
        if self._data.kind == "counts":
            seen, clear = tallies("counts")
            own = clear / np.maximum(seen, 1)
        else:
            own = self._data.evidence()
        planes = np.zeros((2, *self.seen.shape))
        planes[0][self.seen], planes[1] = own[self.codes], self.seen
        total, weight = ndimage.gaussian_filter(planes, _GUESS_WIDTH, axes=(1, 2))[:, self.seen]
        apart = np.full(len(total), _GUESS_SPREAD / np.median(self.precision[0]))
        centre = special.ndtri(np.clip(total / weight, 1e-4, 1 - 1e-4)) * np.sqrt(apart + 1.7**2)
        return self._matched(centre, apart)[1]

    def _matched(self, centre: np.ndarray, apart: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Against cavities of this mean and variance: each datum's log probability, and its factor."""
        logs, slope, curvature = tilted(self._data, self.codes, centre, apart)
        # A doubtful datum can widen the belief. Its factor then only moves the mean, and the tree stays definite.
        precision = (1 / np.clip(1 + apart * curvature, 1e-6, 1) - 1) / apart
        return logs, np.stack([precision, precision * (centre + apart * slope) + slope])

    def sweep(self, sites: np.ndarray) -> Belief:
        information, pull = self.precision.copy(), np.zeros(self.seen.shape)
        information[0][self.seen] += sites[0]
        pull[self.seen] = sites[1] - sites[0] * self.level
        tree = Cholesky(information, ONE_TILE)
        rise, covariance = tree.solve(pull[None])[0], tree.inverse()
        mean, variance = self.level + rise[self.seen], covariance[0][self.seen]

        apart = variance / np.maximum(1 - variance * sites[0], 1e-9)
        centre = apart * (mean / variance - sites[1])
        logs, wanted = self._matched(centre, apart)

        stood_in = np.log(variance / apart) + (mean - self.level) ** 2 / variance - (centre - self.level) ** 2 / apart
        log_evidence = logs.sum() + (np.vdot(pull, rise) - tree.log_determinant - stood_in.sum()) / 2
        clear = expected_clear(self.level + rise, covariance[0])
        return Belief(self.level + rise, covariance, clear, np.stack([centre, apart]), wanted, log_evidence, tree)
