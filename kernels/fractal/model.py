"""The 1/f model: where its trees stand, and how far a node may stray from its parent."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from upsweep.core.region import Region, Shape
from upsweep.kernels.fractal import planes

_DEPTH = 40


def offsets(count: int) -> list[Shape]:
    """Where the grid's first pixel lies in each tree.

    As fractions of a node's side they are a lattice with an odd denominator. Doubling maps such a lattice onto
    itself, so the trees' edges are evenly spread at every scale.
    """
    odd = count | 1
    turn = min((n for n in range(1, odd + 1) if math.gcd(n, odd) == 1), key=lambda n: abs(n - 0.382 * odd))
    return [((k << _DEPTH) // odd, ((k * turn % odd) << _DEPTH) // odd) for k in range(count)]


@dataclass(frozen=True, eq=False)
class Roughness:
    """The logarithm of the local amplitude, on blocks of `side` pixels."""

    side: int
    logarithm: np.ndarray

    def at(self, scale: int, nodes: Region, offset: Shape) -> np.ndarray:
        """At the nodes' centres. It fades for nodes that span many blocks, of which the centre says little."""
        table = self.logarithm * min(1, 4 * self.side / 2**scale)
        for axis, lines in enumerate(nodes.lines):
            last = table.shape[axis] - 1
            places = np.clip(((lines + 0.5) * 2**scale - offset[axis]) / self.side - 0.5, 0, last)
            before, slopes = places.astype(int), np.diff(table, axis=axis, append=0)
            table = table.take(before, axis) + slopes.take(before, axis) * np.expand_dims(places - before, 1 - axis)
        return table

    def gain(self, scale: int, nodes: Region, offset: Shape) -> np.ndarray:
        return np.exp(2 * self.at(scale, nodes, offset))


@dataclass(frozen=True, eq=False)
class Model:
    """`range` is in pixels. Below it the spectrum of a transect falls as the wavenumber to the `exponent`.

    With a `tilt`, nodes have slopes too. Across its node, a slope's step rises by so many times the level's.
    """

    sd: float
    range: float
    exponent: float
    noise_sd: float
    tilt: float = 0.0
    roughness: Roughness | None = None

    @property
    def numbers(self) -> int:
        """That say what is known of a node."""
        return planes.NUMBERS if self.tilt else 2

    def bending(self, scale: int) -> tuple[float, float]:
        """The variance of a slope's step over that of the level's, and the node's side."""
        return (self.tilt / 2**scale) ** 2, 2.0**scale

    def root_bend(self, scale: int) -> float:
        """The variance of a root's slopes, which it has from all the nodes that could stand above it."""
        return sum(self.variance(above) * self.bending(above)[0] for above in range(scale, _DEPTH))

    def variance(self, scale: int) -> float:
        """Of the step to a node of 2**scale pixels a side."""
        return float(self.sd**2 * (1 + (self.range / 2**scale) ** 2) ** ((1 - self.exponent) / 2))

    def steps(self, scale: int, nodes: Region, offset: Shape) -> np.ndarray:
        if self.roughness:
            return self.variance(scale) * self.roughness.gain(scale, nodes, offset)
        return np.broadcast_to(self.variance(scale), nodes.shape)
