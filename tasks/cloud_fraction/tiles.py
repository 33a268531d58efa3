"""The work of cloud-fraction: a tile's sums, a window's evidence, a chain, and a tile's maps."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from upsweep.core.block_grid import Blocks
from upsweep.core.mask_codes import MaskKind, pixels_per_cell, tallies
from upsweep.core.mesh import MARGIN, Mesh
from upsweep.core.region import Region, Shape
from upsweep.core.seeds import stream
from upsweep.kernels.cloud_fraction import evidence
from upsweep.kernels.cloud_fraction.basis import Basis, node_positions, node_stride, tile_sums
from upsweep.kernels.cloud_fraction.blocks import Tally, spread_of_laws
from upsweep.kernels.cloud_fraction.chains import run_chain
from upsweep.kernels.cloud_fraction.data_model import DataModel
from upsweep.kernels.cloud_fraction.em import Mode
from upsweep.kernels.cloud_fraction.halo import lines_of, reach_of
from upsweep.kernels.cloud_fraction.pixels import clear_probability, clear_state
from upsweep.kernels.cloud_fraction.summary import Logit, basis_logit, field_logit
from upsweep.kernels.cloud_fraction.tables import log_likelihoods
from upsweep.storage.inputs.masks import StagedMask
from upsweep.storage.location import Location
from upsweep.storage.results.draft import Draft
from upsweep.storage.results.fraction_variables import SUFFIXES
from upsweep.storage.results.template import MapLayout


@dataclass(frozen=True)
class Granule:
    """What every task of one run is told. `latitude` is at the basis's nodes."""

    staged: StagedMask
    kind: MaskKind
    shape: Shape
    seed: int
    latitude: np.ndarray | None
    has_glint: bool

    def basis(self) -> Basis:
        return _basis(
            self.shape, None if self.latitude is None else self.latitude.astype(float).tobytes(), self.has_glint
        )


@lru_cache(maxsize=1)
def _basis(shape: Shape, latitude: bytes | None, has_glint: bool) -> Basis:
    """A worker's tasks share it."""
    rows = len(node_positions(shape)[0])
    return Basis.over(shape, np.frombuffer(latitude).reshape(rows, -1) if latitude else None, has_glint)


@dataclass(frozen=True, eq=False)
class FractionWriter:
    store: Draft
    layout: MapLayout
    blocks: Blocks
    threshold: float

    def share(self, tile: Region) -> Location:
        """Where a tile leaves its share of the blocks."""
        return self.store.state / "blocks" / f"{tile.label}.npz"


def sums(
    granule: Granule, rows: Region, nodes: np.ndarray, data: DataModel, fine_sd: float
) -> tuple[float, np.ndarray, np.ndarray]:
    return tile_sums(
        nodes, node_stride(granule.shape), rows.y0, *granule.staged.read(rows), log_likelihoods(data, fine_sd)
    )


def weigh(
    granule: Granule, window: Region, parameters: Mapping[str, float], sites: np.ndarray | None
) -> evidence.Verdict:
    codes, mesh = np.pad(granule.staged.read(window)[0], MARGIN), Mesh.regular(window.shape).with_margin()
    return evidence.weigh(mesh, codes, granule.kind, parameters, sites)


def chain(
    granule: Granule, mode: Mode, parameters: Mapping[str, float], index: int, draws: int
) -> tuple[np.ndarray, float]:
    (codes, glint), data = granule.staged.read(Region.of(granule.shape)), DataModel.of(granule.kind, parameters)
    return run_chain(granule.basis(), mode, data, parameters, codes, glint, draws, stream(granule.seed, "chain", index))


def map_tile(
    granule: Granule, parameters: Mapping[str, float], draws: Location | None, to: FractionWriter, tile: Region
) -> None:
    """Write the tile's chunks, its share of the blocks, and then its marker. The basis has `draws`."""
    data, fine_sd = DataModel.of(granule.kind, parameters), parameters.get("fine_sd", 0.0)
    (codes, glint), rng = granule.staged.read(tile), stream(granule.seed, "tile", *tile)
    if draws:
        logit = basis_logit(granule.basis(), draws.load_arrays()["coefficients"], tile, codes, glint, fine_sd, rng)
    else:
        logit = _field_logit(granule, data, parameters, tile, rng)
    summaries = clear_probability(data, codes, logit.mean, logit.variance)
    state = clear_state(data, codes, logit.mean, logit.variance, summaries[0])
    for name, values in (
        *zip((f"clear_probability{s}" for s in SUFFIXES), summaries, strict=True),
        ("clear_state", state),
    ):
        to.store.write(to.layout, name, tile, values)
    to.share(tile).save_arrays(change=logit.change, **_share(data, fine_sd, codes, state, logit, to, tile))
    to.store.mark_done(tile)


def _field_logit(
    granule: Granule, data: DataModel, parameters: Mapping[str, float], tile: Region, rng: np.random.Generator
) -> Logit:
    reach = reach_of(tile, granule.shape)
    around = granule.staged.read(reach)[0]
    rows, columns = lines_of(tile, reach, around)
    codes = np.pad(around[np.ix_(rows - reach.y0, columns - reach.x0)], MARGIN)
    mesh = Mesh(rows.astype(float), columns.astype(float), np.ones(len(rows))).with_margin()
    inside = Region.of(tile.shape).shifted(
        MARGIN + int((rows < tile.y0).sum()), MARGIN + int((columns < tile.x0).sum())
    )
    return field_logit(mesh, codes, inside, data, parameters, rng)


def _share(
    data: DataModel,
    fine_sd: float,
    codes: np.ndarray,
    state: np.ndarray,
    logit: Logit,
    to: FractionWriter,
    tile: Region,
) -> dict[str, np.ndarray]:
    """`counts` of cloudy, seen and plug-in cloudy pixels; and small blocks' `spread` or large ones' `moments`."""
    labels, shape, per_cell = to.blocks.labels(tile), to.blocks.touched_by(tile).shape, pixels_per_cell(data.kind)
    if not (inside := labels >= 0).any():
        return {}
    seen, clear = (counts[codes] for counts in tallies(data.kind))
    counts = [np.bincount(labels[inside], values[inside]) for values in (per_cell * (1 - state), seen, seen - clear)]
    tally = Tally(data, fine_sd, codes, labels, per_cell * to.blocks.side**2)
    for draw in [logit.mean] if tally.is_certain else logit.draws:
        tally.add(draw)
    if tally.moments:
        return {"counts": np.reshape(counts, (3, *shape)), "moments": np.reshape(tally.moments, (-1, 2, *shape))}
    return {
        "counts": np.reshape(counts, (3, *shape)),
        "spread": spread_of_laws(tally.laws, to.threshold).reshape(4, *shape),
    }
