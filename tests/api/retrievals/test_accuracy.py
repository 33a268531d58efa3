"""The defaults, judged on data that the fit never saw."""

import json

import numpy as np
import pytest
import xarray as xr

import upsweep
from upsweep.kernels.simulate import clouds, matern_field


@pytest.mark.slow
def test_heaton_land_temperature(real_data):
    result = upsweep.interpolate(real_data / "lst" / "heaton.nc")
    scores = upsweep.score(result, real_data / "lst" / "heaton_truth.nc")
    assert scores["n"] == 42_740
    assert scores["mae"] <= 1.09
    assert scores["rmse"] <= 1.50
    assert scores["crps"] <= 0.78
    assert scores["interval_score"] <= 7.0
    assert 0.93 <= scores["coverage"] <= 0.975


@pytest.mark.slow
def test_error_bars_hold_in_a_smooth_part_and_in_a_rough_one():
    rng, shape = np.random.default_rng(11), (120, 200)
    rough = np.arange(shape[1]) >= shape[1] // 2
    field = matern_field(rng, shape, 20) * np.where(rough, 10, 1) + 0.05 * rng.normal(size=shape)
    data, hidden = xr.DataArray(field, dims=("y", "x"), name="z"), clouds(rng, shape, 0.3, 10)
    result = upsweep.interpolate(data.where(~hidden))
    for part in (rough, ~rough):
        assert 0.91 <= upsweep.score(result, data.where(hidden & part))["coverage"] <= 0.98


@pytest.mark.slow
def test_error_bars_hold_on_real_relief(real_data):
    height = xr.load_dataset(real_data / "radar" / "envisat_truth.nc").height[::2, ::4]
    hidden = clouds(np.random.default_rng(11), height.shape, 0.3, 10)
    scores = upsweep.score(upsweep.interpolate(height.where(~hidden)), height.where(hidden))
    assert 0.91 <= scores["coverage"] <= 0.98
    assert scores["rmse"] < 0.1 * height.std()


@pytest.mark.slow
def test_a_few_hundred_scattered_pixels():
    scores, shape = [], (200, 210)
    for rng in np.random.default_rng(11).spawn(3):
        truth = xr.DataArray(matern_field(rng, shape, 50), dims=("y", "x"), name="z")
        result = upsweep.interpolate((truth + 0.1 * rng.normal(size=shape)).where(rng.random(shape) < 0.006))
        assert json.loads(result.upsweep_fit)["stride"] > 1
        scores.append(upsweep.score(result, truth, exact_truth=True))
    assert max(score["rmse"] for score in scores) < 0.5
    assert np.mean([score["coverage"] for score in scores]) == pytest.approx(0.95, abs=0.04)
