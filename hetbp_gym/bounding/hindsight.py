"""An episode's arrivals and rates, which are the same under every policy."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from hetbp_gym import checks
from hetbp_gym.checks import Array
from hetbp_gym.policies.policy import Policy
from hetbp_gym.policies.running import start
from hetbp_gym.scenario.network import link_codes, with_links
from hetbp_gym.scenario.scenario import Scenario
from hetbp_gym.scenario.timeline import stretches
from hetbp_gym.sim.data.layered_graph import LayeredGraph
from hetbp_gym.sim.data.layout import PHASES
from hetbp_gym.sim.driver.network_changes import places_in
from hetbp_gym.sim.driver.slot_state import SlotState

_MOST_RATES = 100_000_000


@dataclass(frozen=True)
class Hindsight:
    """All that a policy could know of an episode in advance: its arrivals and link rates."""

    scenario: Scenario
    graph: LayeredGraph  # with every link that ever exists, and the conflicts that always do
    rates: Array  # (T, L) in packets per slot; 0 while a link is absent
    arrivals: Array  # (T, F) the packets that each flow injects in each slot

    @classmethod
    def of(cls, scenario: Scenario) -> "Hindsight":
        """Record the arrivals and rates by running the episode with every packet refused."""
        graph, slots, flows = _widest_graph(scenario), scenario.slots, len(scenario.flows)
        size = slots * (graph.num_links + 10 * flows)
        checks.whole("slots × (links + 10 × flows) of a bound", size, 0, _MOST_RATES)
        rates, injected = np.zeros((slots, graph.num_links), np.int32), np.zeros((slots, flows))
        empty = Policy(bias="none", admission=lambda _: np.zeros(flows))
        plain = scenario.replace(trace=False, control_cost=None, reception=None)
        simulation = start(plain, empty, quiet=True)
        present, places = None, np.zeros(0, int)
        for slot in range(slots):
            if simulation.graph is not present:
                present, places = simulation.graph, places_in(graph, simulation.graph)
            rates[slot, places] = SlotState(simulation).rate
            simulation.run_to((slot + 1) * PHASES)
            injected[slot] = simulation.state.ledger.injected
        return cls(scenario, graph, rates, np.diff(injected, axis=0, prepend=0))


def _widest_graph(scenario: Scenario) -> LayeredGraph:
    """Return a graph with every link that ever exists, and the conflicts that always hold."""
    first, nearby, codes = scenario.network, None, np.zeros(0, int)
    for _, each in stretches(first, scenario.dynamics, scenario.seed, scenario.slots):
        own = LayeredGraph.of(each).nearby
        nearby = own if nearby is None else csr_array(nearby.multiply(own))
        codes = np.union1d(codes, link_codes(each))
    subnode, target = np.divmod(codes, first.num_devices)
    source, modality = np.divmod(subnode, first.num_modalities)
    network = with_links(first, (source, target, modality, 0 * codes), first.positions)
    return replace(LayeredGraph.of(network), nearby=nearby)
