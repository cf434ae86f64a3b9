"""A linear rule, trained by evolution strategies.

On a module's own features it is that module's control. On all features it is its teacher.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

import hetbp_gym as hb
from hetbp_agents.architecture import Adaptation
from hetbp_agents.parts import RULE, LinearRule, LinearStage, Stack, later_features, view_of
from hetbp_gym.checks import Array
from hetbp_gym.toolkit import SETS, ShownRows, Simulation, exposure
from hetbp_train.training.config import Config
from hetbp_train.training.evolution import AveragedSearch, split
from hetbp_train.training.trainer import Mapper
from hetbp_train.training.trials import Trial, in_groups, measure_models, scale_scenarios
from hetbp_train.training.validation import Validation
from hetbp_train.training.whitening import sample_inputs, whitening

# A run's own settings do not reach these, so that no setting can weaken the control.
_CONTROLS_PACE = {"learning_rate": 0.17, "noise": 0.22}
# Large weights, even where they do no harm, make a teacher hard to imitate.
_TEACHERS_PACE = {"learning_rate": 0.11, "noise": 0.16}
_TEACHERS_STEPS = 80
_VALIDATE_EVERY = 20
_PATIENCE = 40  # steps
_SECOND_START = 40
_LEAST_GAIN = 0.005  # in the loss
_PAIRS_IN_A_JOB = 2
_STEPS_IN_A_TURN = 2
# A scheduler's two outputs, on the raw features and a constant. Most searches from zero end in an
# optimum with half the gain of this one, which that of `Hetero` with seed 0 reached.
_BEST_RAW_RULE = (
    (3.15, 1.40, -0.01, 0.92, -2.26, -0.60, 0.51, 4.54),
    (-2.46, 1.66, 1.20, 3.30, -6.70, 0.04, -0.66, 6.13),
)


class ExposedStage(LinearStage):
    """A scheduler that also reads each offer's `exposure` to interference."""

    def inputs(self, simulation: Simulation, sight: ShownRows) -> Array:
        return np.vstack([super().inputs(simulation, sight), exposure(simulation, sight.rows)])


@dataclass(frozen=True, eq=False)
class ExposedRule(LinearRule):
    def stage(self) -> hb.ModelStage:
        return ExposedStage(view_of(self.architecture, self.features), self.weights[RULE])


def rule_on(view: hb.StageView, outputs: int, kind: type[LinearRule] = LinearRule) -> LinearRule:
    """An untrained one."""
    shape = Adaptation(
        module="",
        control=view.control,
        features=view.names,
        later_features=later_features(view),
        rivals=view.rivals,
        per_device=view.per_device,
        tap=None,
        width=1,
        outputs=outputs,
        linear=True,
    )
    return kind(shape, {RULE: np.zeros((outputs, len(view.names) + 1))}, view.features)


def _sample_inputs(rule: LinearRule, scenarios: Sequence[hb.Scenario]) -> Array:
    stage = rule.stage()
    assert isinstance(stage, LinearStage)
    return sample_inputs(stage, scenarios)


class LinearSearch(AveragedSearch):
    halving_steps = 60

    def __init__(self, config: Config, run: Mapper, rules: Sequence[LinearRule]) -> None:
        scenarios, shapes = scale_scenarios(config), [rule.architecture for rule in rules]
        inputs = [_sample_inputs(rule, scenarios) for rule in rules]
        scale = whitening(shapes, inputs)
        super().__init__(config.model_copy(update=self.pace), run, np.zeros(len(scale)), scale)
        self.rules, self.steps = rules, 0
        self.sizes = [(s.outputs, len(x) + 1) for s, x in zip(shapes, inputs, strict=True)]

    @property
    def pace(self) -> dict[str, float]:
        return _TEACHERS_PACE

    @property
    def settled(self) -> bool:
        return self.steps >= _TEACHERS_STEPS

    def take_turn(self) -> None:
        """Its part of a run's step. It goes ahead, since the rest depends on it."""
        for _ in range(_STEPS_IN_A_TURN):
            if not self.settled:
                self.advance()

    def advance(self) -> None:
        self.step(self.steps)
        self.steps += 1

    def measure(self, trials: list[Trial], offsets: Array) -> Array:
        pairs = [
            (trial, [self.model_of(self.vector + sign * offset) for sign in (1, -1)])
            for trial, offset in zip(trials, offsets, strict=True)
        ]
        jobs = [(group,) for group in in_groups(pairs, _PAIRS_IN_A_JOB)]
        return np.concatenate(self.run(_measure_pairs, jobs))

    def model_of(self, vector: Array) -> Stack:
        parts = zip(self.rules, split(vector[None], self.sizes), strict=True)
        return Stack(tuple(replace(rule, weights={RULE: own[0]}) for rule, own in parts))

    def state(self) -> dict[str, Array]:
        return {**super().state(), "steps": np.array(self.steps)}

    def restore(self, state: dict[str, Array]) -> None:
        super().restore(state)
        self.steps = int(state["steps"])


class Control(LinearSearch):
    """It keeps its best rule, and has settled once its validations stop improving."""

    def __init__(self, rules: Sequence[LinearRule], validation: Validation) -> None:
        super().__init__(validation.config, validation.run, rules)
        self.validation, self.best = validation, self.vector.copy()
        self.best_loss = math.inf if "joint" in self.config.controls else 0.0
        self.record, self.record_step = math.inf, 0  # the last loss that was a real improvement
        self.changes: dict[str, float] = {}  # of the last validation

    @property
    def pace(self) -> dict[str, float]:
        return _CONTROLS_PACE

    @property
    def settled(self) -> bool:
        return self.steps - self.steps % _VALIDATE_EVERY - self.record_step >= _PATIENCE

    def advance(self) -> None:
        super().advance()
        if self.steps % _VALIDATE_EVERY == 0:
            loss = self.validate()
            if self.steps == _SECOND_START:
                loss = self._try_known_rule(loss)
            if loss < self.record - _LEAST_GAIN:
                self.record, self.record_step = loss, self.steps

    def _known_rule(self) -> Array | None:
        """The average with the best raw rule as its scheduler, if it has those features."""
        parts = split(self.average[None], self.sizes)
        for rule, (weights,) in zip(self.rules, parts, strict=True):
            shape, raw = rule.architecture, SETS["scheduler"]["raw"]
            if (shape.control, shape.outputs) == ("scheduler", 2) and {*raw} <= {*shape.features}:
                weights[:] = 0
                weights[:, [*map(shape.features.index, raw), -1]] = _BEST_RAW_RULE
                return np.concatenate(parts, axis=None).astype(float)
        return None

    def _try_known_rule(self, loss: float) -> float:
        """Go on from it if it is ahead, so that a module does not get the credit for an unlucky
        search."""
        known = self._known_rule()
        if known is None or self.validation(self.model_of(known))[0] >= loss:
            return loss
        self.vector, self.average = known, known.copy()
        return self.validate()

    def conclude(self) -> None:
        """A run that ends before the second start must beat the known rule all the same."""
        self.validate()
        if self.steps < _SECOND_START and (known := self._known_rule()) is not None:
            loss = self.validation(self.model_of(known))[0]
            if loss < self.best_loss:
                self.best, self.best_loss = known, loss

    @property
    def is_the_known_rule(self) -> bool:
        known = self._known_rule()
        return known is not None and np.array_equal(known, self.best)

    def validate(self) -> float:
        loss, self.changes = self.validation(self.model_of(self.average))
        if loss < self.best_loss:
            self.best, self.best_loss = self.average.copy(), loss
        return loss

    def model(self) -> Stack:
        return self.model_of(self.best)

    def state(self) -> dict[str, Array]:
        losses = np.minimum([self.record, self.best_loss], 1e9)  # a checkpoint holds no infinity
        record_step = np.array(self.record_step)
        return {**super().state(), "best": self.best, "losses": losses, "record_step": record_step}

    def restore(self, state: dict[str, Array]) -> None:
        super().restore(state)
        self.best, self.record_step = state["best"].copy(), int(state["record_step"])
        self.record, self.best_loss = state["losses"].tolist()


def _measure_pairs(pairs: list[tuple[Trial, list[Stack]]]) -> list[list[float]]:
    return [measure_models(*pair) for pair in pairs]
