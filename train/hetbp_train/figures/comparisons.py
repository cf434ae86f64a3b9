"""The figures of an evaluation: a sweep, the paired changes, and the distribution of delays."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from hetbp_gym import checks
from hetbp_gym.measures import Measure
from hetbp_gym.storage import PathLike
from hetbp_train.evaluation import plots, stand_ins
from hetbp_train.evaluation.results import Evaluation, load_evaluation
from hetbp_train.evaluation.selecting import selected
from hetbp_train.evaluation.summary import REFERENCE, group_columns
from hetbp_train.evaluation.tables import value_text
from hetbp_train.figures.canvas import drawing_on


class NoChangeError(ValueError):
    """The change from the baseline is undefined for every policy."""


def plot_sweep(
    evaluation: Evaluation | PathLike,
    metric: str = "delay",
    *,
    ax: Axes | None = None,
    policies: Sequence[str] | None = None,
    where: Mapping[str, Any] = {},
) -> Axes:
    """Plot a measure against the swept setting, with a line for each policy.

    Each band is the 95 % confidence interval of a mean. Bands can overlap although one policy is
    clearly better on the same scenarios, which `plot_change` shows.

    Args:
        evaluation: An `Evaluation`, or its folder. The setting that varies may be a swept one, the
            number of devices or the rate.
        metric: The name of a measure, or of your own metric.
        ax: The Matplotlib axes to draw on. The default is a new figure that fits one column.
        policies: The labels to show. The default is all.
        where: If several settings vary, values that fix all but one, such as `{"devices": 100}`.

    Returns:
        The axes. Save a new figure with `axes.figure.savefig(path)`.

    Raises:
        ValueError: If no setting varies, or more than one does.
    """
    evaluation = _opened(evaluation)
    measure = evaluation._measure(metric)
    summary = evaluation._summary_of([measure], REFERENCE, policies, where)
    if (along := _varying(selected(evaluation.runs, where), 1)) is None:
        raise ValueError(
            "no setting varies in these runs; evaluate with a sweep, or use plot_change"
        )
    with drawing_on(ax) as axes:
        plots.draw_curves(axes, summary, measure, along, policies=labels_of(evaluation))
    return axes


def plot_change(
    evaluation: Evaluation | PathLike,
    metric: str = "delay",
    *,
    baseline: str = REFERENCE,
    ax: Axes | None = None,
    policies: Sequence[str] | None = None,
    where: Mapping[str, Any] = {},
) -> Axes:
    """Plot each policy's paired change from a baseline, with its 95 % confidence interval.

    If a setting varies, the changes are curves against it. Otherwise each policy is one row.

    Args:
        evaluation: An `Evaluation`, or its folder.
        metric: The name of a measure, whose change is in per cent, or of your own metric, whose
            change is a difference.
        baseline: The label of the policy with which the others are compared.
        ax: The Matplotlib axes to draw on. The default is a new figure that fits one column.
        policies: The labels to show. The default is all but the baseline.
        where: If several settings vary, values that fix all but one, such as `{"devices": 100}`.

    Returns:
        The axes. Save a new figure with `axes.figure.savefig(path)`.

    Raises:
        ValueError: If more than one setting varies, or if there is no policy but the baseline.
    """
    evaluation = _opened(evaluation)
    measure, name = evaluation._measure(metric), evaluation._full_name(baseline)
    summary = evaluation._summary_of([measure], baseline, policies, where)
    others, along = (
        summary[summary["policy"] != name],
        _varying(selected(evaluation.runs, where), 1),
    )
    if others.empty:
        raise ValueError(f"there is no other policy to compare with {baseline}")
    if not np.isfinite(others[plots.change_column(measure)]).any():
        raise NoChangeError(f"{metric} has no change in per cent, as it is 0 or missing for {name}")
    label = f"{plots.change_label(measure)}\nfrom {name}"
    with drawing_on(ax, 2.5 if along else 0.8 + 0.22 * len(others)) as axes:
        if along:
            plots.draw_changes(axes, others, measure, along, name, labels_of(evaluation))
            axes.set_ylabel(label, parse_math=False)
        else:
            _draw_rows(axes, others, measure, labels_of(evaluation))
            axes.set_xlabel(label, parse_math=False)
    return axes


def _draw_rows(axes: Axes, summary: pd.DataFrame, measure: Measure, order: list[str]) -> None:
    value = plots.change_column(measure)
    for place, row in enumerate(summary.to_dict("records")):
        look = plots.look_of(order.index(row["policy"]))
        axes.hlines(place, row[f"{value}_low"], row[f"{value}_high"], color=look["color"])
        axes.plot(row[value], place, **look, markersize=4)
    axes.axvline(0, color="gray", linewidth=0.8)
    axes.set_yticks(range(len(summary)), summary["policy"], parse_math=False)
    axes.set_ylim(len(summary) - 0.4, -0.6)


def plot_delay_cdf(
    evaluation: Evaluation | PathLike,
    *,
    ax: Axes | None = None,
    policies: Sequence[str] | None = None,
    where: Mapping[str, Any] = {},
) -> Axes:
    """Plot the share of packets that were delivered within each delay, as `delay_cdf` gives it.

    A curve ends below 1 if some packets were not delivered. The axis of the delay is logarithmic.

    Args:
        evaluation: An `Evaluation`, or its folder.
        ax: The Matplotlib axes to draw on. The default is a new figure that fits one column.
        policies: The labels to show. The default is all.
        where: If any settings vary, a value for each, such as `{"devices": 100}`.

    Returns:
        The axes. Save a new figure with `axes.figure.savefig(path)`.

    Raises:
        ValueError: If a setting varies, or if the runs were saved by a version that did not store
            their distributions.
    """
    evaluation = _opened(evaluation)
    evaluation._measure("delay")
    runs, bins = selected(evaluation.runs, where, policies), evaluation._delay_bins
    _varying(runs, 0)
    part = Evaluation(runs, _delay_bins=None if bins is None else bins[runs.index])
    table, order = stand_ins.shown(part.delay_cdf(), runs), labels_of(evaluation)
    with drawing_on(ax) as axes:
        for policy, rows in table[table["delay"] > 0].groupby("policy", sort=False):
            place = order.index(str(policy))
            look = plots.look_of(place)
            look["markevery"] = 0.03 * place, 0.2  # staggered, so that markers do not coincide
            axes.plot(rows["delay"], rows["share"], **look, markersize=3.5, label=policy)
        axes.set(xscale="log", ylim=(0, 1.02))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter("")
        axes.set(xlabel="Delay (slots)", ylabel="Share of packets delivered")
    return axes


def labels_of(evaluation: Evaluation) -> list[str]:
    """Return the names of all the policies, whose order gives each one colour in every figure."""
    return [evaluation._full_name(label) for label in evaluation.runs["policy"].unique()]


def _opened(evaluation: Evaluation | PathLike) -> Evaluation:
    if isinstance(evaluation, Evaluation):
        return evaluation
    if not hasattr(evaluation, "__fspath__"):
        checks.of_type("evaluation", evaluation, Evaluation, str)
    return load_evaluation(evaluation)


def _varying(table: pd.DataFrame, most: int) -> str | None:
    """Return the setting that varies, if any. Refuse more than `most`, which a figure would mix."""
    names = [name for name in group_columns(table) if table[name].nunique(dropna=False) > 1]
    if "scenario" in names and len(table[["scenario", "devices"]].drop_duplicates()) == len(
        table["scenario"].unique()
    ):
        names = [name for name in names if name != "devices"]  # it follows from the scenario
    if len(names) > most:
        values = ", ".join(map(value_text, table[names[-1]].unique()))
        raise ValueError(
            f"these runs have several values of {' and of '.join(names)}, which one figure cannot "
            f"show. Choose a value of {names[-1]} with where={{{names[-1]!r}: ...}}, from {values}"
        )
    return names[0] if names else None
