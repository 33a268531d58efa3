"""--like: a result on another file's grid and projection."""

import json

import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import xarray as xr

import upsweep
from upsweep import RefusedError

FIXED = {"sd": 2.0, "range": 300.0, "anisotropy": 1.0, "noise_sd": 0.05}
# Each has its centre in degrees.
PROJECTIONS = {"EPSG:3413": (0.0, 90.0), "EPSG:32633": (15.0, 46.0), "EPSG:32760": (179.5, -17.0)}


def truth(lon, lat):
    lon, lat = np.radians(lon), np.radians(lat)
    return 3 * np.sin(25 * np.cos(lat) * np.cos(lon)) + 3 * np.sin(25 * np.cos(lat) * np.sin(lon))


def grid_in(crs, unit="m", side=24):
    """400 km wide and north-up, with each pixel's lon and lat."""
    there = pyproj.Transformer.from_crs(4326, crs, always_xy=True)
    offsets, scale = np.linspace(-2e5, 2e5, side), {"m": 1, "km": 1e3}[unit]
    east, north = there.transform(*PROJECTIONS[crs])
    x, y = east + offsets, north - offsets[:-4]
    grid = xr.Dataset(
        {"other": (("y", "x"), np.zeros((len(y), len(x))), {"grid_mapping": "crs"})},
        {"y": ("y", y / scale, {"units": unit}), "x": ("x", x / scale, {"units": unit})},
    ).assign(crs=((), 0, pyproj.CRS(crs).to_cf()))
    return grid, there.transform(*np.meshgrid(x, y), direction="INVERSE")


def stations(crs, count=250):
    """In degrees, and in the projection."""
    rng, grid = np.random.default_rng(0), grid_in(crs)[0]
    x, y = (rng.uniform(axis.min(), axis.max(), count) for axis in (grid.x, grid.y))
    lon, lat = pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform(x, y)
    t = truth(lon, lat) + 0.05 * rng.normal(size=count)
    return pd.DataFrame({"lon": lon, "lat": lat, "t": t}), pd.DataFrame({"x": x, "y": y, "t": t})


def plainly(data, range_in=1e3, run=upsweep.interpolate, **options):
    return run(data, prior="matern", param=FIXED | {"range": FIXED["range"] * range_in}, quiet=True, **options)


def images(times=None):
    """On lat and lon, around the UTM grid."""
    lat, lon = np.linspace(43.5, 48.5, 30), np.linspace(11.5, 18.5, 36)
    sea = np.broadcast_to(lon < 16, (30, 36)).astype(int)
    dataset = xr.Dataset(
        {"t": (("lat", "lon"), truth(*np.meshgrid(lon, lat))), "sea": (("lat", "lon"), sea)}, {"lat": lat, "lon": lon}
    )
    if times:
        days = xr.DataArray(np.arange(times) * 0.1, {"time": pd.date_range("2024-01-01", periods=times)})
        dataset["t"] = days + dataset.t
    return dataset


@pytest.mark.parametrize("crs", PROJECTIONS)
def test_points_in_degrees_give_the_map_of_points_projected_by_hand(crs):
    (grid, (lon, lat)), (degrees, metres) = grid_in(crs), stations(crs)
    result = plainly(degrees, like=grid)
    step = float(grid.x[1] - grid.x[0])
    bounds = np.array([grid.x.min(), grid.y.min(), grid.x.max(), grid.y.max()]) + step / 2 * np.array([-1, -1, 1, 1])
    by_hand = plainly(metres, resolution=step, bounds=bounds.tolist())
    for name in ("t", "t_sd"):
        np.testing.assert_allclose(result[name], by_hand[name][::-1], atol=1e-5)
    assert np.abs(result.t - truth(lon, lat)).mean() < 0.1
    assert result.y.equals(grid.y)
    assert "other" not in result
    assert pyproj.CRS.from_cf(result[result.t.attrs["grid_mapping"]].attrs) == pyproj.CRS(crs)


def test_axes_in_km_and_coordinates_alone_will_do():
    degrees = stations("EPSG:32633")[0]
    in_km = plainly(degrees, 1, like=grid_in("EPSG:32633", "km")[0].drop_vars("other"))
    np.testing.assert_allclose(in_km.t, plainly(degrees, like=grid_in("EPSG:32633")[0]).t, atol=1e-5)


def test_a_geotiff_is_a_target_and_a_result_and_is_scored_and_reported_in_degrees(tmp_path):
    (grid, _), degrees = grid_in("EPSG:3413"), stations("EPSG:3413")[0]
    degrees.to_csv(table := tmp_path / "t.csv", index=False)
    plainly(table, out=tmp_path / "first.tif", like=grid)
    second = plainly(table, out=tmp_path / "second.zarr", like=tmp_path / "first.tif")
    with rasterio.open(tmp_path / "first.tif") as first:
        assert first.crs.to_epsg() == 3413
        np.testing.assert_allclose(first.read(1), second.t, atol=1e-5)
    scores = upsweep.score(second, table)
    assert scores["n"] == len(degrees)
    assert scores["rmse"] < 0.1
    page = upsweep.report(tmp_path / "second.zarr")
    assert "Residuals" in page
    assert str(tmp_path / "first.tif") in json.loads(second.attrs["upsweep_inputs"])


def test_a_grid_is_reprojected_with_its_own_mask_or_with_the_targets():
    grid, (lon, lat) = grid_in("EPSG:32633")
    result = plainly(images(), like=grid, mask="sea")
    assert result.t.notnull().values[lon < 15.8].all()
    assert result.t.isnull().values[lon > 16.2].all()
    assert np.abs(result.t - truth(lon, lat)).mean() < 0.1
    grid["north"] = grid.other + (lat > 46)
    np.testing.assert_array_equal(plainly(images(), var="t", like=grid, mask="north").t.notnull(), lat > 46)


def test_projected_data_go_onto_degrees_with_a_covariate_in_a_third_projection():
    grid, (lon, lat) = grid_in("EPSG:32633")
    target = xr.Dataset(coords={"lat": np.linspace(45.6, 47.4, 14), "lon": np.linspace(13, 17, 20)})
    data = grid.assign(other=grid.other + truth(lon, lat))
    result = plainly(data, 1, like=target, covariate=[data.assign(other=grid.other + lat)])
    assert np.abs(result.other - truth(result.lon, result.lat)).mean() < 0.1
    assert "grid_mapping" not in result.other.attrs


def test_a_curvilinear_grid_gets_the_estimates_at_its_pixels():
    (_, (lon, lat)), degrees = grid_in("EPSG:32633"), stations("EPSG:32633")[0]
    lat[0, 0] = -999
    swath = xr.Dataset({"other": (("j", "i"), lon)}, {"lat": (("j", "i"), lat), "lon": (("j", "i"), lon)})
    result = plainly(degrees, 1, like=swath, samples=2)
    at = plainly(degrees, 1, at=pd.DataFrame({"lon": lon.ravel()[1:], "lat": lat.ravel()[1:]}))
    assert result.t_samples.dims == ("draw", "j", "i")
    assert np.isnan(result.t[0, 0])
    for name in ("t", "t_sd", "lon"):
        np.testing.assert_allclose(result[name].values.ravel()[1:], at[name], atol=1e-9)


def test_a_curvilinear_grids_own_mask_drops_data_and_blanks_pixels(tmp_path):
    (_, (lon, lat)), degrees = grid_in("EPSG:32633"), stations("EPSG:32633")[0]
    north, east = {"units": "degree_north"}, {"units": "degree_east"}
    # The mask has kept the unit of what it was made from.
    model = xr.Dataset(
        {"sea": (("j", "i"), 1 * (lon < 15), east)},
        {"XLAT": (("j", "i"), lat, north), "XLONG": (("j", "i"), lon, east)},
    )
    hot_land = degrees.assign(t=degrees.t + 30 * (degrees.lon > 15.1))
    result = plainly(hot_land, 1, like=model, mask="sea", out=tmp_path / "out.nc")
    np.testing.assert_array_equal(result.t.notnull(), lon < 15)
    assert np.abs(result.t - truth(lon, lat)).max() < 1
    with pytest.raises(RefusedError, match="no value where the mask is not 0"):
        plainly(degrees[degrees.lon > 15.2], 1, like=model, mask="sea")
    assert "not shown" not in upsweep.report(result, data=[degrees])


def test_a_model_predicts_in_another_projection():
    (grid, (lon, lat)), degrees = grid_in("EPSG:32633"), stations("EPSG:32633")[0]
    model = plainly(degrees, 1, upsweep.fit)
    result, at = model.predict(like=grid), model.predict(at=pd.DataFrame({"lon": lon.ravel(), "lat": lat.ravel()}))
    np.testing.assert_allclose(result.t.values.ravel(), at.t, atol=1e-7)
    assert result.t.attrs["grid_mapping"] == "crs"


@pytest.mark.parametrize("step", [None, "1D"])
def test_a_filter_keeps_its_target_when_it_is_carried_on(tmp_path, step):
    grid, (lon, lat) = grid_in("EPSG:32633")
    data, out = images(4), tmp_path / "out.zarr"
    fixed = FIXED | {"range": 3e5, "timescale_days": 5, "diffusivity": 0, "level_sd": 0.1}
    options = {"prior": "matern", "param": fixed, "pattern": False, "mask": "sea", "step": step, "quiet": True}
    whole = upsweep.assimilate(data, like=grid, **options)
    assert np.abs(whole.t[3] - 0.3 - truth(lon, lat)).mean() < 0.1
    upsweep.assimilate(data.isel(time=[0, 1]), out, like=grid, **options)
    with pytest.raises(RefusedError, match="another --like"):
        upsweep.assimilate(data, out, append=True, like=grid_in("EPSG:32633", side=20)[0])
    grown = upsweep.assimilate(data, out, append=True, quiet=True)
    np.testing.assert_allclose(grown.t, whole.t, atol=0.02)


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        (lambda grid: grid.drop_vars("crs"), {}, "have no projection"),
        (lambda grid: grid.drop_vars(["x", "y"]), {}, "no coordinates"),
        (lambda grid: grid.assign_coords(x=grid.x.assign_attrs(units="furlong")), {}, "furlong"),
        (lambda grid: grid.assign_coords(x=grid.x + 3e6), {}, "outside the grid"),
        (lambda grid: pd.DataFrame({"x": [1], "y": [2]}), {}, "give --at"),
        (lambda grid: grid, {"resolution": 1}, "drop it, or drop --resolution"),
    ],
)
def test_a_target_that_cannot_be_placed_is_refused(change, options, cause):
    with pytest.raises(RefusedError, match=cause):
        plainly(stations("EPSG:32633")[0], like=change(grid_in("EPSG:32633")[0]), **options)
