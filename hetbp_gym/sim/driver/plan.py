"""A policy as the simulator needs it, and the kernels that an episode runs under it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from hetbp_gym.checks import Array
from hetbp_gym.compiling import Handle, Linked, addresses_of
from hetbp_gym.scenario.network import Network
from hetbp_gym.scenario.scenario import Scenario
from hetbp_gym.sim.channel import fading, outcomes
from hetbp_gym.sim.data import layout
from hetbp_gym.sim.data.layered_graph import LayeredGraph
from hetbp_gym.sim.stages import (
    arrivals,
    contention,
    deadlines,
    exchanges,
    joint,
    routing,
    slow_radios,
    switching,
    transmission,
)
from hetbp_gym.sim.stages.scheduling import schedule_greedily

if TYPE_CHECKING:
    from hetbp_gym.sim.driver.simulation import Simulation

MOST_KERNELS = 10  # in one phase


class BiasChoice(NamedTuple):
    """Link weights for shortest paths, or else the bias itself."""

    weights: Array | None = None  # (2, L) for large and for small commodities
    virtual: Array | None = None  # (S,) of virtual links; None: the paper's
    table: Array | None = None  # (S, C)


@dataclass(frozen=True)
class Plan:
    """The defaults are the paper's."""

    graph: Callable[[Network], LayeredGraph]
    bias: Callable[["Simulation"], BiasChoice]
    kernels: tuple[Linked, ...] = (
        switching.assign_modalities,
        routing.make_offers,
        schedule_greedily,
    )
    parameters: layout.Parameters = field(default_factory=layout.Parameters)
    switching: bool = True  # there are virtual links between a device's radios
    # By phase. A hook runs as its phase is due, and returns True if it did that phase's work.
    hooks: Mapping[int, Callable[["Simulation"], bool | None]] = field(default_factory=dict)
    steering: tuple[str, ...] = ()  # the arrays of `Steering` that will be written
    # For forwarding by a table: the (L, C) share of each commodity that a link gets.
    routes: Callable[[Scenario, LayeredGraph], csr_array] | None = None
    # Makes an episode's own controller. That runs before all other work at position 0, and then
    # at each later position that it returns.
    controller: Callable[[], Callable[["Simulation"], int]] | None = None
    models: tuple[Any, ...] = ()  # the user's callables, which an episode copies together

    @property
    def is_joint(self) -> bool:
        return joint.schedule_jointly in self.kernels


def kernels_of(plan: Plan, state: layout.State) -> list[Linked]:
    """The plan's, and those that its scenario calls for."""
    channel, control = state.channel, state.control
    kernels = [arrivals.enqueue_arrivals, *plan.kernels, transmission.transmit]
    if schedule_greedily in kernels and (control.most_rounds or control.round_airtime):
        kernels[kernels.index(schedule_greedily)] = contention.schedule_in_rounds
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
    impaired = len(channel.loss) or channel.budget.interferes or control.round_airtime
    return [*kernels, outcomes.settle if pooled or impaired else outcomes.pass_everything]


def link_program(program: Array, kernels: Sequence[Linked], handle: Handle) -> None:
    """Compile or load the kernels, and list them by phase. Those of one time keep their order."""
    addresses = zip(kernels, addresses_of(kernels, handle), strict=True)
    calls = [(when, address) for kernel, address in addresses for when in kernel.when]
    listed, counts = np.zeros_like(program), [0] * len(program)
    for (phase, _), address in sorted(calls, key=lambda call: call[0]):
        listed[:, :-1][phase, counts[phase]] = address
        counts[phase] += 1
    program[:] = listed
