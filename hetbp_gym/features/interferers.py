"""Interferers: links that do not conflict, but under SINR can spoil each other's transmission."""

import math

import numpy as np

from hetbp_gym.checks import Array
from hetbp_gym.compiling import Handle, entry, kernel
from hetbp_gym.features.gains import Gains, gain, gains_of
from hetbp_gym.features.rows import Rows
from hetbp_gym.sim.channel.budget import threshold
from hetbp_gym.sim.data.layered_graph import LayeredGraph
from hetbp_gym.sim.driver.simulation import Simulation

INTERFERERS = 6  # for each node, when the trainer chooses the number
_FAINTEST = math.log10(1.25)  # a quarter of the noise
_WITHIN_A_SCHEME = 1.25  # a link's typical power, relative to the least that allows its rate


def interferes(graph: LayeredGraph) -> bool:
    """Return whether scheduled links can disturb each other, as under a link budget with SINR."""
    return graph.network.radio is not None and graph.network.radio.sinr


def find_interferers(graph: LayeredGraph, ends: Array, weight: Array, most: int) -> Array:
    """Return each node's loudest interferers, of shape (n, most) and padded with -1.

    Only the heaviest node of each sending subnode is a candidate, since a radio sends on one link.
    """
    if not most or not interferes(graph):
        return np.full((len(weight), most), -1, np.int32)
    links, ends = graph.arrays, np.ascontiguousarray(ends, np.int64)
    return find_loudest(gains_of(graph), links.first_nearby, links.nearby, ends, weight, most)


@entry
def find_loudest(
    gains: Gains, first: Array, nearby: Array, ends: Array, weight: Array, most: int
) -> Array:
    """Return what `find_interferers` does. `first` and `nearby` are those of `Links`."""
    found = np.full((len(weight), most), -1, np.int32)
    if not gains.budget.interferes:
        return found
    heaviest, blocked_by = np.full((2, len(first) - 1), -1, np.int32)
    loudness = np.full(found.shape, _FAINTEST, np.float32)
    for row in range(len(weight)):
        sender = ends[0, row]
        if heaviest[sender] < 0 or weight[row] > weight[heaviest[sender]]:
            heaviest[sender] = row
    for other in heaviest:
        if other < 0:
            continue
        for side in range(2):
            for index in range(first[ends[side, other]], first[ends[side, other] + 1]):
                blocked_by[nearby[index]] = other
        for row in range(len(weight)):
            if blocked_by[ends[0, row]] != other and blocked_by[ends[1, row]] != other:
                heard = gain(gains, ends[0, other], ends[1, row])
                loud = max(heard, gain(gains, ends[0, row], ends[1, other]))
                if loud > loudness[row, found.shape[1] - 1]:
                    _insert(other, loud, found[row], loudness[row])
    return found


@kernel
def _insert(other: int, loud: float, found: Array, loudness: Array) -> None:
    """Insert the node `other` into a list that is sorted by loudness, dropping the faintest."""
    place = len(found) - 1
    while place > 0 and loud > loudness[place - 1]:
        found[place], loudness[place] = found[place - 1], loudness[place - 1]
        place -= 1
    found[place], loudness[place] = other, loud


def exposure(simulation: Simulation, offers: Rows) -> Array:
    """Return three measures of each offer's interference under SINR, of shape (3, offers).

    They are the logarithms of the interference that the offer can tolerate, of the number of
    interferers that may spoil it, and of the number that it may spoil. Heavier interferers count
    for more. A linear teacher reads these, and a GNN can compute them from its node and edge
    features.
    """
    graph, out = simulation.graph, np.zeros((3, len(offers.weight)), np.float32)
    if interferes(graph):
        others = find_interferers(graph, offers.ends, offers.weight, INTERFERERS)
        _add_up(simulation.handle, gains_of(graph), others, offers.ends, offers.weight, out)
    return out


@entry
def _add_up(
    handle: Handle, gains: Gains, others: Array, ends: Array, weight: Array, out: Array
) -> None:
    offers, channel, budget = handle.state.offers, handle.state.channel, gains.budget
    bearable = np.empty(len(weight))
    for row in range(len(weight)):
        link = offers.link[row]
        band, rate = max(channel.modality[0, link], 0), channel.rate[link]
        signal = threshold(budget, band, rate) * budget.margin * _WITHIN_A_SCHEME
        if threshold(budget, band, rate + 1) == threshold(budget, band, rate):  # the top rate
            signal = max(signal, 0.7 * channel.budget.snr[0, link])
        needed = threshold(budget, band, offers.packets[row])
        bearable[row] = max(signal / max(needed, 1e-9) - 1, 0.1)
    for row in range(len(weight)):
        risk = harm = 0.2
        for other in others[row]:
            if other >= 0:
                share = weight[other] / (weight[other] + weight[row])
                risk += share * _drowning(gain(gains, ends[0, other], ends[1, row]), bearable[row])
                harm += share * _drowning(
                    gain(gains, ends[0, row], ends[1, other]), bearable[other]
                )
        out[0, row] = min(math.log(bearable[row]), 3.0)
        out[1, row], out[2, row] = math.log(risk), math.log(harm)


@kernel
def _drowning(loudness: float, bearable: float) -> float:
    """Return a soft indicator, from 0 to 1, that the interference exceeds what is tolerated."""
    excess = ((math.exp(loudness * math.log(10.0)) - 1) / bearable) ** 2
    return excess / (1 + excess)
