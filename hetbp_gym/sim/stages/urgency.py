"""How urgent a FIFO's packets are, at a cost that does not grow with the length of the queue.

A FIFO that has been asked about keeps a `SUMMARY`. Each of its runs is read once when it is added
to the summary, and once when it leaves. The runs that can still be on time are also in a skew
heap, ordered by the slot in which they become late.
"""

import numpy as np
from numba import intp

from hetbp_gym.compiling import inline, kernel
from hetbp_gym.sim.data.layout import WHOLE_RUN, Pool, State
from hetbp_gym.sim.data.queues import new_run, release

NO_HURRY = 1000  # the slack of a queue in which no packet is about to be late

# A node of the heap is an entry of the pool. `_END` counts the packets that had entered the
# summary up to the end of the node's run, which tells how many of them have left since.
_LEFT, _RIGHT, _DUE, _END = "next", "flow", "born", "number"


@inline
def late_from(state: State, pool: Pool, run: int) -> int:
    """The first slot in which the run can no longer arrive on time."""
    return state.deadlines.slots[pool[run]["flow"]] + intp(pool[run]["born"])


@kernel
def urgency(state: State, pool: Pool, queue: int, slot: int) -> tuple[int, float, float]:
    """Return a FIFO's slack, the share of its packets that are late, and their mean priority.

    The slack is the fewest slots left to any packet that is not late, and at most `NO_HURRY`.
    """
    if len(state.deadlines.summary) == 0 or state.queues.head[queue] == 0:
        return NO_HURRY, 0.0, 1.0
    summary = state.deadlines.summary[queue]
    run = intp(pool[summary["last"]]["next"] if summary["last"] else state.queues.head[queue])
    while run:
        _add(state, pool, queue, run)
        run = intp(pool[run]["next"])
    _expire(state, pool, queue, slot)
    slack = intp(pool[summary["heap"]][_DUE]) - slot if summary["heap"] else NO_HURRY
    priority = max(summary["priority"], 0.0) / summary["packets"]
    return min(slack, NO_HURRY), summary["late"] / summary["packets"], priority


@kernel
def mean_priority(state: State, pool: Pool, queue: int, slot: int) -> float:
    """Return the mean priority of a FIFO's packets, without accumulated rounding errors.

    The running sum in `urgency` drifts for priorities such as 0.3, which would break ties
    differently. Such priorities are therefore summed again on each call.
    """
    if state.deadlines.exact_priorities:
        return urgency(state, pool, queue, slot)[2]
    total, count, run = 0.0, 0, intp(state.queues.head[queue])
    while run:
        total += pool[run]["packets"] * state.deadlines.priority[pool[run]["flow"]]
        count, run = count + intp(pool[run]["packets"]), intp(pool[run]["next"])
    return total / count if count else 1.0


@inline
def has_summary(state: State, queue: int) -> bool:
    """Return whether a summary is being kept for this FIFO."""
    return queue < len(state.deadlines.summary) and state.deadlines.summary[queue]["last"] > 0


@kernel
def note_leaving(state: State, pool: Pool, queue: int, run: int, count: int, slot: int) -> None:
    """Take the FIFO's oldest `count` packets, which start at `run`, out of its summary."""
    summary = state.deadlines.summary[queue]
    if count >= summary["packets"]:
        forget_summary(state, pool, queue)
        return
    _expire(state, pool, queue, slot)
    summary["packets"] -= count
    summary["gone"] += count
    while count > 0:
        packets = min(count, intp(pool[run]["packets"]))
        summary["late"] -= packets * (late_from(state, pool, run) <= slot)
        summary["priority"] -= packets * state.deadlines.priority[pool[run]["flow"]]
        count, run = count - packets, intp(pool[run]["next"])


@kernel
def forget_summary(state: State, pool: Pool, queue: int) -> None:
    """Discard a FIFO's summary after a change other than at its ends. `urgency` rebuilds it."""
    if has_summary(state, queue):
        summary = state.deadlines.summary[queue]
        while summary["heap"]:
            summary["heap"] = _without_root(pool, summary["heap"])
        summary["last"] = summary["packets"] = summary["gone"] = summary["late"] = 0
        summary["priority"] = 0.0


@inline
def _add(state: State, pool: Pool, queue: int, run: int) -> None:
    summary, packets = state.deadlines.summary[queue], intp(pool[run]["packets"])
    summary["last"] = run
    summary["packets"] += packets
    summary["priority"] += packets * state.deadlines.priority[pool[run]["flow"]]
    due = late_from(state, pool, run)
    if due < WHOLE_RUN:  # its flow has a deadline
        node = intp(new_run(pool, packets, 0, due, summary["gone"] + summary["packets"]))
        pool[node][_LEFT] = 0
        summary["heap"] = _merged(pool, summary["heap"], node)


@kernel
def _expire(state: State, pool: Pool, queue: int, slot: int) -> None:
    """Count the packets that have become late, until the root is present and still on time."""
    summary = state.deadlines.summary[queue]
    while summary["heap"]:
        root = pool[summary["heap"]]
        present = intp(np.int32(intp(root[_END]) - summary["gone"]))  # `_END` may have wrapped
        if present > 0 and root[_DUE] > slot:
            return
        summary["late"] += min(max(present, 0), intp(root["packets"]))
        summary["heap"] = _without_root(pool, summary["heap"])


@inline
def _without_root(pool: Pool, root: int) -> int:
    rest = _merged(pool, intp(pool[root][_LEFT]), intp(pool[root][_RIGHT]))
    release(pool, root)
    return rest


@kernel
def _merged(pool: Pool, one: int, other: int) -> int:
    """Merge two heaps down their right sides, and swap the children of each node on the way."""
    if one == 0 or (other != 0 and pool[other][_DUE] < pool[one][_DUE]):
        one, other = other, one
    root = one
    while other:
        right = intp(pool[one][_RIGHT])
        if right == 0 or pool[other][_DUE] < pool[right][_DUE]:
            right, other = other, right
        pool[one][_RIGHT], pool[one][_LEFT] = pool[one][_LEFT], right
        one = right
    return root
