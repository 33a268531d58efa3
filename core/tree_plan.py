"""The geometry of the tree: boxes cut in two by strips.

A node is a box of pixels. Along each side that it shares with a neighbour lies a rim, as wide as the
stencil's radius, which some ancestor eliminates. Its two children overlap in one strip, which it
eliminates itself. Rims are listed youngest first and a corner goes with the older of its two sides. So
a child's rim begins with its parent's strip, and the rest is at most three runs of its parent's rim.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from upsweep.core.region import Region, Shape

TOP, BOTTOM, LEFT, RIGHT = range(4)


class Box(NamedTuple):
    """A node's pixels. `ages` ranks the top, bottom, left and right rims: 1 is youngest, 0 is none."""

    region: Region
    radius: int
    ages: tuple[int, ...] = (0, 0, 0, 0)

    @property
    def inside(self) -> Region:
        """The pixels that this node and its descendants eliminate."""
        top, bottom, left, right = (self.radius * (age > 0) for age in self.ages)
        y0, y1, x0, x1 = self.region
        return Region(y0 + top, y1 - bottom, x0 + left, x1 - right)

    @property
    def owned(self) -> Region:
        """The inside with the top and left rims. These regions tile the grid without overlap."""
        return self.region._replace(y1=self.inside.y1, x1=self.inside.x1)

    @property
    def rim_size(self) -> int:
        return self.region.size - self.inside.size

    def at_origin(self) -> Box:
        return self._replace(region=Region.of(self.region.shape))

    def rims(self) -> dict[int, Region]:
        """Each side's pixels, youngest side first."""
        return _rims(self)

    def split(self, axis: int, at: int) -> tuple[Box, Box]:
        """The two children, when the strip starts at row (axis 0) or column (axis 1) `at`."""
        children = []
        for side, edge in ((2 * axis + 1, at + self.radius), (2 * axis, at)):
            bounds, ages = list(self.region), [age and age + 1 for age in self.ages]
            bounds[side], ages[side] = edge, 1
            order = sorted({0, *ages})
            children.append(Box(Region(*bounds), self.radius, tuple(order.index(age) for age in ages)))
        return children[0], children[1]

    def strip_size(self, axis: int) -> int:
        return self.radius * self.inside.shape[1 - axis]

    def runs_of(self, child: Box) -> list[tuple[int, int]]:
        """Where a child's rim, after the shared strip, lies in this rim: (start, length) of each run."""
        starts, total = {}, 0
        for side, rim in self.rims().items():
            starts[side], total = (total, rim), total + rim.size
        runs = []
        for side, rim in list(child.rims().items())[1:]:
            start, whole = starts[side]
            along = rim.x0 - whole.x0 if side in (TOP, BOTTOM) else rim.y0 - whole.y0
            runs.append((start + along * self.radius, rim.size))
        return runs


@lru_cache(maxsize=256)
def _rims(box: Box) -> dict[int, Region]:
    outer, inner, rims = box.region, box.inside, {}
    for age, side in sorted((age, side) for side, age in enumerate(box.ages) if age):
        y0, y1, x0, x1 = (outer[i] if box.ages[i] < age else inner[i] for i in range(4))
        low, high = sorted((outer[side], inner[side]))
        rims[side] = Region(low, high, x0, x1) if side in (TOP, BOTTOM) else Region(y0, y1, low, high)
    return rims


def elimination_flops(own: int, rim: int) -> float:
    """Cholesky, triangular solve and symmetric update of one node."""
    return own**3 / 3 + own**2 * rim + own * rim**2


@dataclass(frozen=True)
class Node:
    """A node of the top of the tree: a merge, or (without children) a tile that is one task's subtree."""

    box: Box
    axis: int = 0
    children: tuple[Node, ...] = ()

    @property
    def strip_size(self) -> int:
        return self.box.strip_size(self.axis)

    def upward(self) -> Iterator[Node]:
        """Every node, children before parents."""
        for child in self.children:
            yield from child.upward()
        yield self

    def tiles(self) -> list[Node]:
        return [node for node in self.upward() if not node.children]

    def alone(self) -> Node:
        """This node and its children's boxes: all that one merge needs to know."""
        return Node(self.box, self.axis, tuple(Node(child.box) for child in self.children))


def plan_tree(
    shape: Shape, radius: int, tile: int, margin: int = 0, phase: Shape = (0, 0), wraps: bool = False, lead: int = 0
) -> Node:
    """Cut a grid, with `margin` more pixels all round, `lead` pixels before `phase` plus multiples of `tile`.

    A grid that wraps has a left and a right rim, which are the same pixels, in place of those margins.
    """

    def grow(box: Box) -> Node:
        inside = box.inside
        for axis in sorted((0, 1), key=lambda axis: -inside.shape[axis]):
            low, high = inside[2 * axis], inside[2 * axis + 1]
            edges = range(phase[axis] % tile or tile, shape[axis], tile)
            cuts = [at - lead for at in edges if low < at - lead < high - radius]
            if cuts:
                at = min(cuts, key=lambda at: abs(2 * at + radius - low - high))
                return Node(box, axis, tuple(grow(child) for child in box.split(axis, at)))
        return Node(box)

    region = Region.of(shape).grown(margin)
    if wraps:
        return grow(Box(region._replace(x0=-lead, x1=shape[1] - lead + radius), radius, (0, 0, 1, 2)))
    return grow(Box(region, radius))
