"""95 % confidence intervals for small, skewed samples of clusters, such as topologies.

The method is Student's t with a jackknife standard error, lengthened on the side of the longer
tail. The manual's page "Confidence intervals and seeds" gives the formulas, and
benchmarks/interval_coverage.py measures the coverage.

Nothing here uses BLAS, whose last digits depend on the number of threads. Sums use `fsum`, so that
clusters without runs change no digit.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from hetbp_gym.checks import Array

# A small sample understates its population's skewness. With a weight of 1, the coverage is too low
# for six networks.
_SKEW_WEIGHT = 1.5
FEWEST_SAMPLES = 6  # the fewest for which the manual reports how often the intervals hold


class Interval(NamedTuple):
    """A value with the ends of its confidence interval, which are NaN if there is none."""

    value: float
    low: float = math.nan
    high: float = math.nan

    def columns(self, name: str) -> dict[str, float]:
        """Return the three numbers as the columns `name`, `name_low` and `name_high`."""
        return {name: self.value, f"{name}_low": self.low, f"{name}_high": self.high}

    def within(self, least: float, most: float) -> "Interval":
        """Clip the ends to the range of values that the measure can take."""
        return Interval(self.value, *np.clip([self.low, self.high], least, max(most, self.value)))

    def exp(self) -> "Interval":
        """Transform the interval of a logarithm back to the original scale."""
        with np.errstate(over="ignore"):
            return Interval(*np.exp(self))

    def percent(self) -> "Interval":
        """Express the interval of a ratio as a change in per cent."""
        return Interval(*(100 * (each - 1) for each in self))


@dataclass(frozen=True)
class Estimate:
    """A statistic, with each cluster's influence on it.

    Estimates from the same clusters can be combined through their influences, which accounts for
    their correlation.

    Attributes:
        value: The statistic.
        pulls: (clusters,) the jackknife influences. Their squares add up to the variance.
        freedom: The degrees of freedom. It is below 1 if the variance is unknown.
    """

    value: float
    pulls: Array
    freedom: float

    @property
    def variance(self) -> float:
        """The square of the statistic's standard error."""
        return math.fsum(self.pulls**2)

    def __neg__(self) -> "Estimate":
        return Estimate(-self.value, -self.pulls, self.freedom)

    def interval(self) -> Interval:
        """Return the 95 % interval, which is longer on the side of the longer tail."""
        if self.freedom < 1 or not math.isfinite(self.value):
            return Interval(self.value)
        error, count = math.sqrt(self.variance), self.freedom + 1
        below = above = quantile = stdtrit(self.freedom, 0.975)
        if error > 0 and count >= 3:
            skew = (
                math.fsum((self.pulls / error) ** 3) * math.sqrt(count * (count - 1)) / (count - 2)
            )
            # The first Cornish-Fisher term of a t statistic would move both ends. Only the end that
            # widens the interval is moved, since the sample's skewness may have the wrong sign.
            shift = _SKEW_WEIGHT * skew * (2 * quantile**2 + 1) / 6
            below, above = quantile + max(-shift, 0), quantile + max(shift, 0)
        return Interval(self.value, self.value - below * error, self.value + above * error)


def mean_of(values: Array, cluster: Array) -> Estimate:
    """Estimate the mean of the `values` that are not NaN, by a jackknife over whole clusters.

    `cluster` has the index of each value's cluster. Both arrays have the shape (runs,).
    """
    known, size = ~np.isnan(values), cluster.max() + 1
    values, cluster = values[known], cluster[known]
    runs = np.bincount(cluster, minlength=size)
    count, mean = int(np.count_nonzero(runs)), values.mean() if len(values) else math.nan
    if count < 2 or not math.isfinite(mean):
        return Estimate(mean, np.zeros(size), 0)
    pulls = np.bincount(cluster, values - mean, size) / (len(values) - runs)
    return Estimate(mean, pulls * math.sqrt((count - 1) / count), count - 1)


def log_ratio(own: Estimate, base: Estimate) -> Estimate:
    """Estimate log(own / base) from two positive means of the same clusters."""
    pulls = own.pulls / own.value - base.pulls / base.value
    return Estimate(math.log(own.value / base.value), pulls, min(own.freedom, base.freedom))


def ratio_of(own: Array, base: Array, cluster: Array) -> Interval:
    """Return the ratio of two means with its interval, over the pairs that have both values."""
    missing = np.isnan(own) | np.isnan(base)
    own, base = np.where(missing, np.nan, own), np.where(missing, np.nan, base)
    top, bottom = mean_of(own, cluster), mean_of(base, cluster)
    with np.errstate(invalid="ignore", divide="ignore"):
        ratio = np.divide(top.value, bottom.value)
    if not math.isfinite(ratio):
        return Interval(ratio)
    if ratio > 0 and not (own < 0).any() and not (base < 0).any():
        return log_ratio(top, bottom).interval().exp()
    _, low, high = bottom.interval()
    if not (low > 0 or high < 0):  # the baseline may be 0, so the ratio may be anything
        return Interval(ratio)
    pulls = (top.pulls - ratio * bottom.pulls) / bottom.value
    return Estimate(ratio, pulls, top.freedom).interval()


def average(parts: Sequence[Estimate]) -> Estimate:
    """Estimate the mean of statistics that share clusters, though some may use only a few."""
    freedoms = np.array([each.freedom for each in parts])
    variances = np.array([each.variance for each in parts])
    freedom = freedoms.min()
    if freedom >= 1 and variances.any():  # Welch's rule, kept within the parts' own range
        shares = variances / variances.sum()
        freedom = np.clip(1 / (shares**2 / freedoms).sum(), freedom, freedoms.max())
    pulls = np.mean([each.pulls for each in parts], axis=0)
    return Estimate(sum(each.value for each in parts) / len(parts), pulls, freedom)
