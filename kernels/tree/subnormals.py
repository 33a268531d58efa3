"""Flushing subnormal numbers to zero, for the length of a kernel.

Where measurements are precise, couplings fade by many decades a pixel and pass through the subnormal
range, in which Intel processors are about a hundred times slower. Elsewhere than x86-64 this does nothing.
"""

import platform
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_IS_X86 = platform.machine().lower() in ("x86_64", "amd64")
_FLUSH_RESULTS_AND_INPUTS = 0x8040
_WORD = ir.IntType(32)


def _control_register(builder: Any, instruction: str, word: Any) -> Any:
    slot = cgutils.alloca_once_value(builder, word)
    if _IS_X86:
        signature = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])
        function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.x86.sse.{instruction}")
        builder.call(function, [builder.bitcast(slot, cgutils.voidptr_t)])
    return builder.load(slot)


@intrinsic
def flush_subnormals(_context: Any) -> Any:
    """Returns the thread's former mode."""

    def generate(_context: Any, builder: Any, _signature: Any, _arguments: Any) -> Any:
        former = _control_register(builder, "stmxcsr", _WORD(0))
        _control_register(builder, "ldmxcsr", builder.or_(former, _WORD(_FLUSH_RESULTS_AND_INPUTS)))
        return former

    return types.int32(), generate


@intrinsic
def restore_subnormals(_context: Any, mode: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        _control_register(builder, "ldmxcsr", arguments[0])
        return context.get_dummy_value()

    return types.void(types.int32), generate
