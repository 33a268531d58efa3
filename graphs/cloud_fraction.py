"""The plan of one cloud-fraction retrieval, and its run: stage, fit, any chains, tiles, and then blocks."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from upsweep.core.block_grid import Blocks
from upsweep.core.mask_codes import code_count, pixels_per_cell, tallies
from upsweep.core.mesh import MARGIN
from upsweep.core.messages import say, warn
from upsweep.core.options.cloud_fraction import FIELD_LOGIT_PARAMETERS, CloudFractionOptions
from upsweep.core.region import Region, Shape, chunks, even_parts, evenly_picked
from upsweep.graphs.executors import Executor
from upsweep.graphs.job import IDLE_WORKER_BYTES, Needs
from upsweep.kernels.cloud_fraction.basis import COVARIATES, node_positions
from upsweep.kernels.cloud_fraction.blocks import LARGEST_WHOLE_LAW
from upsweep.kernels.cloud_fraction.data_model import DataModel
from upsweep.kernels.cloud_fraction.em import fit_basis
from upsweep.kernels.cloud_fraction.evidence import Verdict
from upsweep.kernels.cloud_fraction.field_search import fit_field, usual_parameters
from upsweep.kernels.cloud_fraction.halo import lines_of, reach_of
from upsweep.kernels.cloud_fraction.propagation import TOLERANCE
from upsweep.kernels.mixing import bulk_ess, r_hat, tail_ess
from upsweep.storage.inputs.masks import Mask, StagedMask
from upsweep.storage.location import Location
from upsweep.storage.results.output import Output
from upsweep.tasks.cloud_fraction.blocks import write_blocks
from upsweep.tasks.cloud_fraction.tiles import FractionWriter, Granule, chain, map_tile, sums, weigh

_WHOLE_FIT_CELLS = 40_000
_WINDOW, _MOST_WINDOWS = 128, 4
_CELLS_PER_SUM = 2**20
_DRAWS_FOR_MAPS = 200
_WORST_R_HAT, _FEWEST_EFFECTIVE = 1.05, 100
_FIELD_BYTES_PER_CELL = 2400.0


@dataclass(frozen=True, eq=False)
class CloudFraction:
    options: CloudFractionOptions
    mask: Mask
    blocks: Blocks

    @property
    def block_pixels(self) -> int:
        return pixels_per_cell(self.mask.kind) * self.blocks.side**2

    @property
    def tile_side(self) -> int:
        """Tiles are drawn apart, so a block that can lie in one does."""
        side, tile = self.blocks.side, self.options.tile
        return tile if side > tile else round(tile / side) * side

    @cached_property
    def tiles(self) -> list[Region]:
        grid = self.mask.field.grid
        return chunks(grid.shape, self.tile_side, grid.chunk_phase(self.tile_side))

    @cached_property
    def windows(self) -> list[Region]:
        """Where the field is fitted: spread over the parts that have both clear sky and cloud. There may be none."""
        shape = self.mask.field.grid.shape
        parts = [Region.of(shape)] if math.prod(shape) <= _WHOLE_FIT_CELLS else even_parts(shape, _WINDOW)
        rarer = [min(clear, seen - clear) for seen, clear in map(self._seen_and_clear, parts)]
        least = max(1, max(rarer) / 10)
        mixed = [part for part, count in zip(parts, rarer, strict=True) if count >= least]
        return evenly_picked(mixed, _MOST_WINDOWS)

    @property
    def strips(self) -> list[Region]:
        rows, columns = self.mask.field.grid.shape
        height = max(1, _CELLS_PER_SUM // columns)
        return [Region(top, min(top + height, rows), 0, columns) for top in range(0, rows, height)]

    def needs(self) -> Needs:
        cells, blocks = math.prod(self.mask.field.grid.shape), math.prod(self.blocks.shape)
        joining = blocks * (120 if self.block_pixels <= LARGEST_WHOLE_LAW else 60 * _DRAWS_FOR_MAPS)
        if self.options.latent == "field":
            meshes = [*map(self._solved_shape, self.tiles), *(window.shape for window in self.windows)]
            largest = max((rows + 2 * MARGIN) * (columns + 2 * MARGIN) for rows, columns in meshes)
            tasks, work = {"for each step of the fit": len(self.windows)}, _FIELD_BYTES_PER_CELL * largest
        else:
            tasks, work = {"for each pass of EM": len(self.strips), "chains": self.options.chains}, 100e6 + 8 * cells
        tasks |= {"tiles": len(self.tiles), "for the blocks": 1}
        return Needs(tasks, max(tasks.values()), IDLE_WORKER_BYTES + max(work, joining), 2 * cells + joining / 2)

    def run(self, executor: Executor, output: Output, scratch: Location, unfinished: list[Region]) -> None:
        options, mask, store = self.options, self.mask, output.draft
        staged, is_basis = StagedMask(scratch / "mask"), options.latent == "basis"
        latitude = self._latitude() if is_basis else None
        granule = Granule(staged, mask.kind, mask.field.grid.shape, options.seed, latitude, bool(mask.glint.any()))
        with executor.stage("Chunking the input"):
            staged.write(mask)

        saved, draws = store.state / "model.json", store.state / "draws.npz" if is_basis else None
        if not saved.exists():
            model = self._fit_basis(executor, granule, draws) if draws else self._fit_field(executor, granule)
            saved.write(json.dumps(model).encode())
        parameters, notes = json.loads(saved.read())

        to = FractionWriter(store, output.template.layout, self.blocks, options.threshold)
        assert output.template.coarse
        with executor.stage("Mapping the tiles"):
            executor.map(
                "summary", map_tile, {tile.label: (granule, parameters, draws, to, tile) for tile in unfinished}
            )
            joining = (to, output.template.coarse.layout, self.tiles, self.block_pixels)
            (changes,) = executor.map("blocks", write_blocks, {"scene": joining})
        if not is_basis:
            notes["unsettled_tiles"] = sum(change > TOLERANCE for change in changes)
        store.annotate({"upsweep_parameters": json.dumps(parameters), "upsweep_fit": json.dumps(notes)})
        self._report(notes)

    def _solved_shape(self, tile: Region) -> Shape:
        reach = reach_of(tile, self.mask.field.grid.shape)
        rows, columns = lines_of(tile, reach, self.mask.codes[reach.slices])
        return len(rows), len(columns)

    def _seen_and_clear(self, region: Region) -> tuple[int, int]:
        seen, clear = tallies(self.mask.kind)
        counts = np.bincount(self.mask.codes[region.slices].ravel(), minlength=len(seen))
        return int(counts @ seen), int(counts @ clear)

    def _latitude(self) -> np.ndarray | None:
        grid, positions = self.mask.field.grid, self.mask.positions()
        nodes = (
            np.minimum(places, size - 1) for places, size in zip(node_positions(grid.shape), grid.shape, strict=True)
        )
        latitude = positions[0][np.ix_(*nodes)] if positions else None
        return latitude if latitude is not None and np.isfinite(latitude).all() else None

    def _fit_field(self, executor: Executor, granule: Granule) -> tuple[dict[str, float], dict[str, Any]]:
        def weigher(parameters: Mapping[str, float], sites: list[np.ndarray | None]) -> list[Verdict]:
            calls = zip(self.windows, sites, strict=True)
            return executor.map("evidence", weigh, {w.label: (granule, w, parameters, start) for w, start in calls})

        fixed, counts = self.options.param, np.bincount(self.mask.codes.ravel(), minlength=code_count(granule.kind))
        data = DataModel.of(granule.kind, fixed)
        if not (self.windows and {*FIELD_LOGIT_PARAMETERS, *data.parameters} - {"angle", "clear_share", *fixed}):
            return usual_parameters(data, counts, fixed), {"fit_windows": 0}
        with executor.stage("Fitting the parameters"):
            parameters, converged = fit_field(weigher, len(self.windows), data, counts, fixed)
        return parameters, {"fit_windows": len(self.windows), "converged": converged}

    def _fit_basis(
        self, executor: Executor, granule: Granule, saved: Location
    ) -> tuple[dict[str, float], dict[str, Any]]:
        def summer(nodes: np.ndarray, data: DataModel, fine_sd: float) -> tuple[float, np.ndarray, np.ndarray]:
            parts = executor.map(
                "sums", sums, {rows.label: (granule, rows, nodes, data, fine_sd) for rows in self.strips}
            )
            total, shares, histogram = (np.sum(terms, axis=0) for terms in zip(*parts, strict=True))
            return float(total), shares, histogram

        options = self.options
        with executor.stage("Fitting by EM"):
            data = DataModel.of(granule.kind, options.param)
            parameters, mode, converged = fit_basis(summer, granule.basis(), data, options.param)
        with executor.stage("Running the chains"):
            calls = {str(index): (granule, mode, parameters, index, options.draws) for index in range(options.chains)}
            chains, accepted = map(np.array, zip(*executor.map("chain", chain, calls), strict=True))
        pooled = chains.reshape(-1, chains.shape[-1])
        saved.save_arrays(coefficients=pooled[:: -(-len(pooled) // _DRAWS_FOR_MAPS)])
        for name, draws in zip(COVARIATES[: 2 + granule.has_glint], pooled.T, strict=False):
            parameters |= {f"trend_{name}": float(draws.mean()), f"trend_{name}_se": float(draws.std())}
        return parameters, {
            "converged": converged,
            "functions": chains.shape[-1] - len(COVARIATES),
            "acceptance": float(accepted.mean()),
            # A chain that never moved has none, and must not pass for mixed.
            "r_hat": float(np.nan_to_num(r_hat(chains), nan=99, posinf=99).max()),
            "ess_bulk": float(np.nan_to_num(bulk_ess(chains)).min()),
            "ess_tail": float(np.nan_to_num(tail_ess(chains)).min()),
        }

    def _report(self, notes: dict[str, Any]) -> None:
        if not notes.get("converged", True):
            warn("the fit of the parameters had not converged, and its last values were used")
        if notes.get("unsettled_tiles"):
            warn(f"the field had not quite settled in {notes['unsettled_tiles']} of {len(self.tiles)} tiles")
        if "r_hat" in notes:
            figures = f"largest R-hat {notes['r_hat']:.3f}, least effective sample size {notes['ess_bulk']:.0f}"
            if notes["r_hat"] > _WORST_R_HAT or notes["ess_bulk"] < _FEWEST_EFFECTIVE:
                warn(f"the chains have not mixed ({figures}); give more --draws")
            else:
                say(f"Chains: {figures}", self.options.quiet)
