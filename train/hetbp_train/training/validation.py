"""A model against the reference, on scenarios that training never sees."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from hetbp_agents.model import Model
from hetbp_gym.checks import Array
from hetbp_train.training.cases import Case, in_groups, measure_cases, validation_cases
from hetbp_train.training.config import Config
from hetbp_train.training.objectives import Groups

# Calls a function with each tuple of arguments, on the workers, and keeps the order.
Workers = Callable[[Callable[..., Any], Iterable[tuple]], list[Any]]


def measure_all(cases: Sequence[Case], model: Model | None, workers: Workers) -> Array:
    """Return each case's measure, which is the reference's if `model` is None."""
    groups = in_groups(cases, cases[0].config.side_by_side)
    return np.concatenate(workers(measure_cases, [(group, model) for group in groups]))


def by_family(cases: Sequence[Case]) -> Groups:
    """Return, for each measure, a list of the cases' indices for each family of tasks."""
    places: dict[str, dict[int, list[int]]] = defaultdict(lambda: defaultdict(list))
    for place, case in enumerate(cases):
        places[case.measure][case.family].append(place)
    return {measure: list(families.values()) for measure, families in places.items()}


class Validation:
    """A callable that compares a model with the reference on the run's validation cases."""

    def __init__(self, config: Config, workers: Workers) -> None:
        self.loss, self.workers, self.cases = config.loss, workers, validation_cases(config)
        self.reference = measure_all(self.cases, None, workers)

    def __call__(self, model: Model) -> tuple[float, dict[str, float]]:
        """Return the loss, which is 0 for the reference, and each measure's change."""
        values = measure_all(self.cases, model, self.workers)
        return self.loss.against(values, self.reference, by_family(self.cases))
