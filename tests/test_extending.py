"""The manual's three extensions, as a package that pip installs."""

import json
import os
import re
import subprocess
import sys
from importlib.metadata import EntryPoint
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from campaigns import toml_file
from scenes import FIXED, FIXED_FLAGS, assert_same_maps, granule, saved

import upsweep
from upsweep.core import retrievals as registry

PAGE = (Path(__file__).parents[1] / "docs" / "architecture.md").read_text()


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    package, site = tmp_path_factory.mktemp("package"), tmp_path_factory.mktemp("site")
    modules = {name: code for code, name in re.findall(r"```python\n(# (\w+)\.py\n.*?)```", PAGE, re.S)}
    for name, code in modules.items():
        (package / f"{name}.py").write_text(code)
    (package / "pyproject.toml").write_text(
        f'[project]\nname = "outside"\nversion = "1"\n[tool.setuptools]\npy-modules = {list(modules)}\n'
        + re.search(r"```toml\n(.*?)```", PAGE, re.S)[1]
    )
    flags = "--quiet", "--no-deps", "--no-index", "--no-build-isolation", "--target", site
    subprocess.run([sys.executable, "-m", "pip", "install", *flags, package], check=True)

    def run(*arguments):
        env = os.environ | {"PYTHONPATH": str(site)}
        done = subprocess.run([sys.executable, *map(str, arguments)], env=env, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run


@pytest.mark.slow
def test_a_retrieval_gets_its_command_campaign_and_report(run, tmp_path):
    source, out = saved(data := granule(), tmp_path / "g.nc"), tmp_path / "out" / "g.zarr"
    run("-m", "upsweep", "nearest", source, "-o", tmp_path / "alone.nc", "--growth", "0.5")
    campaign = toml_file(
        tmp_path / "c.toml", retrieval="nearest", inputs="g.nc", output="out/{group}.zarr", options={"growth": 0.5}
    )
    run("-m", "upsweep", "run", campaign, "--workers", "1")
    result = xr.open_zarr(out).load()
    assert_same_maps(result, xr.load_dataset(tmp_path / "alone.nc"))
    xr.testing.assert_equal(result.t.where(data.t.notnull()), data.t)
    assert set(result.t.values.ravel()) <= set(data.t.values.ravel())
    assert (result.t_sd == 0.5).equals(data.t.notnull())
    run("-m", "upsweep", "report", out, "-o", tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    assert "nearest" in page
    assert "Residuals" in page


@pytest.mark.slow
def test_a_term_equals_stated_errors_and_a_reader_feeds_it(run, tmp_path):
    source = saved(data := granule(), tmp_path / "g.nc")
    (tmp_path / "a.buoys").write_text("BUOYS\n2022-01-05T12:00 30.5 10.0 290.5\n2022-01-06T00:00 31.0 11.0 291.25\n")
    run("-m", "upsweep", "swath", source, "-o", tmp_path / "o.zarr", "--edge-sd", "2", *FIXED_FLAGS)
    stated = data.assign(t_sd=2 * np.abs(data.x - data.x.mean()) / (np.ptp(data.x.values) / 2) + 0 * data.t)
    assert_same_maps(result := xr.open_zarr(tmp_path / "o.zarr"), upsweep.interpolate(stated, **FIXED))
    assert json.loads(result.upsweep_parameters)["edge_sd"] == 2
    script = f"import upsweep\nprint(upsweep.swath({str(tmp_path / 'a.buoys')!r}, **{FIXED!r}).sst.mean().item())"
    mean = run("-c", script)
    assert 290.5 < float(mean) < 291.25


@pytest.mark.parametrize(
    ("value", "cause"), [("absent:IT", "No module named"), ("os:sep", "must be an upsweep"), (None, "is taken")]
)
def test_a_broken_plug_in_is_named_and_stops_no_other(monkeypatch, capsys, value, cause):
    monkeypatch.setattr(registry, "TWIN", registry.OURS[0], raising=False)
    entry = EntryPoint("mine", value or "upsweep.core.retrievals:TWIN", "upsweep.retrievals")
    monkeypatch.setattr(registry, "entry_points", lambda group: [entry])
    assert list(registry.retrievals.__wrapped__().values()) == list(registry.OURS)
    assert cause in capsys.readouterr().err
