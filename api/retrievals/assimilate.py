"""`upsweep.assimilate`: a gap-free field for each frame of a cloudy sequence."""

from __future__ import annotations

import json
import math
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from upsweep.core.errors import RefusedError
from upsweep.core.extras import Extra
from upsweep.core.messages import say
from upsweep.core.options.assimilate import AssimilateOptions
from upsweep.core.options.common import RunOptions
from upsweep.core.scaling import Scaling
from upsweep.core.sensors import Sensors
from upsweep.core.time_steps import Frames
from upsweep.core.units import units_differ
from upsweep.graphs.assimilate import Assimilation
from upsweep.graphs.field_plan import plan_fit, plan_holdout
from upsweep.graphs.sequence import SequenceJob
from upsweep.kernels.sequence.sweeps import Method
from upsweep.lifecycle import Plan, Request
from upsweep.retrievals.fields import admitted, provenance, tell_of, with_parameters_settled
from upsweep.retrievals.variables import Opened, plan_variables
from upsweep.storage.inputs.coast import is_own_barrier
from upsweep.storage.inputs.field_source import FieldSource, column_mask
from upsweep.storage.inputs.filter_memory import Memory
from upsweep.storage.inputs.levels import require_one_field
from upsweep.storage.inputs.point_tables import first_opened
from upsweep.storage.inputs.sensor_roll import known_as
from upsweep.storage.inputs.sequence_source import Sequence
from upsweep.storage.location import Location
from upsweep.storage.results.field_variables import sequence_template
from upsweep.storage.results.filter_output import FilterOutput, GrowingOutput, repair, warn_of_stopped_append
from upsweep.storage.results.output import output_kind
from upsweep.storage.results.template import OUTLIER
from upsweep.storage.stores.store import MEMORY, Store, listed_variables
from upsweep.storage.stores.workspace import Workspace

_UNREMEMBERED = {*RunOptions.model_fields, *RunOptions.FILES, "append", "param", "by"}
_OF_A_FILE = "var", "date_order", "decimal"
# A whole model suits only a run that agrees in these.
_OF_THE_MODEL = (
    "prior",
    "trend",
    "pattern",
    "local_amplitude",
    "calibrate",
    "smooth",
    "update",
    "members",
    "transform",
    "limits",
    "support",
)


def plan(request: Request) -> Plan | None:
    """Map a field at each time of a sequence of images with gaps, from that frame and the earlier ones, with errors.

    `data` holds NAME(time, y, x), in one file or many; or swaths or tables, which `step` sorts into frames. The result
    has NAME and NAME_sd for every frame. With `smooth` each map uses the later frames too. With `append`, the filter
    in the store `out` is carried on. Input that cannot be used raises RefusedError.
    """
    chosen: AssimilateOptions = request.options
    data, location, options, files = request.data, request.out, request.given, request.files
    if chosen.barrier is not None:
        if chosen.pattern or chosen.update == "mixture":
            raise RefusedError("--pattern and --update mixture would carry values across a --barrier; drop one")
        chosen = AssimilateOptions.parse(options := options | {"pattern": False})
    if chosen.append:
        if not request.is_kept or output_kind(location) != "zarr" or chosen.overwrite:
            raise RefusedError("--append carries on the filter in a .zarr output; give one, and no --overwrite")
        with location.refusing("be reached"):
            attrs = Store(location).attrs() or {}
        if MEMORY in attrs:
            repair(location, chosen.quiet, chosen.dry_run)
            return _appended(data, location, Store(location).attrs() or {}, chosen, options, files)
    return plan_variables(replace(request, options=chosen, given=options), _opened)


def _opened(request: Request) -> Opened:
    sequence = Sequence.open(request.data, request.options, request.files, lambda *_: None)
    tell_of(sequence.source, request.options.quiet)
    if whole := _with_whole_model(sequence, request.options, request.files):
        return Opened(
            sequence.source,
            whole.job.options.linked(whole.memory.scaling.link),
            lambda *_: _planned(whole, request.out),
        )

    def plan_field(source: FieldSource, chosen: Any) -> Plan:
        chosen, scaling, windows = plan_fit(source, chosen)
        memory = _memory(replace(sequence, source=source), chosen, scaling)
        return _planned(_assimilation(chosen, source, memory, windows=windows), request.out)

    return Opened(sequence.source, with_parameters_settled(request.options, request.given, sequence.source), plan_field)


def _assimilation(
    chosen: AssimilateOptions, source: FieldSource, memory: Memory, first: int = 0, **model: Any
) -> Assimilation:
    times = memory.timeline.times
    frames = Frames(times, first=first, resumes=first, kept=range(len(times))[-2:])
    method = Method(chosen.smooth, chosen.members * (chosen.update == "mixture"), chosen.wants_pattern)
    return Assimilation(SequenceJob(chosen, source, memory.scaling, method, frames, **model), memory)


def _planned(job: Assimilation, location: Location) -> Plan:
    source, options = job.job.source, job.job.options
    job = replace(job, job=replace(job.job, holdout=plan_holdout(source, options)))
    link = job.memory.scaling.link
    recipe, attrs = provenance("assimilate", source, options.linked(link))
    if job.job.inherited:
        recipe["model"] = (Store(job.job.inherited.parent).attrs() or {}).get(MEMORY)
    template = sequence_template(source, job.memory.timeline, options, link, output_kind(location) != "geotiff")
    output = FilterOutput(location, template, job.job.step_tiles, source.sources, recipe, attrs)
    return Plan(job, output, source.subject)


def _memory(sequence: Sequence, chosen: AssimilateOptions, scaling: Scaling) -> Memory:
    source = sequence.source
    options = json.loads(json.dumps(chosen.model_dump(exclude=_UNREMEMBERED)))
    # A mask that is one of a table's own columns is applied as each granule is read.
    if not source.like and column_mask(chosen, source.target):
        options["mask"] = chosen.mask
    options["var"] = chosen.var or (source.name if source.like or (source.target and source.target.beside) else None)
    return Memory(
        source.name, source.attrs, options, bool(source.like), scaling, sequence.maps(), source.at, sequence.timeline,
        sequence.last_rows(), {}, source.sensors,
    )  # fmt: skip


def _with_whole_model(sequence: Sequence, chosen: AssimilateOptions, files: ExitStack) -> Assimilation | None:
    """A store of --params-from gives its pattern, amplitude and calibration too, if it is of this very problem."""
    if not isinstance(chosen.params_from, str | Location) or chosen.covariate:
        return None
    store, source = Store(Location.of(chosen.params_from)), sequence.source
    with store.location.refusing("be reached"):
        attrs = store.attrs() or {}
    if MEMORY not in attrs or not store.filter_home.files():
        return None
    past = Memory.of(store, attrs)
    theirs = {name: past.options[name] for name in _OF_THE_MODEL}
    given = chosen.model_fields_set | {"smooth", "update"}
    if (
        any(getattr(chosen, name) != value for name, value in theirs.items() if name in given)
        or _other_parameter(chosen, attrs)
        or past.scaling.covariate_count
        or past.scaling.regression
        or (not past.options["limits"] and past.scaling.link.admitting(source.survey.extremes) != past.scaling.link)
        or chosen.barrier is not None
        or (Extra.BARRIER in past.maps and not (is_own_barrier(past.maps) and Extra.BARRIER in source.extras))
        or not past.scaling.grid.matches(source.grid)
        or past.name != source.name
        or not _same_sensors(past.sensors, source.sensors)
        or units_differ(past.attrs.get("units"), source.attrs.get("units"))
    ):
        return None
    say(f"Taking the whole model from {store.location}", chosen.quiet)
    chosen = chosen.model_copy(update=theirs)
    memory = _memory(sequence, chosen, replace(past.scaling, grid=source.grid))
    return _assimilation(chosen, source, memory, inherited=store.filter_home)


def _same_sensors(theirs: Sensors, ours: Sensors) -> bool:
    if not (theirs.are_several or ours.are_several):
        return True
    if (len(theirs.names), theirs.reference) != (len(ours.names), ours.reference):
        return False
    return all(
        known_as(theirs, ours, at) == at or own == theirs.identities[at] for at, own in enumerate(ours.identities)
    )


def _other_parameter(chosen: AssimilateOptions, attrs: dict[str, Any]) -> str | None:
    stored = json.loads(attrs["upsweep_parameters"]) | json.loads(attrs["upsweep_options"])["param"]
    return next(
        (name for name, value in chosen.param.items() if not math.isclose(value, stored.get(name, math.nan))), None
    )


def _appended(
    data: Any, location: Location, attrs: dict[str, Any], chosen: AssimilateOptions, given: dict[str, Any],
    files: ExitStack,
) -> Plan | None:  # fmt: skip
    past = Memory.of(Store(location), attrs)
    if past.options["smooth"]:
        raise RefusedError(
            f"{location}: it is smoothed, so it cannot grow; run a filter, without --smooth, and append to that"
        )
    said = json.loads(json.dumps(chosen.model_dump(include=chosen.model_fields_set - _UNREMEMBERED)))
    other = _other_parameter(chosen, attrs)
    changed = [
        name.replace("_", "-") for name, value in said.items() if name not in _OF_A_FILE and value != past.options[name]
    ]
    for flag in changed + [f"param {other}"] * bool(other):
        raise RefusedError(f"{location}: it was begun with another --{flag}; leave that out, or start another result")
    begun = json.loads(attrs["upsweep_options"])
    if begun.get("like"):
        # The store has that grid itself.
        given = given | {"like": location if chosen.like is None else chosen.like}
    elif chosen.like is not None:
        raise RefusedError(f"{location}: it was begun without --like; leave that out, or start another result")
    chosen = AssimilateOptions.parse(
        past.options | {"by": begun.get("by")} | {k: v for k, v in given.items() if v is not None}
    )
    data = first_opened(data, files)
    require_one_field(data, chosen, chosen.other_variables, f"and the filter in {location} has one")
    whole = attrs["upsweep_status"] == "complete"
    sequence = Sequence.after(past, location, whole, data, chosen, files)
    source, count = sequence.source, len(sequence.timeline.times)
    if sequence.first == count:
        if not chosen.dry_run:
            inputs = list(map(str, source.sources))
            Workspace(location).tidy(chosen.quiet, lambda last: warn_of_stopped_append(location, last, inputs))
        say(f"{location} has seen all of these data", chosen.quiet)
        return None
    if new := source.sensors.names[len(past.sensors.names) :]:
        raise RefusedError(
            f"{source.subject} has a sensor that is new to {location} ({', '.join(new)}), which knows {past.sensors}; "
            "run all granules again with --overwrite in place of --append"
        )
    tell_of(source, chosen.quiet)
    say(f"Carrying the filter on from frame {sequence.first + 1} to {count}", chosen.quiet)
    if not chosen.limits:
        advice = "run all granules again with --overwrite in place of --append"
        past = replace(
            past, scaling=replace(past.scaling, link=admitted(past.scaling.link, source, str(location), advice))
        )
    memory = replace(past, maps=sequence.maps(), timeline=sequence.timeline, last_rows=sequence.last_rows())
    memory = replace(memory, sensors=source.sensors)
    job, (recipe, stamp) = (
        _assimilation(chosen, source, memory, sequence.first),
        provenance("assimilate", source, chosen),
    )
    recipe = {"retrieval": "assimilate", "data": recipe["data"], "after": attrs[MEMORY]}
    template = sequence_template(
        source, sequence.timeline, chosen, past.scaling.link, OUTLIER in listed_variables(attrs)
    )
    output = GrowingOutput(location, template, job.job.step_tiles, source.sources, recipe, stamp)
    return Plan(job, output.extending(attrs[MEMORY]), source.subject)
