"""Outliers, data that are finer than the grid, few data, and covariates as users have them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from fields import clouds, image, notes, rms, smooth

import upsweep

QUICK = {"quiet": True, "calibrate": False, "local_amplitude": False}
RATES = {"param": {"timescale_days": 3, "diffusivity": 0}}


def sea(shape=(48, 48)):
    rng = np.random.default_rng(0)
    truth = 290 + smooth(rng, shape, 5)
    seen = np.where(clouds(rng, shape, 0.2), np.nan, truth + 0.08 * rng.normal(size=shape))
    cold = np.where(rng.random(shape) < 0.01, rng.uniform(1.5, 4, shape), 0)
    cold[..., 20:24, 12:17] = 2
    return truth, seen, cold * np.isfinite(seen)


def stations(count, seed=0):
    return pd.DataFrame(np.random.default_rng(seed).uniform(1, 99, (count, 2)), columns=["x", "y"])


def waves(table):
    return np.sin(table.x / 17) + np.cos(table.y / 23)


@pytest.mark.parametrize("suffix", ["zarr", "nc"])
def test_missed_cloud_is_set_aside_and_listed(suffix, tmp_path):
    truth, seen, cold = sea()
    clean, dirty = (
        upsweep.interpolate(image(values, units="K"), tmp_path / f"{at}.{suffix}", **QUICK)
        for at, values in enumerate((seen, seen - cold))
    )
    assert set(clean.data_vars) == {"t", "t_sd"}
    assert np.array_equal(dirty.outlier, cold > 0)
    assert notes(dirty)["outliers"] == len(notes(dirty, "outliers")) == (cold > 0).sum()
    first = notes(dirty, "outliers")[0]
    assert first["value"] == pytest.approx((seen - cold)[int(first["y"]), int(first["x"])])
    assert rms(dirty.t - truth) < 1.1 * rms(clean.t - truth)
    believing = upsweep.interpolate(image(seen - cold, units="K"), robust=False, **QUICK)
    assert rms(believing.t - truth) > 2 * rms(clean.t - truth)


@pytest.mark.slow
def test_a_filter_sets_cloud_aside_but_keeps_a_lake_that_stays(tmp_path):
    truth, seen, cold = sea((7, 32, 32))
    cold[[0, 1, 3, 4, 5], 20:24, 12:17] = 0
    lake = np.zeros((32, 32))
    lake[4:8, 22:27] = 3
    data = image(seen - cold - lake, units="K")
    upsweep.assimilate(data[:6], tmp_path / "out.zarr", **RATES, **QUICK)
    result = upsweep.assimilate(data[6:], tmp_path / "out.zarr", append=True, quiet=True)
    assert result.outlier.values[cold > 0].mean() > 0.9
    assert result.outlier.values[(cold == 0) & (lake > 0)].mean() < 0.1
    assert rms((result.t - truth + lake)[:, 20:24, 12:17]) < 0.3


@pytest.mark.slow
def test_a_filter_that_sets_values_aside_equals_one_that_never_had_them():
    _, seen, cold = sea((2, 24, 140))
    options = QUICK | {"param": {"timescale_days": 3, "diffusivity": 0, "level_sd": 0.1}}
    result = upsweep.assimilate(image(seen - cold, units="K"), **options)
    without = image(np.where(result.outlier, np.nan, seen - cold), units="K")
    assert result.outlier.sum() > 60
    assert rms(result.t - upsweep.assimilate(without, robust=False, **options).t) < 2e-3


def test_wild_stations_are_found_and_do_not_pass_for_skewness():
    table = stations(60)
    table["z"] = 20 + 6 * waves(table)
    table.loc[:2, "z"] = 99.9
    result = upsweep.interpolate(table, **QUICK)
    assert [each["value"] for each in notes(result, "outliers")] == [99.9] * 3
    assert (result.outlier.sum(), notes(result)["transform"]) == (3, "none")
    assert result.z.max() < 33
    listed = upsweep.interpolate(table, robust=True, **QUICK)
    assert np.flatnonzero(listed.outlier).tolist() == [0, 1, 2]
    assert listed.residual[:3].min() > 60


def test_a_station_that_only_the_model_can_tell_is_found():
    table = stations(300)
    table["z"] = waves(table) + 0.02 * np.random.default_rng(1).normal(size=300)
    table.loc[7, "z"] += 0.5
    assert [each["value"] for each in notes(upsweep.interpolate(table, **QUICK), "outliers")] == pytest.approx(
        [table.z[7]]
    )


@pytest.mark.parametrize("ratio", [2, 5])
def test_cells_beat_binning_cover_their_means_and_do_not_overshoot(ratio):
    rng, shape = np.random.default_rng(ratio), (100, 100)
    truth = 2 * np.tanh(3 * smooth(rng, shape, 10)) + 0.2 * smooth(rng, shape, 1)
    seen = image(np.where(clouds(rng, shape, 0.4), np.nan, truth + 0.05 * rng.normal(size=shape)))
    binned, means = (each.coarsen(y=ratio, x=ratio).mean() for each in (seen, image(truth)))
    grid = {"resolution": ratio, "bounds": (-0.5, -0.5, 99.5, 99.5), "quiet": True, "calibrate": False}
    result = upsweep.interpolate(seen, **grid)
    errors = (result.t - means).where(binned.notnull())
    assert notes(result)["support"] == "cell"
    assert rms(errors) < 0.9 * rms(binned - means)
    assert 0.9 < (np.abs(result.t - means) < 1.96 * result.t_sd).mean() < 0.995
    assert np.abs(result.t).max() < np.abs(means).max() + 0.15
    scores = upsweep.score(result, image(truth), exact_truth=True)
    assert (scores["n"], scores["rmse"]) == (means.size, pytest.approx(rms(result.t - means)))
    if ratio == 5:
        at_centres = upsweep.interpolate(seen, support="point", **grid)
        assert upsweep.score(at_centres, means)["coverage_without_noise"] < 0.85


@pytest.mark.slow
def test_cells_are_the_same_in_tiles_in_windows_and_round_the_globe():
    rng = np.random.default_rng(0)
    lon, lat = rng.uniform(-180, 180, 6000), rng.uniform(-60, 60, 6000)
    table = pd.DataFrame({"lon": lon, "lat": lat, "t": np.sin(np.radians(2 * lon)) + 0.1 * rng.normal(size=6000)})
    options = QUICK | {"resolution": 10, "param": {"sd": 1, "range": 9e3, "short_range": 9e3, "anisotropy": 1}}
    whole, *others = (
        upsweep.interpolate(table, **more, **options) for more in ({}, {"tile": 8}, {"tile": 16, "window": 16})
    )
    assert rms(whole.t - np.sin(np.radians(2 * whole.lon))) < 0.04
    for other in others:
        assert other.t.values == pytest.approx(whole.t.values, abs=1e-4)


@pytest.mark.slow
def test_a_filter_takes_cells_too():
    truth, seen, _ = sea((4, 40, 40))
    result = upsweep.assimilate(image(seen), resolution=4, bounds=(-0.5, -0.5, 39.5, 39.5), step="1D", **RATES, **QUICK)
    errors = result.t.values - image(truth).coarsen(y=4, x=4).mean().values
    assert notes(result)["support"] == "cell"
    assert (np.abs(errors) < 1.96 * result.t_sd).mean() >= 0.9


@pytest.mark.slow
def test_twenty_points_show_neither_a_direction_nor_an_exact_value():
    covered = []
    for seed in range(5):
        rng, table = np.random.default_rng(seed), stations(120, seed)
        distances = np.linalg.norm(table.values[:, None] - table.values, axis=-1) / 12
        truth = np.linalg.cholesky((1 + distances) * np.exp(-distances)) @ rng.normal(size=120)
        known = table[:20].assign(t=truth[:20] + 0.2 * rng.normal(size=20))
        result = upsweep.interpolate(known, at=table, bounds=(0, 0, 100, 100), resolution=4, quiet=True)
        assert notes(result, "parameters")["anisotropy"] < 3
        covered.append(np.abs(result.t - truth) < 1.96 * result.t_sd)
    assert np.mean(np.array(covered)[:, :20]) > 0.88
    assert 0.88 < np.mean(np.array(covered)[:, 20:]) < 0.995


def test_detail_that_passes_for_noise_is_in_the_error(capsys):
    rng = np.random.default_rng(0)
    k = np.hypot(*np.meshgrid(*[np.fft.fftfreq(40)] * 2))
    truth = np.fft.ifft2(np.fft.fft2(rng.normal(size=(40, 40))) * np.sqrt(1 + 0.04 / (k**2 + 0.002))).real
    seen = image(np.where(clouds(rng, truth.shape), np.nan, truth + 0.5 * rng.normal(size=truth.shape)))
    result = upsweep.interpolate(seen)
    assert "stating the noise" in capsys.readouterr().err
    assert result.t_sd.noise_sd > 0.9
    assert (np.abs(result.t - truth) < 1.96 * result.t_sd).mean() > 0.88


@pytest.fixture
def hills():
    dem = image(1000 + 400 * smooth(np.random.default_rng(0), (101, 101), 0.9), "elev")
    table = stations(200)
    table["elev"] = dem.interp(x=xr.DataArray(table.x), y=xr.DataArray(table.y)).values
    table["t"] = waves(table) - 0.0065 * table.elev + 0.05 * np.random.default_rng(1).normal(size=200)
    return dem, table[:150], table[150:]


@pytest.mark.parametrize("kind", ["column", "map", "model"])
def test_a_lapse_rate_is_read_at_each_stations_own_height(hills, kind):
    dem, known, wanted = hills
    options = {"var": "t", "covariate": dem if kind == "map" else "elev", "resolution": 5, "quiet": True}
    if kind == "model":
        result = (model := upsweep.fit(known, **options)).predict(at=wanted)
        with pytest.raises(upsweep.RefusedError, match="needs elev"):
            model.predict()
    else:
        result = upsweep.interpolate(known, at=wanted[["x", "y"]] if kind == "map" else wanted, **options)
    found, scores = notes(result, "parameters"), upsweep.score(result, wanted, var="t")
    assert abs(found["covariate_elev"] + 0.0065) < 3 * found["covariate_elev_se"] < 2e-4
    assert scores["rmse"] < 0.15
    assert scores["coverage"] > 0.88


def test_a_column_needs_a_map_to_give_one(hills):
    dem, known, _ = hills
    with pytest.raises(upsweep.RefusedError, match="known only where there are measurements"):
        upsweep.interpolate(known, var="t", covariate="elev")
    result = upsweep.interpolate(known, covariate="elev", like=dem[::2, ::2], **QUICK)
    assert rms(result.t - waves(result) + 0.0065 * dem) < 0.2


def test_a_covariate_on_another_grid_is_averaged_over_each_pixel(hills):
    dem = hills[0][:99, :99]
    coarse = dem.coarsen(y=3, x=3).mean()
    seen = (waves(coarse) - 0.0065 * coarse).rename("t").where(~clouds(np.random.default_rng(0), coarse.shape))
    assert upsweep.interpolate(seen, covariate=dem, **QUICK).t.values == pytest.approx(
        upsweep.interpolate(seen, covariate=coarse, **QUICK).t.values, abs=1e-4
    )


@pytest.mark.parametrize("kind", ["steps", "beside", "appended"])
def test_a_covariate_may_change_in_time(kind, tmp_path):
    rng, shape = np.random.default_rng(0), (5, 20, 20)
    forecast = image(rng.normal(size=shape), "forecast")
    truth = 0.8 * forecast + 0.3 * smooth(rng, shape)
    seen = (truth + 0.02 * rng.normal(size=shape)).where(~clouds(rng, shape)).rename("t")
    if kind == "steps":
        noon = [each.assign_coords(time=each.time + pd.Timedelta("12h")) for each in (seen, forecast)]
        result = upsweep.interpolate(noon[0], covariate=noon[1], step="1D", **QUICK)
    elif kind == "beside":
        days = [xr.merge([seen, forecast]).isel(time=[day]) for day in range(5)]
        result = upsweep.assimilate(days, covariate="forecast", **RATES, **QUICK)
    else:
        upsweep.assimilate(seen[:3], out := tmp_path / "out.zarr", covariate=forecast, **RATES, **QUICK)
        with pytest.raises(upsweep.RefusedError, match="give --covariate again"):
            upsweep.assimilate(seen[3:], out, append=True)
        result = upsweep.assimilate(seen[3:], out, append=True, covariate=forecast, quiet=True)
    assert notes(result, "parameters")["covariate_forecast"] == pytest.approx(0.8, abs=0.01)
    assert rms(result.t.values - truth.values) < 0.06
