"""Carrying an episode's state over to a changed graph."""

import numpy as np

from hetbp_gym.checks import Array
from hetbp_gym.compiling import Handle, entry
from hetbp_gym.scenario.scenario import Scenario
from hetbp_gym.sim.data.layered_graph import LayeredGraph
from hetbp_gym.sim.data.layout import DROPPED, NOW, PHASES, WHOLE_RUN, State
from hetbp_gym.sim.data.queues import (
    add_backlog,
    device_queue,
    link_queue,
    pop,
    push,
    release,
    subnode_queue,
)
from hetbp_gym.sim.data.trace import DROP, note
from hetbp_gym.sim.driver.allocation import path_lengths, with_graph
from hetbp_gym.sim.stages.urgency import forget_summary


def places_in(graph: LayeredGraph, other: LayeredGraph) -> Array:
    """For each link of `other`, its index in `graph`, or -1."""
    own = graph.link_sender * graph.num_devices + graph.link_target
    wanted = other.link_sender * other.num_devices + other.link_target
    places = np.searchsorted(own, wanted)
    return np.where(np.append(own, -1)[places] == wanted, places, -1)


def carry(values: Array, places: Array, default: float | Array) -> Array:
    """Reorder values from the old links to the new ones. A link that is new gets `default`.

    `places` has the old index of each new link, or -1.
    """
    carried = np.full((len(places), *values.shape[1:]), default, values.dtype)
    carried[places >= 0] = values[places[places >= 0]]
    return carried


def moved_state(state: State, scenario: Scenario, graph: LayeredGraph, places: Array) -> State:
    """Return `state` for the new `graph`. The queues of links that are gone must be empty."""
    queues = state.queues
    devices = len(queues.head) - len(queues.link_backlog)
    head = np.append(queues.head[:devices], carry(queues.head[devices:], places, 0))
    tail = np.append(queues.tail[:devices], carry(queues.tail[devices:], places, 0))
    umw = state.umw
    if len(umw.distance):
        kept = {n: carry(getattr(umw, n), places, 0) for n in ("counter", "last_run", "packets")}
        umw = umw._replace(length=path_lengths(graph, state.parameters), **kept)
    link_backlog = carry(queues.link_backlog, places, 0)
    return with_graph(state, scenario, graph)._replace(
        umw=umw,
        queues=queues._replace(head=head, tail=tail, link_backlog=link_backlog),
        activity=state.activity._replace(
            last_slot=carry(state.activity.last_slot, places, -1),
            slots=carry(state.activity.slots, places, 0),
        ),
    )


@entry
def recall(handle: Handle, links: Array) -> None:
    """Return the packets in these links' FIFOs to their devices' queues."""
    state, pool = handle.state, handle.pool
    queues = state.queues
    for link in links:
        sender, queue = state.links.sender[link], link_queue(queues, link)
        while queues.head[queue]:
            run = pop(queues, pool, queue, WHOLE_RUN)
            commodity = state.traffic.commodity[pool[run]["flow"]]
            add_backlog(queues, sender, commodity, pool[run]["packets"])
            push(queues, pool, device_queue(queues, sender // state.links.layers, commodity), run)
        queues.link_backlog[link] = 0


@entry
def drop_everything(handle: Handle, devices: Array) -> None:
    """Drop all the packets on these devices, which have failed."""
    state, pool = handle.state, handle.pool
    queues, layers = state.queues, state.links.layers
    for device in devices:
        state.ledger.tally[device, DROPPED] += queues.held[device]
        queues.held[device] = 0
        for commodity in range(queues.backlog.shape[1]):
            if len(state.ages.sent):
                state.ages.sent[device, commodity] = state.ages.packets[device, commodity]
            for subnode in range(device * layers, (device + 1) * layers):
                add_backlog(queues, subnode, commodity, -queues.backlog[subnode, commodity])
                queue = subnode_queue(queues, subnode, device, commodity)
                forget_summary(state, pool, queue)
                while queues.head[queue]:
                    run = pop(queues, pool, queue, WHOLE_RUN)
                    state.ledger.dropped[pool[run]["flow"]] += pool[run]["packets"]
                    number, packets = pool[run]["number"], pool[run]["packets"]
                    release(pool, run)  # first, so that the event needs no new room
                    note(queues, pool, DROP, 0, number, packets, state.clock[NOW] // PHASES)
