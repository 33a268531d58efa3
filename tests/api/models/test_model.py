"""`upsweep.fit`, and estimates that do not depend on what else is asked for."""

import dataclasses
import json
import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scenes import FIXED, cliff, granule, saved

import upsweep
from upsweep.cli import main
from upsweep.core.mesh import Mesh
from upsweep.deploy import cluster
from upsweep.kernels.field.parameters import Parameters
from upsweep.kernels.field.prior import Prior
from upsweep.kernels.field.variogram import semivariance
from upsweep.kernels.simulate import matern_field
from upsweep.kernels.tree.cholesky import Cholesky
from upsweep.storage.location import Location

KNOWN = {"prior": "matern", "param": {"sd": 1.0, "range": 30.0, "noise_sd": 0.1}}


def stations(count=150, seed=3):
    rng = np.random.default_rng(seed)
    x, y = rng.uniform(0, 100, (2, count))
    return pd.DataFrame({"x": x, "y": y, "t": np.sin(x / 15) * np.cos(y / 20) + 0.1 * rng.normal(size=count)})


def on_the_sphere(table):
    return table.assign(x=table.x / 10 + 175, y=table.y / 10 + 50).rename(columns={"x": "lon", "y": "lat"})


def in_days(table):
    return table.assign(time=pd.Timestamp("2020-01-01") + pd.to_timedelta(np.arange(len(table)) % 3, "D"))


NEAR = pd.DataFrame({"x": [20.0, 50.5, 99, 104, 106, -20], "y": [30.0, 60, 2, 50, 51, 130]})
FAR = pd.concat([NEAR, pd.DataFrame({"x": [700.0], "y": [300.0]})])


def assert_same(actual, expected, tolerance=1e-9):
    names = [name for name in actual.data_vars if name != "time_bounds"]
    assert names
    for name in names:
        assert actual[name].dims == expected[name].dims
        np.testing.assert_allclose(actual[name], expected[name], rtol=tolerance, atol=tolerance)
    for name in expected[names[0]].coords:
        np.testing.assert_array_equal(actual[name], expected[name])


@pytest.fixture(scope="module")
def model():
    return upsweep.fit(stations(), var="t")


def test_it_predicts_what_interpolate_does(model):
    expected = upsweep.interpolate(stations(), at=FAR, samples=2, seed=5)
    assert_same(model.predict(at=FAR, samples=2, seed=5), expected)
    assert_same(model.predict(at=FAR), expected)
    assert model.parameters == pytest.approx(json.loads(expected.upsweep_parameters))
    assert {"range", "range_se", "noise_sd", "trend_constant_se"} <= model.parameters.keys()


CASES = {
    "flipped grid": (granule().isel(y=slice(None, None, -1)).transpose("x", "y").expand_dims(time=[3.0]), FIXED),
    "maps": (
        granule().assign(c=lambda d: np.sin(d.x / 9) * d.y, sea=lambda d: d.x + d.y > 110),
        FIXED | {"var": "t", "covariate": "c", "mask": "sea"},
    ),
    "windows": (granule(), FIXED | {"window": 16, "tile": 16}),
    "slopes": (cliff(np.random.default_rng(0), 20, 0.3)[0], FIXED | {"var": "h", "barrier": "side", "slope_sd": 0.1}),
    "steps": (
        in_days(on_the_sphere(stations())),
        KNOWN
        | {"step": "1D", "resolution": 0.5, "bounds": (175, 50, -175, 60), "robust": True}
        | {"param": KNOWN["param"] | {"timescale_days": 0}},
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_its_own_grid_equals_interpolate_also_after_saving(name, tmp_path):
    data, options = CASES[name]
    model, expected = upsweep.fit(data, **options), upsweep.interpolate(data, **options, samples=1)
    model.save(tmp_path / "model.zarr")
    for each in (model, upsweep.Model.load(tmp_path / "model.zarr"), pickle.loads(pickle.dumps(model))):
        assert_same(each.predict(samples=1), expected, 1e-8)
        assert each.parameters == model.parameters
        assert repr(each) == repr(model)


def test_a_grid_gives_what_its_points_do(model):
    grid = model.predict(resolution=7, bounds=(-30, 20, 75, 55))
    assert grid.t.shape == (5, 15)
    points = model.predict(at=grid.t.to_dataframe().reset_index()[["x", "y"]])
    np.testing.assert_allclose(grid.t_sd.values.ravel(), points.t_sd)
    other = grid.transpose("x", "y").isel(y=slice(None, None, -1))
    for like in (other, other.t, xr.Dataset(coords={"x": other.x, "y": other.y})):
        assert_same(model.predict(like=like), other)


def test_a_swath_is_modelled_where_it_lies():
    data = granule().drop_vars(["y", "x"])
    row, column = np.indices(data.t.shape) / 10
    swath = data.assign_coords(lat=(data.t.dims, 40 + row + column / 3), lon=(data.t.dims, 10 + column - row / 3))
    model, crop = upsweep.fit(swath, **KNOWN), swath.isel(y=slice(8, None), x=slice(9, None))
    table = pd.DataFrame({"lat": crop.lat.values.ravel(), "lon": crop.lon.values.ravel()})
    found = model.predict(like=crop)
    np.testing.assert_allclose(found.t.values.ravel(), upsweep.interpolate(swath, at=table, **KNOWN).t)
    assert np.abs(found.t - crop.t).mean() < 0.2
    with pytest.raises(upsweep.RefusedError, match="shape must be the same"):
        upsweep.fit(data, **KNOWN).predict(like=data.isel(y=slice(8, None)))


def test_the_fitted_variogram_is_that_of_the_prior_that_is_solved():
    """With a strong, slanting direction and a short range below a pixel, it is far from a continuous prior's."""
    prior = Parameters(
        "two-scale",
        {"sd": 1, "range": 8, "short_range": 0.7, "anisotropy": 7, "angle": 55, "noise_sd": 1},
        (1, 1),
        100,
        1,
    ).coefficients(np.zeros(0))
    mesh, pulse = Mesh.regular((121, 121)), np.zeros((1, 121, 121))
    pulse[0, 60, 60] = 1
    covariance = Cholesky(Prior(mesh, prior, np.zeros(mesh.shape)).precision()).solve(pulse)[0]
    north, east = np.array([[0, 1, 1, -1, 3, 0, 7], [1, 0, 1, 1, 2, 6, 5]])
    expected = covariance[60, 60] - covariance[60 + north, 60 + east]
    np.testing.assert_allclose(semivariance(prior, mesh, north, east), expected, rtol=0.02)


def test_the_same_parameters_serve_other_data_and_params_from(model, tmp_path):
    other = stations(40, seed=9).rename(columns={"t": "u"})
    expected = upsweep.interpolate(other, at=NEAR, params_from=model, resolution=2)
    assert_same(model.predict(other, at=NEAR), expected)
    model.save(store := str(tmp_path / "model.zarr"))
    other.to_csv(table := str(tmp_path / "other.csv"), index=False)
    assert main(["interpolate", table, "-o", str(tmp_path / "o.nc"), "--params-from", store]) == 0
    found = json.loads(xr.load_dataset(tmp_path / "o.nc").upsweep_parameters)
    assert found["range"] == pytest.approx(model.parameters["range"])


def test_it_never_changes_and_shows_itself_as_text(tmp_path):
    data = granule().rename(t="<b>")
    model = upsweep.fit(data, **FIXED)
    before = model.predict()
    data["<b>"][:] = 0
    model.parameters["sd"] = 7
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.name = "u"
    assert model.parameters["sd"] == 1
    assert_same(model.predict(samples=1).drop_vars("<b>_samples"), before)
    assert "  range           12 coordinate units" in repr(model).splitlines()
    assert "<b>" not in model._repr_html_()
    assert "<th>noise_sd</th><td>0.2 K</td>" in model._repr_html_()


def test_a_saved_model_is_neither_lost_nor_misread(model, tmp_path):
    model.save(store := tmp_path / "model.zarr")
    with pytest.raises(upsweep.RefusedError, match="overwrite"):
        upsweep.fit(granule(), **FIXED).save(store)
    (store / "rows.value" / "c" / "0").unlink()
    with pytest.raises(upsweep.RefusedError, match="lost a chunk"):
        upsweep.Model.load(store)
    model.save(store)
    assert upsweep.Model.load(store).parameters == model.parameters
    with pytest.raises(upsweep.RefusedError, match="no saved model"):
        upsweep.Model.load(saved(model.predict(), tmp_path / "map.nc"))


def test_the_variogram_equals_brute_force_and_the_fit_follows_it():
    rng = np.random.default_rng(0)
    table = stations(60)
    found = upsweep.fit(table, **KNOWN).variogram(bins=4)
    (dx, dy, dt), ratio = (np.subtract.outer(c, c) for c in table.values.T), found.distance[1] / found.distance[0]
    for distance in found.distance.values:
        chosen = (np.abs(np.log(np.hypot(dx, dy).clip(1e-9) / distance)) < np.log(ratio.item()) / 2) & (
            np.abs(dx) < np.tan(np.pi / 8) * dy
        )
        assert found.pairs.sel(direction=90, distance=distance) == chosen.sum()
        assert found.empirical.sel(direction=90, distance=distance) == pytest.approx(np.mean(dt[chosen] ** 2) / 2)

    stretched = matern_field(rng, (330, 110), 12)[::3] + 0.1 * rng.normal(size=(110, 110))
    near = upsweep.fit(xr.DataArray(stretched, dims=("y", "x")), calibrate=False, local_amplitude=False).variogram()
    near = near.where((near.pairs > 500) & (near.distance < 10))
    assert near.fitted.count() > 12
    assert (np.abs(np.log(near.fitted / near.empirical)).fillna(0) < 0.3).all()
    assert (near.fitted.sel(direction=90) / near.fitted.sel(direction=0)).max() > 2


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda _: upsweep.fit(stations(), at=NEAR), "give it to the model's predict"),
        (lambda _: upsweep.fit(stations(), cluster="local"), "give it to interpolate"),
        (lambda _: upsweep.fit(granule(), prior="fractal"), "use interpolate"),
        (lambda model: model.predict(at=on_the_sphere(NEAR)), "on x and y"),
        (lambda model: model.predict(at=NEAR, resolution=1), "give one of"),
        (lambda model: model.predict(NEAR), "positions go in at="),
        (lambda model: model.predict(at=NEAR, sample=2), "only with other data"),
        (lambda model: model.predict(resolution=1e-6), "too fine|over the limit"),
        (lambda model: model.save("model.nc"), "must end in .zarr"),
    ],
)
def test_refusals(model, call, cause):
    with pytest.raises(upsweep.RefusedError, match=cause):
        call(model)


DAILY = {"step": "1D", "param": KNOWN["param"] | {"timescale_days": 3, "diffusivity": 1, "level_sd": 0.1}}


@pytest.mark.parametrize(
    ("retrieval", "change", "options"),
    [
        ("interpolate", lambda table: table, {"covariance": True}),
        ("interpolate", lambda table: table, {"trend": "linear"}),
        ("interpolate", lambda table: table, {"window": 32, "tile": 32, "covariance": True}),
        ("altimetry", on_the_sphere, {"mask": "none"}),
        ("assimilate", lambda table: table, DAILY | {"pattern": False}),
    ],
)
def test_a_far_point_changes_no_other(retrieval, change, options):
    data, run = change(in_days(stations())), getattr(upsweep, retrieval)
    near, far = (run(data, at=change(at), samples=2, **KNOWN | options) for at in (NEAR, FAR))
    assert np.isfinite(near.t_sd).all()
    assert np.isfinite(far.t_sd).all() == ("trend" not in options)
    assert_same(near[["t", "t_sd", "t_samples"]], far.isel(point=slice(-1)), 1e-12)
    if "covariance" in options:
        np.testing.assert_allclose(np.sqrt(np.diag(far.t_covariance)), far.t_sd, rtol=0.02)


@pytest.mark.parametrize("spherical", [False, True])
def test_beyond_the_data_it_agrees_with_a_grid_that_reaches_there(spherical):
    away = np.array([3.0, 8, 15, 30, 60, 100])
    at = pd.DataFrame({"x": np.r_[100 + away, -away, 40, 42], "y": np.r_[50 + 0 * away, -away, 150, 150]})
    change, bounds = (on_the_sphere, (162, 37, 198, 73)) if spherical else (lambda table: table, (-130, -130, 230, 230))
    options = {"prior": "matern", "param": KNOWN["param"] | {"range": 300 if spherical else 30}, "covariance": True}
    options |= {"at": change(at), "resolution": 0.25 if spherical else 2.5}
    ours = upsweep.interpolate(change(stations()), **options, samples=300)
    wide = upsweep.interpolate(change(stations()), **options, bounds=bounds)
    assert (np.abs(ours.t - wide.t) < 0.1 * wide.t_sd).all()
    assert (ours.t_sd > 0.95 * wide.t_sd).all()
    assert (ours.t_sd < 1.2 * wide.t_sd).all()
    np.testing.assert_allclose(ours.t_covariance, wide.t_covariance, atol=0.3)
    np.testing.assert_allclose(np.cov(ours.t_samples.T), ours.t_covariance, atol=0.35)


def test_area_means_and_the_default_grid_leave_out_the_border():
    labels = xr.DataArray(np.ones((2, 2)), {"y": [-500.0, 500], "x": [-500.0, 500]}, name="all")
    alone, beside = (upsweep.interpolate(stations(), mean_over=labels, at=at, **KNOWN) for at in (None, FAR))
    np.testing.assert_allclose(beside.t_mean_sd, alone.t_mean_sd, rtol=0.05)
    np.testing.assert_allclose(beside.t_mean, alone.t_mean, atol=0.1 * alone.t_mean_sd.item())
    assert_same(upsweep.fit(stations(), **KNOWN).predict(), alone, 0.03)


def test_a_small_input_touches_no_scheduler_and_no_scratch(tmp_path, monkeypatch):
    written, save = [], Location.save_arrays
    monkeypatch.setattr(cluster, "connect", None)
    monkeypatch.setattr(Location, "zarr_array", None)
    monkeypatch.setattr(
        Location, "save_arrays", lambda self, **arrays: written.append(self.name) or save(self, **arrays)
    )
    upsweep.interpolate(granule(), tmp_path / "o.zarr", tile=16, scratch=tmp_path / "scratch", prior="matern")
    # A stopped run resumes from it.
    assert written == ["model.npz"]
    assert not (tmp_path / "scratch").exists()
