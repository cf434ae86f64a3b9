"""`Sheet`, the table into which every file format is converted.

Readers remove the cells that they use from a sheet. Whatever remains at the end is listed in the
report, so no input is ignored silently.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

from hetbp_gym import checks
from hetbp_gym.importing.cells import OPEN_END, TIME_UNITS, Numerals, as_name, plain_name
from hetbp_gym.importing.report import ImportReport, count, every
from hetbp_gym.scenario import limits

Value = TypeVar("Value")
Column = dict[int, Any]  # the cells that hold anything, by row

_ENDS = (
    ("source", "target"),
    ("src", "dst"),
    ("from", "to"),
    ("sourceid", "targetid"),
    ("node1", "node2"),
    ("nodea", "nodeb"),
    ("srcid", "dstid"),
    ("fromid", "toid"),
    ("fromnode", "tonode"),
    ("fromnodeid", "tonodeid"),
    ("sourcenode", "targetnode"),
    ("sender", "receiver"),
    ("u", "v"),
)


def _timed(*names: str) -> tuple[str, ...]:
    """The names, and each name with every time unit appended, as in `time_ms`."""
    return (*names, *(name + unit for name in names for unit in TIME_UNITS))


# The names under which files give each value, compared after `plain_name`.
ALIASES = {
    "id": ("id", "device", "node", "deviceid", "nodeid", "name"),
    "x": ("x", "xm", "easting"),
    "y": ("y", "ym", "northing"),
    "latitude": ("latitude", "lat"),
    "longitude": ("longitude", "lon", "lng", "long"),
    "pos": ("pos", "position"),
    "source": tuple(source for source, _ in _ENDS),
    "target": ("target", "dst", "to", "destination", "dest", *(target for _, target in _ENDS[3:])),
    "modality": ("modality", "band", "radio", "technology"),
    "quality": ("quality", "pdr"),
    "time": (*_timed("time", "datetime", "timestamp", "t", "ts", "epoch", "unixtime"), "date"),
    "begin": _timed("start", "begin", "starttime", "begintime", "tstart", "timestart", "up"),
    "end": _timed("stop", "end", "stoptime", "endtime", "tend", "tstop", "timeend", "down"),
    "duration": _timed("duration"),
    "state": ("state", "status", "event", "action"),
    "coordinates": ("coordinates", "coords", "coord", "location", "geometry", "wkt"),
    "packets": ("packets", "arrivals"),
    "demand": ("demand", "demandvalue", "value"),
    "deadline": ("deadline", "deadlineslots"),
}
NUMERIC = ("x", "y", "latitude", "longitude", "rate", "quality", "packets", "slot", "start", "stop")
_MAY_BE_NESTED = ("x", "y", "latitude", "longitude", "coordinates")
_RATE_LIKE = re.compile("capacity|bandwidth|speed|bps|bit|throughput|weight|cost", re.I)
_RATE_HINT = "; --rate-column and --rate-scale take rates from one"


@dataclass(eq=False)
class Sheet:
    """A table of one kind of record, stored by column.

    Methods take a `key`, such as "source", and find its column under any of the names in `ALIASES`.
    Rows are numbered from 0.
    """

    kind: str  # devices, links, flows, demands, conflicts, arrivals or link rates
    columns: dict[str, Column]
    lines: Sequence[int]  # each row's number in its file
    part: str = ""  # the worksheet or key, in a file with several tables
    is_table: bool = False  # in a table a bad row is an error; elsewhere it is skipped
    numerals: Numerals = field(default_factory=lambda: Numerals("."))
    directed: bool = False  # the default for links without a `directed` value
    is_map: bool = False  # a community map, whose links other than radio links are cables
    has_etx: bool = False  # a link's cost is its expected number of transmissions
    ends_are_listed: bool = False  # the file lists every device that its links may name
    channels: list[Any] | None = None  # the channels in the first line of a k7 trace
    # Without a header: "matrix", or a list that is "named" by --columns, "square" or just a "list".
    layout: str = ""
    unlabelled_size: int = 0  # the size of a matrix without labels
    is_stated: bool = False  # the user gave its kind
    file: str = ""
    labels: dict[int, str] = field(default_factory=dict)  # what to call a row in the report
    skipped: dict[int, str] = field(default_factory=dict)  # rows, each with the reason
    _forgone: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))

    @classmethod
    def of_records(
        cls, kind: str, records: Sequence[Any], part: str = "", **traits: Any
    ) -> "Sheet":
        """A sheet with a row for each mapping. Nested keys become columns `outer.inner`."""
        most = limits.MAX_DEVICES if kind == "devices" else limits.MAX_ROWS
        checks.whole(f"the number of {kind}", len(records), 0, most)
        columns: dict[str, Column] = defaultdict(dict)
        sheet = cls(kind, {}, range(1, len(records) + 1), part, **traits)
        for row, record in enumerate(records):
            if not isinstance(record, Mapping):
                sheet.fault(row, f"{record!r:.40} is not an object")
                continue
            for name, value in _flattened(record):
                columns[name][row] = value
        sheet.columns = dict(columns)
        return sheet

    def __len__(self) -> int:
        return len(self.lines)

    def rows(self) -> list[int]:
        """The numbers of the rows that have not been skipped."""
        return [row for row in range(len(self)) if row not in self.skipped]

    def names_of(self, key: str) -> list[str]:
        """The columns that may hold `key`, the likeliest first. A table uses only the first."""
        by_alias = defaultdict(list)
        for name in self.columns:
            parent, _, own = ("", "", name) if self.is_table else name.rpartition(".")
            nested = parent.casefold() == "properties" or key in _MAY_BE_NESTED
            for alias in {plain_name(name), plain_name(own if nested else name)}:
                by_alias[alias].append(name)
        aliases = dict.fromkeys(ALIASES.get(key, (plain_name(key),)))
        found = [name for alias in aliases for name in by_alias.get(alias, ())]
        return found[:1] if self.is_table else found

    def has(self, *keys: str) -> bool:
        """Whether there is a column for each of the keys."""
        return all(self.names_of(key) for key in keys)

    def peek(self, key: str) -> Column:
        """The cells of `key` by row, without removing them."""
        return {r: v for name in self.names_of(key)[::-1] for r, v in self.columns[name].items()}

    def take(
        self,
        key: str,
        parse: Callable[[Any], Value | None],
        rows: Collection[int] | None = None,
        forgo: str | None = None,
    ) -> dict[int, Value]:
        """Remove and parse the cells of `key`, in `rows` or in all rows.

        A cell that cannot be parsed is passed to `fault`, together with `forgo`.
        """
        taken: dict[int, Value] = {}
        for name in self.names_of(key):
            column = self.columns[name]
            for row in [r for r in column if (rows is None or r in rows) and r not in taken]:
                try:
                    if (value := parse(column.pop(row))) is not None:
                        taken[row] = value
                except ValueError as error:
                    subject = "" if str(error).startswith("the ") else f"{key} "
                    self.fault(row, f"{subject}{error}", forgo)
        return taken

    def names(self, key: str, required: bool = False) -> dict[int, str]:
        """Remove the cells of `key`, and return them as names by row."""
        found = self.take(key, lambda value: as_name(value) or None)
        if required:
            self.require(key, found, "is empty; fill it in or delete the row")
        return found

    def numbers(
        self,
        key: str,
        low: float = 0.0,
        high: float = limits.MAX_RATE,
        rows: Collection[int] | None = None,
        whole: bool = False,
        forgo: str | None = None,
    ) -> dict[int, float]:
        """Remove the cells of `key`, and return them as numbers from `low` to `high` by row."""

        def parse(cell: Any) -> float | None:
            value = self.numerals.number(cell)
            if value is not None and whole and not (low <= value <= high and value.is_integer()):
                raise ValueError(
                    f"must be a whole number from {low:.0f} to {high:,}, not {value:g}"
                )
            if value is not None and not low <= value <= high:
                checks.number(f"the {key}", value, low, high)
            return value

        return self.take(key, parse, rows, forgo)

    def take_open_ends(self, key: str, but: Collection[int] = ()) -> set[int]:
        """Remove the cells of `key` that stand for "never", such as -1, and return their rows."""
        rows = {row for row, cell in self.peek(key).items() if OPEN_END.fullmatch(str(cell))}
        return set(self.take(key, str, rows.difference(but)))

    def require(
        self, key: str, found: Collection[int], what: str = "is missing; fill it in"
    ) -> None:
        """Call `fault` for each row that is not in `found`, since it lacks `key`."""
        for row in range(len(self)) if len(found) < len(self) else ():
            if row not in found and row not in self.skipped:
                self.fault(row, f"{key} {what}" if self.is_table else f"it has no {key}")

    def place(self, row: int) -> str:
        """The row's position in its file, such as "row 7" or "record 7"."""
        return f"{'row' if self.is_table else 'record'} {self.lines[row]}"

    def fault(self, row: int, reason: str, forgo: str | None = None) -> None:
        """Handle a bad value: raise a `ValueError` in a table, or else skip the record.

        With `forgo`, a noun such as "bad position", the record is kept and only that value is lost.
        """
        if self.is_table:
            raise ValueError(f"{_joined(self.part, self.place(row))}: {reason}")
        if forgo is None:
            self.skipped.setdefault(row, reason)
        else:
            self._forgone[forgo].append(f"{self.name_of_row(row)}: {reason}")

    def name_of_row(self, row: int) -> str:
        """What a message calls the row: its label if it has one, or else its position."""
        return self.labels.get(row) or self.place(row)

    def leftovers(self) -> Iterator[tuple[str, Column]]:
        """The name and cells of each column that still has unused cells."""
        return ((name, column) for name, column in self.columns.items() if column)

    def account(self, report: ImportReport) -> None:
        """Add the skipped records, lost values and unused columns to the report."""
        where = _joined(self.file, self.part)
        for lost, reasons in self._forgone.items():
            report.left_out.append(f"{where}: {count(len(reasons), lost)} ({_listed(reasons)})")
        if self.skipped:
            reasons = [f"{self.name_of_row(row)}: {why}" for row, why in self.skipped.items()]
            report.left_out.append(
                f"{where}: {count(len(reasons), 'bad record')} ({_listed(reasons)})"
            )
        if unread := [name for name, _ in self.leftovers()]:
            hint = (
                _RATE_HINT if self.kind == "links" and any(map(_RATE_LIKE.search, unread)) else ""
            )
            noun = "columns" if self.is_table else "keys"
            report.left_out.append(f"{where}: the {noun} {every(unread)}, which are not used{hint}")


def _joined(*places: str) -> str:
    return ", ".join(filter(None, places))


def _listed(reasons: list[str]) -> str:
    return "; ".join(reasons[:20]) + (f"; and {len(reasons) - 20:,} more" if reasons[20:] else "")


def _flattened(record: Mapping[Any, Any], prefix: str = "") -> Iterable[tuple[str, Any]]:
    for key, value in record.items():
        if isinstance(value, dict) and prefix.count(".") < 2:
            yield from _flattened(value, f"{prefix}{key}.")
        elif value is not None and not (isinstance(value, str) and not value):
            yield f"{prefix}{key}", value
