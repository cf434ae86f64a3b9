"""The kernels of randomised LGS, in which links start in the order of their timers.

`ends` holds each link's two subnodes, and `first` and `nearby` list the subnodes near each one.
"""

import numpy as np

from hetbp_gym.checks import Array
from hetbp_gym.compiling import entry, inline


@entry
def first_of_each(pairs: Array, ends: Array) -> Array:
    """Return where each subnode starts in the sorted (2, pairs), or nothing if one is invalid."""
    subnodes = pairs[0, -1] + 1 if pairs.shape[1] else 0
    valid = 0 <= subnodes <= pairs.shape[1]  # each subnode is near itself
    for side in range(2):
        for subnode in ends[side]:
            valid &= (subnode >= 0) & (subnode < subnodes)
    previous = 0
    for pair in range(pairs.shape[1]):
        valid &= (pairs[0, pair] >= previous) & (pairs[1, pair] >= 0) & (pairs[1, pair] < subnodes)
        previous = pairs[0, pair]
    if not valid:
        return np.zeros(0, np.int64)
    return np.searchsorted(pairs[0], np.arange(subnodes + 1))


@entry
def start_in_turn(
    timers: Array, order: Array, ends: Array, first: Array, nearby: Array, deadline: float
) -> Array:
    """Return each link's timer if it starts, and otherwise infinity. `order` sorts the timers."""
    blocked_at, times = np.full(len(first) - 1, np.inf), np.full(len(timers), np.inf)
    for link in order:
        is_free = min(blocked_at[ends[0, link]], blocked_at[ends[1, link]]) == np.inf
        if is_free and timers[link] < deadline:
            times[link] = timers[link]
            _block(link, timers[link], ends, first, nearby, blocked_at)
    return times


@entry
def times_blocked(times: Array, ends: Array, first: Array, nearby: Array, deadline: float) -> Array:
    """Return when each link met the first start among itself and its conflicts, or the deadline."""
    blocked_at, blocked = np.full(len(first) - 1, deadline), np.empty(len(times))
    for link in range(len(times)):
        if times[link] < np.inf:
            _block(link, times[link], ends, first, nearby, blocked_at)
    for link in range(len(times)):
        blocked[link] = min(blocked_at[ends[0, link]], blocked_at[ends[1, link]])
    return blocked


@inline
def _block(
    link: int, time: float, ends: Array, first: Array, nearby: Array, blocked_at: Array
) -> None:
    for side in range(2):
        for index in range(first[ends[side, link]], first[ends[side, link] + 1]):
            blocked_at[nearby[index]] = min(blocked_at[nearby[index]], time)
