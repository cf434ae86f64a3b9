"""Writing every figure that some stored folders have the data for, as `hetbp plot` does."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hetbp_gym import checks
from hetbp_gym.storage import write_text
from hetbp_train import folders
from hetbp_train.evaluation import plots, results
from hetbp_train.evaluation.groups import label_and_text
from hetbp_train.evaluation.selecting import selected
from hetbp_train.evaluation.summary import REFERENCE
from hetbp_train.evaluation.tables import value_text
from hetbp_train.figures import comparisons, learning_curves
from hetbp_train.figures.canvas import PAPER, drawing_on

_MOST_OF_A_KIND = 24
_DPI = 200


@dataclass(frozen=True)
class Choices:
    """What the figures of an evaluation show. The attributes are the arguments of `plot_change`."""

    metrics: Sequence[str] = ("delay",)
    baseline: str = REFERENCE
    policies: Sequence[str] | None = None
    where: Mapping[str, Any] = field(default_factory=dict)


def write_figures(given: Sequence[str], out: Path, choices: Choices, along: str) -> Iterator[str]:
    """Write the figures and the table to `out`. Yield a line about each, or why it is missing.

    `given` names at most one evaluation, and any number of training runs as "label=folder".
    """
    evaluations, runs = _by_kind(given)
    if not evaluations and choices != Choices(choices.metrics):
        raise ValueError("--baseline, --policies and --where need the folder of an evaluation")
    if along != "step" and not runs:
        raise ValueError("--seconds needs the folder of a training run")
    evaluation = results.load_evaluation(evaluations[0]) if evaluations else None
    if evaluation is not None and choices.policies:
        choices = replace(choices, policies=_labels(choices.policies, evaluation))
    logs = learning_curves.logs_of(runs) if runs else {}

    # Draw everything first, so that a wrong choice leaves no mixture of old and new figures.
    figures: dict[str, Axes] = {}
    notes: list[str] = []
    if evaluation is not None:
        table = evaluation.latex(
            choices.metrics,
            baseline=choices.baseline,
            policies=choices.policies,
            where=choices.where,
        )
        figures |= _of_evaluation(evaluation, choices, notes)
    if logs:
        order = comparisons.labels_of(evaluation) if evaluation else [REFERENCE]
        # Beside an evaluation, the metrics are its own, which training may not have measured.
        metric = None if evaluation or choices == Choices() else choices.metrics[0]
        with drawing_on(None) as figures["learning"]:
            learning_curves.draw_learning_curves(figures["learning"], logs, metric, along, order)
        if sparse := learning_curves.without_curves(logs):
            notes.append(
                f"the learning curves show only the validations, since {sparse[0]} logged no "
                "points between them"
            )

    out.mkdir(parents=True, exist_ok=True)
    for name, axes in figures.items():
        assert isinstance(axes.figure, Figure)
        with rc_context(PAPER):
            plots.save(axes.figure, out / name, _DPI)
        yield f"Wrote {out / name}.pdf and .png"
    if evaluation is not None:
        write_text(out / "table.tex", table)
        yield f"Wrote {out / 'table.tex'}"
    yield from (f"Note: {note}." for note in notes)


def _labels(texts: Sequence[str], evaluation: results.Evaluation) -> list[str]:
    """Split each text at its commas, unless it is a label as a whole."""
    known = {*evaluation.runs["policy"]}
    return [
        each.strip() for text in texts for each in ([text] if text in known else text.split(","))
    ]


def _by_kind(given: Sequence[str]) -> tuple[list[str], list[str]]:
    """Return the folders of evaluations, and those of training runs with any labels."""
    evaluations, runs = [], []
    for text in given:
        label, path = label_and_text(text)
        form = folders.format_of(Path(path)) or ""
        if form == results.FORMAT and label == path:
            evaluations.append(path)
        elif form == results.FORMAT:
            raise ValueError(f"only a training run takes a label, and {path} is an evaluation")
        elif form.startswith("hetbp-training"):
            runs.append(text)
        elif not Path(path).is_dir():
            raise ValueError(f"there is no folder {path}")
        else:
            raise ValueError(f"{path} is not a folder of hetbp evaluate or hetbp train")
    if evaluations[1:]:
        raise ValueError("give one evaluation at a time, since only its own runs are paired")
    return evaluations, runs


def _of_evaluation(
    evaluation: results.Evaluation, choices: Choices, notes: list[str]
) -> dict[str, Axes]:
    """Draw an evaluation's figures, by file name. Add to `notes` why any are missing."""
    runs = selected(evaluation.runs, choices.where, choices.policies)
    along, figures = next(iter(plots.varying(runs)), None), {}

    def parts(axis: str | None) -> Iterator[tuple[str, dict[str, Any]]]:
        """Yield the end of a file's name, and the arguments that choose that file's runs."""
        groups = plots.split(runs, axis)
        if len(groups) > _MOST_OF_A_KIND:
            raise ValueError(f"that would be {len(groups)} figures; fix a setting with --where")
        named = [(_suffix(runs, settings), settings) for settings, _ in groups]
        is_clear = len({suffix.casefold() for suffix, _ in named}) == len(named)
        for place, (suffix, settings) in enumerate(named, 1):
            chosen = {"policies": choices.policies, "where": {**choices.where, **settings}}
            yield suffix if is_clear else f"{suffix}-{place}", chosen

    has_others = (runs["policy"] != choices.baseline).any()
    checks.distinct("the metric", map(_plain, choices.metrics))
    for suffix, chosen in parts(along):
        for metric in choices.metrics:
            name = f"{_plain(metric)}{suffix}"
            if along:
                figures[f"sweep-{name}"] = comparisons.plot_sweep(evaluation, metric, **chosen)
            try:
                if has_others:
                    figures[f"change-{name}"] = comparisons.plot_change(
                        evaluation, metric, baseline=choices.baseline, **chosen
                    )
            except comparisons.NoChangeError as error:
                notes.append(f"there is no figure change-{name}, because {error}")
    if not along:
        notes.append("there is no figure of a sweep, because no setting varies in these runs")
    if not has_others:
        notes.append(
            f"there is no figure of changes, because {choices.baseline} is the only policy"
        )
    if reason := evaluation._lacks_delays():
        notes.append(reason)
    else:
        for suffix, chosen in parts(None):
            figures[f"cdf{suffix}"] = comparisons.plot_delay_cdf(evaluation, **chosen)
    return figures


def _suffix(runs: Any, settings: Mapping[str, Any]) -> str:
    own = [name for name in settings if runs[name].nunique(dropna=False) > 1]
    return "".join(f"-{_plain(name)}-{_plain(value_text(settings[name]))}" for name in own)


def _plain(text: str) -> str:
    """Return a user's text as a part of a file's name."""
    return re.sub(r"[^\w.+-]+", "_", text).strip("_")[:40]
