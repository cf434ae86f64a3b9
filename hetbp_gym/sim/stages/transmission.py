"""Data transmission, equations (1) and (2): packets leave the head of a device's FIFO.

A link sends no more than its subnode held when the offers were made, and received packets join
the tail. So no packet makes two hops in a slot.
"""

from numba import intp

from hetbp_gym.compiling import inline, linked
from hetbp_gym.sim.data import layout
from hetbp_gym.sim.data.layout import TRANSMIT, Pool, State, during
from hetbp_gym.sim.data.queues import add_backlog, link_queue, pop, push, release, subnode_queue
from hetbp_gym.sim.data.trace import DROP, HOP, note
from hetbp_gym.sim.stages.deadlines import note_delivery
from hetbp_gym.sim.stages.urgency import has_summary, note_leaving

_RUNS_IN_CACHE = 16_000
_RUNS_AHEAD = 5


@linked(during(TRANSMIT))
def transmit(state: State, pool: Pool, slot: int) -> None:
    """Send the scheduled links' packets, and update the queues by equations (1) and (2)."""
    offers, sending, passing = state.offers, state.scratch.contenders, state.scratch.passing
    count = state.scratch.sending[0]
    for index in range(count):  # what leaves in this slot makes room for what comes
        sender = state.links.sender[offers.link[sending[index]]]
        state.queues.held[sender // state.links.layers] -= passing[index]
    if pool[0]["packets"] > _RUNS_IN_CACHE:
        _warm_cache(state, pool, count)
    for index in range(count):
        offer = intp(sending[index])
        link, left = offers.link[offer], intp(passing[index])
        while left > 0:
            queue, commodity, packets = _take_next(state, pool, offer, left)
            _send(state, pool, link, queue, commodity, packets, slot)
            left -= packets
        _record_link(state, offer, passing[index], slot)
    state.cargo.size[0] = 0
    _record_backlog(state, slot)


@inline
def _warm_cache(state: State, pool: Pool, count: int) -> None:
    """Read the first runs of all sending queues in turn, so that their cache misses overlap."""
    offers, sending, ahead = state.offers, state.scratch.contenders, state.scratch.run_ahead
    for index in range(count):
        sender = state.links.sender[offers.link[sending[index]]]
        commodity = offers.commodity[sending[index]]
        queue = subnode_queue(state.queues, sender, sender // state.links.layers, commodity)
        ahead[index] = state.queues.head[queue]
    for _ in range(_RUNS_AHEAD):
        for index in range(count):
            ahead[index] = pool[ahead[index]]["next"]


@inline
def _take_next(state: State, pool: Pool, offer: int, most: int) -> tuple[int, int, int]:
    """Take the link's next packets off the backlog, and return their FIFO, commodity and number."""
    queues, link = state.queues, state.offers.link[offer]
    if queues.forwards:
        queue = link_queue(queues, link)
        oldest = pool[queues.head[queue]]
        count = min(most, oldest["packets"])
        queues.link_backlog[link] -= count
        return queue, state.traffic.commodity[oldest["flow"]], count
    sender, commodity = state.links.sender[link], state.offers.commodity[offer]
    count, cargo = most, state.cargo
    if cargo.size[0]:
        load = state.offers.first_load[offer]
        commodity, count = cargo.commodity[load], min(most, cargo.packets[load])
        state.offers.first_load[offer] += 1
    add_backlog(queues, sender, commodity, -count)
    return subnode_queue(queues, sender, sender // state.links.layers, commodity), commodity, count


@inline
def _send(
    state: State, pool: Pool, link: int, outgoing: int, commodity: int, count: int, slot: int
) -> None:
    """Move `count` packets over the link, to be delivered, queued, or dropped at a full buffer."""
    links, queues = state.links, state.queues
    source, target = links.sender[link] // links.layers, links.receiver[link] // links.layers
    arrived = target == state.traffic.destination[commodity]
    admitted = count if arrived else min(count, queues.capacity[target] - queues.held[target])
    if len(state.ages.sent):
        state.ages.sent[source, commodity] += count
    if has_summary(state, outgoing):
        note_leaving(state, pool, outgoing, queues.head[outgoing], count, slot)
    if arrived:
        state.ledger.tally[source, layout.DELIVERED] += count
    else:
        add_backlog(queues, links.receiver[link], commodity, admitted)
        queues.held[target] += admitted
        state.ledger.tally[source, layout.DROPPED] += count - admitted
    while count > 0:
        run = pop(queues, pool, outgoing, admitted if admitted > 0 else count)
        packets, number = pool[run]["packets"], pool[run]["number"]
        note(queues, pool, HOP, links.receiver[link], number, packets, slot)
        if arrived:
            _deliver(state, pool, run, slot)
        elif admitted > 0:
            push(queues, pool, subnode_queue(queues, links.receiver[link], target, commodity), run)
        else:
            state.ledger.dropped[pool[run]["flow"]] += packets
            note(queues, pool, DROP, 0, number, packets, slot)
            release(pool, run)
        count, admitted = count - packets, admitted - packets


@inline
def _deliver(state: State, pool: Pool, run: int, slot: int) -> None:
    flow, packets, delay = pool[run]["flow"], pool[run]["packets"], slot + 1 - pool[run]["born"]
    state.ledger.delivered[flow] += packets
    state.ledger.delay_sum[flow] += packets * delay
    state.ledger.delay_squares[flow] += packets * float(delay) ** 2
    state.ledger.delay_counts[state.traffic.bursty[flow], delay] += packets
    if state.deadlines.timed:
        note_delivery(state, flow, packets, pool[run]["born"], delay)
    release(pool, run)


@inline
def _record_link(state: State, offer: int, count: int, slot: int) -> None:
    channel, ledger = state.channel, state.ledger
    link = state.offers.link[offer]
    source = state.links.sender[link] // state.links.layers
    ledger.tally[source, layout.UTILITY] += count * state.offers.pressure[offer]
    ledger.tally[source, layout.ENERGY] += channel.energy[link]
    ledger.tally[source, layout.FOOTPRINT] += channel.footprint[link]
    ledger.footprint[0] += channel.footprint[link]
    state.activity.last_slot[link] = slot
    state.activity.slots[link] += 1


@inline
def _record_backlog(state: State, slot: int) -> None:
    total = 0
    for device, held in enumerate(state.queues.held):
        state.ledger.tally[device, layout.BACKLOG] += held
        total += held
    state.ledger.backlog[slot] = total
