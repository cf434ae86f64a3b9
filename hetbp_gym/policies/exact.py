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
    """The exact scheduler did not prove the optimum in a slot: it ran out of time, or failed."""


@dataclass(frozen=True)
class ExactScheduler:
    """A scheduler stage that solves each slot's MWIS with `scipy.optimize.milp`.

    A slot that passes `time_limit` seconds gets the best schedule found, never worse than that of
    LGS, and a `NotOptimalWarning`. Such a result depends on the machine's speed. If the solver
    fails for another reason, the warning gives that reason.
    """

    time_limit: float = 10.0

    def __post_init__(self) -> None:
        checks.number("time_limit", self.time_limit)

    def __call__(self, state: SlotState) -> Array:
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
