"""Whether the disks can hold what a run plans to write."""

from __future__ import annotations

import os
import shutil
from collections import defaultdict
from pathlib import Path

from upsweep.core.errors import NoRoomError
from upsweep.core.messages import size_in_words, warn
from upsweep.storage.location import Location
from upsweep.storage.results.output import Output

# Measured floats lose about a tenth to compression, and a plan's scratch is an upper bound. Half is safely too little.
_LEAST_SHARE = 0.5


def require_room(
    output: Output, filled: float, scratch: Location | None = None, scratch_bytes: float = 0, may_refuse: bool = True
) -> None:
    """Refuse what cannot fit, and warn of what may not. All but the `filled` share of a result is NaN, and is free."""
    # A file is copied from a whole store.
    size = output.bytes * (1 if output.kind == "zarr" else 2)
    plans = [(output.workspace.folder, size * filled, size), (scratch, scratch_bytes, scratch_bytes)]
    by_disk = defaultdict[int, list[tuple[Location, float, float]]](list)
    for folder, least, most in plans:
        if folder and folder.is_local:
            by_disk[_nearest(folder).stat().st_dev].append((folder, _LEAST_SHARE * least, most))
    for parts in by_disk.values():
        folders, least, most = (
            {part[0] for part in parts},
            sum(part[1] for part in parts),
            sum(part[2] for part in parts),
        )
        disk = shutil.disk_usage(place := _nearest(parts[0][0]))
        # Some network file systems report no size at all.
        if not disk.total or disk.free >= most:
            continue
        # What a stopped run wrote is either used or deleted.
        free = disk.free + sum(file["size"] for folder in folders for file in folder.files().values())
        plan = f"this run writes up to {size_in_words(most)}, and the disk of {place} has {size_in_words(free)} free"
        if free < least and may_refuse:
            raise NoRoomError(f"{output.location}: No space left: {plan}; make room, or move the output or --scratch")
        if free < most:
            warn(f"{output.location}: {plan}; if it fills, make room and run again to resume")


def warn_if_too_many(result: Location, count: int) -> None:
    """A campaign is yet to write `count` more like this one."""
    if result.is_local:
        size = os.path.getsize(result.url) + sum(file["size"] for file in result.files().values())
        if (disk := shutil.disk_usage(result.url)).total and count * size > disk.free:
            warn(
                f"{count:,} more results like {result} would take {size_in_words(count * size)}, and its disk has "
                f"{size_in_words(disk.free)} free; if it fills, the rest stay pending"
            )


def _nearest(folder: Location) -> Path:
    return next(path for path in (Path(folder.url), *Path(folder.url).parents) if path.exists())
