"""Between a field's physical units and the kernels', in which data and regressors are of size 1."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from upsweep.core.errors import RefusedError
from upsweep.core.grid import Axis, Grid
from upsweep.core.link import Link
from upsweep.core.priors import AMOUNTS, LENGTHS, OF_PASSES, TrendName
from upsweep.core.regression import Regression


@dataclass(frozen=True, eq=False)
class Scaling:
    """`columns` picks the regressors from (1, y, x, covariates...); each is shifted and divided.

    `offset` and `scale` are those of the values after their `link`, less any `regression`.
    """

    grid: Grid
    offset: float
    scale: float
    names: tuple[str, ...]
    columns: np.ndarray
    centres: np.ndarray
    spreads: np.ndarray
    link: Link = Link()  # noqa: RUF009  (it is frozen)
    regression: Regression | None = None

    @classmethod
    def of(
        cls,
        grid: Grid,
        mean: np.ndarray,
        covariance: np.ndarray,
        trend: TrendName,
        covariates: list[str],
        fallback_scale: float | None,
        subject: str,
    ) -> Scaling:
        """From the measurements' moments of (value, y, x, covariates...)."""
        has_level = trend != "none"
        centres = mean * has_level
        moments = covariance + np.outer(mean - centres, mean - centres)
        offset, scale = float(centres[0]), fallback_scale or float(np.sqrt(moments[0, 0]))
        # The value's row and column now stand for the constant regressor.
        centres[0], moments[0], moments[:, 0] = 0, 0, 0
        moments[0, 0] = 1
        slopes = [trend == "linear" and length > 1 for length in grid.shape]
        slopes[1] &= not grid.wraps
        columns = np.flatnonzero([has_level, *slopes, *(True for _ in covariates)])
        names = ["trend_constant", "trend_y", "trend_x", *(f"covariate_{name}" for name in covariates)]
        spreads = np.sqrt(np.diag(moments))[columns]
        flat = spreads <= 1e-12 * np.abs(centres[columns])
        if len(columns) and (
            flat.any() or np.linalg.eigvalsh(moments[np.ix_(columns, columns)] / np.outer(spreads, spreads))[0] < 1e-8
        ):
            raise RefusedError(
                f"{subject} cannot tell apart {', '.join(names[i] for i in columns)}: where it is measured, one is "
                "constant or follows from the others; drop a --covariate, or use a simpler --trend or --prior"
            )
        return cls(grid, offset, scale, tuple(names[i] for i in columns), columns, centres[columns], spreads)

    def saved(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """With its grid, as JSON and arrays."""
        grid = self.grid
        text = {
            "axes": [[axis.dim, axis.descending, axis.labelled, axis.lone_step] for axis in (grid.y, grid.x)],
            "surface": [grid.spherical, grid.planar_unit],
            "scaling": [self.offset, self.scale, self.names],
            "link": self.link.notes(),
            "regression": self.regression and self.regression.saved(),
        }
        arrays = {key: getattr(self, key) for key in ("columns", "centres", "spreads")}
        return text, {"y": grid.y.positions, "x": grid.x.positions, **arrays}

    @classmethod
    def of_saved(cls, text: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Scaling:
        y, x = (Axis(dim, arrays[key], *rest) for key, (dim, *rest) in zip("yx", text["axes"], strict=True))
        offset, scale, names = text["scaling"]
        columns, centres, spreads = (arrays[key] for key in ("columns", "centres", "spreads"))
        regression = Regression.of_saved(text["regression"]) if text.get("regression") else None
        link = Link.of_notes(text.get("link", {}))
        return cls(
            Grid(y, x, *text["surface"]), offset, scale, tuple(names), columns, centres, spreads, link, regression
        )

    def regressors(self, rows: np.ndarray, columns: np.ndarray, covariates: np.ndarray) -> np.ndarray:
        y, x = self.grid.y.positions[rows], self.grid.x.positions[columns]
        everything = np.array(np.broadcast_arrays(1.0, y[:, None], x, *covariates))
        return np.nan_to_num((everything[self.columns] - self.centres[:, None, None]) / self.spreads[:, None, None])

    @property
    def covariate_count(self) -> int:
        """They are the last regressors."""
        return int((self.columns > 2).sum())

    @property
    def edges(self) -> tuple[float, float]:
        """Where values begin to be censored, in the kernels' units."""
        if self.link.is_plain:
            return -np.inf, np.inf
        low, high = (self.link.forward([self.link.floor, self.link.ceiling]) - self.offset) / self.scale
        return float(low), float(high)

    def to_kernel(self, parameters: Mapping[str, float]) -> dict[str, float]:
        return {name: value / self._unit(name) for name, value in parameters.items()}

    def to_physical(self, parameters: Mapping[str, float]) -> dict[str, float]:
        return {name: value * self._unit(name) for name, value in parameters.items()}

    def trend_parameters(self, mean: np.ndarray, sd: np.ndarray) -> dict[str, float]:
        """The constant is the trend's value at the measurements' mean position and mean covariates.

        Fewer coefficients than regressors are those of the last ones. Any more are of sensors.
        """
        mean, sd = mean[: len(self.names)], sd[: len(self.names)]
        first = len(self.names) - len(mean)
        parameters = {}
        for name, value, error, spread in zip(self.names[first:], mean, sd, self.spreads[first:], strict=True):
            parameters[name] = float(value * self.scale / spread + self.offset * (name == "trend_constant"))
            parameters[f"{name}_se"] = float(error * self.scale / spread)
        return parameters

    def _unit(self, name: str) -> float:
        return self.scale if name in AMOUNTS + OF_PASSES else self.grid.pixel_length if name in LENGTHS else 1.0
