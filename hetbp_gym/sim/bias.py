"""The shortest-path bias B of equation (3), over the multi-layer graph."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from hetbp_gym.checks import Array
from hetbp_gym.sim.graph import LayeredGraph


def inverse_rate_weights(rates: Array) -> Array:
    """δ_e = r̄ · r_max / r_e for physical links; infinite where the rate is 0."""
    scale = rates.mean() * rates.max() if rates.size else 0.0
    with np.errstate(over="ignore"):
        return np.divide(scale, rates, out=np.full(rates.shape, np.inf), where=rates > 0)


def shortest_path_bias(
    graph: LayeredGraph, weights: Array, destinations: Array, switching: bool = True
) -> Array:
    """(S, C) the distance from each subnode to each destination; infinite without a route.

    `weights` are those of the physical links. With `switching`, a virtual link of weight 1/r_ev
    leads into each subnode that has an outgoing link, from the others on its device.
    """
    subnodes, layers = graph.num_subnodes, graph.num_layers
    edges = [(graph.link_sender, graph.link_receiver, weights)]
    if switching:
        into = np.flatnonzero(graph.virtual_rate > 0)
        for turn in range(1, layers):
            sibling = into - into % layers + (into + turn) % layers
            edges.append((sibling, into, 1 / graph.virtual_rate[into]))
    sinks = subnodes + np.arange(len(destinations))
    for layer in range(layers):
        edges.append((destinations * layers + layer, sinks, np.zeros(len(sinks))))
    tails, heads, lengths = map(np.concatenate, zip(*edges, strict=True))
    usable = np.isfinite(lengths)
    size = subnodes + len(sinks)
    reverse = csr_array((lengths[usable], (heads[usable], tails[usable])), shape=(size, size))
    return np.ascontiguousarray(dijkstra(reverse, indices=sinks)[:, :subnodes].T)
