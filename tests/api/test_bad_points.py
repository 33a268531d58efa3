"""Awkward points give the right answer or a clear refusal."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scattered import PLAIN, table
from scenes import granule

import upsweep

PARAM = {"sd": 1, "range": 600, "noise_sd": 0.2}
FIXED = {"prior": "matern", "param": PARAM, "resolution": 1, **PLAIN}
POINTS = table(40, 10, 16, 30, 36)


def test_repeated_points_count_as_their_mean_with_less_noise():
    once = POINTS.drop(columns="t_sd")
    twice = pd.concat([once.assign(t=once.t - 0.1), once.assign(t=once.t + 0.1)])
    expected = upsweep.interpolate(once, **FIXED | {"param": PARAM | {"noise_sd": 0.2 / 2**0.5}})
    xr.testing.assert_allclose(upsweep.interpolate(twice, **FIXED), expected)


def test_exact_copies_of_rows_count_once():
    result = upsweep.interpolate([POINTS, pd.concat([POINTS[5:], POINTS[:9]])], **FIXED)
    xr.testing.assert_allclose(result, upsweep.interpolate(POINTS, **FIXED))
    assert '"that repeat another row exactly": 44' in result.upsweep_dropped


def test_three_points_need_their_parameters():
    with pytest.raises(upsweep.RefusedError, match=r"3 valid values, too few.*--param"):
        upsweep.interpolate(POINTS[:3], resolution=0.1)
    result = upsweep.interpolate(POINTS[:3], **FIXED)
    assert POINTS.t[:3].min() < result.t.mean() < POINTS.t[:3].max()


@pytest.mark.parametrize("line", [{"lat": 60.0}, {"lat": 90.0}, {"lon": 10.0}, {"lat": 60.0, "lon": 10.0}])
def test_points_on_one_line_are_all_mapped_and_scored(line):
    points = POINTS.assign(**line)
    result = upsweep.interpolate(points, **FIXED | {"resolution": 2})
    assert result.upsweep_dropped == "{}"
    assert upsweep.score(result, points)["n"] == len(points)


@pytest.mark.parametrize("bounds", ["10,60,22,66", "10,60,16,72", "10,60,16,66"])
def test_bounds_one_pixel_wide_keep_all_their_points(bounds):
    result = upsweep.interpolate(POINTS.assign(lat=POINTS.lat + 30), **FIXED | {"resolution": 6, "bounds": bounds})
    assert result.upsweep_dropped == "{}"


def test_rows_without_a_position_are_dropped():
    lost = pd.DataFrame({"lon": [np.nan, -999, 12], "lat": [33, -999, np.nan], "t": 9.0, "t_sd": 0.0})
    result = upsweep.interpolate(pd.concat([POINTS, lost]), **FIXED)
    xr.testing.assert_allclose(result, upsweep.interpolate(POINTS, **FIXED))
    assert "3" in result.upsweep_dropped


def test_a_swath_over_the_pole_is_mapped_round_it():
    y, x = np.meshgrid(*[np.linspace(-9, 9, 24)] * 2, indexing="ij")
    places = {"lat": (("j", "i"), 90 - np.hypot(y, x)), "lon": (("j", "i"), np.degrees(np.arctan2(y, x)))}
    result = upsweep.interpolate(xr.DataArray(x / 9, places, ("j", "i"), "t"), **FIXED | {"resolution": 2})
    assert result.lon.size == 180
    expected = (90 - result.lat) * np.cos(np.radians(result.lon)) / 9
    assert np.abs(result.t - expected).where(result.lat > 82).max() < 0.03


def test_steps_of_a_grid_leave_its_mask_out_of_the_choice_of_variable():
    days = xr.concat([granule(), granule()], "time").assign_coords(time=[0.5, 1.5])
    days["sea"] = xr.ones_like(granule().t)
    result = upsweep.interpolate(days, mask="sea", step="1D", prior="matern", param=PARAM)
    np.testing.assert_allclose(result.t[0], result.t[1], atol=1e-3)


def test_steps_in_a_geotiff_are_not_scored(tmp_path):
    points = POINTS.assign(time=np.linspace(0.1, 1.9, 40))
    upsweep.interpolate(points, tmp_path / "o.tif", step="1D", **FIXED)
    with pytest.raises(upsweep.RefusedError, match=r"times of its steps; write \.nc"):
        upsweep.score(tmp_path / "o.tif", points)


@pytest.mark.parametrize(
    ("points", "options", "cause"),
    [
        (POINTS.assign(lat=POINTS.lat + 58), {}, "beyond 90"),
        (POINTS.rename(columns={"t": "residual"}), {"var": "residual", "robust": True, "at": POINTS}, "rename it"),
        (POINTS[:0], {}, "no valid values"),
        (POINTS.assign(lon=10.1, lat=30.7), {"param": {}}, "at one place, so fix"),
        (POINTS, {"bounds": "50,50,60,60"}, "40 outside the grid.*W,S,E,N"),
        (POINTS, {"bounds": "10,30,16,96"}, "off the globe"),
        (POINTS, {"bounds": "-180,-90,180,90", "resolution": 0.001}, "180,000 x 360,000 is over the limit"),
        (POINTS, {"resolution": 1e-300}, "far too fine"),
        (POINTS, {"step": "1D"}, "lacks a time"),
        (POINTS, {"step": "fortnight"}, "such as 1D"),
        (POINTS.assign(time=np.linspace(0, 9000, 40)), {"step": "1h"}, "over the limit of 100,000"),
        (POINTS, {"holdout": "block:0.9"}, "at most 0.5"),
        (POINTS, {"holdout": "pass:0.2"}, "too few"),
        (POINTS, {"covariance": True}, "give them with --at"),
        (POINTS, {"at": pd.DataFrame({"x": [1], "y": [2]})}, "needs lon and lat"),
        (POINTS, {"at": pd.DataFrame({"lon": [99], "lat": [2]}), "bounds": "10,30,16,36"}, "off the grid"),
    ],
)
def test_refusals(points, options, cause):
    with pytest.raises(upsweep.RefusedError, match=cause):
        upsweep.interpolate(points, **FIXED | options)


@pytest.mark.parametrize(
    ("points", "options", "cause"),
    [
        (POINTS.rename(columns={"lon": "x", "lat": "y"}), {}, "no lon and lat"),
        (POINTS.to_xarray().assign(t=("index", POINTS.t, {"units": "K"})), {}, "m, cm or mm"),
        (POINTS, {"currents": True, "at": POINTS}, "run them apart"),
        (POINTS, {"param": PARAM | {"timescale_days": 3}}, "no use without --step"),
        (POINTS, {"mdt": xr.DataArray(np.ones((2, 2)), {"lat": [0, 1], "lon": [0, 1]}, name="mdt")}, "covers it"),
    ],
)
def test_refusals_of_altimetry(points, options, cause):
    with pytest.raises(upsweep.RefusedError, match=cause):
        upsweep.altimetry(points, **FIXED | options)


def test_a_row_that_starts_with_a_spreadsheets_error_is_no_comment(tmp_path):
    (path := tmp_path / "a.csv").write_text("t,lon,lat\n1,10,30\n# a note\n#DIV/0!,11,31\n2,12,32\n3,13,33\n")
    with pytest.raises(upsweep.RefusedError, match="'#DIV/0!' in line 4"):
        upsweep.interpolate(path, **FIXED)
