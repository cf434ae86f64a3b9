"""Conflict degrees, counted without building the conflict graph."""

import numpy as np

from hetbp_gym.checks import Array
from hetbp_gym.compiling import entry, inline
from hetbp_gym.sim.data.layout import Links


@entry
def count_conflicts(links: Links) -> Array:
    """Return the (L,) number of other links that have an end near an end of each link.

    The links around a sender are counted once for all its links. Each link then adds those that
    only its receiver is near.
    """
    subnodes = len(links.first) - 1
    uncounted = np.zeros(subnodes, np.int64)  # the links into each subnode
    for receiver in links.receiver:
        uncounted[receiver] += 1
    degree = np.zeros(len(links.sender), np.int64)
    in_zone, added = np.zeros(subnodes, np.bool_), np.empty(subnodes, np.int64)
    for sender in range(subnodes):
        around = _widen_zone(links, sender, in_zone, added)
        shared = _links_touching(links, added[:around], in_zone, uncounted)
        _adjust_receivers(links, added[:around], uncounted, -1)
        for link in range(links.first[sender], links.first[sender + 1]):
            more = added[around:]
            more = more[: _widen_zone(links, links.receiver[link], in_zone, more)]
            degree[link] = shared + _links_touching(links, more, in_zone, uncounted) - 1
            for subnode in more:
                in_zone[subnode] = False
        _adjust_receivers(links, added[:around], uncounted, 1)
        for subnode in added[:around]:
            in_zone[subnode] = False
    return degree


@inline
def _widen_zone(links: Links, end: int, in_zone: Array, added: Array) -> int:
    """Add the subnodes near `end` to the zone, list the new ones, and return their number."""
    count = 0
    for index in range(links.first_nearby[end], links.first_nearby[end + 1]):
        subnode = links.nearby[index]
        if not in_zone[subnode]:
            in_zone[subnode], added[count] = True, subnode
            count += 1
    return count


@inline
def _links_touching(links: Links, added: Array, in_zone: Array, uncounted: Array) -> int:
    """Count the uncounted links that end in `added`, and those that leave the zone from there."""
    count = 0
    for subnode in added:
        count += uncounted[subnode]
        for link in range(links.first[subnode], links.first[subnode + 1]):
            count += not in_zone[links.receiver[link]]
    return count


@inline
def _adjust_receivers(links: Links, senders: Array, uncounted: Array, change: int) -> None:
    for subnode in senders:
        for link in range(links.first[subnode], links.first[subnode + 1]):
            uncounted[links.receiver[link]] += change
