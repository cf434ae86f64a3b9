"""Computing each policy's changes, score and distance from the bounds from the suite's runs."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

import hetbp_gym as hb
from hetbp_gym.checks import Array
from hetbp_gym.measures import HIGHER, MEASURES
from hetbp_train.evaluation import stand_ins
from hetbp_train.evaluation.intervals import Estimate, average, log_ratio, mean_of
from hetbp_train.evaluation.summary import REFERENCE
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
    by_policy = {
        policy: dict(
            zip(measured, own.reindex(cases, columns=measured).to_numpy(float).T, strict=True)
        )
        for policy, own in runs.set_index(["scenario", "seed"]).groupby("policy", sort=False)
    }
    knows, blocks = runs.groupby("policy")["knows"].first(), []
    for policy, own in by_policy.items():
        rows, gains, labels = [], [], {"policy": policy, "knows": knows[policy]}
        for name, inside in tasks.items():
            measure = hb.TASKS[name].measure
            pair = own[measure], by_policy[baseline][measure]
            paired = inside & ~np.isnan(pair).any(axis=0)
            mean, base = (_positive_mean(each, paired, seeds) for each in pair)
            change, bound = log_ratio(mean, base), bounds[inside].mean()
            gains.append(change if MEASURES[measure].better == HIGHER else -change)
            rows.append(
                {**labels, "task": name, "measure": measure, "bound": bound}
                | {"over_bound": mean.value / bound}
                | mean.interval().within(0, np.inf).columns("mean")
                | change.interval().exp().percent().columns("percent")
                | gains[-1].interval().exp().columns("factor")
                | {
                    each: mean_of(own[each][inside], seeds[inside]).value
                    for each in BESIDE_THE_SCORE
                }
            )
        scored = [gain for name, gain in zip(tasks, gains, strict=True) if hb.TASKS[name].scored]
        score = average(scored or gains).interval().exp().columns("factor")
        blocks.append([*rows, {**labels, "task": OVERALL, **score}])
    blocks.sort(key=lambda rows: -rows[-1]["factor"])
    return stand_ins.marked(pd.DataFrame([row for rows in blocks for row in rows]), runs)


def _positive_mean(values: Array, chosen: Array, seeds: Array) -> Estimate:
    mean = mean_of(np.where(chosen, values, np.nan), seeds)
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
        name = f"{policy} †" if policy in marked else str(policy)
        table.append([name, overall["knows"], score, *changes, *cells, used.get(str(policy), "")])
    limits = ["" if np.isnan(x) else f"{100 * (1 / x - 1):+.0f}" for x in tasks["over_bound"]]
    return [*table, [BOUND, "", "", *limits, *[""] * len(last)]]
