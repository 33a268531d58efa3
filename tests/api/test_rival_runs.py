"""Two runs on one output."""

import json
import threading

import pytest
import xarray as xr
from scenes import FIXED, contents, draft_of, granule

import upsweep
from upsweep.graphs import field_solve as graph
from upsweep.storage.location import Location
from upsweep.storage.stores import lease

pytestmark = pytest.mark.usefixtures("on_the_cluster")


@pytest.fixture(autouse=True)
def quick_beats(monkeypatch):
    monkeypatch.setattr(lease, "BEAT_SECONDS", 0.05)


@pytest.fixture
def tiles(monkeypatch):
    """Holds the first run's downward tasks back, and keeps their arguments."""
    real, calls, reached, go = graph.sweep_downward, [], threading.Event(), threading.Event()

    def held_back(*arguments):
        if not calls:
            calls.append(arguments)
            reached.set()
            assert go.wait(60)
        return real(*arguments)

    monkeypatch.setattr(graph, "sweep_downward", held_back)
    yield reached, go
    go.set()


def started(faults, *arguments, **options):
    def run():
        try:
            upsweep.interpolate(*arguments, **options)
        except upsweep.UpsweepError as error:
            faults.append(str(error))

    (thread := threading.Thread(target=run)).start()
    return thread


@pytest.mark.parametrize("name", ["out.zarr", "out.nc"])
def test_a_living_run_keeps_another_out_even_with_overwrite(tmp_path, tiles, monkeypatch, name):
    monkeypatch.setattr(lease, "_SILENT_BEATS", 400)
    (reached, go), faults = tiles, []
    first = started(faults, granule(), tmp_path / name, **FIXED)
    assert reached.wait(60)
    for rival in (granule(), granule() + 5):
        with pytest.raises(upsweep.RefusedError, match="is running on"):
            upsweep.interpolate(rival, tmp_path / name, overwrite=True, **FIXED)
    go.set()
    first.join()
    assert not faults
    xr.testing.assert_allclose(
        upsweep.interpolate(granule(), tmp_path / name, **FIXED), upsweep.interpolate(granule(), **FIXED)
    )
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_tasks_of_a_run_taken_for_dead_do_not_write_into_the_next_result(tmp_path, tiles, monkeypatch):
    monkeypatch.setattr(lease.Lease, "_beat", lambda self: None)
    (reached, go), faults, out = tiles, [], tmp_path / "out.zarr"
    first = started(faults, granule(), out, scratch=tmp_path / "scratch", **FIXED)
    assert reached.wait(60)
    model = (saved := draft_of(out).parent / "state" / "model.npz").read_bytes()
    staged = contents(tmp_path / "scratch")
    second = upsweep.interpolate(granule() + 5, out, overwrite=True, **FIXED).load()
    # As if the tasks had read it before they stalled.
    saved.parent.mkdir(parents=True)
    saved.write_bytes(model)
    for path, content in staged.items():
        Location.of(path).write(content)
    go.set()
    first.join()
    assert "another run replaced it" in faults[0]
    xr.testing.assert_identical(xr.open_zarr(out).load(), second)


def test_each_stage_and_granule_has_a_span(tmp_path, client):
    for name in ("spanned-a", "spanned-b"):
        granule().to_netcdf(tmp_path / f"{name}.nc")
    (tmp_path / "c.toml").write_text(
        'retrieval = "interpolate"\ninputs = "*.nc"\noutput = "out/{group}.zarr"\n[options]\nprior = "membrane"\n'
    )
    upsweep.run(tmp_path / "c.toml")
    upsweep.interpolate(granule(), tmp_path / "alone.zarr", **FIXED)
    spans = {span.name for span in client.cluster.scheduler.extensions["spans"].spans.values() if span.groups}
    assert {("interpolate", "spanned-a"), ("interpolate", "spanned-b")} <= spans
    assert {("interpolate", "alone.zarr", stage) for stage in ("Sweeping up", "Sweeping down")} <= spans
    (log,) = tmp_path.glob("out/.upsweep-campaign/*/logs/*.jsonl")
    assert json.loads(log.read_text().splitlines()[0])["stages"]["Fitting the parameters"] > 0
