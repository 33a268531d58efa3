"""The two ways to solve a field: one exact tree over many tasks, or windows that are a task each."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np
from scipy import ndimage

from upsweep.core.grid import Grid
from upsweep.core.mesh import MARGIN
from upsweep.core.region import COUNT_BLOCK, Region, StepTile, chunks
from upsweep.core.seeds import stream
from upsweep.core.tree_plan import Node, plan_tree
from upsweep.graphs.executors import Executor
from upsweep.graphs.job import IDLE_WORKER_BYTES, Needs
from upsweep.graphs.tree import Cost, sweep_downward, sweep_upward, tiles_to_keep
from upsweep.kernels.field.data import FieldData
from upsweep.kernels.field.graded import HALOS, Graded
from upsweep.kernels.field.model import FieldModel
from upsweep.kernels.field.patch import Trend
from upsweep.storage.location import Location
from upsweep.tasks.field import tiles as interpolate
from upsweep.tasks.field import windows as field_windows
from upsweep.tasks.field.output import FieldWriter, Sink

# For each pixel of a window: its factors, its stencils, and what was read around it.
_WINDOW_BYTES, _JOINT_BYTES, _VECTOR_BYTES = 2900, 15_000, 60
_PASS_BYTES, _READ_SIDE = 3000, 1024


@dataclass(frozen=True, eq=False)
class FieldProblem:
    """`steps` are edges in time, and `weighted` lets a map use data beyond its own."""

    executor: Executor
    data: FieldData
    model: FieldModel
    scratch: Location
    steps: np.ndarray | None
    weighted: bool
    seed: int

    @property
    def ridge(self) -> float:
        """A step may have few data or none, so its trend is expected to be within the spread of all the data."""
        return float(self.steps is not None)

    def data_at(self, step: int) -> FieldData:
        return self.data.during(self.steps, step, self.weighted)

    def seed_at(self, step: int) -> int:
        return int(stream(self.seed, "step", step).integers(2**63)) if step else self.seed


def _by_step(step_tiles: list[StepTile]) -> dict[int, list[StepTile]]:
    return {step: list(group) for step, group in groupby(sorted(step_tiles), lambda step_tile: step_tile.step)}


@dataclass(eq=False)
class OneTree:
    """`trend` is that of the last solve."""

    root: Node
    whole: Region
    trend: Trend | None = None
    side = 0

    @classmethod
    def plan(cls, grid: Grid, prior: str, tile: int) -> OneTree:
        radius = 1 if prior == "membrane" else 2
        root = plan_tree(grid.shape, radius, tile, MARGIN, grid.chunk_phase(tile), grid.wraps, radius - 1)
        return cls(root, Region.of(grid.shape))

    @property
    def regions(self) -> list[Region]:
        return [interpolate.chunk_of(tile.box, self.whole) for tile in self.root.tiles()]

    def needs(self, vectors: int, steps: int) -> Needs:
        cost = Cost.of(self.root, vectors)
        tasks = {"upward": steps * (cost.tiles + cost.merges), "downward": steps * (cost.tiles + 3 * cost.merges)}
        return Needs(tasks, cost.tiles, cost.worker_bytes, cost.scratch_bytes, cost.kept_bytes)

    def solve(self, run: FieldProblem, sink: Sink, step_tiles: list[StepTile]) -> list[Any]:
        results = []
        for step, own in (_by_step(step_tiles) or {0: []}).items():
            data, factors, wanted = run.data_at(step), run.scratch / "factors" / str(step), {s.region for s in own}
            which = "" if run.steps is None else f", step {step + 1} of {len(run.steps) - 1}"
            pending = [tile.box for tile in self.root.tiles() if interpolate.chunk_of(tile.box, self.whole) in wanted]
            keeping = dict.fromkeys(tiles_to_keep(pending, run.executor.spare_bytes), interpolate.sweep_up_and_keep)
            with run.executor.stage(f"Sweeping up{which}"):
                top, kept = sweep_upward(
                    run.executor, self.root, factors, interpolate.sweep_up, data, run.model, keeping=keeping
                )
            self.trend, seed = Trend.solve(top.sums, top.explained, run.ridge), run.seed_at(step)
            with run.executor.stage(f"Sweeping down{which}"):
                results += sweep_downward(
                    run.executor, self.root, top, kept, factors, set(pending), sink.samples, seed,
                    interpolate.sweep_down, data, run.model, self.trend, sink, step, seed,
                )  # fmt: skip
            kept.clear()
            if run.steps is not None:
                factors.discard()
        return results

    def covariances(self, run: FieldProblem, to: FieldWriter, step: int, count: int) -> np.ndarray:
        """Of the functionals whose terms the tiles have left."""
        folder, arguments = run.scratch / "functionals" / str(step), (run.data_at(step), run.model, to, step, count)
        top, _ = sweep_upward(run.executor, self.root, folder, interpolate.sweep_functionals, *arguments)
        folder.discard()
        first = len(top.explained) - count
        modes = top.explained[first:, 1:first] @ Trend.solve(top.sums, top.explained[:first, :first], run.ridge).root
        return top.explained[first:, first:] + modes @ modes.T


@dataclass(frozen=True, eq=False)
class InWindows:
    grid: Grid
    regions: list[Region]
    joint: bool
    halo: int
    side: int
    passes: bool = False
    trend = None

    @classmethod
    def plan(cls, grid: Grid, side: int, joint: bool, seen: np.ndarray | None, passes: bool = False) -> InWindows:
        """The blocks that are `seen`, if all steps share them, tell the widest halo that a window is likely to take."""
        depth = np.inf if seen is None else COUNT_BLOCK * ndimage.distance_transform_edt(seen == 0).max()
        halo = field_windows.JOINT_HALO if joint else next((halo for halo in HALOS if halo > depth), HALOS[-1])
        return cls(grid, chunks(grid.shape, side, grid.chunk_phase(side)), joint, halo, side, passes)

    def needs(self, vectors: int, steps: int) -> Needs:
        middle = np.array(self.grid.shape).repeat(2) / 2
        core = max(self.regions, key=lambda region: (region.size, -np.abs(region - middle).sum()))
        lines = Graded.around(core, self.grid.shape, self.grid.wraps, self.halo)
        pixel = (_JOINT_BYTES if self.joint else _WINDOW_BYTES) + _VECTOR_BYTES * min(vectors, 20)
        pixel, count = pixel + _PASS_BYTES * self.passes, steps * len(self.regions)
        return Needs({"windows": count}, count, IDLE_WORKER_BYTES + pixel * len(lines.rows) * len(lines.columns), 0)

    def solve(self, run: FieldProblem, sink: Sink, step_tiles: list[StepTile]) -> list[Any]:
        with run.executor.stage("Solving the windows"):
            settings = {step: self._setting(run, step) for step in _by_step(step_tiles)}
            calls = {
                step_tile.label: (settings[step_tile.step], run.model, sink, run.seed_at(step_tile.step), step_tile)
                for step_tile in step_tiles
            }
            return run.executor.map("window", field_windows.solve_window, calls)

    def covariances(self, run: FieldProblem, to: FieldWriter, step: int, count: int) -> np.ndarray:
        setting, step_tiles = self._setting(run, step), [StepTile(step, region) for region in self.regions]
        calls: dict[str, tuple[Any, ...]] = {step_tile.label: (run.data, to, step_tile) for step_tile in step_tiles}
        coarse = run.executor.map("block-terms", field_windows.block_terms, calls)
        listed = run.scratch / "far" / f"terms-{step}.npz"
        listed.save_arrays(
            terms=np.concatenate(coarse), owners=np.repeat(np.arange(len(step_tiles)), list(map(len, coarse)))
        )
        for index, step_tile in enumerate(step_tiles):
            near = {
                i: other
                for i, other in enumerate(step_tiles)
                if i == index or self._touch(step_tile.region, other.region)
            }
            calls[step_tile.label] = setting, run.model, to, count, step_tile, near, listed
        total = np.zeros((count, count))
        for present, rows in run.executor.map("window-covariances", field_windows.window_covariances, calls):
            total[present] += rows
        return (total + total.T) / 2

    def _touch(self, one: Region, other: Region) -> bool:
        turns = (-1, 0, 1) if self.grid.wraps else (0,)
        return any(one.grown(HALOS[-1]).clipped(other.shifted(0, turn * self.grid.shape[1])).size for turn in turns)

    def _setting(self, run: FieldProblem, step: int) -> field_windows.Setting:
        data, far = run.data_at(step), run.scratch / "far" / f"{step}.npz"
        if len(self.regions) > 1 and not far.exists():
            parts = chunks(self.grid.shape, _READ_SIDE)
            calls = {part.label: (data, run.model, part) for part in parts}
            far.save_arrays(means=np.concatenate(run.executor.map("block-means", field_windows.block_means, calls)))
        return field_windows.Setting(data, far if len(self.regions) > 1 else None, run.ridge)
