"""A run: what it trains, how far it has come, and the checkpoints in its folder."""

import math
import shutil
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, TypeAlias, TypeVar

import numpy as np

from hetbp_agents.checkpoint import Checkpoint, write_checkpoint
from hetbp_agents.model import Model
from hetbp_agents.shipped_model import ShippedModel
from hetbp_gym.checks import Array
from hetbp_gym.storage import replacing
from hetbp_gym.toolkit import SPECS
from hetbp_train.training.cases import Case, by_family, in_groups, measure_cases, validation_cases
from hetbp_train.training.config import Config, ModuleConfig, ShippedConfig

if TYPE_CHECKING:
    from hetbp_agents.adapter import ModuleModel
    from hetbp_agents.parts import Stack

FORMAT = "hetbp-training/1"
BEST, LAST = "best.safetensors", "last.safetensors"
LAYERS = "layers.safetensors"  # a user's module at its best, for programs that name this file
LINEAR, REPORT = "linear.safetensors", "report.txt"

State = dict[str, Array]  # what a trainer needs in order to resume
_Config = TypeVar("_Config", bound=Config, covariant=True)
_Model = TypeVar("_Model", bound=Model, covariant=True)


@dataclass
class RunOf(Generic[_Config, _Model]):
    """What the loop and a trainer share, for one kind of settings and model.

    Attributes:
        config: The settings.
        start: The untrained model.
        workers: Calls a function with each tuple of arguments, in other processes if there are any,
            and returns the results in order.
        folder: Where the run's files are.
        started: The value of `time.monotonic` at which the run would have begun without pauses.
        step: The number of finished steps.
        best_loss: The lowest validation loss so far, where the reference has 0.
        best_files: The files that hold the model of that validation.
        validation_seconds: How long the latest validation took, or 0 before the first.
    """

    config: _Config
    start: _Model
    workers: Callable[[Callable[..., Any], Iterable[tuple]], list[Any]]
    folder: Path
    started: float
    step: int = 0
    best_loss: float = 0.0
    best_files: tuple[str, ...] = (BEST,)
    validation_seconds: float = 0.0

    def __post_init__(self) -> None:
        self.validation_cases = validation_cases(self.config)
        self._reference = self.measure(self.validation_cases, None)

    def measure(self, cases: Sequence[Case], model: Model | None, in_a_job: int = 0) -> Array:
        """Return each case's measure, which is the reference's if `model` is None."""
        groups = in_groups(cases, in_a_job or self.config.side_by_side)
        return np.concatenate(self.workers(measure_cases, [(group, model) for group in groups]))

    def validate(self, model: Model) -> tuple[float, dict[str, float]]:
        """Return a model's validation loss, and each measure's change from the reference."""
        values = self.measure(self.validation_cases, model)
        return self.config.loss.against(values, self._reference, by_family(self.validation_cases))

    def curve_point(self, model: Model) -> dict[str, float]:
        """Return each measure's change on the first quarter of the validation cases."""
        config = self.config
        count = max(math.ceil(config.validation_scenarios / 4), len(config.loss.measures))
        cases = self.validation_cases[:count]
        values = self.measure(cases, model, math.ceil(config.side_by_side / 2))  # for two workers
        return config.loss.against(values, self._reference[:count], by_family(cases))[1]

    @property
    def untrained_loss(self) -> float:
        """The loss of zero outputs: 0 if they give the reference, and infinity if it is unknown."""
        policies = {SPECS[part.architecture.control].zero_policy for part in self.start.parts}
        return 0.0 if policies <= {"reference"} else math.inf

    @property
    def seconds(self) -> float:
        """The wall-clock time of the run so far, including its earlier calls."""
        return time.monotonic() - self.started

    def save(self, name: str, model: Model, state: State | None = None) -> None:
        """Write a checkpoint with the run's progress, and with a trainer's `state` if given."""
        notes = {
            "config": self.config.stored(),
            "step": self.step,
            "seconds": round(self.seconds, 1),
            "best_loss": self.best_loss,
        }
        write_checkpoint(self.folder / name, Checkpoint(model, notes, state or {}))

    def save_best(self, model: Model) -> None:
        """Write `model` to each of `best_files`."""
        self.save(self.best_files[0], model)
        self.copy(*self.best_files)

    def copy(self, source: str, *targets: str) -> None:
        """Copy one of the folder's files, replacing each target in one atomic step."""
        for target in targets:
            with replacing(self.folder / target) as draft:
                shutil.copyfile(self.folder / source, draft)


Run = RunOf[Config, Model]
ShippedRun = RunOf[ShippedConfig, ShippedModel]
ModuleRun: TypeAlias = "RunOf[ModuleConfig, Stack[ModuleModel]]"
