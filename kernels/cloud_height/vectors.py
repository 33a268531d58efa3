"""Vector instructions for the inner loops that are too short for LLVM to vectorise. Nothing is checked here."""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

# The block of `subtract_rows`. Its sums and operands fill the 16 registers of AVX2.
ROWS, COLUMNS = 4, 12
_LANES = 4
_INDEX, _WORD = ir.IntType(64), ir.IntType(32)


def _sum_of_lanes(builder: Any, vector: Any) -> Any:
    while (half := vector.type.count // 2) >= 1:
        orders = (ir.VectorType(_WORD, half)(list(range(first, first + half))) for first in (0, half))
        vector = builder.fadd(*(builder.shuffle_vector(vector, vector, order) for order in orders))
    return builder.extract_element(vector, _WORD(0))


def _in_every_lane(builder: Any, value: Any, lanes: int) -> Any:
    first = builder.insert_element(ir.VectorType(value.type, lanes)(None), value, _WORD(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_WORD, lanes)(None))


@intrinsic
def weighted_patch(_context: Any, values: Any, _corner: Any, _width: Any, taps: Any, _down: Any, _across: Any) -> Any:
    """A patch of 6 x 8, weighted by two of the rows of `taps`, which have 8 numbers each."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        data, table = (
            context.make_array(kind)(context, builder, arguments[i]).data for kind, i in ((values, 0), (taps, 3))
        )
        corner, width, vector = arguments[1], arguments[2], ir.VectorType(ir.FloatType(), 8)
        down, across = (builder.gep(table, [builder.mul(row, _INDEX(8))]) for row in arguments[4:])

        def load(place: Any) -> Any:
            return builder.load(builder.bitcast(place, vector.as_pointer()), align=4)

        total = vector(None)
        for row in map(_INDEX, range(6)):
            line = load(builder.gep(data, [builder.add(corner, builder.mul(width, row))]))
            tap = _in_every_lane(builder, builder.load(builder.gep(down, [row])), 8)
            total = builder.fadd(total, builder.fmul(line, tap, flags=["contract"]), flags=["contract"])
        return _sum_of_lanes(builder, builder.fmul(total, load(across)))

    return types.float32(values, types.int64, types.int64, taps, types.int64, types.int64), generate


@intrinsic
def patch_product(_context: Any, values: Any, _first: Any, _second: Any, _width: Any) -> Any:
    """The sum of products of two patches of 4 x 4, whose corners are flat indices into rows of this width."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        array, first, second, width = arguments
        data, vector = context.make_array(values)(context, builder, array).data, ir.VectorType(ir.FloatType(), _LANES)

        def line(corner: Any, row: int) -> Any:
            place = builder.gep(data, [builder.add(corner, builder.mul(width, _INDEX(row)))])
            return builder.load(builder.bitcast(place, vector.as_pointer()), align=4)

        a, b, c, d = (builder.fmul(line(first, row), line(second, row)) for row in range(4))
        return _sum_of_lanes(builder, builder.fadd(builder.fadd(a, b), builder.fadd(c, d)))

    return types.float32(values, types.int64, types.int64, types.int64), generate


@intrinsic
def subtract_rows(_context: Any, matrix: Any, _width: Any, _first: Any, _top: Any, _left: Any) -> Any:
    """M[top + i, left + j] -= M[k, top + i] M[k, left + j], over a block, and for k from `first` up to `top`."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        array, width, first, top, left = arguments
        data, vector = context.make_array(matrix)(context, builder, array).data, ir.VectorType(ir.DoubleType(), _LANES)

        def place(row: Any, column: Any, further: int) -> Any:
            return builder.gep(data, [builder.add(builder.add(builder.mul(row, width), column), _INDEX(further))])

        def parts(row: Any) -> list[Any]:
            return [builder.bitcast(place(row, left, j), vector.as_pointer()) for j in range(0, COLUMNS, _LANES)]

        block = [parts(builder.add(top, _INDEX(i))) for i in range(ROWS)]
        sums = [[cgutils.alloca_once_value(builder, builder.load(part, align=8)) for part in row] for row in block]
        with cgutils.for_range(builder, top, first) as loop:
            above = [builder.load(part, align=8) for part in parts(loop.index)]
            for i, totals in enumerate(sums):
                factor = _in_every_lane(builder, builder.load(place(loop.index, top, i)), _LANES)
                for part, total in zip(above, totals, strict=True):
                    product = builder.fmul(factor, part, flags=["contract"])
                    builder.store(builder.fsub(builder.load(total), product, flags=["contract"]), total)
        for row, totals in zip(block, sums, strict=True):
            for part, total in zip(row, totals, strict=True):
                builder.store(builder.load(total), part, align=8)

    return types.void(matrix, *[types.int64] * 4), generate
