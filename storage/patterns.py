"""The files that a user's pattern means."""

from __future__ import annotations

import fnmatch
import glob
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from upsweep.storage.location import Location

# Our own hidden folders, which no pattern of a user's means.
_WORKING_FOLDER = re.compile(r"\.upsweep-campaign|\..+\.upsweep")


def matches(pattern: Location) -> dict[str, dict[str, Any]]:
    """The paths that fit this pattern, with their details. A folder that is really called `run[1]` is no pattern.

    fsspec's own glob passes over a listing that fails.
    """
    fs, (*folders, last) = pattern.fs, pattern.path.split("/")
    fixed = next((index for index, name in enumerate(folders) if glob.has_magic(name)), len(folders))

    def listed(folder: str) -> list[dict[str, Any]]:
        with suppress(FileNotFoundError, NotADirectoryError):
            return [entry for entry in fs.ls(folder or "/", detail=True) if entry["name"].rstrip("/") != folder]
        return []

    def search(folder: str, names: list[str]) -> Iterator[dict[str, Any]]:
        name, *rest = names
        if name == "**":
            yield from search(folder, rest or ["*"])
        entries = {entry["name"].rstrip("/").rpartition("/")[2]: entry for entry in listed(folder)}
        for own, entry in ({name: entries[name]} if name in entries else entries).items():
            path = entry["name"].rstrip("/")
            if own != name and _WORKING_FOLDER.fullmatch(own):
                continue
            if name == "**":
                yield from search(path, names) if entry["type"] == "directory" else ()
            elif own == name or fnmatch.fnmatchcase(own, name):
                is_folder = entry["type"] == "directory" or (entry.get("islink") and os.path.isdir(path))
                yield from [entry] if not rest else search(path, rest) if is_folder else ()

    found = {entry["name"].rstrip("/"): entry for entry in search("/".join(folders[:fixed]), [*folders[fixed:], last])}
    return dict(sorted(found.items()))
