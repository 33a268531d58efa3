"""A filter's result: a store that remembers where it stopped, and may grow along time."""

from __future__ import annotations

import json
from typing import Any

import zarr

from upsweep.core.errors import BusyError, RefusedError
from upsweep.core.messages import warn
from upsweep.core.region import Region, Slab
from upsweep.storage.filter_memory import MEMORY, MODEL_FILES, address
from upsweep.storage.output import Output
from upsweep.storage.store import listed_variables

# The inputs of an append that has not finished.
_BEGUN = "appending.json"


class FilterOutput(Output):
    def finish(self, **more: Any) -> None:
        if self.kind != "zarr":
            return super().finish(**more)
        super().finish(**more, **{MEMORY: self.fingerprint})
        home, kept = self.store.filter_home, {*MODEL_FILES, address(self.store, self.fingerprint).name}
        return home.remove([name for name in home.files() if name not in kept])


class GrowingOutput(FilterOutput):
    """`regions` are the frames to be written, and `earlier` is what the root attribute of the memory must still be.

    That attribute changes only with the status, so a run that is stopped leaves the last whole result to start from.
    """

    earlier = ""

    def is_done(self, overwrite: bool) -> bool:
        with self.location.refusing("be reached"):
            stored = self.store.attrs() or {}
            if stored.get(MEMORY) == self.fingerprint:
                return True
            if stored.get(MEMORY) != self.earlier:
                raise BusyError(f"{self.location}: another run has changed it meanwhile; run again")
            whole = Region.of(self.template.layout.grid.shape)
            kept = [Slab(step, whole) for step in range(self.regions[0].step)]
            if lost := self.store.unfinished(self.template, kept, marked=False):
                raise RefusedError(
                    f"{self.location}: {len(lost)} of its frames have lost a chunk; "
                    "move it away, and run all granules again"
                )
            if stored.get("upsweep_status") == "complete":
                self._require_unedited(stored)
            if timed := [name for name in self.store.foreign_arrays(stored) if "time" in self._dims(name)]:
                raise RefusedError(
                    f"{self.location}: upsweep did not write its {timed[0]}, and cannot extend it; move that"
                )
        return False

    def begin(self) -> list[Any]:
        with self.location.refusing("be written"):
            self._note_inputs()
            changed = {key: self._attrs[key] for key in ("upsweep_status", "upsweep_fingerprint", "upsweep_dropped")}
            self.store.reopen(changed)
            # A new granule may bring a grid mapping that the store never had.
            for name in listed_variables(self.store.attrs() or {}).intersection(self.template.names):
                if "time" in (dims := self._dims(name)):
                    array = self._array(name)
                    steps = self.template.layout.steps
                    array.resize(tuple(steps if dim == "time" else n for dim, n in zip(dims, array.shape, strict=True)))
                    if name in self.template.coordinates:
                        array.with_config({"write_empty_chunks": True})[...] = self.template.coordinates[name].values
            return self.store.pending(self.template, self.regions)

    def finish(self, **more: Any) -> None:
        names = [
            name for attrs in (self.store.attrs() or {}, self._attrs) for name in json.loads(attrs["upsweep_inputs"])
        ]
        super().finish(**more, upsweep_inputs=json.dumps(list(dict.fromkeys(names))))

    def _note_inputs(self) -> None:
        home, ours = self.store.filter_home, self._attrs["upsweep_inputs"]
        if _BEGUN in home.files():
            given = {*json.loads(ours), *json.loads((self.store.attrs() or {})["upsweep_inputs"])}
            if left := [name for name in json.loads((home / _BEGUN).read()) if name not in given]:
                more = f" and {len(left) - 1} more" if left[1:] else ""
                warn(
                    f"{self.location}: an append of {left[0]}{more} was stopped, and the filter goes on without "
                    "those data; to have them, run all granules again with --overwrite in place of --append"
                )
        (home / _BEGUN).write(ours.encode())

    def _array(self, name: str) -> zarr.Array[Any]:
        return zarr.open_array(self.location.zarr_store(), path=name, mode="r+")

    def _dims(self, name: str) -> list[str]:
        return list(json.loads((self.location / name / "zarr.json").read()).get("dimension_names") or ())
