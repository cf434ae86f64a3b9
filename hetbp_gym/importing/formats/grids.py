"""Converts rows of cells to a sheet, whether they are a table, a matrix or a bare list."""

from collections.abc import Sequence

from hetbp_gym.importing.cells import plain_name
from hetbp_gym.importing.formats import headerless, matrices
from hetbp_gym.importing.formats.contents import Contents, hinted, kind_of
from hetbp_gym.importing.formats.misfits import Row
from hetbp_gym.importing.report import UnknownFormatError, count, some
from hetbp_gym.importing.sheet import ALIASES, NUMERIC, Sheet
from hetbp_gym.scenario import limits

HEADER_WITHIN_ROWS = 50
# The columns that make a header, the most telling first.
HEADERS = (("source", "target"), ("x", "y"), ("latitude", "longitude"), ("id",))


def header_among(rows: Sequence[Row], needed: tuple[str, ...]) -> int | None:
    """The index of the first row that names all the `needed` columns, or None."""
    for index, (_, cells) in enumerate(rows[:HEADER_WITHIN_ROWS]):
        names = {plain_name(cell) for cell in cells if isinstance(cell, str)}
        if all(names.intersection(ALIASES[key]) for key in needed):
            return index
    return None


def read_grid(rows: list[Row], separator: str, contents: Contents, part: str = "") -> None:
    """Read the rows into a sheet of `contents`.

    `separator` is "" for a worksheet, and " " for any white space. `part` names the worksheet.
    """
    if len(rows) > 2 and str(rows[-1][1][0]).casefold().rstrip(":") in ("total", "sum"):
        contents.left_out.append(f"row {rows[-1][0]}, which holds totals")
        rows = rows[:-1]
    titles = next((index for index, (_, cells) in enumerate(rows) if set(cells[1:]) - {""}), 0)
    start = next((i for each in HEADERS if (i := header_among(rows, each)) is not None), None)
    body, name, layout = _trimmed(rows[titles:]), part or contents.name, ""
    # --columns is for the lists of an import, and not for a traffic matrix beside them.
    is_traffic = len(body) > 3 and "flows" in hinted(name) and matrices.is_square(body)
    stated = headerless.stated_names(body, contents) if start is None and not is_traffic else None
    if start is None and not matrices.top_labels(body):
        body = headerless.without_preamble(body, bool(stated), contents)
    could_be_matrix = start is None or contents.is_matrix or matrices.top_labels(body)
    if not stated and could_be_matrix and matrices.is_matrix(body, contents, name):
        _leave_titles(rows[:titles], contents)
        matrices.read_matrix(body, separator, contents, part)
        return
    if start is None:
        _leave_titles(rows[:titles], contents)
        if stated:
            header, layout = headerless.stated_header(stated, body, contents), "named"
        else:
            header = headerless.guessed_header(body, rows[:titles], separator, contents, name)
            # Three rows of three cells are an everyday list, unless no column names devices.
            is_square = matrices.is_square(body) and len(body) > (2 if header[0] == "x" else 3)
            layout = "square" if is_square and header[0] != "id" else "list"
    else:
        header = [str(cell) for cell in rows[start][1]]
        body = [row for row in rows[start + 1 :] if row[1] != rows[start][1]]
        _leave_titles(rows[:start], contents)
        if repeats := len(rows) - start - 1 - len(body):
            contents.left_out.append(f"{count(repeats, 'repeat')} of the header")
    sheet = _under(header, body, separator, contents, part)
    sheet.kind, sheet.layout = contents.kind or kind_of(sheet, [part, contents.name]), layout
    if sheet.kind != "devices" and not sheet.has("source", "target"):
        raise ValueError(f"a table of {sheet.kind} needs the columns source and target")
    if not body:
        raise UnknownFormatError(f"the table of {sheet.kind} has a header and no rows")
    contents.sheets.append(sheet)


def _leave_titles(rows: list[Row], contents: Contents) -> None:
    if rows:
        titles = some(" ".join(filter(None, map(str, cells))) for _, cells in rows)
        contents.left_out.append(f"{count(len(rows), 'row')} above the table ({titles})")


def _under(
    header: list[str], body: list[Row], separator: str, contents: Contents, part: str
) -> Sheet:
    """The sheet with the rows of `body` under the column names of `header`."""
    names = [name or f"number {index + 1}, which has no name" for index, name in enumerate(header)]
    plain = list(map(plain_name, names))
    for line, cells in body:
        if len(cells) > len(names) and any(cell != "" for cell in cells[len(names) :]):
            raise ValueError(
                f"row {line} has more cells than the header; put quotes around a value that holds "
                f"{separator!r}, such as a number with a decimal comma"
            )
    sheet = Sheet("", {}, [line for line, _ in body], part, is_table=True)
    for index, name in enumerate(contents.progress(names, "Reading columns")):
        column = {r: c[index] for r, (_, c) in enumerate(body) if index < len(c) and c[index] != ""}
        sheet.columns[f"{name} ({index + 1})" if name in sheet.columns else name] = column
    numeric = (
        *NUMERIC,
        "on_slots",
        "off_slots",
        "deadline",
        "priority",
        contents.options.rate_column or "rate",
    )
    for name in (name for key in (*ALIASES, *numeric) for name in sheet.names_of(key)):
        if plain.count(plain_name(name)) > 1:
            raise ValueError(f"two columns are named {name!r}; keep one")
    numbers = (cell for key in set(numeric) for cell in sheet.peek(key).values())
    sheet.numerals = contents.numerals(numbers, separator)
    return sheet


def _trimmed(rows: list[Row]) -> list[Row]:
    """The rows without their last column, if that is empty in all of them."""
    if len(rows) <= limits.MAX_DEVICES + 1 and all(
        len(cells) > 1 and cells[-1] == "" for _, cells in rows
    ):
        return [(line, cells[:-1]) for line, cells in rows]
    return rows
