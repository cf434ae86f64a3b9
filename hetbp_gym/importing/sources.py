"""Opens the files of an import, and tracks which of their contents were used."""

import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

from hetbp_gym.importing import device_sheets, link_sheets, roles, spellings
from hetbp_gym.importing.assemble import Assembly
from hetbp_gym.importing.draft import Draft, DraftLinks
from hetbp_gym.importing.formats.contents import Contents, hinted
from hetbp_gym.importing.formats.detection import read_file
from hetbp_gym.importing.options import NetworkOptions
from hetbp_gym.importing.report import CONVERT, Progress, UnknownFormatError, count, some
from hetbp_gym.importing.sheet import Sheet
from hetbp_gym.scenario import text
from hetbp_gym.scenario.network import Network
from hetbp_gym.storage import PathLike

_SAMPLED_VALUES = 10_000
_NAMES_A_DEVICE = re.compile("parent|child|link|edge|neighbo|peer|next|connect|target|via", re.I)


class Sources:
    """The sheets from all the files of one import, and the draft that is built from them."""

    def __init__(self, options: NetworkOptions, progress: Progress) -> None:
        self.options, self.progress, self.draft = options, progress, Draft()
        self.sheets: list[Sheet] = []
        self._unknown: dict[str, Any] = {}
        self._accounted: set[Sheet] = set()

    def open_all(self, files: list[tuple[PathLike, str | None]]) -> None:
        """Read each `(path, kind)` into sheets. A kind of None is inferred from the file.

        A path may come twice, once with the kind "matrix" and once with the kind of its entries.
        """
        matrices = [Path(path) for path, kind in files if kind == "matrix"]
        twice = [Path(path) for path, kind in files if kind != "matrix" and Path(path) in matrices]
        files = [
            (path, kind) for path, kind in files if kind != "matrix" or Path(path) not in twice
        ]
        # A weak hint of traffic in a name counts only after another file, so those files come last.
        files.sort(key=lambda file: file[1] is None and _is_barely_traffic(Path(file[0])))
        for path, kind in files:
            self._open(path, kind, Path(path) in matrices)
        if len(named := [sheet.file for sheet in self.sheets if sheet.layout == "named"]) > 1:
            self.draft.report.warnings.append(
                f"--columns names the columns of {some(named)} alike; where it does not fit, add "
                "a header row, or give the file as --devices FILE or --matrix FILE"
            )

    def _open(self, path: PathLike, kind: str | None, is_matrix: bool) -> None:
        plain, stated = _plain(Path(path)), None if kind == "matrix" else kind
        contents = Contents(plain.stem, self.options, stated, self.progress, is_matrix)
        if kind == "matrix" and not self.of_kind("links"):
            contents.kind = "links"
        elif self.sheets and roles.names_traffic(plain.name):
            contents.name = roles.all_words(plain.name)
        with text.naming(path):
            try:
                for each in self.progress([path], f"Reading {Path(path).name}"):
                    read_file(text.read_bytes(each), plain, contents)
            except UnknownFormatError as error:
                raise ValueError(f"{error}. {CONVERT}") from None
            if stated not in (None, *(sheet.kind for sheet in contents.sheets)):
                raise ValueError(f"it was given as {kind}, and is {contents.form} without any")
        for sheet in contents.sheets:
            sheet.is_stated = sheet.kind == stated
        self.add(contents, str(path))

    def add(self, contents: Contents, file: str) -> None:
        """Take over the sheets, movement and report lines of one file."""
        report, name = self.draft.report, Path(file).name
        for sheet in contents.sheets:
            sheet.file = name
        parts = ", ".join(f"{count(len(each), 'row')} of {each.kind}" for each in contents.sheets)
        report.read.append(f"{name} as {contents.form}: {parts}")
        report.assumed += [
            line if line.startswith(name) else f"{name}: {line}" for line in contents.assumed
        ]
        report.left_out += [f"{name}: {line}" for line in contents.left_out]
        report.warnings += [f"{name}: {line}" for line in contents.warnings]
        self.sheets += contents.sheets
        self.draft.tracks |= contents.tracks
        self.draft.stays |= contents.stays
        self._unknown |= {f"{place} of {name}": value for place, value in contents.unknown.items()}

    def of_kind(self, *kinds: str) -> list[Sheet]:
        """The sheets of any of these kinds, such as "links" or "flows"."""
        return [sheet for sheet in self.sheets if sheet.kind in kinds]

    def read_draft(self, by_ranges: bool = True) -> None:
        """Read the sheets of devices and links into the draft.

        `by_ranges` says that links will be made from a range if no file lists any.
        """
        draft, links = self.draft, self.of_kind("links")
        for sheets in self.progress([self.sheets], "Comparing names"):
            spellings.unify(sheets, draft.report)
        roles.check_roles(self.sheets, draft.report)
        for sheet in self.progress(self.of_kind("devices"), "Reading devices"):
            with text.naming(sheet.file):
                device_sheets.read_devices(sheet, draft, self.options, links)
        devices_are_listed = bool(draft.devices)
        for sheet in self.progress(links, "Reading tables of links"):
            with text.naming(sheet.file):
                link_sheets.read_links(
                    sheet, draft, self.options, devices_are_listed, self.progress
                )
        if not links and not draft.devices and (flows := self.of_kind("flows")):
            raise ValueError(
                f"{flows[0].file} is read as flows, and no file has a network; if its rows are "
                "links, give it as --links FILE"
            )
        if not links and by_ranges:
            self._refuse_hidden_links()
        elif len(files := {sheet.file: None for sheet in links}) > 1:
            draft.report.assumed.append(f"{some(files)} all hold links (--flows, --conflicts)")
        self.account("devices", "links")
        self._note_spellings()

    def _note_spellings(self) -> None:
        draft, report = self.draft, self.draft.report
        if draft.respelt:
            pairs = some(f"{name} is {device}" for name, device in draft.respelt.items())
            report.assumed.append(f"links name listed devices in another spelling: {pairs}")
        by_case, others = list[str](), list[str]()
        for names in draft.names_alike():
            (by_case if len({name.casefold() for name in names}) == 1 else others).extend(names)
        if by_case:
            report.assumed.append(
                f"{some(by_case)} are separate devices, told apart by letter case"
            )
        if others:
            report.warnings.append(
                f"{some(others)} are separate devices, though their names are nearly the same; "
                "if they are not, spell each in one way"
            )

    def assemble(self) -> tuple[Network, DraftLinks]:
        """The network, and the links as they were listed. See `Assembly.network`."""
        conflicts, moving = bool(self.of_kind("conflicts")), bool(self.draft.tracks)
        (assembled,) = (
            Assembly(draft, self.options, conflicts, moving).network()
            for draft in self.progress([self.draft], "Building the network")
        )
        return assembled

    def _refuse_hidden_links(self) -> None:
        """Refuse to make links from a range if an unused part of a file may list links."""
        suspects = dict(self._unknown)
        for sheet in self.of_kind("devices"):
            for name, column in sheet.leftovers():
                others = [v for row, v in column.items() if str(v) != sheet.labels.get(row)]
                plain = all(isinstance(v, int | float) or str(v).isdigit() for v in others)
                # Small numbers are as likely to be heights or channels as devices.
                placed = any(map(sheet.has, ("x", "latitude", "pos", "coordinates")))
                if not plain or not placed or _NAMES_A_DEVICE.search(name):
                    suspects[f"{name} in {sheet.file}"] = others
        for place, value in suspects.items():
            values = list(islice(_leaves(value), _SAMPLED_VALUES))
            named = [each for each in values if self._names_a_device(each)]
            if isinstance(value, list | dict) and named and 4 * len(named) >= len(values):
                raise ValueError(
                    f"{place} names devices ({some(dict.fromkeys(named), 3)}), and may hold links "
                    "that were not recognised, so none are made from ranges. Give links a source "
                    f"and a target, or remove that part. {CONVERT}"
                )

    def _names_a_device(self, value: str) -> bool:
        """Whether the value names a device. A height of 2.0 must not match the device 2."""
        found = self.draft.find_device(value)
        return value in self.draft.addresses or (found or "").casefold() == value.casefold() != ""

    def account(self, *kinds: str) -> None:
        """Report the unused contents of the sheets of these kinds, or of all sheets."""
        for sheet in self.of_kind(*kinds) if kinds else self.sheets:
            if sheet not in self._accounted:
                self._accounted.add(sheet)
                sheet.account(self.draft.report)


def _plain(path: Path) -> Path:
    return Path(path.name.removesuffix(".gz"))


def _is_barely_traffic(path: Path) -> bool:
    """Whether only the file's extension, or part of a word, suggests flows or conflicts."""
    return roles.names_traffic(path.name) and not hinted(_plain(path).stem) - {"matrix"}


def _leaves(value: Any) -> Iterator[str]:
    """Every string and whole number within nested lists and dictionaries, as text."""
    if isinstance(value, dict):
        value = [*value.values(), *(key for key in value if isinstance(value[key], dict | list))]
    if isinstance(value, list | tuple):
        for each in value:
            yield from _leaves(each)
    elif isinstance(value, str | int) and not isinstance(value, bool) and value != "":
        yield from str(value).split(";")
