"""Plain pointers into a handle's tuples, with loads that the optimiser may move at will."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import lower_getattr_generic
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.experimental import structref
from numba.extending import intrinsic, models, overload_attribute, register_model


class Borrowed(types.Type):
    """A pointer to a named tuple whose members are never replaced."""

    def __init__(self, target: Any) -> None:
        self.target = target
        super().__init__(f"Borrowed({target.instance_class.__name__})")

    @property
    def key(self) -> Any:
        return self.target


@register_model(Borrowed)
class _BorrowedModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Borrowed) -> None:
        super().__init__(manager, kind, manager[kind.target].get_value_type().as_pointer())


@intrinsic
def _borrow(typing_context: Any, kind: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        payload = structref._Utils(context, builder, kind).get_data_pointer(arguments[0])
        return cgutils.gep_inbounds(builder, payload, 0, 0)

    return Borrowed(kind.field_dict["owned"])(kind), generate


def borrow_state(handle_type: type) -> None:
    """Give the handle the attribute `state`, a pointer to its first field."""

    # Not inlined: Numba would then drop writes to the arrays, taking them for dead stores.
    @overload_attribute(handle_type, "state")
    def state(handle):  # type: ignore[no-untyped-def]  # Numba compares the two signatures
        return lambda handle: _borrow(handle)


@infer_getattr
class _BorrowedMembers(AttributeTemplate):
    key = Borrowed

    def generic_resolve(self, kind: Borrowed, name: str) -> Any:
        if name not in kind.target.fields:
            return None
        member = kind.target[kind.target.fields.index(name)]
        return Borrowed(member) if isinstance(member, types.BaseNamedTuple) else member


@lower_getattr_generic(Borrowed)
def _read_member(context: Any, builder: Any, kind: Borrowed, pointer: Any, name: str) -> Any:
    index = kind.target.fields.index(name)
    member, place = kind.target[index], cgutils.gep_inbounds(builder, pointer, 0, index)
    if isinstance(member, types.BaseNamedTuple):
        return place
    if not isinstance(member, types.Array):
        return _read_constant(builder, place)
    stored = context.make_array(member)(context, builder, ref=place)
    array = context.make_array(member)(context, builder)  # it has no owner, so nothing is counted
    for part in ("nitems", "itemsize", "data", "shape", "strides"):
        setattr(array, part, _read_constant(builder, stored._get_ptr_by_name(part)))
    return array._getvalue()


def _read_constant(builder: Any, place: Any) -> Any:
    """A load that the optimiser may move or repeat at will."""
    if isinstance(place.type.pointee, ir.ArrayType):
        places = (
            cgutils.gep_inbounds(builder, place, 0, index)
            for index in range(place.type.pointee.count)
        )
        return cgutils.pack_array(builder, [_read_constant(builder, each) for each in places])
    value = builder.load(place)
    value.set_metadata("invariant.load", builder.module.add_metadata([]))
    return value
