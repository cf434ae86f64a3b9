"""Conflict degrees, counted without building the conflict graph."""

import numpy as np

from hetbp_gym.checks import Array
from hetbp_gym.compiling import entry
from hetbp_gym.sim.data.layout import Links


@entry
def count_conflicts(links: Links) -> Array:
    """Return the (L,) number of other links that have an end near an end of each link."""
    subnodes = len(links.first) - 1
    incoming = np.zeros(subnodes, np.int64)
    for receiver in links.receiver:
        incoming[receiver] += 1
    degree = np.zeros(len(links.sender), np.int64)
    near_link = np.full(subnodes, -1, np.int64)
    zone = np.zeros(subnodes, np.int64)
    for link in range(len(degree)):
        size = 0
        for end in (links.sender[link], links.receiver[link]):
            for index in range(links.first_nearby[end], links.first_nearby[end + 1]):
                subnode = links.nearby[index]
                if near_link[subnode] != link:
                    near_link[subnode] = link
                    zone[size] = subnode
                    size += 1
        # Every link that ends in the zone, then every link that leaves it.
        count = 0
        for index in range(size):
            count += incoming[zone[index]]
            for other in range(links.first[zone[index]], links.first[zone[index] + 1]):
                count += near_link[links.receiver[other]] != link
        degree[link] = count - 1
    return degree
