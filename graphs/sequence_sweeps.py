"""The order of a sequence's frames. Each window, and each batch of its draws, is a chain; chains run side by side."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import zip_longest
from typing import Any

from upsweep.graphs.executors import Executor
from upsweep.kernels.field.model import FieldModel
from upsweep.kernels.sequence.data import SequenceData
from upsweep.kernels.sequence.sweeps import Method
from upsweep.tasks.sequence import frames as frame_tasks
from upsweep.tasks.sequence.frames import Chain
from upsweep.tasks.sequence.output import FrameSink

_TASK_PIXELS, _MOST_FRAMES = 1_500_000, 16
# The frames that each chain is to give to the sink.
Wanted = Mapping[Chain, Collection[int]]


def frames_in_a_task(pixels: int) -> int:
    return min(_MOST_FRAMES, max(1, _TASK_PIXELS // pixels))


@dataclass(frozen=True, eq=False)
class Sweeps:
    """A filter has a state that is not to be kept only until it has passed it."""

    executor: Executor
    data: SequenceData
    model: FieldModel
    method: Method

    def run(self, sink: FrameSink, wanted: Wanted, what: str = "") -> list[Any]:
        """`what` ends the titles of the stages."""
        if self.method.smooth or any(chain.ends for chain in wanted):
            return self._smoothed(sink, wanted, what)
        files, runs = _Files(), {}
        for chain, own in wanted.items():
            runs[chain] = [
                (run, {run[-1], *chain.kept} & set(run), sink, set(own) & set(run))
                for run in self._runs(chain, self._forwards(chain, own, files, every=False))
            ]
        return self._in_turns(f"Filtering{what}", list(runs.items()), discarding=True)

    def _forwards(self, chain: Chain, needed: Collection[int], files: _Files, every: bool) -> range:
        """The frames to run for the kept states, and to pass the needed frames or have `every` one's state."""
        missing = [frame for frame in {*chain.kept, *(needed if every else ())} if not files.has(chain, frame)]
        due = [frame for frame in (*missing, *(() if every else needed)) if frame >= chain.resumes]
        if not due:
            return range(0)
        earlier = range(min(due) - 1, chain.resumes - 1, -1)
        return range(next((at + 1 for at in earlier if files.has(chain, at)), chain.resumes), max(due) + 1)

    def _runs(self, chain: Chain, frames: range) -> list[range]:
        length = frames_in_a_task(chain.core.size * (1 + len(chain.draws) // 8) * max(1, self.method.members))
        return [frames[first : first + length] for first in range(0, len(frames), length)]

    def _in_turns(self, title: str, runs: list[tuple[Chain, list[Any]]], discarding: bool = False) -> list[Any]:
        """Each chain's first run, then its second, and so on."""
        members, results = self.method.members, []
        task = partial(frame_tasks.mix_frames, members=members) if members else frame_tasks.filter_frames
        turns: list[Any] = list(zip_longest(*([(chain, *run) for run in own] for chain, own in runs)))
        with self.executor.stage(title):
            for turn, calls in enumerate(turns):
                named = {f"{c[0].label}/{c[1][0]}/{c[1].step:+}": (self.data, self.model, *c) for c in calls if c}
                results += [
                    each for part in self.executor.map("filter", task, named, (turn, len(turns))) for each in part
                ]
                for chain, frames, *_ in filter(None, calls) if discarding else ():
                    if frames[0] > chain.resumes and frames[0] - 1 not in chain.kept:
                        chain.scratch.discard([chain.address(frames[0] - 1).name])
        return results

    def _smoothed(self, sink: FrameSink, wanted: Wanted, what: str) -> list[Any]:
        files, count, forwards, backwards = _Files(), len(self.data.times), [], []
        for chain, own in wanted.items():
            # The simulated truth of a frame is in its forward state.
            needed = range(min(own) - 1, count if chain.draws else max(own)) if own else ()
            frames = self._forwards(chain, needed, files, every=True)
            forwards.append((chain, [(run, run, sink, ()) for run in self._runs(chain, frames)]))
            frames = range(count - 1, min(own, default=count), -1)
            done = next((at for at, frame in enumerate(frames) if not files.has(chain, frame, True)), count)
            backwards.append((chain, [(run, run, sink, ()) for run in self._runs(chain, frames[done:])]))
        if any(chain.draws for chain in wanted):
            self._in_turns(f"Filtering{what}", forwards)
            self._in_turns(f"Filtering{what} backwards", backwards)
        else:
            self._in_turns(f"Filtering{what} both ways", forwards + backwards)
        calls = {
            f"{chain.label}/{frames[run.start]}": (self.data, self.model, chain, frames[run.start : run.stop], sink)
            for chain, frames in ((chain, sorted(own)) for chain, own in wanted.items())
            for run in self._runs(chain, range(len(frames)))
        }
        with self.executor.stage(f"Smoothing{what}"):
            return [each for part in self.executor.map("smooth", frame_tasks.smooth_frames, calls) for each in part]


class _Files:
    """Each folder is listed once."""

    def __init__(self) -> None:
        self._listed: dict[str, Collection[str]] = {}

    def has(self, chain: Chain, frame: int, backwards: bool = False) -> bool:
        if (folder := chain.folder(frame, backwards)).url not in self._listed:
            self._listed[folder.url] = folder.files()
        return chain.address(frame, backwards).name in self._listed[folder.url]
