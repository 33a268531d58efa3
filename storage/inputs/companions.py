"""A map that an option names: a mask, a covariate, labels or a mean surface."""

from __future__ import annotations

from contextlib import ExitStack
from typing import Any

from upsweep.core.errors import RefusedError
from upsweep.core.options.common import file_and_variable
from upsweep.storage.cf.fields import Field
from upsweep.storage.formats.sources import open_one


def companion(given: Any, main: Field, flag: str, files: ExitStack) -> Field:
    """A mask or covariate: a variable beside the main one, FILE:VAR, a file, or a DataArray."""
    if not isinstance(given, str):
        field = Field.chosen(open_one(given, files), None, flag)
    elif given in main.source.dataset.variables or not set(given) & set(":/."):
        field = Field.named(main.source, given, flag)
    else:
        address, name = file_and_variable(given)
        field = Field.chosen(open_one(address, files), name, f"{flag} FILE:VAR")
    if field.layers != 1:
        raise RefusedError(f"{field.source}: {flag} needs one map, but {field.name!r} holds {field.layers}")
    return field.on(main)


def named_map(given: Any, flag: str, spherical: bool, files: ExitStack, usual: tuple[str, ...] = ()) -> Field:
    """From FILE:VAR, a file or an xarray object, on any grid with coordinates. `usual` names settle a choice."""
    name = None
    if isinstance(given, str):
        if not set(given) & set(":/."):
            raise RefusedError(f"{flag} {given}: with scattered measurements it must be a map; give FILE:VAR")
        given, name = file_and_variable(given)
    source = open_one(given, files)
    name = name or next((each for each in usual if each in source.dataset.variables), None)
    field = Field.chosen(source, name, f"{flag} FILE:VAR")
    if field.layers != 1:
        raise RefusedError(f"{source}: {flag} needs one map, but {field.name!r} holds {field.layers}")
    if not field.grid.labelled or field.grid.spherical != spherical:
        raise RefusedError(f"{field.subject} needs the axes {'lat and lon' if spherical else 'y and x'} for {flag}")
    return field


def is_bare_name(given: Any) -> bool:
    """Whether it names a variable or a column of the input, and no file."""
    return isinstance(given, str) and not set(given) & set(":/.")
