"""The run of a user's module, beside a linear rule on the same features: its control."""

import time
from typing import Any

from hetbp_agents.checkpoint import read_checkpoint
from hetbp_agents.parts import LinearRule, Stack, prefixed, under
from hetbp_gym.checks import Array
from hetbp_gym.storage import write_text
from hetbp_train.training.comparison import Comparison, compare
from hetbp_train.training.linear_search import Control, rule_on
from hetbp_train.training.logs import Log
from hetbp_train.training.own_trainer import OwnTrainer
from hetbp_train.training.run import BEST, LAST, Run
from hetbp_train.training.trainer import Trainer
from hetbp_train.training.trials import Trial, final_trials, scale_scenarios
from hetbp_train.training.validation import listed, log_name

LAYERS, LINEAR, REPORT = "layers.safetensors", "linear.safetensors", "report.txt"
_CONTROL = "control."
_STEPS_TO_JUDGE = 50


class ControlledRun(Run):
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
            self._save_leader()
        return figures

    def _validation_is_due(self, deadline: float) -> bool:
        """An early one tells how much time the run's end will need."""
        untimed = self.validation_seconds == 0 and deadline < float("inf")
        return untimed or super()._validation_is_due(deadline)

    def _seconds_to_end(self) -> float:
        def size(trials: list[Trial]) -> int:
            return sum(trial.devices * trial.slots for trial in trials)

        longer = size(final_trials(self.config, 0)) / size(self.validation.trials)
        return (1 + longer) * self.validation_seconds

    def _validate(self) -> dict[str, float]:
        figures, changes = super()._validate(), self.control.changes
        return figures | {log_name("validation/control_", name): changes[name] for name in changes}

    def _beside(self) -> str:
        return f"; its linear control: {listed(self.control.changes)}" * bool(self.control.changes)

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
        elif not (self.folder / LAYERS).exists():  # the run began before there were controls
            self._save(LAYERS, read_checkpoint(self.folder / BEST).model)

    def _save(self, name: str, model: Any = None) -> None:
        super()._save(name, model)
        if name == LAYERS:
            self._save_leader()

    def _layers(self) -> Stack:
        return self.start.with_weights(read_checkpoint(self.folder / LAYERS).model.weights)

    def _save_leader(self, layers_lead: bool | None = None) -> None:
        """Save the control, and the better of the two; by default, as validation has it."""
        layers, linear = self._layers(), self.control.model()
        if layers_lead is None:
            layers_lead = self.best_loss <= self.control.best_loss
        # It keeps the module's weights, so that it loads as any of the run's checkpoints does.
        in_their_place = tuple(
            LinearRule(
                own.architecture.model_copy(update={"linear": True}), own.weights | rule.weights
            )
            for own, rule in zip(layers.parts, linear.parts, strict=True)
        )
        self._save(LINEAR, linear)
        self._save(BEST, layers if layers_lead else Stack(in_their_place))

    def _end(self, deadline: float, log: Log) -> None:
        control = self.control
        if self.step == self.config.steps and not control.settled:
            print("Training the linear control until it stops improving", flush=True)
            while not control.settled and time.monotonic() + self._seconds_to_end() < deadline:
                control.take_turn()
                self._save(LAST)
        control.conclude()
        self._save_leader()
        trials, layers = final_trials(self.config, self.step), self._layers()
        print("Comparing the module with its linear control", flush=True)
        is_linear = all(map(self._is_linear, layers.parts))
        linear = control.model()
        comparison = compare(trials, None if is_linear else layers, linear, self.run)
        self._save_leader(comparison.loss.high < 0)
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
            f"On {len(trials)} fresh {played}, with paired 95 % intervals:",
            *comparison.lines(),
        ]
        if is_linear:
            lines.append("The layers add nothing: the module is no more than a linear rule.")
        elif comparison.loss.high < 0:
            lines.append(f"The layers beat the control, so {BEST} plays them.")
        elif comparison.loss.low > 0:
            lines.append("The layers add nothing: the module does worse than the control.")
        else:
            lines.append("The layers add nothing that this comparison can show.")
        if not comparison.loss.high < 0:
            lines.append(f"So {BEST} plays the control. The module is in {LAYERS}.")
        if self.control.is_the_known_rule:
            lines.append(
                "This run did not train that control: it is the best raw rule known for delay, "
                "which the search has not beaten yet."
            )
        if self.step < min(_STEPS_TO_JUDGE, self.config.lessons) and not is_linear:
            lines.append(f"The module is only at step {self.step}, too early to judge it.")
        if not self.control.settled:
            lines.append(
                "The control was still improving. Before you publish this, repeat the command "
                "until it has settled."
            )
        return lines
