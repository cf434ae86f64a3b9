"""`Evaluation`, which holds the runs of an evaluation, and reading and writing its folder."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from hetbp_gym import checks
from hetbp_gym.checks import Array
from hetbp_gym.measures import MEASURES, NEITHER, Measure, dropped_ratio
from hetbp_gym.storage import PathLike, write_text
from hetbp_train import folders
from hetbp_train.evaluation import delays, plots, stand_ins, tables, terminal
from hetbp_train.evaluation.cases import as_list
from hetbp_train.evaluation.column_table import column_table
from hetbp_train.evaluation.groups import Groups, merged
from hetbp_train.evaluation.metrics import measures_with
from hetbp_train.evaluation.runs import Journal, Row
from hetbp_train.evaluation.selecting import selected
from hetbp_train.evaluation.summary import (
    REFERENCE,
    factors,
    group_columns,
    summarise,
    values_by_policy,
)
from hetbp_train.specs import is_built_in, resolve_policy

FORMAT = "hetbp-evaluation/1"


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The results of `evaluate`: every run, and their means with confidence intervals.

    Printing it gives a table for each group of scenarios, and a notebook displays the same tables.
    The manual's page "Measures and output files" defines all the columns.

    Attributes:
        runs: A pandas table with one row for each scenario and policy. Its columns are the
            scenario's settings and seeds, the policy's label, and the measures of the episode.
            A seed group has a row for each checkpoint, which the column `checkpoint` numbers.
        metrics: The labels of your own metrics, which are further columns of `runs`.
    """

    runs: pd.DataFrame
    metrics: tuple[str, ...] = ()
    _delay_bins: pd.Series | None = field(default=None, repr=False)  # indexed like `runs`
    _unfinished: str = field(default="", repr=False)  # says so, if its folder lacks some runs

    @cached_property
    def summary(self) -> pd.DataFrame:
        """A pandas table with one row for each group of scenarios, policy and measure.

        The column `metric` names the measure, and `mean` is its mean. `difference` is the mean
        paired difference from the reference, in the measure's unit, and `percent` is that in per
        cent of the reference's mean. `iqm` is the interquartile mean, and `improvement` is the
        probability of doing better than the reference on a scenario. Each of these has a 95 %
        confidence interval, in the columns that end in `_low` and `_high`.
        """
        return summarise(self.runs, measures=measures_with(self.metrics))

    def against(self, baseline: str) -> pd.DataFrame:
        """Compare every policy with one that is not the reference.

        Args:
            baseline: The label of one of the evaluated policies.

        Returns:
            A table like `summary`, whose comparisons are with `baseline`.
        """
        checks.one_of("policy", baseline, self.runs["policy"].unique())
        return summarise(self.runs, baseline, measures_with(self.metrics))

    def delay_cdf(self) -> pd.DataFrame:
        """Return the distribution of the packets' delays under each policy.

        Returns:
            A table with a row for each group of scenarios, policy and `delay` in slots. `share` is
            the share of an episode's packets that were delivered within that delay, as a mean over
            the runs, with its interval in `share_low` and `share_high`. It stays below 1 if some
            packets were not delivered.

        Raises:
            ValueError: If the runs were saved by a version that did not store their distributions.
        """
        if self._delay_bins is None or self._lacks_delays():
            raise ValueError(self._lacks_delays())
        return delays.cdf(self.runs, self._delay_bins.tolist(), group_columns(self.runs))

    def _lacks_delays(self) -> str:
        """Return why there is no distribution of delays, or "" if there is one."""
        count = len(self.runs)
        lacking = count if self._delay_bins is None else self._delay_bins.isna().sum()
        if not lacking:
            return ""
        return (
            f"the delay CDF cannot be drawn, because {lacking} of the {count} runs were saved "
            "without the distribution of their delays. Evaluate into a new folder to get it; the "
            "other figures and the tables do not need it"
        )

    def scores(
        self, metric: str = "delay", *, normalise: bool = True, where: Mapping[str, Any] = {}
    ) -> dict[str, Array]:
        """Return each policy's scores in the form that the library rliable reads.

        Args:
            metric: The name of a measure, or of your own metric.
            normalise: Whether to express each value as how many times better it is than the
                reference's on the same scenario. Higher is then better, as rliable assumes.
            where: Values of the swept settings, such as `{"buffer": 10}`, that choose the
                scenarios. By default, all are used.

        Returns:
            For each label, an array of shape (checkpoints, scenarios). rliable calls these axes
            runs and tasks. A policy that is not a seed group has one row.
        """
        measure, runs = self._measure(metric), selected(self.runs, where).set_index("case")
        found = values_by_policy(runs, runs.index.unique(), [metric])
        if any(np.isnan(values).any() for values in found.values()):
            warnings.warn(f"some runs have no {metric}, so their scores are NaN", stacklevel=2)
        if not normalise:
            return {label: values[0] for label, values in found.items()}
        if measure.better == NEITHER:
            raise ValueError(f"it is unknown whether more {metric} is better; give normalise=False")
        base = found[REFERENCE][0]
        return {label: factors(own[0], base, measure.better) for label, own in found.items()}

    def latex(
        self,
        metrics: Sequence[str] | str = "delay",
        *,
        baseline: str = REFERENCE,
        policies: Sequence[str] | None = None,
        where: Mapping[str, Any] = {},
    ) -> str:
        """Return a compact LaTeX table that fits one column of an IEEE paper.

        It needs the packages booktabs and tabularx. For each policy it gives the mean, the
        interquartile mean, the paired change with its interval, and the probability of improvement.

        Args:
            metrics: The name of a measure or of your own metric, or a list of names.
            baseline: The label of the policy with which the others are compared.
            policies: The labels to show, in order. The default is all.
            where: Values of the swept settings, such as `{"buffer": 10}`, that choose the
                scenarios. By default, each group of scenarios gets its own rows.
        """
        measures = [self._measure(name) for name in as_list("metrics", metrics)]
        summary = self._summary_of(measures, baseline, policies, where)
        return column_table(summary, measures, self._full_name(baseline))

    def _measure(self, name: str) -> Measure:
        """Return a measure for a paper's figure or table, which needs all the runs."""
        if self._unfinished:
            raise ValueError(self._unfinished)
        if name in MEASURES and not MEASURES[name].summarised:
            raise ValueError(f"{name} is only a column of the runs, and has no mean in the summary")
        known = {each.name: each for each in measures_with(self.metrics) if each.summarised}
        present = [each for each in known if each in self.runs and self.runs[each].notna().any()]
        return known[checks.one_of("metric", name, present)]

    def _summary_of(
        self,
        measures: Sequence[Measure],
        baseline: str,
        policies: Sequence[str] | None,
        where: Mapping[str, Any],
    ) -> pd.DataFrame:
        """Return a part of the summary, with the names that a figure or a table shows."""
        checks.one_of("policy", baseline, self.runs["policy"].unique())
        summary = summarise(selected(self.runs, where), baseline, measures)
        return stand_ins.shown(selected(summary, policies=policies), self.runs)

    def _full_name(self, label: str) -> str:
        return stand_ins.full_names(self.runs).get(label, label)

    def plot(self, stem: PathLike | None = None, metrics: Sequence[str] | None = None) -> Figure:
        """Plot the means with their confidence intervals.

        If a setting varies, such as the arrival rate or a swept one, the plots are curves with the
        paired changes below them. Otherwise they are bars.

        Args:
            stem: A path without a suffix. If given, the figure is saved as `stem.png` and
                `stem.pdf`. After twelve rows of plots, it continues in `stem-2.png` and so on.
            metrics: The names of the measures or metrics to plot. The default is goodput, delivery
                ratio, delay, the weighted on-time ratio if there is one, and your own metrics.

        Returns:
            The Matplotlib figure, or the first one if several were saved.
        """
        known = {each.name: each for each in measures_with(self.metrics)}
        present = self.summary["metric"].unique()
        usual = ("goodput", "delivery_ratio", "delay", "weighted_on_time_ratio", *self.metrics)
        names = (
            [n for n in usual if n in present] if metrics is None else as_list("metrics", metrics)
        )
        chosen = [known[checks.one_of("metric", name, present)] for name in names]
        return plots.plot_summary(self._shown(), None if stem is None else Path(stem), chosen)

    def _shown(self) -> pd.DataFrame:
        return stand_ins.shown(self.summary, self.runs)

    def _tables(self) -> dict[str, tables.Table]:
        return tables.summary_tables(self._shown(), measures_with(self.metrics))

    def __str__(self) -> str:
        columns, found = terminal.width(), self._tables()
        if columns is None:
            return tables.markdown(found)
        return terminal.summary(found, self.runs, columns)

    def _repr_html_(self) -> str:
        return tables.as_html(self._tables())


def load_evaluation(folder: PathLike) -> Evaluation:
    """Read back the runs that `evaluate` or `hetbp evaluate` has saved.

    It runs no episodes and none of your code.

    Args:
        folder: The evaluation's output folder. If it was interrupted, only the finished runs are
            read, with a warning. The figures and the table for a paper refuse such an evaluation.

    Returns:
        An `Evaluation`, whose summary is computed from those runs.

    Raises:
        ValueError: If the folder is not an evaluation's, or holds no finished runs.
    """
    manifest = folders.read_manifest(Path(folder), FORMAT)
    settings, rows = manifest["settings"], Journal(Path(folder)).read()
    if not rows:
        raise ValueError(f"{folder} holds no finished runs")
    labels = [label for label, _ in settings["policies"]]
    runs = collect(rows, labels, settings.get("groups", {}))
    evaluation = evaluation_of(runs, settings.get("metrics", ()))
    # Earlier releases did not store the number of cases.
    expected = manifest.get("cases", runs["case"].max() + 1) * len(labels)
    if len(runs) >= expected:
        return evaluation
    unfinished = (
        f"{folder} holds only {len(runs)} of its {expected} runs, so its means come from different "
        "scenarios. Repeat the command that made it, to finish it"
    )
    warnings.warn(unfinished, stacklevel=2)
    return replace(evaluation, _unfinished=unfinished)


def evaluation_of(runs: pd.DataFrame, metrics: Iterable[str]) -> Evaluation:
    """Return the evaluation of a table from `collect`, whose distributions it keeps apart."""
    plain = runs.drop(columns=delays.KEY, errors="ignore")
    return Evaluation(plain, tuple(metrics), runs.get(delays.KEY))


def collect(rows: list[Row], labels: list[str], groups: Groups) -> pd.DataFrame:
    """Return stored runs as a table, in the order of the cases and then of `labels`."""
    latest = {(row["case"], labels.index(row["policy"])): row for row in rows}
    ordered = [_completed(latest[key]) for key in sorted(latest)]
    goals = {goal for row in ordered for goal in row.get("goals", ())}
    idle = [name for name, measure in MEASURES.items() if not measure.is_shown(goals)]
    runs = pd.DataFrame(ordered).drop(columns=["revision", "goals", *idle], errors="ignore")
    return merged(runs.astype({"rate": float}), groups)


def _completed(row: Row) -> Row:
    """Return the row with the columns that earlier versions did not store, where they follow."""
    if "knows" not in row:
        row = row | {"knows": _label(row["policy"])}
    if "dropped_ratio" not in row and "dropped" in row:
        row = row | {"dropped_ratio": dropped_ratio(row["dropped"], row["injected"])}
    if "energy_per_packet" not in row and row.get("injected") and "energy" in row:
        each = row["energy"] / row["injected"]
        row = row | {"energy_per_packet": each, "delay_and_energy": row["delay"] + each}
    return row


@cache
def _label(name: str) -> str:
    """Return the `knows` label of a policy whose run was stored without one."""
    return resolve_policy(name).knows if is_built_in(name) else "global"


def write_reports(evaluation: Evaluation, folder: Path) -> None:
    """Write the tables and the plot of an evaluation to its folder."""
    tables.write_csv(folder / "runs.csv", evaluation.runs)
    tables.write_csv(folder / "summary.csv", evaluation.summary)
    write_text(folder / "summary.md", tables.markdown(evaluation._tables()))
    write_text(folder / "summary.tex", tables.latex(evaluation._tables()))
    evaluation.plot(folder / "summary")
