"""Text tables with any separator, title, comments and empty rows, and k7 link traces."""

import ast
import csv
import io
import re
from collections.abc import Iterator
from functools import partial
from itertools import islice, tee
from typing import Any

from hetbp_gym.importing.formats import grids
from hetbp_gym.importing.formats.contents import Contents, hinted
from hetbp_gym.importing.formats.misfits import Row
from hetbp_gym.importing.report import count, some
from hetbp_gym.importing.sheet import Sheet
from hetbp_gym.scenario import limits

_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
_COMMENT = re.compile(r"\s*(#|%|//)")
_WITH_DICT = re.compile(r"(\S+)\s+(\S+)\s+(\{.*\})\s*")


def read_table(content: str, contents: Contents) -> None:
    """Read a text table, or a NetworkX edge list, into a sheet of `contents`."""
    if max(content.count("\n"), content.count("\r")) > limits.MAX_ROWS:
        raise ValueError(f"the table has more rows than the limit of {limits.MAX_ROWS:,}")
    if _WITH_DICT.fullmatch(content.lstrip()[:10_000].splitlines()[0]):
        _read_networkx_edge_list(content, contents)
        return
    separator, header_line = _separator(content)
    contents.form = f"a table with {_SEPARATORS[separator]}"
    rows = list(contents.progress(_rows(content, separator), "Reading rows"))
    # Under a header, a name may well begin with such a sign, but not with it and a space.
    is_bare = separator == " " or header_line is None
    comments = {
        line: " ".join(cells)
        for line, cells in rows
        if line != header_line
        and cells[0][:1] in "#%/"
        and (sign := _COMMENT.match(cells[0]))
        and (is_bare or cells[0][sign.end() :][:1] == " " or not any(cells[1:]))
    }
    if spanning := [str(line) for line, cells in rows if "\n" in "".join(cells)]:
        contents.assumed.append(f"a quoted cell of row {some(spanning)} spans several lines")
    if comments:
        contents.left_out.append(
            f"{count(len(comments), 'comment')} ({some(comments.values(), 3)})"
        )
    rows = [(line, cells) for line, cells in rows if line not in comments]
    for line, cells in rows:
        if line == header_line and is_bare and _COMMENT.fullmatch(cells[0]):
            del cells[0]
    if not rows:
        raise ValueError("the file holds comments alone")
    grids.read_grid(rows, " " if separator == "\t" and header_line is None else separator, contents)
    _check_one_section({n: own for n, own in comments.items() if n < rows[-1][0]}, rows, contents)


def _check_one_section(comments: dict[int, str], rows: list[Row], contents: Contents) -> None:
    """Refuse a table in which a comment such as `# demands` begins rows of another kind."""
    kind = contents.sheets[-1].kind
    for line, comment in comments.items():
        others = hinted(comment) & {"flows", "conflicts", "devices"} - {kind}
        if others and kind == "links" and line > rows[0][0] and len(comment.split()) <= 3:
            raise ValueError(
                f"row {line} ({comment}) could begin a section of {min(others)}, or be a remark "
                "among links; move that section to a file of its own, or delete the remark"
            )


def read_k7(heading: dict[str, Any], rest: str, contents: Contents) -> None:
    """Read a k7 trace, given its first line of JSON and its table of directed measurements."""
    read_table("\n" + rest, contents)
    contents.form = "a k7 link trace"
    named = next((key for key in heading if key.casefold() == "channels"), None)
    channels = heading.pop(named) if named and isinstance(heading[named], list) else []
    contents.leave_keys(heading, " of its first line")
    for sheet in contents.sheets:
        sheet.directed, sheet.is_table, sheet.channels = True, False, channels


def _separator(content: str) -> tuple[str, int | None]:
    """The separator that reveals a header, and that header's line.

    Without a header, the result is the likeliest separator and None.
    """
    firsts: dict[str, list[Row]] = {}
    for separator in _SEPARATORS:
        rows = firsts[separator] = []
        try:
            rows.extend(islice(_rows(content, separator), grids.HEADER_WITHIN_ROWS))
        except ValueError:
            continue
    for needed in grids.HEADERS:
        for separator, rows in firsts.items():
            index = grids.header_among(rows, needed)
            if index is not None and _heads_its_rows(rows, index, separator):
                return separator, rows[index][0]
    for separator in ("\t", ";", " ", ",", "|"):
        widths = [len(cells) for _, cells in firsts[separator] if not _COMMENT.match(cells[0])]
        ends_in_comma = separator == " " and any(c[0].endswith(",") for _, c in firsts[" "])
        if widths and min(widths) > 1 and not ends_in_comma:
            return separator, None
    # A count or the name of a section may stand alone on its line.
    for separator in (",", "\t", ";", " "):
        if 2 * sum(len(cells) > 1 for _, cells in firsts[separator]) >= len(firsts[separator]):
            return separator, None
    return ",", None


def _heads_its_rows(rows: list[Row], index: int, separator: str) -> bool:
    """Whether the row is a header, and not a comment with words such as "from" and "to"."""
    if separator != " " or index + 1 == len(rows):
        return True
    body = [cells for _, cells in rows[index + 1 :] if not _COMMENT.match(cells[0])]
    header = rows[index][1]
    return not body or len(header) - bool(_COMMENT.fullmatch(header[0])) == max(map(len, body))


def _rows(content: str, separator: str) -> Iterator[Row]:
    """The non-empty rows, each with the number of the line on which it starts."""
    lines: Any = io.StringIO(content, newline=None)
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    lines, again = tee(lines)
    parse = partial(csv.reader, delimiter=separator, skipinitialspace=True)
    reader, start = parse(lines), 1
    try:
        for cells in reader:
            own = list(islice(again, reader.line_num + 1 - start))
            if len(own) > 1:
                _check_quotes(cells, separator, start, content)
                next(parse(own, strict=True))  # a quote that closes within a cell is a stray one
            stripped = [cell.strip().strip("\u200b\ufeff") for cell in cells]
            if any(stripped):
                yield start, stripped
            start = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"row {start}: {error}; is a quote left open?") from None


def _check_quotes(cells: list[str], separator: str, start: int, content: str) -> None:
    """Refuse a quoted cell that spans lines which look like rows of the table."""
    swallowed = [line for cell in cells for line in cell.split("\n")[1:] if line.strip()]
    like_rows = any(line.count(separator) >= max(1, len(cells) - 2) for line in swallowed)
    if like_rows or (swallowed and cells[-1].endswith("\n") and content.count('"') % 2):
        raise ValueError(
            f"row {start}: a quote is left open, and takes in the rows below; close or remove it"
        )


def _read_networkx_edge_list(content: str, contents: Contents) -> None:
    records: list[Any] = []
    for line in contents.progress(filter(str.strip, content.splitlines()), "Reading rows"):
        try:
            source, target, values = line.split(maxsplit=2)
            attributes = ast.literal_eval(values[:10_000])
            records.append({**attributes, "source": source, "target": target})
        except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            records.append(line)
    contents.form = "an edge list of NetworkX"
    contents.sheets.append(Sheet.of_records(contents.kind or "links", records))
