"""Campaign files, cluster files and lists as people type them; and the limits on those and on tables."""

import pytest
from product_replicas import read_points

from upsweep.campaigns.plan import Plan
from upsweep.core.errors import RefusedError
from upsweep.deploy.cluster_file import ClusterFile

CAMPAIGN = '# Données\nretrieval = "interpolate"\ninputs = "@my list.txt"\noutput = "out put/{group}.zarr"\n'


@pytest.mark.parametrize(("encoding", "end"), [("utf-8-sig", "\r\n"), ("cp1252", "\r\n"), ("utf-16", "\r")])
def test_a_campaign_as_windows_saves_it(tmp_path, encoding, end):
    (tmp_path / "c.toml").write_text(CAMPAIGN, encoding, newline=end)
    (tmp_path / "my list.txt").write_text('"in put/a 1.nc"\n\n# not yet\n  b.nc \n', encoding, newline=end)
    inputs = [group.inputs[0].url for group in Plan.read(str(tmp_path / "c.toml")).groups]
    assert inputs == [str(tmp_path / "in put" / "a 1.nc"), str(tmp_path / "b.nc")]


TYPED = {
    "straight quotes": "a = \u201cb\u201d",
    "single quotes": 'a = "C:\\Users\\me"',
    "decimals with a point": "a = 0,5",
    "no-break space": "a =\xa01",
    "in lower case": "a = True",
    "save it as UTF-8": "a = 1".encode("utf-16-le").decode("latin-1"),
    "a letter that is not UTF-8": 'a = "donn\ufffdes"',
    "larger than 1 MiB": "#" * 2**20,
    "lists are nested": "a = " + "[" * 15 + "]" * 15,
    "are nested more": "a = " + "[" * 9000,
    "16 deep": "a." * 100_000 + "a = 1",
}


@pytest.mark.parametrize("advice", TYPED)
def test_a_slip_in_a_cluster_file_is_explained(tmp_path, advice):
    (tmp_path / "c.toml").write_text(f'kind = "local"\n[options]\n{TYPED[advice]}\n', "utf-8")
    with pytest.raises(RefusedError, match=advice):
        ClusterFile.read(str(tmp_path / "c.toml"))


TOO_LARGE = {
    "line 1,202 is over the limit of 65,536": "x,y,v\n" + "1,2,3\n" * 1200 + "1" * 2**16 + "\n",
    "1,025 columns": "x,y" + "".join(f",v{at}" for at in range(1023)),
    "no header": "title\n" * 1000 + "x,y,v\n1,2,3\n",
    "too far from 2000": "x,y,v,time (days since 2000-01-01)\n1,2,3,1e30\n",
    "over a day": "x,y,v,year,month,day,hour\n1,2,3,2003,5,1,1230\n",
}


@pytest.mark.parametrize("cause", TOO_LARGE)
def test_a_table_past_a_limit_is_refused(tmp_path, cause):
    (tmp_path / "t.csv").write_text(TOO_LARGE[cause])
    with pytest.raises(RefusedError, match=cause):
        read_points(tmp_path / "t.csv")
