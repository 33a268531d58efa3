"""The fractal prior's sweeps: tiles go up to blocks, the blocks merge, and tiles come down from the root.

Shifted trees put their blocks across the tiles' edges, so a tile reads up to one block beyond itself.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from upsweep.core.region import Region, Shape
from upsweep.core.seeds import stream
from upsweep.kernels.fractal.sweeps import Layer, Posterior, over, upward
from upsweep.storage.location import Location
from upsweep.storage.results.draft import Draft
from upsweep.storage.results.template import STACK_CHUNK, MapLayout
from upsweep.tasks.fractal.data import FractalInput
from upsweep.tasks.fractal.fit import Fitted


@dataclass(frozen=True, eq=False)
class Forest:
    """The trees over a grid. Their blocks are the nodes of scale `top`."""

    data: FractalInput
    saved: Location
    offsets: list[Shape]
    top: int
    scratch: Location

    def file(self, kind: str, tile: Region) -> Location:
        return self.scratch / kind / f"{tile.label}.npz"

    def owned(self, tile: Region, offset: Shape) -> Region:
        """The blocks whose first pixel on the grid is the tile's."""
        blocks, before = over(tile, offset, self.top), over(Region(0, tile.y0, 0, tile.x0), offset, self.top)
        return blocks._replace(y0=before.y1 if tile.y0 else blocks.y0, x0=before.x1 if tile.x0 else blocks.x0)

    def under(self, blocks: Region, pixels: Layer, offset: Shape) -> Layer:
        pixels = pixels.in_tree(offset)
        return pixels.part(Region(*(edge << self.top for edge in blocks)).clipped(pixels.nodes))


def sweep_up(forest: Forest, tile: Region) -> None:
    model, reach = Fitted.load(forest.saved).model, 2**forest.top - 1
    window = forest.data.read(tile._replace(y1=tile.y1 + reach, x1=tile.x1 + reach).clipped(forest.data.whole))
    pixels, share = window.fine.pixels(model, tile.shape)
    shares, roots = np.full(len(forest.offsets), share), []
    for tree, offset in enumerate(forest.offsets):
        if (blocks := forest.owned(tile, offset)).size:
            layers, share = upward(forest.under(blocks, pixels, offset), model, offset, window.coarse, forest.top)
            shares[tree] += share
            roots.append(layers[-1])
    forest.file("roots", tile).save_arrays(shares=shares, layers=_packed(roots))


def merge(forest: Forest, tiles: list[Region], unfinished: list[Region]) -> float:
    """Leaves each unfinished tile its ancestors in every tree, and gives the trees' mean log likelihood."""
    model, offsets = Fitted.load(forest.saved).model, forest.offsets
    everything = [over(forest.data.whole, offset, forest.top) for offset in offsets]
    tops = [Layer(forest.top, nodes, np.empty((model.numbers, *nodes.shape))) for nodes in everything]
    shares, trees = np.zeros(len(offsets)), []
    for tile in tiles:
        saved = forest.file("roots", tile).load_arrays()
        shares += saved["shares"]
        roots = _Unpacking(saved["layers"], model.numbers)
        for top, offset in zip(tops, offsets, strict=True):
            root = roots.next(top.scale, forest.owned(tile, offset))
            top.part(root.nodes).known[:] = root.known
    for tree, (top, offset) in enumerate(zip(tops, offsets, strict=True)):
        layers, share = upward(top, model, offset)
        shares[tree] += share
        trees.append(layers)
    for tile in unfinished:
        pairs = zip(trees, offsets, strict=True)
        ancestors = [layer.part(over(tile, offset, layer.scale)) for layers, offset in pairs for layer in layers]
        forest.file("ancestors", tile).save_arrays(roots=[t[-1].scale for t in trees], layers=_packed(ancestors))
    return float(shares.mean())


def solved(forest: Forest, found: Fitted, tile: Region) -> tuple[Posterior, np.ndarray]:
    """And where an estimate is wanted."""
    around = tile.grown(2**forest.top - 1).clipped(forest.data.whole)
    window, saved = forest.data.read(around), forest.file("ancestors", tile).load_arrays()
    pixels, ancestors, trees = window.fine.pixels(found.model)[0], _Unpacking(saved["layers"], found.model.numbers), {}
    for offset, root in zip(forest.offsets, saved["roots"].tolist(), strict=True):
        below = forest.under(over(tile, offset, forest.top), pixels, offset)
        trees[offset] = upward(below, found.model, offset, window.coarse, forest.top, scored=False)[0][1:-1]
        trees[offset] += [ancestors.next(scale, over(tile, offset, scale)) for scale in range(forest.top, root + 1)]
    return Posterior(found.model, pixels.part(tile), trees), window.wanted[tile.within(around)]


def sweep_down(
    forest: Forest, tile: Region, store: Draft, layout: MapLayout, name: str, scales: int, samples: int, seed: int
) -> None:
    found = Fitted.load(forest.saved)
    posterior, wanted = solved(forest, found, tile)
    (estimate, variance), *coarser = posterior.moments(scales)
    shown = stretch = np.where(wanted, 1.0, np.nan)
    if found.calibration:
        amplitude = found.model.roughness.at(0, tile, (0, 0)) if found.model.roughness else np.zeros(1)
        leverage = np.minimum(posterior.pixels.precision * variance, 1)
        stretch = shown * found.calibration.factor(np.sqrt(variance), amplitude, leverage)
    for suffix, values in forest.data.link.reported(shown * estimate, stretch * np.sqrt(variance)).items():
        store.write(layout, name + suffix, tile, values)
    if coarser:
        store.write(layout, f"{name}_scales", tile, shown * [means for means, _ in coarser])
        store.write(layout, f"{name}_scales_sd", tile, shown * np.sqrt([variances for _, variances in coarser]))
    for first in range(0, samples, STACK_CHUNK):
        keys = [int(stream(seed, "fractal", draw).integers(2**63)) for draw in range(samples)[first:][:STACK_CHUNK]]
        draws = np.array([estimate + stretch * posterior.deviation(key) for key in keys])
        store.write(layout, f"{name}_samples", tile, forest.data.link.back(draws), first)
    store.mark_done(tile)


def _packed(layers: list[Layer]) -> np.ndarray:
    """As one array, since a tile has hundreds of small layers."""
    return np.concatenate([np.zeros(0), *(layer.known.ravel() for layer in layers)])


@dataclass
class _Unpacking:
    rest: np.ndarray
    numbers: int

    def next(self, scale: int, nodes: Region) -> Layer:
        own, self.rest = np.split(self.rest, [self.numbers * nodes.size])
        return Layer(scale, nodes, own.reshape(self.numbers, *nodes.shape))
