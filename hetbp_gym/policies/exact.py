"""Scheduling by an exact maximum weight independent set."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import triu

from hetbp_gym import checks
from hetbp_gym.checks import Array
from hetbp_gym.sim.data.layered_graph import incidence
from hetbp_gym.sim.driver.slot_state import SlotState, simulation_of
from hetbp_gym.solving import solve_binary

_OPTIMAL, _OUT_OF_TIME = 0, 1  # values of the status of `scipy.optimize.milp`


class NotOptimalWarning(UserWarning):
    """The exact scheduler ran out of time or failed, so a schedule may not be optimal."""


@dataclass(frozen=True)
class ExactScheduler:
    """A scheduler stage that finds the conflict-free set of links with the greatest total weight.

    It solves this maximum weight independent set problem in every slot, with
    `scipy.optimize.milp`. The policy `exact-mwis` uses it.

    A slot that reaches the time limit uses the best schedule found, which is never worse than that
    of LGS, and gives a `NotOptimalWarning`. The result then depends on the machine's speed. If the
    solver fails for another reason, the slot uses LGS, and the warning gives the reason.

    Args:
        time_limit: The most seconds that the solver may take in one slot.

    Example:
        >>> policy = hb.Policy(scheduler=hb.ExactScheduler(time_limit=1.0))
    """

    time_limit: float = 10.0

    def __post_init__(self) -> None:
        checks.number("time_limit", self.time_limit)

    def __call__(self, state: SlotState) -> Array:
        """Return the indices of the links that transmit."""
        from scipy.optimize import LinearConstraint

        links = np.flatnonzero(state.weight > 0)
        if len(links) < 2:
            return links
        graph, weights = state.graph, state.weight[links]
        # The links at two interfering subnodes form a clique, and these cover every conflict.
        touching = incidence(graph.link_ends[links], graph.num_subnodes).T.tocsr()
        one, other = triu(graph.nearby).coords
        cliques = (touching[one] + touching[other]).astype(float)
        solution = solve_binary(
            -weights / np.median(weights),
            LinearConstraint(cliques[cliques.sum(axis=1) > 1], ub=1),
            time_limit=self.time_limit,
            mip_rel_gap=0,
        )
        found = links[:0] if solution.x is None else links[solution.x > 0.5]
        if solution.status == _OPTIMAL:
            return found
        cause = f"within {self.time_limit:g} s"
        if solution.status != _OUT_OF_TIME:
            found, cause = links[:0], f"because its solver failed: {solution.message}"
        message = f"the exact scheduler did not prove the optimum {cause}"
        simulation_of(state).warn(message, NotOptimalWarning)
        return max(found, state.lgs(state.weight), key=lambda chosen: state.weight[chosen].sum())
