"""What becomes of one solved frame: its maps, its rows of the tables, or its scores on held-out data."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from upsweep.core.extras import Extra
from upsweep.core.region import StepTile
from upsweep.core.seeds import stream
from upsweep.kernels.field.model import FieldModel
from upsweep.kernels.sequence.data import SequenceData
from upsweep.kernels.sequence.domain import Domain
from upsweep.kernels.sequence.update import Update
from upsweep.storage.location import Location
from upsweep.storage.results.draft import Draft
from upsweep.storage.results.template import STACK_CHUNK, MapLayout
from upsweep.tasks.field.explained import StagedExplained
from upsweep.tasks.field.output import Solved, Validation, reported, write_maps


@dataclass(frozen=True, eq=False)
class Frame:
    """`solved` leaves out the `pattern`. Only the direct filter has an `update`, for draws and area means."""

    index: int
    solved: Solved
    pattern: np.ndarray
    domain: Domain
    update: Update | None

    @classmethod
    def of(
        cls, data: SequenceData, model: FieldModel, index: int, domain: Domain, mean: np.ndarray,
        covariance: np.ndarray, weight: np.ndarray, update: Update | None = None,
    ) -> Frame:  # fmt: skip
        maps = mean, covariance, domain.patch.log_amplitude, weight
        solved = Solved(data.in_slot(index), model, data.domain_region, data.whole, *maps, lambda _: np.zeros(0))
        return cls(
            index, solved, data.on_domain(data.arrays.get("pattern", np.zeros(data.whole.shape))), domain, update
        )


class FrameSink(Protocol):
    def take(self, frame: Frame) -> np.ndarray | None: ...


class FrameValidation:
    def take(self, frame: Frame) -> np.ndarray:
        return Validation().take(frame.solved, frame.index)


@dataclass(frozen=True, eq=False)
class FrameWriter:
    """With `points`, a file of positions on the mesh, the estimates go there and not to maps."""

    store: Draft
    layout: MapLayout
    name: str
    samples: int
    seed: int
    points: Location | None
    labels: np.ndarray
    outliers: bool
    explained: StagedExplained | None

    def take(self, frame: Frame) -> None:
        """The frame's marker is written last."""

        def draws(batch: range) -> np.ndarray:
            assert frame.update
            return frame.update.draws(stream(self.seed, "frame", frame.index, batch.start), len(batch))

        solved, tables = replace(frame.solved, mean=frame.solved.mean + frame.pattern, draws=draws), {}
        if self.explained and (len(self.labels) or not self.points):
            solved = replace(solved, explained=self.explained.read(frame.index, solved.chunk))
        if self.points:
            at = self.points.load_arrays()
            values = np.full((2 + self.samples, len(at["y"])), np.nan)
            places = solved.data.snapped(at["y"][at["wanted"]], at["x"][at["wanted"]])
            explained = self.explained.read_points(frame.index, at["wanted"]) if self.explained else None
            values[:, at["wanted"]] = solved.values_at(*places, self.samples, self.seed, frame.index, explained)
            tables = reported(solved.data.scaling.link, values)
        else:
            write_maps(
                solved,
                self.store,
                replace(self.layout, step=frame.index),
                self.name,
                self.samples,
                self.seed,
                self.outliers,
            )
        if len(self.labels):
            tables["_mean"], tables["_mean_sd"] = np.hstack(list(self._area_means(solved, frame)))
        for suffix, values in tables.items():
            self.store.write_table(self.name + suffix, values[..., None, :], frame.index, axis=values.ndim - 1)
        self.store.mark_done(StepTile(frame.index, solved.chunk))

    def _area_means(self, solved: Solved, frame: Frame) -> Iterator[np.ndarray]:
        assert frame.update
        data, whole, estimate = solved.data, solved.chunk, solved.maps[""]
        labels = np.where(np.isnan(estimate), np.nan, data.extra(Extra.LABELS, *whole.lines, whole))
        for first in range(0, len(self.labels), STACK_CHUNK):
            shares = data.scaling.grid.areas(whole) * (labels == self.labels[first : first + STACK_CHUNK, None, None])
            areas = shares.sum(axis=(1, 2))
            weights = np.zeros((len(shares), *solved.mean.shape))
            weights[:, *solved.inside] = shares * np.nan_to_num(solved.gain)
            variances = frame.update.variances(frame.domain.with_copies(weights[..., frame.domain.once]))
            sums = np.array([np.tensordot(shares, np.nan_to_num(estimate)), np.sqrt(variances)])
            yield sums / np.where(areas > 0, areas, np.nan)
