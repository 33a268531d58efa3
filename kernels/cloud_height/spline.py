"""An image between its pixels."""

from __future__ import annotations

import numpy as np
from scipy import interpolate, ndimage

from upsweep.kernels.cloud_height.cells import filled
from upsweep.kernels.cloud_height.vectors import weighted_patch
from upsweep.kernels.compiling import compiled

_PHASES = 512
# Quintic, because a cubic's error of phase biases heights by a few hundredths of a pixel.
_TAPS = interpolate.BSpline.basis_element(np.arange(-3, 4))(
    np.arange(_PHASES)[:, None] / _PHASES + 2 - np.arange(6)
).astype(np.float32)
# A vector holds eight.
_TAPS = np.pad(_TAPS, ((0, 0), (0, 2)))


class Spline:
    """An image that can be read between its pixels; NaN within a pixel of a gap."""

    def __init__(self, image: np.ndarray) -> None:
        whole = filled(image)
        self._level = np.float32(whole.mean())
        self._coefficients = np.pad(ndimage.spline_filter(whole - self._level, 5, np.float32), (3, 4), "reflect")
        # Along an axis on which a place falls on a whole pixel, the neighbours do not matter.
        seen = np.pad(np.isfinite(image), (1, 2))
        down = seen[:-2] & seen[1:-1] & seen[2:]
        self._sound = np.array(
            [[part[:, 1:-1], part[:, :-2] & part[:, 1:-1] & part[:, 2:]] for part in (seen[1:-1], down)]
        )

    def at(self, lines: np.ndarray, samples: np.ndarray) -> np.ndarray:
        flat = (np.array(places, np.float32).ravel() for places in np.broadcast_arrays(lines, samples))
        values = np.full(np.broadcast_shapes(lines.shape, samples.shape), np.nan, np.float32)
        _sample(self._coefficients, self._sound, *flat, _TAPS, self._level, values.ravel())
        return values


@compiled()
def _sample(
    coefficients: np.ndarray, sound: np.ndarray, lines: np.ndarray, samples: np.ndarray, taps: np.ndarray,
    level: np.float32, values: np.ndarray,
) -> None:  # fmt: skip
    rows, columns, width = sound.shape[2] - 1, sound.shape[3] - 1, coefficients.shape[1]
    for i in range(len(lines)):
        if not (-1 < lines[i] < rows and -1 < samples[i] < columns):
            continue
        line, sample = round(lines[i] * _PHASES), round(samples[i] * _PHASES)
        y, p, x, q = line // _PHASES, line % _PHASES, sample // _PHASES, sample % _PHASES
        down, right = 1 if p else 0, 1 if q else 0
        if 0 <= y < rows and 0 <= x < columns and sound[down, right, y, x] and sound[down, right, y + down, x + right]:
            values[i] = level + weighted_patch(coefficients, (y + 1) * width + x + 1, width, taps, p, q)
