"""Forwarding tables for the baselines without backpressure.

A table has the shape (L, C). A device divides the packets of a commodity among its links in
proportion to their entries, which are called shares.
"""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from hetbp_gym.checks import Array
from hetbp_gym.scenario.scenario import Scenario
from hetbp_gym.sim.data.layered_graph import LayeredGraph

# Rates that span too many powers of ten defeat HiGHS. The slowest links then count as having
# these shares of the mean rate, at which they still carry next to nothing.
_RATE_FLOORS = (1e-200, 1e-6, 1e-3)


def next_links_by_rate(
    graph: LayeredGraph, destinations: Array, rate: Array | None = None
) -> Array:
    """Return the (C, N) first link of each device's shortest path by 1 / rate, or -1 for none."""
    devices, rate = graph.num_devices, graph.long_term_rate if rate is None else rate
    by_speed = np.argsort(-rate, kind="stable")[: np.count_nonzero(rate)]
    codes = graph.link_source * devices + graph.link_target
    pairs, first = np.unique(codes[by_speed], return_index=True)
    fastest = by_speed[first]
    times = 1 / np.maximum(rate[fastest], 1e-300)
    ends = graph.link_target[fastest], graph.link_source[fastest]
    reverse = csr_array((times, ends), shape=(devices, devices))
    _, onward = dijkstra(reverse, indices=destinations, return_predecessors=True)
    links = np.full(onward.shape, -1)
    commodity, device = np.nonzero(onward >= 0)
    hops = device * devices + onward[commodity, device]
    links[commodity, device] = fastest[np.searchsorted(pairs, hops)]
    return links


def _as_shares(next_links: Array, num_links: int) -> csr_array:
    commodity, device = np.nonzero(next_links >= 0)
    entries = (np.ones(len(device)), (next_links[commodity, device], commodity))
    return csr_array(entries, shape=(num_links, len(next_links)))


def with_fallback(scenario: Scenario, graph: LayeredGraph, shares: csr_array) -> csr_array:
    """Return `shares`, with the shortest path added wherever a device has none for a commodity."""
    next_links = next_links_by_rate(graph, scenario.destinations)
    link, commodity = shares.nonzero()
    next_links[commodity, graph.link_source[link]] = -1
    return shares + _as_shares(next_links, graph.num_links)


def shortest_paths(scenario: Scenario, graph: LayeredGraph, **of_kernels: float) -> csr_array:
    """Return the table of `sp-only`. `of_kernels` takes the parameters that only kernels use."""
    return _as_shares(next_links_by_rate(graph, scenario.destinations), graph.num_links)


def flow_shares(scenario: Scenario, graph: LayeredGraph) -> csr_array:
    """Return the table of `mcf-prob`. Devices that its flow avoids use shortest paths."""
    from hetbp_gym.policies.mcf import FlowProblem, UnsolvedError, solve_flow

    next_links = next_links_by_rate(graph, scenario.destinations)
    demand = np.array([flow.expected_packets(scenario.slots) for flow in scenario.flows])
    routed = (demand > 0) & (next_links[scenario.flow_commodity, scenario.flow_source] >= 0)
    if not routed.any():
        return _as_shares(next_links, graph.num_links)
    usable = np.flatnonzero(graph.long_term_rate > 0)
    for floor in _RATE_FLOORS:
        rate = np.maximum(graph.long_term_rate[usable], floor * graph.mean_rate)
        problem = FlowProblem(
            tail=graph.link_source[usable],
            head=graph.link_target[usable],
            cost=1 / rate,
            capacity=rate / np.maximum(graph.conflict_degree[usable], 1),
            source=scenario.flow_source[routed],
            target=scenario.flow_target[routed],
            demand=demand[routed] / scenario.slots,
        )
        try:
            flows = solve_flow(problem).flows.tocoo()
            break
        except UnsolvedError:
            if floor == _RATE_FLOORS[-1]:
                raise
    link, commodity = usable[flows.row], scenario.flow_commodity[routed][flows.col]
    shape = (graph.num_links, len(next_links))
    return with_fallback(scenario, graph, csr_array((flows.data, (link, commodity)), shape))
