"""The labels that make a coast a barrier: one for each body of water, and 0 for land."""

from __future__ import annotations

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.csgraph import connected_components

from upsweep.storage.inputs.waterways import Waterways

# In pixels. The sea on two sides of so small an island is alike, and so small a pond is no sea of its own.
_ISLET, _POND = 6, 64


def basin_labels(
    sea: np.ndarray, lakes: np.ndarray, wanted: np.ndarray, ways: Waterways | None, reach: float, wraps: bool
) -> np.ndarray:
    """`sea` and `lakes` are true of the pixels' centres. The coast may be wrong by `reach` pixels."""
    wet = sea.copy()
    if ways:
        # A pixel that is mostly land may still carry a strait.
        wet.flat[ways.pixels[ways.main > 0]] = True
    wet &= ~lakes
    labels = _seas(wet, wanted, ways, wraps)
    labels *= np.bincount(labels[wanted], minlength=labels.max() + 1)[labels] > 0
    labels[lakes] = labels.max() + 1
    ponds = (np.bincount(labels.ravel()) <= _POND)[labels] & (reach >= 1)
    labels = _joined(labels, wanted & (~(wet | lakes) | ponds), reach + 1.5)
    # What is left lies between two seas, or far from any.
    alone = wanted & (labels == 0)
    labels[alone] = labels.max() + ndimage.label(alone)[0][alone]
    return _without_islets(labels)


def _seas(wet: np.ndarray, wanted: np.ndarray, ways: Waterways | None, wraps: bool) -> np.ndarray:
    cuts, sizes = ways.cuts() if ways else np.zeros((2, 2, 0), int)
    labels = _components(wet, cuts, wraps)
    # Where one sea lies on both sides of an isthmus, only a pixel of another label can keep them apart.
    ranks = sizes + wanted.flat[cuts] * sizes.max(initial=0)
    for pair in np.argsort(ranks.min(axis=0), kind="stable"):
        if labels.flat[cuts[0, pair]] == labels.flat[cuts[1, pair]]:
            labels.flat[cuts[ranks[:, pair].argmin(), pair]] = 0
    return labels


def _components(wet: np.ndarray, cuts: np.ndarray, wraps: bool) -> np.ndarray:
    """Pixels at a cut are nodes of their own, and the others are taken a connected part at a time."""
    apart = np.zeros(wet.shape, bool)
    apart.flat[cuts] = True
    nodes, count = ndimage.label(wet & ~apart)
    nodes[apart & wet] = count + 1 + np.arange(singles := int((apart & wet).sum()))
    count += singles + 1
    sides = [(nodes[:-1], nodes[1:]), (nodes[:, :-1], nodes[:, 1:]), *[(nodes[:, -1], nodes[:, 0])] * wraps]
    ends = np.hstack([np.array([a[kept := (a != b) & (a > 0) & (b > 0)], b[kept]], np.int64) for a, b in sides])
    ends = ends[:, ~np.isin([count, 1] @ ends, [count, 1] @ nodes.flat[cuts])]
    links = sparse.csr_array((np.ones(ends.shape[1], bool), tuple(ends)), shape=(count, count))
    return connected_components(links, directed=False)[1][nodes]


def _joined(labels: np.ndarray, strays: np.ndarray, reach: float) -> np.ndarray:
    """Each stray pixel joins the nearest water within reach, by a channel if it must."""
    if not strays.any() or not (water := (labels > 0) & ~strays).any():
        return labels
    ends = ndimage.distance_transform_edt(~water, return_distances=False, return_indices=True)[:, strays]
    at = np.array(np.nonzero(strays))
    close = np.hypot(*(ends - at)) <= reach
    at, ends = at[:, close], ends[:, close]
    theirs, channel = labels[*ends], np.zeros_like(labels)
    while (left := ends - at).any():
        channel[*at] = theirs
        axis, each = np.abs(left).argmax(axis=0), np.arange(at.shape[1])
        at[axis, each] += np.sign(left[axis, each])
    # A pond that one channel reaches is joined whole.
    renamed, ponds = np.arange(labels.max() + 1), strays & (labels > 0) & (channel > 0)
    renamed[labels[ponds]] = channel[ponds]
    return np.where(water, labels, np.where(channel > 0, channel, renamed[labels])).astype(np.int32)


def _without_islets(labels: np.ndarray) -> np.ndarray:
    # Land that reaches the grid's edge may go on beyond it.
    land = ndimage.label(np.pad(labels == 0, 1, constant_values=True), np.ones((3, 3)))[0]
    small = np.bincount(land.ravel()) <= _ISLET
    small[[0, land[0, 0]]], land = False, land[1:-1, 1:-1]
    if not (islets := small[land]).any():
        return labels
    # Each takes the label of the largest water around it.
    by_size = np.argsort(np.bincount(labels[labels > 0], minlength=1), kind="stable").astype(np.int32)
    around = np.zeros(len(small), np.int32)
    np.maximum.at(around, land[islets], ndimage.maximum_filter(np.argsort(by_size)[labels], 3)[islets])
    return np.where(islets, by_size[around][land], labels)
