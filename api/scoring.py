"""`upsweep.score`: how good a result's estimates and error bars are."""

from __future__ import annotations

import json
from contextlib import ExitStack
from typing import Any

import numpy as np

from upsweep.core.errors import RefusedError
from upsweep.core.grid import Axis
from upsweep.core.messages import warn
from upsweep.core.options import ScoreOptions
from upsweep.core.region import Region, chunks
from upsweep.core.units import units_differ
from upsweep.kernels.scores import SCORES, area_under_curve, bilinear, score_sums
from upsweep.signature import takes
from upsweep.storage.fields import Field
from upsweep.storage.measurements import Measurements
from upsweep.storage.sources import Source, open_one, open_sources
from upsweep.storage.store import require_known_format

_ON_A_PIXEL = 0.02


@takes(ScoreOptions)
def score(result: Any, truth: Any, **options: Any) -> dict[str, float]:
    """Compare a result with gridded truth, wherever both have a value.

    Returns n, bias (estimate less truth), mae, rmse, crps, and the interval_score and coverage of 95%
    intervals. The predictive spread includes noise_sd and the truth's own NAME_sd, unless `exact_truth`.
    Truth on another grid is compared bilinearly. A true mask, 1 for clear, gives brier and auc in place of the
    last three.
    """
    chosen = ScoreOptions.parse(options)
    with ExitStack() as files:
        sources = open_sources(truth, files)
        mean, sd = _estimate(open_one(result, files), chosen.var, sources[0])
        name = chosen.var or (mean.name if mean.name in sources[0].dataset.variables else None)
        known = Measurements.open(sources, chosen.model_copy(update={"var": name}), files)
        if known.grid.labelled != mean.grid.labelled:
            warn("only one of the result and the truth has axis coordinates, so pixels are paired in stored order")
        if not (known.grid.labelled and mean.grid.labelled):
            known = known.on(mean)
        known.main.require_projection_of(mean)
        if units_differ(mean.units, known.main.units):
            warn(
                f"the result is in {mean.units!r} and the truth in {known.main.units!r}; they are compared as they are"
            )
        rows = _places(known.grid.y, mean.grid.y, period=None)
        columns = _places(known.grid.x, mean.grid.x, period=360 if mean.grid.spherical else None)
        is_mask, inverted = mean.name == "clear_probability", _is_inverted(mean, known.main, chosen.invert)
        pairs = []
        noise_sd = float(sd.array.attrs.get("noise_sd", 0))

        sums, count, total = np.zeros(len(SCORES)), 0, 0
        for region in chunks(known.grid.shape, 512):
            block = known.read(region)
            estimate, spread = (
                _sampled(field, rows[region.slices[0]], columns[region.slices[1]]) for field in (mean, sd)
            )
            true = 1 - block.values if inverted else block.values
            error = estimate - true
            spread = np.sqrt(spread**2 + (block.sds**2 + noise_sd**2) * (not chosen.exact_truth))
            both = np.isfinite(error + spread)
            sums += score_sums(error[both], spread[both])
            if is_mask:
                pairs.append([np.broadcast_to(estimate, true.shape)[both], true[both]])
            count, total = count + int(both.sum()), total + int(np.isfinite(block.values).sum())
    if not count:
        raise RefusedError(f"{known.main.subject} has no value where the result has one; check --truth")
    if count < total:
        warn(f"{total - count:,} of {total:,} true values lie where the result has none, and are not scored")
    scores = dict(zip(SCORES, (sums / count).tolist(), strict=True))
    scores = {"n": count, **scores, "rmse": scores["rmse"] ** 0.5}
    if is_mask:
        probabilities, states = np.concatenate(pairs, axis=1)
        if states.min() < 0 or states.max() > 1:
            raise RefusedError(f"{known.main.subject} must lie from 0 to 1, with 1 for clear; check --truth and --var")
        if np.isin(states, (0, 1)).all():
            # The error bars are those of a probability, and say nothing of a 0 or a 1.
            plain = {name: scores[name] for name in ("n", "bias", "mae", "rmse")}
            return plain | {"brier": scores["rmse"] ** 2, "auc": area_under_curve(probabilities, states == 1)}
    return scores


def _is_inverted(mean: Field, truth: Field, asked: bool) -> bool:
    """Truth that is named as the input was has its polarity."""
    if mean.name != "clear_probability":
        if asked:
            raise RefusedError(f"{mean.subject} is not a probability of clear sky; drop --invert")
        return False
    made = json.loads(mean.source.dataset.attrs.get("upsweep_options", "{}"))
    return asked or bool(made.get("invert") and made.get("var") == truth.name)


def _estimate(source: Source, truth_name: str | None, truth: Source) -> tuple[Field, Field]:
    require_known_format(source.location, source.dataset.attrs)
    names = [str(name) for name in source.dataset.data_vars if f"{name}_sd" in source.dataset.data_vars]
    if not names:
        raise RefusedError(f"{source}: it has no NAME with a NAME_sd; score a result of upsweep, given first")
    shared = [name for name in names if name == truth_name or (not truth_name and name in truth.dataset.variables)]
    mean = Field.chosen(source, next(iter(names if len(names) == 1 else shared), None))
    if mean.layers > 1:
        raise RefusedError(f"{source}: {mean.name!r} holds {mean.layers} maps; score one at a time")
    return mean, Field.named(source, f"{mean.name}_sd").on(mean)


def _places(truth: Axis, result: Axis, period: float | None) -> np.ndarray:
    """The truth's positions as fractional indices of the result; NaN outside it."""
    step, positions, grid = result.step or truth.step or 1.0, truth.positions, result.positions
    if period:
        positions = (positions - grid[0] + step / 2) % period + grid[0] - step / 2
    places = np.interp(positions, np.r_[grid[0] - step, grid, grid[-1] + step], np.arange(-1, len(grid) + 1))
    places = np.where(np.abs(places - places.round()) < _ON_A_PIXEL, places.round(), places)
    return np.where((places >= 0) & (places <= len(grid) - 1), places, np.nan)


def _sampled(field: Field, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    sampled = np.full((len(rows), len(columns)), np.nan)
    inside = np.ix_(np.isfinite(rows), np.isfinite(columns))
    rows, columns = rows[np.isfinite(rows)], columns[np.isfinite(columns)]
    if len(rows) and len(columns):
        region = Region(
            int(rows.min()), int(np.ceil(rows.max())) + 1, int(columns.min()), int(np.ceil(columns.max())) + 1
        )
        sampled[inside] = bilinear(field.read(region)[0], rows - region.y0, columns - region.x0)
    return sampled
