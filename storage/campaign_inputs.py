"""A campaign's granules: listed, put in groups, and each group given its output."""

from __future__ import annotations

import glob
import hashlib
import os
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

from upsweep.core.campaign_file import CampaignFile, group_of
from upsweep.core.errors import RefusedError
from upsweep.core.toml_files import read_text
from upsweep.storage.location import Location

_STAMPS = ("size", "mtime", "ETag", "etag", "generation")
_LARGEST_LIST = 2**26


class Group(NamedTuple):
    """`signature` changes when a granule is added, removed or replaced."""

    name: str
    inputs: tuple[Location, ...]
    signature: str


def placed(address: str, home: str, options: dict[str, Any]) -> Location:
    """A relative path starts at `home`."""
    return Location.of(address if "://" in address else os.path.join(home, os.path.expanduser(address)), options)


def groups_of(campaign: CampaignFile, path: str) -> list[Group]:
    home, members = os.path.dirname(os.path.abspath(path)), defaultdict[str, dict[Location, str]](dict)
    for pattern in campaign.inputs:
        for location, stamp in _listed(pattern, home, campaign.input_storage, path):
            name = group_of(location.name, campaign.group_by)
            if name is None:
                raise RefusedError(f"{path}: group_by: the name {location.name!r} tells no {campaign.group_by}")
            members[name][location] = stamp
    groups = []
    for name, stamps in sorted(members.items()):
        inputs = tuple(sorted(stamps, key=str))
        if campaign.group_by == "file" and len(inputs) > 1:
            raise RefusedError(f"{path}: inputs: {inputs[0]} and {inputs[1]} would share one output; rename one")
        facts = repr([(location.name, stamps[location]) for location in inputs])
        groups.append(Group(name, inputs, hashlib.sha256(facts.encode(errors="replace")).hexdigest()[:12]))
    return groups


def _listed(pattern: str, home: str, options: dict[str, Any], path: str) -> Iterator[tuple[Location, str]]:
    """A granule that is named but missing is kept, so that it fails and is reported."""
    if pattern.startswith("@"):
        listing = os.path.join(home, os.path.expanduser(pattern[1:]))
        # Spreadsheets, and Windows' "Copy as path", put quotes around a path.
        lines = [line.strip().strip('"') for line in read_text(listing, _LARGEST_LIST).splitlines()]
        named = [placed(line, os.path.dirname(listing), options) for line in lines if line and line[0] != "#"]
        if not named:
            raise RefusedError(f"{path}: inputs: {listing} names no granule")
        yield from _stamped(named)
        return
    location = placed(pattern, home, options)
    with location.refusing("be listed"):
        if not glob.has_magic(pattern) or location.exists():
            yield from _stamped([location])
            return
        # The folder's own name is no pattern.
        found = placed(pattern, glob.escape(home), options).matches()
    if not found:
        raise RefusedError(f"{path}: inputs: no file matches {location}; check the pattern")
    for name, facts in found.items():
        yield location.sibling(name), _stamp(facts)


def _stamped(locations: list[Location]) -> Iterator[tuple[Location, str]]:
    """With one listing for each folder, and not one request for each file."""
    folders = defaultdict[str, list[Location]](list)
    for location in locations:
        folders[location.url.rpartition("/")[0]].append(location)
    for members in folders.values():
        with members[0].refusing("be listed"):
            known = members[0].parent.entries()
        yield from ((member, _stamp(known.get(member.name, {}))) for member in members)


def _stamp(facts: dict[str, Any]) -> str:
    return " ".join(str(facts[key]) for key in _STAMPS if key in facts)
