"""Infers the columns of a table without a header, or asks the user if that is ambiguous."""

from collections.abc import Iterator
from typing import Any

from hetbp_gym.importing.cells import as_name, is_number, is_numeric, plain_name
from hetbp_gym.importing.formats import traces
from hetbp_gym.importing.formats.contents import Contents, hinted, value_column
from hetbp_gym.importing.formats.misfits import BareRows, Row
from hetbp_gym.importing.report import UnknownFormatError, some
from hetbp_gym.importing.sheet import ALIASES

WIDEST_LIST = 8  # columns
_NO_HEADER = (
    "found no header row with known columns. Links and flows need source and target; devices "
    "need id, with x and y or latitude and longitude. A matrix must be square, and --columns "
    "names the columns of a table without a header"
)
_DBM = (-130, -20)  # the range of received signal strengths


def stated_names(rows: list[Row], contents: Contents) -> list[str] | None:
    """The names in `--columns`, or None if the table is too narrow or of another kind."""
    names = (contents.options.columns or "").replace(",", " ").split()
    if not names or len(names) > max(len(cells) for _, cells in rows) or contents.is_matrix:
        return None
    if contents.kind not in (None, *_kinds_with(names)):
        return None
    contents.options.use("columns")
    return names


def without_preamble(rows: list[Row], columns_are_named: bool, contents: Contents) -> list[Row]:
    """The rows without the first one, if that clearly holds counts or bounds."""
    first = [cell for cell in rows[0][1] if cell != ""]
    if not all(map(is_numeric, first)) or (len(first) > WIDEST_LIST and not columns_are_named):
        return rows
    start = BareRows(rows[:2])
    if len(start.widths) == 1 and not start.is_apart(0):  # saves a pass over a long list
        return rows
    bare = BareRows(rows)
    if not bare.starts_with_preamble(columns_are_named):
        return rows
    contents.left_out.append(f"{bare.quoted(0)}, the first line, which holds counts or bounds")
    return rows[1:]


def stated_header(names: list[str], rows: list[Row], contents: Contents) -> list[str]:
    """The header that `--columns` gives, with a warning for the first row that may not fit."""
    bare = BareRows(rows)
    misfit = next(bare.of_any_list(), None)
    if misfit is None and names[:2] == ["source", "target"]:
        misfit = next(bare.of_links(), None)
    elif misfit is None and "time" in names and "id" in names:
        misfit = next(bare.of_bounds(names.index("id")), None)
    elif misfit is None and names[0] == "-":
        misfit = next(bare.of_skipped_keywords(), None)
    elif misfit is None and "x" in names:
        misfit = next(bare.of_devices(), None)
    if misfit:
        contents.warnings.append(f"{misfit}; it is read as --columns says")
    return _adopted(names, rows, contents)


def _refuse(misfits: Iterator[str], names: str) -> None:
    if misfit := next(misfits, None):
        raise UnknownFormatError(
            f"{misfit}. Without a header, all rows must fit one reading. If they do, add a header "
            f'row, or name their columns, as in --columns "{names}" or, to skip the first, '
            '--columns "- source target". Otherwise delete counts and keywords, and give devices, '
            "links and flows in separate files, with one on each row"
        )


def _kinds_with(names: list[str]) -> tuple[str, ...]:
    has_ends = not set(map(plain_name, names)).isdisjoint(ALIASES["source"])
    return ("links", "flows", "conflicts") if has_ends else ("devices",)


def _adopted(names: list[str], rows: list[Row], contents: Contents) -> list[str]:
    contents.form += f", without a header, as {' '.join(names)} (--columns, --matrix)"
    names = names + ["-"] * (max(len(cells) for _, cells in rows) - len(names))
    return [f"number {index}" if name == "-" else name for index, name in enumerate(names, 1)]


def _trace_header(rows: list[Row], contents: Contents, hints: set[str]) -> list[str] | None:
    """The header of the trace that the rows certainly are, or None if they are no trace.

    If they only might be a trace, a `ValueError` asks the user.
    """
    if contents.kind not in (None, "devices") or hints & {"flows", "conflicts"}:
        return None
    found = traces.readings([cells for _, cells in rows])
    if contents.kind == "devices" or "devices" in hints:
        found = [each for each in found if "source" not in each.names]
    elif "contacts" in hints:
        found = [each._replace(certain="stop" in each.names or each.certain) for each in found]
    certain = [each for each in found if each.certain]
    if len(certain) == 1:
        return certain[0].names.split()
    if "links" in hints:
        found = [each for each in found if each.names != "source target start stop"]
    if found:
        choices = " or ".join(map(_flags, certain or found))
        raise ValueError(
            f"without a header, the rows from row {rows[0][0]} on could be a trace over time, or a "
            f'plain list; say which with {choices}, or else --columns "source target rate" or '
            '--columns "id x y"'
        )
    return None


def _flags(reading: traces.Reading) -> str:
    are_sightings = {*reading.names.split()} == {"source", "target", "time"}
    return f'--columns "{reading.names}"' + (" --replay" if are_sightings else "")


def guessed_header(
    rows: list[Row], titles: list[Row], separator: str, contents: Contents, name: str
) -> list[str]:
    """The one header that fits every row.

    Raises:
        ValueError: If several headers fit, or none. The message says how to resolve that.
    """
    width = max(len(cells) for _, cells in rows)
    if width < 2 or width > WIDEST_LIST:
        raise UnknownFormatError(f"{_NO_HEADER}. Row {rows[0][0]} is {some(rows[0][1])}")
    for _, cells in rows:  # numpy.savetxt writes the device 1 as 1.000000000000000000e+00
        cells[:2] = map(_plain_whole, cells[:2])
    columns = [[cells[i] for _, cells in rows if i < len(cells)] for i in range(width)]
    numeric = [all(map(is_numeric, set(column))) for column in columns]
    below = [len(each) > 1 and all(map(is_numeric, set(each[1:]))) for each in columns]
    has_header = any(rest and not whole for rest, whole in zip(below, numeric, strict=True))
    hints, bare = hinted(name), BareRows(rows)
    trusted = separator == " " or all(numeric) or contents.kind is not None
    is_a_list = not has_header and trusted and (contents.kind is not None or all(numeric[2:]))
    if is_a_list or min(bare.widths) < 2:
        _refuse(bare.of_any_list(titles), "source target rate" if width > 2 else "source target")
    if not has_header and (names := _trace_header(rows, contents, hints)):
        _refuse(bare.of_trace(names), " ".join(names))
        contents.kind = _kinds_with(names)[0]
        return _adopted(names, rows, contents)
    if not is_a_list:
        raise UnknownFormatError(f"{_NO_HEADER}. Row {rows[0][0]} is {some(rows[0][1])}")
    kind = contents.kind or _kind_without_header(columns, numeric, hints, rows[0][0])
    if kind == "devices":
        is_known = contents.kind is not None or kind in hints
        header = ["id", "x", "y"] if width > 2 and _are_ids(columns[0], numeric[0]) else ["x", "y"]
        _refuse(bare.of_devices(could_be_links=not is_known), " ".join(header))
    else:
        header = ["source", "target", "rate"][:width]
    if kind == "links":
        _refuse(bare.of_links(), " ".join(header))
        contents.warnings += [
            f"{misfit}; it is read as a device, and --columns can skip it with a -"
            for misfit in bare.of_star()
        ]
        header[2:] = [value_column(contents, "the numbers in column 3") for _ in header[2:]]
    ends = [*columns[0], *columns[1]]
    if (
        kind != "devices"
        and not numeric[0]
        and len(rows) > 2
        and {ends.count(c) for c in rows[0][1][:2]} == {1}
    ):
        contents.warnings.append(
            f"its first row, {some(rows[0][1])}, is read as two devices; if it is a header, "
            "name the columns source and target"
        )
    contents.kind = contents.kind or kind
    return _adopted(header, rows, contents)


def _plain_whole(cell: Any) -> Any:
    if (
        isinstance(cell, str)
        and "e+" in cell.lower()
        and is_number(cell)
        and float(cell).is_integer()
    ):
        return str(int(float(cell)))
    return cell


def _is_fraction(cell: Any) -> bool:
    return is_numeric(cell) and not float(str(cell).replace(",", ".")).is_integer()


def _are_ids(column: list[Any], numeric: bool) -> bool:
    """Whether the first column of a list of positions holds names, rather than x."""
    if not numeric:
        return True
    if any(map(_is_fraction, column)) or len(set(column)) < len(column):
        return False
    numbers = [float(str(cell).replace(",", ".")) for cell in column]
    if numbers == sorted(numbers) or max(numbers) <= len(numbers):
        return True
    raise ValueError(
        'these rows could be `id x y` or `x y z`; say which with --columns "id x y" or '
        '--columns "x y z"'
    )


def _kind_without_header(
    columns: list[list[Any]], numeric: list[bool], hints: set[str], line: int
) -> str:
    first, second = ([as_name(cell) for cell in column] for column in columns[:2])
    could_be_devices = all(numeric[-2:]) and (len(columns) == 2 or len(set(first)) == len(first))
    for kind in ("flows", "conflicts", "links"):
        if kind in hints and "devices" not in hints:
            return kind
    if all(numeric) and ("devices" in hints or any(map(_is_fraction, set(first)))):
        return "devices"
    if not could_be_devices or not numeric[1]:
        return "links"
    if "devices" in hints or not all(name.isdigit() for name in second):
        return "devices"
    if len(columns) == 2:
        if numeric[0] and not all(name.isdigit() for name in first):
            return "devices"
        if not numeric[0] or len(first) < 3 or len({*first, *second}) < 1.6 * len(first):
            return "links"
        raise _either(line, "source target", "x y")  # as links, they would hardly join up
    if not any(map(is_numeric, first)):
        return "devices"
    known = set(first)
    shared = sum(name in known for name in second) / len(second)
    unlike_a_star = shared == 0 and 2 * len(set(second)) > len(second) > 1
    are_dbm = all(is_number(cell) and _DBM[0] <= float(cell) <= _DBM[1] for cell in columns[2])
    if any(a == b for a, b in zip(first, second, strict=True)) or (unlike_a_star and not are_dbm):
        return "devices"
    if shared * len(second) >= len(second) - 1:  # a chain, a ring or a tree
        return "links"
    raise _either(line, "source target rate", "id x y")


def _either(line: int, links: str, devices: str) -> ValueError:
    return ValueError(
        f"without a header, the rows from row {line} on could be `{links}` or `{devices}`; say "
        "which with --links FILE or --devices FILE"
    )
