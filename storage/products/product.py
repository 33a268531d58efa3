"""One input, and what its producer says to do with it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from upsweep.core.options.common import DateOrder
from upsweep.storage.cf.tie_points import TiePoints
from upsweep.storage.cf.times import DAYS
from upsweep.storage.source import Source

PIXEL_TIME_ATTRS = {"long_name": "time of the pixel", "units": DAYS}


class Rule(NamedTuple):
    """A value is dropped where `is_bad` holds of that variable. One that `yields` gives way to a --where on it."""

    reason: str
    variable: str
    is_bad: Callable[[np.ndarray], np.ndarray]
    yields: bool = False


@dataclass(frozen=True, eq=False)
class Product:
    """One input, and what its producer says to do with it. A plain file has no `name`, and nothing to say."""

    source: Source
    variable: str | None
    name: str = ""
    rules: tuple[Rule, ...] = ()
    bias: str | None = None
    sd: str | None = None
    min_quality: int | None = None
    # Of along-track sea level: what, with cycle and pass, names a pass.
    mission: str | None = None
    caveat: str = ""
    # Of a radar image in its own geometry.
    tie_points: TiePoints | None = None

    def with_dates(self, order: DateOrder | None) -> Product:
        return replace(self, source=replace(self.source, date_order=order)) if order else self
