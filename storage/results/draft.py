"""The store that a run writes its result into. No reader sees it until it is committed."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import numpy as np

from upsweep.core.errors import UpsweepError
from upsweep.core.region import Region, StepTile
from upsweep.storage.location import Location
from upsweep.storage.results.template import MapLayout, Template
from upsweep.storage.stores.store import Store


class Tile(Protocol):
    @property
    def label(self) -> str: ...


Part = TypeVar("Part", Region, StepTile)


@dataclass(frozen=True)
class Draft(Store):
    """`state` holds the fitted model and a marker for each finished tile.

    Both folders bear a name that only this run has, so nothing that another run left can pass for this one's work.
    """

    state: Location

    @classmethod
    def in_folder(cls, folder: Location) -> Draft:
        return cls(folder / "result", folder / "state")

    def notes(self) -> dict[str, Any]:
        """Its attributes, with those that `annotate` has added."""
        return self.require_ours()

    def annotate(self, attrs: dict[str, Any], variable: str | None = None) -> None:
        stored = self.require_ours()
        if variable:
            self.array(variable, "r+").attrs.update(attrs)
        else:
            self.write_root(stored | attrs)

    def write(self, layout: MapLayout, name: str, region: Region, values: np.ndarray, first: int = 0) -> None:
        self.require_ours()
        layout.write(self.array(name, "r+"), region, values, first)

    def write_table(self, name: str, values: np.ndarray, first: int = 0, axis: int = 0) -> None:
        """From index `first` of one of its axes. The last axis of the values may stand for both of an image's."""
        self.require_ours()
        array = self.array(name, "r+")
        if values.ndim < len(array.shape):
            values = values.reshape(*values.shape[:-1], *array.shape[-2:])
        array[(slice(None),) * axis + (slice(first, first + values.shape[axis]),)] = values

    def require_ours(self) -> dict[str, Any]:
        """Tasks may outlive their run, and a worker that joined late may not see the draft at all."""
        try:
            return dict(self.document()["attributes"])
        except FileNotFoundError:
            raise UpsweepError(
                f"{self.location}: another run replaced it meanwhile, or a worker cannot see it; "
                "the output must be on a shared disk or in object storage"
            ) from None

    def mark_done(self, region: Tile) -> None:
        self.require_ours()
        (self.state / "done" / region.label).write(b"")

    def unfinished(self, template: Template, regions: Iterable[Part]) -> list[Part]:
        """The tiles that lack their marker or a chunk."""
        marked, present = (self.state / "done").files(), set(self.location.files())
        return [
            region
            for region in regions
            if region.label not in marked or not present.issuperset(template.chunk_names(region))
        ]

    def pending(self, template: Template, regions: list[Part]) -> list[Part]:
        """The unfinished tiles, and those with a chunk that is there but torn."""
        unfinished = set(self.unfinished(template, regions))
        torn = self.torn(chunk for part in regions if part not in unfinished for chunk in template.chunk_names(part))
        return [part for part in regions if part in unfinished or torn.intersection(template.chunk_names(part))]

    def require_whole(self, template: Template, regions: list[Part]) -> dict[str, Any]:
        attrs = self.require_ours()
        if missing := self.unfinished(template, regions):
            raise UpsweepError(f"{self.location}: {len(missing)} tiles did not arrive; run again to write them")
        return attrs
