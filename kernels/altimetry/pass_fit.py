"""The steps that make the errors of passes a part of a static map's model."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from upsweep.core.region import Region
from upsweep.kernels.field.data import FieldData
from upsweep.kernels.field.fitting import Fitting
from upsweep.kernels.field.model import FieldModel
from upsweep.kernels.field.passes import PassPaths


def add_passes(fitting: Fitting[Any], model: FieldModel) -> FieldModel:
    """The prior's fit then takes their sds for its own."""
    fitting.fit_passes()
    return trace_passes(fitting, model)


def trace_passes(fitting: Fitting[Any], model: FieldModel) -> FieldModel:
    with fitting.mapper.stage("Tracing the passes"):
        return model.having(PassPaths.of(fitting.each("pass-paths", _sums, model, fitting.windows.all)))


def report_pass_noise(fitting: Fitting[Any], model: FieldModel) -> FieldModel:
    """What a new pass's measurement errs by besides its noise, at the usual amplitude and distance from its middle."""
    assert model.passes
    offset, tilt, *arcs = model.passes.errors.sds
    sd = math.hypot(offset, tilt * model.passes.paths.spread, *arcs)
    return model.reporting(pass_noise_sd=fitting.data.scaling.scale * sd)


def _sums(data: FieldData, model: FieldModel, window: Region) -> tuple[np.ndarray, np.ndarray]:
    return PassPaths.sums(data.mesh, replace(data, averages=False).observations(window, model))
