"""One window of a sequence. It filters the whole grid by itself, coarsely where that is far away."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from upsweep.core.mesh import MARGIN
from upsweep.core.region import Region
from upsweep.kernels.field.graded import HALOS, REACH, Blocks, Graded
from upsweep.kernels.field.model import FieldModel
from upsweep.kernels.sequence.background import Background
from upsweep.kernels.sequence.data import SequenceData

_HALO = HALOS[1]


def lines_for(core: Region, shape: tuple[int, int], wraps: bool) -> Graded:
    if core != Region.of(shape):
        return Graded.around(core, shape, wraps, _HALO)
    region = core.grown(MARGIN)
    return Graded(shape, wraps, core, *(region._replace(x0=-REACH, x1=core.x1 + 2 * REACH) if wraps else region).lines)


class Window:
    """For these `frames`. `region` is the `core` and the pixels around it, which lie at `part` of the domain."""

    def __init__(self, data: SequenceData, model: FieldModel, core: Region, frames: Sequence[int]) -> None:
        self.data, self.model, self.core, self.is_whole = data, model, core, core == data.whole
        self.lines = lines = lines_for(core, data.whole.shape, bool(data.mesh.period))
        self.transport = data.transport_on(model, lines, frames)
        self.domain = self.transport.domain
        self.region = lines.surroundings
        top, left = np.searchsorted(lines.rows, self.region.y0), np.searchsorted(lines.columns, self.region.x0)
        self.part = Region.of(self.region.shape).shifted(int(top), int(left)).slices

    def observations(self, frame: int) -> np.ndarray:
        data, blocks = self.data.in_slot(frame), Blocks(self.data.mesh)
        if self.is_whole:
            return data.on_turns(self.domain.mesh, data.observations(self.core, self.model))
        assert data.far
        near = data.observations(blocks.surroundings(self.core), self.model)
        far = (data.far / f"{frame}.npz").load_arrays()["means"]
        rows = blocks.seen_from(self.core, near, far)
        patch = data.holding(replace(self.domain.patch, data=rows))
        patch.data["extra_variance"] += self.lines.coarseness(patch, self.model.coefficients, data.crowding)
        return patch.data

    def expected(self, frame: int) -> np.ndarray:
        """The background, on the region."""
        data = self.data
        return Background(data.arrays).expected(*data.pixels(*self.region.lines), data.times[frame])
