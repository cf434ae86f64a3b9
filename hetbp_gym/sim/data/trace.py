"""The packet trace: a log of every packet's arrival, hops and drop, and of every transmission.

The log is a FIFO in the pool of runs, so it grows as the queues do. An event reuses the fields of a
run. `number` and `packets` say which packets it concerns, `born` holds its slot, and `flow` holds
subject × KINDS + kind.
"""

import numpy as np

from hetbp_gym.checks import Array
from hetbp_gym.compiling import Handle, entry, inline, linked
from hetbp_gym.sim.data.layout import TRANSMIT, Pool, Queues, State, before
from hetbp_gym.sim.data.queues import new_run, push

# The kinds of event. Their subjects are the flow, the receiving subnode, and nothing.
BORN, HOP, DROP = range(3)
# A transmission attempt takes three events in a row; see `note_attempts`.
SENT, RECEIVED, LEVELS, KINDS = range(3, 7)
EVENTS_OF_AN_ATTEMPT = 3


@inline
def note(
    queues: Queues, pool: Pool, kind: int, subject: int, number: int, packets: int, slot: int
) -> None:
    """Log an event for `packets` packets, numbered from `number`, if the episode has a trace."""
    if queues.trace >= 0 and packets > 0:
        _log(queues, pool, kind, subject, number, packets, slot)


@linked(before(TRANSMIT))
def note_attempts(state: State, pool: Pool, slot: int) -> None:
    """Log each transmission of this slot. Its power and SINR are kept as the bits of floats."""
    queues, air = state.queues, state.on_air
    for each in range(air.size[0]):
        power = np.float32(air.power[each]).view(np.uint32)
        sinr = np.float32(air.sinr[each]).view(np.uint32)
        _log(queues, pool, SENT, air.source[each], air.target[each], air.packets[each], slot)
        _log(
            queues, pool, RECEIVED, air.modality[each], air.outcome[each], air.received[each], slot
        )
        _log(queues, pool, LEVELS, 0, int(power), int(sinr), slot)


@inline
def _log(
    queues: Queues, pool: Pool, kind: int, subject: int, number: int, packets: int, slot: int
) -> None:
    push(queues, pool, queues.trace, new_run(pool, packets, subject * KINDS + kind, slot, number))


@entry
def events_of(handle: Handle) -> Array:
    """Return all logged events, in the order in which they happened."""
    pool, run, count = handle.pool, handle.state.queues.head[handle.state.queues.trace], 0
    events = np.empty(pool[0]["packets"], pool.dtype)
    while run:
        events[count] = pool[run]
        run, count = pool[run]["next"], count + 1
    return events[:count]
