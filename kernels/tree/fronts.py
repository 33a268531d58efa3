"""Dense algebra at one node of the tree.

A node with `own` variables to eliminate and a rim of `rim` has two flat, column-major matrices: a
panel, (own + rim) by own, and a square over the rim, of which only the lower half counts. On the way
up they hold information (the panel ends as the Cholesky factor); on the way down, covariance.
`runs[kind, which]` places a child's rim in its parent's: three rows of (start, length), padded with zeros.
"""

import math

import numpy as np

from upsweep.kernels.compiling import inner
from upsweep.kernels.tree import blas, small_fronts
from upsweep.kernels.tree.blas import LEFT, LOWER, PLAIN, RIGHT, TRANSPOSED
from upsweep.kernels.tree.simd import add_run, at, copy_run, dot_run
from upsweep.kernels.tree.small_fronts import MOST_OWN, MOST_RIM, Pointer

_AT = "CPointer(float64)"
_RUNS = "int64[:, :, :, ::1], int64, int64"
_TRIANGLE_BLOCK, _HALF_BLOCK = 32, 128
# For more vectors than this, BLAS's blocking pays for its copies.
_FEW_VECTORS = 8


@inner(f"void(boolean, {_AT}, {_RUNS}, int64, int64, {_AT}, boolean)")
def exchange(
    upward: bool, child: Pointer, runs: np.ndarray, kind: int, which: int, own: int, rim: int, parent: Pointer,
    is_panel: bool,
) -> None:  # fmt: skip
    """Add a child's square to its parent's panel or square, or else copy it from there."""
    size = own + runs[kind, which, 0, 1] + runs[kind, which, 1, 1] + runs[kind, which, 2, 1]
    column, skipped = (0, own) if is_panel else (own, 0)
    for run in range(-1 if is_panel else 0, 0 if is_panel else 3):
        start, length = (0, own) if is_panel else (runs[kind, which, run, 0], runs[kind, which, run, 1])
        for step in range(length):
            here, top = at(child, column * (size + 1)), at(parent, (start + step) * (skipped + rim))
            there, count = at(top, start + step), length - step
            for later in range(run + 1, 4):
                if upward:
                    add_run(here, there, count, 1.0)
                else:
                    copy_run(there, here, count, 1.0)
                if later < 3:
                    here, there = at(here, count), at(top, skipped + runs[kind, which, later, 0])
                    count = runs[kind, which, later, 1]
            column += 1


@inner(f"float64(int64, int64, {_AT}, {_AT}, boolean)")
def eliminate(own: int, rim: int, panel: Pointer, square: Pointer, informs: bool) -> float:
    """Factor the panel and, if it `informs`, set the square to what it takes from the rim's information.

    Returns the log-determinant of the own block, which is not finite unless that is positive definite.
    """
    size, below = own + rim, at(panel, own)
    if own <= MOST_OWN and rim <= MOST_RIM:
        small_fronts.eliminate(own, rim, panel, square)
    else:
        blas.potrf(LOWER, own, panel, size, 0)
        # OpenBLAS's trsm is slow, so gemm does all but thin diagonal blocks.
        for done in range(1, -(-own // _TRIANGLE_BLOCK) + 1 if rim else 0):
            # After `done` blocks, the last `span` of them update the next `span`: halving, without recursion.
            first, span = (done - 1) * _TRIANGLE_BLOCK, (done & -done) * _TRIANGLE_BLOCK
            edge = min(first + _TRIANGLE_BLOCK, own)
            triangle, block = at(panel, first * (size + 1)), at(below, first * size)
            blas.trsm(RIGHT, LOWER, TRANSPOSED, PLAIN, rim, edge - first, 1.0, triangle, size, block, size)
            if edge < own:
                source, link = at(below, (edge - span) * size), at(panel, (edge - span) * size + edge)
                ahead, target = min(span, own - edge), at(below, edge * size)
                blas.gemm(PLAIN, TRANSPOSED, rim, ahead, span, -1.0, source, size, link, size, 1.0, target, size)
        if rim and informs:
            blas.syrk(LOWER, PLAIN, rim, own, -1.0, below, size, 0.0, square, rim)
    log_determinant = 0.0
    for i in range(own):
        log_determinant += 2.0 * math.log(panel[i * (size + 1)])
    return log_determinant


@inner(f"void(int64, int64, {_AT}, {_AT}, {_AT}, {_AT})")
def extend_covariance(own: int, rim: int, factor: Pointer, square: Pointer, panel: Pointer, spare: Pointer) -> None:
    """From the rim's covariance S, fill the panel with that of the own variables. `spare` is room for another.

    With U = L21 / L11, that is -S U with the rim, and (L11 L11')⁻¹ + U' S U among themselves.
    """
    size = own + rim
    if own <= MOST_OWN and rim <= MOST_RIM:
        small_fronts.extend_covariance(own, rim, factor, square, panel, spare)
        return
    for j in range(own):
        copy_run(at(factor, j * (size + 1)), at(panel, j * (size + 1)), own - j, 1.0)
        copy_run(at(factor, own + j * size), at(spare, j * rim), rim, 1.0)
    blas.trtri(LOWER, PLAIN, own, panel, size, 0)
    if rim:
        blas.trmm(RIGHT, LOWER, PLAIN, PLAIN, rim, own, 1.0, panel, size, spare, rim)
        blas.symm(LEFT, LOWER, rim, own, -1.0, square, rim, spare, rim, 0.0, at(panel, own), size)
    blas.lauum(LOWER, own, panel, size, 0)
    for j in range(0, own if rim else 0, _HALF_BLOCK):
        left, right, target = at(spare, j * rim), at(panel, own + j * size), at(panel, j * (size + 1))
        blas.gemm(
            TRANSPOSED, PLAIN, own - j, min(_HALF_BLOCK, own - j), rim, -1.0, left, rim, right, size, 1.0, target, size
        )


@inner(f"void(boolean, int64, int64, {_AT}, int64, {_AT})")
def substitute(upward: bool, own: int, rim: int, factor: Pointer, count: int, front: Pointer) -> None:
    """On `count` vectors end to end. Downward, it finds the own values from their whitened form and the rim's."""
    size = own + rim
    if count > _FEW_VECTORS:
        if upward:
            blas.trsm(LEFT, LOWER, PLAIN, PLAIN, own, count, 1.0, factor, size, front, size)
            blas.gemm(
                PLAIN, PLAIN, rim, count, own, -1.0, at(factor, own), size, front, size, 1.0, at(front, own), size
            )
        else:
            blas.gemm(
                TRANSPOSED, PLAIN, own, count, rim, -1.0, at(factor, own), size, at(front, own), size, 1.0, front, size
            )
            blas.trsm(LEFT, LOWER, TRANSPOSED, PLAIN, own, count, 1.0, factor, size, front, size)
        return
    for step in range(own):
        j = step if upward else own - 1 - step
        column, scale = at(factor, j * (size + 1) + 1), 1 / factor[j * (size + 1)]
        for k in range(count):
            value, rest = front[k * size + j], at(front, k * size + j + 1)
            if upward:
                add_run(column, rest, size - j - 1, -value * scale)
            else:
                value -= dot_run(column, rest, size - j - 1)
            front[k * size + j] = value * scale
