import json
import time
from itertools import product

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from scenes import FIXED, granule, saved

import upsweep
from upsweep.core.region import Region
from upsweep.graphs import executors, fractal
from upsweep.kernels.fractal import sweeps
from upsweep.kernels.fractal.fit import fitted
from upsweep.kernels.fractal.model import Model, Roughness, offsets
from upsweep.kernels.fractal.sweeps import Posterior, Readings, Window
from upsweep.kernels.simulate import clouds, matern_field
from upsweep.storage.results.draft import Draft

# The granule's pixels are 2 wide.
PARAM = {"sd": 0.8, "range": 14.0, "exponent": 2.4, "noise_sd": 0.2, "tilt": 0.0}
PLAIN = {"prior": "fractal", "param": PARAM, "calibrate": False, "quiet": True}


def step(scale):
    return 0.8**2 * (4**scale / (4**scale + 7.0**2)) ** 0.7


def dense(shape, measured, targets, trees, gain=None, tilt=0.0):
    """Kriging with an unknown level in each tree, averaged: the mean, the covariance and the log likelihood.

    Measurements are rows of (y, x, scale, value, variance), and targets of (y, x, scale). Scales -1 and -2 stand for
    a pixel's slopes along y and x.
    """
    nodes, n, results = np.vstack([measured[:, :3], targets]).astype(int), len(measured), []
    own, is_level = np.maximum(nodes[:, 2:], 0), 1.0 * (nodes[:, 2] >= 0)
    for offset in trees:
        prior, corners = np.zeros((len(nodes), len(nodes))), np.array([(0, 0), np.subtract(shape, 1)]) + offset
        for scale in range(40):
            from_root = scale > nodes[:n, 2].max() and (corners[0] >> scale == corners[1] >> scale).all()
            (y, x), below = (holder := (nodes[:, :2] + offset) >> scale).T, nodes[:, 2] <= scale
            variance = step(scale) * below * (gain(y, x, scale, offset) if gain and not from_root else 1)
            together = (y[:, None] == y) * (x[:, None] == x) * variance[:, None] * below
            lever = (((nodes[:, :2] + offset) >> own) + 0.5) * 2.0**own - (holder + 0.5) * 2.0**scale
            lever = np.where(nodes[:, 2:] < 0, nodes[:, 2:] == [-1, -2], lever) * tilt / 2**scale
            prior += together * (np.outer(is_level, is_level) * (not from_root) + lever @ lever.T)
        total = prior[:n, :n] + np.diag(measured[:, 4] + 0.2**2 * (ones := is_level[:n]))
        inverse, across = np.linalg.inv(total), prior[n:, :n]
        weight = ones @ inverse @ ones
        rest = measured[:, 3] - ones * (level := ones @ inverse @ measured[:, 3] / weight)
        free = 1 - across @ inverse @ ones
        covariance = prior[n:, n:] - across @ inverse @ across.T + np.outer(free, free) / weight
        cost = np.linalg.slogdet(2 * np.pi * total)[1] + np.log(weight / 2 / np.pi) + rest @ inverse @ rest
        results.append((level + across @ inverse @ rest, covariance, -cost / 2))
    return [np.mean(each, axis=0) for each in zip(*results, strict=True)]


def rows_of(values, sds=0.0):
    seen = ~np.isnan(values)
    y, x = np.nonzero(seen)[-2:]
    return np.column_stack([y, x, 0 * y, values[seen], np.broadcast_to(sds, values.shape)[seen] ** 2])


def nodes_of(shape, scale=0):
    return np.column_stack([*np.indices(shape).reshape(2, -1), np.full(shape[0] * shape[1], scale)])


def slope_rows(slopes):
    """From maps of the slopes along y and x, and of their variances."""
    return np.vstack([rows_of(slopes[axis], slopes[2 + axis] ** 0.5) - [0, 0, axis + 1, 0, 0] for axis in (0, 1)])


def assert_dense(result, measured, shifts, wanted=True, tilt=0.0):
    shape = result.t.shape
    mean, covariance, likelihood = dense(shape, measured, nodes_of(shape), offsets(shifts), tilt=tilt)
    for name, expected in (("t", mean), ("t_sd", np.diag(covariance) ** 0.5)):
        np.testing.assert_allclose(result[name], np.where(wanted, expected.reshape(shape), np.nan), rtol=1e-8)
    assert json.loads(result.upsweep_fit)["log_likelihood"] == pytest.approx(likelihood, rel=1e-9)


@pytest.mark.parametrize("tilt", [0.0, 1.7])
@pytest.mark.parametrize(("shape", "shifts"), [((1, 1), 3), ((1, 9), 2), ((8, 8), 1), ((7, 10), 13)])
def test_kernels_match_dense_algebra_with_a_local_amplitude(shape, shifts, tilt, monkeypatch):
    rng, whole, trees = np.random.default_rng(0), Region.of(shape), offsets(shifts)
    values, sds = 1e4 + rng.normal(size=(2, *shape)), rng.random((2, *shape))
    values[1:][rng.random((1, *shape)) < 0.5], values[:, 2:6, 1:7] = np.nan, np.nan
    model = Model(0.8, 7.0, 2.4, 0.2, tilt, Roughness(4, np.add.outer([0.0, 0.6], [0.0, -0.3, -0.6])))
    slopes = np.where(rng.random((4, *shape)) < 0.3 * bool(tilt), 0.1 + rng.random((4, *shape)), np.nan)
    slopes[2:] = 0.1 + rng.random((2, *shape))
    measured = np.vstack([rows_of(values, sds), slope_rows(slopes)])

    def gain(y, x, scale, offset):
        y, x = (((at + 0.5) * 2**scale - by) / 4 - 0.5 for at, by in zip((y, x), offset, strict=True))
        return np.exp(2 * min(1, 16 / 2**scale) * (0.6 * np.clip(y, 0, 1) - 0.3 * np.clip(x, 0, 2)))

    pixels, share = Readings.of_maps(whole, values, sds)._replace(slopes=slopes).pixels(model)
    posterior = Posterior.of(pixels, model, trees)
    for scale, (estimate, variance) in reversed(list(enumerate(posterior.moments(1 if tilt else 4)))):
        mean, covariance, likelihood = dense(shape, measured, nodes_of(shape, scale), trees, gain, tilt)
        np.testing.assert_allclose(estimate.ravel(), mean, atol=1e-8, rtol=0)
        np.testing.assert_allclose(variance.ravel(), np.diag(covariance), rtol=1e-8)
    shares = [sweeps.upward(pixels.in_tree(offset), model, offset)[1] for offset in trees]
    assert share + np.mean(shares) == pytest.approx(likelihood, rel=1e-9)

    if shifts <= 3:
        # A draw is linear in its noise, so unit vectors in place of that give its covariance exactly.
        numbers = {}

        def unit(key, tree, layer, count):
            places = product([tree], [layer.scale], range(count), *layer.nodes.lines)
            return (
                np.reshape([numbers.setdefault(p, len(numbers)) == key for p in places], (-1, *layer.nodes.shape)) * 1.0
            )

        monkeypatch.setattr(sweeps, "_noise", unit)
        posterior.deviation(0)
        root = np.array([posterior.deviation(key).ravel() for key in range(len(numbers))])
        np.testing.assert_allclose(root.T @ root, covariance, atol=1e-10)


@pytest.mark.parametrize("tilt", [0.0, 2.5])
def test_the_graph_matches_dense_algebra_with_a_mask_stated_errors_slopes_and_coarse_data(tilt):
    data, rng = granule((5, 70)), np.random.default_rng(1)
    data["t_sd"], data["sea"] = (("y", "x"), 0.3 * rng.random((5, 70))), (("y", "x"), 1 * (rng.random((5, 70)) > 0.1))
    # It starts one of its pixels before the fine grid, and ends early.
    coords = {"y": 103 + 8.0 * np.arange(-1, 2), "x": -4 + 8.0 * np.arange(-1, 12)}
    coarse = xr.DataArray(10 + rng.normal(size=(3, 13)), coords, name="t")
    coarse[1, 4] = np.nan
    more = rows_of(coarse.values[1:, 1:], (step(0) / 16 + step(1) / 4) ** 0.5)
    more[:, :3] = 4 * more[:, :3] + 2
    more = more[more[:, 0] < 5]
    more = more[data.sea.values[*more[:, :2].astype(int).T] > 0]
    options, slopes = PLAIN | {"param": PARAM | {"tilt": tilt}}, np.full((4, 5, 70), np.nan)
    if tilt:
        slopes[:2] = np.where(rng.random((2, 5, 70)) < 0.2, rng.normal(size=(2, 5, 70)), np.nan)
        data["t_dy"], data["t_dx"], options["slope_sd"] = (("y", "x"), slopes[0]), (("y", "x"), slopes[1]), 0.1
        slopes = np.concatenate([np.where(data.sea, 2 * slopes[:2], np.nan), np.full((2, 5, 70), 0.2**2)])
    flipped = data.isel(x=slice(None, None, -1))
    result = upsweep.interpolate(flipped, mask="sea", coarse=coarse, shifts=3, tile=8, scales=5, **options).sortby("x")
    measured = np.vstack([rows_of(data.t.where(data.sea).values, data.t_sd.values), more, slope_rows(slopes)])
    assert_dense(result, measured, 3, data.sea, tilt)
    assert result.t_sd.noise_sd == 0.2
    mean, covariance, _ = dense((5, 70), measured, nodes_of((5, 70), 4), offsets(3), tilt=tilt)
    for name, expected in (("t_scales", mean), ("t_scales_sd", np.diag(covariance) ** 0.5)):
        np.testing.assert_allclose(result[name].sel(scale=16), np.where(data.sea, expected.reshape(5, 70), np.nan))


def test_each_scale_is_a_band_of_a_geotiff(tmp_path):
    result = upsweep.interpolate(granule((8, 8)), scales=2, **PLAIN)
    upsweep.interpolate(granule((8, 8)), tmp_path / "a.tif", scales=2, **PLAIN)
    with rasterio.open(tmp_path / "a.tif") as raster:
        band = raster.read(raster.descriptions.index("t_scales_1") + 1)
    np.testing.assert_array_equal(band[::-1], result.t_scales[1])


def test_points_go_to_their_pixels():
    rng = np.random.default_rng(2)
    table = pd.DataFrame({"x": 140 * rng.random(300), "y": 8 * rng.random(300), "t": rng.normal(size=300)})
    result = upsweep.interpolate(table, resolution=2, bounds="0,0,140,8", shifts=2, tile=8, **PLAIN)
    assert_dense(result, np.column_stack([table.y // 2, table.x // 2, 0 * table.t, table.t, 0 * table.t]), 2)


def test_samples_have_the_posterior_covariance_across_tiles():
    data = granule((2, 36))
    result = upsweep.interpolate(data, samples=96, shifts=2, tile=8, **PLAIN)
    mean, covariance, _ = dense((2, 36), rows_of(data.t.values), nodes_of((2, 36)), offsets(2))
    white = np.linalg.solve(np.linalg.cholesky(covariance), (result.t_samples.values.reshape(96, -1) - mean).T)
    assert white.var() == pytest.approx(1, abs=0.05)
    assert ((white @ white.T / 96 - np.eye(72)) ** 2).mean() * 96 == pytest.approx(1, abs=0.12)


def test_the_fit_recovers_the_parameters_of_a_tree():
    rng, field = np.random.default_rng(3), np.zeros((1, 1))
    for scale in range(7, -1, -1):
        field = np.kron(field, np.ones((2, 2))) + step(scale) ** 0.5 * rng.normal(size=(256 >> scale,) * 2)
    values = np.where(rng.random(field.shape) < 0.3, np.nan, field + 0.4 * rng.normal(size=field.shape))[None]
    window = Window(Readings.of_maps(Region.of(field.shape), values, 0 * values), None, field < np.inf)
    model = fitted([window], {"tilt": 0.0}, field.std(), offsets(1))
    assert (model.sd, model.exponent, model.noise_sd) == pytest.approx((0.8, 2.4, 0.4), rel=0.15)
    assert model.range == pytest.approx(7, rel=0.35)


@pytest.mark.parametrize("fixed", [PLAIN, pytest.param({}, marks=pytest.mark.slow)])
@pytest.mark.usefixtures("on_the_cluster")
def test_a_broken_run_resumes_and_no_result_depends_on_the_tile(tmp_path, monkeypatch, client, fixed):
    data, out, options = granule((8, 100)), tmp_path / "a.zarr", {"prior": "fractal", "samples": 2, "shifts": 3}
    options |= fixed
    monkeypatch.setattr(fractal, "_WINDOW_SIDE", 8)
    marked, mark, stages, add = [], Draft.mark_done, [], executors.Graph.add

    def failing(self, region):
        marked.append(region)
        if marked.index(region) >= 2:
            raise OSError(28, "No space left on device")
        mark(self, region)

    with monkeypatch.context() as patch:
        patch.setattr(Draft, "mark_done", failing)
        with pytest.raises(upsweep.UpsweepError, match="run again"):
            upsweep.interpolate(data, out, tile=8, **options)
        while any(client.run(lambda dask_worker: len(dask_worker.state.tasks)).values()):
            time.sleep(0.02)
    monkeypatch.setattr(executors.Graph, "add", lambda self, name, *rest: stages.append(name) or add(self, name, *rest))
    resumed = upsweep.interpolate(data, out, tile=8, **options)
    assert stages == ["merge-roots"] + ["downward-quadtrees"] * 2
    assert json.loads(resumed.upsweep_fit)["windows"] == 8
    xr.testing.assert_equal(resumed, upsweep.interpolate(data, **options))
    again = upsweep.interpolate(data, params_from=out, samples=2, shifts=3, calibrate=not fixed)
    xr.testing.assert_allclose(resumed, again, rtol=1e-6)
    with pytest.raises(upsweep.RefusedError, match="for interpolate only"):
        upsweep.assimilate(data.expand_dims(time=[0.0, 1.0]), params_from=out)


@pytest.mark.slow
def test_shifts_remove_the_blocks_and_the_error_bars_hold():
    rng, shape = np.random.default_rng(4), (192, 192)
    truth, gaps = matern_field(rng, shape, 30), clouds(rng, shape, 0.4, 10)
    data = xr.DataArray(np.where(gaps, np.nan, truth + 0.05 * rng.normal(size=shape)), dims=("y", "x"), name="t")
    many = upsweep.interpolate(data, prior="fractal")
    one = upsweep.interpolate(data, params_from=many, shifts=1, calibrate=False)

    def blockiness(result):
        jumps = np.where(gaps[1:] & gaps[:-1], np.diff(result.t, axis=0) ** 2, np.nan)
        return np.nanmean(jumps[7::8]) / np.nanmean(jumps)

    # Two of the 13 trees have an edge on these rows, against 13/8 on the average row, so it cannot reach 1.
    assert blockiness(many) < 1.6 < 4 < blockiness(one)
    covered = np.abs(many.t - truth).values < 1.96 * many.t_sd.values
    assert 0.93 < covered[gaps].mean() < 0.975
    assert covered[~gaps].mean() > 0.93


@pytest.mark.slow
def test_the_local_amplitude_makes_error_bars_follow_the_roughness():
    rng, shape = np.random.default_rng(5), (256, 256)
    truth, gaps = matern_field(rng, shape, 20) * np.repeat([0.2, 2.0], 128), clouds(rng, shape, 0.4, 8)
    data = xr.DataArray(np.where(gaps, np.nan, truth + 0.02 * rng.normal(size=shape)), dims=("y", "x"), name="t")
    result = upsweep.interpolate(data, prior="fractal", local_amplitude=True)
    covered = np.abs(result.t - truth).values < 1.96 * result.t_sd.values
    for half in (np.s_[:, :112], np.s_[:, 144:]):
        assert 0.91 < covered[half][gaps[half]].mean() < 0.99
    xr.testing.assert_equal(result, upsweep.interpolate(data, prior="fractal", local_amplitude=True, tile=24))


@pytest.mark.parametrize(
    "flags",
    [
        "--barrier t", "--planes --param tilt=0", "--breaks", "--trend linear", "--trend none", "--covariate t",
        "--at p.csv", "--mean-over t", "--holdout block:0.1", "--robust", "--window 0", "--param angle=3",
        "--param exponent=9", "--step 1D",
    ],
)  # fmt: skip
def test_what_it_cannot_honour_is_refused(refusal, tmp_path, flags):
    message = refusal("interpolate", "a.nc", "-o", tmp_path / "a.zarr", "--prior", "fractal", *flags.split())
    assert flags.split()[0] in message


def test_other_refusals(refusal, tmp_path):
    source, out = saved(granule(), tmp_path / "a.nc"), tmp_path / "a.zarr"
    for command in ("altimetry", "assimilate"):
        assert "for interpolate only" in refusal(command, source, "-o", out, "--prior", "fractal")
    assert "belongs to the fractal prior" in refusal("interpolate", source, "-o", out, "--shifts", 3)
    with pytest.raises(upsweep.RefusedError, match="belongs to the fractal prior"):
        upsweep.interpolate(source, scales=2, **FIXED)
    assert "drop --slope-sd" in refusal("interpolate", source, "-o", out, "--prior", "fractal", "--slope-sd", 2)
    wide = granule().coarsen(y=2, x=2, boundary="trim").mean()
    for data, coarse, reason in (
        (granule() * 0 + 1, None, "wherever it is measured"),
        (granule((2, 3)), None, "too few"),
        (granule(), granule().coarsen(y=3, x=3, boundary="trim").mean(), "times as wide"),
        (granule(), wide.assign_coords(x=wide.x + 1000), "off the result's grid"),
        (granule(), wide.rename(t="u"), "--coarse FILE:VAR"),
    ):
        with pytest.raises(upsweep.RefusedError, match=reason):
            upsweep.interpolate(data, prior="fractal", coarse=coarse)


@pytest.mark.slow
def test_points_beside_the_date_line_reach_their_pixels():
    lon = np.r_[-179.9, -178.0, 179.9, np.random.default_rng(6).uniform(-180, 180, 40)]
    table = pd.DataFrame({"lon": lon, "lat": 0.5 + 0 * lon, "t": np.sin(lon)})
    result = upsweep.interpolate(table, resolution=5, bounds="-180,0,180,5", shifts=2, tile=8, **PLAIN)
    # Only a pixel with a measurement of its own can be surer than the noise.
    assert set(np.flatnonzero(result.t_sd[0] < 0.2)) == set((lon + 180) // 5)
