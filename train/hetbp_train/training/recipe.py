"""The recipe for a user's module, in five phases.

1. The **linear baseline**, a linear model of the module's features, is trained to convergence.
2. A linear **teacher** with more features is trained, unless the run names a teacher.
3. **Distillation** fits the module to that teacher's outputs.
4. The **head search** tunes the wrapper's head for the objective, with the module fixed.
5. The **comparison** tests the module against the baseline on unseen networks.

`Recipe` runs the first and the last phase around any method. `DistilThenSearch`, the method `es`,
is the three between them, and the method `policy-gradient` replaces those three. The first three
overlap, so that a run can pause at any step and still have both a usable model and a baseline.
"""

import time
from pkgutil import resolve_name

import numpy as np

from hetbp_agents.adapter import ModuleModel
from hetbp_agents.checkpoint import read_checkpoint
from hetbp_agents.model import Model
from hetbp_agents.parts import Stack, prefixed, under
from hetbp_gym.storage import write_text
from hetbp_train.training.algorithms.distillation import Distillation, DistillationSettings
from hetbp_train.training.algorithms.evolution import Pace
from hetbp_train.training.algorithms.head_search import HeadSearch, HeadSettings, best_blend
from hetbp_train.training.baseline import BaselineSettings, LinearBaseline
from hetbp_train.training.cases import final_cases, size_of
from hetbp_train.training.comparison import compare, report
from hetbp_train.training.methods import METHODS
from hetbp_train.training.run import BEST, LAST, LAYERS, LINEAR, REPORT, ModuleRun, State
from hetbp_train.training.teachers import Teacher, TeacherSettings, teacher_for
from hetbp_train.training.trainer import Trainer

# A run's own settings do not reach these, so that no setting can weaken the linear baseline.
BASELINE = BaselineSettings(
    Pace(learning_rate=0.17, noise=0.22, halving_steps=60),
    validate_every=20,
    patience=40,
    least_gain=0.005,
    second_start=40,
)
# Its pace is slower because large weights, even harmless ones, make a teacher hard to imitate.
TEACHER = TeacherSettings(Pace(learning_rate=0.11, noise=0.16, halving_steps=60), updates=80)
DISTILLATION = DistillationSettings(warm_up_steps=3, halving_steps=60, steps_after_teacher=50)
HEAD = HeadSettings(baseline_shares=(0.0, 0.25, 0.5, 0.8), halving_steps=30, slow_share=0.2)

BASELINE_KEY = "control."  # the prefix of the baseline's arrays in a checkpoint
_UPDATES_IN_A_TURN = 2


def _take_turn(phase: LinearBaseline | Teacher) -> None:
    """Give a linear model two updates in one step of the run, since other phases wait for it."""
    for _ in range(_UPDATES_IN_A_TURN):
        if not phase.is_done:
            phase.update()


class Recipe(Trainer):
    """The run's method, with the linear baseline beside it and the comparison at its end."""

    run: ModuleRun

    def __init__(self, run: ModuleRun) -> None:
        super().__init__(run)
        print(f"Method: {run.config.method} ({METHODS[run.config.method].summary})", flush=True)
        run.best_files = LAYERS, BEST
        self.baseline = LinearBaseline(run, BASELINE)
        self.method: Trainer = resolve_name(str(run.config.trainer))(run, self.baseline)
        self.cases = final_cases(run.config)
        self.finishing_cost = size_of(self.cases) / size_of(run.validation_cases)

    def step(self, index: int) -> dict[str, float]:
        """Advance the linear baseline, and then the method."""
        run, baseline, best_loss = self.run, self.baseline, self.baseline.best_loss
        (run.folder / REPORT).unlink(missing_ok=True)  # of an earlier pause

        # Phase 1: the linear baseline.
        _take_turn(baseline)

        # Phases 2 to 4, or another method.
        figures = self.method.step(index)

        if baseline.best_loss < best_loss or not (run.folder / LINEAR).exists():
            run.save(LINEAR, baseline.model())
        self.baseline_changes = baseline.changes
        return figures

    def finish(self, deadline: float) -> dict[str, float]:
        """Let the baseline converge if all steps are done, then compare and write the report."""
        run, baseline = self.run, self.baseline

        # The end of phase 1.
        if run.step == run.config.steps and not baseline.is_done:
            print("Training the linear baseline until it converges", flush=True)
            while not baseline.is_done and time.monotonic() + self.seconds_to_end() < deadline:
                _take_turn(baseline)
                run.save(LAST, self.model(), self.state())
            if not baseline.is_done:
                print(f"The time limit stopped it after {baseline.search.steps} updates")
        baseline.conclude()
        run.save(LINEAR, baseline.model())

        # Phase 5: the comparison.
        print("Comparing the module with the linear baseline", flush=True)
        module = run.start.with_weights(read_checkpoint(run.folder / LAYERS).model.weights)
        comparison = compare(self.cases, module, baseline.model(), run)
        if baseline.is_done and comparison.loss.high < 0:
            run.best_files = LAYERS, BEST  # even if an earlier release saved its baseline there
        run.copy(*run.best_files)
        text = "\n".join(report(run, comparison, module, baseline))
        write_text(run.folder / REPORT, text + "\n")
        print(text)
        return comparison.figures(run.config.loss)

    def model(self) -> Model:
        """Return the method's model."""
        return self.method.model()

    def state(self) -> State:
        """Return the arrays of the method and of the baseline."""
        return self.method.state() | prefixed(BASELINE_KEY, self.baseline.state())

    def restore(self, state: State) -> None:
        """Resume the method and the baseline."""
        own = {key: state[key] for key in state if not key.startswith(BASELINE_KEY)}
        self.method.restore(own)
        self.baseline.restore(under(BASELINE_KEY, state))


class DistilThenSearch(Trainer):
    """The method `es` for a user's module. Without a teacher, it is only the head search."""

    run: ModuleRun

    def __init__(self, run: ModuleRun, baseline: LinearBaseline) -> None:
        super().__init__(run)
        self.baseline = baseline
        self.search_from = run.config.distillation_steps  # the step at which distillation ends
        self.teacher = teacher_for(run, baseline, TEACHER)
        self.distillation = Distillation(run, self.teacher, DISTILLATION)
        self.search = None if self.search_from else HeadSearch(run, run.start, HEAD)

    def step(self, index: int) -> dict[str, float]:
        """Make a step of distillation or, once that has ended, a step of the head search."""
        if self.teacher.is_done:
            self.search_from = min(self.search_from, index + DISTILLATION.steps_after_teacher)

        # Phases 2 and 3: the teacher, and distillation from the teacher as it is now.
        if index < self.search_from:
            _take_turn(self.teacher)
            return self.distillation.step(index)

        # Phase 4: the head search. The baseline searches as long as the head does. Otherwise the
        # head's longer search could be mistaken for a gain from the module.
        if self.search is None:
            start = best_blend(self.run, self.model(), self.baseline.model(), HEAD)
            self.search = HeadSearch(self.run, start, HEAD)
        self.baseline.update()
        return self.search.step(index - self.search_from)

    def model(self) -> Stack[ModuleModel]:
        """Return the wrapped module of each stage, as the current phase has it."""
        return (self.search or self.distillation).model()

    def state(self) -> State:
        """Return the weights, the end of distillation, and the state of the current phase."""
        state = prefixed("module.", self.model().weights) | {"lessons": np.array(self.search_from)}
        if self.search is not None:
            return state | self.search.state()
        return state | self.distillation.state() | prefixed("teacher.", self.teacher.state())

    def restore(self, state: State) -> None:
        """Resume the phase that `state` was taken in."""
        self.search_from = int(state["lessons"])
        if "vector" in state:
            start = self.run.start.with_weights(under("module.", state))
            self.search = HeadSearch(self.run, start, HEAD)
            self.search.restore(state)
        else:
            self.distillation.restore(state)
            self.teacher.restore(under("teacher.", state))
