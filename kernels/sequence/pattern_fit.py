"""Finding the background of a sequence, and how it would differ without some hidden data."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from upsweep.core.region import Region, evenly_picked
from upsweep.kernels.field.fitting import Fitting
from upsweep.kernels.field.model import BLANK, FieldModel
from upsweep.kernels.field.patch import Patch
from upsweep.kernels.sequence import pattern
from upsweep.kernels.sequence.background import Archive
from upsweep.kernels.sequence.data import SequenceData

_PATTERN_FRAMES = 90
AVERAGES = "averages.npz"


def fit_background(
    fitting: Fitting[SequenceData], model: FieldModel, background: Archive, counts: np.ndarray,
    archive: Callable[[str], Archive],
) -> FieldModel:  # fmt: skip
    """Saves it, from data that have none. `counts` are each frame's measured pixels; `archive` gives working files."""
    measured = np.flatnonzero(counts).tolist()
    if len(measured) < 3:
        background.save_arrays()
        return model.reporting(pattern_sd=0.0)
    frames = np.array(evenly_picked(measured, _PATTERN_FRAMES))
    counts, averages = counts[frames], archive(AVERAGES)
    # The first frame and the last are always on opposite sides.
    which = (3 * (np.cumsum(counts) - counts / 2) / counts.sum()).astype(int)
    which[[0, -1]] = 0, 2
    raw, thirds = fitting.data, [archive(f"third-{third}.npz") for third in range(3)]
    with fitting.mapper.stage("Finding the pattern"):
        for earlier in (None, averages):
            calls = {str(i): (raw, model, frames[which == i].tolist(), earlier, to) for i, to in enumerate(thirds)}
            fitting.mapper.map("pattern-sums", pattern_sums, calls)
            fitting.mapper.map("mean-map", mean_map, {"all": (thirds, averages)})
        (sd,) = fitting.mapper.map("pattern", find_pattern, {"all": (raw, thirds, background)})
    return model.reporting(pattern_sd=float(sd) * fitting.data.scaling.scale)


def pattern_sums(
    data: SequenceData, model: FieldModel, frames: list[int], earlier: Archive | None, to: Archive
) -> None:
    """Each frame's level is its mean departure from the mean map in `earlier`, or else its own mean."""
    reference = earlier.load_arrays()["mean"] if earlier else 0.0
    sums, levels = np.zeros((2, 3, *data.whole.shape)), np.full(len(data.times), np.nan)
    for frame in frames:
        image = _image(data.in_slot(frame).patch(data.whole, model))
        if np.isfinite(image).any():
            levels[frame] = np.nanmean(image - reference)
            sums += pattern.frame_sums(image - levels[frame])
    to.save_arrays(sums=sums, levels=levels)


def mean_map(thirds: list[Archive], to: Archive) -> None:
    parts = [third.load_arrays() for third in thirds]
    sums, levels = np.sum([part["sums"] for part in parts], axis=0), np.fmax.reduce([part["levels"] for part in parts])
    to.save_arrays(sums=sums, levels=levels, mean=pattern.integrated(sums))


def find_pattern(data: SequenceData, thirds: list[Archive], background: Archive) -> float:
    """Returns its sd where an estimate is wanted."""
    sums = np.array([third.load_arrays()["sums"] for third in thirds])
    if not (found := pattern.Pattern.of(sums, bool(data.mesh.period))):
        background.save_arrays()
        return 0.0
    if barrier := data.barrier(*data.whole.lines, BLANK):
        # A sea that no frame has seen must not take its pattern from across the land.
        seen = np.isin(barrier.labels, barrier.labels[sums[:, 0, 0].any(axis=0)])
        found = replace(
            found, values=found.values * seen, variance=np.where(seen, found.variance, found.variance.max())
        )
    background.save_arrays(pattern=found.values, unseen=found.variance, weights=found.weights)
    return float(found.values[data.wanted(data.whole)].std())


def blind_change(
    data: SequenceData, model: FieldModel, averages: Archive, window: Region, hidden: dict[int, np.ndarray]
) -> np.ndarray:
    """How the pattern in a window would differ, had it not seen the hidden data."""
    saved, raw = averages.load_arrays(), replace(data, background=None)
    sums = saved["sums"][..., *window.slices]
    blind = sums.copy()
    for frame, hides in hidden.items():
        if np.isfinite(level := saved["levels"][frame]):
            patch = raw.in_slot(frame).patch(window, model)
            visible = replace(patch, data=patch.data[~hides])
            blind += pattern.frame_sums(_image(visible) - level) - pattern.frame_sums(_image(patch) - level)
    return pattern.kept_of(pattern.integrated(blind) - pattern.integrated(sums), data.arrays["weights"])


def _image(patch: Patch) -> np.ndarray:
    return patch.pixel_sums(patch.data["value"]) / np.where(patch.seen, patch.pixel_sums(), np.nan)
