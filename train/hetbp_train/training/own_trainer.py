"""The method `es` for a user's module: distillation, and then a search of the wrapper's head."""

from dataclasses import replace
from functools import partial

import numpy as np

import hetbp_gym as hb
from hetbp_agents.adapter import ModuleModel
from hetbp_agents.parts import RULE, LinearRule, Stack, prefixed, under
from hetbp_gym.checks import Array
from hetbp_train.training.config import Config
from hetbp_train.training.head_search import HeadSearch
from hetbp_train.training.linear_search import Control, LinearSearch
from hetbp_train.training.teachers import named_teacher, teachers_rules
from hetbp_train.training.teaching import Student, Teacher
from hetbp_train.training.trainer import Mapper
from hetbp_train.training.trials import scale_scenarios

_LESSONS_FROM_A_SETTLED_TEACHER = 50  # steps of distillation after the teacher's last step
_CONTROLS_SHARES = (0.0, 0.25, 0.5, 0.8)  # of the linear baseline, in the search's starting head


class OwnTrainer:
    """The `Trainer` of a user's module. `control` is the run's linear baseline.

    If the teacher would have the same features as the baseline, the baseline is the teacher.
    """

    def __init__(self, config: Config, run: Mapper, start: Stack, control: Control) -> None:
        self.config, self.run, self.start, self.control = config, run, start, control
        self.lessons = config.lessons  # the step at which distillation ends
        self.students = [Student(part) for part in start.parts]
        self.search = None if self.lessons else HeadSearch(config, run, start)
        self.teacher: LinearSearch | None = None
        if self.lessons and not config.teacher:
            rules = teachers_rules(config, start.parts)
            known = [(type(each), each.architecture) for each in (*rules, *control.rules)]
            same = known[: len(rules)] == known[len(rules) :]
            self.teacher = control if same else LinearSearch(config, run, rules)

    def step(self, index: int) -> dict[str, float]:
        """Make a step of distillation or, once that has ended, a step of the head's search."""
        if self.teacher is not None and self.teacher.settled:
            self.lessons = min(self.lessons, index + _LESSONS_FROM_A_SETTLED_TEACHER)
        if index < self.lessons:
            return self._lesson(index)
        if self.search is None:
            self.search = HeadSearch(self.config, self.run, self._best_blend())
        # The baseline searches as long as the head does. Otherwise the head's longer search could
        # be mistaken for a gain from the module.
        self.control.advance()
        return self.search.step(index - self.lessons)

    def _lesson(self, index: int) -> dict[str, float]:
        teacher: Teacher = partial(named_teacher, self.config)
        if self.teacher is not None:
            if self.teacher is not self.control:
                self.teacher.take_turn()
            teacher = partial(_stages_of, self.teacher.model_of(self.teacher.average))
        logged = [each.learn(self.config, self.run, teacher, index) for each in self.students]
        return {name: float(np.mean([own[name] for own in logged])) for name in logged[0]}

    def _best_blend(self) -> Stack:
        """Return the mixture of the distilled head and the linear baseline that validates best.

        The module imitated a teacher whose inputs it partly lacks, whereas the baseline has learned
        to do without them, so a mixture can be better than either.
        """
        rules = self.control.model().parts
        pairs = zip(self.model().parts, rules, strict=True)
        blends = [*map(Stack, zip(*(self._blends(*pair) for pair in pairs), strict=True))]
        return min(blends, key=lambda blend: self.control.validation(blend)[0])

    def _blends(self, model: ModuleModel, control: LinearRule) -> list[ModuleModel]:
        adapter = model.adapter()
        adapter.renew_directions(model.samples(scale_scenarios(self.config)))
        weights, linear = ModuleModel.weights_of(adapter), adapter.head_of(control.weights[RULE])
        heads = ((1 - share) * weights["head"] + share * linear for share in _CONTROLS_SHARES)
        return [replace(model, weights=weights | {"head": head}) for head in heads]

    def model(self) -> Stack:
        """Return the wrapped module of each stage, with its averaged weights."""
        if self.search is not None:
            return self.search.model()
        return Stack(tuple(student.model for student in self.students))

    def state(self) -> dict[str, Array]:
        """Return the weights, and the state of either the head's search or the distillation."""
        state = prefixed("module.", self.model().weights) | {"lessons": np.array(self.lessons)}
        if self.search is not None:
            return state | self.search.state()
        for place, student in enumerate(self.students):
            state |= prefixed(f"student{place}.", student.state())
        if self.teacher not in (None, self.control):
            state |= prefixed("teacher.", self.teacher.state())
        return state

    def restore(self, state: dict[str, Array], step: int = 0) -> None:
        """Resume at `step`. Earlier releases stored a search even during distillation."""
        model = self.start.with_weights(under("module.", state))
        self.lessons = int(state.get("lessons", self.lessons))
        if "vector" in state and step >= self.lessons:
            self.search = HeadSearch(self.config, self.run, model)
            self.search.restore(state)
            return
        self.students = [Student(part) for part in model.parts]
        for place, student in enumerate(self.students):
            if own := under(f"student{place}.", state):
                student.restore(own)
        if self.teacher not in (None, self.control):
            self.teacher.restore(under("teacher.", state))


def _stages_of(model: Stack) -> dict[str, hb.ModelStage]:
    return {part.architecture.control: part.stage() for part in model.parts}
