"""A rectilinear grid, and how a file lays it out.

Inside upsweep, arrays are (y, x) with both coordinates ascending, so that a result does not depend on
the order in which a file stores its axes.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from upsweep.core.mesh import Mesh, zonal_factors
from upsweep.core.region import Region, Shape

KM_PER_DEGREE = 6371.0088 * np.pi / 180
_FEWEST_ROUND_THE_GLOBE = 8


@dataclass(frozen=True, eq=False)
class Axis:
    """`positions` ascend; `descending` tells that the file has them the other way round."""

    dim: str
    positions: np.ndarray
    descending: bool = False
    labelled: bool = True
    # The pixel's side, if it is known though there is only one.
    lone_step: float | None = None

    @property
    def step(self) -> float | None:
        return float(np.median(np.diff(self.positions))) if len(self.positions) > 1 else self.lone_step

    @property
    def is_regular(self) -> bool:
        steps = np.diff(self.positions)
        return not len(steps) or bool(np.ptp(steps) < 1e-6 * np.median(steps))

    @property
    def edges(self) -> np.ndarray:
        if len(self.positions) == 1:
            return self.positions + (self.step or 1.0) * np.array([-0.5, 0.5])
        padded = np.pad(self.positions, 1, "reflect", reflect_type="odd")
        return (padded[1:] + padded[:-1]) / 2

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

    @property
    def bounds(self) -> tuple[float, float, float, float]:
        """The outer edges, as W, S, E, N. They stop at the poles."""
        (south, north), (west, east) = (axis.edges[[0, -1]].tolist() for axis in (self.y, self.x))
        return (west, max(south, -90), east, min(north, 90)) if self.spherical else (west, south, east, north)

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

    @property
    def wraps(self) -> bool:
        """Whether the columns go round the globe. The last may repeat the first."""
        x = self.x.positions
        if not self.spherical or len(x) < _FEWEST_ROUND_THE_GLOBE:
            return False
        return bool(-0.02 * np.diff(x).min() < 360 - np.ptp(x) < 1.5 * np.diff(x).max())

    @cached_property
    def _pixel(self) -> tuple[float, float]:
        """A typical pixel's height and width, in the unit of y."""
        zonal = np.median(zonal_factors(self.y.positions, (-90, 90))) if self.spherical else 1.0
        width = self.x.step and self.x.step * float(zonal)
        height = self.y.step or width or 1.0
        return height, width or height

    @property
    def pixel_length(self) -> float:
        """Of a typical pixel, in `length_unit`. It is the unit of the mesh."""
        return math.sqrt(math.prod(self._pixel)) * (KM_PER_DEGREE if self.spherical else 1)

    @cached_property
    def mesh(self) -> Mesh:
        """The grid as the prior sees it."""
        unit, (height, width) = math.sqrt(math.prod(self._pixel)), self._pixel
        y, x = ((axis.positions - axis.positions[0]) / unit for axis in (self.y, self.x))
        if not self.spherical:
            return Mesh(y, x, np.ones(len(y)), (height / unit, width / unit))
        poles = (-90 - self.y.positions[0]) / unit, (90 - self.y.positions[0]) / unit
        period = max(360 / unit, x[-1] + 0.002 * (x[-1] - x[-2])) if self.wraps else None
        return Mesh(y, x, zonal_factors(y, poles), (height / unit, width / unit), poles, period)

    def on_mesh(self, y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Coordinates as positions on the mesh, and whether each lies within the grid's outer cells."""
        unit, inside, positions = math.sqrt(math.prod(self._pixel)), np.ones(len(y), bool), []
        for axis, at, lone_step in zip((self.y, self.x), (y, x), self._pixel, strict=True):
            lines = axis.positions - axis.positions[0]
            steps, at = np.diff(lines) if len(lines) > 1 else [axis.step or lone_step], at - axis.positions[0]
            low, high = -steps[0] * (0.5 + 1e-9), lines[-1] + steps[-1] * (0.5 + 1e-9)
            if axis is self.x and self.spherical:
                low, high = (0, 360) if self.wraps else (low, high)
                # Beyond a regional grid, a position lies on the side that it is nearer to.
                at = at - 360 * np.floor((at - (low + high) / 2 + 180) / 360)
            inside &= (at >= low) & (at <= high)
            positions.append(at / unit)
        return positions[0], positions[1], inside

    def off_mesh(self, y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        unit = math.sqrt(math.prod(self._pixel))
        return self.y.positions[0] + unit * y, self.x.positions[0] + unit * x

    def areas(self, region: Region) -> np.ndarray:
        """Of the pixels, in any one unit."""
        edges = [axis.edges for axis in (self.y, self.x)]
        if self.spherical:
            edges[0] = np.sin(np.radians(np.clip(edges[0], -90, 90)))
        heights, widths = (np.diff(lines)[part] for lines, part in zip(edges, region.slices, strict=True))
        return np.outer(heights, widths)


def on_unit_sphere(lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    """(positions, 3), from degrees."""
    lat, lon = np.radians(lat), np.radians(lon)
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
