"""Between a field's own values and the scale on which it is Gaussian."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

Z95 = float(special.ndtri(0.975))
QUANTILES = {"_median": 0.0, "_lower": -Z95, "_upper": Z95}
QUANTILE_WORDS = "median", "2.5% point", "97.5% point"
NOISES = "noise_sd", "within_cell_sd"
TRANSFORMED = "_transformed"
# A direction is mapped as these two, each of which is then a plain field.
COMPONENTS = {"sine": np.sin, "cosine": np.cos}
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)
_REACH = 7.0


def wrapped(angles: np.ndarray, turn: float) -> np.ndarray:
    """Within half a turn of zero."""
    return (angles + turn / 2) % turn - turn / 2


@dataclass(frozen=True)
class Link:
    """The field lies from `low` to `high`, which for a direction are one turn apart.

    A value at or below `floor` tells only that it is so low, and stands for `low`; and so with `ceiling` and `high`.
    Above `straight` a logarithm goes on as a straight line, or else a wide gap's mean would be ruled by values far
    beyond any that were measured.
    """

    kind: str = "none"
    low: float = -math.inf
    high: float = math.inf
    floor: float = -math.inf
    ceiling: float = math.inf
    straight: float = math.inf
    reason: str = ""
    # For a field without limits, in a store whose other levels or frames have some.
    has_quantiles: bool = False

    @property
    def is_identity(self) -> bool:
        return self == Link(reason=self.reason)

    @property
    def is_plain(self) -> bool:
        """Whether the result is Gaussian as it stands."""
        return self.kind in COMPONENTS or self.is_identity

    def notes(self) -> dict[str, Any]:
        """As JSON, which has no infinity."""
        low, high, *edges = (
            float(value) if math.isfinite(value) else None
            for value in (self.low, self.high, self.floor, self.ceiling, self.straight)
        )
        notes = {"transform": self.kind, "transform_reason": self.reason, "limits": [low, high], "link_edges": edges}
        return notes | ({"has_quantiles": True} if self.has_quantiles else {})

    @classmethod
    def of_notes(cls, notes: Mapping[str, Any]) -> Link:
        if "transform" not in notes:
            return cls()
        pairs = zip((*notes["limits"], *notes["link_edges"]), (-1, 1, -1, 1, 1), strict=True)
        low, high, floor, ceiling, straight = (sign * math.inf if v is None else float(v) for v, sign in pairs)
        kind, reason = notes["transform"], notes["transform_reason"]
        return cls(kind, low, high, floor, ceiling, straight, reason, "has_quantiles" in notes)

    def admitting(self, values: Collection[float]) -> Link | None:
        """Without the limits that these values break. None if the transform rests on one of those."""
        if self.is_plain or self.kind == "circular" or not values:
            return self
        link, slack = self, 1e-6 * max(map(abs, values))
        if min(values) < self.low - slack:
            link = replace(link, low=-math.inf, floor=-math.inf, has_quantiles=True)
        if max(values) > self.high + slack:
            link = replace(link, high=math.inf, ceiling=math.inf, has_quantiles=True)
        holds = {"none": True, "logit": link is self}.get(self.kind, link.low == self.low)
        return link if holds else None

    def sides(self, values: np.ndarray) -> np.ndarray:
        """-1 for a value that is censored below, 1 for one above, and otherwise 0."""
        return 1 * (values >= self.ceiling) - (values <= self.floor)

    def censors(self, values: Collection[float]) -> bool:
        return bool(self.sides(np.array(list(values))).any())

    def as_limited(self, values: np.ndarray) -> np.ndarray:
        return np.where(values <= self.floor, self.low, np.where(values >= self.ceiling, self.high, values))

    def forward(self, values: Any) -> np.ndarray:
        values = np.clip(values, self.floor, self.ceiling)
        if self.kind == "none":
            return np.asarray(values)
        above = values - self.low
        if self.kind in COMPONENTS:
            return np.asarray(COMPONENTS[self.kind](2 * np.pi * values / (self.high - self.low)))
        if self.kind == "log":
            bend = self.straight - self.low
            return np.asarray(np.log(np.minimum(above, bend)) + np.maximum(above / bend - 1, 0))
        return np.asarray(np.sqrt(above) if self.kind == "sqrt" else special.logit(above / (self.high - self.low)))

    def slope(self, values: np.ndarray) -> np.ndarray:
        """Of `forward`. Both components of a direction take the same, as they share a model of their errors."""
        above, span = np.clip(values, self.floor, self.ceiling) - self.low, self.high - self.low
        if self.kind == "log":
            return 1 / np.minimum(above, self.straight - self.low)
        if self.kind == "sqrt":
            return 0.5 / np.sqrt(np.maximum(above, 1e-300))
        if self.kind == "logit":
            return span / (above * (span - above))
        return np.full(np.shape(values), 2**0.5 * np.pi / span if self.kind in COMPONENTS else 1.0)

    def spread(self, values: np.ndarray, sds: np.ndarray) -> np.ndarray:
        """Standard errors, on the transformed scale. Beside a limit the slope alone would make them boundless."""
        if self.kind in ("none", "circular") or not sds.any():
            return sds
        if self.kind in COMPONENTS:
            return sds * self.slope(values)
        half = np.minimum(sds, (self.high - self.low) / 2)
        return sds * self.slope(np.clip(values, self.low + half, self.high - half))

    def back(self, transformed: np.ndarray) -> np.ndarray:
        if self.is_plain:
            return transformed
        least, most = self.forward([self.floor, self.ceiling])
        inside = self._inverse(np.clip(transformed, least, most))
        return np.where(transformed <= least, self.low, np.where(transformed >= most, self.high, inside)).clip(
            self.low, self.high
        )

    def anchored(self, mean: np.ndarray, factor: np.ndarray) -> np.ndarray:
        """When its sd grows by a factor, a mean beyond a limit moves out as far, and so is no less sure."""
        if self.is_plain:
            return mean
        inside = np.clip(mean, *self.forward([self.floor, self.ceiling]))
        return np.asarray(inside + factor * (mean - inside))

    def moments(self, mean: np.ndarray, sd: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The field's mean and sd, from those on the transformed scale."""
        if self.is_plain:
            return mean, sd
        edges, median = self.forward([self.floor, self.ceiling]), self.back(mean)
        first, last = (np.clip((edge - mean) / np.maximum(sd, 1e-300), -_REACH, _REACH) for edge in edges)
        total, squares = np.zeros(np.shape(mean)), np.zeros(np.shape(mean))
        for limit, chance in ((self.low, special.ndtr(first)), (self.high, special.ndtr(-last))):
            if math.isfinite(limit):
                chance = np.maximum(chance - special.ndtr(-_REACH), 0)
                total, squares = total + chance * (limit - median), squares + chance * (limit - median) ** 2
        for node, weight in zip(_NODES, _WEIGHTS, strict=True):
            z = (first + last + node * (last - first)) / 2
            chance = weight * (last - first) * np.exp(-(z**2) / 2) / np.sqrt(8 * np.pi)
            step = self._inverse(np.clip(mean + sd * z, *edges)) - median
            total, squares = total + chance * step, squares + chance * step**2
        return np.clip(median + total, self.low, self.high), np.sqrt(np.maximum(squares - total**2, 0))

    def reported(self, mean: np.ndarray, sd: np.ndarray) -> dict[str, np.ndarray]:
        """What a result holds, by the suffix of each name."""
        found = dict(zip(("", "_sd"), self.moments(mean, sd), strict=True))
        if self.is_plain:
            return found
        quantiles = {suffix: self.back(mean + z * sd) for suffix, z in QUANTILES.items()}
        return found | quantiles | {TRANSFORMED: mean, f"{TRANSFORMED}_sd": sd}

    def noise_attrs(self, parameters: Mapping[str, float], typical: float) -> dict[str, dict[str, float]]:
        """By the suffix of the variable that they go with. In the data's units they are those at a `typical` level."""
        own = {name: parameters[name] for name in NOISES if name in parameters}
        if shared := parameters.get("pass_noise_sd"):
            # To a measurement of another pass, all that its pass shares is noise.
            own["noise_sd"] = float(np.hypot(own["noise_sd"], shared))
        if self.is_plain:
            return {"_sd": own}
        back = {name: float(np.ptp(self.back(typical + sd * np.array([-1, 1]))) / 2) for name, sd in own.items()}
        return {"_sd": own if self.kind == "none" else back, f"{TRANSFORMED}_sd": own}

    def _inverse(self, transformed: np.ndarray) -> np.ndarray:
        if self.kind == "log":
            bend = np.log(self.straight - self.low)
            return np.asarray(
                self.low + np.exp(np.minimum(transformed, bend)) * (1 + np.maximum(transformed - bend, 0))
            )
        if self.kind == "logit":
            return np.asarray(self.low + (self.high - self.low) * special.expit(transformed))
        return self.low + transformed**2 if self.kind == "sqrt" else transformed
