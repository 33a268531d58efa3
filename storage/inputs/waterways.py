"""Straits and isthmuses that are thinner than a pixel, found by looking inside the pixels along the coast."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, sparse

from upsweep.core.grid import Grid
from upsweep.storage.inputs.placement import Placement
from upsweep.storage.inputs.world import SEA, kinds_at

_CELL_KM, _MOST_CELLS_A_SIDE = 2.0, 15
_FEW_CELLS, _MOST_CELLS, _CELLS_AT_ONCE = 2**18, 2**23, 2**19
# Neighbours are apart if the way by water between them passes more than twice so many pixels.
_HALF_DETOUR = 3


@dataclass(frozen=True, eq=False)
class Waterways:
    """The `pixels` along the coast, flat and ascending, are split into cells. `bodies` numbers each one's waters apart.

    A pixel stands for its `main` body: the one at its centre, or else the largest; 0 if it has none. `sizes` are in
    cells, and `within` tells which bodies lie within half a detour of each other.
    """

    grid: Grid
    pixels: np.ndarray
    bodies: np.ndarray
    main: np.ndarray
    sizes: np.ndarray
    within: sparse.csr_array

    @classmethod
    def of(cls, placement: Placement, sea: np.ndarray) -> Waterways | None:
        """`sea` is true of the pixels' centres. None if these show all that the built-in map knows."""
        grid, side = placement.grid, min(placement.pixel_km / _CELL_KM + 1, _MOST_CELLS_A_SIDE)
        mode = ["nearest", "wrap" if grid.wraps else "nearest"]
        coastal = ndimage.maximum_filter(sea, 5, mode=mode) & ~ndimage.minimum_filter(sea, 5, mode=mode)
        pixels = np.flatnonzero(coastal | (sea.size * side**2 < _FEW_CELLS))
        # It is odd, so that one cell lies at the centre.
        side = (int(min(side, np.sqrt(_MOST_CELLS / max(len(pixels), 1)))) - 1) // 2 * 2 + 1
        if side < 3 or not len(pixels):
            return None
        offsets, wet = (np.arange(side) + 0.5) / side - 0.5, []
        for part in np.array_split(pixels, len(pixels) * side**2 // _CELLS_AT_ONCE + 1):
            rows, columns = np.divmod(part[:, None, None], grid.shape[1])
            wet.append(kinds_at(*placement.of_pixels(rows + offsets[:, None], columns + offsets)) == SEA)
        bodies, count = ndimage.label(
            np.concatenate(wet), np.pad(ndimage.generate_binary_structure(2, 1)[None], ((1, 1), (0, 0), (0, 0)))
        )
        sizes, flat = np.bincount(bodies.ravel(), minlength=1).astype(np.int32), bodies.reshape(len(pixels), -1)
        sizes[0], centre = 0, bodies[:, side // 2, side // 2]
        main = np.where(centre > 0, centre, flat[np.arange(len(pixels)), sizes[flat].argmax(axis=1)])
        (upper, lower), (left, right) = _neighbours(grid, pixels)
        ends = np.hstack([[bodies[upper, -1], bodies[lower, 0]], [bodies[left, :, -1], bodies[right, :, 0]]])
        ends = ends.reshape(2, -1)[:, ends.all(axis=0).ravel()]
        touching = sparse.csr_array((np.ones(ends.shape[1], bool), tuple(ends)), shape=(count + 1,) * 2)
        within = step = touching + touching.T + sparse.eye_array(count + 1, dtype=bool, format="csr")
        for _ in range(_HALF_DETOUR - 1):
            within = within @ step
        return cls(grid, pixels, bodies, main, sizes, sparse.csr_array(within))

    def cuts(self) -> tuple[np.ndarray, np.ndarray]:
        """The pairs of neighbouring pixels, (2, pairs), that land keeps apart; and the sizes of their waters."""
        pairs = np.hstack(_neighbours(self.grid, self.pixels))
        pairs = pairs[:, self.main[pairs].all(axis=0)]
        pairs = pairs[:, ~self._are_joined(*self.main[pairs])]
        return self.pixels[pairs], self.sizes[self.main[pairs]]

    def homes(self, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        """For positions on the mesh, the nearest pixel; or its neighbour, if only that stands for their own water."""
        mesh, (ny, nx), side = self.grid.mesh, self.grid.shape, self.bodies.shape[1]
        rows, columns = mesh.nearest(y, x)
        homes = rows * nx + columns
        which = np.flatnonzero((places := _places(self.pixels, homes)) >= 0)
        rows, columns, places = rows[which], columns[which], places[which]
        dy, dx = _offsets(mesh.y, y[which], rows), _offsets(mesh.x, x[which], columns)
        own = self.bodies[places, *(np.clip((d + 0.5) * side, 0, side - 1).astype(int) for d in (dy, dx))]
        astray = np.flatnonzero((own > 0) & (own != self.main[places]))
        astray = astray[~self._are_joined(own[astray], self.main[places[astray]])]
        least = np.full(len(astray), np.inf)
        for down, across in np.ndindex(3, 3) if len(astray) else ():
            row, column = rows[astray] + down - 1, columns[astray] + across - 1
            column = column % nx if self.grid.wraps else column.clip(0, nx - 1)
            other = _places(self.pixels, row.clip(0, ny - 1) * nx + column)
            distance = np.hypot(dy[astray] - down + 1, dx[astray] - across + 1)
            better = (other >= 0) & (distance < least) & self._are_joined(own[astray], self.main[other])
            homes[which[astray[better]]], least[better] = self.pixels[other[better]], distance[better]
        return homes

    def _are_joined(self, ones: np.ndarray, others: np.ndarray) -> np.ndarray:
        return np.asarray(self.within[ones].multiply(self.within[others]).sum(axis=1) > 0)


def _offsets(lines: np.ndarray, at: np.ndarray, nearest: np.ndarray) -> np.ndarray:
    """In pixels. One that is over half a pixel has gone round the globe, to just before the first column."""
    if len(lines) < 2:
        return np.zeros(len(at))
    offsets = (at - lines[nearest]) / np.gradient(lines)[nearest]
    return np.where(offsets > 1, offsets % 1 - 1, offsets)


def _places(pixels: np.ndarray, sought: np.ndarray) -> np.ndarray:
    """-1 for those that are not among the `pixels`."""
    places = np.searchsorted(pixels, sought).clip(max=len(pixels) - 1)
    return np.where(pixels[places] == sought, places, -1)


def _neighbours(grid: Grid, pixels: np.ndarray) -> list[np.ndarray]:
    """Pairs of places among the `pixels`: each with the next along y, and with the next along x."""
    nx = grid.shape[1]
    after = np.where((pixels + 1) % nx, pixels + 1, pixels + 1 - nx if grid.wraps else -1)
    pairs = (np.array([np.arange(len(pixels)), _places(pixels, sought)]) for sought in (pixels + nx, after))
    return [each[:, each[1] >= 0] for each in pairs]
