"""Data transmission, equations (1) and (2): packets leave the head of a device's FIFO.

A link sends no more than its subnode held when the offers were made, and received packets join
the tail. So no packet makes two hops in a slot.
"""

from hetbp_gym.sim.arrays import BACKLOG, DELIVERED, UTILITY, Packets, State
from hetbp_gym.sim.compiled import inline, kernel
from hetbp_gym.sim.fading import radio_rate
from hetbp_gym.sim.queues import add_backlog, device_queue, pop, push, release


@kernel
def transmit(state: State, packets: Packets, slot: int) -> None:
    offers = state.offers
    for offer in range(offers.size[0]):
        if offers.scheduled[offer]:
            link, count = offers.link[offer], offers.packets[offer]
            _send(state, packets, link, offers.commodity[offer], count, slot)
            _record_link(state, offer, slot)
    _record_backlog(state, slot)


@inline
def _send(state: State, packets: Packets, link: int, commodity: int, count: int, slot: int) -> None:
    links, queues = state.links, state.queues
    source, target = links.sender[link] // links.layers, links.receiver[link] // links.layers
    outgoing = device_queue(queues, source, commodity)
    add_backlog(queues, links.sender[link], commodity, -count)
    queues.held[source] -= count
    if target == state.traffic.destination[commodity]:
        for _ in range(count):
            _deliver(state, packets, pop(queues, packets, outgoing), slot)
        state.ledger.tally[source, DELIVERED] += count
        return
    incoming = device_queue(queues, target, commodity)
    for _ in range(count):
        push(queues, packets, incoming, pop(queues, packets, outgoing))
    add_backlog(queues, links.receiver[link], commodity, count)
    queues.held[target] += count


@inline
def _deliver(state: State, packets: Packets, packet: int, slot: int) -> None:
    flow, delay = packets.flow[packet], slot + 1 - packets.born[packet]
    state.ledger.delivered[flow] += 1
    state.ledger.delay_sum[flow] += delay
    state.ledger.delay_counts[state.traffic.bursty[flow], delay] += 1
    release(packets, packet)


@inline
def _record_link(state: State, offer: int, slot: int) -> None:
    """Count the link's packets on its radios, which fill in order if there are several."""
    channel, ledger = state.channel, state.ledger
    link, count = state.offers.link[offer], state.offers.packets[offer]
    source = state.links.sender[link] // state.links.layers
    ledger.tally[source, UTILITY] += count * state.offers.pressure[offer]
    state.activity.last_slot[link] = slot
    state.activity.slots[link] += 1
    for radio in range(len(channel.mean)):
        if channel.mean[radio, link] >= 0.0:
            share = min(count, radio_rate(channel, radio, link, slot))
            count -= share
            ledger.carried[channel.modality[radio, link]] += share
            ledger.transmissions[channel.modality[radio, link]] += 1


@inline
def _record_backlog(state: State, slot: int) -> None:
    total = 0
    for device, held in enumerate(state.queues.held):
        state.ledger.tally[device, BACKLOG] += held
        total += held
    state.ledger.backlog[slot] = total
