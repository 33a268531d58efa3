"""`upsweep.sklearn.Regressor`: a field's model among scikit-learn's estimators."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from upsweep.core.errors import RefusedError
from upsweep.models.model import Model, fit
from upsweep.storage.inputs.held import HeldRows

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError("upsweep.sklearn needs scikit-learn 1.6 or later; run `pip install scikit-learn`") from error

__all__ = ["Regressor"]
_NAMES = {"x": ("x", "easting"), "y": ("y", "northing"), "lon": ("lon", "longitude"), "lat": ("lat", "latitude")}


class Regressor(RegressorMixin, BaseEstimator):
    """Kriging with fitted parameters and checked error bars.

    The positions are the columns of X that are named x and y, or lon and lat. Without such names they are its first
    two: x and y, or if `spherical`, longitude and latitude. Other columns are covariates, whose coefficients are in
    `coef_` and whose uncertainty is part of the error. The other arguments are those of `upsweep.fit`, and its result
    is `model_`.
    """

    def __init__(
        self, prior: str = "two-scale", trend: str = "constant", resolution: float | None = None, bounds: Any = None,
        param: dict[str, float] | None = None, local_amplitude: bool | None = None, calibrate: bool | None = None,
        spherical: bool = False,
    ) -> None:  # fmt: skip
        self.prior, self.trend, self.resolution, self.bounds, self.param = prior, trend, resolution, bounds, param
        self.local_amplitude, self.calibrate, self.spherical = local_amplitude, calibrate, spherical

    def fit(self, X: Any, y: Any) -> Regressor:
        X, y = validate_data(self, X, y, y_numeric=True, dtype=float, ensure_min_samples=2)
        self.position_columns_ = self._position_columns()
        # upsweep counts a repeated row once.
        kept = np.sort(np.unique(np.column_stack([X, y]), axis=0, return_index=True)[1])
        (places, covariates), y = self._split(X[kept]), np.asarray(y, float)[kept]
        self.covariate_means_ = covariates.mean(axis=0)
        covariates = covariates - self.covariate_means_
        self.coef_ = np.linalg.lstsq(covariates, y - y.mean())[0]
        options = {name: value for name, value in self.get_params().items() if name != "spherical"}
        if covariates.shape[1]:
            # The regression needs a model that is linear in the values.
            options |= {"transform": "none", "limits": "none", "robust": False}
        self.model_ = fit(places.assign(value=y - covariates @ self.coef_), var="value", quiet=True, **options)
        self._kriged: list[Model] = []
        if covariates.shape[1]:
            self._regress(places, y, covariates)
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """With `return_std`, also the standard error of the noise-free field."""
        check_is_fitted(self)
        places, covariates = self._split(validate_data(self, X, dtype=float, reset=False))
        result, covariates = self.model_.predict(at=places), covariates - self.covariate_means_
        mean, sd = result.value.values + covariates @ self.coef_, result.value_sd.values
        if not return_std:
            return mean
        if self._kriged:
            missed = covariates - np.transpose([each.predict(at=places).value for each in self._kriged])
            sd = np.sqrt(sd**2 + np.einsum("ni,ij,nj->n", missed, self.coef_covariance_, missed))
        return mean, sd

    def _regress(self, places: pd.DataFrame, y: np.ndarray, covariates: np.ndarray) -> None:
        """By generalised least squares. What kriging leaves of a column, over the noise, is S⁻¹ times that column."""
        fitted = self.model_._fitted
        assert fitted.data.points
        rows = fitted.data.points.read(fitted.data.whole, None)
        if len(rows["id"]) != len(y):
            raise RefusedError("with covariates, every row must lie within bounds; widen them, or drop those rows")

        def kriged(values: np.ndarray) -> Model:
            points = HeldRows(rows | {"value": values[rows["id"].astype(int)]}, None)
            return Model(replace(fitted, data=replace(fitted.data, points=points)))

        self._kriged = [kriged(column) for column in covariates.T]
        noise = fitted.model.coefficients.noise_variance * fitted.data.scaling.scale**2
        weighted = (covariates.T - [each.predict(at=places).value for each in self._kriged]) / noise
        self.coef_covariance_ = np.linalg.pinv((weighted @ covariates + covariates.T @ weighted.T) / 2, 1e-10, True)
        self.coef_ = self.coef_covariance_ @ weighted @ y
        self.model_ = Model(kriged(y - covariates @ self.coef_)._fitted.with_trend_reported())

    def _position_columns(self) -> dict[str, int]:
        names = [str(name).lower() for name in getattr(self, "feature_names_in_", ())]
        found = {axis: names.index(name) for axis, usual in _NAMES.items() for name in usual if name in names}
        for axes in (("lon", "lat"), ("x", "y")):
            if found.keys() >= set(axes):
                return {axis: found[axis] for axis in axes}
        return dict(zip(("lon", "lat") if self.spherical else "xy", range(min(2, self.n_features_in_)), strict=False))

    def _split(self, X: np.ndarray) -> tuple[pd.DataFrame, np.ndarray]:
        """One column alone is a line."""
        columns = self.position_columns_
        places = {"lat" if "lon" in columns else "y": 0.0} | {axis: X[:, index] for axis, index in columns.items()}
        return pd.DataFrame(places), np.delete(X, list(columns.values()), axis=1)
