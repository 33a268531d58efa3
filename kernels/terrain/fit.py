"""The mode and the model together, from coarse pixels to fine ones."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from upsweep.kernels.field.footprints import Footprints
from upsweep.kernels.terrain.law import LawFit, fit_law
from upsweep.kernels.terrain.posterior import Linearised, Model, Posterior
from upsweep.kernels.terrain.prior import Ground, Prior, coefficients
from upsweep.kernels.terrain.scene import Scene
from upsweep.kernels.terrain.settings import Settings
from upsweep.kernels.terrain.spectrum import Spectrum
from upsweep.kernels.tree.cholesky import Cholesky

_COARSEST_PIXELS, _COARSEST_SIDE = 3000, 12
_ROUNDS, _STEPS = 12, 12
_LEAST_SD, _STIFFENING = 0.01, (1.0, 30.0)
# The prior is kept this far on the stiff side, since the balance differs from place to place.
_CAUTION = 1.7
_PROBE, _PROBES = 0.3, 8


@dataclass(frozen=True, eq=False)
class Fit:
    """All that a chain needs. `outline`, the heights of the round before, gave the prior its metric."""

    scene: Scene
    model: Model
    outline: np.ndarray
    roughness: np.ndarray
    targets: np.ndarray
    variances: np.ndarray
    mode: np.ndarray
    law: LawFit
    converged: bool
    skew: np.ndarray | float = 0.0

    def posterior(self) -> Posterior:
        prior = Prior(Ground(self.scene, self.outline, self.roughness), self.model.relief, self.model.stiffening)
        model = replace(self.model, law=self.model.law + self.skew)
        return Posterior(self.scene, model, prior, self.targets, self.variances)


def levels(scene: Scene) -> list[Scene]:
    found = [scene]
    while found[0].power.size > _COARSEST_PIXELS and min(found[0].shape) >= 2 * _COARSEST_SIDE:
        found.insert(0, found[0].multilooked((2, 2)))
    return found


def fit_scene(scene: Scene, settings: Settings) -> Fit:
    first, *finer = levels(scene)
    fit = _fit_level(first, settings, settings.first_model(scene), np.zeros(first.mesh.shape))
    for level in finer:
        fit = _fit_level(level, settings, fit.model, level.resampled(fit.scene.mesh, fit.mode))
    return replace(fit, skew=_skew(fit))


def _skew(fit: Fit) -> np.ndarray:
    """The change of the law that suits the mean as it had suited the mode, to second order.

    Without it the chains would tilt along range, since speckle is skewed.
    """
    posterior = fit.posterior()
    factor, at_mode = Cholesky(posterior.information(fit.mode)), posterior.energy(fit.mode)[1]
    draws = _PROBE * factor.draws(np.random.default_rng(0), _PROBES)
    force = at_mode - np.mean([posterior.energy(fit.mode + draw)[1] for draw in (*draws, *-draws)], axis=0)
    return np.clip(np.tensordot(fit.law.by_heights, factor.solve(force[None])[0] / _PROBE**2), -1, 1)


def _fit_level(scene: Scene, settings: Settings, model: Model, heights: np.ndarray) -> Fit:
    spectrum, hidden = Spectrum(scene), 0.0
    model = spectrum.fitted(model, heights, settings)
    roughness = spectrum.roughness(model.looks)
    for turn in range(_ROUNDS):
        outline, (targets, variances) = heights, _as_points(scene, model, heights, hidden)
        prior = Prior(Ground(scene, outline, roughness), model.relief, model.stiffening)
        posterior = Posterior(scene, model, prior, targets, variances)
        image = posterior.image_information(linear := posterior.linearised(heights))
        factor = Cholesky(posterior.prior.precision + image + posterior.reference_information)
        heights, gained = posterior.descend(heights, factor, _STEPS, 0.3)
        law = fit_law(posterior, heights, linear, image, factor, settings)
        following = spectrum.fitted(replace(model, law=model.law + law.step), heights, settings)
        softened = coefficients(model.relief)[0] - coefficients(following.relief)[0]
        stiffening = model.stiffening * np.exp(softened) * _excess_freedom(posterior, heights, linear, factor)
        following = replace(
            following, stiffening=settings.fixed.get("stiffening", float(np.clip(stiffening, *_STIFFENING)))
        )
        changes = softened, *np.log([following.looks / model.looks, following.stiffening / model.stiffening])
        settled = np.abs(changes).max() < 0.1 and (law.step**2 <= 0.1 * np.diag(law.covariance)).all() and gained < 1
        fit = Fit(scene, model, outline, roughness, targets, variances, heights, law, bool(settled))
        if settled and turn:
            break
        model, heights = following, heights + np.tensordot(law.step, law.modes, 1)
        hidden = _hidden_variance(scene, factor)
    return fit


def _excess_freedom(posterior: Posterior, heights: np.ndarray, linear: Linearised, factor: Cholesky) -> float:
    """The degrees of freedom that the data settle, over the prior's energy. They are equal at the highest evidence.

    A prior that suits the long waves of smooth ground is too rough for its short ones. Chains would then gain room by
    making the image less sensitive, which they do by building slopes along azimuth.
    """
    scene, freedom = posterior.scene, 0.0
    for draw in factor.draws(np.random.default_rng(0), _PROBES).reshape(_PROBES, -1):
        seen = posterior.blurred((linear.by_height @ draw).reshape(scene.shape))
        freedom += (
            np.vdot(posterior.looks, seen**2) + (scene.footprints @ draw) ** 2 @ (1 / posterior.variances)
        ) / _PROBES
    return float(np.clip(_CAUTION * (freedom + 1) / (np.vdot(heights, posterior.prior.times(heights)) + 1), 1 / 3, 3))


def _footprint_offsets(scene: Scene, nodes: np.ndarray) -> np.ndarray:
    """For a stack of fields, the mean over each known height's footprint less the value at its centre."""
    known, flat = scene.known, nodes.reshape(len(nodes), -1).T
    counts = np.clip(np.ceil(np.divide(known.footprint, scene.pixel) - 0.01), 1, 8).astype(int)
    rows, columns = (((np.arange(n) + 0.5) / n - 0.5) * side for n, side in zip(counts, known.footprint, strict=True))
    total = sum(
        Footprints.bilinear(scene.mesh, known.rows + dy, known.columns + dx).matrix @ flat
        for dy in rows
        for dx in columns
    )
    return np.asarray((total / counts.prod() - scene.footprints @ flat).T * scene.is_measured)


def _hidden_variance(scene: Scene, factor: Cholesky) -> float:
    """What is not known of those offsets."""
    if not scene.is_measured.any() or (np.divide(scene.known.footprint, scene.pixel) <= 1.01).all():
        return 0.0
    return float(
        np.mean(_footprint_offsets(scene, factor.draws(np.random.default_rng(0), 8))[:, scene.is_measured] ** 2)
    )


def unresolved_variance(on_pixels: np.ndarray) -> float:
    """Of the relief between pixels' centres, judged by the curvature across them."""
    return float(np.mean(ndimage.laplace(on_pixels, axes=(-2, -1))[..., 1:-1, 1:-1] ** 2) / 64)


def _as_points(scene: Scene, model: Model, heights: np.ndarray, hidden: float) -> tuple[np.ndarray, np.ndarray]:
    """A footprint would not fit in the stencil. It counts at its centre, less the estimate's own offset."""
    known = scene.known
    if not len(known.heights):
        return known.heights, known.sds
    unresolved = unresolved_variance(scene.on_pixels(heights)) if scene.count.max() > 1 else 0.0
    targets = known.heights - model.level - _footprint_offsets(scene, heights[None])[0]
    return targets, np.maximum(known.sds, _LEAST_SD) ** 2 + hidden * scene.is_measured + unresolved
