"""Ant backpressure: forwarding along the trails that a preliminary simulation of SP-BP leaves.

The code calls that preliminary simulation the rehearsal.
"""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from hetbp_gym.checks import Array
from hetbp_gym.compiling import Handle, entry
from hetbp_gym.policies.routes import with_fallback
from hetbp_gym.scenario import limits, seeds
from hetbp_gym.scenario.scenario import Scenario
from hetbp_gym.scenario.traffic import Flow
from hetbp_gym.sim.data.layered_graph import LayeredGraph
from hetbp_gym.sim.data.layout import PHASES
from hetbp_gym.sim.driver.plan import BiasChoice, Plan
from hetbp_gym.sim.driver.simulation import Simulation
from hetbp_gym.sim.stages.bias import inverse_rate_weights
from hetbp_gym.sim.stages.routing import make_offers, weigh_by_rate
from hetbp_gym.sim.stages.scheduling import schedule_greedily
from hetbp_gym.sim.stages.switching import assign_modalities

REHEARSED_SLOTS = 1000
_RATE_WEIGHTED = assign_modalities, make_offers, weigh_by_rate, schedule_greedily


def rehearsal_of(scenario: Scenario, graph: LayeredGraph, load: float) -> Scenario:
    """Return the scenario to rehearse: all flows stream at `load` times their mean rate.

    It has another seed, so the rehearsal does not see the real episode's arrivals or fading.
    """
    rates = (
        load * flow.expected_packets(scenario.slots) / scenario.slots for flow in scenario.flows
    )
    packets_per_slot = limits.MAX_PACKETS // REHEARSED_SLOTS
    most = min(limits.MAX_RATE, packets_per_slot // max(len(scenario.flows), 1))
    return replace(
        scenario,
        network=graph.network,
        flows=tuple(
            Flow(flow.source, flow.target, min(rate, most))
            for flow, rate in zip(scenario.flows, rates, strict=True)
        ),
        slots=REHEARSED_SLOTS,
        seed=int(seeds.key(scenario.seed, seeds.Stream.FORWARDING)),
        bias_period=None,
        buffer=None,
        dynamics=None,
        control_cost=None,
        channel=None,
        recorded_rates=(),
        trace=False,
    )


def _rehearse(
    scenario: Scenario, graph: LayeredGraph, load: float, decay: float
) -> tuple[Array, float]:
    """Run the rehearsal, and return its trails and the share of packets that it delivered.

    The trails, of shape (L, C), count the packets that each link sent, multiplied by `decay` for
    each slot since.
    """
    bias = BiasChoice(np.stack([inverse_rate_weights(graph.long_term_rate)] * 2))
    plan = Plan(lambda _: graph, lambda _: bias, _RATE_WEIGHTED)
    simulation = Simulation(rehearsal_of(scenario, graph, load), plan, quiet=True)
    counts = np.zeros((graph.num_links, len(scenario.destinations)))
    for slot in range(1, REHEARSED_SLOTS + 1):
        simulation.run_to(slot * PHASES)
        _count(simulation.handle, counts, decay ** (REHEARSED_SLOTS - slot))
    ledger = simulation.state.ledger
    return counts, ledger.delivered.sum() / max(ledger.injected.sum(), 1)


def trails(
    scenario: Scenario, graph: LayeredGraph, load: float, carried: float, decay: float
) -> csr_array:
    """Return the (L, C) forwarding table of `ant-bp`.

    A pair of devices gets the trail in one direction minus the trail back, and divides it among its
    radios in proportion to what each carried.

    A rehearsal that delivers less than the share `carried` leaves trails that reflect congestion.
    It is then repeated at the load that it did carry, but not below the true load.
    """
    counts, delivered = _rehearse(scenario, graph, load, decay)
    if load > 1 and delivered < carried:
        counts, _ = _rehearse(scenario, graph, max(load * delivered, 1), decay)
    source, target, pair = graph.pairs
    forth = np.zeros((len(source) + 1, counts.shape[1]))
    np.add.at(forth, pair, counts)
    codes, reverse = source * graph.num_devices + target, target * graph.num_devices + source
    back = np.where(np.isin(reverse, codes), np.searchsorted(codes, reverse), -1)
    net = np.maximum(forth[:-1] - forth[back], 0) / np.where(forth[:-1] > 0, forth[:-1], 1)
    shares, totals = counts * net[pair], np.zeros((graph.num_devices, counts.shape[1]))
    np.add.at(totals, graph.link_source, shares)
    # As shares of each device's total, since faded trails would be lost in the table's sums.
    np.divide(shares, totals[graph.link_source], out=shares, where=shares > 0)
    return with_fallback(scenario, graph, csr_array(shares))


@entry
def _count(handle: Handle, counts: Array, weight: float) -> None:
    """Add `weight` times the packets that each link sent in the last slot to its trail."""
    offers, scratch = handle.state.offers, handle.state.scratch
    for place, offer in enumerate(scratch.contenders[: scratch.sending[0]]):
        counts[offers.link[offer], offers.commodity[offer]] += weight * scratch.passing[place]
