"""`LinkBudget(errors="packet")`: the packets of a transmission fail one by one."""

import math

from hetbp_gym.compiling import inline, linked
from hetbp_gym.sim.channel.draws import random_bits, uniform
from hetbp_gym.sim.data.layout import (
    INTERFERENCE,
    RADIATE,
    SUCCESS,
    WEAK_SIGNAL,
    Pool,
    State,
    after,
)

# The error curve is logistic in dB. Half of the packets of this size fail `_HALF_LOST_DB` below the
# scheme's threshold. Both constants are fitted to ns-3 by benchmarks/ns3/error_curve.py.
_BYTES = 200.0
_HALF_LOST_DB, _WIDTH_DB = 4.26, 0.43
_ERRORS = 2**42  # a stream of the link's key, far from those of its fading and its loss


@inline
def _logistic(shortfall_db: float) -> float:
    return 1.0 / (1.0 + math.exp((_HALF_LOST_DB - shortfall_db) / _WIDTH_DB))


@inline
def _error_rate(shortfall_db: float, packet_bytes: float) -> float:
    """Return the probability that a packet fails, this far below its scheme's threshold.

    The curve is shifted to start from 0, so that the threshold itself loses nothing.
    """
    rate = (_logistic(shortfall_db) - _logistic(0.0)) / (1.0 - _logistic(0.0))
    return 1.0 - (1.0 - rate) ** (packet_bytes / _BYTES)


@linked(after(RADIATE))
def fail_packet_by_packet(state: State, pool: Pool, slot: int) -> None:
    """Give each packet of a transmission below its threshold its own chance to get through.

    A frame's header uses the slowest scheme. Below that scheme's threshold the receiver misses the
    frame, so all its packets stay lost.
    """
    air, channel = state.on_air, state.channel
    for each in range(air.size[0]):
        if air.outcome[each] != INTERFERENCE and air.outcome[each] != WEAK_SIGNAL:
            continue
        if air.sinr[each] < channel.budget.needs[air.modality[each], 0]:
            continue
        shortfall_db = 10 * math.log10(air.needed[each] / air.sinr[each])
        chance = _error_rate(shortfall_db, channel.budget.packet_bytes)
        key = random_bits(random_bits(channel.key[air.radio[each], air.link[each]], _ERRORS), slot)
        for packet in range(air.packets[each]):
            air.received[each] += uniform(key, packet) >= chance
        if air.received[each] == air.packets[each]:
            air.outcome[each] = SUCCESS
