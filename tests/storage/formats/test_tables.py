import gzip
from contextlib import ExitStack

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from product_replicas import day, read_points

from upsweep.core.errors import RefusedError
from upsweep.core.options.common import TableOptions
from upsweep.storage.formats import array_tables, csv_tables
from upsweep.storage.inputs.point_sources import is_table, open_positions

CLEAN = "time,lon,lat,sst,sst_sd\n2003-05-13,350.5,1.25,20.5,0.5\n2003-05-01,10,-2,21.125,0.25\n"
ROWS = [(1.25, -9.5, 20.5, 0.5, day("2003-05-13"), -1, 0), (-2, 10, 21.125, 0.25, day("2003-05-01"), -1, 0)]


@pytest.fixture
def saved(tmp_path):
    def save(content, name="table"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


def _dated(first, second):
    return CLEAN.replace("2003-05-13", first).replace("2003-05-01", second)


FORMS = {
    "clean": CLEAN,
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "tabs": CLEAN.replace(",", "\t"),
    "unicode text": CLEAN.replace(",", "\t").encode("utf-16"),
    "spaces": CLEAN.replace(",", "   "),
    "windows": "\ufeff" + CLEAN.replace("\n", "\r\n"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "title": "Buoys, lon, lat\n\n# by lon and lat\n" + CLEAN + "# the end\n",
    "commented header": "# " + CLEAN,
    "empty rows": CLEAN.replace("\n", ",\n,,,,\n\n"),
    "joined files": CLEAN.replace("0.5\n", "0.5\ntime,lon,lat,sst,sst_sd\n"),
    "names": CLEAN.replace("time,lon,lat", '"Date", Longitude (deg E) ,LAT'),
    "row of units": CLEAN.replace("sd\n", "sd\nUTC,degrees_east,degrees_north,K,K\n"),
    "day first": _dated("13/05/2003", "01/05/2003"),
    "month first": _dated("5/13/2003", "5/1/2003"),
    "dots": _dated("13.05.2003", "01.05.2003"),
    "compact": _dated("20030513", "20030501"),
    "zones": _dated("2003-05-13T02:00+02:00", "2003-05-01 00:00:00Z"),
    "parts": _dated("2003,5,13", "2003,5,1").replace("time", "year,month,day"),
    "date and time": _dated("2003-05-13,00:00", "2003-05-01,00:00").replace("time", "date,time"),
    "plain days": _dated("12185", "12173.0"),
}


@pytest.mark.parametrize("form", FORMS)
def test_csv_as_people_save_it(saved, form):
    assert read_points(saved(FORMS[form]))[1].tolist() == ROWS


FAULTS = {
    "line 3 has 3 cells": CLEAN[:-13],
    "'21.1x' in line 3": CLEAN.replace("21.125", "21.1x"),
    "month first": _dated("03/04/2003", "01/05/2003"),
    "not a date": _dated("2003-02-30", "2003-05-01"),
    "plain numbers are days": _dated("1052784000", "1051747200"),
    "decimals or thousands": 'lon,lat,v\n1.5,2,"1,234"\n',
    "another decimal mark": "lon;lat;v\n1;2;3,5\n1;2;3.5\n",
    "'lat' is 91 in line 2": "lon,lat,v\n1,91,3\n",
    "degrees east": "lon (deg W),lat,v\n1,2,3\n",
    "2 columns are called 'lat'": "lon,lat,LAT,v\n1,2,3,4\n",
    "needs columns lon and lat": "1,2,3\n4,5,6\n",
    "save text as UTF-8": CLEAN.encode("utf-16-le"),
    "check the quotes": 'lon,lat,v\n1,2,"3\n4,5,6\n',
    "truncated": gzip.compress(CLEAN.encode(), mtime=0)[:-12],
    "it is empty": "lon,lat,v\n",
    "1 without a value": "lon,lat,v\n1,2,\n",
    "--valid-range": "lon,lat,v\n" + "".join(f"1,2,{v}\n" for v in (3, 4, 5, 6, -999)),
}


@pytest.mark.parametrize("cause", FAULTS)
def test_faults_are_named(saved, cause):
    with pytest.raises(RefusedError, match=f"table.*{cause}"):
        read_points(saved(FAULTS[cause]))


def test_a_last_number_that_may_be_cut_is_told_of(saved, capsys):
    read_points(saved(CLEAN[:-1]))
    assert not capsys.readouterr().err
    read_points(saved(CLEAN[:-3]))
    assert "no line end" in capsys.readouterr().err


def test_a_spreadsheets_serial_dates_are_told_of(saved, capsys):
    read_points(saved(_dated("37754", "37742")))
    assert "--date-order serial" in capsys.readouterr().err
    assert read_points(saved(_dated("37754", "37742")), date_order="serial")[1].tolist() == ROWS


def test_a_swath_with_its_ground_track_is_no_table():
    track = {"sc_lat": ("j", [0, 1], {"units": "degrees_north"}), "sc_lon": ("j", [0, 1], {"units": "degrees_east"})}
    swath = xr.Dataset({name: (("j", "i"), np.eye(2)) for name in ("lat", "lon", "v")} | track)
    assert not is_table(swath, None)
    assert not is_table(swath, "v")


def test_every_container_gives_the_same_rows(saved, tmp_path):
    bucket = f"memory://{tmp_path.name}"
    frame = pd.read_csv(saved(CLEAN), parse_dates=["time"])
    dataset = frame.set_index("time").to_xarray()
    frame.set_index("time").to_parquet(tmp_path / "a")
    dataset.to_netcdf(tmp_path / "b")
    dataset.to_zarr(tmp_path / "c", consolidated=False)
    frame.to_csv(f"{bucket}/d")
    marked = dataset.rename(lat="phi", lon="lam")
    marked.phi.attrs["units"], marked.lam.attrs["units"] = "degrees_north", "degrees_east"
    for data in (frame, frame.set_index("time"), dataset, marked, f"{bucket}/d", *(tmp_path / name for name in "abc")):
        assert is_table(data, None)
        assert read_points(data)[1].tolist() == ROWS


def test_dropped_rows_are_counted_across_pieces(saved, monkeypatch):
    monkeypatch.setattr(csv_tables, "_PIECE_ROWS", 3)
    lines = ["1,2,3,1,1", "1,2,NA,1,1", ",2,3,1,1", "1,-999,3,1,1", "1,2,3,-1,1", "1,2,3,1,0", "1,2,99,1,1"]
    path = saved("\n".join(["lon,lat,v,v_sd,sea", *lines, "1,2,inf,1,1", "1,95,3,1,1", "180,2,4,1,1", ""]))
    points, rows = read_points(path, mask="sea", valid_range="0,10", where="not lat > 90")
    assert rows[["x", "value"]].tolist() == [(1, 3), (-180, 4)]
    once = ("without a value", "without a usable standard error", "masked", "outside --valid-range", "infinite")
    assert points.dropped == dict.fromkeys((*once, "failing --where"), 1) | {"without a position": 2}


def test_passes_are_told_apart_by_cycle_and_joined_across_files(saved):
    first = saved("x,y,v,cycle,pass\n0,0,1,1,5\n0,0,2,2,5\n0,0,3,2,\n", "1.csv")
    second = saved("x,y,v,cycle,pass\n0,0,4,2,5\n0,0,5,2,1\n", "2.csv")
    points, rows = read_points([first, second, first])
    assert (rows["group"].tolist(), points.spherical, len(points.sources)) == ([0, 1, -1, 1, 2], False, 2)
    with pytest.raises(RefusedError, match="convert one"):
        read_points([first, saved("lon,lat,v\n1,2,3\n")])


def test_a_grid_gives_its_pixels_in_stored_order(monkeypatch):
    monkeypatch.setattr(array_tables, "_PIECE", 4)
    values = np.where(np.arange(24) % 5, np.arange(24.0), np.nan).reshape(2, 4, 3)
    times = pd.to_datetime(["2020-01-01", "2020-01-03"])
    grid = xr.DataArray(values, {"time": times, "lon": [170, 180, 190, 200], "lat": [3, 2, 1]}, name="v")
    points, rows = read_points(grid)
    plain = grid.to_dataframe().dropna().reset_index()
    assert not is_table(grid, None)
    assert not points.dropped
    np.testing.assert_array_equal([rows["value"], rows["y"], rows["x"] % 360], plain[["v", "lat", "lon"]].T)
    np.testing.assert_array_equal(rows["time"], day("2020-01-01") + 2 * rows["group"])


def test_positions_keep_every_row(saved):
    with ExitStack() as files:
        frame = pd.DataFrame({"name": ["a", "b", "a"], "lon": [350, 0, 350], "lat": [1, 2, 1]})
        for data in (frame, frame.to_xarray(), saved(frame.to_csv())):
            (rows,) = open_positions(data, TableOptions(), files).rows
            assert rows[["y", "x"]].tolist() == [(1, -10), (2, 0), (1, -10)]
        with pytest.raises(RefusedError, match="line 3 has no position"):
            open_positions(saved("lon,lat\n1,2\n3,\n"), TableOptions(), files)
