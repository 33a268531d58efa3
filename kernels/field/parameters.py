"""Between three spellings of a model: named parameters, the search's coordinates, and coefficients.

Lengths are in pixels and values in the data's scale. Everything here accepts complex numbers, so
that derivatives come exactly from a complex step.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from upsweep.core.priors import FITTED
from upsweep.kernels.field.prior import Coefficients

NOISE_FLOOR = 1e-4
MAX_LOG_ANISOTROPY = 3.0
Values = dict[str, Any]

_FAINT_NOISE, _FAINT_SHARE, _LEAST_SHARE = 0.1, 0.05, 1e-3
_STRETCHES, _USUAL_STRETCH, _USUAL_NOISE = ("stretch_x", "stretch_diagonal", "anisotropy"), 0.6, 0.3
_LOG_STEP = 0.1
_TANGENTS = np.exp(np.arange(-24, 24, _LOG_STEP))


def _lattice_variance(first: Any, second: Any, hxx: Any, hyy: Any, hxy: Any) -> Any:
    """Variance of the field with precision (first + L)(second + L), on an endless grid of unit pixels.

    The integral over one wavenumber has a closed form; the other, with t = tan(half of it), is a smooth
    integral over log t.
    """
    jacobian = 2 * _TANGENTS / (1 + _TANGENTS**2)
    along = 4 * hxx * _TANGENTS**2 / (1 + _TANGENTS**2)
    a, b = first + along, second + along
    root_a, root_b = (np.sqrt(c * (c + 4 * hyy) - 4 * (hxy * jacobian) ** 2) for c in (a, b))
    return ((a + b + 4 * hyy) / (root_a * root_b * (root_a + root_b)) * jacobian).sum() * _LOG_STEP / np.pi


def _jacobian(function: Callable[[np.ndarray], Any], point: np.ndarray) -> np.ndarray:
    return np.array([np.imag(function(point + 1e-30j * step)) * 1e30 for step in np.eye(len(point))]).T


class Parameters:
    """The free coordinates of a prior, given the parameters that are fixed.

    They are chosen to make the likelihood nearly quadratic: logarithms; the sd of a pixel given its
    neighbours, in place of `sd`, which trades off against the ranges; the two components of log H; and
    for the two rates k = 8 / range², their sum and 4 k1 k2 / sum², which stay regular as the ranges meet.
    Noise is relative to that pixel sd, and logarithmic only once it matters, so that zero is near.
    `finest` and `extent` are the spacing and the size of the windows that the fit sees.
    `shared` names the sds of errors that measurements share. They too are logarithmic only once they matter.
    """

    def __init__(
        self,
        prior: str,
        fixed: Mapping[str, float],
        pixel: tuple[float, float],
        extent: float,
        finest: float = 1.0,
        shared: tuple[str, ...] = (),
    ) -> None:
        self.prior, self.fixed, self._pixel, self.shared = prior, dict(fixed), pixel, shared
        if "anisotropy" not in FITTED[prior]:
            self.fixed.setdefault("anisotropy", 1.0)
        if self.fixed.get("anisotropy") == 1.0:
            self.fixed.setdefault("angle", 0.0)
        if "noise_sd" in fixed:
            self.fixed["noise_sd"] = max(fixed["noise_sd"], NOISE_FLOOR)
        self.free = [name for name in dict.fromkeys([*FITTED[prior], "angle", *shared]) if name not in self.fixed]

        shortest, longest = finest / 4, 8 * max(extent, 8 * finest)
        low, high = self.fixed.get("short_range", shortest), self.fixed.get("range", longest)
        limits = {  # lower, start, upper
            "roughness": np.log([1e-6, 0.1, 30]),
            "range": np.log([low, max(extent / 4, 8 * finest), max(longest, 2 * low)]),
            "short_range": np.log([min(shortest, high / 2), 4 * finest, high]),
            "tension": np.log([0.8 / longest**2, 8 / (6 * finest) ** 2, 8 / shortest**2]),
            "closeness": (-16, -2.5, -1e-6),
            "noisiness": (0, 2, 20),
            "stretch_x": (-MAX_LOG_ANISOTROPY, 0, MAX_LOG_ANISOTROPY),
            "stretch_diagonal": (-MAX_LOG_ANISOTROPY, 0, MAX_LOG_ANISOTROPY),
            "anisotropy": (0, 0.1, MAX_LOG_ANISOTROPY),
            "angle": (-10, 0.4, 10),
        } | dict.fromkeys(shared, (0, 1.5, 10))
        renamed = {"sd": "roughness", "noise_sd": "noisiness"}
        if "anisotropy" in self.free and "angle" in self.free:
            renamed |= {"anisotropy": "stretch_x", "angle": "stretch_diagonal"}
        if "range" in self.free and "short_range" in self.free:
            renamed |= {"range": "tension", "short_range": "closeness"}
        self._least_rate = 8 / longest**2
        self.coordinates = [renamed.get(name, name) for name in self.free]
        self.lower, start, self.upper = np.array([limits[name] for name in self.coordinates]).reshape(-1, 3).T
        self.start = np.clip(start, self.lower, self.upper)

    def coefficients(self, point: np.ndarray) -> Coefficients:
        return Coefficients(*(float(value.real) for value in self._model(point)[0][: len(Coefficients._fields)]))

    def shared_sds(self, point: np.ndarray) -> dict[str, float]:
        return {name: sd for name, sd in self.named(point).items() if name in self.shared} if self.shared else {}

    def vanished(self, point: np.ndarray) -> list[str]:
        """The shared errors that the data do not show."""
        return [name for name, at in zip(self.free, point, strict=True) if name in self.shared and at < 0.01]

    def jacobian(self, point: np.ndarray) -> np.ndarray:
        """Of the coefficients, and of the log variances of any shared errors, in the coordinates."""
        return _jacobian(lambda at: self._model(at)[0], point).reshape(len(self._model(point)[0]), len(point))

    def implausibility(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Terms whose half squares sum to minus the log of a weak prior, and their derivatives.

        Without it, a few data would show a strong direction, or no noise at all.
        """

        def terms(at: np.ndarray) -> np.ndarray:
            found = [at[index] / _USUAL_STRETCH for index, name in enumerate(self.coordinates) if name in _STRETCHES]
            if "noise_sd" in self.free:
                found.append(np.sqrt(2 * np.log(1 + _USUAL_NOISE / self._model(at)[1]["noise_sd"])))
            return np.array(found, complex)

        values = terms(point).real
        return values, _jacobian(terms, point).reshape(len(values), len(point))

    def named(self, point: np.ndarray) -> dict[str, float]:
        values = {name: float(np.real(value)) for name, value in self._model(point)[1].items()}
        values["angle"] = (values["angle"] + 90) % 180 - 90
        return values

    def standard_errors(self, point: np.ndarray, information: np.ndarray) -> dict[str, float | None]:
        """By the delta method. None where a parameter is at its bound or the data say nothing of it."""
        inside = (point > self.lower + 1e-6) & (point < self.upper - 1e-6) & (np.diag(information) > 1e-3)
        strength, directions = np.linalg.eigh(information[np.ix_(inside, inside)])
        slopes = _jacobian(lambda at: [self._model(at)[1][name] for name in self.free], point)
        errors = np.linalg.norm(slopes[:, inside] @ directions / np.sqrt(np.maximum(strength, 1e-9)), axis=1)
        known = dict(zip(self.free, inside, strict=True))
        if "closeness" in self.coordinates and point[self.coordinates.index("closeness")] < -1:
            # Far apart, the tension decides the short range, and the closeness the long one.
            known["range"], known["short_range"] = known["short_range"], known["range"]
        return {
            name: float(error) if known[name] and error < (90 if name == "angle" else np.inf) else None
            for name, error in zip(self.free, errors, strict=True)
        }

    def _model(self, point: np.ndarray) -> tuple[np.ndarray, Values]:
        at = dict(zip(self.coordinates, point.astype(complex), strict=True))
        values: Values = self.fixed | {name: np.exp(at[name]) for name in self.free if name in at}
        if "angle" in at:
            values["angle"] = at["angle"] * 180 / np.pi
        if "stretch_x" in at:
            values |= self._polar(at["stretch_x"], at["stretch_diagonal"])
        if "tension" in at:
            closeness = np.exp(at["closeness"])
            spread = 1 + np.sqrt(1 - closeness)
            rates = np.exp(at["tension"]) * np.array([closeness / spread, spread]) / 2 + self._least_rate
            values["range"], values["short_range"] = np.sqrt(8 / rates)

        ratio, turn = values["anisotropy"], values["angle"] * np.pi / 90
        mean, half_difference = (ratio + 1 / ratio) / 2, (ratio - 1 / ratio) / 2
        hxx, hyy = mean + half_difference * np.cos(turn), mean - half_difference * np.cos(turn)
        hxy = half_difference * np.sin(turn)
        xx, yy = hxx / self._pixel[1] ** 2, hyy / self._pixel[0] ** 2

        if "range" in values:
            first = 8 / values["range"] ** 2
            second = 8 / values["short_range"] ** 2 if "short_range" in values else first
            terms = np.array([1, first + second, first * second])
        else:
            terms = np.array([1, 0, 0] if self.prior == "thin-plate" else [0, 1, 0])
        diagonal = terms @ [4 * (xx + yy) ** 2 + 2 * xx**2 + 2 * yy**2 + hxy**2, 2 * (xx + yy), 1]
        variance = _lattice_variance(first, second, xx, yy, hxy) if "range" in values else 1 / diagonal
        if "roughness" in at:
            values["sd"] = np.exp(at["roughness"]) * np.sqrt(variance * diagonal)
        terms = terms * variance / values["sd"] ** 2
        if "noisiness" in at:
            faint = _FAINT_NOISE**2 * values["sd"] ** 2 / (variance * diagonal)
            values["noise_sd"] = np.sqrt(NOISE_FLOOR**2 + faint * (np.exp(2 * at["noisiness"]) - 1))
        for name in at.keys() & self.shared:
            values[name] = np.sqrt(_LEAST_SHARE**2 + _FAINT_SHARE**2 * (np.exp(2 * at[name]) - 1))
        shares = [2 * np.log(values[name]) for name in self.shared if values[name]]
        return np.array([*terms, hxx, hyy, hxy, values["noise_sd"] ** 2, *shares]), values

    @staticmethod
    def _polar(along_x: complex, diagonal: complex) -> Values:
        along_x += 1e-6 * (abs(along_x) + abs(diagonal) < 1e-6)  # the angle has no derivative at zero
        size = np.sqrt(along_x**2 + diagonal**2)
        turn = (along_x.real * diagonal.imag - diagonal.real * along_x.imag) / size.real**2
        return {
            "anisotropy": np.exp(size),
            "angle": (np.arctan2(diagonal.real, along_x.real) + 1j * turn) * 90 / np.pi,
        }
