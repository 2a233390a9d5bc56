"""The Numba type of 16 float64 values side by side, and the LLVM instructions that move it to and from memory.

`simd` defines the arithmetic on this type. `bare_arrays` and `ordinary_arrays` each work out addresses in their own
kind of array, and leave the loading and storing to this module. It uses only `numba.extending` and llvmlite.

An `emit_*` function runs while a kernel is compiled. It appends instructions to `builder`, and its other arguments
and its result are LLVM values.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import models, register_model

LANES = 16
# `store_across` transposes this many vectors at a time.
TRANSPOSED_VECTORS = 4
LLVM_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
# An address need only be that of a float64, not a multiple of the whole vector's size.
_ALIGNMENT_BYTES = 8


class LanesType(types.Type):
    """What Numba's type inference calls a vector of 16 lanes."""

    def __init__(self) -> None:
        super().__init__(name="Lanes")


lanes_type = LanesType()


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    """Tells Numba that such a value is an LLVM vector, which LLVM maps onto whatever vector registers the CPU has."""

    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, LLVM_VECTOR)


def emit_shuffle(builder: Any, first: Any, second: Any, positions: list[int]) -> Any:
    """Return the vector of the elements at `positions`, which count through `first` and then through `second`."""
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(ir.IntType(32), len(positions)), positions))


def emit_load(builder: Any, address: Any) -> Any:
    """Return the 16 values that begin at `address`."""
    return builder.load(builder.bitcast(address, LLVM_VECTOR.as_pointer()), align=_ALIGNMENT_BYTES)


def emit_store(builder: Any, address: Any, vector: Any) -> None:
    """Write a vector of any length to `address`."""
    builder.store(vector, builder.bitcast(address, vector.type.as_pointer()), align=_ALIGNMENT_BYTES)


def emit_transposed_store(builder: Any, vectors: Any, address_of_lane: Callable[[int], Any]) -> None:
    """For a tuple of four vectors (a, b, c, d), write a[k], b[k], c[k], d[k] to `address_of_lane(k)`, for each lane k.

    Lane 0 is written last, so a caller can discard a lane by giving it the address of lane 0.
    """
    a, b, c, d = (builder.extract_value(vectors, index) for index in range(TRANSPOSED_VECTORS))
    for lane in reversed(range(LANES)):
        # Two neighbouring lanes share the first two shuffles.
        is_odd = lane % 2
        even = lane - is_odd
        both_lanes = [even, even + 1, LANES + even, LANES + even + 1]
        from_a_and_c = emit_shuffle(builder, a, c, both_lanes)  # a[even], a[even + 1], c[even], c[even + 1]
        from_b_and_d = emit_shuffle(builder, b, d, both_lanes)
        values = emit_shuffle(builder, from_a_and_c, from_b_and_d, [is_odd, 4 + is_odd, 2 + is_odd, 6 + is_odd])
        emit_store(builder, address_of_lane(lane), values)
