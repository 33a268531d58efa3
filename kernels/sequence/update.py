"""One frame's update: the field, the coefficients of the modes, and the errors of the frame's passes, all at once."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from upsweep.kernels.field.footprints import Footprints
from upsweep.kernels.sequence.domain import Domain, Factor
from upsweep.kernels.sequence.state import Forecast, State, split_modes
from upsweep.kernels.tree import stencil as stencils

# The two filters' approximations must not leave a mode less known than this share of what one of them knew.
_LEAST_PRECISION = 0.25


class Update:
    """With `later`, the forecast of a filter that runs backwards, it gives the smoothed estimate.

    `simulated` holds the values that the further estimates are given, a row for each.
    """

    def __init__(
        self, domain: Domain, forecast: Forecast, data: np.ndarray, later: Forecast | None = None,
        simulated: np.ndarray | None = None,
    ) -> None:  # fmt: skip
        self._domain, self._forecast, state, terms = domain, forecast, forecast.state, domain.terms
        self.footprints = footprints = Footprints.bilinear(domain.mesh, data["y"], data["x"])
        self.passes, of_passes, unmodelled = terms.pass_columns(data)
        self.weights = 1 / (domain.noise_variances(data) + unmodelled)
        count, of_sensors, own = state.count, terms.sensor_columns(data), terms.of_regressors
        values = data["value"][None] if simulated is None else np.vstack([data["value"], simulated])
        self._innovations = values - footprints.sample(state.fields[:count]) - state.trends[:count, own:] @ of_sensors.T

        # The unknowns are the change in the whole field; and the coefficients of the modes, and then of the passes.
        more = of_passes.shape[1]
        self._trend_modes = np.pad(state.trends[count:], ((0, more), (0, 0)))
        self._of_passes = slice(len(self._trend_modes) - more, len(self._trend_modes))
        self._information = forecast.precision.copy()
        footprints.add_information(self._information, self.weights)
        self._vectors = np.zeros((len(state.fields) + more, *domain.mesh.shape))
        self._vectors[:count] = footprints.spread(self.weights * self._innovations)
        pushes = self._vectors[count : len(state.fields)]
        pushes[:] = stencils.multiply(forecast.precision, state.fields[count:])
        self._gram = np.eye(len(self._trend_modes))
        self._gram[: len(pushes), : len(pushes)] += domain.dot(state.fields[count:], pushes)
        self._pulls = np.zeros((len(self._gram), count))
        if more or of_sensors.shape[1]:
            loads = np.hstack([self._trend_modes[:, own:], np.eye(len(self._gram))[:, self._of_passes]])
            self._add_columns(sparse.hstack([of_sensors, of_passes], "csr"), loads, domain.counts_once(data["x"]))
        if later:
            self._add_later(later)

        self.factor = Factor(domain, self._information)
        self._solved = self.factor.solve(self._vectors)
        self._explained = domain.dot(self._vectors[:1], self._solved[:1])[0, 0]
        through = domain.dot(self._vectors[count:], self._solved)
        del self._information, self._vectors
        self._pulls += through[:, :count]
        normal = self._gram - through[:, count:]
        if later:
            strengths, directions = np.linalg.eigh(normal)
            normal = (directions * np.maximum(strengths, _LEAST_PRECISION)) @ directions.T
        self._root = np.linalg.inv(np.linalg.cholesky(normal)).T
        self._coefficients = self._root @ (self._root.T @ self._pulls)

    @cached_property
    def estimates(self) -> np.ndarray:
        state = self._forecast.state
        changes = self._solved[: state.count] + np.tensordot(self._coefficients.T, self._solved[state.count :], 1)
        return np.asarray(state.fields[: state.count] + changes)

    @property
    def mean(self) -> np.ndarray:
        return np.asarray(self.estimates[0])

    @cached_property
    def modes(self) -> np.ndarray:
        return np.tensordot(self._root.T, self._solved[self._forecast.state.count :], 1)

    @cached_property
    def trends(self) -> np.ndarray:
        """The estimates' coefficients, and then the modes'."""
        state = self._forecast.state
        estimates = state.trends[: state.count] + self._coefficients.T @ self._trend_modes
        return np.vstack([estimates, self._root.T @ self._trend_modes])

    @property
    def pass_offsets(self) -> np.ndarray:
        """The mean and the sd of each pass's, as shares of their prior sd."""
        offsets = np.arange(len(self._root))[self._of_passes][: len(self.passes)]
        return np.array([self._coefficients[offsets, 0], np.linalg.norm(self._root[offsets], axis=1)])

    @cached_property
    def inverse(self) -> np.ndarray:
        """The covariance between neighbours, without the modes'."""
        return self.factor.inverse()

    def covariance(self) -> np.ndarray:
        return self.inverse + stencils.outer_products(self.modes, stencils.radius_of(self.inverse))

    def whole_state(self) -> State:
        before = self._forecast.state
        leverage = before.leverage / before.variance * self.inverse[0]
        leverage += self.footprints.spread(self.weights * self.footprints.variances(self.inverse))
        fields = np.concatenate([self.estimates, self.modes])
        return State(fields, self.trends, self.inverse[0], before.stiffness, leverage, before.count)

    def state(self) -> State:
        return self.whole_state().reduced(self._domain)

    def covariance_times(self, fields: np.ndarray) -> np.ndarray:
        return np.asarray(self.factor.solve(fields) + np.tensordot(self._domain.dot(fields, self.modes), self.modes, 1))

    def deviance(self) -> float:
        """Twice the negative log likelihood of the data under the forecast, less a constant."""
        misfit = (
            self.weights @ self._innovations[0] ** 2 - self._explained - self._coefficients[:, 0] @ self._pulls[:, 0]
        )
        gain = self.factor.log_determinant - Factor(self._domain, self._forecast.precision, keep=False).log_determinant
        return float(misfit + gain - np.log(self.weights).sum() - 2 * np.log(np.diag(self._root)).sum())

    def _add_columns(self, columns: sparse.csr_array, loads: np.ndarray, once: np.ndarray) -> None:
        """The measurements also hold these columns, of which each unknown coefficient `loads` so much."""
        count, weighted = self._forecast.state.count, sparse.diags_array(self.weights) @ columns
        self._vectors[count:] -= ((self.footprints.matrix.T @ weighted) @ loads.T).T.reshape(-1, *self.footprints.shape)
        weighted = sparse.diags_array(1.0 * once) @ weighted
        self._gram += loads @ (columns.T @ weighted) @ loads.T
        self._pulls += loads @ (weighted.T @ self._innovations.T)

    def _add_later(self, later: Forecast) -> None:
        """Multiply by the backward filter's posterior, and divide by the prior, which both filters have counted.

        The coefficients fix those of its modes that hold any. Its other modes become further unknowns.
        """
        domain, ours, theirs, count = self._domain, self._forecast.state, later.state, self._forecast.state.count
        others = split_modes(theirs.trends[count:])[1]
        fixing = np.linalg.pinv(theirs.trends[count:], 1e-9)
        # Each estimate has one row here, and then each unknown.
        loads = np.vstack([(ours.trends[:count] - theirs.trends[:count]) @ fixing, self._trend_modes @ fixing, others])
        self._trend_modes = np.pad(self._trend_modes, ((0, len(others)), (0, 0)))
        trends, their_anomalies = np.vstack([ours.trends[:count], self._trend_modes]), theirs.anomalies(domain)
        # The change in the field at which the anomaly would be zero, and at which it would be theirs.
        to_zero = domain.trend_fields(trends)
        to_zero[:count] -= ours.fields[:count]
        to_theirs = to_zero + np.tensordot(loads, their_anomalies[count:], 1)
        to_theirs[:count] += their_anomalies[:count]

        prior = linalg.pinvh(domain.terms.root.T @ domain.terms.root) if trends.size else np.zeros((0, 0))
        prior[:1, :1] *= not later.walks
        products = loads[count:] @ loads.T - trends[count:] @ prior @ trends.T
        self._vectors = np.pad(self._vectors, ((0, len(others)), (0, 0), (0, 0)))
        for sign, precision, changes in ((1, later.precision, to_theirs), (-1, domain.prior_precision, to_zero)):
            pushes = sign * stencils.multiply(precision, changes)
            self._information += sign * precision
            self._vectors += pushes
            products += domain.dot(changes[count:], pushes)
        self._gram = np.pad(self._gram, (0, len(others))) + products[:, count:]
        self._pulls = np.pad(self._pulls, ((0, len(others)), (0, 0))) - products[:, :count]
