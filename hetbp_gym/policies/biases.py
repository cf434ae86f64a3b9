"""The built-in bias stages."""

from hetbp_gym.checks import Array
from hetbp_gym.sim.view import SlotState


def shortest_path(state: SlotState) -> Array:
    return state.edge_weights


BY_NAME = {"shortest-path": shortest_path}
