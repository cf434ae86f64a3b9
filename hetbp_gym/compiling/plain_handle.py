"""The fallback for `tuned_handle`: the state as nested structs, on Numba's public interface."""

from typing import Any

import numba
from numba import types
from numba.experimental import structref
from numba.extending import intrinsic, overload


@structref.register
class StructType(types.StructRef):
    """The Numba type of the struct that replaces one named tuple."""

    pass


def as_struct(value: Any) -> Any:
    """Return `value` with a struct in place of each named tuple. It works in compiled code only.

    The arrays in the result do not own their data and need no reference counting, so the caller
    must keep `value` alive.
    """
    raise TypeError("as_struct is for compiled code")


def _members(values: Any) -> Any:
    raise TypeError("_members is for compiled code")


@intrinsic
def _pointer(typing_context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(types.voidptr))

    return types.voidptr(address), generate


# Numba compares the signatures of an overload and its body, so these have no annotations.
@overload(as_struct)
def _as_struct(value):  # type: ignore[no-untyped-def]
    if isinstance(value, types.Array):
        return lambda value: numba.carray(_pointer(value.ctypes.data), value.shape, value.dtype)
    if not isinstance(value, types.BaseNamedTuple):
        return lambda value: value
    struct = type(value.instance_class.__name__, (), {})
    structref.define_constructor(struct, StructType, value.fields)
    return lambda value: struct(*_members(value))


@overload(_members)
def _overload_members(values):  # type: ignore[no-untyped-def]
    if len(values) == 1:
        return lambda values: (as_struct(values[0]),)
    # Split in halves: taking one member at a time would exceed Python's recursion limit.
    half = len(values) // 2
    return lambda values: _members(values[:half]) + _members(values[half:])
