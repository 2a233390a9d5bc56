"""SIMD arithmetic for kernels: one operation on 16 float64 values at once.

Numba leaves short loops of fixed length scalar, so the kernels use a *vector* type of their own (see `lanes`). Each of
its 16 *lanes* holds the same quantity for another case or snapshot. A *mask* is an integer whose bit k stands for
lane k. Inside a kernel, with vectors a, b and c:

    a + b, a - b, a * b, a / b     lane by lane; so are absolute(a), square_root(a), maximum(a, b), minimum(a, b)
    fma(a, b, c)                   a * b + c, as one instruction where the CPU has it
    broadcast(number)              the vector with that number in every lane
    lane_max(a), lane_sum(a)       the largest lane and the sum of the lanes, as a number
    greater(a, b)                  the mask of the lanes in which a > b
    masked(mask, a)                a, with zero in the lanes that are not in the mask
    first_lane(mask)               the lowest lane in the mask

Memory is a C-ordered float64 array of any shape. An offset counts elements of the flattened array, `flat`:

    load(array, offset)            flat[offset : offset + 16]
    store(array, offset, a)        flat[offset : offset + 16] = a
    store_across(array, starts, offset, (a, b, c, d))
                                   for each lane k, write a[k], b[k], c[k], d[k] from flat[starts[k] + offset] on;
                                   lane 0 is written last

`aligned` and `padded` are called from Python, to make such arrays. The rest of the file teaches Numba the operations,
through `numba.extending` and llvmlite alone. An `_emit_*` function runs while a kernel is compiled, and appends LLVM
instructions to `builder`.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, type_callable

from ..arrays import Floats
from .lanes import LANES, LLVM_VECTOR, LanesType, emit_shuffle, lanes_type
from .numba_support import USES_PRIVATE_HOOKS

if USES_PRIVATE_HOOKS:
    from .bare_arrays import load, store, store_across
else:
    from .ordinary_arrays import load, store, store_across

__all__ = [
    "ALL_LANES",
    "LANES",
    "absolute",
    "aligned",
    "broadcast",
    "first_lane",
    "fma",
    "greater",
    "lane_max",
    "lane_sum",
    "load",
    "masked",
    "maximum",
    "minimum",
    "padded",
    "square_root",
    "store",
    "store_across",
]

ALL_LANES = (1 << LANES) - 1  # the mask of every lane
_CACHE_LINE_BYTES = 64
_FLOAT_BYTES = 8
_LLVM_BIT = ir.IntType(1)
_LLVM_MASK = ir.IntType(LANES)
_LANE_ZERO = ir.IntType(32)(0)


def aligned(rows: int) -> Floats:
    """Return an uninitialised `rows` x LANES array in which each row starts on a cache line."""
    oversized = np.empty(rows * LANES + _CACHE_LINE_BYTES // _FLOAT_BYTES)
    bytes_to_next_line = -oversized.ctypes.data % _CACHE_LINE_BYTES
    start = bytes_to_next_line // _FLOAT_BYTES
    return oversized[start : start + rows * LANES].reshape(rows, LANES)


def padded(values: np.ndarray, filler: float = 0.0) -> Floats:
    """Return a copy of `values` whose last axis is lengthened with `filler` to a multiple of LANES."""
    length = values.shape[-1]
    padding = -length % LANES
    result = np.full((*values.shape[:-1], length + padding), filler)
    result[..., :length] = values
    return result


def _emit_llvm_function(name: str, builder: Any, *vectors: Any) -> Any:
    """Call one of LLVM's built-in functions of vectors, such as "sqrt". A module must declare it, and only once."""
    symbol = f"llvm.{name}.v{LANES}f64"
    try:
        function = builder.module.get_global(symbol)
    except KeyError:
        function = ir.Function(builder.module, ir.FunctionType(LLVM_VECTOR, [LLVM_VECTOR] * len(vectors)), symbol)
    return builder.call(function, vectors)


def _emit_broadcast(builder: Any, number: Any) -> Any:
    in_lane_zero = builder.insert_element(ir.Constant(LLVM_VECTOR, ir.Undefined), number, _LANE_ZERO)
    return emit_shuffle(builder, in_lane_zero, in_lane_zero, [0] * LANES)


def _emit_maximum(builder: Any, a: Any, b: Any) -> Any:
    """Where either is NaN, the result is `b`."""
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _emit_minimum(builder: Any, a: Any, b: Any) -> Any:
    """Where either is NaN, the result is `b`."""
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


def _emit_reduction(builder: Any, vector: Any, combine: Callable[[Any, Any], Any]) -> Any:
    """Combine all lanes into one number: each lane with the one 8 lanes away, then 4, 2 and 1."""
    distance = LANES // 2
    while distance:
        partners = emit_shuffle(builder, vector, vector, [lane ^ distance for lane in range(LANES)])
        vector = combine(vector, partners)
        distance //= 2
    return builder.extract_element(vector, _LANE_ZERO)


def _emit_lane_max(builder: Any, vector: Any) -> Any:
    return _emit_reduction(builder, vector, partial(_emit_maximum, builder))


def _emit_lane_sum(builder: Any, vector: Any) -> Any:
    return _emit_reduction(builder, vector, builder.fadd)


def _emit_greater(builder: Any, a: Any, b: Any) -> Any:
    bit_per_lane = builder.fcmp_ordered(">", a, b)
    return builder.zext(builder.bitcast(bit_per_lane, _LLVM_MASK), ir.IntType(64))


def _emit_masked(builder: Any, mask: Any, vector: Any) -> Any:
    bit_per_lane = builder.bitcast(builder.trunc(mask, _LLVM_MASK), ir.VectorType(_LLVM_BIT, LANES))
    zeros = ir.Constant(LLVM_VECTOR, None)
    return builder.select(bit_per_lane, vector, zeros)


def _emit_first_lane(builder: Any, mask: Any) -> Any:
    """Count the trailing zero bits. The flag asks LLVM for a defined result, 64, if the mask is empty."""
    return builder.cttz(mask, _LLVM_BIT(0))


def _operation(emit: Callable[..., Any], signature: Any) -> Any:
    """Return a function for kernels that `emit` implements. `signature` is `result_type(*argument_types)`."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return emit(builder, *arguments)

    # Numba reads the number of arguments off the parameters of the function that gives the signature.
    typing_by_argument_count = {
        1: lambda typing_context, a: (signature, lower),
        2: lambda typing_context, a, b: (signature, lower),
        3: lambda typing_context, a, b, c: (signature, lower),
    }
    return intrinsic(typing_by_argument_count[len(signature.args)])


absolute = _operation(partial(_emit_llvm_function, "fabs"), lanes_type(lanes_type))
square_root = _operation(partial(_emit_llvm_function, "sqrt"), lanes_type(lanes_type))
maximum = _operation(_emit_maximum, lanes_type(lanes_type, lanes_type))
minimum = _operation(_emit_minimum, lanes_type(lanes_type, lanes_type))
fma = _operation(partial(_emit_llvm_function, "fmuladd"), lanes_type(lanes_type, lanes_type, lanes_type))
broadcast = _operation(_emit_broadcast, lanes_type(types.float64))
lane_max = _operation(_emit_lane_max, types.float64(lanes_type))
lane_sum = _operation(_emit_lane_sum, types.float64(lanes_type))
greater = _operation(_emit_greater, types.int64(lanes_type, lanes_type))
masked = _operation(_emit_masked, lanes_type(types.int64, lanes_type))
first_lane = _operation(_emit_first_lane, types.int64(types.int64))


def _define_operator(python_operator: Any, llvm_instruction: str) -> None:
    """Make a Python operator work lane by lane on two vectors."""

    @type_callable(python_operator)
    def result_type(context: Any) -> Any:
        return lambda a, b: lanes_type if a == lanes_type and b == lanes_type else None

    @lower_builtin(python_operator, LanesType, LanesType)
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return getattr(builder, llvm_instruction)(*arguments)


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")
