"""Rectangles of pixels."""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

Shape = tuple[int, int]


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

    def grown(self, by: int) -> Region:
        return Region(self.y0 - by, self.y1 + by, self.x0 - by, self.x1 + by)

    def shifted(self, dy: int, dx: int) -> Region:
        return Region(self.y0 + dy, self.y1 + dy, self.x0 + dx, self.x1 + dx)

    def clipped(self, to: Region) -> Region:
        y0, x0 = max(self.y0, to.y0), max(self.x0, to.x0)
        return Region(y0, max(y0, min(self.y1, to.y1)), x0, max(x0, min(self.x1, to.x1)))

    def within(self, outer: Region) -> tuple[slice, slice]:
        """Slices that cut this region out of an array that covers `outer`."""
        return self.shifted(-outer.y0, -outer.x0).slices


def chunks(shape: Shape, side: int) -> list[Region]:
    """Squares of `side` that cover a grid row by row; the last ones may be thinner."""
    return [
        Region(y, min(y + side, shape[0]), x, min(x + side, shape[1]))
        for y in range(0, shape[0], side)
        for x in range(0, shape[1], side)
    ]


def even_parts(shape: Shape, side: int) -> list[Region]:
    """Nearly equal regions that cover a grid, each with no more than about `side` squared pixels."""
    longest = max(side, side * side // min(shape))
    counts = [-(-length // longest) for length in shape]
    rows, columns = (
        list(pairwise(length * i // count for i in range(count + 1)))
        for length, count in zip(shape, counts, strict=True)
    )
    return [Region(*row, *column) for row in rows for column in columns]
