"""`upsweep.assimilate`: a gap-free field for each frame of a cloudy sequence."""

from __future__ import annotations

import json
from dataclasses import replace
from functools import partial
from typing import Any

from upsweep.core.errors import RefusedError
from upsweep.core.extras import Extra
from upsweep.core.messages import say
from upsweep.core.options.assimilate import AssimilateOptions
from upsweep.core.scaling import Scaling
from upsweep.core.sensors import Sensors
from upsweep.core.time_steps import Frames, steps_of
from upsweep.core.units import units_differ
from upsweep.graphs.assimilate import Assimilation
from upsweep.graphs.field_plan import plan_fit, plan_holdout
from upsweep.graphs.sequence import SequenceJob
from upsweep.graphs.sequence_plan import has_parts, in_parts, period_edges
from upsweep.kernels.field.fit_windows import Windows
from upsweep.lifecycle import Plan, Request
from upsweep.retrievals.appending import UNREMEMBERED, kept_states, method_of, other_parameter, plan_append
from upsweep.retrievals.fields import provenance, tell_of, with_parameters_settled
from upsweep.retrievals.variables import Opened, plan_variables
from upsweep.storage.inputs.coast import is_own_barrier
from upsweep.storage.inputs.field_source import FieldSource, column_mask
from upsweep.storage.inputs.filter_memory import Memory
from upsweep.storage.inputs.sensor_roll import known_as
from upsweep.storage.inputs.sequence_source import Sequence
from upsweep.storage.location import Location
from upsweep.storage.results.field_variables import sequence_template, with_periods
from upsweep.storage.results.filter_output import FilterOutput, repair
from upsweep.storage.results.output import Output, output_kind
from upsweep.storage.stores.store import MEMORY, Store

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
            return plan_append(data, location, Store(location).attrs() or {}, chosen, options, files)
    return plan_variables(replace(request, options=chosen, given=options), _opened)


def _opened(request: Request) -> Opened:
    sequence = Sequence.open(request.data, request.options, request.files)
    tell_of(sequence.source, request.options.quiet)
    if whole := _whole_model(sequence, request.options):
        chosen, past, home = whole
        scaling = replace(past.scaling, grid=sequence.source.grid)
        split = replace(sequence, source=in_parts(sequence.source)) if past.in_parts else sequence
        planned = partial(_planned, request, split, chosen, scaling, None, home)
        return Opened(sequence.source, chosen.linked(scaling.link), lambda *_: planned())

    def plan_field(source: FieldSource, chosen: Any) -> Plan:
        source = in_parts(source) if chosen.update == "direct" and has_parts(source, chosen) else source
        return _planned(request, replace(sequence, source=source), *plan_fit(source, chosen), None)

    return Opened(sequence.source, with_parameters_settled(request.options, request.given, sequence.source), plan_field)


def _planned(
    request: Request, sequence: Sequence, chosen: AssimilateOptions, scaling: Scaling, windows: Windows | None,
    inherited: Location | None,
) -> Plan:  # fmt: skip
    source, timeline, location, link = sequence.source, sequence.timeline, request.out, scaling.link
    memory = _memory(sequence, chosen, scaling) if request.is_kept and output_kind(location) == "zarr" else None
    periods = period_edges(chosen, timeline.times, timeline.edges, timeline.calendar)
    frames = Frames(
        timeline.times, None if periods is None else steps_of(periods, timeline.times), kept=kept_states(memory)
    )
    frames = frames.in_parts(timeline.edges) if source.is_in_parts else frames
    job = SequenceJob(
        chosen, source, scaling, method_of(chosen), frames, windows, inherited, plan_holdout(source, chosen)
    )
    recipe, attrs = provenance("assimilate", source, chosen.linked(link))
    recipe |= sequence.currents_digest()
    if inherited:
        recipe["model"] = (Store(inherited.parent).attrs() or {}).get(MEMORY)
    template = sequence_template(source, timeline, chosen, link, output_kind(location) != "geotiff")
    template, kind = with_periods(template, source.name, periods), FilterOutput if memory else Output
    output = kind(location, template, job.step_tiles, source.sources, recipe, attrs)
    return Plan(Assimilation(job, sequence, memory), output, source.subject)


def _memory(sequence: Sequence, chosen: AssimilateOptions, scaling: Scaling) -> Memory:
    source = sequence.source
    options = json.loads(json.dumps(chosen.model_dump(exclude=UNREMEMBERED)))
    # A mask that is one of a table's own columns is applied as each granule is read.
    if not source.like and column_mask(chosen, source.target):
        options["mask"] = chosen.mask
    options["var"] = chosen.var or (source.name if source.like or (source.target and source.target.beside) else None)
    options["param"], count = chosen.stated_param, len(sequence.timeline.times)
    return Memory(
        source.name, source.attrs, options, bool(source.like), scaling, sequence.maps(), source.at, sequence.timeline,
        source.sensors, 0, 0, (count, count), source.is_in_parts,
    ).grown_to(sequence.timeline, chosen.lag)  # fmt: skip


def _whole_model(sequence: Sequence, chosen: AssimilateOptions) -> tuple[AssimilateOptions, Memory, Location] | None:
    """A store of --params-from gives its pattern, amplitude and calibration too, if it is of this very problem."""
    if not isinstance(chosen.params_from, str | Location) or chosen.covariate:
        return None
    store, source = Store(Location.of(chosen.params_from)), sequence.source
    with store.location.refusing("be reached"):
        attrs = store.attrs() or {}
    if MEMORY not in attrs or not store.filter_home.files():
        return None
    past = Memory.of(store, attrs)[0]
    theirs = {name: past.options[name] for name in _OF_THE_MODEL}
    given = chosen.model_fields_set | {"smooth", "update"}
    if (
        any(getattr(chosen, name) != value for name, value in theirs.items() if name in given)
        or other_parameter(chosen, attrs)
        or past.scaling.covariate_count
        or past.scaling.regression
        or (not past.options["limits"] and past.scaling.link.admitting(source.survey.extremes) != past.scaling.link)
        or chosen.barrier is not None
        or (Extra.BARRIER in past.maps and not (is_own_barrier(past.maps) and Extra.BARRIER in source.extras))
        or not past.scaling.grid.matches(source.grid)
        or past.name != source.name
        or (past.in_parts and chosen.step != past.options["step"])
        or not _same_sensors(past.sensors, source.sensors)
        or units_differ(past.attrs.get("units"), source.attrs.get("units"))
    ):
        return None
    say(f"Taking the whole model from {store.location}", chosen.quiet)
    return chosen.model_copy(update=theirs), past, store.filter_home


def _same_sensors(theirs: Sensors, ours: Sensors) -> bool:
    if not (theirs.are_several or ours.are_several):
        return True
    if (len(theirs.names), theirs.reference) != (len(ours.names), ours.reference):
        return False
    return all(
        known_as(theirs, ours, at) == at or own == theirs.identities[at] for at, own in enumerate(ours.identities)
    )
