"""The lattice of cells on which heights are estimated, and the way between it and the pixels."""

from __future__ import annotations

import math

import numpy as np
from scipy import ndimage

from upsweep.kernels.compiling import compiled

CELL = 4


def cell_sums(values: np.ndarray) -> np.ndarray:
    rows = values[..., 0::CELL, :] + values[..., 1::CELL, :] + values[..., 2::CELL, :] + values[..., 3::CELL, :]
    return (rows[..., 0::CELL] + rows[..., 1::CELL] + rows[..., 2::CELL] + rows[..., 3::CELL]).astype(np.float64)


def nearby(values: np.ndarray, radius: int) -> np.ndarray:
    """Sums over the last two axes, weighted by a tent that is 1 at its centre and 0 just past `radius`."""
    tent = 1 - np.abs(np.arange(-radius, radius + 1)) / (radius + 1)
    for axis in (-2, -1):
        values = ndimage.correlate1d(values, tent, axis, mode="constant")
    return values


def ratio(top: np.ndarray, bottom: np.ndarray, otherwise: float = 0.0) -> np.ndarray:
    """`otherwise` where the divisor is not positive."""
    result = np.full(np.broadcast_shapes(np.shape(top), np.shape(bottom)), otherwise, np.result_type(top, bottom))
    return np.divide(top, bottom, out=result, where=bottom > 0)


def repeated(cells: np.ndarray) -> np.ndarray:
    return cells.repeat(CELL, axis=-2).repeat(CELL, axis=-1)


def blended(cells: np.ndarray) -> np.ndarray:
    """Bilinear, from cells without gaps to pixels."""
    pixels = np.empty((CELL * cells.shape[0], CELL * cells.shape[1]), np.float32)
    _blend(np.pad(cells.astype(np.float32, order="C"), 1, "edge"), np.empty((2, pixels.shape[1]), np.float32), pixels)
    return pixels


@compiled()
def _blend(cells: np.ndarray, lines: np.ndarray, pixels: np.ndarray) -> None:
    """`cells` have a border. `lines` is room for two of their rows, blended along."""
    for i in range(cells.shape[0]):
        new, old = i % 2, (i + 1) % 2
        for j in range(cells.shape[1] - 2):
            for q in range(CELL):
                offset = np.float32((q + 0.5) / CELL - 0.5)
                other = cells[i, j] if offset < 0 else cells[i, j + 2]
                lines[new, CELL * j + q] = cells[i, j + 1] + abs(offset) * (other - cells[i, j + 1])
        for p in range(CELL):
            y, share = CELL * i - 3 * CELL // 2 + p, np.float32((p + 0.5) / CELL)
            if 0 <= y < pixels.shape[0]:
                for x in range(pixels.shape[1]):
                    pixels[y, x] = lines[old, x] + share * (lines[new, x] - lines[old, x])


def filled(values: np.ndarray) -> np.ndarray:
    """Each NaN takes the nearest value, or 0 if there is none."""
    gaps = np.isnan(values)
    if gaps.all() or not gaps.any():
        return np.nan_to_num(values)
    rows, columns = (np.flatnonzero(~gaps.all(axis)) for axis in (1, 0))
    box = np.s_[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
    if not gaps[box].any():
        return np.pad(
            values[box], [(part.start, size - part.stop) for part, size in zip(box, gaps.shape, strict=True)], "edge"
        )
    return values[tuple(ndimage.distance_transform_edt(gaps, return_distances=False, return_indices=True))]


def cubic_weights() -> np.ndarray:
    """For each pixel of a cell along one axis, the Catmull-Rom weights of the five nearest cells."""
    gap = np.abs((np.arange(CELL)[:, None] + 0.5) / CELL - 0.5 - np.arange(-2, 3))
    return np.where(gap < 1, 1 - gap**2 * (2.5 - 1.5 * gap), -0.5 * (gap - 1) * np.minimum(gap - 2, 0) ** 2)


def spread(values: np.ndarray, heights: np.ndarray, jump: float) -> np.ndarray:
    """Cubic, from cells to pixels, and never across a gap or a jump in the heights."""
    pixels = np.full((CELL * values.shape[0], CELL * values.shape[1]), np.nan, np.float32)
    padded = (np.pad(np.array(plane, float, order="C"), 2, constant_values=np.nan) for plane in (values, heights))
    _spread(*padded, float(jump), cubic_weights().T.copy(), np.empty((5, 5)), np.empty((5, CELL)), pixels)
    return pixels


@compiled(fastmath={"contract"})
def _spread(
    values: np.ndarray, heights: np.ndarray, jump: float, weights: np.ndarray, steps: np.ndarray, partial: np.ndarray,
    pixels: np.ndarray,
) -> None:  # fmt: skip
    """The cells have a border of two."""
    for i in range(values.shape[0] - 4):
        for j in range(values.shape[1] - 4):
            value, height = values[i + 2, j + 2], heights[i + 2, j + 2]
            if math.isnan(height):
                continue
            for a in range(5):
                for b in range(5):
                    apart = 1 if 0 < a < 4 and 0 < b < 4 else 2
                    joined = abs(heights[i + a, j + b] - height) <= apart * jump
                    steps[a, b] = values[i + a, j + b] - value if joined else np.nan
            # A missing neighbour carries on the slope from the other side, or failing that, those along the axes.
            for a in range(5):
                for b in range(5):
                    if math.isnan(steps[a, b]):
                        steps[a, b] = -steps[4 - a, 4 - b]
            for a in range(5):
                for q in range(CELL):
                    partial[a, q] = 0.0
                for b in range(5):
                    step = steps[a, 2] + steps[2, b] if math.isnan(steps[a, b]) else steps[a, b]
                    if not math.isnan(step):
                        for q in range(CELL):
                            partial[a, q] += weights[b, q] * step
            for p in range(CELL):
                for q in range(CELL):
                    total = value
                    for a in range(5):
                        total += weights[a, p] * partial[a, q]
                    pixels[i * CELL + p, j * CELL + q] = total


def surfaces(heights: np.ndarray, jump: float) -> np.ndarray:
    """Labels from 1 for the sets of cells that are joined without a jump; 0 where there is no height."""
    labels = np.empty(heights.size, np.int64)
    label_surfaces(np.ascontiguousarray(heights, float), float(jump), labels, np.empty_like(labels))
    return labels.reshape(heights.shape)


@compiled()
def label_surfaces(heights: np.ndarray, jump: float, labels: np.ndarray, stack: np.ndarray) -> int:
    """Fills in the flat `labels`, and returns the last."""
    (rows, columns), count = heights.shape, 0
    for cell in range(rows * columns):
        labels[cell] = 0
    for cell in range(rows * columns):
        if labels[cell] or math.isnan(heights[cell // columns, cell % columns]):
            continue
        count += 1
        labels[cell], stack[0], size = count, cell, 1
        while size:
            size -= 1
            p, q = stack[size] // columns, stack[size] % columns
            for y, x in ((p - 1, q), (p + 1, q), (p, q - 1), (p, q + 1)):
                other = y * columns + x
                if (
                    0 <= y < rows
                    and 0 <= x < columns
                    and not labels[other]
                    and abs(heights[y, x] - heights[p, q]) < jump
                ):
                    labels[other], stack[size] = count, other
                    size += 1
    return count


def without_specks(heights: np.ndarray, jump: float, fewest: int) -> np.ndarray:
    """Chance matches come in small clusters."""
    labels = surfaces(heights, float(jump))
    return np.where(np.bincount(labels.ravel())[labels] < fewest, np.nan, heights)
