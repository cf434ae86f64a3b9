"""The plot of a benchmark's ranking."""

from collections.abc import Sequence

import pandas as pd
from matplotlib import rc_context
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from hetbp_gym.measures import HIGHER, MEASURES
from hetbp_train.evaluation.plots import STYLE, ShownFigure
from hetbp_train.suite.ranking import OVERALL

_COLUMNS = 5


def plot_ranking(summary: pd.DataFrame, policies: Sequence[str], marked: Sequence[str]) -> Figure:
    """Plot the score and the change in each task. The `marked` policies get their own colour."""
    shown = summary[summary["policy"].isin(policies)]
    names = list(shown["policy"].unique())
    colours = ["#D55E00" if name in marked else "#0072B2" for name in names]
    tasks = [OVERALL, *shown["task"].unique()[:-1]]
    columns, rows = min(len(tasks), _COLUMNS), -(-len(tasks) // _COLUMNS)
    with rc_context(STYLE):
        size = 1.5 + 2.2 * columns, rows * (0.9 + 0.22 * len(names))
        figure = ShownFigure(size, layout="constrained")
        grid = figure.subplots(rows, columns, sharey=True, squeeze=False).ravel()
        for axes, task in zip(grid, tasks, strict=False):
            own, places = shown[shown["task"] == task], range(len(names))
            value = "factor" if task == OVERALL else "percent"
            axes.axvline(task == OVERALL, color="gray", linewidth=0.8)
            axes.hlines(places, own[f"{value}_low"], own[f"{value}_high"], colors=colours)
            axes.scatter(own[value], places, s=16, c=colours, zorder=3)
            axes.set_yticks(places, names)
            axes.set_ylim(len(names) - 0.4, -0.6)
            axes.xaxis.set_major_locator(MaxNLocator(4))
            axes.set_title("score" if task == OVERALL else task, size=11)
            axes.set_xlabel(_label(own["measure"].iloc[0]), size=9)
        for axes in grid[len(tasks) :]:
            axes.remove()
    return figure


def _label(measure: str) -> str:
    if measure not in MEASURES:
        return "times better than the reference"
    return f"{MEASURES[measure].label}, % {'↑' if MEASURES[measure].better == HIGHER else '↓'}"
