"""A policy: one choice for each stage."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from hetbp_gym import checks
from hetbp_gym.features.catalogue import KNOWLEDGE, most_knowing
from hetbp_gym.policies import ants, biases, routes, wcett
from hetbp_gym.policies.rules import Rule, built_in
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
_FORWARDING: dict[str | None, Any] = {
    "shortest-path": routes.shortest_paths,
    "flow-shares": routes.flow_shares,
    "ant-bp": ants.trails,
    "wcett": wcett.least_wcett,
    "umw": routes.shortest_paths,  # for packets whose path has broken
}
_BACKLOG_RULES = {
    "length": layout.LENGTH,
    "expq": layout.EXPQ,
    "hol": layout.HOL,
    "sjb": layout.SJB,
}
_LABELS = {"flow-shares": "global", "umw": "global", "sparsified": "global", "ant-bp": "flows"}

# The first name of each stage is the paper's.
BUILT_IN: dict[str, tuple[Any, ...]] = {
    "bias": tuple(biases.BY_NAME),
    "modality": ("min-cost-flow", "no-switching"),
    "routing": (*_ROUTING_RULES, *_FORWARDING),
    "scheduler": ("lgs", "luby", "sparsified"),
    "backlog": tuple(_BACKLOG_RULES),
    "admission": ("all", "drift-plus-penalty"),
}
STAGES = tuple(BUILT_IN)[:4]  # those of the paper, which an action or a model can steer

_USER_HOOKS = {
    "admission": (layout.ARRIVE, user_stages.run_admission),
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

    A stage is the name of a built-in one, a `Rule`, or a function of a `SlotState` that returns:

    bias        (L,) link weights for the shortest paths; (weights, virtual), with the (N, M)
                weights of the virtual links into each subnode; or the (N, M, C) bias itself
    modality    (inject, switch): (N, M, C) new packets for each subnode, and (N, M, M, C)
                packets moved from one subnode to another
    routing     (commodity, offer) or (commodity, offer, weight), each (L,); commodity -1 is idle
    scheduler   the links to activate, as indices or as an (L,) boolean mask
    admission   (F,) the most new packets that each flow may bring in this slot

    `backlog` is the built-in measure that stands for q in U = q + B. With `sharing`, a link's rate
    is filled with several commodities, also under a trained routing stage.

    `layers` is the graph that the stages work on: by default a layer for each modality, or else
    one modality by name, or `Pooled()`.
    """

    bias: Stage | Controller | Rule | str | None = None
    modality: Stage | Controller | str | None = None
    routing: Stage | Controller | Rule | str | None = None
    scheduler: Stage | Controller | Rule | str | None = None
    layers: str | Pooled | None = None
    backlog: Rule | str | None = None
    admission: Stage | Rule | str | None = None
    sharing: bool = False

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
            elif not callable(choice) or stage == "backlog":
                checks.one_of(f"{stage} stage", built_in(choice)[0] or choice, names)
        checks.of_type("sharing", self.sharing, bool)
        if self.sharing and not (
            self.routing == "max-pressure" or isinstance(self.routing, Adjuster | Controller)
        ):
            raise ValueError("sharing goes with routing='max-pressure' or a trained routing stage")
        if _forwards(self) and (self.backlog != "length" or built_in(self.admission)[1]):
            raise ValueError(f"routing={self.routing!r} has no backlog to measure or to admit by")
        if isinstance(self.routing, Rule) and self.routing.name == "shortest-path":
            raise ValueError("routing='shortest-path' has no parameters; its scale is the bias's")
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
        return most_knowing(_label(getattr(self, stage)) for stage in BUILT_IN)


def _label(stage: object) -> str:
    if name := built_in(stage)[0]:
        return _LABELS.get(name, "local")
    return checks.one_of("label of a stage", getattr(stage, "knows", "global"), KNOWLEDGE)


def controllers_of(policy: Policy) -> set[Controller]:
    return {stage for stage in vars(policy).values() if isinstance(stage, Controller)}


def _forwards(policy: Policy) -> bool:
    return built_in(policy.routing)[0] in _FORWARDING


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
    name, parameters = built_in(policy.bias)
    bias: Any = policy.bias if name is None else partial(biases.BY_NAME[name], **parameters)
    name, parameters = built_in(policy.routing)
    table = _FORWARDING.get(name)
    return Plan(
        graph=_graph_builder(policy.layers),
        rules=_rules_of(policy),
        bias=partial(user_stages.run_bias, bias),
        hooks=hooks,
        steering=tuple(steering),
        routes=table if table in (None, routes.shortest_paths) else partial(table, **parameters),
    )


def _rules_of(policy: Policy) -> layout.Rules:
    routing, of_routing = built_in(policy.routing)
    backlog, of_backlog = built_in(policy.backlog)
    of_scheduler = built_in(policy.scheduler)[1]
    routing = "link-sharing" if policy.sharing else routing or "max-pressure"
    return layout.Rules(
        switching=policy.modality != "no-switching",
        routing=_ROUTING_RULES.get(routing, layout.FORWARDING),
        backlog=_BACKLOG_RULES[str(backlog)],
        backlog_factor=next(iter(of_backlog.values()), 1.0),
        luby_rounds=of_scheduler.get("rounds", 0),
        luby_power=of_scheduler.get("power", 0.0),
        quantile=of_scheduler.get("quantile", 0.0),
        admission=built_in(policy.admission)[1].get("v", 0.0),
        path_scale=of_routing["scale"] if routing == "umw" else 0.0,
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
