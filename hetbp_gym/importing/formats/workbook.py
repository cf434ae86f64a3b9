"""Excel workbooks: each sheet is a table."""

import io
import unicodedata
import warnings
import zipfile
from dataclasses import replace
from typing import Any

from hetbp_gym import checks
from hetbp_gym.importing.formats.contents import Contents
from hetbp_gym.importing.formats.grids import read_grid
from hetbp_gym.importing.formats.misfits import Row
from hetbp_gym.importing.report import UnknownFormatError, some
from hetbp_gym.scenario import limits

_MOST_UNPACKED = 3 * limits.MAX_FILE_BYTES
_MOST_CELLS = 20 * limits.MAX_ROWS
_NOT_A_WORKBOOK = (
    "this is a ZIP archive, but not an .xlsx workbook; unpack it, or if it is another kind of "
    "spreadsheet, save each sheet as CSV"
)


def read_workbook(data: bytes, contents: Contents) -> None:
    """Read each worksheet as a table, and report those that are not recognised."""
    contents.form = "a workbook"
    for title, rows in _worksheets(data, contents).items():
        own = replace(contents, form=contents.form)  # its lists are shared, and its kind is not
        try:
            read_grid(rows, "", own, f"sheet {title}")
        except UnknownFormatError as error:
            first = some(cell for cell in rows[0][1] if cell != "")
            contents.left_out.append(f"the sheet {title} ({first}): {str(error).split('. ')[0]}")
            contents.unknown[f"the sheet {title}"] = [cells for _, cells in rows]
    if not contents.sheets:
        raise UnknownFormatError(
            f"no sheet is a table of devices or links: {'; '.join(contents.left_out)}"
        )


def _worksheets(data: bytes, contents: Contents) -> dict[str, list[Row]]:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            sizes = {entry.filename: entry.file_size for entry in archive.infolist()}
    except zipfile.BadZipFile:
        sizes = {}
    if "xl/workbook.xml" not in sizes:
        raise ValueError(_NOT_A_WORKBOOK)
    checks.whole("the workbook's unpacked size in bytes", sum(sizes.values()), 0, _MOST_UNPACKED)
    try:
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions that it skips
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            sheets = {sheet.title: _rows(sheet, contents) for sheet in book.worksheets}
    except ValueError:
        raise
    except Exception as error:  # openpyxl raises whatever the damage leads to
        raise ValueError(f"the workbook is damaged ({type(error).__name__}: {error})") from None
    return {title: rows for title, rows in sheets.items() if rows}


def _rows(sheet: Any, contents: Contents) -> list[Row]:
    sheet.reset_dimensions()  # some programs write a wrong size, which would cut rows off
    rows, cells_read = [], 0
    for line, values in enumerate(contents.progress(sheet.values, f"Reading {sheet.title}"), 1):
        cells = [_cell(value) for value in values]
        cells_read += len(cells)
        while cells and cells[-1] == "":
            cells.pop()
        if cells:
            rows.append((line, cells))
        if len(rows) > limits.MAX_ROWS or cells_read > _MOST_CELLS:
            raise ValueError(
                f"the sheet {sheet.title} exceeds the limit of {limits.MAX_ROWS:,} rows or "
                f"{_MOST_CELLS:,} cells"
            )
    width = max((len(cells) for _, cells in rows), default=0)
    return [(line, cells + [""] * (width - len(cells))) for line, cells in rows]


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        return unicodedata.normalize("NFC", value).strip()
    return "" if value is None else value
