"""Carrying a filter on, resuming it, and awkward sequences."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from dense import assert_close
from kalman import Process, scattered
from scattered import PLAIN, table
from scenes import contents, saved

import upsweep
from upsweep.cli import main
from upsweep.graphs import sequence_sweeps
from upsweep.storage.inputs import filter_memory
from upsweep.storage.results.draft import Draft

PROCESS = Process(15, 4, 5, 1, 0.2, level_sd=0.5)
KNOWN = PROCESS.known | {"tile": 8}


def sequence(frames=7, side=12):
    rng = np.random.default_rng(0)
    data = PROCESS.simulated(rng, np.arange(frames, dtype=float), scattered(rng, frames, side, side**2 // 2))[0]
    days = pd.Timestamp("2021-03-01 10:30") + pd.to_timedelta(data.time.values, "D")
    data = (data + 2 * np.sin(data.x * data.y)).assign_coords(time=days, y=data.y[::-1].values)
    return xr.Dataset(
        {"t": data.assign_attrs(units="K"), "sea": data.x + data.y > 3, "side": (data.x > 5) + 0 * data.y}
    )


def assert_same(actual, expected):
    assert set(actual.variables) == set(expected.variables)
    xr.testing.assert_allclose(actual.load(), expected.load(), rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(
    "options",
    [
        {"mask": "sea", "mean_over": "side", "samples": 2, "prior": "matern"},
        KNOWN | {"update": "mixture", "members": 3},
    ],
    ids=["fitted", "mixture"],
)
def test_appending_one_and_then_three_frames_equals_one_run(tmp_path, options):
    data, out = sequence(8, 20 if "mask" in options else 12), tmp_path / "a.zarr"
    options = options | {"var": "t"}
    first = upsweep.assimilate(data.isel(time=slice(4)), out, append=True, **options)
    assert (json.loads(first.upsweep_parameters)["pattern_sd"] > 0) == ("mask" in options)
    whole = upsweep.assimilate(data, params_from=out, **options)
    upsweep.assimilate(data.t[4], out, append=True)
    upsweep.assimilate(data.isel(time=[7, 3, 5, 6]), out, append=True, **options)
    assert_same(xr.open_zarr(out), whole)
    assert xr.open_zarr(out).upsweep_status == "complete"
    assert np.array_equal(whole.time, data.time)

    before = contents(out)
    upsweep.assimilate(data.t[7], out, append=True)
    upsweep.assimilate(data, out, append=True)
    assert contents(out) == before
    kept = [file.name.rsplit("-", 1) for file in (out / ".upsweep-filter").glob("*-*")]
    assert {fingerprint for _, fingerprint in kept} == {f"{xr.open_zarr(out).upsweep_fingerprint}.npz"}


def test_late_rows_join_the_last_step_and_a_growing_table_counts_once(tmp_path):
    hours = np.sort(np.random.default_rng(0).uniform(0, 96, 120))
    points = table(120, 10, 20, 30, 40).assign(time=pd.Timestamp("2020-01-01") + pd.to_timedelta(hours, "h"))
    points = points[(hours < 48) | (hours > 72)]
    param = {"sd": 1, "range": 500, "noise_sd": 0.2, "timescale_days": 3, "diffusivity": 900, "level_sd": 0.1}
    options = {"prior": "matern", "param": param, "step": "1D", "resolution": 1, "bounds": "10,30,20,40", **PLAIN}
    options |= {"pattern": False, "at": points[:4], "samples": 2}
    upsweep.assimilate(points[:40], out := tmp_path / "a.zarr", **options)
    whole = upsweep.assimilate(points, params_from=out, **options)
    for part in (points[:50], points[50:80], points[80:]):
        upsweep.assimilate(part, out, append=True)
    assert_same(xr.open_zarr(out), whole)
    assert whole.t_samples.dims == ("draw", "time", "point")


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.slow
def test_late_data_and_a_missing_day_are_taken_within_the_lag_and_smoothed_maps_are_revised(tmp_path, smooth):
    data, out, options = sequence(8).t, tmp_path / "a.zarr", KNOWN | {"smooth": smooth, "lag": 3, "samples": 2}
    begun = upsweep.assimilate([data[[0, 1, 2, 4, 6]], data[5].where(data.x < 6)], out, **options).load()
    whole = upsweep.assimilate(data[[0, 1, 2, 4, 5, 6, 7]], params_from=out, **options)
    grown = upsweep.assimilate([data[7], data[5]], out, append=True)
    xr.testing.assert_equal(grown.t[:3], begun.t[:3])
    assert_same(grown.isel(time=slice(3, None)), whole.isel(time=slice(3, None)))
    with pytest.raises(upsweep.RefusedError, match=r"2021-03-04T10:30.*--lag takes none before 2021-03-05"):
        upsweep.assimilate(data[3], out, append=True)
    between = data[7].assign_coords(time=data.time[7] - np.timedelta64(12, "h"))
    whole = upsweep.assimilate([data[[0, 1, 2, 4, 5, 6, 7]], between], params_from=out, **options)
    assert_same(
        upsweep.assimilate(between, out, append=True).isel(time=slice(3, None)), whole.isel(time=slice(3, None))
    )


@pytest.mark.slow
def test_currents_that_change_are_followed_and_remembered(tmp_path):
    data, out = sequence(5).t, tmp_path / "a.zarr"
    eastward = xr.DataArray([0, 0, 2, 2, 2.0], {"time": data.time}) + 0 * data.x + 0 * data.y
    flow, late = xr.Dataset({"u": eastward, "v": 0 * eastward}), data[2].where(data.x < 6)
    upsweep.assimilate([data[:2], late], out, advect=flow, **KNOWN)
    whole = upsweep.assimilate(data, params_from=out, advect=flow, **KNOWN)
    still = upsweep.assimilate(data, params_from=out, **KNOWN)
    assert_close(whole.t.values[:2], still.t.values[:2], 1e-6)
    assert abs(whole.t - still.t)[3].max() > 0.3
    assert_same(upsweep.assimilate(data[2:], out, append=True), whole)
    with pytest.raises(upsweep.RefusedError, match="no currents for 2021-03-04"):
        upsweep.assimilate(data, advect=flow.isel(time=[0, 1]), **KNOWN)


@pytest.mark.slow
def test_appends_fit_the_model_again_unless_told_not_to(tmp_path):
    data = sequence(10, 16).t
    data[3:] = data[3:] + np.random.default_rng(1).normal(0, 1, data[3:].shape)
    options = KNOWN | {"param": {name: value for name, value in KNOWN["param"].items() if name != "noise_sd"}}
    noises = []
    for learn in (True, False):
        first = upsweep.assimilate(data[:3], out := tmp_path / f"{learn}.zarr", learn=learn, **options).load()
        grown = upsweep.assimilate(data[3:], out, append=True)
        xr.testing.assert_equal(grown.t[:3], first.t)
        noises.append([json.loads(each.upsweep_parameters)["noise_sd"] for each in (first, grown)])
    assert noises[0][1] > 1.1 * noises[0][0]
    assert noises[1][1] == noises[1][0]


def test_a_new_fit_needs_no_currents_from_before_the_frames_that_are_held(tmp_path, monkeypatch):
    monkeypatch.setattr(filter_memory, "_MOST_HELD", 2)
    monkeypatch.setattr(filter_memory, "_MOST_NEW", 1)
    data, out = sequence(4).t, tmp_path / "a.zarr"
    speeds = xr.DataArray(np.arange(4.0), {"time": data.time}) + 0 * data.x + 0 * data.y
    options = KNOWN | {"advect": xr.Dataset({"u": speeds, "v": speeds})}
    upsweep.assimilate(data[:3], out, **options)
    assert upsweep.assimilate(data[3], out, append=True, **options).t_sd[3].notnull().all()


def failing_at(monkeypatch, frame):
    mark = Draft.mark_done

    def failing(self, step_tile):
        if step_tile.step == frame:
            raise OSError(28, "No space left on device")
        mark(self, step_tile)

    monkeypatch.setattr(Draft, "mark_done", failing)


@pytest.mark.parametrize("way", [{}, {"smooth": True}, {"update": "mixture", "members": 2}], ids=str)
def test_a_broken_run_resumes_from_its_last_state(tmp_path, monkeypatch, way):
    data, out = sequence().t, tmp_path / "a.zarr"
    monkeypatch.setattr(sequence_sweeps, "_MOST_FRAMES", 2)
    with monkeypatch.context() as patch:
        failing_at(patch, 6 if way.get("smooth") else 5)
        with pytest.raises(upsweep.UpsweepError, match="No space"):
            upsweep.assimilate(data, out, **KNOWN | way)
    written, mark = [], Draft.mark_done
    with monkeypatch.context() as patch:
        patch.setattr(
            Draft, "mark_done", lambda self, step_tile: written.append(step_tile.step) or mark(self, step_tile)
        )
        resumed = upsweep.assimilate(data, out, **KNOWN | way)
    assert 6 in written
    assert way.get("smooth") or written == [5, 6]
    assert_same(resumed, upsweep.assimilate(data, **KNOWN | way))


@pytest.mark.parametrize("then", [7, 5, 3], ids=["the same", "less", "nothing new"])
def test_a_broken_append_loses_nothing(tmp_path, monkeypatch, then):
    data, out = sequence().t, tmp_path / "a.zarr"
    upsweep.assimilate(data[:3], out, **KNOWN)
    expected = upsweep.assimilate(data[:then], params_from=out, **KNOWN)
    with monkeypatch.context() as patch:
        failing_at(patch, 5)
        with pytest.raises(upsweep.UpsweepError, match="No space"):
            upsweep.assimilate(data, out, append=True)
    assert upsweep.status(out)["complete"] == 0
    assert_same(upsweep.assimilate(data[:then], out, append=True), expected)
    assert upsweep.status(out)["complete"] == 1


@pytest.mark.parametrize("then", [[2], [1, 2]], ids=["passed over", "given again"])
def test_the_granules_of_a_broken_append_are_not_lost_in_silence(tmp_path, monkeypatch, capsys, then):
    days, out = [saved(day, tmp_path / f"{i}.nc") for i, day in enumerate(sequence(3).t)], tmp_path / "a.zarr"
    upsweep.assimilate(days[0], out, **KNOWN)
    with monkeypatch.context() as patch:
        failing_at(patch, 1)
        with pytest.raises(upsweep.UpsweepError, match="No space"):
            upsweep.assimilate(days[1], out, append=True)
    result = upsweep.assimilate([days[i] for i in then], out, append=True)
    assert json.loads(result.upsweep_inputs) == [days[i] for i in (0, *then)]
    assert (f"an append of {days[1]} was stopped" in capsys.readouterr().err) == (1 not in then)


@pytest.mark.slow
def test_appending_at_the_command_line_to_object_storage(tmp_path, bucket):
    data, out = sequence(3).t, f"{bucket}/a.zarr"
    flags = [f"--param={name}={value}" for name, value in KNOWN["param"].items()]
    for day in range(3):
        granule = saved(data[day], tmp_path / f"{day}.nc")
        assert (
            main(["assimilate", granule, "-o", out, "--append", "--no-calibrate", "--no-local-amplitude", *flags]) == 0
        )
    assert_same(xr.open_zarr(out), upsweep.assimilate(str(tmp_path / "*.nc"), params_from=out))


def test_order_and_copies_do_not_matter_and_a_repeated_time_is_measured_twice():
    data = sequence(4).t
    expected = upsweep.assimilate(data, **KNOWN)
    assert_same(upsweep.assimilate([data[[2, 0]], data[[3, 1]], data[1]], **KNOWN), expected)
    assert_same(upsweep.assimilate(data[[0, 1, 1, 2, 3, 0]], **KNOWN), expected)
    assert_same(upsweep.assimilate([data, data[1].where(data.x < 6)], **KNOWN), expected)
    halves = [data.where(data.x < 6), data.where(data.x >= 6)]
    assert_same(upsweep.assimilate(xr.concat(halves, "time"), **KNOWN), expected)


def test_empty_frames_fade_and_a_gap_of_a_year_forgets(tmp_path):
    data = sequence(5).t.assign_coords(time=[0, 1, 2, 3, 368.0]).where(lambda d: ~d.time.isin([0, 2, 3]))
    options = KNOWN | {"trend": "none", "param": KNOWN["param"] | {"level_sd": 0}}
    result = upsweep.assimilate(data, out := tmp_path / "a.zarr", **options)
    spread = result.t_sd.mean(("y", "x")).values
    assert spread[0] == pytest.approx(1, abs=0.02)
    assert spread[1] < spread[2] < spread[3] < spread[0]
    param = {name: KNOWN["param"][name] for name in ("sd", "range", "short_range", "noise_sd", "anisotropy")}
    alone = upsweep.interpolate(data[4], trend="none", param=param, **PLAIN)
    assert_close(result.t.values[4], alone.t.values, 1e-6)
    grown = upsweep.assimilate(data[0].assign_coords(time=369.0), out, append=True)
    assert grown.t_sd[5].mean() > spread[4]


def test_one_frame_is_fitted_and_its_time_scale_is_a_guess(capsys):
    result = upsweep.assimilate(sequence(1, 20).t, prior="matern")
    assert result.t.shape == (1, 20, 20)
    assert np.isfinite(result.t_sd).all()
    assert "timescale_days is a guess" in capsys.readouterr().err


@pytest.fixture(scope="module")
def begun(tmp_path_factory):
    out = tmp_path_factory.mktemp("begun") / "a.zarr"
    upsweep.assimilate(sequence().isel(time=[0, 1, 3]), out, var="t", mask="sea", lag=0, **KNOWN)
    return out


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        (lambda d: d.isel(time=[2]), {}, "for 2021-03-03T10:30.*already reached 2021-03-04T10:30"),
        (lambda d: d.isel(time=[1]) + 1, {}, "new data for 2021-03-02T10:30"),
        (lambda d: d.isel(time=[4], x=slice(1, None)), {}, "not on the grid"),
        (lambda d: d.isel(time=[4]).assign_coords(time=[9e4]), {}, "differ in their times"),
        (lambda d: d.isel(time=4).drop_vars("time"), {}, "has no time"),
        (lambda d: d.t[[4]].assign_attrs(units="m"), {}, "units"),
        (lambda d: d.isel(time=[4]), {"mask": "side"}, "another --mask"),
        (lambda d: d.isel(time=[4]), {"samples": 3}, "another --samples"),
        (lambda d: d.isel(time=[4]), {"param": {"range": 3}}, "another --param range"),
        (lambda d: d.isel(time=[4]), {"smooth": True}, "another --smooth"),
        (lambda d: d.isel(time=[4]), {"overwrite": True}, "no --overwrite"),
    ],
)
def test_appending_what_does_not_fit_is_refused_and_changes_nothing(begun, change, options, cause):
    before = contents(begun)
    with pytest.raises(upsweep.RefusedError, match=cause):
        upsweep.assimilate(change(sequence()), begun, append=True, **options)
    assert contents(begun) == before


@pytest.mark.parametrize("lost", [".upsweep-filter/model.npz", ".upsweep-filter/rows-0-*", "t/c/0/1/0"])
def test_a_damaged_store_is_not_carried_on(tmp_path, lost):
    data, out = sequence(3).t, tmp_path / "a.zarr"
    upsweep.assimilate(data[:2], out, **KNOWN)
    next(out.glob(lost)).unlink()
    with pytest.raises(upsweep.RefusedError, match=r"lost.*run all granules again"):
        upsweep.assimilate(data, out, append=True)


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        ([sequence(2).t[0], sequence(2, 13).t[1]], {}, "not on the grid"),
        (sequence(2).t * np.nan, {}, "no valid values"),
        (sequence(2).t.expand_dims(camera=2), {}, "select all but the time"),
        (sequence(2).t.assign_coords(time=[0, np.nan]), {}, "missing value"),
        (table(9, 0, 9, 0, 9).assign(time=1.0), {}, "give --step"),
        (table(9, 0, 9, 0, 9), {"step": "1D"}, "lacks a time"),
        (table(9, 0, 9, 0, 9).assign(time=1.0), {"step": "1D", "resolution": 2e-4}, "over the limit"),
        (sequence(2).t, {"prior": "membrane", "param": {}}, "no steady state"),
        (sequence(2).t, {"update": "mixture", "smooth": True}, "no joint posterior"),
        (sequence(2).t, {"advect": sequence(2)}, "needs variables u and v"),
        (sequence(2).t, {"append": True}, r"\.zarr output"),
    ],
)
def test_refusals(data, options, cause):
    with pytest.raises(upsweep.RefusedError, match=cause):
        upsweep.assimilate(data, **KNOWN | options)
