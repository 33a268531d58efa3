"""What covariates that are read at their own places add to the estimates: staged once, for the tasks that write."""

from __future__ import annotations

import numpy as np

from upsweep.core.scaling import Scaling
from upsweep.storage.inputs.blocks import read_regions
from upsweep.storage.inputs.covariates import Explained
from upsweep.storage.inputs.field_source import FieldSource
from upsweep.storage.inputs.staged_array import CHUNK
from upsweep.storage.location import Location
from upsweep.tasks.field.explained import StagedExplained


def staged_explained(
    source: FieldSource, scaling: Scaling, of_cells: bool, days: np.ndarray | None, steps: list[int], folder: Location
) -> StagedExplained | None:
    """For these steps, whose times are among `days`."""
    covariates, regression, grid = source.own_covariates, scaling.regression, source.grid
    if not (covariates and regression):
        return None
    staged = StagedExplained(folder, covariates.vary)
    for step in sorted(set(steps)) if covariates.vary else [0]:
        day = np.nan if days is None else float(days[step])
        if source.at is not None:
            staged.at_points(step).save_arrays(
                part=regression.part(covariates.at(source.at, np.full(len(source.at), day)))
            )
        if source.at is None or len(source.labels):
            maps = Explained(covariates, regression, grid, day, of_cells)
            pieces = (((..., *region.slices), maps.read(region)) for region in read_regions(grid.shape, 16))
            staged.on_grid(step).fill((2, *grid.shape), (2, CHUNK, CHUNK), "float64", pieces)
    return staged
