"""Tracks that were filtered. Their noise is smooth, and a likelihood would take it for fine detail of the sea.

So they get as much white noise as they are rough at the shortest waves that a filter keeps.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from upsweep.core.region import Region
from upsweep.kernels.field.data import FieldData
from upsweep.kernels.field.fitting import Fitting
from upsweep.kernels.field.model import FieldModel
from upsweep.kernels.field.passes import PassPaths
from upsweep.kernels.field.terms import FilteredNoise

# A fourth difference passes white noise unchanged, and little of the sea at wavelengths over four times its step.
_DIFFERENCE, _STEP_KM = np.array([1, -4, 6, -4, 1]) / 70**0.5, 30.0
_FEWEST, _SMOOTHED, _MEDIAN_SIZE = 100, 0.55, 0.6745


def add_filtered_noise(fitting: Fitting[Any], model: FieldModel) -> FieldModel:
    """A sensor's tracks were filtered if they are far smoother from point to point than over 30 km."""
    table = np.hstack(fitting.each("track-roughness", _roughness, model, fitting.windows.fit))
    sds, scale = np.zeros(max(len(fitting.data.sensors.names), 1)), fitting.data.scaling.scale
    for sensor in range(len(sds)):
        if (own := table[0] == sensor).sum() >= _FEWEST:
            fine, coarse = np.median(table[1:, own], axis=1)
            sds[sensor] = (fine < _SMOOTHED * coarse) * coarse / _MEDIAN_SIZE
    sd = fitting.options.param.get("filtered_noise_sd", float(scale * sds.max()))
    shares = sds / sds.max() if sds.any() else np.ones(len(sds))
    return model.having(FilteredNoise((shares * sd / scale) ** 2) if sd else None).reporting(filtered_noise_sd=sd)


def _roughness(data: FieldData, model: FieldModel, window: Region) -> np.ndarray:
    """Rows: the sensor, and the size of the difference from point to point and over 30 km."""
    every, paths, found = replace(data, averages=False).observations(window, model), model.get(PassPaths), []
    assert paths
    for sensor in np.unique(every["sensor"]):
        rows = every[every["sensor"] == sensor]
        # Passes are laid end to end, far apart.
        along = paths.along(data.mesh, rows) * data.scaling.grid.pixel_length + 1e5 * rows["group"]
        along, values = np.sort(along), rows["value"][np.argsort(along)]
        spacing = np.median(np.diff(along)) if len(rows) > 1 else 0
        if spacing > 0 and 1 < (stride := round(_STEP_KM / spacing)) < len(rows) / 4:
            first = np.flatnonzero(along[4 * stride :] - along[: -4 * stride] < 5 * _STEP_KM + 2 * spacing)
            sizes = (np.abs(values[first[:, None] + step * np.arange(5)] @ _DIFFERENCE) for step in (1, stride))
            found.append(np.broadcast_arrays(sensor, *sizes))
    return np.hstack([np.zeros((3, 0)), *found])
