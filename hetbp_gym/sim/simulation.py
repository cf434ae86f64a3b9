"""A running episode: compiled phases, with pauses wherever Python has work to do."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from hetbp_gym.checks import Array
from hetbp_gym.scenario.network import Network
from hetbp_gym.scenario.scenario import Scenario
from hetbp_gym.sim.arrays import NOW, PAUSE, PHASES, RUN, Pool, Rules, State
from hetbp_gym.sim.bias import inverse_rate_weights, shortest_path_bias
from hetbp_gym.sim.forwarding import forwarding_table
from hetbp_gym.sim.graph import LayeredGraph
from hetbp_gym.sim.handle import new_handle, pool_of
from hetbp_gym.sim.result import Result, summarise
from hetbp_gym.sim.slot import advance
from hetbp_gym.sim.state import initial_state

# Compiled code cannot be interrupted, so it returns at least this often for Ctrl-C.
_LONGEST_RUN = 1000 * PHASES


class NoRouteWarning(UserWarning):
    """A flow cannot reach its destination."""


@dataclass(frozen=True)
class Plan:
    """A policy as the simulator needs it."""

    graph: Callable[[Network], LayeredGraph]
    rules: Rules
    bias: Callable[["Simulation"], Array]  # gives (L,) link weights or the (S, C) bias itself
    # By phase. A hook runs as its phase is due, and returns True if it did that phase's work.
    hooks: Mapping[int, Callable[["Simulation"], bool | None]]
    after_bias: tuple[Callable[["Simulation"], None], ...] = ()
    # Under FORWARDING: the (L, C) share of each commodity that a device sends over each link.
    routes: Callable[[Scenario, LayeredGraph], csr_array] | None = None


class Simulation:
    """One scenario under one plan. It can stop before any phase, and can be copied or pickled."""

    def __init__(self, scenario: Scenario, plan: Plan) -> None:
        self.scenario = scenario
        self.plan = plan
        self.graph = plan.graph(scenario.network)
        self.end = scenario.slots * PHASES
        self.bias_due = 0  # the position of the next refresh
        self.bias_scale: Array | None = None  # (L,) rescales link weights at a refresh
        self.link_weights = np.zeros(0)  # (L,) δ_e behind the current bias
        self.memo: dict[str, Any] = {}  # what stages have derived from the current bias and graph
        self._attach(initial_state(scenario, self.graph, plan.rules), np.zeros(1, RUN))

    def _attach(self, state: State, pool: Pool) -> None:
        self.state = state
        self.handle = new_handle(state, pool)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "handle": pool_of(self.handle)}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        self.__dict__.update(saved)
        self._attach(saved["state"], saved["handle"])

    @property
    def position(self) -> int:
        return self.state.clock.item(NOW)

    @property
    def slot(self) -> int:
        return self.position // PHASES

    def enable_steering(self, *names: str) -> None:
        """Allocate the named arrays of `state.steering`, with values that change nothing."""
        table, steering = self.state.queues.bias.shape, self.state.steering
        neutral = {
            "preference": (table, 0.0),
            "commodity_scale": (table, 1.0),
            "link_scale": (self.graph.num_links, 1.0),
        }
        added = {
            name: np.full(*neutral[name]) for name in names if not len(getattr(steering, name))
        }
        state = self.state._replace(steering=steering._replace(**added))
        self._attach(state, pool_of(self.handle))

    def run_to(self, stop: int) -> None:
        """Run every phase before position `stop`."""
        clock = self.state.clock
        while (now := clock.item(NOW)) < stop:
            if now >= clock.item(PAUSE):
                self._do_python_work(now)
            advance(self.handle, min(stop, clock.item(PAUSE)))

    def _do_python_work(self, now: int) -> None:
        if now == self.bias_due:
            self._refresh_bias()
        hooks = self.plan.hooks
        hook = hooks.get(now % PHASES)
        if hook is not None and hook(self):
            self.state.clock[NOW] = now + 1
        pause = min(self.bias_due, self.end, now + _LONGEST_RUN)
        for phase in hooks:
            pause = min(pause, now + 1 + (phase - now - 1) % PHASES)
        self.state.clock[PAUSE] = pause

    def _refresh_bias(self) -> None:
        bias = self.plan.bias(self)
        if bias.ndim == 1:
            self.link_weights = bias if self.bias_scale is None else bias * self.bias_scale
            destinations, switching = self.scenario.destinations, self.plan.rules.switching
            bias = shortest_path_bias(self.graph, self.link_weights, destinations, switching)
        elif self.bias_scale is not None:
            raise ValueError(
                "control='bias' rescales link weights, but this policy's bias stage returns a table"
            )
        else:
            self.link_weights = inverse_rate_weights(self.graph.long_term_rate)
        if self.position == 0:
            self._warn_of_missing_routes(bias)
        queues = self.state.queues
        queues.bias[:] = bias
        np.add(queues.backlog, bias, out=queues.biased)
        self.memo = {}
        for update in self.plan.after_bias:
            update(self)
        if self.plan.routes is not None:
            shares = self.plan.routes(self.scenario, self.graph)
            routes = forwarding_table(self.graph, shares, self.state.routes.stream)
            self._attach(self.state._replace(routes=routes), pool_of(self.handle))
        period = self.scenario.bias_period
        self.bias_due = self.end if period is None else self.position + period * PHASES

    def _warn_of_missing_routes(self, bias: Array) -> None:
        scenario, graph = self.scenario, self.graph
        if not bias.any():  # an all-zero bias knows nothing of routes
            bias = shortest_path_bias(graph, np.ones(graph.num_links), scenario.destinations)
        by_device = bias.reshape(graph.num_devices, graph.num_layers, bias.shape[1])
        distance = by_device[scenario.flow_source, :, scenario.flow_commodity].min(axis=1)
        names = [scenario.flows[flow].name for flow in np.flatnonzero(np.isinf(distance))]
        if names:
            warnings.warn(
                f"no route for flow {', '.join(names)}; such packets count as undelivered",
                NoRouteWarning,
                stacklevel=2,
            )

    def result(self) -> Result:
        return summarise(self.scenario, self.state, self.slot)
