"""Measurements a region at a time, and what one pass over them finds."""

from __future__ import annotations

import hashlib
from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from upsweep.core.region import Region, Shape, chunks
from upsweep.storage.inputs.sample import Sample

_READ_SIDE = 1024


class Block(NamedTuple):
    """A region of the measurements. Values and sds are (layers, rows, columns), and NaN together."""

    values: np.ndarray
    sds: np.ndarray
    covariates: np.ndarray
    wanted: np.ndarray


@dataclass(frozen=True, eq=False)
class Survey:
    """`mean` and `covariance` are of (value, y, x, covariates...) over the measurements."""

    digest: str
    count: int
    mean: np.ndarray
    covariance: np.ndarray
    seen: np.ndarray  # measured pixels in each square of COUNT_BLOCK
    gaps: np.ndarray  # likewise, pixels that are wanted but not measured
    dropped: Counter[str]
    unexplained: int  # pixels that a missing covariate leaves without an estimate
    extremes: Counter[float]  # the few lowest and highest values
    stated_range: tuple[float, float]
    sample: Sample
    is_finer: bool = False  # whether most measured pixels are measured at several places

    @property
    def is_constant(self) -> bool:
        return len(self.extremes) == 1


def read_regions(shape: Shape, layers: int) -> list[Region]:
    """Large enough that compressed chunks are seldom unpacked twice; smaller if there are many layers."""
    return chunks(shape, _READ_SIDE if layers <= 8 else _READ_SIDE // 4)


def hash_block(digest: hashlib._Hash, block: Block) -> None:
    for array in block:
        digest.update(array.tobytes())
