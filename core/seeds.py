"""Random streams that follow from the user's seed and a position, never from a worker or an order."""

import zlib

import numpy as np


def stream(seed: int, purpose: str, *position: int) -> np.random.Generator:
    key = (zlib.crc32(purpose.encode()), *(int(p) % 2**32 for p in position))
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))
