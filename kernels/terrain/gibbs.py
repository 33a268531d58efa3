"""The extended Gibbs sampler of Hartt (1993), chapter 5.

One height at a time is proposed from its Gaussian conditional, and taken or left by the image's likelihood alone.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse

from upsweep.kernels.compiling import compiled
from upsweep.kernels.terrain.backscatter import shade
from upsweep.kernels.terrain.hamiltonian import Chain
from upsweep.kernels.terrain.posterior import Posterior
from upsweep.kernels.tree.cholesky import Cholesky
from upsweep.kernels.tree.stencil import offsets

SWEEPS_PER_DRAW = 20
_Columns = tuple[np.ndarray, np.ndarray, np.ndarray]


@compiled(error_model="numpy")
def _sweep(
    heights: np.ndarray, gaussian: _Columns, pull: np.ndarray, diagonal: np.ndarray, slopes: _Columns, spread: _Columns,
    state: np.ndarray, data: np.ndarray, muhleman: bool, exponent: float, normal: np.ndarray, exponential: np.ndarray,
    change: np.ndarray, touched: np.ndarray, fresh: np.ndarray,
) -> int:  # fmt: skip
    """`state` holds each pixel's rise, along, brightness and mean; `data` its power, looks, sine and cosine.

    The last three are room, and `change` starts and ends as zeros.
    """
    taken = 0
    for node in range(len(heights)):
        force = pull[node]
        for k in range(gaussian[0][node], gaussian[0][node + 1]):
            force -= gaussian[2][k] * heights[gaussian[1][k]]
        step, first, last = (
            force / diagonal[node] + normal[node] / math.sqrt(diagonal[node]),
            slopes[0][node],
            slopes[0][node + 1],
        )
        count, cost = 0, 0.0
        for k in range(first, last):
            pixel, moved = slopes[1][k], step * slopes[2][k]
            rise, along = state[0, pixel] + moved.real, state[1, pixel] + moved.imag
            fresh[k - first] = shade(rise, along, data[2, pixel], data[3, pixel], muhleman, exponent)[0]
            for j in range(spread[0][pixel], spread[0][pixel + 1]):
                touched[count], count = spread[1][j], count + 1
                change[spread[1][j]] += spread[2][j] * (fresh[k - first] - state[2, pixel])
        distinct = 0
        for k in range(count):
            pixel = touched[k]
            if change[pixel]:
                old, new = state[3, pixel], state[3, pixel] + change[pixel]
                cost += data[1, pixel] * (data[0, pixel] * (1 / new - 1 / old) + math.log(new / old))
                state[4, pixel], change[pixel], touched[distinct], distinct = new, 0.0, pixel, distinct + 1
        if cost < exponential[node]:
            heights[node], taken = heights[node] + step, taken + 1
            for k in range(first, last):
                pixel, moved = slopes[1][k], step * slopes[2][k]
                state[0, pixel] += moved.real
                state[1, pixel] += moved.imag
                state[2, pixel] = fresh[k - first]
            for k in range(distinct):
                state[3, touched[k]] = state[4, touched[k]]
    return taken


def _columns(matrix: sparse.sparray) -> _Columns:
    matrix = sparse.csc_array(matrix)
    matrix.eliminate_zeros()
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data


def gibbs_chain(
    posterior: Posterior, mode: np.ndarray, count: int, rng: np.random.Generator, sweeps: int = SWEEPS_PER_DRAW
) -> Chain:
    """It starts from a Gaussian draw about the mode, so that chains which have not mixed are seen to differ."""
    scene, model, size = posterior.scene, posterior.model, mode.size
    stencil = (posterior.prior.precision + posterior.reference_information).reshape(-1, size)
    steps = [dy * mode.shape[1] + dx for dy, dx in offsets(2)]
    upper = sparse.diags_array(
        [plane[: size - step] for plane, step in zip(stencil, steps, strict=True)], offsets=steps
    )
    matrices = upper + sparse.triu(upper, 1).T, scene.slopes[0] + 1j * scene.slopes[1], sparse.kron(*posterior.spread)
    gaussian, slopes, spread = map(_columns, matrices)
    pull = scene.footprints.T @ (posterior.targets / posterior.variances)
    incidence = np.broadcast_to(scene.incidence, scene.shape)
    data = np.reshape([posterior.power, posterior.looks, np.sin(incidence), np.cos(incidence)], (4, -1))

    heights = mode + Cholesky(posterior.information(mode)).draws(rng, 1)[0]
    draws, taken, warm_up = np.empty((count, *scene.shape), np.float32), 0, -(-count // 4)
    room = np.zeros(scene.power.size), np.empty(6 * scene.power.size, np.int64), np.empty(6)
    for index in range(-warm_up, count):
        brightness = posterior.shading(heights)[0]
        state = np.reshape([*scene.slopes_of(heights), brightness, *[posterior.blurred(brightness)] * 2], (5, -1))
        for _ in range(sweeps):
            noise = rng.standard_normal(size), rng.standard_exponential(size)
            law = model.muhleman, model.exponent
            taken += _sweep(
                heights.ravel(), gaussian, pull, stencil[0], slopes, spread, state, data, *law, *noise, *room
            )
        draws[max(index, 0)] = scene.on_pixels(heights - mode)
    return Chain(draws, None, taken / (size * sweeps * (count + warm_up)))
