"""Tells a matrix from a square list, and reads it as links, traffic or conflicts."""

from typing import Any

from hetbp_gym import checks
from hetbp_gym.importing.cells import MISSING, as_name, is_numeric
from hetbp_gym.importing.formats.contents import Contents, hinted, value_column
from hetbp_gym.importing.formats.headerless import WIDEST_LIST
from hetbp_gym.importing.formats.misfits import BareRows, Row
from hetbp_gym.importing.report import count
from hetbp_gym.importing.sheet import Sheet
from hetbp_gym.scenario import limits


def _entry(cell: Any) -> Any:
    """A matrix's entry as a number, if it is one. A missing or infinite entry becomes 0."""
    if str(cell).casefold() in (*MISSING, "inf"):
        return 0
    return float(str(cell).replace(",", ".")) if is_numeric(cell) else cell


class _Square:
    """The properties of a square table that suggest a matrix or a list.

    `hollow` means a zero diagonal, `full` as many non-zero entries as there are places off the
    diagonal, and `mirrored` symmetry. `could_be_pairs` says that the first two columns could be the
    ends of links.
    """

    def __init__(self, rows: list[list[Any]]) -> None:
        values = [[_entry(cell) for cell in cells] for cells in rows]
        diagonal = [row[index] for index, row in enumerate(values)]
        self.hollow = not any(diagonal)
        self.full = sum(value != 0 for row in values for value in row) == len(rows) ** 2 - len(rows)
        self.mirrored = values == [list(column) for column in zip(*values, strict=True)]
        self.binary = {value for row in values for value in row} <= {0, 1}
        self.could_be_pairs = (len(rows) < 4 or len(set(diagonal)) > 1) and all(
            row[0] != row[1] and all(isinstance(end, str) or end % 1 == 0 for end in row[:2])
            for row in values
        )


def top_labels(rows: list[Row]) -> list[str] | None:
    """The device of each column, if the first row and the first column name the same ones."""
    if len(rows) > limits.MAX_DEVICES + 1:
        return None
    labels = {str(cells[0]).casefold(): as_name(cells[0]) for _, cells in rows[1:]}
    top = [str(cell).casefold() for cell in rows[0][1]]
    top = top[len(top) == len(labels) + 1 and not is_numeric(top[0]) :]
    square = len(rows) == len(labels) + 1 > 2 and len(rows[1][1]) == len(rows)
    return [labels[name] for name in top] if square and sorted(top) == sorted(labels) else None


def is_square(rows: list[Row]) -> bool:
    """Whether there are as many rows as cells in each, with numbers in the first and the last."""
    if len(rows) < 2 or any(len(cells) != len(rows) for _, cells in rows):
        return False
    return all(not isinstance(_entry(cell), str) for cell in rows[0][1] + rows[-1][1])


def is_matrix(rows: list[Row], contents: Contents, name: str) -> bool:
    """Whether the rows are a matrix. If a list is as likely, a `ValueError` asks the user."""
    kind, size = contents.kind, len(rows)
    if kind == "devices" and not contents.is_matrix:
        return False
    if contents.is_matrix or top_labels(rows):
        return True
    hints = hinted(name) if kind is None else {kind}
    if "devices" not in hints:
        _check_labels(rows)
    if not is_square(rows):
        return False
    if "matrix" in hints or size > WIDEST_LIST:
        return True
    square = _Square([cells for _, cells in rows])
    if hints & {"flows", "conflicts"} and "links" not in hints:
        if size == 2:
            return square.hollow and (square.binary or "conflicts" not in hints)
        return square.hollow or not square.could_be_pairs or (size > 4 and kind is None)
    if "devices" in hints:
        return False
    if square.hollow and (square.mirrored or square.binary):
        return kind is None or size > 2
    if "links" in hints:
        if kind is not None and size > 3 and (square.hollow or not square.could_be_pairs):
            raise either_matrix_or_list(rows[0][0], "--links FILE --matrix FILE")
        return False
    if size > 4 and (square.mirrored or not square.could_be_pairs):
        return True
    if size == 4 and square.hollow:
        return True
    if size > 4 or (size > 2 and (square.mirrored or (square.hollow and square.full))):
        raise either_matrix_or_list(rows[0][0], "--matrix FILE")
    return False


def either_matrix_or_list(line: int, flags: str) -> ValueError:
    """The error for an ambiguous square table. `flags` would make it a matrix."""
    return ValueError(
        f"the rows from row {line} on form a square, so they could be a matrix or a list. For a "
        f"matrix, give {flags}. For a list, add a header row, such as `source target rate` or "
        "`id x y`, with a name for each column"
    )


def _inside_labels(cells: list[list[Any]]) -> list[list[Any]]:
    """The square that remains if the first row, the first column or both are labels."""
    first, width = [each[0] for each in cells], len(cells[0])
    if len(cells) > limits.MAX_DEVICES + 1 or any(len(each) != width for each in cells):
        return []
    numbered = ([*range(start, start + width - 1)] for start in (0, 1))
    if first == cells[0] and list(map(_entry, first[1:])) in numbered:
        return [each[1:] for each in cells[1:]]
    if len(cells) == width - 1 == len(set(first)):
        return [each[1:] for each in cells]
    return cells[1:] if len(cells) - 1 == width == len(set(cells[0])) else []


def _check_labels(rows: list[Row]) -> None:
    """Refuse a matrix whose labels would be taken for entries, or for a list's first column."""
    inner = _inside_labels([cells for _, cells in rows])
    if len(inner) < 3 or not any(_entry(cell) for each in inner for cell in each):
        return
    square = _Square(inner)
    if square.hollow and (square.mirrored or square.full or square.binary):
        raise ValueError(
            f"{BareRows(rows[:1]).quoted(0)} could begin a matrix with labels. If it does, label "
            "both its rows and its columns, with a word such as `id` in the corner. Otherwise "
            "give --matrix FILE for a matrix without labels, or --columns for a list"
        )


def read_matrix(rows: list[Row], separator: str, contents: Contents, part: str) -> None:
    """Read a matrix into a sheet with a row for each non-zero entry."""
    top = top_labels(rows)
    labelled = top is not None
    body = [(line, cells[labelled:]) for line, cells in rows[labelled:]]
    size = checks.whole("the number of devices", len(body), 0, limits.MAX_DEVICES)
    names = (
        [as_name(cells[0]) for _, cells in rows[1:]] if labelled else list(map(str, range(size)))
    )
    kind, diagonal = _kind_of_matrix(contents, part), 0
    sources, targets, values, lines = [], [], [], []
    for name, (line, cells) in zip(names, contents.progress(body, "Reading rows"), strict=True):
        if len(cells) != size and (separator or len(cells) > size):
            raise ValueError(f"row {line} has {len(cells)} entries, and the matrix has {size} rows")
        for other, cell in zip(top or names, cells, strict=False):
            if cell == "0" or _entry(cell) == 0:
                continue
            if name == other and kind != "links":
                diagonal += 1
                continue
            sources.append(name)
            targets.append(other)
            values.append(cell)
            lines.append(line)
        checks.whole("the number of links", len(lines), 0, limits.MAX_LINKS)
    columns = {"source": dict(enumerate(sources)), "target": dict(enumerate(targets))}
    numerals = contents.numerals(values, separator)
    sheet = Sheet(kind, columns, lines, part, True, numerals, layout="matrix")
    sheet.unlabelled_size = 0 if labelled else size
    if kind != "links":
        contents.form += f", a matrix of {kind}"
        columns["demand" if kind == "demands" else "rate"] = dict(enumerate(values))
        if diagonal:
            contents.left_out.append(
                f"the diagonal, with {count(diagonal, 'value')} from a device to itself"
            )
        contents.sheets.append(sheet)
        return
    contents.form += ", an adjacency matrix"
    if not all(_entry(value) == 1 and numerals.number(value) == 1 for value in set(values)):
        columns[value_column(contents, "the matrix's entries")] = dict(enumerate(values))
    if contents.options.rate is not None and any(_entry(value) == -1 for value in set(values)):
        contents.warnings.append(
            "entries of -1 are links under --rate; write 0 where there is none"
        )
    order = {name: place for place, name in enumerate(names)}
    directions = {order[a] < order[b] for a, b in zip(sources, targets, strict=True) if a != b}
    sheet.directed = len(directions) > 1
    if not sheet.directed:
        contents.assumed.append("the matrix is triangular, so each entry is a link both ways")
    contents.sheets += [Sheet.of_records("devices", [{"id": name} for name in names], part), sheet]


def _kind_of_matrix(contents: Contents, part: str) -> str:
    if contents.kind is not None:
        return contents.kind
    hints = hinted(part) & {"links", "conflicts", "flows"} or hinted(contents.name)
    kind = next((each for each in ("conflicts", "links", "flows") if each in hints), "links")
    return "demands" if kind == "flows" else kind
