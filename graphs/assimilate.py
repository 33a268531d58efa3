"""A sequence's job, in a store that remembers where it stopped."""

from __future__ import annotations

from dataclasses import dataclass, replace

from upsweep.core.region import StepTile
from upsweep.graphs.executors import Executor
from upsweep.graphs.job import Needs
from upsweep.graphs.sequence import SequenceJob
from upsweep.storage.inputs.filter_memory import Memory
from upsweep.storage.location import Location
from upsweep.storage.results.output import Output


@dataclass(frozen=True, eq=False)
class Assimilation:
    """`memory` is what the result is to remember; its states are those to start from."""

    job: SequenceJob
    memory: Memory

    def needs(self) -> Needs:
        return self.job.needs()

    def run(self, executor: Executor, output: Output, scratch: Location, unfinished: list[StepTile]) -> None:
        chains = [c for draws in (False, True) for c in self.job.chains(output.draft.state, scratch, draws)]
        names = {(c, at): f"{c.label * bool(c.draws or len(self.job.cores) > 1)}{at}" for c in chains for at in c.kept}
        for (chain, frame), name in names.items():
            if frame < self.job.frames.resumes and name in self.memory.states:
                chain.address(frame).save_arrays(**self.memory.states[name])
        self.job.run(executor, output, scratch, unfinished)
        files = {name: c.address(frame) for (c, frame), name in names.items() if frame in self.job.frames.kept}
        replace(self.memory, states={n: f.load_arrays() for n, f in files.items() if f.exists()}).save(output.draft)
