"""The routing stage's nodes: the queues of subnodes that hold more than one commodity."""

import numpy as np

from hetbp_gym.checks import Array
from hetbp_gym.compiling import Handle, entry, kernel
from hetbp_gym.features.bias import traffic_features
from hetbp_gym.features.catalogue import FEATURES, indices_of
from hetbp_gym.features.rows import Rows, bounded_exp, name_queues, new_rows, take_logs
from hetbp_gym.sim.data.layout import Links, State
from hetbp_gym.sim.data.queues import list_waiting
from hetbp_gym.sim.driver.simulation import Simulation

_AT = indices_of(FEATURES["routing"])
_COUNT = len(_AT)
_LONGEST = 1000.0  # in units of r_max; stands in for "no route"


def onward_links(simulation: Simulation) -> tuple[Array, Array]:
    """Return the exit detour and the exit rate of each queue, both of shape (S, C).

    The detour is how much longer the best path is if it must leave the device by this subnode, in
    units of r_max. The rate is the long-term rate of that path's first link.
    """
    graph, bias = simulation.graph, simulation.state.queues.bias
    rates = graph.long_term_rate.copy()
    weights, small = simulation.link_weights, simulation.state.control.is_small
    distance, rate = _best_links(graph.arrays, weights, small, rates, bias)
    by_device = np.minimum(distance / graph.max_rate, _LONGEST)
    by_device = by_device.reshape(graph.num_devices, graph.num_layers, bias.shape[1])
    detour = by_device - by_device.min(axis=1, keepdims=True)
    return detour.reshape(bias.shape), rate


@entry
def _best_links(
    links: Links, weights: Array, small: Array, rates: Array, bias: Array
) -> tuple[Array, Array]:
    distance, rate = np.full(bias.shape, np.inf), np.zeros(bias.shape)
    for link in range(len(rates)):
        sender, receiver = links.sender[link], links.receiver[link]
        for commodity in range(bias.shape[1]):
            through = weights[np.int64(small[commodity]), link] + bias[receiver, commodity]
            if through < distance[sender, commodity]:
                distance[sender, commodity], rate[sender, commodity] = through, rates[link]
    return distance, rate


def inputs(simulation: Simulation) -> tuple:
    """Return the second argument of `rows_of`: exit detours, traffic features, r̄ and r_max."""
    graph, (detour, _) = simulation.graph, simulation.until_change.of(onward_links, simulation)
    traffic = simulation.until_refresh.of(traffic_features, simulation)
    return detour, traffic, graph.mean_rate, graph.max_rate


@entry
def steer(handle: Handle, ends: Array, commodity: Array, outputs: Array, unit: float) -> None:
    """Multiply each commodity's pressure by e^output while links choose their commodities."""
    scale = handle.state.steering.commodity_scale
    for row in range(len(commodity)):
        scale[ends[0, row], commodity[row]] = bounded_exp(outputs[0, row])


@entry
def rows_of(handle: Handle, given: tuple) -> Rows:
    """Return this slot's nodes with all of `FEATURES["routing"]`. `given` comes from `inputs`."""
    state, (detour, traffic, rate_unit, bias_unit) = handle.state, given
    places = np.empty((2, state.queues.backlog.size), np.uint32)
    rows = new_rows(_COUNT, _list_queues(state, places))
    name_queues(state, places, rate_unit, rows)
    _describe(state, places, detour, rate_unit, bias_unit, rows.features)
    take_logs(rows.features, _AT.volume)
    for row, commodity in enumerate(rows.commodity):
        for index in range(_COUNT - _AT.volume):
            rows.features[_AT.volume + index, row] = traffic[index, commodity]
    return rows


@kernel
def _list_queues(state: State, places: Array) -> int:
    count, commodities = 0, state.scratch.commodities
    for subnode in range(len(state.queues.backlog)):
        waiting = list_waiting(state.queues, subnode, subnode + 1, commodities)
        for index in range(waiting * (waiting > 1)):
            places[0, count], places[1, count] = subnode, commodities[index]
            count += 1
    return count


@kernel
def _describe(
    state: State, places: Array, detour: Array, rate_unit: float, bias_unit: float, out: Array
) -> None:
    for index in range(out.shape[1]):
        subnode, commodity = places[0, index], places[1, index]
        backlog = state.queues.backlog[subnode, commodity] / rate_unit
        out[_AT.fill, index] = min(backlog, 2.5)
        out[_AT.backlog, index] = 1 + backlog
        out[_AT.distance, index] = min(state.queues.bias[subnode, commodity] / bias_unit, _LONGEST)
        out[_AT.detour, index] = 1 + detour[subnode, commodity]
