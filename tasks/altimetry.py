"""What sea level needs beyond any other field: currents, a time scale, and the size of the geoid's error."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from upsweep.core.mesh import MARGIN
from upsweep.core.region import Region
from upsweep.core.seeds import stream
from upsweep.kernels.altimetry import geoid
from upsweep.kernels.altimetry.currents import slope_sds, slopes, speed_per_slope
from upsweep.kernels.field import calibration
from upsweep.kernels.field.footprints import Footprints
from upsweep.kernels.field.patch import System
from upsweep.kernels.field.prior import Coefficients
from upsweep.kernels.tree.cholesky import Cholesky
from upsweep.storage.location import Location
from upsweep.tasks.field.output import Solved
from upsweep.tasks.field_fit import blinded, hidden_passes
from upsweep.tasks.field_input import FieldInput
from upsweep.tasks.field_model import Drift, FieldModel, GeoidError

# A trial hides the passes within so many days of one of them.
_HIDDEN_DAYS = 0.3


@dataclass(frozen=True)
class SeaMaps:
    """`metres` is the size of the data's unit."""

    currents: bool
    metres: float

    def __call__(self, solved: Solved) -> dict[str, np.ndarray]:
        data, chunk, maps = solved.data, solved.chunk, {}
        around = chunk.grown(1)
        mdt = data.extra("mdt", *around.lines, around) if "mdt" in data.extra_names else None
        if mdt is not None:
            maps["adt"] = mdt[1:-1, 1:-1] + solved.estimate
        if solved.second is not None:
            maps["geoid_error"], maps["geoid_error_sd"] = solved.scale * solved.second[:, *solved.inside]
        if self.currents:
            grid, part, mesh = data.scaling.grid, around.within(solved.region), data.mesh.on_lines(*around.lines)
            gain = speed_per_slope(grid.y.positions[chunk.slices[0], None]) * self.metres / (1000 * grid.pixel_length)
            slope = solved.scale * slopes(mesh, solved.mean[part])
            if mdt is not None:
                # The margin only repeats the edge.
                beyond = ~data.whole.holds(around.lines[0][:, None], around.lines[1] * (not grid.wraps))
                slope += slopes(mesh, np.where(beyond, np.nan, mdt))
            maps["u"], maps["v"] = -gain * slope[0], gain * slope[1]
            sds = np.abs(gain) * solved.stretch * slope_sds(mesh, solved.covariance[:, *part])
            maps["u_sd"], maps["v_sd"] = np.where(np.isnan(slope), np.nan, sds)
        return maps


def pass_losses(
    data: FieldInput, saved: Location, window: Region, stride: int, fold: int, trend: np.ndarray,
    candidates: list[tuple[Coefficients, float]],
) -> np.ndarray:  # fmt: skip
    """How badly each prior and shared variance predicts hidden passes. Rough seas count for more, but do not rule."""
    patch = data.patch(window, FieldModel.load(saved), stride)
    hidden, amplitude = hidden_passes(patch, fold), np.exp(patch.log_amplitude[patch.nearest])
    if not hidden.any():
        return np.zeros(len(candidates))
    patch, losses = patch.with_margin(), []
    footprints = Footprints.bilinear(patch.mesh, patch.data["y"], patch.data["x"])
    patch.data["value"] -= footprints.sample(np.tensordot(trend, patch.regressors, 1))
    for coefficients, variance in candidates:
        visible = patch.data[~hidden]
        visible["extra_variance"] += variance * amplitude[~hidden] ** 2
        system = System(replace(patch, data=visible, regressors=patch.regressors[:0]), coefficients)
        errors = footprints.sample(Cholesky(system.information).solve(system.vectors)[0]) - patch.data["value"]
        losses.append((errors**2 / amplitude)[hidden & (patch.data["extra_variance"] == 0)].sum())
    return np.array(losses)


def timed_trials(
    data: FieldInput, saved: Location, window: Region, stride: int, fold: int, drifts: list[Drift], blind: bool
) -> list[np.ndarray]:
    """Hide the passes of one moment, and predict them from the rest, weighted by each of the drifts."""
    model, rng = FieldModel.load(saved), stream(0, "moment", fold, *window)
    times = data.observations(window, model)["time"]
    if not len(times):
        return [np.zeros((5, 0))] * len(drifts)
    moment, slot, tables = rng.choice(times), data, []
    data = replace(data, span=(moment - _HIDDEN_DAYS, moment + _HIDDEN_DAYS), weighted=True)
    for drift in drifts:
        patch = data.patch(window, replace(model, drift=drift), stride)
        hidden = np.abs(patch.data["time"] - moment) < _HIDDEN_DAYS
        if hidden.all():
            return [np.zeros((5, 0))] * len(drifts)
        visible = replace(patch, data=patch.data[~hidden])
        if blind:
            plain = slot.patch(window, model, stride)
            plain = replace(plain, data=plain.data[np.abs(plain.data["time"] - moment) >= _HIDDEN_DAYS])
            if len(plain.data):
                visible = replace(visible, log_amplitude=blinded(plain, data, model, window, stride).log_amplitude)
        tables.append(calibration.trials(visible, patch.data[hidden], model.coefficients, stream(0, "kept")))
    return tables


def geoid_exposure(data: FieldInput, saved: Location, window: Region) -> float:
    """How much the window's measurements can tell of the geoid's error."""
    seen = data.patch(window, replace(FieldModel.load(saved), geoid=None)).seen
    return float(np.nansum(data.extra("geoid_sd", *window.lines, window)[seen] ** 2))


def geoid_deviance(data: FieldInput, saved: Location, window: Region, error: GeoidError) -> float:
    model = replace(FieldModel.load(saved), geoid=None)
    patch = data.patch(window, model).standalone()
    sd = np.pad(np.nan_to_num(data.extra("geoid_sd", *window.lines, window)), MARGIN, mode="edge")
    return geoid.deviance(patch, model.coefficients, geoid.geoid_error(patch.mesh, error.scale * sd, error.length))
