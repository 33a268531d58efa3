"""The same places in other coordinates: degrees, or those of a map projection."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from upsweep.core.errors import RefusedError
from upsweep.core.units import METRES, plain_unit, units_differ
from upsweep.storage.cf.fields import Field
from upsweep.storage.cf.projection import crs_of

# From y and x to y and x. A place that the other coordinates cannot name becomes NaN.
Conversion = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


class Reference(NamedTuple):
    """What a y and an x mean. `subject` names their owner in messages."""

    subject: str
    spherical: bool
    crs: Any = None
    unit: str = ""

    @classmethod
    def of(cls, field: Field) -> Reference:
        grid = field.grid
        return cls(str(field.source), grid.spherical, crs_of(field.source.dataset, field.name), grid.planar_unit)

    @property
    def is_on_earth(self) -> bool:
        return self.spherical or self.crs is not None

    def to(self, other: Reference) -> Conversion:
        """Planar coordinates that state no projection are taken to be in the other's."""
        if self.spherical and other.spherical:
            return lambda y, x: (y, x)
        if self.is_on_earth and other.is_on_earth:
            return self._projected(other)
        if self.spherical or other.spherical:
            planar, round_one = (other, self) if self.spherical else (self, other)
            raise RefusedError(
                f"{planar.subject}: its x and y have no projection, so they cannot be matched with the lon and lat of "
                f"{round_one.subject}; give it a CF grid_mapping, or lon and lat"
            )
        ratio = 1.0
        if units_differ(self.unit, other.unit):
            ours, theirs = (METRES.get(plain_unit(each.unit)) for each in (self, other))
            if not (ours and theirs):
                raise RefusedError(
                    f"{self.subject}: its x is in {self.unit!r}, and in {other.subject} in {other.unit!r}; convert one"
                )
            ratio = ours / theirs
        return lambda y, x: (y * ratio, x * ratio)

    def _projected(self, other: Reference) -> Conversion:
        import pyproj

        source, target = ("EPSG:4326" if each.spherical else each.crs for each in (self, other))
        try:
            transformer = pyproj.Transformer.from_crs(source, target, always_xy=True)
        except pyproj.exceptions.ProjError:
            raise RefusedError(
                f"{self.subject}: no transformation leads from its coordinates to those of {other.subject}"
            ) from None
        ours, theirs = self._in_crs_units(), other._in_crs_units()

        def converted(y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            moved = np.array(transformer.transform(x * ours, y * ours)) / theirs
            # Far from its centre a projection may fold the globe back onto its own plane.
            _, back = transformer.transform(moved[0] * theirs, moved[1] * theirs, direction="INVERSE")
            known = np.isfinite(moved).all(axis=0) & ((np.abs(back - y) < 0.01) | (not self.spherical))
            return np.where(known, moved[1], np.nan), np.where(known, moved[0], np.nan)

        return converted

    def _in_crs_units(self) -> float:
        """The size of one unit of y and x."""
        unit = plain_unit(self.unit)
        if self.spherical or not self.crs.is_projected or unit in ("", self.crs.cs_to_cf()[0].get("units")):
            return 1.0
        if unit in METRES:
            return float(METRES[unit] / self.crs.axis_info[0].unit_conversion_factor)
        if unit.startswith("rad") and (height := self.crs.to_cf().get("perspective_point_height")):
            return float(height)
        raise RefusedError(f"{self.subject}: its x is in {unit!r}, which {self.crs.name} cannot take; give it in m")


DEGREES = Reference("lon and lat", spherical=True)
