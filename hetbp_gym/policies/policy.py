"""A policy: one choice for each of the four stages."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from hetbp_gym import checks
from hetbp_gym.features.catalogue import KNOWLEDGE, most_knowing
from hetbp_gym.policies import biases, routes
from hetbp_gym.scenario.network import Network
from hetbp_gym.sim.data import layout
from hetbp_gym.sim.data.layered_graph import LayeredGraph
from hetbp_gym.sim.driver import user_stages
from hetbp_gym.sim.driver.simulation import Plan, Simulation
from hetbp_gym.sim.driver.user_stages import Stage

_ROUTING_RULES = {
    "max-pressure": layout.MAX_PRESSURE,
    "rate-weighted": layout.RATE_WEIGHTED,
    "link-sharing": layout.LINK_SHARING,
}
_FORWARDING = {"shortest-path": routes.shortest_paths, "flow-shares": routes.flow_shares}

# The first name of each stage is the paper's.
BUILT_IN = {
    "bias": tuple(biases.BY_NAME),
    "modality": ("min-cost-flow", "no-switching"),
    "routing": (*_ROUTING_RULES, *_FORWARDING),
    "scheduler": ("lgs",),
}
STAGES = tuple(BUILT_IN)

_USER_HOOKS = {
    "modality": (layout.SWITCH, user_stages.run_modality),
    "routing": (layout.ROUTE, user_stages.run_routing),
    "scheduler": (layout.SCHEDULE, user_stages.run_scheduler),
}


class Adjuster(ABC):
    """A stage that steers the built-in one through the simulator's own arrays."""

    steers: tuple[str, ...] = ()  # the arrays of `Steering` that it writes
    control: str  # the stage that it is made for

    @abstractmethod
    def adjust(self, simulation: Simulation) -> None: ...


class Controller(ABC):
    """Stands for the stages in `controls`, and acts on those of `base` at times of its own."""

    controls: tuple[str, ...]
    base: "Policy"
    steers: tuple[str, ...]

    @abstractmethod
    def wake(self, simulation: Simulation) -> int:
        """Act if it is time, and return the position at which to be called again."""


@dataclass(frozen=True)
class Pooled:
    """For `Policy.layers`: one layer, on which a pair of devices uses all its radios at once."""

    interference_radius: float | None = None  # None: the largest of any modality

    def __post_init__(self) -> None:
        if self.interference_radius is not None:
            checks.number("interference_radius", self.interference_radius)


@dataclass(frozen=True)
class Policy:
    """Multi-layer SP-BP with any of its stages replaced. A stage left out is the paper's.

    A stage is the name of a built-in one, or a function of a `SlotState` that returns:

    bias        (L,) link weights for the shortest paths; (weights, virtual), with the (N, M)
                weights of the virtual links into each subnode; or the (N, M, C) bias itself
    modality    (inject, switch): (N, M, C) new packets for each subnode, and (N, M, M, C)
                packets moved from one subnode to another
    routing     (commodity, offer) or (commodity, offer, weight), each (L,); commodity -1 is idle
    scheduler   the links to activate, as indices or as an (L,) boolean mask

    `layers` is the graph that the stages work on: by default a layer for each modality, or else
    one modality by name, or `Pooled()`.
    """

    bias: Stage | Controller | str | None = None
    modality: Stage | Controller | str | None = None
    routing: Stage | Controller | str | None = None
    scheduler: Stage | Controller | str | None = None
    layers: str | Pooled | None = None

    def __post_init__(self) -> None:
        for stage, names in BUILT_IN.items():
            choice = getattr(self, stage)
            if choice is None:
                object.__setattr__(self, stage, names[0])
            elif isinstance(choice, Controller):
                if {name for name in STAGES if getattr(self, name) is choice} != {*choice.controls}:
                    raise ValueError(f"this model is the stages {choice.controls}, and no others")
            elif isinstance(choice, Adjuster) and choice.control != stage:
                raise ValueError(f"this {choice.control} stage cannot be the {stage} stage")
            elif not callable(choice):
                checks.one_of(f"{stage} stage", choice, names)
        if not isinstance(self.layers, str | Pooled | None):
            raise ValueError(f"layers must be a modality's name or Pooled(), not {self.layers!r}")
        own_stages = not isinstance(self.modality, str) or self.bias != BUILT_IN["bias"][0]
        if _forwards(self) and (own_stages or isinstance(self.scheduler, Adjuster)):
            raise ValueError(f"routing={self.routing!r} takes no bias, modality or trained stage")

    @property
    def knows(self) -> str:
        """What its devices must know: "local", "flows" or "global".

        A function counts as global unless it has the attribute `knows`.
        """
        return most_knowing(_label(getattr(self, stage)) for stage in STAGES)


def _label(stage: object) -> str:
    if isinstance(stage, str):
        return "global" if stage == "flow-shares" else "local"
    return checks.one_of("label of a stage", getattr(stage, "knows", "global"), KNOWLEDGE)


def controllers_of(policy: Policy) -> set[Controller]:
    return {stage for stage in vars(policy).values() if isinstance(stage, Controller)}


def _forwards(policy: Policy) -> bool:
    return isinstance(policy.routing, str) and policy.routing in _FORWARDING


def _graph_builder(layers: str | Pooled | None) -> Callable[[Network], LayeredGraph]:
    if isinstance(layers, Pooled):
        return partial(LayeredGraph.pooled, radius=layers.interference_radius)
    return LayeredGraph.of if layers is None else partial(LayeredGraph.of_modality, name=layers)


def plan_of(policy: Policy) -> Plan:
    controllers = controllers_of(policy)
    if len(controllers) > 1:
        raise ValueError("a policy can hold only one model from as_policy")
    for controller in controllers:
        beneath = replace(policy, **{n: getattr(controller.base, n) for n in controller.controls})
        check_controllable(beneath, controller.controls)
        plan = plan_of(beneath)
        steered = (*plan.steering, *controller.steers)
        return replace(plan, steering=steered, controller=controller.wake)
    hooks: dict[int, Callable[[Simulation], bool | None]] = {}
    steering: list[str] = []
    for stage, (phase, run) in _USER_HOOKS.items():
        choice = getattr(policy, stage)
        if isinstance(choice, Adjuster):
            hooks[phase] = choice.adjust
            steering += choice.steers
        elif callable(choice):
            hooks[phase] = partial(run, choice)
    bias = policy.bias if callable(policy.bias) else biases.BY_NAME[str(policy.bias)]
    routing = policy.routing if isinstance(policy.routing, str) else "max-pressure"
    return Plan(
        graph=_graph_builder(policy.layers),
        rules=layout.Rules(
            switching=policy.modality != "no-switching",
            routing=_ROUTING_RULES.get(routing, layout.FORWARDING),
        ),
        bias=partial(user_stages.run_bias, bias),
        hooks=hooks,
        steering=tuple(steering),
        routes=_FORWARDING.get(routing),
    )


def check_controllable(policy: Policy, controls: tuple[str, ...]) -> None:
    """Refuse a control whose action the policy's stage would ignore."""
    if controllers_of(policy):
        raise ValueError("a policy from as_policy acts through an environment's actions already")
    if _forwards(policy) and controls != ("scheduler",):
        raise ValueError("this policy forwards by a table, so only its scheduler can be controlled")
    if "bias" in controls and policy.bias == "none":
        raise ValueError("control='bias' rescales the bias, and this policy has none")
    for stage in ("modality", "routing"):
        if stage in controls and not isinstance(getattr(policy, stage), str):
            raise ValueError(
                f"control={stage!r} adjusts the built-in {stage} stage, which this policy replaces"
            )
