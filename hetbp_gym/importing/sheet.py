"""A CSV file as people save it: any separator, a title above the header, empty rows, and numbers
with a decimal point or a decimal comma."""

import csv
import io
import re
from collections.abc import Iterator
from contextlib import AbstractContextManager
from itertools import islice

from hetbp_gym.importing.draft import ALIASES, plain_name
from hetbp_gym.scenario import limits, text

_SEPARATORS = ",;\t|"
_HEADER_WITHIN_ROWS = 50
_KEY_COLUMNS = ({"source", "target"}, {"id", "x", "y"}, {"id", "latitude", "longitude"}, {"id"})
_NUMERIC = {*ALIASES} - {"id", "source", "target", "modality", "directed"}
_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-"}
_TRUTH = dict.fromkeys(("true", "yes", "y", "1"), True) | dict.fromkeys(
    ("false", "no", "n", "0"), False
)

_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # a decimal, or thousands
_NUMBER = {
    mark: re.compile(rf"[+-]?(\d*|[1-9]\d{{0,2}}([{other}]\d{{3}})+)([{mark}]\d*)?([eE][+-]?\d+)?")
    for mark, other in (".,", ",.")
}


class Table:
    """Columns go by the keys of `ALIASES`. `ignored` lists the others."""

    def __init__(self, content: str, rate_column: str | None, decimal: str | None) -> None:
        if max(content.count("\n"), content.count("\r")) > limits.MAX_ROWS:
            raise ValueError(f"the table has more rows than the limit of {limits.MAX_ROWS:,}")
        self.aliases = (
            ALIASES if rate_column is None else {**ALIASES, "rate": (plain_name(rate_column),)}
        )
        self.separator, header_line = self._find_header(content)
        header, *body = (row for row in _rows(content, self.separator) if row[0] >= header_line)
        self.columns = self._columns(header[1])
        for index in self.columns.values():
            if sum(plain_name(name) == plain_name(header[1][index]) for name in header[1]) > 1:
                raise ValueError(f"two columns are named {header[1][index]!r}; keep one")
        used = self.columns.values()
        self.ignored = [name for index, name in enumerate(header[1]) if name and index not in used]
        self.width = len(header[1])
        self.body = [(line, cells) for line, cells in body if cells != header[1]]
        self.mark = {"point": ".", "comma": ","}[decimal] if decimal else self._decimal_mark()
        self.mark_is_given = decimal is not None

    def _columns(self, header: list[str]) -> dict[str, int]:
        # A unit in brackets, as in "x (m)", is no part of a position's name.
        names = [plain_name(re.sub(r"\s*[(\[](m|°|deg)[)\]]$", "", name)) for name in header]
        return {
            key: names.index(found[0])
            for key, aliases in self.aliases.items()
            if (found := [alias for alias in aliases if alias in names])
        }

    def _find_header(self, content: str) -> tuple[str, int]:
        for needed in _KEY_COLUMNS:
            for separator in _SEPARATORS:
                try:
                    for line, cells in islice(_rows(content, separator), _HEADER_WITHIN_ROWS):
                        if needed <= self._columns(cells).keys():
                            return separator, line
                except ValueError:
                    continue
        raise ValueError(
            "found no header row with known columns. Links and flows need source and target; "
            "devices need id, with x and y or latitude and longitude. Separate them by commas, "
            "semicolons or tabs"
        )

    def _decimal_mark(self) -> str | None:
        """The mark that the table's clear numbers use, if they agree."""
        numeric = [index for key, index in self.columns.items() if key in _NUMERIC]
        cells = {cells[index] for _, cells in self.body for index in numeric if index < len(cells)}
        marks: set[str] = set()
        for cell in map(_tidy, cells):
            fitting = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)]
            marks.update(fitting if len(fitting) == 1 else ())
        if not marks and self.separator != ";" and not any("," in cell for cell in cells):
            return "."
        return marks.pop() if len(marks) == 1 else None

    def has(self, *keys: str) -> bool:
        return all(key in self.columns for key in keys)

    def __iter__(self) -> Iterator["Row"]:
        return (Row(self, line, cells) for line, cells in self.body)


class Row:
    def __init__(self, table: Table, line: int, cells: list[str]) -> None:
        self.table, self.line, self.cells = table, line, cells
        if any(cells[table.width :]):
            raise ValueError(
                f"row {line} has more cells than the header; put quotes around a value that holds "
                f"{table.separator!r}, such as a number with a decimal comma"
            )

    def named(self) -> AbstractContextManager[None]:
        """Errors within name this row."""
        return text.naming(f"row {self.line}")

    def text(self, key: str) -> str:
        index = self.table.columns.get(key)
        return self.cells[index] if index is not None and index < len(self.cells) else ""

    def required(self, key: str) -> str:
        if not self.text(key):
            raise ValueError(f"{key} is empty; fill it in or delete the row")
        return self.text(key)

    def truth(self, key: str) -> bool:
        cell = self.text(key).casefold()
        if cell not in _MISSING and cell not in _TRUTH:
            raise ValueError(f"{key} must be true or false, not {self.text(key)!r:.40}")
        return _TRUTH.get(cell, False)

    def number(self, key: str) -> float | None:
        cell, table = _tidy(self.text(key)), self.table
        if cell.casefold() in _MISSING:
            return None
        if table.mark is None and _EITHER.fullmatch(cell):
            raise ValueError(
                f"{key} {cell!r} could be a decimal or thousands; say which with --decimal point "
                "or --decimal comma"
            )
        for mark in (table.mark or "") + ("" if table.mark_is_given else ".,"):
            if _NUMBER[mark].fullmatch(cell) and re.search(r"\d", re.split("[eE]", cell)[0]):
                return float(cell.replace("," if mark == "." else ".", "").replace(",", "."))
        raise ValueError(f"{key} must be a number without a unit, not {self.text(key)!r:.40}")

    def whole(self, key: str, most: int) -> int | None:
        value = self.number(key)
        if value is not None and not (0 <= value <= most and value.is_integer()):
            raise ValueError(f"{key} must be a whole number from 0 to {most:,}, not {value:g}")
        return None if value is None else int(value)


def _tidy(cell: str) -> str:
    """Without the spaces or apostrophes that group thousands, and with a plain minus."""
    return re.sub(r"(?<=\d)[\s'’](?=\d{3}(?!\d))", "", cell).replace("−", "-")


def _rows(content: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    """The rows that hold anything, each with its line number."""
    reader = csv.reader(
        io.StringIO(content, newline=None), delimiter=separator, skipinitialspace=True
    )
    try:
        for cells in reader:
            stripped = [cell.strip().strip("\u200b\ufeff") for cell in cells]
            if any(stripped):
                yield reader.line_num, stripped
    except csv.Error as error:
        raise ValueError(f"row {reader.line_num}: {error}; is a quote left open?") from None
