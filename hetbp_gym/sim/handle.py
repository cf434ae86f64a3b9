"""One pointer to an episode's arrays, so that a call from Python need not unpack them all."""

from typing import Any

from numba import types
from numba.experimental import structref
from numba.extending import intrinsic

from hetbp_gym.sim.arrays import Pool, State
from hetbp_gym.sim.compiled import entry


@structref.register
class HandleType(types.StructRef):
    pass


class Handle(structref.StructRefProxy):
    """Its fields exist in compiled code only."""

    state: State
    pool: Pool


structref.define_proxy(Handle, HandleType, ["state", "pool"])


@entry
def new_handle(state: State, pool: Pool) -> Any:
    return Handle(state, pool)


@entry
def pool_of(handle: Handle) -> Pool:
    return handle.pool


@intrinsic
def borrowed(typing_context: Any, kind: Any) -> Any:
    """`borrowed(handle.state)` is the state without reference counts, which would be raised and
    lowered for each of its arrays. Use it only while the handle lives, and return no part of it."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _without_owners(context, builder, kind, arguments[0])

    return kind(kind), generate


def _without_owners(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if isinstance(kind, types.Array):
        array = context.make_array(kind)(context, builder, value)
        array.meminfo = array.meminfo.type(None)
        return array._getvalue()
    for index, member in enumerate(kind if isinstance(kind, types.BaseTuple) else ()):
        part = _without_owners(context, builder, member, builder.extract_value(value, index))
        value = builder.insert_value(value, part, index)
    return value
