"""What the training loop needs of a method."""

from collections.abc import Callable, Iterable
from typing import Any, Protocol

from hetbp_gym.checks import Array
from hetbp_train.training.config import Config

_FINAL_RATE = 0.02

# Calls a function with each tuple of arguments, on the workers, and keeps the order.
Mapper = Callable[[Callable[..., Any], Iterable[tuple]], list[Any]]


class Trainer(Protocol):
    def step(self, index: int) -> dict[str, float]:
        """Make update `index`, and return figures for the log."""

    def model(self) -> Any:
        """A `Model`, or a `ModuleModel`."""

    def state(self) -> dict[str, Array]:
        """All that `restore` needs."""

    def restore(self, state: dict[str, Array]) -> None: ...


def falling_rate(config: Config, index: int) -> float:
    return config.learning_rate * (1 - (1 - _FINAL_RATE) * index / config.steps)
