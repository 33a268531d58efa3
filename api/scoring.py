"""`upsweep.score`: how good a result's estimates and error bars are."""

from __future__ import annotations

import json
import math
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from upsweep.core.errors import RefusedError
from upsweep.core.grid import Axis
from upsweep.core.levels import Level, level_value
from upsweep.core.link import COMPONENTS, TRANSFORMED, Link
from upsweep.core.messages import warn
from upsweep.core.options.commands import ScoreOptions
from upsweep.core.region import Region, chunks
from upsweep.core.units import units_differ
from upsweep.ingestion import tell_of_dropped
from upsweep.kernels.scores import SCORES, area_under_curve, score_sums
from upsweep.signature import takes
from upsweep.storage.cf.fields import Field
from upsweep.storage.cf.sampling import bilinear
from upsweep.storage.formats.array_tables import scattered
from upsweep.storage.formats.sources import open_one
from upsweep.storage.inputs.estimates import Estimates, intervals_of
from upsweep.storage.inputs.levels import Levels
from upsweep.storage.inputs.measurements import Measurements
from upsweep.storage.inputs.point_sources import is_swath, is_table, open_points
from upsweep.storage.inputs.point_tables import first_opened, variable_names
from upsweep.storage.inputs.points import Points
from upsweep.storage.inputs.target import Target, reference_of
from upsweep.storage.products.registry import open_product
from upsweep.storage.results.levels import levels_of
from upsweep.storage.source import Source, the_only
from upsweep.storage.stores.store import require_known_format

_ON_A_PIXEL, _FINER, _FULL = 0.02, 1.3, 0.9


class _Comparison(NamedTuple):
    """Each piece is the estimate and its sd, as transformed; the truth and its sd; and the noise to expect in that."""

    name: str
    units: str
    subject: str
    pieces: Iterator[tuple[Any, ...]]


@takes(ScoreOptions)
def score(result: Any, truth: Any, **options: Any) -> dict[str, float]:
    """Compare a result with truth on a grid or at points, wherever both have a value.

    Returns n, bias (estimate less truth), mae, rmse, crps, and the interval_score and coverage of 95%
    intervals. The predictive spread includes noise_sd and the truth's own NAME_sd, unless `exact_truth`, and
    coverage_without_noise never does. All follow the result's transform, and are in the data's units.
    Truth on another grid or at points is compared bilinearly, and with the step that holds its time. A true mask,
    1 for clear, gives brier and auc in place of the last four.
    """
    chosen = ScoreOptions.parse(options)
    with ExitStack() as files:
        source, truth = open_one(result, files), first_opened(truth, files)
        truth_names, levels = variable_names(truth[0], chosen.var), levels_of(source)
        name = _estimated(levels[0][1] if levels else source, chosen.var, truth_names)
        reading = chosen.model_copy(update={"var": chosen.var or (name if name in truth_names else None)})
        fields = _paired(levels, truth_names, truth, reading) if levels else _alone(source, truth, reading)
        sums, count, total, is_mask, pairs = np.zeros(len(SCORES)), 0, 0, name == "clear_probability", []
        for field, its_truth in fields:
            link, is_of_cells = _link_of(field, name)
            known = _compared(field, name, link, is_of_cells, its_truth, reading, files)
            inverted = _is_inverted(field, name, known.name, chosen.invert)
            for estimate, sd, values, sds, noise_sd in known.pieces:
                true = 1 - values if inverted else values
                noise = np.hypot(link.spread(true, np.nan_to_num(sds)), noise_sd) * (not chosen.exact_truth)
                estimate, sd, noise, true = np.broadcast_arrays(estimate, sd, noise, true)
                both = np.isfinite(estimate + sd + noise + true)
                sums += score_sums(link, estimate[both], sd[both], noise[both], true[both])
                if is_mask:
                    pairs.append([estimate[both], true[both]])
                count, total = count + int(both.sum()), total + int(np.isfinite(values).sum())
    if not count:
        raise RefusedError(f"{known.subject} has no value where the result has one; check --truth")
    if count < total:
        warn(f"{total - count:,} of {total:,} true values lie where the result has none, and are not scored")
    scores = dict(zip(SCORES, (sums / count).tolist(), strict=True))
    scores = {"n": count, **scores, "rmse": scores["rmse"] ** 0.5}
    if is_mask:
        probabilities, states = np.concatenate(pairs, axis=1)
        if states.min() < 0 or states.max() > 1:
            raise RefusedError(f"{known.subject} must lie from 0 to 1, with 1 for clear; check --truth and --var")
        if np.isin(states, (0, 1)).all():
            # The error bars are those of a probability, and say nothing of a 0 or a 1.
            plain = {name: scores[name] for name in ("n", "bias", "mae", "rmse")}
            return plain | {"brier": scores["rmse"] ** 2, "auc": area_under_curve(probabilities, states == 1)}
    return scores


def _paired(
    levels: list[tuple[Level, Source]], truth_names: set[str], truth: list[Any], reading: ScoreOptions
) -> list[tuple[Source, list[Any]]]:
    """Each level of a result, and the truth at that level."""
    names, result = list(levels[0][0].at), levels[0][1]
    known = {name.lower() for name in (*truth_names, *map(str, truth[0].dataset.dims))}
    if lacking := [name for name in names if name.lower() not in known]:
        if levels[1:]:
            raise RefusedError(
                f"{result}: it has a map for each {lacking[0]}, and the truth has no {lacking[0]}; name one so"
            )
        return _alone(result, truth, reading)
    theirs = Levels.along(truth, reading, names)
    pairs = [(source, data) for level, source in levels if (data := theirs.data_at(level))]
    if not pairs:
        raise RefusedError(f"{theirs.subject} is at no {' and '.join(names)} that the result has; check --truth")
    if len(pairs) < len(theirs.inputs):
        warn(f"the result lacks {len(theirs.inputs) - len(pairs)} of the truth's levels, which are not scored")
    return pairs


def _alone(result: Source, truth: list[Any], reading: ScoreOptions) -> list[tuple[Source, list[Any]]]:
    """A result of one field, and the truth at any level that it states."""
    if theirs := Levels.find(truth, reading, reading.level_names):
        stated = {name: result.dataset[name].values for name in theirs.dims if name in result.dataset.variables}
        at = {name: level_value(values.item()) for name, values in stated.items() if values.size == 1}
        if len(at) == len(theirs.dims) and (data := theirs.data_at(Level(at))):
            return [(result, data)]
        theirs.require_one(reading, f"and {result} is at none of them that it states")
    return [(result, truth)]


def _link_of(result: Source, name: str) -> tuple[Link, bool]:
    """And whether the result's pixels are the means of cells."""
    try:
        notes = json.loads(result.dataset.attrs.get("upsweep_fit", "{}"))
        own = notes.get("variables", {}).get(
            name, notes if name == result.dataset.attrs.get("upsweep_variable") else {}
        )
        link = Link.of_notes(own)
    except (KeyError, TypeError, ValueError, AttributeError):
        raise RefusedError(f"{result}: its upsweep_fit was changed; give it as written") from None
    if not (link.is_plain or link.kind == "circular" or f"{name}{TRANSFORMED}_sd" in result.dataset.variables):
        raise RefusedError(f"{result}: it lacks {name}{TRANSFORMED} or its _sd, which its scores need; give it whole")
    return link, own.get("support") == "cell"


def _compared(
    source: Source, name: str, link: Link, is_of_cells: bool, truth: list[Any], reading: ScoreOptions, files: ExitStack
) -> _Comparison:
    if link.kind == "circular":
        return _of_directions(source, name, link, is_of_cells, truth, reading, files)
    own = name if link.is_plain else name + TRANSFORMED
    estimates, is_scattered = Estimates(source, own), scattered(source.dataset, own)
    stated = source.dataset[f"{own}_sd"].attrs
    noise_sd = float(stated.get("noise_sd", 0))
    at_a_point = float(np.hypot(noise_sd, stated.get("within_cell_sd", 0)))
    is_pointwise = estimates.intervals is not None or is_scattered
    if is_pointwise or is_table(truth, reading.var) or (estimates.spherical and is_swath(truth, reading.var)):
        points = open_points(truth, reading, files)
        if not is_scattered and (target := Target(Field.named(source, name))).grid.labelled:
            is_placed = target.reference.is_on_earth and reference_of(points).is_on_earth
            points = target.placed(points, files) if is_placed else points
        is_on_cells = (
            is_of_cells and not is_table(truth, reading.var) and _has_its_pixels(source, own, truth, reading, files)
        )
        known = _at_points(estimates, source, points, 0.0 if is_on_cells else at_a_point)
    else:
        mean, measurements = Field.named(source, own), Measurements.open(truth, reading, files)
        is_on_cells = is_of_cells and mean.grid.pixel_length < _FINER * measurements.grid.pixel_length
        known = _on_grids(mean, measurements, 0.0 if is_on_cells else at_a_point)
        if is_of_cells and not is_on_cells:
            known = _on_cells(mean, measurements, noise_sd) or known
    if units_differ(units := str(source.dataset[name].attrs.get("units", "")), known.units):
        warn(f"the result is in {units!r} and the truth in {known.units!r}; they are compared as they are")
    return known


def _of_directions(
    source: Source, name: str, link: Link, is_of_cells: bool, truth: list[Any], reading: ScoreOptions, files: ExitStack
) -> _Comparison:
    """Between pixels, a direction is that of the interpolated sine and cosine."""
    turn, parts = link.high - link.low, []
    for function in COMPONENTS.values():
        angles = source.dataset[name]
        part = source.dataset.assign({name: angles.copy(data=function(2 * np.pi * angles.values / turn))})
        # Directions cannot be averaged over a cell as they stand.
        parts.append(_compared(replace(source, dataset=part), name, Link(), False, truth, reading, files))
    pieces = (
        (np.arctan2(sine, cosine[0]) * turn / (2 * np.pi), *rest)
        for (sine, *rest), cosine in zip(parts[0].pieces, parts[1].pieces, strict=True)
    )
    return parts[0]._replace(pieces=pieces)


def _has_its_pixels(source: Source, name: str, truth: list[Any], reading: ScoreOptions, files: ExitStack) -> bool:
    """Whether the truth is a grid that is no finer than the result's."""
    if is_swath(truth, reading.var):
        return False
    product = open_product(truth[0], reading.var, files)
    theirs = Field.chosen(product.source, product.variable).grid
    return Field.named(source, name).grid.pixel_length < _FINER * theirs.pixel_length


def _on_cells(mean: Field, known: Measurements, noise_sd: float) -> _Comparison | None:
    """Finer truth is averaged over the result's cells that it all but fills. None if it fills none."""
    grid, theirs = mean.grid, known.grid
    if not (grid.labelled and theirs.labelled):
        return None
    sums = np.zeros((4, math.prod(grid.shape)))
    for region in chunks(theirs.shape, 512):
        y, x = np.meshgrid(theirs.y.positions[region.slices[0]], theirs.x.positions[region.slices[1]], indexing="ij")
        *places, inside = grid.on_mesh(y.ravel(), x.ravel())
        cells, block = np.ravel_multi_index(grid.mesh.nearest(*places), grid.shape)[inside], known.read(region)
        for values, sds in zip(block.values, block.sds, strict=True):
            terms = np.nan_to_num([np.ones(values.shape), np.isfinite(values), values, sds**2]).reshape(4, -1)
            sums += [np.bincount(cells, each[inside], sums.shape[1]) for each in terms]
    full = sums[1] >= np.maximum(_FULL * sums[0], 1)
    if 2 * sums[1, full].sum() < sums[1].sum() or not full.any():
        return None
    whole, (_, count, total, squares) = Region.of(grid.shape), sums[:, full]
    maps = (each.read(whole).ravel()[full] for each in (mean, Field.named(mean.source, f"{mean.name}_sd").on(mean)))
    piece = *maps, total / count, np.sqrt(squares) / count, noise_sd / np.sqrt(count)
    return _Comparison(known.main.name, known.main.units, known.main.subject, iter([piece]))


def _is_inverted(result: Source, name: str, truth_name: str, asked: bool) -> bool:
    """Truth that is named as the input was has its polarity."""
    if name != "clear_probability":
        if asked:
            raise RefusedError(f"{result}: {name!r} is not a probability of clear sky; drop --invert")
        return False
    made = json.loads(result.dataset.attrs.get("upsweep_options", "{}"))
    return asked or bool(made.get("invert") and made.get("var") == truth_name)


def _estimated(source: Source, truth_name: str | None, truth_names: set[str]) -> str:
    """The variable to score."""
    dataset = source.dataset
    require_known_format(source.location, dataset.attrs)
    names = [str(name) for name in dataset.data_vars if f"{name}_sd" in dataset.data_vars]
    names = [name for name in names if not (name.endswith(TRANSFORMED) and name.removesuffix(TRANSFORMED) in names)]
    if not names and f"{dataset.attrs.get('upsweep_variable')}_sd_0" in dataset.data_vars:
        raise RefusedError(f"{source}: a GeoTIFF does not keep the times of its steps; write .nc or .zarr to score it")
    if not names:
        raise RefusedError(f"{source}: it has no NAME with a NAME_sd; score a result of upsweep, given first")
    shared = [name for name in names if name == truth_name or (not truth_name and name in truth_names)]
    main = [name for name in names if name == dataset.attrs.get("upsweep_variable")]
    name = (shared or main or [the_only(names, source)])[0]
    if not scattered(dataset, name):
        steps = intervals_of(source, name)
        if (layers := Field.named(source, name).layers) > (1 if steps is None else len(steps)):
            raise RefusedError(f"{source}: {name!r} holds {layers} maps and no time_bounds; score one at a time")
    return name


def _at_points(estimates: Estimates, result: Source, truth: Points, noise_sd: float) -> _Comparison:
    if estimates.spherical != truth.spherical:
        ours, theirs = ("lon and lat", "x and y") if truth.spherical else ("x and y", "lon and lat")
        advice = "give the truth in those" if estimates.is_placed else "make the result with --resolution or --at"
        raise RefusedError(f"{truth.subject} is at {ours}, and {result} on {theirs}; {advice}")
    is_timed = estimates.intervals is not None and len(estimates.intervals) > 1
    if is_timed and all(np.isnan(rows["time"]).all() for rows in truth.rows):
        raise RefusedError(f"{truth.subject} has no times, and {result} has a map for each step; add a time")
    tell_of_dropped(truth.subject, truth.dropped, quiet=True)
    pieces = ((*estimates.at(rows), rows["value"], rows["sd"], noise_sd) for rows in truth.rows)
    return _Comparison(truth.name, truth.attrs.get("units", ""), truth.subject, pieces)


def _on_grids(mean: Field, known: Measurements, noise_sd: float) -> _Comparison:
    sd = Field.named(mean.source, f"{mean.name}_sd").on(mean)
    if known.grid.labelled != mean.grid.labelled:
        warn("only one of the result and the truth has axis coordinates, so pixels are paired in stored order")
    if not (known.grid.labelled and mean.grid.labelled):
        known = known.on(mean)
    known.main.require_projection_of(mean)
    rows = _places(known.grid.y, mean.grid.y, period=None)
    columns = _places(known.grid.x, mean.grid.x, period=360 if mean.grid.spherical else None)

    def pieces() -> Iterator[tuple[Any, ...]]:
        for region in chunks(known.grid.shape, 512):
            sampled = (
                bilinear(field, rows[region.slices[0], None], columns[None, region.slices[1]]) for field in (mean, sd)
            )
            yield *sampled, *known.read(region)[:2], noise_sd

    return _Comparison(known.main.name, known.main.units, known.main.subject, pieces())


def _places(truth: Axis, result: Axis, period: float | None) -> np.ndarray:
    """The truth's positions as fractional indices of the result; NaN outside it."""
    step, positions, grid = result.step or truth.step or 1.0, truth.positions, result.positions
    if period:
        positions = (positions - grid[0] + step / 2) % period + grid[0] - step / 2
    places = np.interp(positions, np.r_[grid[0] - step, grid, grid[-1] + step], np.arange(-1, len(grid) + 1))
    places = np.where(np.abs(places - places.round()) < _ON_A_PIXEL, places.round(), places)
    return np.where((places >= 0) & (places <= len(grid) - 1), places, np.nan)
