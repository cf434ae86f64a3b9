"""What a module imitates: a named agent, or a linear model that the run trains for it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

import hetbp_gym as hb
from hetbp_agents.architecture import INPUTS
from hetbp_agents.parts import RULE, LinearRule, LinearStage, Stack
from hetbp_gym.checks import Array
from hetbp_gym.toolkit import SETS, ShownRows, Simulation, exposure
from hetbp_train.specs import resolve_policy
from hetbp_train.training.algorithms.evolution import Pace
from hetbp_train.training.algorithms.linear_search import LinearSearch, rule_on
from hetbp_train.training.baseline import LinearBaseline
from hetbp_train.training.cases import scale_scenarios
from hetbp_train.training.config import ModuleConfig
from hetbp_train.training.presets import TUNING
from hetbp_train.training.run import ModuleRun

Stages = dict[str, hb.ModelStage]  # by controlled stage


class TeacherSettings(NamedTuple):
    """The pace of a linear teacher's search, and the number of its updates."""

    pace: Pace
    updates: int


class Teacher(ABC):
    """The source of distillation's labels. By default, it has no training and no state."""

    @abstractmethod
    def current(self) -> Callable[[], Stages]:
        """Return a function that a worker calls to build the teacher as it is now."""

    @property
    def is_done(self) -> bool:
        """Whether a training of the teacher has ended, after which distillation ends too."""
        return False

    def update(self) -> None:  # noqa: B027
        """Make one update of the teacher's own training."""

    def state(self) -> dict[str, Array]:
        """Return the arrays that `restore` needs."""
        return {}

    def restore(self, state: dict[str, Array]) -> None:  # noqa: B027
        """Resume from the arrays of `state`."""


@dataclass
class NamedTeacher(Teacher):
    """The agent or checkpoint that the setting `teacher` names."""

    config: ModuleConfig

    def current(self) -> Callable[[], Stages]:
        """Let each worker load it."""
        return partial(named_stages, self.config)


@dataclass
class BaselineTeacher(Teacher):
    """The linear baseline's latest weights, where a teacher would have no further features."""

    baseline: LinearBaseline

    def current(self) -> Callable[[], Stages]:
        """Send the baseline's averaged weights."""
        return partial(_stages_of, self.baseline.search.model())

    @property
    def is_done(self) -> bool:
        """Whether the baseline has converged."""
        return self.baseline.is_done


@dataclass
class LinearTeacher(Teacher):
    """A linear model with more features than its student, which is trained for `updates`."""

    search: LinearSearch
    updates: int

    def current(self) -> Callable[[], Stages]:
        """Send the search's averaged weights."""
        return partial(_stages_of, self.search.model())

    @property
    def is_done(self) -> bool:
        """Whether the search has made all its updates."""
        return self.search.steps >= self.updates

    def update(self) -> None:
        """Make one update of the search."""
        self.search.advance()

    def state(self) -> dict[str, Array]:
        """Return the search's arrays."""
        return self.search.state()

    def restore(self, state: dict[str, Array]) -> None:
        """Resume the search."""
        self.search.restore(state)


def teacher_for(run: ModuleRun, baseline: LinearBaseline, settings: TeacherSettings) -> Teacher:
    """Return the run's teacher. A run that neither names one nor trains one never asks it."""
    if run.config.teacher or not run.config.self_taught:
        return NamedTeacher(run.config)
    rules = _wider_rules(run)
    pairs = zip(rules, baseline.model().parts, strict=True)
    if all(wide.weights[RULE].shape == plain.weights[RULE].shape for wide, plain in pairs):
        return BaselineTeacher(baseline)
    return LinearTeacher(LinearSearch(run, rules, settings.pace), settings.updates)


def named_stages(config: ModuleConfig) -> Stages:
    """Return the stages of the setting `teacher`."""
    assert config.teacher is not None
    policy = resolve_policy(config.teacher)
    for control in config.controls:
        if not isinstance(getattr(policy, control), hb.ModelStage):
            raise ValueError(f"the teacher {config.teacher} has no trained {control} stage")
    return {control: getattr(policy, control) for control in config.controls}


def _stages_of(model: Stack[LinearRule]) -> Stages:
    return {part.architecture.control: part.stage() for part in model.parts}


def _wider_rules(run: ModuleRun) -> list[LinearRule]:
    """Return an untrained linear teacher for each stage's module.

    A teacher reads its student's features, and the hand-made ones that message passing could
    approximate. It gets no traffic information that the student lacks. The student would fit that
    part of the outputs as noise, and do worse than with a weaker teacher.
    """
    radios = [scenario.network.radio for scenario in scale_scenarios(run.config)]
    under_sinr, rules = any(radio and radio.sinr for radio in radios), []
    for student in run.start.parts:
        view = student.view()
        usual = SETS[view.control]["local"] if view.knows == "local" else INPUTS[view.control]
        more = [name for name in usual if name not in view.names]
        wider = hb.StageView(view.control, [*view.features, *more], view.rivals, view.per_device)
        rule = rule_on(wider, student.architecture.outputs)
        if under_sinr and view.interferers and TUNING[view.control].teacher_exposure:
            weights = {RULE: np.pad(rule.weights[RULE], [(0, 0), (0, 1)])}
            rule = _ExposedRule(rule.architecture, weights, features=rule.features)
        rules.append(rule)
    return rules


class _ExposedRule(LinearRule):
    """A linear teacher whose last input is each offer's exposure to interference."""

    def stage(self) -> LinearStage:
        return _ExposedStage(self.view(), self.weights[RULE])


class _ExposedStage(LinearStage):
    def inputs(self, simulation: Simulation, sight: ShownRows) -> Array:
        return np.vstack([super().inputs(simulation, sight), exposure(simulation, sight.rows)])
