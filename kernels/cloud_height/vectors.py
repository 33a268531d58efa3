"""The innermost loops of the search and the kriging, in vector instructions. Nothing is checked here."""

from __future__ import annotations

from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from upsweep.kernels.vector_code import FLOAT, INDEX, Vectors

# The block of `subtract_rows`. Its sums and operands fill the 16 registers of AVX2.
ROWS, COLUMNS = 4, 12
_LANES = 4


@intrinsic
def weighted_patch(_context: Any, values: Any, _corner: Any, _width: Any, taps: Any, _down: Any, _across: Any) -> Any:
    """A patch of 6 x 8, weighted by two of the rows of `taps`, which have 8 numbers each."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        data, table = (
            context.make_array(kind)(context, builder, arguments[i]).data for kind, i in ((values, 0), (taps, 3))
        )
        corner, width, simd = arguments[1], arguments[2], Vectors(builder, 8, element=FLOAT)
        down, across = (builder.gep(table, [builder.mul(row, INDEX(8))]) for row in arguments[4:])
        total = simd.kind(None)
        for row in map(INDEX, range(6)):
            line = simd.load(data, builder.add(corner, builder.mul(width, row)))
            total = simd.fused(line, simd.spread(builder.load(builder.gep(down, [row]))), total)
        return simd.total(builder.fmul(total, simd.load(across, 0)))

    return types.float32(values, types.int64, types.int64, taps, types.int64, types.int64), generate


@intrinsic
def patch_product(_context: Any, values: Any, _first: Any, _second: Any, _width: Any) -> Any:
    """The sum of products of two patches of 4 x 4, whose corners are flat indices into rows of this width."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        array, first, second, width = arguments
        data, simd = context.make_array(values)(context, builder, array).data, Vectors(builder, _LANES, element=FLOAT)

        def line(corner: Any, row: int) -> Any:
            return simd.load(data, builder.add(corner, builder.mul(width, INDEX(row))))

        a, b, c, d = (builder.fmul(line(first, row), line(second, row)) for row in range(4))
        return simd.total(builder.fadd(builder.fadd(a, b), builder.fadd(c, d)))

    return types.float32(values, types.int64, types.int64, types.int64), generate


@intrinsic
def subtract_rows(_context: Any, matrix: Any, _width: Any, _first: Any, _top: Any, _left: Any) -> Any:
    """M[top + i, left + j] -= M[k, top + i] M[k, left + j], over a block, and for k from `first` up to `top`."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        array, width, first, top, left = arguments
        data, simd = context.make_array(matrix)(context, builder, array).data, Vectors(builder, _LANES)

        def place(row: Any, column: Any) -> Any:
            return builder.gep(data, [builder.add(builder.mul(row, width), column)])

        block, parts = [place(builder.add(top, INDEX(i)), left) for i in range(ROWS)], range(0, COLUMNS, _LANES)
        sums = [[cgutils.alloca_once_value(builder, simd.load(row, j)) for j in parts] for row in block]
        with cgutils.for_range(builder, top, first) as loop:
            above = [simd.load(place(loop.index, left), j) for j in parts]
            for i, totals in enumerate(sums):
                factor = simd.spread(builder.fneg(builder.load(place(loop.index, builder.add(top, INDEX(i))))))
                for part, total in zip(above, totals, strict=True):
                    builder.store(simd.fused(factor, part, builder.load(total)), total)
        for row, totals in zip(block, sums, strict=True):
            for j, total in zip(parts, totals, strict=True):
                simd.store(builder.load(total), row, j)

    return types.void(matrix, *[types.int64] * 4), generate
