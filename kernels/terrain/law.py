"""The gain and the exponent, and what their errors do to the heights.

They are never chosen to lower the energy, which a surface can do without end by tilting. They are chosen so that the
image alone predicts the known heights, and leaves the ground as level as the prior expects it to be.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from upsweep.kernels.terrain.posterior import Linearised, Posterior
from upsweep.kernels.terrain.scene import Scene
from upsweep.kernels.terrain.settings import Settings
from upsweep.kernels.tree.cholesky import Cholesky

_LONGEST_STEP, _EXPONENTS = 0.4, (0.25, 8.0)
# The claim that the error bars are right counts as so many known heights.
_TRUST = 4


@dataclass(frozen=True, eq=False)
class LawFit:
    """`modes` are the heights' derivatives in the law's three terms. `by_heights` is the law's answer to a shift.

    `left_out` are the errors of the known heights, each predicted without itself, and `scores` those over their sds.
    They set the variances' `inflation`.
    """

    step: np.ndarray
    covariance: np.ndarray
    modes: np.ndarray
    inflation: float
    left_out: np.ndarray
    scores: np.ndarray
    by_heights: np.ndarray


def trends(scene: Scene, count: int) -> np.ndarray:
    """Functionals of the nodes: the tilt and the bend along range of the ground that was seen."""
    seen, x = scene.count > 0, scene.centres[1]
    powers = np.vander((x - x.mean()) / np.ptp(x), count + 1, increasing=True)
    orthogonal = powers @ np.linalg.pinv(np.linalg.qr(np.sqrt(seen.sum(axis=0) + 1e-9)[:, None] * powers, "r"))
    return np.array([scene.from_pixels(seen * line) for line in orthogonal.T[1:]])


def fit_law(
    posterior: Posterior, heights: np.ndarray, linear: Linearised, image: np.ndarray, factor: Cholesky,
    settings: Settings,
) -> LawFit:  # fmt: skip
    scene, model, variances, shape = posterior.scene, posterior.model, posterior.variances, heights.shape
    is_wide, has_known = scene.is_wide, len(variances) > 0
    free = np.array(["gain" not in settings.fixed, is_wide and not settings.parent, settings.exponent_sd > 0])
    pulls = -(linear.by_height.T @ (posterior.looks.ravel() * linear.by_law).T).T.reshape(3, *shape)
    modes, surprise = factor.solve(pulls), posterior.misfits(heights) / variances
    alone, heights_alone = modes, heights
    if has_known:
        pulled = (scene.footprints.T @ surprise).reshape(1, *shape)
        *changes, from_known = Cholesky(posterior.prior.precision + image).solve(np.concatenate([pulls, pulled]))
        alone, heights_alone = np.array(changes), heights - from_known

    measured, left_out, scores = scene.is_measured, np.zeros(0), np.zeros(0)
    if measured.any():
        precision = np.maximum(1 - scene.at_known.variances(factor.inverse()) / variances, 1e-12) / variances
        left_out, scores = (surprise / precision)[measured], (surprise / np.sqrt(precision))[measured]
    spare = max(len(scores) - int(free.sum()), 0)
    # Most of the error is what the prior leaves open, so stiffening it must be undone.
    expected = max(settings.inflation, model.stiffening)
    inflation = max(model.stiffening, float(scores @ scores + _TRUST * expected) / (spare + _TRUST))
    at_known = scene.footprints @ alone.reshape(3, -1).T
    information = at_known.T @ (scene.footprints @ modes.reshape(3, -1).T / variances[:, None]) / inflation
    slope = at_known.T @ surprise / inflation

    functionals = trends(scene, 1 + is_wide)
    sensitivity = np.einsum("kij,lij->kl", alone, functionals)
    # With the gain fixed, a tilt would otherwise be blamed on the exponent.
    sensitivity[2] *= free[0]
    weighted = sensitivity / np.maximum(posterior.prior.variance_of(functionals), 1e-300)
    information += weighted @ sensitivity.T
    slope -= weighted @ np.tensordot(functionals, heights_alone)
    if free[2]:
        information[2, 2] += settings.exponent_sd**-2
        slope[2] -= (model.law[2] - np.log(settings.exponent)) / settings.exponent_sd**2

    covariance, pair = np.zeros((3, 3)), np.ix_(free, free)
    covariance[pair] = np.linalg.pinv((information + information.T)[pair] / 2 + 1e-2 * np.eye(free.sum()))
    step = covariance @ slope
    step *= min(1, _LONGEST_STEP / max(np.abs(step * [1, np.ptp(scene.bearing), 1]).max(), 1e-9))
    step[2] = (np.clip(model.law[2] + step[2], *np.log(_EXPONENTS)) - model.law[2]) * free[2]
    by_heights = (scene.footprints.T @ (at_known / variances[:, None])).T.reshape(3, *shape) / inflation
    by_heights = -np.tensordot(covariance, by_heights + np.tensordot(weighted, functionals, 1), 1)
    return LawFit(step, covariance, modes, inflation, left_out, scores, by_heights)
