"""What a stage written in Python can read, and the forks on which it can try a decision."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from hetbp_gym import checks
from hetbp_gym.checks import Array
from hetbp_gym.scenario.radio import decibels
from hetbp_gym.scenario.wardens import link_exposure
from hetbp_gym.sim.channel.budget import signal_levels
from hetbp_gym.sim.data.layout import ARRIVE, PAUSE, PHASES, ROUTE, SCHEDULE
from hetbp_gym.sim.data.queues import by_subnode
from hetbp_gym.sim.driver.allocation import UNLIMITED
from hetbp_gym.sim.driver.forks import fork_of
from hetbp_gym.sim.driver.plan import BiasChoice
from hetbp_gym.sim.driver.result import Result
from hetbp_gym.sim.driver.simulation import Simulation
from hetbp_gym.sim.driver.user_schedules import take_schedule
from hetbp_gym.sim.stages.bias import inverse_rate_weights, shortest_path_bias
from hetbp_gym.sim.stages.slot import preview_offers, preview_schedule, reveal_rates

Stage = Callable[["SlotState"], Any]


class SlotState:
    """The state of the network at one stage of one slot, as a stage written in Python receives it.

    You do not create one yourself. A stage gets it as its argument, and an environment returns it
    from `env.unwrapped.slot_state()`. In the shapes, N is the number of devices, M of layers, L of
    links and C of commodities.

    Each array is a copy, so changing it has no effect on the episode. The copy is made when you
    first read it, which must be before the episode continues. A later first read raises a
    `RuntimeError`.

    Args:
        simulation: The running episode, which is internal to the simulator.

    Attributes:
        scenario: The episode's `Scenario`.
        graph: The `LayeredGraph`, with the links, their long-term rates and their conflicts.
        slot: The number of the current slot, counted from 0.

    Example:
        >>> def scheduler(state):
        ...     if state.slot == 0:
        ...         print(state.backlog.shape[:2], len(state.weight) == state.graph.num_links)
        ...     return state.lgs(state.weight)
        >>> result = hb.simulate(hb.random_scenario(20, slots=5), hb.Policy(scheduler=scheduler))
        (20, 3) True
    """

    def __init__(self, simulation: Simulation) -> None:
        self._simulation = simulation
        self._position = simulation.position
        self.scenario = simulation.scenario
        self.graph = simulation.graph
        self.slot = simulation.slot

    @property
    def _live(self) -> Simulation:
        if self._simulation.position != self._position:
            raise RuntimeError("this state's slot has moved on; read its arrays during the call")
        return self._simulation

    def _by_device(self, table: Array) -> Array:
        return table.reshape(self.graph.num_devices, self.graph.num_layers, *table.shape[1:])

    @property
    def destinations(self) -> Array:
        """The index of the device that each commodity is bound for, shape (C,)."""
        return self.scenario.destinations

    @cached_property
    def arrivals(self) -> Array:
        """The new packets of each commodity at each device, shape (N, C).

        These are the packets that the modality stage has yet to assign to a radio, so the array is
        zero in the later stages.
        """
        table = np.zeros((self.graph.num_devices, len(self.destinations)), np.int64)
        sources = (self.scenario.flow_source, self.scenario.flow_commodity)
        np.add.at(table, sources, self._live.state.traffic.arrivals)
        return table

    @cached_property
    def backlog(self) -> Array:
        """The backlog q, in packets, of each commodity on each subnode, shape (N, M, C)."""
        return self._by_device(self._live.state.queues.backlog.astype(np.int64))

    @cached_property
    def bias(self) -> Array:
        """The bias B, shape (N, M, C). It is infinite where there is no route."""
        return self._by_device(self._live.state.queues.bias.copy())

    @cached_property
    def biased_backlog(self) -> Array:
        """The biased backlog U = q + B, shape (N, M, C)."""
        queues = self._live.state.queues
        return self._by_device(by_subnode(queues, queues.biased))

    @cached_property
    def heard_backlog(self) -> Array:
        """The backlog as each device's neighbours know it, shape (N, M, C).

        It equals `backlog` unless the scenario's `ControlCost` has a `queue_delay`.
        """
        return self._by_device(self._live.state.queues.heard_backlog.astype(np.int64))

    @property
    def is_small(self) -> Array:
        """Whether each commodity has little traffic, shape (C,).

        A commodity is small if the rates of its flows add up to less than a sixth of the mean link
        rate. A bias stage can give such commodities their own link lengths.
        """
        return self._live.state.control.is_small.copy()

    @cached_property
    def rate(self) -> Array:
        """The packets that each link can carry in this slot, shape (L,)."""
        reveal_rates(self._live.handle)
        return self._live.state.channel.rate.astype(np.int64)

    @cached_property
    def virtual_rate(self) -> Array:
        """The packets that a virtual link into each subnode can carry now, shape (N, M)."""
        reveal_rates(self._live.handle)
        return self._by_device(self._live.state.channel.virtual_rate.astype(np.int64))

    @cached_property
    def link_backlog(self) -> Array:
        """The backlog of each commodity on each link's sending subnode, shape (L, C)."""
        return self._live.state.queues.backlog[self.graph.link_sender].astype(np.int64)

    @cached_property
    def forwarded(self) -> Array:
        """The packets in each link's own queue, shape (L,).

        Only policies that forward by a table, such as `sp-only`, have such queues. `backlog` does
        not include their packets.
        """
        return self._live.state.queues.link_backlog.copy()

    @cached_property
    def pressure(self) -> Array:
        """The pressure of each commodity on each link, shape (L, C).

        It is the sender's biased backlog minus the receiver's, as the sender knows it. It is minus
        infinity where either has no route, and can be positive even if no packet waits.
        """
        queues = self._live.state.queues
        own, heard = by_subnode(queues, queues.biased), by_subnode(queues, queues.heard)
        with np.errstate(invalid="ignore"):
            pressure = own[self.graph.link_sender] - heard[self.graph.link_receiver]
        return np.where(np.isfinite(pressure), pressure, -np.inf)

    @cached_property
    def commodity(self) -> Array:
        """The commodity that each link offers, or -1 if it has no offer, shape (L,).

        Until the routing stage has run, `commodity`, `offer` and `weight` show what the built-in
        routing stage would choose with the current backlogs.
        """
        return self._by_link("commodity", -1)

    @cached_property
    def offer(self) -> Array:
        """The packets that each link will send if it is scheduled, shape (L,)."""
        return self._by_link("packets", 0)

    @cached_property
    def weight(self) -> Array:
        """The weight of each link's offer, or 0 if it has none, shape (L,)."""
        return self._by_link("weight", 0.0)

    @cached_property
    def scheduled(self) -> Array:
        """Whether each link transmits in this slot, shape (L,). Only a power stage can read it."""
        if self._position % PHASES <= SCHEDULE:
            raise ValueError("state.scheduled is not known before the scheduler has run")
        return self._by_link("scheduled", False)

    @property
    def snr_db(self) -> Array:
        """Each link's SNR in this slot, in dB, with fading and at full power, shape (L,).

        It needs a link budget. `graph.network.mean_snr_db` has the gains between any two devices.
        """
        return self._signal_levels[0]

    @property
    def needed_db(self) -> Array:
        """The SINR, in dB, that each link needs to deliver its offer, shape (L,).

        It needs a link budget. It is minus infinity for a link without an offer.
        """
        return self._signal_levels[1]

    @cached_property
    def _signal_levels(self) -> Array:
        if self.scenario.radio is None or len(self.graph.radios) > 1:
            raise ValueError(
                "snr_db and needed_db need a link budget, and radios that are not pooled"
            )
        return decibels(signal_levels(self._live.handle, self.offer, self.slot))

    @cached_property
    def warden_exposure(self) -> Array:
        """The exposure of a slot in which each link sends alone at full power, shape (L,).

        It is summed over the scenario's wardens, and so is 0 if there are none.
        """
        return self.graph.over_radios(link_exposure(self.scenario.wardens, self.graph.network))

    def _offering_links(self) -> Array:
        if self._position % PHASES <= ROUTE:
            preview_offers(self._live.handle)
        offers = self._live.state.offers
        return offers.link[: offers.size[0]]

    def _by_link(self, name: str, default: float) -> Array:
        links = self._offering_links()
        values = np.full(self.graph.num_links, default)
        values[links] = getattr(self._live.state.offers, name)[: len(links)]
        return values

    def lgs(self, weights: Array) -> Array:
        """Run the local greedy scheduler (LGS) on weights of your choice.

        Only links with an offer and a positive weight can be chosen. If there are negative weights
        and no positive one, it warns, since nothing would be sent. Under a `ControlCost`, the
        rounds of every call by a stage are charged. The policy's `sinr_test` applies too.

        Args:
            weights: A finite weight for each link, shape (L,).

        Returns:
            The indices of the chosen links, which do not conflict. A scheduler can return them.

        Raises:
            ValueError: Under joint control, which has no separate scheduler.
        """
        if self._live.plan.is_joint:
            raise ValueError("joint control does its own scheduling, so there is no state.lgs")
        weights = checks.finite_array("weights", weights, (self.graph.num_links,))
        links, state = self._offering_links(), self._live.state
        warn_if_all_negative("state.lgs", weights[links])
        offers, rounds = state.offers, state.control.rounds
        own, before = offers.weight[: len(links)].copy(), rounds.item()
        schedule = offers.scheduled[: len(links)].copy()  # a power stage must not change it
        offers.weight[: len(links)] = weights[links]
        preview_schedule(self._live.handle)
        chosen = links[offers.scheduled[: len(links)]].astype(np.int64)
        if state.control.round_airtime or state.control.most_rounds:
            self._live.rounds_asked.append((rounds.item() - before, chosen.copy()))
        offers.weight[: len(links)], rounds[0] = own, before
        offers.scheduled[: len(links)] = schedule
        return chosen

    def fork(self, seed: int | None) -> "Fork":
        """Return a copy of the episode on which to simulate a possible future.

        The fork has the same queues, current rates and history. It follows this episode's policy,
        except that the stage which calls this method is replaced by the reference's. No action of
        an environment applies to it. The original episode is not changed.

        Args:
            seed: The seed of all later random events. Forks with the same seed share their future.
                `None` keeps the true future, which no real device could know.

        Returns:
            A state whose method `run` simulates further slots.
        """
        return Fork.of(self._live, seed)

    @property
    def edge_weights(self) -> Array:
        """The length δ of each link in the reference's shortest paths, shape (L,).

        It is the mean rate times the largest rate, divided by the link's own long-term rate.
        """
        return inverse_rate_weights(self.graph.long_term_rate)

    def distances(self, weights: Array) -> Array:
        """Return the bias that given link lengths would produce.

        Args:
            weights: The length of each physical link, shape (L,). It must not be negative, and
                infinity excludes a link. Virtual links keep the reference's lengths.

        Returns:
            The shortest distance from each subnode to each destination, shape (N, M, C).
        """
        weights = checks.lengths("weights", weights, (self.graph.num_links,))
        return self._by_device(shortest_path_bias(self.graph, weights, self.destinations))


class Fork(SlotState):
    """The state of a copy of an episode, which `run` moves forward. `SlotState.fork` returns one.

    It has all the attributes of a `SlotState`, and can itself be forked.

    Args:
        simulation: The copied episode, which is internal to the simulator.

    Example:
        >>> import gymnasium as gym
        >>> env = gym.make("HetMuNet-v0", num_devices=20)
        >>> _ = env.reset(seed=0)
        >>> state = env.unwrapped.slot_state()
        >>> fork = state.fork(seed=1)
        >>> result = fork.run(10, schedule=state.lgs(state.weight))
        >>> state.slot, fork.slot
        (0, 10)
    """

    @classmethod
    def of(cls, simulation: Simulation, seed: int | None) -> "Fork":
        """Return a fork of a running episode. Call `SlotState.fork` rather than this method.

        Args:
            simulation: The episode to copy.
            seed: The seed of all later random events, or `None` to keep the true future.
        """
        plan, asking = simulation.plan, simulation.asking
        hooks = {phase: hook for phase, hook in plan.hooks.items() if phase != asking}
        bias = _papers_bias if asking == "bias" else plan.bias
        twin = fork_of(simulation, seed, replace(plan, hooks=hooks, bias=bias, controller=None))
        twin.bias_scale = None
        for name, array in twin.state.steering._asdict().items():
            array[:] = name != "preference"
        if asking == ARRIVE:
            twin.state.traffic.quota[:] = UNLIMITED
        return cls(twin)

    def run(self, slots: int, schedule: Any = None) -> Result:
        """Simulate some slots, after which this state describes the start of the next one.

        Args:
            slots: The number of slots to simulate, of which the current slot is the first. The
                fork stops earlier if the episode ends.
            schedule: The links that transmit in the current slot, in the form that a scheduler
                returns, or a function of a `SlotState` that returns them. With `None`, the
                policy's scheduler decides, as it does in all later slots.

        Returns:
            The measures of the fork's episode from slot 0 until now.

        Raises:
            ValueError: If the schedule has conflicts, or is given under joint control or after
                the slot's scheduler has run.
        """
        simulation = self._live
        stop = min((self.slot + checks.whole("slots", slots, 1)) * PHASES, simulation.end)
        if schedule is not None:
            self._play_slot(schedule if callable(schedule) else lambda state: schedule)
        simulation.run_to(stop)
        vars(self).clear()
        super().__init__(simulation)
        return simulation.result()

    def _play_slot(self, scheduler: Stage) -> None:
        simulation, plan = self._live, self._live.plan
        if plan.is_joint:
            raise ValueError("joint control does its own scheduling, so a fork takes no schedule")
        if simulation.position % PHASES > SCHEDULE:
            raise ValueError("this slot's scheduler has already run, so the fork takes no schedule")
        simulation.plan = replace(
            plan, hooks={**plan.hooks, SCHEDULE: partial(_schedule_by, scheduler)}
        )
        simulation.state.clock[PAUSE] = simulation.position
        try:
            simulation.run_to(min((self.slot + 1) * PHASES, simulation.end))
        finally:
            simulation.plan = plan


def _papers_bias(simulation: Simulation) -> BiasChoice:
    weights = inverse_rate_weights(simulation.graph.long_term_rate)
    return BiasChoice(np.broadcast_to(weights, (2, len(weights))))


def _schedule_by(scheduler: Stage, simulation: Simulation) -> bool:
    return take_schedule(ask(scheduler, simulation), simulation)


def ask(stage: Stage, simulation: Simulation) -> Any:
    """Call a user's stage and return its result. Charge the rounds of its calls of `lgs`."""

    def run(own: Stage) -> Any:
        simulation.rounds_asked.clear()
        return own(SlotState(simulation))

    result, control = simulation.memories.call(stage, run), simulation.state.control
    rounds = sum(rounds for rounds, _ in simulation.rounds_asked)
    control.rounds[0] += rounds if control.round_airtime else 0
    if 0 < control.most_rounds < rounds:
        warnings.warn(
            "a stage's calls of state.lgs together take more than lgs_rounds in a slot. That limit "
            "holds for each call, so this stage has more rounds than the built-in ones",
            stacklevel=2,
        )
    return result


def warn_if_all_negative(receiver: str, weights: Array) -> None:
    """Warn that nothing will be sent if some weights are negative and none is positive."""
    if weights.min(initial=0) < 0 >= weights.max(initial=0):
        warnings.warn(
            f"{receiver} got negative weights and no positive one, so nothing is sent. "
            "For scores of any sign, pass np.exp(scores - scores.max())",
            stacklevel=3,
        )


def simulation_of(state: SlotState) -> Simulation:
    """Return the episode behind a state, which must not have continued since."""
    checks.of_type("the state", state, SlotState)
    return state._live
