"""Our own parsers give an answer or a refusal, whatever they are given."""

import operator
from contextlib import ExitStack, suppress

import numpy as np
import pytest
from fuzzing import cases, mutated
from hypothesis import example, given
from hypothesis import strategies as st
from product_replicas import lst, read_points, write_hdf4

from upsweep.core.campaign_file import CampaignFile
from upsweep.core.errors import RefusedError
from upsweep.core.options.hurst import HurstOptions
from upsweep.core.toml_files import read_toml
from upsweep.core.where import Where
from upsweep.deploy.cluster_file import ClusterFile
from upsweep.storage.formats.hdf4 import Hdf4File
from upsweep.storage.formats.pds_labels import Label, is_pds
from upsweep.storage.inputs.lattice import read_lattice
from upsweep.storage.location import Location

SIGNS = [
    *"\"'`()[]{}<>=,;.:/\\|#-+*%^_ \t\r\n\x00019e",
    "\ufeff",
    "\N{ARABIC-INDIC DIGIT THREE}",
    "\xa0",
    "1e999",
    "nan",
]
COLUMNS = {"a": np.array([-2.0, 0, 1, 3]), "pass": np.array([1.0, 2, 2, -1]), "sea depth": np.array([5.0, 0, 1, 3])}
ARITHMETIC = {"+": operator.add, "-": operator.sub, "*": operator.mul}
COMPARISONS = {"<": operator.lt, "<=": operator.le, "==": operator.eq, "!=": operator.ne, ">": operator.gt}


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("fuzz") / "file"

    def save(text):
        path.write_bytes(text.encode())
        return str(path)

    return save


def joined(left, signs, right):
    """Each expression is its text and its values."""
    return st.builds(
        lambda a, sign, b: (f"({a[0]} {sign} {b[0]})", signs[sign](a[1], b[1])),
        left,
        st.sampled_from(list(signs)),
        right,
    )


NAMES = st.sampled_from([(f"`{name}`" if " " in name else name, values) for name, values in COLUMNS.items()])
NUMBERS = st.recursive(
    NAMES | st.integers(-3, 3).map(lambda n: (str(n), n)),
    lambda inner: joined(inner, ARITHMETIC, inner) | inner.map(lambda a: (f"abs({a[0]})", abs(a[1]))),
    max_leaves=3,
)
CONDITIONS = st.recursive(
    joined(NAMES, COMPARISONS, NUMBERS),
    lambda inner: (
        joined(inner, {"and": operator.and_, "OR": operator.or_}, inner) | inner.map(lambda a: (f"(not {a[0]})", ~a[1]))
    ),
    max_leaves=3,
)


@cases(60)
@given(CONDITIONS)
def test_where_agrees_with_numpy(condition):
    np.testing.assert_array_equal(Where(condition[0]).holds(COLUMNS.__getitem__), condition[1])


@cases(150)
@given(
    mutated(
        ["abs(a) < 60 and not `sea depth` ** 2 >= -1e3", "'2022-01-03' <= time < '2022-01-05T12:00' or pass % 7 != 0"],
        [*SIGNS, "not ", " and ", " if ", "lambda", "_0", "1j", "abs", "...", "0x", "\N{SCRIPT CAPITAL P}"],
    )
)
def test_where(text):
    with suppress(RefusedError):
        assert Where(text).holds(lambda _: COLUMNS["a"]).shape == (4,)


TABLES = [
    "time,lon,lat,v,v_sd,pass\n2003-05-13T01:00,350.5,1.25,20.5,0.5,1\n2003-05-01,10,-2,21.125,0.25,b\n",
    'Title\n\ndate;time;x (km);y (km);v\n13/05/03;1:00;1,5;2;"1.234,5"\n01/05/03;2:00;3;4;5\n',
    "year month day hour lat lon v\n- - - - deg deg K\n2003 5 13 1 1 2 3\n2003 5 14 1 2 3 4\n",
    "time (hours since 2000-01-01)\tlat\tlon\tv\n1\t2\t3\t4\n2\t3\t4\t5\n",
    "time,x,y,v\n13-May-03,1,2,3\n14 May 2003 1:00 AM,2,3,4\n",
]
FLAGS = st.sampled_from([{}, {}, {"decimal": "comma", "date_order": "dmy"}, {"decimal": "point", "date_order": "ymd"}])
IN_TABLES = [*SIGNS, "lat", ",v", "inf", "true", "May", "x,y\n", " since "]


@cases(30)
@given(mutated(TABLES, IN_TABLES), FLAGS)
def test_tables(saved, text, flags):
    with suppress(RefusedError):
        rows = read_points(saved(text), **flags)[1]
        assert np.isfinite(rows[["y", "x", "value", "sd"]].tolist()).all()
        assert not np.isinf(rows["time"]).any()


@cases(15)
@given(
    mutated([*TABLES, "1\n2.5\n\n3\n", "t;v\n1;2,5\n2;3\n4;1\n", "date,v\n2003-01-01,1\n2003-02-01,2\n"], IN_TABLES),
    FLAGS,
)
def test_series(saved, text, flags):
    with suppress(RefusedError):
        assert np.isfinite(read_lattice(saved(text), HurstOptions(**flags)).values).any()


LABEL = """/* A mosaic */ PDS_VERSION_ID = PDS3
RECORD_BYTES = 1024 /* each
^IMAGE = ("file.img", 3)
NOTE = "two
lines"
OBJECT = IMAGE
  LINES = 12 <PIXELS>
END_OBJECT
END
"""


@cases(100)
@given(
    mutated(
        [LABEL, "LBLSIZE=60000 FORMAT='BYTE' LINES=12 "], [*SIGNS, "/*", "*/", "OBJECT=A\n", "END", "A", "A.", ". "]
    )
)
@example("/*" * 1000)
@example(LABEL.replace("= 12", "= " + "1" * 60_000 + "x"))
@example(LABEL.replace("3)", "1" * 5000 + ")"))
def test_labels(saved, text):
    location = Location.of(saved(text))
    is_pds(text.encode()[:2056])
    for read in (
        lambda: Label.of_pds(location).part("IMAGE").count("LINES"),
        lambda: Label.of_pds(location).pointer("IMAGE")[1] + 1,
        lambda: Label.of_vicar(location).count("LINES"),
    ):
        with suppress(RefusedError):
            assert read() >= 1


METADATA = """OBJECT = SHORTNAME\n VALUE = "MOD11A1"\nEND_OBJECT = SHORTNAME
OBJECT = RANGEBEGINNINGDATE\n VALUE = "2020-01-01"\nEND_OBJECT
OBJECT = RANGEBEGINNINGTIME\n VALUE = "00:00:00"\nEND_OBJECT
UpperLeftPointMtrs=(0.000000,5559752.598333)\nLowerRightMtrs=(1111950.519667,4447802.078667)\nProjection=GCTP_SNSOID
"""


@cases(15)
@given(mutated([METADATA], [*SIGNS, "OBJECT = SHORTNAME ", "VALUE", "END_OBJECT"]))
@example(METADATA.replace("5559752", "9" * 400))
def test_hdf_eos_metadata(saved, text):
    text = text.encode("ascii", "replace").decode()[:60_000]
    datasets = {"LST_Day_1km": lst(np.full((2, 2), 15_000)), "QC_Day": (np.zeros((2, 2), np.uint8), {})}
    path = write_hdf4(saved(""), datasets, StructMetadata=text, CoreMetadata=text)
    with ExitStack() as files, suppress(RefusedError):
        assert Hdf4File(Location.of(path), files).inventory("SHORTNAME").get("SHORTNAME", "") in text
        assert (np.abs(read_points(path, var="LST_Day_1km")[1]["y"]) <= 90).all()


CAMPAIGN = """retrieval = "interpolate"\ninputs = ["a", "@b"]\noutput = "{group}.nc"\nretries = 2
[options]\nbounds = [1, 2, 3, 4]\nstep = "1D"\nvalid_range = "1,2"\nholdout = "block:0.1"\nparam = {sd = 1.5}
"""
CLUSTER = 'kind = "slurm"\nmax_workers = 4\ndashboard_address = ":8787"\n[options]\nmemory = "4GB"\n'


@cases(100)
@given(mutated([CAMPAIGN, CLUSTER], [*SIGNS, "a.", "{a=", "true", "inf", "2003-05-01", "\\u0000"]))
@example(CLUSTER.replace("= 4", "= " + "4" * 5000))
def test_campaign_and_cluster_files(saved, text):
    for model in (CampaignFile, ClusterFile):
        with suppress(RefusedError):
            assert isinstance(read_toml(saved(text), model), model)
