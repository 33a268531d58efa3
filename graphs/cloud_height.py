"""The plan of one cloud-height retrieval, and its run: stage, fit on a few windows, map every block."""

from __future__ import annotations

import json
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from upsweep.core.cameras import FASTEST_WIND, HIGHEST, LOWEST
from upsweep.core.halos import LATTICE, Halos
from upsweep.core.messages import say, warn
from upsweep.core.options.cloud_height import RELIEF_PARAMETERS, CloudHeightOptions
from upsweep.core.quality import Quality
from upsweep.core.region import Region, chunks, evenly_picked
from upsweep.graphs.executors import Executor
from upsweep.graphs.job import IDLE_WORKER_BYTES, Needs
from upsweep.storage.inputs.view_staging import SURVEY_BLOCK, ImageSurvey, StagedViews
from upsweep.storage.inputs.views import Views
from upsweep.storage.location import Location
from upsweep.storage.results.output import Output
from upsweep.tasks.cloud_height import HeightWriter, Stereo, fit, map_block, match_strength, sample

_WINDOW = 8 * LATTICE
_MOST_WINDOWS = 4
_SKEWS = np.arange(-0.25, 1.51, 0.25)


@dataclass(frozen=True, eq=False)
class CloudHeight:
    options: CloudHeightOptions
    views: Views
    surveys: list[ImageSurvey]

    @cached_property
    def halos(self) -> Halos:
        views = self.views
        return Halos.of(views.grid.shape, views.cameras, views.geometry, self.options.layers, self.options.wind)

    @cached_property
    def blocks(self) -> list[Region]:
        grid, side = self.views.grid, self.options.tile
        return chunks(grid.shape, side, grid.chunk_phase(side))

    @cached_property
    def windows(self) -> list[Region]:
        """Where the parameters are fitted: spread evenly over the parts in which two cameras see texture."""
        textured, shape = np.sort([survey.textured for survey in self.surveys], axis=0)[-2], self.views.grid.shape
        counts = {part: int(textured[part.coarsened(SURVEY_BLOCK).slices].sum()) for part in chunks(shape, _WINDOW)}
        least = max(1, max(counts.values()) / 3)
        rich = [part for part, count in counts.items() if count >= least]
        return [self.halos.on_lattice(part) for part in evenly_picked(rich, _MOST_WINDOWS)]

    @property
    def _fits_skew(self) -> bool:
        return self.views.geometry.track_slope is not None and "track_skew" not in self.options.param

    @property
    def _fits_relief(self) -> bool:
        needed = {*RELIEF_PARAMETERS, *(() if self.options.method == "warp" else ("nugget",))}
        return bool(needed - self.options.param.keys())

    def needs(self) -> Needs:
        cameras, options = self.views.cameras, self.options
        tasks = {
            "for the track's skew": len(self.windows) * len(_SKEWS) * self._fits_skew,
            "for the fit": len(self.windows) * self._fits_relief + 1,
            "blocks": len(self.blocks),
        }
        area = max((self.halos.area_of(block) for block in self.blocks), key=lambda region: region.size)
        heights = HIGHEST - LOWEST + 2 * options.wind * FASTEST_WIND * abs(cameras.height_per_wind)
        levels = 2 * heights * max(np.diff(cameras.slopes).max(), min(np.ptp(cameras.slopes), 1 / cameras.pixel_size))
        # Views that also shift across the track are kept at twice as many fractions of a pixel.
        geometry = self.views.geometry
        sideways = options.wind or geometry.track_slope is not None or geometry.tangents is not None
        images = len(cameras) * self.halos.images_of(area).size
        # The screening's sums and shifted images are let go before the refinement's planes and splines are made.
        screening = 1.9 * levels * area.size + 28 * (1 + sideways) * images
        refining = (200 + 30 * len(cameras)) * area.size + 15 * images
        work = max(screening, refining) + (options.layers - 1) * (120 * area.size + 15 * images)
        staged = 4 * len(cameras) * math.prod(self.views.grid.shape)
        return Needs(tasks, max(tasks.values()), IDLE_WORKER_BYTES + work, staged)

    def run(self, executor: Executor, output: Output, scratch: Location, unfinished: list[Region]) -> None:
        options, views, store = self.options, self.views, output.draft
        staged = StagedViews(scratch / "views", (len(self.surveys), *views.grid.shape))
        stereo = Stereo(staged, views.cameras, self.halos, options.layers, options.wind, options.method)
        with executor.stage("Chunking the input"):
            staged.write(views, self.surveys)

        saved = store.state / "parameters.json"
        if not saved.exists():
            saved.write(json.dumps(self._fit(executor, stereo)).encode())
        parameters = json.loads(saved.read())
        store.annotate({"upsweep_parameters": json.dumps(parameters)})

        to = HeightWriter(store, output.template.layout, frozenset(output.template.variables), views.misr_grid)
        with executor.stage("Matching"):
            executor.map("match", map_block, {block.label: (stereo, parameters, to, block) for block in unfinished})
        tallies = [json.loads(to.tally(block).read()) for block in self.blocks]
        counts = {
            name: {flag.name.lower(): sum(tally[name][flag] for tally in tallies) for flag in Quality}
            for name in tallies[0]
        }
        store.annotate({"upsweep_quality": json.dumps(counts)})
        self._report(counts)

    def _fit(self, executor: Executor, stereo: Stereo) -> dict[str, float]:
        fixed = dict(self.options.param)
        if self._fits_skew:
            with executor.stage("Finding the track's skew"):
                calls = {f"{w.label}_{skew}": (stereo, w, skew) for w in self.windows for skew in _SKEWS.tolist()}
                strengths = np.reshape(executor.map("skew", match_strength, calls), (-1, len(_SKEWS))).sum(axis=0)
            fixed["track_skew"] = _best_skew(strengths)
        with executor.stage("Fitting the relief"):
            graph, windows = executor.graph(), self.windows if self._fits_relief else []
            samples = [graph.add("sample", window.label, 1, sample, stereo, window, fixed) for window in windows]
            return dict(executor.run(graph, [graph.add("fit", "scene", 1, fit, stereo, fixed, *samples)])[0])

    def _report(self, counts: dict[str, dict[str, int]]) -> None:
        total, quiet, lower = math.prod(self.views.grid.shape), self.options.quiet, counts["quality"]
        reasons = ", ".join(f"{n / total:.1%} {name}" for name, n in lower.items() if n and name != "good")
        if lower["good"]:
            say(f"Height on {lower['good'] / total:.1%} of pixels" + f"; flagged: {reasons}" * bool(reasons), quiet)
        else:
            moving = bool(lower["no_match"]) and not self.options.wind
            hint = "; if the clouds move across the track, use --wind and steep cameras" * moving
            warn(f"{self.views.subject}: no height was retrieved ({reasons}){hint}")
        if upper := counts.get("upper_quality"):
            found = upper["good"] / total
            say(f"An upper layer on {found:.1%} of pixels" if found else "No upper layer was found", quiet)


def _best_skew(strengths: np.ndarray) -> float:
    """The peak, between the skews that were tried. Where the images hardly care, the orbit's own value stands."""
    if np.ptp(strengths) <= 0.02 * strengths.max():
        return 1.0
    peak = int(np.clip(strengths.argmax(), 1, len(_SKEWS) - 2))
    near = slice(peak - 1, peak + 2)
    between = np.linspace(_SKEWS[peak - 1], _SKEWS[peak + 1], 51)
    return round(float(between[np.polyval(np.polyfit(_SKEWS[near], strengths[near], 2), between).argmax()]), 2)
