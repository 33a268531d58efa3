"""Writing vector instructions, within an @intrinsic, for loops that are too short for LLVM to vectorise well."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import ir
from numba.core import cgutils

DOUBLE, FLOAT, INDEX, WORD = ir.DoubleType(), ir.FloatType(), ir.IntType(64), ir.IntType(32)


@contextmanager
def loop(builder: Any, count: Any) -> Iterator[Any]:
    """One that LLVM does not unroll, since its body is long enough already."""
    with cgutils.for_range(builder, count) as loop:
        yield loop.index
        last = builder.block
    hint = builder.module.add_metadata(["llvm.loop.unroll.disable"])
    # A loop's note must name itself first.
    note = ir.MDValue(builder.module, [], str(len(builder.module.metadata)))
    note.operands = note, hint
    last.terminator.set_metadata("llvm.loop", note)


class Vectors:
    """Builds the instructions. With a `count`, loads and stores touch only so many lanes."""

    def __init__(self, builder: Any, lanes: int, count: Any = None, element: Any = DOUBLE) -> None:
        self.builder, self.kind, self._lanes = builder, ir.VectorType(element, lanes), lanes
        self._bytes = 8 if element == DOUBLE else 4
        self._mask = count and builder.icmp_signed(
            "<", ir.VectorType(INDEX, lanes)(list(range(lanes))), self.spread(count)
        )

    def spread(self, value: Any) -> Any:
        first = self.builder.insert_element(ir.VectorType(value.type, self._lanes)(None), value, WORD(0))
        return self.shuffled(first, first, [0] * self._lanes)

    def shuffled(self, first: Any, second: Any, places: list[int]) -> Any:
        return self.builder.shuffle_vector(first, second, ir.VectorType(WORD, len(places))(places))

    def load(self, start: Any, offset: Any) -> Any:
        address = self._address(start, offset)
        if self._mask is None:
            return self.builder.load(address, align=self._bytes)
        return self._call("masked.load", self.kind, address, WORD(self._bytes), self._mask, self.kind(None))

    def store(self, value: Any, start: Any, offset: Any) -> None:
        address = self._address(start, offset)
        if self._mask is None:
            self.builder.store(value, address, align=self._bytes)
        else:
            self._call("masked.store", ir.VoidType(), value, address, WORD(self._bytes), self._mask)

    def fused(self, first: Any, second: Any, addend: Any) -> Any:
        return self._call("fmuladd", self.kind, first, second, addend)

    def total(self, vector: Any) -> Any:
        """The sum of the lanes."""
        while (half := vector.type.count // 2) >= 1:
            vector = self.builder.fadd(*(self.shuffled(vector, vector, list(range(at, at + half))) for at in (0, half)))
        return self.builder.extract_element(vector, WORD(0))

    def _address(self, start: Any, offset: Any) -> Any:
        place = self.builder.gep(start, [INDEX(offset) if isinstance(offset, int) else offset])
        return self.builder.bitcast(place, self.kind.as_pointer())

    def _call(self, name: str, result: Any, *arguments: Any) -> Any:
        name = f"llvm.{name}.v{self._lanes}f{8 * self._bytes}{'.p0' * name.startswith('masked')}"
        signature = ir.FunctionType(result, [argument.type for argument in arguments])
        return self.builder.call(cgutils.get_or_insert_function(self.builder.module, signature, name), arguments)
