"""Points, the sphere, area means, steps and windows, through the whole path."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from dense import assert_close
from scattered import PLAIN, Sphere, table
from scenes import FIXED, granule
from scipy import special

import upsweep
from upsweep.core.priors import FITTED
from upsweep.kernels.simulate import clouds, matern_field

# The bounds, the resolution, and a range in km.
PLACES = {
    "sea": ((10, 30, 27, 44), 1, 600),
    "date line": ((172, -10, -171, 3), 1, 600),
    "globe": ((-180, -90, 180, 90), 15, 9000),
    "cap": ((0, 60, 360, 90), 10, 2000),
}


def problem(place, prior):
    (west, south, east, north), resolution, length = PLACES[place]
    param = {"sd": 0.8, "noise_sd": 0.1, "anisotropy": 1.5, "angle": 20.0}
    param |= {
        name: value for name, value in {"range": length, "short_range": length / 3}.items() if name in FITTED[prior]
    }
    options = {"bounds": PLACES[place][0], "resolution": resolution, "prior": prior, "param": param, **PLAIN}
    return table(150, west, east + 360 * (east < west), south, north), options


@pytest.mark.parametrize("solver", [{"tile": 8}, {"window": 64, "tile": 8}], ids=["tree", "window"])
@pytest.mark.parametrize(
    ("place", "prior"), [*((place, "two-scale") for place in PLACES), ("sea", "membrane"), ("globe", "membrane")]
)
def test_maps_area_means_and_chosen_points_equal_dense_algebra(place, prior, solver):
    points, options = problem(place, prior)
    axes = upsweep.interpolate(points, **options).coords
    sphere, rng = Sphere(axes["lat"].values, axes["lon"].values), np.random.default_rng(1)
    height, labels = (xr.DataArray(rng.integers(0, n, sphere.grid.shape), axes, ("lat", "lon")) for n in (9, 3))
    oracle = sphere.kriging(points, prior, options["param"], height.values)
    options |= solver | {"covariate": height, "mean_over": labels}

    result = upsweep.interpolate(points, **options)
    assert_close(result.t.values.ravel(), sphere.pixels @ oracle.mean)
    assert_close(result.t_sd.values.ravel() ** 2, np.diag(sphere.pixels @ oracle.covariance @ sphere.pixels.T))
    weights = np.array([(np.cos(np.radians(labels.lat)) * (labels == label)).values.ravel() for label in range(3)])
    means = weights / weights.sum(axis=1, keepdims=True) @ sphere.pixels
    assert_close(result.t_mean.values, means @ oracle.mean)
    assert_close(result.t_mean_sd.values**2, np.diag(means @ oracle.covariance @ means.T))

    chosen = points[["lon", "lat"]][::2].assign(lat=points.lat[1::2].values)
    result, picker = (
        upsweep.interpolate(points, at=chosen, covariance=True, **options),
        sphere.picker(chosen.lat, chosen.lon),
    )
    assert result.t.dims == ("point",)
    assert_close(result.t.values, picker @ oracle.mean)
    assert_close(result.t_covariance.values, picker @ oracle.covariance @ picker.T)
    assert_close(result.t_sd.values**2, np.diag(result.t_covariance))
    assert_close(result.t_mean.values, means @ oracle.mean)


def test_correlation_follows_great_circles_over_the_pole_and_the_date_line():
    lon, lat = np.array([[0, 0], [8, 0], [178, 40], [-172, 43], [20, 86], [-160, 85], [100, 89], [0, -90], [70, -83]]).T
    # Beside so faint a measurement the posterior is the prior.
    faint = pd.DataFrame({"lon": [60.0, 61.0], "lat": [0.0, 0.0], "t": [1.0, -1.0]})
    result = upsweep.interpolate(
        faint, at=pd.DataFrame({"lon": lon, "lat": lat}), covariance=True, bounds=(-180, -90, 180, 90), resolution=2,
        prior="matern", trend="none", param={"sd": 1, "range": 2500, "noise_sd": 1000},
    )  # fmt: skip
    lon, lat = np.radians(lon), np.radians(lat)
    cosine = np.outer(np.sin(lat), np.sin(lat)) + np.outer(np.cos(lat), np.cos(lat)) * np.cos(lon[:, None] - lon)
    scaled = np.maximum(np.sqrt(8) * 6371 * np.arccos(np.minimum(cosine, 1)) / 2500, 1e-9)
    sd = result.t_sd.values
    np.testing.assert_allclose(result.t_covariance / np.outer(sd, sd), scaled * special.k1(scaled), atol=0.04)
    np.testing.assert_allclose(sd, 1, atol=0.06)


def test_either_longitude_convention_gives_one_map_and_the_axis_passes_180():
    points, options = problem("date line", "matern")
    del options["bounds"]
    east, west = (upsweep.interpolate(points.assign(lon=(points.lon + s) % 360 - s), **options) for s in (0, 180))
    assert (east.lon.values[0], east.lon.values[-1]) == (172.5, 188.5)
    xr.testing.assert_allclose(east, west)


@pytest.mark.parametrize("repeated", [False, True])
def test_a_global_grid_wraps(repeated):
    lon = np.arange(0, 360 + repeated, 10.0)
    values = np.cos(np.radians(lon)) * np.ones((7, 1)) + 0.1 * np.arange(7)[:, None]
    values[:, (lon < 35) | (lon > 355)] = np.nan
    data = xr.DataArray(values, {"lat": np.arange(30, -31, -10.0), "lon": lon}, name="t")
    options = {"prior": "matern", "param": {"sd": 1, "range": 9000, "noise_sd": 0.01}, "tile": 8}
    result = upsweep.interpolate(data, **options)
    np.testing.assert_allclose(result.t_sd.sel(lon=0), result.t_sd.sel(lon=30), rtol=0.02 if repeated else 1e-8)
    if repeated:
        np.testing.assert_allclose(result.t.sel(lon=0), result.t.sel(lon=360), atol=0.01)


@pytest.mark.parametrize("solver", [{"window": 0}, {}], ids=["tree", "window"])
def test_without_memory_each_step_is_its_own_map_and_an_empty_one_falls_back_on_the_prior(solver):
    points, options = problem("sea", "matern")
    points["time"] = np.repeat(pd.to_datetime(["2020-02-28 13:00", "2020-03-01 00:00"]), 75)
    apart = options | {"param": options["param"] | {"timescale_days": 0}}
    result = upsweep.interpolate(points, step="1D", samples=2, **apart, **solver)
    assert result.t_samples.dims == ("draw", "time", "lat", "lon")
    assert np.array_equal(result.time_bounds[:, 0], pd.date_range("2020-02-28", periods=3))
    sphere, level = Sphere(result.lat.values, result.lon.values), points.t.mean()
    for step, part in enumerate((points[:75], points[:0], points[75:])):
        oracle = sphere.kriging(
            part.assign(t=part.t - level), "matern", options["param"], ridge=1 / points.t.var(ddof=0)
        )
        assert_close(result.t.values[step].ravel(), level + sphere.pixels @ oracle.mean)
        assert_close(
            result.t_sd.values[step].ravel() ** 2, np.diag(sphere.pixels @ oracle.covariance @ sphere.pixels.T)
        )


@pytest.mark.parametrize("solver", [{}, {"window": 8}], ids=["tree", "windows"])
@pytest.mark.parametrize("prior", ["two-scale", "membrane"])
def test_samples_round_the_globe_have_the_posterior_covariance(prior, solver):
    points, options = problem("cap", prior)
    options |= {"resolution": 15, "tile": 8, **solver}
    count, result = 320, upsweep.interpolate(points[:20], samples=320, **options)
    sphere = Sphere(result.lat.values, result.lon.values)
    covariance = sphere.pixels @ sphere.kriging(points[:20], prior, options["param"]).covariance @ sphere.pixels.T
    white = np.linalg.solve(np.linalg.cholesky(covariance), (result.t_samples - result.t).values.reshape(count, -1).T)
    assert np.abs(white @ white.T / count - np.eye(len(white))).max() < 5.5 / np.sqrt(count)


def test_windows_agree_with_one_tree_and_their_samples_join():
    rng, shape = np.random.default_rng(0), (48, 640)
    height = matern_field(rng, shape, 10)
    values = 2 * height + matern_field(rng, shape, 150) + 0.05 * rng.normal(size=shape)
    values[clouds(rng, shape, 0.4, 30)] = values[:, 100:170] = np.nan
    labels = np.indices(shape)[1] // 300
    data = xr.Dataset({name: (("y", "x"), v) for name, v in (("t", values), ("height", height), ("labels", labels))})
    options = {"prior": "matern", "param": {"sd": 1, "range": 150, "noise_sd": 0.05}, "tile": 128}
    exact = upsweep.interpolate(data, covariate="height", mean_over="labels", **options)
    result = upsweep.interpolate(data, covariate="height", mean_over="labels", window=128, samples=8, **options)
    for name in ("t", "t_mean"):
        assert np.abs((result[name] - exact[name]) / exact[f"{name}_sd"]).max() < 0.05
        np.testing.assert_allclose(result[f"{name}_sd"], exact[f"{name}_sd"], rtol=0.01)
    jumps = (result.t_samples - result.t).diff("x").std(("draw", "y")).values
    assert jumps[127] < 1.2 * jumps[120:135].mean()


def test_holdout_scores_data_that_no_part_of_the_fit_saw():
    data = granule((36, 36))
    result = upsweep.interpolate(data, holdout="block:0.2", prior="matern")
    xr.testing.assert_allclose(result, upsweep.interpolate(data, prior="matern"))
    layers = xr.concat([data, data + 3], "layer")
    scores = json.loads(upsweep.interpolate(layers, holdout="pass:0.5", **FIXED).upsweep_validation)
    by_hand = upsweep.score(upsweep.interpolate(data, **FIXED), data + 3)
    assert abs(scores.pop("bias")) == pytest.approx(abs(by_hand.pop("bias")), rel=0.01)
    assert scores.pop("holdout") == "pass:0.5"
    assert scores == pytest.approx(by_hand, rel=0.01)
    blocks = json.loads(result.upsweep_validation)
    assert blocks["n"] == pytest.approx(0.2 * int(data.t.count()), rel=0.25)
    assert 0.4 < blocks["rmse"] < 1
    assert blocks["coverage"] > 0.85
