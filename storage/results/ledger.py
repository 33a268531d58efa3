"""A campaign's state, kept beside its results so that any machine can read it.

Each finished group leaves one small file whose name tells which inputs and options it had. So one listing tells
how far the campaign has got, and nothing is lost or half written when a run is killed. A record is withdrawn by one of
a later round, since a delete may be denied.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

from upsweep.core.campaign_file import GROUP
from upsweep.core.errors import RefusedError
from upsweep.storage.location import Location
from upsweep.storage.stores.store import FORMAT, require_known_format

_FOLDER = ".upsweep-campaign"
_EARLIER = "earlier"


class _Record(NamedTuple):
    group: str
    round_number: int
    mark: str

    @classmethod
    def named(cls, name: str) -> _Record:
        group, _, rest = name.rpartition(".")
        number, _, mark = rest.rpartition("-")
        return cls(group, int(number) if number.isdecimal() else 0, mark)

    @property
    def name(self) -> str:
        return f"{self.group}.{self.round_number}-{self.mark}" if self.round_number else f"{self.group}.{self.mark}"


def _last_rounds(records: list[_Record]) -> dict[str, int]:
    return {record.group: record.round_number for record in sorted(records)}


@dataclass(frozen=True)
class Ledger:
    """`folder` holds the results, whose names follow `pattern`."""

    folder: Location
    pattern: str

    @classmethod
    def of(cls, output: Location) -> Ledger:
        folder = output.parent
        while GROUP in folder.url:
            folder = folder.parent
        return cls(folder, output.url[len(folder.url) :].lstrip("/"))

    @classmethod
    def found_in(cls, folder: Location) -> list[Ledger]:
        plans = [folder / _FOLDER / name / "plan.json" for name in sorted((folder / _FOLDER).entries())]
        return [cls(folder, json.loads(plan.read())["pattern"]) for plan in plans if plan.exists()]

    @property
    def home(self) -> Location:
        return self.folder / _FOLDER / hashlib.sha256(self.pattern.encode()).hexdigest()[:8]

    def output(self, group: str) -> Location:
        return self.folder / self.pattern.replace(GROUP, group)

    def note(self, name: str) -> dict[str, Any]:
        """Empty if there is none."""
        with self.home.refusing("be reached"), suppress(FileNotFoundError):
            note = json.loads((self.home / f"{name}.json").read())
            require_known_format(self.home, note)
            return dict(note)
        return {}

    def write_note(self, name: str, note: Mapping[str, Any]) -> None:
        (self.home / f"{name}.json").write(json.dumps({"upsweep_format": FORMAT, **note}).encode())

    def write_plan(self, settings: str, file_settings: str, marks: Mapping[str, str]) -> None:
        """`marks` tells each group's inputs and options. `file_settings` leave out the command's --seed."""
        self.write_note(
            "plan", {"pattern": self.pattern, "settings": settings, "file_settings": file_settings, "marks": marks}
        )

    def record_done(self, group: str, mark: str, round_number: int) -> None:
        (self.home / "done" / _Record(group, round_number, mark).name).write(b"")

    def record_failure(self, group: str, mark: str, culprit: str, reason: str) -> None:
        self.write_note(f"failed/{group}.{mark}", {"input": culprit, "reason": reason})

    def reopen(self, marks: Mapping[str, str], standing: Standing) -> dict[str, int]:
        """Withdraw what is on record of these groups. Returns the new round of each that this campaign made before."""
        records = [record for record in standing.records if record.group in marks]
        rounds = {group: last + 1 for group, last in _last_rounds(records).items()}
        for group, round_number in rounds.items():
            self.record_done(group, _EARLIER, round_number)
        self.home.discard([f"done/{record.name}" for record in records])
        self.home.discard([f"failed/{group}.{marks[group]}.json" for group in standing.failed & marks.keys()])
        return rounds

    def lender(self, marks: Mapping[str, str]) -> str | None:
        """The group whose parameters the others take, or are to take, under these marks' options."""
        note = self.note("fit")
        return note["group"] if note and all(mark.endswith(note["settings"]) for mark in marks.values()) else None

    def standing(self, marks: Mapping[str, str]) -> Standing:
        with self.home.refusing("be read"):
            records = [_Record.named(name) for name in (self.home / "done").entries()]
            failed, last = (self.home / "failed").entries(), _last_rounds(records)
            present = None if "/" in self.pattern else self.folder.entries()

            def is_there(group: str) -> bool:
                return self.output(group).exists() if present is None else self.output(group).name in present

            complete = {group for group, number, mark in records if (number, mark) == (last[group], marks.get(group))}
            complete = set(filter(is_there, complete))
        failures = {group for group, mark in marks.items() if f"{group}.{mark}.json" in failed} - complete
        # The lender's result is an input of all the others.
        is_stale = self.lender(marks) in marks.keys() - complete
        return Standing(set() if is_stale else complete, failures, records)

    def failures(self, marks: Mapping[str, str], groups: Iterable[str]) -> list[dict[str, str]]:
        notes = (self.note(f"failed/{group}.{marks[group]}") for group in sorted(groups))
        return [{"input": note["input"], "reason": note["reason"]} for note in notes if note]

    def require_settings(self, settings: str) -> None:
        if self.note("plan").get("settings", settings) != settings:
            raise RefusedError(
                f"{self.folder}: it was last run with other options; give --overwrite, or choose another output"
            )


@dataclass(frozen=True)
class Standing:
    """The groups that are complete and that have failed as they now are; and every record of success."""

    complete: set[str]
    failed: set[str]
    records: list[_Record]
