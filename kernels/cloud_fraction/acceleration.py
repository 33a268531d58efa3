"""Anderson's acceleration of expectation propagation, whose plain sweeps creep where the sky is surely clear or not."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

DAMPING = 0.85
REMEMBERED = 3
_LEAST_SHARE = 0.2


def next_sites(sweeps: Sequence[tuple[np.ndarray, np.ndarray]], mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """From the last sweeps' sites and the changes that they asked for: the blend of them that would ask for least."""
    sites, changes = np.array(sweeps).swapaxes(0, 1)
    stepped = sites + DAMPING * changes
    if len(sweeps) == 1:
        return np.asarray(stepped[0])
    # So scaled, a change's square is about the divergence that it makes in its pixel's belief.
    misses = np.c_[changes[:, 0] * variance / np.sqrt(2), (changes[:, 1] - changes[:, 0] * mean) * np.sqrt(variance)]
    shares = np.linalg.lstsq(np.diff(misses, axis=0).T, misses[-1])[0]
    blend = stepped[-1] - np.tensordot(shares, np.diff(stepped, axis=0), 1)
    # No precision may turn negative.
    return np.where(blend[0] >= _LEAST_SHARE * stepped[-1, 0], blend, stepped[-1])
