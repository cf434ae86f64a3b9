"""The packet trace: a log of every packet's arrival, hops and drop.

The log is a FIFO in the pool of runs, so it grows as the queues do. An event reuses the fields of a
run. `number` and `packets` say which packets it concerns, `born` holds its slot, and `flow` holds
subject × KINDS + kind.
"""

import numpy as np

from hetbp_gym.checks import Array
from hetbp_gym.compiling import Handle, entry, inline
from hetbp_gym.sim.data.layout import Pool, Queues
from hetbp_gym.sim.data.queues import new_run, push

# The kinds of event. Their subjects are the flow, the receiving subnode, and nothing.
BORN, HOP, DROP, KINDS = range(4)


@inline
def note(
    queues: Queues, pool: Pool, kind: int, subject: int, number: int, packets: int, slot: int
) -> None:
    """Log an event for `packets` packets, numbered from `number`, if the episode has a trace."""
    if queues.trace >= 0 and packets > 0:
        push(
            queues, pool, queues.trace, new_run(pool, packets, subject * KINDS + kind, slot, number)
        )


@entry
def events_of(handle: Handle) -> Array:
    """Return all logged events, in the order in which they happened."""
    pool, run, count = handle.pool, handle.state.queues.head[handle.state.queues.trace], 0
    events = np.empty(pool[0]["packets"], pool.dtype)
    while run:
        events[count] = pool[run]
        run, count = pool[run]["next"], count + 1
    return events[:count]
