"""The distribution of the packets' delays, which each run stores in about a hundred bins."""

from collections.abc import Sequence
from itertools import count, islice, takewhile

import numpy as np
import pandas as pd

import hetbp_gym as hb
from hetbp_gym.checks import Array
from hetbp_train.evaluation.intervals import mean_of
from hetbp_train.evaluation.summary import values_by_policy

KEY = "delay_bins"  # in a stored run. Those of earlier releases lack it.
_BINS_IN_A_DOUBLING = 16


def _last_delay(place: int) -> int:
    """Return the longest delay in a bin: each of 0 to 32, then 34, 36, ..., 64, 68, and so on."""
    doublings = max(place // _BINS_IN_A_DOUBLING - 1, 0)
    return (place - doublings * _BINS_IN_A_DOUBLING) << doublings


def binned(result: hb.Result) -> list[int]:
    """Return the number of delivered packets in each bin, up to the last one that has any."""
    counts = np.trim_zeros(result.delay_counts, "b")
    later = (_last_delay(place) + 1 for place in count())
    starts = [0, *takewhile(lambda start: start < len(counts), later)]
    return np.add.reduceat(counts, starts).tolist() if len(counts) else []


def cdf(runs: pd.DataFrame, bins: Sequence[Sequence[int]], columns: list[str]) -> pd.DataFrame:
    """Return the table of `Evaluation.delay_cdf`. `columns` tell the groups of scenarios apart."""
    delays = [*map(_last_delay, islice(count(), max(1, *map(len, bins))))]
    packets: Array = np.zeros((len(runs), len(delays)))
    for row, own in zip(packets, bins, strict=True):
        row[: len(own)] = own
    with np.errstate(invalid="ignore"):  # a run without packets has no distribution
        shares = packets.cumsum(axis=1) / runs["injected"].to_numpy()[:, None]
    names = [f"within {delay}" for delay in delays]
    runs = pd.concat([runs, pd.DataFrame(shares, runs.index, names)], axis=1)

    rows = []
    for labels, group in runs.groupby(columns, dropna=False, sort=False):
        cases = group.groupby("case")["cluster"].first()
        cluster, where = pd.factorize(cases)[0], dict(zip(columns, labels, strict=True))
        for policy, values in values_by_policy(group.set_index("case"), cases.index, names).items():
            for delay, own in zip(delays, values, strict=True):
                share = mean_of(own, cluster).interval().within(0, 1).columns("share")
                rows.append({**where, "policy": policy, "delay": delay, **share})
    return pd.DataFrame(rows)
