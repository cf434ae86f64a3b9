"""One pointer to an episode's arrays, so that no call need pass them all.

Numba passes a tuple as all of its numbers, some 700 for a `State`, and counts a reference to each
array. That dominates both compiling and short calls. So in compiled code, `handle.state` and the
tuples within it are pointers, and an array is read from there where it is named.
"""

from typing import Any

from numba import types
from numba.experimental import structref

from hetbp_gym.compiling.decorators import entry
from hetbp_gym.compiling.mode import TRICKS


@structref.register
class HandleType(types.StructRef):
    pass


class Handle(structref.StructRefProxy):
    """Its fields exist in compiled code only. Return no part of `state`: the handle owns it."""

    state: Any
    pool: Any


if "borrowed" in TRICKS:
    from hetbp_gym.compiling.tuned_handle import borrow_state

    structref.define_proxy(Handle, HandleType, ["owned", "pool"])
    borrow_state(HandleType)

    @entry
    def new_handle(state: Any, pool: Any) -> Any:
        return Handle(state, pool)

else:
    from hetbp_gym.compiling.plain_handle import as_struct

    structref.define_proxy(Handle, HandleType, ["owned", "pool", "state"])

    @entry
    def new_handle(state: Any, pool: Any) -> Any:
        return Handle(state, pool, as_struct(state))


@entry
def pool_of(handle: Handle) -> Any:
    return handle.pool
