"""Checking that a resumed run, and each worker, has the code and data that the run began with."""

import ast
import inspect
import math
import textwrap
import warnings
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import hetbp_gym as hb
from hetbp_agents import probes
from hetbp_agents.checkpoint import Checkpoint
from hetbp_agents.model import Model
from hetbp_gym.toolkit import SPECS
from hetbp_train import folders, user_files
from hetbp_train.evaluation.cases import distinct_digests
from hetbp_train.own_functions import OwnFunction, OwnScenarios
from hetbp_train.remote import DIFFERENT_CODE, Probe
from hetbp_train.sampling import paused
from hetbp_train.specs import loaded_policy
from hetbp_train.suite.cases import scenario_hash
from hetbp_train.training.cases import final_cases, measure_cases, scenario_file, validation_cases
from hetbp_train.training.config import Config, ModuleConfig
from hetbp_train.training.run import LAST
from hetbp_train.user_code import digest_of_bytes, edited_sources, is_users

_PROBED_CASES = 4

# The values that each input of a run gives on fixed cases, keyed by its name in error messages.
Behaviour = dict[str, list[Any]]


def check_scenarios(config: Config) -> None:
    """Build some scenarios, so that a fault in their settings leaves no folder behind."""
    validation = validation_cases(config, spare=1)  # so that at least two seeds are compared
    final = final_cases(config) if isinstance(config, ModuleConfig) else []
    if isinstance(config.scenarios, OwnScenarios):
        distinct_digests(config.scenarios, [case.scenario() for case in validation + final])
        return
    families = len(config.tasks) or 1
    for case in validation[:families] + final[:families]:
        case.scenario()


def behaviour_of(config: Config) -> Behaviour:
    """Return what the user's scenarios, objective and teacher give on a few validation cases."""
    found: Behaviour = {}
    cases = validation_cases(config)[:_PROBED_CASES]
    if isinstance(config.scenarios, OwnScenarios):
        hashes = [scenario_hash(case.scenario()) for case in cases]
        found[f"the scenario function {config.scenarios.name}"] = hashes
    else:
        for path in config.scenarios:
            found[f"the scenario file {path}"] = [scenario_hash(scenario_file(path))]
    if function := config.loss.function:
        found[f"the objective {function.name}"] = measure_cases(cases, None)
    if isinstance(config, ModuleConfig) and config.teacher:
        with loaded_policy(config.teacher) as policy:
            found[f"the teacher {config.teacher}"] = _first_outputs(config, policy)
    return found


def _first_outputs(config: ModuleConfig, teacher: hb.Policy) -> list[float]:
    """Return the summed magnitude of the teacher's outputs in a few slots of one scenario."""
    scenario, sizes = validation_cases(config)[0].scenario(), []
    for control in config.controls:
        stage = getattr(teacher, control)
        for simulation in paused(scenario, SPECS[control].zero_policy, control, 4):
            outputs = stage.outputs(hb.SlotState(simulation))
            sizes.append(float(abs(outputs).sum()))
    return sizes


def _changed(before: Behaviour, now: Behaviour) -> list[str]:
    def is_same(one: Any, other: Any) -> bool:
        return math.isclose(one, other, rel_tol=1e-5) if isinstance(one, float) else one == other

    return [name for name in before if not all(map(is_same, before[name], now.get(name, ())))]


def _definitions(config: Config, model: Model) -> dict[str, list[Any]]:
    """A digest of the source of each of the user's classes and functions that the run calls itself.

    It shows an edit that matters only on other inputs than those of the probes. Comments,
    docstrings and layout do not count.
    """
    digests = {}
    for code in filter(is_users, _called_code(config, model)):
        # Code that was typed at a prompt has no source, and a lambda shares its line with others.
        with suppress(OSError, TypeError, SyntaxError):
            tree = ast.parse(textwrap.dedent(inspect.getsource(code)))
            if isinstance(tree.body[0], ast.FunctionDef | ast.ClassDef):
                text = ast.unparse(_WithoutDocstrings().visit(tree))
                digests[f"the code of {code.__qualname__}"] = [digest_of_bytes(text.encode())]
    return digests


def _called_code(config: Config, model: Model) -> Iterator[Any]:
    for given in (config.objective, config.scenarios):
        if isinstance(given, OwnFunction):
            yield given.function
    for part in model.parts:
        yield from (feature.function for feature in part.features if feature.function)
        yield from part.module_classes()


class _WithoutDocstrings(ast.NodeTransformer):
    def visit_Expr(self, node: ast.Expr) -> ast.Expr | None:
        return None if isinstance(node.value, ast.Constant) else node


class Inputs:
    """The user's code and data for a run, as they behave now."""

    def __init__(self, config: Config, model: Model) -> None:
        self.config, self.model, self.behaviour = config, model, behaviour_of(config)
        again = behaviour_of(config)
        for name in _changed(self.behaviour, again):  # it draws unseeded random numbers
            del self.behaviour[name]
        self.definitions = _definitions(config, model)
        self.has_code = bool(model.parts or self.behaviour)
        with user_files.command() as command:
            self.sources = command.source_digests() if self.has_code else {}

    def notes(self) -> dict[str, Any]:
        """The entries for a new folder's manifest."""
        return {"inputs": self.behaviour | self.definitions, "sources": self.sources}

    def check(self, folder: Path, manifest: dict[str, Any]) -> None:
        """Refuse to resume a run whose inputs have changed."""
        if changed := _changed(manifest.get("inputs", {}), self.behaviour | self.definitions):
            raise folders.taken(folder, f"{changed[0]} has changed since the run began")
        if edited := edited_sources(manifest.get("sources", {}), self.sources):
            warnings.warn(
                f"{', '.join(edited)} changed after the run in {folder} began. If that affects the "
                "model, the objective or the scenarios, start a new run",
                stacklevel=1,
            )

    def workers_probe(self) -> Probe | None:
        """Return a check that a worker runs the same user's code, or None if there is none."""
        modules = probes.probes_of(self.model)
        if not (self.behaviour or modules):
            return None
        return partial(_check_worker, self.config, self.model, self.behaviour, modules)


def check_checkpoint(folder: Path, config: Config, model: Model, saved: Checkpoint) -> None:
    """Refuse to resume from `saved` unless it has these settings, and the code of `model`."""
    settings = saved.notes.get("config")
    if not (saved.trainer and settings) or folders.changed_settings(settings, config.stored()):
        raise ValueError(f"{folder / LAST} is not from this run, so it cannot resume it")
    shapes = [{k: a.shape for k, a in each.weights.items()} for each in (model, saved.model)]
    if model.architecture != saved.model.architecture or shapes[0] != shapes[1]:
        raise ValueError(
            f"the architecture or features of {config.agent} have changed since "
            f"{folder / LAST} was written. Undo that, or choose another folder with --out"
        )
    now = probes.probes_of(model.with_weights(saved.model.weights))
    if changed := probes.changed_parts(saved.probes, now):
        raise folders.taken(folder, f"the code of the {changed[0]} has changed since the run began")


def _check_worker(
    config: Config, model: Model, behaviour: Behaviour, modules: dict[str, probes.Probe]
) -> None:
    changed = _changed(behaviour, behaviour_of(config))
    changed += [f"the {name}" for name in probes.changed_parts(modules, probes.probes_of(model))]
    if changed:
        raise ValueError(
            f"a worker does not run the same code as this process: {changed[0]} gives other "
            f"results there. {DIFFERENT_CODE}"
        )
