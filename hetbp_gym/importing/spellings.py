"""Merges different spellings of a device's name where they certainly mean the same device."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable

from hetbp_gym.importing.cells import as_name
from hetbp_gym.importing.report import ImportReport, some
from hetbp_gym.importing.sheet import Column, Sheet

_WHOLE = re.compile(r"(-?\d+)[.,]0+")
_EXPONENT = re.compile(r"(?i)\d([.,]\d+)?e\+0\d")
_FRACTION = re.compile(r"-?\d+[.,]\d*[1-9]\d*")
_MAC = re.compile(r"(?i)([0-9a-f]{2}[:-]){5,7}[0-9a-f]{2}|([0-9a-f]{4}\.){2}[0-9a-f]{4}")
_BARE_MAC = re.compile(r"(?i)[0-9a-f]{12}|[0-9a-f]{16}")
_GAPS = {"nan", "null", "none", "n/a", "#n/a", "#ref!", "#name?", "#value!", "#div/0!"}
_WIDE = re.compile("[\u00a0\u3000\uff01-\uff9f]+")
_LEADING_ZEROS = re.compile(r"(?<![\d.])0+(?=\d)")


def loosely(name: str) -> str:
    """The name without case, spaces and leading zeros, for finding names that may be the same."""
    name = "".join(_certainly(name).casefold().split())
    return name if _BARE_MAC.fullmatch(name) else _LEADING_ZEROS.sub("", name)


def _certainly(name: str, whole_numbers: bool = True) -> str:
    """A normal form, which two names share only if they mean the same device."""
    name = _WIDE.sub(lambda wide: unicodedata.normalize("NFKC", wide[0]), name)
    if _MAC.fullmatch(name) or _BARE_MAC.fullmatch(name):
        return re.sub("[:.-]", "", name).lower()
    if _EXPONENT.fullmatch(name) and (number := float(name.replace(",", "."))).is_integer():
        return str(int(number))
    return whole[1] if whole_numbers and (whole := _WHOLE.fullmatch(name)) else name


def unify(sheets: list[Sheet], report: ImportReport) -> None:
    """Give each device one spelling in all sheets.

    The spelling in a list of devices is preferred, then the normal form, and then the first seen.
    """
    columns = [(sheet, column) for sheet in sheets for column in _naming_devices(sheet)]
    found = [_names(column) for _, column in columns]
    names = {name: None for own in found for name in own}
    if gaps := [name for name in names if name.casefold() in _GAPS]:
        report.warnings.append(f"{some(gaps)} is read as a device, and may be a missing name")
    # Beside 1.1 and 1.2, the name 1.0 is no whole number.
    whole_numbers = not any(map(_FRACTION.fullmatch, names))
    groups = defaultdict(list)
    for name in names:
        groups[_certainly(name, whole_numbers)].append(name)
    lists = [
        own
        for (sheet, _), own in zip(columns, found, strict=True)
        if sheet.kind == "devices" and not sheet.has("time")
    ]
    listed = {name for own in lists for name in own}
    mixed = any(key in own and len(own) > 1 and key.isdecimal() for key, own in groups.items())
    chosen: dict[str, str] = {}
    for key, own in groups.items():
        if len(own) > 1 and any(sum(name in each for name in own) > 1 for each in lists):
            continue  # one list has both, so they are two devices
        is_number = _WHOLE.fullmatch(own[0]) or _EXPONENT.fullmatch(own[0])
        plain = key if key in own or (mixed and is_number) else own[0]
        one = next((name for name in own if name in listed), plain)
        chosen |= {name: one for name in own if name != one}
    if not chosen:
        return
    for _, column in columns:
        for row, cell in column.items():
            if isinstance(cell, str | int | float) and not isinstance(cell, bool):
                column[row] = chosen.get(as_name(cell), cell)
    pairs = some(f"{name} is {one}" for name, one in chosen.items())
    report.assumed.append(f"names that differ in spelling alone are one device: {pairs}")


def _naming_devices(sheet: Sheet) -> Iterable[Column]:
    keys = ("id",) if sheet.kind == "devices" else ("source", "target")
    return (sheet.columns[name] for key in keys for name in sheet.names_of(key))


def _names(column: Column) -> dict[str, None]:
    cells = {cell: None for cell in column.values() if type(cell) in (str, int, float)}
    return dict.fromkeys(map(as_name, cells))
