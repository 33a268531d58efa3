"""How sensors are told apart, and what a result says of them."""

import json
from contextlib import ExitStack

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter

import upsweep
from upsweep.core.errors import RefusedError
from upsweep.core.options.assimilate import AssimilateOptions
from upsweep.core.options.field import InterpolateOptions
from upsweep.kernels.field.cells import Cells
from upsweep.kernels.field.patch import observations
from upsweep.storage.inputs.field_source import FieldSource
from upsweep.storage.inputs.sequence_source import Sequence

SIDE = 20
FIELD = 8 * gaussian_filter(np.random.default_rng(0).normal(size=(SIDE, SIDE)), 3)
QUICK = {"prior": "matern", "param": {"sd": 1, "range": 8, "anisotropy": 1, "noise_sd": 0.1}, "quiet": True}
FILTER = QUICK | {"param": QUICK["param"] | {"timescale_days": 5, "level_sd": 0}, "pattern": False, "robust": False}


def seen(seed, bias=0.0, noise=0.1, days=3, **attrs):
    rng, shape = np.random.default_rng(seed), (days, SIDE, SIDE)
    values = np.where(rng.random(shape) < 0.6, FIELD + bias + noise * rng.normal(size=shape), np.nan)
    axes = {"time": np.arange(days, dtype=float), "y": np.arange(SIDE, dtype=float), "x": np.arange(SIDE, dtype=float)}
    return xr.Dataset({"t": (tuple(axes), values)}, axes, attrs)


def table(data, **columns):
    return data.t.to_dataframe().dropna().reset_index().assign(**columns)


def opened(data, files, **options):
    return FieldSource.open(data, InterpolateOptions.parse(options), files)


def sensors(data, **options):
    with ExitStack() as files:
        return opened(data, files, **options).sensors


A, B = seen(1), seen(2, 0.5, 0.3)
AQUA, NPP = A.assign_attrs(platform="Aqua", Instrument="MODIS"), B.assign_attrs(platform="NPP", instrument="VIIRS")
STACK = xr.concat([A, B], "time")
ROWS = pd.concat([table(A, Sensor="a"), table(B, Sensor="b")])


@pytest.mark.parametrize(
    ("data", "options", "names"),
    [
        ([AQUA, NPP], {}, ("Aqua", "NPP")),
        ([AQUA, NPP], {"sensor": "instrument"}, ("MODIS", "VIIRS")),
        ([AQUA, NPP], {"sensor": "none"}, ()),
        ([AQUA, NPP, B.assign_attrs(AQUA.attrs, platform="NPP")], {}, ("Aqua MODIS", "NPP VIIRS", "NPP MODIS")),
        ([AQUA, NPP.where(NPP.t > 99)], {}, ("Aqua",)),
        ([AQUA, A.t[1:]], {}, ("Aqua",)),
        (ROWS, {}, ("a", "b")),
        (ROWS.rename(columns={"Sensor": "band"}), {"sensor": "band"}, ("a", "b")),
        (ROWS.assign(Sensor=(ROWS.Sensor == "a") + 7), {}, ("8", "7")),
        (ROWS.assign(Sensor=np.arange(len(ROWS)) % 33), {}, ("source 1",)),
        (ROWS.assign(x=ROWS.x + 99 * (ROWS.Sensor == "a")), {"bounds": "0,0,20,20"}, ("b",)),
        (STACK.assign(mission=("time", list("pppqqq"))), {}, ("p", "q")),
        (xr.concat([A, B], pd.Index(["p", "q"], name="sensor")), {}, ("p", "q")),
        (xr.concat([A, B], "kind"), {"sensor": "kind"}, ("0", "1")),
        (A.assign(sensor=1 * (A.t > 0)).isel(time=0), {"where": "t > 0"}, ("1",)),
        ([A, B], {}, ("source 1", "source 2")),
        ([table(A), table(B).assign(x=lambda rows: rows.x + 0.1)], {}, ("source 1", "source 2")),
        ([A, A.astype("float32")], {}, ("source 1",)),
        ([A.where(A.x < 9), B.where(B.x >= 9)], {}, ("source 1",)),
        ([A.isel(time=[0, 2]), B.isel(time=[1])], {}, ("source 1",)),
    ],
)
def test_what_tells_sensors_apart(data, options, names):
    assert sensors(data, **options).names == names


@pytest.mark.parametrize(
    ("patterns", "names", "reference"),
    [
        (("a/2020-01-0{}.nc", "b/2020-01-0{}.nc"), ("a/*.nc", "b/*.nc"), "b"),
        (("modis_00{}.nc", "viirs_00{}.nc"), ("modis_*.nc", "viirs_*.nc"), "VIIRS_001"),
        (("noaa18_00{}.nc", "noaa19_00{}.nc"), ("noaa18_*.nc", "noaa19_*.nc"), "noaa19_002.nc"),
    ],
)
def test_daily_files_are_named_after_their_pattern(tmp_path, patterns, names, reference):
    paths = []
    for day in range(3):
        for pattern, data in zip(patterns, (A, B), strict=True):
            (path := tmp_path / pattern.format(day)).parent.mkdir(exist_ok=True)
            data.isel(time=[day]).to_netcdf(path)
            paths.append(path)
    found = sensors(paths, reference_sensor=reference)
    assert (found.names, found.reference, found.layers) == (names, 1, (0, 1) * 3)


def test_refusals_name_the_way_out():
    assert [sensors([NPP, AQUA], reference_sensor=name).reference for name in ("modis", "AQUA")] == [1, 1]
    for data, options, message in (
        ([AQUA, NPP], {"reference_sensor": "Terra"}, r"one of: Aqua \(MODIS\), NPP \(VIIRS\)"),
        ([AQUA, B], {"sensor": "platform"}, "is called 'platform'"),
        (ROWS.assign(buoy=np.arange(len(ROWS))), {"sensor": "buoy"}, "over 32 values"),
        (ROWS, {"prior": "fractal", "reference_sensor": "a"}, "cannot honour --reference-sensor"),
    ):
        with pytest.raises(RefusedError, match=message):
            upsweep.interpolate(data, **options)


def test_sensors_share_no_pass_and_no_cell():
    for rows in (ROWS, ROWS.assign(track=1)):
        with ExitStack() as files:
            (rows,) = opened(rows, files).scatter.points.rows
        assert not set(rows["group"][rows["sensor"] == 0]) & set(rows["group"][rows["sensor"] == 1])
    with ExitStack() as files:
        mesh = opened(A, files).grid.mesh
    rows = observations(value=np.arange(4.0), y=2, x=[2, 2.1, 2.2, 2.3], id=range(4), sensor=[0, 1, 0, 1])
    assert Cells().means(mesh, rows, False)[1].tolist() == [0, 1, 0, 1]


def test_frames_may_have_a_dimension_of_sensors():
    data = xr.concat([A, B], pd.Index(["p", "q"], name="sensor"))
    with ExitStack() as files:
        (rows,) = Sequence.open(data, AssimilateOptions(), files).source.scatter.points.rows
    rows = rows[rows["time"] == rows["time"].max()]
    assert np.array_equal(rows["value"][rows["sensor"] == 1], table(B.isel(time=[2])).t)


@pytest.mark.parametrize("data", [[AQUA, NPP], ROWS, [A, B]])
def test_ingest_keeps_them(tmp_path, data):
    upsweep.ingest(data, out := tmp_path / "a.zarr", quiet=True)
    ours, theirs = sensors(out), sensors(data)
    assert (ours, ours.identities) == (theirs, theirs.identities)


def test_interpolate_finds_the_bias_and_each_noise_and_score_uses_them(tmp_path, capsys):
    result = upsweep.interpolate([AQUA, NPP], tmp_path / "a.nc", prior="matern")
    assert "2 sensors are Aqua (MODIS), NPP (VIIRS)" in capsys.readouterr().err
    assert result.sensor.values.tolist() == ["Aqua", "NPP"]
    assert result.sensor_bias.values == pytest.approx([-0.25, 0.25], abs=0.02)
    assert result.sensor_noise_sd.values == pytest.approx([0.1, 0.3], rel=0.12)
    truth = seen(3, 0.5, 0.3, instrument="viirs")
    scores = upsweep.score(result, truth)
    assert "truth is of NPP" in capsys.readouterr().err
    assert abs(scores["bias"]) < 0.04
    assert 0.92 < scores["coverage"] < 0.975
    assert upsweep.score(result, truth, sensor="none")["bias"] < -0.2


@pytest.mark.slow
def test_other_kinds_of_result(tmp_path):
    options = QUICK | {"reference_sensor": "a"}
    deep = pd.concat([ROWS.assign(depth=0), ROWS.assign(depth=9, t=2 * ROWS.t)]).assign(u=lambda rows: -rows.t)
    result = upsweep.interpolate(deep, var="t,u", **options | {"param": {"range": 8, "anisotropy": 1}})
    assert result.sensor_bias.sel(sensor="b").values == pytest.approx([0.5, 1], abs=0.1)
    assert result.u_sensor_bias.sel(sensor="b").values == pytest.approx([-0.5, -1], abs=0.1)
    attrs = upsweep.interpolate(ROWS, tmp_path / "a.tif", **options).attrs
    assert json.loads(attrs["upsweep_sensor_errors"])["sensor_bias"] == pytest.approx([0, 0.5], abs=0.05)
    (model := upsweep.fit([AQUA, NPP], **QUICK)).save(tmp_path / "model.zarr")
    xr.testing.assert_allclose(upsweep.Model.load(tmp_path / "model.zarr").predict(), model.predict())
    assert model.predict().sensor_bias.sel(sensor="NPP") == pytest.approx(0.25, abs=0.03)


def test_an_append_numbers_the_sensors_as_before(tmp_path):
    begun = [each.isel(time=[0, 1]) for each in (AQUA, NPP)]
    first = upsweep.assimilate(begun, out := tmp_path / "a.zarr", reference_sensor="Aqua", **FILTER).load()
    with pytest.raises(RefusedError, match="does not say which sensor"):
        upsweep.assimilate(B.isel(time=[2]), out, append=True)
    grown = upsweep.assimilate(NPP.isel(time=[2]), out, append=True)
    assert abs((grown.t[2] - FIELD).mean()) < 0.1
    assert grown.sensor.values.tolist() == ["Aqua", "NPP"]
    assert grown.sensor_bias.values == pytest.approx(first.sensor_bias.values, abs=0.05)


def test_an_append_takes_a_new_sensor_and_keeps_its_level(tmp_path):
    upsweep.assimilate(AQUA.isel(time=[0, 1]), out := tmp_path / "a.zarr", **FILTER)
    upsweep.assimilate(NPP.isel(time=[2]), out, append=True)
    grown = xr.open_zarr(out)
    assert abs((grown.t[2] - FIELD).mean()) < 0.1
    assert grown.sensor.values.tolist() == ["Aqua", "NPP"]
    assert grown.sensor_bias.values == pytest.approx([0, 0.5], abs=0.1)
    assert json.loads(grown.upsweep_sensor_names) == ["Aqua", "NPP"]


def test_an_append_warns_of_files_from_elsewhere_that_it_takes_for_its_one_sensor(tmp_path, capsys):
    for day, folder in enumerate("aab"):
        (tmp_path / folder).mkdir(exist_ok=True)
        A.isel(time=[day]).to_netcdf(file := tmp_path / folder / f"{day}.nc")
        upsweep.assimilate(file, tmp_path / "a.zarr", append=True, **FILTER)
        assert ("named unlike" in capsys.readouterr().err) == (folder == "b")
