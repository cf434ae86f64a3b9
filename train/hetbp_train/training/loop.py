"""The training loop, which is the same for every model and method."""

import math
import time
from collections.abc import Callable

from hetbp_agents.checkpoint import Checkpoint
from hetbp_train.own_functions import OwnScenarios
from hetbp_train.progress import track
from hetbp_train.training.log_file import CURVE
from hetbp_train.training.logs import Log
from hetbp_train.training.run import LAST, Run
from hetbp_train.training.trainer import Trainer
from hetbp_train.user_files import outside_the_command

Callback = Callable[[int, dict[str, float]], object]
_CURVE_POINTS = 5  # from one validation to the next


def begin(run: Run, trainer: Trainer) -> None:
    """Start a new run, whose best model so far is the one that it starts from."""
    run.save_best(trainer.model())
    run.best_loss = math.inf if run.config.is_fine_tuning else run.untrained_loss
    if math.isinf(run.best_loss):
        validate(run, trainer)


def resume(run: Run, trainer: Trainer, saved: Checkpoint) -> None:
    """Bring the run and its trainer to the state of their last checkpoint."""
    run.step, run.best_loss = saved.notes["step"], saved.notes["best_loss"]
    run.started -= saved.notes["seconds"]
    trainer.restore(saved.trainer)
    _tell_curriculum(run, max(run.step - 1, 0))
    print(f"Resuming after step {run.step} of {run.config.steps}")
    if not (best := run.folder / run.best_files[0]).exists():
        print(f"{best} is missing, so the latest weights replace it")
        run.best_loss = math.inf
        validate(run, trainer)


def train_until(run: Run, trainer: Trainer, deadline: float, callback: Callback | None) -> None:
    """Train until the last step, the `deadline` in monotonic time, or the callback's stop."""
    config, log = run.config, Log(run.folder, run.step + 1)
    with log.events:
        if run.step == 0:
            log.write(0, run.seconds, _curve_point(run, trainer))
        for index in track(range(run.step, config.steps), f"Training {config.agent}"):
            # Update the model.
            began = time.monotonic()
            _tell_curriculum(run, index)
            figures = {f"train/{name}": value for name, value in trainer.step(index).items()}
            run.step = index + 1

            # Pause if another step and the run's end would pass the deadline.
            now = time.monotonic()
            pausing = now + (now - began) + trainer.seconds_to_end() > deadline

            # Validate. To meet a deadline, a long finish needs the time of a validation early.
            is_due = run.step % config.validate_every == 0 or run.step == config.steps
            is_untimed = trainer.finishing_cost > 0 and run.validation_seconds == 0
            if pausing or is_due or (is_untimed and deadline < math.inf):
                figures |= validate(run, trainer)

            # Save everything, and only then call the user's code.
            log.write(run.step, run.seconds, figures | _curve_point(run, trainer))
            run.save(LAST, trainer.model(), trainer.state())
            if "validation/loss" in figures:
                log.draw_curve(config.loss.unit)
                with outside_the_command():
                    if callback is not None and callback(run.step, dict(figures)):
                        pausing, deadline = True, -math.inf
            if pausing and run.step < config.steps:
                print(f"Paused after step {run.step}; repeat the command to resume")
                break
        figures = trainer.finish(deadline)
        log.write(run.step, run.seconds, figures)


def validate(run: Run, trainer: Trainer) -> dict[str, float]:
    """Validate the model, save it if it is the best, print a line, and return the log's figures."""
    began, loss = time.monotonic(), run.config.loss
    value, changes = run.validate(trainer.model())
    run.validation_seconds = time.monotonic() - began

    line = f"step {run.step}, {run.seconds:.0f} s: {loss.listed(changes)} against the reference"
    if value < run.best_loss:
        run.best_loss, line = value, f"{line} (best)"
        run.save_best(trainer.model())
    if trainer.baseline_changes:
        line += f"; linear baseline: {loss.listed(trainer.baseline_changes)}"
    print(line, flush=True)

    figures = {"validation/loss": value} | loss.logged("validation/", changes)
    return figures | loss.logged("validation/control_", trainer.baseline_changes)


def _curve_point(run: Run, trainer: Trainer) -> dict[str, float]:
    """Return the figures of the learning curve, if a point is due. They never choose a model."""
    period = run.config.validate_every // _CURVE_POINTS
    if period < 2 or run.step % period:  # then the validations are frequent enough
        return {}
    return run.config.loss.logged(CURVE, run.curve_point(trainer.model()))


def _tell_curriculum(run: Run, index: int) -> None:
    if isinstance(run.config.scenarios, OwnScenarios):
        run.config.scenarios.step = index
