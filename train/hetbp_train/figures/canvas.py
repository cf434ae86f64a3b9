"""What all the figures share: the size of one column of a paper, and the legend."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from matplotlib import rc_context
from matplotlib.axes import Axes

from hetbp_gym import checks
from hetbp_train.evaluation.plots import STYLE, ShownFigure

PAPER: Any = {**STYLE, "font.size": 8, "lines.linewidth": 1.2, "axes.titlesize": 8}
_WIDTH = 3.5  # inches, which is one column of an IEEE paper
_LETTERS_IN_A_LINE, _LETTERS_OF_A_HANDLE = 54, 6


@contextmanager
def drawing_on(ax: Axes | None, height: float = 2.5) -> Iterator[Axes]:
    """Yield the user's axes, which keep their style, or those of a new figure. Add the legend."""
    if ax is not None:
        checks.of_type("ax", ax, Axes)
        yield ax
        _add_legend(ax)
        return
    with rc_context(PAPER):
        figure = ShownFigure((_WIDTH, height), layout="constrained")
        axes = figure.add_subplot()
        yield axes
        _add_legend(axes, is_ours=True)


def _add_legend(axes: Axes, is_ours: bool = False) -> None:
    # Matplotlib gives a line without a label one that starts with "_child".
    lines = [line for line in axes.get_lines() if not str(line.get_label()).startswith("_child")]
    labels = [str(line.get_label()) for line in lines]
    if not lines:
        return
    options: dict[str, Any] = {"frameon": False, "handlelength": 1.6, "columnspacing": 1.2}
    if is_ours:  # above the axes, where it covers no data
        widths = [len(label) + _LETTERS_OF_A_HANDLE for label in labels]
        fits = sum(widths) <= _LETTERS_IN_A_LINE
        columns = len(labels) if fits else max(_LETTERS_IN_A_LINE // max(widths), 1)
        options |= {"loc": "outside upper center", "ncols": columns}
    legend = (axes.figure if is_ours else axes).legend(lines, labels, **options)
    for text in legend.get_texts():
        text.set_parse_math(False)  # a name may hold a dollar sign
