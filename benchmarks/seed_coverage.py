"""Measures how often the 95 % intervals of a seed group contain the true value.

Usage: python benchmarks/seed_coverage.py [SEED]

Each trial draws new networks and new training seeds for two methods. The true values are those of
a very large sample. The manual's page "Confidence intervals and seeds" discusses the table.
"""

import sys

import numpy as np
from scipy import stats

from hetbp_train.evaluation import intervals
from hetbp_train.evaluation.tables import markdown_table
from hetbp_train.progress import track

SEEDS, NETWORKS, TRIALS = (3, 5), 20, 2000
NETWORK_SIGMA, EPISODE_SIGMA = 0.4, 0.1  # of the logarithm of the delay


def lognormal(sigma):
    return lambda rng, size: rng.lognormal(0, sigma, size)


def sometimes_failing(rng, size):
    return rng.lognormal(0, 0.03, size) * np.where(rng.random(size) < 0.1, 1.4, 1.0)


# The factor by which a training seed multiplies a method's delay.
SPREADS = {
    "all alike": lognormal(0),
    **{f"log-normal, σ = {sigma}": lognormal(sigma) for sigma in (0.03, 0.1, 0.3)},
    "one in ten is 40 % worse": sometimes_failing,
}


def draw(rng, spread, seeds, networks):
    """The delays of the reference, and of two methods with the shape (seeds, networks)."""
    network = rng.lognormal(3, NETWORK_SIGMA, networks)

    def delays(level, by_seed):
        return level * by_seed * network * rng.lognormal(0, EPISODE_SIGMA, (len(by_seed), networks))

    # With one seed, each network gets a seed of its own, which samples the whole population.
    size = (seeds, 1) if seeds > 1 else (1, networks)
    reference = delays(1.0, np.ones((1, 1)))[0]
    return reference, delays(0.7, spread(rng, size)), delays(0.77, spread(rng, size))


def truths(rng, spread):
    base, own, other = draw(rng, spread, 1, 2_000_000)
    ratio = own.mean() / base.mean()
    return [
        *(own.mean(), own.mean() - base.mean(), ratio, own.mean() / other.mean()),
        *(stats.trim_mean(own, 0.25, axis=None), (own < other).mean(), ratio),
    ]


def estimates(base, own, other):
    cluster = np.arange(NETWORKS)
    return {
        "Mean": intervals.mean_of(own, cluster).interval(),
        "Difference": intervals.difference_of(own, base, cluster).interval(),
        "Change": intervals.ratio_of(own, base, cluster),
        "Change from a seed group": intervals.ratio_of(own, other, cluster),
        "IQM": intervals.interquartile_mean(own, cluster).interval(),
        "Improvement": intervals.chance_above(-own, -other, cluster).interval(),
        "Change, seeds ignored": intervals.ratio_of(own.mean(axis=0), base, cluster),
    }


def coverage(rng, spread, seeds, true):
    found = [estimates(*draw(rng, spread, seeds, NETWORKS)) for _ in range(TRIALS)]
    _, low, high = np.transpose([[*each.values()] for each in found], (2, 0, 1))
    return dict(zip(found[0], 100 * ((low <= true) & (true <= high)).mean(axis=0), strict=True))


def main(seed):
    rng, rows = np.random.default_rng(seed), []
    for name, spread in track(SPREADS.items(), "Populations", len(SPREADS)):
        true = np.array(truths(rng, spread))
        few, more = (coverage(rng, spread, seeds, true) for seeds in SEEDS)
        rows.append([name, *(f"{few[each]:.1f}, {more[each]:.1f}" for each in few)])
    table = markdown_table([["Training seeds", *few], *rows])
    print(f"Coverage in % with {SEEDS[0]} and with {SEEDS[1]} seeds\n\n{table}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 0)
