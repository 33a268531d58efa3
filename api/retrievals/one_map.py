"""A retrieval that is one function of one map."""

from __future__ import annotations

import json
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from upsweep.core.errors import RefusedError
from upsweep.core.messages import first_line
from upsweep.core.options.common import RunOptions
from upsweep.core.region import Region
from upsweep.graphs.executors import Executor
from upsweep.graphs.job import IDLE_WORKER_BYTES, Needs
from upsweep.ingestion import surveyed
from upsweep.lifecycle import Plan, Request
from upsweep.storage.cf.fields import description_of
from upsweep.storage.inputs.measurements import Measurements
from upsweep.storage.location import Location
from upsweep.storage.results.field_variables import with_error
from upsweep.storage.results.output import Output
from upsweep.storage.results.template import Template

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
        for name, checked in zip((main.name, f"{main.name}_sd"), _checked(maps, values, output.retrieval), strict=True):
            output.draft.write(output.template.layout, name, whole, checked)
        output.draft.mark_done(whole)


def _checked(maps: Any, like: xr.DataArray, retrieval: str) -> list[np.ndarray]:
    """The estimate and its sd. Labelled ones are put in the order of the values."""
    try:
        if not isinstance(maps, tuple | list):
            raise TypeError(f"it is one {type(maps).__name__}")
        ordered = (
            each.reindex_like(like).transpose(*like.dims) if isinstance(each, xr.DataArray) else each for each in maps
        )
        estimate, sd = (np.broadcast_to(np.asarray(each, float), like.shape) for each in ordered)
        if not (sd[np.isfinite(estimate)] >= 0).all():
            raise ValueError("an estimate has a negative or missing sd")
    except (TypeError, ValueError) as error:
        raise RefusedError(
            f"{retrieval} must return (estimate, sd), each of shape {like.shape} ({first_line(error)}); mend it"
        ) from error
    return [estimate, sd]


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
