"""Small granules for tests."""

from pathlib import Path

import numpy as np
import xarray as xr

from upsweep.kernels.simulate import clouds, matern_field

# With every parameter fixed, a run takes a fraction of a second.
FIXED = {"prior": "matern", "param": {"sd": 1.0, "range": 12.0, "noise_sd": 0.2}}
FIXED_FLAGS = ["--prior", "matern", "--param", "sd=1", "--param", "range=12", "--param", "noise_sd=0.2"]


def granule(shape=(21, 26), seed=0):
    rng = np.random.default_rng(seed)
    values = 10 + matern_field(rng, shape, 6) + 0.2 * rng.normal(size=shape)
    values[clouds(rng, shape, 0.3, 5)] = np.nan
    attrs = {"units": "K", "standard_name": "surface_temperature"}
    coords = {"y": 100 + 2.0 * np.arange(shape[0]), "x": 2.0 * np.arange(shape[1]) - 7}
    return xr.Dataset({"t": (("y", "x"), values, attrs)}, coords)


def saved(dataset, path, **settings):
    dataset.to_netcdf(path, **settings)
    return str(path)


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def assert_same_maps(actual, expected, tolerance=1e-9):
    for name in ("t", "t_sd"):
        np.testing.assert_allclose(actual[name].values, expected[name].values, rtol=tolerance)
