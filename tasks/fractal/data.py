"""From the staged measurements to the fractal kernels' windows. Points go to their nearest pixel."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from upsweep.core.extras import SLOPES
from upsweep.core.link import Link
from upsweep.core.mesh import Mesh
from upsweep.core.region import Region, Shape
from upsweep.kernels.fractal.sweeps import Readings, Window
from upsweep.storage.inputs.point_staging import StagedPoints
from upsweep.storage.inputs.staging import Staged


@dataclass(frozen=True)
class StagedCoarse:
    staged: Staged
    shape: Shape
    scale: int
    first: Shape

    def read(self, region: Region, wanted: np.ndarray) -> Readings | None:
        """Those whose centres lie in a wanted pixel of the region."""
        side, (y, _, x, _) = 2**self.scale, (moved := region.shifted(-self.first[0], -self.first[1]))
        part = Region(*(-(-edge // side) for edge in moved)).clipped(Region.of(self.shape))
        if not part.size:
            return None
        block = self.staged.read(part)
        found = Readings.of_maps(region, block.values, block.sds)
        rows, columns = (found.rows + part.y0) * side - y, (found.columns + part.x0) * side - x
        return found._replace(rows=rows, columns=columns, scale=self.scale).only(wanted[rows, columns])


@dataclass(frozen=True, eq=False)
class StagedSlopes:
    """`noise_sd` adds to the slopes' own errors, and `unit` is the mesh's unit of length."""

    staged: Staged
    names: tuple[str, ...]
    noise_sd: float
    mesh: Mesh
    unit: float

    def read(self, region: Region, wanted: np.ndarray) -> np.ndarray:
        """As `Readings` holds them."""
        maps = dict(zip(self.names, self.staged.read(region).covariates, strict=True))
        found, mesh, (rows, columns) = np.empty((4, *wanted.shape)), self.mesh, region.slices
        heights, widths = (np.gradient(lines) if len(lines) > 1 else np.ones(1) for lines in (mesh.y, mesh.x))
        for axis, side in enumerate((heights[rows, None], mesh.zonal[rows, None] * widths[columns])):
            found[axis] = np.where(wanted, self.unit * side * maps.get(SLOPES[axis], np.nan), np.nan)
            found[2 + axis] = (self.unit * side) ** 2 * (maps.get(f"{SLOPES[axis]}_sd", 0) ** 2 + self.noise_sd**2)
        return found


@dataclass(frozen=True, eq=False)
class FractalInput:
    shape: Shape
    staged: Staged
    points: tuple[StagedPoints, Mesh] | None
    coarse: StagedCoarse | None
    slopes: StagedSlopes | None
    link: Link

    @property
    def whole(self) -> Region:
        return Region.of(self.shape)

    def read(self, region: Region) -> Window:
        block = self.staged.read(region)
        block = block._replace(values=self.link.forward(block.values), sds=self.link.spread(block.values, block.sds))
        fine = self._binned(region, *self.points) if self.points else Readings.of_maps(region, block.values, block.sds)
        if self.slopes:
            fine = fine._replace(slopes=self.slopes.read(region, block.wanted))
        return Window(fine, self.coarse.read(region, block.wanted) if self.coarse else None, block.wanted)

    def _binned(self, region: Region, points: StagedPoints, mesh: Mesh) -> Readings:
        # A point is filed under the pixel before it, which on the globe may be in the last column.
        parts = [around := region.grown(1).clipped(self.whole)]
        if mesh.period and not region.x0:
            parts.append(around._replace(x0=self.shape[1] - 1, x1=self.shape[1]))
        tables = [points.read(part, None) for part in parts]
        found = {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
        rows, columns = mesh.nearest(found["y"], found["x"])
        once = np.unique(found["id"], return_index=True)[1]
        values, sds = self.link.forward(found["value"]), self.link.spread(found["value"], found["sd"])
        readings = Readings(region, rows - region.y0, columns - region.x0, values, sds**2)
        return readings.only(once[region.holds(rows[once], columns[once])])
