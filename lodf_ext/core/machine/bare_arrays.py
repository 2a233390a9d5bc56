"""How kernels see a C-ordered array: as its address and its shape, and nothing else.

Numba's own arrays take seven fields and more, and some thirty instructions for each access, which is
a third of the compile time. A bare array has `len`, `shape` and integer indices, none of them negative.
NUMBA_BOUNDSCHECK=1 checks them.
"""

import operator
from functools import reduce
from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import (
    NativeValue,
    lower_builtin,
    make_attribute_wrapper,
    models,
    register_model,
    type_callable,
    unbox,
)

_DATA, _SHAPE = range(2)  # the fields


class BareArray(types.Type):
    def __init__(self, dtype: Any, ndim: int) -> None:
        self.dtype, self.ndim = dtype, ndim
        super().__init__(name=f"BareArray({dtype}, {ndim})")


@register_model(BareArray)
class _Model(models.StructModel):
    def __init__(self, manager: Any, array: BareArray) -> None:
        members = [("data", types.CPointer(array.dtype)), ("shape", types.UniTuple(types.intp, array.ndim))]
        super().__init__(manager, array, members)


make_attribute_wrapper(BareArray, "shape", "shape")


def bare(kind: Any) -> Any:
    """The type of an argument, with each C-ordered array in it made bare."""
    if isinstance(kind, types.Array) and kind.layout == "C":
        return BareArray(kind.dtype, kind.ndim)
    if isinstance(kind, types.BaseNamedTuple):
        return types.BaseTuple.from_types([bare(member) for member in kind], kind.instance_class)
    return kind


def address_of(context: Any, builder: Any, array: Any, offset: Any, count: int) -> Any:
    """Of `count` elements from `offset` on, whatever the array's shape."""
    if context.enable_boundscheck:
        size = reduce(builder.mul, cgutils.unpack_tuple(builder, builder.extract_value(array, _SHAPE)))
        cgutils.do_boundscheck(context, builder, offset, builder.sub(size, size.type(count - 1)), 0)
    return builder.gep(builder.extract_value(array, _DATA), [offset], inbounds=True)


def _packed(context: Any, builder: Any, kind: BareArray, data: Any, shape: Any) -> Any:
    return cgutils.make_anonymous_struct(builder, [data, shape], context.get_value_type(kind))


@unbox(BareArray)
def _unbox(kind: BareArray, pyobject: Any, c: Any) -> Any:
    whole = types.Array(kind.dtype, kind.ndim, "C")
    native, model = c.unbox(whole, pyobject), c.context.data_model_manager[whole]
    data, shape = (model.get(c.builder, native.value, name) for name in ("data", "shape"))
    return NativeValue(_packed(c.context, c.builder, kind, data, shape), is_error=native.is_error)


def _indexed(array: Any, index: Any) -> Any:
    """The type of `array[index]`, or None if that is not ours to say."""
    if not isinstance(array, BareArray):
        return None
    indices = index if isinstance(index, types.BaseTuple) else [index]
    if len(indices) > array.ndim or not all(isinstance(each, types.Integer) for each in indices):
        return None
    return array.dtype if len(indices) == array.ndim else BareArray(array.dtype, array.ndim - len(indices))


def _address(context: Any, builder: Any, signature: Any, args: Any) -> tuple[Any, list[Any]]:
    """Where `array[index]` begins, and its shape."""
    (array, index), several = signature.args[:2], isinstance(signature.args[1], types.BaseTuple)
    given = zip(cgutils.unpack_tuple(builder, args[1]), index, strict=True) if several else [(args[1], index)]
    indices = [context.cast(builder, value, kind, types.intp) for value, kind in given]
    shape = [builder.extract_value(args[0], [_SHAPE, axis]) if axis else None for axis in range(array.ndim)]
    for axis, value in enumerate(indices if context.enable_boundscheck else []):
        cgutils.do_boundscheck(context, builder, value, builder.extract_value(args[0], [_SHAPE, axis]), axis)
    offset = indices[0]
    for axis in range(1, array.ndim):
        offset = builder.mul(offset, shape[axis])
        if axis < len(indices):
            offset = builder.add(offset, indices[axis])
    return builder.gep(builder.extract_value(args[0], _DATA), [offset], inbounds=True), shape[len(indices) :]


@type_callable(operator.getitem)
def _type_get(context: Any) -> Any:
    return _indexed


@lower_builtin(operator.getitem, BareArray, types.Integer)
@lower_builtin(operator.getitem, BareArray, types.BaseTuple)
def _get(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    address, shape = _address(context, builder, signature, args)
    if shape:
        return _packed(context, builder, signature.return_type, address, cgutils.pack_array(builder, shape))
    return context.unpack_value(builder, signature.return_type, address)


@type_callable(operator.setitem)
def _type_set(context: Any) -> Any:
    def typer(array: Any, index: Any, value: Any) -> Any:
        if isinstance(array, BareArray) and _indexed(array, index) == array.dtype:
            return types.void(array, index, array.dtype)
        return None

    return typer


@lower_builtin(operator.setitem, BareArray, types.Integer, types.Any)
@lower_builtin(operator.setitem, BareArray, types.BaseTuple, types.Any)
def _set(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    context.pack_value(builder, signature.args[2], args[2], _address(context, builder, signature, args)[0])
    return context.get_dummy_value()


@type_callable(len)
def _type_len(context: Any) -> Any:
    return lambda array: types.intp if isinstance(array, BareArray) else None


@lower_builtin(len, BareArray)
def _len(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.extract_value(args[0], [_SHAPE, 0])
