"""Tells tables of links, flows and conflicts apart, since all three have the same columns."""

import re
from collections.abc import Iterable
from pathlib import Path

from hetbp_gym.importing.formats.contents import hinted
from hetbp_gym.importing.formats.matrices import either_matrix_or_list
from hetbp_gym.importing.report import ImportReport, count
from hetbp_gym.importing.sheet import Sheet
from hetbp_gym.scenario import text

_WORD_BREAK = re.compile(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])")


def all_words(file: str) -> str:
    """The words of a file's name, including its extension and the parts of camel case."""
    return _WORD_BREAK.sub(" ", Path(file).name)


def names_traffic(file: str) -> bool:
    """Whether any word of the file's name suggests flows or conflicts, and none suggests links."""
    hints = hinted(all_words(file))
    return bool(hints & {"flows", "conflicts"}) and not hints & {"links", "contacts", "devices"}


def check_roles(sheets: list[Sheet], report: ImportReport) -> None:
    """Ask or warn if a table that was read as links could be the network's traffic instead.

    Raises:
        ValueError: If such a table has no header.
    """
    links = [sheet for sheet in sheets if sheet.kind == "links"]
    ends = {sheet: _names(sheet, ("source", "target")) for sheet in links if len(sheets) > 1}
    undecided = [sheet for sheet in links if not _is_clearly_links(sheet)]
    warned = False
    for sheet in reversed(sheets):
        if sheet not in undecided and not sheet.layout:
            continue
        devices = set().union(*(names for other, names in ends.items() if other is not sheet))
        if sheet.layout == "square" and len(sheet) == len(devices):
            with text.naming(sheet.file):
                raise either_matrix_or_list(sheet.lines[0], _matrix_flags(sheet))
        if sheet.kind != "links" and 0 < sheet.unlabelled_size < len(devices):
            report.warnings.append(
                f"{sheet.file}: the matrix has {count(sheet.unlabelled_size, 'row')} and no "
                f"labels, so it is taken to be of the first of {len(devices):,} numbered devices"
            )
        if _could_be_demands(sheet, devices):
            raise ValueError(
                f"{sheet.file}: without a header, the rows from row {sheet.lines[0]} on could be "
                "`id x y` or `source target rate`; say which with --devices FILE or --flows FILE"
            )
        if sheet not in undecided:
            continue
        if devices and (sheet.layout == "matrix" or ends[sheet] <= devices):
            question = _question(sheet)
            has_amounts = sheet.layout == "matrix" or len(sheet.columns) > 2
            is_guessed = sheet.layout not in ("", "named")
            if is_guessed and has_amounts and not any(each.is_stated for each in links):
                raise ValueError(question)
            report.warnings += [] if warned else [f"{question}. They are read as links"]
            warned = True
        elif names_traffic(sheet.file):
            report.warnings.append(
                f"{sheet.file} is read as links, although its name suggests otherwise; for "
                "traffic, give it as --flows FILE beside the network"
            )


def _names(sheet: Sheet, keys: Iterable[str]) -> set[str]:
    return {str(cell) for key in keys for cell in sheet.peek(key).values()}


def _could_be_demands(sheet: Sheet, devices: set[str]) -> bool:
    """Whether rows that were guessed to be `id x y` could be `source target rate`."""
    if sheet.kind != "devices" or sheet.layout != "list" or sheet.is_stated:
        return False
    ids = _names(sheet, ["id"])
    return bool(ids) and ids < devices and _names(sheet, ["x"]) <= devices - ids


def _is_clearly_links(sheet: Sheet) -> bool:
    hints = hinted(f"{sheet.part} {all_words(sheet.file)}")
    marks = ("modality", "quality", "time", "begin")
    is_a_graph = bool(sheet.part) and not sheet.is_table
    return sheet.is_stated or is_a_graph or "links" in hints or any(map(sheet.has, marks))


def _matrix_flags(sheet: Sheet) -> str:
    return f"--{'conflicts' if sheet.kind == 'conflicts' else 'flows'} FILE --matrix FILE"


def _question(sheet: Sheet) -> str:
    where = ", ".join(filter(None, (sheet.file, sheet.part)))
    flag = " --matrix FILE" if sheet.layout == "matrix" else ""
    answer = (
        f"--flows FILE{flag}, --conflicts FILE{flag} or --links FILE{flag}"
        if not sheet.part
        else "the word flows, conflicts or links in the sheet's name"
    )
    first = sheet.lines[0] if len(sheet) else 1
    return (
        f"{where}: another table has links already, so the rows from row {first} on could be "
        f"traffic, conflicts or further links; say which with {answer}"
    )
