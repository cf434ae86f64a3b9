"""Measures of a queue that grow with waiting, in place of its length in U = q + B.

A device keeps one for each commodity, and splits it by the shares of its virtual queues. So
switching neither resets age nor adds any.
"""

from numba import intp

from hetbp_gym.compiling import inline, kernel
from hetbp_gym.sim.data.layout import EXPQ, HOL, Pool, State
from hetbp_gym.sim.data.queues import (
    biased_index,
    device_queue,
    list_waiting,
    new_run,
    pop,
    push,
    release,
)

_LARGEST = 1e100  # a queue without a route would overflow


@kernel
def update_ages(state: State, pool: Pool, slot: int) -> None:
    """Call this once a slot, with the new packets on the base subnodes."""
    ages, queues, traffic, layers = state.ages, state.queues, state.traffic, state.links.layers
    for flow, count in enumerate(traffic.arrivals):
        queues.backlog[traffic.source[flow] * layers, traffic.commodity[flow]] += count
    for device in range(len(queues.held)):
        for commodity in range(ages.packets.shape[1]):
            packets = 0
            for subnode in range(device * layers, (device + 1) * layers):
                packets += queues.backlog[subnode, commodity]
            if packets or ages.packets[device, commodity]:
                _update(state, pool, device, commodity, packets, slot)
    for flow, count in enumerate(traffic.arrivals):
        queues.backlog[traffic.source[flow] * layers, traffic.commodity[flow]] -= count


@inline
def _update(state: State, pool: Pool, device: int, commodity: int, packets: int, slot: int) -> None:
    ages, queues, factor = state.ages, state.queues, state.rules.backlog_factor
    before, measure = ages.packets[device, commodity], ages.measure[device, commodity]
    gone = ages.sent[device, commodity]
    new = packets - before + gone
    if state.rules.backlog == EXPQ:
        measure = min(factor * measure * (1 - gone / max(before, 1)) + new, _LARGEST)
    else:
        # A FIFO of its own has the slot from which each packet could first be sent on.
        stamps = queues.first_stamps + device_queue(queues, device, commodity)
        while gone > 0:
            run = pop(queues, pool, stamps, gone)
            gone -= intp(pool[run]["packets"])
            measure -= factor * pool[run]["packets"] * (slot - pool[run]["born"])
            release(pool, run)
        if new > 0:
            push(queues, pool, stamps, new_run(pool, new, 0, slot, 0))
        if state.rules.backlog == HOL and packets:
            measure = factor * (slot + 1 - pool[queues.head[stamps]]["born"])
        else:
            measure += factor * packets
    ages.measure[device, commodity] = measure if packets else 0.0
    ages.packets[device, commodity], ages.sent[device, commodity] = packets, 0


@kernel
def weigh_by_age(state: State) -> None:
    """Write U anew, since every change of a queue sets it to q + B."""
    ages, queues, commodities = state.ages, state.queues, state.scratch.commodities
    for subnode in range(len(queues.backlog)):
        device = subnode // state.links.layers
        for index in range(list_waiting(queues, subnode, subnode + 1, commodities)):
            commodity = commodities[index]
            share = queues.backlog[subnode, commodity] / max(ages.packets[device, commodity], 1)
            biased = share * ages.measure[device, commodity] + queues.bias[subnode, commodity]
            queues.biased[biased_index(queues, subnode, commodity)] = biased
