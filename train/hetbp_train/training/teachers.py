"""What a module imitates: a named agent, or a linear model that the run trains for it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

import hetbp_gym as hb
from hetbp_agents.architecture import INPUTS
from hetbp_agents.model import Model
from hetbp_agents.parts import RULE, LinearRule, LinearStage
from hetbp_gym.checks import Array
from hetbp_gym.toolkit import SETS, ShownRows, Simulation, exposure
from hetbp_train.specs import resolve_policy
from hetbp_train.training.algorithms.evolution import LinearSearch, Pace
from hetbp_train.training.baseline import LinearBaseline
from hetbp_train.training.cases import scale_scenarios
from hetbp_train.training.presets import TUNING
from hetbp_train.training.run import ModuleRun
from hetbp_train.training.trainer import Resumable

_EXPOSURES = 3  # the measures that `exposure` gives for each offer


class TeacherSettings(NamedTuple):
    """The pace of a linear teacher's search, and the number of its updates."""

    pace: Pace
    updates: int


@dataclass
class NamedTeacher(Resumable):
    """The agent or checkpoint that the setting `teacher` names. It has no training to end."""

    name: str
    is_done = False

    def update(self) -> None:
        """Do nothing, since it is fixed."""

    def model(self) -> str:
        """Return the name, by which each worker loads it."""
        return self.name


@dataclass
class BaselineTeacher(Resumable):
    """The linear baseline as the teacher, where a teacher would have no further features."""

    baseline: LinearBaseline

    @property
    def is_done(self) -> bool:
        """Whether the baseline has converged."""
        return self.baseline.is_done

    def update(self) -> None:
        """Do nothing, since the baseline has its own turn."""

    def model(self) -> Model:
        """Return the baseline with its latest weights, which may not be its best."""
        return self.baseline.search.model()


class LinearTeacher(LinearSearch):
    """A linear model with more features than its student."""

    def __init__(self, run: ModuleRun, rules: list[LinearRule], settings: TeacherSettings) -> None:
        super().__init__(run, rules, settings.pace)
        self.updates = settings.updates

    @property
    def is_done(self) -> bool:
        """Whether the search has made all its updates."""
        return self.steps >= self.updates


Teacher = NamedTeacher | BaselineTeacher | LinearTeacher


def teacher_for(run: ModuleRun, baseline: LinearBaseline, settings: TeacherSettings) -> Teacher:
    """Return the run's teacher. A run that neither names one nor trains one never asks it."""
    if run.config.teacher or not run.config.distillation_steps:
        return NamedTeacher(run.config.teacher or "")
    rules = _wider_rules(run)
    if sum(rule.weights[RULE].size for rule in rules) == baseline.best.size:
        return BaselineTeacher(baseline)
    return LinearTeacher(run, rules, settings)


def stages_of(teacher: Model | str, controls: list[str]) -> dict[str, hb.ModelStage]:
    """Return the stages `controls` of a teacher's `model()`."""
    policy = resolve_policy(teacher) if isinstance(teacher, str) else teacher.policy()
    for control in controls:
        if not isinstance(getattr(policy, control), hb.ModelStage):
            raise ValueError(f"the teacher {teacher} has no trained {control} stage")
    return {control: getattr(policy, control) for control in controls}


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
        rule = LinearRule.untrained(wider, student.architecture.outputs)
        if under_sinr and view.interferers and TUNING[view.control].teacher_exposure:
            outputs, inputs = rule.weights[RULE].shape
            weights = {RULE: np.zeros((outputs, inputs + _EXPOSURES))}
            rule = _ExposedRule(rule.architecture, weights, features=rule.features)
        rules.append(rule)
    return rules


class _ExposedRule(LinearRule):
    """A linear teacher whose last inputs are each offer's exposure to interference."""

    def stage(self) -> LinearStage:
        return _ExposedStage(self.view(), self.weights[RULE])


class _ExposedStage(LinearStage):
    def inputs(self, simulation: Simulation, sight: ShownRows) -> Array:
        return np.vstack([super().inputs(simulation, sight), exposure(simulation, sight.rows)])
