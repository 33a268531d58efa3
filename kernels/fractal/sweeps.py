"""Both sweeps of shifted quadtrees, over any part of the grid.

A tree's nodes are numbered from its own corner: pixel (y, x) lies in node ((y, x) + offset) >> scale.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from upsweep.core.region import Region, Shape
from upsweep.kernels.field.white_noise import keyed_normals
from upsweep.kernels.fractal import planes
from upsweep.kernels.fractal.model import Model
from upsweep.kernels.fractal.steps import add_to_pixels, binned, merged, refined

# Of a pixel's own step. An exact slope would have no finite information.
_LEAST_SLOPE_VARIANCE = 1e-4
_NO_NOISE = np.zeros((0, 0, 0))


class Layer(NamedTuple):
    """What the data below them say of some nodes of one scale: a precision, a mean, and for planes seven maps more."""

    scale: int
    nodes: Region
    known: np.ndarray

    @property
    def precision(self) -> np.ndarray:
        return self.known[0]

    @property
    def mean(self) -> np.ndarray:
        return self.known[1]

    def part(self, nodes: Region) -> Layer:
        return Layer(self.scale, nodes, self.known[:, *nodes.within(self.nodes)])

    def in_tree(self, offset: Shape) -> Layer:
        return self._replace(nodes=self.nodes.shifted(*offset))


class Readings(NamedTuple):
    """The measurements in a region, each of the node of `scale` that holds its row and column.

    Those count from the region's corner. `slopes` are maps: along y, along x, and the variance of each.
    """

    region: Region
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    variances: np.ndarray
    scale: int = 0
    slopes: np.ndarray | None = None

    @classmethod
    def of_maps(cls, region: Region, values: np.ndarray, sds: np.ndarray) -> Readings:
        """From (layers, rows, columns), with NaN in gaps."""
        _, rows, columns = np.nonzero(seen := ~np.isnan(values))
        return cls(region, rows, columns, values[seen], sds[seen] ** 2)

    def pixels(self, model: Model, own: Shape | None = None) -> tuple[Layer, float]:
        """And the share of the log likelihood that no tree changes, for the first `own` rows and columns."""
        own, known = own or self.region.shape, np.zeros((model.numbers, *self.region.shape))
        share = binned(*self[1:5], model.noise_sd**2, known, *own)
        if model.tilt and self.slopes is not None:
            seen = np.isfinite(self.slopes[:2] + self.slopes[2:])
            values = np.where(seen, self.slopes[:2], 0)
            variances = np.maximum(np.where(seen, self.slopes[2:], 1), _LEAST_SLOPE_VARIANCE * model.variance(0))
            known[[4, 6]], known[7:] = seen / variances, values / variances
            share -= (values * known[7:] + seen * np.log(2 * np.pi * variances))[:, : own[0], : own[1]].sum() / 2
        return Layer(0, self.region, known), share

    def only(self, kept: np.ndarray) -> Readings:
        rows, columns, values, variances = (each[kept] for each in self[1:5])
        return self._replace(rows=rows, columns=columns, values=values, variances=variances)

    def added(self, layer: Layer, model: Model, offset: Shape) -> tuple[Layer, float]:
        """Coarse measurements, taken into the layer of their scale; and their share of the log likelihood."""
        (y, _, x, _), nodes = self.region.shifted(*offset), layer.nodes
        rows, columns = ((self.rows + y) >> self.scale) - nodes.y0, ((self.columns + x) >> self.scale) - nodes.x0
        kept = Region.of(nodes.shape).holds(rows, columns)
        # A coarse pixel is the mean of fine ones, which strays from their node by the mean of the steps between.
        stray = sum(model.variance(scale) / 4 ** (self.scale - scale) for scale in range(self.scale))
        inside = self._replace(region=nodes, rows=rows, columns=columns, variances=self.variances + stray).only(kept)
        more, share = inside.pixels(model)
        known, total, miss = layer.known.copy(), layer.precision + more.precision, more.mean - layer.mean
        gain = np.divide(more.precision, total, out=np.zeros(nodes.shape), where=total > 0)
        weight, known[0], known[1] = gain * layer.precision, total, layer.mean + gain * miss
        if model.tilt:
            lean = layer.known[2:4]
            known[2:4] *= 1 - gain
            known[4:7] += weight * lean[[0, 0, 1]] * lean[[0, 1, 1]]
            known[7:] += weight * miss * lean
        return layer._replace(known=known), share - (weight * miss**2).sum() / 2


class Window(NamedTuple):
    """All that is known of a region, and where an estimate is wanted."""

    fine: Readings
    coarse: Readings | None
    wanted: np.ndarray


def upward(
    layer: Layer, model: Model, offset: Shape, coarse: Readings | None = None, top: int | None = None,
    scored: bool = True,
) -> tuple[list[Layer], float]:  # fmt: skip
    """The layers from this one to scale `top`, or else to the root, and their share of the log likelihood."""
    layers, total, least = [layer], 0.0, top or (coarse.scale if coarse else 1)
    while layer.scale < least or (top is None and layer.nodes.size > 1):
        nodes, steps = layer.nodes, model.steps(layer.scale, layer.nodes, offset)
        if model.tilt:
            known, share = planes.merged(layer.known, steps, *model.bending(layer.scale), nodes.y0 % 2, nodes.x0 % 2)
        else:
            known, share = merged(layer.precision, layer.mean, steps, nodes.y0 % 2, nodes.x0 % 2, scored)
        layer, more = Layer(layer.scale + 1, nodes.coarsened(2), known), 0.0
        if coarse and coarse.scale == layer.scale:
            layer, more = coarse.added(layer, model, offset)
        layers.append(layer)
        total += share + more
    if top is None and scored:
        # The root's level has a flat prior.
        total += math.log(2 * math.pi / layer.precision[0, 0]) / 2
        total += planes.root(layer.known, model.root_bend(layer.scale))[1] if model.tilt else 0
    return layers, total


def over(region: Region, offset: Shape, scale: int) -> Region:
    """The nodes that hold a region's pixels."""
    return region.shifted(*offset).coarsened(2**scale)


@dataclass(frozen=True, eq=False)
class Posterior:
    """On the region of `pixels`: the trees' average mean and covariance. `trees` hold scale 1 and up, to the root."""

    model: Model
    pixels: Layer
    trees: dict[Shape, list[Layer]]

    @classmethod
    def of(cls, pixels: Layer, model: Model, offsets: list[Shape], coarse: Readings | None = None) -> Posterior:
        """From the whole grid."""
        trees = {at: upward(pixels.in_tree(at), model, at, coarse, scored=False)[0][1:] for at in offsets}
        return cls(model, pixels, trees)

    def moments(self, scales: int = 0) -> list[tuple[np.ndarray, np.ndarray]]:
        """The estimate and variance of each pixel, and of the nodes that hold it at so many scales above."""
        region, pixels = self.pixels.nodes, self.pixels
        sums = np.zeros((scales + 1, 2, *region.shape))
        for offset in self.trees:
            found, (y, _, x, _) = self._descended(offset), region.shifted(*offset)
            self._add(sums[0], found[1], offset)
            for wanted, totals in enumerate(sums[1:], 1):
                scale = min(wanted, max(found))
                for total, values in zip(totals, found[scale][:: 3 if self.model.tilt else 1][:2], strict=True):
                    add_to_pixels(total, values, y % 2**scale, x % 2**scale, scale)
        sums /= len(self.trees)
        # The last step is linear, and the same in all trees, so it can follow the averaging.
        sums[0] = refined(*sums[0], pixels.precision, pixels.mean, self.model.steps(0, region, (0, 0)), 0, 0, 0)
        return [(estimate, variance) for estimate, variance in sums]

    def deviation(self, key: int) -> np.ndarray:
        """A draw of the error. Its noise is keyed by node, so that tiles agree on the nodes that they share."""
        total = np.zeros((2, *self.pixels.nodes.shape))
        for tree, offset in enumerate(self.trees, 1):
            self._add(total, self._drawn(key, tree, offset), offset)
        noise = _noise(key, 0, self.pixels, 1)[0]
        return self._stepped(total[0] / math.sqrt(len(self.trees)), self.pixels, (0, 0), noise)

    def _descended(self, offset: Shape) -> dict[int, np.ndarray]:
        """One tree's estimates at each scale."""
        root, model = self.trees[offset][-1], self.model
        if model.tilt:
            found = {root.scale: planes.root(root.known, model.root_bend(root.scale))[0]}
        else:
            found = {root.scale: np.array([root.mean, 1 / root.precision])}
        for layer in self._below_root(offset):
            above, nodes = found[layer.scale + 1], layer.nodes
            if model.tilt:
                found[layer.scale] = self._planes_below(above, layer, offset, _NO_NOISE)
            else:
                steps = model.steps(layer.scale, nodes, offset)
                found[layer.scale] = refined(*above, *layer.known, steps, nodes.y0 % 2, nodes.x0 % 2, 1)
        return found

    def _drawn(self, key: int, tree: int, offset: Shape) -> np.ndarray:
        """One tree's errors just above the pixels."""
        root, model = self.trees[offset][-1], self.model
        if model.tilt:
            draw = planes.root(root.known, model.root_bend(root.scale), _noise(key, tree, root, 3))[0]
        else:
            draw = _noise(key, tree, root, 1) / np.sqrt(root.precision)
        for layer in self._below_root(offset):
            if model.tilt:
                draw = self._planes_below(draw, layer, offset, _noise(key, tree, layer, 4))
            else:
                parents = np.zeros(layer.nodes.shape)
                add_to_pixels(parents, draw[0], layer.nodes.y0 % 2, layer.nodes.x0 % 2, 1)
                draw = self._stepped(parents, layer, offset, _noise(key, tree, layer, 1))
        return draw

    def _planes_below(self, above: np.ndarray, layer: Layer, offset: Shape, noise: np.ndarray) -> np.ndarray:
        steps, (y, _, x, _) = self.model.steps(layer.scale, layer.nodes, offset), layer.nodes
        children: np.ndarray = planes.refined(
            above, layer.known, steps, *self.model.bending(layer.scale), y % 2, x % 2, noise
        )
        return children

    def _add(self, totals: np.ndarray, parents: np.ndarray, offset: Shape) -> None:
        """What the nodes just above the pixels say of them."""
        y, _, x, _ = self.pixels.nodes.shifted(*offset)
        if self.model.tilt:
            planes.add_to_pixels(totals, parents, y % 2, x % 2)
        else:
            for total, values in zip(totals, parents, strict=False):
                add_to_pixels(total, values, y % 2, x % 2, 1)

    def _below_root(self, offset: Shape) -> list[Layer]:
        return [layer.part(over(self.pixels.nodes, offset, layer.scale)) for layer in self.trees[offset][-2::-1]]

    def _stepped(self, parents: np.ndarray, layer: Layer, offset: Shape, noise: np.ndarray) -> np.ndarray:
        steps = self.model.steps(layer.scale, layer.nodes, offset)
        kept = 1 / (1 + steps * layer.precision)
        return kept * parents + np.sqrt(kept * steps) * noise


def _noise(key: int, tree: int, layer: Layer, count: int) -> np.ndarray:
    (rows, columns), which = layer.nodes.lines, np.arange(count)[:, None, None]
    return keyed_normals(key, np.array([tree]), 4 * layer.scale + which, rows[:, None], columns)
