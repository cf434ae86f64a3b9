"""The nodes of joint control: each pair of a link and a commodity that may send."""

import numpy as np
from numba import intp

from hetbp_gym.checks import Array
from hetbp_gym.compiling import Handle, entry, kernel
from hetbp_gym.features.catalogue import FEATURES, indices_of
from hetbp_gym.features.rows import Rows, bounded_exp, new_rows, pool, take_logs
from hetbp_gym.features.scheduler import LinkFacts, air_gain, link_facts
from hetbp_gym.sim.data.layout import NOW, PHASES, Pool, State
from hetbp_gym.sim.data.queues import device_queue
from hetbp_gym.sim.driver.simulation import Simulation
from hetbp_gym.sim.stages.joint import pressure_between
from hetbp_gym.sim.stages.joint_queues import list_queues

_AT = indices_of(FEATURES["joint"])
_COUNT = len(_AT)
_FAR = 1e30  # stands in for an infinite distance


def inputs(simulation: Simulation) -> tuple:
    """Return the second argument of `rows_of`: the fields of `LinkFacts`, as a plain tuple."""
    return tuple(simulation.until_change.of(link_facts, simulation))


@entry
def steer(handle: Handle, ends: Array, commodity: Array, outputs: Array, unit: float) -> None:
    """Write the (outputs, n) `outputs` into `Steering`, with the effects that `ModelStage` lists.

    The nodes must be sorted by link, as `rows_of` returns them.
    """
    state = handle.state
    links, steering, row, link = state.links, state.steering, 0, 0
    while row < len(commodity):
        sender, first = ends[0, row], row
        link = max(link, intp(links.first[sender]))
        while links.receiver[link] != ends[1, row]:
            link += 1
        total = 0.0
        while row < len(commodity) and ends[0, row] == sender and ends[1, row] == ends[1, first]:
            gate = max(1.0 + outputs[3, row], 0.0) if len(outputs) > 3 else 1.0
            steering.pair_scale[link, commodity[row]] = bounded_exp(outputs[0, row]) * gate
            total += outputs[1, row] if len(outputs) > 1 else 0.0
            row += 1
        steering.link_scale[link] = bounded_exp(total / (row - first))
    if len(outputs) > 2 or len(commodity) == 0:  # without nodes, the model was not called
        _steer_waiting(state, ends[0], commodity, outputs[min(len(outputs) - 1, 2)])


@kernel
def _steer_waiting(state: State, senders: Array, commodity: Array, outputs: Array) -> None:
    """Set each radio's preference for a commodity to r̄ × the mean output of its nodes, or 0."""
    joint, preference, layers = state.joint, state.steering.preference, state.links.layers
    for device in range(len(joint.wins)):
        for queue in range(joint.first[device], joint.first[device + 1]):
            for subnode in range(device * layers, (device + 1) * layers):
                preference[subnode, joint.commodity[queue]] = 0.0
    counts = state.scratch.unserved
    for row, sender in enumerate(senders):
        if row == 0 or sender != senders[row - 1]:
            device = joint.device_of[sender]
            for queue in range(joint.first[device], joint.first[device + 1]):
                counts[joint.commodity[queue]] = 0.0
        counts[commodity[row]] += 1.0
        gap = state.rate_unit * outputs[row] - preference[sender, commodity[row]]
        preference[sender, commodity[row]] += gap / counts[commodity[row]]


@entry
def rows_of(handle: Handle, given: tuple) -> Rows:
    """Return this slot's nodes with all of `FEATURES["joint"]`. `given` comes from `inputs`."""
    state, facts = handle.state, LinkFacts(*given)
    list_queues(state, state.clock[NOW] // PHASES)
    most = _most_pairs(state)
    pairs, pressures = np.empty((2, most), np.uint32), np.empty(most)
    rows = new_rows(_COUNT, _list_pairs(state, pairs, pressures))
    attention = np.empty(len(rows.weight), np.float32)
    by_queue = np.empty((state.joint.first[-1], 2))
    _describe_queues(state, handle.pool, by_queue)
    _describe(state, facts, pairs, pressures, by_queue, rows)
    _sum_by_link(rows, attention)
    peaks, zones = np.empty((2, len(state.links.first) - 1), np.float32)
    contention = rows.features[_AT.contention]
    pool(state.links, rows.ends, attention, peaks, zones, contention)
    for row in range(len(attention)):
        contention[row] = np.float32(16) * attention[row] / contention[row]
    take_logs(rows.features, _AT.progress)
    return rows


@kernel
def _most_pairs(state: State) -> int:
    """Return an upper bound on the number of nodes, plus one."""
    first, queues, layers, most = state.links.first, state.joint.first, state.links.layers, 1
    for device in range(len(state.queues.held)):
        links = intp(first[(device + 1) * layers]) - intp(first[device * layers])
        most += links * (intp(queues[device + 1]) - intp(queues[device]))
    return most


@kernel
def _list_pairs(state: State, pairs: Array, pressures: Array) -> int:
    """Write the link, queue and pressure of each pair that may send, and return their number."""
    joint, first, layers, count = state.joint, state.links.first, state.links.layers, 0
    links, queues, commodities = pairs[0], pairs[1], joint.commodity
    levels, distances = joint.level, joint.own_distance
    for device in range(len(state.queues.held)):
        begin, end = joint.first[device], joint.first[device + 1]
        if begin == end:
            continue
        for link in range(first[device * layers], first[(device + 1) * layers]):
            if state.channel.rate[link] == 0:
                continue
            target = state.joint_links.target[link]
            far, there = joint.distance[target], joint.total[target]
            for queue in range(begin, end):
                own = commodities[queue]
                pressure, sends = pressure_between(
                    levels[queue], distances[queue], far[own], there[own]
                )
                links[count], queues[count], pressures[count] = link, queue, pressure
                count += sends
    return count


@kernel
def _describe_queues(state: State, runs: Pool, by_queue: Array) -> None:
    """Write each queue's packets, and its feature `age` before the logarithm, into `by_queue`."""
    joint, queues, slot = state.joint, state.queues, state.clock[NOW] // PHASES
    for device in range(len(queues.held)):
        for queue in range(joint.first[device], joint.first[device + 1]):
            here = 0
            for place in range(state.links.layers + 1):
                here += joint.left[queue, place]
            born = runs[queues.head[device_queue(queues, device, joint.commodity[queue])]]["born"]
            by_queue[queue, 0], by_queue[queue, 1] = here, (3 + slot - born) * 0.1


@kernel
def _sum_by_link(rows: Rows, attention: Array) -> None:
    """Write the feature `link_offer`, and write the weight of each node's link into `attention`.

    A link's weight is computed as if its commodities shared its rate in proportion to their offers.
    """
    out, first, packets, weight = rows.features, 0, 0.0, 0.0
    for row in range(len(attention)):
        packets, weight = packets + out[_AT.offer, row], weight + rows.weight[row]
        if row + 1 == len(attention) or rows.link[row + 1] != rows.link[row]:
            for own in range(first, row + 1):
                out[_AT.link_offer, own] = min(packets, out[_AT.rate, own])
                attention[own] = weight * out[_AT.link_offer, own] / packets
            first, packets, weight = row + 1, 0.0, 0.0


@kernel
def _describe(
    state: State, facts: LinkFacts, pairs: Array, pressures: Array, by_queue: Array, rows: Rows
) -> None:
    joint, queues, links, out = state.joint, state.queues, state.links, rows.features
    per_rate, per_bias = 1 / facts.rate_unit, 1 / facts.bias_unit
    for row in range(len(rows.weight)):
        link, queue = pairs[0, row], pairs[1, row]
        sender, receiver = links.sender[link], links.receiver[link]
        source, target = joint.device_of[sender], joint.device_of[receiver]
        commodity, here, rate = joint.commodity[queue], by_queue[queue, 0], state.channel.rate[link]
        there = joint.total[target, commodity]
        own = min(joint.own_distance[queue] * per_bias, _FAR)
        far = min(joint.distance[target, commodity] * per_bias, _FAR)
        offer, pressure = min(here, rate) * per_rate, min(pressures[row] * per_bias, _FAR)
        rows.ends[0, row], rows.ends[1, row] = sender, receiver
        rows.link[row], rows.commodity[row] = link, commodity
        rows.weight[row] = min(max(offer * pressure, 1e-15), 1e15)
        relays = target != state.traffic.destination[commodity]
        out[_AT.offer, row] = offer
        out[_AT.pressure, row] = pressure
        out[_AT.rate, row] = rate * per_rate
        out[_AT.distance, row], out[_AT.remaining, row] = own, far + 0.5
        out[_AT.sender_backlog, row] = 1 + here * per_rate
        out[_AT.receiver_backlog, row] = 1 + there * per_rate
        out[_AT.fading, row] = (rate + 1) / (facts.table[link, 0] + 1)
        out[_AT.radio_rate, row] = (state.channel.virtual_rate[sender] + 1) * per_rate
        out[_AT.age, row] = by_queue[queue, 1]
        out[_AT.sender_load, row] = 1 + (queues.held[source] - here) * per_rate
        out[_AT.receiver_load, row] = 1 + (queues.heard_held[target] - there) * per_rate * relays
        out[_AT.progress, row] = (own - far) / (abs(own - far) + 1)
        length = facts.table[link, 3 + state.control.is_small[commodity]]
        out[_AT.efficiency, row] = min(max((own - far) / length, -1.0), 1.0)
        out[_AT.last_hop, row], out[_AT.company, row] = not relays, there > 0
        out[_AT.conflict_degree, row] = facts.table[link, 2]
        out[_AT.on_radio, row] = joint.left[queue, joint.layer_of[sender]] / here
        gain = air_gain(facts.air_distance, sender, receiver, commodity, per_bias)
        out[_AT.air_progress, row] = 2 * gain / (abs(gain) + 1)
        out[_AT.air_efficiency, row] = 2 * min(max(gain / facts.table[link, 1], -1.0), 1.0)
        for each in range(_COUNT - _AT.volume):
            out[_AT.volume + each, row] = facts.traffic[each, commodity]
