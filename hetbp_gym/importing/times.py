"""Converts columns of times to seconds, whatever their unit or notation."""

import datetime as dt
import re
import unicodedata
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from hetbp_gym.checks import Array
from hetbp_gym.importing.cells import MISSING, TIME_UNITS, Numerals, is_number, plain_name
from hetbp_gym.importing.options import NetworkOptions
from hetbp_gym.importing.report import ImportReport
from hetbp_gym.importing.sheet import ALIASES, Sheet

_DAY = 86_400
_SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1, "min": 60, "h": 3600, "days": _DAY}
_EPOCHS = (6e8, 4.2e9)  # seconds since 1970, from 1989 to 2103
_DAY_NUMBERS = (32_874, 55_153)  # of a spreadsheet, from 1990 to 2050
_SIXTH_DECIMAL = 0.05  # seconds by which a day number is off, if it is cut there
_CLOCK = re.compile(r"(\d{1,4}):([0-5]\d):([0-5]\d(?:[.,]\d+)?)")
_WITH_UNIT = re.compile(r"([\d.,]+)\s*([^\W\d]+)")
_DIGITS_OF_A_DATE = re.compile(r"(?:19|20)\d\d[01]\d[0-3]\d([0-2]\d[0-5]\d(?:[0-5]\d)?)")


def take_seconds(
    sheet: Sheet, keys: tuple[str, ...], options: NetworkOptions, report: ImportReport
) -> list[dict[int, float]]:
    """Remove the columns of `keys`, and return each as seconds by row.

    Columns whose names give no unit are assumed to share one.
    """
    names = [plain_name(next(iter(sheet.names_of(key)), "")) for key in keys]
    columns = [sheet.take(key, partial(_moment, numerals=sheet.numerals)) for key in keys]
    units = [_named_unit(name, key) for name, key in zip(names, keys, strict=True)]
    bare = [[value for value, form in each.values() if form == "number"] for each in columns]
    if any(bare) and options.use("time_unit"):
        units = [options.time_unit] * len(keys)
    elif unnamed := [v for own, unit in zip(bare, units, strict=True) if not unit for v in own]:
        guess = _guessed_unit(np.array(unnamed), names[0], sheet.file, report)
        units = [unit or guess for unit in units]
    for unit in {unit: None for unit, own in zip(units, bare, strict=True) if own and unit != "s"}:
        report.assumed.append(f"{sheet.file}: times are in {unit} (--time-unit)")
    return [
        _in_seconds(column, unit or "s", sheet) for column, unit in zip(columns, units, strict=True)
    ]


def are_times(sheet: Sheet, key: str) -> bool:
    """Whether the column of `key` has values, and all of them can be read as times."""
    try:
        moments = [_moment(cell, sheet.numerals) for cell in sheet.peek(key).values()]
    except ValueError:
        return False
    return any(moments)


def origin_of(first: float, last: float) -> float:
    """The time of slot 0: zero, or `first` if over half of the episode would precede it."""
    return 0.0 if 0 <= first <= last - first else first


def in_slots(elapsed: Any, seconds: float) -> Any:
    """The elapsed seconds in slots, rounded to remove the error of subtracting large times."""
    return np.round(np.round(elapsed, 6 if seconds >= 1e-5 else 12) / seconds, 9)


def _moment(cell: Any, numerals: Numerals) -> tuple[float, str] | None:
    """The cell's value and its form, or None if it is missing.

    The form is "number" for a value in the column's unit, "seconds" for one that is already
    converted, or "clock" for the seconds since midnight.
    """
    if isinstance(cell, dt.timedelta):
        return cell.total_seconds(), "seconds"
    word = unicodedata.normalize("NFKC", str(cell)).strip()
    if word.casefold() in MISSING:
        return None
    if len(word) in (12, 14) and _DIGITS_OF_A_DATE.fullmatch(word):
        word = f"{word[:8]}T{word[8:]}"
    elif is_number(cell) and numerals.mark != ",":
        return float(cell), "number"
    elif clock := _CLOCK.fullmatch(word):
        hours, minutes, seconds = (float(part.replace(",", ".")) for part in clock.groups())
        return 3600 * hours + 60 * minutes + seconds, "clock"
    elif (own := _WITH_UNIT.fullmatch(word)) and (unit := TIME_UNITS.get(own[2].casefold())):
        return (numerals.number(own[1]) or 0.0) * _SECONDS[unit], "seconds"
    elif not word.strip("+-0123456789., '") and word.count("-") < 2 and word.count(".") < 2:
        return numerals.number(word) or 0.0, "number"
    with suppress(ValueError):
        moment = dt.datetime.fromisoformat(word.upper().replace("/", "-"))
        return moment.replace(tzinfo=moment.tzinfo or dt.UTC).timestamp(), "seconds"
    if is_number(cell):
        return float(cell), "number"
    raise ValueError(f"must be seconds, or as 2024-01-31T12:00:00, not {cell!r:.40}")


def _named_unit(name: str, key: str) -> str | None:
    """The unit in a column's name, as in `time_ms` and `start (min)`, or None."""
    name = name.removeprefix("properties")
    if name in ALIASES[key]:
        stems = [stem for stem in ALIASES[key] if stem != name and name.startswith(stem)]
        units = (TIME_UNITS.get(name.removeprefix(stem)) for stem in stems)
        return None if name == "ts" else next(filter(None, units), None)
    return None


def _guessed_unit(values: Array, name: str, file: str, report: ImportReport) -> str:
    """The unit of plain numbers, from their size: a Unix time, a day number or seconds."""
    low, high = values.min(), values.max()
    for unit in ("ms", "us", "ns"):
        if _EPOCHS[0] < low * _SECONDS[unit] and high * _SECONDS[unit] < _EPOCHS[1]:
            return unit
    if low < _DAY_NUMBERS[0] or high > _DAY_NUMBERS[1]:
        return "s"
    # Only a day number has many decimals that come to whole seconds.
    fine = np.unique(values[np.abs(values - values.round(4)) > 1e-9]) * _DAY
    if "date" in name or (len(fine) > 1 and np.abs(fine - fine.round()).max() < _SIXTH_DECIMAL):
        return "days"
    either = (
        f"times such as {low:.12g} could be seconds or a spreadsheet's day numbers; say which "
        "with --time-unit s or --time-unit days"
    )
    if 0 < high - low <= 31:
        raise ValueError(either)
    report.warnings.append(f"{file}: {either}. They are read as seconds")
    return "s"


def _in_seconds(column: dict[int, tuple[float, str]], unit: str, sheet: Sheet) -> dict[int, float]:
    seconds, clocks = {}, {}
    for row, (value, form) in column.items():
        if form == "clock":
            clocks[row] = value
        elif form == "number" and unit != "s":
            value *= _SECONDS[unit]
            if unit == "days" and abs(value - round(value, 0)) < _SIXTH_DECIMAL:
                value = round(value, 0)
        if abs(value) > 1e18:
            sheet.fault(row, f"the time {value:g} s is out of range")
        else:
            seconds[row] = value
    if clocks and sheet.has("date") and sheet.peek("date"):
        dates = sheet.take("date", partial(_moment, numerals=sheet.numerals))
        for row in clocks.keys() & dates.keys():
            seconds[row] += dates[row][0] * (_DAY if dates[row][1] == "number" else 1)
    elif clocks and (np.diff([*clocks.values()]) < -_DAY / 2).any():
        raise ValueError("the times of day seem to pass midnight; add a column named date")
    return seconds
