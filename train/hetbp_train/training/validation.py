"""A model against the reference, on scenarios that training never sees."""

import math
from collections import defaultdict
from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np

from hetbp_gym.checks import Array
from hetbp_train.training.config import Config, is_own
from hetbp_train.training.objectives import OWN
from hetbp_train.training.trainer import Mapper
from hetbp_train.training.trials import (
    Trial,
    in_groups,
    loss_weight,
    measure_trials,
    validation_trials,
)

_SIDE_BY_SIDE = 8


def measure_all(trials: Sequence[Trial], model: Any, run: Mapper) -> Array:
    """Each trial's measure; the reference's if `model` is None."""
    groups = in_groups(trials, _SIDE_BY_SIDE if is_own(trials[0].config.agent) else 1)
    return np.array([*chain(*run(measure_trials, [(group, model) for group in groups]))])


def by_family(trials: Sequence[Trial]) -> dict[str, list[list[int]]]:
    """Return, for each measure, a list of the trials' indices for each family of tasks."""
    places: dict[str, dict[int, list[int]]] = defaultdict(lambda: defaultdict(list))
    for place, trial in enumerate(trials):
        places[trial.measure][trial.family].append(place)
    return {measure: list(families.values()) for measure, families in places.items()}


class Validation:
    """A callable that compares a model with the reference on the run's validation scenarios."""

    def __init__(self, config: Config, run: Mapper) -> None:
        self.config, self.run, self.trials = config, run, validation_trials(config)
        self.reference = measure_all(self.trials, None, run)

    def _means(self, values: Array) -> dict[str, float]:
        """Each measure's mean; over several families, the geometric mean of theirs."""
        return {
            measure: math.prod(float(values[own].mean()) ** (1 / len(families)) for own in families)
            for measure, families in by_family(self.trials).items()
        }

    def __call__(self, model: Any) -> tuple[float, dict[str, float]]:
        """The loss, which is 0 for the reference, and each measure's change."""
        values = measure_all(self.trials, model, self.run)
        if self.trials[0].measure == OWN:
            change = float((values - self.reference).mean())
            return change / (float(np.abs(self.reference).mean()) or 1.0), {OWN: change}
        means, reference = self._means(values), self._means(self.reference)
        ratios = {name: mean / reference[name] for name, mean in means.items()}
        loss = sum(loss_weight(self.config, name) * math.log(each) for name, each in ratios.items())
        return loss, {name: 100 * (ratio - 1) for name, ratio in ratios.items()}


def form_of(measure: str) -> tuple[str, str]:
    """The format and the unit of its changes. A user's objective changes in its own units."""
    return ("+.4g", "") if measure == OWN else ("+.1f", " %")


def log_name(prefix: str, measure: str) -> str:
    """Return the log's name for a change in `measure`, such as validation/delay_percent."""
    return f"{prefix}{measure}_{'change' if measure == OWN else 'percent'}"


def listed(changes: dict[str, float]) -> str:
    """Format the changes for printing, as in "delay -8.7 %, goodput +2.0 %"."""
    return ", ".join(
        "{} {:{}}{}".format(name, value, *form_of(name)) for name, value in changes.items()
    )
