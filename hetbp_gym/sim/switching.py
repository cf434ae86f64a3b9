"""Stage V, equations (7) and (8): which modality each packet waits on.

The paper's minimum-cost flow splits without loss. New packets all go to the subnode of least
biased backlog. What remains is one transportation problem for each subnode that packets leave.
"""

import math

from hetbp_gym.sim.arrays import State
from hetbp_gym.sim.compiled import inline, kernel
from hetbp_gym.sim.fading import draw_rates
from hetbp_gym.sim.queues import add_backlog, list_waiting
from hetbp_gym.sim.transport import solve_transport

# Pressures become integers in units of 2^-30. The cap keeps a path's sum within 64 bits.
_FIXED_POINT = 2.0**30
_LARGEST_PRESSURE = 2.0**28


@kernel
def assign_modalities(state: State, slot: int) -> None:
    """Every choice is made on the biased backlogs as they stand before any move."""
    traffic, injection = state.traffic, state.scratch.injection
    for flow, count in enumerate(traffic.arrivals):
        if count > 0:
            injection[flow] = _least_biased(state, traffic.source[flow], traffic.commodity[flow])
    if state.rules.switching and state.links.layers > 1:
        for device, held in enumerate(state.queues.held):
            if held > 0:
                _switch_device(state, device, slot)
    for flow, count in enumerate(traffic.arrivals):
        if count > 0:
            add_backlog(state.queues, injection[flow], traffic.commodity[flow], count)
            traffic.arrivals[flow] = 0


@inline
def _biased(state: State, subnode: int, commodity: int) -> float:
    biased = state.queues.biased[subnode, commodity]
    if len(state.steering.preference):
        biased -= state.steering.preference[subnode, commodity]
    return biased


@inline
def _least_biased(state: State, device: int, commodity: int) -> int:
    """Among subnodes with an outgoing link. A device with none parks packets on its first."""
    first, layers = state.links.first, state.links.layers
    best, least = -1, math.inf
    for subnode in range(device * layers, (device + 1) * layers):
        biased = _biased(state, subnode, commodity)
        if first[subnode + 1] > first[subnode] and (best < 0 or biased < least):
            best, least = subnode, biased
    return best if best >= 0 else device * layers


@inline
def _switch_device(state: State, device: int, slot: int) -> None:
    scratch, layers = state.scratch, state.links.layers
    base = device * layers
    waiting = list_waiting(state.queues, base, base + layers, scratch.commodities)
    for index in range(waiting):
        commodity = scratch.commodities[index]
        for layer in range(layers):
            scratch.seen_biased[index, layer] = _biased(state, base + layer, commodity)
            scratch.seen_backlog[index, layer] = state.queues.backlog[base + layer, commodity]
    for origin in range(layers):
        rows = _pose_transport(state, waiting, origin)
        if rows == 0:
            continue
        for layer in range(layers):
            state.transport.room[layer] = 0
            if layer != origin:
                draw_rates(state.links, state.channel, base + layer, slot)
                state.transport.room[layer] = state.channel.virtual_rate[base + layer]
        solve_transport(state.transport, rows)
        _apply_transport(state, rows, base, origin)


@inline
def _pose_transport(state: State, waiting: int, origin: int) -> int:
    """One row for each commodity on layer `origin` that gains by leaving; return their number."""
    scratch, problem = state.scratch, state.transport
    rows = 0
    for index in range(waiting):
        if scratch.seen_backlog[index, origin] == 0:
            continue
        gains = False
        for layer in range(state.links.layers):
            pressure = scratch.seen_biased[index, origin] - scratch.seen_biased[index, layer]
            pressure = min(pressure, _LARGEST_PRESSURE) if pressure > 0.0 else 0.0
            problem.gain[rows, layer] = int(pressure * _FIXED_POINT)
            gains |= pressure > 0.0
        problem.supply[rows] = scratch.seen_backlog[index, origin]
        scratch.rows[rows] = index
        rows += gains
    return rows


@inline
def _apply_transport(state: State, rows: int, base: int, origin: int) -> None:
    for row in range(rows):
        commodity = state.scratch.commodities[state.scratch.rows[row]]
        for layer in range(state.links.layers):
            packets = state.transport.moved[row, layer]
            if packets > 0:
                add_backlog(state.queues, base + origin, commodity, -packets)
                add_backlog(state.queues, base + layer, commodity, packets)
