"""A retrieval that is one function of one map."""

from __future__ import annotations

import json
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from upsweep.core.errors import RefusedError
from upsweep.core.options.common import RunOptions
from upsweep.core.region import Region
from upsweep.graphs.executors import Executor
from upsweep.graphs.job import IDLE_WORKER_BYTES, Needs
from upsweep.ingestion import surveyed
from upsweep.lifecycle import Plan, Request
from upsweep.storage.inputs.measurements import Measurements
from upsweep.storage.location import Location
from upsweep.storage.results.field_variables import with_error
from upsweep.storage.results.output import Output
from upsweep.storage.results.template import Template, description_of

_CHUNK = 256


@dataclass(frozen=True, eq=False)
class _OneMap:
    function: Callable[..., Any]
    measurements: Measurements
    options: RunOptions

    def needs(self) -> Needs:
        pixels = Region.of(self.measurements.grid.shape).size
        return Needs({"for the map": 1}, 1, IDLE_WORKER_BYTES + 64 * pixels, 0, brief=True)

    def run(self, executor: Executor, output: Output, scratch: Location, unfinished: list[Region]) -> None:
        grid, main = self.measurements.grid, self.measurements.main
        whole, axes = Region.of(grid.shape), [(axis.dim, axis.positions) for axis in (grid.y, grid.x)]
        values = xr.DataArray(self.measurements.read(whole).values[0], axes, name=main.name, attrs=description_of(main))
        with executor.stage("Mapping"):
            (maps,) = executor.map(output.retrieval, self.function, {whole.label: (values, self.options)})
        for name, values in zip((main.name, f"{main.name}_sd"), maps, strict=True):
            output.draft.write(output.template.layout, name, whole, np.broadcast_to(values, grid.shape))
        output.draft.mark_done(whole)


def plan_one_map(request: Request, function: Callable[..., Any]) -> Plan:
    chosen, measurements = request.options, Measurements.open(request.data, request.options, request.files)
    main, survey = measurements.main, surveyed(measurements, chosen.quiet)
    if measurements.layers > 1:
        raise RefusedError(f"{main.subject} holds {measurements.layers} maps, and {request.retrieval} takes one")
    settings = chosen.model_dump(mode="json", exclude=set(RunOptions.model_fields))
    output = Output(
        request.out,
        Template.like(main, with_error(main.name, description_of(main)), _CHUNK, merged=False),
        [Region.of(measurements.grid.shape)],
        [field.source for field in measurements.fields],
        {"retrieval": request.retrieval, "data": survey.digest, **settings},
        {
            "title": f"{main.name}, from {request.retrieval}",
            "upsweep_variable": main.name,
            "upsweep_options": json.dumps(settings | {"var": main.name, "input_var": chosen.var}),
        },
    )
    return Plan(_OneMap(function, measurements, chosen), output, main.subject)
