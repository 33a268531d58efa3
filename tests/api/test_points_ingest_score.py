from contextlib import ExitStack

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from modis_replicas import write_mod35
from product_replicas import day, read_points, write_ghrsst, write_lst_tile, write_nasa_ssh

import upsweep
from upsweep.core.errors import RefusedError
from upsweep.core.options.cloud_fraction import CloudFractionOptions
from upsweep.core.options.cloud_height import ViewOptions
from upsweep.core.region import Region
from upsweep.storage.inputs.masks import Mask
from upsweep.storage.inputs.views import Views

SST = 1000 + np.arange(6).reshape(2, 3)
INPUTS = {
    "tracks": lambda folder: write_nasa_ssh(folder / "a.nc", [0.1, 9, 0.3, 0.2], [0, 1, 0, 0], [4, 4, 2, 4]),
    "table": lambda _: pd.DataFrame({"x": [0.1, 2], "y": [3, 4], "v": [5, 6], "v_sd": [1, 0], "time": [0.3, None]}),
    "swath": lambda folder: write_ghrsst(folder / "a.nc", SST),
    "swaths": lambda folder: [write_ghrsst(folder / f"{west}.nc", SST, west=west) for west in (10, 50)],
    "one swath twice": lambda folder: [write_ghrsst(folder / f"{more}.nc", SST + more) for more in (0, 5)],
}


@pytest.mark.parametrize("kind", INPUTS)
def test_a_store_reads_back_as_its_input(tmp_path, kind):
    data = INPUTS[kind](tmp_path)
    assert upsweep.ingest(data, tmp_path / "s.zarr").upsweep_status == "complete"
    (given, rows), (stored, again) = read_points(data), read_points(tmp_path / "s.zarr")
    np.testing.assert_array_equal(again.tolist(), rows.tolist())
    for field in ("name", "attrs", "spherical", "on_tracks"):
        assert getattr(stored, field) == getattr(given, field)


def test_a_point_store_is_mended_or_refused(tmp_path, capsys):
    data, out = INPUTS["tracks"](tmp_path), tmp_path / "s.zarr"
    upsweep.ingest(data, out)
    upsweep.ingest(data, out)
    assert "already complete" in capsys.readouterr().err
    (out / "time" / "c" / "0").unlink()
    with pytest.raises(RefusedError, match="a chunk of 'time' is missing"):
        read_points(out)
    assert upsweep.ingest(data, out).time.notnull().all()
    with pytest.raises(RefusedError, match="--overwrite"):
        upsweep.ingest(data, out, where="sla > 0.15")
    upsweep.ingest(data, out, where="sla > 0.15", overwrite=True)
    assert xr.open_zarr(out).sla.values.tolist() == [0.3, 0.2]


def test_a_modis_field_is_ingested_on_its_grid(tmp_path):
    path = write_lst_tile(tmp_path / "a.hdf", [[15000, 0], [14500, 14000]], [[0, 2], [1, 0]])
    stored = upsweep.ingest(path, tmp_path / "s.zarr", var="LST_Day_1km", min_quality=3)
    np.testing.assert_array_equal(stored.LST_Day_1km, [[300, np.nan], [np.nan, 280]])
    assert {"lat", "lon", "x", "y", "crs"} <= set(stored.variables)


def _result(values, **coords):
    estimate = xr.DataArray(np.asarray(values, float), coords, list(coords))
    return xr.Dataset({"v": estimate, "v_sd": xr.ones_like(estimate)})


def _exact(result, truth, count, **options):
    scores = upsweep.score(result, pd.DataFrame(truth) if isinstance(truth, dict) else truth, **options)
    assert (scores["n"], scores["rmse"]) == (count, pytest.approx(0, abs=1e-9))


@pytest.mark.parametrize("west", [-135, 45])
def test_points_are_bilinear_around_the_globe(west):
    result = _result([[10, 11, 12, 17], [0, 1, 2, 7]], lat=[45, -45], lon=west + 90 * np.arange(4))
    lon = (west + np.array([45, -22.5, 292.5, 0])) % 360
    _exact(result, {"lon": lon, "lat": [0, -45, -45, 90], "v": [5.5, 1.75, 5.25, 10]}, 4)


def test_the_outer_half_pixel_takes_the_edge(capsys):
    result = _result([[0, 1, np.nan], [2, 3, 4]], lat=[0, 1], lon=[179, 180, 181])
    truth = {"lon": [178.5, -178.6, -180, 178.4, 180.5], "lat": [-0.5, 1.4, 0, 0, 0], "v": [0, 4, 1, 3, 3]}
    _exact(result, truth, 3)
    assert "2 of 5 true values" in capsys.readouterr().err
    _exact(result, truth, 1, where="v > 3")
    with pytest.raises(RefusedError, match="is at x and y"):
        _exact(result, {"x": [1], "y": [1], "v": [1]}, 1)


@pytest.mark.parametrize("decoded", [False, True])
def test_truth_is_scored_in_the_step_that_holds_it(decoded):
    edges = 86400 * (day("2022-01-01") + np.arange(3))
    result = _result(np.arange(2)[:, None, None] + np.zeros((2, 2)), time=edges[:2] + 43200, lat=[0, 1], lon=[0, 1])
    result.time.attrs = {"units": "seconds since 1970-01-01", "bounds": "time_bounds"}
    result["time_bounds"] = ("time", "bound"), np.column_stack([edges[:2], edges[1:]])
    result = xr.decode_cf(result) if decoded else result
    times = ["2022-01-01T23:59", "2022-01-02", "2022-01-03"]
    _exact(result, {"lon": 0.5, "lat": 0.5, "time": times, "v": [0, 1, 2]}, 2)
    _exact(result, _result(np.ones((1, 2, 2)), time=pd.to_datetime(times[1:2]), lat=[0, 1], lon=[0, 1]).v, 4)
    with pytest.raises(RefusedError, match="has no times"):
        _exact(result, {"lon": [0.5], "lat": 0.5, "v": 0}, 1)


def test_a_result_at_points_meets_truth_at_the_same_positions():
    places = {"lon": ("point", [-10.1, 20, 30]), "lat": ("point", [1.1, 2, 3])}
    result = xr.Dataset({"v": ("point", [1.0, 2, 3]), "v_sd": ("point", [1.0, 1, 1])}, places)
    _exact(result, {"lon": np.float32([30, 349.9, 20.01]), "lat": np.float32([3, 1.1, 2]), "v": [3, 1, 4]}, 2)


def test_products_are_truth(tmp_path):
    flat = _result(np.full((2, 2), 0.1), lat=[0, 45], lon=[-20, 20])
    tracks = write_nasa_ssh(tmp_path / "a.nc", [0.1, 9, 0.1], [0, 1, 0], [1, 1, 1])
    _exact(flat.rename(v="sla", v_sd="sla_sd"), tracks, 2)
    _exact(flat + 282.85, write_ghrsst(tmp_path / "b.nc", np.full((2, 3), 1000)), 6)


def test_masks_and_images_obey_where(tmp_path):
    granule = write_mod35(tmp_path, np.full((20, 20), 3), glint=np.indices((20, 20))[0] < 5)
    images = xr.Dataset(
        {"reflectance": (("camera", "line", "sample"), np.ones((2, 4, 3)))},
        {"view_zenith": ("camera", [26.1, 0])},
        {"pixel_size": 275},
    )
    with ExitStack() as files:
        whole, part = (Mask.open(granule, CloudFractionOptions(where=w), files) for w in (None, "glint == 0"))
        assert (part.dropped, whole.digest() != part.digest()) == ({"failing --where": 100}, True)
        views = Views.open(images, ViewOptions(where="line >= 1"), files)
        assert np.isnan(views.read(0, Region.of((4, 3)))).sum(axis=1).tolist() == [3, 0, 0, 0]
        with pytest.raises(RefusedError, match="drop --min-quality"):
            Mask.open(granule, CloudFractionOptions(min_quality=3), files)
        with pytest.raises(RefusedError, match="drop --min-quality"):
            Views.open(images, ViewOptions(min_quality=3), files)
