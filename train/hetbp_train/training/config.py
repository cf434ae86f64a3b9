"""The settings of a training run: defaults, overridden by a TOML file and then by keywords."""

import json
import tomllib
import warnings
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    InstanceOf,
    JsonValue,
    field_serializer,
    model_validator,
)

from hetbp_agents.architecture import AGENT_STAGES, Architecture, architecture_of
from hetbp_agents.checkpoint import RAW_AGENT, WEIGHTS_FOLDER
from hetbp_gym import checks
from hetbp_gym.storage import PathLike
from hetbp_gym.toolkit import SPECS, Settings, limits, schema, text
from hetbp_train.own_functions import OwnFunction, OwnScenarios, own_scenarios
from hetbp_train.training.objectives import Family, Positive, judged_by, objective_of

Count = Annotated[int, Field(ge=1, le=1_000_000)]

_METHOD_DEFAULTS: dict[str, dict[str, Any]] = {
    "ppo": {
        "objective": "delay",
        "devices": 20,
        "slots": 200,
        "steps": 60,
        "batch": 128,
        "learning_rate": 0.01,
        "noise": 0.1,
        "validate_every": 10,
    },
    "duty-cycle": {"steps": 150, "batch": 2, "learning_rate": 0.02, "validate_every": 25},
    "imitation": {
        "objective": "mwis",
        "hidden": 24,
        "rounds": 4,
        "slots": 600,
        "steps": 330,
        "batch": 2,
        "learning_rate": 0.008,
        "validate_every": 55,
        "validation_scenarios": 60,
    },
}

# Stronger bursts, which congest a small network about as much as the paper's congest a large one.
CROWDED = ({"bursty_rates": [8.0, 40.0], "burst_slots": 20}, {"bursty_rates": [8.0, 40.0]})
# For a user's module: short, congested episodes, and rates that suit a run of any length.
_OWN_DEFAULTS: dict[str, Any] = {
    "control": "scheduler",
    "objective": "delay",
    "devices": 40,
    "slots": 200,
    "steps": 500,
    "batch": 16,
    "learning_rate": 0.11,
    "noise": 0.12,
    "generator": CROWDED[0],
    "validate_every": 25,
    "validation_scenarios": 32,
    "validation_slots": 400,
}
# A bias needs only one forward pass per episode, so its episodes can be larger and longer.
_OWN_BIAS_DEFAULTS: dict[str, Any] = {
    "objective": "both",
    "goodput_weight": 0.8,
    "devices": 60,
    "slots": 500,
    "steps": 1000,
    "noise": 0.08,
    "learning_rate": 0.035,
    "generator": CROWDED[1],
    "validate_every": 50,
    "validation_slots": 1000,
}
# With `self_taught`, the noise is whitened, and so the search tolerates more of it.
_SELF_TAUGHT_DEFAULTS: dict[str, Any] = {
    "self_taught": True,
    "teacher_steps": 150,
    "learning_rate": 0.11,
    "noise": 0.28,
}
_SELF_TAUGHT_SIZES: dict[str, Any] = {
    "devices": 60,
    "slots": 160,
    "generator": CROWDED[1],
    "validate_every": 30,
    "validation_slots": 300,
}
_OWN_PPO_DEFAULTS: dict[str, Any] = {"steps": 200, "validate_every": 10, "learning_rate": 0.01}
_OF_RANDOM_SCENARIOS = (
    *("devices", "slots", "heavy_rates", "generator"),
    *("validation_slots", "final_devices", "final_slots"),
)
_ONLY_FOR_SHIPPED = ("hidden", "rounds", "knows_flows")
_ONLY_FOR_OWN = (
    "arguments",
    "control",
    "features",
    "rivals",
    "per_device",
    "teacher",
    "teacher_steps",
    "self_taught",
    "teaching_rate",
    "interferers",
    "final_devices",
    "final_scenarios",
    "final_slots",
)
# These were added after the first release. They are stored only if they differ from the field's
# default, so that the folders of that release still match their settings and can be resumed.
_LATER = ("tasks", "start", "arguments", *_ONLY_FOR_OWN[_ONLY_FOR_OWN.index("self_taught") :])


def is_own(agent: str) -> bool:
    """Whether `agent` names a user's module, as `file:Class`."""
    return ":" in agent


class Config(BaseModel):
    """The validated settings of a training run.

    Build one with `make_config`, since the fields' defaults here apply only where the agent and the
    method have none of their own. The manual's page "Training settings and results" gives the
    defaults in effect.

    Attributes:
        agent: A shipped agent's name, or "file:Class" for a user's module.
        method: "es" (evolution strategies), "ppo", "duty-cycle" or "imitation".
        objective: A measure's name, "both" for delay and goodput, "mwis", or a user's function.
        seed: The seed of the initial weights, the training scenarios and the noise.
        steps: The number of training steps.
        batch: The scenarios in a step, or the environment steps for a shipped agent under PPO.
        learning_rate: The initial learning rate of the method.
        noise: The scale of the perturbations, or of PPO's exploration.
        goodput_weight: The weight of goodput in the loss, where delay has the weight 1.
        hidden: The hidden channels of a shipped network.
        rounds: The rounds of message passing in a shipped network.
        knows_flows: Whether a shipped network gets features of the flows.
        control: The controlled stages of a user's module, joined by commas.
        arguments: Keyword arguments for the module's class.
        features: The names of the module's features, or of sets of them.
        rivals: The most conflict neighbours from which a node receives messages.
        per_device: The offers that a device sees in the compact view. None means the graph view.
        teacher: An agent to distil, in place of the linear teacher that the run would train.
        teacher_steps: The most steps of distillation.
        self_taught: Whether the run trains its own linear teacher if none is named.
        teaching_rate: The initial learning rate of distillation.
        interferers: The most interferers from which a node receives messages.
        final_devices: The devices in each network of the final comparison.
        final_scenarios: The number of scenarios in the final comparison.
        final_slots: The slots in each episode of the final comparison.
        devices: The devices in each training and validation network.
        slots: The slots in each training episode.
        heavy_rates: The range of λ, in packets per slot, in the scenarios that measure goodput.
        generator: Further keyword arguments for `random_scenario`.
        scenarios: Scenario files, or a function of a seed, in place of random scenarios.
        tasks: Tasks of the benchmark suite to draw the scenarios from.
        start: A shipped network or a checkpoint that provides the initial weights.
        validate_every: The steps between validations.
        validation_scenarios: The number of scenarios in a validation.
        validation_slots: The slots in each validation episode.
    """

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    agent: str
    method: Literal["es", "ppo", "duty-cycle", "imitation"] = "es"
    objective: str | InstanceOf[OwnFunction] = "both"
    seed: int = Field(default=0, ge=0)
    steps: Count = 200
    batch: Count = 12
    learning_rate: Positive = 0.06
    noise: Positive = 0.15
    goodput_weight: Positive = 2.0

    hidden: int = Field(default=8, ge=0, le=256)
    rounds: int = Field(default=1, ge=0, le=16)
    knows_flows: bool = True

    control: str | None = None  # several are joined by commas
    arguments: dict[str, JsonValue] = {}
    features: tuple[str, ...] = ()
    rivals: int = Field(default=6, ge=0, le=256)
    per_device: int | None = Field(default=None, ge=1, le=256)
    teacher: str | None = None
    teacher_steps: Count = 300
    self_taught: bool = False
    teaching_rate: Positive = 0.01
    interferers: int | None = Field(default=None, ge=0, le=256)
    final_devices: int | None = Field(default=None, ge=2, le=limits.MAX_DEVICES)
    final_scenarios: Count | None = None
    final_slots: int = Field(default=1000, ge=1, le=limits.MAX_SLOTS)

    devices: int = Field(default=60, ge=2, le=limits.MAX_DEVICES)
    slots: int = Field(default=400, ge=1, le=limits.MAX_SLOTS)
    heavy_rates: tuple[Positive, Positive] = (5.0, 8.0)
    generator: dict[str, Any] = {}
    scenarios: tuple[str, ...] | InstanceOf[OwnScenarios] = ()
    tasks: tuple[Family, ...] = ()
    start: str | None = None

    validate_every: Count = 25
    validation_scenarios: Count = 24
    validation_slots: int = Field(default=1000, ge=1, le=limits.MAX_SLOTS)

    @field_serializer("objective", "scenarios")
    def _as_text(self, value: Any) -> Any:
        return repr(value) if isinstance(value, OwnFunction) else value

    @model_validator(mode="after")
    def _check_combination(self) -> Self:
        own = is_own(self.agent)
        for name in self.model_fields_set & self._unused_settings():
            if own or name != "control" or AGENT_STAGES[self.agent] != (self.control,):
                kind = "the shipped networks" if own else "a model of your own, as myfile:Net"
                raise ValueError(f"{name} is a setting for {kind}")
        if self.method == "ppo" and not own and self.agent not in ("gcn-lgs", "gnn-bias"):
            raise ValueError("the method ppo trains gcn-lgs, gnn-bias or a model of your own")
        if self.method != "es" and (self.teacher or self.per_device or self.arguments):
            raise ValueError("a teacher, arguments and the compact view go with the method es")
        if self.method != "es" and (self.self_taught or self.interferers or self.controls[1:]):
            raise ValueError("self_taught, interferers and several stages go with the method es")
        if self.method != "es" and (self.tasks or self.start):
            raise ValueError("tasks and start go with the method es")
        if self.method != "es" and self.objective not in ("both", "delay", "goodput", "mwis"):
            raise ValueError("this objective goes with the method es")
        if self.method != "es" and getattr(self.scenarios, "is_curriculum", False):
            raise ValueError("scenarios that depend on the step go with the method es")
        if self.start and own:
            raise ValueError("start is for the shipped networks; your model can have a teacher")
        if self.tasks and self.scenarios:
            raise ValueError("give tasks or scenarios, not both")
        if self.method == "duty-cycle" and self.agent != "gnn-bias":
            raise ValueError("the method duty-cycle trains gnn-bias")
        if self.objective == "mwis" and self.agent != "gcn-lgs":
            raise ValueError("the objective mwis is for gcn-lgs")
        if (self.objective == "mwis") != (self.method == "imitation"):
            raise ValueError("the objective mwis and the method imitation go together")
        Settings.from_keywords(self.generator).flow_count_range(self.devices)
        return self

    @property
    def controls(self) -> tuple[str, ...]:
        """The stages of a user's module."""
        return tuple(self.control.split(",")) if self.control and is_own(self.agent) else ()

    @property
    def lessons(self) -> int:
        """The most steps of distillation, which is 0 in a run without a teacher."""
        return self.teacher_steps if self.teacher or self.self_taught else 0

    def stored(self) -> dict[str, Any]:
        """Return the settings that apply to this run, as its manifest stores them."""
        unset = {
            name for name in _LATER if getattr(self, name) == Config.model_fields[name].default
        }
        return self.model_dump(mode="json", exclude=self._unused_settings() | unset)

    def _unused_settings(self) -> set[str]:
        return set(_ONLY_FOR_SHIPPED if is_own(self.agent) else _ONLY_FOR_OWN)

    def architecture(self) -> Architecture:
        """Return the shape of the shipped network that these settings train."""
        return architecture_of(self.agent, self.hidden, self.rounds, self.knows_flows)


def read_toml(path: PathLike) -> dict[str, Any]:
    """Return the settings in a TOML file. Errors name the file."""
    with text.naming(path):
        try:
            return tomllib.loads("\n".join(text.decode(text.read_bytes(path)).splitlines()))
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            raise ValueError(f"not valid TOML: {error}") from None


def make_config(agent: str, path: PathLike | None = None, **overrides: Any) -> Config:
    """Merge the agent's defaults, the TOML file at `path` and `overrides`, and validate them."""
    if agent == RAW_AGENT:
        raise ValueError(
            f"{agent} is a module of the examples. In a checkout, run hetbp train "
            f"examples/own_gnn:Hetero --config {Path(WEIGHTS_FOLDER, agent)}.toml"
        )
    if not is_own(agent) and agent not in AGENT_STAGES:
        unknown = checks.unknown("agent", agent, AGENT_STAGES)
        raise ValueError(f"{unknown} For a torch module of your own, give FILE:CLASS")
    given = {} if path is None else read_toml(path)
    if given.get("agent", agent) != agent:
        raise ValueError(f"{path} is for the agent {given['agent']!r}, not {agent!r}")
    for name in [name for name in overrides if name.startswith("generator.")]:
        generator = {
            **given.get("generator", {}),
            name.removeprefix("generator."): overrides.pop(name),
        }
        given["generator"] = generator
    given |= overrides
    if given.get("objective") == "mwis":
        given.setdefault("method", "imitation")
    given |= {key: [given[key]] for key in ("features", "tasks") if isinstance(given.get(key), str)}
    if given.get("control") is not None:
        given["control"] = _stages(given["control"])
    if given.get("scenarios"):
        given.setdefault("tasks", [])
        given["scenarios"] = own_scenarios(given["scenarios"]) or given["scenarios"]
    if "objective" in given:
        given["objective"] = objective_of(given["objective"])
    defaults = _defaults(agent, given)
    with text.naming(path or "the training settings"):
        if (defaults | given).get("tasks"):
            for key in ("generator", "heavy_rates"):
                usual = defaults.get(key, Config.model_fields[key].default)
                if not _is_same(given.get(key, usual), usual):
                    raise ValueError(f"{key} has no effect beside tasks, which have settings")
            if "devices" in given and "tasks" not in given:
                defaults["tasks"] = [{**each, "devices": None} for each in defaults["tasks"]]
            named = given.pop("objective") if isinstance(given.get("objective"), str) else None
            tasks, usual = (defaults | given)["tasks"], defaults.get("objective", "both")
            given["tasks"] = judged_by(named, usual, tasks)
        for key in given:
            checks.one_of("training setting", key, Config.model_fields)
        config = schema.validated(Config, defaults | given)
    _name_ignored(config, given, defaults)
    return config


def _name_ignored(config: Config, given: dict[str, Any], defaults: dict[str, Any]) -> None:
    """Warn of the settings that were given but that this run never reads."""
    uses_goodput = config.objective in ("both", "goodput")
    unread = {
        "beside your own scenarios": _OF_RANDOM_SCENARIOS * bool(config.scenarios),
        "unless the objective includes goodput": ("goodput_weight", "heavy_rates")
        * (not uses_goodput and not config.tasks),
        "without a teacher": ("teacher_steps", "teaching_rate") * (not config.lessons),
        f"under the method {config.method}": ("noise",) * (config.method not in ("es", "ppo")),
    }
    for reason, names in unread.items():
        changed = [
            name
            for name in names
            if name in given
            and not _is_same(given[name], defaults.get(name, Config.model_fields[name].default))
        ]
        if changed:
            verb = "have" if changed[1:] else "has"
            warnings.warn(f"{', '.join(changed)} {verb} no effect {reason}", stacklevel=5)


def _is_same(one: Any, other: Any) -> bool:
    """Compare two values of a setting, without telling lists from tuples."""
    return json.dumps(one, default=repr) == json.dumps(other, default=repr)


def _stages(given: Any) -> str:
    """Validate the setting `control`, and return its stages in order, joined by commas."""
    checks.of_type("control", given, str, list, tuple)
    listed = [each.strip() for each in given.split(",")] if isinstance(given, str) else given
    checks.distinct("stage", [checks.one_of("control", each, SPECS) for each in listed or [""]])
    if "joint" in listed and not {*listed} <= {"bias", "joint"}:
        raise ValueError("joint control stands for modality, routing and scheduler; add only bias")
    return ",".join(stage for stage in SPECS if stage in listed)


def _defaults(agent: str, given: dict[str, Any]) -> dict[str, Any]:
    method = str(given.get("method"))
    if not is_own(agent):
        return read_toml(Path(WEIGHTS_FOLDER, f"{agent}.toml")) | _METHOD_DEFAULTS.get(method, {})
    is_bias = given.get("control") == "bias"
    defaults = {"agent": agent, **_OWN_DEFAULTS, **(_OWN_BIAS_DEFAULTS if is_bias else {})}
    if method == "ppo":
        return defaults | _OWN_PPO_DEFAULTS
    if not given.get("self_taught", True):
        return defaults
    return defaults | _SELF_TAUGHT_DEFAULTS | ({} if is_bias else _SELF_TAUGHT_SIZES)
