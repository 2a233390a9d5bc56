"""A Numba value of 16 float64 lanes, with the operations that the kernels need.

Numba leaves short fixed-length loops scalar. LLVM maps this type onto whatever vector
registers the CPU has. Offsets count elements of a C-ordered float64 array.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from ..arrays import Floats
from .bare_arrays import BareArray, address_of

LANES = 16
ALL_LANES = (1 << LANES) - 1
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INT32 = ir.IntType(32)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_lanes = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def aligned(rows: int) -> Floats:
    """Uninitialised `rows` x LANES storage whose rows start on cache lines."""
    spare = np.empty(rows * LANES + 8)
    start = -spare.ctypes.data % 64 // 8
    return spare[start : start + rows * LANES].reshape(rows, LANES)


def padded(values: np.ndarray, filler: float = 0.0) -> Floats:
    """A copy whose last axis holds whole vectors."""
    length = values.shape[-1]
    whole = np.full((*values.shape[:-1], length + -length % LANES), filler)
    whole[..., :length] = values
    return whole


def _address(context: Any, builder: Any, args: Any) -> Any:
    return builder.bitcast(address_of(context, builder, args[0], args[1], LANES), _VECTOR.as_pointer())


def _holds_floats(array: Any) -> bool:
    return isinstance(array, BareArray) and array.dtype == types.float64


def _call(builder: Any, name: str, *args: Any) -> Any:
    kind = ir.FunctionType(_VECTOR, [_VECTOR] * len(args))
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f64")
    return builder.call(function, args)


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INT32, LANES), order))


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _smaller(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


def _binary(emit: Callable[..., Any], result: Any = _lanes) -> Any:
    def typed(typing_context: Any, a: Any, b: Any) -> Any:
        return result(_lanes, _lanes), lambda context, builder, signature, args: emit(builder, *args)

    return intrinsic(typed)


def _unary(emit: Callable[..., Any], argument: Any = _lanes, result: Any = _lanes) -> Any:
    def typed(typing_context: Any, a: Any) -> Any:
        return result(argument), lambda context, builder, signature, args: emit(builder, *args)

    return intrinsic(typed)


def _load(typing_context: Any, array: Any, offset: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, args), align=8)

    return (_lanes(array, types.int64), emit) if _holds_floats(array) else None


def _store(typing_context: Any, array: Any, offset: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, args), align=8)

    return (types.void(array, types.int64, _lanes), emit) if _holds_floats(array) else None


def _store_across(typing_context: Any, array: Any, starts: Any, offset: Any, rows: Any) -> Any:
    """Lane k of the four `rows` goes to `starts[k] + offset` and on. Lane 0 is written last."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def mix(a: Any, b: Any, order: list[int]) -> Any:
            return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_INT32, 4), order))

        values = cgutils.unpack_tuple(builder, args[3])
        for lane in reversed(range(LANES)):
            pair, odd = lane - lane % 2, lane % 2
            upper, lower = (
                mix(values[row], values[row + 2], [pair, pair + 1, LANES + pair, LANES + pair + 1]) for row in (0, 1)
            )
            column = mix(upper, lower, [odd, 4 + odd, 2 + odd, 6 + odd])
            start = builder.add(builder.load(address_of(context, builder, args[1], args[2].type(lane), 1)), args[2])
            address = address_of(context, builder, args[0], start, 4)
            builder.store(column, builder.bitcast(address, column.type.as_pointer()), align=8)

    return (types.void(array, starts, types.int64, types.UniTuple(_lanes, 4)), emit) if _holds_floats(array) else None


def _fma(typing_context: Any, a: Any, b: Any, c: Any) -> Any:
    return _lanes(_lanes, _lanes, _lanes), lambda context, builder, signature, args: _call(builder, "fmuladd", *args)


def _only(typing_context: Any, mask: Any, values: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        chosen = builder.bitcast(builder.trunc(args[0], ir.IntType(LANES)), ir.VectorType(ir.IntType(1), LANES))
        return builder.select(chosen, args[1], ir.Constant(_VECTOR, None))

    return _lanes(types.int64, _lanes), emit


def _splat(builder: Any, value: Any) -> Any:
    first = builder.insert_element(ir.Constant(_VECTOR, ir.Undefined), value, _INT32(0))
    return _shuffle(builder, first, [0] * LANES)


def _greater(builder: Any, a: Any, b: Any) -> Any:
    return builder.zext(builder.bitcast(builder.fcmp_ordered(">", a, b), ir.IntType(LANES)), ir.IntType(64))


def _reduce(builder: Any, vector: Any, combine: Callable[[Any, Any], Any]) -> Any:
    for half in (8, 4, 2, 1):
        vector = combine(vector, _shuffle(builder, vector, [lane ^ half for lane in range(LANES)]))
    return builder.extract_element(vector, _INT32(0))


def _lowest_bit(builder: Any, mask: Any) -> Any:
    return builder.cttz(mask, ir.IntType(1)(0))


load: Any = intrinsic(_load)
store: Any = intrinsic(_store)
store_across: Any = intrinsic(_store_across)
fma: Any = intrinsic(_fma)  # a * b + c
masked: Any = intrinsic(_only)  # zero in the lanes whose bit is not set
broadcast = _unary(_splat, argument=types.float64)
absolute = _unary(lambda builder, a: _call(builder, "fabs", a))
square_root = _unary(lambda builder, a: _call(builder, "sqrt", a))
lane_max = _unary(lambda builder, a: _reduce(builder, a, partial(_larger, builder)), result=types.float64)
lane_sum = _unary(lambda builder, a: _reduce(builder, a, builder.fadd), result=types.float64)
maximum = _binary(_larger)
minimum = _binary(_smaller)
greater = _binary(_greater, result=types.int64)  # one bit per lane
first_lane = _unary(_lowest_bit, argument=types.int64, result=types.int64)


def _define(symbol: Any, instruction: str) -> None:
    type_callable(symbol)(lambda context: lambda a, b: _lanes if a == _lanes and b == _lanes else None)
    lower_builtin(symbol, _LanesType, _LanesType)(
        lambda context, builder, signature, args: getattr(builder, instruction)(*args)
    )


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
