"""A run's settings: the defaults of presets.toml, overridden by a TOML file and by keywords."""

import json
import tomllib
import warnings
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from hetbp_agents.architecture import AGENT_STAGES
from hetbp_agents.checkpoint import RAW_AGENT, WEIGHTS_FOLDER
from hetbp_gym import TASKS, checks, random_scenario
from hetbp_gym.storage import PathLike
from hetbp_gym.toolkit import SPECS, schema, text
from hetbp_train.own_functions import own_scenarios
from hetbp_train.training.config import ModuleConfig, ShippedConfig
from hetbp_train.training.methods import METHODS
from hetbp_train.training.objectives import Family, judged_by, objective_of

Values = dict[str, Any]  # of settings, by name
_OF_ES = {
    *("teacher", "self_taught", "teacher_steps", "teaching_rate"),
    *("learning_rate", "noise", "per_device", "scenarios"),
}
_TINY = {"num_devices": 10, "slots": 1}


class StageTuning(NamedTuple):
    """How the algorithms treat one stage. The defaults suit a new stage.

    Attributes:
        shipped_features: Whether a module gets the shipped networks' features by default, and not
            the set `local`.
        taught_outputs: The outputs of a module under `self_taught`, if not the wrapper's usual.
        interferers: Whether a module that reads `edge_attr` gets edges from interferers by default.
        teacher_exposure: Whether the teacher of such a module reads the exposure to interference.
        nodes_compete: Whether only the heaviest of the nodes near each other take effect, so that
            distillation should fit those best.
        linear_noise: A factor on the whitened noise of a linear model or a head.
        least_variance: What that whitening adds to the variance of each direction of the inputs.
        network_noise: A factor on the noise of a shipped network.
        network_decay: The weight decay of that network's output layers, times the learning rate.
        network_least_variance: As `least_variance`, for the noise on that network's input layers.
            None means that this noise is not whitened.
    """

    shipped_features: bool = False
    taught_outputs: int | None = None
    interferers: bool = False
    teacher_exposure: bool = False
    nodes_compete: bool = False
    linear_noise: float = 1.0
    least_variance: float = 0.02
    network_noise: float = 1.0
    network_decay: float = 0.0
    network_least_variance: float | None = None


def read_toml(path: PathLike) -> Values:
    """Return the settings in a TOML file. Errors name the file."""
    with text.naming(path):
        try:
            return tomllib.loads("\n".join(text.decode(text.read_bytes(path)).splitlines()))
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            raise ValueError(f"not valid TOML: {error}") from None


PRESETS = read_toml(Path(__file__).with_suffix(".toml"))
TUNING = {stage: StageTuning(**PRESETS["stages"].get(stage, {})) for stage in SPECS}
SETTINGS = ShippedConfig.model_fields | ModuleConfig.model_fields


def make_config(
    agent: str,
    path: PathLike | None = None,
    kept: Mapping[str, Any] = {},
    declared: Any = None,
    **overrides: Any,
) -> ShippedConfig | ModuleConfig:
    """Merge the agent's defaults, the TOML file at `path` and `overrides`, and validate them.

    `kept` has what a resumed run keeps in place of today's defaults, and `declared` is the
    attribute `FEATURES` of a user's module.
    """
    kind, defaults = _kind_of(agent)
    given = {} if path is None else read_toml(path)
    if given.get("agent", agent) != agent:
        raise ValueError(f"{path} is for the agent {given['agent']!r}, not {agent!r}")
    for name in [name for name in overrides if name.startswith("generator.")]:
        entry = {name.removeprefix("generator."): overrides.pop(name)}
        given["generator"] = {**given.get("generator", {}), **entry}
    given = _in_standard_form(agent, {**kept, **given, **overrides})
    facts = {"kind": kind.kind, "suits_link_rewards": suits_link_rewards(given, declared)}
    for preset in PRESETS["defaults"]:
        if _holds(preset["when"], {"method": "es"} | defaults | given | facts):
            defaults |= {name: preset[name] for name in preset if name != "when"}
    if "devices" in given:  # then that is the size that matters to the user
        defaults.pop("validation_devices", None)
    with text.naming(path or "the training settings"):
        for name in given:
            if checks.one_of("training setting", name, SETTINGS) not in kind.model_fields:
                raise ValueError(f"{name} is a setting for {kind.other_kind}")
        if (defaults | given).get("tasks"):
            _resolve_tasks(given, defaults)
        config = schema.validated(kind, defaults | given)
    for reason, names in config.unread().items():
        if ignored := _changed(names, given, defaults):
            verb = "have" if ignored[1:] else "has"
            warnings.warn(f"{', '.join(ignored)} {verb} no effect {reason}", stacklevel=4)
    return config


def suits_link_rewards(given: Values, declared: Any) -> bool:
    """Return whether the settings ask for a scheduler that lowers the delay under interference.

    It must have only the raw features, since a linear teacher does better with the local ones. A
    run that gives a setting of evolution strategies or of distillation keeps the method es.
    """
    if (given.get("features") or declared) not in ("raw", ["raw"], ("raw",)):
        return False
    if given.keys() & _OF_ES or given.get("objective", "delay") != "delay":
        return False
    if given.get("control", "scheduler") not in ("scheduler", "scheduler,power"):
        return False
    with suppress(TypeError, ValueError):  # the settings are validated later, with better messages
        generators = [given.get("generator", {})]
        if families := [schema.validated(Family, each) for each in given.get("tasks") or ()]:
            if any((f.measure or TASKS[f.task].measure) != "delay" for f in families):
                return False
            generators = [{**TASKS[f.task].settings, **f.settings} for f in families]
        budgets = [random_scenario(**{**each, **_TINY}).radio for each in generators]
        return all(budget is not None and budget.sinr for budget in budgets)
    return False


def _kind_of(agent: str) -> tuple[type[ShippedConfig | ModuleConfig], Values]:
    """Return the class of the agent's settings, and the defaults of this agent alone."""
    if ":" in agent:
        return ModuleConfig, {"agent": agent}
    own_file = Path(WEIGHTS_FOLDER, f"{agent}.toml")
    if agent == RAW_AGENT:
        raise ValueError(
            f"{agent} is a module of the examples. In a checkout, run hetbp train "
            f"examples/own_gnn:Hetero --config {own_file}"
        )
    if agent not in AGENT_STAGES:
        unknown = checks.unknown("agent", agent, AGENT_STAGES)
        raise ValueError(f"{unknown} For a torch module of your own, give FILE:CLASS")
    return ShippedConfig, read_toml(own_file)


def _in_standard_form(agent: str, given: Values) -> Values:
    """Convert the settings that can be given in several forms, and add those that others imply."""
    for name in ("features", "tasks"):
        if isinstance(given.get(name), str):
            given[name] = [given[name]]
    if given.get("control") is not None:
        given["control"] = _stages(given["control"])
        if AGENT_STAGES.get(agent) == (given["control"],):  # it says what the agent does anyway
            del given["control"]
    if given.get("scenarios"):
        given.setdefault("tasks", [])
        given["scenarios"] = own_scenarios(given["scenarios"]) or given["scenarios"]
    if "objective" in given:
        given["objective"] = objective_of(given["objective"])
        for name, method in METHODS.items():
            if method.objective == given["objective"]:
                given.setdefault("method", name)
    return given


def _stages(given: Any) -> str:
    """Validate the setting `control`, and return its stages in order, joined by commas."""
    checks.of_type("control", given, str, list, tuple)
    listed = [each.strip() for each in given.split(",")] if isinstance(given, str) else given
    checks.distinct("stage", [checks.one_of("control", each, SPECS) for each in listed or [""]])
    for stage in listed:
        if set(replaced := SPECS[stage].replaces) & set(listed):
            raise ValueError(f"{stage} control stands for {', '.join(replaced)}; leave those out")
    return ",".join(stage for stage in SPECS if stage in listed)


def _holds(when: Values, facts: Values) -> bool:
    return all(
        facts.get(name) if wanted is True else facts.get(name) == wanted
        for name, wanted in when.items()
    )


def _resolve_tasks(given: Values, defaults: Values) -> None:
    """Move the given number of devices and the objective into the tasks, in place."""
    for name in _changed(("generator", "heavy_rates"), given, defaults):
        raise ValueError(f"{name} has no effect beside tasks, which have settings")
    if "devices" in given and "tasks" not in given:
        defaults["tasks"] = [{**each, "devices": None} for each in defaults["tasks"]]
    named = given.pop("objective") if isinstance(given.get("objective"), str) else None
    tasks, usual = (defaults | given)["tasks"], defaults.get("objective", "both")
    given["tasks"] = judged_by(named, usual, tasks)


def _changed(names: tuple[str, ...], given: Values, defaults: Values) -> list[str]:
    """Return those of the settings `names` that were given a value other than their default."""

    def differs(name: str) -> bool:  # as JSON, which does not tell lists from tuples
        usual = defaults.get(name, SETTINGS[name].default)
        return json.dumps(given[name], default=repr) != json.dumps(usual, default=repr)

    return [name for name in names if name in given and differs(name)]
