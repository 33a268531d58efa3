"""All that a campaign's results depend on, and whose fault a failure is."""

import json
import os
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from botocore.exceptions import ClientError
from campaigns import campaign_file, counts, granules, toml_file
from distributed import WorkerPlugin
from s3fs import S3FileSystem
from s3fs.errors import translate_boto_error
from scenes import FIXED, granule, saved
from stops import Objects

import upsweep
from upsweep.campaigns import task
from upsweep.cli import main
from upsweep.deploy import local
from upsweep.deploy.cluster_file import ClusterFile


def campaign_with(folder, output="out/{group}.zarr", settings=None, **options):
    return toml_file(
        folder / "c.toml", retrieval="interpolate", inputs="g*.nc", output=output, options=FIXED | options,
        **(settings or {}),
    )  # fmt: skip


def sea(west):
    return xr.Dataset({"sea": (granule().x > west) + 0 * granule().y}).transpose("y", "x")


@pytest.mark.parametrize("form", ["file", "store", "link", "pattern"])
def test_a_replaced_mask_makes_every_result_again(tmp_path, form):
    def write(west):
        if form == "store":
            return sea(west).to_zarr(tmp_path / "mask.zarr", mode="r+" if west else "w", consolidated=False)
        sea(west).to_netcdf(tmp_path / ("real.nc" if form == "link" else "mask.nc"))

    granules(tmp_path, 2)
    write(0)
    (tmp_path / "link.nc").symlink_to("real.nc")
    mask = {"file": "mask.nc:sea", "store": "mask.zarr", "link": "link.nc:sea", "pattern": "mas?.nc"}[form]
    campaign = campaign_with(tmp_path, mask=mask)
    upsweep.run(campaign)
    assert counts(upsweep.status(campaign)) == (2, 2, 0, 0)
    write(20)
    assert counts(upsweep.status(campaign)) == (2, 0, 2, 0)
    assert counts(upsweep.run(campaign)) == (2, 2, 0, 0)
    for out in (tmp_path / "out").glob("*.zarr"):
        np.testing.assert_array_equal(xr.open_zarr(out).t.notnull(), sea(20).sea)


@pytest.mark.parametrize(
    "options",
    [
        {"mask": "no.nc"},
        {"mask": "no/where:sea"},
        {"covariate": ["t", "no.tif"]},
        {"params_from": "no"},
        {"at": "no.csv"},
    ],
    ids=str,
)
def test_a_missing_file_is_refused_before_any_work(tmp_path, refusal, options):
    granules(tmp_path, 1)
    assert f"options.{next(iter(options))}: there is no file" in refusal("run", campaign_with(tmp_path, **options))
    assert not (tmp_path / "out").exists()


def test_a_variable_with_a_dot_is_no_missing_file(tmp_path):
    saved(granule().assign({"flags.sea": sea(0).sea}), tmp_path / "g.nc")
    assert counts(upsweep.run(campaign_with(tmp_path, mask="flags.sea", var="t"))) == (1, 1, 0, 0)


def test_status_agrees_with_run_when_options_change(tmp_path, refusal):
    granules(tmp_path, 1)
    upsweep.run(campaign := campaign_with(tmp_path), seed=3)
    assert counts(upsweep.status(campaign)) == (1, 1, 0, 0)
    campaign_with(tmp_path, samples=1)
    assert counts(upsweep.status(campaign)) == (1, 0, 1, 0)
    assert "other options" in refusal("run", campaign)
    assert counts(upsweep.run(campaign, overwrite=True)) == counts(upsweep.status(campaign)) == (1, 1, 0, 0)


def test_a_record_that_cannot_be_deleted_does_not_come_back(tmp_path, monkeypatch):
    granules(tmp_path, 1)
    output = f"{Objects(monkeypatch, can_delete=False).url}/{{group}}.zarr"
    for seed in (1, 2, 1):
        assert counts(upsweep.run(campaign_with(tmp_path, output, seed=seed), overwrite=True)) == (1, 1, 0, 0)
        assert xr.open_zarr(output.format(group="g00")).upsweep_seed == seed


def test_all_follow_the_granule_that_lends_its_parameters(tmp_path):
    first, _ = granules(tmp_path, 2)
    campaign = campaign_with(tmp_path, settings={"fit": "once"}, param={"range": 12.0, "noise_sd": 0.2})

    def sds():
        return [json.loads(xr.open_zarr(out).upsweep_parameters)["sd"] for out in sorted(tmp_path.glob("out/*.zarr"))]

    upsweep.run(campaign)
    before = sds()
    saved(5 * granule(), first)
    assert counts(upsweep.status(campaign)) == (2, 0, 2, 0)
    upsweep.run(campaign)
    os.rename(first, tmp_path / "g02.nc")
    saved(granule(), tmp_path / "g02.nc")
    assert counts(upsweep.run(campaign)) == (2, 2, 0, 0)
    assert sds() == pytest.approx([sds()[0]] * 3)
    assert sds()[0] > 2 * before[0]


@pytest.mark.parametrize(
    ("code", "listing", "expected"),
    [("ExpiredToken", True, (0, 2, 0)), ("AccessDenied", False, (0, 2, 0)), ("AccessDenied", True, (0, 0, 2))],
    ids=["expired", "all is denied", "these files are denied"],
)
def test_lapsed_credentials_leave_groups_pending(tmp_path, s3, bucket, monkeypatch, code, listing, expected):
    for path in granules(tmp_path, 2):
        s3.put_file(path, f"{bucket}/in/{Path(path).name}")
    campaign, call = campaign_file(tmp_path, f"{bucket}/in/*.nc", "out/{group}.zarr", retries=0), S3FileSystem._call_s3

    async def denying(self, method, *arguments, **settings):
        if list(tmp_path.glob("out/.*/*/plan.json")) and not (listing and method.startswith("list")):
            # The answer to a HEAD has no body, and so no code.
            error = {"Code": "403" if method == "head_object" else code, "Message": "Forbidden"}
            raise translate_boto_error(ClientError({"Error": error}, method))
        return await call(self, method, *arguments, **settings)

    with monkeypatch.context() as patch:
        patch.setattr(S3FileSystem, "_call_s3", denying)
        assert main(["run", campaign]) == (3 if expected[2] else 1)
    assert counts(upsweep.status(campaign))[1:] == expected
    assert counts(upsweep.run(campaign))[1] == expected[1]


def test_a_granule_too_large_for_its_worker_fails_at_once(tmp_path, client, monkeypatch):
    granules(tmp_path, 1)
    saved(granule((700, 700)), tmp_path / "g01.nc")
    campaign = campaign_file(tmp_path, "g*.nc", "out/{group}.zarr", tile=512)
    small, large = (
        upsweep.interpolate(path, **FIXED, tile=512, dry_run=True) for path in sorted(tmp_path.glob("g*.nc"))
    )
    assert large.worker_bytes > 1.5 * small.worker_bytes
    monkeypatch.setattr("upsweep.graphs.executors.MEMORY_LIMIT", small.worker_bytes)
    status = upsweep.run(campaign)
    assert counts(status) == (2, 1, 0, 1)
    assert "g01.nc: 't' needs about" in status["failed"][0]["reason"]
    (log,) = tmp_path.glob("out/.*/*/logs/*.jsonl")
    assert [json.loads(line)["tries"] for line in log.read_text().splitlines()] == [1, 1]


def poison(deaths):
    class Poison(WorkerPlugin):
        """Reading g01 kills the process."""

        def setup(self, worker):
            real = task.run_retrieval

            def dying(name, data, out, *rest):
                if out.name == "g01.zarr":
                    with open(deaths, "a") as file:
                        file.write("x")
                    os.kill(os.getpid(), signal.SIGKILL)
                return real(name, data, out, *rest)

            task.run_retrieval = dying

    return Poison()


@pytest.mark.slow
def test_a_granule_that_kills_workers_fails_alone(tmp_path):
    """One worker with two threads, so that a sound granule dies beside it."""
    granules(tmp_path, 4)
    campaign = campaign_file(tmp_path, "g*.nc", "out/{group}.zarr", retries=1)
    file = ClusterFile(kind="local", options={"threads_per_worker": 2})
    with local.client(1, processes=True, file=file) as client, client.as_current():
        client.register_plugin(poison(str(tmp_path / "deaths")))
        status = upsweep.run(campaign)
        assert counts(upsweep.run(campaign)) == counts(status) == (4, 3, 0, 1)
    assert status["failed"][0]["input"].endswith("g01.nc")
    assert "died on each of 2 tries" in status["failed"][0]["reason"]
    assert (tmp_path / "deaths").read_text() == "xx"


def test_a_campaign_that_will_fill_its_disk_says_so_after_one_result(tmp_path, monkeypatch, capsys):
    granules(tmp_path, 3)
    monkeypatch.setattr("upsweep.lifecycle.require_room", lambda *_: None)
    usage = shutil.disk_usage(tmp_path)._replace(free=20_000)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    upsweep.run(campaign_with(tmp_path))
    assert capsys.readouterr().err.count("2 more results like") == 1
