import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import cross_val_score
from sklearn.utils.estimator_checks import estimator_checks_generator

import upsweep
from upsweep.sklearn import Regressor

KNOWN = {"prior": "matern", "param": {"sd": 1.0, "range": 30.0, "noise_sd": 0.2}}


def stations(count=120):
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.uniform(0, 100, (count, 2)), rng.normal(size=count)])
    return X, np.sin(X[:, 0] / 15) * np.cos(X[:, 1] / 20) + 0.2 * rng.normal(size=count)


@pytest.mark.slow
def test_it_passes_scikit_learns_own_checks():
    checks = list(estimator_checks_generator(Regressor(prior="matern")))
    assert len(checks) > 40
    for estimator, check in checks:
        # This one needs an environment variable, and skips itself.
        if check.func.__name__ != "check_array_api_input":
            check(estimator)


def test_it_is_the_model_and_finds_its_columns_by_name():
    X, y = stations()
    table = pd.DataFrame({"lat": X[:, 1] / 10, "lon": X[:, 0] / 10})
    expected = upsweep.fit(table.assign(t=y), **KNOWN).predict(at=table + 0.3)
    for regressor, given in ((Regressor(**KNOWN), table), (Regressor(**KNOWN, spherical=True), X[:, :2] / 10)):
        mean, sd = regressor.fit(given, y).predict(given + 0.3, return_std=True)
        np.testing.assert_allclose([mean, sd], [expected.t, expected.t_sd])
    assert cross_val_score(Regressor(**KNOWN), X[:, :2], y, cv=3).min() > 0.4


def test_covariates_equal_dense_universal_kriging():
    X, y = stations(50)
    y, train = y + 3 * X[:, 2], np.arange(50) < 40
    options = KNOWN | {"resolution": 5, "bounds": (-5, -5, 105, 105)}
    mean, sd = Regressor(**options).fit(X[train], y[train]).predict(X[~train], return_std=True)

    # One measurement of no weight leaves the prior's covariance.
    places = pd.DataFrame(X[:, :2], columns=["x", "y"])
    blank = places[:1].assign(t=1.0, t_sd=1e5)
    prior = upsweep.interpolate(blank, at=places, covariance=True, trend="none", **options).t_covariance.values
    design = np.column_stack([np.ones(50), X[:, 2]])
    system = np.block([[prior[:40, :40] + 0.04 * np.eye(40), design[:40]], [design[:40].T, np.zeros((2, 2))]])
    right = np.vstack([prior[:40, 40:], design[40:].T])
    weights = np.linalg.solve(system, right)
    np.testing.assert_allclose(mean, y[:40] @ weights[:40], atol=1e-6)
    np.testing.assert_allclose(sd**2, np.diag(prior)[40:] - np.sum(weights * right, axis=0), atol=1e-6)
