"""A map for each depth, level, band or member: any retrieval of one field, planned for each."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np

from upsweep.core.errors import NoDataError, RefusedError, TooLittleDataError
from upsweep.core.levels import Level
from upsweep.core.link import Link
from upsweep.core.messages import say, warn
from upsweep.core.options.field import FieldOptions
from upsweep.core.seeds import stream
from upsweep.graphs.levels import ForEachLevel, LevelJob, naming
from upsweep.lifecycle import Plan, Request
from upsweep.storage.formats.sources import open_one
from upsweep.storage.inputs.levels import Key, Levels
from upsweep.storage.inputs.point_grid import grid_for
from upsweep.storage.inputs.point_sources import is_swath, is_table, open_points
from upsweep.storage.inputs.point_tables import first_opened
from upsweep.storage.products.plugins import open_input
from upsweep.storage.results.field_variables import sensor_names, without_sensors
from upsweep.storage.results.levels import LEVELS, LevelsTemplate, levels_of
from upsweep.storage.results.output import Output
from upsweep.storage.source import listed

_MOST_HELD_OPEN = 100


def plan_levels(request: Request, plan_field: Callable[[Request], Any], seeks: bool = True) -> Any:
    """The plan of `plan_field`, for each level if there are several. Unless it `seeks` them, only --by names any."""
    options, items = request.options, first_opened(request.data, request.files)
    by = options.level_names if seeks else options.level_names or []
    if (levels := Levels.find(items, options, by, options.other_variables)) is None:
        return plan_field(replace(request, data=items))
    if getattr(options, "append", False):
        raise RefusedError(
            f"{request.out}: a filter for each {' and '.join(levels.dims)} cannot grow; run all granules with "
            "--overwrite in place of --append, or keep one level with --where"
        )
    if len(items) <= _MOST_HELD_OPEN:
        # Otherwise every level would open every file.
        held = {id(item): open_input(item, request.files) for item in items}
        levels = replace(levels, inputs={key: [held[id(i)] for i in own] for key, own in levels.inputs.items()})
    shared, span = shared_frame(items, options, len(levels.inputs), [options.var])
    lent = _lent(options, request.files)
    plans, empty = dict[Key, Plan](), dict[Key, TooLittleDataError]()

    def plan_level(key: Key, link: Link | None = None) -> Any:
        level = levels.level(key)
        # Levels are fitted apart, so their draws must not share their noise.
        own = shared | lent(level) | {"seed": int(stream(options.seed, str(level)).integers(2**63)), "quiet": True}
        chosen = options.model_copy(update=own).linked(link)
        with naming(level):
            return plan_field(replace(request, data=levels.data(key, span), options=chosen, given=request.given | own))

    for key in levels.inputs:
        try:
            plans[key] = plan_level(key)
        except TooLittleDataError as error:
            empty[key] = error
    arrays = {key: without_sensors(plan.output.template).arrays.keys() for key, plan in plans.items()}
    every = {name for own in arrays.values() for name in own}
    for key in [key for key, own in arrays.items() if own != every]:
        plans[key] = plan_level(key, Link(reason="another level has limits", has_quantiles=True))
    if not plans:
        cause = next(iter(empty.values()))
        raise type(cause)(f"{cause}. None of its {len(empty):,} levels can be mapped; --by none pools them")
    # What --where has screened out was not wanted.
    empty = {key: error for key, error in empty.items() if not (options.where and isinstance(error, NoDataError))}
    if len(plans) == 1 and not empty:
        return plan_field(replace(request, data=levels.data(next(iter(plans)))))
    return _joined(request, levels, plans, empty)


def shared_frame(
    items: list[Any], options: Any, count: int, names: list[Any]
) -> tuple[dict[str, Any], tuple[float, ...]]:
    """The options that give so many levels of these variables one grid, and the first and last time of any."""
    as_points = is_table(items, options.var) or options.resolution or options.bounds
    as_points = as_points or ((options.step or options.wants_residuals) and is_swath(items, options.var))
    chooses_grid = as_points and options.at is None and options.like is None
    if not (chooses_grid or options.step):
        return {}, ()
    with ExitStack() as files:
        mask = options.column_mask if is_table(items, options.var) else None
        points, *others = (open_points(items, options.model_copy(update={"var": name}), files, mask) for name in names)
        for rows in (rows for other in others for rows in other.rows):
            points.rows.append(rows.astype(points.rows.dtype))
        days = np.array([extreme(rows["time"]) for rows in points.rows for extreme in (np.min, np.max)])
        span = (days.min(), days.max()) if options.step and np.isfinite(days).all() else ()
        if not chooses_grid:
            return {}, span
        grid = grid_for(points, options.resolution, options.bounds, maps=count * len(names))
    step = grid.y.lone_step
    assert step
    west, south, east, north = grid.bounds
    east = min(east, west + 360) if grid.spherical else east
    return {"resolution": step, "bounds": options.bounds or (west, south, east, north)}, span


def _lent(options: FieldOptions, files: ExitStack) -> Callable[[Level], dict[str, Any]]:
    """Each level takes the parameters of its own kind, from an earlier result that has levels too."""
    given = options.params_from
    theirs = [] if given is None or hasattr(type(given), "predict") else levels_of(open_one(given, files))

    def lent(level: Level) -> dict[str, Any]:
        found = [source for other, source in theirs if other.at == level.at]
        if theirs and not found:
            raise RefusedError(f"{theirs[0][1]}: it has no parameters for {level}; give another --params-from")
        return {"params_from": found[0]} if found else {}

    return lent


def _joined(request: Request, levels: Levels, plans: dict[Key, Plan], empty: dict[Key, TooLittleDataError]) -> Plan:
    options, first = request.options, next(iter(plans.values()))
    axes, coordinates = levels.axes([*plans, *empty])
    jobs = {
        tuple(values.index(value) for values, value in zip(axes.values(), key, strict=True)): LevelJob(
            levels.level(key), plan.job, plan.output
        )
        for key, plan in plans.items()
    }
    job = ForEachLevel(dict(sorted(jobs.items())))
    outputs = {index: each.output for index, each in job.jobs.items()}
    templates = {index: output.template for index, output in outputs.items()}
    if len({sensor_names(each) for each in templates.values()}) > 1:
        warn(f"{first.subject} has other sensors at each level, so their errors are only in the attribute {LEVELS}")
        templates = {index: without_sensors(each) for index, each in templates.items()}
    template = LevelsTemplate.of(templates, coordinates, list(axes), first.subject)
    along = " and ".join(levels.dims)
    say(f"{first.subject} has {len(jobs):,} levels of {along}; each gets a map, unless --by none", options.quiet)
    if empty:
        names = listed([str(levels.level(key)) for key in empty])
        warn(f"the maps at {names} are NaN: {next(iter(empty.values()))}")
    stated = json.loads(first.output.attrs["upsweep_options"]) | {"seed": options.seed, "param": options.param}
    dropped = sum((Counter(json.loads(each.attrs["upsweep_dropped"])) for each in outputs.values()), Counter[str]())
    attrs = first.output.attrs | {
        "upsweep_seed": options.seed,
        "upsweep_options": json.dumps(stated),
        "upsweep_dropped": json.dumps(dropped),
    }
    recipe = {"retrieval": request.retrieval, "levels": [each.fingerprint for each in outputs.values()]}
    sources = list({str(source): source for each in outputs.values() for source in each.sources}.values())
    return Plan(job, Output(request.out, template, job.tiles, sources, recipe, attrs), first.subject)
