"""A policy: one choice for each of the four stages."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from hetbp_gym import checks
from hetbp_gym.policies import biases
from hetbp_gym.sim import arrays, user_stages
from hetbp_gym.sim.graph import LayeredGraph
from hetbp_gym.sim.simulation import Plan, Simulation
from hetbp_gym.sim.user_stages import Stage

_ROUTING_RULES = {"max-pressure": arrays.MAX_PRESSURE, "rate-weighted": arrays.RATE_WEIGHTED}

# The first name of each stage is the paper's.
BUILT_IN = {
    "bias": tuple(biases.BY_NAME),
    "modality": ("min-cost-flow",),
    "routing": tuple(_ROUTING_RULES),
    "scheduler": ("lgs",),
}
STAGES = tuple(BUILT_IN)

_USER_HOOKS = {
    "modality": (arrays.SWITCH, user_stages.run_modality),
    "routing": (arrays.ROUTE, user_stages.run_routing),
    "scheduler": (arrays.SCHEDULE, user_stages.run_scheduler),
}


@dataclass(frozen=True)
class Policy:
    """Multi-layer SP-BP with any of its stages replaced. A stage left out is the paper's.

    A stage is the name of a built-in one, or a function of a `SlotState` that returns:

    bias        (L,) link weights for the shortest paths, or the (N, M, C) bias itself
    modality    (inject, switch): (N, M, C) new packets for each subnode, and (N, M, M, C)
                packets moved from one subnode to another
    routing     (commodity, offer) or (commodity, offer, weight), each (L,); commodity -1 is idle
    scheduler   the links to activate, as indices or as an (L,) boolean mask
    """

    bias: Stage | str | None = None
    modality: Stage | str | None = None
    routing: Stage | str | None = None
    scheduler: Stage | str | None = None

    def __post_init__(self) -> None:
        for stage, names in BUILT_IN.items():
            choice = getattr(self, stage)
            if choice is None:
                object.__setattr__(self, stage, names[0])
            elif not callable(choice):
                checks.one_of(f"{stage} stage", choice, names)


def plan_of(policy: Policy) -> Plan:
    hooks: dict[int, Callable[[Simulation], bool]] = {}
    for stage, (phase, run) in _USER_HOOKS.items():
        if callable(choice := getattr(policy, stage)):
            hooks[phase] = partial(run, choice)
    bias = policy.bias if callable(policy.bias) else biases.BY_NAME[str(policy.bias)]
    routing = _ROUTING_RULES.get(str(policy.routing), arrays.MAX_PRESSURE)
    return Plan(
        graph=LayeredGraph.of,
        rules=arrays.Rules(switching=True, routing=routing),
        bias=partial(user_stages.run_bias, bias),
        hooks=hooks,
    )


def check_controllable(policy: Policy, controls: tuple[str, ...]) -> None:
    """Refuse a control whose action the policy's stage would ignore."""
    for stage in ("modality", "routing"):
        if stage in controls and callable(getattr(policy, stage)):
            raise ValueError(
                f"control={stage!r} adjusts the built-in {stage} stage, which this policy replaces"
            )
