"""Estimates the share of a network's capacity that its flows need, and scales the flows."""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from hetbp_gym.checks import Array
from hetbp_gym.policies.routes import next_links_by_rate
from hetbp_gym.scenario.scenario import Scenario
from hetbp_gym.sim.data.layered_graph import LayeredGraph

_MOST_WORK = 100_000_000  # destinations × (links + devices); above it, destinations are sampled
_FEWEST_SAMPLED = 20
_SLOW = 1 / 10  # of the rate that the fastest quarter of the links reach


def survey(scenario: Scenario) -> tuple[float, int | None]:
    """Return the estimated load, and the index of a very slow link that dominates it, or None.

    The load is the airtime that the flows need at the busiest place, as a share of the episode.
    Each flow follows its shortest path, where a link's length is 1 / rate. A place is a pair of
    interfering radios, since only one of the links at either radio can transmit at a time. The true
    capacity can be higher because of detours, or lower because of larger groups of conflicts.
    """
    graph = LayeredGraph.of(scenario.network)
    airtime = _traffic_by_link(scenario, graph) / np.maximum(graph.long_term_rate, 1e-300)
    size = graph.num_subnodes
    between = csr_array((airtime, (graph.link_sender, graph.link_receiver)), shape=(size, size))
    between = between + between.T
    at, (one, other) = between.sum(axis=1), graph.nearby.tocoo().coords
    load = float((at[one] + (at[other] - between[one, other]) * (one != other)).max())
    if load == 0:
        return load, None
    busiest, rates = int(airtime.argmax()), scenario.network.link_rate
    is_slow = rates[busiest] < _SLOW * np.percentile(rates[rates > 0], 75, method="higher")
    return load, busiest if is_slow and airtime[busiest] > load / 3 else None


def _traffic_by_link(scenario: Scenario, graph: LayeredGraph) -> Array:
    """The (links,) packets per slot on each link, if all flows follow shortest paths."""
    demand = np.array([flow.expected_packets(scenario.slots) for flow in scenario.flows])
    most = max(_MOST_WORK // (graph.num_links + 10 * graph.num_devices), _FEWEST_SAMPLED)
    stride = -(-len(scenario.destinations) // most)
    traffic = np.zeros(graph.num_links)
    flows = np.flatnonzero(scenario.flow_commodity % max(stride, 1) == 0)
    if not demand[flows].any():
        return traffic
    onward = next_links_by_rate(graph, scenario.destinations[::stride])
    rate = demand[flows] * demand.sum() / demand[flows].sum() / scenario.slots
    commodity, device = scenario.flow_commodity[flows] // stride, scenario.flow_source[flows]
    while (going := (link := onward[commodity, device]) >= 0).any():
        np.add.at(traffic, link[going], rate[going])
        commodity, device, rate = commodity[going], graph.link_target[link[going]], rate[going]
    return traffic


def at_load(scenario: Scenario, load: float, present: float) -> tuple[Scenario, float]:
    """The scenario with all flows scaled from the `present` load to `load`, and the factor."""
    if any(flow.arrivals is not None for flow in scenario.flows):
        raise ValueError("--load cannot scale recorded arrivals; leave it out")
    if present == 0:
        raise ValueError("--load needs a flow that has packets and a route")
    flows = tuple(replace(flow, rate=flow.rate * load / present) for flow in scenario.flows)
    return scenario.replace(flows=flows), load / present
