"""A running episode, which alternates between compiled code and Python.

A slot consists of `PHASES` phases, and an episode's position is slot × PHASES + phase. Compiled
code runs the phases until the next position at which Python has work to do: calling a user's stage,
refreshing the bias, or changing the network.
"""

import copy
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from scipy.sparse import csr_array

from hetbp_gym.checks import Array
from hetbp_gym.compiling import Handle, new_handle, pool_of
from hetbp_gym.scenario.scenario import Scenario
from hetbp_gym.scenario.timeline import Timeline
from hetbp_gym.sim.channel.redrawn import Future
from hetbp_gym.sim.data.layered_graph import LayeredGraph
from hetbp_gym.sim.data.layout import NOW, PAUSE, PHASES, RUN, TRANSMIT, Pool, State, Steering
from hetbp_gym.sim.data.queues import rebuild_biased
from hetbp_gym.sim.data.trace import events_of
from hetbp_gym.sim.driver import network_changes
from hetbp_gym.sim.driver.allocation import UNLIMITED, cargo_for, initial_state, neutral_steering
from hetbp_gym.sim.driver.network_changes import carry, places_in
from hetbp_gym.sim.driver.plan import Plan, kernels_of, link_program
from hetbp_gym.sim.driver.reception import run_reception
from hetbp_gym.sim.driver.result import Result, summarise
from hetbp_gym.sim.driver.trace_table import Trace
from hetbp_gym.sim.stages.bias import inverse_rate_weights, shortest_path_bias, usable_virtual
from hetbp_gym.sim.stages.forwarding import forwarding_table
from hetbp_gym.sim.stages.joint_queues import follow_bias
from hetbp_gym.sim.stages.slot import advance
from hetbp_gym.sim.stages.slow_radios import keep_fractions, mark_slow_radios, never_sends
from hetbp_gym.sim.stages.switching import assign_modalities, enter_layers
from hetbp_gym.user_models.memory import Memories

# Compiled code cannot be interrupted, so it returns at least this often for Ctrl-C.
_LONGEST_RUN = 250 * PHASES
_HEARD_AS = {"heard": "biased", "heard_backlog": "backlog", "heard_held": "held"}


class NoRouteWarning(UserWarning):
    """A flow cannot reach its destination, so its packets count as undelivered.

    The warning is also given if the flow's shortest path has a link whose rate is rounded to 0 in
    every slot.
    """


Derived = TypeVar("Derived")


class Memo:
    """A cache of values that are derived from a simulation. Replacing it clears the cache."""

    def __init__(self) -> None:
        self._values: dict[Callable[..., Any], Any] = {}

    def of(self, derive: Callable[["Simulation"], Derived], simulation: "Simulation") -> Derived:
        """Return `derive(simulation)`, computing it only at the first call."""
        if derive not in self._values:
            self._values[derive] = derive(simulation)
        return self._values[derive]

    def __copy__(self) -> "Memo":
        twin = Memo()
        twin._values.update(self._values)
        return twin


class Simulation:
    """One scenario under one plan. It can stop before any phase, and can be copied or pickled."""

    future: Future | None = None  # in a fork
    asking: int | str | None = None  # the phase whose hook is running, or "bias"

    def __init__(self, scenario: Scenario, plan: Plan, quiet: bool = False) -> None:
        plan = plan.for_scenario(scenario)
        self.quiet = quiet  # warnings are only counted
        self.warned: Counter[type[Warning]] = Counter()
        self.scenario = scenario
        self.plan = plan
        self.graph = plan.graph(scenario.network)
        self.end = scenario.slots * PHASES
        self.bias_due = 0  # the position of the next refresh
        self.change_due = self.end + 1  # the position at which the network next changes
        self.bias_scale: Array | None = None  # (L,) rescales link lengths at a refresh
        # (2, L) δ_e behind the bias, for large and for small commodities
        self.link_weights = np.tile(inverse_rate_weights(self.graph.long_term_rate), (2, 1))
        self._virtual: Array | None = None
        self._exchanging = False  # the bias spreads between neighbours
        # Caches for other modules. The first is cleared when the bias or the graph changes, and
        # the second only when the bias is refreshed.
        self.until_change, self.until_refresh = Memo(), Memo()
        self._routed: tuple[LayeredGraph, csr_array] | None = None  # the last refresh's routes
        self.controller_due = 0 if plan.controller else self.end + 1
        models = plan.models if scenario.reception is None else (*plan.models, scenario.reception)
        self.memories = Memories(seed=scenario.seed, models=models)
        self.rounds_asked: list[tuple[int, Array]] = []  # of each `SlotState.lgs`, with its links
        self._controller = plan.controller() if plan.controller else None
        self.timeline: Timeline | None = None
        self._attach(initial_state(scenario, self.graph, plan), np.zeros(1, RUN))
        if scenario.dynamics is not None:
            self.timeline = Timeline(scenario.network, scenario.dynamics, scenario.seed)
            self._change_network(self.timeline)
        elif mark_slow_radios(
            self.state.channel, self.handle, scenario, self.graph, range(scenario.slots)
        ):
            self._attach(self.state, pool_of(self.handle))  # adds the kernel for slow radios

    def _attach(self, state: State, pool: Pool) -> None:
        self.state, self.handle = state, self._linked(state, pool)

    def make_room_for(self, loads: int) -> None:
        """Enlarge `Cargo`, if necessary, to hold this many pairs of a link and a commodity."""
        if loads > len(self.state.cargo.packets):
            self._attach(self.state._replace(cargo=cargo_for(2 * loads)), pool_of(self.handle))

    def _linked(self, state: State, pool: Pool) -> Handle:
        handle = new_handle(state, pool)
        link_program(state.program, kernels_of(self.plan, state), handle)
        return handle

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "handle": pool_of(self.handle)}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        self.__dict__.update(saved)
        self._attach(saved["state"], saved["handle"])

    def rehearsal(self) -> "Simulation":
        """Return a cheap copy on which this slot's stages can be tried, without transmitting."""
        state, twin = self.state, object.__new__(Simulation)
        twin.__dict__.update(self.__dict__)
        changing = {name: _copied(getattr(state, name)) for name in ("traffic", "offers")}
        steering = neutral_steering(
            self.graph, len(self.scenario.destinations), Steering._fields[:3]
        )
        queues = _copied(state.queues)._replace(siloed=False)  # no packet really moves
        for heard, own in _HEARD_AS.items():
            if getattr(state.queues, heard) is getattr(state.queues, own):
                queues = queues._replace(**{heard: getattr(queues, own)})
        kernels = (
            assign_modalities if each is enter_layers else each for each in self.plan.kernels
        )
        twin.plan = replace(self.plan, kernels=tuple(kernels))
        changing |= {"clock": state.clock.copy(), "program": state.program.copy()}
        state = state._replace(queues=queues, steering=steering, **changing)
        twin._attach(state, pool_of(self.handle))
        return twin

    @property
    def position(self) -> int:
        """The next phase to run, as slot × PHASES + phase."""
        return self.state.clock.item(NOW)

    @property
    def slot(self) -> int:
        """The current slot, counted from 0."""
        return self.position // PHASES

    def run_to(self, stop: int) -> None:
        """Run every phase before position `stop`. The network changes as each slot is reached."""
        clock = self.state.clock
        while (now := clock.item(NOW)) < stop:
            if now >= clock.item(PAUSE):
                self._do_python_work(now)
            advance(self.handle, min(stop, clock.item(PAUSE)))
            if self.timeline is not None and clock.item(NOW) == self.change_due:
                self._change_network(self.timeline)

    def _do_python_work(self, now: int) -> None:
        if self._controller is not None and now == self.controller_due:
            self.controller_due = self._controller(self)
        if now == self.bias_due:
            self.asking = "bias"
            self._refresh_bias()
        hooks, self.asking = self.plan.hooks, now % PHASES
        if self.scenario.reception is not None:
            hooks = {**hooks, TRANSMIT: run_reception}
        hook = hooks.get(now % PHASES)
        if hook is not None and hook(self):
            self.state.clock[NOW] = now + 1
        self.asking = None
        pause = min(
            self.bias_due, self.change_due, self.controller_due, now + _LONGEST_RUN, self.end
        )
        for phase in hooks:
            pause = min(pause, now + 1 + (phase - now - 1) % PHASES)
        self.state.clock[PAUSE] = pause

    def _change_network(self, timeline: Timeline) -> None:
        """Move to the network of this slot. The bias and the routes stay as they were."""
        old, scenario = self.graph, self.scenario
        graph = self.plan.graph(timeline.network_at(self.slot))
        if self.plan.routes is not None:
            network_changes.recall(self.handle, np.flatnonzero(places_in(graph, old) < 0))
        if timeline.dynamics.on_failure == "drop":
            network_changes.drop_everything(self.handle, np.flatnonzero(timeline.failed))
            room = scenario.buffer or UNLIMITED
            self.state.queues.capacity[:] = np.where(timeline.failed, 0, room)
        places = places_in(old, graph)
        state = network_changes.moved_state(self.state, scenario, graph, places)
        unforked = None  # a fork's slow radios are those of the scenario's own channel
        if self.future is not None:
            unforked = new_handle(state, pool_of(self.handle))
            state = state._replace(channel=self.future.carried_to(graph, state.channel))
        steered = {"link_scale", "pair_scale", "power_scale"}.intersection(self.plan.steering)
        held = {name: carry(getattr(state.steering, name), places, 1.0) for name in steered}
        state = state._replace(steering=state.steering._replace(**held))
        papers = inverse_rate_weights(graph.long_term_rate)
        weights = np.stack([carry(each, places, papers) for each in self.link_weights])
        scale = None if self.bias_scale is None else carry(self.bias_scale, places, 1.0)
        state = self._exchanged(state, graph, weights)
        handle = self._linked(state, pool_of(self.handle))
        upcoming = int(min(timeline.next_change(self.slot), scenario.slots))
        slots = range(self.slot, upcoming)
        if mark_slow_radios(state.channel, unforked or handle, scenario, graph, slots):
            keep_fractions(self.state, state)
            handle = self._linked(state, pool_of(self.handle))
        # No call comes between these, so Ctrl-C cannot leave a mix of two graphs' arrays.
        self.graph, self.state, self.handle = graph, state, handle
        self.link_weights, self.bias_scale, self.until_change = weights, scale, Memo()
        self.change_due = upcoming * PHASES if upcoming < scenario.slots else self.end + 1
        if self.position != self.bias_due or self.plan.is_joint:  # the bias stage may see offers
            self._derive()

    def _refresh_bias(self) -> None:
        scenario, graph = self.scenario, self.graph
        weights, self._virtual, table = self.plan.bias(self)
        if weights is not None:
            scale = 1.0 if self.bias_scale is None else self.bias_scale
            self.link_weights = np.ascontiguousarray(weights * scale)
        elif self.bias_scale is not None:
            raise ValueError(
                "control='bias' rescales link lengths, but this policy's bias stage returns a table"
            )
        self._exchanging = table is None and len(self.state.control.draft) > 0
        if self.position == 0 or not self._exchanging:
            self._set_bias(self._shortest_paths() if table is None else table)
        if self._exchanging:
            state = self._exchanged(self.state, graph, self.link_weights)
            self._attach(state, pool_of(self.handle))
        self.until_refresh = Memo()
        if self.plan.routes is not None:
            self._routed = graph, self.plan.routes(scenario, graph)
        self._derive()
        period = scenario.bias_period
        self.bias_due = self.change_due if period is None else self.position + period * PHASES

    def _shortest_paths(self) -> Array:
        def towards(destinations: Array, weights: Array) -> Array:
            switching = self.plan.switching
            return shortest_path_bias(self.graph, weights, destinations, switching, self._virtual)

        destinations, small = self.scenario.destinations, self.state.control.is_small
        if np.array_equal(*self.link_weights):
            return towards(destinations, self.link_weights[0])
        bias = np.empty(self.state.queues.bias.shape)
        for chosen, weights in zip((~small, small), self.link_weights, strict=True):
            bias[:, chosen] = towards(destinations[chosen], weights)
        return bias

    def _set_bias(self, bias: Array) -> None:
        queues, control = self.state.queues, self.state.control
        queues.bias[:], control.spreading[0] = bias, False
        rebuild_biased(queues)
        if self.position == 0:
            self._warn_of_missing_routes(bias)
            self._warn_of_silent_links()
            control.past_biased[:] = queues.heard[:] = queues.biased

    def _exchanged(self, state: State, graph: LayeredGraph, weights: Array) -> State:
        """Return `state` with these link lengths, if neighbours compute the bias by exchanges."""
        if not self._exchanging:
            return state
        control = state.control._replace(
            spreading=np.ones(1, bool),
            weights=weights,
            virtual=usable_virtual(graph, self.plan.switching, self._virtual),
        )
        return state._replace(control=control)

    def _derive(self) -> None:
        """Recompute what depends on the bias and the graph, such as the forwarding table."""
        self.until_change = Memo()
        if self.plan.is_joint:
            follow_bias(self.handle, self.link_weights, self.graph.max_rate)
        if self._routed is not None:
            routed_graph, shares = self._routed
            places = places_in(self.graph, routed_graph)
            routes = forwarding_table(self.graph, shares, places, self.state.routes.stream)
            self._attach(self.state._replace(routes=routes), pool_of(self.handle))

    def _warn_of_missing_routes(self, bias: Array) -> None:
        scenario, graph = self.scenario, self.graph
        # An all-zero bias knows nothing of routes, and an outage at slot 0 hides some for a time.
        if not bias.any() or self.timeline is not None:
            graph = self.plan.graph(scenario.network)
            weights, switching = np.ones(graph.num_links), self.plan.switching
            bias = shortest_path_bias(graph, weights, scenario.destinations, switching)
        if names := self._flow_names(np.isinf(self._from_sources(bias))):
            lost = f"no route for flow {names}; such packets count as undelivered"
            self.warn(lost, NoRouteWarning)

    def _warn_of_silent_links(self) -> None:
        silent = never_sends(self.state.channel)
        if not silent.any():
            return
        graph, destinations = self.graph, self.scenario.destinations
        weights = inverse_rate_weights(graph.long_term_rate)
        believed, usable = (
            self._from_sources(shortest_path_bias(graph, each, destinations, self.plan.switching))
            for each in (weights, np.where(silent, np.inf, weights))
        )
        if names := self._flow_names(usable > believed):
            self.warn(
                f"the shortest path of flow {names} has a link whose rate is rounded to 0 in every "
                "slot. With fading='mean-keeping', such a link carries its mean rate",
                NoRouteWarning,
            )

    def _from_sources(self, bias: Array) -> Array:
        """(F,) the distance from each flow's source to its destination."""
        by_device = bias.reshape(self.graph.num_devices, self.graph.num_layers, bias.shape[1])
        return by_device[self.scenario.flow_source, :, self.scenario.flow_commodity].min(axis=1)

    def _flow_names(self, chosen: Array) -> str:
        return ", ".join(self.scenario.flows[flow].name for flow in np.flatnonzero(chosen))

    def warn(self, message: str, category: type[Warning]) -> None:
        """Count a warning, and give it unless the episode is quiet.

        The episode keeps its own count because Python's warning filters are shared by all threads.
        """
        self.warned[category] += 1
        if not self.quiet:
            warnings.warn(message, category, stacklevel=3)

    def result(self) -> Result:
        """Return the measures of the slots that have been completed."""
        result = summarise(self.scenario, self.state, self.slot)
        if not self.scenario.trace:
            return result
        trace = Trace.of(events_of(self.handle), self.scenario, self.graph.layer_names)
        return replace(result, _trace=trace)


def _copied(arrays: Any) -> Any:
    return arrays._make(copy.copy(part) for part in arrays)
