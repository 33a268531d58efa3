"""The plan of one interpolation, and its run: stage, fit, sweep up, sweep down."""

from __future__ import annotations

import json
import math
from dataclasses import dataclass

import numpy as np

from upsweep.core.errors import RefusedError
from upsweep.core.mesh import MARGIN
from upsweep.core.options import InterpolateOptions
from upsweep.core.priors import FITTED
from upsweep.core.region import COUNT_BLOCK, Region
from upsweep.core.scaling import Scaling
from upsweep.core.tree_plan import Node, plan_tree
from upsweep.graphs.field_fit import FieldFit
from upsweep.graphs.job import Needs
from upsweep.graphs.runner import Runner
from upsweep.graphs.tree import Cost, sweep_downward, sweep_upward
from upsweep.graphs.windows import Windows
from upsweep.kernels.field.patch import Trend
from upsweep.storage.location import Location
from upsweep.storage.measurements import Measurements
from upsweep.storage.output import Output
from upsweep.storage.staging import Staged
from upsweep.storage.survey import Survey
from upsweep.tasks.field_input import FieldInput
from upsweep.tasks.field_model import FieldModel
from upsweep.tasks.interpolate import Destination, sweep_down, sweep_up

_FEWEST_TO_FIT = 8


@dataclass(frozen=True, eq=False)
class Interpolation:
    options: InterpolateOptions
    measurements: Measurements
    survey: Survey
    scaling: Scaling
    windows: Windows
    root: Node

    @classmethod
    def plan(cls, measurements: Measurements, survey: Survey, options: InterpolateOptions) -> Interpolation:
        grid, subject = measurements.grid, measurements.main.subject
        free = [name for name in FITTED[options.prior] if name not in options.param]
        if survey.is_constant:
            if unknown := [name for name in free if name != "angle" or options.param.get("anisotropy") != 1]:
                raise RefusedError(
                    f"{subject} is {survey.mean[0]:g} wherever it is measured, so no error bars can be learnt; "
                    f"to map it all the same, fix {', '.join(unknown)} with --param or --params-from"
                )
            options = options.model_copy(update={"local_amplitude": False, "calibrate": False})
        scaling = Scaling.of(
            grid,
            survey.mean,
            survey.covariance,
            options.effective_trend,
            measurements.covariate_names,
            options.param["sd"] if survey.is_constant else None,
            subject,
        )
        if set(free) - {"angle"} and survey.count < _FEWEST_TO_FIT + len(scaling.names):
            raise RefusedError(
                f"{subject} has {survey.count} valid values, too few to fit {', '.join(free)}; "
                "fix those with --param NAME=VALUE or --params-from"
            )
        radius = 1 if options.prior == "membrane" else 2
        root = plan_tree(grid.shape, radius, options.tile, MARGIN, grid.chunk_phase(options.tile))
        return cls(options, measurements, survey, scaling, Windows.choose(grid.shape, survey.seen, survey.gaps), root)

    def chunk_of(self, tile: Node) -> Region:
        return tile.box.owned.clipped(Region.of(self.measurements.grid.shape))

    def needs(self) -> Needs:
        options, windows, measurements = self.options, self.windows, self.measurements
        cost = Cost.of(self.root, 1 + len(self.scaling.names) + options.samples)
        fits = any(name not in options.param for name in FITTED[options.prior])
        tasks = {
            "for each step of the fit": len(windows.fit) * fits,
            "for each pass of the local amplitude": len(windows.all) * windows.map_amplitude(options),
            "on hidden data": len(windows.trials) * windows.calibrate(options),
            "upward": cost.tiles + cost.merges,
            "downward": cost.tiles + 3 * cost.merges,
        }
        staged = 8 * (2 * measurements.layers + len(measurements.covariates) + 1) * math.prod(measurements.grid.shape)
        width = max(cost.tiles, *list(tasks.values())[:3])
        return Needs(tasks, width, cost.worker_bytes, cost.scratch_bytes + staged)

    def run(self, runner: Runner, output: Output, scratch: Location, unfinished: list[Region]) -> None:
        options, store, name = self.options, output.store, self.measurements.main.name
        data = FieldInput(Staged(scratch / "measurements", self.measurements.layers), self.scaling)
        with runner.stage("Chunking the input"):
            data.staged.write(self.measurements, self.survey.digest)

        saved = store.state / "model.npz"
        if not saved.exists():
            count = sum(
                int(self.survey.seen[window.coarsened(COUNT_BLOCK).slices].sum()) for window in self.windows.fit
            )
            FieldFit(runner, data, self.windows, options, scratch / "draft.npz").run(count).save(saved)
        model = FieldModel.load(saved)
        store.annotate({"upsweep_parameters": json.dumps(model.parameters), "upsweep_fit": json.dumps(model.notes)})
        store.annotate({"noise_sd": model.parameters["noise_sd"]}, f"{name}_sd")

        with runner.stage("Sweeping up"):
            top = sweep_upward(runner, self.root, scratch / "factors", sweep_up, data, saved)
        trend = Trend.solve(top.sums, top.explained)
        parameters = model.parameters | self.scaling.trend_parameters(trend.mean, np.linalg.norm(trend.root, axis=1))
        store.annotate({"upsweep_parameters": json.dumps(parameters)})

        wanted = set(unfinished)
        pending = {tile.box for tile in self.root.tiles() if self.chunk_of(tile) in wanted}
        destination = Destination(store, output.template.layout, name, options.seed)
        with runner.stage("Sweeping down"):
            sweep_downward(
                runner, self.root, top, scratch / "factors", pending, options.samples, options.seed,
                sweep_down, data, saved, trend, destination,
            )  # fmt: skip
