"""Deadlines: counting the packets that miss them, and dropping those.

A packet is late from the end of the last slot in which it could have arrived, wherever it is.
"""

from numba import intp

from hetbp_gym.compiling import inline, kernel, linked
from hetbp_gym.sim.data import layout
from hetbp_gym.sim.data.layout import ARRIVE, HOP_CLASSES, TRANSMIT, Pool, State, after, before
from hetbp_gym.sim.data.queues import (
    add_backlog,
    device_queue,
    link_queue,
    push,
    release,
    subnode_queue,
)
from hetbp_gym.sim.data.trace import DROP, note
from hetbp_gym.sim.stages.umw import forget_sent
from hetbp_gym.sim.stages.urgency import forget_summary, has_summary, late_from, note_leaving


@inline
def _place(state: State, flow: int, born: int) -> int:
    """Return the index in `pending` of a flow's packets of one slot; -1 if they cannot be late."""
    first, end = state.deadlines.first[flow], state.deadlines.first[flow + 1]
    return first + intp(born) % (end - first) if end > first else -1


@linked(before(ARRIVE))
def note_arrivals(state: State, pool: Pool, slot: int) -> None:
    """Record this slot's new packets as pending, until they are delivered or become late."""
    for flow, offered in enumerate(state.traffic.arrivals):
        place = _place(state, flow, slot)
        if place >= 0:
            state.deadlines.pending[place] = offered


@inline
def note_delivery(state: State, flow: int, packets: int, born: int, delay: int) -> None:
    """Count delivered packets as late, or else remove them from the pending ones."""
    place = _place(state, flow, born)
    if delay > state.deadlines.slots[flow]:
        state.ledger.delivered_late[flow] += packets
    elif place >= 0:
        state.deadlines.pending[place] -= packets


@linked(after(TRANSMIT))
def count_late(state: State, pool: Pool, slot: int) -> None:
    """Count the pending packets whose deadline passes at the end of this slot."""
    for flow, commodity in enumerate(state.traffic.commodity):
        place = _place(state, flow, slot + 1)
        if place >= 0:
            state.ledger.late[flow] += state.deadlines.pending[place]
            state.deadlines.overdue[commodity] |= state.deadlines.pending[place] > 0


@linked(after(TRANSMIT))
def drop_late(state: State, pool: Pool, slot: int) -> None:
    """Drop the packets that have just become late, from the devices' and the links' queues."""
    queues, overdue, layers = state.queues, state.deadlines.overdue, state.links.layers
    for commodity in range(len(overdue)):
        for device in range(len(queues.held) * overdue[commodity]):
            if queues.held[device]:
                _drop_from_device(state, pool, device, commodity, slot)
        overdue[commodity] = False
    for link in range(len(queues.link_backlog) * queues.forwards):
        if queues.link_backlog[link]:
            if len(state.umw.distance) and state.umw.counts[0]:
                _leave_hop_classes(state, pool, link, slot)
            device, queue = intp(state.links.sender[link] // layers), link_queue(queues, link)
            queues.link_backlog[link] -= _drop_from(state, pool, queue, device, slot)


@kernel
def _drop_from_device(state: State, pool: Pool, device: int, commodity: int, slot: int) -> None:
    """A packet belongs to no one radio, so the longest virtual queue shrinks first."""
    queues, ages, base = state.queues, state.ages, device * state.links.layers
    count = 0
    if queues.siloed:
        for subnode in range(base, base + state.links.layers):
            queue = subnode_queue(queues, subnode, device, commodity)
            gone = _drop_from(state, pool, queue, device, slot)
            add_backlog(queues, subnode, commodity, -gone)
            count += gone
    else:
        left = count = _drop_from(
            state, pool, device_queue(queues, device, commodity), device, slot
        )
        while left > 0:
            longest = base
            for subnode in range(base + 1, base + state.links.layers):
                if queues.backlog[subnode, commodity] > queues.backlog[longest, commodity]:
                    longest = subnode
            gone = min(left, intp(queues.backlog[longest, commodity]))
            add_backlog(queues, longest, commodity, -gone)
            left -= gone
    if len(ages.sent):  # to a measure of age, they are those that have waited longest here
        sent = ages.sent[device, commodity] + count
        ages.sent[device, commodity] = min(sent, ages.packets[device, commodity])


@kernel
def _drop_from(state: State, pool: Pool, queue: int, device: int, slot: int) -> int:
    """Drop the FIFO's late packets, which may be anywhere in it, and return their number."""
    queues, ledger, count = state.queues, state.ledger, 0
    following, queues.head[queue] = intp(queues.head[queue]), 0
    while following:
        run, following = following, intp(pool[following]["next"])
        if late_from(state, pool, run) > slot + 1:
            push(queues, pool, queue, run)
            continue
        flow, number, packets = pool[run]["flow"], pool[run]["number"], intp(pool[run]["packets"])
        if queues.head[queue]:  # it leaves from the middle
            forget_summary(state, pool, queue)
        elif has_summary(state, queue):
            note_leaving(state, pool, queue, run, packets, slot)
        ledger.dropped[flow] += packets
        ledger.expired[flow] += packets
        release(pool, run)  # first, so that the event needs no new room
        note(queues, pool, DROP, 0, number, packets, slot)
        count += packets
    queues.held[device] -= count
    ledger.backlog[slot] -= count
    ledger.tally[device, layout.BACKLOG] -= count
    ledger.tally[device, layout.DROPPED] += count
    return count


@kernel
def _leave_hop_classes(state: State, pool: Pool, link: int, slot: int) -> None:
    """Remove the late packets from `umw`'s counts by hops made, before they are dropped."""
    umw, run = state.umw, intp(state.queues.head[link_queue(state.queues, link)])
    forget_sent(state, link)
    for hops in range(HOP_CLASSES):
        left = umw.packets[link, hops]
        while left > 0:
            left -= pool[run]["packets"]
            if late_from(state, pool, run) > slot + 1:
                umw.last_run[link, hops] = run
            else:
                umw.packets[link, hops] -= pool[run]["packets"]
            run = intp(pool[run]["next"])
