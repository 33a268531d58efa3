"""One job for each level of a field, side by side."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from upsweep.core.errors import UpsweepError
from upsweep.core.levels import Level
from upsweep.core.messages import ASIDE
from upsweep.graphs.executors import Executor
from upsweep.graphs.job import Job, Needs
from upsweep.storage.location import Location
from upsweep.storage.results.levels import LEVELS, Index, LevelDraft, LevelTile, folder_name
from upsweep.storage.results.output import Output

# A level with so much scratch has tasks enough to fill a cluster by itself.
_OWN_ATTRS = "upsweep_dropped", "upsweep_sensor_names"
_SCRATCH_AT_ONCE, _MOST_AT_ONCE = 4e9, 64
_MOST_BRIEF = 4


class LevelJob(NamedTuple):
    """`output` is the one that the level would have by itself."""

    level: Level
    job: Job
    output: Output


@dataclass(frozen=True, eq=False)
class ForEachLevel:
    jobs: dict[Index, LevelJob]

    @property
    def tiles(self) -> list[LevelTile]:
        return [LevelTile(index, part) for index, each in self.jobs.items() for part in each.output.regions]

    def needs(self) -> Needs:
        return needs_of_all([one.job.needs() for one in self.jobs.values()])

    def run(self, executor: Executor, output: Output, scratch: Location, unfinished: list[LevelTile]) -> None:
        drafts = {index: LevelDraft.of(output.draft, output.template, index) for index in self.jobs}
        left: dict[Index, list[Any]] = {index: [] for index in self.jobs}
        for tile in unfinished:
            left[tile.level].append(tile.part)

        def run_one(index: Index, executor: Executor) -> None:
            level, job, own = self.jobs[index]
            with naming(level):
                run_part(job, executor, own.into(drafts[index]), scratch / folder_name(index), left[index])

        together = at_once([one.job.needs() for one in self.jobs.values()])
        with executor.stage(f"Mapping {len(self.jobs):,} levels"):
            executor.side_by_side([partial(run_one, index) for index in self.jobs], together)
        output.draft.annotate({LEVELS: json.dumps([_entry(self.jobs[index], drafts[index]) for index in self.jobs])})


def run_part(job: Job, executor: Executor, output: Output, scratch: Location, unfinished: list[Any]) -> None:
    """One of several jobs of a result, unless a stopped run had finished it. Its tables come after its last tile."""
    marker = output.draft.state / "finished"
    if unfinished or not marker.exists():
        job.run(executor, output, scratch, unfinished)
        marker.write(b"")
        scratch.discard()


def at_once(each: list[Needs]) -> int:
    room = _SCRATCH_AT_ONCE // max(1, *(one.scratch_bytes + one.kept_bytes for one in each))
    return max(1, int(min(len(each), _MOST_AT_ONCE, room)))


def needs_of_all(each: list[Needs]) -> Needs:
    together = at_once(each)
    return Needs(
        dict(sum((Counter(one.tasks) for one in each), Counter[str]())),
        together * max(one.useful_workers for one in each),
        max(one.worker_bytes for one in each),
        together * max(one.scratch_bytes for one in each),
        together * max(one.kept_bytes for one in each),
        brief=len(each) <= _MOST_BRIEF and all(one.brief for one in each),
        filled=min(one.filled for one in each),
    )


@contextmanager
def naming(level: Level) -> Iterator[None]:
    token = ASIDE.set(f" (at {level})")
    try:
        yield
    except UpsweepError as error:
        error.args = (f"{error}{ASIDE.get()}",)
        raise
    finally:
        ASIDE.reset(token)


def _entry(one: LevelJob, draft: LevelDraft) -> dict[str, Any]:
    notes = {key: value for key, value in one.output.attrs.items() if key in _OWN_ATTRS} | draft.notes()
    return {"at": one.level.at} | {
        key.removeprefix("upsweep_"): json.loads(value) if isinstance(value, str) else value
        for key, value in notes.items()
    }
