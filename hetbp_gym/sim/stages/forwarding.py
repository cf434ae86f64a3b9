"""Routing without backpressure: a table gives each packet its next link, which has a FIFO."""

import numpy as np
from numba import intp
from scipy.sparse import csr_array

from hetbp_gym.checks import Array
from hetbp_gym.compiling import inline, linked
from hetbp_gym.sim.channel.draws import uniform
from hetbp_gym.sim.channel.fading import draw_rates
from hetbp_gym.sim.data.layered_graph import LayeredGraph
from hetbp_gym.sim.data.layout import ROUTE, SWITCH, Pool, Routes, State, during
from hetbp_gym.sim.data.queues import add_backlog, device_queue, link_queue, list_waiting, pop, push
from hetbp_gym.sim.stages.switching import choose_injection, inject
from hetbp_gym.sim.stages.umw import has_virtual_queues, insert_by_hops, next_on_path, table_link


def forwarding_table(
    graph: LayeredGraph, shares: csr_array, places: Array, stream: Array
) -> Routes:
    """Convert (L, C) `shares`, which need not sum to 1 on a device, into the kernels' table.

    `places` gives the index in `graph` of each link of `shares`, or -1 if it is gone. If packets
    carry their route, a column for each flow may follow those of the commodities, and holds its
    path.
    """
    entries = shares.tocoo()
    present = places[entries.row] >= 0
    link, commodity = places[entries.row[present]], entries.col[present]
    queue = graph.link_source[link] * shares.shape[1] + commodity
    order = np.argsort(queue, kind="stable")
    queue, share = queue[order], entries.data[present][order]
    first = np.searchsorted(queue, np.arange(graph.num_devices * shares.shape[1] + 1))
    from_here = np.append(np.cumsum(share[::-1])[::-1], 0.0)
    chance = share / np.maximum(from_here[:-1] - from_here[first[queue + 1]], share)
    chance[first[queue + 1] - 1] = 1.0
    most_choices = int(np.diff(first).max(initial=1))
    return Routes(
        first.astype(np.uint32), link[order].astype(np.uint32), chance, most_choices, stream
    )


@linked(during(SWITCH))
def dispatch(state: State, pool: Pool, slot: int) -> None:
    """Move new and received packets to the FIFOs of their next links. Without a route they stay."""
    choose_injection(state)
    inject(state)
    queues, commodities, layers = state.queues, state.scratch.commodities, state.links.layers
    for subnode in range(len(queues.backlog)):
        for index in range(list_waiting(queues, subnode, subnode + 1, commodities)):
            commodity = commodities[index]
            queue = device_queue(queues, subnode // layers, commodity)
            if len(state.umw.distance):
                _dispatch_on_paths(state, pool, subnode, commodity)
            elif state.routes.first[queue] < state.routes.first[queue + 1]:
                add_backlog(queues, subnode, commodity, -queues.backlog[subnode, commodity])
                while queues.head[queue]:
                    _dispatch_oldest(state, pool, queue)


@inline
def _dispatch_on_paths(state: State, pool: Pool, subnode: int, commodity: int) -> None:
    """Move packets to the next link of their path, or of the table if their path has broken."""
    queues, device = state.queues, intp(subnode // state.links.layers)
    queue = device_queue(queues, device, commodity)
    while queues.backlog[subnode, commodity]:
        link, made = next_on_path(state, pool, queues.head[queue], device)
        link = table_link(state, device, commodity) if link < 0 else link
        if link < 0:
            return
        run = pop(queues, pool, queue, intp(queues.backlog[subnode, commodity]))
        add_backlog(queues, subnode, commodity, -intp(pool[run]["packets"]))
        if state.umw.counts[0]:
            insert_by_hops(state, pool, link, run, made)
        else:
            queues.link_backlog[link] += pool[run]["packets"]
            push(queues, pool, link_queue(queues, link), run)


@inline
def _dispatch_oldest(state: State, pool: Pool, queue: int) -> None:
    """Divide a queue's oldest run at random among its next links."""
    routes, queues = state.routes, state.queues
    left = intp(pool[queues.head[queue]]["packets"])
    for choice in range(routes.first[queue], routes.first[queue + 1]):
        taking = left
        if routes.chance[choice] < 1.0:
            for _ in range(left):
                routes.stream[1] += np.uint64(1)
                taking -= uniform(routes.stream[0], routes.stream[1]) >= routes.chance[choice]
        if taking > 0:
            link = intp(routes.link[choice])
            push(queues, pool, link_queue(queues, link), pop(queues, pool, queue, taking))
            queues.link_backlog[link] += taking
            left -= taking
        if left == 0:
            return


@linked(during(ROUTE))
def offer_link_queues(state: State, pool: Pool, slot: int) -> None:
    """Each link with packets offers them, at a weight of backlog × rate, or counter × rate."""
    offers, count, on_counters = state.offers, 0, has_virtual_queues(state)
    for link, backlog in enumerate(state.queues.link_backlog):
        if backlog > 0:
            draw_rates(state, state.links.sender[link], slot)
            rate = state.channel.rate[link]
            oldest = pool[state.queues.head[link_queue(state.queues, link)]]
            offers.link[count] = link
            offers.commodity[count] = state.traffic.commodity[oldest["flow"]]
            offers.packets[count] = min(backlog, rate)
            pressure = max(state.umw.counter[link], 1) if on_counters else backlog
            offers.pressure[count], offers.weight[count] = pressure, pressure * rate
            count += rate > 0
    offers.size[0] = count
