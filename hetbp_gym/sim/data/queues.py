"""The virtual queues (counters) and the physical queues (FIFOs of packets)."""

import numpy as np

from hetbp_gym.checks import Array
from hetbp_gym.compiling import inline, kernel, trailing_zeros
from hetbp_gym.sim.data.layout import Pool, Queues


@inline
def biased_index(queues: Queues, subnode: int, commodity: int) -> int:
    return commodity * len(queues.place) + queues.place[subnode]


@inline
def biased_backlog(queues: Queues, subnode: int, commodity: int) -> float:
    return queues.biased[biased_index(queues, subnode, commodity)]


@inline
def heard_backlog(queues: Queues, subnode: int, commodity: int) -> float:
    """U as the subnode's neighbours know it."""
    return queues.heard[biased_index(queues, subnode, commodity)]


def by_subnode(queues: Queues, biased: Array) -> Array:
    """An (S, C) copy of `biased` or `heard`."""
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
    pool[run]["next"] = pool[0]["next"]
    pool[0]["next"] = run


@inline
def push(queues: Queues, pool: Pool, queue: int, run: int) -> None:
    pool[run]["next"] = 0
    if queues.head[queue] == 0:
        queues.head[queue] = run
    else:
        pool[queues.tail[queue]]["next"] = run
    queues.tail[queue] = run


@inline
def pop(queues: Queues, pool: Pool, queue: int, most: int) -> int:
    """Take the oldest run, or its first `most` packets if it has more."""
    run = queues.head[queue]
    if pool[run]["packets"] > most:
        pool[run]["packets"] -= most
        pool[run]["number"] += most
        return new_run(pool, most, pool[run]["flow"], pool[run]["born"], pool[run]["number"] - most)
    queues.head[queue] = pool[run]["next"]
    return run


@kernel
def grown(pool: Pool, size: int) -> Pool:
    """The same runs in a pool of `size`. Entries cost no memory until they are used."""
    larger = np.empty(size, pool.dtype)
    for run in range(pool[0]["packets"] + 1):
        larger[run] = pool[run]
    return larger
