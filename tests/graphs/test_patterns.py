import json

import numpy as np
import pytest
import xarray as xr

import upsweep
from upsweep.kernels.simulate import clouds, matern_field

SHAPE = 36, 36
# Fitting these is tested elsewhere, and is slow.
RATES = {"timescale_days": 0.3, "diffusivity": 0, "level_sd": 0.5}


def assimilated(rng, truth, days, empty=(), **options):
    """The result, and its errors in the gaps over their sds."""
    gaps = np.array([clouds(rng, SHAPE, 0.4, 12) | (day in empty) for day in days])
    time = np.datetime64("2020-01-01", "ns") + days.astype("timedelta64[D]")
    data = xr.DataArray(np.where(gaps, np.nan, truth), {"time": time}, ("time", "y", "x"), name="t")
    result = upsweep.assimilate(data, local_amplitude=False, quiet=True, **options)
    return result, np.where(gaps, (result.t.values - truth) / result.t_sd.values, np.nan)


@pytest.mark.slow
def test_the_maps_follow_the_seasons_through_a_month_without_data():
    rng, days, empty = np.random.default_rng(0), np.sort(np.r_[0:730:20, 470]), (460, 470, 480)
    mean, swing = (matern_field(rng, SHAPE, 10, 0.5) for _ in range(2))
    weather = 0.5 * np.array([matern_field(rng, SHAPE, 10) for _ in days])
    truth = 2 * mean + np.multiply.outer(np.cos(2 * np.pi * days / 365.25), 8 + swing) + weather
    param = RATES | {"level_sd": 0.02, "sd": 0.5, "range": 10, "noise_sd": 0.02}
    result, errors = assimilated(rng, truth, days, empty, param=param, prior="matern")
    assert json.loads(result.upsweep_parameters)["seasonal_sd"] == pytest.approx((8 + swing.mean()) / 2**0.5, rel=0.1)
    # The level falls by 7 in that time.
    assert np.sqrt(((result.t.values - truth)[np.isin(days, empty)] ** 2).mean()) < 0.65
    assert 0.9 < (np.abs(errors[np.isfinite(errors)]) < 1.96).mean() < 0.98


@pytest.mark.slow
def test_error_bars_hold_on_calm_days_and_on_rough_ones_whatever_the_contrast():
    rng, days = np.random.default_rng(1), np.arange(14)
    contrasts, amplitudes = 2 + 0.6 * rng.normal(size=14), np.where(days % 2, 0.3, 0.6)[:, None, None]
    weather = amplitudes * [matern_field(rng, SHAPE, 8) for _ in days]
    truth = np.multiply.outer(contrasts, matern_field(rng, SHAPE, 10, 0.5)) + weather
    result, errors = assimilated(rng, truth, days, param=RATES)
    assert json.loads(result.upsweep_parameters)["modes"] == 1
    rough, calm = (np.nanstd(errors[first::2]) for first in range(2))
    assert 0.7 < calm < rough < min(1.2, 1.4 * calm)
