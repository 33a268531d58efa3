"""Barriers, slopes and breaks."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scenes import cliff

import upsweep
from upsweep.kernels.simulate import matern_field

DIMS = ("y", "x")
PRIOR = {"sd": 1, "range": 60, "short_range": 4, "anisotropy": 1, "noise_sd": 0.05}
FIXED = {"param": PRIOR, "trend": "none", "local_amplitude": False, "calibrate": False, "quiet": True}


def isthmus(shape=(20, 40)):
    """Only the sea to the west is measured. In the east there is a pond, and a bay with a narrow mouth."""
    sea = np.ones(shape)
    sea[:, 15] = sea[1:8, 22:29] = sea[11:19, 22:31] = 0
    sea[3:6, 24:27] = sea[13:17, 24:29] = sea[14, 29:31] = 1
    values = np.full(shape, np.nan)
    values[::3, 2:15:3] = 3.0 + 0.1 * np.random.default_rng(0).standard_normal(values[::3, 2:15:3].shape)
    coords = {dim: np.arange(float(n)) for dim, n in zip(DIMS, shape, strict=True)}
    return xr.Dataset({"t": (DIMS, values), "sea": (DIMS, sea)}, coords)


def rmse(result, truth):
    return float(np.sqrt(((result.h - truth) ** 2).mean()))


@pytest.mark.parametrize("way", [{"tile": 16}, {"window": 16, "tile": 16, "samples": 2}], ids=["tree", "windows"])
def test_nothing_leaks_across_an_isthmus_and_bays_are_not_inflated(way):
    data = isthmus()
    result = upsweep.interpolate(data, barrier="sea", mask="sea", **FIXED, **way)
    assert result.t[:, 14].min() > 2.5
    assert abs(result.t[:, 16:]).max() < 1e-9
    assert 0.7 < result.t_sd[4, 25] < 1.15
    assert 0.7 < result.t_sd[15, 26] < 1.15
    assert result.t_sd[:, 16:].max() < 1.3
    assert upsweep.interpolate(data, mask="sea", **FIXED).t[:, 16].min() > 2


def test_points_beside_a_barrier_stay_on_their_side():
    table = pd.DataFrame({"x": [14.4, 3.0, 9.2], "y": [5.5, 3.0, 12.0], "t": [3.0, 2.9, 3.1]})
    at = pd.DataFrame({"x": [14.45, 15.6], "y": [6.2, 6.2]})
    grid = {"resolution": 1, "bounds": (-0.5, -0.5, 39.5, 19.5)}
    result = upsweep.interpolate(table, barrier=isthmus().sea, at=at, **grid, **FIXED)
    np.testing.assert_allclose(result.t, [3, 0], atol=0.2)


def test_a_filter_keeps_to_its_side_also_when_appending(tmp_path):
    data = isthmus().assign(t=isthmus().t.expand_dims(time=[0.0, 1.0, 2.0]))
    flags = FIXED | {"param": PRIOR | {"timescale_days": 5, "diffusivity": 3}, "append": True}
    upsweep.assimilate(data.isel(time=[0, 1]), tmp_path / "out.zarr", barrier="sea", **flags)
    result = upsweep.assimilate(data.isel(time=[2]), tmp_path / "out.zarr", var="t", **flags)
    assert result.t[:, :, 14].min() > 2.5
    assert abs(result.t[:, :, 16:]).max() < 1e-9


def test_slopes_are_for_each_unit_of_the_coordinates():
    y, x = np.arange(12)[::-1] * 50.0, np.arange(15) * 20.0
    truth = xr.DataArray(0.01 * y[:, None] - 0.03 * x, {"y": y, "x": x})
    data = xr.Dataset(
        {"h": truth.where((truth.y < 60) & (truth.x < 30)), "h_dy": 0 * truth + 0.01, "h_dx": 0 * truth - 0.03}
    )
    flags = FIXED | {"param": PRIOR | {"sd": 10, "range": 2000, "short_range": 500}, "slope_sd": 1e-4, "tile": 8}
    assert abs(upsweep.interpolate(data, **flags).h - truth).max() < 0.15


@pytest.mark.slow
def test_a_step_stays_sharp_and_slopes_cut_the_error():
    data, truth = cliff(np.random.default_rng(1), 80)
    heights = data[["h", "side"]]
    plain = upsweep.interpolate(heights.h, quiet=True)
    cut, sloped = (upsweep.interpolate(each, barrier="side", quiet=True) for each in (heights, data))
    beside = np.diff(data.side, axis=1) != 0
    assert np.diff(plain.h, axis=1)[beside].mean() < 3
    assert np.diff(cut.h, axis=1)[beside].mean() == pytest.approx(10, abs=1)
    assert rmse(sloped, truth) < rmse(cut, truth) / 4
    assert (abs(sloped.h - truth) < 1.96 * sloped.h_sd).mean() > 0.9


def test_an_unknown_step_is_found_and_a_known_one_is_not():
    data = cliff(np.random.default_rng(2), 40, share=0.5)[0][["h", "side"]]
    flags = FIXED | {"param": PRIOR | {"sd": 6, "short_range": 20}, "breaks": True, "tile": 16}
    found = upsweep.interpolate(data.h, **flags).h_break.values
    near = abs(data.side - data.side.rolling(x=7, y=7, center=True, min_periods=1).mean()).values > 0
    assert (np.where(near, found, 0).max(axis=1) > 3).mean() > 0.9
    assert (found[~near] > 3).mean() < 0.03
    assert upsweep.interpolate(data, barrier="side", **flags).h_break.max() < 3


def test_a_fitted_prior_does_not_explain_a_straight_cliff_away():
    rng = np.random.default_rng(2)
    heights = 3 * matern_field(rng, (40, 40), 30, 2) + 10 * (np.arange(40) > 19) + 0.1 * rng.normal(size=(40, 40))
    found = upsweep.interpolate(xr.DataArray(heights, dims=DIMS, name="h"), breaks=True, calibrate=False).h_break
    assert (found[:, 18:22] > 3).any("x").mean() > 0.9


@pytest.mark.parametrize(("factor", "warned"), [(1, False), (-1, True), (10, True)])
def test_slopes_of_the_wrong_sign_or_unit_are_noticed(factor, warned, capsys):
    rng = np.random.default_rng(3)
    truth = 3 * matern_field(rng, (30, 30), 25, 2)
    maps = {"h": np.where(rng.random(truth.shape) < 0.08, truth, np.nan), "h_dx": factor * np.gradient(truth)[1]}
    upsweep.interpolate(xr.Dataset({name: (DIMS, values) for name, values in maps.items()}), slope_sd=0.1, **FIXED)
    assert ("the slopes in _dx are" in capsys.readouterr().err) == warned


def test_what_cannot_work_is_refused():
    data = cliff(np.random.default_rng(0), 40, share=0.2)[0]
    for given, flags, cause in (
        (data.assign(side=data.side / 3), {"barrier": "side"}, "whole labels"),
        (data, {"var": "h", "prior": "membrane"}, "other than the membrane"),
        (data, {"var": "h", "window": 16}, "need one tree"),
        (data.h, {"slope_sd": 1}, "drop --slope-sd"),
    ):
        with pytest.raises(upsweep.RefusedError, match=cause):
            upsweep.interpolate(given, **flags)
    with pytest.raises(upsweep.RefusedError, match="across a --barrier"):
        upsweep.assimilate(data, barrier="side", pattern=True)


@pytest.mark.parametrize("retrieval", [upsweep.interpolate, upsweep.altimetry])
def test_a_barrier_on_the_date_line_holds(retrieval):
    lat, lon = np.arange(-85.0, 90, 10), np.arange(-175.0, 180, 10)
    halves = xr.DataArray(np.tile(lon > 0, (len(lat), 1)) * 1, {"lat": lat, "lon": lon}, name="half")
    table = pd.DataFrame(
        {"lon": [179.0, 170, 150], "lat": [3.0, -12, 20], "time": pd.Timestamp("2022"), "sla": [1, 1.1, 0.9]}
    )
    own = {"rossby": 0} if retrieval is upsweep.altimetry else {}
    flags = FIXED | {"param": PRIOR | {"range": 9000, "short_range": 2000} | own, "breaks": True}
    result = retrieval(table, barrier=halves, resolution=10, bounds=(-180, -90, 180, 90), **flags).sla
    assert result.sel(lat=5, lon=175) > 0.9
    assert abs(result.sel(lon=slice(-180, 0))).max() < 1e-9
