"""What one window contributes to a fit."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from upsweep.core.region import COUNT_BLOCK, Region, block_sums
from upsweep.core.seeds import stream
from upsweep.kernels.field import amplitude, calibration, likelihood, noise, slopes
from upsweep.kernels.field.amplitude import Amplitude
from upsweep.kernels.field.data import FieldData
from upsweep.kernels.field.model import FieldModel
from upsweep.kernels.field.patch import Patch
from upsweep.kernels.field.posterior import Posterior
from upsweep.kernels.field.prior import Coefficients
from upsweep.kernels.field.residuals import residuals
from upsweep.kernels.field.shelter import shelter_for
from upsweep.kernels.field.terms import Tracks

_HALO, _SHELTER_HALO = 12, 48
# One pass in so many is hidden. It is odd, since passes go north and south in turn.
PASS_TURN = 7


class Inspection(NamedTuple):
    """Block sums of the roughness; and some measurements' ids, with their rows of `residuals`."""

    sums: np.ndarray
    ids: np.ndarray
    residuals: np.ndarray


def likelihood_terms(
    data: FieldData,
    model: FieldModel,
    window: Region,
    stride: int,
    trial: Coefficients,
    trend: np.ndarray | None,
) -> likelihood.Terms | None:
    """None if the `trial` prior is singular to rounding."""
    patch = data.patch(window, model, stride)
    try:
        return likelihood.terms(patch.with_margin(), trial, trend)
    except np.linalg.LinAlgError:
        return None


def inspect(data: FieldData, model: FieldModel, window: Region, stride: int, outliers_only: bool) -> Inspection:
    outer = window.grown(_HALO * stride).clipped(data.whole)
    # Neighbours share a pass's errors, so those are not in a residual.
    model = model.having(Tracks(0.0, model.rossby))
    patch, roughness = data.patch(outer, model, stride), np.zeros((2, *outer.shape))
    table = np.zeros((3, 0))
    if len(patch.data):
        posterior = Posterior(patch.standalone(), model.coefficients)
        roughness[:, ::stride, ::stride] = amplitude.roughness(patch, posterior)
        table = residuals(patch.data, posterior, model.coefficients.noise_variance)
    kept = window.holds(*data.mesh.cells_of(patch.data["y"], patch.data["x"])) & ((table[2] > 0) | (not outliers_only))
    return Inspection(
        block_sums(roughness[:, *window.within(outer)], COUNT_BLOCK), patch.data["id"][kept], table[:, kept]
    )


def slope_misfit(data: FieldData, model: FieldModel, window: Region) -> np.ndarray:
    """The sum of the slopes' squared residuals, and their degrees of freedom."""
    patch = data.patch(window, model)
    posterior = Posterior(patch.standalone(), model.coefficients)
    residual = patch.slopes["value"] - posterior.system.slope_footprints.sample(posterior.mean)
    return np.array([residual @ residual, np.sum(1 - posterior.slope_leverages)])


def slope_agreement(data: FieldData, model: FieldModel, window: Region) -> np.ndarray:
    return slopes.agreement(data.patch(window, model).standalone())


def shelter(data: FieldData, model: FieldModel, tile: Region) -> np.ndarray:
    outer = tile.grown(_SHELTER_HALO).clipped(data.whole)
    barrier = data.barrier(*outer.lines, model)
    if not barrier or not np.ptp(barrier.labels):
        return np.zeros(tile.shape)
    return shelter_for(data.mesh.part(outer), barrier.labels, model.coefficients, model.rossby)[tile.within(outer)]


def finest_scales(data: FieldData, model: FieldModel, window: Region) -> np.ndarray:
    return noise.finest_scales(data.patch(window, model))


def hidden_trials(
    data: FieldData, model: FieldModel, window: Region, stride: int, donor: Region, fold: int
) -> np.ndarray:
    """Hide some of the window's passes, or its data under the donor's gaps, and predict them."""
    # Not the user's seed: that chooses the samples, and must not move the error bars.
    rng = stream(0, "calibration", fold, *window)
    patch = data.patch(window, model, stride)
    if not (data.on_tracks and (hidden := hidden_passes(patch, fold)).any()):
        gaps = data.wanted(donor)[::stride, ::stride] & ~data.patch(donor, model, stride).seen
        hidden = calibration.choose_hidden(patch.seen, gaps, rng)[patch.nearest]
    if hidden.all() or not hidden.any():
        return np.zeros((5, 0))
    visible = blinded(replace(patch, data=patch.data[~hidden]), data, model, window, stride)
    return calibration.trials(visible, patch.data[hidden], model.coefficients, rng)


def hidden_passes(patch: Patch, fold: int) -> np.ndarray:
    """None, where there are too few to spare one."""
    passes = np.unique(patch.data["group"], return_inverse=True)[1]
    count = passes.max(initial=0) + 1
    return ((passes + fold) % min(PASS_TURN, count) == 0) & (count > 2)


def blinded(visible: Patch, data: FieldData, model: FieldModel, window: Region, stride: int) -> Patch:
    """In a real gap the amplitude is unknown too, so it must not have seen the hidden data."""
    if not (known := model.get(Amplitude)):
        return visible
    roughness = np.zeros((2, *window.shape))
    roughness[:, ::stride, ::stride] = amplitude.roughness(visible, Posterior(visible.standalone(), model.coefficients))
    blind = known.revised(window, data.whole.shape, roughness)
    return replace(visible, log_amplitude=blind.at(window)[::stride, ::stride])
