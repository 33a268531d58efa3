"""Where on Earth a grid lies: by its own lat and lon, by its projection, or by those of each pixel."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import ndimage

from upsweep.core.errors import RefusedError
from upsweep.core.grid import KM_PER_DEGREE, Grid, on_unit_sphere
from upsweep.core.region import Region
from upsweep.storage.cf.fields import Field
from upsweep.storage.cf.projection import crs_of
from upsweep.storage.cf.reprojection import DEGREES, Conversion, Reference
from upsweep.storage.formats.array_tables import ArrayPiece, ArrayTable


@dataclass(frozen=True, eq=False)
class Placement:
    """`degrees` takes the grid's y and x to lat and lon, which are NaN where they are not known."""

    grid: Grid
    degrees: Conversion

    @classmethod
    def of(cls, grid: Grid, crs: Any) -> Placement | None:
        try:
            return cls(grid, Reference("", grid.spherical, crs, grid.planar_unit).to(DEGREES))
        except RefusedError:
            # It has no projection, or one of another planet.
            return None

    @classmethod
    def of_field(cls, field: Field) -> Placement | None:
        grid = field.grid
        try:
            crs = crs_of(field.source.dataset, field.name) if grid.labelled and not grid.spherical else None
        except RefusedError:
            crs = None
        is_swath = not grid.spherical and ArrayTable.of(field).is_swath
        return cls.of(grid, crs) or (cls(grid, _Swath(field)) if is_swath else None)

    def of_pixels(self, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The lat and lon at rows and columns, which may be fractions, and which broadcast."""
        y, x = np.broadcast_arrays(
            *(
                np.interp(at, np.r_[-0.5, : len(axis.positions), len(axis.positions) - 0.5], _lines(axis))
                for at, axis in ((rows, self.grid.y), (columns, self.grid.x))
            )
        )
        return self.degrees(y, x)

    @cached_property
    def pixel_km(self) -> float:
        """The side of a typical pixel."""
        if self.grid.spherical:
            return self.grid.pixel_length
        rows, columns = np.meshgrid(*(np.linspace(0, max(n - 2, 0), 9).round() for n in self.grid.shape))
        here, *beside = (
            on_unit_sphere(*self.of_pixels(rows.ravel() + dy, columns.ravel() + dx))
            for dy, dx in ((0, 0), (1, 0), (0, 1))
        )
        sides = np.linalg.norm(np.array(beside) - here, axis=-1)
        return float(np.degrees(np.median(sides[sides > 0])) * KM_PER_DEGREE) if (sides > 0).any() else 1.0


def _lines(axis: Any) -> np.ndarray:
    return np.r_[axis.edges[0], axis.positions, axis.edges[-1]]


class _Swath:
    """Between pixels it goes by directions from the Earth's centre, which know no date line."""

    def __init__(self, field: Field) -> None:
        self._grid, roles = field.grid, ArrayTable.of(field).roles
        piece = ArrayPiece.of_region(field, Region.of(field.grid.shape))
        piece = ArrayPiece(
            piece.source, piece.main, {**piece.spans, **dict.fromkeys(field.layer_dims, slice(1))}, piece.arranged
        )
        lat, lon = (piece.numbers(name)[0].ravel() for name in (roles.y, roles.x))
        lat = np.where((np.abs(lat) <= 90) & (np.abs(lon) <= 720), lat, np.nan)
        self._directions = on_unit_sphere(lat, lon).T.astype(np.float32).reshape(3, *field.grid.shape)
        # A subset blanks the positions outside its box. Taken for sea, they would let the sea flow round a continent.
        if (blank := np.isnan(self._directions[0])).any() and not blank.all():
            nearest = ndimage.distance_transform_edt(blank, return_distances=False, return_indices=True)
            self._directions = self._directions[:, *nearest]

    def __call__(self, y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        axes = self._grid.y.positions, self._grid.x.positions
        at = [np.interp(own, lines, np.arange(len(lines))) for own, lines in zip((y, x), axes, strict=True)]
        a, b, up = (ndimage.map_coordinates(each, at, float, order=1, mode="nearest") for each in self._directions)
        return np.degrees(np.arctan2(up, np.hypot(a, b))), np.degrees(np.arctan2(b, a))
