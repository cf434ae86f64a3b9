"""`Rows`, the nodes of one stage in one slot, and the kernels that the stages' features share."""

from typing import NamedTuple

import numpy as np

from hetbp_gym.checks import Array
from hetbp_gym.compiling import entry, inline, kernel
from hetbp_gym.sim.data.layout import Links, State

_LONG_LOOP = 6  # items


class Rows(NamedTuple):
    """The n nodes of one episode's observation graph, with all their built-in features."""

    features: Array  # (all the stage's features, n) float32
    ends: Array  # (2, n) sending and receiving subnode; a queue's own subnode twice
    weight: Array  # (n,) float32, positive: conflict neighbours are ranked by it
    link: Array  # (n,) -1 for a queue
    commodity: Array  # (n,) -1 for the bias


@entry
def new_rows(features: int, count: int) -> Rows:
    """Return `count` nodes with room for `features` features. The arrays are not initialised."""
    return Rows(
        np.empty((features, count), np.float32),
        np.empty((2, count), np.uint32),
        np.empty(count, np.float32),
        np.empty(count, np.int64),
        np.empty(count, np.int64),
    )


@kernel
def name_queues(state: State, places: Array, rate_unit: float, rows: Rows) -> None:
    """Fill in all but the features, for queues at these (2, n) subnodes and commodities."""
    for row in range(len(rows.weight)):
        subnode, commodity = places[0, row], places[1, row]
        rows.ends[0, row] = rows.ends[1, row] = subnode
        rows.link[row], rows.commodity[row] = -1, commodity
        rows.weight[row] = (1 + state.queues.backlog[subnode, commodity]) / rate_unit


@kernel
def pool(links: Links, ends: Array, values: Array, peaks: Array, zones: Array, out: Array) -> None:
    """Write into `out` the sum of the largest `values` around each link.

    `peaks` gets each subnode's largest value among the links that have an end on it, and `zones`
    the sum of `peaks` over the subnodes near it. A link's result is the sum of `zones` at its two
    ends.
    """
    for subnode in range(len(peaks)):
        peaks[subnode] = 0.0
    senders, receivers, half = ends[0], ends[1], (len(values) + 1) // 2
    # Consecutive links share their ends, so each update would wait for the one before it.
    # Alternating between the two halves of the list lets the processor overlap them.
    for link in range(half):
        twin = min(link + half, len(values) - 1)
        _lift(peaks, senders[link], receivers[link], values[link])
        _lift(peaks, senders[twin], receivers[twin], values[twin])
    spread(links, peaks, zones)
    for link in range(len(values)):
        out[link] = zones[senders[link]] + zones[receivers[link]]


@inline
def _lift(peaks: Array, sender: int, receiver: int, value: float) -> None:
    near, far = peaks[sender], peaks[receiver]
    peaks[sender], peaks[receiver] = value if value > near else near, value if value > far else far


@inline
def spread(links: Links, values: Array, zones: Array) -> None:
    """Write into `zones` each subnode's sum of `values` over the subnodes near it."""
    if len(links.nearby) > _LONG_LOOP * len(zones):
        for subnode in range(len(zones)):
            total = 0.0
            for index in range(links.first_nearby[subnode], links.first_nearby[subnode + 1]):
                total += values[links.nearby[index]]
            zones[subnode] = total
        return
    # With few neighbours, a loop for each subnode would mispredict at every end. So one flat loop
    # keeps a running sum.
    subnode, total = 0, 0.0
    for index in range(len(links.nearby)):
        total += values[links.nearby[index]]
        zones[subnode] = total
        last = index + 1 == links.first_nearby[subnode + 1]
        subnode += last
        total *= 1 - last


@kernel
def take_logs(values: Array, end: int) -> None:
    """Replace the features before index `end` by their natural logarithms, clipped to ±8.

    The logarithm is approximated from the bits of the float, with an error below 0.001.
    """
    for row in range(end):
        for item in range(values.shape[1]):
            value = values[row, item]
            value = value if value > np.float32(3.3546e-4) else np.float32(3.3546e-4)
            value = value if value < np.float32(2980.96) else np.float32(2980.96)
            bits = np.float32(value).view(np.int32)
            rest = np.float32(np.int32(bits & 0x7FFFFF)) * np.float32(2.0**-23)
            bend = (
                rest * (np.float32(1) - rest) * (np.float32(0.42086) - np.float32(0.15639) * rest)
            )
            exponent = np.float32(np.int32((bits >> 23) - 127))
            values[row, item] = (exponent + rest + bend) * np.float32(0.6931472)


@inline
def bounded_exp(value: float) -> float:
    """Return e to the power of `value`, which is first clipped to ±30."""
    return np.exp(min(max(np.float32(value), np.float32(-30.0)), np.float32(30.0)))
