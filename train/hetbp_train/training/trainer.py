"""What the training loop needs of a method."""

from collections.abc import Callable, Iterable
from typing import Any, Protocol

from hetbp_gym.checks import Array
from hetbp_train.training.config import Config

_FINAL_RATE = 0.02

# Calls a function with each tuple of arguments, on the workers, and keeps the order.
Mapper = Callable[[Callable[..., Any], Iterable[tuple]], list[Any]]


class Trainer(Protocol):
    """A training method, which a run advances by one step at a time."""

    def step(self, index: int) -> dict[str, float]:
        """Make update `index`, and return figures for the log."""

    def model(self) -> Any:
        """Return the model to validate and save: a `Model`, a `ModuleModel` or a `Stack`."""

    def state(self) -> dict[str, Array]:
        """Return all the arrays that `restore` needs."""

    def restore(self, state: dict[str, Array]) -> None:
        """Resume from the arrays that `state` returned."""


def falling_rate(config: Config, index: int) -> float:
    """Return a learning rate that falls linearly to a fiftieth over the run's steps."""
    return config.learning_rate * (1 - (1 - _FINAL_RATE) * index / config.steps)
