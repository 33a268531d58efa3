"""The compiled loops: from measurements to pixels, and between one scale and the next.

What the data below a node say of it is kept as a precision and a mean, so that no large numbers cancel.
`dy` and `dx` tell where in its coarser node the first of the finer ones lies.
"""

import math

import numpy as np

from upsweep.kernels.compiling import compiled

_LIST, _MAP = (f"Array(float64, {dimensions}, 'A', readonly=True)" for dimensions in (1, 2))


@compiled(f"(int64[:], int64[:], {_LIST}, {_LIST}, float64, float64[:, :, ::1], int64, int64)", error_model="numpy")
def binned(
    rows: np.ndarray, columns: np.ndarray, values: np.ndarray, variances: np.ndarray, noise: float, known: np.ndarray,
    own_ny: int, own_nx: int,
) -> float:  # fmt: skip
    """Fills in the pixels' precision and mean. Gives the share of the log likelihood that the first `own` settle."""
    precision, mean = known[0], known[1]
    cost, last, weight, logarithm = 0.0, -1.0, 0.0, 0.0
    for i in range(len(values)):
        if variances[i] != last:
            last = variances[i]
            weight, logarithm = 1 / (last + noise), math.log(2 * math.pi * (last + noise))
        y, x = rows[i], columns[i]
        before, miss = precision[y, x], values[i] - mean[y, x]
        share = weight / (before + weight)
        precision[y, x] += weight
        mean[y, x] += share * miss
        if y < own_ny and x < own_nx:
            cost += logarithm + before * share * miss * miss
    return -cost / 2


@compiled(f"({_MAP}, {_MAP}, {_MAP}, int64, int64, boolean)", error_model="numpy")
def merged(
    precision: np.ndarray, mean: np.ndarray, step: np.ndarray, dy: int, dx: int, scored: bool
) -> tuple[np.ndarray, float]:
    """The parents' precision and mean and, if `scored`, their share of the log likelihood. `step` is a variance."""
    ny, nx = precision.shape
    shape = (ny + dy + 1) // 2, (nx + dx + 1) // 2
    known, cost, pending = np.empty((2, *shape)), 0.0, 1.0
    above, centre = known[0], known[1]
    # Each child's weight, mean and growth in variance. Those off the edge keep no weight.
    weights, means, growths = np.zeros((2, 2 * shape[1])), np.zeros((2, 2 * shape[1])), np.ones((2, 2 * shape[1]))
    for i in range(shape[0]):
        for half in range(2):
            y = 2 * i - dy + half
            if y < 0 or y >= ny:
                weights[half], growths[half] = 0, 1
                continue
            weight, level, growth = weights[half, dx:], means[half, dx:], growths[half, dx:]
            for x in range(nx):
                growth[x] = 1 + step[y, x] * precision[y, x]
                weight[x], level[x] = precision[y, x] / growth[x], mean[y, x]
        for j in range(shape[1]):
            total, moment = 0.0, 0.0
            for k in range(4):
                total += weights[k >> 1, 2 * j + (k & 1)]
                moment += weights[k >> 1, 2 * j + (k & 1)] * means[k >> 1, 2 * j + (k & 1)]
            above[i, j], centre[i, j] = total, moment / total if total > 0 else 0.0
        for j in range(shape[1] * scored):
            product = 1.0
            for k in range(4):
                product *= growths[k >> 1, 2 * j + (k & 1)]
                cost += weights[k >> 1, 2 * j + (k & 1)] * (means[k >> 1, 2 * j + (k & 1)] - centre[i, j]) ** 2
            # One logarithm serves many nodes.
            pending *= product
            if pending > 1e100:
                cost, pending = cost + math.log(pending), 1.0
    return known, -(cost + math.log(pending)) / 2


@compiled(f"({_MAP}, {_MAP}, {_MAP}, {_MAP}, {_MAP}, int64, int64, int64)", error_model="numpy")
def refined(
    estimate: np.ndarray, variance: np.ndarray, precision: np.ndarray, mean: np.ndarray, step: np.ndarray, dy: int,
    dx: int, rise: int,
) -> np.ndarray:  # fmt: skip
    """The children's estimate and variance, from their parents'. With `rise` 0, each child has its own copy of that."""
    children = np.empty((2, *precision.shape))
    estimates, variances = children[0], children[1]
    for y in range(precision.shape[0]):
        for x in range(precision.shape[1]):
            i, j = np.uint64((y + dy) >> rise), np.uint64((x + dx) >> rise)
            kept = 1 / (1 + step[y, x] * precision[y, x])
            estimates[y, x] = mean[y, x] + kept * (estimate[i, j] - mean[y, x])
            variances[y, x] = kept * (kept * variance[i, j] + step[y, x])
    return children


@compiled(f"(float64[:, ::1], {_MAP}, int64, int64, int64)")
def add_to_pixels(total: np.ndarray, nodes: np.ndarray, dy: int, dx: int, scale: int) -> None:
    for y in range(total.shape[0]):
        row = nodes[(y + dy) >> scale]
        for x in range(total.shape[1]):
            total[y, x] += row[np.uint64((x + dx) >> scale)]
