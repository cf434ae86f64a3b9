"""What a format's reader extracts from one file, and helpers that the readers share."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from hetbp_gym.importing.cells import Numerals
from hetbp_gym.importing.draft import Stay, Track
from hetbp_gym.importing.options import NetworkOptions
from hetbp_gym.importing.report import Progress, every, no_progress
from hetbp_gym.importing.sheet import Sheet

_TYPES = {
    name.casefold(): name
    for name in (
        *("NetworkGraph", "NetworkCollection", "Feature", "FeatureCollection", "Point"),
        *("MultiPoint", "LineString", "MultiLineString", "GeometryCollection"),
    )
}
_WORDS = {
    "links": ("link", "links", "edge", "edges", "edgelist", "connections", "arcs"),
    "contacts": ("contact", "contacts", "encounters"),
    "conflicts": ("conflict", "conflicts", "interference"),
    "flows": ("flow", "flows", "traffic", "demand", "demands", "od", "tm"),
    "devices": ("pos", "positions", "coords", "coordinates", "locations", "sites", "xy", "devices"),
    "matrix": ("adj", "adjacency", "matrix"),
}


@dataclass
class Contents:
    """The sheets, movement and report lines from one file, which its reader fills in."""

    name: str  # of the file, without its folder and endings
    options: NetworkOptions
    kind: str | None = None  # the kind of its table, if the user gave one
    progress: Progress = no_progress
    is_matrix: bool = False  # the user gave it as --matrix
    form: str = ""  # such as "GraphML"
    sheets: list[Sheet] = field(default_factory=list)
    tracks: dict[str, Track] = field(default_factory=dict)
    stays: dict[str, Stay] = field(default_factory=dict)
    assumed: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)
    unknown: dict[str, Any] = field(default_factory=dict)  # parts left out, which may hide links

    def add_records(self, kind: str, records: Sequence[Any], part: str, **traits: Any) -> None:
        """Add the records as a sheet, unless there are none."""
        if records:
            self.sheets.append(Sheet.of_records(kind, records, part, **traits))

    def numerals(self, cells: Iterable[Any], separator: str) -> Numerals:
        """A number reader with the mark of `--decimal`, or else the one that the cells use."""
        if decimal := self.options.use("decimal"):
            return Numerals({"point": ".", "comma": ","}[decimal])
        return Numerals.of(cells, separator)

    def leave_keys(self, entries: Mapping[Any, Any], place: str = "") -> None:
        """Report the keys that remain in an object after its known keys were removed."""
        if entries:
            self.left_out.append(f"the keys {every(entries)}{place}, which are not used")
            self.unknown.update({f"the key {key}": value for key, value in entries.items()})


def value_column(contents: Contents, what: str) -> str:
    """The column name for a link's unnamed number, which is its rate unless `--rate` is given."""
    if contents.options.rate is not None:
        return "weight"
    contents.assumed.append(
        f"{what} are rates in packets per slot (--rate-scale; --rate ignores them)"
    )
    return contents.options.rate_column or "rate"


def respell_keys(entries: Any, *keys: str) -> None:
    """Give the keys of a format's own structure their usual letter case."""
    for key in list(entries) if isinstance(entries, dict) else ():
        if key.casefold() in keys and key.casefold() not in entries:
            entries[key.casefold()] = entries.pop(key)
    if isinstance(entries, dict) and isinstance(kind := entries.get("type"), str):
        entries["type"] = _TYPES.get(kind.casefold(), kind)


def hinted(name: str) -> set[str]:
    """The kinds of table that the words of a file's or a sheet's name suggest."""
    words = set(re.findall("[a-z]+", name.casefold()))
    return {kind for kind, own in _WORDS.items() if words.intersection(own)}


def kind_of(sheet: Sheet, names: Iterable[str]) -> str:
    """The sheet's kind, from its columns, or else from the first of `names` that suggests one."""
    if not sheet.has("source", "target"):
        return "devices"
    if sheet.has("slot"):
        return "arrivals" if sheet.has("packets") else "link rates"
    hints = next(filter(None, map(hinted, names)), set())
    if hints & {"links", "contacts"} or (sheet.has("modality") and "conflicts" not in hints):
        return "links"
    if "conflicts" in hints:
        return "conflicts"
    has_amount = any(map(sheet.has, ("rate", "demand", "on_slots")))
    timed = has_amount and any(map(sheet.has, ("start", "stop", "on_slots", "deadline")))
    says_demand = any("demand" in name.casefold() for name in sheet.names_of("demand"))
    if (timed or says_demand or "flows" in hints) and not sheet.has("rate") and sheet.has("demand"):
        return "demands"
    return "flows" if timed or "flows" in hints else "links"
