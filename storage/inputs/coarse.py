"""A second input, whose pixels are a power of two times as wide as the result's."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np

from upsweep.core.errors import RefusedError
from upsweep.core.options.common import ReadOptions, file_and_variable
from upsweep.core.region import Shape
from upsweep.core.units import units_differ
from upsweep.storage.inputs.field_source import FieldSource
from upsweep.storage.inputs.measurements import Measurements
from upsweep.storage.inputs.survey import survey

MAX_SCALE = 6


@dataclass(frozen=True, eq=False)
class Coarse:
    """Its pixels are 2**`scale` fine ones wide, and the centre of its first lies in the fine pixel `first`."""

    measurements: Measurements
    digest: str
    scale: int
    first: Shape

    @classmethod
    def open(cls, given: Any, fine: FieldSource, valid_range: tuple[float, float] | None, files: ExitStack) -> Coarse:
        name = fine.name
        if isinstance(given, str):
            given, named = file_and_variable(given)
            name = named or name
        try:
            read = Measurements.open(given, ReadOptions.parse({"var": name, "valid_range": valid_range}), files)
        except RefusedError as error:
            raise RefusedError(str(error).replace("--var", "--coarse FILE:VAR")) from None
        main, grid, ours = read.main, read.grid, fine.grid
        if units_differ(units := fine.attrs.get("units", ""), main.units):
            raise RefusedError(f"{main.subject} is in {main.units!r}, not {units!r}; convert it for --coarse")
        if fine.like:
            main.require_projection_of(fine.like)
        if not (grid.labelled and ours.labelled and grid.spherical == ours.spherical):
            raise RefusedError(f"{main.subject} and the fine data need coordinates of one kind, for --coarse")
        places = []
        for axis, theirs in ((ours.y, grid.y), (ours.x, grid.x)):
            at = theirs.positions - axis.positions[0]
            if ours.spherical and axis is ours.x:
                at = at - 360 * np.round((theirs.positions.mean() - axis.positions.mean()) / 360)
            # The mean step, since coordinates in single precision put any one step well out.
            places.append(at / (np.ptp(axis.positions) / (len(axis.positions) - 1) if len(axis.positions) > 1 else 1))
        for scale in range(1, MAX_SCALE + 1):
            if grid.shape != (1, 1) and all(np.ptp(at - 2**scale * np.arange(len(at))) < 0.5 for at in places):
                break
        else:
            raise RefusedError(
                f"{main.subject} needs even pixels that are 2, 4, ... or {2**MAX_SCALE} times as wide as the "
                "result's, both ways, for --coarse; regrid it"
            )
        if not all(((at > -0.5) & (at < n - 0.5)).any() for at, n in zip(places, ours.shape, strict=True)):
            raise RefusedError(f"{main.subject} lies off the result's grid; check --coarse")
        # A centre on the edge between two fine pixels goes to the second, whatever the rounding.
        return cls(read, survey(read).digest, scale, (round(places[0][0] + 0.25), round(places[1][0] + 0.25)))
