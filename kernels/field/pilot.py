"""A quick model of a sample, for what must be settled before the tree's own fit.

Each of some targets is kriged from its nearest few among those before it in a random order. The product of their
predictive densities is Vecchia's likelihood, and their distances from the data range from a pixel to a wide gap.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import optimize
from scipy.spatial import KDTree

from upsweep.core.seeds import stream

FEWEST = 12
_NEIGHBOURS = 12
_EXPONENTS, _RANGES, _NUGGETS = (0.6, 1.2, 1.8), (2.0, 8.0, 50.0), (0.02, 0.3, 3.0)
_LOWER, _UPPER = (0.3, 0.0, -9.0), (1.98, 7.0, 6.0)


class Shape(NamedTuple):
    """The variogram is `nugget` + 1 - exp(-(h / range)^exponent), whose second part is scaled to 1 at h = 1."""

    exponent: float
    range: float
    nugget: float

    def rise(self, distances: np.ndarray) -> np.ndarray:
        return np.asarray(
            np.expm1(-((distances / self.range) ** self.exponent)) / np.expm1(-(self.range**-self.exponent))
        )


class Kriging(NamedTuple):
    """For each target: its neighbours' weights, and the error's variance in the variogram's unit."""

    weights: np.ndarray
    variances: np.ndarray


@dataclass(frozen=True, eq=False)
class Pilot:
    """Each row of `members` is a target and then its neighbours. `distances` among them are in units of `spacing`."""

    members: np.ndarray
    distances: np.ndarray
    spacing: float

    @classmethod
    def of(cls, places: np.ndarray, slots: np.ndarray, most: int) -> Pilot | None:
        """`places` has a row for each measurement. Those of other `slots` are no neighbours. None if too few."""
        if len(places) < FEWEST:
            return None
        apart = 4 * np.linalg.norm(np.ptp(places, axis=0)) + 1
        places = np.column_stack([places, apart * np.unique(slots, return_inverse=True)[1]])
        order = np.lexsort(places.T)[stream(0, "pilot").permutation(len(places))]
        count, rows = min(_NEIGHBOURS, len(places) // 3), []
        ranks = np.unique(np.linspace(0, len(places) - 1, most).astype(int))
        # In batches, each of which sees only those before it. The first sees itself.
        edges = np.unique(np.geomspace(2 * count, len(places), 16).round().astype(int))
        for start, end in itertools.pairwise([0, *edges]):
            known, targets = order[: start or end], order[ranks[(ranks >= start) & (ranks < end)]]
            near = known[KDTree(places[known]).query(places[targets], count + 1)[1]].reshape(-1, count + 1)
            others = np.argsort(near == targets[:, None], axis=1, kind="stable")[:, :count]
            rows.append(np.column_stack([targets, np.take_along_axis(near, others, 1)]))
        members = np.concatenate(rows)
        distances = np.linalg.norm(places[members][:, :, None] - places[members][:, None], axis=-1)
        usable = distances[:, 0, min(2, count)] < apart / 2
        nearest = distances[usable, 0, 1:]
        nearest = np.where(nearest > 0, nearest, np.inf).min(axis=1)
        if usable.sum() < FEWEST or (spacing := float(np.median(nearest))) >= apart / 2:
            return None
        return cls(members[usable], np.where(distances < apart / 2, distances / spacing, np.inf)[usable], spacing)

    @property
    def targets(self) -> np.ndarray:
        return self.members[:, 0]

    @cached_property
    def usual(self) -> list[Kriging]:
        """Under variograms of all the usual shapes."""
        return [self.kriging(Shape(*each)) for each in itertools.product(_EXPONENTS, _RANGES, _NUGGETS)]

    def kriging(self, shape: Shape) -> Kriging:
        rising = shape.rise(self.distances)
        # One of another slot tells next to nothing.
        variogram = np.where(np.isinf(self.distances), 1e4 * (1 + rising), rising)
        variogram += shape.nugget * (1 - np.eye(self.members.shape[1]))
        steps = variogram[:, :1, 1:] + variogram[:, 1:, :1] - variogram[:, 1:, 1:]
        solved = np.linalg.solve(steps, np.ones((*steps.shape[:2], 1)))[..., 0]
        return Kriging(solved / solved.sum(axis=1)[:, None], 1 / solved.sum(axis=1))

    def errors(self, kriging: Kriging, values: np.ndarray) -> np.ndarray:
        """Of values (..., measurement), over their sds in the variogram's unit."""
        predicted = (kriging.weights * values[..., self.members[:, 1:]]).sum(axis=-1)
        return np.asarray((values[..., self.targets] - predicted) / np.sqrt(kriging.variances))

    def deviance(self, kriging: Kriging, values: np.ndarray) -> float:
        """At the likeliest scale."""
        squares = np.mean(self.errors(kriging, values) ** 2)
        return float(len(self.members) * np.log(squares + 1e-300) + np.log(kriging.variances).sum())

    def likeliest(self, values: np.ndarray) -> tuple[Shape, float]:
        """The variogram's shape, and the variance that is its unit."""

        def shape_at(point: np.ndarray) -> Shape:
            return Shape(point[0], *np.exp(point[1:]))

        found = optimize.minimize(
            lambda point: self.deviance(self.kriging(shape_at(point)), values),
            [1.2, 3.0, -1.0],
            method="COBYQA",
            bounds=list(zip(_LOWER, _UPPER, strict=True)),
            options={"initial_tr_radius": 0.6, "final_tr_radius": 0.02, "maxfev": 60},
        )
        shape = shape_at(found.x)
        return shape, float(np.mean(self.errors(self.kriging(shape), values) ** 2))
