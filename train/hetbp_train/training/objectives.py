"""What a run is judged by: its objective, or families of tasks with their own measures.

A `Loss` holds everything that depends on the objective, so no other code asks which it is.
"""

import math
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, TypeVar

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, model_validator

import hetbp_gym as hb
from hetbp_gym import TASKS, checks
from hetbp_gym.checks import Array
from hetbp_gym.measures import MEASURES
from hetbp_gym.toolkit import limits, run_side_by_side, schema
from hetbp_train.evaluation.intervals import Estimate, Interval, average, log_ratio, mean_of
from hetbp_train.own_functions import OwnFunction
from hetbp_train.sampling import before_scheduling, scheduled_weights

Positive = Annotated[float, Field(gt=0, le=1e4)]
Devices = Annotated[int, Field(ge=2, le=limits.MAX_DEVICES)]
Change = TypeVar("Change", float, Interval)
Groups = dict[str, list[list[int]]]  # for each measure, its cases' indices in each family

_MEASURES = tuple(dict.fromkeys(task.measure for task in TASKS.values()))
# Heavy traffic costs more to simulate and is less noisy, so it gets one case in three.
_BOTH = ("delay", "delay", "goodput")


class Family(BaseModel):
    """A family of training scenarios, drawn like those of a task of the benchmark suite.

    Attributes:
        task: The task's name.
        devices: The size of its networks. None means the run's setting `devices`.
        load: The bounds of a random factor on the rates of all flows, drawn log-uniformly.
        measure: The measure that judges it. None means the task's own.
        settings: Changes to the task's scenario settings.
    """

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    task: str
    devices: Devices | None = None
    load: tuple[Positive, Positive] = (1.0, 1.0)
    measure: str | None = None
    settings: dict[str, Any] = {}

    @property
    def is_scored(self) -> bool:
        """Whether its task counts in the benchmark's score, and judges it by its own measure."""
        task = TASKS[self.task]
        return task.scored and self.measure in (None, task.measure)

    @model_validator(mode="before")
    @classmethod
    def _from_name(cls, given: Any) -> Any:
        given = {"task": given} if isinstance(given, str) else given
        if isinstance(given, dict):
            checks.one_of("task", given.get("task"), TASKS)
            checks.one_of("measure", given.get("measure") or "delay", _MEASURES)
        return given


def objective_of(given: Any) -> str | OwnFunction:
    """Validate an objective, and return either its name or the user's function, wrapped."""
    if not isinstance(given, str) or ":" in given:
        return OwnFunction("objective", given)
    if given not in (known := ("both", *_MEASURES, "mwis")):
        unknown = checks.unknown("objective", given, known)
        raise ValueError(f"{unknown} For a function of a result, give FILE:FUNCTION")
    return given


def judged_by(objective: str | None, usual: str, tasks: Any) -> list[Family]:
    """Return the tasks as families, with `objective` in place of their own measures.

    `usual` is the agent's default objective, which does not replace a scored task's measure.
    """
    if objective not in (*_MEASURES, usual, None):
        raise ValueError("this objective has no effect beside tasks, which have measures")
    checks.of_type("tasks", tasks, list, tuple)
    families = [schema.validated(Family, each) for each in tasks]
    for place, family in enumerate(families):
        task = TASKS[family.task]
        measure = family.measure or (objective if objective in _MEASURES else task.measure)
        # Stored settings hold the usual objective even where nobody chose it.
        if task.scored and not family.measure and task.measure != measure == usual:
            warnings.warn(
                f"the task {family.task} keeps its own measure. For {usual}, give it as "
                f"{{'task': {family.task!r}, 'measure': {usual!r}}}",
                stacklevel=4,
            )
        elif measure != task.measure or not task.scored:
            families[place] = family.model_copy(update={"measure": measure})
    return families


@dataclass
class Loss:
    """A weighted sum of the logarithms of built-in measures, whose changes are in per cent.

    Attributes:
        measures: The measures that successive cases take in turn.
        goodput_weight: The weight of goodput, where any other measure has the weight 1.
        function: The user's function, in a subclass that calls one.
    """

    measures: Sequence[str]
    goodput_weight: float = 1.0
    function: OwnFunction | None = None

    suffix, form, unit = "percent", "+.1f", " %"  # of a change, in the log and in print

    def measure(
        self, policy: hb.Policy, scenarios: Sequence[hb.Scenario], measures: Sequence[str]
    ) -> list[float]:
        """Run `policy` on the scenarios in a batch, and return the matching measure of each."""
        results = (each.result() for each in run_side_by_side(scenarios, policy, quiet=True))
        return [*map(self.value, results, measures)]

    def value(self, result: hb.Result, measure: str) -> float:
        """Return one episode's measure, kept positive for its logarithm."""
        value = getattr(result, measure)
        return 1.0 if math.isnan(value) else max(value, 1e-6)

    def terms(self, values: Array) -> Array:
        """Return what the episodes' `values` add to the loss, before `weight` is applied."""
        return np.log(values)

    def weight(self, measure: str) -> float:
        """Return the factor on a measure's term, which is negative if higher is better."""
        return -MEASURES[measure].better * (self.goodput_weight if measure == "goodput" else 1.0)

    def against(
        self, values: Array, reference: Array, groups: Groups
    ) -> tuple[float, dict[str, float]]:
        """Return the loss, which is 0 for the `reference`, and the change of each measure."""

        def mean(each: Array, families: list[list[int]]) -> float:  # geometric, over the families
            return math.prod(float(each[own].mean()) ** (1 / len(families)) for own in families)

        ratios = {name: mean(values, own) / mean(reference, own) for name, own in groups.items()}
        loss = sum(self.weight(name) * math.log(ratio) for name, ratio in ratios.items())
        return loss, {name: 100 * (ratio - 1) for name, ratio in ratios.items()}

    def estimate(self, values: Array, base: Array, families: list[list[int]]) -> Estimate:
        """Estimate the change in one measure's term: the families' mean log ratio of means."""
        places = np.arange(len(values))

        def mean(each: Array, family: list[int]) -> Estimate:
            return mean_of(np.where(np.isin(places, family), each, np.nan), places)

        return average([log_ratio(mean(values, own), mean(base, own)) for own in families])

    def change(self, estimate: Estimate) -> Interval:
        """Express a result of `estimate` as the measure's change, with its interval."""
        return estimate.interval().exp().percent()

    def logged(self, prefix: str, changes: Mapping[str, Change]) -> dict[str, Change]:
        """Return the changes by their names in the log, such as validation/delay_percent."""
        return {f"{prefix}{measure}_{self.suffix}": changes[measure] for measure in changes}

    def listed(self, changes: Mapping[str, float]) -> str:
        """Format the changes for printing, as in "delay -8.7 %, goodput +2.0 %"."""
        return ", ".join(f"{name} {changes[name]:{self.form}}{self.unit}" for name in changes)


@dataclass
class ScoreLoss(Loss):
    """A loss whose validation is minus the logarithm of the benchmark's score.

    Attributes:
        shares: Each family's weight in the score.
    """

    shares: Sequence[float] = ()

    def against(
        self, values: Array, reference: Array, groups: Groups
    ) -> tuple[float, dict[str, float]]:
        """Return that loss, and the change of each measure."""
        loss = 0.0
        for name, families in groups.items():
            for own in families:
                share = self.shares[own[0] % len(self.shares)]  # the cases take families in turn
                ratio = float(values[own].mean() / reference[own].mean())
                loss -= share * MEASURES[name].better * math.log(ratio)
        return loss, super().against(values, reference, groups)[1]


def score_shares(families: Sequence[Family]) -> list[float]:
    """Return each family's weight in the score, where the scored tasks count equally.

    The families of a task divide its weight. One that has another measure than its task has none.
    """
    counts = Counter(each.task for each in families if each.is_scored)
    return [1 / (len(counts) * counts[each.task]) if each.is_scored else 0.0 for each in families]


class FunctionLoss(Loss):
    """The mean of a user's function. It may be 0 or negative, so its changes are differences."""

    function: OwnFunction
    suffix, form, unit = "change", "+.4g", ""

    def value(self, result: hb.Result, measure: str) -> float:
        """Return the function's value."""
        return self.function.number(result)

    def terms(self, values: Array) -> Array:
        """Return the values as they are."""
        return values

    def weight(self, measure: str) -> float:
        """Return 1, since lower is better."""
        return 1.0

    def against(
        self, values: Array, reference: Array, groups: Groups
    ) -> tuple[float, dict[str, float]]:
        """Return the mean difference, first over the reference's typical size and then as it is."""
        change = float((values - reference).mean())
        return change / (float(np.abs(reference).mean()) or 1.0), dict.fromkeys(groups, change)

    def estimate(self, values: Array, base: Array, families: list[list[int]]) -> Estimate:
        """Estimate the mean difference over all the families together."""
        return mean_of(values - base, np.arange(len(values)))

    def change(self, estimate: Estimate) -> Interval:
        """Return the difference in the function's own units."""
        return estimate.interval()


class MwisLoss(Loss):
    """The weight of a scheduler's schedules over that of LGS, on slots of the reference."""

    def measure(
        self, policy: hb.Policy, scenarios: Sequence[hb.Scenario], measures: Sequence[str]
    ) -> list[float]:
        """Return the mean of that ratio in each scenario, which is 1 for LGS itself."""
        stages = [policy.scheduler] if isinstance(policy.scheduler, hb.ModelStage) else []

        def mean_ratio(scenario: hb.Scenario) -> float:
            totals = (scheduled_weights(each, stages) for each in before_scheduling(scenario))
            ratios = [each[-1] / each[0] for each in totals if each[0] > 0]
            return max(float(np.mean(ratios or [1.0])), 1e-6)

        return [*map(mean_ratio, scenarios)]

    def weight(self, measure: str) -> float:
        """Return -1, since a heavier schedule is better."""
        return -1.0


def loss_of(
    objective: str | OwnFunction,
    tasks: Sequence[Family],
    goodput_weight: float,
    by_score: bool = False,
) -> Loss:
    """Return the loss of a run with these settings."""
    if isinstance(objective, OwnFunction):
        return FunctionLoss(["objective"] * (len(tasks) or 1), function=objective)
    if objective == "mwis":
        return MwisLoss([objective])
    of_tasks = [each.measure or TASKS[each.task].measure for each in tasks]
    if by_score:
        return ScoreLoss(of_tasks, goodput_weight, shares=score_shares(tasks))
    return Loss(of_tasks or (_BOTH if objective == "both" else [objective]), goodput_weight)
