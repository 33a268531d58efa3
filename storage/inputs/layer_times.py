"""The time of each map of a variable."""

from __future__ import annotations

import numpy as np

from upsweep.core.errors import RefusedError
from upsweep.core.messages import warn
from upsweep.storage.cf.axes import role_of
from upsweep.storage.cf.calendars import STANDARD, own_calendar
from upsweep.storage.cf.fields import Field
from upsweep.storage.cf.times import day_of_stamp, is_dated, own_days
from upsweep.storage.formats.array_tables import ArrayPiece


def layer_times(field: Field, alone: bool, own: bool) -> tuple[np.ndarray, str]:
    """In days, with their calendar if they are dates: the file's `own`, or the standard one.

    Maps that come `alone` may do without.
    """
    dataset, dims = field.source.dataset, field.layer_dims
    if len(dims) > 1:
        raise RefusedError(
            f"{field.subject} has maps along {' and '.join(dims)}; select all but the time, or give --by"
        )
    others = set(field.array.dims) - set(field.grid.dims)
    names = [str(name) for name, one in dataset.variables.items() if set(dims) <= set(one.dims) <= others]
    timed = [name for name in names if role_of(dataset[name]) == "time" or name.lower() in ("t", "day", "days")]
    if timed:
        name = min(timed, key=lambda name: name.lower() != "time")
        piece, attrs = ArrayPiece.whole(field.source, name), dataset[name].attrs
        is_counted = dataset[name].dtype.kind in "iuf"
        calendar = own_calendar(attrs) if own and is_counted else STANDARD
        days = piece.days(name) if calendar == STANDARD else own_days(piece.numbers(name), attrs, field.subject)
        if np.isnan(days).any():
            raise RefusedError(f"{field.source}: {name!r} has a missing value; fill it in, or drop that map")
        return days, calendar if dataset[name].dtype.kind not in "iufm" or is_dated(dataset[name].dtype, attrs) else ""
    if not dims and np.isfinite(day := day_of_stamp(dataset.attrs.get("time_coverage_start"))):
        return np.array([day]), STANDARD
    if not alone or set(dims) & set(names):
        raise RefusedError(f"{field.subject} has no time; give it a coordinate that is called time")
    if dims:
        warn(f"{field.subject} has no times, so its maps are taken to be a day apart")
    return np.arange(field.layers, dtype=float), ""
