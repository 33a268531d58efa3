"""Means over the frames of a period, in one window."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from upsweep.core.region import Region, StepTile
from upsweep.kernels.field.calibration import Calibration
from upsweep.kernels.field.data import FieldData
from upsweep.kernels.field.doubt import NoiseDoubt
from upsweep.kernels.field.model import FieldModel
from upsweep.kernels.sequence.time_means import TimeMean
from upsweep.storage.location import Location
from upsweep.storage.results.draft import Draft
from upsweep.storage.results.template import MapLayout
from upsweep.tasks.field.output import Solved


def save_summary(solved: Solved, draws: int, to: Location) -> None:
    """What a period needs of a frame. Its errors are calibrated."""
    widths = [(part.start, size - part.stop) for part, size in zip(solved.inside, solved.region.shape, strict=True)]
    factor = np.pad(np.nan_to_num(solved.stretch / solved.scale, nan=1), widths, "edge")
    to.save_arrays(
        region=solved.region, mean=solved.mean, value=solved.maps[""], slope=solved.link_slope,
        covariance=(factor**2 * solved.covariance).astype(np.float32), log_amplitude=solved.log_amplitude,
        errors=(factor * solved.draws(range(draws))).astype(np.float32), anchor_sd=solved.anchor_sd,
    )  # fmt: skip


def write_period(
    store: Draft, layout: MapLayout, name: str, scale: float, core: Region, frames: list[Location]
) -> None:
    """The mean of the frames' maps, in the data's units. A period without frames has none."""
    total, maps = TimeMean(), np.full((2, *core.shape), np.nan)
    for summary in (file.load_arrays() for file in frames):
        inside, gain = core.within(Region(*summary["region"])), scale * summary["slope"]
        variance, anchor = gain**2 * summary["covariance"][0][inside], summary["slope"] * summary["anchor_sd"]
        total.add(gain * summary["errors"][:, *inside], value=summary["value"], variance=variance, anchor=anchor)
    if frames:
        maps[:] = total["value"], np.sqrt(total.kept_share() * total["variance"] + total["anchor"] ** 2)
    for suffix, values in zip(("", "_sd"), maps, strict=True):
        store.write(layout, f"{name}_period{suffix}", core, values)


def solved_period(data: FieldData, model: FieldModel, tile: StepTile, frames: list[Location]) -> Solved:
    """The frames' mean, as if it had been solved for."""
    total = TimeMean()
    for file in frames:
        summary = file.load_arrays()
        total.add(summary["errors"], **{name: summary[name] for name in ("mean", "value", "covariance")})
    region = Region(*summary["region"].tolist())
    covariance, errors = total.kept_share(tile.region.within(region)) * total["covariance"], total["errors"]
    solved = Solved(
        data, model.without(Calibration).without(NoiseDoubt), region, tile.region,
        total["mean"], covariance, summary["log_amplitude"], 0 * covariance[0], lambda batch: errors[batch],
    )  # fmt: skip
    if data.scaling.link.is_plain or data.scaling.regression:
        return solved
    # A mean of logarithms is not the logarithm of the mean.
    mean = solved.mean.copy()
    mean[solved.inside] += np.nan_to_num((total["value"] - solved.maps[""]) / solved.link_slope / solved.scale)
    return replace(solved, mean=mean)
