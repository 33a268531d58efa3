"""Index tables for the subtree of one tile. Nodes of one shape are one kind, and share their maps."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from upsweep.core.region import Region
from upsweep.core.tree_plan import BOTTOM, TOP, Box, elimination_flops
from upsweep.kernels.tree.stencil import offsets

LEAF_PIXELS = 24

# Columns of `Layout.kinds`. A leaf's entries run from ENTRIES to END; those before SQUARE are in its panel.
OWN, RIM, PIXELS, ENTRIES, SQUARE, END = range(6)
# Columns of `Layout.nodes`. FACTOR, SLOT, FIRST and SECOND are offsets: of the node's factor, and of its
# square and its children's in the workspace. A leaf has FIRST = -1.
KIND, ORIGIN, FACTOR, SLOT, FIRST, SECOND = range(6)


class Layout(NamedTuple):
    nodes: np.ndarray  # children before parents
    kinds: np.ndarray
    runs: np.ndarray  # (kind, child, run, 2)
    pixels: np.ndarray  # each kind's own and rim pixels, as flat offsets from its origin
    entries: np.ndarray  # (place in the flat stencil, place in the panel or square)
    factor_size: int
    workspace_size: int
    flops: float

    @property
    def rim_pixels(self) -> np.ndarray:
        own, rim, start = self.kinds[self.nodes[-1, KIND], [OWN, RIM, PIXELS]]
        return self.pixels[start + own : start + own + rim]


class _Kind(NamedTuple):
    own: int
    pixels: np.ndarray  # (2, own + rim): rows and columns
    children: tuple[Box, ...]
    runs: np.ndarray
    entries: np.ndarray  # (4, n): plane, row, column, place; the panel's come first
    panel_entries: int


def padded_runs(parent: Box, child: Box) -> np.ndarray:
    runs = parent.runs_of(child)
    return np.array(runs + [(0, 0)] * (3 - len(runs)), np.int64)


@lru_cache(maxsize=4096)
def _pixels_of(region: Region, by_columns: bool) -> np.ndarray:
    height, width = region.shape
    count = np.arange(region.size)
    rows, columns = np.divmod(count, height)[::-1] if by_columns else np.divmod(count, width)
    return np.array([rows + region.y0, columns + region.x0])


@lru_cache(maxsize=64)
def _owned_couplings(owned: Region, region: Region, radius: int) -> np.ndarray:
    """(plane, y, x, other y, other x) of each pair whose top-left corner is in `owned`."""
    plane, y, x = np.indices((len(offsets(radius)), *owned.shape)).reshape(3, -1)
    dy, dx = np.array(offsets(radius)).T[:, plane]
    x = x + np.maximum(-dx, 0)
    fits = (y + dy < region.y1) & (np.maximum(x, x + dx) < region.x1)
    return np.array([plane, y, x, y + dy, x + dx])[:, fits]


def _leaf(box: Box, rim: list[np.ndarray]) -> _Kind:
    own, size = box.inside.size, box.region.size
    pixels = np.hstack([_pixels_of(box.inside, False), *rim])
    position = np.empty(box.region.shape, np.int64)
    position[*pixels] = np.arange(size)
    plane, y, x, other_y, other_x = _owned_couplings(box.owned, box.region, box.radius)
    one, other = position[y, x], position[other_y, other_x]
    row, column = np.maximum(one, other), np.minimum(one, other)
    in_panel = column < own
    place = np.where(in_panel, column * size + row, (column - own) * (size - own) + row - own)
    entries = np.array([plane, y, x, place])[:, np.argsort(~in_panel, kind="stable")]
    return _Kind(own, pixels, (), np.zeros((2, 3, 2), np.int64), entries, int(in_panel.sum()))


@lru_cache(maxsize=8192)
def _kind(box: Box, leaf_pixels: int) -> _Kind:
    rim = [_pixels_of(region, side in (TOP, BOTTOM)) for side, region in box.rims().items()]
    inside = box.inside
    axis = int(inside.shape[1] > inside.shape[0])
    if inside.size <= leaf_pixels or inside.shape[axis] < box.radius + 2:
        return _leaf(box, rim)
    children = box.split(axis, inside[2 * axis] + (inside.shape[axis] - box.radius) // 2)
    strip = _pixels_of(next(iter(children[0].rims().values())), axis == 0)
    runs = np.array([padded_runs(box, child) for child in children])
    return _Kind(strip.shape[1], np.hstack([strip, *rim]), children, runs, np.zeros((4, 0), np.int64), 0)


@lru_cache(maxsize=48)
def layout_of(box: Box, leaf_pixels: int = LEAF_PIXELS) -> Layout:
    """The tables for a box whose region starts at (0, 0)."""
    height, width = box.region.shape
    kinds: list[_Kind] = []
    subtrees: dict[Box, np.ndarray] = {}

    def subtree(node: Box) -> np.ndarray:
        """Rows of (kind, origin, depth, which child), children before parents."""
        if node not in subtrees:
            kind, parts = _kind(node, leaf_pixels), []
            for which, child in enumerate(kind.children):
                shift = np.array([0, child.region.y0 * width + child.region.x0, 1, 0])
                parts.append(subtree(child.at_origin()) + shift)
                parts[-1][-1, 3] = which
            subtrees[node] = np.vstack([*parts, [[len(kinds), 0, 0, 0]]])
            kinds.append(kind)
        return subtrees[node]

    kind_of, origin, depth, which = subtree(box).T
    own, size, entry_count, in_panel = np.array(
        [(kind.own, kind.pixels.shape[1], kind.entries.shape[1], kind.panel_entries) for kind in kinds]
    ).T
    rim, end = size - own, np.cumsum(entry_count)
    start = end - entry_count

    # Each depth has room for the squares of two siblings, which is all that is alive at once.
    room = np.zeros(depth.max() + 2, np.int64)
    np.maximum.at(room, depth, rim[kind_of] ** 2)
    base = np.cumsum(2 * room) - 2 * room
    factor_sizes = (own * size)[kind_of]
    first = np.where(entry_count[kind_of] > 0, -1, base[depth + 1])
    slot = base[depth] + which * room[depth]
    nodes = [kind_of, origin, np.cumsum(factor_sizes) - factor_sizes, slot, first, first + room[depth + 1]]

    plane, y, x, place = np.hstack([kind.entries for kind in kinds])
    rows, columns = np.hstack([kind.pixels for kind in kinds])
    return Layout(
        nodes=np.column_stack(nodes),
        kinds=np.column_stack([own, rim, np.cumsum(size) - size, start, start + in_panel, end]),
        runs=np.array([kind.runs for kind in kinds]),
        pixels=rows * width + columns,
        entries=np.column_stack([(plane * height + y) * width + x, place]).astype(np.uint32),
        factor_size=int(factor_sizes.sum()),
        workspace_size=int(2 * room.sum()),
        flops=float(np.sum(elimination_flops(own[kind_of], rim[kind_of]))),
    )
