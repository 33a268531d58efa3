"""The geoid and the mean surfaces that altimetry is given."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from upsweep.core.errors import RefusedError
from upsweep.core.grid import Grid
from upsweep.core.region import Region
from upsweep.core.units import METRES, plain_unit
from upsweep.storage.cf.fields import Field
from upsweep.storage.cf.sampling import sampled
from upsweep.storage.inputs.companions import named_map
from upsweep.storage.inputs.points import Points

_CREST_KM = 60
_GEOID_ERRORS, _GEOIDS = ("geoid_sd", "geoid_error_sd"), ("geoid", "geoid_height")


def metres_in(units: str | None, subject: str) -> float:
    """A height without units is in metres."""
    if (unit := plain_unit(units) or "m") not in METRES:
        raise RefusedError(f"{subject} is in {units!r}; sea level must be in m, cm or mm")
    return METRES[unit]


@dataclass(frozen=True, eq=False)
class Surface:
    """A map of heights, in a unit of so many `metres`."""

    field: Field
    metres: float

    @classmethod
    def open(cls, given: Any, flag: str, usual: tuple[str, ...], metres: float, files: ExitStack) -> Surface:
        return cls(named_map(given, flag, True, files, usual), metres)

    @property
    def grid(self) -> Grid:
        return self.field.grid

    def read(self, region: Region) -> np.ndarray:
        return self.field.read(region) * (metres_in(self.field.units, self.field.subject) / self.metres)

    def is_part_of(self, points: Points) -> bool:
        """Whether the measurements still hold this surface: taking it out leaves far less."""
        before = after = 0.0
        for rows in points.rows:
            rest = rows["value"] - sampled(self, rows["y"], rows["x"])
            before, after = before + (rows["value"][np.isfinite(rest)] ** 2).sum(), after + np.nansum(rest**2)
        return bool(after < before / 2)


@dataclass(frozen=True, eq=False)
class Steepness:
    """A surface's rise over a kilometre, with what its curvature adds in 60 km, so that crests and saddles count."""

    surface: Surface

    @property
    def grid(self) -> Grid:
        return self.surface.grid

    def read(self, region: Region) -> np.ndarray:
        around, pixel = region.grown(3).clipped(Region.of(self.grid.shape)), self.grid.pixel_length
        heights, mesh = self.surface.read(around)[0], self.grid.mesh.part(around)

        def gradient(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            north, east = np.gradient(values / pixel, mesh.y, mesh.x)
            return north, east / mesh.zonal[:, None]

        north, east = gradient(heights)
        bends = _CREST_KM * np.array([*gradient(north), *gradient(east)])
        squares = np.nansum(np.square([north, east, *bends]), axis=0)
        # All of them may vanish at one pixel by chance.
        return np.sqrt(ndimage.correlate(squares, np.full((3, 3), 1 / 9)))[None, *region.within(around)]


@dataclass(frozen=True, eq=False)
class Geoid:
    """A file's geoid, the sd of its error, or both."""

    height: Surface | None
    sd: Surface | None

    @classmethod
    def open(cls, given: Any, metres: float, files: ExitStack) -> Geoid:
        named = Surface.open(given, "--geoid", (*_GEOID_ERRORS, *_GEOIDS), metres, files)
        source, name = named.field.source, named.field.name
        if not name.endswith("_sd"):
            if min(named.grid.shape) < 2:
                raise RefusedError(f"{named.field.subject} is too narrow to have a slope; give a wider map")
            if "var" in name.lower() or "err" in name.lower():
                raise RefusedError(f"{named.field.subject} is not a geoid; give its error's sd, named geoid_sd")
            return cls(named, None)
        heights = [Surface(Field.named(source, other), metres) for other in _GEOIDS if other in source.dataset]
        return cls(heights[0] if heights else None, named)
