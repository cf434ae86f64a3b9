"""A run: what it trains, how far it has come, and the checkpoints in its folder."""

import math
import shutil
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Generic, TypeVar

from hetbp_agents.checkpoint import Checkpoint, write_checkpoint
from hetbp_agents.model import Model
from hetbp_agents.shipped_model import ShippedModel
from hetbp_gym.checks import Array
from hetbp_gym.storage import replacing
from hetbp_gym.toolkit import SPECS
from hetbp_train.training.config import Config, ModuleConfig, ShippedConfig
from hetbp_train.training.validation import Validation, Workers

if TYPE_CHECKING:
    pass

FORMAT = "hetbp-training/1"
BEST, LAST = "best.safetensors", "last.safetensors"
LAYERS = "layers.safetensors"  # a user's module at its best, for programs that name this file
LINEAR, REPORT = "linear.safetensors", "report.txt"

AnyConfig = TypeVar("AnyConfig", bound=Config)
AnyModel = TypeVar("AnyModel", bound=Model)


@dataclass
class Run(Generic[AnyConfig, AnyModel]):
    """What the loop and a trainer share.

    Attributes:
        config: The settings.
        start: The untrained model.
        workers: Runs a list of jobs, in other processes if there are any.
        folder: Where the run's files are.
        started: The value of `time.monotonic` at which the run would have begun without pauses.
        step: The number of finished steps.
        best_loss: The lowest validation loss so far, where the reference has 0.
        best_files: The files that hold the model of that validation.
        validation: Gives a model's validation loss, and the change of each measure.
        validation_seconds: How long the latest validation took, or 0 before the first.
    """

    config: AnyConfig
    start: AnyModel
    workers: Workers
    folder: Path
    started: float
    step: int = 0
    best_loss: float = 0.0
    best_files: tuple[str, ...] = (BEST,)
    validation: Validation = field(init=False)
    validation_seconds: float = 0.0

    def __post_init__(self) -> None:
        self.validation = Validation(self.config, self.workers)

    @property
    def untrained_loss(self) -> float:
        """The loss of zero outputs: 0 if they give the reference, and infinity if it is unknown."""
        policies = {SPECS[part.architecture.control].zero_policy for part in self.start.parts}
        return 0.0 if policies <= {"reference"} else math.inf

    @property
    def seconds(self) -> float:
        """The wall-clock time of the run so far, including its earlier calls."""
        return time.monotonic() - self.started

    def save(self, name: str, model: Model, state: dict[str, Array] | None = None) -> None:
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


ShippedRun = Run[ShippedConfig, ShippedModel]
ModuleRun = Run[ModuleConfig, "Stack[ModuleModel]"]
