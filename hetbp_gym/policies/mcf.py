"""The multi-commodity flow of `mcf-prob`, solved by column generation over paths with HiGHS.

If the demands do not fit, the capacities are multiplied by the least factor that makes them fit.
That is equivalent to carrying the largest share of the demands that fits. One linear program
therefore covers both cases: it pays for each link's load, and earns a high price for the traffic
that it carries. To keep the number of paths small, they run over pairs of devices, and a pair's
load is then divided among its parallel links.
"""

from typing import NamedTuple

import highspy
import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from hetbp_gym.checks import Array
from hetbp_gym.sim.data.layered_graph import linked_pairs

# Prices of carried traffic, against a median link cost of 1. A low one first converges faster.
_PRICES = (1e2, 1e7)
_TOLERANCE = 1e-7


class UnsolvedError(ValueError):
    """HiGHS could not solve the flow problem."""


class FlowProblem(NamedTuple):
    """A network of L links, with their costs and capacities, and K demands to route over it."""

    tail: Array  # (L,) device
    head: Array  # (L,) device
    cost: Array  # (L,)
    capacity: Array  # (L,)
    source: Array  # (K,) device; each demand must have a route
    target: Array  # (K,) device
    demand: Array  # (K,)


class FlowSolution(NamedTuple):
    """The packets per slot that each demand sends over each link."""

    flows: csr_array  # (L, K)
    factor: float  # by which the capacities grew; at least 1


_last_saturated: dict[bytes, tuple[csr_array, float]] = {}


def solve_flow(problem: FlowProblem) -> FlowSolution:
    """Return the cheapest flow that meets all demands, with larger capacities if necessary."""
    total = problem.demand.sum()
    mix = problem._replace(demand=np.maximum((problem.demand / total).round(10), 1e-10))
    # Loads that do not fit share one solution, so a sweep over λ need not solve it again.
    key = b"".join(array.tobytes() for array in mix)
    saturated = _last_saturated.get(key)
    if saturated is None:
        saturated = _PathProgram(mix, np.inf).solve()
        _last_saturated.clear()
        _last_saturated[key] = saturated
    flows, carried = saturated if saturated[1] <= total else _PathProgram(mix, total).solve()
    return FlowSolution(flows * (total / carried), max(1.0, total / carried))


class _PathProgram:
    """The linear program, restricted to the paths that have been found so far.

    It has a constraint for each pair of devices, followed by one for each demand. Its variables are
    the total traffic carried, each link's load, and each path's flow.
    """

    def __init__(self, problem: FlowProblem, most: float) -> None:
        self.problem = problem
        self.devices = int(max(problem.tail.max(), problem.head.max())) + 1
        tail, head, self.pair_of_link = linked_pairs(problem.tail, problem.head, self.devices)
        self.pairs = np.column_stack([tail, head])
        self.pair_index = {(a, b): index for index, (a, b) in enumerate(self.pairs.tolist())}
        self.paths: dict[tuple[int, ...], None] = {}  # each as the indices of its constraints
        self.unit = float(np.median(problem.capacity))
        pairs, links, demands = len(self.pairs), len(problem.cost), len(problem.demand)
        cost = problem.cost / np.median(problem.cost)
        self.cheapest = np.full(pairs, np.inf)
        np.minimum.at(self.cheapest, self.pair_of_link, cost)

        self.highs = highs = highspy.Highs()
        highs.setOptionValue("output_flag", False)
        highs.setOptionValue("presolve", "off")
        highs.setOptionValue("simplex_strategy", 4)  # primal, which new columns leave feasible
        lower = np.concatenate([np.full(pairs, -np.inf), np.zeros(demands)])
        nothing = np.zeros(0, np.int32)
        highs.addRows(len(lower), lower, np.zeros(len(lower)), 0, nothing, nothing, np.zeros(0))
        demand_rows = np.arange(pairs, pairs + demands, dtype=np.int32)
        highs.addCol(0.0, 0.0, most / self.unit, demands, demand_rows, -problem.demand)
        # A path pays for the cheapest link of each pair, and a link for what it costs beyond that.
        extra = cost - self.cheapest[self.pair_of_link]
        rows = [(pair,) for pair in self.pair_of_link.tolist()]
        self._add_columns(extra, problem.capacity / self.unit, rows, -1.0)
        self.first_path = 1 + links

    def _add_columns(self, cost: Array, upper: Array, rows: list[tuple], value: float) -> None:
        starts = np.cumsum([0, *map(len, rows)], dtype=np.int32)
        entries = np.concatenate(rows).astype(np.int32)
        values = np.full(len(entries), value)
        self.highs.addCols(
            len(rows), cost, 0 * cost, upper, len(entries), starts[:-1], entries, values
        )

    def solve(self) -> tuple[csr_array, float]:
        """Return the (L, K) flows and the total traffic that they carry."""
        duals = np.append(np.zeros(len(self.pairs)), np.full(len(self.problem.demand), np.inf))
        self._add_paths(duals)
        for price in _PRICES:
            self.highs.changeColCost(0, -price * max(1.0, self.cheapest.max() / 1e3))
            while self._add_paths(self._optimise()):
                pass
        values = np.array(self.highs.getSolution().col_value) * self.unit
        if not 0 < values[0] < np.inf:
            raise UnsolvedError("HiGHS found no flow for mcf-prob")
        return self._flows(values)

    def _optimise(self) -> Array:
        self.highs.run()
        status = self.highs.getModelStatus()
        if status != highspy.HighsModelStatus.kOptimal:
            raise UnsolvedError(
                f"HiGHS could not solve the flow problem of mcf-prob: {status.name}"
            )
        return np.array(self.highs.getSolution().row_dual)

    def _add_paths(self, duals: Array) -> bool:
        """Add each demand's cheapest path under the duals, if it would help."""
        problem, pairs, devices = self.problem, len(self.pairs), self.devices
        lengths = self.cheapest + np.maximum(-duals[:pairs], 0.0)
        graph = csr_array((lengths, self.pairs.T), shape=(devices, devices))
        distance, previous = dijkstra(graph, indices=problem.source, return_predecessors=True)
        best = distance[np.arange(len(distance)), problem.target]
        new = []
        for demand in np.flatnonzero(best < duals[pairs:] * (1 - _TOLERANCE)).tolist():
            rows, device = [pairs + demand], problem.target.item(demand)
            while (before := previous.item(demand, device)) >= 0:
                rows.append(self.pair_index[before, device])
                device = before
            if tuple(rows) not in self.paths:
                new.append(tuple(rows))
        if new:
            self.paths.update(dict.fromkeys(new))
            cost = np.array([self.cheapest[list(rows[1:])].sum() for rows in new])
            self._add_columns(cost, np.full(len(new), np.inf), new, 1.0)
        return bool(new)

    def _flows(self, values: Array) -> tuple[csr_array, float]:
        pairs, problem = len(self.pairs), self.problem
        by_pair = np.zeros((pairs, len(problem.demand)))
        for rows, amount in zip(self.paths, values[self.first_path :], strict=True):
            if amount > _TOLERANCE * self.unit * problem.demand[rows[0] - pairs]:
                by_pair[list(rows[1:]), rows[0] - pairs] += amount
        # A pair's load fills its links from the cheapest up.
        load = by_pair.sum(axis=1)
        left, share = load.copy(), np.zeros(len(problem.cost))
        for link in np.argsort(problem.cost, kind="stable").tolist():
            pair = self.pair_of_link[link]
            if left[pair] > _TOLERANCE * load[pair]:
                share[link] = min(left[pair], problem.capacity[link]) / load[pair]
                left[pair] -= problem.capacity[link]
        return csr_array(by_pair[self.pair_of_link] * share[:, None]), float(values[0])
