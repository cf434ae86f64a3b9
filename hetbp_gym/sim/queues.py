"""The virtual queues (counters) and the physical queues (FIFOs of packets)."""

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from hetbp_gym.checks import Array
from hetbp_gym.sim.arrays import Packets, Queues
from hetbp_gym.sim.compiled import entry, inline


@inline
def add_backlog(queues: Queues, subnode: int, commodity: int, packets: int) -> None:
    """Change a virtual queue q, and keep U = q + B of equation (3) up to date."""
    backlog = queues.backlog[subnode, commodity] + packets
    queues.backlog[subnode, commodity] = backlog
    queues.biased[subnode, commodity] = backlog + queues.bias[subnode, commodity]
    word, bit = commodity >> 6, np.uint64(commodity & 63)
    others = queues.waiting[subnode, word] & ~(np.uint64(1) << bit)
    queues.waiting[subnode, word] = others | (np.uint64(backlog > 0) << bit)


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
def push(queues: Queues, packets: Packets, queue: int, packet: int) -> None:
    packets.next[packet] = 0
    if queues.head[queue] == 0:
        queues.head[queue] = packet
    else:
        packets.next[queues.tail[queue]] = packet
    queues.tail[queue] = packet


@inline
def pop(queues: Queues, packets: Packets, queue: int) -> int:
    packet = queues.head[queue]
    queues.head[queue] = packets.next[packet]
    return packet


@inline
def new_packet(packets: Packets, flow: int, slot: int) -> int:
    packet = packets.next[0]
    packets.next[0] = packets.next[packet]
    packets.born[packet] = slot
    packets.flow[packet] = flow
    return packet


@inline
def release(packets: Packets, packet: int) -> None:
    packets.next[packet] = packets.next[0]
    packets.next[0] = packet


def empty_pool() -> Packets:
    return Packets(*np.zeros((3, 1), np.uint32))


@entry
def grown(packets: Packets, size: int) -> Packets:
    """The same packets in a pool of `size`."""
    larger = Packets(
        np.empty(size, np.uint32), np.empty(size, np.uint32), np.empty(size, np.uint32)
    )
    for packet in range(len(packets.next)):
        larger.next[packet] = packets.next[packet]
        larger.born[packet] = packets.born[packet]
        larger.flow[packet] = packets.flow[packet]
    for packet in range(size - 1, len(packets.next) - 1, -1):
        release(larger, packet)
    return larger
