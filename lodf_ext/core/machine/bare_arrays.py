"""How the tuned compiler shows a C-ordered array to a kernel: as its address and its shape, and nothing else.

Numba's own arrays take seven fields and more, and some thirty instructions for each access, which is a third of the
compile time. A bare array has `len`, `shape` and integer indices, none of them negative, and the SIMD operations
`load`, `store` and `store_across` that `simd` describes. NUMBA_BOUNDSCHECK=1 checks every access.

Numba learns each operation in two steps. *Typing* gives the type of the result from the types of the arguments, or
None if the operation does not apply to them. *Lowering* emits its LLVM instructions through `builder`.

This module uses Numba's internals, so it is imported only on the releases that `numba_support` lists as tested.
"""

import operator
from functools import reduce
from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import (
    NativeValue,
    intrinsic,
    lower_builtin,
    make_attribute_wrapper,
    models,
    register_model,
    type_callable,
    unbox,
)

from .lanes import LANES, TRANSPOSED_VECTORS, emit_load, emit_store, emit_transposed_store, lanes_type

# Positions of the two fields in the LLVM struct of a bare array.
_DATA_FIELD = 0
_SHAPE_FIELD = 1


class BareArray(types.Type):
    """The Numba type of a bare array with `ndim` axes, whose elements have the Numba type `dtype`."""

    def __init__(self, dtype: Any, ndim: int) -> None:
        self.dtype = dtype
        self.ndim = ndim
        super().__init__(name=f"BareArray({dtype}, {ndim})")


@register_model(BareArray)
class _BareArrayModel(models.StructModel):
    """Tells Numba that a bare array is a struct of a pointer and a shape."""

    def __init__(self, manager: Any, array_type: BareArray) -> None:
        fields = [("data", types.CPointer(array_type.dtype)), ("shape", types.UniTuple(types.intp, array_type.ndim))]
        super().__init__(manager, array_type, fields)


make_attribute_wrapper(BareArray, "shape", "shape")


def with_bare_arrays(argument_type: Any) -> Any:
    """Return the Numba type of a kernel's argument with each C-ordered array made bare, in NamedTuples too."""
    if isinstance(argument_type, types.Array) and argument_type.layout == "C":
        return BareArray(argument_type.dtype, argument_type.ndim)
    if isinstance(argument_type, types.BaseNamedTuple):
        field_types = [with_bare_arrays(field_type) for field_type in argument_type]
        return types.BaseTuple.from_types(field_types, argument_type.instance_class)
    return argument_type


def _make_bare_array(context: Any, builder: Any, array_type: BareArray, data: Any, shape: Any) -> Any:
    return cgutils.make_anonymous_struct(builder, [data, shape], context.get_value_type(array_type))


@unbox(BareArray)
def _from_numpy_array(array_type: BareArray, numpy_array: Any, unboxer: Any) -> Any:
    """Convert an argument that Python passes: let Numba make its ordinary array, and keep two fields of that."""
    ordinary_type = types.Array(array_type.dtype, array_type.ndim, "C")
    ordinary = unboxer.unbox(ordinary_type, numpy_array)
    model = unboxer.context.data_model_manager[ordinary_type]
    data = model.get(unboxer.builder, ordinary.value, "data")
    shape = model.get(unboxer.builder, ordinary.value, "shape")
    bare = _make_bare_array(unboxer.context, unboxer.builder, array_type, data, shape)
    return NativeValue(bare, is_error=ordinary.is_error)


# array[index], array[index] = value, and len(array)


def _type_of_item(array: Any, index: Any) -> Any:
    """Return the type of `array[index]`: an element, or with fewer indices than axes a bare array of the other axes.

    Returns None for anything but a bare array and integers, which leaves the typing to Numba.
    """
    if not isinstance(array, BareArray):
        return None
    indices = index if isinstance(index, types.BaseTuple) else [index]
    if len(indices) > array.ndim or not all(isinstance(each, types.Integer) for each in indices):
        return None
    return array.dtype if len(indices) == array.ndim else BareArray(array.dtype, array.ndim - len(indices))


def _locate_item(context: Any, builder: Any, signature: Any, arguments: Any) -> tuple[Any, list[Any]]:
    """Emit the address at which `array[index]` begins. Returns it, and the lengths of the axes without an index."""
    array_type, index_type = signature.args[:2]
    array, index = arguments[:2]
    if isinstance(index_type, types.BaseTuple):
        typed_indices = list(zip(cgutils.unpack_tuple(builder, index), index_type, strict=True))
    else:
        typed_indices = [(index, index_type)]
    indices = [context.cast(builder, value, value_type, types.intp) for value, value_type in typed_indices]

    def axis_length(axis: int) -> Any:
        return builder.extract_value(array, [_SHAPE_FIELD, axis])

    if context.enable_boundscheck:
        for axis, value in enumerate(indices):
            cgutils.do_boundscheck(context, builder, value, axis_length(axis), axis)

    # In C order, element [i, j, k] is number (i * shape[1] + j) * shape[2] + k. A missing index counts as 0.
    offset = indices[0]
    item_shape = []
    for axis in range(1, array_type.ndim):
        length = axis_length(axis)
        offset = builder.mul(offset, length)
        if axis < len(indices):
            offset = builder.add(offset, indices[axis])
        else:
            item_shape.append(length)
    return builder.gep(builder.extract_value(array, _DATA_FIELD), [offset], inbounds=True), item_shape


@type_callable(operator.getitem)
def _type_getitem(context: Any) -> Any:
    return _type_of_item


@lower_builtin(operator.getitem, BareArray, types.Integer)
@lower_builtin(operator.getitem, BareArray, types.BaseTuple)
def _lower_getitem(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    address, item_shape = _locate_item(context, builder, signature, arguments)
    if item_shape:
        shape = cgutils.pack_array(builder, item_shape)
        return _make_bare_array(context, builder, signature.return_type, address, shape)
    return context.unpack_value(builder, signature.return_type, address)


@type_callable(operator.setitem)
def _type_setitem(context: Any) -> Any:
    def signature_for(array: Any, index: Any, value: Any) -> Any:
        # Only one element can be assigned at a time. Numba casts the value to the array's dtype.
        if isinstance(array, BareArray) and _type_of_item(array, index) == array.dtype:
            return types.void(array, index, array.dtype)
        return None

    return signature_for


@lower_builtin(operator.setitem, BareArray, types.Integer, types.Any)
@lower_builtin(operator.setitem, BareArray, types.BaseTuple, types.Any)
def _lower_setitem(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    address, _ = _locate_item(context, builder, signature, arguments)
    _, _, value = arguments
    _, _, value_type = signature.args
    context.pack_value(builder, value_type, value, address)
    return context.get_dummy_value()


@type_callable(len)
def _type_len(context: Any) -> Any:
    return lambda array: types.intp if isinstance(array, BareArray) else None


@lower_builtin(len, BareArray)
def _lower_len(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    (array,) = arguments
    return builder.extract_value(array, [_SHAPE_FIELD, 0])


# The SIMD operations. Each `_type_*` function returns the operation's signature and the function that lowers it.


def _flat_address(context: Any, builder: Any, array: Any, offset: Any, count: int) -> Any:
    """Emit the address of element `offset` of the flattened array, from which `count` elements will be accessed."""
    if context.enable_boundscheck:
        size = reduce(builder.mul, cgutils.unpack_tuple(builder, builder.extract_value(array, _SHAPE_FIELD)))
        cgutils.do_boundscheck(context, builder, offset, builder.sub(size, size.type(count - 1)), 0)
    return builder.gep(builder.extract_value(array, _DATA_FIELD), [offset], inbounds=True)


def _holds_floats(array: Any) -> bool:
    return isinstance(array, BareArray) and array.dtype == types.float64


def _type_load(typing_context: Any, array: Any, offset: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array, offset = arguments
        return emit_load(builder, _flat_address(context, builder, array, offset, LANES))

    return (lanes_type(array, types.int64), emit) if _holds_floats(array) else None


def _type_store(typing_context: Any, array: Any, offset: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        array, offset, vector = arguments
        emit_store(builder, _flat_address(context, builder, array, offset, LANES), vector)

    return (types.void(array, types.int64, lanes_type), emit) if _holds_floats(array) else None


def _type_store_across(typing_context: Any, array: Any, starts: Any, offset: Any, vectors: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        array, starts, offset, vectors = arguments

        def address_of_lane(lane: int) -> Any:
            start = builder.load(_flat_address(context, builder, starts, offset.type(lane), 1))
            return _flat_address(context, builder, array, builder.add(start, offset), TRANSPOSED_VECTORS)

        emit_transposed_store(builder, vectors, address_of_lane)

    vectors_type = types.UniTuple(lanes_type, TRANSPOSED_VECTORS)
    return (types.void(array, starts, types.int64, vectors_type), emit) if _holds_floats(array) else None


load: Any = intrinsic(_type_load)
store: Any = intrinsic(_type_store)
store_across: Any = intrinsic(_type_store_across)
