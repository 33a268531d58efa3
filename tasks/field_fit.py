"""What one window contributes to a fit. `saved` is the address of the model so far."""

from dataclasses import replace

import numpy as np

from upsweep.core.region import COUNT_BLOCK, Region, block_sums
from upsweep.core.seeds import stream
from upsweep.kernels.field import amplitude, calibration, likelihood, noise
from upsweep.kernels.field.prior import Coefficients
from upsweep.storage.location import Location
from upsweep.tasks.field_input import FieldInput
from upsweep.tasks.field_model import FieldModel

_HALO = 12


def likelihood_terms(
    data: FieldInput,
    saved: Location,
    window: Region,
    stride: int,
    model: Coefficients,
    trend: np.ndarray | None,
) -> likelihood.Terms | None:
    """None if the model is singular to rounding."""
    patch = data.patch(window, FieldModel.load(saved).amplitude).thinned(stride)
    try:
        return likelihood.terms(patch.with_margin(), model, trend)
    except np.linalg.LinAlgError:
        return None


def roughness_sums(data: FieldInput, saved: Location, window: Region) -> np.ndarray:
    model, outer = FieldModel.load(saved), window.grown(_HALO).clipped(data.whole)
    roughness = amplitude.roughness(data.patch(outer, model.amplitude), model.coefficients)
    return block_sums(roughness[:, *window.within(outer)], COUNT_BLOCK)


def finest_scales(data: FieldInput, saved: Location, window: Region) -> np.ndarray:
    return noise.finest_scales(data.patch(window, FieldModel.load(saved).amplitude))


def hidden_trials(data: FieldInput, saved: Location, window: Region, donor: Region, fold: int) -> np.ndarray:
    """Hide the window's data under the donor's gaps, and predict them."""
    # Not the user's seed: that chooses the samples, and must not move the error bars.
    model, rng = FieldModel.load(saved), stream(0, "calibration", fold, *window)
    patch, block = data.patch(window, model.amplitude), data.staged.read(donor)
    hidden = calibration.choose_hidden(patch.seen, block.wanted & np.isnan(block.values).all(axis=0), rng)
    visible = replace(patch, values=np.where(hidden, np.nan, patch.values))
    if not (hidden.any() and visible.seen.any()):
        return np.zeros((5, 0))
    if model.amplitude:
        # In a real gap the amplitude is unknown too, so it must not have seen the hidden data.
        blind = model.amplitude.revised(window, data.whole.shape, amplitude.roughness(visible, model.coefficients))
        visible = replace(visible, log_amplitude=blind.at(window))
    return calibration.trials(visible, np.where(hidden, patch.values, np.nan), model.coefficients, rng)
