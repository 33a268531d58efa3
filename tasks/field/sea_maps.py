"""The maps that sea level gives beside itself."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from upsweep.core.extras import Extra
from upsweep.kernels.altimetry.currents import slope_sds, slopes, speed_per_slope
from upsweep.kernels.field.terms import GeoidError
from upsweep.tasks.field.output import Solved


@dataclass(frozen=True)
class SeaMaps:
    """`metres` is the size of the data's unit."""

    currents: bool
    metres: float

    def __call__(self, solved: Solved) -> dict[str, np.ndarray]:
        data, chunk, maps = solved.data, solved.chunk, {}
        around = chunk.grown(1)
        mdt = data.extra(Extra.MDT, *around.lines, around) if Extra.MDT in data.extra_names else None
        if mdt is not None:
            maps["adt"] = mdt[1:-1, 1:-1] + solved.estimate
        if solved.second is not None and (geoid := solved.model.get(GeoidError)):
            mean, sd = solved.scale * solved.second[:, *solved.inside]
            maps["geoid_error"], maps["geoid_error_sd"] = mean, geoid.doubt * sd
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
