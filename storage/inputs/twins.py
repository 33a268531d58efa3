"""Measurements so close that only noise can make them differ."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from upsweep.core.time_steps import steps_of
from upsweep.storage.inputs.field_source import FieldSource

# In pixels; and the steepest that a field is taken to be, in sds of the data for each pixel.
_CLOSE, _STEEPEST = 0.02, 3.0
# In sds of a difference: what most pairs must pass, or any one.
_MOST, _ANY = 5.0, 100.0


class Twins(NamedTuple):
    y: float
    x: float
    values: tuple[float, float]


def twins_against(source: FieldSource, noise_sd: float) -> Twins | None:
    """The worst pair, if close pairs show that the noise is far larger. Those at the very same place are averaged."""
    if not source.scatter or source.scatter.points.on_tracks:
        return None
    spread, misfits = max(source.survey.covariance[0, 0], 0) ** 0.5, [np.zeros(0)]
    worst: tuple[float, Twins | None] = 0.0, None
    for rows in source.scatter.points.rows:
        slots = np.zeros(len(rows)) if source.slots is None else steps_of(source.slots, rows["time"])
        places = np.column_stack([*source.grid.on_mesh(rows["y"], rows["x"])[:2], slots])
        places, first = np.unique(places, axis=0, return_index=True)
        distances, nearest = (each[:, 0] for each in KDTree(places).query(places, [2], distance_upper_bound=_CLOSE))
        if (close := np.isfinite(distances)).any():
            one, other = rows[first[close]], rows[first[nearest[close]]]
            variance = (
                2 * noise_sd**2 + one["sd"] ** 2 + other["sd"] ** 2 + (_STEEPEST * spread * distances[close]) ** 2
            )
            misfits.append(np.abs(one["value"] - other["value"]) / np.sqrt(variance + (1e-4 * spread) ** 2 + 1e-300))
            if misfits[-1][at := misfits[-1].argmax()] > worst[0]:
                worst = misfits[-1][at], Twins(one["y"][at], one["x"][at], (one["value"][at], other["value"][at]))
    return worst[1] if worst[0] > _ANY or (worst[1] and np.median(np.concatenate(misfits)) > _MOST) else None
