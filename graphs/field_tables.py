"""Gathering a field's tables from its tiles: values at points, area means, covariances and residuals."""

from __future__ import annotations

import numpy as np

from upsweep.core.region import StepTile
from upsweep.graphs.field_solve import FieldProblem, InWindows, OneTree
from upsweep.kernels.field import window_fit
from upsweep.kernels.field.detail import Detail
from upsweep.kernels.field.fit_windows import Windows
from upsweep.kernels.field.terms import Outliers
from upsweep.storage.inputs.field_source import FieldSource
from upsweep.storage.results.draft import Draft
from upsweep.storage.results.field_variables import measurement_columns
from upsweep.tasks.field.output import FieldWriter, reported


def write_estimates(
    run: FieldProblem, solver: OneTree | InWindows, to: FieldWriter, step_tiles: list[StepTile], points: int
) -> None:
    """From the notes that these tiles have left."""
    labels, steps, name = len(to.labels), max(step_tile.step for step_tile in step_tiles) + 1, to.name
    values, areas = np.full((2 + to.samples, steps, points), np.nan), np.zeros((3, steps, labels))
    places, anchors = np.zeros((steps, 3, points)), np.zeros((steps, points))
    for step_tile in step_tiles:
        notes = to.notes(step_tile).load_arrays()
        if points:
            values[:, step_tile.step, notes["index"]] = notes["values"]
            places[step_tile.step][:, notes["index"]] = notes["detail"]
            anchors[step_tile.step, notes["index"]] = notes["anchor"]
        areas[:, step_tile.step] += notes.get("areas", 0)
    tables = {name + key: each for key, each in reported(run.data.scaling.link, values).items()} if points else {}
    if count := labels + to.paired:
        with run.executor.stage("Finding the covariances"):
            covariances = np.array([solver.covariances(run, to, step, count) for step in range(steps)])
        shared = np.hstack([areas[2], anchors[:, : to.paired]])
        covariances += shared[:, None] * shared[:, :, None]
        if labels:
            area, variances = np.where(areas[0] > 0, areas[0], np.nan), np.einsum("sii->si", covariances)[:, :labels]
            tables |= {f"{name}_mean": areas[1] / area, f"{name}_mean_sd": np.sqrt(np.maximum(variances, 0)) / area}
        if to.paired:
            unknown = np.isnan(values[0][:, None] + values[0][:, :, None])
            beyond = [Detail(run.data.mesh, run.model.coefficients, *each).covariance() for each in places]
            tables[f"{name}_covariance"] = np.where(unknown, np.nan, covariances[:, labels:, labels:] + beyond)
    for key, table in tables.items():
        to.store.write_table(key, table.take(0, int(key == f"{name}_samples")) if run.steps is None else table)


def write_residuals(run: FieldProblem, store: Draft, source: FieldSource, windows: Windows) -> None:
    assert source.scatter
    calls = {w.label: (run.data.in_slot(w.step), run.model, w.region, windows.stride) for w in windows.all}
    table = np.full((2, source.survey.count), np.nan)
    with run.executor.stage("Finding the residuals"):
        for ids, part in run.executor.map("residuals", window_fit.residuals_in, calls):
            table[:, ids] = part
    outliers, first = Outliers.joined([run.model.get(Outliers)]), 0
    store.write_table("residual", table[0] * run.data.scaling.scale)
    store.write_table("normalised_residual", table[1])
    store.write_table("outlier", np.isin(np.arange(table.shape[1]), outliers.ids).astype(np.int8))
    for rows in source.scatter.points.rows:
        for name, column in measurement_columns(source).items():
            store.write_table(name, rows[column], first)
        first += len(rows)
