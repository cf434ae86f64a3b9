"""Measures how often the 95 % confidence intervals contain the true value.

Usage: python benchmarks/interval_coverage.py [SEED]

The first table tests the intervals of `summarise` and `rank`. The second compares several methods
for the interval of a mean. The manual's page "Confidence intervals and seeds" discusses both.
"""

import sys
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from scipy import stats

import hetbp_gym as hb
from hetbp_gym.measures import HIGHER, LOWER, MEASURES, Measure
from hetbp_train.evaluation.intervals import mean_of
from hetbp_train.evaluation.summary import REFERENCE, summarise
from hetbp_train.evaluation.tables import markdown_table
from hetbp_train.progress import track
from hetbp_train.suite.ranking import OVERALL, rank
from hetbp_train.suite.stored import read_stored

SIZES, TRIALS, SUITES, RESAMPLES = (6, 20), 10_000, 150, 1000
TASKS = [name for name, task in hb.TASKS.items() if task.scored]
SMALL_TASK = TASKS.index("large")
SIGNS = np.array([1 if MEASURES[hb.TASKS[t].measure].better == HIGHER else -1 for t in TASKS])


@dataclass(frozen=True)
class Synthetic:
    """Simulated results of policies whose true mean is 0.7 times the reference's.

    The noise has a correlation of 0.8 between policies, and also between tasks.
    """

    sigma: float | None  # of the logarithm; None for a normal with a deviation of 0.15

    def draw(self, rng, size):
        """Values of shape (policies, tasks, seeds), the reference first, and their true means."""
        means = np.repeat([[1.0]] + 8 * [[0.7]], len(TASKS), axis=1)
        noise = rng.normal(size=(len(means) + 1, len(TASKS) + 1, size))
        noise = 0.8**0.5 * noise[:1] + 0.2**0.5 * noise[1:]
        noise = 0.8**0.5 * noise[:, :1] + 0.2**0.5 * noise[:, 1:]
        if self.sigma is None:
            return means[..., None] * (1 + 0.15 * noise), means
        return means[..., None] * np.exp(self.sigma * noise - self.sigma**2 / 2), means


class Stored:
    """Stored results of eight of the suite's policies, with seeds resampled across all tasks."""

    def draw(self, rng, size):
        values = stored_values()
        values = values[[0, *rng.choice(range(1, len(values)), 8, replace=False)]]
        drawn = values[..., rng.integers(values.shape[-1], size=size)]
        drawn[:, SMALL_TASK] = values[:, SMALL_TASK, rng.integers(small_size(), size=size)]
        return drawn, np.nanmean(values, axis=-1)


POPULATIONS = {
    "normal": Synthetic(None),
    **{f"log-normal, σ = {sigma}": Synthetic(sigma) for sigma in (0.25, 0.5, 0.75, 1)},
    "the suite's runs": Stored(),
}


def small_size():
    return hb.TASKS[TASKS[SMALL_TASK]].scenarios


@cache
def stored_values():
    runs = read_stored()[1]
    policies = list(dict.fromkeys([REFERENCE, *runs["policy"]]))
    wide = runs.pivot(index=["scenario", "policy"], columns="seed", values=["delay", "goodput"])
    return np.stack([wide[hb.TASKS[t].measure].loc[t].loc[policies] for t in TASKS], axis=1)


def pairs(population, rng, size, trials):
    """Independent samples of the reference and a policy in one task, and their true means."""
    samples, means = [], []
    while len(samples) < trials:
        values, true = population.draw(rng, size)
        task = rng.integers(len(TASKS))
        if true[0, task] != true[1, task]:  # a policy that changes nothing is always covered
            samples.append(values[:2, task])
            means.append(true[:2, task])
    return np.stack(samples, axis=1), np.transpose(means)


def held(rows, name, truth):
    return ((rows[f"{name}_low"] <= truth) & (truth <= rows[f"{name}_high"])).to_numpy()


def summary_coverage(population, rng, size, trials):
    """The coverage, in %, of the mean, the difference and the percentage change.

    For speed, all trials go through one call of `summarise`, each as a separate metric.
    """
    samples, (base, own) = pairs(population, rng, size, trials)
    measures = [Measure(f"trial {index}", "", LOWER) for index in range(trials)]
    labels = {"scenario": "drawn", "devices": 1, "traffic": "given", "rate": np.nan}
    runs = []
    for policy, values in zip((REFERENCE, "mine"), samples, strict=True):
        cases = pd.DataFrame({**labels, "case": range(size), "cluster": range(size)})
        columns = pd.DataFrame(values.T, columns=[each.name for each in measures])
        runs.append(cases.assign(policy=policy).join(columns))
    rows = summarise(pd.concat(runs), measures=measures).query("policy == 'mine'")
    truths = {"mean": own, "difference": own - base, "percent": 100 * (own / base - 1)}
    return [100 * held(rows, name, truth).mean() for name, truth in truths.items()]


def score_coverage(population, rng, size, suites):
    """The coverage, in %, of the score, over simulated suites of eight policies.

    The task `large` gets no more seeds than it has in the real suite.
    """
    grid = pd.MultiIndex.from_product([TASKS, range(size)], names=["scenario", "seed"])
    grid = grid.to_frame(index=False)
    kept = (grid["scenario"] != TASKS[SMALL_TASK]) | (grid["seed"] < small_size())
    scenarios, hits = grid[kept].assign(bound=1.0), []
    for _ in range(suites):
        values, means = population.draw(rng, size)
        names = [REFERENCE, *map(str, range(1, len(values)))]
        flat = values.reshape(len(values), -1)[:, kept].ravel()
        runs = pd.concat([grid[kept]] * len(names), ignore_index=True).assign(
            policy=np.repeat(names, kept.sum()), knows="local", delay=flat, goodput=flat
        )
        rows = rank(scenarios, runs).set_index(["task", "policy"]).loc[OVERALL].loc[names[1:]]
        hits.append(held(rows, "factor", np.exp((SIGNS * np.log(means[1:] / means[0])).mean(1))))
    return 100 * np.mean(hits)


def methods(samples, rng):
    """For each method, the lower and upper end of its interval for the mean of each sample."""
    size = samples.shape[1]
    mean, error = samples.mean(axis=1), stats.sem(samples, axis=1)
    sides = np.array([[-1], [1]])
    reach, wide_reach = (sides * stats.t.ppf(level, size - 1) * error for level in (0.975, 0.99))
    weights = rng.multinomial(size, np.full(size, 1 / size), RESAMPLES).T / size
    centred = samples - mean[:, None]
    shifts = centred @ weights
    errors = np.sqrt(np.maximum(centred**2 @ weights - shifts**2, 1e-20) / (size - 1))
    studentised = mean - error * np.quantile(shifts / errors, [0.975, 0.025], axis=1)
    both = np.array([studentised, mean + reach])
    return {
        "percentile bootstrap": mean + np.quantile(shifts, [0.025, 0.975], axis=1),
        "t": mean + reach,
        "t on the log scale": mean * np.exp(reach / mean),
        "studentised bootstrap": studentised,
        "envelope of that and t": np.array([both[:, 0].min(axis=0), both[:, 1].max(axis=0)]),
        "t at 98 %": mean + wide_reach,
        "ours": np.transpose([mean_of(row, np.arange(size)).interval()[1:] for row in samples]),
    }


def compared(population, rng, size):
    """Each method's coverage, and its median width relative to Student's t interval."""
    (_, samples), (_, truth) = pairs(population, rng, size, TRIALS)
    ends = methods(samples, rng)
    unit = np.diff(ends["t"], axis=0)[0]
    return {
        name: f"{100 * ((low <= truth) & (truth <= high)).mean():.1f} "
        f"({np.median((high - low)[unit > 0] / unit[unit > 0]):.2f})"
        for name, (low, high) in ends.items()
    }


def main(seed):
    rng = np.random.default_rng(seed)
    table = [["Population", "Mean", "Difference", "Percent", "Score"]]
    for name, population in track(POPULATIONS.items(), "Populations", len(POPULATIONS)):
        by_size = [
            [
                *summary_coverage(population, rng, size, TRIALS),
                score_coverage(population, rng, size, SUITES),
            ]
            for size in SIZES
        ]
        table.append([name, *(f"{a:.1f}, {b:.1f}" for a, b in zip(*by_size, strict=True))])
    print(f"Coverage in % at {SIZES[0]} and at {SIZES[1]} networks\n\n{markdown_table(table)}")

    columns = {
        f"{name}, {size}": compared(POPULATIONS[name], rng, size)
        for name in ("log-normal, σ = 0.5", "the suite's runs")
        for size in SIZES
    }
    rows = pd.DataFrame(columns).reset_index(names="Method")
    table = [list(rows), *rows.to_numpy().tolist()]
    print(f"Coverage of the mean in % (width over that of t)\n\n{markdown_table(table)}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 0)
