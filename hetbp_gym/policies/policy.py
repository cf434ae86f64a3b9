"""The class `Policy`, and its translation into the `Plan` that the simulator runs."""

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
_NO_TEST, *_SINR_TESTS = BY_STAGE["sinr_test"]
_USER_HOOKS = {
    "admission": (layout.ARRIVE, user_stages.run_admission),
    **{stage: (spec.phase, spec.run) for stage, spec in SPECS.items() if stage != "bias"},
}


class Adjuster(ABC):
    """A stage that adjusts the built-in one, by writing into the simulator's own arrays."""

    steers: tuple[str, ...] = ()  # the arrays of `Steering` that it writes
    control: str  # the stage that it is made for
    optional = False  # as in `ModelStage`

    @abstractmethod
    def adjust(self, simulation: Simulation) -> None:
        """Write this slot's adjustments into the simulation."""


class Controller(ABC):
    """A model that adjusts one or more stages as an environment's actions would.

    `as_policy` makes one. It appears in a `Policy` as each of the stages in `controls`, adjusts
    those stages of the policy `base`, and chooses for itself when it is called.
    """

    controls: tuple[str, ...]
    base: "Policy"
    steers: tuple[str, ...]

    @abstractmethod
    def player(self) -> Callable[[Simulation], int]:
        """Return one episode's callback, which acts and returns the position of its next call."""


@dataclass(frozen=True)
class Pooled:
    """A value for `Policy.layers` that merges all modalities into a single layer.

    A pair of devices then uses all its radios at once, and their rates add up. The policy
    `aggregation` is `Policy(layers=Pooled())`.

    Args:
        interference_radius: The distance within which two devices interfere, in the unit of their
            positions. With `None`, they interfere if any of their radios do, so the largest
            radius of any modality applies.
    """

    interference_radius: float | None = None

    def __post_init__(self) -> None:
        if self.interference_radius is not None:
            checks.number("interference_radius", self.interference_radius)


@dataclass(frozen=True)
class Policy:
    """A rule for routing and scheduling: the reference policy with any of its stages replaced.

    A stage that you leave out is the reference's. A stage can be the name of a built-in stage, a
    `Rule`, a `ModelStage`, or a function that takes a `SlotState`. The arguments below say what
    such a function returns, for N devices, M layers, L links, C commodities and F flows. The page
    "Built-in policies" of the manual lists the names.

    A stage that remembers earlier slots must be an object with a method `reset()`. Each episode
    makes its own copy of the object, and calls that method first.

    Args:
        bias: The stage that computes the bias. A function returns one of these:

            - The length of each link, shape (L,). The bias is the shortest distance under them.
            - Lengths of shape (2, L), whose second row is for the commodities that
              `SlotState.is_small` marks, and whose first is for the others.
            - A tuple `(lengths, virtual)`, where `virtual`, of shape (N, M), is the length of the
              virtual links into each subnode.
            - The bias itself, shape (N, M, C).

        modality: The stage that assigns packets to radios. A function returns
            `(inject, switch)`. `inject[i, m, c]` is the number of new packets of commodity c that
            device i puts on layer m. `switch[i, m, n, c]` is the number that it moves from layer m
            to layer n.
        routing: The stage that makes each link's offer. A function returns one of these:

            - `(commodity, offer)` or `(commodity, offer, weight)`, each of shape (L,). `offer` is
              a number of packets, and a link whose commodity is -1 makes no offer. The weight is
              by default the offer times its pressure.
            - `packets` or `(packets, weight)`, where `packets` has the shape (L, C). A link then
              carries several commodities, which it sends in order of pressure.

        scheduler: The stage that chooses the links that transmit. A function returns distinct link
            indices, or a mask of shape (L,) and dtype bool. The links must not conflict.
        layers: The graph on which the stages work. `None` gives a layer for each modality, the
            name of a modality gives that layer alone, and `Pooled()` merges all layers into one.
        backlog: The measure of a queue that takes the place of q in U = q + B. It must be built
            in: "length", "expq", "hol", "sjb", or a `Rule` for one of the last three.
        admission: The stage that can refuse new packets. A function returns the most packets that
            each flow may bring in this slot, shape (F,), with infinity for no limit. It is called
            before the number of arrivals is known.
        sharing: Whether a link fills its rate with several commodities. It needs the routing stage
            "max-pressure" or "downhill", or a trained one.
        joint: "greedy" selects joint control, which makes the decisions of `modality`, `routing`
            and `scheduler` in one pass. A function also selects it, and rescales its inputs. It
            returns factors on the pressures, shape (L, C), or a tuple `(pressure, weight)` or
            `(pressure, weight, share)`. `weight`, of shape (L,), multiplies each link's weight,
            and `share`, of shape (N, M, C), multiplies each radio's share of the waiting packets.
        power: The stage that sets the transmit powers, once `SlotState.scheduled` is known. A
            function returns each link's power in dB relative to its band's full power, shape (L,)
            and at most 0. It needs a link budget. The offers are made at full power, so too low a
            power makes a transmission fail.
        sinr_test: A built-in test that an offer must pass to be scheduled, so that interference
            does not spoil it: "sinr-pairwise", "sinr-greedy", "least-power", or a `Rule` for one of
            these. It works with any weights and with joint control, and also removes links from
            the result of a scheduler of your own. "least-power" sets the powers too. Without a link
            budget, every offer passes. One of these names as `scheduler` has the same effect.

    Raises:
        ValueError: If a name is unknown, or the stages cannot be combined.

    Example:
        >>> def fastest_first(state):
        ...     return state.lgs(state.weight * state.rate)
        >>> policy = hb.Policy(bias="hops", scheduler=fastest_first)
        >>> hb.simulate(hb.random_scenario(20, slots=50), policy).slots
        50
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
    power: Stage | Controller | str | None = None
    sinr_test: Rule | str | None = None

    def __post_init__(self) -> None:
        if name_of(self.scheduler) in _SINR_TESTS:  # it stands for LGS with that test
            if self.sinr_test not in (None, _NO_TEST, self.scheduler):
                raise ValueError("scheduler= names an SINR test, so leave out sinr_test=")
            object.__setattr__(self, "sinr_test", self.scheduler)
            object.__setattr__(self, "scheduler", None)
        for stage, names in BY_STAGE.items():
            choice = getattr(self, stage)
            if choice is None:
                object.__setattr__(self, stage, next(iter(names)))
            elif isinstance(choice, Controller):
                if {name for name in SPECS if getattr(self, name) is choice} != {*choice.controls}:
                    raise ValueError(f"this model is the stages {choice.controls}, and no others")
            elif isinstance(choice, Adjuster) and choice.control != stage:
                raise ValueError(f"this {choice.control} stage cannot be the {stage} stage")
            elif not callable(choice) or stage in ("backlog", "sinr_test"):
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
        if self.sinr_test != _NO_TEST:
            self._check_sinr_test()

    def _check_sinr_test(self) -> None:
        if isinstance(self.layers, Pooled):
            raise ValueError("an SINR test needs a layer for each band, so it cannot be Pooled")
        if name_of(self.scheduler) == "luby":
            raise ValueError("an SINR test takes the offers in order of weight, and luby does not")
        if name_of(self.sinr_test) == "least-power" and self.power != "full":
            raise ValueError("least-power sets the powers itself, so it takes no power stage")

    @property
    def knows(self) -> str:
        """The information that a device needs to run the policy: "local", "flows" or "global".

        This is the most that any of its stages needs. A function counts as "global" unless you give
        it an attribute `knows` with another value.
        """
        return most_knowing(_label(stage, getattr(self, stage)) for stage in BY_STAGE)

    @property
    def features(self) -> str:
        """The set of features that the policy's models read: "raw", "local" or "flows".

        It is "" if all stages are built in. It is "own" if the policy has a function or a `Feature`
        of yours, which could read anything.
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
    """Return the models from `as_policy` among the policy's stages."""
    return {stage for stage in vars(policy).values() if isinstance(stage, Controller)}


def _forwards(policy: Policy) -> bool:
    """Return whether the policy forwards packets by a table, without backpressure."""
    return rule_of("routing", policy.routing)[0].function is not None


def _graph_builder(layers: str | Pooled | None) -> Callable[[Network], LayeredGraph]:
    if isinstance(layers, Pooled):
        return partial(LayeredGraph.pooled, radius=layers.interference_radius)
    return LayeredGraph.of if layers is None else partial(LayeredGraph.of_modality, name=layers)


def _adjust(stage: Adjuster, simulation: Simulation) -> None:
    simulation.memories.own(stage).adjust(simulation)


def _models_of(policy: Policy) -> tuple[Any, ...]:
    """Return the policy's Python stages, with the models and feature functions that they hold."""
    found = []
    for stage in (each for each in vars(policy).values() if not name_of(each)):
        found.append(stage)
        if isinstance(stage, Adjuster | Controller):
            features = getattr(getattr(stage, "view", None), "features", ())
            found += [getattr(stage, "model", None), *(each.function for each in features)]
    return tuple(each for each in found if callable(each) or hasattr(each, "predict"))


def plan_of(policy: Policy) -> Plan:
    """Translate a policy into the kernels and Python hooks that the simulator runs."""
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
            steering += SPECS[stage].function_steers if stage in SPECS else ()
    if name_of(policy.sinr_test) == "least-power":
        steering.append("power_scale")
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
        optional_power=isinstance(policy.power, Adjuster) and policy.power.optional,
    )


def check_controllable(policy: Policy, controls: tuple[str, ...]) -> None:
    """Raise a ValueError if the policy would ignore an action on any of these stages."""
    if controllers_of(policy):
        raise ValueError("a policy from as_policy acts through an environment's actions already")
    if _forwards(policy) and not {*controls} <= {"scheduler", "power"}:
        raise ValueError(
            "this policy forwards by a table, so only its scheduler and power can be controlled"
        )
    if "power" in controls and (
        policy.power != "full" or name_of(policy.sinr_test) == "least-power"
    ):
        raise ValueError("this policy sets its own powers, so they cannot be controlled")
    if "bias" in controls and policy.bias == "none":
        raise ValueError("control='bias' rescales the bias, and this policy has none")
    if not isinstance(policy.joint, str) and not {*controls} <= {"bias", "power"}:
        raise ValueError(
            "this policy adjusts its own joint control, so only its bias and its power can be "
            "controlled"
        )
    for stage in ("modality", "routing"):
        if stage in controls and not isinstance(getattr(policy, stage), str):
            raise ValueError(
                f"control={stage!r} adjusts the built-in {stage} stage, which this policy replaces"
            )
