import json
import subprocess
import sys
import time

import pytest
import xarray as xr
from scenes import FIXED, FIXED_FLAGS, contents, draft_of, granule, saved

import upsweep
from upsweep.cli import main
from upsweep.graphs import executors
from upsweep.graphs.interpolate import Interpolation
from upsweep.storage.results.draft import Draft

pytestmark = pytest.mark.usefixtures("on_the_cluster")
OPTIONS = {"prior": "matern", "tile": 8, "samples": 2}


@pytest.fixture
def stages(monkeypatch):
    """The stage of every task that is submitted."""
    submitted, add = [], executors.Graph.add
    monkeypatch.setattr(
        executors.Graph, "add", lambda self, stage, *rest: submitted.append(stage) or add(self, stage, *rest)
    )
    return submitted


def break_after(monkeypatch, tiles, client, *arguments, **options):
    marked, mark = [], Draft.mark_done

    def failing(self, region):
        marked.append(region)
        if marked.index(region) >= tiles:
            raise OSError(28, "No space left on device")
        mark(self, region)

    with monkeypatch.context() as patch:
        patch.setattr(Draft, "mark_done", failing)
        with pytest.raises(upsweep.UpsweepError, match=r"No space left.*run again"):
            upsweep.interpolate(*arguments, **options)
        while any(client.run(lambda dask_worker: len(dask_worker.state.tasks)).values()):
            time.sleep(0.02)


@pytest.mark.parametrize("scratch", [False, True])
def test_a_broken_run_resumes_without_redoing_finished_work(tmp_path, monkeypatch, stages, client, scratch):
    out, options = tmp_path / "a.zarr", OPTIONS | {"scratch": tmp_path / "scratch" if scratch else None}
    break_after(monkeypatch, 5, client, granule(), out, **options)
    assert not list(tmp_path.glob("*.zarr"))
    root = json.loads((draft_of(out) / "zarr.json").read_text())["attributes"]
    assert root["upsweep_status"] == "incomplete"
    assert "range" in json.loads(root["upsweep_parameters"])
    with pytest.raises(upsweep.RefusedError, match="not complete"):
        upsweep.score(out, granule())

    stages.clear()
    resumed = upsweep.interpolate(granule(), out, **options)
    assert stages.count("downward-subtree") == 12 - 5
    assert not {"fit-likelihood", "upward-subtree"} & set(stages)
    xr.testing.assert_identical(resumed.load(), upsweep.interpolate(granule(), **OPTIONS))
    assert [path.name for path in tmp_path.iterdir() if path.name != "scratch"] == [out.name]
    assert not contents(tmp_path / "scratch")


def test_a_marked_tile_whose_chunk_is_lost_is_written_again(tmp_path, monkeypatch, client):
    out = tmp_path / "a.zarr"
    break_after(monkeypatch, 11, client, granule(), out, **OPTIONS)
    for chunk in (draft_of(out) / "t_sd" / "c" / "0").iterdir():
        chunk.unlink()
    xr.testing.assert_equal(upsweep.interpolate(granule(), out, **OPTIONS), upsweep.interpolate(granule(), **OPTIONS))


def test_a_complete_result_is_left_alone_unless_it_has_lost_a_chunk(tmp_path, stages):
    out = tmp_path / "a.zarr"
    first = upsweep.interpolate(granule(), out, **OPTIONS).load()
    before = contents(out)
    stages.clear()
    upsweep.interpolate(granule(), out, **OPTIONS, workers=1)
    assert not stages
    assert contents(out) == before
    (out / "t" / "c" / "1" / "1").unlink()
    xr.testing.assert_identical(upsweep.interpolate(granule(), out, **OPTIONS).load(), first)


def test_a_file_output_appears_only_when_whole(tmp_path, monkeypatch, client):
    out = tmp_path / "a.nc"
    break_after(monkeypatch, 3, client, granule(), out, **OPTIONS)
    assert not out.exists()
    monkeypatch.setattr(Interpolation, "fitted", None)
    assert upsweep.interpolate(granule(), out, **OPTIONS).upsweep_status == "complete"
    assert list(tmp_path.iterdir()) == [out]


@pytest.mark.slow
def test_workers_do_not_change_the_result(tmp_path, client):
    """Separate processes, against threads of this one; the fit sums several windows."""
    data = granule((200, 200)).where(lambda d: (d.x < 50) | (d.x > 330))
    data["t"] = (data.t - 10) * (1 + data.x / 200)
    source = saved(data, tmp_path / "in.nc")
    flags = ["--samples", "2", "--tile", "128", "--prior", "membrane", "--local-amplitude"]
    command = [sys.executable, "-m", "upsweep", "interpolate", source, "-o", tmp_path / "2.zarr", "--workers", "2"]
    finished = subprocess.run([*command, *flags], capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr
    assert "Dashboard: http://127.0.0.1:" in finished.stderr
    assert not finished.stdout
    assert (
        main(["interpolate", source, "-o", str(tmp_path / "1.zarr"), "--cluster", client.scheduler.address, *flags])
        == 0
    )
    one, two = (xr.open_zarr(tmp_path / name, chunks=None) for name in ("1.zarr", "2.zarr"))
    assert json.loads(one.upsweep_fit)["windows"] > 1
    xr.testing.assert_identical(one, two)


def test_python_starts_its_own_cluster_when_asked():
    xr.testing.assert_identical(
        upsweep.interpolate(granule(), **FIXED, cluster="local", workers=1, samples=1),
        upsweep.interpolate(granule(), **FIXED, samples=1),
    )


def test_an_output_that_workers_cannot_see_is_refused(tmp_path, monkeypatch, client, refusal):
    monkeypatch.setattr(client, "run", lambda *_: {"tcp://far:1": (upsweep.__version__, [False, False])})
    source = saved(granule(), tmp_path / "in.nc")
    assert "cannot see it" in refusal("interpolate", source, "-o", tmp_path / "a.zarr", *FIXED_FLAGS)
    assert not (tmp_path / "a.zarr").exists()


def test_a_scheduler_that_does_not_answer_is_refused(tmp_path, monkeypatch, refusal):
    monkeypatch.setattr("upsweep.deploy.cluster._CONNECT_SECONDS", 0.5)
    source = saved(granule(), tmp_path / "in.nc")
    message = refusal("interpolate", source, "-o", tmp_path / "a.zarr", "--cluster", "tcp://127.0.0.1:1")
    assert "no Dask scheduler answers" in message
    assert not (tmp_path / "a.zarr").exists()
