"""`upsweep.demo`: simulated granules through every retrieval, scored against their truth."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from upsweep.core.errors import RefusedError
from upsweep.core.messages import say
from upsweep.core.seeds import stream
from upsweep.kernels.simulate import clouds, sea_temperature
from upsweep.retrievals.interpolate import interpolate
from upsweep.scoring import score
from upsweep.storage.location import Location

_SHAPE = (96, 128)
_NOISE_SD = 0.1
_MARK = "simulated by upsweep demo"


def demo(folder: Any = "upsweep-demo") -> dict[str, dict[str, float]]:
    """Write simulated granules, their truth and the results to a folder. Returns each retrieval's scores."""
    home = Location.of(folder)
    if not home.is_local:
        raise RefusedError(f"{home}: the demo writes to a folder on this machine; give a path")
    rng = stream(0, "demo")
    measured = sea_temperature(rng, _SHAPE) + _NOISE_SD * rng.standard_normal(_SHAPE)
    cloudy = clouds(rng, _SHAPE, cover=0.35)
    granule, truth, result = home / "sst.nc", home / "sst_truth.nc", home / "sst.zarr"
    for location in (granule, truth):
        _require_ours(location)
    _save(granule, np.where(cloudy, np.nan, measured))
    _save(truth, np.where(cloudy, measured, np.nan))
    say(f"Simulated a cloudy granule of sea temperature, and what its clouds hide, in {home}")
    interpolate(granule.url, result.url)
    return {"interpolate": score(result.url, truth.url)}


def _require_ours(location: Location) -> None:
    if Path(location.url).exists():
        with (
            location.refusing("be replaced", "give the demo another folder"),
            xr.open_dataset(location.url) as there,
        ):
            if there.attrs.get("source") != _MARK:
                raise RefusedError(f"{location}: the demo did not write it; give the demo another folder")


def _save(location: Location, values: np.ndarray) -> None:
    attrs = {"standard_name": "sea_surface_temperature", "long_name": "sea temperature", "units": "degC"}
    coords = {
        "lat": ("lat", 36 + 0.04 * np.arange(_SHAPE[0]), {"units": "degrees_north"}),
        "lon": ("lon", -70 + 0.05 * np.arange(_SHAPE[1]), {"units": "degrees_east"}),
    }
    with location.refusing("be written"), location.replacing() as path:
        xr.Dataset({"sst": (("lat", "lon"), values, attrs)}, coords, {"source": _MARK}).to_netcdf(
            path, engine="h5netcdf"
        )
