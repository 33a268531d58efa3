"""Pointers and vector instructions for compiled code. Nothing is checked here.

LLVM lowers these to whatever the processor has. Each sum runs in the same order for any number of lanes.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import llvmlite.binding as llvm
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

LANES = 8 if llvm.get_host_cpu_features().get("avx512f") else 4
# Three vectors by four columns of sums, with their operands, fill the 16 registers of AVX2.
COLUMNS, MOST_VECTORS = 4, 3

POINTER = types.CPointer(types.float64)
_DOUBLE, _INDEX, _WORD = ir.DoubleType(), ir.IntType(64), ir.IntType(32)


@intrinsic
def at(_context: Any, values: Any, _offset: Any) -> Any:
    """A pointer into a contiguous array, or beyond another pointer. It does not keep the array alive."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start = arguments[0]
        if isinstance(values, types.Array):
            start = context.make_array(values)(context, builder, start).data
        return builder.gep(start, [arguments[1]])

    return POINTER(values, types.int64), generate


def on_stack(count: int) -> Any:
    """Makes a function that gives room for so many numbers, until its caller returns."""

    @intrinsic
    def room(_context: Any) -> Any:
        def generate(_context: Any, builder: Any, _signature: Any, _arguments: Any) -> Any:
            with builder.goto_entry_block():
                slot = builder.alloca(_DOUBLE, count)
            slot.align = 64
            return slot

        return POINTER(), generate

    return room


@intrinsic
def never_inline(_context: Any) -> Any:
    """Marks the calling function, whose copies would spill registers and take long to compile."""
    return types.void(), lambda _context, builder, *_: builder.function.attributes.add("noinline")


@contextmanager
def _loop(builder: Any, count: Any) -> Iterator[Any]:
    """One that LLVM does not unroll, since its body is long enough already."""
    with cgutils.for_range(builder, count) as loop:
        yield loop.index
        last = builder.block
    hint = builder.module.add_metadata(["llvm.loop.unroll.disable"])
    # A loop's note must name itself first.
    note = ir.MDValue(builder.module, [], str(len(builder.module.metadata)))
    note.operands = note, hint
    last.terminator.set_metadata("llvm.loop", note)


class _Vectors:
    """Builds the instructions. With a `count`, loads and stores touch only so many lanes."""

    def __init__(self, builder: Any, lanes: int, count: Any = None) -> None:
        self.builder, self.kind, self._lanes = builder, ir.VectorType(_DOUBLE, lanes), lanes
        self._mask = count and builder.icmp_signed(
            "<", ir.VectorType(_INDEX, lanes)(list(range(lanes))), self.spread(count)
        )

    def spread(self, value: Any) -> Any:
        first = self.builder.insert_element(ir.VectorType(value.type, self._lanes)(None), value, _WORD(0))
        return self.shuffled(first, first, [0] * self._lanes)

    def shuffled(self, first: Any, second: Any, places: list[int]) -> Any:
        return self.builder.shuffle_vector(first, second, ir.VectorType(_WORD, len(places))(places))

    def load(self, start: Any, offset: Any) -> Any:
        address = self._address(start, offset)
        if self._mask is None:
            return self.builder.load(address, align=8)
        return self._call("masked.load", self.kind, address, _WORD(8), self._mask, self.kind(None))

    def store(self, value: Any, start: Any, offset: Any) -> None:
        address = self._address(start, offset)
        if self._mask is None:
            self.builder.store(value, address, align=8)
        else:
            self._call("masked.store", ir.VoidType(), value, address, _WORD(8), self._mask)

    def fused(self, first: Any, second: Any, addend: Any) -> Any:
        return self._call("fmuladd", self.kind, first, second, addend)

    def _address(self, start: Any, offset: Any) -> Any:
        place = self.builder.gep(start, [_INDEX(offset) if isinstance(offset, int) else offset])
        return self.builder.bitcast(place, self.kind.as_pointer())

    def _call(self, name: str, result: Any, *arguments: Any) -> Any:
        name = f"llvm.{name}.v{self._lanes}f64{'.p0' * name.startswith('masked')}"
        signature = ir.FunctionType(result, [argument.type for argument in arguments])
        return self.builder.call(cgutils.get_or_insert_function(self.builder.module, signature, name), arguments)


def _block_product(vectors: int, ragged: bool = False) -> Any:
    @intrinsic
    def product(
        _context: Any, rows: Any, columns: Any, depth: Any, sign: Any, a: Any, lda: Any, b: Any, across: Any, down: Any,
        adds: Any, c: Any, ldc: Any,
    ) -> Any:  # fmt: skip
        """C = sign A B, plus C if it `adds`, for up to four columns. B's steps are `across` and `down`. C may be A."""

        def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
            rows, columns, depth, sign, a, lda, b, across, down, adds, c, ldc = arguments
            simd, present = _Vectors(builder, LANES, rows if ragged else None), [_INDEX(j) for j in range(COLUMNS)]
            exists = [builder.icmp_signed("<", j, columns) for j in present]
            starts = [
                builder.gep(b, [builder.mul(builder.select(e, j, _INDEX(0)), across)])
                for e, j in zip(exists, present, strict=True)
            ]
            sums = [[cgutils.alloca_once_value(builder, simd.kind(None)) for _ in range(vectors)] for _ in present]
            with _loop(builder, depth) as k:
                column, row = builder.gep(a, [builder.mul(k, lda)]), builder.mul(k, down)
                left = [simd.load(column, LANES * i) for i in range(vectors)]
                for start, totals in zip(starts, sums, strict=True):
                    right = simd.spread(builder.load(builder.gep(start, [row])))
                    for part, total in zip(left, totals, strict=True):
                        builder.store(simd.fused(part, right, builder.load(total)), total)
            for j, wanted, totals in zip(present, exists, sums, strict=True):
                with builder.if_then(wanted), builder.if_else(adds) as branches:
                    for branch, keeps in zip(branches, (True, False), strict=True):
                        with branch:
                            target = builder.gep(c, [builder.mul(j, ldc)])
                            for i, total in enumerate(totals):
                                before = simd.load(target, LANES * i) if keeps else simd.kind(None)
                                simd.store(
                                    simd.fused(simd.spread(sign), builder.load(total), before), target, LANES * i
                                )

        whole, matrix = types.int64, (POINTER, types.int64)
        return types.void(whole, whole, whole, types.float64, *matrix, *matrix, whole, types.boolean, *matrix), generate

    return product


product_of_three, product_of_two, product_of_one = (_block_product(vectors) for vectors in (3, 2, 1))
product_of_part = _block_product(1, ragged=True)


def _along(builder: Any, count: Any, step: Callable[[_Vectors, Any], None]) -> None:
    """Runs are short, so the tests and unrolling of a loop that LLVM vectorises would cost more than they save."""
    with _loop(builder, builder.ashr(count, _INDEX(3))) as index:
        step(_Vectors(builder, 8), builder.mul(index, _INDEX(8)))
    for lanes in (4, 2, 1):
        with builder.if_then(builder.icmp_signed("!=", builder.and_(count, _INDEX(lanes)), _INDEX(0))):
            step(_Vectors(builder, lanes), builder.and_(count, _INDEX(-2 * lanes)))


def _run(combined: Callable[[_Vectors, Any, Any, Any], Any]) -> Any:
    @intrinsic
    def move(_context: Any, source: Any, target: Any, count: Any, scale: Any) -> Any:
        def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
            source, target, count, scale = arguments

            def step(simd: _Vectors, offset: Any) -> None:
                simd.store(combined(simd, simd.load(source, offset), simd.load(target, offset), scale), target, offset)

            _along(builder, count, step)

        return types.void(POINTER, POINTER, types.int64, types.float64), generate

    return move


# Each takes a source, a target, a count, and a factor for the source.
add_run = _run(lambda simd, new, old, scale: simd.fused(new, simd.spread(scale), old))
copy_run = _run(lambda simd, new, old, scale: simd.builder.fmul(new, simd.spread(scale)))


@intrinsic
def dot_run(_context: Any, first: Any, second: Any, count: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        sums = {
            lanes: cgutils.alloca_once_value(builder, ir.VectorType(_DOUBLE, lanes)(None)) for lanes in (8, 4, 2, 1)
        }

        def step(simd: _Vectors, offset: Any) -> None:
            one, other, total = simd.load(arguments[0], offset), simd.load(arguments[1], offset), sums[simd.kind.count]
            builder.store(simd.fused(one, other, builder.load(total)), total)

        _along(builder, arguments[2], step)
        total, simd = builder.load(sums[8]), _Vectors(builder, 8)
        for lanes in (4, 2, 1):
            halves = (simd.shuffled(total, total, list(range(start, start + lanes))) for start in (0, lanes))
            total = builder.fadd(builder.fadd(*halves), builder.load(sums[lanes]))
        return builder.extract_element(total, _WORD(0))

    return types.float64(POINTER, POINTER, types.int64), generate


@intrinsic
def transpose_four(_context: Any, source: Any, source_ld: Any, target: Any, target_ld: Any) -> Any:
    """Copies a block of 4 by 4, transposed."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        (source, source_ld, target, target_ld), simd = arguments, _Vectors(builder, 4)
        lines = [simd.load(source, builder.mul(source_ld, _INDEX(i))) for i in range(4)]
        pairs = [simd.shuffled(lines[i], lines[i + 1], list(range(8))) for i in (0, 2)]
        for i in range(4):
            simd.store(
                simd.shuffled(pairs[0], pairs[1], [i, i + 4, i + 8, i + 12]), target, builder.mul(target_ld, _INDEX(i))
            )

    return types.void(POINTER, types.int64, POINTER, types.int64), generate
