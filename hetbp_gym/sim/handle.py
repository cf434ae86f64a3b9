"""One pointer to an episode's arrays, so that a call from Python need not unpack them all."""

from typing import Any

from numba import types
from numba.experimental import structref

from hetbp_gym.sim.arrays import Packets, State
from hetbp_gym.sim.compiled import entry


@structref.register
class HandleType(types.StructRef):
    pass


class Handle(structref.StructRefProxy):
    """Its fields exist in compiled code only."""

    state: State
    packets: Packets


structref.define_proxy(Handle, HandleType, ["state", "packets"])


@entry
def new_handle(state: State, packets: Packets) -> Any:
    return Handle(state, packets)


@entry
def packets_of(handle: Handle) -> Packets:
    return handle.packets
