"""Two variables, at the places where both are measured."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, fields, replace

import numpy as np
from scipy import sparse

from upsweep.core.errors import NoDataError
from upsweep.core.region import Region
from upsweep.storage.inputs.blocks import Block
from upsweep.storage.inputs.field_source import FieldSource
from upsweep.storage.inputs.measurements import Measurements
from upsweep.storage.inputs.points import Spool, row_digests
from upsweep.storage.inputs.survey import survey

# From the values and sds of one variable, and then those of the other, to values and sds.
Joining = Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True, eq=False)
class _Joined(Measurements):
    other: Measurements | None = None
    joining: Joining | None = None

    @property
    def is_native(self) -> bool:
        """Each variable has been searched for fill already."""
        return True

    def read(self, region: Region, dropped: Counter[str] | None = None) -> Block:
        assert self.other
        assert self.joining
        ours, theirs = super().read(region), self.other.read(region)
        both = np.isfinite(ours.values + theirs.values)
        values, sds = np.full((2, *both.shape), np.nan)
        values[both], sds[both] = self.joining(*(each[both] for each in (*ours[:2], *theirs[:2])))
        return ours._replace(values=values, sds=sds)


def joined(one: FieldSource, other: FieldSource, joining: Joining, files: ExitStack) -> FieldSource | None:
    """A source like the first; None if they share no place."""
    if one.scatter and other.scatter:
        known, spool = np.concatenate(list(other.scatter.points.rows)), Spool(files)
        keys, first = np.unique(_places(known), return_index=True)
        for rows in one.scatter.points.rows:
            at = np.searchsorted(keys, own := _places(rows)).clip(max=len(keys) - 1)
            rows, theirs = rows[keys[at] == own], known[first[at[keys[at] == own]]]
            rows["value"], rows["sd"] = joining(rows["value"], rows["sd"], theirs["value"], theirs["sd"])
            spool.append(rows)
        if not spool.count:
            return None
        scatter = replace(one.scatter, points=replace(one.scatter.points, rows=spool))
        found, seen = scatter.surveyed(one.slots)
        return replace(one, scatter=scatter, survey=found, seen=seen)
    ours, theirs = one.gridded, other.gridded
    if not (isinstance(ours, Measurements) and isinstance(theirs, Measurements) and ours.layers == theirs.layers):
        return None
    both = _Joined(**{each.name: getattr(ours, each.name) for each in fields(ours)}, other=theirs, joining=joining)
    try:
        found = survey(both)
    except NoDataError:
        return None
    return replace(one, gridded=both, survey=found, seen=sparse.csr_array(found.seen.reshape(1, -1)))


def _places(rows: np.ndarray) -> np.ndarray:
    rows = rows.copy()
    rows["value"] = rows["sd"] = 0
    return row_digests(rows)
