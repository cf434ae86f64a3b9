"""Counting the messages that a distributed implementation would send (the paper's Table I)."""

import numpy as np

from hetbp_gym.checks import Array
from hetbp_gym.sim.data.layered_graph import LayeredGraph, conflicts_among
from hetbp_gym.sim.driver.result import Signalling
from hetbp_gym.sim.driver.simulation import Simulation


class SignallingMeter:
    """Adds up an episode's signalling, slot by slot."""

    def __init__(self, simulation: Simulation) -> None:
        self.simulation = simulation
        self.totals = np.zeros(5)
        self.announced = simulation.state.queues.backlog.copy()
        # Joint control counts its own rounds, unless an SINR test makes it run in a single pass.
        plan = simulation.plan
        self.counts_itself = plan.is_joint and not plan.tests_sinr(simulation.scenario)
        simulation.state.joint.counting[:] = self.counts_itself

    def count_slot(self) -> None:
        """Add this slot's messages. Call it just before transmission, when weights are final."""
        graph, state = self.simulation.graph, self.simulation.state
        offering = slice(state.offers.size[0])
        changed = state.queues.backlog != self.announced
        self.announced = state.queues.backlog.copy()
        speakers = changed.any(axis=1).reshape(graph.num_devices, -1).any(axis=1)
        links, weights = state.offers.link[offering], state.offers.weight[offering]
        if self.counts_itself:
            rounds, messages, pairs = _counted_cost(
                graph, links, state.joint_links.rounds[offering]
            )
            messages += int(state.offers.scheduled[offering].sum())
        else:
            rounds, messages, pairs = lgs_cost(graph, links, weights, state.control.most_rounds)
        self.totals += rounds, messages, speakers.sum(), changed.sum(), pairs

    def means(self) -> Signalling:
        """Return the counts as means over the scenario's slots."""
        return Signalling(*(self.totals / self.simulation.scenario.slots).tolist())


def lgs_cost(
    graph: LayeredGraph, links: Array, weights: Array, most_rounds: int = 0
) -> tuple[int, int, int]:
    """Run LGS in rounds, and return its `lgs_rounds`, `lgs_messages` and `lgs_rivals`.

    In each round, a link wins if it is heavier than all its undecided conflict neighbours. A
    `most_rounds` of 0 means no limit.
    """
    order = np.lexsort((-links.astype(int), weights))
    ends = graph.link_ends[links[order[weights[order] > 0]]]  # the lightest link first
    rounds = messages = pairs = 0
    while len(ends) and not 0 < most_rounds <= rounds:
        pairs += conflicts_among(ends, graph.nearby).nnz
        rank = np.arange(1, len(ends) + 1)
        winners = _highest_rival(graph, ends, rank) == rank
        rounds += 1
        messages += len(ends) + int(winners.sum())
        ends = ends[_highest_rival(graph, ends, winners.astype(int)) == 0]
    return rounds, messages, pairs


def _counted_cost(graph: LayeredGraph, links: Array, rounds: Array) -> tuple[int, int, int]:
    """Return the counts of `lgs_cost`, less the claims, given each link's number of rounds."""
    undecided = (graph.link_ends[links[rounds > past]] for past in range(rounds.max(initial=0)))
    pairs = sum(conflicts_among(ends, graph.nearby).nnz for ends in undecided)
    return int(rounds.max(initial=0)), int(rounds.sum()), pairs


def _highest_rival(graph: LayeredGraph, ends: Array, values: Array) -> Array:
    """For each link, the highest value among itself and the links that it conflicts with."""
    touching = np.zeros(graph.num_subnodes, int)
    np.maximum.at(touching, ends.ravel(), values.repeat(2))
    near = np.maximum.reduceat(touching[graph.nearby.indices], graph.nearby.indptr[:-1])
    return near[ends].max(axis=1)
