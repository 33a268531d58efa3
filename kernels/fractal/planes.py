"""The compiled loops for trees whose nodes are planes: a level z and two slopes s.

A child's level is its parent's plane at its centre, and its slopes are its parent's; each then takes a step.
What the data below a node say of it is the cost `p (z - m - b s)² + s M s - 2 g s`, which stays valid while they
are too few to fix a plane. It is stored as p, m, b, M and g: nine numbers, with y before x. An estimate is z, s and
the upper triangle of their covariance: nine too.
"""

import math

import numpy as np

from upsweep.kernels.compiling import compiled

NUMBERS = 9
_MAP, _MAPS = (f"Array(float64, {dimensions}, 'A', readonly=True)" for dimensions in (2, 3))
Triple = tuple[float, float, float]


@compiled(error_model="numpy")
def _kept(yy: float, yx: float, xx: float, bend: float) -> tuple[Triple, float]:
    """(I + bend M)⁻¹, which is how much of its parent's slopes a child keeps; and that matrix's determinant."""
    yy, yx, xx = 1 + bend * yy, bend * yx, 1 + bend * xx
    growth = yy * xx - yx * yx
    share = 1 / growth
    return (xx * share, -yx * share, yy * share), growth


@compiled(error_model="numpy")
def _times(matrix: Triple, y: float, x: float) -> tuple[float, float]:
    return matrix[0] * y + matrix[1] * x, matrix[1] * y + matrix[2] * x


@compiled(f"({_MAPS}, {_MAP}, float64, float64, int64, int64)", error_model="numpy")
def merged(known: np.ndarray, step: np.ndarray, tilt: float, side: float, dy: int, dx: int) -> tuple[np.ndarray, float]:
    """What is known of the parents, and their share of the log likelihood. A child is `side` pixels wide.

    `step` is the variance of a level's step, and `tilt` times it that of a slope's.
    """
    _, ny, nx = known.shape
    above, cost, pending = np.zeros((NUMBERS, (ny + dy + 1) // 2, (nx + dx + 1) // 2)), 0.0, 1.0
    for y in range(ny):
        for x in range(nx):
            p, yy, yx, xx = known[0, y, x], known[4, y, x], known[5, y, x], known[6, y, x]
            if p == 0 and yy == 0 and xx == 0:
                continue
            bend = tilt * step[y, x]
            kept, growth = _kept(yy, yx, xx, bend)
            by, bx = _times(kept, known[2, y, x], known[3, y, x])
            gy, gx = _times(kept, known[7, y, x], known[8, y, x])
            spread = 1 + p * (step[y, x] + bend * (by * known[2, y, x] + bx * known[3, y, x]))
            cost -= bend * (gy * known[7, y, x] + gx * known[8, y, x])
            # One logarithm serves many nodes.
            pending *= growth * spread
            if pending > 1e100:
                cost, pending = cost + math.log(pending), 1.0
            i, j, p = (y + dy) >> 1, (x + dx) >> 1, p / spread
            miss = known[1, y, x] + bend * (by * known[7, y, x] + bx * known[8, y, x]) - above[1, i, j]
            by -= side * (((y + dy) & 1) - 0.5) + above[2, i, j]
            bx -= side * (((x + dx) & 1) - 0.5) + above[3, i, j]
            gain = p / (p + above[0, i, j]) if p > 0 else 0.0
            weight = gain * above[0, i, j]
            cost += weight * miss * miss
            above[0, i, j] += p
            above[1, i, j] += gain * miss
            above[2, i, j] += gain * by
            above[3, i, j] += gain * bx
            above[4, i, j] += kept[0] * yy + kept[1] * yx + weight * by * by
            above[5, i, j] += kept[0] * yx + kept[1] * xx + weight * by * bx
            above[6, i, j] += kept[1] * yx + kept[2] * xx + weight * bx * bx
            above[7, i, j] += gy - weight * miss * by
            above[8, i, j] += gx - weight * miss * bx
    return above, -(cost + math.log(pending)) / 2


@compiled(error_model="numpy")
def _height(parents: np.ndarray, i: int, j: int, y: float, x: float) -> tuple[float, float, float, float]:
    """A plane's height at y, x from its centre; its variance; and its covariances with the slopes."""
    with_y, with_x = _times((parents[6, i, j], parents[7, i, j], parents[8, i, j]), y, x)
    with_y, with_x = with_y + parents[4, i, j], with_x + parents[5, i, j]
    variance = parents[3, i, j] + y * (parents[4, i, j] + with_y) + x * (parents[5, i, j] + with_x)
    return parents[0, i, j] + y * parents[1, i, j] + x * parents[2, i, j], variance, with_y, with_x


@compiled(f"({_MAPS}, {_MAPS}, {_MAP}, float64, float64, int64, int64, {_MAPS})", error_model="numpy")
def refined(
    parents: np.ndarray, known: np.ndarray, step: np.ndarray, tilt: float, side: float, dy: int, dx: int,
    noise: np.ndarray,
) -> np.ndarray:  # fmt: skip
    """The children's estimates. Given four maps of white `noise`, the first three numbers are a draw of the error."""
    children = np.empty(known.shape)
    for y in range(known.shape[1]):
        for x in range(known.shape[2]):
            i, j, own, bend = (y + dy) >> 1, (x + dx) >> 1, step[y, x], tilt * step[y, x]
            p, by, bx = known[0, y, x], known[2, y, x], known[3, y, x]
            kept = _kept(known[4, y, x], known[5, y, x], known[6, y, x], bend)[0]
            z, zz, zy, zx = _height(parents, i, j, side * (((y + dy) & 1) - 0.5), side * (((x + dx) & 1) - 0.5))
            # First what is known of the slopes alone, and then the one measurement of z - b s.
            sy, sx = _times(kept, parents[1, i, j], parents[2, i, j])
            if len(noise):
                root = math.sqrt(kept[0])
                along, rest = noise[0, y, x] / root, math.sqrt(max(kept[2] - kept[1] ** 2 / kept[0], 0))
                sy += math.sqrt(bend) * kept[0] * along
                sx += math.sqrt(bend) * (kept[1] * along + rest * noise[1, y, x])
                z += math.sqrt(own) * noise[2, y, x]
                pull = math.sqrt(p) * noise[3, y, x] - p * (z - by * sy - bx * sx)
            else:
                gy, gx = _times(kept, bend * known[7, y, x], bend * known[8, y, x])
                sy, sx = sy + gy, sx + gx
                pull = p * (known[1, y, x] - z + by * sy + bx * sx)
            zy, zx = _times(kept, zy, zx)
            top = _times(kept, parents[6, i, j], parents[7, i, j])
            bottom = _times(kept, parents[7, i, j], parents[8, i, j])
            yy, yx = _times(kept, top[0], bottom[0])
            xx = _times(kept, top[1], bottom[1])[1]
            vy, vx = _times(kept, -bend * by, -bend * bx)
            share = 1 / (1 + p * (own - by * vy - bx * vx))
            # The covariances of z - b s that come from the parent, and their part in the children's.
            wz, wy, wx = zz - by * zy - bx * zx, zy - by * yy - bx * yx, zx - by * yx - bx * xx
            gain = p * share
            twice = gain * (gain * (wz - by * wy - bx * wx) - 1)
            children[0, y, x] = z + own * share * pull
            children[1, y, x] = sy + vy * share * pull
            children[2, y, x] = sx + vx * share * pull
            children[3, y, x] = zz + own - 2 * gain * own * wz + twice * own * own
            children[4, y, x] = zy - gain * (own * wy + vy * wz) + twice * own * vy
            children[5, y, x] = zx - gain * (own * wx + vx * wz) + twice * own * vx
            children[6, y, x] = yy + bend * kept[0] - 2 * gain * vy * wy + twice * vy * vy
            children[7, y, x] = yx + bend * kept[1] - gain * (vy * wx + vx * wy) + twice * vy * vx
            children[8, y, x] = xx + bend * kept[2] - 2 * gain * vx * wx + twice * vx * vx
    return children


@compiled(f"(float64[:, :, ::1], {_MAPS}, int64, int64)")
def add_to_pixels(total: np.ndarray, parents: np.ndarray, dy: int, dx: int) -> None:
    """The height at each pixel of the plane just above it, and its variance."""
    for y in range(total.shape[1]):
        for x in range(total.shape[2]):
            found = _height(parents, (y + dy) >> 1, (x + dx) >> 1, ((y + dy) & 1) - 0.5, ((x + dx) & 1) - 0.5)
            total[0, y, x] += found[0]
            total[1, y, x] += found[1]


def root(known: np.ndarray, bend: float, noise: np.ndarray | None = None) -> tuple[np.ndarray, float]:
    """The estimate, or with `noise` a draw of its error; and what the slopes add to the log likelihood.

    The level has a flat prior, and each slope one of variance `bend`.
    """
    p, m, by, bx, yy, yx, xx, *pull = known.ravel()
    growth, carried = np.eye(2) + bend * np.array([[yy, yx], [yx, xx]]), np.array([[by, bx], [1, 0], [0, 1]])
    spread = bend * np.linalg.inv(growth)
    mean, covariance = [m, 0, 0] + carried @ spread @ pull, carried @ spread @ carried.T + np.diag([1 / p, 0, 0])
    if noise is not None:
        mean = [noise[0, 0, 0] / math.sqrt(p), 0, 0] + carried @ np.linalg.cholesky(spread) @ noise[1:3, 0, 0]
    share = (pull @ spread @ pull - np.linalg.slogdet(growth)[1]) / 2
    return np.r_[mean, covariance[np.triu_indices(3)]].reshape(NUMBERS, 1, 1), float(share)
