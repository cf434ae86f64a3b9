"""What the training loop needs of a method."""

from abc import ABC, abstractmethod
from collections.abc import Mapping

import numpy as np

from hetbp_agents.model import Model
from hetbp_train.training.config import Config
from hetbp_train.training.run import Run, State

UNTRAINED = "No validation has beaten the reference, so the best checkpoint is still untrained."
_FINAL_RATE = 0.02


class Resumable:
    """Something whose state a checkpoint holds.

    A subclass either overrides both methods, or lists in `saved` the attributes that resuming
    needs, each of which is an array or a number.
    """

    saved: tuple[str, ...] = ()

    def state(self) -> State:
        """Return all the arrays that `restore` needs."""
        return {name: np.asarray(getattr(self, name)) for name in self.saved}

    def restore(self, state: State) -> None:
        """Resume from the arrays that `state` returned."""
        for name in self.saved:
            array = state[name]
            setattr(self, name, array.copy() if array.ndim else array.item())


class Trainer(Resumable, ABC):
    """A training method, or a phase of one, which advances by one step at a time.

    A subclass defines `step` and `model`, and says what its state is.

    Attributes:
        baseline_changes: The latest validation of a linear baseline, to show beside the model's.
        finishing_cost: How long `finish` takes at least, as a multiple of a validation.
    """

    baseline_changes: Mapping[str, float] = {}
    finishing_cost = 0.0

    def __init__(self, run: Run) -> None:
        self.run = run

    @abstractmethod
    def step(self, index: int) -> dict[str, float]:
        """Make update `index`, counted from 0, and return figures for the log."""

    @abstractmethod
    def model(self) -> Model:
        """Return the model to validate and save."""

    def seconds_to_end(self) -> float:
        """Estimate the time of a last validation and of `finish`."""
        return (1 + self.finishing_cost) * self.run.validation_seconds

    def finish(self, deadline: float) -> dict[str, float]:
        """Report on a run that ends or pauses, and return figures for the log."""
        if self.run.best_loss == 0:
            print(UNTRAINED)
        return {}


def falling_rate(config: Config, index: int) -> float:
    """Return a learning rate that falls linearly to a fiftieth over the run's steps."""
    return config.learning_rate * (1 - (1 - _FINAL_RATE) * index / config.steps)
