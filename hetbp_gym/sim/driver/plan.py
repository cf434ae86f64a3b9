"""The simulator's form of a policy, and the choice of the kernels that each slot runs."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from hetbp_gym.checks import Array
from hetbp_gym.compiling import Handle, Linked, addresses_of
from hetbp_gym.scenario.network import Network
from hetbp_gym.scenario.scenario import Scenario
from hetbp_gym.sim.channel import fading, outcomes, packet_errors, wardens
from hetbp_gym.sim.data import layout, trace
from hetbp_gym.sim.data.layered_graph import LayeredGraph
from hetbp_gym.sim.stages import (
    arrivals,
    contention,
    deadlines,
    exchanges,
    joint,
    routing,
    sinr_tests,
    slow_radios,
    switching,
    transmission,
)
from hetbp_gym.sim.stages.scheduling import schedule_greedily

if TYPE_CHECKING:
    from hetbp_gym.sim.driver.simulation import Simulation

MOST_KERNELS = 10  # in one phase
_PHASE_NAMES = ("arrive", "switch", "route", "steer", "schedule", "radiate", "transmit")
_ROW_NAMES = _PHASE_NAMES + ("on demand",) * (layout.PROGRAM_ROWS - layout.PHASES)


class BiasChoice(NamedTuple):
    """The result of a bias stage: either link lengths for shortest paths, or the bias itself."""

    weights: Array | None = None  # (2, L) for large and for small commodities
    virtual: Array | None = None  # (S,) of virtual links; None: the paper's
    table: Array | None = None  # (S, C)


@dataclass(frozen=True)
class Plan:
    """A policy in the form that the simulator runs. The defaults are the reference's.

    Attributes:
        graph: Builds the graph that the stages work on.
        bias: Computes the bias, or the link lengths behind it, at each refresh.
        kernels: The compiled stages. Each declares the phase in which it runs.
        parameters: The parameters of those stages.
        switching: Whether there are virtual links between a device's radios.
        hooks: Python functions by phase. Each runs just before its phase, and returns True if it
            has done that phase's work, so that the phase's kernels are skipped.
        steering: The names of the arrays of `Steering` that will be written.
        routes: For forwarding by a table, computes each link's (L, C) share of each commodity.
        controller: Makes a callback for one episode. The callback runs before all other work at
            position 0, and then at each position that it returns.
        models: The user's callables, which each episode copies together.
        keeps_outcomes: Whether `OnAir` must hold each slot's transmissions, even if none can fail.
        optional_power: Whether the power stage is left out where there is no link budget.
    """

    graph: Callable[[Network], LayeredGraph]
    bias: Callable[["Simulation"], BiasChoice]
    kernels: tuple[Linked, ...] = (
        switching.assign_modalities,
        routing.make_offers,
        schedule_greedily,
    )
    parameters: layout.Parameters = field(default_factory=layout.Parameters)
    switching: bool = True
    hooks: Mapping[int, Callable[["Simulation"], bool | None]] = field(default_factory=dict)
    steering: tuple[str, ...] = ()
    routes: Callable[[Scenario, LayeredGraph], csr_array] | None = None
    controller: Callable[[], Callable[["Simulation"], int]] | None = None
    models: tuple[Any, ...] = ()
    keeps_outcomes: bool = False
    optional_power: bool = False

    @property
    def is_joint(self) -> bool:
        """Whether the plan uses joint control."""
        return joint.schedule_jointly in self.kernels

    def tests_sinr(self, scenario: Scenario) -> bool:
        """Whether the plan has an SINR test, and the scenario a link budget to apply it to."""
        return sinr_tests.forget_chosen in self.kernels and scenario.radio is not None

    def for_scenario(self, scenario: Scenario) -> "Plan":
        """Return the plan that a scenario runs, or raise ValueError if it cannot honour a stage."""
        if self.optional_power and scenario.radio is None:
            hooks = {phase: hook for phase, hook in self.hooks.items() if phase != layout.RADIATE}
            steering = tuple(name for name in self.steering if name != "power_scale")
            return replace(self, hooks=hooks, steering=steering)
        cost = scenario.control_cost
        if self.tests_sinr(scenario) and cost and (cost.lgs_rounds or cost.round_airtime):
            raise ValueError(
                "an SINR test takes the offers one at a time, so it has no rounds to limit or to "
                "charge. Leave lgs_rounds and round_airtime out of the ControlCost"
            )
        has_power_stage = sinr_tests.use_least_powers not in self.kernels
        if has_power_stage and "power_scale" in self.steering and scenario.radio is None:
            raise ValueError(
                "a power stage needs a link budget, and this scenario has none. Give it "
                "radio=hb.LinkBudget(), or use the task sinr or covert"
            )
        return self

    def describe(self, state: layout.State) -> str:
        """Return a line for each step of a slot, in order, with its phase and its kernel.

        The scenario's options add kernels too, so this needs the `state` of an episode.
        """
        lines = []
        for phase, kernels in enumerate(_by_phase(kernels_of(self, state))):
            steps = ["a stage in Python"] * (phase in self.hooks)
            if phase == layout.TRANSMIT and state.channel.has_reception:
                steps.append("the scenario's reception function")
            for kernel in kernels:
                steps.append(f"{kernel.__module__.removeprefix('hetbp_gym.')}.{kernel.__name__}")
            lines += [f"{_ROW_NAMES[phase]:<11}{step}" for step in steps]
        return "\n".join(lines)


def kernels_of(plan: Plan, state: layout.State) -> list[Linked]:
    """Return the plan's kernels, and those that the scenario needs, such as for deadlines."""
    channel, control = state.channel, state.control
    kernels = [arrivals.enqueue_arrivals, *plan.kernels, transmission.transmit]
    if schedule_greedily in kernels and (control.most_rounds or control.round_airtime):
        kernels[kernels.index(schedule_greedily)] = contention.schedule_in_rounds
    if channel.model != layout.BUDGET:
        kernels = [kernel for kernel in kernels if kernel not in sinr_tests.KERNELS]
    if "link_scale" in plan.steering:
        kernels.append(routing.steer_weights)
    if len(control.past_held):
        kernels += [exchanges.announce_queues, exchanges.hear_queues]
    if len(control.draft):
        kernels.append(exchanges.exchange_bias)
    if len(state.deadlines.pending):
        kernels += [deadlines.note_arrivals, deadlines.count_late]
        kernels += [deadlines.drop_late] if state.deadlines.drops else []
    if channel.slow.any():
        kernels.append(slow_radios.carry_fractions)
    pooled = len(channel.mean) > 1
    if pooled or len(channel.recorded) or channel.model == layout.MEAN_KEEPING:
        kernels.append(fading.draw_any_links)
    elif channel.model == layout.BUDGET:
        kernels.append(fading.draw_by_budget)
    return [*kernels, *_outcome_kernels(plan, state)]


def _outcome_kernels(plan: Plan, state: layout.State) -> list[Linked]:
    """Return the kernels that decide and count what gets through."""
    channel = state.channel
    wanted = {
        packet_errors.fail_packet_by_packet: channel.budget.packet_errors,
        wardens.expose_to_wardens: len(channel.snr_at_wardens) > 0,
        trace.note_attempts: state.queues.trace >= 0,
    }
    extras = [kernel for kernel, is_wanted in wanted.items() if is_wanted]
    if extras or channel.has_reception:
        return [outcomes.assess, outcomes.count_outcomes, *extras]
    can_fail = len(channel.loss) or channel.budget.interferes or len(state.steering.power_scale)
    divides_packets = len(channel.mean) > 1 or state.control.round_airtime
    is_plain = not (can_fail or divides_packets or plan.keeps_outcomes)
    return [outcomes.pass_everything if is_plain else outcomes.settle]


def _by_phase(kernels: Sequence[Linked]) -> list[list[Linked]]:
    """Return the kernels of each row of `State.program`, in the order in which they run.

    Kernels that run at the same point of a phase keep their order in `kernels`.
    """
    calls = [(when, kernel) for kernel in kernels for when in kernel.when]
    phases: list[list[Linked]] = [[] for _ in range(layout.PROGRAM_ROWS)]
    for (phase, _), kernel in sorted(calls, key=lambda call: call[0]):
        phases[phase].append(kernel)
    return phases


def link_program(program: Array, kernels: Sequence[Linked], handle: Handle) -> None:
    """Compile or load the kernels, and write their addresses into `program` by phase."""
    address = dict(zip(kernels, addresses_of(kernels, handle), strict=True))
    listed = np.zeros_like(program)
    for row, in_phase in zip(listed[:, :-1], _by_phase(kernels), strict=True):
        row[: len(in_phase)] = [address[kernel] for kernel in in_phase]
    program[:] = listed
