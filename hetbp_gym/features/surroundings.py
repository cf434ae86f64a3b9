"""The nodes that the heterogeneous graph adds: subnodes, devices and queues."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hetbp_gym.checks import Array
from hetbp_gym.compiling import Handle, entry, kernel
from hetbp_gym.features.rows import Rows
from hetbp_gym.sim.data.layout import State
from hetbp_gym.sim.driver.simulation import Simulation


class Surroundings(NamedTuple):
    """The subnodes, devices and queues of a batch, numbered consecutively across its episodes.

    The manual's page "Features" defines the columns of the first three arrays.
    """

    subnode_x: Array  # (S, 2)
    device_x: Array  # (N, 1)
    queue_x: Array  # (queues, 3) those with packets, and those at the ends of a stage's node
    subnode_device: Array  # (S,)
    queue_device: Array  # (queues,)
    row_queues: Array  # (2, n) at each node's sender and receiver; empty without commodities
    device_batch: Array  # (N,) each device's episode


def surroundings(simulations: Sequence[Simulation], parts: Sequence[Rows]) -> Surroundings:
    """Return the subnodes, devices and queues of these episodes, whose own nodes are `parts`."""
    return side_by_side([_of_one(*each) for each in zip(simulations, parts, strict=True)])


def side_by_side(episodes: Sequence[Surroundings]) -> Surroundings:
    """Join the surroundings of single episodes, in new arrays."""
    listed, devices, queues = [], 0, 0
    for episode, own in enumerate(episodes):
        indices = (
            own.subnode_device + devices,
            own.queue_device + devices,
            own.row_queues.T + queues,
        )
        listed.append((*own[:3], *indices, own.device_batch + episode))
        devices, queues = devices + len(own.device_x), queues + len(own.queue_x)
    joined = Surroundings._make(map(np.concatenate, zip(*listed, strict=True)))
    return joined._replace(row_queues=np.ascontiguousarray(joined.row_queues.T))


def _of_one(simulation: Simulation, rows: Rows) -> Surroundings:
    graph = simulation.graph
    devices, commodities = graph.num_devices, len(simulation.scenario.destinations)
    places = np.zeros((2, devices, commodities), np.int64)
    on_radio, count = np.zeros(graph.num_subnodes), len(rows.weight)
    of_queues = count if count and rows.commodity[0] >= 0 else 0
    row_queues = np.empty((2, of_queues), np.int64)
    queues = _number_queues(simulation.handle, rows.ends, rows.commodity, places, on_radio)
    queue_x, queue_device = np.empty((queues, 3)), np.empty(queues, np.int64)
    _describe_queues(
        simulation.handle, rows.ends, rows.commodity, places, queue_x, queue_device, row_queues
    )
    queue_x[:, 0] = np.log1p(queue_x[:, 0] / graph.mean_rate)
    queue_x[:, 1] = np.log(0.5 + np.minimum(queue_x[:, 1] / graph.max_rate, 1e3))
    subnode_x = np.empty((graph.num_subnodes, 2), np.float32)
    subnode_x[:, 0] = np.log1p(on_radio / graph.mean_rate)
    subnode_x[:, 1] = np.log(0.1 + graph.virtual_rate / graph.mean_rate)
    return Surroundings(
        subnode_x,
        np.log1p(places[0].sum(axis=1, keepdims=True) / graph.mean_rate).astype(np.float32),
        queue_x.astype(np.float32),
        np.arange(graph.num_subnodes) // graph.num_layers,
        queue_device,
        row_queues,
        np.zeros(devices, np.int64),
    )


@kernel
def _count_packets(state: State, packets: Array, on_radio: Array) -> None:
    """Count packets as neighbours know them, so that no message bypasses a `queue_delay`."""
    heard, traffic = state.queues.heard_backlog, state.traffic
    for subnode in range(len(heard)):
        device, total = subnode // state.links.layers, 0
        for commodity in range(heard.shape[1]):
            packets[device, commodity] += heard[subnode, commodity]
            total += heard[subnode, commodity]
        on_radio[subnode] = total
    if len(state.control.past_held) == 0:
        for flow in range(len(traffic.source)):
            packets[traffic.source[flow], traffic.commodity[flow]] += traffic.arrivals[flow]


@entry
def _number_queues(
    handle: Handle, ends: Array, commodities: Array, places: Array, on_radio: Array
) -> int:
    """Choose the queues that become nodes, and return how many there are.

    `places`, of shape (2, N, C), gets each queue's packets, and its index as a node or -1.
    """
    packets, numbers, count = places[0], places[1], 0
    _count_packets(handle.state, packets, on_radio)
    for row in range(len(commodities)):
        for side in range(2 if commodities[row] >= 0 else 0):
            numbers[ends[side, row] // handle.state.links.layers, commodities[row]] = 1
    for device in range(len(packets)):
        for commodity in range(packets.shape[1]):
            shown = packets[device, commodity] + numbers[device, commodity] > 0
            numbers[device, commodity] = count if shown else -1
            count += shown
    return count


@entry
def _describe_queues(
    handle: Handle,
    ends: Array,
    commodities: Array,
    places: Array,
    x: Array,
    queue_device: Array,
    row_queues: Array,
) -> None:
    """Write into `x` each queue's packets, its distance, and whether it is at the destination."""
    state, layers = handle.state, handle.state.links.layers
    for device in range(places.shape[1]):
        for commodity in range(places.shape[2]):
            queue, distance = places[1, device, commodity], np.inf
            if queue >= 0:
                for layer in range(layers):
                    distance = min(distance, state.queues.bias[device * layers + layer, commodity])
                x[queue, 0], x[queue, 1] = places[0, device, commodity], distance
                x[queue, 2] = device == state.traffic.destination[commodity]
                queue_device[queue] = device
    for side in range(2):
        for row in range(row_queues.shape[1]):
            row_queues[side, row] = places[1, ends[side, row] // layers, commodities[row]]
