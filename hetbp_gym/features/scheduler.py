"""The scheduler's nodes: the links with an offer.

Each feature is known to the link's own ends, or is pooled from its conflict neighbours.
"""

from typing import NamedTuple

import numpy as np

from hetbp_gym.checks import Array
from hetbp_gym.compiling import Handle, entry, inline, kernel
from hetbp_gym.features.bias import degree_feature, traffic_features
from hetbp_gym.features.catalogue import FEATURES, indices_of
from hetbp_gym.features.rows import Rows, bounded_exp, new_rows, pool, take_logs
from hetbp_gym.sim.data.layered_graph import LayeredGraph
from hetbp_gym.sim.data.layout import NOW, PHASES, ROUTE, Pool, State
from hetbp_gym.sim.data.queues import subnode_queue
from hetbp_gym.sim.driver.simulation import Simulation
from hetbp_gym.sim.stages.bias import inverse_rate_weights, shortest_path_bias
from hetbp_gym.sim.stages.slot import preview_offers

_AT = indices_of(FEATURES["scheduler"])
_COUNT = len(_AT)
_FAR = 1e30  # stands in for an infinite distance


class LinkFacts(NamedTuple):
    """The inputs of the features that change only with the network or the bias."""

    rate_unit: float  # r̄
    bias_unit: float  # r_max
    # (L, 5) the long-term rate, the air length, the feature `conflict_degree`, and the length δ
    # for large and for small commodities. Lengths are in units of r_max.
    table: Array
    air_distance: Array  # (S, C) shortest distances under the air lengths
    traffic: Array  # (3, C) the features `volume`, `demand` and `burst`


def inputs(simulation: Simulation) -> tuple:
    """Return the second argument of `rows_of`, after computing the offers if routing has not run.

    The result has the fields of `LinkFacts`, as a plain tuple, which Numba accepts faster.
    """
    if simulation.position % PHASES <= ROUTE:
        preview_offers(simulation.handle)
    return tuple(simulation.until_change.of(link_facts, simulation))


@entry
def steer(handle: Handle, ends: Array, commodity: Array, outputs: Array, unit: float) -> None:
    """Multiply each weight by e^(first output) and by max(0, 1 + second output)."""
    rescale_weights(handle.state, outputs)


@inline
def rescale_weights(state: State, outputs: Array) -> None:
    """Apply the (1 or 2, offers) `outputs`, as `steer` describes."""
    weights = state.offers.weight
    for offer in range(outputs.shape[1]):
        gate = max(1.0 + outputs[1, offer], 0.0) if len(outputs) > 1 else 1.0
        weights[offer] *= bounded_exp(outputs[0, offer]) * gate


def _air_weights(graph: LayeredGraph) -> Array:
    """Return the (L,) air lengths, which fall with the rate and grow with the conflict degree."""
    delay = inverse_rate_weights(graph.long_term_rate)
    return np.sqrt(delay * graph.max_rate * np.exp(degree_feature(graph)))


def _air_distance(simulation: Simulation) -> Array:
    graph = simulation.graph
    return shortest_path_bias(graph, _air_weights(graph), simulation.scenario.destinations)


def link_facts(simulation: Simulation) -> LinkFacts:
    """Compute the `LinkFacts` of the current network and bias."""
    graph = simulation.graph
    lengths = np.clip(simulation.link_weights / graph.max_rate, 1e-9, 1e9)
    air_lengths = np.clip(_air_weights(graph) / graph.max_rate, 1e-9, 1e9)
    return LinkFacts(
        graph.mean_rate,
        graph.max_rate,
        np.column_stack([graph.long_term_rate, air_lengths, degree_feature(graph), *lengths]),
        # These two come from distant devices, so they are refreshed only with the bias.
        simulation.until_refresh.of(_air_distance, simulation),
        simulation.until_refresh.of(traffic_features, simulation),
    )


@entry
def rows_of(handle: Handle, given: tuple) -> Rows:
    """Return this slot's nodes with all of `FEATURES["scheduler"]`. `given` comes from `inputs`."""
    state, facts = handle.state, LinkFacts(*given)
    rows = new_rows(_COUNT, state.offers.size[0])
    features, ends, attention, links, commodities = rows
    for offer in range(len(links)):
        links[offer], commodities[offer] = state.offers.link[offer], state.offers.commodity[offer]
    peaks, zones = np.empty((2, len(state.links.first) - 1), np.float32)
    _describe(state, facts, features, ends, attention)
    _describe_devices(state, handle.pool, facts, features)
    pool(state.links, ends, attention, peaks, zones, features[_AT.contention])
    _compare(features, ends, attention, peaks)
    take_logs(features, _AT.progress)
    return rows


@inline
def air_gain(distance: Array, sender: int, receiver: int, commodity: int, per_bias: float) -> float:
    """Return the air distance that a hop gains, in units of r_max."""
    own, far = distance[sender, commodity] * per_bias, distance[receiver, commodity] * per_bias
    return min(own, _FAR) - min(far, _FAR)


@kernel
def _describe(state: State, facts: LinkFacts, out: Array, ends: Array, attention: Array) -> None:
    offers, queues = state.offers, state.queues
    per_rate, per_bias = 1 / facts.rate_unit, 1 / facts.bias_unit
    for offer in range(len(attention)):
        link, commodity = offers.link[offer], offers.commodity[offer]
        sender = ends[0, offer] = state.links.sender[link]
        receiver = ends[1, offer] = state.links.receiver[link]
        own = min(queues.bias[sender, commodity] * per_bias, _FAR)
        far = min(queues.bias[receiver, commodity] * per_bias, _FAR)
        length = facts.table[link, 3 + state.control.is_small[commodity]]
        rate = state.channel.rate[link]
        attention[offer] = min(max(offers.weight[offer] * per_rate * per_bias, 1e-15), 1e15)
        out[_AT.offer, offer] = offers.packets[offer] * per_rate
        out[_AT.pressure, offer] = min(offers.pressure[offer] * per_bias, _FAR)
        out[_AT.distance, offer] = own
        out[_AT.remaining, offer] = far + 0.5
        out[_AT.rate, offer] = rate * per_rate
        out[_AT.fading, offer] = (rate + 1) / (facts.table[link, 0] + 1)
        out[_AT.sender_backlog, offer] = 1 + queues.backlog[sender, commodity] * per_rate
        out[_AT.receiver_backlog, offer] = 1 + queues.heard_backlog[receiver, commodity] * per_rate
        out[_AT.detour, offer] = 1 + length + far - own
        out[_AT.progress, offer] = (own - far) / (abs(own - far) + 1)
        out[_AT.efficiency, offer] = min(max((own - far) / length, -1.0), 1.0)
        out[_AT.last_hop, offer] = far == 0.0
        out[_AT.conflict_degree, offer] = facts.table[link, 2]
        for index in range(_COUNT - _AT.volume):
            out[_AT.volume + index, offer] = facts.traffic[index, commodity]
        gain = air_gain(facts.air_distance, sender, receiver, commodity, per_bias)
        out[_AT.air_progress, offer] = 2 * gain / (abs(gain) + 1)
        out[_AT.air_efficiency, offer] = 2 * min(max(gain / facts.table[link, 1], -1.0), 1.0)


@kernel
def _describe_devices(state: State, runs: Pool, facts: LinkFacts, out: Array) -> None:
    """Write the features that count packets over all the radios of the link's two devices."""
    offers, queues, layers = state.offers, state.queues, state.links.layers
    per_rate, slot = 1 / facts.rate_unit, state.clock[NOW] // PHASES
    for offer in range(out.shape[1]):
        link, commodity = offers.link[offer], offers.commodity[offer]
        sender = state.links.sender[link]
        source, target = sender // layers, state.links.receiver[link] // layers
        here = there = 0
        for layer in range(layers):
            here += queues.backlog[source * layers + layer, commodity]
            there += queues.heard_backlog[target * layers + layer, commodity]
        born = runs[queues.head[subnode_queue(queues, sender, source, commodity)]]["born"]
        relays = target != state.traffic.destination[commodity]
        out[_AT.age, offer] = (3 + slot - born) * 0.1
        out[_AT.sender_load, offer] = 1 + (queues.held[source] - here) * per_rate
        out[_AT.receiver_load, offer] = 1 + (queues.heard_held[target] - there) * per_rate * relays
        out[_AT.device_share, offer] = queues.backlog[sender, commodity] / here
        out[_AT.company, offer] = there > 0


@kernel
def _compare(out: Array, ends: Array, attention: Array, peaks: Array) -> None:
    """Write the features that compare an offer's weight with those nearby, before logarithms."""
    for offer in range(len(attention)):
        out[_AT.contention, offer] = np.float32(16) * attention[offer] / out[_AT.contention, offer]
        out[_AT.sender_share, offer] = attention[offer] / peaks[ends[0, offer]]
        out[_AT.receiver_share, offer] = attention[offer] / peaks[ends[1, offer]]
