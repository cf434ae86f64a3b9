"""Parses the names, numbers and truth values in a table's cells."""

import math
import re
from collections.abc import Iterable
from functools import lru_cache
from numbers import Real
from typing import Any

import numpy as np

MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-"}
_TRUTH = dict.fromkeys(("true", "yes", "y", "1"), True) | dict.fromkeys(
    ("false", "no", "n", "0", *MISSING), False
)
TIME_UNITS = {
    word: words[0]
    for words in (
        ("ns", "nsec", "nanos", "nanoseconds"),
        ("us", "μs", "usec", "micros", "microseconds"),
        ("ms", "msec", "millis", "milliseconds"),
        ("s", "sec", "secs", "seconds"),
        ("min", "mins", "minutes"),
        ("h", "hr", "hours"),
        ("days", "d", "day"),
    )
    for word in words
}

OPEN_END = re.compile(r"(?i)[-−]1([.,]0+)?|\+?(inf|infinity|∞)")  # in place of a time

_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # a decimal, or thousands
_PLAIN = re.compile(r"-?[0-9]{1,15}(\.[0-9]{1,30})?")
_NUMBER = {
    mark: re.compile(rf"[+-]?(\d*|[1-9]\d{{0,2}}([{other}]\d{{3}})+)([{mark}]\d*)?([eE][+-]?\d+)?")
    for mark, other in (".,", ",.")
}


@lru_cache(maxsize=4096)
def plain_name(name: str) -> str:
    """A column's name in lower case, without spaces, punctuation or a unit as in "x (m)"."""
    return re.sub(r"[\W_]+", "", re.sub(r"\s*[(\[](m|°|deg)[)\]]$", "", name)).casefold()


def as_name(value: Any) -> str:
    """The cell as a name. A whole number such as 11.0 becomes "11"."""
    if isinstance(value, str):
        return value.strip()
    if isinstance(value, bool | dict):
        raise ValueError(f"{value!r:.40} is not a name")
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def as_truth(value: Any) -> bool:
    """The cell as a Boolean, from words such as true, yes, no, 1 and 0."""
    if (word := str(value).casefold()) not in _TRUTH:
        raise ValueError(f"must be true or false, not {value!r:.40}")
    return _TRUTH[word]


def as_pair(value: Any) -> tuple[float, float, Any]:
    """A position's two coordinates, and its height as written, or None if it has none."""
    parts = value
    if isinstance(value, str):
        parts = re.split(r"[,\s]+", re.sub(r"(?i)^point ?z?", "", value).strip("()[]! "))
    if isinstance(parts, list | tuple | np.ndarray) and len(parts) in (2, 3):
        x, y = (Numerals(".").number(part) for part in parts[:2])
        if x is not None and y is not None:
            return x, y, parts[2] if len(parts) == 3 else None
    raise ValueError(f"must be two numbers, not {value!r:.40}")


def is_number(cell: Any) -> bool:
    """Whether the cell is a finite number, written with a decimal point if at all."""
    try:
        return not isinstance(cell, bool) and math.isfinite(float(cell))
    except (TypeError, ValueError, OverflowError):
        return False


def is_numeric(cell: Any) -> bool:
    """Whether the cell is a finite number, with a decimal point or a decimal comma."""
    return is_number(cell.replace(",", ".") if isinstance(cell, str) else cell)


class Numerals:
    """Reads numbers with a decimal point or a decimal comma.

    `mark` is the decimal mark, or None if it is unknown. `is_given` says that the mark is certain,
    so that the other one is not tried.
    """

    def __init__(self, mark: str | None, is_given: bool = True) -> None:
        self.mark, self.is_given = mark, is_given

    @classmethod
    def of(cls, cells: Iterable[Any], separator: str) -> "Numerals":
        """A reader with the mark that the unambiguous numbers in `cells` use, if they agree."""
        texts = {cell for cell in cells if isinstance(cell, str)}
        if separator != ";" and not any("," in cell or cell.count(".") > 1 for cell in texts):
            return cls(".", False)
        marks: set[str] = set()
        for cell in map(_tidy, texts):
            fitting = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)]
            marks.update(fitting if len(fitting) == 1 else ())
        return cls(marks.pop() if len(marks) == 1 else None, False)

    def number(self, value: Any) -> float | None:
        """The cell as a number, or None if it marks a missing value, such as "n/a"."""
        if not isinstance(value, str):
            if isinstance(value, Real) and is_number(value):
                return float(value)
            raise ValueError(f"must be a finite number, not {value!r:.40}")
        if self.mark == "." and _PLAIN.fullmatch(value):
            return float(value)
        cell = _tidy(value.strip())
        if cell.casefold() in MISSING:
            return None
        if self.mark is None and _EITHER.fullmatch(cell):
            raise ValueError(
                f"{cell!r} could be a decimal or thousands; say which with --decimal point "
                "or --decimal comma"
            )
        for mark in (self.mark or "") + ("" if self.is_given else ".,"):
            if _NUMBER[mark].fullmatch(cell) and re.search(r"\d", re.split("[eE]", cell)[0]):
                return float(cell.replace("," if mark == "." else ".", "").replace(",", "."))
        raise ValueError(f"must be a number without a unit, not {value!r:.40}")


def _tidy(cell: str) -> str:
    """The cell without the spaces or apostrophes that group thousands, and with a plain minus."""
    return re.sub(r"(?<=\d)[\s'’](?=\d{3}(?!\d))", "", cell).replace("−", "-")
