"""Tables for a terminal, split into parts that each fit its width."""

import io
import os
import shutil
import sys
import textwrap
from collections.abc import Iterator, Sequence

import pandas as pd
import rich.table
from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.text import Text

from hetbp_gym.measures import MEASURES
from hetbp_train.evaluation.cases import GROUP_COLUMNS
from hetbp_train.evaluation.groups import CHECKPOINT
from hetbp_train.evaluation.intervals import FEWEST_SAMPLES
from hetbp_train.evaluation.tables import SEEDS, Table, column_titles

_GAP = 3  # between two columns
_NARROWEST = 40
_HEADING_WIDTH = 15
# One line under the heading, in characters that every terminal has.
_RULED = box.Box("    \n    \n -- \n    \n    \n    \n    \n    \n", ascii=True)
_MAIN_MEASURES = ("delay", "delivered_delay", "goodput", "delivery_ratio")
_CELLS = (
    "Each cell is a mean with its 95 % confidence interval. A change is from the reference on the "
    "same scenarios."
)
KNOWS = (
    "the information that a device needs. It is local (its neighbourhood), flows (also every "
    "flow's endpoints and rate) or global (the state of the whole network)."
)
_SEEDS = (
    "Seeds: the number of checkpoints in a row. With several, its intervals also cover the "
    "variation between training seeds."
)
_LEGEND = (
    "Delay: in slots, averaged over the flows. An undelivered packet counts as a whole episode.",
    "Delivered delay, 95th pct.: over the delivered packets only, so large flows count for more.",
    "Goodput: packets delivered per slot. Delivery ratio: the share of a flow's packets that were "
    "delivered, averaged over the flows.",
    "Jain's index: 1 if all flows have the same delivery ratio, and lower the more they differ.",
    "Delay, worst tenth: the mean delay of the slowest tenth of the flows.",
    f"Knows: {KNOWS}",
)


def width() -> int | None:
    """The width to fit, or None if the output goes to a file or a pipe, which gets every column."""
    if sys.stdout.isatty() or os.environ.get("COLUMNS"):
        return max(shutil.get_terminal_size().columns, _NARROWEST)
    return None


def paragraph(text: str, columns: int) -> str:
    """Wrap `text` to the terminal's width, and end it with a newline."""
    return textwrap.fill(text, columns, break_on_hyphens=False) + "\n"


def bullets(items: Sequence[str], columns: int) -> str:
    """Format `items` as a list, each wrapped to the terminal's width."""
    wrapper = textwrap.TextWrapper(columns, "- ", "  ", break_on_hyphens=False)
    return "".join(f"{wrapper.fill(item)}\n" for item in items)


def summary(tables: dict[str, Table], runs: pd.DataFrame, columns: int) -> str:
    """Format the tables that summarise `runs` to fit `columns`, with the main measures first."""
    main = [column_titles(MEASURES[name]) for name in _MAIN_MEASURES]
    sections = []
    for title, table in tables.items():
        heading = table[0]
        groups = [[heading.index(each) for each in pair if each in heading] for pair in main]
        if SEEDS in heading:
            groups.insert(0, [heading.index(SEEDS)])
        for place in sorted({*range(2, len(heading))}.difference(*groups)):
            if heading[place].startswith(f"{heading[place - 1]}, ") and place - 1 in groups[-1]:
                groups[-1].append(place)  # a measure's change
            else:
                groups.append([place])
        shown = (drawn(part, columns) for part in parts(table, [*groups, [1]], columns))
        sections += [paragraph(title, columns), *shown]
    legend = [_SEEDS, *_LEGEND] if CHECKPOINT in runs else _LEGEND
    sections += [paragraph(_CELLS, columns), bullets(legend, columns)]
    if note := _small_sample_note(runs):
        sections.append(paragraph(note, columns))
    return "\n".join(sections)


def _small_sample_note(runs: pd.DataFrame) -> str:
    """Return a caution if some table has very few independent samples, and otherwise ""."""
    count = runs.groupby(GROUP_COLUMNS, dropna=False)["cluster"].nunique().min()
    if count >= FEWEST_SAMPLES:
        return ""
    is_random = runs["topology_seed"].notna().all()
    sample, setting = ("network", "topologies") if is_random else ("repeat", "repeats")
    if count == 1:
        problem = f"one {sample} gives no confidence interval"
    else:
        problem = f"with only {count} {sample}s, the confidence intervals are rough"
    return f"Note: {problem}. Use more {setting} before you draw a conclusion."


def parts(table: Table, groups: Sequence[Sequence[int]], columns: int) -> Iterator[Table]:
    """Split `table` into tables that are at most `columns` wide and each repeat its first column.

    Args:
        table: The heading, and then the rows.
        groups: The indices of the other columns, in the order in which to show them. The columns of
            a group stay together if they fit.
        columns: The terminal's width.
    """
    widths, chosen = _widths(table, columns), [0]

    def fits(places: Sequence[int]) -> bool:
        return sum(widths[place] + _GAP for place in places) - _GAP <= columns

    for group in groups:
        for added in [group] if fits([0, *group]) else [[place] for place in group]:
            if chosen[1:] and not fits([*chosen, *added]):
                yield [[row[place] for place in chosen] for row in table]
                chosen = [0]
            chosen += added
    yield [[row[place] for place in chosen] for row in table]


def _widths(table: Table, columns: int, heading_width: int = _HEADING_WIDTH) -> list[int]:
    """Return each column's width. A long heading wraps between words, a long name anywhere."""
    widths = [
        max(map(cell_len, [*textwrap.wrap(heading, heading_width), *cells]), default=1)
        for heading, *cells in zip(*table, strict=True)
    ]
    return [min(widths[0], columns // 3), *(min(each, columns // 2) for each in widths[1:])]


def drawn(table: Table, columns: int) -> str:
    """Format one table that fits the terminal as text."""
    heading, *body = ([" ".join(cell.split()) for cell in row] for row in table)
    shown = rich.table.Table(box=_RULED, show_edge=False, pad_edge=False)
    widths = _widths(table, columns, heading_width=columns)
    if sum(widths) + _GAP * (len(widths) - 1) > columns:  # headings wrap only if they must
        widths = _widths(table, columns)
    for place, size in enumerate(widths):
        title = Text(heading[place])
        shown.add_column(title, justify="right" if place else "left", width=size, overflow="fold")
    for row in body:
        shown.add_row(*map(Text, row))
    output = io.StringIO()
    Console(file=output, width=columns, color_system=None, force_jupyter=False).print(shown)
    return "".join(f"{line.rstrip()}\n" for line in output.getvalue().splitlines())
