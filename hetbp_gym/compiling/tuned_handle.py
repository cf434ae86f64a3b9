"""The state as a table of 64-bit words, which compiled code reads through plain pointers.

Python writes the table, because compiled code that unpacks some 130 arrays would take a third of
the whole compilation time. An array is stored as its address and its shape, and a tuple as its
members, one after another.
"""

import hashlib
import struct
from typing import Any

import numpy as np
from llvmlite import ir
from numba import typeof, types
from numba.core import cgutils
from numba.core.imputils import lower_getattr_generic
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import intrinsic, models, register_model

_WORD = ir.IntType(64)
_TYPES: dict[tuple[Any, ...], "Borrowed"] = {}


class Borrowed(types.Type):
    """The Numba type of a pointer to a named tuple's words. Its members are never replaced."""

    def __init__(self, name: str, kinds: dict[str, Any]) -> None:
        self.members, self.size = {}, 0
        for member, kind in kinds.items():
            self.members[member] = self.size, kind
            self.size += getattr(kind, "size", None) or _size_of(kind)
        super().__init__(f"{name}_{hashlib.sha256(repr(kinds).encode()).hexdigest()[:10]}")


def _size_of(kind: Any) -> int:
    return 1 + kind.ndim if isinstance(kind, types.Array) else getattr(kind, "count", 1)


def _type_of(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return typeof(value).copy(layout="C", readonly=False)
    if not hasattr(value, "_fields"):
        return typeof(value)
    return Borrowed(type(value).__name__, {k: _type_of(v) for k, v in value._asdict().items()})


class _Table(np.ndarray):
    state: Any  # the words point into its arrays, so the table keeps it alive


def as_words(state: Any) -> tuple[Any, Borrowed]:
    """Return the state's table of words, which keeps the state alive, and its Numba type."""
    words: list[int] = []
    kinds: list[Any] = []
    _append(state, words, kinds)
    if (key := tuple(kinds)) not in _TYPES:
        _TYPES[key] = _type_of(state)
    table = _Table(len(words), np.uint64)
    table[:], table.state = words, state
    return table.view(np.ndarray), _TYPES[key]


def _append(members: Any, words: list[int], kinds: list[Any]) -> None:
    for member in members:
        if isinstance(member, np.ndarray):
            if not member.flags.c_contiguous:
                raise TypeError("the arrays of a state must be contiguous")
            words += (member.ctypes.data, *member.shape)
            kinds += (member.dtype, member.ndim)
        elif isinstance(member, tuple):
            _append(member, words, kinds)
        else:
            packed = struct.pack("d", member) if isinstance(member, float) else None
            words += struct.unpack("Q", packed) if packed else (int(member) % 2**64,)
            kinds.append(type(member))


@register_model(Borrowed)
class _BorrowedModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Borrowed) -> None:
        super().__init__(manager, kind, _WORD.as_pointer())


@intrinsic
def borrow(typing_context: Any, words: Any, kind: Any) -> Any:
    """In compiled code, return the table `words` as a pointer of the `Borrowed` type `kind`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.make_array(words)(context, builder, arguments[0]).data

    return kind.instance_type(words, kind), generate


@infer_getattr
class _BorrowedMembers(AttributeTemplate):
    key = Borrowed

    def generic_resolve(self, kind: Borrowed, name: str) -> Any:
        return kind.members[name][1] if name in kind.members else None


@lower_getattr_generic(Borrowed)
def _read_member(context: Any, builder: Any, kind: Borrowed, pointer: Any, name: str) -> Any:
    start, member = kind.members[name]
    if isinstance(member, Borrowed):
        return cgutils.gep_inbounds(builder, pointer, start)

    def read(offset: int, form: Any = _WORD) -> Any:
        """A load that the optimiser may move or repeat at will."""
        place = cgutils.gep_inbounds(builder, pointer, start + offset)
        value = builder.load(builder.bitcast(place, form.as_pointer()))
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return value

    if member == types.boolean:
        return cgutils.is_not_null(builder, read(0))
    if not isinstance(member, types.Array):
        return read(0, context.get_value_type(member))
    item, model = context.get_data_type(member.dtype), context.data_model_manager[member]
    array = model.get_value_type()(None)  # no owner, so no reference counting
    array = model.set(builder, array, read(0, item.as_pointer()), "data")
    count, itemsize = _WORD(1), _WORD(context.get_abi_sizeof(item))
    shape, strides = map(model.get_field_position, ("shape", "strides"))
    for axis in reversed(range(member.ndim)):
        array = builder.insert_value(array, builder.mul(count, itemsize), [strides, axis])
        array = builder.insert_value(array, length := read(1 + axis), [shape, axis])
        count = builder.mul(count, length)
    return model.set(builder, model.set(builder, array, count, "nitems"), itemsize, "itemsize")
