"""A policy: one choice for each stage."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from hetbp_gym import checks
from hetbp_gym.features.catalogue import KNOWLEDGE, SETS, most_knowing
from hetbp_gym.features.stage_specs import JOINED, SPECS
from hetbp_gym.features.stage_view import StageView
from hetbp_gym.policies.builtin import BY_STAGE, SHARING
from hetbp_gym.policies.rules import Rule, name_of, rule_of
from hetbp_gym.scenario.network import Network
from hetbp_gym.sim.data import layout
from hetbp_gym.sim.data.layered_graph import LayeredGraph
from hetbp_gym.sim.driver import user_stages
from hetbp_gym.sim.driver.plan import Plan
from hetbp_gym.sim.driver.simulation import Simulation
from hetbp_gym.sim.driver.slot_state import Stage

_TWO_STAGES = next(iter(BY_STAGE["joint"]))
_USER_HOOKS = {
    "admission": (layout.ARRIVE, user_stages.run_admission),
    **{stage: (spec.phase, spec.run) for stage, spec in SPECS.items() if stage != "bias"},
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
    def player(self) -> Callable[[Simulation], int]:
        """For one episode. It acts if it is time, and returns when to be called again."""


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

    A stage is the name of a built-in one, a `Rule`, or a function of a `SlotState`. For N devices,
    M layers, L links, C commodities and F flows, a function returns:

    - `bias`: (L,) link weights for the shortest paths, or (2, L) for large and for small
      commodities; or `(weights, virtual)`, with the (N, M) weights of the virtual links into each
      subnode; or the (N, M, C) bias itself.
    - `modality`: `(inject, switch)`, the (N, M, C) new packets for each subnode, and the (N, M, M,
      C) packets moved from one subnode to another.
    - `routing`: `(commodity, offer)` or `(commodity, offer, weight)`, each (L,). Commodity -1 is
      idle, and the weight defaults to offer × pressure. For several commodities on a link: (L, C)
      packets or `(packets, weight)`, which are sent in order of pressure.
    - `scheduler`: the links to activate, as distinct indices or as an (L,) mask of dtype bool.
    - `admission`: (F,) the most new packets of each flow in this slot, before it knows how many
      come; infinity for all.
    - `joint`: (L, C) factors on the pressures; or a tuple of those, (L,) factors on the links'
      weights, and (N, M, C) factors on each radio's share of the packets that wait. It steers
      `joint="greedy"`, which decides modality, routing and schedule in one pass.

    A stage with memory is an object with a method `reset()`. Each episode gets its own copy, and
    calls that first.

    `backlog` is the built-in measure that stands for q in U = q + B. With `sharing`, a link's rate
    is filled with several commodities, also under a trained routing stage.

    `layers` is the graph that the stages work on: by default a layer for each modality, or else one
    modality by name, or `Pooled()`.
    """

    bias: Stage | Controller | Rule | str | None = None
    modality: Stage | Controller | str | None = None
    routing: Stage | Controller | Rule | str | None = None
    scheduler: Stage | Controller | Rule | str | None = None
    layers: str | Pooled | None = None
    backlog: Rule | str | None = None
    admission: Stage | Rule | str | None = None
    sharing: bool = False
    joint: Stage | Controller | str | None = None

    def __post_init__(self) -> None:
        for stage, names in BY_STAGE.items():
            choice = getattr(self, stage)
            if choice is None:
                object.__setattr__(self, stage, next(iter(names)))
            elif isinstance(choice, Controller):
                if {name for name in SPECS if getattr(self, name) is choice} != {*choice.controls}:
                    raise ValueError(f"this model is the stages {choice.controls}, and no others")
            elif isinstance(choice, Adjuster) and choice.control != stage:
                raise ValueError(f"this {choice.control} stage cannot be the {stage} stage")
            elif not callable(choice) or stage == "backlog":
                checks.one_of(f"{stage} stage", name_of(choice) or choice, names)
        checks.of_type("sharing", self.sharing, bool)
        trained_routing = isinstance(self.routing, Adjuster | Controller)
        if (
            self.sharing
            and self.routing not in ("max-pressure", "downhill")
            and not trained_routing
        ):
            raise ValueError(
                "sharing goes with routing='max-pressure', 'downhill' or a trained stage"
            )
        needs_backlog = self.backlog != "length" or rule_of("admission", self.admission)[1]
        if _forwards(self) and needs_backlog:
            raise ValueError(f"routing={self.routing!r} has no backlog to measure or to admit by")
        if isinstance(self.routing, Rule) and self.routing.name == "shortest-path":
            raise ValueError("routing='shortest-path' has no parameters; its scale is the bias's")
        if self.joint != _TWO_STAGES:
            own = [s for s in (*JOINED, "backlog") if getattr(self, s) != next(iter(BY_STAGE[s]))]
            if own or self.sharing:
                raise ValueError(f"joint control leaves no place for {(own or ['sharing'])[0]}=")
        if not isinstance(self.layers, str | Pooled | None):
            raise ValueError(f"layers must be a modality's name or Pooled(), not {self.layers!r}")
        own_stages = not isinstance(self.modality, str) or self.bias != "shortest-path"
        if _forwards(self) and (own_stages or isinstance(self.scheduler, Adjuster)):
            raise ValueError(f"routing={self.routing!r} takes no bias, modality or trained stage")

    @property
    def knows(self) -> str:
        """What its devices must know: "local", "flows" or "global".

        A function counts as global unless it has the attribute `knows`.
        """
        return most_knowing(_label(stage, getattr(self, stage)) for stage in BY_STAGE)

    @property
    def features(self) -> str:
        """What its models read: only "raw" features, or else "local" ones, or those of "flows".

        It is "" without a model, and "own" if a function or a `Feature` of yours may read anything.
        """
        stages = (getattr(self, stage) for stage in BY_STAGE)
        views: list[Any] = [getattr(each, "view", None) for each in stages if not name_of(each)]
        if not all(isinstance(view, StageView) for view in views):
            return "own"
        if all({*view.names} <= {*SETS[view.control]["raw"]} for view in views):
            return "raw" if views else ""
        if any(feature.function for view in views for feature in view.features):
            return "own"
        return most_knowing(view.knows for view in views)


def _label(stage: str, choice: object) -> str:
    if name_of(choice):
        return rule_of(stage, choice)[0].knows
    return checks.one_of("label of a stage", getattr(choice, "knows", "global"), KNOWLEDGE)


def controllers_of(policy: Policy) -> set[Controller]:
    return {stage for stage in vars(policy).values() if isinstance(stage, Controller)}


def _forwards(policy: Policy) -> bool:
    return rule_of("routing", policy.routing)[0].function is not None


def _graph_builder(layers: str | Pooled | None) -> Callable[[Network], LayeredGraph]:
    if isinstance(layers, Pooled):
        return partial(LayeredGraph.pooled, radius=layers.interference_radius)
    return LayeredGraph.of if layers is None else partial(LayeredGraph.of_modality, name=layers)


def _adjust(stage: Adjuster, simulation: Simulation) -> None:
    simulation.memories.own(stage).adjust(simulation)


def _models_of(policy: Policy) -> tuple[Any, ...]:
    """The policy's stages in Python, with the models and the features' functions that they hold."""
    found = []
    for stage in (each for each in vars(policy).values() if not name_of(each)):
        found.append(stage)
        if isinstance(stage, Adjuster | Controller):
            features = getattr(getattr(stage, "view", None), "features", ())
            found += [getattr(stage, "model", None), *(each.function for each in features)]
    return tuple(each for each in found if callable(each) or hasattr(each, "predict"))


def plan_of(policy: Policy) -> Plan:
    controllers = controllers_of(policy)
    if len(controllers) > 1:
        raise ValueError("a policy can hold only one model from as_policy")
    for controller in controllers:
        beneath = replace(policy, **{n: getattr(controller.base, n) for n in controller.controls})
        check_controllable(beneath, controller.controls)
        plan = plan_of(beneath)
        steered = (*plan.steering, *controller.steers)
        models = (*plan.models, *_models_of(policy))
        return replace(plan, steering=steered, controller=controller.player, models=models)
    hooks: dict[int, Callable[[Simulation], bool | None]] = {}
    steering: list[str] = []
    for stage, (phase, run) in _USER_HOOKS.items():
        choice = getattr(policy, stage)
        if isinstance(choice, Adjuster):
            hooks[phase] = partial(_adjust, choice)
            steering += choice.steers
        elif callable(choice):
            hooks[phase] = partial(run, choice)
            steering += SPECS[stage].steers if stage == "joint" else ()
    choices: dict[str, Any] = vars(policy) | {"joint": name_of(policy.joint) or "greedy"}
    rules = {stage: rule_of(stage, choices[stage]) for stage in BY_STAGE}
    functions = {
        stage: partial(rule.function, **given)
        for stage, (rule, given) in rules.items()
        if rule.function
    }
    del rules["bias"]
    if _forwards(policy):  # then a table chooses the radio too
        del rules["modality"]
    if policy.joint != _TWO_STAGES:
        rules = {stage: rule for stage, rule in rules.items() if stage not in JOINED}
    kernels = tuple(kernel for rule, _ in rules.values() for kernel in rule.kernels)
    values: dict[str, Any] = {
        stage: (*map(float, given.values()), 0.0, 0.0, 0.0)[:3]
        for stage, (_, given) in rules.items()
    }
    bias = functions["bias"] if name_of(policy.bias) else choices["bias"]
    return Plan(
        graph=_graph_builder(policy.layers),
        bias=partial(user_stages.run_bias, bias),
        kernels=(*kernels, *SHARING) if policy.sharing else kernels,
        parameters=layout.Parameters(**values),
        switching=policy.modality != "no-switching",
        hooks=hooks,
        steering=tuple(steering),
        routes=functions.get("routing"),
        models=_models_of(policy),
    )


def check_controllable(policy: Policy, controls: tuple[str, ...]) -> None:
    """Refuse a control whose action the policy's stage would ignore."""
    if controllers_of(policy):
        raise ValueError("a policy from as_policy acts through an environment's actions already")
    if _forwards(policy) and controls != ("scheduler",):
        raise ValueError("this policy forwards by a table, so only its scheduler can be controlled")
    if "bias" in controls and policy.bias == "none":
        raise ValueError("control='bias' rescales the bias, and this policy has none")
    if not isinstance(policy.joint, str) and controls != ("bias",):
        raise ValueError(
            "this policy steers its own joint control, so only its bias can be controlled"
        )
    for stage in ("modality", "routing"):
        if stage in controls and not isinstance(getattr(policy, stage), str):
            raise ValueError(
                f"control={stage!r} adjusts the built-in {stage} stage, which this policy replaces"
            )
