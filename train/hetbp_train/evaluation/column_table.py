"""A LaTeX table that fits one column of a two-column paper."""

import math
import re
from collections.abc import Sequence
from typing import Any

import pandas as pd

from hetbp_gym.measures import Measure
from hetbp_train.evaluation import plots
from hetbp_train.evaluation.cases import RANDOM
from hetbp_train.evaluation.tables import escape_latex, group_title, with_interval

_MOST_LINES = 50  # which a column of a page holds, with the caption
_BREAK_AFTER = re.compile(r"[:@/_.=]|\S{16}")


def column_table(summary: pd.DataFrame, measures: Sequence[Measure], baseline: str) -> str:
    """Return a table with a block of rows for each measure and group of scenarios.

    It continues in further tables if one would be longer than a page.
    """
    groups = plots.split(summary, None)
    first = groups[0][0]
    common = {name: first[name] for name in first if summary[name].nunique(dropna=False) == 1}
    pages: list[list[str]] = [[]]
    for measure in measures:
        for settings, group in groups:
            own = group_title({name: settings[name] for name in settings if name not in common})
            title = ", ".join(filter(None, [measure.axis_label, own]))
            rows = group[group["metric"] == measure.name].to_dict("records")
            if pages[-1] and len(pages[-1]) + len(rows) > _MOST_LINES:
                pages.append([])
            pages[-1] += [
                r"\midrule",
                rf"\multicolumn{{5}}{{@{{}}p{{\columnwidth}}@{{}}}}{{\emph{{{_text(title)}}}}} \\",
                *(_row(row, measure, baseline) for row in rows),
            ]
    if common.get("scenario") == RANDOM and "traffic" in common:
        common["traffic"] += " traffic"
    caption = f"Comparison with {_text(baseline)}"
    caption += f" ({_text(title)})" if (title := group_title(common)) else ""
    tables = (_table(lines, caption, _note(summary)) for lines in pages)
    return "% Needs \\usepackage{booktabs,tabularx}.\n" + "".join(tables)


def _text(text: str) -> str:
    """Escape a user's text, and let a long name break across lines."""
    pieces = _BREAK_AFTER.sub("\\g<0>\0", text).split("\0")
    return (
        r"\allowbreak{}".join(map(escape_latex, pieces)) if len(text) > 16 else escape_latex(text)
    )


def _row(row: dict[Any, Any], measure: Measure, baseline: str) -> str:
    form, change = measure.table or ".4g", ""
    if row["policy"] != baseline and measure.by_difference:
        change = with_interval(row, "difference", "+z.3g")
    elif row["policy"] != baseline and math.isfinite(row["percent"]):
        value, _, interval = with_interval(row, "percent", "+z.1f").partition(" ")
        change = rf"{value}\% {interval}"
    chance = f"{row['improvement']:.2f}" if math.isfinite(row["improvement"]) else ""
    numbers = f"{row['mean']:{form}}", f"{row['iqm']:{form}}", change.replace(" [", r"\ ["), chance
    cells = [_text(row["policy"]), *(f"${_exponents(each)}$" if each else "--" for each in numbers)]
    return " & ".join(cells) + r" \\"


def _exponents(numbers: str) -> str:
    return re.sub(r"e([+-]\d+)", lambda found: rf"\mathrm{{e}}{{{int(found[1])}}}", numbers)


def _note(summary: pd.DataFrame) -> str:
    sizes = sorted({*summary["checkpoints"]} - {1})
    covered = "the scenarios"
    if sizes:
        covered += f" and, for trained models, {' or '.join(map(str, sizes))} training seeds"
    return (
        rf"IQM: interquartile mean. The change is paired, and its 95\,\% confidence interval "
        rf"covers {covered}. $P$: probability of improvement."
    )


def _table(lines: list[str], caption: str, note: str) -> str:
    return "\n".join(
        [
            r"\begin{table}[t]",
            rf"\caption{{{caption}}}",
            r"\footnotesize\setlength{\tabcolsep}{3pt}",
            r"\begin{tabularx}{\columnwidth}{@{}>{\raggedright\arraybackslash}Xrrrr@{}}",
            r"\toprule",
            r"Policy & Mean & IQM & Change [95\,\% CI] & $P$ \\",
            *lines,
            r"\bottomrule",
            r"\end{tabularx}",
            rf"\par\smallskip\scriptsize {note}",
            "\\end{table}\n",
        ]
    )
