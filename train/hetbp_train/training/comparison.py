"""The final comparison of a module with its linear baseline and with the reference."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hetbp_gym.checks import Array
from hetbp_train.evaluation.intervals import Estimate, Interval, average, log_ratio, mean_of
from hetbp_train.training.objectives import OWN
from hetbp_train.training.trainer import Mapper
from hetbp_train.training.trials import Trial, loss_weight
from hetbp_train.training.validation import by_family, form_of, log_name, measure_all

_ROWS = {
    "control": "the linear baseline, from the reference",
    "layers": "the module, from the reference",
    "added": "the module, from the linear baseline",
}


class Comparison(NamedTuple):
    """The outcome of the final comparison.

    Attributes:
        changes: The paired change of each measure, by line of the report and then by measure.
        loss: The module's loss minus the linear baseline's. Negative means that the module wins.
    """

    changes: dict[str, dict[str, Interval]]
    loss: Interval

    def figures(self) -> dict[str, float]:
        """Return each change and the ends of its interval, by their names in the log."""
        return {
            name: value
            for row, measures in self.changes.items()
            for measure, change in measures.items()
            for name, value in change.columns(log_name(f"final/{row}_", measure)).items()
        }

    def lines(self) -> list[str]:
        """Return the report's line for each of the three pairs of policies."""
        return [
            f"  {_ROWS[row]}: {', '.join(_shown(*each) for each in measures.items())}"
            for row, measures in self.changes.items()
        ]


def _shown(measure: str, change: Interval) -> str:
    form, unit = form_of(measure)
    bounds = f"[{change.low:{form}}, {change.high:{form}}]"
    bounds = "(no interval)" if math.isnan(change.low) else bounds
    return f"{measure} {change.value:{form}}{unit} {bounds}"


def compare(trials: Sequence[Trial], layers: Any, control: Any, run: Mapper) -> Comparison:
    """Run the module (`layers`), the linear baseline (`control`) and the reference on `trials`."""
    reference, linear, own = (measure_all(trials, model, run) for model in (None, control, layers))
    pairs = {"control": (linear, reference), "layers": (own, reference), "added": (own, linear)}
    if trials[0].measure == OWN:
        gaps = {row: mean_of(a - b, np.arange(len(a))).interval() for row, (a, b) in pairs.items()}
        return Comparison({row: {OWN: gap} for row, gap in gaps.items()}, gaps["added"])
    logs = {row: _log_ratios(trials, *pair) for row, pair in pairs.items()}
    weights = [loss_weight(trials[0].config, name) for name in logs["added"]]
    weighted = [
        Estimate(weight * each.value, weight * each.pulls, each.freedom)
        for weight, each in zip(weights, logs["added"].values(), strict=True)
    ]
    changes = {
        row: {name: each.interval().exp().percent() for name, each in measures.items()}
        for row, measures in logs.items()
    }
    return Comparison(changes, average(weighted).interval())


def _log_ratios(trials: Sequence[Trial], own: Array, base: Array) -> dict[str, Estimate]:
    """Return the log of each measure's ratio of means, averaged over the families of tasks."""
    places = np.arange(len(trials))

    def within(family: list[int]) -> Estimate:
        chosen = np.isin(places, family)
        return log_ratio(*(mean_of(np.where(chosen, each, np.nan), places) for each in (own, base)))

    return {name: average([*map(within, own_)]) for name, own_ in by_family(trials).items()}
