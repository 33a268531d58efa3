"""Each frame's outliers, and the stand-ins of its censored values."""

from __future__ import annotations

from dataclasses import replace

from upsweep.kernels.field.censoring import Censored, settled
from upsweep.kernels.field.fitting import Mapper
from upsweep.kernels.field.model import FieldModel, arrays_of
from upsweep.kernels.field.parts import Part
from upsweep.kernels.field.terms import Outliers
from upsweep.kernels.field.window_fit import screen
from upsweep.kernels.sequence.data import SequenceData

_WEIGHED_PIXELS, _STAND_IN_ROUNDS = 1_000_000, 8


def weigh(
    mapper: Mapper, data: SequenceData, model: FieldModel, frames: range, screens: bool, censors: bool
) -> Outliers:
    length = max(1, min(_WEIGHED_PIXELS // data.whole.size, len(frames) // 4))
    calls = {
        str(frames[at]): (data, model, list(frames[at : at + length]), screens, censors)
        for at in range(0, len(frames), length)
    }
    with mapper.stage("Weighing the measurements"):
        return Outliers.joined(mapper.map("weigh", weigh_frames, calls))


def weigh_frames(data: SequenceData, model: FieldModel, frames: list[int], screens: bool, censors: bool) -> Outliers:
    """Saves each frame's outliers and stand-ins. They follow from that frame and the model alone."""
    assert data.weights
    model, found = model.without(Censored), []
    for frame in frames:
        own = replace(data, weights=None).in_slot(frame)
        vars(own)["arrays"] = data.arrays
        found.append(
            screen(replace(own, background=None), model, data.whole, data.arrays.get("lasting"))
            if screens
            else Outliers.joined([])
        )
        parts: list[Part] = [found[-1]]
        if censors and (patch := own.patch(data.whole, model.having(found[-1]))).data["side"].any():
            rows = settled(patch, model.coefficients, _STAND_IN_ROUNDS)[0].data
            parts.append(Censored.of(rows[rows["side"] != 0]))
        (data.weights / f"{frame}.npz").save_arrays(**arrays_of(parts))
    return Outliers.joined(found)
