"""A summary as Markdown, LaTeX and CSV. Users' names stay plain text in each."""

import html
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from hetbp_gym.measures import MEASURES, Measure
from hetbp_gym.storage import write_text
from hetbp_train.evaluation.cases import GROUP_COLUMNS, RANDOM
from hetbp_train.evaluation.summary import REFERENCE, group_columns

Table = list[list[str]]  # rows of cells, with the heading as the first row

SEEDS = "Seeds"  # the heading over the number of checkpoints, if any policy is a group
_COLUMNS_ON_A_PAGE = 12  # in a LaTeX table, not counting the column of names
_SHRUNK_TO_FIT = r"\resizebox{\ifdim\width>\textwidth\textwidth\else\width\fi}{!}{"
_LATEX = {
    **{symbol: "\\" + symbol for symbol in "&%$#_{}"},
    **{symbol: f"{{{symbol}}}" for symbol in "[]"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "λ": r"$\lambda$",
    "±": r"$\pm$",
    "÷": r"$\div$",
    "↑": r"$\uparrow$",
    "↓": r"$\downarrow$",
    "†": r"\dag{}",
}


def with_interval(row: Any, name: str, form: str) -> str:
    """Format the column `name` of `row` as "value [low, high]", or as "-" if it is undefined."""
    value, low, high = (row[name + end] for end in ("", "_low", "_high"))
    if not math.isfinite(value):
        return "-"
    return f"{value:{form}}" + (f" [{low:{form}}, {high:{form}}]" if math.isfinite(low) else "")


def group_title(group: Mapping[str, Any]) -> str:
    """Return the title of a group of scenarios, such as "30 devices, mixed, buffer = 10".

    `group` has its values of the group columns. The title leaves out any that it lacks.
    """
    parts = [f"{group['devices']} devices"] if "devices" in group else []
    if group.get("scenario", RANDOM) != RANDOM or group.get("traffic") == "given":
        parts = [group["scenario"], *parts] if "scenario" in group else parts
    else:
        parts += [group["traffic"]] if "traffic" in group else []
        parts += [] if pd.isna(group.get("rate")) else [f"λ = {group['rate']:g}"]
    swept = (name for name in group if name not in GROUP_COLUMNS)
    return ", ".join([*parts, *(f"{name} = {value_text(group[name])}" for name in swept)])


def value_text(value: Any) -> str:
    """Format a swept value. A table holds None as NaN, and any numbers beside it as floats."""
    if pd.isna(value):
        return "none"
    return f"{value:.15g}" if isinstance(value, float) else str(value)


def column_titles(measure: Measure) -> tuple[str, str]:
    """Return the headings of a measure's mean and of its change from the reference."""
    title = measure.heading or measure.label
    return title, f"{title}, {'change in %' if measure.compared else 'difference'}"


def summary_tables(
    summary: pd.DataFrame, measures: Iterable[Measure] = MEASURES.values()
) -> dict[str, Table]:
    """Return a table of formatted cells for each group of scenarios, by the group's title."""
    tables, shown = {}, {each.name: each for each in measures}
    columns, has_groups = group_columns(summary), (summary["checkpoints"] > 1).any()
    for labels, group in summary.groupby(columns, dropna=False, sort=False):
        rows: dict[str, dict[str, str]] = {
            policy: {"Knows": knows}
            for policy, knows in zip(group["policy"], group["knows"], strict=True)
        }
        known = [row for row in group.to_dict("records") if row["metric"] in shown]
        for row in sorted(known, key=lambda row: [*shown].index(row["metric"])):
            measure = shown[row["metric"]]
            if measure.table is None:
                continue
            cells, (title, change) = rows[row["policy"]], column_titles(measure)
            if has_groups:
                cells[SEEDS] = str(row["checkpoints"])
            cells[title] = with_interval(row, "mean", measure.table)
            if measure.compared and row["policy"] != REFERENCE:
                cells[change] = with_interval(row, "percent", "+z.1f")
            elif measure.by_difference and row["policy"] != REFERENCE:
                cells[change] = with_interval(row, "difference", "+z.3g")
        heading = max((list(cells) for cells in rows.values()), key=len)
        body = [
            [name, *(cells.get(title, "") for title in heading)] for name, cells in rows.items()
        ]
        tables[group_title(dict(zip(columns, labels, strict=True)))] = [["Policy", *heading], *body]
    return tables


def _escape_markdown(text: str) -> str:
    escaped = re.sub(r"[\\`*|<$]|(?<!\w)_|_(?!\w)|(?<=\])\(", r"\\\g<0>", text)
    return " ".join(escaped.split())


def markdown_table(table: Sequence[Sequence[str]], aligned: bool = False) -> str:
    """Format one table as Markdown. With `aligned`, cells are padded to their column's width."""
    heading, *body = ([_escape_markdown(cell) for cell in row] for row in table)
    rows = [heading, ["---"] * len(heading), *body]
    widths = [max(map(len, column)) if aligned else 0 for column in zip(*rows, strict=True)]
    return "".join(f"| {' | '.join(map(str.ljust, row, widths))} |\n" for row in rows)


def markdown(tables: dict[str, Table]) -> str:
    """Format tables as Markdown, each under its title."""
    return "\n".join(
        f"### {_escape_markdown(title)}\n\n{markdown_table(table, aligned=True)}"
        for title, table in tables.items()
    )


def as_html(tables: dict[str, Table]) -> str:
    """Format tables for a notebook, marked so that it does not typeset dollar signs as maths."""

    def cells(row: list[str], tag: str) -> str:
        return f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in row)}</tr>"

    return "".join(
        '<table class="tex2jax_ignore mathjax_ignore" style="white-space: nowrap">'
        f'<caption style="white-space: normal">{html.escape(title)}</caption>'
        f"<thead>{cells(heading, 'th')}</thead>"
        f"<tbody>{''.join(cells(row, 'td') for row in body)}</tbody></table>"
        for title, (heading, *body) in tables.items()
    )


def escape_latex(text: str) -> str:
    """Return `text` with LaTeX's special characters made plain."""
    return text.translate(str.maketrans(_LATEX))


def _in_parts(tables: dict[str, Table]) -> Iterator[tuple[str, Table]]:
    """Split each table into parts that fit a page. Each part repeats the first column."""
    for title, table in tables.items():
        for first in range(1, len(table[0]), _COLUMNS_ON_A_PAGE):
            part = [[row[0], *row[first : first + _COLUMNS_ON_A_PAGE]] for row in table]
            yield (title if first == 1 else "Further columns of the table before."), part


def latex(tables: dict[str, Table], wide: bool = False) -> str:
    """Format tables as LaTeX, with their titles as captions.

    A `wide` table is split and shrunk to fit the page, and nothing is added to its caption.
    """
    lines = [rf"% Needs \usepackage{{{'booktabs,graphicx' if wide else 'booktabs'}}}."]
    method = "" if wide else r". Means with 95\,\% confidence intervals."
    for title, table in _in_parts(tables) if wide else tables.items():
        heading, *body = (" & ".join(map(escape_latex, row)) + r" \\" for row in table)
        tabular = [
            rf"\begin{{tabular}}{{l{'r' * (len(table[0]) - 1)}}}",
            *(r"\toprule", heading, r"\midrule", *body, r"\bottomrule"),
            r"\end{tabular}",
        ]
        if wide:
            tabular = [_SHRUNK_TO_FIT, "\n".join(tabular) + "}"]
        caption = rf"\caption{{{escape_latex(title)}{method}}}"
        lines += [r"\begin{table*}\centering\scriptsize", caption, *tabular, r"\end{table*}"]
    return "\n".join(lines) + "\n"


def write_csv(path: Path, frame: pd.DataFrame) -> None:
    """Save `frame`, with an apostrophe before any name that a spreadsheet would run as code."""

    def plain(cell: Any) -> Any:
        return re.sub(r"^(?=[=+\-@\t\r])", "'", cell) if isinstance(cell, str) else cell

    texts = frame.select_dtypes(exclude=["number", "bool"])
    safe = frame.assign(**{name: texts[name].map(plain) for name in texts}).rename(columns=plain)
    write_text(path, safe.to_csv(index=False, lineterminator="\n"))
