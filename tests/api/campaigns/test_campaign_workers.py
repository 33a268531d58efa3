"""Workers that are processes: killed in each stage of a run, and blind to its output."""

import contextlib
import os
import signal
import sys

import dask
import numpy as np
import pytest
import xarray as xr
from campaigns import campaign_file, granules
from distributed import WorkerPlugin
from scenes import granule
from servers import PATIENCE
from stereo import traced

import upsweep
from upsweep.deploy import cluster, local
from upsweep.deploy.cluster_file import ClusterFile
from upsweep.kernels.simulate import cloud_mask, power_law_field

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def remote():
    """One worker, so that all results in memory die with it. Dask is told to give it up at once, as by bad luck."""
    plain = ClusterFile(kind="local", security=False)  # The tests reach it by its address alone.
    with dask.config.set({"distributed.deploy.lost-worker-timeout": "0s"}), local.client(1, True, plain) as client:
        yield client


def test_a_local_cluster_replaces_its_last_worker(remote):
    first = remote.submit(os.getpid, pure=False).result()
    os.kill(first, signal.SIGKILL)
    assert remote.submit(os.getpid, pure=False).result(timeout=PATIENCE) != first


def assassin(folder, stages):
    # A local class travels by value, and the workers cannot import this module.
    class Assassin(WorkerPlugin):
        """Kills its process when a stage's first task has done its work, and the scheduler has yet to hear of it."""

        def transition(self, key, start, finish, **_):
            stage = key[0].rpartition("-")[0]
            if (start, finish) == ("executing", "memory") and stage in stages and not (folder / stage).exists():
                (folder / stage).touch()
                os.kill(os.getpid(), signal.SIGKILL)

    return Assassin()


def cloud_confidence():
    rng = np.random.default_rng(0)
    return xr.DataArray(cloud_mask(rng, 3 * power_law_field(rng, (32, 43)))[1], dims=("y", "x"), name="q")


@pytest.mark.parametrize(
    ("retrieval", "data", "options", "stages"),
    [
        (
            "interpolate",
            granule,
            {"prior": "matern", "param": {"range": 12, "noise_sd": 0.2}, "tile": 16, "samples": 2},
            {"fit-likelihood", "upward-subtree", "upward-merge", "downward-split", "downward-subtree"},
        ),
        (
            "cloud_height",
            lambda: traced()[0],
            {"param": {"range": 24, "smoothness": 8, "roughness": 8}, "tile": 64},
            {"sample", "fit", "match"},
        ),
        (
            "cloud_fraction",
            cloud_confidence,
            {"param": {"range": 60, "short_range": 3, "anisotropy": 1}, "tile": 24},
            {"evidence", "summary", "blocks"},
        ),
    ],
    ids=["interpolate", "cloud-height", "cloud-fraction"],
)
def test_a_worker_killed_in_each_stage_changes_nothing(tmp_path, remote, retrieval, data, options, stages):
    function, killed = getattr(upsweep, retrieval), tmp_path / "killed"
    clean = function(data(), **options)
    killed.mkdir()
    remote.register_plugin(assassin(killed, stages), name="assassin")
    try:
        result = function(data(), tmp_path / "o.zarr", **options, cluster=remote.scheduler.address)
    finally:
        remote.unregister_worker_plugin("assassin")
    assert {path.name for path in killed.iterdir()} == stages
    xr.testing.assert_allclose(result, clean, rtol=1e-9, atol=1e-9)


def test_kept_factors_that_die_with_their_worker_are_made_again(tmp_path, remote, monkeypatch):
    options = {"prior": "matern", "param": {"sd": 1, "range": 12, "anisotropy": 1, "noise_sd": 0.2}, "tile": 16}
    clean, stages = upsweep.interpolate(granule(), **options), {"upward-factors", "downward-subtree"}
    monkeypatch.setattr(cluster, "spare_bytes", lambda *_: 1e9)
    remote.register_plugin(assassin(tmp_path, stages), name="assassin")
    try:
        result = upsweep.interpolate(granule(), **options, cluster=remote.scheduler.address)
    finally:
        remote.unregister_worker_plugin("assassin")
    assert {path.name for path in tmp_path.iterdir()} == stages
    xr.testing.assert_allclose(result, clean, rtol=1e-9, atol=1e-9)


def test_a_local_output_that_the_workers_cannot_see_is_refused(tmp_path, remote, refusal):
    if sys.platform != "linux":
        pytest.skip("it needs /proc")
    granules(tmp_path, 2)
    # This path leads each process to its own working folder, as /scratch leads each machine to its own disk.
    campaign = campaign_file(tmp_path, "g*.nc", "/proc/self/cwd/out/{group}.zarr")
    for name in ("here", "there"):
        (tmp_path / name).mkdir()
    remote.wait_for_workers(1)
    remote.run(os.chdir, tmp_path / "there")
    with contextlib.chdir(tmp_path / "here"):
        assert "cannot see it" in refusal("run", campaign, "--cluster", remote.scheduler.address)
    assert not list(tmp_path.glob("*/out/*.zarr"))
    assert not list((tmp_path / "there").iterdir())
