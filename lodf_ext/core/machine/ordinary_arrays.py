"""`load`, `store` and `store_across` on Numba's ordinary arrays, written with its documented API alone.

`simd` describes the three operations. It takes them from here when kernels are compiled in the ordinary way (see
`numba_support`). Each has three parts: a Python function that gives it a name, an `overload` that Numba compiles in
its place, and an `intrinsic` that emits the vector instruction. The overload hands the intrinsic the address of the
array's data as an integer, so nothing here depends on how Numba lays out an array.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, overload, register_jitable

from .lanes import LANES, TRANSPOSED_VECTORS, emit_load, emit_store, emit_transposed_store, lanes_type
from .numba_support import CHECKS_BOUNDS

_ONLY_IN_KERNELS = "Only a kernel can use the SIMD operations."


def load(array: Any, offset: Any) -> Any:
    raise NotImplementedError(_ONLY_IN_KERNELS)


def store(array: Any, offset: Any, vector: Any) -> None:
    raise NotImplementedError(_ONLY_IN_KERNELS)


def store_across(array: Any, starts: Any, offset: Any, vectors: Any) -> None:
    raise NotImplementedError(_ONLY_IN_KERNELS)


def _is_c_ordered(array: Any, dtype: Any) -> bool:
    """Return whether a Numba type is that of a C-ordered array of `dtype`."""
    return isinstance(array, types.Array) and array.layout == "C" and array.dtype == dtype


@register_jitable
def _check_bounds(size: int, offset: int, count: int) -> None:
    if offset < 0 or offset + count > size:
        raise IndexError("index is out of bounds")


@overload(load)
def _overload_load(array, offset):  # type: ignore[no-untyped-def]
    def implementation(array, offset):  # type: ignore[no-untyped-def]
        if CHECKS_BOUNDS:
            _check_bounds(array.size, offset, LANES)
        return _load_at(array.ctypes.data, offset)

    return implementation if _is_c_ordered(array, types.float64) else None


@overload(store)
def _overload_store(array, offset, vector):  # type: ignore[no-untyped-def]
    def implementation(array, offset, vector):  # type: ignore[no-untyped-def]
        if CHECKS_BOUNDS:
            _check_bounds(array.size, offset, LANES)
        _store_at(array.ctypes.data, offset, vector)

    return implementation if _is_c_ordered(array, types.float64) else None


@overload(store_across)
def _overload_store_across(array, starts, offset, vectors):  # type: ignore[no-untyped-def]
    def implementation(array, starts, offset, vectors):  # type: ignore[no-untyped-def]
        if CHECKS_BOUNDS:
            for lane in range(LANES):
                _check_bounds(array.size, starts[lane] + offset, TRANSPOSED_VECTORS)
        _store_across_at(array.ctypes.data, starts.ctypes.data, offset, vectors)

    return implementation if _is_c_ordered(array, types.float64) and _is_c_ordered(starts, types.int64) else None


def _element_address(builder: Any, data: Any, offset: Any, element_type: Any) -> Any:
    """Emit the pointer to element `offset` of the array whose data begin at the integer address `data`."""
    return builder.gep(builder.inttoptr(data, element_type.as_pointer()), [offset], inbounds=True)


def _type_load_at(typing_context: Any, data: Any, offset: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data, offset = arguments
        return emit_load(builder, _element_address(builder, data, offset, ir.DoubleType()))

    return lanes_type(types.uintp, types.int64), emit


def _type_store_at(typing_context: Any, data: Any, offset: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data, offset, vector = arguments
        emit_store(builder, _element_address(builder, data, offset, ir.DoubleType()), vector)

    return types.void(types.uintp, types.int64, lanes_type), emit


def _type_store_across_at(typing_context: Any, data: Any, starts_data: Any, offset: Any, vectors: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data, starts_data, offset, vectors = arguments
        int64 = ir.IntType(64)

        def address_of_lane(lane: int) -> Any:
            start = builder.load(_element_address(builder, starts_data, int64(lane), int64))
            return _element_address(builder, data, builder.add(start, offset), ir.DoubleType())

        emit_transposed_store(builder, vectors, address_of_lane)

    return types.void(types.uintp, types.uintp, types.int64, types.UniTuple(lanes_type, TRANSPOSED_VECTORS)), emit


_load_at: Any = intrinsic(_type_load_at)
_store_at: Any = intrinsic(_type_store_at)
_store_across_at: Any = intrinsic(_type_store_across_at)
