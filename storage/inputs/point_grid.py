"""The grid that scattered measurements are mapped on."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator

import numpy as np

from upsweep.core.errors import RefusedError
from upsweep.core.grid import Axis, Grid
from upsweep.storage.inputs.measurements import MAX_PIXELS
from upsweep.storage.inputs.points import Points

Bounds = tuple[float, float, float, float]

# Longitudes with no wider gap than this, in degrees, are taken to go round the globe.
_WIDEST_GAP = 15
_PIXELS_FOR_A_POINT, _FEWEST_PIXELS, _MOST_PIXELS = 2, 50**2, 1000**2
_ROUND_SIZES = np.array([1, 2, 2.5, 5, 10])
_WIDEST_BORDER = 128
_SLACK = 1e-9


def grid_for(
    points: Points, resolution: float | None, bounds: Bounds | None, widened: bool = False, maps: int = 1
) -> Grid:
    """By default it covers the measurements; if `widened`, with half as much again on each side.

    They are shared among so many `maps`.
    """
    west, south, east, north = (
        checked_bounds(bounds, points.spherical, points.subject) if bounds else _extent(points.rows, points)
    )
    step = resolution or _resolution(east - west, north - south, points.rows.count // maps)
    if widened and not bounds:
        border = min(max(east - west, north - south) / 2, _WIDEST_BORDER * step)
        west, south, east, north = west - border, south - border, east + border, north + border
        south, north = (max(south, -90), min(north, 90)) if points.spherical else (south, north)
    if not bounds:
        west, south = (math.floor(edge / step + _SLACK) * step for edge in (west, south))
        # One row or column would not tell its own width to whoever reads the result.
        if points.spherical and south + step >= 90:
            south -= step
        east, north = max(east, west + 2 * step), max(north, south + 2 * step)
    return grid_within(
        (west, south, east, north), step, points.spherical, points.planar_unit, points.subject, not bounds
    )


def grid_within(
    bounds: Bounds, step: float, spherical: bool, planar_unit: str, subject: str, free: bool = False
) -> Grid:
    """If it goes round the globe and its start is `free`, that is at 180° W."""
    west, south, east, north = bounds
    if max(east - west, north - south) / step > MAX_PIXELS:
        raise RefusedError(f"{subject}: --resolution {step:g} is far too fine; give a larger one")
    ny, nx = (max(1, math.ceil(span / step - _SLACK)) for span in (north - south, east - west))
    if ny * nx > MAX_PIXELS:
        raise RefusedError(
            f"{subject}: a grid of {ny:,} x {nx:,} is over the limit of {MAX_PIXELS:,} pixels; "
            "give a larger --resolution, or --bounds"
        )
    y, x = (edge + step * (np.arange(count) + 0.5) for edge, count in ((south, ny), (west, nx)))
    if not spherical:
        return Grid(Axis("y", y, lone_step=step), Axis("x", x, lone_step=step), planar_unit=planar_unit)
    if step > 90:
        raise RefusedError(f"{subject}: --resolution is in degrees here, and {step:g} is too many")
    if nx * step > 360 - _SLACK:
        # The columns must close the circle, so their width may differ a little from the rows' height.
        nx, west = round(360 / step), -180 if free else west
        x = west + 360 / nx * (np.arange(nx) + 0.5)
    y = np.unique(np.clip(y, -90, 90))
    return Grid(Axis("lat", y, lone_step=step), Axis("lon", x, lone_step=step), spherical=True)


def checked_bounds(bounds: Bounds, spherical: bool, subject: str) -> Bounds:
    west, south, east, north = bounds
    if spherical:
        if max(-south, north) > 90 or max(abs(west), abs(east)) > 540 or east - west > 360:
            raise RefusedError(f"{subject}: --bounds are W,S,E,N in degrees here, and these are off the globe")
        start = (west + 180) % 360 - 180
        return start, south, start + ((east - west) % 360 or 360), north
    if west >= east:
        raise RefusedError(f"{subject}: its positions are planar, so W must be below E in --bounds")
    return bounds


def _extent(pieces: Iterable[np.ndarray], points: Points) -> Bounds:
    """On the sphere the columns leave out the widest gap in longitude."""
    south, north, lows, highs = np.inf, -np.inf, np.full(361, np.inf), np.full(361, -np.inf)
    for y, x in _positions(pieces):
        south, north = min(south, y.min()), max(north, y.max())
        degree = (x + 180).astype(int) if points.spherical else np.zeros(len(x), int)
        np.minimum.at(lows, degree, x)
        np.maximum.at(highs, degree, x)
    lows, highs = lows[np.isfinite(lows)], highs[np.isfinite(highs)]
    if not points.spherical:
        return lows[0], south, highs[0], north
    gaps = lows - np.r_[highs[-1] - 360, highs[:-1]]
    widest = int(gaps.argmax())
    if gaps[widest] <= _WIDEST_GAP:
        return -180, south, 180, north
    return lows[widest], south, highs[widest - 1] + 360 * (widest > 0), north


def _positions(pieces: Iterable[np.ndarray]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    return ((piece["y"], piece["x"]) for piece in pieces if len(piece))


def _resolution(width: float, height: float, count: int) -> float:
    pixels = np.clip(_PIXELS_FOR_A_POINT * count, _FEWEST_PIXELS, _MOST_PIXELS)
    size = max(math.sqrt(width * height / pixels), max(width, height) / 10 / math.sqrt(pixels)) or 1.0
    sizes = _ROUND_SIZES * 10.0 ** math.floor(math.log10(size))
    return float(sizes[np.abs(np.log(sizes / size)).argmin()])
