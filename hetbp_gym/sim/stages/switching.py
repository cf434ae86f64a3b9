"""Stage V, equations (7) and (8): which modality each packet waits on.

The paper's minimum-cost flow problem splits into smaller ones with the same optimum. New packets
all go to the subnode of least biased backlog. What remains is one transportation problem for each
subnode that packets leave.
"""

import math

from hetbp_gym.compiling import inline, linked
from hetbp_gym.sim.channel.fading import draw_rates
from hetbp_gym.sim.data.layout import SWITCH, WHOLE_RUN, Pool, State, during
from hetbp_gym.sim.data.queues import (
    add_backlog,
    biased_backlog,
    device_queue,
    is_busy,
    list_waiting,
    pop,
    push,
    subnode_queue,
)
from hetbp_gym.sim.stages.min_cost_flow import solve_transport
from hetbp_gym.sim.stages.urgency import forget_summary

# Pressures become integers in units of 2^-30. The cap keeps a path's sum within 64 bits.
_FIXED_POINT = 2.0**30
_MOST_PRESSURE = 2.0**28


@linked(during(SWITCH))
def assign_modalities(state: State, pool: Pool, slot: int) -> None:
    """Perform Stage V, equations (7) and (8), on the biased backlogs from before any move."""
    choose_injection(state)
    for device, held in enumerate(state.queues.held):
        if held > 0 and state.links.layers > 1:
            _switch_device(state, device, state.links.layers, slot)
    inject(state)


@inline
def choose_injection(state: State) -> None:
    """Choose the subnode of least biased backlog for each flow's new packets (Stage V)."""
    traffic, injection = state.traffic, state.scratch.injection
    for flow, count in enumerate(traffic.arrivals):
        if count > 0:
            injection[flow] = least_biased(state, traffic.source[flow], traffic.commodity[flow])


@inline
def inject(state: State) -> None:
    """Add the new packets to the backlogs of their chosen subnodes, as in equation (8)."""
    traffic, injection = state.traffic, state.scratch.injection
    for flow, count in enumerate(traffic.arrivals):
        if count > 0:
            add_backlog(state.queues, injection[flow], traffic.commodity[flow], count)
            traffic.arrivals[flow] = 0


@linked(during(SWITCH))
def enter_layers(state: State, pool: Pool, slot: int) -> None:
    """Perform Stage V for `siloed`: new packets join one subnode's own FIFO, and none switch."""
    choose_injection(state)
    inject(state)
    queues, traffic = state.queues, state.traffic
    for flow, device in enumerate(traffic.source):
        commodity = traffic.commodity[flow]
        queue = device_queue(queues, device, commodity)
        forget_summary(state, pool, queue)
        while queues.head[queue]:
            run = pop(queues, pool, queue, WHOLE_RUN)
            subnode = state.scratch.injection[pool[run]["flow"]]
            push(queues, pool, subnode_queue(queues, subnode, device, commodity), run)


@inline
def _biased(state: State, subnode: int, commodity: int) -> float:
    biased = biased_backlog(state.queues, subnode, commodity)
    if len(state.steering.preference):
        biased -= state.steering.preference[subnode, commodity]
    return biased


@inline
def least_biased(state: State, device: int, commodity: int) -> int:
    """Return the device's subnode of least biased backlog, among those with an outgoing link."""
    first, layers = state.links.first, state.links.layers
    best, least = -1, math.inf
    for subnode in range(device * layers, (device + 1) * layers):
        biased = _biased(state, subnode, commodity)
        if first[subnode + 1] > first[subnode] and (best < 0 or biased < least):
            best, least = subnode, biased
    return best if best >= 0 else _parking(state, device, commodity)


@inline
def _parking(state: State, device: int, commodity: int) -> int:
    """For a device without links: the emptiest subnode that has had any, or else its first."""
    layers, queues = state.links.layers, state.queues
    best = device * layers
    for subnode in range(device * layers, (device + 1) * layers):
        emptier = queues.backlog[subnode, commodity] < queues.backlog[best, commodity]
        if queues.equipped[subnode] and (emptier or not queues.equipped[best]):
            best = subnode
    return best


@inline
def _switch_device(state: State, device: int, layers: int, slot: int) -> None:
    """Move one device's older packets over its virtual links, as problem (7) asks."""
    scratch, base = state.scratch, device * layers
    waiting = list_waiting(state.queues, base, base + layers, scratch.commodities)
    for index in range(waiting):
        commodity = scratch.commodities[index]
        for layer in range(layers):
            scratch.seen_biased[layer, index] = _biased(state, base + layer, commodity)
            scratch.seen_backlog[layer, index] = state.queues.backlog[base + layer, commodity]
    for origin in range(layers):
        if not is_busy(state.queues, base + origin):
            continue
        if layers == 3:
            rows = _pose_for_three(state, waiting, origin)
        else:
            rows = _pose_transport(state, layers, waiting, origin)
        if rows == 0:
            continue
        fits = True
        for layer in range(layers):
            if scratch.demand[layer] > 0:
                fits &= scratch.demand[layer] <= _virtual_rate(state, base + layer, slot)
        if fits:  # the usual case in light traffic: every packet goes where it gains most
            for row in range(rows):
                commodity, packets = scratch.rows[row], state.transport.supply[row]
                add_backlog(state.queues, base + origin, commodity, -packets)
                add_backlog(state.queues, base + scratch.favourite[row], commodity, packets)
        else:
            _share_virtual_links(state, layers, rows, base + origin, slot)


@inline
def _virtual_rate(state: State, subnode: int, slot: int) -> int:
    draw_rates(state, subnode, slot)
    return state.channel.virtual_rate[subnode]


@inline
def _gain(pressure: float) -> int:
    pressure = pressure if pressure > 0.0 else 0.0
    return int((pressure if pressure < _MOST_PRESSURE else _MOST_PRESSURE) * _FIXED_POINT)


@inline
def _pose_for_three(state: State, waiting: int, origin: int) -> int:
    """`_pose_transport` for the paper's three layers, written out since it is the hot loop."""
    scratch, problem = state.scratch, state.transport
    one, other = int(origin == 0), 2 - (origin == 2)
    rows = total = to_other = 0
    for index in range(waiting):
        own = scratch.seen_biased[origin, index]
        first = _gain(own - scratch.seen_biased[one, index])
        second = _gain(own - scratch.seen_biased[other, index])
        supply = scratch.seen_backlog[origin, index] * (first | second > 0)
        problem.gain[origin, rows] = 0
        problem.gain[one, rows], problem.gain[other, rows] = first, second
        problem.supply[rows], scratch.rows[rows] = supply, scratch.commodities[index]
        scratch.favourite[rows] = other if second > first else one
        total, to_other = total + supply, to_other + supply * (second > first)
        rows += supply > 0
    scratch.demand[origin] = 0
    scratch.demand[one], scratch.demand[other] = total - to_other, to_other
    return rows


@inline
def _pose_transport(state: State, layers: int, waiting: int, origin: int) -> int:
    """Set up the transportation problem for layer `origin`, and return its number of rows.

    It has a row for each commodity that gains by leaving that layer.
    """
    scratch, problem = state.scratch, state.transport
    for layer in range(layers):
        scratch.demand[layer] = 0
    rows = 0
    for index in range(waiting):
        # `best` is the highest gain, with its layer (of at most 16) in the low bits.
        problem.gain[origin, rows] = best = 0
        for other in range(layers - 1):
            layer = other + (other >= origin)
            gain = _gain(scratch.seen_biased[origin, index] - scratch.seen_biased[layer, index])
            problem.gain[layer, rows] = gain
            best = max(best, gain << 4 | 15 - layer)
        favourite, supply = 15 - (best & 15), scratch.seen_backlog[origin, index] * (best > 15)
        problem.supply[rows] = supply
        scratch.rows[rows], scratch.favourite[rows] = scratch.commodities[index], favourite
        scratch.demand[favourite] += supply
        rows += supply > 0
    return rows


@inline
def _share_virtual_links(state: State, layers: int, rows: int, origin: int, slot: int) -> None:
    """Solve and apply the problem for subnode `origin` when a virtual link's rate binds."""
    problem, base = state.transport, origin - origin % layers
    for layer in range(layers):
        problem.room[layer] = _virtual_rate(state, base + layer, slot) * (base + layer != origin)
    for index in range(solve_transport(problem, layers, rows)):
        row, leaving = problem.used[index], 0
        commodity = state.scratch.rows[row]
        for other in range(layers - 1):
            layer = other + (base + other >= origin)
            add_backlog(state.queues, base + layer, commodity, problem.moved[layer, row])
            leaving += problem.moved[layer, row]
            problem.moved[layer, row] = 0
        add_backlog(state.queues, origin, commodity, -leaving)
