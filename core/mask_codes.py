"""What a cloud mask says of a pixel, as one small number. Every kind of mask is reduced to these codes."""

from __future__ import annotations

from typing import Literal

import numpy as np

MaskKind = Literal["continuous", "classes", "binary", "counts"]

UNSEEN = 0
# Counts are of the pixels in a box of this side.
BOX = 5
# The operational product calls a pixel clear above this confidence.
CLEAR_ABOVE = 0.95

# A confidence Q is binned in -log(1 - Q), in which both of the paper's Beta laws are exponential.
_BIN = -np.log(1 - CLEAR_ABOVE) / 45
_EDGES = {
    "continuous": np.r_[_BIN * np.arange(253), np.inf],
    "classes": np.r_[-np.log1p(-np.array([0, 0.66, CLEAR_ABOVE, 0.99])), np.inf],
}
_SEEN, _CLEAR = np.tril_indices(BOX**2 + 1)


def code_count(kind: MaskKind) -> int:
    return {"continuous": 256, "classes": 5, "binary": 3, "counts": len(_SEEN)}[kind]


def edges(kind: MaskKind) -> np.ndarray:
    """Of the bins between a confidence of 0 and one of 1, as -log(1 - Q)."""
    return _EDGES[kind]


def encode(kind: MaskKind, values: np.ndarray, seen: np.ndarray | None = None) -> np.ndarray:
    """From confidences, classes, 0 and 1, or counts of clear pixels among `seen`; NaN is unseen."""
    known = np.nan_to_num(values).astype(np.float64)
    if seen is not None:
        codes = seen.astype(np.int64) * (seen.astype(np.int64) + 1) // 2 + known
    elif kind == "continuous":
        bins = np.ceil(-np.log1p(-np.where(known < 1, known, 0)) / _BIN - 1e-9)
        codes = np.select([known == 0, known == 1], [1, 255], 1 + np.clip(bins, 1, 253))
    else:
        codes = 1 + known
    return np.where(np.isnan(values), UNSEEN, codes).astype(np.uint16)


def tallies(kind: MaskKind) -> tuple[np.ndarray, np.ndarray]:
    """For each code, the pixels that were seen and those of them that the operational rule calls clear."""
    if kind == "counts":
        return _SEEN, _CLEAR
    codes = np.arange(code_count(kind))
    return (codes != UNSEEN) * 1, (codes >= {"continuous": 47, "classes": 3, "binary": 2}[kind]) * 1


def pixels_per_cell(kind: MaskKind) -> int:
    return BOX**2 if kind == "counts" else 1
