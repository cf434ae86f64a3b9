"""Features that hold from one refresh of the bias to the next."""

import numpy as np

from hetbp_agents.architecture import FEATURES
from hetbp_agents.congestion import estimate_congestion
from hetbp_gym.checks import Array
from hetbp_gym.scenario.scenario import Scenario
from hetbp_gym.scenario.traffic import Flow
from hetbp_gym.sim.bias import inverse_rate_weights
from hetbp_gym.sim.graph import LayeredGraph

TOPOLOGY_FEATURES = FEATURES["bias"][: FEATURES["bias"].index("price")]  # the rest need the load

# A burst's packets are taken to drain over its own length and this many slots more.
_DRAIN_SLOTS = 100
_UNIFORM_RATE = 1.0  # packets per slot from each device, when the flows are not known


def degree_feature(graph: LayeredGraph) -> Array:
    return np.log(np.maximum(graph.conflict_degree, 1) / 100)


def volume_feature(scenario: Scenario) -> Array:
    """(C,) each commodity's expected packets against the mean."""
    packets = np.zeros(len(scenario.destinations))
    expected = [flow.expected_packets(scenario.slots) for flow in scenario.flows]
    np.add.at(packets, scenario.flow_commodity, expected)
    return 2 * (_relative(packets) - np.log(1.1))


def _relative(values: Array) -> Array:
    return np.log(0.1 + values / max(values.sum() / max(len(values), 1), 1e-12))


def air_weights(graph: LayeredGraph) -> Array:
    """(L,) weights less steep in the rate than δ_e, which grow with the links that are silenced."""
    delay = inverse_rate_weights(graph.long_term_rate)
    return np.sqrt(delay * graph.max_rate * np.exp(degree_feature(graph)))


def bias_features(
    scenario: Scenario, graph: LayeredGraph, demand: str, wanted: tuple[str, ...]
) -> Array:
    """(features, L). The costly load features are left at 0 unless one of them is `wanted`."""
    rate, unit = graph.long_term_rate, graph.mean_rate
    # Fading clips at 0, so even a link of no rate carries about 0.4 standard deviations.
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
    if graph.num_links and not set(wanted) <= set(TOPOLOGY_FEATURES):
        rows |= _load_features(scenario, graph, faded, demand)
    features = np.zeros((len(FEATURES["bias"]), graph.num_links), np.float32)
    for index, name in enumerate(FEATURES["bias"]):
        features[index] = rows.get(name, 0.0)
    return features


def _load_features(
    scenario: Scenario, graph: LayeredGraph, faded: Array, demand: str
) -> dict[str, Array]:
    devices, bursty_share = graph.num_devices, 0.0
    if demand == "uniform":
        destinations = np.arange(devices)
        table = np.full((devices, devices), _UNIFORM_RATE / devices)
    else:
        destinations, table = scenario.destinations, np.zeros((devices, len(scenario.destinations)))
        rates = np.array([_felt_rate(flow, scenario.slots) for flow in scenario.flows])
        np.add.at(table, (scenario.flow_source, scenario.flow_commodity), rates)
        bursty_share = rates[[flow.bursty for flow in scenario.flows]].sum() / max(
            rates.sum(), 1e-12
        )
    congestion = estimate_congestion(graph, faded, destinations, table)

    return {
        "price": np.log(congestion.price / congestion.price.mean()) / 2 + 0.5,
        "exposure": _relative(congestion.exposure),
        "crowding": _relative(congestion.crowding),
        "direct_crowding": _relative(congestion.direct_crowding),
        "load": np.log1p(10 * congestion.load / graph.mean_rate),
        "overall_load": np.log(np.clip(congestion.crowding.mean() / 3, 0.1, 10)),
        "burstiness": np.array(2 * bursty_share - 1),
    }


def _felt_rate(flow: Flow, slots: int) -> float:
    if flow.stop is None:
        return flow.rate * flow.on_share
    return flow.expected_packets(slots) / (flow.stop - flow.start + _DRAIN_SLOTS)
