"""One tile's maps, under either form of the logit."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from upsweep.core.mask_codes import UNSEEN
from upsweep.core.mesh import Mesh
from upsweep.core.region import Region
from upsweep.kernels.cloud_fraction.basis import Basis
from upsweep.kernels.cloud_fraction.data_model import DataModel
from upsweep.kernels.cloud_fraction.propagation import Window

_MOST_SWEEPS = 25
_FIELD_DRAWS, _BATCH = 96, 16


@dataclass(frozen=True, eq=False)
class Logit:
    """On a tile. `mean` and `variance` are from before each pixel's own datum, and `draws` from after all data.

    `change` is what expectation propagation had left to settle.
    """

    mean: np.ndarray
    variance: np.ndarray
    draws: Iterator[np.ndarray]
    change: float = 0.0


def field_logit(
    mesh: Mesh,
    codes: np.ndarray,
    tile: Region,
    data: DataModel,
    parameters: Mapping[str, float],
    rng: np.random.Generator,
) -> Logit:
    """`tile` is the part of the window that is wanted."""
    window = Window(mesh, codes, data, parameters)
    belief, change = window.settle(_MOST_SWEEPS)
    before = np.stack([belief.mean, belief.covariance[0]])
    before[:, window.seen] = belief.cavity

    def draws() -> Iterator[np.ndarray]:
        for _ in range(_FIELD_DRAWS // (2 * _BATCH)):
            # In opposite pairs, which halves the work and centres them.
            for noise in belief.tree.draws(rng, _BATCH)[:, *tile.slices]:
                yield from (belief.mean[tile.slices] + noise, belief.mean[tile.slices] - noise)

    mean, variance = before[:, *tile.slices]
    return Logit(mean, variance, draws(), change)


def basis_logit(
    basis: Basis, coefficients: np.ndarray, tile: Region, codes: np.ndarray, glint: np.ndarray, fine_sd: float,
    rng: np.random.Generator,
) -> Logit:  # fmt: skip
    """One pixel tells next to nothing of the coefficients, so their posterior serves as the belief before it."""
    mean, squares = basis.at_pixels(coefficients.mean(axis=0), tile, glint), np.zeros(tile.shape)
    for departure in basis.each_at_pixels(coefficients - coefficients.mean(axis=0), tile, glint):
        squares += departure**2

    def draws() -> Iterator[np.ndarray]:
        unseen = np.nonzero(codes == UNSEEN)
        for logits in basis.each_at_pixels(coefficients, tile, glint):
            logits[unseen] += fine_sd * rng.standard_normal(len(unseen[0]))
            yield logits

    return Logit(mean, squares / len(coefficients) + fine_sd**2, draws())
