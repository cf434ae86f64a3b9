"""Linear models that are trained by evolution strategies.

On a module's own features, such a model is the linear baseline (`Control`). On a wider set of
features, it is the module's teacher (`LinearSearch`).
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

# A run's own settings do not reach these, so that no setting can weaken the linear baseline.
_CONTROLS_PACE = {"learning_rate": 0.17, "noise": 0.22}
# Large weights, even where they do no harm, make a teacher hard to imitate.
_TEACHERS_PACE = {"learning_rate": 0.11, "noise": 0.16}
_TEACHERS_STEPS = 80
_VALIDATE_EVERY = 20
_PATIENCE = 40  # steps without a real improvement, after which the baseline has converged
_SECOND_START = 40  # the step at which the baseline tries `_BEST_RAW_RULE`
_LEAST_GAIN = 0.005  # the fall in validation loss that counts as a real improvement
_PAIRS_IN_A_JOB = 2
_STEPS_IN_A_TURN = 2
# The best known linear scheduler: two outputs, on the raw features and a constant. Most searches
# from zero end in a local optimum with half its gain. It was found as the linear baseline of a run
# of the example `Hetero` with seed 0.
_BEST_RAW_RULE = (
    (3.15, 1.40, -0.01, 0.92, -2.26, -0.60, 0.51, 4.54),
    (-2.46, 1.66, 1.20, 3.30, -6.70, 0.04, -0.66, 6.13),
)


class ExposedStage(LinearStage):
    """A scheduler that also reads each offer's `exposure` to interference."""

    def inputs(self, simulation: Simulation, sight: ShownRows) -> Array:
        """Return the features and the exposure, as (features + 1, nodes)."""
        return np.vstack([super().inputs(simulation, sight), exposure(simulation, sight.rows)])


@dataclass(frozen=True, eq=False)
class ExposedRule(LinearRule):
    """A linear teacher whose last input is the exposure to interference."""

    def stage(self) -> hb.ModelStage:
        """Return the scheduler that applies these weights."""
        return ExposedStage(view_of(self.architecture, self.features), self.weights[RULE])


def rule_on(view: hb.StageView, outputs: int, kind: type[LinearRule] = LinearRule) -> LinearRule:
    """Return a linear model of the view's features, with all weights at zero."""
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
    """The search for a linear teacher, with one linear model for each controlled stage."""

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
        """The learning rate and the noise, which replace those of the run's settings."""
        return _TEACHERS_PACE

    @property
    def settled(self) -> bool:
        """Whether the teacher has made all its steps."""
        return self.steps >= _TEACHERS_STEPS

    def take_turn(self) -> None:
        """Make up to two updates in one step of the run, since distillation depends on them."""
        for _ in range(_STEPS_IN_A_TURN):
            if not self.settled:
                self.advance()

    def advance(self) -> None:
        """Make one update, whether or not the search has settled."""
        self.step(self.steps)
        self.steps += 1

    def measure(self, trials: list[Trial], offsets: Array) -> Array:
        """Run both perturbed models on each trial, and return the measures as (trials, 2)."""
        pairs = [
            (trial, [self.model_of(self.vector + sign * offset) for sign in (1, -1)])
            for trial, offset in zip(trials, offsets, strict=True)
        ]
        jobs = [(group,) for group in in_groups(pairs, _PAIRS_IN_A_JOB)]
        return np.concatenate(self.run(_measure_pairs, jobs))

    def model_of(self, vector: Array) -> Stack:
        """Return the linear models whose weights are joined in `vector`."""
        parts = zip(self.rules, split(vector[None], self.sizes), strict=True)
        return Stack(tuple(replace(rule, weights={RULE: own[0]}) for rule, own in parts))

    def state(self) -> dict[str, Array]:
        """Return the search's arrays, including its own count of steps."""
        return {**super().state(), "steps": np.array(self.steps)}

    def restore(self, state: dict[str, Array]) -> None:
        """Resume from the arrays of `state`, including the count of steps."""
        super().restore(state)
        self.steps = int(state["steps"])


class Control(LinearSearch):
    """The search for the linear baseline. It validates itself, and keeps its best weights."""

    def __init__(self, rules: Sequence[LinearRule], validation: Validation) -> None:
        super().__init__(validation.config, validation.run, rules)
        self.validation, self.best = validation, self.vector.copy()
        self.best_loss = math.inf if "joint" in self.config.controls else 0.0
        self.record, self.record_step = math.inf, 0  # the last loss that was a real improvement
        self.changes: dict[str, float] = {}  # of the last validation

    @property
    def pace(self) -> dict[str, float]:
        """The baseline's fixed learning rate and noise."""
        return _CONTROLS_PACE

    @property
    def settled(self) -> bool:
        """Whether the baseline has converged, that is, its validations stopped improving."""
        return self.steps - self.steps % _VALIDATE_EVERY - self.record_step >= _PATIENCE

    def advance(self) -> None:
        """Make one update, and validate if that is due."""
        super().advance()
        if self.steps % _VALIDATE_EVERY == 0:
            loss = self.validate()
            if self.steps == _SECOND_START:
                loss = self._try_known_rule(loss)
            if loss < self.record - _LEAST_GAIN:
                self.record, self.record_step = loss, self.steps

    def _known_rule(self) -> Array | None:
        """Return the weights with the best known raw scheduler, or None without its features."""
        parts = split(self.average[None], self.sizes)
        for rule, (weights,) in zip(self.rules, parts, strict=True):
            shape, raw = rule.architecture, SETS["scheduler"]["raw"]
            if (shape.control, shape.outputs) == ("scheduler", 2) and {*raw} <= {*shape.features}:
                weights[:] = 0
                weights[:, [*map(shape.features.index, raw), -1]] = _BEST_RAW_RULE
                return np.concatenate(parts, axis=None).astype(float)
        return None

    def _try_known_rule(self, loss: float) -> float:
        """Continue from the best known model if it validates better, and return the new loss.

        Otherwise an unlucky search for the baseline would make the module look good.
        """
        known = self._known_rule()
        if known is None or self.validation(self.model_of(known))[0] >= loss:
            return loss
        self.vector, self.average = known, known.copy()
        return self.validate()

    def conclude(self) -> None:
        """Validate once more, and try the best known model if the search has not tried it yet."""
        self.validate()
        if self.steps < _SECOND_START and (known := self._known_rule()) is not None:
            loss = self.validation(self.model_of(known))[0]
            if loss < self.best_loss:
                self.best, self.best_loss = known, loss

    @property
    def is_the_known_rule(self) -> bool:
        """Whether the best weights are still those of the best known raw scheduler."""
        known = self._known_rule()
        return known is not None and np.array_equal(known, self.best)

    def validate(self) -> float:
        """Validate the averaged weights, keep them if they are the best, and return their loss."""
        loss, self.changes = self.validation(self.model_of(self.average))
        if loss < self.best_loss:
            self.best, self.best_loss = self.average.copy(), loss
        return loss

    def model(self) -> Stack:
        """Return the linear baseline with the weights of its best validation."""
        return self.model_of(self.best)

    def state(self) -> dict[str, Array]:
        """Return the search's arrays, its best weights and its progress towards convergence."""
        losses = np.minimum([self.record, self.best_loss], 1e9)  # a checkpoint holds no infinity
        record_step = np.array(self.record_step)
        return {**super().state(), "best": self.best, "losses": losses, "record_step": record_step}

    def restore(self, state: dict[str, Array]) -> None:
        """Resume from the arrays of `state`, including the best weights."""
        super().restore(state)
        self.best, self.record_step = state["best"].copy(), int(state["record_step"])
        self.record, self.best_loss = state["losses"].tolist()


def _measure_pairs(pairs: list[tuple[Trial, list[Stack]]]) -> list[list[float]]:
    return [measure_models(*pair) for pair in pairs]
