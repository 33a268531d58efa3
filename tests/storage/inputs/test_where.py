import numpy as np
import pandas as pd
import pytest
from product_replicas import read_points

from upsweep.core.errors import RefusedError

TABLE = pd.DataFrame(
    {
        "v": [0.0, 1, 2, 3],
        "longitude": [10, 100, 200, 350],
        "lat": [-70, -10, 10, 70],
        "time": pd.date_range("2022-01-01", periods=4),
        "pass": [7, 8, 14, 15],
        "sea depth": [np.nan, 100, 300, 500],
    }
)


@pytest.mark.parametrize(
    ("where", "kept"),
    [
        ("abs(lat) < 60", [1, 2]),
        ("-20 < LAT <= 70 AND lon < 0", [2, 3]),
        ("pass % 7 != 0", [1, 3]),
        ("'2022-01-02' <= time < '2022-01-03T00:00:01Z'", [1, 2]),
        ("not `sea depth` > 200", [1]),
        ("`sea depth` != 100", [2, 3]),
        ("`sea depth` > 400 or v == 0", [0, 3]),
        ("(v + 1) ** 2 / 2 - 1e-1 * 5 > 3", [2, 3]),
        ("v < 9 ** 9 ** 9 ** 9", [0, 1, 2, 3]),
    ],
)
def test_conditions(where, kept):
    assert read_points(TABLE, var="v", where=where)[1]["value"].tolist() == kept


@pytest.mark.parametrize(
    ("where", "cause"),
    [
        ("depth > 1", "called 'depth'; give --where one of: v, longitude"),
        ("v.real > 1", "more than comparison"),
        ("print(v) > 1", "more than comparison"),
        ("v[0] > 1", "more than comparison"),
        ("v = 1", "cannot be parsed"),
        ("", "cannot be parsed"),
        ("v", "must be a comparison"),
        ("1 < 2", "names no variable"),
        ("v > 1 & lat > 0", "in words"),
        ("v == 'high'", "not a date"),
        ("v > '2022-01-01'", "plain numbers"),
        ("time > 2022-11-12", "needs quotes"),
        ("time > 5", "holds dates"),
        ("lon > 200", "subtract 360"),
        ("-" * 40 + "v > 1", "nested"),
        ("v > 1 or " * 200 + "v > 1", "longer"),
        ("v > 9", "4 failing --where"),
    ],
    ids=lambda text: text[:20],
)
def test_refusals(where, cause):
    with pytest.raises(RefusedError, match=cause):
        read_points(TABLE, var="v", where=where)
