"""However a table's numbers and dates are written, it gives the rows that were meant, or names the flag to give."""

import csv
import io
import json
from datetime import datetime

import numpy as np
import pytest
import xarray as xr
from fuzzing import RANDOMS, cases
from hypothesis import given
from hypothesis import strategies as st
from product_replicas import day, read_points
from scenes import FIXED

import upsweep
from upsweep.core.errors import RefusedError
from upsweep.core.options.hurst import HurstOptions
from upsweep.storage.formats import csv_tables
from upsweep.storage.inputs.lattice import read_lattice

DATES = {
    "%Y-%m-%dT%H:%M:%SZ": None,
    "%Y/%m/%d %I:%M %p": None,
    "%Y.%m.%d %H:%M:%S,000": None,
    "%Y%m%d%H%M": None,
    "%Y%m%d%H%M%S": None,
    "%d %B %Y %H:%M UTC": None,
    "%A, %B %d, %Y, %H:%M": None,
    "%d-%b-%y %H:%M": None,
    "%d.%m.%Y %H:%M": None,
    "%d/%m/%Y %H:%M": "dmy",
    "%d-%m-%y %H:%M:%S": "dmy",
    "%m/%d/%Y %I:%M %p": "mdy",
    "%m/%d/%y %H:%M": "mdy",
    "%y/%m/%d %H:%M": "ymd",
}
ROW = st.tuples(
    st.datetimes(datetime(1950, 1, 1), datetime(2049, 12, 31)).map(lambda t: t.replace(second=0, microsecond=0)),
    st.integers(-179_000, 179_000),
    st.integers(-90_000, 90_000),
    st.none() | st.integers(0, 10**10),
)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("with spaces")

    def save(text, name="a table.csv"):
        (folder / name).write_bytes(text.encode())
        return folder / name

    return save


@cases(25)
@given(st.lists(ROW, max_size=4), RANDOMS)
def test_a_table_gives_the_rows_that_were_written(saved, rows, rng):
    rows = [(datetime(2003, 4, 3), 1500, 2250, 1_234_000), *rows]
    form, mark, places = rng.choice(list(DATES)), rng.choice(".,"), rng.choice([3, 4])
    thousands = rng.choice(["", "", ".,".replace(mark, ""), "'", "\N{NARROW NO-BREAK SPACE}"])

    def number(thousandths):
        return f"{thousandths / 1000:_.{places}f}".replace(".", mark).replace("_", thousands)

    header = [rng.choice(names) for names in (("time", "Date"), ("lon", "Longitude"), (" LAT", "lat (deg N)"), "vV")]
    turn = rng.choice([0, 360_000])
    lines = [header] + [
        [t.strftime(form), number(x + turn * (x < 0)), number(y), rng.choice(["", "NA"]) if v is None else number(v)]
        for t, x, y, v in rows
    ]
    order, text, end = rng.sample(range(4), 4), io.StringIO(), rng.choice(["\n", "\r\n", "\r"])
    writer = csv.writer(text, delimiter=rng.choice(",;\t|"), lineterminator=end, quoting=rng.choice([0, 1]))
    writer.writerows(rng.choice([[], [["Buoys by lon and lat"], []], [["Depth", "3"]]]))
    for line in lines:
        writer.writerows([[line[at] for at in order], *rng.choice([[], [[]], [[""] * 4]])])
    path = saved(rng.choice(["", "\ufeff"]) + text.getvalue())

    flags = {"valid_range": (-1, 1e8)}
    settling = {"date_order": DATES[form], "decimal": {".": "point", ",": "comma"}[mark]}
    for _ in range(3):
        try:
            found = read_points(path, **flags)[1]
            break
        except RefusedError as error:
            (name,) = (name for name in settling if f"--{name.replace('_', '-')}" in str(error))
            assert name not in flags
            flags[name] = settling[name]
    expected = [(day(t), x / 1000, y / 1000, v / 1000) for t, x, y, v in rows if v is not None]
    np.testing.assert_allclose(found[["time", "x", "y", "value"]].tolist(), expected, rtol=0, atol=1e-8)


def dated(*dates):
    return "x,y,v,time\n" + "".join(f"{at},0,1,{date}\n" for at, date in enumerate(dates))


def test_any_row_settles_the_order_of_all(saved, monkeypatch):
    monkeypatch.setattr(csv_tables, "_PIECE_ROWS", 1)
    times = read_points(saved(dated("03/04/2003", "04/13/2003", "05/06/2003")))[1]["time"]
    assert times.tolist() == [day("2003-03-04"), day("2003-04-13"), day("2003-05-06")]
    with pytest.raises(RefusedError, match="line 3, which is not a date in the order mdy"):
        read_points(saved(dated("04/13/2003", "13/04/2003")))


@pytest.mark.parametrize(
    ("text", "flags", "cause"),
    [
        (dated("13/05/03"), {}, "--date-order dmy or mdy, or ymd"),
        (dated("13/05/2003"), {"date_order": "mdy"}, "check --date-order"),
        (dated("13 May 2003 12:00 GMT+2"), {}, "not a date"),
        (dated("May 2003"), {}, "not a date"),
        ('x,y,other,v\n1,2,3,"1,234.5"\n', {}, "several variables"),
        ("x;y;v\n1,5;2;3.5\n", {"decimal": "comma"}, "than --decimal says"),
        ("x;y;v\n1,5;2;1.234\n", {}, "--decimal point or --decimal comma"),
    ],
)
def test_what_is_in_doubt_is_not_guessed(saved, text, flags, cause):
    with pytest.raises(RefusedError, match=cause):
        read_points(saved(text), **flags)


def test_degrees_show_the_decimal_mark(saved):
    assert read_points(saved("lon;lat;v\n1,250;2,500;3,125\n"))[1]["value"].tolist() == [3.125]


def test_a_plain_table_is_not_bound_by_the_flag(saved):
    assert read_points(saved("x,y,v\n1.5,2,3.125\n"), decimal="comma")[1]["value"].tolist() == [3.125]


def test_the_flags_reach_data_positions_truth_series_and_campaigns(saved):
    rows = [(x, y, f"0{1 + at % 2}", f"1,{at}25") for at, (x, y) in enumerate(np.ndindex(3, 3))]
    clean = saved("x;y;time;v\n" + "".join("{};{};2003-04-{};{}\n".format(*row).replace(",", ".") for row in rows), "c")
    odd = saved("x;y;time;v\n" + "".join("{};{};{}/04/2003;{}\n".format(*row) for row in rows), "odd.csv")
    flags, options = {"date_order": "dmy", "decimal": "comma"}, FIXED | {"resolution": 1, "step": "1D"}
    expected = upsweep.interpolate(clean, at=clean, **options)
    xr.testing.assert_equal(upsweep.interpolate(odd, at=odd, **options, **flags), expected)
    assert upsweep.score(expected, odd, **flags) == upsweep.score(expected, clean)
    series = read_lattice(saved("time;v\n01/04/03;1,125\n02/04/03;1,250\n04/04/03;1,500\n"), HurstOptions(**flags))
    np.testing.assert_array_equal(series.values, [[1.125, 1.25, np.nan, 1.5]])

    lines = [f"{key} = {json.dumps(value)}" for key, value in (options | flags).items() if key != "param"]
    lines += ["[options.param]", *(f"{key} = {value}" for key, value in FIXED["param"].items())]
    head = "retrieval = 'interpolate'\ninputs = 'odd.csv'\noutput = '{group}.zarr'\n[options]\nat = 'odd.csv'\n"
    assert not upsweep.run(saved(head + "\n".join(lines), "campaign.toml"))["failed"]
    xr.testing.assert_equal(xr.open_zarr(odd.with_suffix(".zarr")).v, expected.v)


def test_the_order_holds_for_text_in_netcdf_too():
    table = xr.Dataset(
        {name: ("row", [value]) for name, value in {"x": 0, "y": 0, "v": 1, "time": "03/04/2003"}.items()}
    )
    assert read_points(table, date_order="mdy")[1]["time"].tolist() == [day("2003-03-04")]
