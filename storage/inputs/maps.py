"""Maps that go with the measurements: a mask and covariates, labels, a mean surface."""

from __future__ import annotations

import hashlib
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from upsweep.core.errors import RefusedError
from upsweep.core.grid import Grid
from upsweep.core.options.common import file_and_variable
from upsweep.core.region import Region
from upsweep.storage.cf.fields import Field
from upsweep.storage.cf.sampling import Map
from upsweep.storage.formats.sources import open_one
from upsweep.storage.inputs.measurements import Block
from upsweep.storage.inputs.survey import hash_block, read_regions


@dataclass(frozen=True, eq=False)
class Maps:
    """They are read and staged as measurements of no layers are."""

    grid: Grid
    covariates: list[Map]
    mask: Map | None = None
    layers = 0

    def read(self, region: Region) -> Block:
        planes = np.array([plane.read(region)[0] for plane in self.covariates]).reshape(-1, *region.shape)
        unmasked = np.nan_to_num(self.mask.read(region)[0]) != 0 if self.mask else True
        nothing = np.zeros((0, *region.shape))
        return Block(nothing, nothing, planes, unmasked & np.isfinite(planes).all(axis=0))

    @property
    def regions(self) -> list[Region]:
        return read_regions(self.grid.shape, self.layers)

    @cached_property
    def digest(self) -> str:
        digest = hashlib.sha256()
        for region in self.regions:
            hash_block(digest, self.read(region))
        return digest.hexdigest()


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
