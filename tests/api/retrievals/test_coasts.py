"""The built-in land mask, and the barrier that it makes."""

import json

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from scipy import ndimage

import upsweep
from upsweep.core.errors import RefusedError
from upsweep.storage.inputs import world
from upsweep.storage.inputs.coast import Coast
from upsweep.storage.inputs.placement import Placement
from upsweep.storage.inputs.point_grid import grid_within

SST = {"standard_name": "sea_surface_temperature", "units": "degC"}
PARAM = {"sd": 1.0, "range": 600.0, "noise_sd": 0.05}
FIXED = {"prior": "matern", "param": PARAM, "trend": "none", "quiet": True}
PANAMA = -84, 6, -76, 12
# As lat and lon.
CARIBBEAN, GULF_OF_PANAMA, COLOMBIA, BALBOA = (10.6, -79.6), (8.4, -79.4), (6.6, -76.4), (8.97, -79.57)


def image(lat, lon, attrs=SST):
    """1 on the sea, with gaps."""
    lat2, lon2 = np.meshgrid(lat, lon, indexing="ij")
    seen = (world.kinds_at(lat2, lon2) == world.SEA) & (np.random.default_rng(0).random(lat2.shape) < 0.6)
    values = np.where(seen, 1 + 0.1 * np.sin(lat2 + lon2), np.nan)
    return xr.Dataset({"t": (("lat", "lon"), values, attrs)}, {"lat": lat, "lon": lon})


def panama(attrs=SST):
    return image(np.arange(6.125, 12, 0.25), np.arange(-83.875, -76, 0.25), attrs)


def table(*places, **columns):
    return pd.DataFrame(dict(zip(("lat", "lon"), np.transpose(places), strict=True)) | columns)


def buoys(*places):
    points = table(*places, t=3 + 0.01 * np.arange(len(places))).to_xarray()
    points.t.attrs = SST
    return points


def at(result, place, name="t"):
    return result[name].sel(lat=place[0], lon=place[1], method="nearest").values


def dropped(result):
    return sum(count for why, count in json.loads(result.attrs["upsweep_dropped"]).items() if "built-in" in why)


@pytest.mark.parametrize(
    ("lat", "lon", "kind"),
    [
        (42, 51, world.SEA), (43, 34, world.SEA), (47.7, -87.5, world.LAKE), (-81, 180, world.LAND),
        (90, 0, world.SEA), (-90, 0, world.LAND), (-45, 291, world.LAND),
    ],
)  # fmt: skip
def test_the_map_knows_inland_seas_lakes_and_ice_shelves(lat, lon, kind):
    assert world.kinds_at(np.array([lat]), np.array([lon])) == kind


def test_land_is_masked_for_a_variable_of_the_sea_only():
    masked = upsweep.interpolate(panama(), **FIXED)
    assert np.isnan(at(masked, COLOMBIA))
    assert np.isfinite(at(masked, GULF_OF_PANAMA))
    assert upsweep.interpolate(panama(), mask="none", **FIXED).t.notnull().all()
    assert upsweep.interpolate(panama({}), **FIXED).t.notnull().all()
    np.testing.assert_array_equal(upsweep.interpolate(panama({}), mask="sea", **FIXED).t, masked.t)


def test_mask_land_keeps_the_land():
    result = upsweep.interpolate(buoys(COLOMBIA, (7, -76.5), CARIBBEAN), mask="land", bounds=PANAMA, **FIXED)
    assert np.isfinite(at(result, COLOMBIA))
    assert np.isnan(at(result, CARIBBEAN))
    assert dropped(result) == 1


@pytest.mark.parametrize("mask", [None, "sea"])
def test_the_inputs_own_sea_wins(mask):
    data = panama()
    data["sea"] = (data.lat > 7) & (data.lon < 0)
    result = upsweep.interpolate(data, var="t", mask=mask, **FIXED)
    np.testing.assert_array_equal(result.t.notnull(), data.sea)


def test_the_open_sea_keeps_its_fingerprint(tmp_path, capsys):
    data = image(np.arange(30, 33, 0.25), np.arange(-45, -42, 0.25))
    for mask in ("none", None):
        upsweep.interpolate(data, tmp_path / "out.zarr", mask=mask, **FIXED | {"quiet": False})
    assert "already complete" in "".join(capsys.readouterr())


@pytest.mark.parametrize("resolution", [0.25, 1])
def test_nothing_crosses_panama(resolution):
    data, grid = buoys((9.9, -79.6), (9.8, -80.4), CARIBBEAN), {"bounds": PANAMA, "resolution": resolution}
    assert at(upsweep.interpolate(data, mask="none", **grid, **FIXED), GULF_OF_PANAMA) > 1
    assert abs(at(upsweep.interpolate(data, **grid, **FIXED), GULF_OF_PANAMA)) < 1e-6
    stations = upsweep.interpolate(data, at=table(BALBOA, (9.36, -79.9), COLOMBIA), **grid, **FIXED).t.values
    assert abs(stations[0]) < 1e-6
    assert stations[1] > 2
    assert np.isnan(stations[2])


@pytest.mark.parametrize("step", [0.25, 1])
def test_an_isthmus_holds_though_its_seas_meet_elsewhere(step):
    grid = grid_within((-110, -60, -30, 20), step, True, "", "")
    labels = xr.DataArray(
        Coast.bare(Placement.of(grid, None), "sea").as_barrier().labels,
        {"lat": grid.y.positions, "lon": grid.x.positions},
    ).to_dataset(name="t")
    assert at(labels, CARIBBEAN) == at(labels, GULF_OF_PANAMA)
    north = labels.sel(lat=slice(0, 14))
    north.t.values = ndimage.label(north.t == at(labels, CARIBBEAN))[0]
    assert at(north, CARIBBEAN) != at(north, GULF_OF_PANAMA)


def test_gibraltar_is_open_at_one_degree():
    result = upsweep.interpolate(buoys((35.6, -6.6), (35.4, -7.5)), bounds=(-10, 33, 0, 39), resolution=1, **FIXED)
    assert at(result, (35.5, -4.5)) > 0.5


def test_data_beside_the_coast_are_kept_and_those_inland_are_counted(capsys):
    data = image(np.arange(8.6, 9.2, 0.02), np.arange(-79.8, -79.2, 0.02))
    shore, inland = (8.98, -79.54), (9.16, -79.3)
    assert (world.kinds_at(*np.transpose([shore, inland])) == world.LAND).all()
    for lat, lon in (shore, inland):
        data.t[abs(data.lat - lat).values.argmin(), abs(data.lon - lon).values.argmin()] = 1.05
    result = upsweep.interpolate(data, **FIXED)
    assert at(result, shore) == pytest.approx(1.05, abs=0.1)
    assert np.isnan(at(result, inland))
    assert dropped(result) == 1
    assert "1 on land by the built-in mask" in capsys.readouterr().err


def test_data_that_are_mostly_inland_are_not_masked(capsys):
    data = panama().fillna(1.0)
    assert upsweep.interpolate(data, **FIXED).t.notnull().all()
    assert "land is not masked" in capsys.readouterr().err
    assert dropped(upsweep.interpolate(data, mask="sea", **FIXED)) > 20


def test_a_lake_is_mapped_if_it_is_measured():
    result = upsweep.interpolate(buoys((47.7, -87.5), (47.5, -88)), bounds=(-92, 42, -84, 49), resolution=0.25, **FIXED)
    assert at(result, (47.2, -86)) > 0.5
    assert np.isnan(at(result, (43.5, -87)))


def test_swaths_and_projections_are_placed_on_earth():
    data = panama()
    expected = upsweep.interpolate(data, **FIXED).t.notnull().values
    lat, lon = (each.values for each in xr.broadcast(data.lat, data.lon))
    swath = xr.Dataset({"t": (("j", "i"), data.t.values, SST)}, {"lat": (("j", "i"), lat), "lon": (("j", "i"), lon)})
    in_pixels = FIXED | {"param": PARAM | {"range": 20.0}}
    np.testing.assert_array_equal(upsweep.interpolate(swath, **in_pixels).t.notnull(), expected)
    assert (upsweep.interpolate(data, like=swath, **FIXED).t.notnull().values == expected).mean() > 0.99
    axes = {"y": np.arange(7e5, 13e5, 3e4), "x": np.arange(3e5, 10e5, 3e4)}
    utm = xr.Dataset({"crs": ((), 0, pyproj.CRS(32617).to_cf())}, {k: (k, v, {"units": "m"}) for k, v in axes.items()})
    result = upsweep.interpolate(data, like=utm, **FIXED | {"param": PARAM | {"range": 6e5}})
    assert np.isnan(result.t.sel(y=7e5, x=9.9e5, method="nearest"))
    assert np.isfinite(result.t.sel(y=12e5, x=6e5, method="nearest"))


def test_without_a_place_on_earth_only_the_flag_is_refused():
    data = panama().drop_vars(["lat", "lon"]).rename(lat="y", lon="x")
    assert upsweep.interpolate(data, **FIXED).t.notnull().all()
    with pytest.raises(RefusedError, match="no place on Earth"):
        upsweep.interpolate(data, mask="sea", **FIXED)


def test_a_model_keeps_its_coast(tmp_path):
    upsweep.fit(panama(), **FIXED).save(tmp_path / "model.zarr")
    model = upsweep.Model.load(tmp_path / "model.zarr")
    np.testing.assert_allclose(model.predict().t, upsweep.interpolate(panama(), **FIXED).t, atol=1e-5)
    assert model.predict(at=table(BALBOA, COLOMBIA)).t.notnull().values.tolist() == [True, False]
    assert np.isnan(at(model.predict(panama() + 0.1, mask="sea"), COLOMBIA))
    assert np.isnan(at(model.predict(panama()), COLOMBIA))


def test_a_position_far_beyond_the_grid_is_not_moved_to_its_edge():
    data, far = buoys(CARIBBEAN, GULF_OF_PANAMA, (10, -81)), table((30, -40))
    ours, plain = (upsweep.interpolate(data, at=far, mask=mask, **FIXED).t_sd.item() for mask in (None, "none"))
    assert ours == pytest.approx(plain, rel=0.05)


@pytest.mark.parametrize(("begun", "other"), [(None, "none"), ("none", "sea")])
def test_a_filter_carries_on_as_it_began(tmp_path, begun, other):
    days = [panama().expand_dims(time=[np.datetime64(f"2022-01-0{day}", "ns")]) for day in (1, 2)]
    rates, out = {"timescale_days": 5, "diffusivity": 0}, tmp_path / "out.zarr"
    upsweep.assimilate(days[0], out, mask=begun, **FIXED | {"param": PARAM | rates})
    with pytest.raises(RefusedError, match="begun with another --mask"):
        upsweep.assimilate(days[1], out, append=True, mask=other)
    result = upsweep.assimilate(days[1], out, append=True, quiet=True)
    assert np.isnan(at(result, COLOMBIA)).tolist() == [begun is None] * 2


@pytest.mark.slow
def test_levels_on_a_cluster_have_coasts(on_the_cluster):
    result = upsweep.interpolate(panama().expand_dims(depth=[0, 10]), **FIXED)
    assert np.isnan(at(result, COLOMBIA)).tolist() == [True, True]


@pytest.mark.slow
def test_a_campaign_takes_the_built_in_mask(tmp_path):
    panama({}).to_netcdf(tmp_path / "a.nc")
    (tmp_path / "c.toml").write_text(
        'retrieval = "interpolate"\ninputs = ["*.nc"]\noutput = "out/{group}.zarr"\n'
        '[options]\nmask = "sea"\nprior = "matern"\n'
    )
    upsweep.run(tmp_path / "c.toml")
    assert np.isnan(at(xr.open_zarr(tmp_path / "out" / "a.zarr", consolidated=False), COLOMBIA))


@pytest.mark.slow
def test_the_fractal_prior_takes_the_mask():
    assert np.isnan(at(upsweep.interpolate(panama(), prior="fractal", quiet=True), COLOMBIA))


@pytest.mark.slow
def test_patagonia_has_no_sst(real_data):
    with xr.open_dataset(real_data / "sst" / "SS_MODIS_T-JPL-L2P-v2014.0.nc") as swath:
        crop = swath.isel(nj=slice(700, 860), ni=slice(200, 360))
        result = upsweep.interpolate(crop, quiet=True).sea_surface_temperature.squeeze().values
        lat, lon = crop.lat.values.astype(float), crop.lon.values.astype(float)
    inland = ~world.is_near(lat, lon, (world.SEA, world.LAKE), 8) & np.isfinite(lat)
    assert inland.sum() > 1000
    assert np.isnan(result[inland]).all()
    assert np.isfinite(result[world.kinds_at(lat, lon, world.LAND) == world.SEA]).all()
