"""A fitted model, as it is saved for the workers and for a run that resumes."""

from __future__ import annotations

import json
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from upsweep.kernels.field.amplitude import Amplitude
from upsweep.kernels.field.calibration import Calibration
from upsweep.kernels.field.prior import Coefficients
from upsweep.storage.location import Location


@dataclass(frozen=True, eq=False)
class FieldModel:
    """`parameters` are physical, with standard errors; `notes` say how they were found."""

    coefficients: Coefficients
    amplitude: Amplitude | None = None
    calibration: Calibration | None = None
    parameters: dict[str, float] = field(default_factory=dict)
    notes: dict[str, Any] = field(default_factory=dict)

    def save(self, location: Location) -> None:
        parts = {"amplitude": self.amplitude, "calibration": self.calibration}
        arrays = {f"{name}.{key}": value for name, part in parts.items() if part for key, value in vars(part).items()}
        location.save_arrays(coefficients=self.coefficients, text=json.dumps([self.parameters, self.notes]), **arrays)

    @classmethod
    def load(cls, location: Location) -> FieldModel:
        arrays = location.load_arrays()

        def part(name: str) -> dict[str, Any]:
            prefix = f"{name}."
            return {key.removeprefix(prefix): value[()] for key, value in arrays.items() if key.startswith(prefix)}

        amplitude, calibration = part("amplitude"), part("calibration")
        return cls(
            _coefficients(arrays["coefficients"]),
            Amplitude(smoothing=_coefficients(amplitude.pop("smoothing")), **amplitude) if amplitude else None,
            Calibration(**calibration) if calibration else None,
            *json.loads(str(arrays["text"])),
        )


def _coefficients(values: np.ndarray) -> Coefficients:
    return Coefficients(*values.tolist())
