"""Slow, plain algebra that the fast paths must equal. It shares no code with them."""

import numpy as np


def dense_stencil(stencil):
    count, ny, nx = stencil.shape
    reach = range(-2, 3) if count == 13 else range(-1, 2)
    steps = [(dy, dx) for dy in reach for dx in reach if dy > 0 or (dy == 0 and dx >= 0)]
    matrix = np.zeros((ny * nx, ny * nx))
    for plane, (dy, dx) in zip(stencil, steps, strict=True):
        for y, x in np.ndindex(ny, nx):
            if y + dy < ny and 0 <= x + dx < nx:
                p, q = y * nx + x, (y + dy) * nx + x + dx
                matrix[p, q] = matrix[q, p] = plane[y, x]
    return matrix


def assert_close(actual, expected, tolerance=1e-8):
    """Relative to the largest expected value, so that values near zero do not decide."""
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * np.abs(expected).max())
