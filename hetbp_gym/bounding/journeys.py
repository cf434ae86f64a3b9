"""Kernels that find each packet's cheapest journey through W slots, and the airtime that it uses.

A packet pays for its delay, and for the airtime that it uses in each of K cliques, at the rate of
that clique's Lagrange multiplier (`toll`). A link's `place` is its index when the links are sorted
by their pair of devices.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array

from hetbp_gym.checks import Array
from hetbp_gym.compiling import entry
from hetbp_gym.sim.data.layered_graph import LayeredGraph

_LEAST_PART = 0.5  # packets; splitting a queue more finely is slower and gains little


class Roads(NamedTuple):
    """The network as flat tables of its P linked pairs of devices, L links and E edges.

    An edge is a link together with its reverse, which belong to the same cliques.
    """

    first_pair: Array  # (N + 1,) where each sending device's pairs begin
    target: Array  # (P,) the receiving device
    first_place: Array  # (P + 1,) where each pair's places begin
    link: Array  # (L,) the link at each place
    edge: Array  # (L,) the edge at each place
    first_clique: Array  # (E + 1,) where each edge's entries of `clique` begin
    clique: Array  # the cliques that contain each edge


class Travellers(NamedTuple):
    """The flows that have packets, with the costs of delaying or not delivering one."""

    source: Array  # (F,) device
    target: Array  # (F,) device
    weight: Array  # (F + padding,) the cost of a slot of one packet's delay
    forfeit: Array  # (F,) the cost of a packet that is not delivered


class Fares(NamedTuple):
    """What a packet pays to cross each pair of devices in each slot."""

    toll: Array  # (W, P) the cost for one packet on the pair's cheapest link
    place: Array  # (P, W) the place of that link
    airtime: Array  # (L, W) 1 / rate, by place


def roads_of(graph: LayeredGraph, cliques: csc_array) -> Roads:
    """Build the flat tables from a graph and its (K, L) matrix of cliques."""
    source, target, pair = graph.pairs
    links = np.argsort(pair, kind="stable")
    ends = np.sort(graph.link_ends, axis=1) @ [graph.num_subnodes, 1]
    _, one_way, edge = np.unique(ends, return_index=True, return_inverse=True)
    by_edge = cliques[:, one_way]
    first_pair = np.searchsorted(source, np.arange(graph.num_devices + 1))
    first_place = np.searchsorted(pair[links], np.arange(len(target) + 1))
    tables = first_pair, target, first_place, links, edge[links], by_edge.indptr, by_edge.indices
    return Roads(*(each.astype(np.uint32) for each in tables))


@entry
def cheapest_links(roads: Roads, tolls: Array, airtime: Array) -> tuple[Array, Array]:
    """Return (P, W) a packet's least cost between each pair, and the place of that link.

    `tolls` holds the (K, W) multipliers, and `airtime` is (L, W).
    """
    pairs, slots = len(roads.target), tolls.shape[1]
    # Above 0, or a link of rate 0 would cost 0 × ∞.
    sums = np.full((len(roads.first_clique) - 1, slots), 1e-20, tolls.dtype)
    for edge, total in enumerate(sums):
        for index in range(roads.first_clique[edge], roads.first_clique[edge + 1]):
            toll = tolls[roads.clique[index]]
            for slot in range(slots):
                total[slot] += toll[slot]
    fares, places = np.full((pairs, slots), np.inf, tolls.dtype), np.zeros((pairs, slots), np.int32)
    for pair in range(pairs):
        least, best = fares[pair], places[pair]
        for place in range(roads.first_place[pair], roads.first_place[pair + 1]):
            total, time = sums[roads.edge[place]], airtime[place]
            for slot in range(slots):
                fare, old, kept = total[slot] * time[slot], least[slot], best[slot]
                best[slot] = np.int32(place) if fare < old else kept
                least[slot] = fare if fare < old else old
    return fares, places


@entry
def sweep_back(roads: Roads, flows: Travellers, fares: Array, costs: Array) -> None:
    """Fill in `costs`, the least that a packet has yet to pay, backwards from its last slot.

    Its shape is (W + 1, N, F + padding), by slot, device and flow.
    """
    first, onward, weight = roads.first_pair, roads.target, flows.weight
    for slot in range(len(costs) - 2, -1, -1):
        now, later, fare = costs[slot], costs[slot + 1], fares[slot]
        for device in range(len(now)):
            least, last = now[device], first[device + 1] - 1
            for flow in range(len(least)):
                least[flow] = later[device, flow]
            # Four pairs in a pass save loads and stores. The last is repeated to fill its pass.
            for a in range(first[device], last + 1, 4):
                b, c, d = min(a + 1, last), min(a + 2, last), min(a + 3, last)
                via_a, via_b = later[onward[a]], later[onward[b]]
                via_c, via_d = later[onward[c]], later[onward[d]]
                fare_a, fare_b, fare_c, fare_d = fare[a], fare[b], fare[c], fare[d]
                for flow in range(len(least)):
                    one = min(via_a[flow] + fare_a, via_b[flow] + fare_b)
                    other = min(via_c[flow] + fare_c, via_d[flow] + fare_d)
                    least[flow] = min(least[flow], min(one, other))
            for flow in range(len(least)):
                least[flow] += weight[flow]
        for flow in range(len(flows.target)):
            now[flows.target[flow], flow] = 0


@entry
def send_forward(
    roads: Roads, flows: Travellers, arrivals: Array, fares: Array, costs: Array, spread: float
) -> Array:
    """Return (W, P) the packets sent between each pair if all take their cheapest journeys.

    A queue is split among the moves that cost at most `spread` slots of delay more than its best
    one. That keeps the loads from oscillating during the search.
    """
    devices = costs.shape[1]
    carried = np.zeros(fares.shape, np.float32)
    held = np.zeros((len(flows.source), devices), np.float32)
    queues, sizes = np.zeros(devices, np.uint32), np.zeros(devices, np.float32)
    moves, shares = np.zeros(devices + 1, np.uint32), np.zeros(devices + 1, np.float32)
    for slot in range(len(arrivals)):
        now, later, fare = costs[slot], costs[slot + 1], fares[slot]
        for flow, own in enumerate(held):
            if now[flows.source[flow], flow] < flows.forfeit[flow]:
                own[flows.source[flow]] += arrivals[slot, flow]
            own[flows.target[flow]], waiting = 0, 0
            for device in range(devices):
                queues[waiting], sizes[waiting] = device, own[device]
                waiting += own[device] > 0
                own[device] = 0
            margin = np.float32(spread) * flows.weight[flow]
            for queue in range(waiting):
                here, packets = queues[queue], sizes[queue]
                limit = now[here, flow] - flows.weight[flow] + margin
                shares[0], count = max(limit - later[here, flow], 0), 1  # the first move is to wait
                for pair in range(roads.first_pair[here], roads.first_pair[here + 1]):
                    share = limit - later[roads.target[pair], flow] - fare[pair]
                    moves[count], shares[count] = pair, share
                    count += share > 0
                total = most = kept = np.float32(0)
                for move in range(count):
                    shares[move] *= shares[move]
                    total, most = total + shares[move], max(most, shares[move])
                least = min(most, np.float32(_LEAST_PART) * total / packets)
                for move in range(count):
                    shares[move] *= shares[move] >= least
                    kept += shares[move]
                if kept > 0:
                    own[here] += packets / kept * shares[0]
                    for move in range(1, count):
                        own[roads.target[moves[move]]] += packets / kept * shares[move]
                        carried[slot, moves[move]] += packets / kept * shares[move]
    return carried


@entry
def clique_loads(roads: Roads, fares: Fares, carried: Array, cliques: int) -> Array:
    """Return (K, W) the share of each slot that the packets in `carried` use in each clique."""
    loads = np.zeros((len(carried), cliques), np.float32)
    for slot, load in enumerate(loads):
        for pair, packets in enumerate(carried[slot]):
            if packets > 0:
                place = fares.place[pair, slot]
                edge, time = roads.edge[place], packets * fares.airtime[place, slot]
                for index in range(roads.first_clique[edge], roads.first_clique[edge + 1]):
                    load[roads.clique[index]] += time
    return loads.T
