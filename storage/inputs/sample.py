"""A sample of a field's measurements, gathered in the one pass over them."""

from __future__ import annotations

import numpy as np

from upsweep.core.grid import Grid, on_unit_sphere
from upsweep.core.seeds import mixed, stream

_MOST = 30_000


class Sample:
    """It favours a few intervals of a long record, so that its members have neighbours."""

    def __init__(self, grid: Grid) -> None:
        self._spherical, self._rng, self._table = grid.spherical, stream(0, "sample"), np.zeros((0, 0))

    def add(self, slots: np.ndarray, y: np.ndarray, x: np.ndarray, values: np.ndarray, *covariates: np.ndarray) -> None:
        """At coordinates."""
        self._table = self._table.reshape(5 + len(covariates), -1)
        ranks = self._rng.random(len(values)) * (mixed(np.ones(1, np.uint64), slots) / 2.0**64 + 1e-3) ** 2
        kept = ranks < (self._table[0].max() if self._table.shape[1] >= _MOST else np.inf)
        table = np.hstack([self._table, [column[kept] for column in (ranks, slots, y, x, values, *covariates)]])
        self._table = table[:, np.argpartition(table[0], _MOST)[:_MOST]] if table.shape[1] > _MOST else table

    @property
    def slots(self) -> np.ndarray:
        return self._table[1].astype(int)

    @property
    def places(self) -> np.ndarray:
        """Their distances are true. The first two axes are those along which they spread."""
        places = on_unit_sphere(*self._table[2:4]) if self._spherical else self._table[2:4].T
        places = places - places.mean(axis=0)
        return np.asarray(places @ np.linalg.eigh(places.T @ places)[1][:, ::-1] if self._spherical else places)

    @property
    def values(self) -> np.ndarray:
        return np.asarray(self._table[4])

    @property
    def covariates(self) -> np.ndarray:
        return self._table[5:]
