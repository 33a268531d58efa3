"""Measurements that are finer than the grid, as measurements of its cells' means.

Within a cell the field is a sum of cosines, whose power falls as the variogram says. The mean of the cell's
measurements misses each cosine by that cosine's mean over their positions. So a cell that is covered evenly is known
as well as its noise allows, and one that is seen in a corner only roughly.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, sparse

from upsweep.core.link import wrapped
from upsweep.core.mesh import Mesh
from upsweep.core.sensors import MOST_SENSORS
from upsweep.kernels.field.parts import Part
from upsweep.kernels.field.pilot import Pilot

_ORDERS, _ALL_ORDERS = 4, 64
_BALANCED = [0, 1, 1, 0, 2], [1, 0, 1, 2, 0]
# The share of the tilt across a cell that is left when the field is interpolated to the measurements' centroid.
_TILT_LEFT = 0.8
# The degrees of freedom that one cell's own variance is worth at most, and that those around it and all others are.
_OWN_FREEDOM, _NEAR_FREEDOM, _USUAL_FREEDOM = 3.0, 3.0, 0.3
_TARGETS = 1500
# Of the variogram between neighbours: so much noise cannot be told from the field.
_HIDDEN_NOISE = 0.15
# Of a region's own cells, in pixels: all their measurements, and those of the cells around them, lie within it.
REACH = 3


@dataclass(frozen=True)
class Cells(Part, name="cells"):
    """The variogram's `exponent`, and the field's usual variance `within` a cell. In the kernels' units."""

    exponent: float = 1.0
    within: float = 0.1
    noise_variance: float = 0.0

    @classmethod
    def fit(cls, mesh: Mesh, windows: list[np.ndarray]) -> Cells:
        """From the rows of OBSERVATION in some windows."""
        rows, slots = np.concatenate(windows), np.repeat(np.arange(len(windows)), list(map(len, windows)))
        middle = np.array([part["x"].mean() if len(part) else 0.0 for part in windows])[slots]
        places = np.column_stack([rows["y"], (rows["x"] - middle) * np.interp(rows["y"], mesh.y, mesh.zonal)])
        if not (pilot := Pilot.of(places, slots, _TARGETS)):
            return cls(within=0.0, noise_variance=float(rows["value"].var()))
        shape, unit = pilot.likeliest(rows["value"])
        steps = np.arange(-7, 8) / 8
        distances, shares = np.hypot(steps[:, None], steps), np.outer(1 - np.abs(steps), 1 - np.abs(steps))
        within = unit * np.average(shape.rise(distances / pilot.spacing), weights=shares)
        noise = max(unit * (shape.nugget + _HIDDEN_NOISE) - np.median(rows["variance"]), 0.0)
        return cls(float(shape.exponent), float(within), float(noise))

    def means(self, mesh: Mesh, rows: np.ndarray, apart: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A row for each cell, without its value; and each measurement's cell and weight in it.

        Each sensor has rows of its own, and if `apart`, so has each pass.
        """
        pixel = mesh.nearest(rows["y"], rows["x"])
        owners = rows["group"] * apart * MOST_SENSORS + rows["sensor"]
        keys = np.ravel_multi_index(pixel, mesh.shape) + owners * np.prod(mesh.shape)
        order = np.argsort(rows["id"], kind="stable")
        first = order[np.unique(keys[order], return_index=True)[1]]
        cell, cells = np.searchsorted(keys[first], keys), rows[first]
        noise = rows["variance"] + self.noise_variance
        offsets, cosines = [], []
        for at, lines, index, period in zip(
            (rows["y"], rows["x"]), (mesh.y, mesh.x), pixel, (None, mesh.period), strict=True
        ):
            offsets.append(wrapped(at - lines[index], period) if period else at - lines[index])
            angles = np.pi * (offsets[-1] / (np.gradient(lines)[index] if len(lines) > 1 else 1) + 0.5)
            cosines.append(np.r_[[np.ones(len(rows))], 2**0.5 * np.cos(np.arange(1, _ORDERS)[:, None] * angles)])
        powers, rest = self._powers()
        weights = self._weights(cell, cosines[0][_BALANCED[0]] * cosines[1][_BALANCED[1]], powers[_BALANCED], noise)

        def mean(terms: np.ndarray) -> np.ndarray:
            return np.bincount(cell, weights * terms, len(cells))

        # Rounded, so that an even cell's mean lies on its pixel, whichever task finds it.
        y, x = (mean(each).round(6) for each in offsets)
        cells["y"], cells["x"] = mesh.y[pixel[0][first]] + y, mesh.x[pixel[1][first]] + x
        cells["x"] = cells["x"] % mesh.period if mesh.period else cells["x"]
        squares = np.array([[mean(one * other) for other in cosines[1]] for one in cosines[0]]) ** 2
        missed = powers[..., None] * squares
        # Measurements that tile the cell miss the finer cosines no more than they do the finest of these.
        finest = (squares[2:].mean(axis=(0, 1)) + squares[:, 2:].mean(axis=(0, 1))) / 2
        unseen = missed.sum(axis=(0, 1)) + rest * np.minimum(mean(weights), 2.5 * finest)
        spread = mean((rows["value"] - mean(rows["value"])[cell]) ** 2) - mean(noise * (1 - weights))
        within = self._within(pixel[0][first], pixel[1][first], spread, 1 - unseen, 1 / mean(weights))
        left = unseen - (1 - _TILT_LEFT) * (missed[0, 1] + missed[1, 0])
        cells["variance"], cells["time"] = within * left + mean(weights * noise), mean(rows["time"])
        return cells, cell, weights

    def _weights(self, cell: np.ndarray, cosines: np.ndarray, powers: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Those of kriging within the cell, with all but these cosines taken for noise."""
        shares = (self.within + 1e-12) / (noise + (self.within + 1e-12) * (1 - powers.sum()))
        gram = np.array([[np.bincount(cell, shares * one * other) for other in cosines] for one in cosines]).T
        sums = np.array([np.bincount(cell, shares * one) for one in cosines]).T
        tilts = np.linalg.solve(gram + np.diag(1 / powers), sums[..., None])[..., 0]
        # None is negative, so that a mean lies among its values.
        weights = shares * np.maximum(1 - np.einsum("ik,ki->i", tilts[cell], cosines), 1e-3)
        return np.asarray(weights / np.bincount(cell, weights)[cell])

    def _powers(self) -> tuple[np.ndarray, float]:
        """Each low cosine's share of the variance within a cell, and that of all the others."""
        squares = np.add.outer(*[np.arange(_ALL_ORDERS) ** 2.0] * 2)
        squares[0, 0] = np.inf
        powers = squares ** -(1 + self.exponent / 2)
        low = powers[:_ORDERS, :_ORDERS] / powers.sum()
        return low, float(1 - low.sum())

    def _within(
        self, rows: np.ndarray, columns: np.ndarray, spread: np.ndarray, seen: np.ndarray, count: np.ndarray
    ) -> np.ndarray:
        """Each cell's variance, from the `spread` of its measurements, which see a share of it."""
        seen = np.clip(seen, 0, 1) * (count > 1.001)
        # Noise blurs what a cell's own spread can tell.
        clarity = (self.within * seen / (self.within * seen + self.noise_variance + 1e-300)) ** 2
        freedom = np.minimum((count - 1) * clarity, _OWN_FREEDOM * seen) * (seen > 0.05)
        own = np.array([freedom * spread / np.maximum(seen, 0.05), freedom])
        at = rows - rows.min(), columns - columns.min()
        maps = np.array([sparse.coo_array((each, at)).toarray() for each in own])
        near = ndimage.correlate(maps, np.ones((1, 3, 3)), mode="constant")[:, *at] - own
        near *= np.minimum(1, _NEAR_FREEDOM / np.maximum(near[1], 1e-9))
        total, freedoms = own + near
        return np.asarray((np.maximum(total, 0) + _USUAL_FREEDOM * self.within) / (freedoms + _USUAL_FREEDOM))
