"""What a run is judged by: its objective, or families of tasks with their own measures."""

import warnings
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, model_validator

from hetbp_gym import TASKS, checks
from hetbp_gym.toolkit import limits, schema
from hetbp_train.own_functions import OwnFunction

Positive = Annotated[float, Field(gt=0, le=1e4)]

OWN = "objective"  # the measure of a trial that a user's function judges
_MEASURES = tuple(dict.fromkeys(task.measure for task in TASKS.values()))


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
    devices: int | None = Field(default=None, ge=2, le=limits.MAX_DEVICES)
    load: tuple[Positive, Positive] = (1.0, 1.0)
    measure: str | None = None
    settings: dict[str, Any] = {}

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
