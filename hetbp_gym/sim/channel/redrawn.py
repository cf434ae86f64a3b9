"""The channel of a forked episode, which keeps the present rates and resamples the later ones."""

from typing import NamedTuple

import numpy as np

from hetbp_gym.checks import Array
from hetbp_gym.compiling import Handle
from hetbp_gym.scenario.scenario import Scenario
from hetbp_gym.sim.channel.allocation import fading_keys, identities
from hetbp_gym.sim.channel.budget import anchors, correlations
from hetbp_gym.sim.data.layered_graph import LayeredGraph
from hetbp_gym.sim.data.layout import BUDGET, Channel


class Future(NamedTuple):
    """The channel at a fork, from which those of the fork's later networks are derived."""

    seed: int
    graph: LayeredGraph  # at the fork
    channel: Channel  # at the fork

    def carried_to(self, graph: LayeredGraph, channel: Channel) -> Channel:
        """Return `channel`, which was built for a later `graph`, with the fork's random streams.

        A link that existed at the fork continues from its amplitude then. Any other starts afresh.
        """
        wanted, then = identities(graph), self.channel.budget
        budget = channel.budget
        if channel.model == BUDGET:
            anchor = np.zeros((*wanted.shape, 2))
            known = np.where(self.graph.radios >= 0, identities(self.graph), -1)
            own = np.where(graph.radios >= 0, wanted, -1)
            _, old, new = np.intersect1d(known, own, return_indices=True)
            anchor.reshape(-1, 2)[new] = then.anchor.reshape(-1, 2)[old]
            budget = budget._replace(anchor=anchor, memory=then.memory)
        key: Array = fading_keys(self.seed, wanted)
        return channel._replace(key=key, fork_slot=self.channel.fork_slot, budget=budget)


def redrawn(
    channel: Channel, handle: Handle, scenario: Scenario, graph: LayeredGraph, slot: int, seed: int
) -> Channel:
    """Return a channel that has the same rates in `slot`, and draws later ones from `seed`.

    All rates of `slot` must already have been drawn.
    """
    key, budget = fading_keys(seed, identities(graph)), channel.budget
    if scenario.radio is not None:
        memory = correlations(scenario.radio, scenario.slots)
        budget = budget._replace(anchor=anchors(handle, key, slot), memory=memory)
    former = channel.former_key if channel.fork_slot == slot else channel.key
    return channel._replace(key=key, fork_slot=slot, former_key=former, budget=budget)
