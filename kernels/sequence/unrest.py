"""Calm frames and rough ones. What a frame's clear pixels show of its roughness scales its error in the gaps."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from upsweep.core.region import Region, evenly_picked
from upsweep.kernels.field.calibration import Calibration
from upsweep.kernels.field.fitting import Fitting
from upsweep.kernels.field.model import FieldModel
from upsweep.kernels.field.parts import Part
from upsweep.kernels.field.patch import Patch
from upsweep.kernels.sequence.background import Background
from upsweep.kernels.sequence.data import SequenceData

# A larger grid has many weathers at once, and no one number for a frame.
_MOST_PIXELS = 512**2
_FEWEST_FRAMES, _MOST_FRAMES, _FRAMES_A_TASK = 8, 40, 10
# In pixels: the differences that are measured, those that stand for gaps, and the squares that keep the two apart.
_FINE, _WIDE, _SQUARE = 2, 8, 24
# So many differences are half believed.
_FEW, _LEAST_EVIDENCE, _MOST_FACTOR = 100, 3.0, 3.0
# A gap's error also holds the pattern's own, and weather too wide for differences to show.
_IN_GAPS = 0.65


@dataclass(frozen=True)
class Unrest(Part, name="unrest"):
    """Errors follow a frame's roughness, over the one whose logarithm is `usual`, to this `power`."""

    usual: float
    power: float

    def logarithm(self, data: SequenceData, patch: Patch, region: Region) -> float:
        """Of the factor, from a frame's patch of the region."""
        roughness, count = _roughness(data, patch, region, _FINE)
        found = self.power * (roughness - self.usual) * count / (count + _FEW)
        return float(np.clip(found, -np.log(_MOST_FACTOR), np.log(_MOST_FACTOR)))


def for_frame(frame: SequenceData, model: FieldModel) -> FieldModel:
    """With this frame's own calibration."""
    if not ((unrest := model.get(Unrest)) and (calibration := model.get(Calibration))):
        return model
    more = unrest.logarithm(frame, frame.patch(frame.whole, model), frame.whole)
    return model.having(replace(calibration, level=calibration.level + more))


def fit_unrest(fitting: Fitting[SequenceData], model: FieldModel) -> FieldModel:
    """The power follows the slope with which fine differences in some squares foretell wide ones in the others."""
    data, windows = fitting.data, fitting.windows
    frames = evenly_picked(sorted({window.step for window in windows.all}), _MOST_FRAMES)
    is_dense = windows.stride == 1 and not (data.on_tracks or fitting.censors)
    if not (is_dense and windows.calibrate(fitting.options)) or data.whole.size > _MOST_PIXELS:
        return model
    calls = {str(at): (data, model, frames[at : at + _FRAMES_A_TASK]) for at in range(0, len(frames), _FRAMES_A_TASK)}
    table = np.concatenate(fitting.mapper.map("roughness", roughnesses, calls))
    if len(table := table[(table[..., 1] >= _FEW).all(axis=1), :, 0]) < _FEWEST_FRAMES:
        return model
    fine, wide = ((each - each.mean(axis=0)).ravel() for each in (table[:, [1, 2]], table[:, [4, 3]]))
    power = fine @ wide / (fine @ fine + 1e-12)
    if power * np.sqrt(fine @ fine * (len(table) - 2)) <= _LEAST_EVIDENCE * np.linalg.norm(wide - power * fine):
        return model
    return model.having(Unrest(float(table[:, 0].mean()), _IN_GAPS * min(float(power), 1.0)))


def roughnesses(data: SequenceData, model: FieldModel, frames: list[int]) -> np.ndarray:
    """(frames, 5, 2): the fine one of all pixels, and then the fine and the wide of each colour of squares."""
    black, rows = (np.indices(data.whole.shape) // _SQUARE).sum(axis=0) % 2 == 0, []
    kinds = [(_FINE, None), *((lag, squares) for lag in (_FINE, _WIDE) for squares in (black, ~black))]
    for frame in frames:
        patch = data.in_slot(frame).patch(data.whole, model)
        rows.append([_roughness(data, patch, data.whole, *kind) for kind in kinds])
    return np.array(rows)


def _roughness(
    data: SequenceData, patch: Patch, region: Region, lag: int, where: np.ndarray | None = None
) -> tuple[float, int]:
    """The log rms of the differences that the modes leave, in local amplitudes; and their number."""
    counts = np.where(patch.seen if where is None else patch.seen & where, patch.pixel_sums(), np.nan)
    image, modes = patch.pixel_sums(patch.data["value"]) / counts, Background(data.arrays).modes(*np.ix_(*region.lines))
    maps, weights = np.concatenate([[image], modes]), np.exp(-patch.log_amplitude)
    across, down = maps[:, :, lag:] - maps[:, :, :-lag], maps[:, lag:] - maps[:, :-lag]
    table = np.hstack([each.reshape(len(maps), -1) for each in (across * weights[:, lag:], down * weights[lag:])])
    values, *regressors = table = table[:, np.isfinite(table[0])]
    if (count := len(values) - len(regressors)) <= 0:
        return 0.0, 0
    residuals = values - np.linalg.lstsq(table[1:].T, values, rcond=None)[0] @ table[1:] if regressors else values
    return float(np.log(residuals @ residuals / count + 1e-12) / 2), count
