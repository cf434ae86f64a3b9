"""Signalling under a `ControlCost`: delayed queue lengths, and a bias that spreads hop by hop."""

import math

from hetbp_gym.checks import Array
from hetbp_gym.compiling import inline, linked
from hetbp_gym.sim.data.layout import TRANSMIT, Pool, State, after, before
from hetbp_gym.sim.data.queues import biased_index


@linked(before(TRANSMIT))
def announce_queues(state: State, pool: Pool, slot: int) -> None:
    """Store the queues as this slot's routing saw them, for neighbours to receive later."""
    control, queues = state.control, state.queues
    place = slot % len(control.past_biased)
    _copy(queues.biased, control.past_biased[place])
    _copy(queues.held, control.past_held[place])
    _copy(queues.backlog.ravel(), control.past_backlog[place].ravel())


@linked(after(TRANSMIT))
def hear_queues(state: State, pool: Pool, slot: int) -> None:
    """Make the oldest stored queues the ones that neighbours know in the next slot."""
    control, queues = state.control, state.queues
    place = (slot + 1) % len(control.past_biased)
    _copy(control.past_biased[place], queues.heard)
    _copy(control.past_held[place], queues.heard_held)
    _copy(control.past_backlog[place].ravel(), queues.heard_backlog.ravel())


@inline
def _copy(source: Array, target: Array) -> None:
    for index in range(len(source)):
        target[index] = source[index]


@linked(after(TRANSMIT))
def exchange_bias(state: State, pool: Pool, slot: int) -> None:
    """Update the bias by one step of distributed Bellman-Ford.

    Each subnode takes the least B_j + δ_ij over its links, from its neighbours' values of the last
    slot. Within a device, the new values spread at once.
    """
    links, control, queues = state.links, state.control, state.queues
    if not control.spreading[0]:
        return
    draft, bias, (subnodes, commodities) = control.draft, queues.bias, queues.bias.shape
    for subnode in range(subnodes):
        for commodity in range(commodities):
            arrived = subnode // links.layers == state.traffic.destination[commodity]
            draft[subnode, commodity] = 0.0 if arrived else math.inf
        for link in range(links.first[subnode], links.first[subnode + 1]):
            large, small = control.weights[0, link], control.weights[1, link]
            own, far = draft[subnode], bias[links.receiver[link]]
            for commodity in range(commodities):
                through = far[commodity] + (small if control.is_small[commodity] else large)
                own[commodity] = through if through < own[commodity] else own[commodity]
    control.spreading[0] = False
    for subnode in range(subnodes):
        base = subnode - subnode % links.layers
        for commodity in range(commodities):
            least = draft[subnode, commodity]
            for sibling in range(base, base + links.layers):
                least = min(least, draft[sibling, commodity] + control.virtual[sibling])
            if least != bias[subnode, commodity]:
                control.spreading[0], bias[subnode, commodity] = True, least
                biased = least + queues.backlog[subnode, commodity]
                queues.biased[biased_index(queues, subnode, commodity)] = biased
