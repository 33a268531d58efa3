"""`upsweep.interpolate`: the field between the measurements."""

from __future__ import annotations

from contextlib import ExitStack
from typing import Any

import xarray as xr

from upsweep.core.options.field import AnyPriorOptions
from upsweep.graphs.interpolate import Interpolation
from upsweep.lifecycle import destination
from upsweep.retrievals.fields import retrieve, tell_of, with_inherited
from upsweep.signature import takes
from upsweep.storage.inputs.field_source import FieldSource


@takes(AnyPriorOptions)
def interpolate(data: Any, out: Any = None, **options: Any) -> xr.Dataset:
    """Map a field from a grid with gaps, a swath or a table of points, and give each pixel its standard error.

    `data` is a path, URL, glob, xarray object, DataFrame or list of them, with NaN or a declared fill value in gaps.
    `out` ends in .zarr, .nc or .tif; without it the result is only returned. The result has NAME, NAME_sd
    (of the noise-free field) and, if asked for, NAME_samples, in the input's units. A grid keeps its pixels, and
    so does a swath unless `resolution` is given. Input that cannot be used raises RefusedError.
    """
    chosen = AnyPriorOptions.parse(options)
    with ExitStack() as files, destination(out, chosen) as location:
        source = FieldSource.open(data, chosen, files)
        chosen = with_inherited(chosen, options, source)
        tell_of(source, chosen.quiet)
        if chosen.prior == "fractal":
            # Importing it loads its compiled kernels, which the other priors need not wait for.
            from upsweep.retrievals.fractal import retrieve_fractal

            return retrieve_fractal(source, chosen, location, out is not None, files)
        return retrieve("interpolate", Interpolation.plan(source, chosen), chosen, location, out is not None, {})
