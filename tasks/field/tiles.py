"""One tile of the exact solve, on the way up and on the way down."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from upsweep.core.mesh import MARGIN
from upsweep.core.region import Region, StepTile
from upsweep.core.seeds import stream
from upsweep.core.tree_plan import Box
from upsweep.kernels.field.data import FieldData
from upsweep.kernels.field.graded import REACH
from upsweep.kernels.field.model import FieldModel
from upsweep.kernels.field.patch import System, Trend, dot
from upsweep.kernels.field.shared import SensorErrors
from upsweep.kernels.tree.stencil import outer_products
from upsweep.kernels.tree.subtree import Subtree
from upsweep.tasks.field.output import FieldWriter, Sink, Solved, functionals
from upsweep.tasks.tree import Downward, Upward


def chunk_of(box: Box, whole: Region) -> Region:
    """A strip two pixels wide straddles the chunks' edge, so that a tile knows the pixels on both sides of its own."""
    return box.owned.shifted(box.radius - 1, box.radius - 1).clipped(whole)


class Factored(NamedTuple):
    """What a tile needs on the way down. It takes over 1 GB a megapixel, so it is made again unless there is room."""

    factors: np.ndarray
    whitened: np.ndarray
    log_amplitude: np.ndarray
    weight: np.ndarray


class _Tile:
    """A tile's subtree, factored."""

    def __init__(self, data: FieldData, model: FieldModel, box: Box, upward: bool = True) -> None:
        outer = box.region.grown(REACH).clipped(data.whole.grown(MARGIN))
        self.patch = data.piece(*outer.lines, outer, data.observations(outer, model), model)
        self.system = System(self.patch, model.coefficients)
        self.part = box.region.within(outer)
        self.subtree = Subtree(box, self.system.information[:, *self.part], informs=upward)
        vectors = self.system.vectors
        if sensors := model.get(SensorErrors):
            vectors = np.r_[
                vectors, self.system.footprints.spread(self.system.weights * sensors.modes(self.patch.data))
            ]
        self.whitened, self.share = self.subtree.up(vectors[:, *self.part])
        owned = box.owned.within(outer)
        self.prior_gram = dot(self.patch.regressors[:, *owned], self.system.vectors[1:, *owned])

    def upward(self) -> Upward:
        return Upward(self.subtree.rim_information, self.share, dot(self.whitened, self.whitened), self.prior_gram)

    def factored(self) -> Factored:
        maps = self.patch.log_amplitude[self.part], self.system.footprints.spread(self.system.weights)[self.part]
        return Factored(self.subtree.factors, self.whitened, *maps)


def sweep_up(data: FieldData, model: FieldModel, box: Box) -> Upward:
    return _Tile(data, model, box).upward()


def sweep_up_and_keep(data: FieldData, model: FieldModel, box: Box) -> tuple[Upward, Factored]:
    tile = _Tile(data, model, box)
    return tile.upward(), tile.factored()


def sweep_down(
    data: FieldData, model: FieldModel, trend: Trend, sink: Sink, step: int, seed: int,
    box: Box, above: Downward, kept: Factored | None,
) -> np.ndarray | None:  # fmt: skip
    factors, whitened, log_amplitude, weight = kept or _Tile(data, model, box, upward=False).factored()
    subtree = Subtree.restored(box, factors)
    solved = subtree.down(whitened, above.solved)
    modes, rng = trend.field_modes(solved), stream(seed, "subtree", *box.region)
    trend_noise = stream(seed, "trend").standard_normal((sink.samples, len(modes)))

    def draws(batch: range) -> np.ndarray:
        noise = rng.standard_normal((len(batch), *box.region.shape))
        return subtree.down(noise, above.draws[:, batch]) + np.tensordot(trend_noise[batch], modes, 1)

    covariance = subtree.inverse(above.covariance) + outer_products(modes, box.radius)
    chunk, mean = chunk_of(box, data.whole), trend.field_mean(solved)
    return sink.take(Solved(data, model, box.region, chunk, mean, covariance, log_amplitude, weight, draws), step)


def sweep_functionals(data: FieldData, model: FieldModel, to: FieldWriter, step: int, count: int, box: Box) -> Upward:
    """Carries the system's vectors up, and then the functionals. Their products are all that is needed."""
    tile = _Tile(data, model, box)
    terms = to.terms(StepTile(step, chunk_of(box, data.whole))).load_arrays()["terms"]
    present, first = np.unique(terms["index"]), len(tile.whitened)
    whitened, share = tile.subtree.up(functionals(data.mesh.on_lines(*box.region.lines), terms, present), whole=True)
    whitened, places = np.concatenate([tile.whitened, whitened]), np.r_[:first, first + present]
    shares, products = np.zeros((box.rim_size, first + count)), np.zeros((first + count,) * 2)
    shares[:, places], products[np.ix_(places, places)] = np.hstack([tile.share, share]), dot(whitened, whitened)
    return Upward(tile.subtree.rim_information, shares, products, tile.prior_gram)
