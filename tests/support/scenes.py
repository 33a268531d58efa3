"""Small granules for tests."""

from pathlib import Path

import numpy as np
import xarray as xr

import upsweep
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


def draft_of(out):
    (draft,) = out.parent.glob(f".{out.name}.upsweep/*/result")
    return draft


def assert_same_maps(actual, expected, tolerance=1e-9):
    for name in ("t", "t_sd"):
        np.testing.assert_allclose(actual[name].values, expected[name].values, rtol=tolerance)


def cliff(rng, side, share=0.01):
    """A smooth surface with a step of 10: heights at a share of the pixels, slopes at a tenth; and the truth."""
    (y, x), dims, phase = np.indices((side, side), float), ("y", "x"), rng.uniform(0, 6)

    def smooth(y, x):
        return 3 * np.sin(x / 14 + phase) * np.cos(y / 11) + 0.03 * x + np.sin((x + y) / 7)

    labels = (x + 0.4 * y + 6 * np.sin(y / 15) > 0.73 * side) * 1
    truth, sloped = smooth(y, x) + 10 * labels, rng.random(x.shape) < 0.1
    maps = {"h": np.where(rng.random(x.shape) < share, truth + 0.05 * rng.standard_normal(x.shape), np.nan)}
    for name, moved in (("h_dy", smooth(y + 1e-5, x)), ("h_dx", smooth(y, x + 1e-5))):
        maps[name] = np.where(sloped, (moved - smooth(y, x)) / 1e-5 + 0.02 * rng.standard_normal(x.shape), np.nan)
    return xr.Dataset({name: (dims, values) for name, values in (maps | {"side": labels}).items()}), truth


def hostile_sequence(folder):
    """A result of three days, whose names and attributes would be markup, or mathematics, if they were not text."""
    attack = "</title></td><script>document.title='run'</script><img src=x onerror=alert(1)> $\\broken{$"
    days = xr.concat([granule((8, 9), seed) for seed in range(3)], "time").assign_coords(time=[0.0, 1, 2])
    days.time.attrs["units"] = "days since 2022-01-01"
    days.t.attrs |= {"long_name": attack, "units": attack}
    source = saved(days.rename(t="t<b>"), folder / "<script>.nc")
    upsweep.interpolate(source, folder / "days.zarr", step="1D", **FIXED)
    return folder / "days.zarr"
