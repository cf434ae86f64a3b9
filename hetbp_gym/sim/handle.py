"""One pointer to an episode's arrays, so that a call from Python need not unpack them all."""

from typing import Any

from numba import types
from numba.experimental import structref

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
