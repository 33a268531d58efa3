"""The order of a sequence's frames: one filter, the mixture's members side by side, or two filters and the smoother."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

from upsweep.graphs.executors import Executor
from upsweep.kernels.field.model import FieldModel
from upsweep.kernels.sequence.data import SequenceData
from upsweep.kernels.sequence.sweeps import Method
from upsweep.storage.location import Location
from upsweep.tasks.sequence import frames as frame_tasks
from upsweep.tasks.sequence.frames import States
from upsweep.tasks.sequence.output import FrameSink

_TASK_PIXELS, _MOST_FRAMES = 1_500_000, 16


def frames_in_a_task(pixels: int) -> int:
    return min(_MOST_FRAMES, max(1, _TASK_PIXELS // pixels))


@dataclass(frozen=True, eq=False)
class Sweeps:
    """A filter keeps its last two states in `states`, and others only until it has passed them."""

    executor: Executor
    data: SequenceData
    model: FieldModel
    method: Method
    states: States
    scratch: Location

    def run(self, sink: FrameSink, wanted: list[int]) -> list[Any]:
        if self.method.smooth:
            return self._smoothed(sink, wanted)
        count, present, results = len(self.data.times), self.states.present(), []
        last = set(range(max(0, count - 2), count))
        needed = min([*wanted, *(last - present), count])
        start = max((frame + 1 for frame in present if frame < needed), default=0)
        runs = self._runs(range(start, count)) if needed < count else []
        with self.executor.stage("Filtering"):
            for turn, frames in enumerate(runs):
                own, graph = set(wanted) & set(frames), self.executor.graph()
                if self.method.members:
                    task = self._mixture(graph, frames[0], sink if own else None)
                else:
                    arguments = self.data, self.model, self.states, frames, last | {frames[-1]}, sink, own
                    task = graph.add("filter", str(frames[0]), 1, frame_tasks.filter_frames, *arguments)
                results += self.executor.run(graph, [task], (turn, len(runs)))[0]
                if frames[0] - 1 not in last and frames[0]:
                    self.states.folder.discard([self.states.address(frames[0] - 1).name])
        return results

    def _runs(self, frames: range) -> list[range]:
        length = 1 if self.method.members else frames_in_a_task(self.data.whole.size)
        return [frames[first : first + length] for first in range(0, len(frames), length)]

    def _mixture(self, graph: Any, frame: int, sink: FrameSink | None) -> Any:
        shared = self.data, self.model, self.method.members, frame
        forecast = graph.add("forecast", str(frame), 1, frame_tasks.mixture_forecast, *shared, self.states)
        members = [
            graph.add("member", f"{frame}/{index}", 2, frame_tasks.mixture_member, *shared, index, forecast)
            for index in range(self.method.members)
        ]
        arguments = self.data, self.model, frame, self.states, sink, forecast, *members
        return graph.add("mix", str(frame), 1, frame_tasks.mix_members, *arguments)

    def _smoothed(self, sink: FrameSink, wanted: list[int]) -> list[Any]:
        if not wanted:
            return []
        earlier, later = States(self.scratch / "forwards"), States(self.scratch / "backwards")
        chains = []
        for states, frames in (
            (earlier, range(max(wanted))),
            (later, range(len(self.data.times) - 1, min(wanted), -1)),
        ):
            present = states.present()
            done = next((at for at, frame in enumerate(frames) if frame not in present), len(frames))
            chains.append([(self.data, self.model, states, run, run, None, ()) for run in self._runs(frames[done:])])
        with self.executor.stage("Filtering both ways"):
            for turn, pair in enumerate(zip_longest(*chains)):
                calls = {f"{call[3][0]}/{call[3].step:+}": call for call in pair if call}
                self.executor.map("filter", frame_tasks.filter_frames, calls, (turn, max(map(len, chains))))
        runs = [wanted[run.start : run.stop] for run in self._runs(range(len(wanted)))]
        with self.executor.stage("Smoothing"):
            calls = {str(run[0]): (self.data, self.model, earlier, later, run, sink) for run in runs}
            return [each for part in self.executor.map("smooth", frame_tasks.smooth_frames, calls) for each in part]
