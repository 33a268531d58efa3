"""Where a grid's pixels are, as the prior sees them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from upsweep.core.region import Region, Shape

# A field does not stop at the edge of its granule. Six more pixels all round, ever further apart, move
# the prior's reflecting boundary a hundred pixels away, so that edges get no false variance or flatness.
MARGIN_STEPS = np.array([1.5, 3.0, 6.0, 12.0, 24.0, 54.0])
MARGIN = len(MARGIN_STEPS)


@dataclass(frozen=True, eq=False)
class Mesh:
    """Ascending positions of rows and columns, in units of a typical pixel.

    Distances along a row are multiplied by that row's `zonal` factor: cos(latitude) on the sphere.
    `pixel` is the typical height and width, whose product is 1.
    """

    y: np.ndarray
    x: np.ndarray
    zonal: np.ndarray
    pixel: tuple[float, float] = (1.0, 1.0)

    @classmethod
    def regular(cls, shape: tuple[int, ...]) -> Mesh:
        return cls(np.arange(shape[0], dtype=float), np.arange(shape[1], dtype=float), np.ones(shape[0]))

    @property
    def shape(self) -> Shape:
        return len(self.y), len(self.x)

    def part(self, region: Region, stride: int = 1) -> Mesh:
        rows, columns = slice(region.y0, region.y1, stride), slice(region.x0, region.x1, stride)
        return Mesh(self.y[rows], self.x[columns], self.zonal[rows], self.pixel)

    def with_margin(self) -> Mesh:
        def extend(positions: np.ndarray, lone_step: float) -> np.ndarray:
            steps = np.diff(positions) if len(positions) > 1 else [lone_step]
            reach = np.cumsum(MARGIN_STEPS)
            return np.r_[positions[0] - steps[0] * reach[::-1], positions, positions[-1] + steps[-1] * reach]

        y, x = extend(self.y, self.pixel[0]), extend(self.x, self.pixel[1] / self.zonal.mean())
        return Mesh(y, x, np.pad(self.zonal, MARGIN, mode="edge"), self.pixel)
