"""The last step of a fit: checking the error bars on hidden data, and adding what stays in doubt."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from upsweep.core.extras import Extra
from upsweep.core.seeds import stream
from upsweep.kernels.field import window_fit
from upsweep.kernels.field.calibration import Calibration
from upsweep.kernels.field.doubt import FEW, ModelDoubt, NoiseDoubt
from upsweep.kernels.field.fitting import Fitting
from upsweep.kernels.field.model import FieldModel


def hidden_trials(fitting: Fitting[Any], model: FieldModel) -> list[np.ndarray]:
    calls = {
        f"{w.label}/{fold}": (fitting.data.in_slot(w.step), model, w.region, fitting.windows.stride, donor, fold)
        for fold, (w, donor) in enumerate(fitting.windows.trials)
    }
    return fitting.mapper.map("hidden-data", window_fit.hidden_trials, calls)


def calibrate(
    fitting: Fitting[Any], model: FieldModel, trials: Callable[..., list[np.ndarray]] = hidden_trials
) -> FieldModel:
    if not fitting.windows.calibrate(fitting.options):
        return model
    with fitting.mapper.stage("Checking the error bars"):
        if trials is hidden_trials and (doubt := _model_doubt(fitting, model)):
            return model.having(doubt)
        if "noise_sd" not in fitting.options.stated and not (fitting.data.on_tracks or fitting.data.averages):
            spacing, between = np.median(
                fitting.each("spacing", window_fit.spacing, model, fitting.windows.fit[:3]), axis=0
            )
            model = model.having(NoiseDoubt.of(model.coefficients, fitting.data.mesh.pixel, spacing, between > 0))
        table = np.hstack(trials(fitting, model))
        # Whole passes that were hidden show no flattery.
        return model.having(Calibration.fit(table, 0.95) if model.passes else Calibration.fit(table))


def _model_doubt(fitting: Fitting[Any], model: FieldModel) -> ModelDoubt | None:
    """For data that are few. Its models know no barrier, slope or pass, and overrule no parameter that was given."""
    data, windows, stated = fitting.data, fitting.windows, fitting.options.stated
    is_plain = not (data.on_tracks or data.has_slopes or Extra.BARRIER in data.extra_names)
    if not is_plain or stated - {"noise_sd", "anisotropy", "angle"} or windows.count > FEW:
        return None
    patches = [data.in_slot(w.step).patch(w.region, model, windows.stride) for w in windows.fit]
    pairs = [
        (patch, data.wanted(w.region)[:: windows.stride, :: windows.stride])
        for patch, w in zip(patches, windows.fit, strict=True)
        if len(patch.data) > len(patch.regressors)
    ]
    if not pairs or sum(len(patch.data) for patch, _ in pairs) > 2 * FEW:
        return None
    noise_is_known = "noise_sd" in stated or data.averages
    return ModelDoubt.fit(pairs, model.coefficients, noise_is_known, stream(0, "doubt"))
