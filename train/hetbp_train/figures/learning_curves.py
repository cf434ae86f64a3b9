"""The learning curves of several training runs, read from their logs."""

import re
import warnings
from collections.abc import Mapping, Sequence
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from hetbp_gym import checks
from hetbp_gym.measures import MEASURES
from hetbp_gym.storage import PathLike
from hetbp_train import folders, seed_folders
from hetbp_train.evaluation import plots
from hetbp_train.evaluation.cases import as_list
from hetbp_train.evaluation.groups import label_and_text
from hetbp_train.evaluation.summary import REFERENCE
from hetbp_train.figures.canvas import drawing_on
from hetbp_train.training.log_file import CURVE, VALIDATION, read_log

Runs = Mapping[str, PathLike | Sequence[PathLike]] | Sequence[PathLike] | PathLike
_AXES = {"step": "Training steps", "seconds": "Seconds of training"}
_OF_THE_MODEL = re.compile(r"(?!control_)(\w+)_(?:percent|change)")


def plot_learning_curves(
    runs: Runs, metric: str | None = None, *, along: str = "step", ax: Axes | None = None
) -> Axes:
    """Plot how models improved on fixed validation scenarios while they were trained.

    Each run of a seed group is a faint line, and their mean is a solid one, which ends where the
    shortest does. The curves compare well only if the runs have the same tasks and sizes.

    Args:
        runs: The folders of `hetbp train`, as a list or as a dictionary by label. A folder of
            several seeds is a seed group, and so is a list within the dictionary.
        metric: The measure to plot, such as "goodput". The default is the first that the first
            run was validated on.
        along: What the x-axis counts: "step" or "seconds".
        ax: The Matplotlib axes to draw on. The default is a new figure that fits one column.

    Returns:
        The axes. Save a new figure with `axes.figure.savefig(path)`.

    Raises:
        ValueError: If a folder holds no training log, or one without that measure.
    """
    with drawing_on(ax) as axes:
        draw_learning_curves(axes, logs_of(runs), metric, along)
    return axes


def logs_of(runs: Runs) -> dict[str, dict[Path, pd.DataFrame]]:
    """Return, for each label, the log of each of its runs by the run's folder."""
    if isinstance(runs, Mapping):
        pairs = [(str(label), each) for label in runs for each in as_list(label, runs[label])]
    else:
        pairs = [label_and_text(str(each)) for each in as_list("runs", runs)]
    logs: dict[str, dict[Path, pd.DataFrame]] = {}
    for label, path in pairs:
        for folder in seed_folders.in_each_seed(path) or [Path(path)]:
            logs.setdefault(label, {})[folder] = read_log(folder)
    for label, own in logs.items():
        _warn_of_differences(label, [*own])
    return logs


def _warn_of_differences(label: str, runs: list[Path]) -> None:
    """Warn if the runs of a seed group differ in more than their seeds."""
    forms = {run: folders.format_of(run) for run in runs}
    manifests = [folders.read_manifest(run, form) for run, form in forms.items() if form]
    for one, other in pairwise({**each["settings"], "seed": 0} for each in manifests):
        if changes := folders.changed_settings(one, other):
            warnings.warn(
                f"the runs of {label} differ in more than the seed: {changes[0]}", stacklevel=4
            )


def without_curves(logs: Mapping[str, Mapping[Path, pd.DataFrame]]) -> list[Path]:
    """Return the runs that logged only their validations, and no points between them."""
    every = (item for own in logs.values() for item in own.items())
    return [folder for folder, log in every if not log["name"].str.startswith(CURVE).any()]


def draw_learning_curves(
    axes: Axes,
    logs: Mapping[str, Mapping[Path, pd.DataFrame]],
    metric: str | None,
    along: str,
    order: Sequence[str] = (REFERENCE,),
) -> None:
    """Draw the result of `logs_of`. A label's place in `order` chooses its colour."""
    checks.one_of("x-axis", along, _AXES)
    # The two kinds of points come from different numbers of scenarios, so they are never mixed.
    prefix = VALIDATION if without_curves(logs) else CURVE
    for label, own in logs.items():
        curves = []
        for folder, log in own.items():
            metric, points = _points(folder, log, prefix, metric)
            curves.append((points[along].to_numpy(float), points["value"].to_numpy()))
        look = plots.look_of([*dict.fromkeys([*order, *logs])].index(label))
        for x, y in curves if curves[1:] else ():
            axes.plot(x, y, color=look["color"], alpha=0.3, linewidth=0.7)
        x = min((x for x, _ in curves), key=max)
        mean = np.mean([np.interp(x, *curve) for curve in curves], axis=0)
        axes.plot(x, mean, **look, markersize=3.5, markevery=max(len(x) // 10, 1), label=label)
    axes.axhline(0, color="gray", linewidth=0.8)
    title = f"{MEASURES[metric].label}, change in %" if metric in MEASURES else f"{metric}, change"
    axes.set(xlabel=_AXES[along], ylabel=f"{title}\nfrom reference")


def _points(
    folder: Path, log: pd.DataFrame, prefix: str, metric: str | None
) -> tuple[str, pd.DataFrame]:
    """Return the name of the measure, and the log's rows that hold it."""
    rows = log[log["name"].str.startswith(prefix)]
    found = [_OF_THE_MODEL.fullmatch(name.removeprefix(prefix)) for name in rows["name"]]
    measures = np.array([each[1] if each else "" for each in found], str)
    known = [*dict.fromkeys(filter(None, measures.tolist()))]
    if not known:
        raise ValueError(f"the run in {folder} has not been validated yet, so it has no curve")
    if metric is not None and metric not in known:
        raise ValueError(f"the run in {folder} was validated on {', '.join(known)}, not {metric}")
    metric = metric or known[0]
    return metric, rows[measures == metric].drop_duplicates("step", keep="last")
