"""The kernels that compute the columns of the padded view which change from slot to slot.

A feature of a device or of its outgoing links depends only on its own queues, its neighbours'
queues and its links' rates.
"""

import math

import numpy as np

from hetbp_gym.checks import Array
from hetbp_gym.compiling import Handle, entry, inline, kernel
from hetbp_gym.envs.views.padded_layout import LINK_FEATURES, Fixed, Frames
from hetbp_gym.sim.channel.fading import draw_all_rates, draw_links
from hetbp_gym.sim.data.layout import NOW, PHASES, SCHEDULE, State
from hetbp_gym.sim.data.queues import (
    biased_backlog,
    device_queue,
    heard_backlog,
    list_waiting,
    subnode_queue,
)

# Columns that the kernels write, in the order of the tuples in padded_layout.py.
_RATE, _SENDER, _RECEIVER, _OFFER, _PRESSURE, _WEIGHT, _DISTANCE, _PROGRESS = range(2, 10)
_LINK_COLUMNS = len(LINK_FEATURES)
_SUBNODE_BACKLOG, _SUBNODE_ARRIVALS = range(4, 6)
_QUEUE_BACKLOG, _QUEUE_ARRIVALS, _QUEUE_DISTANCE, _QUEUE_ONWARD = range(4)


@entry
def observe(handle: Handle, fixed: Fixed, frames: Frames, row: int, bias_due: bool) -> None:
    """Write episode `row` of `frames`. The offers must be up to date."""
    state = handle.state
    slot = state.clock[NOW] // PHASES
    rate_unit, bias_unit = fixed.rate_unit[row], fixed.bias_unit[row]
    links, subnodes = frames.links[row], frames.subnodes[row]
    _clear(links[len(state.links.sender) :].reshape(-1))
    _describe_subnodes(state, fixed.subnodes[row], subnodes, rate_unit)
    _describe_links(state, fixed.links[row], subnodes, links.reshape(-1), rate_unit, slot)
    _describe_offers(state, links, rate_unit, bias_unit)
    if frames.queues.size:
        draw_all_rates(state, slot)
        _clear(frames.queues[row].reshape(-1))
        _describe_queues(state, frames.queues[row], rate_unit, bias_unit)
    frames.episode[row, 0] = slot / len(state.ledger.backlog)
    frames.episode[row, 1] = bias_due


@inline
def _squash(value: float, unit: float) -> float:
    """Return x / (abs(x) + unit), which lies within [-1, 1] even for an infinite x."""
    bounded = np.float32(min(max(value, -1e30), 1e30))
    return bounded / (abs(bounded) + np.float32(unit))  # type: ignore[return-value]


@kernel
def _clear(values: Array) -> None:
    for index in range(len(values)):
        values[index] = 0.0


@kernel
def _describe_subnodes(state: State, fixed: Array, out: Array, unit: float) -> None:
    queues, layers, commodities = state.queues, state.links.layers, state.scratch.commodities
    for subnode in range(len(out)):
        for column in range(_SUBNODE_BACKLOG):
            out[subnode, column] = fixed[subnode, column]
        out[subnode, _SUBNODE_BACKLOG] = out[subnode, _SUBNODE_ARRIVALS] = 0.0
    for device, held in enumerate(queues.held):
        if held == 0:
            continue
        arrivals = held  # what no virtual queue counts is still on the base subnode
        for subnode in range(device * layers, (device + 1) * layers):
            backlog = 0
            for index in range(list_waiting(queues, subnode, subnode + 1, commodities)):
                backlog += queues.backlog[subnode, commodities[index]]
            if queues.forwards:
                for link in range(state.links.first[subnode], state.links.first[subnode + 1]):
                    backlog += queues.link_backlog[link]
            out[subnode, _SUBNODE_BACKLOG] = _squash(backlog, unit)
            arrivals -= backlog
        for subnode in range(device * layers, (device + 1) * layers):
            out[subnode, _SUBNODE_ARRIVALS] = _squash(arrivals, unit)


@kernel
def _describe_links(
    state: State, fixed: Array, subnodes: Array, out: Array, unit: float, slot: int
) -> None:
    """Write the links' columns to `out`, which is flat so that a row's length is a constant."""
    links, channel = state.links, state.channel
    draw_links(state, 0, len(links.sender), slot)
    for link in range(len(links.sender)):
        rate = np.float32(channel.rate[link])
        row = link * _LINK_COLUMNS
        out[row], out[row + 1] = fixed[link, 0], fixed[link, 1]
        out[row + _RATE] = rate / (rate + np.float32(unit))
        out[row + _SENDER] = subnodes[links.sender[link], _SUBNODE_BACKLOG]
        out[row + _RECEIVER] = subnodes[links.receiver[link], _SUBNODE_BACKLOG]
        for column in range(_OFFER, _LINK_COLUMNS):
            out[row + column] = 0.0
    if len(state.control.past_held) and not state.queues.forwards:
        _show_late_backlogs(state, out, unit)


@kernel
def _show_late_backlogs(state: State, out: Array, unit: float) -> None:
    """Replace each receiver's backlog with the delayed value that its neighbours know."""
    heard = state.scratch.run_ahead
    for subnode in range(len(heard)):
        heard[subnode] = 0
        for backlog in state.queues.heard_backlog[subnode]:
            heard[subnode] += backlog
    for link, receiver in enumerate(state.links.receiver):
        out[link * _LINK_COLUMNS + _RECEIVER] = _squash(heard[receiver], unit)


@kernel
def _describe_offers(state: State, out: Array, rate_unit: float, bias_unit: float) -> None:
    offers, bias = state.offers, state.queues.bias
    is_decided = state.clock[NOW] % PHASES > SCHEDULE  # then only scheduled links show an offer
    for offer in range(offers.size[0]):
        if is_decided and not offers.scheduled[offer]:
            continue
        link, commodity = offers.link[offer], offers.commodity[offer]
        own = min(bias[state.links.sender[link], commodity], 1e30)
        far = min(bias[state.links.receiver[link], commodity], 1e30)
        out[link, _OFFER] = _squash(offers.packets[offer], rate_unit)
        out[link, _PRESSURE] = _squash(offers.pressure[offer], bias_unit)
        out[link, _WEIGHT] = _squash(offers.weight[offer], rate_unit * bias_unit)
        out[link, _DISTANCE] = _squash(own, bias_unit)
        out[link, _PROGRESS] = _squash(own - far, bias_unit)


@kernel
def _describe_queues(state: State, out: Array, rate_unit: float, bias_unit: float) -> None:
    queues, traffic, layers = state.queues, state.traffic, state.links.layers
    for flow, count in enumerate(traffic.arrivals):
        for subnode in range(traffic.source[flow] * layers, (traffic.source[flow] + 1) * layers):
            out[subnode, traffic.commodity[flow], _QUEUE_ARRIVALS] += count
    subnodes, commodities = queues.backlog.shape
    for subnode in range(subnodes):
        device = subnode // layers
        for commodity in range(commodities):
            distance = queues.bias[subnode, commodity]
            out[subnode, commodity, _QUEUE_DISTANCE] = _squash(distance, bias_unit)
            if not _holds(state, device, commodity):
                continue
            backlog = queues.backlog[subnode, commodity]
            arrivals = out[subnode, commodity, _QUEUE_ARRIVALS]
            onward = _onward_pressure(state, subnode, commodity)
            out[subnode, commodity, _QUEUE_BACKLOG] = _squash(backlog, rate_unit)
            out[subnode, commodity, _QUEUE_ARRIVALS] = _squash(arrivals, rate_unit)
            out[subnode, commodity, _QUEUE_ONWARD] = _squash(onward, bias_unit)


@inline
def _holds(state: State, device: int, commodity: int) -> bool:
    queues, layers = state.queues, state.links.layers
    runs = queues.head[device_queue(queues, device, commodity)]
    for subnode in range(device * layers, (device + queues.siloed) * layers):
        runs |= queues.head[subnode_queue(queues, subnode, device, commodity)]
    return runs > 0


@inline
def _onward_pressure(state: State, subnode: int, commodity: int) -> float:
    """The commodity's highest pressure on a link that can send in this slot; at least 0."""
    links, queues = state.links, state.queues
    lowest = math.inf
    for link in range(links.first[subnode], links.first[subnode + 1]):
        if state.channel.rate[link] > 0:
            lowest = min(lowest, heard_backlog(queues, links.receiver[link], commodity))
    own = biased_backlog(queues, subnode, commodity)
    return own - lowest if lowest < own else 0.0
