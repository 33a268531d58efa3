import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from dense import Kriging, assert_close
from scattered import PLAIN, Sphere
from scipy import linalg, ndimage

import upsweep
from upsweep.examples.simulations import simulated_tracks, with_shared_errors

PARAM = {"sd": 0.8, "range": 600.0, "noise_sd": 0.2}
SHARED = {"pass_sd": 0.5, "pass_tilt_sd": 0.3, "arc_sd": 0.25, "long_arc_sd": 0.35}
OPTIONS = {"prior": "matern", "robust": False, "resolution": 1, "tile": 8, **PLAIN}


def meridians(lons, south, north, count=25):
    """Passes whose distance along the track is plain to see."""
    rng = np.random.default_rng(1)
    lon, lat = np.repeat(lons, count), rng.uniform(south, north, count * len(lons))
    passes = np.repeat(np.arange(len(lons)), count)
    values = np.sin(np.radians(9 * lon)) + rng.normal(0, 0.5, len(lons))[passes] + rng.normal(0, 0.3, len(lat))
    times = pd.Timestamp("2022-01-01") + pd.to_timedelta(passes, "h")
    return pd.DataFrame({"lon": lon, "lat": lat, "pass": passes, "time": times, "t": values})


def columns(points, arc_km):
    """The offsets come first."""
    members, lat = np.eye(points["pass"].max() + 1)[points["pass"]], np.radians(points.lat.values)
    middle = np.arctan2(np.sin(lat) @ members, np.cos(lat) @ members)
    north, along = (6371.0088 * (lat - members @ centre) for centre in (lat @ members / members.sum(axis=0), middle))
    found = [SHARED["pass_sd"] * members, SHARED["pass_tilt_sd"] * members * north[:, None] / 1000]
    for name, spacing in (("arc_sd", arc_km), ("long_arc_sd", 5 * arc_km)):
        for knot in np.arange(along.min() // spacing, along.max() // spacing + 2):
            away = np.minimum(np.abs(along / spacing - knot), 1)
            found.append(SHARED[name] * members * np.cos(np.pi / 2 * away)[:, None])
    return np.hstack(found)


def oracle_of(points, result, param=PARAM):
    """Its unknowns are the field, and then the coefficients."""
    sphere = Sphere(result.lat.values, result.lon.values)
    shared, precision = columns(points, sphere.grid.pixel_length), sphere.precision("matern", param)
    rows, count = np.hstack([sphere.picker(points.lat, points.lon), shared]), shared.shape[1]
    oracle = Kriging(
        linalg.block_diag(precision, np.eye(count)), rows, points.t.values,
        np.full(len(points), param["noise_sd"] ** 2), np.r_[np.ones(len(precision)), np.zeros(count)][None],
    )  # fmt: skip
    return oracle, np.pad(sphere.pixels, ((0, 0), (0, count))), np.eye(rows.shape[1])[len(precision) :], rows


@pytest.mark.parametrize(
    ("bounds", "resolution", "window"),
    [((10, 30, 22, 39), 1, None), ((10, 30, 22, 39), 1, 0), ((0, 30, 360, 75), 15, 0)],
)
def test_a_map_with_passes_equals_dense_algebra(bounds, resolution, window):
    west, south, east, north = bounds
    points = meridians(np.linspace(west + 0.7, east - 0.8, 6), south + 0.5, north - 0.5)
    options = OPTIONS | {"bounds": bounds, "resolution": resolution, "window": window, "param": PARAM | SHARED}
    lat, lon = np.arange(south, north, resolution), np.arange(west, east, resolution)
    area = xr.DataArray(np.zeros((len(lat), len(lon))), {"lat": lat + resolution / 2, "lon": lon + resolution / 2})
    result = upsweep.altimetry(points, samples=160 * (window is None), mean_over=area.rename("area"), **options)
    oracle, pixels, coefficients, _ = oracle_of(points, result)
    weights = np.repeat(np.cos(np.radians(result.lat.values)), result.lon.size)[None]
    offsets = SHARED["pass_sd"] * coefficients[:6]
    for name, rows in (("t", pixels), ("t_mean", weights / weights.sum() @ pixels), ("pass_error", offsets)):
        assert_close(result[name].values.ravel(), rows @ oracle.mean, 1e-6)
        assert_close(result[f"{name}_sd"].values.ravel() ** 2, np.diag(rows @ oracle.covariance @ rows.T), 1e-6)
    if window is None:
        np.testing.assert_allclose((result.t_samples - result.t).std("draw"), result.t_sd, rtol=0.25)


def test_residuals_leave_one_out_but_keep_its_pass():
    points = meridians(np.linspace(10.7, 21.2, 6), 30.5, 38.5)
    options = {"bounds": (10, 30, 22, 39), "param": PARAM | SHARED | {"noise_sd": 0.4}, "robust": True, "mask": "none"}
    result = upsweep.altimetry(points, **OPTIONS | options)
    oracle, _, _, rows = oracle_of(points, result, options["param"])
    residual, left = points.t.values - rows @ oracle.mean, 0.16 - np.diag(rows @ oracle.covariance @ rows.T)
    assert_close(result.residual, residual, 1e-6)
    assert_close(result.normalised_residual, residual / np.sqrt(left), 1e-6)
    assert (np.abs(result.pass_time.values - points.time.unique()) < np.timedelta64(1, "s")).all()


@pytest.mark.parametrize(
    ("retrieval", "solver"), [(upsweep.interpolate, {}), (upsweep.interpolate, {"window": 16}), (upsweep.altimetry, {})]
)
def test_the_error_of_the_sensors_biases_is_in_the_map(retrieval, solver):
    points = meridians(np.linspace(10.7, 21.2, 6), 30.5, 38.5).assign(sensor=np.repeat(["a", "b"], 75))
    has_passes = retrieval is upsweep.altimetry
    options = {"bounds": (10, 30, 22, 39), "param": PARAM | (SHARED if has_passes else {}), "support": "point"}
    result = retrieval(points, reference_sensor="a", mask="none", **OPTIONS | options | solver)
    sphere, of_b = Sphere(result.lat.values, result.lon.values), (points.sensor == "b").values[:, None]
    shared = columns(points, sphere.grid.pixel_length) * has_passes
    # Each sensor's offset is expected within the data's sd.
    shared = np.hstack([shared, points.t.values.std() * np.sqrt(2) * of_b])
    precision, count = sphere.precision("matern", PARAM), shared.shape[1]
    oracle = Kriging(
        linalg.block_diag(precision, np.eye(count)), np.hstack([sphere.picker(points.lat, points.lon), shared]),
        points.t.values, result.sensor_noise_sd.values[of_b[:, 0] * 1] ** 2,
        np.r_[np.ones(len(precision)), np.zeros(count)][None],
    )  # fmt: skip
    pixels = np.pad(sphere.pixels, ((0, 0), (0, count)))
    assert_close(result.t.values.ravel(), pixels @ oracle.mean, 0.005)
    assert_close(result.t_sd.values.ravel() ** 2, np.diag(pixels @ oracle.covariance @ pixels.T), 0.005)


def test_track_sd_is_refused_in_favour_of_its_successor():
    with pytest.raises(upsweep.RefusedError, match="pass_sd"):
        upsweep.altimetry(meridians([11, 12], 30, 35), param={"track_sd": 0.1})


def test_windows_round_the_globe_agree_with_one_tree():
    points = meridians(np.arange(2.0, 360, 31), 31, 69)
    options = OPTIONS | {"bounds": (0, 30, 360, 70), "resolution": 5, "mask": "none", "param": PARAM | SHARED}
    whole, windows = (upsweep.altimetry(points, **options, window=window) for window in (0, 40))
    for name in ("t", "t_sd", "pass_error", "pass_error_sd"):
        assert_close(windows[name], whole[name], 0.01)


@pytest.mark.parametrize("smoothing", [0, 2.2])
def test_filtered_tracks_get_white_noise(smoothing):
    tracks = simulated_tracks(np.random.default_rng(0))[0]
    tracks.sla.values = ndimage.gaussian_filter(tracks.sla.values, smoothing)
    result = upsweep.altimetry(tracks, bounds=(-56, 28, -48, 36), **OPTIONS | {"param": PARAM | SHARED})
    sd = json.loads(result.upsweep_parameters)["filtered_noise_sd"]
    assert 0.005 < sd < 0.015 if smoothing else sd == 0


@pytest.mark.slow
def test_biased_missions_and_passes_cost_a_quiet_sea_little():
    tracks, truth = simulated_tracks(rng := np.random.default_rng(0), quiet=True)
    spoilt, offsets = with_shared_errors(rng, tracks, 0.05, 0.03)
    options = {"bounds": (-60, 25, -40, 41), "reference_sensor": "A"}
    clean = upsweep.altimetry(tracks, bounds=options["bounds"])
    result = upsweep.altimetry(spoilt, holdout="pass:0.2", **options)
    before, after = (upsweep.score(each, truth, var="sla", exact_truth=True) for each in (clean, result))
    assert after["rmse"] < 1.2 * before["rmse"]
    assert min(after["coverage"], json.loads(result.upsweep_validation)["coverage"]) > 0.92
    assert json.loads(clean.upsweep_parameters)["pass_sd"] < 0.004
    assert json.loads(result.upsweep_parameters)["pass_sd"] == pytest.approx(offsets.std(), rel=0.1)
    assert result.sla_sd.noise_sd == pytest.approx(np.hypot(0.03, offsets.std()), rel=0.1)
    assert np.mean(np.abs(result.pass_error - offsets) < 1.96 * result.pass_error_sd) > 0.9
    xr.testing.assert_allclose(upsweep.altimetry(spoilt, params_from=result, **options).sla, result.sla, atol=2e-3)
