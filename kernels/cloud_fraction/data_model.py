"""How a pixel's hidden state, clear or cloudy, shows in the mask: the paper's zero- and one-inflated Beta laws."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from upsweep.core.mask_codes import UNSEEN, MaskKind, code_count, edges, tallies

# Weak priors, as logits and logs. They say which state is which, and settle what four classes cannot.
_USUAL = {"cloudy_zero": 1.0, "cloudy_shape": 0.7, "clear_one": 0.5, "clear_shape": -1.2}
_PRIOR_SD = 1.5
_BINS = 64


@dataclass(frozen=True)
class DataModel:
    """A cloudy pixel's confidence is 0 with probability `cloudy_zero`, and otherwise Beta(1, `cloudy_shape`).
    A clear one's is 1 with probability `clear_one`, and otherwise Beta(1, `clear_shape`).

    Classes are confidences between thresholds. Binary masks and counts are taken to be the states themselves.
    """

    kind: MaskKind
    cloudy_zero: float = float(special.expit(_USUAL["cloudy_zero"]))
    cloudy_shape: float = float(np.exp(_USUAL["cloudy_shape"]))
    clear_one: float = float(special.expit(_USUAL["clear_one"]))
    clear_shape: float = float(np.exp(_USUAL["clear_shape"]))

    @classmethod
    def of(cls, kind: MaskKind, parameters: Mapping[str, float]) -> DataModel:
        return cls(kind, **{name: parameters[name] for name in _USUAL if name in parameters})

    @property
    def parameters(self) -> dict[str, float]:
        return {name: getattr(self, name) for name in _USUAL} if self.kind in ("continuous", "classes") else {}

    def probabilities(self) -> np.ndarray:
        """(cloudy or clear, code); both 1 for the unseen. Not for counts."""
        if self.kind == "binary":
            return np.array([[1.0, 1, 0], [1, 0, 1]])
        shapes, atoms = (
            np.array([[self.cloudy_shape], [self.clear_shape]]),
            np.array([self.cloudy_zero, self.clear_one]),
        )
        between = -np.diff(np.exp(-shapes * edges(self.kind))) * (1 - atoms[:, None])
        result = np.pad(between, [(0, 0), (2, 1) if self.kind == "continuous" else (1, 0)])
        result[0, 1] += self.cloudy_zero
        result[1, -1] += self.clear_one
        result[:, UNSEEN] = 1
        return result

    def evidence(self) -> np.ndarray:
        """For each code, the probability of clear that it gives from even odds."""
        cloudy, clear = self.probabilities() + 1e-300
        return np.asarray(clear / (cloudy + clear))

    def clear_share(self, counts: np.ndarray) -> float:
        """The most likely share of clear pixels, from the number that have each code. It is never quite 0 or 1."""
        if self.kind == "counts":
            seen, clear = tallies("counts")
            return float((counts @ clear + 0.5) / (counts @ seen + 1))
        evidence, counts = self.evidence()[1:], counts[1:]

        def slope(share: float) -> float:
            likelihoods = evidence * share + (1 - evidence) * (1 - share)
            return float(counts @ ((2 * evidence - 1) / likelihoods) + 0.5 / share - 0.5 / (1 - share))

        return float(optimize.brentq(slope, 1e-12, 1 - 1e-12))

    def likelihood(self, logits: np.ndarray) -> np.ndarray:
        """(code, logit), up to a factor for each code."""
        clear, cloudy = special.expit(logits), special.expit(-logits)
        if self.kind == "counts":
            seen, clear_count = (counts[:, None] for counts in tallies("counts"))
            return np.asarray(clear**clear_count * cloudy ** (seen - clear_count))
        return np.asarray(self.probabilities().T @ [cloudy, clear])

    def refitted(self, forecasts: np.ndarray, fixed: Mapping[str, float]) -> tuple[DataModel, float]:
        """The most probable parameters, given what `forecast_sums` returns; and the gain in log probability."""
        free = [name for name in self.parameters if name not in fixed]
        if not free:
            return self, 0.0
        code, _ = where = np.nonzero(forecasts[0])
        counts, clear = forecasts[0][where], forecasts[1][where] / forecasts[0][where]
        is_shape, usual = np.array(["shape" in name for name in free]), np.array([_USUAL[name] for name in free])

        def model(point: np.ndarray) -> DataModel:
            values = np.where(is_shape, np.exp(point), special.expit(point)).tolist()
            return DataModel.of(self.kind, self.parameters | dict(zip(free, values, strict=True)))

        def cost(point: np.ndarray) -> float:
            if_cloudy, if_clear = model(point).probabilities()[:, code]
            fit = counts @ np.log(if_cloudy * (1 - clear) + if_clear * clear + 1e-300)
            return float((np.sum((point - usual) ** 2) / (2 * _PRIOR_SD**2) - fit) / (1 + counts.sum()))

        now = np.array([getattr(self, name) for name in free])
        start = np.where(is_shape, np.log(now), special.logit(np.minimum(now, 1 - 1e-9)))
        settings = {"bounds": [(-9, 9)] * len(free), "options": {"ftol": 1e-13, "gtol": 1e-7}}
        best = optimize.minimize(cost, start, method="L-BFGS-B", **settings)
        return model(best.x), float((cost(start) - best.fun) * (1 + counts.sum()))


def forecast_sums(kind: MaskKind, codes: np.ndarray, clear: np.ndarray, counts: np.ndarray | int = 1) -> np.ndarray:
    """Pixels, and the sum of their probabilities of being clear before their own datum is seen, by code and by that."""
    seen = codes != UNSEEN
    clear, counts = np.clip(clear[seen], 0, 1), np.broadcast_to(counts, codes.shape)[seen]
    # Finer towards 0 and 1.
    bins = np.minimum((np.arcsin(np.sqrt(clear)) * (2 * _BINS / np.pi)).astype(int), _BINS - 1)
    index, size = codes[seen].astype(int) * _BINS + bins, code_count(kind) * _BINS
    return np.stack([np.bincount(index, weights, size) for weights in (counts, counts * clear)]).reshape(2, -1, _BINS)
