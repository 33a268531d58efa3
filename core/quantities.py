"""What a variable's names and unit tell of the quantity."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass

from upsweep.core.units import plain_unit

# These words undo what the others say: a change in rain may be negative.
_RELATIVE = (
    "anomal(y|ies)|anom|diff(erence)?|change|trend|tendency|bias|error|residual|log|log10|ln|index|delta|flux|"
    "(east|north|up)ward|zonal|meridional|vertical|radial|component|u|v"
)
_SHARES = "fraction|frac|cover|albedo|probability|humidity|rh|emissivity|sic|siconc|ice ?conc(entration)?|percent(age)?"
_AMOUNTS = (
    "rain(fall)?|precip(itation)?|prcp|snow(fall)?|swe|concentration|chlor(ophyll)?|chl|chla|speed|thickness|biomass|"
    "density|turbidity|runoff|discharge|amount|content|count|pm25|pm10"
)
_DIRECTIONS = "(wind)?direction|dir|wdir|wd|winddir|drct|mwd|heading|bearing|azimuth|aspect|phase"
_SURE_DIRECTIONS = "(wind)?direction|wdir|winddir|wind dir"
_TEMPERATURES = "temperature|temp|sst|lst|bt"


@dataclass(frozen=True)
class Quantity:
    """`words` are those of all its names, in lower case."""

    words: str
    units: str

    @classmethod
    def of(cls, name: str, attrs: Mapping[str, str]) -> Quantity:
        names = " ".join([name, attrs.get("standard_name", ""), attrs.get("long_name", "")])
        names = re.sub("(?<=[a-z]{2})(?=[A-Z][a-z])", " ", names).lower()
        in_name = re.search(r"[(\[](.+)[)\]]\s*$", name)
        units = attrs.get("units") or (in_name[1] if in_name else "")
        return cls(" ".join(re.findall("[a-z0-9]+", names)), plain_unit(units))

    @property
    def is_temperature(self) -> bool:
        return self.units in ("K", "degC") or self._says(_TEMPERATURES)

    @property
    def is_share(self) -> bool:
        """Whether it is a part of a whole, of 1 or of 100."""
        return (self.is_percentage or self._says(_SHARES)) and not self._says(f"{_RELATIVE}|specific|absolute")

    @property
    def is_percentage(self) -> bool:
        return self.units.lower() in ("%", "percent", "percentage")

    @property
    def is_amount(self) -> bool:
        """Whether it cannot be negative."""
        return (self._says(_AMOUNTS) and not self._says(_RELATIVE) and not self.is_temperature) or self.is_share

    def turn(self, least: float, most: float) -> float:
        """A whole turn, were it an angle with these values. Without a unit, they tell it."""
        is_small = not self.units and least >= -3.15 and most - least > 2 and most <= 6.29
        return 2 * math.pi if is_small or self.units.lower().startswith("rad") else 360.0

    def is_direction(self, least: float, most: float) -> bool:
        """A name that may mean something else needs the unit of an angle, or values that go most of the way round."""
        turn = self.turn(least, most)
        is_angle = re.fullmatch(r"(deg(ree)?s?|°)([ _]?(true|t))?|rad(ian)?s?", self.units.lower())
        is_angle_like = is_angle or (not self.units and turn == 360 and most - least > 300)
        named = self._says(_DIRECTIONS) if is_angle_like else not self.units and self._says(_SURE_DIRECTIONS)
        fits = least >= -turn / 1.99 and most <= turn * 1.01
        return named and fits and not self._says("spread|error|sd|std|uncertainty")

    def _says(self, words: str) -> bool:
        return bool(re.search(rf"\b({words})\b", self.words))
