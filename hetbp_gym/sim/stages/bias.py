"""The shortest-path bias B of equation (3), over the multi-layer graph."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from hetbp_gym.checks import Array
from hetbp_gym.compiling import entry, kernel
from hetbp_gym.sim.data.layered_graph import LayeredGraph
from hetbp_gym.sim.data.layout import Links

# The cost of SciPy's Dijkstra, in the steps of Bellman-Ford, which take about a nanosecond.
_DIJKSTRA_START, _DIJKSTRA_STEP = 500_000, 25


def inverse_rate_weights(rates: Array) -> Array:
    """Return the (L,) lengths δ_e = r̄ · r_max / r_e of physical links; infinite at a rate of 0."""
    return _over_rates(rates.mean() * rates.max() if rates.size else 0.0, rates)


def virtual_link_weights(graph: LayeredGraph) -> Array:
    """Return the (S,) lengths 1 / r_ev of virtual links into each subnode; infinite at rate 0."""
    return _over_rates(1.0, graph.virtual_rate)


def _over_rates(scale: float, rates: Array) -> Array:
    with np.errstate(over="ignore"):
        return np.divide(scale, rates, out=np.full(rates.shape, np.inf), where=rates > 0)


def usable_virtual(graph: LayeredGraph, switching: bool, virtual: Array | None) -> Array:
    """Return the (S,) virtual lengths, by default the paper's, with infinity where none exists."""
    virtual = virtual_link_weights(graph) if virtual is None else virtual
    return np.where((graph.virtual_rate > 0) & switching, virtual, np.inf)


def shortest_path_bias(
    graph: LayeredGraph,
    weights: Array,
    destinations: Array,
    switching: bool = True,
    virtual: Array | None = None,
) -> Array:
    """(S, C) the distance from each subnode to each destination; infinite without a route.

    `weights` are those of the physical links. With `switching`, a virtual link leads into each
    subnode that has an outgoing link, from the others on its device. Its weight is in `virtual`,
    by default the paper's.
    """
    virtual = usable_virtual(graph, switching, virtual)
    return distances(graph.arrays, np.array(weights, float), virtual, destinations)


def distances(links: Links, weights: Array, virtual: Array, destinations: Array) -> Array:
    """Return the (S, C) shortest distances to the destinations, which are the bias B.

    Bellman-Ford is several times faster than Dijkstra's algorithm on most networks, but takes
    quadratic time on long ones. It may therefore run for about as long as Dijkstra's would, which
    then takes over. Both give identical results.
    """
    device = np.arange(len(virtual)) // links.layers
    bias = np.where(device[:, None] == destinations, 0.0, np.inf)
    budget = _DIJKSTRA_START + len(destinations) * _DIJKSTRA_STEP * (len(weights) + 6 * len(device))
    if _shorten(links, weights, virtual, bias, budget):
        return bias
    return _by_dijkstra(links, weights, virtual, destinations)


def _by_dijkstra(links: Links, weights: Array, virtual: Array, destinations: Array) -> Array:
    """Search the reversed graph, in which a device's virtual links pass through one extra node."""
    subnodes = np.arange(len(virtual))
    hubs = len(virtual) + subnodes // links.layers
    tails = np.concatenate([links.receiver, subnodes, hubs]).astype(np.int32)
    heads = np.concatenate([links.sender, hubs, subnodes]).astype(np.int32)
    lengths = np.concatenate([weights, virtual, np.zeros(len(virtual))])
    size, usable = hubs[-1] + 1, np.isfinite(lengths)
    reverse = csr_array((lengths[usable], (tails[usable], heads[usable])), shape=(size, size))
    found = dijkstra(reverse, indices=len(virtual) + destinations)
    return np.ascontiguousarray(found[:, : len(virtual)].T)


@entry
def _shorten(links: Links, weights: Array, virtual: Array, bias: Array, budget: int) -> bool:
    """Bellman-Ford for all commodities at once, which vectorises; false if `budget` runs out.

    A subnode looks only at the neighbours whose distances have changed since its last visit.
    """
    subnodes, relaxing = len(bias), 4 + bias.shape[1] // 4
    changed_at, visited_at = np.zeros(subnodes, np.int64), np.zeros(subnodes, np.int64)
    visit = last_change = 0
    while visit - last_change < subnodes and budget > 0:
        subnode = visit % subnodes
        visit += 1
        shorter = False
        budget -= 4 + links.first[subnode + 1] - links.first[subnode] + links.layers
        for link in range(links.first[subnode], links.first[subnode + 1]):
            if changed_at[links.receiver[link]] >= visited_at[subnode]:
                shorter |= _relax(bias[subnode], bias[links.receiver[link]], weights[link])
                budget -= relaxing
        base = subnode - subnode % links.layers
        for sibling in range(base, base + links.layers):
            if sibling != subnode and changed_at[sibling] >= visited_at[subnode]:
                shorter |= _relax(bias[subnode], bias[sibling], virtual[sibling])
                budget -= relaxing
        visited_at[subnode] = visit
        if shorter:
            changed_at[subnode] = last_change = visit
    return budget > 0


@kernel
def _relax(own: Array, neighbours: Array, weight: float) -> bool:
    shortened = 0
    for commodity in range(len(own)):
        through = neighbours[commodity] + weight
        shortened += through < own[commodity]
        own[commodity] = through if through < own[commodity] else own[commodity]
    return shortened > 0
