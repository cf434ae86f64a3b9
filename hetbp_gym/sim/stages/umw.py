"""Source routing, for the baselines `umw` and `wcett`: new packets get a path and carry it.

Under `umw` (universal max-weight), it is the path with the least sum of link counters and lengths.
Under `wcett`, it is their flow's path from the forwarding table.
"""

import heapq
import math

from numba import intp

from hetbp_gym.compiling import inline, kernel, linked
from hetbp_gym.sim.data.layout import ARRIVE, HOP_CLASSES, TRANSMIT, Pool, State, after
from hetbp_gym.sim.data.queues import link_queue, new_run


@linked(after(ARRIVE))
def choose_paths(state: State, pool: Pool, slot: int) -> None:
    """Give each flow's new packets their `umw` path, and add them to its links' counters."""
    links, umw, traffic = state.links, state.umw, state.traffic
    for flow, count in enumerate(traffic.arrivals):
        source, device = traffic.source[flow], intp(traffic.destination[traffic.commodity[flow]])
        if count == 0 or not _search(state, intp(source), device):
            continue
        onward = 0
        while device != source:
            link = umw.via[device]
            umw.counter[link] += count
            device = intp(links.sender[link] // links.layers)
            hop = new_run(pool, 0, links.receiver[link], device, 0)
            pool[hop]["next"], onward = onward, intp(hop)
        umw.first_hop[flow, slot] = onward


@kernel
def _search(state: State, source: int, target: int) -> bool:
    """Dijkstra's algorithm, which leaves the path in `via`."""
    links, umw = state.links, state.umw
    for device in range(len(umw.distance)):
        umw.distance[device] = math.inf
    umw.distance[source], frontier = 0.0, [(0.0, source)]
    while frontier:
        distance, device = heapq.heappop(frontier)
        if device == target:
            return True
        if distance > umw.distance[device]:
            continue
        first, end = links.first[device * links.layers], links.first[(device + 1) * links.layers]
        for link in range(first, end):
            through = distance + umw.counter[link] + umw.length[link]
            other = intp(links.receiver[link] // links.layers)
            if through < umw.distance[other]:
                umw.distance[other], umw.via[other] = through, link
                heapq.heappush(frontier, (through, other))
    return False


@linked(after(ARRIVE))
def copy_paths(state: State, pool: Pool, slot: int) -> None:
    """Give each flow's new packets their `wcett` path from the table, as far as its links exist.

    The packets of successive slots share one stored path for as long as it stays the same.
    """
    links, umw = state.links, state.umw
    for flow, count in enumerate(state.traffic.arrivals):
        if count == 0:
            continue
        source = intp(state.traffic.source[flow])
        if not _is_current(state, pool, flow):
            link, last, umw.latest[flow] = _flow_link(state, flow, source), 0, 0
            while link >= 0:
                hop = intp(
                    new_run(pool, 0, links.receiver[link], links.sender[link] // links.layers, 0)
                )
                pool[hop]["next"] = 0
                if last:
                    pool[last]["next"] = hop
                else:
                    umw.latest[flow] = hop
                link, last = _flow_link(state, flow, links.receiver[link] // links.layers), hop
        umw.first_hop[flow, slot] = umw.latest[flow]


@inline
def _is_current(state: State, pool: Pool, flow: int) -> bool:
    """Return whether the flow's last stored path is still the one in the table."""
    links, hop = state.links, state.umw.latest[flow]
    link = _flow_link(state, flow, state.traffic.source[flow])
    while link >= 0 and hop and pool[hop]["flow"] == links.receiver[link]:
        link, hop = _flow_link(state, flow, links.receiver[link] // links.layers), pool[hop]["next"]
    return link < 0 and hop == 0


@inline
def _flow_link(state: State, flow: int, device: int) -> int:
    return table_link(state, device, len(state.traffic.destination) + flow)


@inline
def table_link(state: State, device: int, column: int) -> int:
    """The device's link in this column of the forwarding table, or -1."""
    first = state.routes.first
    entry = intp(device) * ((len(first) - 1) // len(state.umw.distance)) + intp(column)
    return intp(state.routes.link[first[entry]]) if first[entry] < first[entry + 1] else -1


@inline
def next_on_path(state: State, pool: Pool, run: int, device: int) -> tuple[int, int]:
    """The run's next link and its hops so far. The link is -1 once the path has broken."""
    links, flow, born = state.links, pool[run]["flow"], pool[run]["born"]
    hop, made = state.umw.first_hop[flow, born], 0
    while hop and pool[hop]["born"] != device:
        hop, made = pool[hop]["next"], made + 1
    if hop:
        sender = device * links.layers + pool[hop]["flow"] % links.layers
        for link in range(links.first[sender], links.first[sender + 1]):
            if links.receiver[link] == pool[hop]["flow"]:
                return intp(link), min(made, HOP_CLASSES - 1)
    state.umw.first_hop[flow, born] = 0  # so that no packet returns to it, and circles
    return -1, HOP_CLASSES - 1


@inline
def forget_sent(state: State, link: int) -> None:
    """Remove the packets that have been sent from the link's counts by hops made.

    They were at the front of its FIFO, so they had made the fewest hops.
    """
    packets, sent = state.umw.packets, -state.queues.link_backlog[link]
    for hops in range(HOP_CLASSES):
        sent += packets[link, hops]
    for hops in range(HOP_CLASSES):
        gone = min(sent, packets[link, hops])
        packets[link, hops], sent = packets[link, hops] - gone, sent - gone


@kernel
def insert_by_hops(state: State, pool: Pool, link: int, run: int, made: int) -> None:
    """Insert a run into the link's FIFO, behind all runs that have made at most `made` hops."""
    queues, packets, last = state.queues, state.umw.packets, state.umw.last_run
    ahead, queue = 0, link_queue(queues, link)
    forget_sent(state, link)
    for hops in range(made + 1):
        if packets[link, hops]:
            ahead = last[link, hops]
    if ahead:
        pool[run]["next"], pool[ahead]["next"] = pool[ahead]["next"], run
    else:
        pool[run]["next"], queues.head[queue] = queues.head[queue], run
    last[link, made] = run
    packets[link, made] += pool[run]["packets"]
    queues.link_backlog[link] += pool[run]["packets"]


@linked(after(TRANSMIT))
def serve_counters(state: State, pool: Pool, slot: int) -> None:
    """Update the `umw` counter of each link that has sent.

    By default, the counter is set to the length of the link's real queue. With `virtual=1`, it
    falls by the link's rate, or only by the packets that got through if some did not.
    """
    offers, scratch, counter = state.offers, state.scratch, state.umw.counter
    for place in range(scratch.sending[0]):
        offer, passed = scratch.contenders[place], scratch.passing[place]
        link = offers.link[offer]
        if has_virtual_queues(state):
            served = state.channel.rate[link] if passed == offers.packets[offer] else passed
            counter[link] = max(counter[link] - served, 0)
        else:
            counter[link] = state.queues.link_backlog[link]


@inline
def has_virtual_queues(state: State) -> bool:
    """Return whether the policy is `umw` with `virtual=1`, which schedules on the counters."""
    return len(state.umw.distance) > 0 and state.parameters.routing[1] > 0
