"""A rectilinear grid, and how a file lays it out.

Inside upsweep, arrays are (y, x) with both coordinates ascending, so that a result does not depend on
the order in which a file stores its axes.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from upsweep.core.mesh import Mesh
from upsweep.core.region import Region, Shape

KM_PER_DEGREE = 6371.0088 * np.pi / 180
_LEAST_COSINE = 0.05


@dataclass(frozen=True, eq=False)
class Axis:
    """`positions` ascend; `descending` tells that the file has them the other way round."""

    dim: str
    positions: np.ndarray
    descending: bool = False
    labelled: bool = True

    @property
    def step(self) -> float | None:
        return float(np.median(np.diff(self.positions))) if len(self.positions) > 1 else None

    @property
    def is_regular(self) -> bool:
        return self.step is None or bool(np.ptp(np.diff(self.positions)) < 1e-6 * self.step)

    def in_file(self, low: int, high: int) -> slice:
        length = len(self.positions)
        return slice(length - high, length - low) if self.descending else slice(low, high)

    def matches(self, other: Axis) -> bool:
        if len(self.positions) != len(other.positions):
            return False
        slack = 0.02 * self.step if self.step else 1e-6 * abs(self.positions[0])
        return bool(np.abs(self.positions - other.positions).max() <= slack)


@dataclass(frozen=True, eq=False)
class Grid:
    y: Axis
    x: Axis
    spherical: bool = False
    planar_unit: str = ""

    @property
    def shape(self) -> Shape:
        return len(self.y.positions), len(self.x.positions)

    @property
    def dims(self) -> tuple[str, str]:
        return self.y.dim, self.x.dim

    @property
    def labelled(self) -> bool:
        return self.y.labelled and self.x.labelled

    @property
    def length_unit(self) -> str:
        return "km" if self.spherical else self.planar_unit or ("coordinate units" if self.labelled else "pixels")

    def in_file(self, region: Region) -> dict[str, slice]:
        return {self.y.dim: self.y.in_file(*region[:2]), self.x.dim: self.x.in_file(*region[2:])}

    def flipped(self, array: np.ndarray) -> np.ndarray:
        """Between the file's directions and ours, either way, for an array (..., y, x)."""
        return array[..., :: -1 if self.y.descending else 1, :: -1 if self.x.descending else 1]

    def chunk_phase(self, side: int) -> Shape:
        """Where the edges of the file's chunks fall on our axes."""
        return self.shape[0] % side * self.y.descending, self.shape[1] % side * self.x.descending

    def matches(self, other: Grid) -> bool:
        return self.y.matches(other.y) and self.x.matches(other.x)

    def mesh(self) -> tuple[Mesh, float]:
        """The grid as the prior sees it, and the length of a typical pixel in `length_unit`."""
        scale, zonal = 1.0, np.ones(self.shape[0])
        if self.spherical:
            scale, zonal = KM_PER_DEGREE, np.maximum(np.cos(np.radians(self.y.positions)), _LEAST_COSINE)
        width = self.x.step and self.x.step * float(np.median(zonal))
        height = self.y.step or width or 1.0
        width = width or height
        pixel = float(np.sqrt(height * width))
        y, x = ((axis.positions - axis.positions[0]) / pixel for axis in (self.y, self.x))
        return Mesh(y, x, zonal, (height / pixel, width / pixel)), pixel * scale
