"""The hidden folder beside an output, `.NAME.upsweep`, that holds its lease and the draft of its next result."""

from __future__ import annotations

import json
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path

from upsweep.core.errors import RefusedError
from upsweep.storage.location import Location
from upsweep.storage.stores.commit import settle
from upsweep.storage.stores.lease import Lease
from upsweep.storage.stores.store import Store

_LEASE, _NOTE = "lease", "run.json"


@dataclass(frozen=True)
class Run:
    """`name` is that of its folder, and is empty once it is over. `arrays` may have been placed in the output."""

    name: str = ""
    fingerprint: str = ""
    version: str = ""
    inputs: list[str] = field(default_factory=list)
    arrays: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Workspace:
    output: Location

    @property
    def target(self) -> Location:
        """Behind a link to a folder, which may lead to another disk."""
        is_link = self.output.is_local and os.path.islink(self.output.url) and not os.path.isfile(self.output.url)
        return Location(os.path.realpath(self.output.url)) if is_link else self.output

    @property
    def folder(self) -> Location:
        return self.target.parent / f".{self.target.name}.upsweep"

    def run(self) -> Run:
        """The last that began here."""
        with suppress(FileNotFoundError, NotADirectoryError, ValueError, TypeError):
            return Run(**json.loads((self.folder / _NOTE).read()))
        return Run()

    def is_unfinished(self) -> bool:
        # A web server holds no run of ours.
        return not self.output.url.startswith("http") and bool(self.run().name)

    @contextmanager
    def held(self, quiet: bool) -> Iterator[Callable[[], None]]:
        """Keep other runs out, and settle a commit that was stopped. Gives a check that none has taken over since."""
        lease = Lease(self.output, self.folder / _LEASE)
        above = Path(self.folder.url).parents if self.folder.is_local else []
        made = [folder for folder in above if not folder.exists()]
        try:
            with lease.held(quiet, traceless=True):
                with self.output.refusing("be written"):
                    store, placed = Store(self.target), self.run().arrays
                    if self.output.name.lower().endswith(".zarr") and (placed or store.is_changing()):
                        settle(store, placed)
                yield lease.confirm
        finally:
            with suppress(OSError):
                for folder in filter(Path.exists, [Path(self.folder.url), *made]) if self.folder.is_local else ():
                    folder.rmdir()

    def begin(self, run: Run) -> None:
        """Any other run's work is dropped."""
        self._write(run)
        self._discard_all_but(_NOTE, run.name)

    def end(self) -> bool:
        """The note goes first, so that a draft that is half deleted is never resumed. False if files had to stay."""
        if not self.folder.discard([_NOTE]):
            self._write(replace(self.run(), name=""))
        return self._discard_all_but()

    def tidy(self, quiet: bool, tell: Callable[[Run], None]) -> None:
        """Clear up beside a result that is done. A living run, or a disk that is read-only, is no fault then."""
        with suppress(RefusedError, PermissionError):
            if self.folder.exists():
                with self.held(quiet):
                    tell(self.run())
                    self.end()

    def _write(self, run: Run) -> None:
        (self.folder / _NOTE).write(json.dumps(asdict(run)).encode())

    def _discard_all_but(self, *kept: str) -> bool:
        entries = {name: entry for name, entry in self.folder.entries().items() if name not in (_LEASE, *kept)}
        folders = [self.folder / name for name, entry in entries.items() if entry["type"] == "directory"]
        files = [name for name, entry in entries.items() if entry["type"] != "directory"]
        return all(folder.discard() for folder in folders) and self.folder.discard(files)
