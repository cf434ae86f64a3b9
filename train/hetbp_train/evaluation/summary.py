"""Means and paired differences, with 95 % intervals over whole topologies and training seeds."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from hetbp_gym.checks import Array
from hetbp_gym.measures import MEASURES, NEITHER, Measure
from hetbp_train.evaluation import intervals, stand_ins
from hetbp_train.evaluation.cases import GROUP_COLUMNS, LABELS
from hetbp_train.evaluation.groups import CHECKPOINT
from hetbp_train.evaluation.intervals import Interval

REFERENCE = "reference"


def summarise(
    runs: pd.DataFrame, baseline: str = REFERENCE, measures: Iterable[Measure] = MEASURES.values()
) -> pd.DataFrame:
    """Return a table with a row for each group of scenarios, policy and measure.

    `Evaluation.summary` describes the columns.
    """
    rows, columns = [], group_columns(runs)
    in_order = sorted(measures, key=lambda each: each.listed_last)
    metrics = {each.name: each for each in in_order if each.summarised and each.name in runs}
    knows = dict(zip(runs["policy"], runs.get("knows", ()), strict=False))
    for labels, group in runs.groupby(columns, dropna=False, sort=False):
        cases = group.groupby("case")["cluster"].first()
        cluster = pd.factorize(cases)[0]
        by_policy = values_by_policy(group.set_index("case"), cases.index, [*metrics])
        for index, (metric, measure) in enumerate(metrics.items()):
            for policy, values in by_policy.items():
                own = values[index]
                count = int((~np.isnan(own)).all(axis=0).sum()) * len(own)
                if not count:
                    continue
                base = by_policy[baseline][index] if baseline in by_policy else own * np.nan
                rows.append(
                    {
                        **dict(zip(columns, labels, strict=True)),
                        "policy": policy,
                        "knows": knows.get(policy, "global"),
                        "metric": metric,
                        "runs": count,
                        **_statistics(measure, own, base, cluster, policy == baseline),
                        "checkpoints": len(own),
                    }
                )
    return stand_ins.marked(pd.DataFrame(rows), runs)


def values_by_policy(runs: pd.DataFrame, cases: pd.Index, names: list[str]) -> dict[str, Array]:
    """Return each policy's columns `names` as an array of shape (names, checkpoints, cases).

    `runs` is indexed like `cases`. A run that it lacks is NaN.
    """
    found = {}
    for policy, own in runs.groupby("policy", sort=False):
        parts = own.groupby(CHECKPOINT, dropna=False) if CHECKPOINT in own else [(0, own)]
        tables = [part.reindex(cases, columns=names).to_numpy(float).T for _, part in parts]
        found[str(policy)] = np.stack(tables, axis=1)
    return found


def _statistics(
    measure: Measure, own: Array, base: Array, cluster: Array, is_baseline: bool
) -> dict[str, float]:
    mean = intervals.mean_of(own, cluster).interval()
    middle = intervals.interquartile_mean(own, cluster).interval()
    if not (own < 0).any():
        mean, middle = mean.within(0, measure.most), middle.within(0, measure.most)
    if is_baseline:  # a group does not differ from itself, however much its checkpoints vary
        own = base = own.mean(axis=0)
    improvement = Interval(np.nan)
    if measure.better != NEITHER and not is_baseline:
        chance = intervals.chance_above(measure.better * own, measure.better * base, cluster)
        improvement = chance.interval()
    return {
        **mean.columns("mean"),
        **intervals.difference_of(own, base, cluster).interval().columns("difference"),
        **intervals.ratio_of(own, base, cluster).percent().columns("percent"),
        **middle.columns("iqm"),
        **improvement.columns("improvement"),
    }


def group_columns(table: pd.DataFrame) -> list[str]:
    """Return the columns that tell the groups of scenarios apart, in runs or in a summary.

    Both tables have a column for each swept setting just before the column `policy`.
    """
    before = [*table.columns[: table.columns.get_loc("policy")]]
    last = max(place for place, name in enumerate(before) if name in (*LABELS, "case"))
    return [*GROUP_COLUMNS, *before[last + 1 :]]


def factors(own: Array, base: Array, better: int) -> Array:
    """Return how many times better than `base` each of the values `own` is, on its own scenario."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(own == base, 1.0, (own / base) ** better)
