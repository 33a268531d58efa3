"""The parts of a field's model that are no more than their values."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from upsweep.kernels.field.parts import Part, Term
from upsweep.kernels.field.patch import Trend


@dataclass(frozen=True, eq=False)
class Outliers(Term, name="outliers"):
    """Ascending ids of measurements, and the variance that is added to each. With an infinite one it is set aside.

    `places` has a column for each: y and x on the mesh, the time, and the value in the data's units.
    """

    ids: np.ndarray
    variances: np.ndarray
    places: np.ndarray

    @classmethod
    def joined(cls, parts: Iterable[Outliers | None]) -> Outliers:
        every = [part for part in (cls(np.zeros(0, np.int64), np.zeros(0), np.zeros((4, 0))), *parts) if part]
        whole = cls(*(np.hstack(columns) for columns in zip(*(vars(part).values() for part in every), strict=True)))
        return whole.only(np.unique(whole.ids, return_index=True)[1])

    def only(self, which: np.ndarray) -> Outliers:
        return Outliers(self.ids[which], self.variances[which], self.places[:, which])

    @property
    def set_aside(self) -> Outliers:
        return self.only(np.isinf(self.variances))

    def extra_variance(self, rows: np.ndarray, span: tuple[float, float] | None, amplitude: Any) -> np.ndarray:
        places = np.searchsorted(self.ids, rows["id"])
        return np.where(np.r_[self.ids, -1][places] == rows["id"], np.r_[self.variances, 0][places], 0)


@dataclass(frozen=True)
class Drift(Term, name="drift"):
    """A measurement some days from its map gains `variance` (exp(2 (days / timescale)²) - 1), at amplitude 1."""

    timescale: float
    variance: float

    @property
    def reach(self) -> float:
        return 1.5 * self.timescale

    def extra_variance(self, rows: np.ndarray, span: tuple[float, float] | None, amplitude: Any) -> np.ndarray:
        if not span:
            return np.zeros(len(rows))
        days = np.maximum(np.maximum(span[0] - rows["time"], rows["time"] - span[1]), 0)
        return np.asarray(self.variance * np.expm1(2 * (days / self.timescale) ** 2) * amplitude**2)


@dataclass(frozen=True)
class Tracks(Part, name="tracks"):
    """`rossby` is the prior's."""

    rossby: float = 0.0


@dataclass(frozen=True, eq=False)
class FilteredNoise(Term, name="filtered_noise"):
    """For each sensor, the variance of the white noise that stands for the smooth noise of its filtered tracks."""

    variances: np.ndarray

    def extra_variance(self, rows: np.ndarray, span: tuple[float, float] | None, amplitude: Any) -> np.ndarray:
        return np.asarray(self.variances[rows["sensor"]])


@dataclass(frozen=True)
class GeoidError(Part, name="geoid"):
    """Its sd is `scale` times the staged map, and its range is `length`. Both are in the kernels' units.

    `doubt` widens the error of its estimate, where that map is only a guide.
    """

    scale: float
    length: float
    doubt: float = 1.0


@dataclass(frozen=True, eq=False)
class Covariates(Trend, Part, name="covariates"):
    """Their coefficients, where windows must agree on them beforehand."""


@dataclass(frozen=True, eq=False)
class Shelter(Part, name="shelter"):
    """The map that a `Barrier` takes, on the whole grid."""

    logarithm: np.ndarray


@dataclass(frozen=True)
class SlopeNoise(Part, name="slope_noise"):
    variance: float
