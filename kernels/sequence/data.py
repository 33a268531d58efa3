"""From the staged measurements of a sequence to each frame's anomalies, and the domain that they are filtered on."""

from __future__ import annotations

import uuid
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np

from upsweep.core.extras import Extra
from upsweep.core.holdout import Holdout
from upsweep.core.mesh import MARGIN
from upsweep.core.region import Region
from upsweep.core.time_steps import steps_of
from upsweep.kernels.field.censoring import Censored
from upsweep.kernels.field.data import FieldData
from upsweep.kernels.field.graded import Graded
from upsweep.kernels.field.model import FieldModel, parts_of
from upsweep.kernels.field.patch import Patch, observations
from upsweep.kernels.field.terms import Outliers
from upsweep.kernels.sequence.background import Archive, Background
from upsweep.kernels.sequence.domain import Domain
from upsweep.kernels.sequence.dynamics import Currents, Transport
from upsweep.kernels.sequence.shared_terms import SharedTerms

_GOLDEN = (5**0.5 - 1) / 2


@lru_cache(maxsize=2)
def _loaded(background: Archive, edition: uuid.UUID) -> dict[str, np.ndarray]:
    return background.load_arrays()


@dataclass(frozen=True, eq=False)
class SequenceData(FieldData):
    """Each slot is a frame. The pattern in the file `background` is taken out of the measurements.

    The folder `weights` has each frame's outliers and stand-ins, which for a long record no model could hold.
    The folder `far` has each frame's means of blocks, and `currents` its currents, if those change.
    With `donors`, a holdout hides what lies under those frames' clouds. Outliers that are found `by_residuals`
    depend on the fit, so a filter that is to be carried on has none.
    """

    times: np.ndarray = field(default_factory=lambda: np.zeros(0))
    background: Archive | None = None
    donors: dict[int, int] | None = None
    weights: Archive | None = None
    far: Archive | None = None
    currents: Archive | None = None
    by_residuals: bool = False
    # A process loads each edition of the background once, for all its tasks. Trials put `own_arrays` in its place.
    edition: uuid.UUID = field(default_factory=uuid.uuid4)
    own_arrays: dict[str, np.ndarray] | None = None

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        return self.own_arrays or (_loaded(self.background, self.edition) if self.background else {})

    def reloaded(self) -> SequenceData:
        """After the background has been saved."""
        return replace(self, edition=uuid.uuid4())

    @property
    def weighs_by_residuals(self) -> bool:
        return self.by_residuals and super().weighs_by_residuals

    @property
    def frame(self) -> int:
        assert self.points
        assert self.points.edges is not None
        assert self.span
        return int(steps_of(self.points.edges, np.array(sum(self.span) / 2)))

    def weighed(self, model: FieldModel) -> FieldModel:
        """Stand-ins that the model has are those of a fit that is under way."""
        stored = (self.weights / f"{self.frame}.npz").load_arrays() if self.weights else {}
        for part in parts_of(stored):
            if isinstance(part, Outliers):
                model = model.having(Outliers.joined([part, model.get(Outliers)]))
            elif not model.get(Censored):
                model = model.having(part)
        return model

    def pixels(self, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """An index of the grid's maps, for lines that may lie in the margin."""
        y, x = self._on_grid(rows, columns)
        return y[:, None], x

    def holding(self, patch: Patch) -> Patch:
        """With its data wherever they lie on its mesh, and on their own sides of any barrier."""
        return self._on_own_sides(replace(patch, data=self.on_turns(patch.mesh, patch.data)))

    def transport(self, model: FieldModel, window: Region, stride: int, frames: Sequence[int]) -> Transport:
        """For these frames, on a window alone, in pixels `stride` times as wide."""
        amplitude, barrier = model.log_amplitude(*np.ix_(*window.lines)), self.barrier(*window.lines, model)
        regressors, nothing = self._regressors(*window.lines, window), observations(value=np.zeros(0))
        patch = Patch(self.mesh.part(window), nothing, regressors, amplitude, rossby=model.rossby, barrier=barrier)
        rows, columns = (np.pad(lines[::stride], MARGIN, "edge") for lines in window.lines)
        patch = patch.thinned(stride, scattered=True).with_margin()
        return self._transport(model, patch, rows, columns, window, frames)

    def transport_on(self, model: FieldModel, lines: Graded, frames: Sequence[int]) -> Transport:
        """For these frames, on lines that span the whole grid."""
        patch = self.piece(lines.rows, lines.columns, self.whole, observations(value=np.zeros(0)), model)
        return self._transport(model, patch, lines.rows, lines.columns, self.whole, frames, lines.wraps)

    def _transport(
        self, model: FieldModel, patch: Patch, rows: np.ndarray, columns: np.ndarray, known: Region,
        frames: Sequence[int], wraps: bool = False,
    ) -> Transport:  # fmt: skip
        # Where no frame has seen the pattern, it is part of the anomaly.
        unseen = Background(self.arrays).unseen(*(pixels := self.pixels(rows, columns)))
        widening = np.log1p(unseen / (model.parameters["sd"] / self.scaling.scale) ** 2) / 2
        patch = replace(patch, log_amplitude=patch.log_amplitude + widening)
        domain = Domain(patch, model.coefficients, wraps, SharedTerms.of(model, len(patch.regressors), self.mesh))
        if self.currents:
            maps = [(self.currents / f"{frame}.npz").load_arrays()["speeds"][:, *pixels] for frame in sorted(frames)]
            return Transport(domain, Currents(self.times[sorted(frames)], np.array(maps)))
        if Extra.EASTWARD not in self.extra_names:
            return Transport(domain)
        maps = [self.extra(name, rows, columns, known) for name in (Extra.NORTHWARD, Extra.EASTWARD)]
        return Transport(domain, Currents(np.zeros(1), np.array([maps])))

    def _hides(self, holdout: Holdout, data: np.ndarray, region: Region) -> np.ndarray:
        frame = self.frame
        if self.donors is None:
            moved = replace(holdout, phase=holdout.phase + frame * _GOLDEN) if holdout.side else holdout
            return super()._hides(moved, data, region)
        if frame not in self.donors:
            return np.zeros(len(data), bool)
        clear = np.concatenate([self._read(p, self.in_slot(self.donors[frame]).span) for p in self._parts(region)])
        ours, theirs = (
            np.ravel_multi_index(self.mesh.cells_of(d["y"], d["x"]), self.whole.shape) for d in (data, clear)
        )
        return ~np.isin(ours, theirs)

    def _known(self, data: np.ndarray) -> np.ndarray | float:
        return Background(self.arrays).expected_at(self.mesh, data["y"], data["x"], self.times[self.frame])

    @property
    def regressor_count(self) -> int:
        return super().regressor_count + Background(self.arrays).mode_count

    def _regressors(self, rows: np.ndarray, columns: np.ndarray, known: Region) -> np.ndarray:
        modes = Background(self.arrays).modes(*self.pixels(rows, columns))
        return np.concatenate([super()._regressors(rows, columns, known), modes])
