"""Means and paired differences, with 95 % intervals over whole topologies."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from hetbp_gym.measures import MEASURES, Measure
from hetbp_train.evaluation import stand_ins
from hetbp_train.evaluation.cases import GROUP_COLUMNS
from hetbp_train.evaluation.intervals import mean_of, ratio_of

REFERENCE = "reference"


def summarise(
    runs: pd.DataFrame, baseline: str = REFERENCE, measures: Iterable[Measure] = MEASURES.values()
) -> pd.DataFrame:
    """Return a table with a row for each group of scenarios, policy and measure.

    A row has the `mean`, the `difference` from `baseline` on the same scenarios, and that as a
    `percent` of the baseline's mean. Each has its interval in columns ending in `_low` and `_high`.
    """
    rows = []
    in_order = sorted(measures, key=lambda each: each.listed_last)
    metrics = {each.name: each for each in in_order if each.summarised and each.name in runs}
    knows = dict(zip(runs["policy"], runs.get("knows", ()), strict=False))
    for labels, group in runs.groupby(GROUP_COLUMNS, dropna=False, sort=False):
        cases = group.groupby("case")["cluster"].first()
        cluster = pd.factorize(cases)[0]
        by_policy = {
            policy: own.set_index("case")[list(metrics)].reindex(cases.index).to_numpy(float).T
            for policy, own in group.groupby("policy", sort=False)
        }
        for index, (metric, measure) in enumerate(metrics.items()):
            for policy, values in by_policy.items():
                own = values[index]
                if np.isnan(own).all():
                    continue
                base = by_policy[baseline][index] if baseline in by_policy else own * np.nan
                mean = mean_of(own, cluster).interval()
                if not (own < 0).any():
                    mean = mean.within(0, measure.most)
                rows.append(
                    {
                        **dict(zip(GROUP_COLUMNS, labels, strict=True)),
                        "policy": policy,
                        "knows": knows.get(policy, "global"),
                        "metric": metric,
                        "runs": int((~np.isnan(own)).sum()),
                        **mean.columns("mean"),
                        **mean_of(own - base, cluster).interval().columns("difference"),
                        **ratio_of(own, base, cluster).percent().columns("percent"),
                    }
                )
    return stand_ins.marked(pd.DataFrame(rows), runs)
