"""Wrappers for a user's objective, metric or scenario function, which check what it returns."""

import inspect
import math
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

import hetbp_gym as hb
from hetbp_gym import checks
from hetbp_train import user_files
from hetbp_train.folders import FUNCTION
from hetbp_train.user_code import describe


class OwnFunction:
    """A function, given as itself or as "file:function", whose errors name its `role`."""

    def __init__(self, role: str, given: Any) -> None:
        self.role, self.spec = role, given if isinstance(given, str) else None
        self.folder = self.spec and user_files.folder_of(self.spec)
        self.function = user_files.import_object(self.spec, role) if self.spec else given
        if not callable(self.function):
            raise ValueError(f"the {role} must be a function or FILE:FUNCTION, not {given!r:.60}")
        self.name = getattr(self.function, "__name__", type(self.function).__name__)

    def __repr__(self) -> str:
        return f"{self.name} {FUNCTION}"

    def __getstate__(self) -> dict[str, Any]:
        """Leave out a function that was named by its file, which a worker imports for itself."""
        return vars(self) | ({"function": None} if self.spec else {})

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        """Call the function, and raise any error of it as a `ValueError` that names it."""
        if self.function is None and self.spec:
            self.function = user_files.import_object(self.spec, self.role)
        try:
            with user_files.opened(self.folder):
                return self.function(*arguments, **keywords)
        except Exception as error:
            raise ValueError(f"the {self.role} {self.name} failed: {describe(error)}") from error

    def number(self, result: hb.Result, may_be_nan: bool = False) -> float:
        """Return the function's value on `result`. It must be finite, or NaN if `may_be_nan`."""
        value = self(result)
        value = (
            value.item()
            if isinstance(value, np.generic | np.ndarray) and value.size == 1
            else value
        )
        if (
            not isinstance(value, Real)
            or math.isinf(value)
            or (math.isnan(value) and not may_be_nan)
        ):
            hint = ". A mean over no packets is NaN" if str(value) == "nan" else ""
            raise ValueError(
                f"the {self.role} {self.name} must return a finite number, not {value!r:.60}{hint}"
            )
        return float(value)


class OwnScenarios(OwnFunction):
    """A function from a seed to a scenario. With a parameter `step`, it is a curriculum."""

    def __init__(self, given: Any) -> None:
        super().__init__("scenario function", given)
        self.step = 0  # the run's current step, which all its searches share
        self.is_curriculum = "step" in inspect.signature(self.function).parameters

    def draw(self, seed: int, step: int | None = None) -> hb.Scenario:
        """Return the scenario for `seed`. Only a curriculum is given `step`."""
        told = self.is_curriculum and step is not None
        scenario = self(seed, step=step) if told else self(seed)
        checks.of_type(f"what {self.name} returns", scenario, hb.Scenario)
        return scenario


def own_scenarios(given: Any) -> OwnScenarios | None:
    """Wrap `given` if it is or names a function. Return None for scenarios or their files."""
    if isinstance(given, list | tuple) and len(given) == 1:
        given = given[0]
    if isinstance(given, str | Path):
        _, colon, name = str(given).rpartition(":")
        return OwnScenarios(str(given)) if colon and name.isidentifier() else None
    return OwnScenarios(given) if callable(given) else None
