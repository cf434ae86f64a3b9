"""Counting the control traffic that a distributed run would need."""

import numpy as np

from hetbp_gym.checks import Array
from hetbp_gym.sim.data.layered_graph import LayeredGraph
from hetbp_gym.sim.driver.result import Signalling
from hetbp_gym.sim.driver.simulation import Simulation


class SignallingMeter:
    def __init__(self, simulation: Simulation) -> None:
        self.simulation = simulation
        self.totals = np.zeros(4)
        self.announced = simulation.state.queues.backlog.copy()

    def count_slot(self) -> None:
        """Call this just before transmission. LGS is counted on the weights as they stand."""
        graph, state = self.simulation.graph, self.simulation.state
        offering = slice(state.offers.size[0])
        changed = state.queues.backlog != self.announced
        self.announced = state.queues.backlog.copy()
        speakers = changed.any(axis=1).reshape(graph.num_devices, -1).any(axis=1)
        self.totals[:2] += lgs_cost(
            graph, state.offers.link[offering], state.offers.weight[offering]
        )
        self.totals[2:] += speakers.sum(), changed.sum()

    def means(self) -> Signalling:
        return Signalling(*(self.totals / self.simulation.scenario.slots).tolist())


def lgs_cost(graph: LayeredGraph, links: Array, weights: Array) -> tuple[int, int]:
    """The rounds and messages of LGS, in which each link that beats all its rivals wins."""
    order = np.lexsort((-links.astype(int), weights))
    ends = graph.link_ends[links[order[weights[order] > 0]]]  # the lightest link first
    rounds = messages = 0
    while len(ends):
        rank = np.arange(1, len(ends) + 1)
        winners = _highest_rival(graph, ends, rank) == rank
        rounds += 1
        messages += len(ends) + int(winners.sum())
        ends = ends[_highest_rival(graph, ends, winners.astype(int)) == 0]
    return rounds, messages


def _highest_rival(graph: LayeredGraph, ends: Array, values: Array) -> Array:
    """For each link, the highest value among itself and the links that it conflicts with."""
    touching = np.zeros(graph.num_subnodes, int)
    np.maximum.at(touching, ends.ravel(), values.repeat(2))
    near = np.maximum.reduceat(touching[graph.nearby.indices], graph.nearby.indptr[:-1])
    return near[ends].max(axis=1)
