import json
import warnings

import numpy as np
import pyproj
import pytest
import rasterio
import xarray as xr
from scenes import FIXED, assert_same_maps, granule, saved

import upsweep


@pytest.fixture(scope="module")
def clean(client):
    return upsweep.interpolate(granule(), **FIXED)


def write_tiff(path, values, transform, crs, **profile):
    shape = {"height": values.shape[0], "width": values.shape[1], "count": 1, "dtype": values.dtype}
    with rasterio.open(path, "w", driver="GTiff", transform=transform, crs=crs, **shape, **profile) as raster:
        raster.write(values, 1)
        raster.set_band_description(1, "t")
    return path


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT", "zarr2", "zarr3", "dask"])
def test_every_container_gives_the_same_result(tmp_path, clean, form):
    source = tmp_path / "a [granule] with spaces"
    if form.startswith("zarr"):
        granule().to_zarr(source, zarr_format=int(form[-1]), consolidated=False)
    elif form == "dask":
        source = granule().t.chunk(7)
    else:
        saved(granule(), source, format=form)
    assert_same_maps(upsweep.interpolate(source, **FIXED), clean)


@pytest.mark.parametrize(
    "arrange",
    [
        lambda data: data.isel(y=slice(None, None, -1)),
        lambda data: data.isel(x=slice(None, None, -1)).transpose("x", "y"),
        lambda data: data.expand_dims(time=[np.datetime64("2020-05-01")]).transpose("y", "time", "x"),
    ],
)
@pytest.mark.parametrize("suffix", ["zarr", "nc"])
def test_the_input_keeps_its_axes_and_their_order(tmp_path, clean, arrange, suffix):
    data = arrange(granule())
    result = upsweep.interpolate(saved(data, tmp_path / "in.nc"), tmp_path / f"o.{suffix}", **FIXED, tile=8, samples=1)
    assert result.t.dims == data.t.dims
    assert result.t_samples.dims == ("draw", *data.t.dims)
    xr.testing.assert_allclose(result[["t", "t_sd"]], arrange(clean), rtol=1e-9)


def test_packing_fill_values_and_valid_ranges_are_applied(tmp_path):
    data = granule().round(2)
    data.t[0, :3] = np.nan
    expected = upsweep.interpolate(data, **FIXED)
    packed = ((data.t - 10) * 100).round().fillna(-32767).astype("int16")
    packed[0, :3] = [9000, -9000, -32766]
    packed.attrs = {"scale_factor": 0.01, "add_offset": 10.0, "_FillValue": np.int16(-32767)}
    packed.attrs |= {"valid_range": np.array([-1000, 1000], "int16"), "missing_value": np.int16(-32766)}
    assert_same_maps(upsweep.interpolate(saved(packed, tmp_path / "in.nc"), **FIXED), expected)


def test_geotiff_in_and_out_keeps_its_place(tmp_path, clean):
    transform = rasterio.Affine(2, 0, -8, 0, -2, 141)
    source = write_tiff(tmp_path / "in.tif", granule().t.fillna(-1).values[::-1], transform, "EPSG:32633", nodata=-1)
    assert_same_maps(upsweep.interpolate(source, tmp_path / "o.zarr", **FIXED).sortby("y"), clean)
    upsweep.interpolate(source, tmp_path / "o.tif", **FIXED, samples=2)
    with rasterio.open(tmp_path / "o.tif") as raster:
        assert (raster.transform, raster.crs.to_epsg()) == (transform, 32633)
        assert raster.descriptions == ("t", "t_sd", "t_samples_0", "t_samples_1")
        np.testing.assert_allclose(raster.read(2), clean.t_sd[::-1], rtol=1e-9)
    upsweep.interpolate(granule().transpose(), tmp_path / "p.tif", **FIXED)
    for name in ("o.tif", "p.tif", "o.zarr"):
        assert upsweep.score(tmp_path / name, granule()) == pytest.approx(upsweep.score(clean, granule()))


def test_latitude_and_longitude_are_measured_in_km_across_the_date_line():
    km = 6371.0088 * np.pi / 180
    data = granule()
    expected = upsweep.interpolate(data, **FIXED)
    lat, lon = 60 + (data.y.values - 120) / km, 179.7 + data.x.values / km / 0.5
    sphere = data.rename(y="lat", x="lon").assign_coords(lat=lat, lon=(lon + 180) % 360 - 180)
    result = upsweep.interpolate(sphere, **FIXED)
    assert json.loads(result.upsweep_fit)["length_unit"] == "km"
    np.testing.assert_array_equal(result.lon, sphere.lon)
    assert_same_maps(result, expected, 0.005)


def test_several_granules_are_repeated_measurements(tmp_path, clean):
    noise = xr.DataArray(np.random.default_rng(0).normal(size=(21, 26)), dims=("y", "x"))
    pair = [granule() + noise, granule() - noise]
    for index, one in enumerate(pair):
        saved(one, tmp_path / f"day{index}.nc")
    options = {"prior": "matern", "param": FIXED["param"] | {"noise_sd": 0.2 * 2**0.5}}
    upsweep.ingest(tmp_path / "day*.nc", tmp_path / "both.zarr")
    twice = [tmp_path / "day0.nc", tmp_path / "day*.nc"]
    for source in (twice, xr.concat(pair, "time"), tmp_path / "both.zarr"):
        assert_same_maps(upsweep.interpolate(source, **options), clean)


def test_ingest_keeps_errors_masks_and_covariates(tmp_path):
    data = granule((300, 20)).isel(y=slice(None, None, -1))
    data["error"], data["sea"] = 0.1 + abs(data.t - 10), (data.x > 0) & (data.y > 0)
    store = upsweep.ingest(saved(data, tmp_path / "in.nc"), tmp_path / "in.zarr", var="t", sd_var="error")
    assert store.t.encoding["chunks"] == (256, 20)
    xr.testing.assert_equal(store.t, data.t)
    expected = upsweep.interpolate(data, **FIXED, sd_var="error", mask="sea")
    assert_same_maps(upsweep.interpolate(tmp_path / "in.zarr", **FIXED, mask="sea"), expected)
    assert_same_maps(upsweep.interpolate(store, **FIXED, mask=f"{tmp_path / 'in.nc'}:sea"), expected)


@pytest.mark.parametrize(("suffix", "opener"), [("zarr", xr.open_zarr), ("nc", xr.open_dataset)])
def test_output_is_cf_with_provenance(tmp_path, suffix, opener):
    data = granule().assign_coords(lat=lambda d: d.y / 10 + 0 * d.x)
    data["crs"], data.t.attrs["grid_mapping"] = ((), 0, {"grid_mapping_name": "sinusoidal"}), "crs"
    source = saved(data, tmp_path / "in.nc")
    upsweep.interpolate(source, tmp_path / f"o.{suffix}", **FIXED, seed=4)
    with warnings.catch_warnings(action="error"), opener(tmp_path / f"o.{suffix}") as result:
        assert (result.upsweep_format, result.upsweep_status, result.upsweep_seed) == (1, "complete", 4)
        assert result.upsweep_version == upsweep.__version__
        assert json.loads(result.upsweep_inputs) == [source]
        assert json.loads(result.upsweep_parameters).items() >= FIXED["param"].items()
        assert result.t.attrs["ancillary_variables"] == "t_sd"
        assert result.t_sd.attrs["standard_name"] == "surface_temperature standard_error"
        assert (result.t_sd.units, result.t_sd.noise_sd) == ("K", 0.2)
        assert result[result.t.grid_mapping].grid_mapping_name == "sinusoidal"
        assert "lat" in result.t.coords


def test_a_grid_in_km_is_placed_in_metres(tmp_path):
    data = granule().assign(crs=((), 0, pyproj.CRS("EPSG:3413").to_cf()))
    data.t.attrs["grid_mapping"], data.x.attrs["units"], data.y.attrs["units"] = "crs", "km", "km"
    upsweep.interpolate(data, tmp_path / "o.tif", **FIXED)
    with rasterio.open(tmp_path / "o.tif") as raster:
        assert raster.transform == rasterio.Affine(2000, 0, -8000, 0, -2000, 141_000)


def test_equal_coordinates_in_two_projections_are_not_one_grid(tmp_path):
    transform, values = rasterio.Affine(2, 0, 500_000, 0, -2, 141), granule().t.values
    west, east = (write_tiff(tmp_path / f"{zone}.tif", values, transform, f"EPSG:326{zone}") for zone in (33, 34))
    result = upsweep.interpolate(west, **FIXED, mask=west)
    for attempt in (lambda: upsweep.interpolate([west, east]), lambda: upsweep.score(result, east)):
        with pytest.raises(upsweep.RefusedError, match="zone 34N"):
            attempt()


@pytest.mark.parametrize("labelled", [True, False])
def test_a_geotiff_is_recognised_when_the_command_is_repeated(tmp_path, capsys, labelled):
    data = granule().transpose() if labelled else granule().drop_vars(["x", "y"]).transpose()
    for _ in range(2):
        upsweep.interpolate(data, tmp_path / "o.tif", **FIXED)
    assert "already complete" in capsys.readouterr().err
