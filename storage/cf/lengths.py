"""Units of length, as files spell them."""

from __future__ import annotations

import re
from typing import Any

from upsweep.core.units import METRES, plain_unit

_FOOT, _SURVEY_FOOT = 0.3048, 1200 / 3937


def metres_in(unit: Any) -> float | None:
    """None if it is no length. pyproj writes a foot as "0.3048 metre"; heights come as "m above sea level"."""
    text = str(unit or "").strip().lower().replace("_", " ")
    if re.fullmatch(r"us[ -]?(survey )?(ft|foot|feet)|(ft|foot|feet) ?us", text):
        return _SURVEY_FOOT
    found = re.fullmatch(r"(\d+\.?\d* )?(?:international )?([a-z]+)(?:,? ?\(.*| (?:above|a\.?m?\.?s\.?l|msl).*)?", text)
    if not found:
        return None
    metres = _FOOT if found[2] in ("ft", "foot", "feet") else METRES.get(plain_unit(found[2]))
    return metres and metres * float(found[1] or 1)
