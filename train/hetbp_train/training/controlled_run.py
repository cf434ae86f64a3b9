"""The run of a user's module, which also trains a linear baseline and compares the two."""

import shutil
import time
from pathlib import Path
from typing import Any

from hetbp_agents.checkpoint import Checkpoint, read_checkpoint
from hetbp_agents.parts import Stack, prefixed, under
from hetbp_gym.checks import Array
from hetbp_gym.storage import replacing, write_text
from hetbp_train.training.comparison import Comparison, compare
from hetbp_train.training.linear_search import Control, rule_on
from hetbp_train.training.logs import Log
from hetbp_train.training.own_trainer import OwnTrainer
from hetbp_train.training.run import BEST, LAST, UNTRAINED, Run
from hetbp_train.training.trainer import Trainer
from hetbp_train.training.trials import Trial, final_trials, scale_scenarios
from hetbp_train.training.validation import listed, log_name

LAYERS = "layers.safetensors"  # the same as the best checkpoint, for programs that name this file
LINEAR, REPORT = "linear.safetensors", "report.txt"
_CONTROL = "control."
_STEPS_TO_JUDGE = 50


class ControlledRun(Run):
    """A run that also trains a linear baseline (`self.control`), and ends with a report."""

    best_file = LAYERS

    def _trainer(self, start: Stack) -> Trainer:
        rules = [rule_on(part.view(), part.architecture.outputs) for part in start.parts]
        self.start, self.control = start, Control(rules, self.validation)
        if self.config.method == "es":
            return OwnTrainer(self.config, self.run, start, self.control)
        return super()._trainer(start.parts[0])

    def _update(self, index: int) -> dict[str, float]:
        (self.folder / REPORT).unlink(missing_ok=True)  # of an earlier pause
        best_loss = self.control.best_loss
        self.control.take_turn()
        figures = self.trainer.step(index)
        if self.control.best_loss < best_loss:
            self._save(LINEAR, self.control.model())
        return figures

    def _validation_is_due(self, deadline: float) -> bool:
        """With a deadline, also validate after the first step, to time a validation."""
        untimed = self.validation_seconds == 0 and deadline < float("inf")
        return untimed or super()._validation_is_due(deadline)

    def _seconds_to_end(self) -> float:
        """Estimate the time of a last validation and the final comparison, from their sizes."""

        def size(trials: list[Trial]) -> int:
            return sum(trial.devices * trial.slots for trial in trials)

        longer = size(final_trials(self.config)) / size(self.validation.trials)
        return (1 + longer) * self.validation_seconds

    def _validate(self) -> dict[str, float]:
        figures, changes = super()._validate(), self.control.changes
        return figures | {log_name("validation/control_", name): changes[name] for name in changes}

    def _beside(self) -> str:
        return f"; linear baseline: {listed(self.control.changes)}" * bool(self.control.changes)

    def _state(self) -> dict[str, Array]:
        return super()._state() | prefixed(_CONTROL, self.control.state())

    def _restore(self, state: dict[str, Array]) -> None:
        own = {name: array for name, array in state.items() if not name.startswith(_CONTROL)}
        if isinstance(self.trainer, OwnTrainer):
            self.trainer.restore(own, self.step)
        else:
            self.trainer.restore(own)
        if len(own) < len(state):
            self.control.restore(under(_CONTROL, state))
        if not (self.folder / LAYERS).exists() and self._best_holds_the_module():
            _copy(self.folder / BEST, self.folder / LAYERS)  # which the first releases lacked

    def _save(self, name: str, model: Any = None) -> None:
        super()._save(name, model)
        if name == LAYERS:
            self._save_best_and_baseline()

    def _with_weights_of(self, saved: Checkpoint) -> Stack:
        return self.start.with_weights(saved.model.weights)

    def _best_holds_the_module(self) -> bool:
        """Whether the best checkpoint is the module. Earlier releases could save the baseline."""
        path = self.folder / BEST
        parts = Stack.of(read_checkpoint(path).model).parts if path.exists() else ()
        return any(not part.architecture.linear for part in parts)

    def _save_best_and_baseline(self, module_wins: bool = False) -> None:
        """Write the linear baseline, and copy the module's best weights to the best checkpoint.

        If an earlier release saved the baseline as the best, that stays until the module beats it.
        """
        self._save(LINEAR, self.control.model())
        if module_wins or self._best_holds_the_module() or not (self.folder / BEST).exists():
            _copy(self.folder / LAYERS, self.folder / BEST)

    def _end(self, deadline: float, log: Log) -> None:
        """Let the baseline converge if all steps are done, then compare and write the report."""
        control = self.control
        if self.step == self.config.steps and not control.settled:
            print("Training the linear baseline until it converges", flush=True)
            while not control.settled and time.monotonic() + self._seconds_to_end() < deadline:
                control.take_turn()
                self._save(LAST)
        control.conclude()
        self._save_best_and_baseline()
        trials = final_trials(self.config)
        module = self._with_weights_of(read_checkpoint(self.folder / LAYERS))
        print("Comparing the module with the linear baseline", flush=True)
        is_linear = all(map(self._is_linear, module.parts))
        comparison = compare(trials, module, control.model(), self.run)
        if control.settled and comparison.loss.high < 0:
            self._save_best_and_baseline(module_wins=True)
        log.write(self.step, self.seconds, comparison.figures())
        report = "\n".join(self._report(trials, comparison, is_linear))
        write_text(self.folder / REPORT, report + "\n")
        print(report)

    def _is_linear(self, model: Any) -> bool:
        return model.adapter().is_linear(model.samples(scale_scenarios(self.config)))

    def _report(self, trials: list[Trial], comparison: Comparison, is_linear: bool) -> list[str]:
        sizes = " or ".join(map(str, sorted({trial.devices for trial in trials})))
        played = (
            "draws of your scenarios" if self.config.scenarios else f"networks of {sizes} devices"
        )
        lines = [
            f"On {len(trials)} unseen {played}, with paired 95 % intervals:",
            *comparison.lines(),
            self._verdict(comparison, is_linear),
        ]
        if self._best_holds_the_module():
            lines.append(f"{BEST} holds the module, and {LINEAR} the linear baseline.")
        else:
            lines.append(
                f"{BEST} still holds the linear baseline that an earlier release saved there. "
                f"The module is in {LAYERS}."
            )
        if self.best_loss == 0:
            lines.append(UNTRAINED)
        if self.control.is_the_known_rule:
            lines.append(
                "This run did not train that baseline: it is the best known linear model of the "
                "raw features, which the search has not improved on yet."
            )
        if self.step < min(_STEPS_TO_JUDGE, self.config.lessons) and not is_linear:
            lines.append(f"The module is only at step {self.step}, too early to judge it.")
        return lines

    def _verdict(self, comparison: Comparison, is_linear: bool) -> str:
        if not self.control.settled:
            return (
                "No verdict: the linear baseline was still improving, so this comparison may "
                "favour the module. Repeat the command until the baseline has converged."
            )
        if is_linear:
            return "The module is itself linear in the features: any difference is due to training."
        if comparison.loss.high < 0:
            return "The module beats the linear baseline."
        if comparison.loss.low > 0:
            return "The module does worse than the linear baseline."
        return "This comparison shows no difference between the module and the linear baseline."


def _copy(source: Path, target: Path) -> None:
    with replacing(target) as draft:
        shutil.copyfile(source, draft)
