"""Values of a map between its pixels, and a map on another grid."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from upsweep.core.grid import Grid
from upsweep.core.region import Region

_BLOCK, _MOST_ACROSS = 512, 8


class Map(Protocol):
    @property
    def grid(self) -> Grid: ...

    def read(self, region: Region) -> np.ndarray:
        """(1, rows, columns)."""


def at_pixels(source: Map, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Reads a block at a time, and only those that are needed."""
    if rows.size and np.ptp(rows) <= _BLOCK and np.ptp(columns) <= _BLOCK:
        return _picked(source, rows, columns)
    rows, columns = np.broadcast_arrays(rows, columns)
    blocks = (rows // _BLOCK * (source.grid.shape[1] // _BLOCK + 1) + columns // _BLOCK).ravel()
    order, values = np.argsort(blocks, kind="stable"), np.empty(rows.shape)
    for group in np.split(order, np.flatnonzero(np.diff(blocks[order])) + 1) if len(order) else []:
        values.flat[group] = _picked(source, rows.flat[group], columns.flat[group])
    return values


def _picked(source: Map, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    region = Region(int(rows.min()), int(rows.max()) + 1, int(columns.min()), int(columns.max()) + 1)
    return source.read(region)[0, rows - region.y0, columns - region.x0]


def bilinear(source: Map, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """At fractional rows and columns, with equally many axes. They may be NaN, as may a pixel with no weight."""
    # Any pixel will do for a NaN, and one near the others needs no further reading.
    places = (np.nan_to_num(at, nan=np.nanmax(at, initial=0)) for at in (rows, columns))
    ys, xs = (np.array([np.floor(at), np.ceil(at)], int) for at in places)
    left, right = at_pixels(source, ys[None], xs[:, None] % source.grid.shape[1])
    upper, lower = left + columns % 1 * (right - left)
    return np.asarray(upper + rows % 1 * (lower - upper))


def sampled(source: Map, y: np.ndarray, x: np.ndarray, nearest: bool = False) -> np.ndarray:
    """At coordinates. NaN outside the map, and where the nearest pixel is; other missing neighbours are passed over."""
    y, x, inside = source.grid.on_mesh(y, x)
    values = np.full(len(y), np.nan)
    if nearest:
        values[inside] = at_pixels(source, *source.grid.mesh.nearest(y[inside], x[inside]))
        return values
    rows, columns, weights = source.grid.mesh.corners(y[inside], x[inside])
    around = at_pixels(source, rows, columns)
    known = np.isfinite(around)
    usable = np.take_along_axis(known, weights.argmax(axis=0)[None], 0)[0]
    values[inside] = (weights * np.where(known, around, 0)).sum(axis=0) / np.where(
        usable, (weights * known).sum(axis=0), np.nan
    )
    return values


def pixels_across(fine: Grid, grid: Grid, converted: Callable[[np.ndarray, np.ndarray], Any]) -> float:
    """How many of one grid's pixels span one of another's, in its middle. `converted` takes the second to the first."""
    y, x = (axis.positions[len(axis.positions) // 2] for axis in (grid.y, grid.x))
    steps = np.diag([grid.y.step or 0.0, grid.x.step or 0.0])
    places = np.array(fine.on_mesh(*converted(y + np.r_[0, steps[0]], x + np.r_[0, steps[1]]))[:2]).T
    return float(np.nan_to_num(np.linalg.norm((places[1:] - places[0]) / fine.mesh.pixel, axis=1).max()))


def cell_means(
    at: Callable[[np.ndarray, np.ndarray], np.ndarray], grid: Grid, region: Region, across: float
) -> np.ndarray:
    """Of a function of y and x, at so many places across each cell. NaN where it is so at most of them."""
    count, total = int(np.clip(round(across), 1, _MOST_ACROSS)), np.zeros((2, *region.shape))
    centres = [axis.positions[part] for axis, part in zip((grid.y, grid.x), region.slices, strict=True)]
    sides = [np.diff(axis.edges)[part] for axis, part in zip((grid.y, grid.x), region.slices, strict=True)]
    for shifts in itertools.product((np.arange(count) + 0.5) / count - 0.5, repeat=2):
        y, x = np.meshgrid(
            *(c + shift * side for c, shift, side in zip(centres, shifts, sides, strict=True)), indexing="ij"
        )
        values = at(y.ravel(), x.ravel()).reshape(region.shape)
        total += np.nan_to_num(values), np.isfinite(values)
    return np.asarray(total[0] / np.where(2 * total[1] >= count**2, total[1], np.nan))


def bracket(knots: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The knot before each place, and the share of the way to the next. Beyond the ends it passes 0 or 1."""
    low = np.clip(np.searchsorted(knots, at, "right") - 1, 0, len(knots) - 2)
    return low, (at - knots[low]) / (knots[low + 1] - knots[low])


def between_rows(knots: np.ndarray, places: Any, values: Any, lines: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """(lines, samples) from rows at `knots`, each with `values` at its own `places`. Constant beyond the ends."""
    place = np.interp(lines, knots, np.arange(len(knots)))
    before, after, share = np.floor(place).astype(int), np.ceil(place).astype(int), (place % 1)[:, None]
    rows = np.union1d(before, after)
    across = np.array([np.interp(samples, places[row], values[row]) for row in rows]).reshape(len(rows), len(samples))
    return (1 - share) * across[rows.searchsorted(before)] + share * across[rows.searchsorted(after)]


@dataclass(frozen=True, eq=False)
class Plane:
    """A map in memory."""

    grid: Grid
    values: np.ndarray

    def read(self, region: Region) -> np.ndarray:
        return self.values[None, *region.slices].astype(float)


@dataclass(frozen=True, eq=False)
class Regridded:
    """`converted` takes the grid's y and x to the original's, if they are in different projections."""

    original: Map
    grid: Grid
    nearest: bool = False
    converted: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]] | None = None

    def read(self, region: Region) -> np.ndarray:
        rows, columns = np.mgrid[region.slices].reshape(2, -1)
        y, x = self.grid.y.positions[rows], self.grid.x.positions[columns]
        y, x = self.converted(y, x) if self.converted else (y, x)
        return sampled(self.original, y, x, self.nearest).reshape(1, *region.shape)
