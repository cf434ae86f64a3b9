"""Paths of least weighted cumulative expected transmission time (WCETT)."""

import heapq

import numpy as np
from numba import intp
from scipy.sparse import csr_array, hstack, lil_array

from hetbp_gym.checks import Array
from hetbp_gym.compiling import entry
from hetbp_gym.policies.routes import shortest_paths
from hetbp_gym.scenario.impairments import loss_by_link
from hetbp_gym.scenario.scenario import Scenario
from hetbp_gym.sim.data.layered_graph import LayeredGraph
from hetbp_gym.sim.data.layout import Links
from hetbp_gym.sim.stages.bias import distances

# The search is exact unless a device has more paths than this, none beaten on every modality.
_MOST_LABELS = 64


def least_wcett(scenario: Scenario, graph: LayeredGraph, beta: float) -> csr_array:
    """Return each flow's path of least (1 − β) · total time + β · the most time on one modality.

    The result has the shape (L, C + F). Its last F columns mark the links of the flows' paths. The
    first C are a table of shortest paths, for packets whose path has broken.
    """
    network = graph.network
    passing = 1 - loss_by_link(scenario.loss, network) if scenario.loss else 1.0
    with np.errstate(divide="ignore", over="ignore"):
        times = 1 / graph.over_radios(network.link_rate * passing)
    onward = distances(graph.arrays, times, np.zeros(graph.num_subnodes), scenario.destinations)
    paths = lil_array((graph.num_links, len(scenario.flows)))
    ends = zip(scenario.flow_source, scenario.flow_commodity, strict=True)
    for flow, (source, commodity) in enumerate(ends):
        remaining = onward[:: graph.num_layers, commodity].copy()
        paths[_search(graph.arrays, times, remaining, int(source), beta), flow] = 1
    return hstack([shortest_paths(scenario, graph), paths], format="csr")


@entry
def _search(links: Links, times: Array, remaining: Array, source: int, beta: float) -> Array:
    """Return the links of the best path from `source`, last link first, by A* search.

    A label is a path to a device, stored as its total time on each modality. A device keeps only
    the labels that no other beats on every modality. `remaining` is each device's least total time
    to the destination.
    """
    layers = links.layers
    totals = np.zeros((len(remaining), _MOST_LABELS, layers))
    counts = np.zeros(len(remaining), np.int64)
    before = np.zeros((len(remaining), _MOST_LABELS, 2), np.int64)  # the last link, and its label
    own, frontier = np.zeros(layers), [(0.0, -1, 0)]
    while frontier:
        _, link, label = heapq.heappop(frontier)
        device = source if link < 0 else np.int64(links.receiver[link] // layers)
        if link >= 0:
            for layer in range(layers):
                own[layer] = totals[links.sender[link] // layers, label, layer]
            own[links.sender[link] % layers] += times[link]
        beaten = counts[device] == _MOST_LABELS
        for other in range(counts[device]):
            worse = True
            for layer in range(layers):
                worse &= totals[device, other, layer] <= own[layer]
            beaten |= worse
        if beaten:
            continue
        new, total, largest = counts[device], 0.0, 0.0
        counts[device], before[device, new, 0], before[device, new, 1] = new + 1, link, label
        for layer in range(layers):
            totals[device, new, layer] = own[layer]
            total, largest = total + own[layer], max(largest, own[layer])
        if remaining[device] == 0.0:
            path, hops = np.empty(counts.sum(), np.int64), 0
            while link >= 0:
                path[hops], hops, device = link, hops + 1, np.int64(links.sender[link] // layers)
                link, label = before[device, label, 0], before[device, label, 1]
            return path[:hops]
        for onward in range(links.first[device * layers], links.first[(device + 1) * layers]):
            whole = total + times[onward] + remaining[links.receiver[onward] // layers]
            busiest = max(
                largest, own[links.sender[onward] % layers] + times[onward], whole / layers
            )
            if whole < np.inf:
                heapq.heappush(frontier, ((1 - beta) * whole + beta * busiest, intp(onward), new))
    return np.empty(0, np.int64)
