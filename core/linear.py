"""Linear interpolation along one axis of an array."""

import numpy as np


def between(values: np.ndarray, places: np.ndarray, axis: int) -> np.ndarray:
    """At fractional indices, in the values' own precision. Beyond the ends, the end values hold."""
    places = np.clip(places, 0, values.shape[axis] - 1)
    first = places.astype(int)
    share = (places - first).astype(values.dtype).reshape((-1,) + (1,) * (values.ndim - 1 - axis % values.ndim))
    return (1 - share) * values.take(first, axis) + share * values.take(first + 1, axis, mode="clip")
