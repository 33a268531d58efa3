"""Random fields on a square, with gaps, for tests of what a retrieval makes of them."""

import json

import numpy as np
import pandas as pd
import xarray as xr
from scipy import ndimage


def smooth(rng, shape=(36, 36), width=4.0):
    """With an sd of 1. Any first axis is time."""
    values = ndimage.gaussian_filter(rng.normal(size=shape), [2] * (len(shape) - 2) + [width, width], mode="wrap")
    return (values - values.mean()) / values.std()


def clouds(rng, shape=(36, 36), share=0.3):
    depth = ndimage.gaussian_filter(rng.normal(size=shape), [0] * (len(shape) - 2) + [1.5, 1.5])
    return depth > np.quantile(depth, 1 - share)


def image(values, name="t", **attrs):
    *frames, ny, nx = values.shape
    times = {"time": pd.date_range("2020-01-01", periods=frames[0])} if frames else {}
    return xr.DataArray(values, times | {"y": np.arange(ny * 1.0), "x": np.arange(nx * 1.0)}, name=name, attrs=attrs)


def notes(result, kind="fit"):
    return json.loads(result.attrs[f"upsweep_{kind}"])


def rms(errors):
    return float(np.sqrt(np.nanmean(np.square(errors))))
