"""The built-in bias stages."""

import numpy as np

from hetbp_gym.checks import Array
from hetbp_gym.sim.view import SlotState


def shortest_path(state: SlotState) -> Array:
    return state.edge_weights


def hops(state: SlotState) -> Array:
    """Every link that carries anything weighs as a link of mean rate does in the paper."""
    return np.where(state.graph.long_term_rate > 0, state.graph.max_rate, np.inf)


def none(state: SlotState) -> Array:
    return np.zeros(state.bias.shape)


BY_NAME = {"shortest-path": shortest_path, "hops": hops, "none": none}
