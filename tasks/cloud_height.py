"""One block of a multi-angle scene: as a sample for the fit, or to be mapped."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from upsweep.core.cameras import Cameras
from upsweep.core.halos import Halos
from upsweep.core.options.cloud_height import CloudMethod
from upsweep.core.quality import Quality
from upsweep.core.region import Region
from upsweep.kernels.cloud_height import retrieve
from upsweep.kernels.cloud_height.cells import CELL
from upsweep.kernels.cloud_height.layers import search
from upsweep.kernels.cloud_height.scene import Scene
from upsweep.kernels.cloud_height.verdict import Maps
from upsweep.storage.inputs.view_staging import StagedViews
from upsweep.storage.location import Location
from upsweep.storage.products.misr_grid import MisrGrid
from upsweep.storage.results.cloud_variables import PREFIXES, QUANTITIES
from upsweep.storage.results.draft import Draft
from upsweep.storage.results.template import MapLayout


@dataclass(frozen=True)
class Stereo:
    """What every task of one run is told."""

    staged: StagedViews
    cameras: Cameras
    halos: Halos
    layers: int
    wind: bool
    method: CloudMethod

    def scene(self, area: Region, parameters: Mapping[str, float]) -> Scene:
        frame = self.halos.images_of(area)
        lines, samples = (np.arange(part.start, part.stop, CELL) + (CELL - 1) / 2 for part in area.slices)
        slopes = self.staged.geometry().slopes(self.cameras, lines, samples, parameters.get("track_skew", 1.0))
        return Scene(self.staged.read(frame), area.shifted(-frame.y0, -frame.x0), self.cameras, slopes, self.wind)


@dataclass(frozen=True, eq=False)
class HeightWriter:
    store: Draft
    layout: MapLayout
    names: frozenset[str]
    positions: MisrGrid | None

    def tally(self, block: Region) -> Location:
        return self.store.state / "tallies" / block.label


def match_strength(stereo: Stereo, window: Region, track_skew: float) -> float:
    return search(stereo.scene(window, {"track_skew": track_skew})).strength


def sample(stereo: Stereo, window: Region, fixed: Mapping[str, float]) -> retrieve.Sample:
    return retrieve.sample(stereo.scene(window, fixed), fixed, stereo.layers, stereo.method)


def fit(stereo: Stereo, fixed: Mapping[str, float], *samples: retrieve.Sample) -> dict[str, float]:
    return retrieve.fit(list(samples), fixed, stereo.method)


def map_block(stereo: Stereo, parameters: Mapping[str, float], to: HeightWriter, block: Region) -> None:
    """Write the block's chunk of every variable, its tally of quality flags, and then its marker."""
    area = stereo.halos.area_of(block)
    layers = retrieve.retrieve(stereo.scene(area, parameters), parameters, stereo.layers, stereo.method)
    maps, tally = {}, {}
    for prefix, layer in zip(PREFIXES, [*layers, Maps.empty(area.shape)], strict=False):
        for index, name in enumerate(QUANTITIES):
            fitted = 1.0 if stereo.wind or name == "height" else np.nan
            maps[prefix + name] = fitted * layer.values[index][block.within(area)]
            maps[f"{prefix}{name}_sd"] = fitted * layer.sds[index][block.within(area)]
        flags = maps[f"{prefix}quality"] = layer.quality[block.within(area)]
        tally[f"{prefix}quality"] = np.bincount(flags.ravel(), minlength=len(Quality)).tolist()
    if to.positions:
        maps["lat"], maps["lon"] = to.positions.positions(block)
    for name in sorted(to.names):
        to.store.write(to.layout, name, block, maps[name])
    to.tally(block).write(json.dumps({name: counts for name, counts in tally.items() if name in to.names}).encode())
    to.store.mark_done(block)
