"""Which colours suit a quantity, and where they end."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from upsweep.core.units import plain_unit
from upsweep.reports.result import Picture

_ABOUT_ZERO = ("sla", "u", "v", "residual", "geoid_error", "wind_along", "wind_across")
_IMAGES = ("reflectance", "intensity", "modelled_intensity", "shaded_relief")


@dataclass(frozen=True)
class Colours:
    name: str
    low: float
    high: float

    @classmethod
    def suiting(cls, pictures: list[Picture]) -> Colours:
        """One scale for all of them. A few extreme pixels do not stretch it."""
        name, attrs = pictures[0].name, pictures[0].attrs
        values = np.concatenate([picture.values[np.isfinite(picture.values)] for picture in pictures])
        low, high = np.quantile(values, [0.002, 0.998]).tolist() if len(values) else (0.0, 1.0)
        if high - low <= 1e-12 * abs(high):
            low, high = low - (0.01 * abs(low) or 1), high + (0.01 * abs(high) or 1)
        if name.endswith(("_sd", "_break")):
            return cls("magma", 0, high)
        if name.removeprefix("upper_") in _ABOUT_ZERO and low < 0 < high:
            return cls("RdBu_r", -max(-low, high), max(-low, high))
        if name in _IMAGES:
            return cls("gray", low, high)
        if name.startswith(("clear_", "cloud_fraction")) and -1 <= low < high <= 2:
            # Cloud is white, and clear sky blue.
            return cls("Blues" if name.startswith("clear_") else "Blues_r", 0, 1)
        if plain_unit(attrs.get("units")) in ("K", "degC") or "temperature" in name.lower():
            return cls("RdYlBu_r", low, high)
        return cls("cividis" if name.endswith("height") else "viridis", low, high)
