"""95 % confidence intervals for small, skewed samples of clusters, such as topologies.

The method is Student's t with a jackknife standard error, lengthened on the side of the longer
tail. The manual's page "Confidence intervals and seeds" gives the formulas, and
benchmarks/interval_coverage.py measures the coverage.

Values have the shape (runs,) for one policy, or (checkpoints, runs) for a *seed group*, whose
checkpoints were trained with different seeds. The interval of a seed group covers those seeds too.

Nothing here uses BLAS, whose last digits depend on the number of threads. Sums use `fsum`, so that
clusters without runs change no digit.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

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
        training: For each seed group that it depends on, the influences of the checkpoints.
    """

    value: float
    pulls: Array
    freedom: float
    training: tuple[Array, ...] = ()

    @property
    def variance(self) -> float:
        """The part of the statistic's variance that is due to the clusters."""
        return math.fsum(self.pulls**2)

    @property
    def reaches_of_training(self) -> list[float]:
        """For each seed group, half the width of Student's interval over its checkpoints."""
        return [stdtrit(len(each) - 1, 0.975) * math.hypot(*each) for each in self.training]

    def __neg__(self) -> "Estimate":
        return Estimate(-self.value, -self.pulls, self.freedom, self.training_over(-1))

    def training_over(self, divisor: float) -> tuple[Array, ...]:
        """Return the checkpoints' influences on this statistic divided by `divisor`."""
        return tuple(each / divisor for each in self.training)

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
        # Each seed group adds its own interval, in quadrature. Pooling the degrees of freedom
        # would trust three seeds that happen to agree.
        seeds = self.reaches_of_training
        below, above = (math.hypot(each * error, *seeds) for each in (below, above))
        return Interval(self.value, self.value - below, self.value + above)


def mean_of(values: Array, cluster: Array) -> Estimate:
    """Estimate the mean of the `values` that are not NaN, by a jackknife over whole clusters.

    `cluster` has the index of each run's cluster. A run of a group counts only if all the group's
    checkpoints have a value in it.
    """
    if values.ndim == 2:
        return replace(mean_of(_by_run(values), cluster), training=_training_pulls(values))
    known, size = ~np.isnan(values), cluster.max() + 1
    values, cluster = values[known], cluster[known]
    runs = np.bincount(cluster, minlength=size)
    count, mean = int(np.count_nonzero(runs)), values.mean() if len(values) else math.nan
    if count < 2 or not math.isfinite(mean):
        return Estimate(mean, np.zeros(size), 0)
    pulls = np.bincount(cluster, values - mean, size) / (len(values) - runs)
    return Estimate(mean, pulls * math.sqrt((count - 1) / count), count - 1)


def _by_run(values: Array) -> Array:
    return np.atleast_2d(values).mean(axis=0)


def _training_pulls(values: Array) -> tuple[Array, ...]:
    """Return the checkpoints' influences on the mean of a group, or nothing for a single policy."""
    known = ~np.isnan(_by_run(values))
    if values.ndim < 2 or len(values) < 2 or not known.any():
        return ()
    return (mean_of(values[:, known].mean(axis=1), np.arange(len(values))).pulls,)


def paired(own: Array, base: Array) -> tuple[Array, Array]:
    """Return both with NaN in every run in which either lacks a value."""
    missing = np.isnan(_by_run(own)) | np.isnan(_by_run(base))
    return np.where(missing, np.nan, own), np.where(missing, np.nan, base)


def difference_of(own: Array, base: Array, cluster: Array) -> Estimate:
    """Estimate the mean of the paired differences."""
    own, base = paired(own, base)
    training = *_training_pulls(own), *_training_pulls(-base)
    return replace(mean_of(_by_run(own) - _by_run(base), cluster), training=training)


def log_ratio(own: Estimate, base: Estimate) -> Estimate:
    """Estimate log(own / base) from two positive means of the same clusters."""
    pulls = own.pulls / own.value - base.pulls / base.value
    training = own.training_over(own.value) + base.training_over(-base.value)
    freedom = min(own.freedom, base.freedom)
    return Estimate(math.log(own.value / base.value), pulls, freedom, training)


def ratio_of(own: Array, base: Array, cluster: Array) -> Interval:
    """Return the ratio of two means with its interval, over the pairs that have both values."""
    own, base = paired(own, base)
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
    training = *top.training, *(-ratio * each for each in bottom.training)
    training = tuple(each / bottom.value for each in training)
    return Estimate(ratio, pulls, top.freedom, training).interval()


def interquartile_mean(values: Array, cluster: Array) -> Estimate:
    """Estimate the mean of the middle half of all the values.

    Its influences are those of the mean of the values clipped to that half, divided by the share
    that is kept (Tukey and McLaughlin, 1963). The degrees of freedom shrink by the same share.
    """
    values = paired(values, values)[0]
    ordered = np.sort(values[~np.isnan(values)])
    middle = ordered[len(ordered) // 4 : len(ordered) - len(ordered) // 4]
    if not len(middle):
        return mean_of(values, cluster)
    share = len(middle) / len(ordered)
    clipped = mean_of(values.clip(middle[0], middle[-1]) / share, cluster)
    freedom = max((clipped.freedom + 1) * share - 1, min(clipped.freedom, 1))
    return replace(clipped, value=middle.mean(), freedom=freedom)


class Chance(NamedTuple):
    """The probability that one policy's value exceeds another's on the same scenario.

    Attributes:
        estimate: The probability.
        least: What it would be if the difference were as low as the training seeds allow.
        most: The same for a difference as high as they allow.
    """

    estimate: Estimate
    least: float
    most: float

    def interval(self) -> Interval:
        """Return the 95 % interval, which spans the jackknife's, Wilson's, `least` and `most`.

        The jackknife alone would be certain of a policy that has won with each of a few clusters
        and a few seeds.
        """
        value, low, high = self.estimate.interval()
        if math.isnan(low):
            return Interval(value)
        weight = ndtri(0.975) ** 2 / (self.estimate.freedom + 1)
        centre = (value + weight / 2) / (1 + weight)
        reach = math.sqrt(weight * value * (1 - value) + weight**2 / 4) / (1 + weight)
        ends = min(low, centre - reach, self.least), max(high, centre + reach, self.most)
        return Interval(value, *ends).within(0, 1)


def chance_above(own: Array, base: Array, cluster: Array) -> Chance:
    """Estimate the probability that `own` exceeds `base` in a run. A tie counts as a half.

    Each checkpoint of one seed group meets each checkpoint of the other.
    """
    own, base = np.atleast_2d(*paired(own, base))

    def wins(shift: float) -> Array:
        return (np.sign(own[:, None] + shift - base) + 1) / 2

    won = wins(0)
    training = *_training_pulls(won.mean(axis=1)), *_training_pulls(won.mean(axis=0))
    estimate = replace(mean_of(won.mean(axis=(0, 1)), cluster), training=training)
    if not training:
        return Chance(estimate, estimate.value, estimate.value)
    reach = math.hypot(*difference_of(own, base, cluster).reaches_of_training)
    return Chance(estimate, *(float(np.nanmean(wins(each))) for each in (-reach, reach)))


def average_chance(parts: Sequence[Chance]) -> Chance:
    """Estimate the mean of probabilities that share clusters."""
    estimates, least, most = zip(*parts, strict=True)
    return Chance(average(estimates), float(np.mean(least)), float(np.mean(most)))


def average(parts: Sequence[Estimate]) -> Estimate:
    """Estimate the mean of statistics that share clusters, though some may use only a few."""
    freedoms = np.array([each.freedom for each in parts])
    variances = np.array([each.variance for each in parts])
    freedom = freedoms.min()
    if freedom >= 1 and variances.any():  # Welch's rule, kept within the parts' own range
        shares = variances / variances.sum()
        freedom = np.clip(1 / (shares**2 / freedoms).sum(), freedom, freedoms.max())
    pulls = np.mean([each.pulls for each in parts], axis=0)
    by_group = zip(*(each.training for each in parts), strict=False)
    training = tuple(np.mean(each, axis=0) for each in by_group)
    return Estimate(sum(each.value for each in parts) / len(parts), pulls, freedom, training)
