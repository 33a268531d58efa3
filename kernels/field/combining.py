"""A variable's result from those of fields that were mapped apart: a direction's components, or a partner."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from upsweep.core.link import COMPONENTS, QUANTILES, Link, wrapped
from upsweep.kernels.field.pilot import Pilot

_TARGETS, _LEAST_CORRELATION = 1500, 0.3
# The surer of two estimates takes most of the weight.
_PREFERENCE = 6


class Estimate(NamedTuple):
    """On the transformed scale. `draws` has a first axis, which may be empty."""

    mean: np.ndarray
    sd: np.ndarray
    draws: np.ndarray

    def reported(self, link: Link) -> dict[str, np.ndarray]:
        return link.reported(self.mean, self.sd) | {"_samples": link.back(self.draws)}


class Recipe(Protocol):
    @property
    def parts(self) -> tuple[str, ...]: ...

    def __call__(self, *estimates: Estimate) -> Mapping[str, np.ndarray]:
        """From those of its `parts`; by the suffix of each name."""


@dataclass(frozen=True)
class Alone:
    parts: tuple[str, ...]
    link: Link

    def __call__(self, *estimates: Estimate) -> Mapping[str, np.ndarray]:
        return estimates[0].reported(self.link)


@dataclass(frozen=True)
class Direction:
    """Its parts are the COMPONENTS. All of a unit vector's error lies across it, so their variances add."""

    parts: tuple[str, ...]
    link: Link

    def __call__(self, *estimates: Estimate) -> Mapping[str, np.ndarray]:
        (sine, cosine), low, turn = estimates, self.link.low, self.link.high - self.link.low
        angle, length = np.arctan2(sine.mean, cosine.mean), np.maximum(np.hypot(sine.mean, cosine.mean), 1e-9)
        sd = np.sqrt(np.log1p((sine.sd**2 + cosine.sd**2) / length**2))
        across = (sine.draws - sine.mean) * np.cos(angle) - (cosine.draws - cosine.mean) * np.sin(angle)
        across = across / np.maximum(np.hypot(sine.sd * np.cos(angle), cosine.sd * np.sin(angle)), 1e-300)
        turned = {suffix: np.clip(z * sd, -3.14, 3.14) for suffix, z in QUANTILES.items()}
        turned |= {"": 0 * sd, "_samples": across * sd}
        unit, middle = turn / (2 * np.pi), low + turn / 2
        found = {suffix: middle + wrapped(unit * (angle + each) - middle, turn) for suffix, each in turned.items()}
        return found | {"_sd": unit * sd}

    @property
    def components(self) -> list[Link]:
        return [Link(kind, self.link.low, self.link.high) for kind in COMPONENTS]


@dataclass(frozen=True)
class Informed:
    """Its parts are the variable, a partner, and the variable less `slope` times the partner.

    If the partner is measured at all of the variable's places, it `is_covered`, and the last two together are
    cokriging. Otherwise they are blended with the first, with the largest sd that their shared errors allow.
    """

    parts: tuple[str, ...]
    link: Link
    slope: float
    is_covered: bool

    def __call__(self, *estimates: Estimate) -> Mapping[str, np.ndarray]:
        own, partner, rest = estimates
        mean, sd = rest.mean + self.slope * partner.mean, np.hypot(rest.sd, self.slope * partner.sd)
        share = np.nan_to_num(1 / (1 + np.minimum(sd / own.sd, 1e6) ** _PREFERENCE * (not self.is_covered)))
        sds = (1 - share) * own.sd, np.nan_to_num(share * sd)
        blend = own.mean + np.nan_to_num(share * (mean - own.mean))
        errors = (1 - share) * (own.draws - own.mean)
        errors = errors + np.nan_to_num(share * (rest.draws + self.slope * partner.draws - mean))
        return Estimate(blend, sds[0] + sds[1], blend + errors * (sds[0] + sds[1]) / np.hypot(*sds)).reported(self.link)


def regression(places: np.ndarray, slots: np.ndarray, values: np.ndarray, partner: np.ndarray) -> tuple[float, float]:
    """The slope and correlation between what their neighbours leave unexplained of each. Zeros, unless it is clear."""
    if not (pilot := Pilot.of(places, slots, _TARGETS)):
        return 0.0, 0.0
    kriging = min(pilot.usual, key=lambda each: pilot.deviance(each, values))
    # Not over their sds, as it is in wide gaps that a partner matters.
    ours, theirs = pilot.errors(kriging, np.array([values, partner])) * np.sqrt(kriging.variances)
    correlation = float(ours @ theirs / (np.linalg.norm(ours) * np.linalg.norm(theirs) + 1e-300))
    if abs(correlation) < max(_LEAST_CORRELATION, 2.5 / np.sqrt(len(ours))):
        return 0.0, 0.0
    return float(ours @ theirs / (theirs @ theirs)), correlation
