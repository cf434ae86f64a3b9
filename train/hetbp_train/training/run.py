"""One run in its folder: updates, validation against the reference, checkpoints and resuming."""

import math
import time
import warnings
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import Any

from hetbp_agents.checkpoint import Checkpoint, read_checkpoint, write_checkpoint
from hetbp_agents.probes import changed_parts, probes_of
from hetbp_gym.checks import Array
from hetbp_train.folders import changed_settings, taken
from hetbp_train.own_functions import OwnScenarios
from hetbp_train.progress import track
from hetbp_train.training.config import Config
from hetbp_train.training.curve import draw_curve
from hetbp_train.training.evolution import Evolution
from hetbp_train.training.logs import Log
from hetbp_train.training.trainer import Mapper, Trainer
from hetbp_train.training.validation import Validation, listed, log_name
from hetbp_train.user_files import outside_the_command

BEST, LAST = "best.safetensors", "last.safetensors"
UNTRAINED = "No validation has beaten the reference, so the best checkpoint is still untrained."
_PROCESSORS_GAP = 0.02  # the change in validation loss that another CPU's rounding can cause

Callback = Callable[[int, dict[str, float]], Any]


class Run:
    """A training run in its folder. Creating one resumes the folder's run, if there is one.

    `run` maps a function over the workers, `start` is the untrained model, and `started` is the
    value of `time.monotonic` when the call began.
    """

    best_file = BEST  # of the trainer's best validation

    def __init__(
        self, config: Config, folder: Path, run: Mapper, start: Any, started: float
    ) -> None:
        self.config, self.folder, self.run, self.started = config, folder, run, started
        self.validation, self.validation_seconds = Validation(config, run), 0.0
        self.trainer = self._trainer(start)
        self.step, self.best_loss = 0, 0.0  # an untrained model is the reference, of loss 0
        if (folder / LAST).exists():
            self._resume()
        else:
            self._save(self.best_file)
        if self.step == 0 and "joint" in config.controls:  # whose zero output is not the reference
            self.best_loss = math.inf
            self._validate()

    def _trainer(self, start: Any) -> Trainer:
        if self.config.method == "ppo":
            from hetbp_train.training.ppo import Ppo

            return Ppo(self.config, start)
        if self.config.method == "duty-cycle":
            from hetbp_train.training.duty_cycle import DutyCycle

            return DutyCycle(self.config, self.run)
        if self.config.method == "imitation":
            from hetbp_train.training.mwis_imitation import MwisImitation

            return MwisImitation(self.config, self.run, start)
        return Evolution(self.config, self.run, start)

    def _resume(self) -> None:
        saved = read_checkpoint(self.folder / LAST)
        settings = saved.notes.get("config")
        if not (saved.trainer and settings) or changed_settings(settings, self.config.stored()):
            raise ValueError(f"{self.folder / LAST} is not from this run, so it cannot resume it")
        now = self.trainer.model()
        shapes = [{k: a.shape for k, a in each.weights.items()} for each in (now, saved.model)]
        if now.architecture != saved.model.architecture or shapes[0] != shapes[1]:
            raise ValueError(
                f"the architecture or features of {self.config.agent} have changed since "
                f"{self.folder / LAST} was written. Undo that, or choose another folder with --out"
            )
        self.step, self.best_loss = saved.notes["step"], saved.notes["best_loss"]
        if changed := changed_parts(saved.probes, probes_of(self._with_weights_of(saved))):
            raise taken(
                self.folder, f"the code of the {changed[0]} has changed since the run began"
            )
        self._restore(saved.trainer)
        self._tell_curriculum(max(self.step - 1, 0))
        self.started -= saved.notes["seconds"]
        print(f"Resuming after step {self.step} of {self.config.steps}")
        if not (self.folder / self.best_file).exists():
            print(f"{self.folder / self.best_file} is missing, so the latest weights replace it")
            self.best_loss = math.inf
            self._validate()

    def _with_weights_of(self, saved: Checkpoint) -> Any:
        """Return a checkpoint's model, joined to this run's code where it needs any."""
        return saved.model

    def repeat_best_validation(self) -> None:
        """Check the code and data of a run from an earlier release, which stored no probes."""
        saved = read_checkpoint(self.folder / self.best_file)
        gap = abs(self.validation(self._with_weights_of(saved))[0] - saved.notes["best_loss"])
        change = f"the validation loss of {self.best_file} differs by {gap:.2g} from the stored one"
        if math.isfinite(gap) and gap > _PROCESSORS_GAP:
            raise taken(self.folder, f"its code or data have changed: {change}")
        if math.isfinite(gap) and gap > 1e-9:
            warnings.warn(
                f"{change}. Another processor can cause that, but so can an edit to the model, the "
                "objective or the scenarios. After an edit, start a new run",
                stacklevel=1,
            )

    def _tell_curriculum(self, index: int) -> None:
        if isinstance(self.config.scenarios, OwnScenarios):
            self.config.scenarios.step = index

    @property
    def seconds(self) -> float:
        """The wall-clock time of the run so far, including its earlier calls."""
        return time.monotonic() - self.started

    def until(self, deadline: float, callback: Callback | None) -> None:
        """Train until the last step, the `deadline` in monotonic time, or the callback's stop."""
        config = self.config
        with closing(Log(self.folder, self.step + 1)) as log:
            for index in track(range(self.step, config.steps), f"Training {config.agent}"):
                began = time.monotonic()
                self._tell_curriculum(index)
                trained = self._update(index)
                figures = {f"train/{name}": value for name, value in trained.items()}
                self.step = index + 1
                # Stop now if another step and the run's end would pass the deadline.
                now = time.monotonic()
                pausing = now + (now - began) + self._seconds_to_end() > deadline
                if pausing or self.step == config.steps or self._validation_is_due(deadline):
                    figures |= self._validate()
                log.write(self.step, self.seconds, figures)
                self._save(LAST)
                if "validation/loss" in figures:
                    draw_curve(self.folder)
                    with outside_the_command():
                        if callback is not None and callback(self.step, dict(figures)):
                            pausing, deadline = True, -math.inf
                if pausing and self.step < config.steps:
                    print(f"Paused after step {self.step}; repeat the command to resume")
                    break
            self._end(deadline, log)

    def _update(self, index: int) -> dict[str, float]:
        return self.trainer.step(index)

    def _validation_is_due(self, deadline: float) -> bool:
        return self.step % self.config.validate_every == 0

    def _seconds_to_end(self) -> float:
        return self.validation_seconds

    def _end(self, deadline: float, log: Log) -> None:
        if self.best_loss == 0:
            print(UNTRAINED)

    def _validate(self) -> dict[str, float]:
        began = time.monotonic()
        loss, changes = self.validation(self.trainer.model())
        self.validation_seconds = time.monotonic() - began
        is_best = loss < self.best_loss
        if is_best:
            self.best_loss = loss
            self._save(self.best_file)
        progress, mark = f"step {self.step}, {self.seconds:.0f} s", " (best)" if is_best else ""
        print(
            f"{progress}: {listed(changes)} against the reference{mark}{self._beside()}", flush=True
        )
        logged = {log_name("validation/", name): change for name, change in changes.items()}
        return {"validation/loss": loss, **logged}

    def _beside(self) -> str:
        """Return any further text for the end of a validation's printed line."""
        return ""

    def _state(self) -> dict[str, Array]:
        return self.trainer.state()

    def _restore(self, state: dict[str, Array]) -> None:
        self.trainer.restore(state)

    def _save(self, name: str, model: Any = None) -> None:
        notes = {
            "config": self.config.stored(),
            "step": self.step,
            "seconds": round(self.seconds, 1),
            "best_loss": self.best_loss,
        }
        state = self._state() if name == LAST else {}
        write_checkpoint(
            self.folder / name, Checkpoint(model or self.trainer.model(), notes, state)
        )
