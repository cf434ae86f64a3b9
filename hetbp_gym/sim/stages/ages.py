"""The baselines `expq`, `hol` and `sjb`, which replace q in U = q + B by a measure of age.

A device keeps one measure for each commodity, and divides it among its subnodes in proportion to
their backlogs. Moving a packet to another radio therefore neither resets its age nor adds to it.
"""

from numba import intp

from hetbp_gym.compiling import inline, linked
from hetbp_gym.sim.data.layout import ARRIVE, ROUTE, SWITCH, Pool, State, after, before
from hetbp_gym.sim.data.queues import (
    biased_index,
    device_queue,
    list_waiting,
    new_run,
    pop,
    push,
    release,
)

_EXPQ, _HOL, _SJB = range(3)
_LARGEST = 1e100  # a queue without a route would overflow


@linked(after(ARRIVE))
def age_by_growth(state: State, pool: Pool, slot: int) -> None:
    """Update the measure of `expq`, which grows by a constant factor in each slot."""
    _update_ages(state, pool, slot, _EXPQ)


@linked(after(ARRIVE))
def age_by_first_packet(state: State, pool: Pool, slot: int) -> None:
    """Update the measure of `hol`: how long the first packet has waited on this device."""
    _update_ages(state, pool, slot, _HOL)


@linked(after(ARRIVE))
def age_by_all_packets(state: State, pool: Pool, slot: int) -> None:
    """Update the measure of `sjb`: the total wait of all the packets on this device."""
    _update_ages(state, pool, slot, _SJB)


@inline
def _update_ages(state: State, pool: Pool, slot: int, kind: int) -> None:
    """Update every queue's measure. New packets are added to the backlogs only meanwhile."""
    ages, queues, traffic, layers = state.ages, state.queues, state.traffic, state.links.layers
    for flow, count in enumerate(traffic.arrivals):
        queues.backlog[traffic.source[flow] * layers, traffic.commodity[flow]] += count
    for device in range(len(queues.held)):
        for commodity in range(ages.packets.shape[1]):
            packets = 0
            for subnode in range(device * layers, (device + 1) * layers):
                packets += queues.backlog[subnode, commodity]
            if packets or ages.packets[device, commodity]:
                _update(state, pool, device, commodity, packets, slot, kind)
    for flow, count in enumerate(traffic.arrivals):
        queues.backlog[traffic.source[flow] * layers, traffic.commodity[flow]] -= count


@inline
def _update(
    state: State, pool: Pool, device: int, commodity: int, packets: int, slot: int, kind: int
) -> None:
    ages, queues, factor = state.ages, state.queues, state.parameters.backlog[0]
    before, measure = ages.packets[device, commodity], ages.measure[device, commodity]
    gone = ages.sent[device, commodity]
    new = packets - before + gone
    if kind == _EXPQ:
        measure = min(factor * measure * (1 - gone / max(before, 1)) + new, _LARGEST)
    else:
        # A separate FIFO records the first slot in which each packet could leave this device.
        stamps = queues.first_stamps + device_queue(queues, device, commodity)
        while gone > 0:
            run = pop(queues, pool, stamps, gone)
            gone -= intp(pool[run]["packets"])
            measure -= factor * pool[run]["packets"] * (slot - pool[run]["born"])
            release(pool, run)
        if new > 0:
            push(queues, pool, stamps, new_run(pool, new, 0, slot, 0))
        if kind == _HOL and packets:
            measure = factor * (slot + 1 - pool[queues.head[stamps]]["born"])
        else:
            measure += factor * packets
    ages.measure[device, commodity] = measure if packets else 0.0
    ages.packets[device, commodity], ages.sent[device, commodity] = packets, 0


@linked(after(ARRIVE), after(SWITCH), before(ROUTE))
def weigh_by_age(state: State, pool: Pool, slot: int) -> None:
    """Recompute U of equation (3) from the measures, since any change of a queue resets it."""
    ages, queues, commodities = state.ages, state.queues, state.scratch.commodities
    for subnode in range(len(queues.backlog)):
        device = subnode // state.links.layers
        for index in range(list_waiting(queues, subnode, subnode + 1, commodities)):
            commodity = commodities[index]
            share = queues.backlog[subnode, commodity] / max(ages.packets[device, commodity], 1)
            biased = share * ages.measure[device, commodity] + queues.bias[subnode, commodity]
            queues.biased[biased_index(queues, subnode, commodity)] = biased
