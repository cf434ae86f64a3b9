"""The final comparison of a module with its linear baseline and with the reference."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from hetbp_agents.adapter import ModuleModel
from hetbp_agents.model import Model
from hetbp_agents.parts import Stack
from hetbp_train.evaluation.intervals import FEWEST_SAMPLES, Estimate, Interval, average
from hetbp_train.training.baseline import LinearBaseline
from hetbp_train.training.cases import Case, by_family, scale_scenarios
from hetbp_train.training.objectives import Loss
from hetbp_train.training.run import BEST, LAYERS, LINEAR, ModuleRun
from hetbp_train.training.trainer import UNTRAINED

# The pairs that are compared, by their names in the log.
_PAIRS = {
    "control": ("linear baseline", "reference"),
    "layers": ("module", "reference"),
    "added": ("module", "linear baseline"),
}
_STEPS_TO_JUDGE = 50


class Comparison(NamedTuple):
    """The outcome of the final comparison.

    Attributes:
        cases: What the policies ran on.
        changes: The paired change of each measure, by pair of policies and then by measure.
        loss: The module's loss minus the linear baseline's. Negative means that the module wins.
    """

    cases: Sequence[Case]
    changes: dict[str, dict[str, Interval]]
    loss: Interval

    def figures(self, loss: Loss) -> dict[str, float]:
        """Return each change and the ends of its interval, by their names in the log."""
        figures: dict[str, float] = {}
        for pair, changes in self.changes.items():
            for name, change in loss.logged(f"final/{pair}_", changes).items():
                figures |= change.columns(name)
        return figures


def compare(cases: Sequence[Case], module: Model, baseline: Model, run: ModuleRun) -> Comparison:
    """Run the module, the linear baseline and the reference on `cases`, and compare each pair."""
    loss, groups = run.config.loss, by_family(cases)
    models = {"reference": None, "linear baseline": baseline, "module": module}
    values = {name: run.measure(cases, model) for name, model in models.items()}
    estimates = {
        pair: {name: loss.estimate(values[one], values[other], groups[name]) for name in groups}
        for pair, (one, other) in _PAIRS.items()
    }
    weighted = [
        Estimate(loss.weight(name) * each.value, loss.weight(name) * each.pulls, each.freedom)
        for name, each in estimates["added"].items()
    ]
    changes = {
        pair: {name: loss.change(each) for name, each in own.items()}
        for pair, own in estimates.items()
    }
    return Comparison(cases, changes, average(weighted).interval())


def report(
    run: ModuleRun, comparison: Comparison, module: Stack[ModuleModel], baseline: LinearBaseline
) -> list[str]:
    """Return the lines of the report: the comparison, its verdict, and what limits it."""
    config, cases, scenarios = run.config, comparison.cases, scale_scenarios(run.config)
    is_linear = all(part.adapter().is_linear(part.samples(scenarios)) for part in module.parts)
    sizes = " or ".join(map(str, sorted({case.devices for case in cases})))
    what = "draws of your scenarios" if config.scenarios else f"networks of {sizes} devices"
    lines = [f"On {len(cases)} unseen {what}, with paired 95 % intervals:"]
    for pair, (one, other) in _PAIRS.items():
        changes = [_shown(config.loss, *each) for each in comparison.changes[pair].items()]
        lines.append(f"  the {one} compared with the {other}: {', '.join(changes)}")
    lines.append(_verdict(comparison.loss, baseline.is_done, is_linear))
    if BEST in run.best_files:
        lines.append(f"{BEST} holds the module, and {LINEAR} the linear baseline.")
    else:
        lines.append(
            f"{BEST} still holds the linear baseline that an earlier release saved there. "
            f"The module is in {LAYERS}."
        )
    if len(cases) < FEWEST_SAMPLES:
        lines.append("With so few networks, the intervals are rough. Raise final_scenarios.")
    if run.best_loss == 0:
        lines.append(UNTRAINED)
    if baseline.is_the_known_rule:
        lines.append(
            "The linear baseline is a pretrained one that comes with the package, because this "
            "run's own search has not found a better linear model."
        )
    if run.step < min(_STEPS_TO_JUDGE, config.distillation_steps) and not is_linear:
        lines.append(f"The module is only at step {run.step}, too early to judge it.")
    return lines


def _shown(loss: Loss, measure: str, change: Interval) -> str:
    bounds = f"[{change.low:{loss.form}}, {change.high:{loss.form}}]"
    bounds = "(no interval)" if math.isnan(change.low) else bounds
    return f"{loss.listed({measure: change.value})} {bounds}"


def _verdict(loss: Interval, has_converged: bool, is_linear: bool) -> str:
    if not has_converged:
        return (
            "No verdict: the linear baseline was still improving, so this comparison may "
            "favour the module. Repeat the command until the baseline has converged."
        )
    if is_linear:
        return "The module is itself linear in the features: any difference is due to training."
    if loss.high < 0:
        return "The module beats the linear baseline."
    if loss.low > 0:
        return "The module does worse than the linear baseline."
    return "This comparison shows no difference between the module and the linear baseline."
