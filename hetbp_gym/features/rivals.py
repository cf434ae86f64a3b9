"""Finding each node's heaviest conflict neighbours without building the conflict graph."""

import numpy as np

from hetbp_gym.checks import Array
from hetbp_gym.compiling import entry, kernel

_NONE = 2**31 - 1  # a rank after that of every node


@entry
def heaviest_first(weight: Array) -> Array:
    """Return the indices that sort positive float32 weights downwards, ties to the lower index.

    Such weights are ordered as their bits are, so this is a radix sort on those.
    """
    keys, starts = weight.view(np.uint32), np.empty(257, np.int64)
    order, following = np.empty((2, len(keys)), np.uint32)
    for row in range(len(keys)):
        order[row] = row
    for shift in range(0, 32, 8):
        _sort_by_byte(keys, shift, order, starts, following)
        order, following = following, order
    return order


@kernel
def _sort_by_byte(keys: Array, shift: int, order: Array, starts: Array, out: Array) -> None:
    for digit in range(len(starts)):
        starts[digit] = 0
    for key in keys:
        starts[256 - ((np.int64(key) >> shift) & 255)] += 1
    for digit in range(1, len(starts)):
        starts[digit] += starts[digit - 1]
    for row in order:
        bucket = 255 - ((np.int64(keys[row]) >> shift) & 255)
        out[starts[bucket]] = row
        starts[bucket] += 1


@entry
def find_rivals(order: Array, ends: Array, first: Array, nearby: Array, most: int) -> Array:
    """Return each node's first conflict neighbours in `order`, of shape (n, most), padded with -1.

    A conflict neighbour has an end near one of the node's own. `first` and `nearby` are like
    `first_nearby` and `nearby` of `Links`.
    """
    places = len(first) - 1
    zones = np.full((places, most + 2), _NONE, np.int32)
    _fill_zones(order, ends, first, nearby, np.zeros((2, places), np.int32), zones)
    rivals = np.full((len(order), most), -1, np.int32)
    _merge_zones(order, ends, zones, rivals)
    return rivals


@kernel
def _fill_zones(
    order: Array, ends: Array, first: Array, nearby: Array, counts: Array, zones: Array
) -> None:
    """Write into `zones`, for each subnode, the ranks of the heaviest nodes with an end near it.

    Each list has room for one more than a node needs, because a node finds itself in its own lists.
    """
    room, sizes, touching = zones.shape[1] - 1, counts[0], counts[1]
    for rank, row in enumerate(order):
        for side in range(2):
            end = ends[side, row]
            touching[end] += side == 0 or end != ends[0, row]
            if touching[end] > room:  # every zone near it is full
                continue
            for index in range(first[end], first[end + 1]):
                place = nearby[index]
                size = sizes[place]
                # Writing always avoids a branch that cannot be predicted.
                takes = (size < room) & (zones[place, max(size - 1, 0)] != rank)
                zones[place, size] = rank if takes else _NONE
                sizes[place] = size + takes


@kernel
def _merge_zones(order: Array, ends: Array, zones: Array, rivals: Array) -> None:
    """Merge the sorted lists of each node's two ends into its conflict neighbours."""
    for rank, row in enumerate(order):
        one, other = ends[0, row], ends[1, row]
        here = there = count = 0
        while count < rivals.shape[1]:
            first, second = zones[one, here], zones[other, there]
            heaviest = min(first, second)
            if heaviest == _NONE:
                break
            here += first == heaviest
            there += second == heaviest
            if heaviest != rank:
                rivals[row, count] = order[heaviest]
                count += 1


@entry
def edges_of(rivals: Array) -> Array:
    """Return the (2, edges) edges that lead to each node from the nodes in its row of `rivals`."""
    count = 0
    for row in range(len(rivals)):
        for place in range(rivals.shape[1]):
            count += rivals[row, place] >= 0
    edges, count = np.empty((2, count), np.int64), 0
    for row in range(len(rivals)):
        for place in range(rivals.shape[1]):
            if rivals[row, place] >= 0:
                edges[0, count], edges[1, count] = rivals[row, place], row
                count += 1
    return edges
