"""Upper bounds on the weight of a slot's best schedule."""

import highspy
import numpy as np
from scipy.optimize import LinearConstraint
from scipy.sparse import csc_array, csr_array

from hetbp_gym.checks import Array
from hetbp_gym.sim.data.layered_graph import LayeredGraph, incidence
from hetbp_gym.solving import solve_binary


def cliques_of(graph: LayeredGraph) -> csc_array:
    """Return a (K, L) matrix of cliques, which are sets of links that all conflict.

    Each holds the links at some subnodes that all interfere. Together they cover every conflict.
    """
    first, nearby = graph.nearby.indptr, graph.nearby.indices.tolist()
    near = [set(nearby[first[each] : first[each + 1]]) for each in range(graph.num_subnodes)]
    uncovered, groups = [set(each) for each in near], []
    for subnode, left in enumerate(uncovered):
        while left:
            members, common = [subnode], near[subnode] - {subnode}
            while common:
                members.append(max(common & left or common, key=lambda o: len(near[o] & common)))
                common = common & near[members[-1]] - {members[-1]}
            for member in members:
                uncovered[member] -= set(members)
            groups.append(members)
    starts, joined = np.cumsum([0, *map(len, groups)]), np.concatenate(groups)
    table = csr_array((np.ones(len(joined), bool), joined, starts), (len(groups), len(near)))
    return csc_array(table @ incidence(graph.link_ends, len(near)).T, dtype=float)


def new_program() -> highspy.Highs:
    """Return an empty linear program to maximise, set up to be solved again after changes."""
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("presolve", "off")
    highs.changeObjectiveSense(highspy.ObjSense.kMaximize)
    return highs


def add_rows(highs: highspy.Highs, most: Array) -> None:
    """Add empty constraints, with the upper limits `most`."""
    nothing = np.zeros(0, np.int32)
    highs.addRows(len(most), np.full(len(most), -np.inf), most, 0, nothing, nothing, np.zeros(0))


def add_columns(highs: highspy.Highs, gain: Array, most: Array, matrix: csc_array) -> None:
    """Add variables from 0 to `most`, with `gain` in the objective and `matrix` in the rows."""
    entries = matrix.nnz, matrix.indptr[:-1].astype(np.int32), matrix.indices.astype(np.int32)
    highs.addCols(len(gain), gain, np.zeros(len(gain)), most, *entries, matrix.data)


def solved_duals(highs: highspy.Highs) -> Array:
    """Solve the program and return its dual values, made finite and non-negative.

    Any prices give a valid bound, so a solve that fails only makes the bound looser.
    """
    highs.run()
    duals = np.array(highs.getSolution().row_dual)
    return np.nan_to_num(duals, posinf=0).clip(0) if len(duals) else np.zeros(highs.getNumRow())


def heaviest_schedule(cliques: csc_array, weights: Array) -> tuple[Array, float]:
    """Return the links of an exact maximum weight schedule, and an upper bound on its weight."""
    links, unit = np.flatnonzero(weights > 0), weights.max(initial=0)
    if not len(links):
        return links, 0.0
    solution = solve_binary(-weights[links] / unit, LinearConstraint(cliques[:, links], ub=1))
    if not solution.success:
        raise ValueError(f"HiGHS could not find the heaviest schedule: {solution.message}")
    return links[solution.x > 0.5], unit * (1e-5 - solution.mip_dual_bound)


def schedule_bounds(cliques: csc_array, prices: Array, rates: Array, solved: int) -> Array:
    """Return (T,) an upper bound on the Σ price · rate of any schedule in each slot.

    Give each clique a Lagrange multiplier. No schedule weighs more than the sum of the multipliers,
    plus what each link weighs beyond the multipliers of its cliques. A linear program finds the
    best multipliers for the first `solved` slots, and the remaining slots use their mean.
    """
    links, tolled = np.arange(len(prices), dtype=np.int32), csr_array(cliques.T)
    highs = new_program()
    highs.setOptionValue("simplex_strategy", 1)  # dual, which changes many bounds in a step
    add_rows(highs, np.ones(cliques.shape[0]))
    add_columns(highs, np.zeros(len(links)), np.ones(len(links)), cliques)
    totals, usual = np.zeros(len(rates)), np.zeros(cliques.shape[0])
    for slot, rate in enumerate(rates):
        weights, tolls = prices * rate, usual
        if slot < solved:
            highs.changeColsCost(len(links), links, weights)
            tolls = solved_duals(highs)
            usual = usual + (tolls - usual) / (slot + 1)
        totals[slot] = tolls.sum() + (weights - tolled @ tolls).clip(0).sum()
    return totals
