"""`bounds`, which gives an upper bound on a scenario's goodput and a lower bound on its delay."""

import math
from functools import cached_property

import numpy as np
from scipy.sparse import csc_array

from hetbp_gym import checks
from hetbp_gym.bounding.hindsight import Hindsight
from hetbp_gym.bounding.prices import FlowProgram, path_costs
from hetbp_gym.bounding.schedules import cliques_of, heaviest_schedule, schedule_bounds
from hetbp_gym.bounding.tolls import TollRoads
from hetbp_gym.checks import Array
from hetbp_gym.scenario.scenario import Scenario

_EXACT_LINKS, _EXACT_ROUNDS = 400, 300
# The budgets are numbers of operations, so that a bound does not depend on the machine's speed.
_ROUNDS, _MOST_ROUND_WORK, _MOST_SLOT_WORK = 30, 1e7, 4e6
_ROUNDING = 1e-9


class Bounds:
    """The goodput and the delay that no policy can pass in one scenario, as `bounds` returns them.

    Each bound is computed when it is first read, which takes seconds at 100 devices.

    Args:
        scenario: The scenario. The bounds are for its own arrivals and fading.
    """

    def __init__(self, scenario: Scenario) -> None:
        self._episode = episode = Hindsight.of(scenario)
        self._packets = episode.arrivals.sum(axis=0)
        steady = (episode.rates == episode.rates[0]).all()
        self._exact = bool(steady and episode.graph.num_links <= _EXACT_LINKS)
        self._hops = path_costs(episode, np.ones(episode.graph.num_links))

    def __repr__(self) -> str:
        return f"Bounds(goodput={self.goodput:.4g}, delay={self.delay:.4g})"

    @cached_property
    def goodput(self) -> float:
        """An upper bound on `Result.goodput`, in packets per slot."""
        slots = self._episode.scenario.slots
        alone = self._delivered_alone[-1] / slots
        if not alone.any():
            return 0.0
        costs, supply = self._market(alone, np.ones(len(alone)), slots, _ROUNDS)
        most = _most_value(np.ones(len(alone)), costs, alone[None], supply.mean(keepdims=True))
        return most.item() * (1 + _ROUNDING)

    @cached_property
    def delay(self) -> float:
        """A lower bound on `Result.delay`, in slots, or NaN if no packets arrive.

        It can lie well below the least delay that is possible, above all under light traffic.
        """
        if not self._packets.any():
            return math.nan
        by_tolls = TollRoads(self._episode, self._cliques).least_delay()
        return max(by_tolls, self._delay_by_prices()) * (1 - _ROUNDING)

    def _delay_by_prices(self) -> float:
        """Bound the delay by the most that can have been delivered by each slot.

        This is the better of the two bounds when a long queue stands at one link.
        """
        scenario, arrivals = self._episode.scenario, self._episode.arrivals
        alone = self._delivered_alone
        value, slots = 1 / self._packets.clip(1), scenario.slots
        bursts = [flow.end(slots) for flow in scenario.flows if flow.bursty]
        # The prices are chosen for the demand up to the end of the bursts.
        horizon = max(max(bursts, default=slots), 1)
        served = alone @ value
        if alone[horizon - 1].any():
            scale = np.median(self._packets[self._packets > 0])
            demand = alone[horizon - 1] / horizon
            costs, supply = self._market(demand, value * scale, 4 * horizon, _ROUNDS // 2)
            served = _most_value(value, costs, alone, supply.cumsum())
        waiting = (arrivals.cumsum(axis=0) @ value).sum() - served[:-1].sum()
        # A packet that is injected too late to be delivered counts as T, not just the slots left.
        birth = np.arange(slots)[:, None]
        late = (arrivals * birth * (birth + self._hops > slots)).sum(axis=0) @ value
        return float(waiting + late) / np.count_nonzero(self._packets)

    @cached_property
    def _cliques(self) -> csc_array:
        return cliques_of(self._episode.graph)

    def _market(self, demand: Array, value: Array, slots: int, rounds: int) -> tuple[Array, Array]:
        """Find good link prices for the flows' `demand`, with `value` as a packet's worth.

        Return (F,) the price of each flow's cheapest path, and (T,) the most that the packets sent
        in each slot can pay.
        """
        episode, cliques = self._episode, self._cliques
        program = FlowProgram(episode, cliques, demand, value, self._exact)
        if self._exact:
            prices = program.prices(_EXACT_ROUNDS)
            weight = heaviest_schedule(cliques, prices * episode.rates[0])[1]
            return path_costs(episode, prices), np.full(len(episode.rates), weight)
        links = episode.graph.num_links
        prices = program.prices(max(min(rounds, int(_MOST_ROUND_WORK / links / len(demand))), 3))
        solved = min(slots, 1 + int(_MOST_SLOT_WORK * 20_000 / max(cliques.nnz, 20_000) / links))
        return path_costs(episode, prices), schedule_bounds(cliques, prices, episode.rates, solved)

    @cached_property
    def _delivered_alone(self) -> Array:
        """(T, F) the most that each flow can have delivered by each slot, were it the only one."""
        episode, scenario, graph = self._episode, self._episode.scenario, self._episode.graph
        delivered = np.zeros(episode.arrivals.shape)
        for flow in np.flatnonzero(self._hops <= scenario.slots):
            passed = episode.arrivals[:, flow].cumsum()
            for ends, device, travel in (
                (graph.link_source, scenario.flow_source[flow], 0),
                (graph.link_target, scenario.flow_target[flow], int(self._hops[flow]) - 1),
            ):
                own = np.flatnonzero(ends == device)
                by_radio = (own[graph.link_layer[own] == each] for each in range(graph.num_layers))
                room = sum(episode.rates[:, links].max(axis=1, initial=0) for links in by_radio)
                ready, served = np.pad(passed, (travel, 0))[: len(passed)], np.cumsum(room)
                passed = served + np.minimum.accumulate(ready - served).clip(max=0)
            delivered[:, flow] = passed
        return delivered


def _most_value(value: Array, costs: Array, most: Array, budget: Array) -> Array:
    """Solve a fractional knapsack for each row of `most`, and return the total values.

    A packet of each flow has its (F,) `value` and `costs`. `most` is (rows, F), the packets that
    are available, and `budget` is (rows,).
    """
    total, left = np.zeros(len(budget)), budget.copy()
    for flow in np.argsort(costs / value):
        if costs[flow] < np.inf:
            taken = np.minimum(most[:, flow], left / costs[flow] if costs[flow] else np.inf)
            total, left = total + value[flow] * taken, (left - costs[flow] * taken).clip(0)
    return total


def bounds(scenario: Scenario) -> Bounds:
    """Bound the goodput and the delay that any policy can reach in a scenario.

    The bounds use the scenario's own arrivals and fading, and hold even for a policy that knows
    them in advance. They require the policy to respect the scenario's conflicts. `Pooled` layers do
    not, if they have a radius of their own or if modalities conflict with each other. The manual's
    page "Bounds on delay and goodput" explains the method.

    Args:
        scenario: The scenario to bound.

    Returns:
        A `Bounds`, whose `goodput` is an upper bound in packets per slot, and whose `delay` is a
        lower bound in slots. Each is computed when it is first read.

    Raises:
        ValueError: If slots × (links + 10 × flows) exceeds 100,000,000.

    Example:
        >>> scenario = hb.random_scenario(10, slots=50)
        >>> limit, result = hb.bounds(scenario), hb.simulate(scenario)
        >>> print(limit.delay <= result.delay, limit.goodput >= result.goodput)
        True True
    """
    checks.of_type("the scenario", scenario, Scenario)
    return Bounds(scenario)
