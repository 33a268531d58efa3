"""Values on a limit, which tell only that the field is at or beyond it.

Expectation propagation gives each a Gaussian stand-in: a shifted value, with more variance. With those the solve is
the usual one, and the likelihood's gradient is that of the censored data.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from upsweep.kernels.field.parts import Term
from upsweep.kernels.field.patch import Patch
from upsweep.kernels.field.posterior import Posterior
from upsweep.kernels.field.prior import Coefficients

# Of a value that has no stand-in yet, in sds of the data.
_FIRST_SHIFT, _FIRST_VARIANCE = 0.5, 1.0
_DAMPING, _LEAST_SHRINKAGE = 0.6, 1e-9
# In sds of the posterior, over the censored values.
_SETTLED = 0.05


@dataclass(frozen=True, eq=False)
class Censored(Term, name="censored"):
    """Ascending ids of measurements, and their stand-ins."""

    ids: np.ndarray
    shifts: np.ndarray
    variances: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray) -> Censored:
        """From rows of OBSERVATION."""
        return cls.joined([cls(rows["id"], rows["shift"].astype(np.float32), rows["stand_in"].astype(np.float32))])

    @classmethod
    def joined(cls, parts: list[Censored | None]) -> Censored:
        """The first to hold a measurement decides."""
        ids, shifts, variances = map(np.hstack, zip(*(vars(part).values() for part in parts if part), strict=True))
        first = np.unique(ids, return_index=True)[1]
        return cls(ids[first], shifts[first], variances[first])

    def extra_variance(self, rows: np.ndarray, span: tuple[float, float] | None, amplitude: Any) -> np.ndarray:
        return np.asarray(rows["stand_in"])

    def stand_in(self, rows: np.ndarray) -> None:
        """In place."""
        on = np.flatnonzero(rows["side"])
        places = np.searchsorted(self.ids, rows["id"][on])
        known = np.r_[self.ids, -1][places] == rows["id"][on]
        rows["shift"][on] = np.where(known, np.r_[self.shifts, 0][places], _FIRST_SHIFT * rows["side"][on])
        rows["stand_in"][on] = np.where(known, np.r_[self.variances, 0][places], _FIRST_VARIANCE)
        rows["value"] += rows["shift"]


NONE_YET = Censored(np.zeros(0, np.int64), np.zeros(0), np.zeros(0))


def settled(patch: Patch, model: Coefficients, most_rounds: int) -> tuple[Patch, Posterior]:
    """The patch with better stand-ins, and its posterior."""
    posterior, on = Posterior(patch.standalone(), model), np.flatnonzero(patch.data["side"])
    for _ in range(most_rounds * bool(len(on))):
        before = posterior.fitted[on]
        patch = replace(patch, data=_next(patch.data, on, posterior))
        posterior = Posterior(patch.standalone(), model)
        variance = (posterior.leverages / posterior.system.weights)[on] + model.noise_variance
        if np.mean((posterior.fitted[on] - before) ** 2 / variance) < _SETTLED**2:
            break
    return patch, posterior


def _next(data: np.ndarray, on: np.ndarray, posterior: Posterior) -> np.ndarray:
    rows, total = data[on], 1 / posterior.system.weights[on]
    rest, limit = np.maximum(1 - posterior.leverages[on], 1e-9), rows["value"] - rows["shift"]
    # What all the others predict for the measurement, noise and all.
    mean = rows["value"] - (rows["value"] - posterior.fitted[on]) / rest
    variance = np.maximum(total / rest - rows["stand_in"], total - rows["stand_in"]).clip(1e-12)
    beyond = rows["side"] * (mean - limit) / np.sqrt(variance)
    pull = np.sqrt(2 / np.pi) / special.erfcx(-np.clip(beyond, -30, 8) / np.sqrt(2))
    gap = pull + np.clip(beyond, -30, 8)
    shrinkage = np.clip(pull * gap, _LEAST_SHRINKAGE, 1 - 1e-6)
    fresh = _DAMPING * shrinkage / (variance * (1 - shrinkage))
    shift = rows["side"] * np.sqrt(variance) * (np.clip(beyond, -30, 8) + 1 / gap)
    kept = (1 - _DAMPING) / rows["stand_in"]
    rows["shift"], stand_in = (fresh * shift + kept * rows["shift"]) / (fresh + kept), 1 / (fresh + kept)
    rows["value"], rows["extra_variance"] = limit + rows["shift"], rows["extra_variance"] + stand_in - rows["stand_in"]
    rows["stand_in"], data = stand_in, data.copy()
    data[on] = rows
    return data


def drawn_errors(
    hidden: np.ndarray, predicted: np.ndarray, variance: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Hidden values less their predictions. A censored one is drawn from the prediction's part beyond its limit."""
    errors, on = hidden["value"] - hidden["shift"] - predicted, np.flatnonzero(hidden["side"])
    sides, sds = hidden["side"][on], np.sqrt(variance[on])
    chances = special.log_ndtr(-sides * errors[on] / sds) + np.log1p(-rng.random(len(on)))
    errors[on] = -sides * sds * special.ndtri_exp(chances)
    return np.asarray(errors)
