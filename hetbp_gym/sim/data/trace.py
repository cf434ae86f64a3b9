"""The packet trace: a FIFO of events in the pool of runs, which grows as it must.

An event has its run's `number` and `packets`. `born` is its slot, and `flow` its kind and subject.
"""

import numpy as np

from hetbp_gym.checks import Array
from hetbp_gym.compiling import Handle, entry, inline
from hetbp_gym.sim.data.layout import Pool, Queues
from hetbp_gym.sim.data.queues import new_run, push

# The subject is the flow, the receiving subnode, or nothing.
BORN, HOP, DROP, KINDS = range(4)


@inline
def note(
    queues: Queues, pool: Pool, kind: int, subject: int, number: int, packets: int, slot: int
) -> None:
    if queues.trace >= 0 and packets > 0:
        push(
            queues, pool, queues.trace, new_run(pool, packets, subject * KINDS + kind, slot, number)
        )


@entry
def events_of(handle: Handle) -> Array:
    """In the order in which they happened."""
    pool, run, count = handle.pool, handle.state.queues.head[handle.state.queues.trace], 0
    events = np.empty(pool[0]["packets"], pool.dtype)
    while run:
        events[count] = pool[run]
        run, count = pool[run]["next"], count + 1
    return events[:count]
