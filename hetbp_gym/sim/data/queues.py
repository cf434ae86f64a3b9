"""The virtual queues q, which are counters, and the physical queues Q, which hold packets.

A physical queue is a FIFO (a first-in, first-out list) of runs. A run is a group of packets of one
flow that arrived in the same slot; see `layout.RUN`.
"""

import numpy as np

from hetbp_gym.checks import Array
from hetbp_gym.compiling import inline, kernel, trailing_zeros
from hetbp_gym.sim.data.layout import Pool, Queues


@inline
def biased_index(queues: Queues, subnode: int, commodity: int) -> int:
    """Return the index of a subnode and a commodity in `Queues.biased` and `Queues.heard`."""
    return commodity * len(queues.place) + queues.place[subnode]


@inline
def biased_backlog(queues: Queues, subnode: int, commodity: int) -> float:
    """Return the biased backlog U of equation (3)."""
    return queues.biased[biased_index(queues, subnode, commodity)]


@inline
def heard_backlog(queues: Queues, subnode: int, commodity: int) -> float:
    """Return U as the subnode's neighbours know it, which may be some slots old."""
    return queues.heard[biased_index(queues, subnode, commodity)]


def by_subnode(queues: Queues, biased: Array) -> Array:
    """Return a copy of `Queues.biased` or `Queues.heard`, rearranged to the shape (S, C)."""
    return biased.reshape(queues.bias.T.shape).T[queues.place]


def rebuild_biased(queues: Queues) -> None:
    """Bring U up to date after Python has written q or B."""
    queues.biased.reshape(queues.bias.T.shape)[:, queues.place] = (queues.backlog + queues.bias).T


@inline
def add_backlog(queues: Queues, subnode: int, commodity: int, packets: int) -> None:
    """Change a virtual queue q, and keep U = q + B of equation (3) up to date."""
    backlog = queues.backlog[subnode, commodity] + packets
    queues.backlog[subnode, commodity] = backlog
    biased = backlog + queues.bias[subnode, commodity]
    queues.biased[biased_index(queues, subnode, commodity)] = biased
    word, bit = commodity >> 6, np.uint64(commodity & 63)
    others = queues.waiting[subnode, word] & ~(np.uint64(1) << bit)
    queues.waiting[subnode, word] = others | (np.uint64(backlog > 0) << bit)


@inline
def is_busy(queues: Queues, subnode: int) -> bool:
    """Return whether any packet waits on the subnode."""
    bits = np.uint64(0)
    for word in range(queues.waiting.shape[1]):
        bits |= queues.waiting[subnode, word]
    return bool(bits)


@inline
def list_waiting(queues: Queues, first: int, end: int, commodities: Array) -> int:
    """List the commodities with packets on subnodes `first` to `end - 1`; return their number."""
    count = 0
    for word in range(queues.waiting.shape[1]):
        bits = np.uint64(0)
        for subnode in range(first, end):
            bits |= queues.waiting[subnode, word]
        while bits:
            commodities[count] = 64 * word + np.int64(trailing_zeros(bits))
            count += 1
            bits &= bits - np.uint64(1)
    return count


@inline
def device_queue(queues: Queues, device: int, commodity: int) -> int:
    """The index of the physical queue Q_i^(c)."""
    return device * queues.backlog.shape[1] + commodity


@inline
def subnode_queue(queues: Queues, subnode: int, device: int, commodity: int) -> int:
    """The FIFO that a subnode sends from: its device's, unless packets keep to their layer."""
    return device_queue(queues, len(queues.held) + subnode if queues.siloed else device, commodity)


@inline
def link_queue(queues: Queues, link: int) -> int:
    """The index of a link's own FIFO."""
    return len(queues.head) - len(queues.link_backlog) + link


@inline
def new_run(pool: Pool, packets: int, flow: int, born: int, number: int) -> int:
    """Take an entry of the pool, fill it in, and return its index. The pool must have room."""
    run = pool[0]["next"]
    if run:
        pool[0]["next"] = pool[run]["next"]
    else:
        pool[0]["packets"] += 1
        run = pool[0]["packets"]
    pool[run]["packets"], pool[run]["flow"], pool[run]["born"] = packets, flow, born
    pool[run]["number"] = number
    return run


@inline
def release(pool: Pool, run: int) -> None:
    """Return a run's entry to the pool's list of free entries."""
    pool[run]["next"] = pool[0]["next"]
    pool[0]["next"] = run


@inline
def push(queues: Queues, pool: Pool, queue: int, run: int) -> None:
    """Append a run to the end of a FIFO."""
    pool[run]["next"] = 0
    if queues.head[queue] == 0:
        queues.head[queue] = run
    else:
        pool[queues.tail[queue]]["next"] = run
    queues.tail[queue] = run


@inline
def pop(queues: Queues, pool: Pool, queue: int, most: int) -> int:
    """Remove and return a FIFO's oldest run, or only its first `most` packets if it has more."""
    run = queues.head[queue]
    if pool[run]["packets"] > most:
        pool[run]["packets"] -= most
        pool[run]["number"] += most
        return new_run(pool, most, pool[run]["flow"], pool[run]["born"], pool[run]["number"] - most)
    queues.head[queue] = pool[run]["next"]
    return run


@kernel
def grown(pool: Pool, size: int) -> Pool:
    """Return the same runs in a pool of `size` entries. Unused entries cost no memory."""
    larger = np.empty(size, pool.dtype)
    for run in range(pool[0]["packets"] + 1):
        larger[run] = pool[run]
    return larger
