"""Training copies of a module in separate jobs, and averaging their weights (local SGD).

Source: Stich, "Local SGD Converges Fast and Communicates Little", 2019.

Each job draws its own scenarios and makes its own updates. So no graph is sent between processes,
and the result does not depend on the number of workers.
"""

from collections.abc import Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from hetbp_agents.adapter import ModuleModel
from hetbp_agents.parts import Stack, prefixed, under
from hetbp_gym.checks import Array
from hetbp_train.training.run import ModuleRun, State
from hetbp_train.training.trainer import Trainer

SCENARIOS_IN_A_JOB = 8
_AVERAGED_SHARE = 0.05  # the share of the steps so far that the running average mostly covers


class Student(NamedTuple):
    """One stage's module with its latest weights, and the other arrays that its jobs pass on."""

    model: ModuleModel
    moments: dict[str, Array]


class StudentTrainer(Trainer):
    """The base of the algorithms that train all the weights of each stage's module in jobs."""

    run: ModuleRun

    def __init__(self, run: ModuleRun) -> None:
        super().__init__(run)
        self.averages = [*map(_averageable, run.start.parts)]  # of each stage's recent weights
        self.students = [Student(model, {}) for model in self.averages]

    def merge(
        self, place: int, index: int, weights: Sequence[State], moments: Sequence[State]
    ) -> None:
        """Take the mean of what the jobs of step `index` returned for the stage at `place`."""
        latest, average = (
            self.students[place].model.with_weights(_mean(weights)),
            self.averages[place],
        )
        self.students[place] = Student(latest, _mean(moments))

        # Update the running average, which is what the run validates and saves.
        blend = _mean([average.weights, latest.weights], (_AVERAGED_SHARE * index, 1.0))
        self.averages[place] = average.with_weights(blend)

    def model(self) -> Stack[ModuleModel]:
        """Return each stage's module with the average of its recent weights."""
        return Stack(tuple(self.averages))

    def state(self) -> State:
        """Return the averaged weights, the latest ones, and the optimisers' moments."""
        state = prefixed("module.", self.model().weights)
        for place, (model, moments) in enumerate(self.students):
            state |= prefixed(f"student{place}.latest.", model.weights)
            state |= prefixed(f"student{place}.moment.", moments)
        return state

    def restore(self, state: State) -> None:
        """Resume from `state`. A student without arrays of its own starts from the average."""
        stored = self.run.start.with_weights(under("module.", state))
        self.averages = [*map(_averageable, stored.parts)]
        for place, model in enumerate(self.averages):
            own = under(f"student{place}.", state)
            latest = model.with_weights(under("latest.", own) or model.weights)
            self.students[place] = Student(latest, under("moment.", own))


def _averageable(model: ModuleModel) -> ModuleModel:
    """Return the same function with the one fixed head that lets weights be averaged."""
    adapter = model.adapter()
    adapter.read_out_by(adapter.readout)
    return model.with_weights(ModuleModel.weights_of(adapter))


def _mean(parts: Any, shares: Any = None) -> dict[str, Array]:
    """Average dictionaries of arrays. Integer arrays, such as counters, are taken from the last."""
    mean = {}
    for name in dict.fromkeys(chain(*parts)):
        arrays = [part[name] for part in parts if name in part]
        mean[name] = last = arrays[-1]
        if last.dtype.kind == "f" and last.size:
            average = np.average(np.array(arrays, float), 0, shares)
            mean[name] = np.asarray(average, last.dtype)
    return mean
