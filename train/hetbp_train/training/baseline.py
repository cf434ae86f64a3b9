"""The linear baseline: the best linear model of a module's features that a search can find."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hetbp_agents.checkpoint import read_checkpoint
from hetbp_agents.parts import RULE, LinearRule, Stack
from hetbp_gym.checks import Array
from hetbp_train.training.algorithms.evolution import LinearSearch, Pace
from hetbp_train.training.run import ModuleRun, State

# The best known linear scheduler on the raw features. Most searches from zero end in a local
# optimum with half its gain. The file's notes say which run found it.
KNOWN_RULE = Path(__file__).with_name("known-rule.safetensors")
_NO_LOSS = 1e9  # for infinity, which a checkpoint cannot hold


class BaselineSettings(NamedTuple):
    """The settings of the linear baseline. All counts are of its own updates.

    Attributes:
        pace: The learning rate and the noise of its search.
        validate_every: The updates between its validations.
        patience: The updates without a real improvement after which it has converged.
        least_gain: The fall in validation loss that counts as a real improvement.
        second_start: The update after which it tries the best known linear model.
    """

    pace: Pace
    validate_every: int
    patience: int
    least_gain: float
    second_start: int


class LinearBaseline:
    """A search for linear models that validates itself, and keeps its best weights."""

    def __init__(self, run: ModuleRun, settings: BaselineSettings) -> None:
        rules = [LinearRule.untrained(p.view(), p.architecture.outputs) for p in run.start.parts]
        self.search = LinearSearch(run, rules, settings.pace)
        self.run, self.settings = run, settings
        self.best, self.best_loss = self.search.vector.copy(), run.untrained_loss
        self.record, self.record_step = math.inf, 0  # the last loss that was a real improvement
        self.changes: dict[str, float] = {}  # of the last validation

    @property
    def is_done(self) -> bool:
        """Whether the baseline has converged, that is, its validations stopped improving."""
        validated = self.search.steps - self.search.steps % self.settings.validate_every
        return validated - self.record_step >= self.settings.patience

    def update(self) -> None:
        """Make one update, and validate if that is due."""
        search, settings = self.search, self.settings
        search.update()
        if search.steps % settings.validate_every:
            return
        loss = self._validate()

        # Go on from the best known model if it is better. Otherwise an unlucky search would make
        # the module look good.
        known = self._known_rule() if search.steps == settings.second_start else None
        if known is not None and self._loss_of(known) < loss:
            search.vector, search.average = known, known.copy()
            loss = self._validate()

        if loss < self.record - settings.least_gain:
            self.record, self.record_step = loss, search.steps

    def conclude(self) -> None:
        """Validate once more, and try the best known model if the search has not tried it yet."""
        self._validate()
        known = self._known_rule() if self.search.steps < self.settings.second_start else None
        if known is not None:
            self._keep_if_best(known, self._loss_of(known))

    def model(self) -> Stack[LinearRule]:
        """Return the linear baseline with the weights of its best validation."""
        return self.search.model_of(self.best)

    @property
    def is_the_known_rule(self) -> bool:
        """Whether the best weights are still those of the best known model."""
        known = self._known_rule()
        return known is not None and np.array_equal(known, self.best)

    def _validate(self) -> float:
        loss, self.changes = self.run.validate(self.search.model())
        self._keep_if_best(self.search.average, loss)
        return loss

    def _loss_of(self, vector: Array) -> float:
        return self.run.validate(self.search.model_of(vector))[0]

    def _keep_if_best(self, vector: Array, loss: float) -> None:
        if loss < self.best_loss:
            self.best, self.best_loss = vector.copy(), loss

    def _known_rule(self) -> Array | None:
        """Return the weights with the best known model in its stage, or None if it does not fit."""
        (known,) = read_checkpoint(KNOWN_RULE).model.parts
        model, wanted = self.search.model(), known.architecture
        for part in model.parts:
            shape, weights = part.architecture, part.weights[RULE]
            is_alike = (shape.control, shape.outputs) == (wanted.control, wanted.outputs)
            if is_alike and {*wanted.features} <= {*shape.features}:
                columns = [shape.features.index(name) for name in wanted.features]
                weights[:] = 0
                weights[:, [*columns, -1]] = known.weights[RULE]
                return self.search.vector_of(model)
        return None

    def state(self) -> State:
        """Return the search's arrays, the best weights and the progress towards convergence."""
        losses = np.minimum([self.record, self.best_loss], _NO_LOSS)
        own = {"best": self.best, "losses": losses, "record_step": np.array(self.record_step)}
        return self.search.state() | own

    def restore(self, state: State) -> None:
        """Resume from the arrays of `state`."""
        self.search.restore(state)
        self.best, self.record_step = state["best"].copy(), int(state["record_step"])
        self.record, self.best_loss = state["losses"].tolist()
