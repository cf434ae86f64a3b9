"""The modality stage's nodes: each radio of a device, for each commodity on that device."""

import numpy as np
from numba import intp

from hetbp_gym.checks import Array
from hetbp_gym.compiling import Handle, entry, inline, kernel
from hetbp_gym.features.catalogue import FEATURES, indices_of
from hetbp_gym.features.routing import onward_links
from hetbp_gym.features.rows import Rows, name_queues, new_rows, spread, take_logs
from hetbp_gym.sim.channel.fading import draw_rates
from hetbp_gym.sim.data.layout import NOW, PHASES, State
from hetbp_gym.sim.data.queues import heard_backlog, list_waiting
from hetbp_gym.sim.driver.simulation import Simulation

_AT = indices_of(FEATURES["modality"])
_COUNT = len(_AT)


def inputs(simulation: Simulation) -> tuple:
    """Return the second argument of `rows_of`: the exit detours, the exit rates, r̄ and r_max."""
    graph = simulation.graph
    return *simulation.until_change.of(onward_links, simulation), graph.mean_rate, graph.max_rate


@entry
def steer(handle: Handle, ends: Array, commodity: Array, outputs: Array, unit: float) -> None:
    """Lower each queue's biased backlog by `unit` × its output, for the modality stage alone."""
    preference = handle.state.steering.preference
    for row in range(len(commodity)):
        preference[ends[0, row], commodity[row]] = unit * outputs[0, row]


@entry
def rows_of(handle: Handle, given: tuple) -> Rows:
    """Return this slot's nodes with all of `FEATURES["modality"]`. `given` comes from `inputs`."""
    state, (detour, onward_rate, rate_unit, bias_unit) = handle.state, given
    subnodes, commodities = state.queues.backlog.shape
    places = np.empty((2, subnodes * commodities), np.uint32)
    listed = np.empty((len(state.queues.held), commodities), np.bool_)
    load, nearby = np.empty((2, subnodes), np.float32)
    rows = new_rows(_COUNT, _list_queues(state, places, listed, load, rate_unit))
    name_queues(state, places, rate_unit, rows)
    if len(state.control.past_held):
        _spread_heard_load(state, load, np.empty_like(load), nearby, rate_unit)
    else:
        spread(state.links, load, nearby)
    _describe_prospects(state, places, rate_unit, rows.features)
    _describe_queues(state, places, detour, onward_rate, load, nearby, rate_unit, rows.features)
    _describe_radios(state, places, rate_unit, bias_unit, rows.features)
    take_logs(rows.features, _AT.on_path)
    take_logs(rows.features[_AT.distance :], _COUNT - _AT.distance)
    return rows


@kernel
def _list_queues(state: State, places: Array, listed: Array, load: Array, unit: float) -> int:
    """Write each node's subnode and commodity into `places`, and return the number of nodes.

    A device's M nodes for one commodity are consecutive. `load` gets each subnode's sum of `_fill`.
    """
    queues, traffic, layers = state.queues, state.traffic, state.links.layers
    count, commodities = 0, state.scratch.commodities
    for subnode in range(len(load)):
        load[subnode] = 0.0
    for flow, source in enumerate(traffic.source):
        listed[source, traffic.commodity[flow]] = False
    for device in range(len(queues.held)):
        base = device * layers
        for index in range(list_waiting(queues, base, base + layers, commodities)):
            listed[device, commodities[index]] = True
            for subnode in range(base, base + layers):
                places[0, count], places[1, count] = subnode, commodities[index]
                load[subnode] += _fill(queues.backlog[subnode, commodities[index]], unit)
                count += 1
    for flow, arrivals in enumerate(traffic.arrivals):
        if arrivals > 0 and not listed[traffic.source[flow], traffic.commodity[flow]]:
            listed[traffic.source[flow], traffic.commodity[flow]] = True
            for layer in range(layers):
                places[0, count] = traffic.source[flow] * layers + layer
                places[1, count] = traffic.commodity[flow]
                count += 1
    return count


@kernel
def _spread_heard_load(state: State, load: Array, heard: Array, nearby: Array, unit: float) -> None:
    """Write the load near each subnode, with its own as it is and the others' as it knows them."""
    for subnode in range(len(load)):
        heard[subnode] = 0.0
        for backlog in state.queues.heard_backlog[subnode]:
            if backlog:
                heard[subnode] += _fill(backlog, unit)
    spread(state.links, heard, nearby)
    for subnode in range(len(load)):
        nearby[subnode] += load[subnode] - heard[subnode]


@inline
def _fill(backlog: int, unit: float) -> float:
    """Return the backlog in units of r̄, up to about what a fast link carries in a slot."""
    return min(backlog / unit, 2.5)


@kernel
def _describe_prospects(state: State, places: Array, unit: float, out: Array) -> None:
    """Write the features `prospect` and `total`, before their logarithms."""
    links, queues, layers = state.links, state.queues, state.links.layers
    slot = state.clock[NOW] // PHASES
    for first in range(0, out.shape[1], layers):
        commodity, total, best = places[1, first], 1, 1e-9
        for index in range(first, first + layers):
            total += queues.backlog[places[0, index], commodity]
        for index in range(first, first + layers):
            subnode, heaviest = intp(places[0, index]), 1e-12
            own = min(queues.bias[subnode, commodity], 1e15) + total / layers
            draw_rates(state, subnode, slot)
            for link in range(links.first[subnode], links.first[subnode + 1]):
                pressure = own - heard_backlog(queues, links.receiver[link], commodity)
                weight = pressure * min(state.channel.rate[link], total)
                heaviest = weight if weight > heaviest else heaviest
            out[_AT.prospect, index], best = heaviest, max(best, heaviest)
        for index in range(first, first + layers):
            out[_AT.prospect, index] = 0.1 + out[_AT.prospect, index] / best
            out[_AT.total, index] = total / unit


@kernel
def _describe_queues(
    state: State,
    places: Array,
    detour: Array,
    onward_rate: Array,
    load: Array,
    nearby: Array,
    unit: float,
    out: Array,
) -> None:
    for index in range(out.shape[1]):
        subnode, commodity = places[0, index], places[1, index]
        backlog = state.queues.backlog[subnode, commodity]
        out[_AT.detour, index] = 1 + min(detour[subnode, commodity], 20.0)
        out[_AT.onward_rate, index] = 0.1 + onward_rate[subnode, commodity] / unit
        out[_AT.backlog, index] = 1 + backlog / unit
        out[_AT.rivals, index] = 1 + 4 * (load[subnode] - _fill(backlog, unit))
        out[_AT.nearby_load, index] = 1 + 2 * (nearby[subnode] - load[subnode])
        out[_AT.on_path, index] = detour[subnode, commodity] == 0.0


@kernel
def _describe_radios(
    state: State, places: Array, rate_unit: float, bias_unit: float, out: Array
) -> None:
    for index in range(out.shape[1]):
        subnode, commodity = places[0, index], places[1, index]
        out[_AT.distance, index] = 0.5 + min(state.queues.bias[subnode, commodity] / bias_unit, 1e3)
        out[_AT.virtual_rate, index] = (1 + state.channel.virtual_rate[subnode]) / rate_unit
