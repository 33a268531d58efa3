"""The whole path, from a dataset through Zarr and the task graphs, against dense algebra."""

import json

import numpy as np
import pytest
import xarray as xr
from dense import Kriging, assert_close, dense_precision, on_pixels
from scenes import FIXED, granule

import upsweep
from upsweep.core.mesh import MARGIN, Mesh
from upsweep.core.priors import FITTED
from upsweep.kernels.field.parameters import Parameters


def kriging(dataset, prior, param, regressors):
    """For a dataset whose pixels are 2 wide. The margin is integrated out."""
    mesh = Mesh.regular(dataset.t.shape).with_margin()
    in_pixels = {name: value / 2 if "range" in name else value for name, value in param.items()}
    model = Parameters(prior, in_pixels, (1.0, 1.0), 100).coefficients(np.zeros(0))
    inside = np.pad(np.ones(dataset.t.shape, bool), MARGIN).ravel()
    padded = dense_precision(mesh, model, np.zeros(mesh.shape))
    link = padded[np.ix_(~inside, inside)]
    precision = padded[np.ix_(inside, inside)] - link.T @ np.linalg.solve(padded[np.ix_(~inside, ~inside)], link)
    variance = dataset.get("t_sd", 0 * dataset.t).values ** 2 + param["noise_sd"] ** 2
    return Kriging(precision, *on_pixels(dataset.t.values[None], variance[None]), np.array(regressors))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("prior", FITTED)
def test_the_graph_equals_dense_algebra(prior, seed):
    rng = np.random.default_rng([seed, len(prior)])
    shape = tuple(rng.integers(9, 27, 2))
    data = granule(shape, seed)
    data["t_sd"] = ("y", "x"), rng.uniform(0, 0.4, shape)
    data["height"] = ("y", "x"), rng.normal(500, 100, shape)
    data["sea"] = ("y", "x"), rng.random(shape) < 0.9
    param = {"sd": 0.8, "noise_sd": 0.1, "anisotropy": 2.0, "angle": -30.0}
    param |= {name: value for name, value in {"range": 20.0, "short_range": 5.0}.items() if name in FITTED[prior]}
    trend = {"thin-plate": "linear", "membrane": "constant"}.get(prior, ["none", "constant", "linear"][seed])
    columns = [np.ones(shape), *np.indices(shape)][: {"none": 0, "constant": 1, "linear": 3}[trend]]
    oracle = kriging(data.where(data.sea), prior, param, [*columns, data.height.values / 100])

    result = upsweep.interpolate(
        data, prior=prior, param=param, trend=trend, covariate="height", mask="sea",
        tile=int(rng.integers(8, 14)), local_amplitude=False, calibrate=False,
    )  # fmt: skip

    sea = data.sea.values
    assert np.array_equal(np.isfinite(result.t), sea)
    assert np.array_equal(np.isfinite(result.t_sd), sea)
    assert_close(result.t.values[sea], oracle.mean[sea.ravel()])
    np.testing.assert_allclose(result.t_sd.values[sea] ** 2, np.diag(oracle.covariance)[sea.ravel()], rtol=1e-8)
    reported = json.loads(result.upsweep_parameters)
    assert reported["covariate_height"] == pytest.approx(oracle.trend[-1] / 100, rel=1e-7)
    assert reported["covariate_height_se"] == pytest.approx(oracle.trend_covariance[-1, -1] ** 0.5 / 100, rel=1e-7)


@pytest.mark.slow
def test_samples_have_the_posterior_covariance():
    data = granule((11, 18))
    data.t[:, 7:] = np.nan  # so that the trend's uncertainty matters
    oracle = kriging(data, "matern", FIXED["param"], [np.ones((11, 18)), *np.indices((11, 18))])
    count = 1600
    result = upsweep.interpolate(data, **FIXED, trend="linear", tile=8, samples=count)
    deviations = result.t_samples.values.reshape(count, -1) - oracle.mean
    white = np.linalg.solve(np.linalg.cholesky(oracle.covariance), deviations.T)
    assert np.abs(white.mean(axis=1)).max() < 4.5 / np.sqrt(count)
    assert np.abs(white @ white.T / count - np.eye(len(white))).max() < 6 / np.sqrt(count)
    np.testing.assert_allclose(deviations.std(axis=0), result.t_sd.values.ravel(), rtol=0.06)


def test_the_seed_moves_the_samples_alone_and_more_samples_extend_them():
    few, more, other = (
        upsweep.interpolate(granule(), **FIXED, tile=8, samples=samples, seed=seed)
        for samples, seed in ((2, 0), (20, 0), (2, 1))
    )
    np.testing.assert_allclose(more.t_samples[:2], few.t_samples, rtol=1e-12)
    xr.testing.assert_equal(few.t_sd, other.t_sd)
    assert np.abs(few.t_samples - other.t_samples).min() > 0


@pytest.mark.slow
def test_tiles_leave_no_seams_with_a_local_amplitude():
    data = granule((64, 70))
    data["t"] = (data.t - 10) * np.where(data.x > 60, 8, 1)
    small, large = (upsweep.interpolate(data, prior="matern", local_amplitude=True, tile=tile) for tile in (16, 256))
    assert json.loads(small.upsweep_fit)["local_amplitude"]["most"] > 2
    xr.testing.assert_allclose(small, large, rtol=1e-8, atol=1e-9)


def test_the_dashboard_names_each_stage(client, on_the_cluster):
    upsweep.interpolate(granule(), tile=8)
    names = set(client.run_on_scheduler(lambda dask_scheduler: list(dask_scheduler.task_prefixes)))
    assert {"fit-likelihood", "upward-subtree", "upward-merge", "downward-split", "downward-subtree"} <= names
