import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from dense import Kriging, assert_close
from scattered import PLAIN, Sphere, table
from scipy import linalg

import upsweep
from upsweep.examples.simulations import simulated_tracks

PARAM = {"sd": 0.8, "range": 600.0, "noise_sd": 0.1}
OPTIONS = {"prior": "matern", "robust": False, "resolution": 1, "tile": 8, **PLAIN}


def on(result, values, name="field", **attrs):
    return xr.DataArray(values, {"lat": result.lat, "lon": result.lon}, name=name, attrs=attrs)


@pytest.mark.parametrize("solver", [{}, {"window": 8}], ids=["tree", "windows"])
def test_currents_and_their_errors_equal_dense_algebra(solver):
    points, options = table(150, 10, 27, -14, 7), OPTIONS | solver | {"param": PARAM | {"rossby": 1}}
    result = upsweep.altimetry(points, currents=True, **options)
    sphere, (lat, lon) = (
        Sphere(result.lat.values, result.lon.values),
        np.meshgrid(result.lat, result.lon, indexing="ij"),
    )
    decay = np.repeat((np.sin(np.radians(sphere.lat)) ** 2 + 0.02) / 0.52, sphere.shape[1])
    oracle, inner = sphere.kriging(points, "matern", PARAM, decay=decay), (slice(1, -1),) * 2
    lat, lon = lat[inner].ravel(), lon[inner].ravel()
    gain = 9.80665 / (2 * 7.292115e-5 * np.sin(np.radians(lat))) / (2 * 111195.08023)
    for name, factor, (dy, dx) in (("u", -gain, (1, 0)), ("v", gain / np.cos(np.radians(lat)), (0, 1))):
        rows = factor[:, None] * (sphere.picker(lat + dy, lon + dx) - sphere.picker(lat - dy, lon - dx))
        mean, sd, far = result[name].values[inner].ravel(), result[f"{name}_sd"].values[inner].ravel(), np.abs(lat) > 5
        assert np.array_equal(np.isfinite(mean), far)
        assert np.array_equal(np.isfinite(sd), far)
        assert_close(mean[far], (rows @ oracle.mean)[far])
        assert_close(sd[far] ** 2, np.diag(rows @ oracle.covariance @ rows.T)[far])


def test_a_mean_topography_adds_its_own_current_in_any_unit():
    points, options = table(80, 10, 20, 30, 40), OPTIONS | {"param": PARAM, "currents": True}
    anomaly = upsweep.altimetry(points, **options)
    mdt = on(anomaly, -10.0 * np.arange(10)[:, None] * np.ones(10), units="cm")
    mdt[4, 4] = np.nan
    absolute = upsweep.altimetry(points, mdt=mdt, **options)
    eastward = 9.80665 / (2 * 7.292115e-5 * np.sin(np.radians(mdt.lat))) * 0.1 / 111195.08 + 0 * mdt
    xr.testing.assert_allclose(absolute.u - anomaly.u, eastward)
    xr.testing.assert_allclose(absolute.v, anomaly.v + 0 * mdt)
    xr.testing.assert_allclose(absolute.adt, anomaly.t + mdt / 100)
    relative = upsweep.altimetry(points, anomaly_from=0 * anomaly.t + 2, **options)
    xr.testing.assert_allclose(relative.t, anomaly.t - 2)


@pytest.mark.parametrize(("bounds", "resolution", "length"), [((10, 30, 22, 39), 1, 200), ((0, 45, 360, 90), 15, 3000)])
def test_the_joint_model_equals_dense_algebra(bounds, resolution, length):
    points = table(120, bounds[0], bounds[2], bounds[1], bounds[3])
    options = OPTIONS | {"bounds": bounds, "resolution": resolution, "tile": 256, "param": PARAM}
    plain = upsweep.altimetry(points, **options)
    sphere, sd = Sphere(plain.lat.values, plain.lon.values), np.random.default_rng(2).uniform(0, 1, plain.t.shape)
    options |= {"geoid": on(plain, sd, "geoid_sd"), "param": PARAM | {"geoid_range": length}}
    result = upsweep.altimetry(points, samples=160, mean_over=on(plain, 0 * sd), **options)

    unit = sphere.precision("matern", {"sd": 1, "range": length, "noise_sd": 1})
    picker, zero = sphere.picker(points.lat, points.lon), 0 * sphere.pixels
    oracle = Kriging(
        linalg.block_diag(sphere.precision("matern", PARAM), unit), np.hstack([picker, picker * sphere.padded(sd)]),
        points.t.values, points.t_sd.values**2 + 0.01, np.repeat([[1.0, 0.0]], len(unit), axis=1),
    )  # fmt: skip
    level, error = np.hstack([sphere.pixels, zero]), np.hstack([zero, sphere.pixels * sphere.padded(sd)])
    weights = np.repeat(np.cos(np.radians(plain.lat.values)), plain.lon.size)[None]
    for name, rows in (("t", level), ("geoid_error", error), ("t_mean", weights / weights.sum() @ level)):
        assert_close(result[name].values.ravel(), rows @ oracle.mean)
        assert_close(result[f"{name}_sd"].values.ravel() ** 2, np.diag(rows @ oracle.covariance @ rows.T))
    np.testing.assert_allclose((result.t_samples - result.t).std("draw"), result.t_sd, rtol=0.25)


def test_residuals_are_those_of_leaving_each_out_and_a_wild_value_does_not_pull():
    points, options = table(150, 10, 20, 30, 40), OPTIONS | {"param": PARAM | {"noise_sd": 0.4}, "robust": True}
    clean = upsweep.altimetry(points, **options)
    sphere = Sphere(clean.lat.values, clean.lon.values)
    others, picker = (
        sphere.kriging(points[1:], "matern", options["param"]),
        sphere.picker(points.lat[:1], points.lon[:1])[0],
    )
    spread = np.sqrt(picker @ others.covariance @ picker + points.t_sd[0] ** 2 + 0.16)
    assert clean.normalised_residual[0] == pytest.approx((points.t[0] - picker @ others.mean) / spread, rel=1e-6)
    assert not clean.outlier.any()
    np.testing.assert_allclose(clean.measurement_lat, points.lat)

    points.loc[0, "t"] += 13
    spoilt = upsweep.altimetry(points, **options)
    assert np.flatnonzero(spoilt.outlier).tolist() == [0]
    assert spoilt.residual[0] == pytest.approx(13, abs=1)
    assert np.abs(spoilt.t.values.ravel() - sphere.pixels @ others.mean).max() < 0.02


def test_a_step_leans_on_the_days_near_it():
    days = pd.Timestamp("2022-01-01 12:00") + pd.to_timedelta([0, 4, 30], "D")
    points = pd.concat([table(60, 10, 16, 30, 36, seed).assign(time=day) for seed, day in enumerate(days)])
    points["t"] += np.repeat([0.0, 2.0, 0.0], 60)
    result = upsweep.altimetry(points, step="1D", **OPTIONS | {"param": PARAM | {"timescale_days": 4}})
    level, spread = result.t.mean(("lat", "lon")).values, result.t_sd.mean(("lat", "lon")).values
    assert len(level) == 31
    assert (np.diff(level[:5]) > 0).all()
    assert level[4] - level[0] == pytest.approx(2, abs=0.3)
    assert spread[0] < spread[2] < spread[8] < spread[17]
    assert level[30] < level[17] < level[4]


@pytest.mark.slow
@pytest.mark.parametrize("given", ["geoid", "geoid_sd"])
def test_the_joint_model_recovers_a_geoid_error_that_the_plain_one_takes_for_sea_level(given):
    tracks, truth = simulated_tracks(np.random.default_rng(5), seamounts=6)
    bounds = (-60, 25, -40, 41)
    plain, joint = (upsweep.altimetry(tracks, bounds=bounds, geoid=geoid) for geoid in (None, truth[given]))
    near = plain.sla_sd < plain.sla_sd.median()
    planted = near & (np.abs(truth.geoid_error) > 0.1)

    def rms(values):
        return float(np.sqrt((values**2).where(planted).mean()))

    assert rms(plain.sla - truth.sla) > 0.7 * rms(truth.geoid_error)
    assert rms(joint.sla - truth.sla) < 0.5 * rms(plain.sla - truth.sla)
    assert rms(joint.geoid_error - truth.geoid_error) < 0.5 * rms(truth.geoid_error)
    normalised = (joint.geoid_error - truth.geoid_error) / joint.geoid_error_sd
    assert rms(normalised) < 1.3
    assert np.mean(np.abs(normalised.values[truth.geoid_sd > 0.02]) < 1.96) > 0.9
    assert ("geoid_length" in json.loads(joint.upsweep_parameters)) == (given == "geoid")
