"""Plots of a summary."""

import io
import math
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hetbp_gym.measures import MEASURES, Measure
from hetbp_gym.storage import replacing
from hetbp_train.evaluation.cases import GROUP_COLUMNS
from hetbp_train.evaluation.summary import REFERENCE, group_columns
from hetbp_train.evaluation.tables import group_title, value_text, with_interval

_ALONG = {
    "bias_period": "Slots between refreshes of the bias",
    "buffer": "Buffer (packets)",
    "deadline": "Deadline (slots)",
    "devices": "Devices",
    "loss": "Probability of loss",
    "rate": "Rate of each flow, λ (packets per slot)",
    "speed": "Speed (distance per slot)",
}
STYLE: Any = {
    "text.parse_math": False,  # a name may hold a dollar sign
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#E8EAED",
    "pdf.fonttype": 42,
}

_COLOURS = ("#000000", "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#8C6D31")
_MARKERS = "os^vDPX<>"
_MOST_ROWS = 12
_MOST_UNEVEN = 40  # the range of a linear axis, over the least gap between its values


class ShownFigure(Figure):
    """A figure that a notebook can display without pyplot."""

    def _repr_png_(self) -> bytes:
        with rc_context(STYLE), io.BytesIO() as image:
            self.savefig(image, format="png")
            return image.getvalue()


def look_of(index: int) -> dict[str, Any]:
    """Return the colour and the marker of the policy with this place among the policies."""
    return {"color": _COLOURS[index % len(_COLOURS)], "marker": _MARKERS[index % len(_MARKERS)]}


def change_label(measure: Measure) -> str:
    """Return the label of an axis that shows a measure's paired change."""
    return f"{measure.label}, {'difference' if measure.by_difference else 'change in %'}"


def change_column(measure: Measure) -> str:
    """Return the summary's column with the paired change that suits the measure."""
    return "difference" if measure.by_difference else "percent"


def draw_curves(
    axes: Axes,
    summary: pd.DataFrame,
    metric: str | Measure,
    along: str,
    value: str = "mean",
    policies: Sequence[str] = (),
    as_bars: bool = False,
) -> None:
    """Plot the summary's column `value` against the column `along`, with a line for each policy.

    The intervals are bands or, with `as_bars`, error bars, which are moved slightly apart so that
    none hides another. A policy's place in `policies` chooses its colour.
    """
    measure = MEASURES[metric] if isinstance(metric, str) else metric
    summary = summary.reset_index(drop=True)
    shown, places = list(summary["policy"].unique()), _places(axes, summary[along])
    gap = np.diff(np.unique(places)).min() if places.nunique() > 1 else 1.0
    apart = min(0.5 * gap / len(shown), 0.015 * (np.ptp(places) or 1.0))
    for index, policy in enumerate(shown):
        rows = summary[(summary["policy"] == policy) & (summary["metric"] == measure.name)]
        rows = rows.loc[places[rows.index].sort_values().index]
        x, bounds = places[rows.index], (rows[f"{value}_low"], rows[f"{value}_high"])
        look = look_of([*policies, *shown].index(policy))
        if not as_bars:
            axes.fill_between(x, *bounds, color=look["color"], alpha=0.15, linewidth=0)
        else:
            x = x + apart * (index - (len(shown) - 1) / 2)
            axes.vlines(x, *bounds, color=look["color"], linewidth=1)
        axes.plot(x, rows[value], **look, markersize=4, label=policy)
    label = measure.axis_label if value == "mean" else change_label(measure)
    axes.set_xlabel(_ALONG.get(along, along), parse_math=False)
    axes.set_ylabel(label, parse_math=False)


def _places(axes: Axes, values: pd.Series) -> pd.Series:
    """Return where a setting's values lie on the x-axis, and label the axis if it needs that.

    Values that are not all numbers are evenly spaced. So are numbers of very different sizes,
    unless the axis is already logarithmic.
    """
    if values.dtype.kind in "if" and np.isfinite(values).all():
        gaps = np.diff(np.unique(values))
        is_even = not len(gaps) or gaps.min() >= gaps.sum() / _MOST_UNEVEN
        if is_even or axes.get_xscale() != "linear":
            return values.astype(float)
    if values.dtype.kind in "if":
        values = values.sort_values()  # None comes last, as "no limit" should
    codes, distinct = pd.factorize(values, use_na_sentinel=False)
    labels = [textwrap.fill(value_text(each), 16, max_lines=4) for each in distinct]
    axes.set_xticks(range(len(distinct)), labels, parse_math=False)
    return pd.Series(codes, values.index, float)


def draw_changes(
    axes: Axes,
    summary: pd.DataFrame,
    measure: Measure,
    along: str,
    baseline: str = REFERENCE,
    policies: Sequence[str] = (),
) -> None:
    """Plot each policy's paired change from `baseline`, which is the horizontal line at 0."""
    others, order = summary[summary["policy"] != baseline], [*policies, *summary["policy"].unique()]
    if len(others):
        draw_curves(axes, others, measure, along, change_column(measure), order, as_bars=True)
    axes.axhline(0, color="gray", linewidth=0.8)


def add_legend(figure: Figure, policies: Sequence[str], columns: int = 4) -> None:
    """Put one legend above the figure, which names the lines of its first axes."""
    lines = figure.axes[0].get_lines()
    figure.legend(lines, list(policies), loc="outside upper center", ncols=columns, frameon=False)


def _draw_bars(axes: Axes, summary: pd.DataFrame, measure: Measure, named: bool) -> None:
    policies = list(summary["policy"].unique())
    rows = summary[summary["metric"] == measure.name].set_index("policy").reindex(policies)
    places = range(len(policies))
    colours = [look_of(index)["color"] for index in places]
    axes.barh(places, rows["mean"], color=colours, alpha=0.4)
    below_text = [place + 0.28 for place in places]
    axes.hlines(below_text, rows["mean_low"], rows["mean_high"], color="black")
    # The means' intervals may overlap though the paired change is clear, so that is written out.
    for place, (policy, row) in enumerate(rows.iterrows()):
        if policy != REFERENCE and (measure.by_difference or math.isfinite(row["percent"])):
            change = f"{with_interval(row, 'percent', '+z.1f')} %"
            change = with_interval(row, "difference", "+z.3g") if measure.by_difference else change
            axes.text(
                0.02,
                place - 0.08,
                change,
                va="center",
                size=9,
                transform=axes.get_yaxis_transform(),
            )
    axes.set_yticks(places, policies if named else [""] * len(policies))
    axes.invert_yaxis()
    axes.grid(axis="y", visible=False)
    axes.set_xlabel(measure.axis_label)


def save(figure: Figure, stem: Path, dpi: int = 110) -> None:
    """Write the figure to `stem.png` and `stem.pdf`, with no date that would vary between runs."""
    for suffix, metadata in ((".png", None), (".pdf", {"CreationDate": None})):
        with replacing(stem.with_name(stem.name + suffix)) as draft:
            figure.savefig(draft, dpi=dpi, metadata=metadata)


def varying(summary: pd.DataFrame) -> list[str]:
    """Return the settings that have several values, in the order of their claim to the x-axis."""
    swept = group_columns(summary)[len(GROUP_COLUMNS) :]
    usual = ["rate", "devices"] if summary["scenario"].nunique() == 1 else []
    return [name for name in [*swept, *usual] if summary[name].nunique(dropna=False) > 1]


def split(summary: pd.DataFrame, along: str | None) -> list[tuple[dict[str, Any], pd.DataFrame]]:
    """Split a summary into the parts that differ in more than `along`, each with its settings."""
    fixed = [name for name in group_columns(summary) if name != along]
    groups = summary.groupby(fixed, dropna=False, sort=False)
    return [(dict(zip(fixed, labels, strict=True)), group) for labels, group in groups]


def plot_summary(summary: pd.DataFrame, stem: Path | None, measures: Sequence[Measure]) -> Figure:
    """Plot curves and their paired changes if a setting varies, and otherwise bars.

    With `stem`, the plots are saved, in several files if need be. The first figure is returned.
    """
    along, policies = next(iter(varying(summary)), None), summary["policy"].unique()
    groups, figures = split(summary, along), []
    # The bands of the means can overlap although the paired change is clear.
    rows_each = 2 if along and len(policies) > 1 else 1
    height = 3.0 if along else 1.2 + 0.3 * len(policies)
    on_a_page = _MOST_ROWS // rows_each if stem else len(groups)
    for page, start in enumerate(range(0, len(groups), on_a_page)):
        shown = groups[start : start + on_a_page]
        with rc_context(STYLE):
            size = 4 * max(len(measures), 1.5), height * rows_each * len(shown) + 0.5
            figure = ShownFigure(size, layout="constrained")
            grid = figure.subplots(rows_each * len(shown), len(measures), squeeze=False)
            for place, (settings, group) in enumerate(shown):
                row, below = grid[place * rows_each], grid[(place + 1) * rows_each - 1]
                for axes, lower, measure in zip(row, below, measures, strict=True):
                    if along is None:
                        _draw_bars(axes, group, measure, axes is row[0])
                        continue
                    draw_curves(axes, group, measure, along)
                    if lower is not axes:
                        draw_changes(lower, group, measure, along)
                row[(len(row) - 1) // 2].set_title(group_title(settings))
            if along:
                add_legend(figure, policies, 2 * len(measures))
            if stem is not None:
                save(figure, stem.with_name(f"{stem.name}-{page + 1}") if page else stem)
        figures.append(figure)
    return figures[0]
