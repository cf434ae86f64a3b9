"""The shortest-path bias B of equation (3), over the multi-layer graph."""

import numpy as np

from hetbp_gym.checks import Array
from hetbp_gym.sim.arrays import Links
from hetbp_gym.sim.compiled import entry, vectorised
from hetbp_gym.sim.graph import LayeredGraph


def inverse_rate_weights(rates: Array) -> Array:
    """δ_e = r̄ · r_max / r_e for physical links; infinite where the rate is 0."""
    return _over_rates(rates.mean() * rates.max() if rates.size else 0.0, rates)


def virtual_link_weights(graph: LayeredGraph) -> Array:
    """(S,) 1 / r_ev for the virtual links into each subnode; infinite where that rate is 0."""
    return _over_rates(1.0, graph.virtual_rate)


def _over_rates(scale: float, rates: Array) -> Array:
    with np.errstate(over="ignore"):
        return np.divide(scale, rates, out=np.full(rates.shape, np.inf), where=rates > 0)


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
    virtual = virtual_link_weights(graph) if virtual is None else virtual
    virtual = np.where((graph.virtual_rate > 0) & switching, virtual, np.inf)
    device = np.arange(graph.num_subnodes) // graph.num_layers
    bias = np.where(device[:, None] == destinations, 0.0, np.inf)
    shorten(graph.arrays, np.array(weights, float), virtual, bias)
    return bias


@entry
def shorten(links: Links, weights: Array, virtual: Array, bias: Array) -> None:
    """Bellman-Ford for all commodities at once, which vectorises where Dijkstra cannot.

    A subnode looks only at the neighbours whose distances have changed since its last visit.
    """
    subnodes = len(bias)
    changed_at, visited_at = np.zeros(subnodes, np.int64), np.zeros(subnodes, np.int64)
    visit = last_change = 0
    while visit - last_change < subnodes:
        subnode = visit % subnodes
        visit += 1
        shorter = False
        for link in range(links.first[subnode], links.first[subnode + 1]):
            if changed_at[links.receiver[link]] >= visited_at[subnode]:
                shorter |= _relax(bias[subnode], bias[links.receiver[link]], weights[link])
        base = subnode - subnode % links.layers
        for sibling in range(base, base + links.layers):
            if sibling != subnode and changed_at[sibling] >= visited_at[subnode]:
                shorter |= _relax(bias[subnode], bias[sibling], virtual[sibling])
        visited_at[subnode] = visit
        if shorter:
            changed_at[subnode] = last_change = visit


@vectorised
def _relax(own: Array, neighbours: Array, weight: float) -> bool:
    shortened = 0
    for commodity in range(len(own)):
        through = neighbours[commodity] + weight
        shortened += through < own[commodity]
        own[commodity] = through if through < own[commodity] else own[commodity]
    return shortened > 0
