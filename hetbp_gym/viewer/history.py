"""Records what a trace lacks for showing an episode: its queues and its changing network."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from hetbp_gym.checks import Array
from hetbp_gym.policies.policy import Policy, plan_of
from hetbp_gym.scenario.network import Network
from hetbp_gym.scenario.scenario import Scenario
from hetbp_gym.scenario.timeline import Timeline
from hetbp_gym.sim.data.layout import PHASES
from hetbp_gym.sim.data.trace import DROP
from hetbp_gym.sim.driver.result import Result
from hetbp_gym.sim.driver.simulation import Simulation


@dataclass(frozen=True)
class History:
    """One traced episode of T slots, on N devices and the M layers that its policy uses.

    Attributes:
        result: The episode's measures and trace.
        modalities: The index of each layer's modality, or `None` if the policy pools the radios.
        queues: The packets on each radio at the end of each slot, shape (T, N, M).
        last_slot: For each packet, the slot in which it was dropped, or else T.
        warnings: The warnings that the episode gave, such as that a flow has no route.
    """

    result: Result
    modalities: tuple[int, ...] | None
    queues: Array
    last_slot: Array
    warnings: tuple[str, ...]


def radio_backlog(simulation: Simulation) -> Array:
    """Return the packets on each radio, with those in its links' own queues, shape (N, M)."""
    graph, queues = simulation.graph, simulation.state.queues
    on_links = np.bincount(graph.link_sender, queues.link_backlog, graph.num_subnodes)
    backlog = queues.backlog.sum(axis=1) + on_links.astype(np.int64)
    return backlog.reshape(graph.num_devices, graph.num_layers)


class _Watched(Simulation):
    """A simulation that keeps its warnings, and its queues from before a change of the network."""

    before_change: Array
    messages: tuple[str, ...] = ()

    def _change_network(self, timeline: Timeline) -> None:
        self.before_change = radio_backlog(self)
        super()._change_network(timeline)

    def warn(self, message: str, category: type[Warning]) -> None:
        self.messages = (*self.messages, message)
        super().warn(message, category)

    def finish_slot(self) -> Array:
        """Run one slot, and return the queues at its end."""
        end = (self.slot + 1) * PHASES
        # The next slot's failures apply as soon as this one ends, and may empty a device.
        changes = self.change_due == end
        self.run_to(end)
        return self.before_change if changes else radio_backlog(self)


def record_history(
    scenario: Scenario,
    policy: Policy,
    most_hops: int,
    progress: Callable[[range], Iterable[int]] = iter,
) -> History:
    """Simulate a scenario with a trace, and record the queues of every slot.

    Args:
        scenario: The scenario to simulate.
        policy: The policy to run.
        most_hops: The episode is refused as soon as its packets have made more hops than this.
        progress: A function that wraps the loop over the slots.
    """
    simulation = _Watched(scenario.replace(trace=True), plan_of(policy))
    graph = simulation.graph
    queues = np.zeros((scenario.slots, graph.num_devices, graph.num_layers), np.int64)
    with simulation.memories.draws.held():
        for slot in progress(range(scenario.slots)):
            queues[slot] = simulation.finish_slot()
            if simulation.state.ledger.carried.sum() > most_hops:
                raise ValueError(
                    f"a replay holds at most {most_hops:,} packet hops, and there were more by "
                    f"slot {slot}; use fewer slots or less traffic"
                )
    result = simulation.result()
    dropped, _, drop_slot = result._kept_trace()._by_packet(DROP)
    last_slot = np.full(result.injected, scenario.slots)
    last_slot[dropped] = drop_slot
    names = scenario.network.modality_names
    is_pooled = len(graph.radios) > 1 or graph.layer_names[0] not in names
    modalities = None if is_pooled else tuple(map(names.index, graph.layer_names))
    return History(result, modalities, queues, last_slot, tuple(dict.fromkeys(simulation.messages)))


def networks_of(scenario: Scenario) -> Iterator[tuple[int, Network, Array]]:
    """Yield the first slot of each network of an episode, the network, and its failed devices."""
    if scenario.dynamics is None:
        yield 0, scenario.network, np.zeros(scenario.num_devices, bool)
        return
    timeline, slot = Timeline(scenario.network, scenario.dynamics, scenario.seed), 0
    while slot < scenario.slots:
        network = timeline.network_at(slot)
        yield slot, network, timeline.failed
        slot = int(min(timeline.next_change(slot), scenario.slots))
