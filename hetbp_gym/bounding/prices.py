"""Link prices for a bound: the duals of a flow program, by column generation over paths.

Any prices give a valid bound, so this only has to find good ones.
"""

from itertools import pairwise

import numpy as np
from scipy.sparse import csc_array, csr_array, eye_array, vstack

from hetbp_gym.bounding.hindsight import Hindsight
from hetbp_gym.bounding.schedules import (
    add_columns,
    add_rows,
    heaviest_schedule,
    new_program,
    solved_duals,
)
from hetbp_gym.checks import Array
from hetbp_gym.policies.routes import next_links_by_rate
from hetbp_gym.sim.stages.bias import distances

# A link that is used rarely can wait for its best slots. So its slots are sorted by rate and cut at
# these fractions, and each part of its airtime has the mean rate of that part.
_SHARES = np.array([0, 0.01, 0.05, 0.2, 0.5, 1])
_GAP = 0.01
# New paths are sought under blends of the latest prices and the best so far, to damp oscillation.
_BLENDS = (1.0, 0.4, 0.1)


def device_costs(episode: Hindsight, prices: Array) -> Array:
    """Return (N, C) the price of the cheapest path to each destination, infinite without one."""
    graph, scenario = episode.graph, episode.scenario
    weights = np.where(episode.rates.any(axis=0), prices, np.inf)
    table = distances(graph.arrays, weights, np.zeros(graph.num_subnodes), scenario.destinations)
    return table[:: graph.num_layers]


def path_costs(episode: Hindsight, prices: Array) -> Array:
    """Return (F,) the price of each flow's cheapest path."""
    scenario = episode.scenario
    return device_costs(episode, prices)[scenario.flow_source, scenario.flow_commodity]


class FlowProgram:
    """The linear program that maximises Σ value · goodput, with each flow limited to `demand`.

    It has a constraint for each flow, then those on airtime, and then one for each link in use.
    The links of a clique share the airtime. If `exact`, whole schedules share it instead, which
    needs constant rates.
    """

    def __init__(
        self, episode: Hindsight, cliques: csc_array, demand: Array, value: Array, exact: bool
    ) -> None:
        self.episode, self.cliques, self.exact = episode, cliques, exact
        self.demand, self.value, self.highs = demand, value, new_program()
        self.highs.setOptionValue("simplex_strategy", 4)  # primal, which new columns leave feasible
        cuts = np.unique(np.ceil(_SHARES * len(episode.rates)).astype(int))
        best_first = np.sort(episode.rates, axis=0)[::-1]
        self.rates = np.array([best_first[low:high].mean(axis=0) for low, high in pairwise(cuts)])
        self.shares, self.usable = np.diff(cuts) / cuts[-1], self.rates[0] > 0
        self.airtime_rows = slice(len(demand), len(demand) + (1 if exact else cliques.shape[0]))
        add_rows(self.highs, np.append(demand, np.ones(self.airtime_rows.stop - len(demand))))
        self.used = np.zeros(0, int)  # the links that have a row, in that order
        self.known: set[tuple[int, ...]] = set()

    def prices(self, rounds: int) -> Array:
        """Return (L,) the best link prices found in at most `rounds` of adding paths."""
        best = np.zeros(len(self.usable)), np.zeros(self.cliques.shape[0])
        least = (self.demand @ self.value).item()
        self._add_paths(best[0])
        for _ in range(rounds):
            latest = self._solve()
            reached, columns = self.highs.getObjectiveValue(), self.highs.getNumCol()
            for blend in _BLENDS:
                prices, tolls = (
                    old + blend * (new - old) for old, new in zip(best, latest, strict=True)
                )
                bound = self._supply(prices, tolls)
                bound += self.demand @ (self.value - path_costs(self.episode, prices)).clip(0)
                if bound < least:
                    best, least = (prices, tolls), bound
                self._add_paths(prices)
            if least - reached <= _GAP * least or self.highs.getNumCol() == columns:
                break
        return best[0]

    def _solve(self) -> tuple[Array, Array]:
        """Solve the program, and return (L,) the link prices and (K,) the cliques' multipliers."""
        duals, prices = solved_duals(self.highs), np.zeros(len(self.usable))
        prices[self.used] = duals[self.airtime_rows.stop :]
        if self.exact:
            return prices, np.zeros(self.cliques.shape[0])
        tolls = duals[self.airtime_rows]
        # Raising a price to this level is free, since the link is still not worth its airtime.
        return np.maximum(prices, tolls @ self.cliques / self.rates[0].clip(1e-9)), tolls

    def _supply(self, prices: Array, tolls: Array) -> float:
        """Bound the mean Σ price · rate of any schedule. If `exact`, add the best as a column."""
        if not self.exact:
            gains = (prices * self.rates - tolls @ self.cliques).clip(0)
            return tolls.sum() + (self.shares @ gains).sum()
        links, weight = heaviest_schedule(self.cliques, prices * self.rates[0])
        if (name := (-1, *links.tolist())) not in self.known:
            self.known.add(name)
            given = -self.rates[0, self.used] * np.isin(self.used, links)
            column = np.concatenate([np.zeros(len(self.demand)), [1], given])
            add_columns(self.highs, np.zeros(1), np.full(1, np.inf), csc_array(column[:, None]))
        return weight

    def _add_paths(self, prices: Array) -> None:
        graph, scenario = self.episode.graph, self.episode.scenario
        # Among paths of equal price, the fastest.
        slowness = 1e-3 / (self.shares @ self.rates).clip(1e-9)
        speed = self.usable / (prices + slowness * self.value.mean())
        onward = next_links_by_rate(graph, scenario.destinations, speed)
        paths = []
        for flow, device in enumerate(scenario.flow_source.tolist()):
            path = [flow]
            while (link := onward.item(scenario.flow_commodity[flow], device)) >= 0:
                path, device = [*path, link], graph.link_target.item(link)
            if len(path) > 1 and tuple(path) not in self.known:
                self.known.add(tuple(path))
                paths.append(path)
        if not paths:
            return
        self._add_links(np.setdiff1d([link for path in paths for link in path[1:]], self.used))
        row = np.zeros(len(self.usable), int)
        row[self.used] = self.airtime_rows.stop + np.arange(len(self.used))
        rows = np.concatenate([[path[0], *row[path[1:]]] for path in paths])
        matrix = csc_array((np.ones(len(rows)), rows, np.cumsum([0, *map(len, paths)])))
        gains = self.value[[path[0] for path in paths]]
        add_columns(self.highs, gains, np.full(len(paths), np.inf), matrix)

    def _add_links(self, links: Array) -> None:
        add_rows(self.highs, np.zeros(len(links)))
        for share, rates in zip(self.shares, self.rates, strict=True) if not self.exact else ():
            blocks = [
                csr_array((len(self.demand), len(links))),
                self.cliques[:, links],
                csr_array((len(self.used), len(links))),
                eye_array(len(links)) * -rates[links],
            ]
            matrix = csc_array(vstack(blocks))
            add_columns(self.highs, np.zeros(len(links)), np.full(len(links), share), matrix)
        self.used = np.append(self.used, links)
