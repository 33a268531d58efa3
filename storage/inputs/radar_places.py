"""Between places on the ground and the pixels of a radar image that show them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from upsweep.core.grid import Axis
from upsweep.core.messages import warn
from upsweep.core.region import Region
from upsweep.storage.cf.fields import Field
from upsweep.storage.cf.ground import GroundCrs
from upsweep.storage.cf.tie_points import TiePoints
from upsweep.storage.formats.array_tables import ArrayTable
from upsweep.storage.formats.tables import wrapped
from upsweep.storage.inputs.radar import RadarImage
from upsweep.storage.inputs.radar_viewing import has_radar_dims

_LATTICE, _TIES = 33, 65
# No ground is farther than this from the level on which an image was laid, in metres.
_RELIEF = 12_000


@dataclass(frozen=True, eq=False)
class Placement:
    """Places are in `frame`; without one, in the uncropped image's own coordinates, or its pixel numbers."""

    image: RadarImage
    frame: GroundCrs | None
    ties: TiePoints | None
    datum: float | None

    @classmethod
    def of(cls, image: RadarImage, datum: float | None) -> Placement:
        frame = GroundCrs.of(image.whole)
        ties = image.tie_points or (None if frame else _ties_of(image.whole))
        if datum is not None and (image.tie_points or (has_radar_dims(image.whole) and not (frame or ties))):
            warn(f"--datum has no effect on {image.field.source}, which is not a map")
            datum = None
        return cls(image, GroundCrs(ties.crs) if ties else frame, ties, datum)

    def pixels(self, x: np.ndarray, y: np.ndarray, heights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Fractional rows and columns of the cropped, ascending grid."""
        image, grid = self.image, self.image.whole.grid
        if self.ties:
            # Only a product's own lattice says at what heights its positions hold.
            rows, columns = self.ties.pixels(x, y, heights if image.tie_points else None)
        else:
            middle = grid.x.positions[(image.window.x0 + image.window.x1) // 2]
            rows, columns = _index(grid.y, y), _index(grid.x, middle + wrapped(x - middle) if grid.spherical else x)
        return rows - image.window.y0, self.displaced(columns - image.window.x0, heights)

    def displaced(self, columns: np.ndarray, heights: np.ndarray) -> np.ndarray:
        """Ground above a map's datum shows nearer to the radar."""
        if self.datum is None:
            return columns
        geometry = self.image.geometry
        rate = np.interp(columns, np.arange(len(self._per_metre)), self._per_metre)
        return columns + (heights - self.datum) * rate * (1 if geometry.mirrored else -1)

    def lattice(self, widened: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """x and y of places all over the image; if `widened`, also of those that their height may move into it."""
        image, grid, window = self.image, self.image.whole.grid, self.image.window
        moves = widened and (image.tie_points is not None or self.datum is not None)
        margin = 0.5 + moves * (_RELIEF + abs(self.datum or 0)) * self._per_metre.max()
        rows, columns = np.meshgrid(
            np.linspace(window.y0 - 0.5, window.y1 - 0.5, _LATTICE),
            np.linspace(window.x0 - margin, window.x1 - 1 + margin, _LATTICE),
        )
        if self.ties:
            x, y = self.ties.at(self.ties.plane, rows.ravel(), columns.ravel())
            return x, y
        return position(grid.x, columns.ravel()), position(grid.y, rows.ravel())

    @property
    def _per_metre(self) -> np.ndarray:
        """Columns that a metre of height moves the ground by."""
        return 1 / (np.tan(self.image.geometry.incidence) * self.image.geometry.ground_spacing)


def _ties_of(field: Field) -> TiePoints | None:
    """From a latitude and a longitude for every pixel, if it has them."""
    table, grid = ArrayTable.of(field), field.grid
    names = table.roles.y, table.roles.x
    if not (table.is_swath and table.roles.spherical):
        return None
    lines, samples = (np.unique(np.linspace(0, length - 1, _TIES).round().astype(int)) for length in grid.shape)
    lat, lon = (
        np.array([replace(field, name=name).read(Region(i, i + 1, 0, grid.shape[1]))[0, 0, samples] for i in lines])
        for name in names
    )
    if not ((np.abs(lat) <= 90) & (np.abs(lon) <= 360)).all():
        return None
    return TiePoints(lines, samples, lat, lon, np.zeros(lat.shape), np.full(lat.shape, 45.0))


def position(axis: Axis, index: np.ndarray) -> np.ndarray:
    return _carried_on(index, np.arange(len(axis.positions)), axis.positions)


def _index(axis: Axis, at: np.ndarray) -> np.ndarray:
    return _carried_on(at, axis.positions, np.arange(len(axis.positions)))


def _carried_on(at: np.ndarray, knots: np.ndarray, values: np.ndarray) -> np.ndarray:
    slope = np.ptp(values) / (np.ptp(knots) or 1)
    return np.interp(at, knots, values) + slope * (at - np.clip(at, knots[0], knots[-1]))
