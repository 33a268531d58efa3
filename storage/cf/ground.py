"""A map's coordinates on the ground, of the Earth or of another body."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyproj

from upsweep.storage.cf.fields import Field
from upsweep.storage.cf.lengths import metres_in
from upsweep.storage.cf.projection import crs_of

_EARTH = pyproj.CRS("EPSG:4326")
Move = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class GroundCrs:
    """A CRS, and a coordinate's unit in the CRS's own."""

    crs: Any
    unit: float = 1.0

    @classmethod
    def of(cls, field: Field, body: GroundCrs | None = None) -> GroundCrs | None:
        """Longitudes and latitudes without a CRS are of `body`, or else of the Earth."""
        crs, grid = crs_of(field.source.dataset, field.name), field.grid
        if not (grid.labelled and crs and crs.geodetic_crs):
            return (body.degrees if body else cls(_EARTH)) if grid.spherical else None
        if grid.spherical or not crs.is_projected:
            return cls(crs.geodetic_crs if grid.spherical else crs)
        metres = metres_in(grid.planar_unit)
        return cls(crs, metres / crs.axis_info[0].unit_conversion_factor if metres else 1.0)

    @property
    def degrees(self) -> GroundCrs:
        return GroundCrs(self.crs.geodetic_crs)

    @property
    def radius(self) -> float:
        return float(self.crs.ellipsoid.semi_major_metre)

    def shares_body_with(self, other: GroundCrs) -> bool:
        # Venus is only 5% smaller than the Earth.
        return abs(self.radius / other.radius - 1) < 0.02

    def to(self, other: GroundCrs) -> Move:
        """PROJ knows no way between two spheres of another body, where longitude and latitude simply carry over."""
        pairs = [(self.crs, other.crs)]
        if not self.shares_body_with(GroundCrs(_EARTH)):
            pairs = [(self.crs, self.crs.geodetic_crs), (other.crs.geodetic_crs, other.crs)]
        steps = [pyproj.Transformer.from_crs(*pair, always_xy=True) for pair in pairs]

        def move(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            x, y = x * self.unit, y * self.unit
            for step in steps:
                x, y = step.transform(x, y)
            return np.where(np.isinf(x), np.nan, x / other.unit), np.where(np.isinf(y), np.nan, y / other.unit)

        return move

    def sides(self, x: float, y: float, dx: float, dy: float) -> tuple[float, float]:
        """The metres between rows and between columns there. A projection's own metre may be far from one."""
        lon, lat = self.to(self.degrees)(x + dx * np.array([-0.5, 0.5, 0, 0]), y + dy * np.array([0, 0, -0.5, 0.5]))
        bearings, _, (across, along) = self.crs.get_geod().inv(lon[::2], lat[::2], lon[1::2], lat[1::2])
        # A sinusoidal map's columns lean.
        sides = np.array([along * abs(np.sin(np.radians(bearings[1] - bearings[0]))), across])
        nominal = np.array([dy, dx]) * self.unit * self.crs.axis_info[0].unit_conversion_factor
        along, across = nominal if self.crs.is_projected and np.allclose(sides, nominal, 0.002, 0) else sides
        return float(along), float(across)
