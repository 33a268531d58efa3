"""`upsweep.interpolate`: the field between the measurements."""

from __future__ import annotations

import json
from contextlib import ExitStack
from typing import Any

import numpy as np
import xarray as xr

from upsweep.core.errors import RefusedError
from upsweep.core.options import FieldOptions, InterpolateOptions
from upsweep.core.priors import AMOUNTS, LENGTHS, settable
from upsweep.core.units import units_differ
from upsweep.graphs.interpolate import Interpolation
from upsweep.ingestion import surveyed
from upsweep.lifecycle import carry_out, destination
from upsweep.signature import takes
from upsweep.storage.fields import Field
from upsweep.storage.measurements import Measurements
from upsweep.storage.output import Output
from upsweep.storage.sources import open_one
from upsweep.storage.template import Template, estimate_variables

# These decide which values are read, and so are already part of the data's digest.
_READING = {"var", "sd_var", "valid_range", "mask", "covariate", "params_from"}


@takes(InterpolateOptions)
def interpolate(data: Any, out: Any = None, **options: Any) -> xr.Dataset:
    """Fill the gaps of a gridded field, and give each pixel its standard error.

    `data` is a path, URL, glob, xarray object or list of them, with NaN or a declared fill value in gaps.
    `out` ends in .zarr, .nc or .tif; without it the result is only returned. The result has NAME, NAME_sd
    (of the noise-free field) and, if asked for, NAME_samples, on the input's grid and in its units.
    Input that cannot be used raises RefusedError.
    """
    chosen = InterpolateOptions.parse(options)
    with ExitStack() as files, destination(out, chosen) as location:
        measurements = Measurements.open(data, chosen, files, chosen.mask, tuple(chosen.covariate))
        if chosen.params_from is not None:
            chosen = InterpolateOptions.parse(options | _inherited(chosen, measurements, files))
        job = Interpolation.plan(measurements, surveyed(measurements, chosen.quiet), chosen)
        main = measurements.main
        settings = chosen.model_dump(include=FieldOptions.model_fields.keys() - _READING) | {
            "trend": chosen.effective_trend,
            "local_amplitude": chosen.wants_amplitude,
            "calibrate": chosen.wants_calibration,
        }
        reading = {
            "var": main.name,
            "sd_var": measurements.granules[0][1] and measurements.granules[0][1].name,
            "valid_range": chosen.valid_range and ",".join(map(str, chosen.valid_range)),
            "mask": measurements.mask and measurements.mask.subject,
            "covariate": [field.subject for field in measurements.covariates],
        }
        output = Output(
            location,
            Template.like(main, estimate_variables(main, chosen.samples), chosen.tile, measurements.layers > 1),
            [job.chunk_of(tile) for tile in job.root.tiles()],
            [field.source for field in measurements.fields],
            {"retrieval": "interpolate", "data": job.survey.digest, **settings},
            {
                "title": f"{main.name}, interpolated",
                "upsweep_variable": main.name,
                "upsweep_seed": chosen.seed,
                "upsweep_options": json.dumps(settings | reading),
            },
        )
        try:
            return carry_out(job, output, chosen, main.subject, keep=out is not None)
        except np.linalg.LinAlgError as error:
            raise RefusedError(
                f"{main.subject} gives a singular system with these parameters; fix a shorter range or a larger "
                "noise_sd with --param, or try --prior membrane (add --overwrite to start afresh)"
            ) from error


def _inherited(options: InterpolateOptions, measurements: Measurements, files: ExitStack) -> dict[str, Any]:
    """The prior and parameters of an earlier result; any --param wins over them."""
    source = open_one(options.params_from, files)
    try:
        earlier, parameters, fit = (
            json.loads(source.dataset.attrs[f"upsweep_{key}"]) for key in ("options", "parameters", "fit")
        )
        prior, unit = earlier["prior"], fit["length_unit"]
        inherited = {name: float(parameters[name]) for name in settable(prior)}
    except (KeyError, TypeError, ValueError):
        raise RefusedError(f"{source}: it holds no parameters; give --params-from a result of upsweep") from None
    if "prior" in options.model_fields_set and options.prior != prior:
        raise RefusedError(f"{source}: its parameters are for the {prior} prior; drop --prior {options.prior}")
    if unit != measurements.grid.length_unit and inherited.keys() & LENGTHS - options.param.keys():
        raise RefusedError(
            f"{source}: its ranges are in {unit}, and this grid is in {measurements.grid.length_unit}; "
            "give them with --param"
        )
    theirs, ours = Field.chosen(source, None).units, measurements.main.units
    if units_differ(theirs, ours, as_spreads=True) and set(AMOUNTS) - options.param.keys():
        raise RefusedError(
            f"{source}: it is in {theirs!r}, and these data in {ours!r}; give sd and noise_sd with --param"
        )
    return {"prior": prior, "param": inherited | options.param}
