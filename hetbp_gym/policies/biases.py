"""The built-in bias stages."""

from dataclasses import dataclass

import numpy as np

from hetbp_gym import checks
from hetbp_gym.checks import Array
from hetbp_gym.sim.driver.slot_state import SlotState


def shortest_path(state: SlotState, scale: float) -> Array:
    """Return the (L,) link lengths δ of the paper, multiplied by `scale`."""
    return scale * state.edge_weights


def edr(state: SlotState, scale: float) -> Array:
    """Return the (L,) link lengths of enhanced dynamic routing: `scale` times the mean rate."""
    return np.where(state.graph.long_term_rate > 0, scale * state.graph.mean_rate, np.inf)


def hops(state: SlotState) -> Array:
    """Return (L,) equal link lengths: r_max, which the paper gives to a link of mean rate."""
    return np.where(state.graph.long_term_rate > 0, state.graph.max_rate, np.inf)


def none(state: SlotState) -> Array:
    """Return an (N, M, C) bias of zeros, which gives classical backpressure."""
    return np.zeros(state.bias.shape)


@dataclass(frozen=True)
class CostBias:
    """A bias stage whose paths also avoid links that cost energy, cover area or alert wardens.

    A link's length is the reference's length δ times
    `1 + energy * E / mean(E) + footprint * A / mean(A) + exposure * X / mean(X)`. Here E is the
    energy that the link spends in a slot of sending, A is the area that it covers, and X is its
    `SlotState.warden_exposure`. The means are over all links. Since δ is inversely proportional to
    the rate, the terms act as costs per packet. A cost that is 0 on all links has no effect.

    Args:
        energy: The importance of energy, at least 0.
        footprint: The importance of the area covered, at least 0.
        exposure: The importance of the exposure to wardens, at least 0.

    Example:
        >>> policy = hb.Policy(bias=hb.CostBias(energy=1.0))
        >>> policy.knows
        'local'
    """

    knows = "local"

    energy: float = 0.0
    footprint: float = 0.0
    exposure: float = 0.0

    def __post_init__(self) -> None:
        checks.number("energy", self.energy)
        checks.number("footprint", self.footprint)
        checks.number("exposure", self.exposure)

    def __call__(self, state: SlotState) -> Array:
        """Return the (L,) link lengths."""
        graph, factor = state.graph, np.ones(state.graph.num_links)
        for weight, cost in (
            (self.energy, graph.over_radios(graph.network.link_energy)),
            (self.footprint, graph.over_radios(graph.network.link_footprint)),
            (self.exposure, state.warden_exposure),
        ):
            if cost.any():
                factor += weight * cost / cost.mean()
        return state.edge_weights * factor
