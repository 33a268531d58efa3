"""Changing a local folder in one step: a twin is made of hard links, changed, and swapped with it."""

from __future__ import annotations

import ctypes
import os
import shutil
import sys

from upsweep.storage.location import Location, link_or_copy

_AT_FDCWD, _RENAME_EXCHANGE = -100, 2


def can_swap(target: Location, spare: Location) -> bool:
    """A new folder can always be renamed. Only Linux swaps two, and not on NFS or Lustre, so it is tried in `spare`."""
    if not target.is_local:
        return False
    spare.remove()
    one, other = spare / "one", spare / "other"
    for folder in (one, other):
        os.makedirs(folder.url)
    return not target.exists() or swap(one, other)


def twin_of(target: Location, spare: Location) -> Location:
    twin = spare / "twin"
    if target.exists():
        shutil.copytree(target.url, twin.url, symlinks=True, copy_function=link_or_copy)
    return twin


def swap(twin: Location, target: Location) -> bool:
    """False if nothing was done, as when the target is a mount point."""
    if not target.exists():
        os.rename(twin.url, target.url)
        return True
    exchange = getattr(ctypes.CDLL(None), "renameat2", None) if sys.platform == "linux" else None
    paths = os.fsencode(twin.url), os.fsencode(target.url)
    return exchange is not None and exchange(_AT_FDCWD, paths[0], _AT_FDCWD, paths[1], _RENAME_EXCHANGE) == 0
