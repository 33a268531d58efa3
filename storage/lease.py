"""One run of a campaign at a time. The holder keeps rewriting a note, so a dead one is told by its silence."""

from __future__ import annotations

import os
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import psutil

from upsweep.core.errors import RefusedError, UpsweepError
from upsweep.core.messages import say
from upsweep.storage.ledger import Ledger

BEAT_SECONDS = 2.0
# Silence for this many beats means death. No two machines' clocks are compared.
_SILENT_BEATS = 6


class Lease:
    """`progress` gives what goes into the note, for `status` to show."""

    def __init__(self, ledger: Ledger, progress: Callable[[], dict[str, Any]]) -> None:
        self._ledger, self._progress = ledger, progress
        self._identity: dict[str, Any] = {"run": uuid.uuid4().hex, "host": socket.gethostname(), "pid": os.getpid()}
        self._stop, self._lost = threading.Event(), False

    @contextmanager
    def held(self, quiet: bool) -> Iterator[None]:
        last = self._ledger.note("lease")
        self._outwait(last, quiet)
        # Of several who saw the same holder leave, one gets to create this.
        with self._ledger.home.refusing("be written"):
            while not (self._ledger.home / "turns" / last.get("run", "first")).create(self._identity["run"].encode()):
                last = {"run": (self._ledger.home / "turns" / last.get("run", "first")).read().decode()}
                self._outwait(self._ledger.note("lease") | {"ended": False, "pid": None}, quiet)
            self._write(ended=False)
        beating = threading.Thread(target=self._beat, daemon=True)
        beating.start()
        try:
            yield
        finally:
            self._stop.set()
            beating.join()
            with suppress(Exception):
                if not self._lost:
                    self._write(ended=True)

    def require_held(self) -> None:
        if self._lost:
            raise UpsweepError(f"{self._ledger.folder}: another run has taken this campaign over; let that one finish")

    def _outwait(self, note: dict[str, Any], quiet: bool) -> None:
        if not note or note["ended"] or is_dead_here(note):
            return
        say("Checking whether an earlier run of this campaign is still alive", quiet)
        before = self._ledger.note("lease")
        for _ in range(_SILENT_BEATS):
            time.sleep(BEAT_SECONDS)
            if (now := self._ledger.note("lease")) != before:
                if now["ended"]:
                    return
                raise RefusedError(
                    f"{self._ledger.folder}: this campaign is running on {now['host']}; wait, or stop it"
                )

    def _beat(self) -> None:
        while not (self._stop.wait(BEAT_SECONDS) or self._lost):
            # The store may be down for a while, and the work will say so itself.
            with suppress(Exception):
                self._lost = self._ledger.note("lease").get("run") != self._identity["run"]
                if not self._lost:
                    self._write(ended=False)

    def _write(self, ended: bool) -> None:
        self._ledger.write_note("lease", self._identity | self._progress() | {"ended": ended, "time": time.time()})


def is_dead_here(note: dict[str, Any]) -> bool:
    return note.get("host") == socket.gethostname() and bool(note.get("pid")) and not psutil.pid_exists(note["pid"])


def is_running(note: dict[str, Any]) -> bool:
    """For display only, since it trusts the clocks."""
    return bool(note) and not note["ended"] and not is_dead_here(note) and time.time() - note["time"] < 120
