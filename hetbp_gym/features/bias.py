"""The bias stage's nodes, one for each link, and the link lengths that a model's outputs give."""

from collections.abc import Collection

import numpy as np

from hetbp_gym.checks import Array
from hetbp_gym.features.catalogue import UNIFORM, feature_names
from hetbp_gym.features.congestion import estimate_congestion
from hetbp_gym.features.rows import Rows
from hetbp_gym.scenario.scenario import Scenario
from hetbp_gym.scenario.traffic import Flow
from hetbp_gym.scenario.wardens import link_exposure
from hetbp_gym.sim.data.layered_graph import LayeredGraph
from hetbp_gym.sim.driver.simulation import Simulation
from hetbp_gym.sim.stages.bias import inverse_rate_weights, shortest_path_bias, virtual_link_weights

_NAMES = feature_names("bias")
TOPOLOGY_FEATURES = _NAMES[: _NAMES.index("price")]
_FLOW_FEATURES = _NAMES[_NAMES.index("price") : _NAMES.index(UNIFORM + "price")]

_LARGEST_EXPONENT = 8.0
_FAR = 1e3  # in units of r_max; it stands in for an infinite distance
_SWITCHING_UNIT = 0.2  # in units of r_max, so that a useful output is near 1

# A burst's packets are taken to drain over its own length and this many slots more.
_DRAIN_SLOTS = 100
_UNIFORM_RATE = 1.0  # packets per slot from each device, when the flows are not known


def degree_feature(graph: LayeredGraph) -> Array:
    """Return the (L,) feature `conflict_degree`."""
    return np.log(np.maximum(graph.conflict_degree, 1) / 100)


def traffic_features(simulation: Simulation) -> Array:
    """Return the features `volume`, `demand` and `burst` of each commodity, of shape (3, C)."""
    scenario = simulation.scenario
    packets, in_bursts = np.zeros((2, len(scenario.destinations)))
    expected = np.array([flow.expected_packets(scenario.slots) for flow in scenario.flows])
    np.add.at(packets, scenario.flow_commodity, expected)
    np.add.at(in_bursts, scenario.flow_commodity, expected * [f.bursty for f in scenario.flows])
    volume = 2 * (_relative(packets) - np.log(1.1))
    demand = np.log(0.1 + 3 * scenario.demand / simulation.graph.mean_rate)
    return np.stack([volume, demand, 2 * in_bursts / np.maximum(packets, 1e-12)])


def _relative(values: Array) -> Array:
    """Return the logarithm of 0.1 plus each value over the mean."""
    return np.log(0.1 + values / max(values.sum() / max(len(values), 1), 1e-12))


def describe(simulation: Simulation, wanted: Collection[str]) -> Rows:
    """Return a node for each link. Costly features are computed only if they are `wanted`."""
    graph = simulation.graph
    return Rows(
        features=_features(simulation.scenario, graph, wanted),
        ends=graph.link_ends.T.astype(np.uint32, order="C"),
        weight=np.maximum(graph.long_term_rate / graph.mean_rate, 1e-15).astype(np.float32),
        link=np.arange(graph.num_links),
        commodity=np.full(graph.num_links, -1),
    )


def for_each_commodity(simulation: Simulation, links: Rows) -> Rows:
    """Return a copy of the links' nodes for each commodity, with `COMMODITY_FEATURES` added."""
    graph, destinations = simulation.graph, simulation.scenario.destinations
    lengths, copies = inverse_rate_weights(graph.long_term_rate), len(destinations)
    bias = np.minimum(shortest_path_bias(graph, lengths, destinations).T / graph.max_rate, _FAR)
    own, far = bias[:, graph.link_sender], bias[:, graph.link_receiver]
    detour = np.maximum(np.minimum(lengths / graph.max_rate, _FAR) + far - own, 0)
    features = np.empty((len(_NAMES) + 6, copies, graph.num_links), np.float32)
    features[:-6] = links.features[:, None]
    features[-6:-3] = np.log(0.5 + own), np.log(0.5 + far), np.log1p(detour)
    features[-3:] = traffic_features(simulation)[..., None]
    return Rows(
        features.reshape(len(features), -1),
        np.tile(links.ends, copies),
        np.tile(links.weight, copies),
        np.tile(links.link, copies),
        np.repeat(np.arange(copies), graph.num_links),
    )


def table_of(simulation: Simulation, outputs: Array) -> Array:
    """Return the (N, M, C) bias when each commodity has link lengths of its own."""
    graph, destinations = simulation.graph, simulation.scenario.destinations
    by_commodity = outputs.reshape(len(outputs), len(destinations), graph.num_links)
    table = np.empty((graph.num_subnodes, len(destinations)))
    for commodity, is_small in enumerate(simulation.state.control.is_small):
        own, found = slice(commodity, commodity + 1), weights_of(graph, by_commodity[:, commodity])
        weights, virtual = (found[0], found[1].ravel()) if len(outputs) > 1 else (found, None)
        weights = weights[int(is_small)] if len(outputs) == 3 else weights
        table[:, own] = shortest_path_bias(
            graph, np.asarray(weights), destinations[own], simulation.plan.switching, virtual
        )
    return table.reshape(graph.num_devices, graph.num_layers, -1)


def scale_of(outputs: Array) -> Array:
    """Return the (L,) factors on the links' lengths: e to the power of the first output."""
    return np.exp(outputs[0].astype(float).clip(-_LARGEST_EXPONENT, _LARGEST_EXPONENT))


def weights_of(graph: LayeredGraph, outputs: Array) -> Array | tuple[Array, Array]:
    """Return what a bias stage returns for these (outputs, L) outputs.

    One output gives the (L,) link lengths. A second, averaged over a subnode's outgoing links,
    lengthens the virtual links into that subnode, and the result is then a pair of the link lengths
    and the (N, M) virtual lengths. A third gives small commodities their own link lengths, which
    then have the shape (2, L).
    """
    weights = inverse_rate_weights(graph.long_term_rate) * scale_of(outputs)
    if len(outputs) == 1:
        return weights
    if len(outputs) == 3:
        weights = np.stack([weights, weights * scale_of(outputs[2:])])
    total = np.bincount(graph.link_sender, outputs[1].astype(float), graph.num_subnodes)
    toll = _SWITCHING_UNIT * graph.max_rate * total.clip(0) / graph.out_degree.clip(1)
    virtual = virtual_link_weights(graph) + toll
    return weights, virtual.reshape(graph.num_devices, graph.num_layers)


def _features(scenario: Scenario, graph: LayeredGraph, wanted: Collection[str]) -> Array:
    """Return (features, L). Those of load stay 0 unless one of their kind is `wanted`."""
    rate, unit = graph.long_term_rate, graph.mean_rate
    # A faded rate is never negative, so even a link of rate 0 averages 0.4 standard deviations.
    faded = np.maximum(np.hypot(rate, 0.4 * scenario.fading_std), 1e-3 * unit)
    *_, pair = graph.pairs
    rows = {
        "rate": np.log(np.maximum(rate / unit, np.exp(-8))),
        "faded_rate": np.log(faded / unit),
        "conflict_degree": degree_feature(graph),
        "zone_size": np.log(np.diff(graph.nearby.indptr)[graph.link_ends].sum(axis=1) / 6),
        "pair_share": np.log(2 * faded / np.bincount(pair, faded)[pair]),
        "peak_rate": np.log(graph.max_rate / unit / 10),
    }
    if graph.num_links and any(name in wanted for name in _FLOW_FEATURES):
        rows |= _flow_features(scenario, graph, faded)
    if graph.num_links and any(name.startswith(UNIFORM) for name in wanted):
        devices = graph.num_devices
        table = np.full((devices, devices), _UNIFORM_RATE / devices)
        loads = _load_features(graph, faded, np.arange(devices), table)
        rows |= {UNIFORM + name: values for name, values in loads.items()}
    if "warden_exposure" in wanted:
        exposure = graph.over_radios(link_exposure(scenario.wardens, graph.network))
        rows["warden_exposure"] = np.log1p(exposure)
    features = np.zeros((len(_NAMES), graph.num_links), np.float32)
    for index, name in enumerate(_NAMES):
        features[index] = rows.get(name, 0.0)
    return features


def _flow_features(scenario: Scenario, graph: LayeredGraph, faded: Array) -> dict[str, Array]:
    table = np.zeros((graph.num_devices, len(scenario.destinations)))
    rates = np.array([_felt_rate(flow, scenario.slots) for flow in scenario.flows])
    np.add.at(table, (scenario.flow_source, scenario.flow_commodity), rates)
    bursty_share = rates[[flow.bursty for flow in scenario.flows]].sum() / max(rates.sum(), 1e-12)
    loads = _load_features(graph, faded, scenario.destinations, table)
    return {**loads, "burstiness": np.array(2 * bursty_share - 1)}


def _load_features(
    graph: LayeredGraph, faded: Array, destinations: Array, demand: Array
) -> dict[str, Array]:
    congestion = estimate_congestion(graph, faded, destinations, demand)
    return {
        "price": np.log(congestion.price / congestion.price.mean()) / 2 + 0.5,
        "exposure": _relative(congestion.exposure),
        "crowding": _relative(congestion.crowding),
        "direct_crowding": _relative(congestion.direct_crowding),
        "load": np.log1p(10 * congestion.load / graph.mean_rate),
        "overall_load": np.log(np.clip(congestion.crowding.mean() / 3, 0.1, 10)),
    }


def _felt_rate(flow: Flow, slots: int) -> float:
    """Return the flow's effective rate in the congestion estimate, in packets per slot."""
    if flow.stop is None:
        return flow.rate * flow.on_share
    return flow.expected_packets(slots) / (flow.stop - flow.start + _DRAIN_SLOTS)
