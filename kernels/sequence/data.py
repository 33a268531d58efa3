"""From the staged measurements of a sequence to each frame's anomalies, and the domain that they are filtered on."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from upsweep.core.extras import Extra
from upsweep.core.holdout import Holdout
from upsweep.core.mesh import MARGIN
from upsweep.core.region import Region
from upsweep.core.time_steps import steps_of
from upsweep.kernels.field.censoring import Censored
from upsweep.kernels.field.data import FieldData
from upsweep.kernels.field.graded import REACH
from upsweep.kernels.field.model import FieldModel, parts_of
from upsweep.kernels.field.patch import Patch, observations
from upsweep.kernels.sequence.background import Archive, Background
from upsweep.kernels.sequence.domain import Domain
from upsweep.kernels.sequence.dynamics import Transport

_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True, eq=False)
class SequenceData(FieldData):
    """Each slot is a frame. The pattern in the file `background` is taken out of the measurements.

    The folder `weights` has each frame's outliers and stand-ins, which for a long record no model could hold.
    With `donors`, a holdout hides what lies under those frames' clouds.
    """

    times: np.ndarray = field(default_factory=lambda: np.zeros(0))
    background: Archive | None = None
    donors: dict[int, int] | None = None
    weights: Archive | None = None

    def __getstate__(self) -> dict[str, object]:
        return {key: value for key, value in vars(self).items() if key != "arrays"}

    @cached_property
    def arrays(self) -> dict[str, np.ndarray]:
        return self.background.load_arrays() if self.background else {}

    @property
    def domain_region(self) -> Region:
        """The grid with its margin, or with the copies of its seam."""
        region = self.whole.grown(MARGIN)
        return region._replace(x0=-REACH, x1=self.whole.x1 + 2 * REACH) if self.mesh.period else region

    def in_slot(self, index: int) -> SequenceData:
        frame = super().in_slot(index)
        if "arrays" in vars(self):
            vars(frame)["arrays"] = self.arrays
        return frame

    @property
    def weighs_by_residuals(self) -> bool:
        return False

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
            model = model if isinstance(part, Censored) and model.get(Censored) else model.having(part)
        return model

    def on_domain(self, values: np.ndarray) -> np.ndarray:
        """Maps of the grid."""
        rows, columns = self._on_grid(*self.domain_region.lines)
        return values[..., rows[:, None], columns]

    def transport(self, model: FieldModel, window: Region | None = None, stride: int = 1) -> Transport:
        """On the whole grid; or on a window alone, in pixels `stride` times as wide."""
        region, nothing = window or self.whole, observations(value=np.zeros(0))
        # Where no frame has seen the pattern, it is part of the anomaly.
        unseen = self.arrays.get("unseen", np.zeros(self.whole.shape))
        widening = np.log1p(unseen / (model.parameters["sd"] / self.scaling.scale) ** 2) / 2
        names = [name for name in (Extra.NORTHWARD, Extra.EASTWARD) if name in self.extra_names]
        maps = np.array([widening[region.slices], *(self.extra(name, *region.lines, region) for name in names)])
        if window:
            amplitude = model.log_amplitude(*np.ix_(*window.lines))
            patch = Patch(self.mesh.part(window), nothing, self._regressors(*window.lines, window), amplitude)
            patch = (
                replace(patch, barrier=self.barrier(*window.lines, model)).thinned(stride, scattered=True).with_margin()
            )
            maps = np.pad(maps[:, ::stride, ::stride], [(0, 0), (MARGIN, MARGIN), (MARGIN, MARGIN)], "edge")
        else:
            patch, maps = self.piece(*self.domain_region.lines, region, nothing, model), self.on_domain(maps)
        patch = replace(patch, log_amplitude=patch.log_amplitude + maps[0])
        domain = Domain(patch, model.coefficients, wraps=bool(self.mesh.period) and not window)
        return Transport(domain, maps[1:] if names else None)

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
        modes = Background(self.arrays).modes(*np.ix_(*self._on_grid(rows, columns)))
        return np.concatenate([super()._regressors(rows, columns, known), modes])
