"""The plan of one assimilation, and its run: stage, fit, validate, sweep the frames, and remember where it stopped."""

from __future__ import annotations

import math
import uuid
from dataclasses import dataclass, fields, replace

from upsweep.core.errors import RefusedError
from upsweep.core.holdout import Holdout
from upsweep.core.messages import say
from upsweep.core.options.assimilate import AssimilateOptions
from upsweep.core.region import Region, StepTile
from upsweep.core.seeds import stream
from upsweep.graphs.executors import Executor
from upsweep.graphs.field_covariates import staged_explained
from upsweep.graphs.field_plan import (
    kept_model,
    record_model,
    record_outliers,
    record_validation,
    refusing_singular,
    staged,
)
from upsweep.graphs.job import IDLE_WORKER_BYTES, Needs
from upsweep.graphs.sequence_sweeps import Sweeps, frames_in_a_task
from upsweep.kernels.field.fit_windows import Windows
from upsweep.kernels.field.fitting import fit
from upsweep.kernels.field.model import FieldModel
from upsweep.kernels.field.terms import Outliers
from upsweep.kernels.sequence.data import SequenceData
from upsweep.kernels.sequence.steps import SequenceSteps, cloud_donors, method_of
from upsweep.kernels.sequence.weighing import weigh
from upsweep.storage.inputs.field_source import FieldSource
from upsweep.storage.inputs.filter_memory import Memory
from upsweep.storage.inputs.point_staging import COLUMNS
from upsweep.storage.location import Location
from upsweep.storage.results.output import Output
from upsweep.storage.results.template import OUTLIER
from upsweep.storage.stores.store import MODEL_FILES
from upsweep.tasks.sequence.frames import States
from upsweep.tasks.sequence.output import FrameValidation, FrameWriter

_MOST_PIXELS, _LONGEST_SIDE = 2048**2, 4096
# For each pixel: a frame's factors and stencils, and a state.
_FRAME_BYTES, _STATE_BYTES = 3400, 56


def require_size(shape: tuple[int, int], subject: str) -> None:
    if math.prod(shape) > _MOST_PIXELS or max(shape) > _LONGEST_SIDE:
        raise RefusedError(
            f"{subject}: frames of {shape[0]:,} x {shape[1]:,} are over the limit of {_MOST_PIXELS:,} pixels and "
            f"{_LONGEST_SIDE:,} a side; give --bounds or a larger --resolution, with --step"
        )


@dataclass(frozen=True, eq=False)
class Assimilation:
    """`memory` is what the result is to remember; its states are those to start from, before the `first` frame.

    The model is fitted in the `windows`, or else copied from the folder `inherited`, or else is already in the store.
    """

    options: AssimilateOptions
    source: FieldSource
    memory: Memory
    first: int = 0
    windows: Windows | None = None
    inherited: Location | None = None
    holdout: Holdout | None = None

    @property
    def step_tiles(self) -> list[StepTile]:
        whole = Region.of(self.source.grid.shape)
        return [StepTile(frame, whole) for frame in range(self.first, len(self.memory.timeline.times))]

    def needs(self) -> Needs:
        method, frames, pixels = method_of(self.options), len(self.step_tiles), math.prod(self.source.grid.shape)
        runs = -(-frames // frames_in_a_task(pixels))
        tasks = {
            "for each step of the fit": len(self.windows.fit) if self.windows else 0,
            "to filter": frames * (method.members + 2) if method.members else runs * (1 + method.smooth),
            "to smooth": runs * method.smooth,
        }
        workers = max(tasks["for each step of the fit"], method.members, 2 * runs * method.smooth, 1)
        scratch = 8 * len(COLUMNS) * self.source.survey.count + _STATE_BYTES * pixels * (8 + 2 * frames * method.smooth)
        return Needs(tasks, workers, IDLE_WORKER_BYTES + _FRAME_BYTES * pixels, scratch, filled=self.source.filled)

    def run(self, executor: Executor, output: Output, scratch: Location, unfinished: list[StepTile]) -> None:
        with refusing_singular(self.source.subject):
            self._run(executor, output, scratch, unfinished)

    def _run(self, executor: Executor, output: Output, scratch: Location, unfinished: list[StepTile]) -> None:
        options, store, source = self.options, output.draft, self.source
        plain = staged(executor, source, self.memory.scaling, options.support, scratch)
        parts = {field.name: getattr(plain, field.name) for field in fields(plain)}
        data = SequenceData(**parts, times=self.memory.timeline.times)
        if self.holdout and "upsweep_validation" not in store.notes():
            self._validate(executor, data, self.holdout, output, scratch / "validation")
        sweeps, outliers = self._fitted(executor, data, store.filter_home, States(store.state / "states"), scratch)
        record_outliers(outliers, source, options.quiet, store)
        record_model(sweeps.model, data.scaling, source.name, options.quiet, store)

        points = None
        if source.at is not None:
            (points := scratch / "points.npz").save_arrays(**source.at_on_mesh())
        if self.first:
            sweeps.states.address(self.first - 1).save_arrays(**self.memory.states[str(self.first - 1)])
        layout, frames = output.template.layout, [step_tile.step for step_tile in unfinished]
        explained = staged_explained(source, data.scaling, data.averages, data.times, frames, scratch / "explained")
        to = FrameWriter(
            store,
            layout,
            source.name,
            options.samples,
            options.seed,
            points,
            source.labels,
            OUTLIER in output.template.variables,
            explained,
        )
        sweeps.run(to, frames)
        last = range(len(data.times))[-2:] if not options.smooth else ()
        states = {str(frame): sweeps.states.address(frame).load_arrays() for frame in last}
        replace(self.memory, states=states).save(store)

    def _fitted(
        self, executor: Executor, data: SequenceData, home: Location, states: States, scratch: Location
    ) -> tuple[Sweeps, Outliers]:
        """The model is saved last, and then shows that the background is whole too."""
        saved, background = (home / name for name in MODEL_FILES)
        data = replace(data, background=background, weights=scratch / "weights")
        steps = SequenceSteps(self.options, self.source.seen, scratch.__truediv__)

        def fitted() -> FieldModel:
            if self.windows:
                return fit(steps.all, data, self.windows, self.options, executor)
            assert self.inherited
            background.save_arrays(**(self.inherited / background.name).load_arrays())
            return FieldModel.of_arrays((self.inherited / saved.name).load_arrays())

        model, data, frames = kept_model(saved, fitted), replace(data), range(self.first, len(data.times))
        censors = data.scaling.link.censors(self.source.survey.extremes)
        outliers = (
            steps.found[-1] if steps.found else weigh(executor, data, model, frames, self.options.is_robust, censors)
        )
        return Sweeps(executor, data, model, method_of(self.options), states, scratch), outliers

    def _validate(
        self, executor: Executor, data: SequenceData, holdout: Holdout, output: Output, scratch: Location
    ) -> None:
        """The whole retrieval, fit and all, without the held-out data."""
        options, donors = self.options, None
        say(f"Validating on {options.holdout}", options.quiet)
        if str(options.holdout).startswith("cloud"):
            donors = cloud_donors(self.source.seen, holdout.share, stream(options.seed, "holdout"))
        # Scores are not saved frame by frame, so a validation that resumes starts at the first.
        states = States(scratch / f"states-{uuid.uuid4().hex}")
        sweeps, _ = self._fitted(executor, replace(data, holdout=holdout, donors=donors), scratch, states, scratch)
        sums = sweeps.run(FrameValidation(), list(range(len(data.times))))
        record_validation(sums, options.holdout, options.quiet, output.draft)
        scratch.discard()
