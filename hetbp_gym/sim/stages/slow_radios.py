"""Slow radios, whose virtual links carry the fraction of their cap over from slot to slot.

The cap of a virtual link is a mean rate, rounded down. For a radio whose mean rate is under one
packet per slot that is 0 in almost every slot, although the bias may lead through the radio.
"""

import numpy as np
from numba import intp
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from hetbp_gym.checks import Array
from hetbp_gym.compiling import Handle, entry, inline, linked
from hetbp_gym.scenario.scenario import Scenario
from hetbp_gym.sim.channel.fading import draw_rates, radio_rate
from hetbp_gym.sim.data.layered_graph import LayeredGraph
from hetbp_gym.sim.data.layout import BUDGET, PAPER, TRANSMIT, Channel, Pool, State, after
from hetbp_gym.sim.stages.bias import inverse_rate_weights, shortest_path_bias

# The slots in a sample of rates. One long sample settles a channel whose slots are independent.
# Recordings and fading with memory can be slow for a while, so they get many short ones.
_LONG_SAMPLE, _SHORT_SAMPLE = 256, 50
# Fading under a link budget does not take a mean long-term rate above this to below 1.
_SAFE_UNDER_A_BUDGET = 8
# A sample that starts at this mean rate is skipped. A fade that lasts shows in the next sample.
_CLEAR_OF_A_FADE = 2


@linked(after(TRANSMIT))
def carry_fractions(state: State, pool: Pool, slot: int) -> None:
    """Keep what rounding took off each slow radio's cap, for the next slot."""
    channel, first = state.channel, state.links.first
    for subnode, slow in enumerate(channel.slow):
        if slow:
            draw_rates(state, subnode, slot)
            for link in range(first[subnode], first[subnode + 1]):
                channel.remainder[subnode] += channel.rate[link] - channel.virtual_rate[subnode]


def mark_slow_radios(
    channel: Channel, handle: Handle, scenario: Scenario, graph: LayeredGraph, slots: range
) -> bool:
    """Set `Channel.slow` for the `slots` in which the network is `graph`; return whether any is.

    A radio is slow if rounding down takes more than half of its mean rate, which cannot happen
    while that rate is at least 1.
    """
    candidates = np.flatnonzero(_may_be_slow(channel, graph))
    if len(candidates) == 0:
        return False
    independent = channel.model != BUDGET and len(channel.recorded) == 0
    sample, stop = (_LONG_SAMPLE, slots.start + 1) if independent else (_SHORT_SAMPLE, slots.stop)
    _mark(handle, candidates, slots.start, stop, sample)
    # In a network like the paper's, fading still opens a slow radio now and then, and a packet
    # can stay on its own layer. It needs such a radio only where the bias leads through it.
    if independent and scenario.fading_std > 0 and channel.slow.any() and _all_connected(graph):
        channel.slow[:] &= _starts_a_shortest_path(graph, scenario.destinations)
    return bool(channel.slow.any())


def keep_fractions(old: State, new: State) -> None:
    """Hand the carried fractions on to the state of a changed network."""
    slow = old.channel.slow & new.channel.slow
    before, now = np.diff(old.links.first)[slow], np.diff(new.links.first)[slow]
    new.channel.remainder[slow] = old.channel.remainder[slow] * now / before


def never_sends(channel: Channel) -> Array:
    """(L,) whether the paper's fading rounds the link's rate to 0 in every slot."""
    highest_noise = channel.noise[1, -1]
    if channel.model != PAPER or highest_noise >= 0.5:
        return np.zeros(len(channel.rate), bool)
    return ((channel.mean + highest_noise < 0.5) & (channel.recording[..., 1] == 0)).all(axis=0)


def _may_be_slow(channel: Channel, graph: LayeredGraph) -> Array:
    """(S,) a quick test that passes every slow radio. The mean of a single link is whole."""
    if graph.num_layers == 1:
        return np.zeros(graph.num_subnodes, bool)
    usual = np.minimum(graph.long_term_rate, np.floor(graph.long_term_rate + 0.5))
    total = np.bincount(graph.link_sender, usual, graph.num_subnodes)
    low = total < graph.out_degree * (_SAFE_UNDER_A_BUDGET if channel.model == BUDGET else 1)
    if len(channel.recorded):
        low[graph.link_sender[channel.recording[0, :, 1] > 0]] = True
    return low & (graph.out_degree > 1)


@entry
def _mark(handle: Handle, subnodes: Array, start: int, stop: int, sample: int) -> None:
    for subnode in subnodes:
        for slot in range(start, stop, sample):
            if _loses_most(handle.state, subnode, slot, sample):
                handle.state.channel.slow[subnode] = True
                break


@inline
def _loses_most(state: State, subnode: int, start: int, sample: int) -> bool:
    """Whether, over these slots, rounding down drops more of the mean rate than it keeps."""
    first, end = intp(state.links.first[subnode]), intp(state.links.first[subnode + 1])
    links, surplus = end - first, 0
    fades_slowly = state.channel.model == BUDGET and len(state.channel.recorded) == 0
    for index in range(sample):
        total = 0
        for link in range(first, end):
            total += radio_rate(state.channel, 0, link, start + index)
        if fades_slowly and index == 0 and total >= _CLEAR_OF_A_FADE * links:
            return False
        surplus += total - 2 * (total % links)
        if surplus >= (sample - 1 - index) * links:  # the other slots cannot outweigh it
            return False
    return True


def _all_connected(graph: LayeredGraph) -> bool:
    """Whether each layer alone has a route between any two devices."""
    usable, size = graph.long_term_rate > 0, graph.num_subnodes
    links = csr_array((np.ones(usable.sum()), tuple(graph.link_ends[usable].T)), (size, size))
    return connected_components(links, connection="strong")[0] == graph.num_layers


def _starts_a_shortest_path(graph: LayeredGraph, destinations: Array) -> Array:
    """(S,) whether the radio has the least bias on its device, for some destination."""
    bias = shortest_path_bias(graph, inverse_rate_weights(graph.long_term_rate), destinations)
    bias = bias.reshape(graph.num_devices, graph.num_layers, len(destinations))
    best = (bias == bias.min(axis=1, keepdims=True)) & (bias > 0)
    return best.any(axis=2).ravel()
