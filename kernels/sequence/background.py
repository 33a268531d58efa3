"""What is known of a sequence's field before any frame's data: maps of the whole grid."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from upsweep.core.mesh import Mesh
from upsweep.kernels.field.parts import Part
from upsweep.kernels.sequence.seasons import harmonics


class Archive(Protocol):
    """Where maps of the whole grid wait between tasks. They are too large to pass through a scheduler."""

    def save_arrays(self, **arrays: Any) -> None: ...

    def load_arrays(self) -> dict[str, np.ndarray]: ...

    def __truediv__(self, name: str) -> Archive: ...

    def __hash__(self) -> int: ...


@dataclass(frozen=True, eq=False)
class Loadings(Part, name="loadings"):
    """For each of the background's modes: the sd of its coefficient, and the days in which that is forgotten."""

    sd: np.ndarray
    timescale: np.ndarray


@dataclass(frozen=True, eq=False)
class Background:
    """In the kernels' units. `rows` and `columns` are the grid's, and broadcast together.

    Any of the arrays may be absent. `season` has the coefficients of the level's harmonics, and `season_maps` those of
    the first harmonic at each pixel.
    """

    arrays: dict[str, np.ndarray]

    def expected(self, rows: np.ndarray, columns: np.ndarray, day: float) -> np.ndarray:
        """The part of the field that is taken out of the measurements, and added to the maps."""
        expected = self._map("pattern", rows, columns)
        if "season" in self.arrays:
            expected = expected + harmonics(day, len(self.arrays["season"]) // 2) @ self.arrays["season"]
        if "season_maps" in self.arrays:
            expected = expected + np.tensordot(harmonics(day, 1), self.arrays["season_maps"][:, rows, columns], 1)
        return expected

    def expected_at(self, mesh: Mesh, y: np.ndarray, x: np.ndarray, day: float) -> np.ndarray | float:
        if not self.arrays.keys() & {"pattern", "season", "season_maps"}:
            return 0.0
        rows, columns, weights = mesh.corners(y, x)
        return np.asarray((weights * self.expected(rows, columns, day)).sum(axis=0))

    def unseen(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The variance that the pattern may add where no frame has seen it."""
        return self._map("unseen", rows, columns)

    def modes(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """A stack of maps, each with a coefficient of its own in every frame."""
        if "modes" not in self.arrays:
            return np.zeros((0, *np.broadcast(rows, columns).shape))
        return np.asarray(self.arrays["modes"][:, rows, columns], float)

    @property
    def mode_count(self) -> int:
        return len(self.arrays.get("modes", ()))

    def _map(self, name: str, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        if name not in self.arrays:
            return np.zeros(np.broadcast(rows, columns).shape)
        return np.asarray(self.arrays[name][rows, columns], float)
