"""Rectangles of pixels."""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple, TypeVar

import numpy as np

Shape = tuple[int, int]
Item = TypeVar("Item", "Region", "StepTile", int, str)

# Statistics that cover a whole grid are kept for squares of this many pixels a side.
COUNT_BLOCK = 8


class Region(NamedTuple):
    """Rows `y0:y1` and columns `x0:x1`. It may reach outside its grid."""

    y0: int
    y1: int
    x0: int
    x1: int

    @classmethod
    def of(cls, shape: tuple[int, ...]) -> Region:
        return cls(0, shape[0], 0, shape[1])

    @property
    def shape(self) -> Shape:
        return self.y1 - self.y0, self.x1 - self.x0

    @property
    def size(self) -> int:
        return (self.y1 - self.y0) * (self.x1 - self.x0)

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(self.y0, self.y1), slice(self.x0, self.x1)

    @property
    def label(self) -> str:
        return f"{self.y0}_{self.y1}_{self.x0}_{self.x1}"

    @property
    def lines(self) -> tuple[np.ndarray, np.ndarray]:
        """The numbers of its rows and of its columns."""
        return np.arange(self.y0, self.y1), np.arange(self.x0, self.x1)

    def holds(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return (rows >= self.y0) & (rows < self.y1) & (columns >= self.x0) & (columns < self.x1)

    def grown(self, by: int) -> Region:
        return Region(self.y0 - by, self.y1 + by, self.x0 - by, self.x1 + by)

    def shifted(self, dy: int, dx: int) -> Region:
        return Region(self.y0 + dy, self.y1 + dy, self.x0 + dx, self.x1 + dx)

    def coarsened(self, side: int) -> Region:
        """The blocks of `side` pixels that this region touches."""
        return Region(self.y0 // side, -(-self.y1 // side), self.x0 // side, -(-self.x1 // side))

    def refined(self, side: int, grid: Shape) -> Region:
        """The grid's pixels in this region of blocks."""
        return Region(*(edge * side for edge in self)).clipped(Region.of(grid))

    def clipped(self, to: Region) -> Region:
        y0, x0 = max(self.y0, to.y0), max(self.x0, to.x0)
        return Region(y0, max(y0, min(self.y1, to.y1)), x0, max(x0, min(self.x1, to.x1)))

    def within(self, outer: Region) -> tuple[slice, slice]:
        """Slices that cut this region out of an array that covers `outer`."""
        return self.shifted(-outer.y0, -outer.x0).slices


class StepTile(NamedTuple):
    """A region at one step in time."""

    step: int
    region: Region

    @classmethod
    def of(cls, part: Region | StepTile) -> StepTile:
        return part if isinstance(part, StepTile) else cls(0, part)

    @property
    def label(self) -> str:
        return f"{self.step}-{self.region.label}" if self.step else self.region.label


def chunks(shape: Shape, side: int, phase: Shape = (0, 0)) -> list[Region]:
    """Squares that cover a grid, with edges at `phase` plus multiples of `side`; outer ones may be thinner."""
    rows, columns = (
        list(pairwise([0, *range(first % side or side, length, side), length]))
        for length, first in zip(shape, phase, strict=True)
    )
    return [Region(*row, *column) for row in rows for column in columns]


def even_parts(shape: Shape, side: int) -> list[Region]:
    """Nearly equal regions that cover a grid, each with no more than about `side` squared pixels."""
    longest = max(side, side * side // min(shape))
    counts = [-(-length // longest) for length in shape]
    rows, columns = (
        list(pairwise(length * i // count for i in range(count + 1)))
        for length, count in zip(shape, counts, strict=True)
    )
    return [Region(*row, *column) for row in rows for column in columns]


def evenly_picked(regions: list[Item], most: int) -> list[Item]:
    """At most so many, spread over the list."""
    return sorted({regions[int((i + 0.5) / most * len(regions))] for i in range(most) if regions})


def block_sums(values: np.ndarray, side: int | Shape) -> np.ndarray:
    """Sums over squares, or rectangles, of the last two axes."""
    for axis, length in zip((-2, -1), np.broadcast_to(side, 2), strict=True):
        values = np.add.reduceat(values, np.arange(0, values.shape[axis], length), axis=axis)
    return values
