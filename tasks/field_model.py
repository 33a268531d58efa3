"""A fitted model, as it is saved for the workers and for a run that resumes."""

from __future__ import annotations

import json
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from upsweep.kernels.field.amplitude import Amplitude
from upsweep.kernels.field.calibration import Calibration
from upsweep.kernels.field.patch import Trend
from upsweep.kernels.field.prior import Coefficients
from upsweep.kernels.sequence.dynamics import Rates
from upsweep.storage.location import Location


@dataclass(frozen=True, eq=False)
class Outliers:
    """Ascending ids of measurements, and the variance that is added to each."""

    ids: np.ndarray
    doubts: np.ndarray

    def of(self, ids: np.ndarray) -> np.ndarray:
        places = np.searchsorted(self.ids, ids)
        return np.where(np.r_[self.ids, -1][places] == ids, np.r_[self.doubts, 0][places], 0)


@dataclass(frozen=True)
class Drift:
    """A measurement some days from its map gains `variance` (exp(2 (days / timescale)²) - 1), at amplitude 1."""

    timescale: float
    variance: float

    @property
    def reach(self) -> float:
        return 1.5 * self.timescale


@dataclass(frozen=True)
class GeoidError:
    """Its sd is `scale` times the staged map, and its range is `length`. Both are in the kernels' units."""

    scale: float
    length: float


@dataclass(frozen=True)
class Tracks:
    """`variance` stands for the errors that a pass shares, at amplitude 1. `rossby` is the prior's."""

    variance: float = 0.0
    rossby: float = 0.0


@dataclass(frozen=True, eq=False)
class Shelter:
    """The map that a `Barrier` takes, on the whole grid."""

    logarithm: np.ndarray


@dataclass(frozen=True)
class SlopeNoise:
    variance: float


NO_TRACKS = Tracks()
_PARTS: dict[str, Any] = {
    "amplitude": Amplitude,
    "calibration": Calibration,
    "outliers": Outliers,
    "drift": Drift,
    "tracks": Tracks,
    "geoid": GeoidError,
    "covariates": Trend,
    "rates": Rates,
    "shelter": Shelter,
    "slope_noise": SlopeNoise,
}


@dataclass(frozen=True, eq=False)
class FieldModel:
    """`parameters` are physical, with standard errors; `notes` say how they were found.

    `covariates` are their coefficients, where windows must agree on them beforehand.
    """

    coefficients: Coefficients
    amplitude: Amplitude | None = None
    calibration: Calibration | None = None
    outliers: Outliers | None = None
    drift: Drift | None = None
    tracks: Tracks = NO_TRACKS
    geoid: GeoidError | None = None
    covariates: Trend | None = None
    rates: Rates | None = None
    shelter: Shelter | None = None
    slope_noise: SlopeNoise | None = None
    parameters: dict[str, float] = field(default_factory=dict)
    notes: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def blank(cls) -> FieldModel:
        """For reading data before anything is fitted."""
        return cls(Coefficients(0, 1, 1, 1, 1, 0, 1))

    def save(self, location: Location) -> None:
        parts = {name: getattr(self, name) for name in _PARTS}
        arrays = {f"{name}.{key}": value for name, part in parts.items() if part for key, value in vars(part).items()}
        location.save_arrays(coefficients=self.coefficients, text=json.dumps([self.parameters, self.notes]), **arrays)

    @classmethod
    def load(cls, location: Location) -> FieldModel:
        arrays, parts = location.load_arrays(), dict[str, dict[str, Any]]()
        for label, value in arrays.items():
            name, _, key = label.partition(".")
            if key:
                parts.setdefault(name, {})[key] = _coefficients(value) if key == "smoothing" else value[()]
        parameters, notes = json.loads(str(arrays["text"]))
        built = {name: _PARTS[name](**values) for name, values in parts.items()}
        return cls(_coefficients(arrays["coefficients"]), **built, parameters=parameters, notes=notes)


def _coefficients(values: np.ndarray) -> Coefficients:
    return Coefficients(*values.tolist())
