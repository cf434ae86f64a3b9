"""Data transmission, equations (1) and (2): packets leave the head of a device's FIFO.

A link sends no more than its subnode held when the offers were made, and received packets join
the tail. So no packet makes two hops in a slot.
"""

from hetbp_gym.sim.arrays import BACKLOG, DELIVERED, UTILITY, Pool, State
from hetbp_gym.sim.compiled import inline, kernel
from hetbp_gym.sim.fading import radio_rate
from hetbp_gym.sim.queues import add_backlog, device_queue, pop, push, release


@kernel
def transmit(state: State, pool: Pool, slot: int) -> None:
    offers = state.offers
    for offer in range(offers.size[0]):
        if offers.scheduled[offer]:
            link, count = offers.link[offer], offers.packets[offer]
            _send(state, pool, link, offers.commodity[offer], count, slot)
            _record_link(state, offer, slot)
    _record_backlog(state, slot)


@inline
def _send(state: State, pool: Pool, link: int, commodity: int, count: int, slot: int) -> None:
    links, queues = state.links, state.queues
    source, target = links.sender[link] // links.layers, links.receiver[link] // links.layers
    outgoing = device_queue(queues, source, commodity)
    add_backlog(queues, links.sender[link], commodity, -count)
    queues.held[source] -= count
    arrived = target == state.traffic.destination[commodity]
    if arrived:
        state.ledger.tally[source, DELIVERED] += count
    else:
        add_backlog(queues, links.receiver[link], commodity, count)
        queues.held[target] += count
    while count > 0:
        run = pop(queues, pool, outgoing, count)
        count -= pool[run]["packets"]
        if arrived:
            _deliver(state, pool, run, slot)
        else:
            push(queues, pool, device_queue(queues, target, commodity), run)


@inline
def _deliver(state: State, pool: Pool, run: int, slot: int) -> None:
    flow, packets, delay = pool[run]["flow"], pool[run]["packets"], slot + 1 - pool[run]["born"]
    state.ledger.delivered[flow] += packets
    state.ledger.delay_sum[flow] += packets * delay
    state.ledger.delay_counts[state.traffic.bursty[flow], delay] += packets
    release(pool, run)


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
