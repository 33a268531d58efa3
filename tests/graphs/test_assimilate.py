"""The filter, the smoother and the mixture, through the whole path, against the exact ones."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from dense import assert_close
from kalman import Process, rmsfe, scattered
from scattered import PLAIN, table

import upsweep
from upsweep.kernels.simulate import clouds, matern_field

TIMES = np.array([0, 1, 2, 2.5, 4, 5, 9, 10])
RATES = {"timescale_days": 4, "diffusivity": 3e3, "level_sd": 0.1}
ON_THE_SPHERE = {"prior": "matern", "step": "1D", "pattern": False, **PLAIN}
SPATIAL = {"sd": 0.8, "range": 2500.0, "noise_sd": 0.1}


def simulated(process, count=25, side=16, times=TIMES):
    rng = np.random.default_rng(1)
    seen = scattered(rng, len(times), side, count).copy()
    seen[4] = False
    return process.simulated(rng, times, seen)


@pytest.mark.parametrize(
    "process",
    [
        Process.of_the_paper(5, 10, 0.3),
        Process(12, 12, 6, 0, 0.2),
        Process(15, 4, 5, 1, 0.2, level_sd=1.5),
        Process(15, 8, 10, 0.5, 0.2, flow=(0.5, -1.0)),
    ],
    ids=["paper", "separable", "level", "flow"],
)
def test_the_filter_and_the_smoother_are_near_the_exact_ones(process):
    data, _ = simulated(process)
    flow = xr.Dataset({name: speed + 0 * data[0].fillna(0) for name, speed in zip("vu", process.flow, strict=True)})
    for smooth in (False, True):
        result = upsweep.assimilate(data, smooth=smooth, advect=flow if any(process.flow) else None, **process.known)
        mean, sd = process.exact(data, range(len(TIMES)), smooth)
        assert np.sqrt(np.mean(((result.t - mean) / sd) ** 2)) < 0.3
        assert rmsfe(result.t, mean, sd) < 0.13
        assert np.abs(np.log(result.t_sd / sd)).mean() < 0.07
        assert np.array_equal(result.time, TIMES)


def test_the_mixture_is_near_the_exact_filter():
    process = Process.of_the_paper(5, 10, 1)
    data, _ = simulated(process)
    result, (mean, sd) = upsweep.assimilate(data, update="mixture", **process.known), process.exact(data, range(8))
    assert rmsfe(result.t, mean, sd) < 0.3
    assert np.abs(np.log(result.t_sd / sd)).mean() < 0.07


@pytest.mark.parametrize(
    ("bounds", "resolution"), [((10, 30, 40, 50), 2), ((0, -90, 360, 90), 15)], ids=["sea", "globe"]
)
def test_one_frame_is_the_static_map_with_its_means_and_points(bounds, resolution):
    points = table(100, bounds[0], bounds[2], bounds[1], bounds[3]).assign(time=pd.Timestamp("2020-05-01 06:00"))
    options = {"prior": "matern", "step": "1D", "bounds": bounds, "resolution": resolution, "param": SPATIAL, **PLAIN}
    static = upsweep.interpolate(points, **options).t[0].drop_vars("time")
    options["mean_over"] = ((static.lon > static.lon.mean()) + 0 * static).rename("side")
    for at in (None, points[:5]):
        ours, theirs = (run(points, at=at, **options) for run in (upsweep.assimilate, upsweep.interpolate))
        assert set(ours) == set(theirs)
        for name in ("t", "t_sd", "t_mean", "t_mean_sd"):
            assert_close(ours[name].values, theirs[name].values, 1e-7)


@pytest.mark.parametrize("way", [{}, {"smooth": True}, {"update": "mixture"}], ids=["filter", "smoother", "mixture"])
def test_the_globe_has_no_seam(way):
    days = pd.Timestamp("2020-05-01") + pd.to_timedelta(np.arange(90) // 30 * 2, "D")
    points = table(90, -180, 180, -60, 60).assign(time=days)
    coords = {"lat": [-70.0, 70.0], "lon": np.arange(0, 360.0, 30)}
    flow = xr.Dataset({name: xr.DataArray(np.full((2, 12), speed), coords) for name, speed in (("u", 9), ("v", 2))})
    options = ON_THE_SPHERE | way | {"param": SPATIAL | RATES, "resolution": 15, "advect": flow}
    one, other = (upsweep.assimilate(points, bounds=(w, -60, w + 360, 60), **options) for w in (-180, -60))
    assert len(one.time) == 5
    for name in ("t", "t_sd"):
        assert_close(one[name].values, np.roll(other[name].values, 8, axis=2), 1e-3 if "update" in way else 1e-6)


def test_currents_in_metres_a_second_carry_a_warm_patch_east():
    lat, lon = 60 + 0.05 * np.arange(20), 0.1 * np.arange(40)
    patch = np.exp(-((lon - 1) ** 2) / 0.1) + 0 * lat[:, None]
    data = xr.DataArray([patch, np.nan * patch], {"time": [0, 2], "lat": lat, "lon": lon}, name="t")
    flow = xr.Dataset({"u": (50 + 0 * data[0]).assign_attrs(units="cm s-1"), "v": 0 * data[0]})
    param = {"sd": 1, "range": 60, "noise_sd": 0.01, "timescale_days": 20, "diffusivity": 0}
    result = upsweep.assimilate(data, advect=flow, prior="matern", trend="none", param=param).t[1, 10]
    assert result.idxmax("lon") == pytest.approx(1 + 86.4 / (111.2 * np.cos(np.radians(60.5))), abs=0.06)
    assert result.max() == pytest.approx(np.exp(-2 / 20), abs=0.03)


def test_samples_and_area_means_have_the_stated_errors():
    process = Process(15, 4, 5, 1, 0.2, level_sd=0.5)
    data = simulated(process, side=10)[0][:5].to_dataset().assign(everywhere=lambda d: 0 * d.y + 0 * d.x)
    result = upsweep.assimilate(data, samples=400, mean_over="everywhere", smooth=True, **process.known)
    assert result.t_samples.dims == ("draw", "time", "y", "x")
    np.testing.assert_allclose(result.t_samples.std("draw"), result.t_sd, rtol=0.2)
    np.testing.assert_allclose(result.t_mean[:, 0], result.t.mean(("y", "x")))
    np.testing.assert_allclose(result.t_samples.mean(("y", "x")).std("draw"), result.t_mean_sd[:, 0], rtol=0.12)


def land(frames, side, seed=0):
    """A rough pattern that stays, smooth weather, and a level that jumps by kelvins."""
    rng, shape = np.random.default_rng(seed), (side, side)
    weather = Process(side, side / 2, 2, 0, 0.2, level_sd=3).simulated(
        rng, np.arange(frames), np.ones((frames, *shape))
    )
    measured = (weather[0] + 300 + 3 * matern_field(rng, shape, 12, 0.5)).assign_attrs(units="K")
    cloudy = np.array([clouds(rng, shape, rng.uniform(0.2, 0.7), side / 3) for _ in range(frames)])
    return measured.where(~cloudy), measured.where(cloudy)


@pytest.mark.slow
def test_noise_that_the_data_cannot_show_is_not_taken_for_none():
    rng = np.random.default_rng(1)
    data, truth = Process(25, 5, 6, 1, 0.1).simulated(rng, np.arange(40.0), scattered(rng, 40, 32, 102))
    result = upsweep.assimilate(data, quiet=True)
    assert float((abs(result.t - truth) < 1.96 * result.t_sd).where(data.notnull()).mean()) > 0.85


@pytest.mark.slow
def test_the_defaults_suit_land_whose_pattern_stays_while_its_level_jumps():
    data, hidden = land(12, 48)
    result = upsweep.assimilate(data, holdout="cloud:0.15")
    apart = upsweep.interpolate(data, step="1D", param={"timescale_days": 0})
    scores, alone = (upsweep.score(each, hidden) for each in (result, apart))
    assert scores["rmse"] < 0.5 * alone["rmse"]
    assert 0.88 < scores["coverage"] < 0.99
    assert json.loads(result.upsweep_parameters)["level_sd"] == pytest.approx(3, rel=0.5)
    validation = json.loads(result.upsweep_validation)
    assert validation["n"] == pytest.approx(0.15 * int(data.count()), rel=0.5)
    assert validation["rmse"] == pytest.approx(scores["rmse"], rel=0.5)


@pytest.mark.parametrize("holdout", ["cloud:0.3", "block:0.2", "pass:0.3"])
def test_held_out_data_are_predicted_and_leave_the_result_alone(holdout):
    process = Process(15, 4, 5, 1, 0.2)
    data, _ = simulated(process, count=150)
    result = upsweep.assimilate(data, holdout=holdout, **process.known)
    xr.testing.assert_equal(result, upsweep.assimilate(data, **process.known))
    scores = json.loads(result.upsweep_validation)
    assert scores["n"] == pytest.approx(float(holdout[-3:]) * int(data.count()), rel=0.5)
    assert 0.3 < scores["rmse"] < 0.9
    assert 0.88 < scores["coverage"] < 0.995
