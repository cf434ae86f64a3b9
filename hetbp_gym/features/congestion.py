"""A quick estimate of where traffic will compete for airtime, for the features of the bias.

Frank-Wolfe steps spread the demands over paths so as to lower the sum over subnodes of (airtime
used nearby)^4. A link's marginal cost after the last step is its congestion price.
"""

from typing import NamedTuple

import numpy as np
from numba import intp

from hetbp_gym.checks import Array
from hetbp_gym.compiling import entry
from hetbp_gym.features.rows import spread
from hetbp_gym.sim.data.layered_graph import LayeredGraph
from hetbp_gym.sim.data.layout import Links
from hetbp_gym.sim.stages.bias import distances

_STEPS = 10


class Congestion(NamedTuple):
    """The estimate for each link, after the traffic has been balanced over paths."""

    load: Array  # (L,) packets per slot
    crowding: Array  # (L,) airtime used near the link's ends
    direct_crowding: Array  # (L,) the same before balancing
    exposure: Array  # (L,) the crowding of all subnodes that the link disturbs
    price: Array  # (L,) the marginal cost of the link's airtime


def estimate_congestion(
    graph: LayeredGraph, rate: Array, destinations: Array, demand: Array
) -> Congestion:
    """Balance the demands over paths, on links with these (L,) rates.

    `demand`, of shape (N, C), has the packets per slot from each device to each of `destinations`.
    """
    devices, links = graph.num_devices, graph.arrays
    source, target, pair_of_link = graph.pairs
    first = np.searchsorted(source, np.arange(devices + 1))
    pairs = links._replace(
        layers=1,
        first=first.astype(np.uint32),
        sender=source.astype(np.uint32),
        receiver=target.astype(np.uint32),
    )

    def near_links(values: Array) -> Array:
        return values[graph.link_sender] + values[graph.link_receiver]

    load, price = np.zeros(graph.num_links), near_links(_near(links, np.ones(graph.num_subnodes)))
    for step in range(_STEPS):
        weights, best_link = _best_links(pair_of_link, price / rate, len(source))
        distance = distances(pairs, weights, np.zeros(devices), destinations)
        routed = np.zeros(graph.num_links)
        _follow_paths(pairs, weights, best_link, distance, demand, routed)
        load += (routed - load) / (step + 1)
        airtime = np.bincount(graph.link_ends.ravel(), (load / rate).repeat(2), graph.num_subnodes)
        crowding = _near(links, airtime)
        if step == 0:
            direct = near_links(crowding)
        level = crowding / max(crowding.mean(), 1e-12)
        price = near_links(_near(links, 0.1 + level**3))
    return Congestion(load, near_links(crowding), direct, near_links(_near(links, level)), price)


@entry
def _near(links: Links, values: Array) -> Array:
    """Return each subnode's sum of the (S,) `values` over the subnodes near it."""
    zones = np.empty(len(values))
    spread(links, values, zones)
    return zones


@entry
def _best_links(pair_of_link: Array, lengths: Array, pairs: int) -> tuple[Array, Array]:
    """Return the length of the shortest link between each pair of devices, and that link."""
    weights, best_link = np.full(pairs, np.inf), np.zeros(pairs, np.int64)
    for link, pair in enumerate(pair_of_link):
        if lengths[link] < weights[pair]:
            weights[pair], best_link[pair] = lengths[link], link
    return weights, best_link


@entry
def _follow_paths(
    pairs: Links, weights: Array, best_link: Array, distance: Array, demand: Array, load: Array
) -> None:
    """Add to `load` what each link carries when all demand follows shortest paths."""
    for source in range(len(demand)):
        for commodity in range(demand.shape[1]):
            device = intp(source)
            while demand[source, commodity] > 0 and 0 < distance[device, commodity] < np.inf:
                best, least = 0, np.inf
                for pair in range(pairs.first[device], pairs.first[device + 1]):
                    through = weights[pair] + distance[pairs.receiver[pair], commodity]
                    if through < least:
                        best, least = intp(pair), through
                load[best_link[best]] += demand[source, commodity]
                if not distance[pairs.receiver[best], commodity] < distance[device, commodity]:
                    break  # rounding has absorbed this link's length, so the path might loop
                device = intp(pairs.receiver[best])
