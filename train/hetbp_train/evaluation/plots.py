"""Plots of a summary."""

import io
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hetbp_gym.measures import MEASURES, Measure
from hetbp_gym.storage import replacing
from hetbp_train.evaluation.cases import GROUP_COLUMNS
from hetbp_train.evaluation.summary import REFERENCE
from hetbp_train.evaluation.tables import group_title, with_interval

_ALONG = {
    "bias_period": "Slots between refreshes of the bias",
    "devices": "Devices",
    "rate": "Rate of each flow, λ (packets per slot)",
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


class ShownFigure(Figure):
    """A figure that a notebook can display without pyplot."""

    def _repr_png_(self) -> bytes:
        with rc_context(STYLE), io.BytesIO() as image:
            self.savefig(image, format="png")
            return image.getvalue()


def draw_curves(
    axes: Axes, summary: pd.DataFrame, metric: str | Measure, along: str, value: str = "mean"
) -> None:
    """Plot `metric` against the column `along`, with a line and a shaded band for each policy.

    `value` is the summary's column to plot, "mean" or "percent".
    """
    measure = MEASURES[metric] if isinstance(metric, str) else metric
    for index, policy in enumerate(summary["policy"].unique()):
        rows = summary[(summary["policy"] == policy) & (summary["metric"] == measure.name)]
        colour, marker = _COLOURS[index % len(_COLOURS)], _MARKERS[index % len(_MARKERS)]
        axes.plot(rows[along], rows[value], color=colour, marker=marker, markersize=4)
        bounds = rows[f"{value}_low"], rows[f"{value}_high"]
        axes.fill_between(rows[along], *bounds, color=colour, alpha=0.15, linewidth=0)
    label = measure.axis_label if value == "mean" else f"{measure.label}, change in %"
    axes.set(xlabel=_ALONG[along], ylabel=label)


def add_legend(figure: Figure, policies: Sequence[str], columns: int = 4) -> None:
    """Put one legend above the figure, which names the lines of its first axes."""
    lines = figure.axes[0].get_lines()
    figure.legend(lines, list(policies), loc="outside upper center", ncols=columns, frameon=False)


def _draw_bars(axes: Axes, summary: pd.DataFrame, measure: Measure, named: bool) -> None:
    policies = list(summary["policy"].unique())
    rows = summary[summary["metric"] == measure.name].set_index("policy").reindex(policies)
    places = range(len(policies))
    colours = [_COLOURS[index % len(_COLOURS)] for index in places]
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


def save(figure: Figure, stem: Path) -> None:
    """Write the figure to `stem.png` and `stem.pdf`, with no date that would vary between runs."""
    for suffix, metadata in ((".png", None), (".pdf", {"CreationDate": None})):
        with replacing(stem.with_name(stem.name + suffix)) as draft:
            figure.savefig(draft, dpi=110, metadata=metadata)


def plot_summary(summary: pd.DataFrame, stem: Path | None, measures: Sequence[Measure]) -> Figure:
    """Plot curves against the rate or the size if one varies, and otherwise bars.

    With `stem`, the plots are saved, in several files if need be. The first figure is returned.
    """
    varying = [name for name in ("rate", "devices") if summary[name].nunique() > 1]
    along = varying[0] if varying and summary["scenario"].nunique() == 1 else None
    fixed = [name for name in GROUP_COLUMNS if name != along]
    groups = [group for _, group in summary.groupby(fixed, dropna=False, sort=False)]
    height = 3.4 if along else 1.2 + 0.3 * summary["policy"].nunique()
    figures, rows = [], _MOST_ROWS if stem else len(groups)
    for page, start in enumerate(range(0, len(groups), rows)):
        shown = groups[start : start + rows]
        with rc_context(STYLE):
            size = 4 * max(len(measures), 1.5), height * len(shown) + 0.5
            figure = ShownFigure(size, layout="constrained")
            grid = figure.subplots(len(shown), len(measures), squeeze=False)
            for row, group in zip(grid, shown, strict=True):
                for axes, measure in zip(row, measures, strict=True):
                    if along:
                        draw_curves(axes, group, measure, along)
                    else:
                        _draw_bars(axes, group, measure, axes is row[0])
                row[(len(row) - 1) // 2].set_title(_row_title(group, along))
            if along:
                add_legend(figure, summary["policy"].unique(), 2 * len(measures))
            if stem is not None:
                save(figure, stem.with_name(f"{stem.name}-{page + 1}") if page else stem)
        figures.append(figure)
    return figures[0]


def _row_title(group: pd.DataFrame, along: str | None) -> str:
    scenario, devices, traffic, rate = group.iloc[0][GROUP_COLUMNS]
    title = group_title(scenario, devices, traffic, float("nan") if along == "rate" else rate)
    return title.partition(", ")[2] if along == "devices" else title
