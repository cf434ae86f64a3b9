"""Tables for a terminal, split into parts that each fit its width."""

import io
import os
import shutil
import sys
import textwrap
from collections.abc import Iterator, Sequence

import rich.table
from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.text import Text

from hetbp_gym.measures import MEASURES
from hetbp_train.evaluation.tables import Table, column_titles

_GAP = 3  # between two columns
_NARROWEST = 40
_HEADING_WIDTH = 15
# One line under the heading, in characters that every terminal has.
_RULED = box.Box("    \n    \n -- \n    \n    \n    \n    \n    \n", ascii=True)
_MAIN_MEASURES = ("delay", "delivered_delay", "goodput", "delivery_ratio")
_LEGEND = (
    "Each cell is a mean with its 95 % confidence interval. A change is from the reference on the "
    "same scenarios. Delay is in slots, and counts an undelivered packet as a whole episode. "
    "Goodput is in packets per slot."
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


def summary(tables: dict[str, Table], columns: int) -> str:
    """Format an evaluation's tables to fit `columns`, with the main measures first."""
    main = [column_titles(MEASURES[name]) for name in _MAIN_MEASURES]
    sections = []
    for title, table in tables.items():
        heading = table[0]
        groups = [[heading.index(each) for each in pair if each in heading] for pair in main]
        for place in sorted({*range(2, len(heading))}.difference(*groups)):
            if heading[place].startswith(f"{heading[place - 1]}, ") and place - 1 in groups[-1]:
                groups[-1].append(place)  # a measure's change
            else:
                groups.append([place])
        shown = (drawn(part, columns) for part in parts(table, [*groups, [1]], columns))
        sections += [paragraph(title, columns), *shown]
    return "\n".join([*sections, paragraph(_LEGEND, columns)])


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


def _widths(table: Table, columns: int) -> list[int]:
    """Return each column's width. A long heading wraps between words, a long name anywhere."""
    widths = [
        max(map(cell_len, [*textwrap.wrap(heading, _HEADING_WIDTH), *cells]), default=1)
        for heading, *cells in zip(*table, strict=True)
    ]
    return [min(widths[0], columns // 3), *(min(each, columns // 2) for each in widths[1:])]


def drawn(table: Table, columns: int) -> str:
    """Format one table that fits the terminal as text."""
    heading, *body = ([" ".join(cell.split()) for cell in row] for row in table)
    shown = rich.table.Table(box=_RULED, show_edge=False, pad_edge=False)
    for place, size in enumerate(_widths(table, columns)):
        title = Text(heading[place])
        shown.add_column(title, justify="right" if place else "left", width=size, overflow="fold")
    for row in body:
        shown.add_row(*map(Text, row))
    output = io.StringIO()
    Console(file=output, width=columns, color_system=None, force_jupyter=False).print(shown)
    return "".join(f"{line.rstrip()}\n" for line in output.getvalue().splitlines())
