"""One frame's update, for a forecast whose error is a Markov field plus a few global modes.

The modes carry what is unknown of the trend, exactly and from frame to frame, at one more vector each.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from upsweep.kernels.field.footprints import Footprints
from upsweep.kernels.field.patch import Trend
from upsweep.kernels.sequence.domain import Domain, Factor
from upsweep.kernels.sequence.dynamics import Rates, Transport
from upsweep.kernels.tree import stencil as stencils

# Beside one for each regressor.
_SPARE_MODES = 2


@dataclass(frozen=True, eq=False)
class State:
    """Row 0 of `fields` and of `trends` is the estimate, and the others are modes of their joint error.

    A field includes its trend. `variance` is that of the rest of the error, whose shape `stiffness` tells.
    `leverage` is that variance times what data have added to the precision's diagonal.
    """

    fields: np.ndarray
    trends: np.ndarray
    variance: np.ndarray
    stiffness: np.ndarray
    leverage: np.ndarray

    @classmethod
    def first(cls, domain: Domain, variance: np.ndarray) -> State:
        """Before any data, with the prior's variance. The trend is expected within the spread of the data."""
        count = len(domain.patch.regressors)
        trends = np.eye(count + 1, count, -1)
        return cls(
            np.tensordot(trends, domain.patch.regressors, 1), trends, variance, np.ones(variance.shape), 0 * variance
        )

    def anomalies(self, domain: Domain) -> np.ndarray:
        return self.fields - np.tensordot(self.trends, domain.patch.regressors, 1)

    def moved(self, transport: Transport, rates: Rates, days: float, departures: np.ndarray | None) -> State:
        """The estimate and the modes, so many days later. The variance is left as it was."""
        domain, trends = transport.domain, self.trends
        anomalies = transport.diffused(
            transport.carried(self.anomalies(domain), departures, 3), rates.diffusivity * days
        )
        anomalies = np.exp(-days / rates.timescale) * anomalies
        if rates.level_sd:
            trends = np.vstack([trends, rates.level_sd * days**0.5 * np.eye(1, trends.shape[1])])
            anomalies = np.concatenate([anomalies, 0 * anomalies[:1]])
        fields = anomalies + np.tensordot(trends, domain.patch.regressors, 1)
        if len(trends) - 1 > (most := trends.shape[1] + _SPARE_MODES):
            gram = domain.dot(anomalies[1:], anomalies[1:]) / anomalies[0].size + trends[1:] @ trends[1:].T
            kept = np.linalg.eigh(gram)[1][:, -most:].T
            fields, trends = (np.concatenate([rows[:1], np.tensordot(kept, rows[1:], 1)]) for rows in (fields, trends))
        return replace(self, fields=fields, trends=trends)


@dataclass(frozen=True, eq=False)
class Forecast:
    state: State
    precision: np.ndarray


class Update:
    """With `later`, the forecast of a filter that runs backwards, it gives the smoothed estimate."""

    def __init__(self, domain: Domain, forecast: Forecast, data: np.ndarray, later: Forecast | None = None) -> None:
        self._domain, self._forecast, state = domain, forecast, forecast.state
        self.footprints = footprints = Footprints.bilinear(domain.mesh, data["y"], data["x"])
        self.weights = 1 / (data["variance"] + data["extra_variance"] + domain.model.noise_variance)
        self._innovations = data["value"] - footprints.sample(state.fields[0])
        information = forecast.precision.copy()
        footprints.add_information(information, self.weights)
        # The unknowns are the change in the whole field, and the modes' coefficients.
        vectors = stencils.multiply(forecast.precision, state.fields)
        vectors[0] = footprints.spread(self.weights * self._innovations)
        gram, pulls = domain.dot(state.fields[1:], vectors[1:]), np.zeros(len(vectors) - 1)
        self._trend_modes = state.trends[1:]
        if later:
            vectors, gram, pulls = self._with_later(later, information, vectors, gram)
        self.factor = Factor(domain, information)
        self._solved = self.factor.solve(vectors)
        self._explained = domain.dot(vectors, self._solved)
        self._explained[1:, 0] += pulls
        self._modes = Trend.solve(gram, self._explained, ridge=1.0)

    @cached_property
    def mean(self) -> np.ndarray:
        return self._forecast.state.fields[0] + self._modes.field_mean(self._solved)

    @cached_property
    def modes(self) -> np.ndarray:
        return self._modes.field_modes(self._solved)

    @cached_property
    def inverse(self) -> np.ndarray:
        """The covariance between neighbours, without the modes'."""
        return self.factor.inverse()

    def covariance(self) -> np.ndarray:
        return self.inverse + stencils.outer_products(self.modes, stencils.radius_of(self.inverse))

    def state(self) -> State:
        before = self._forecast.state
        trends = [before.trends[0] + self._modes.mean @ self._trend_modes, *(self._modes.root.T @ self._trend_modes)]
        leverage = before.leverage / before.variance * self.inverse[0]
        leverage += self.footprints.spread(self.weights * self.footprints.variances(self.inverse))
        fields = np.concatenate([[self.mean], self.modes])
        return State(fields, np.array(trends), self.inverse[0], before.stiffness, leverage)

    def draws(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Deviations from the mean."""
        return self.factor.draws(rng, count) + np.tensordot(
            rng.standard_normal((count, len(self.modes))), self.modes, 1
        )

    def variances(self, functionals: np.ndarray) -> np.ndarray:
        """Of the sums of the field under each of a stack of weights."""
        direct = np.diag(self._domain.dot(functionals, self.factor.solve(functionals)))
        return direct + (self._domain.dot(functionals, self.modes) ** 2).sum(axis=1)

    def deviance(self) -> float:
        """Twice the negative log likelihood of the data under the forecast, less a constant."""
        misfit = self.weights @ self._innovations**2 - self._explained[0, 0] - self._modes.mean @ self._explained[1:, 0]
        gain = self.factor.log_determinant - Factor(self._domain, self._forecast.precision, keep=False).log_determinant
        return float(misfit + gain - np.log(self.weights).sum() - 2 * np.log(np.diag(self._modes.root)).sum())

    def _with_later(
        self, later: Forecast, information: np.ndarray, vectors: np.ndarray, gram: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Later frames measure the anomaly, with the error of their own trend in it; and they measure the trend."""
        domain, ours, theirs = self._domain, self._forecast.state, later.state
        gained = later.precision - domain.prior_precision
        information += gained
        pull = stencils.multiply(later.precision, theirs.anomalies(domain)[0])
        pull -= stencils.multiply(gained, ours.anomalies(domain)[0])
        shifts = np.tensordot(np.vstack([ours.trends[1:], theirs.trends[1:]]), domain.patch.regressors, 1)
        pushes, more = stencils.multiply(gained, shifts), len(theirs.trends) - 1
        vectors = np.concatenate([vectors, np.zeros((more, *pull.shape))]) + np.concatenate([[pull], pushes])
        self._trend_modes = modes = np.pad(ours.trends[1:], ((0, more), (0, 0)))
        weighted = modes @ np.linalg.pinv(theirs.trends[1:].T @ theirs.trends[1:], hermitian=True)
        gram = np.pad(gram, (0, more)) + domain.dot(shifts, pushes) + weighted @ modes.T
        return vectors, gram, weighted @ (theirs.trends[0] - ours.trends[0]) - domain.dot(shifts, pull[None])[:, 0]
