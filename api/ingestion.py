"""`upsweep.ingest`: granules to a chunked Zarr store in the plain form."""

from __future__ import annotations

import hashlib
import math
from contextlib import ExitStack
from typing import Any

import xarray as xr

from upsweep.core.errors import RefusedError
from upsweep.core.messages import say, warn
from upsweep.core.options import IngestOptions
from upsweep.core.region import chunks
from upsweep.signature import takes
from upsweep.storage.fields import Field, gridded_names
from upsweep.storage.location import Location
from upsweep.storage.measurements import Measurements
from upsweep.storage.output import Output, output_kind
from upsweep.storage.survey import Survey, described, survey
from upsweep.storage.template import MapVariable, Template, description_of

_CHUNK = 256


def surveyed(measurements: Measurements, quiet: bool) -> Survey:
    """Read everything once, and tell the user what was found and what was dropped."""
    found, (ny, nx) = survey(measurements), measurements.grid.shape
    subject = measurements.main.subject
    layers = f" in {measurements.layers} maps, taken as measurements of one field" if measurements.layers > 1 else ""
    say(f"{subject}, {ny} x {nx}, has {found.count:,} values{layers}", quiet)
    if found.dropped.keys() - {"masked", "outside --valid-range"}:
        warn(f"{subject}: dropped {described(found.dropped)}")
    elif found.dropped:
        say(f"Dropped {described(found.dropped)}", quiet)
    if found.unexplained:
        warn(f"{found.unexplained:,} pixels lack a covariate, and will be NaN in the output")
    return found


@takes(IngestOptions)
def ingest(data: Any, out: Any, **options: Any) -> xr.Dataset:
    """Copy granules on one grid to a chunked Zarr store, which any retrieval takes as its input.

    Values are unpacked, and unusable ones become NaN. The first granule's other maps come along, so that
    they can serve as masks and covariates. Retrievals ingest for themselves; use this to read slow or
    distant granules only once.
    """
    chosen, location = IngestOptions.parse(options), Location.of(out)
    if output_kind(location) != "zarr":
        raise RefusedError(f"{location}: ingest writes a store, whose name must end in .zarr")
    with ExitStack() as files:
        measurements = Measurements.open(data, chosen, files)
        found, main, grid = surveyed(measurements, chosen.quiet), measurements.main, measurements.grid
        stack = ("layer", measurements.layers) if measurements.layers > 1 else None
        variables = {main.name: MapVariable(description_of(main), stack)}
        if sd := next((sd for _, sd in measurements.granules if sd), None):
            variables[f"{main.name}_sd"] = MapVariable(description_of(sd), stack)
        others = [
            Field(main.source, name, grid)
            for name in gridded_names(main.source.dataset)
            if name not in (*variables, chosen.sd_var) and "/" not in name
            if set(grid.dims) <= set(main.source.dataset[name].dims)
            if main.source.dataset[name].size == math.prod(grid.shape)
        ]
        variables |= {field.name: MapVariable(description_of(field)) for field in others}

        regions = chunks(grid.shape, _CHUNK, grid.chunk_phase(_CHUNK))
        digest = hashlib.sha256(found.digest.encode())
        for field in others:
            for region in regions:
                digest.update(field.read(region).tobytes())
        output = Output(
            location,
            Template.like(main, variables, _CHUNK, merged=stack is not None),
            regions,
            [field.source for field in measurements.fields],
            {"retrieval": "ingest", "data": digest.hexdigest()},
            {"title": f"{main.name}, as measured", "upsweep_variable": main.name},
        )
        if output.is_done(chosen.overwrite):
            output.tidy()
            say(f"{location} is already complete", chosen.quiet)
            return output.open()
        with location.refusing("be written"):
            for region in output.begin():
                block = measurements.read(region)
                maps = {main.name: block.values} | ({f"{main.name}_sd": block.sds} if sd else {})
                for name, values in (maps | {field.name: field.read(region) for field in others}).items():
                    output.template.layout.write(location, name, region, values if variables[name].stack else values[0])
                output.store.mark_done(region)
            output.finish()
        say(f"Wrote {location}", chosen.quiet)
        return output.open()
