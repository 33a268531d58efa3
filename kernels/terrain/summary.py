"""From chains to maps: the mean and the variance, with the law's own error, and how well the chains mixed."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from upsweep.core.mesh import Mesh
from upsweep.kernels.mixing import bulk_ess, r_hat
from upsweep.kernels.terrain.fit import Fit
from upsweep.kernels.terrain.hamiltonian import BATCH, Chain
from upsweep.kernels.tree.cholesky import Cholesky

_PROBES = 12


class Loan(NamedTuple):
    """Draws of a coarser solution, as departures from its mean: at a window's borrowed heights, and of the law."""

    heights: np.ndarray
    law: np.ndarray


class Estimate(NamedTuple):
    """On the scene's pixels. A draw is `mean + own + shared`, where `shared` comes of the `law` and of any loan."""

    mean: np.ndarray
    variance: np.ndarray
    rise: np.ndarray
    power: np.ndarray
    own: np.ndarray
    shared: np.ndarray
    law: np.ndarray


def mixing(chains: list[Chain], centred: bool) -> dict[str, float]:
    """The worst over a lattice of pixels."""
    rows, columns = (np.unique(np.linspace(0, n - 1, _PROBES).astype(int)) for n in chains[0].draws.shape[1:])
    probes = np.array([c.draws[:, rows][:, :, columns] - centred * c.draws.mean((1, 2), keepdims=True) for c in chains])
    probes = probes.reshape(*probes.shape[:2], -1)
    return {
        # A chain that never moved has none, and must not pass for mixed.
        "r_hat": float(np.nan_to_num(r_hat(probes), nan=99, posinf=99).max()),
        "ess_bulk": float(np.nan_to_num(bulk_ess(probes)).min()),
        "acceptance": min(chain.acceptance for chain in chains),
    }


def summarise(fit: Fit, chains: list[Chain], loan: Loan | None, kept: int, rng: np.random.Generator) -> Estimate:
    """Without known heights, everything is taken from its own mean over the scene."""
    scene, law, posterior = fit.scene, fit.law, fit.posterior()
    factor, centred = Cholesky(posterior.information(fit.mode)), not len(fit.targets)

    def levelled(maps: np.ndarray) -> np.ndarray:
        return maps - maps.mean(axis=(-2, -1), keepdims=True) if centred else maps

    draws = levelled(np.concatenate([chain.draws for chain in chains]))
    shift = draws.mean(axis=0, dtype=float)
    draws -= shift
    variance = _mean_product(draws, draws)
    if controls := [chain.controls for chain in chains if chain.controls is not None]:
        gaussian = levelled(np.concatenate(controls))
        stray = gaussian.mean(axis=0, dtype=float)
        gaussian -= stray
        exact, spread = scene.variance_on_pixels(factor.inverse()), _mean_product(gaussian, gaussian)
        if centred:
            with_mean = scene.on_pixels(factor.solve(scene.from_pixels(np.ones(scene.shape))[None])[0]) / shift.size
            exact += with_mean.mean() - 2 * with_mean
        slope = np.clip(_mean_product(draws, gaussian) / np.maximum(spread, 1e-300), 0, 1.5)
        shift, variance = (
            shift - slope * stray,
            np.maximum(variance - slope**2 * spread, 0) + slope**2 * np.maximum(exact, 0),
        )

    # Any tilt that is left between the mean and the mode is the gain's to take back.
    modes, centres = levelled(scene.on_pixels(law.modes)), Mesh(*scene.centres, np.ones(scene.shape[0]))
    correction = np.tensordot(law.by_heights, scene.resampled(centres, shift))
    mean = levelled(scene.on_pixels(fit.mode) + shift + np.tensordot(correction, modes, 1)) + fit.model.level

    if loan is None:
        laws = rng.multivariate_normal(np.zeros(3), law.covariance, kept, check_valid="ignore")
        shared, more = np.tensordot(laws, modes, 1), np.einsum("kij,kl,lij->ij", modes, law.covariance, modes)
        if not centred:
            by_level = _by_level(fit, factor)
            shared, more = shared + rng.standard_normal((kept, 1, 1)) * by_level, more + by_level**2
    else:
        lent, laws = ~scene.is_measured, loan.law
        batches, more = [], np.zeros(scene.shape)
        for first in range(0, len(laws), BATCH):
            pulls = (loan.heights[first : first + BATCH] / fit.variances[lent]) @ scene.footprints[lent]
            batch = scene.on_pixels(factor.solve(pulls.reshape(-1, *fit.mode.shape)))
            batch += np.tensordot(laws[first : first + BATCH], modes, 1)
            more += np.einsum("kij,kij->ij", batch, batch) / max(len(laws) - 1, 1)
            batches.append(batch[: max(kept - first, 0)].astype(np.float32))
        shared = np.concatenate(batches)
    own = math.sqrt(law.inflation) * draws[np.linspace(0, len(draws) - 1, kept).astype(int)]
    power = posterior.blurred(posterior.shading(fit.mode)[0]) * fit.model.gain(scene.bearing)
    stacks = own.astype(np.float32, copy=False), shared[:kept].astype(np.float32, copy=False)
    return Estimate(mean, law.inflation * variance + more, scene.slopes_of(fit.mode)[0], power, *stacks, laws[:kept])


def _by_level(fit: Fit, factor: Cholesky) -> np.ndarray:
    """What one sd of the level does to the heights. The prior is about that level, which only known heights give."""
    footprints, weights = fit.scene.footprints, 1 / fit.variances
    free = 1 - factor.solve((footprints.T @ weights).reshape(1, *fit.mode.shape))[0]
    return np.asarray(fit.scene.on_pixels(free) / np.sqrt(max(weights @ (footprints @ free.ravel()), 1e-300)))


def _mean_product(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.asarray(np.einsum("kij,kij->ij", first, second, dtype=float) / max(len(first) - 1, 1))
