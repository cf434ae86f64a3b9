"""The validated settings of a training run, for each of the two kinds of model.

Build them with `presets.make_config`, since the fields' defaults here apply only where the agent
and the method have none of their own. The manual's page "Training settings and results" gives the
defaults in effect.
"""

from typing import Annotated, Any, ClassVar, Self

import pydantic
from pydantic import BaseModel, ConfigDict, Field, InstanceOf, JsonValue

from hetbp_agents.architecture import Architecture, architecture_of
from hetbp_gym import checks
from hetbp_gym.toolkit import Settings, limits
from hetbp_train.own_functions import OwnFunction, OwnScenarios
from hetbp_train.training.methods import METHODS
from hetbp_train.training.objectives import Devices, Family, Loss, Positive, loss_of, score_shares

Count = Annotated[int, Field(ge=1, le=1_000_000)]
Slots = Annotated[int, Field(ge=1, le=limits.MAX_SLOTS)]
Few = Annotated[int, Field(ge=0, le=256)]

_OF_RANDOM_SCENARIOS = (
    *("devices", "slots", "heavy_rates", "generator"),
    *("validation_devices", "validation_slots", "final_devices", "final_slots"),
)
# The format stores these only if they differ from the field's default. Add any new setting here, so
# that the folders of earlier releases still match their settings.
_STORED_IF_SET = {
    *("tasks", "start", "arguments", "self_taught", "teaching_rate", "interferers"),
    *("validation_devices", "final_devices", "final_scenarios", "final_slots"),
    "validate_by_score",
}


class Config(BaseModel):
    """The settings that every run has.

    Attributes:
        kind: The name of this kind of model in presets.toml.
        other_kind: The other kind, for messages.
        side_by_side: The validation episodes that share a job, and so a forward pass.
        agent: A shipped agent's name, or `"file:Class"` for a user's module.
        method: A key of `METHODS`, such as "es" for evolution strategies.
        objective: A measure's name, "both" for delay and goodput, "mwis", or a user's function.
        seed: The seed of the initial weights, the training scenarios and the noise.
        steps: The number of training steps.
        batch: The scenarios in a step, or the environment steps for a shipped agent under PPO.
        learning_rate: The initial learning rate of the method.
        noise: The scale of the perturbations, or of PPO's exploration.
        goodput_weight: The weight of goodput in the loss, where delay has the weight 1.
        devices: The devices in each training network.
        slots: The slots in each training episode.
        heavy_rates: The range of λ, in packets per slot, in the scenarios that measure goodput.
        generator: Further keyword arguments for `random_scenario`.
        scenarios: Scenario files, or a function of a seed, in place of random scenarios.
        tasks: Tasks of the benchmark suite to draw the scenarios from.
        start: A checkpoint, or a shipped network's name, that provides the initial weights.
        validate_every: The steps between validations.
        validation_scenarios: The number of scenarios in a validation.
        validation_devices: The devices in each validation network, if not as in training.
        validation_slots: The slots in each validation episode.
        validate_by_score: Whether validation weighs the tasks as the benchmark's score does.
    """

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)
    kind: ClassVar[str]
    other_kind: ClassVar[str]
    side_by_side: ClassVar[int]

    agent: str
    method: str = "es"
    objective: str | InstanceOf[OwnFunction] = "both"
    seed: int = Field(default=0, ge=0)
    steps: Count = 200
    batch: Count = 12
    learning_rate: Positive = 0.06
    noise: Positive = 0.15
    goodput_weight: Positive = 2.0

    devices: Devices = 60
    slots: Slots = 400
    heavy_rates: tuple[Positive, Positive] = (5.0, 8.0)
    generator: dict[str, Any] = {}
    scenarios: tuple[str, ...] | InstanceOf[OwnScenarios] = ()
    tasks: tuple[Family, ...] = ()
    start: str | None = None

    validate_every: Count = 25
    validation_scenarios: Count = 24
    validation_devices: Devices | None = None
    validation_slots: Slots = 1000
    validate_by_score: bool = False

    @pydantic.field_serializer("objective", "scenarios")
    def _as_text(self, value: Any) -> Any:
        return repr(value) if isinstance(value, OwnFunction) else value

    @pydantic.model_validator(mode="after")
    def _check_combination(self) -> Self:
        method = METHODS[checks.one_of("method", self.method, METHODS)]
        if self.trainer is None:
            agents = [*method.agents] if method.for_agents else []
            agents += ["a model of your own"] if method.for_modules else []
            users = " or ".join(agents)
            raise ValueError(f"the method {self.method} trains other models; it is for {users}")
        for name, other in METHODS.items():
            if other.objective and (self.objective == other.objective) != (self.method == name):
                pair = f"the objective {other.objective} and the method {name}"
                raise ValueError(f"{pair} go together")
        for option, is_used in self.options().items():
            if is_used and option not in method.options:
                able = [name for name, other in METHODS.items() if option in other.options]
                raise ValueError(f"{option} goes with the method {' or '.join(able)}")
        if self.tasks and self.scenarios:
            raise ValueError("give tasks or scenarios, not both")
        if self.validate_by_score and not any(score_shares(self.tasks)):
            raise ValueError("validate_by_score needs a scored task, judged by its own measure")
        if self.validate_by_score and not isinstance(self.objective, str):
            raise ValueError("validate_by_score does not go with an objective of your own")
        Settings.from_keywords(self.generator).flow_count_range(self.devices)
        return self

    @property
    def trainer(self) -> str | None:
        """The `module:object` that builds the method's trainer for this model, if there is one."""
        raise NotImplementedError

    @property
    def loss(self) -> Loss:
        """How the run's episodes are judged."""
        return loss_of(self.objective, self.tasks, self.goodput_weight, self.validate_by_score)

    @property
    def is_fine_tuning(self) -> bool:
        """Whether a user's module starts from trained weights."""
        return self.kind == "module" and bool(self.start)

    def options(self) -> dict[str, object]:
        """Return the options that not every method supports, each true if the run uses it."""
        return {
            "tasks": self.tasks,
            "start": self.start,
            "this objective": self.objective not in ("both", "delay", "goodput", "mwis"),
            "a curriculum": getattr(self.scenarios, "is_curriculum", False),
        }

    def unread(self) -> dict[str, tuple[str, ...]]:
        """Return the settings that this run never reads, by the reason."""
        found: dict[str, tuple[str, ...]] = {}
        if self.scenarios:
            found["beside your own scenarios"] = _OF_RANDOM_SCENARIOS
        if self.objective not in ("both", "goodput") and not self.tasks:
            found["unless the objective includes goodput"] = "goodput_weight", "heavy_rates"
        if not METHODS[self.method].reads_noise:
            found[f"under the method {self.method}"] = ("noise",)
        return found

    def stored(self) -> dict[str, Any]:
        """Return the settings as the run's manifest stores them."""
        unset = _STORED_IF_SET - self.model_dump(exclude_defaults=True).keys()
        return self.model_dump(mode="json", exclude=unset)


class ShippedConfig(Config):
    """The settings of a run that retrains a shipped agent.

    Attributes:
        hidden: The hidden channels of the network.
        rounds: Its rounds of message passing.
        knows_flows: Whether it gets features of the flows.
    """

    kind, other_kind, side_by_side = "shipped", "a model of your own, as myfile:Net", 1

    hidden: Few = 8
    rounds: int = Field(default=1, ge=0, le=16)
    knows_flows: bool = True

    @property
    def trainer(self) -> str | None:
        """The method's `for_agents`, if it trains this agent."""
        method = METHODS[self.method]
        return method.for_agents if self.agent in method.agents else None

    def architecture(self) -> Architecture:
        """Return the shape of the shipped network that these settings train."""
        return architecture_of(self.agent, self.hidden, self.rounds, self.knows_flows)


class ModuleConfig(Config):
    """The settings of a run that trains a user's module.

    Attributes:
        control: The controlled stages, joined by commas.
        arguments: Keyword arguments for the module's class.
        features: The names of the module's features, or of sets of them.
        rivals: The most conflict neighbours from which a node receives messages.
        interferers: The most interferers from which a node receives messages.
        per_device: The offers that a device sees in the per-device view. None means the graph view.
        teacher: An agent to distil, in place of the linear teacher that the run would train.
        teacher_steps: The most steps of distillation.
        self_taught: Whether the run trains its own linear teacher if none is named.
        teaching_rate: The initial learning rate of distillation.
        final_devices: The devices in each network of the final comparison.
        final_scenarios: The number of scenarios in the final comparison.
        final_slots: The slots in each episode of the final comparison.
    """

    kind, other_kind, side_by_side = "module", "the shipped networks", 8

    control: str
    arguments: dict[str, JsonValue] = {}
    features: tuple[str, ...] = ()
    rivals: Few = 6
    interferers: Few | None = None
    per_device: int | None = Field(default=None, ge=1, le=256)

    teacher: str | None = None
    teacher_steps: Count = 300
    self_taught: bool = False
    teaching_rate: Positive = 0.01

    final_devices: Devices | None = None
    final_scenarios: Count | None = None
    final_slots: Slots = 1000

    @pydantic.model_validator(mode="after")
    def _check_method(self) -> Self:
        method = METHODS[self.method]
        if unable := [stage for stage in self.controls if stage not in method.stages]:
            able = " and ".join(method.stages)
            raise ValueError(f"the method {self.method} trains the {able}, not the {unable[0]}")
        if method.measure and (others := {*self.loss.measures} - {method.measure}):
            raise ValueError(
                f"the method {self.method} lowers only the {method.measure}. For {min(others)}, "
                "use the method es"
            )
        return self

    @property
    def trainer(self) -> str | None:
        """The method's `for_modules`."""
        return METHODS[self.method].for_modules

    @property
    def controls(self) -> list[str]:
        """The controlled stages."""
        return self.control.split(",")

    @property
    def has_full_view(self) -> bool:
        """Whether the module gets all of its stage's outputs, and any interferers.

        A device's action has no place for further outputs, and its view none for interferers.
        """
        is_trained = self.self_taught or METHODS[self.method].trains_whole_module
        return is_trained and self.per_device is None

    @property
    def distillation_steps(self) -> int:
        """The most steps of distillation, which is 0 in a run without a teacher.

        Fine-tuning trains no teacher, since imitating one would undo what the module has learned.
        """
        return self.teacher_steps if self.teacher or (self.self_taught and not self.start) else 0

    def options(self) -> dict[str, object]:
        """Add the options that only a user's module has."""
        return super().options() | {
            "teacher": self.teacher,
            "self_taught": self.self_taught,
            "arguments": self.arguments,
            "interferers": self.interferers,
            "the per-device view": self.per_device,
            "control of several stages": self.controls[1:],
        }

    def unread(self) -> dict[str, tuple[str, ...]]:
        """Add the settings of distillation, if there is none."""
        names = () if self.distillation_steps else ("teacher_steps", "teaching_rate")
        return super().unread() | {"without a teacher": names}
