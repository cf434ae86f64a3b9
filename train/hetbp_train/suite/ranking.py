"""Computing each policy's changes, score and distance from the bounds from the suite's runs."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

import hetbp_gym as hb
from hetbp_gym.checks import Array
from hetbp_gym.measures import HIGHER, MEASURES
from hetbp_train.evaluation import intervals, stand_ins
from hetbp_train.evaluation.intervals import Estimate, average, log_ratio, mean_of
from hetbp_train.evaluation.summary import REFERENCE, factors, values_by_policy
from hetbp_train.evaluation.tables import Table
from hetbp_train.suite.stored import BESIDE_THE_SCORE

BOUND = "(bound)"
OVERALL = "overall"
_LEAST = 1e-9  # the least mean, so that a policy that delivers nothing still has a score


def rank(scenarios: pd.DataFrame, runs: pd.DataFrame, baseline: str = REFERENCE) -> pd.DataFrame:
    """Return a row for each policy and task, and an overall row for each, the best policy first.

    `factor` is how many times better than `baseline` the policy is. In the overall row, it is the
    geometric mean over the scored tasks, or over the others if no scored task is present. Tasks
    share networks and flows by seed, so a seed's runs in all tasks are one cluster.
    """
    cases = pd.MultiIndex.from_frame(scenarios[["scenario", "seed"]])
    seeds, bounds = pd.factorize(scenarios["seed"], sort=True)[0], scenarios["bound"].to_numpy()
    tasks = {name: (scenarios["scenario"] == name).to_numpy() for name in cases.unique("scenario")}
    measured = [*{hb.TASKS[name].measure for name in tasks}, *BESIDE_THE_SCORE]
    values = values_by_policy(runs.set_index(["scenario", "seed"]), cases, measured)
    by_policy = {policy: dict(zip(measured, own, strict=True)) for policy, own in values.items()}
    knows, blocks = runs.groupby("policy")["knows"].first(), []
    scored = [name for name in tasks if hb.TASKS[name].scored] or [*tasks]
    for policy, own in by_policy.items():
        rows, gains, chances = [], [], []
        labels = {"policy": policy, "knows": knows[policy]}
        for name, inside in tasks.items():
            measure = MEASURES[hb.TASKS[name].measure]
            pair = np.where(inside, own[measure.name], np.nan), by_policy[baseline][measure.name]
            mine, base = intervals.paired(*pair)
            mean, bound = _positive_mean(mine, seeds), bounds[inside].mean()
            middle = intervals.interquartile_mean(mine, seeds)
            if policy == baseline:  # a group does not differ from itself
                mine = base = mine.mean(axis=0)
            change = log_ratio(_positive_mean(mine, seeds), _positive_mean(base, seeds))
            gain = change if measure.better == HIGHER else -change
            chance = intervals.chance_above(measure.better * mine, measure.better * base, seeds)
            rows.append(
                {**labels, "task": name, "measure": measure.name, "bound": bound}
                | {"over_bound": mean.value / bound}
                | mean.interval().within(0, np.inf).columns("mean")
                | change.interval().exp().percent().columns("percent")
                | gain.interval().exp().columns("factor")
                | {
                    each: mean_of(own[each][:, inside], seeds[inside]).value
                    for each in BESIDE_THE_SCORE
                }
                | middle.interval().within(0, np.inf).columns("iqm")
                | chance.interval().columns("improvement")
                | {"checkpoints": len(own[measure.name])}
            )
            if name in scored:
                gains.append(gain)
                chances.append(chance)
        score = average(gains).interval().exp().columns("factor")
        score |= intervals.average_chance(chances).interval().columns("improvement")
        checkpoints = rows[-1]["checkpoints"]
        blocks.append([*rows, {**labels, "task": OVERALL, **score, "checkpoints": checkpoints}])
    blocks.sort(key=lambda rows: -rows[-1]["factor"])
    return stand_ins.marked(pd.DataFrame([row for rows in blocks for row in rows]), runs)


def task_scores(scenarios: pd.DataFrame, runs: pd.DataFrame) -> dict[str, Array]:
    """Return each policy's factors over the reference, with the shape (checkpoints, tasks)."""
    columns: dict[str, list[Array]] = {}
    for name, own in scenarios.groupby("scenario", sort=False):
        measure = MEASURES[hb.TASKS[str(name)].measure]
        cases = pd.MultiIndex.from_frame(own[["scenario", "seed"]])
        values = values_by_policy(runs.set_index(["scenario", "seed"]), cases, [measure.name])
        for policy, (mine,) in values.items():
            pair = intervals.paired(mine, values[REFERENCE][0])
            mean, base = (np.nanmean(each, axis=1).clip(_LEAST) for each in pair)
            columns.setdefault(policy, []).append(factors(mean, base, measure.better))
    return {policy: np.column_stack(own) for policy, own in columns.items()}


def _positive_mean(values: Array, seeds: Array) -> Estimate:
    mean = mean_of(values, seeds)
    return replace(mean, value=max(mean.value, _LEAST))


def _plus_minus(row: pd.Series, name: str, form: str) -> str:
    spread = max(row[name] - row[f"{name}_low"], row[f"{name}_high"] - row[name])
    return f"{row[name]:{form}} ±{spread:{form.lstrip('+z')}}"


def suite_table(
    summary: pd.DataFrame, marked: tuple[str, ...], features: Mapping[str, str]
) -> Table:
    """Format the summary as the cells of the ranked table.

    The `marked` policies get a †. `features` names each model's set of features, and the models on
    the raw set also get their rank among themselves.
    """
    raw = [name for name in summary["policy"].unique() if features.get(name) == "raw"]
    used = {**features, **{name: f"raw #{place}" for place, name in enumerate(raw, 1)}}
    tasks = summary[(summary["policy"] == REFERENCE) & (summary["task"] != OVERALL)]
    arrows = [" ↑" if MEASURES[name].better == HIGHER else " ↓" for name in tasks["measure"]]
    last = ["Delay ÷ bound", "Goodput ÷ bound", "Jain", "Worst tenth", "Dropped", "Features"]
    table = [["Policy", "Knows", "Score", *(tasks["task"] + arrows), *last]]
    for policy, own in summary.groupby("policy", sort=False):
        overall, own = own.iloc[-1], own.iloc[:-1]
        delays, goodputs = (own[own["measure"] == each] for each in ("delay", "goodput"))
        figures = (
            np.exp(np.log(delays["over_bound"]).mean()),
            np.exp(np.log(goodputs["over_bound"]).mean()),
            goodputs["fairness"].mean(),
            goodputs["worst_tenth_delivery_ratio"].mean(),
            goodputs["dropped_ratio"].mean(),
        )
        changes = [
            f"({row['mean']:.{3 if row['mean'] < 1 else 1}f})"
            if policy == REFERENCE
            else _plus_minus(row, "percent", "+z.0f")
            for _, row in own.iterrows()
        ]
        score = "1" if policy == REFERENCE else _plus_minus(overall, "factor", ".2f")
        cells = ["-" if np.isnan(each) else f"{each:.2f}" for each in figures]
        name = f"{policy} ({count} seeds)" if (count := overall["checkpoints"]) > 1 else str(policy)
        name += " †" if policy in marked else ""
        table.append([name, overall["knows"], score, *changes, *cells, used.get(str(policy), "")])
    limits = ["" if np.isnan(x) else f"{100 * (1 / x - 1):+.0f}" for x in tasks["over_bound"]]
    return [*table, [BOUND, "", "", *limits, *[""] * len(last)]]
