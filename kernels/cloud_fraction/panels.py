"""The basis's sparse design as small dense panels, whose products run in vector instructions."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from upsweep.core.region import Shape

_SIDE = 8


@dataclass(frozen=True, eq=False)
class Panels:
    """`entries` (panel, row, column) are the design's at these `rows` and `columns`, and zero where they are padding.

    A panel is a square of nodes, which few functions reach.
    """

    entries: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    width: int

    @classmethod
    def of(cls, design: sparse.csr_array, nodes: Shape) -> Panels:
        numbers = np.arange(design.shape[0]).reshape(-1, *nodes)
        numbers = np.pad(numbers, [(0, 0), *((0, -count % _SIDE) for count in nodes)], constant_values=-1)
        rows = numbers.reshape(-1, _SIDE, numbers.shape[2] // _SIDE, _SIDE).swapaxes(1, 2).reshape(-1, _SIDE**2)
        whole = design.toarray()[rows] * (rows >= 0)[..., None]
        unused = ~whole.any(axis=1)
        columns = np.argsort(unused, axis=1, kind="stable")[:, : (~unused).sum(axis=1).max()]
        return cls(np.take_along_axis(whole, columns[:, None], axis=2), rows, columns, design.shape[1])

    def rounded(self) -> Panels:
        return replace(self, entries=self.entries.astype(np.float32))

    def times(self, coefficients: np.ndarray) -> np.ndarray:
        """In the order of `rows`."""
        return np.asarray(self.entries @ coefficients.astype(self.entries.dtype)[self.columns, None])[..., 0]

    def gathered(self, values: np.ndarray) -> np.ndarray:
        """The transpose of `times`."""
        return np.bincount(self.columns.ravel(), (values[:, None] @ self.entries).ravel(), self.width)

    def squared(self, weights: np.ndarray) -> np.ndarray:
        """D' W D, for a weight on each node."""
        products = (self.entries * weights[self.rows, None]).swapaxes(1, 2) @ self.entries
        places = self.columns[:, :, None] * self.width + self.columns[:, None]
        return np.bincount(places.ravel(), products.ravel(), self.width**2).reshape(self.width, -1)
