"""Finds rows that cast doubt on a guess about the columns of a table without a header.

Each check yields sentences that name a row and another way to read it. The importer then refuses to
guess. If the user has named the columns, the first sentence becomes a warning instead.
"""

import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cache, cached_property
from itertools import pairwise
from typing import Any

from hetbp_gym.importing.cells import is_number, is_numeric

Row = tuple[int, list[Any]]  # its line, and its cells; an empty one is ""

_SECTION_WORD = re.compile(r"(?i)(num|n)?_?(nodes|vertices|devices|edges|links|arcs)")
_LABEL = re.compile(r"\w+[:=]")
_RECORD_WORD = re.compile(r"(?i)node|vertex|edge|link|arc|[a-z]")
_WORD = re.compile(r"[^\W\d]+")
_WHOLE = re.compile(r"[0-9]{1,18}")


def _text(cell: Any) -> str:
    """The cell as text, with one spelling for a whole number such as 5, 5.0 or 5E+00."""
    if str(cell).isascii() and str(cell).isdigit():  # a float would round a long id
        return str(cell)
    return str(int(float(cell))) if is_number(cell) and float(cell).is_integer() else str(cell)


def _whole(cells: Sequence[str]) -> list[int]:
    """The cells as integers if all are non-negative whole numbers, or else an empty list."""
    return list(map(int, cells)) if all(map(_WHOLE.fullmatch, cells)) else []


def _are_dense(names: set[str]) -> bool:
    """Whether the names are numbers with few gaps, as the numbers of devices usually are."""
    numbers = _whole(list(names))
    return bool(numbers) and max(numbers) <= 2 * len(numbers)


class BareRows:
    """The rows of a table without a header, as text and without empty cells at their ends."""

    def __init__(self, rows: Sequence[Row]) -> None:
        text = cache(_text)
        self.rows = rows
        self.cells = [list(map(text, cells)) for _, cells in rows]
        self._columns: dict[int, list[str]] = {}
        for cells in self.cells:
            while len(cells) > 1 and not cells[-1]:
                cells.pop()

    def quoted(self, index: int) -> str:
        """The row's number and content, for a message."""
        line, cells = self.rows[index]
        return f"row {line} ({' '.join(map(str, cells)).strip():.60})"

    def column(self, index: int) -> list[str]:
        """The cells at this index, from the rows that are long enough to have one."""
        if index not in self._columns:
            self._columns[index] = [cells[index] for cells in self.cells if index < len(cells)]
        return self._columns[index]

    @cached_property
    def widths(self) -> Counter[int]:
        """The number of rows of each length."""
        return Counter(map(len, self.cells))

    @cached_property
    def uses(self) -> Counter[str]:
        """How often each name is the end of a link, if the rows are links."""
        return Counter(self.column(0) + self.column(1))

    def is_apart(self, index: int) -> bool:
        """Whether, as a link, the row shares no device with any other row."""
        ends = self.cells[index][:2]
        return self.uses[ends[0]] == self.uses[ends[-1]] == ends.count(ends[0])

    def has_counts(self, numbers: Sequence[int]) -> bool:
        """Whether `numbers` could count the devices and the links of the rows after the first."""
        rest = self.cells[1:]
        # Either a pair is listed once, or in both directions.
        if len(numbers) < 2 or not any(n <= len(rest) <= 2 * n for n in numbers):
            return False
        names = {end for cells in rest for end in cells[:2]}
        least = max([len(names), *_whole(list(names))])
        sizes = {len(rest), len({frozenset(cells[:2]) for cells in rest})}
        first, second, last = numbers[0], numbers[1], numbers[-1]
        return (
            (first >= least and second in sizes)
            or (first == second >= least and last in sizes)
            or (second == len(names) and first in sizes and len(numbers) == 2)
            or (first == len(names) and sum(numbers[1:]) == len(rest))
        )

    def starts_with_preamble(self, columns_are_named: bool) -> bool:
        """Whether the first row clearly holds counts or bounds, and no record."""
        first = self.cells[0]
        if len(self.cells) < 3 or not all(map(is_numeric, first)):
            return False
        numbers, is_odd = _whole(first), self.widths[len(first)] == 1
        if is_odd and columns_are_named and len(first) > max(map(len, self.cells[1:])) + 1:
            return True
        if is_odd:
            return numbers[:1] == [len(self.cells) - 1] or self.has_counts(numbers)
        return (
            not columns_are_named
            and self.has_counts(numbers)
            and self.is_apart(0)
            and len(self.uses) - len(set(first[:2])) in numbers[:2]
        )

    def of_any_list(self, titles: Sequence[Row] = ()) -> Iterator[str]:
        """Reasons to doubt that the rows are one list. `titles` are the lone cells above it."""
        above = BareRows(titles)
        counts = [number for cells in above.cells for number in _whole(cells)]
        sizes = {len(self.cells), len(self.cells) / 2, len(self.uses)}
        if counts and sizes.isdisjoint(counts):
            yield f"{above.quoted(-1)} could be a count, but it does not match the rows below it"
        yield from self._sections(counts)
        labels = set(filter(_LABEL.fullmatch, self.uses))
        words = set(filter(_SECTION_WORD.fullmatch, self.uses))
        for index, (first, *rest) in enumerate(self.cells):
            has_word = first in words or not words.isdisjoint(rest[:1])
            if (
                not rest
                or first in labels
                or (has_word and (is_numeric(rest[0]) or self.is_apart(index)))
            ):
                yield f"{self.quoted(index)} could be a count, a section or a list of neighbours"
        yield from self._widths()

    def _sections(self, counts: list[int]) -> Iterator[str]:
        either = "could be the first of another section, so that the file lists devices and links"
        for skipped in (0, 1):  # the first row may hold counts
            rows = self.cells[skipped:]
            devices, links = [*(_whole(self.cells[0]) if skipped else counts), 0, 0][:2]
            are_counts = devices >= 3 and links >= 2 and devices + links == len(rows)
            first, rest = rows[:devices], rows[devices:]
            if are_counts and _are_links(rest, devices) and not _are_links(first, devices):
                yield f"{self.quoted(skipped + devices)} {either}"
            has_keywords = bool(rows) and all(_WORD.fullmatch(cells[0]) for cells in rows)
            for own in [rows, [cells[1:] for cells in rows]][: 1 + has_keywords]:
                if size := _devices_before_links(own):
                    yield f"{self.quoted(skipped + size)} {either}"
                if size := _devices_before_links(own[::-1]):
                    yield f"{self.quoted(len(self.cells) - size)} {either}"

    def _widths(self) -> Iterator[str]:
        """Doubts from rows of unequal length. A missing last value alone is no reason."""
        if len(self.widths) == 1:
            return
        width = len(self.cells[0])
        if self.widths[width] == 1 or width < max(self.widths):
            other = next(index for index, cells in enumerate(self.cells) if len(cells) != width)
            yield (
                f"{self.quoted(0)} has {width} cells and {self.quoted(other)} has "
                f"{len(self.cells[other])}, so the rows could hold counts, sections or lists of "
                "neighbours"
            )
        names = {cell for cells in self.cells for cell in cells}
        are_all_devices = _are_dense(names) or names == set(self.uses)
        if len(self.widths) > 2 or (self._has_ids and are_all_devices):
            yield self._as_neighbours(0)

    @cached_property
    def _has_ids(self) -> bool:
        return len(set(self.column(0))) == len(self.cells)

    def _as_neighbours(self, index: int) -> str:
        return f"{self.quoted(index)} could be a device with a list of its neighbours"

    def _neighbour_lists(self) -> Iterator[str]:
        """Doubts because each row could be a device and a fixed number of neighbours."""
        if len(self.cells) < 3 or not self._has_ids:
            return
        ids = set(self.column(0))
        for skipped in (1, 2):
            lists = {cells[0]: cells[skipped:] for cells in self.cells}
            if all(len({*own, name} & ids) == len(own) + 1 > 2 for name, own in lists.items()):
                named = Counter(other for own in lists.values() for other in own)
                if len(set(named.values())) == 1 or len(self.cells[0]) > 3:
                    yield self._as_neighbours(0)

    def _could_be_ends(self, index: int) -> bool:
        """Whether this column and the next join numbered devices into a network."""
        sources, targets = self.column(index), self.column(index + 1)
        if not 2 < len(targets) == len(self.cells) or any(map(str.__eq__, sources, targets)):
            return False
        some, others = set(sources), set(targets)
        return _are_dense(some | others) and 2 * len(some & others) >= min(len(some), len(others))

    def _numbered_links(self) -> Iterator[str]:
        if self._has_ids and self._could_be_ends(1):
            yield f"{self.quoted(0)} could be a link's name or number, and then its two ends"

    def of_devices(self, could_be_links: bool = False) -> Iterator[str]:
        """Reasons to doubt that the rows are a list of positions."""
        first, last = _whole(self.cells[0]), self.cells[-1]
        if first[:1] == [len(self.cells) - 1] and len(self.cells) > 3:
            yield f"{self.quoted(0)} could count the devices below it"
        if set(last) == {"-1"}:
            yield f"{self.quoted(-1)} could mark the end of the list"
        if could_be_links:
            yield from self._counts()
            yield from self._lists_in_cells()
            yield from self._neighbour_lists()
            yield from self._numbered_links()
        if could_be_links and max(self.widths) == 2 and self._could_be_ends(0):
            yield f"{self.quoted(0)} could be a position, or the two ends of a link"

    def of_bounds(self, id_column: int) -> Iterator[str]:
        """A reason to think that the first row of a movement trace gives the area's bounds."""
        records = Counter(ids := self.column(id_column))
        if [name for name in records if records[name] == 1] == ids[:1] and len(records) > 2:
            yield f"{self.quoted(0)} is its device's only record, and could hold bounds"

    def of_links(self) -> Iterator[str]:
        """Reasons to doubt that the rows are a list of links."""
        yield from self._counts()
        yield from self._lists_in_cells()
        yield from self._keywords()
        yield from self._odd_names()
        yield from self._neighbour_lists()
        numbers = _whole(self.column(0))
        is_a_chain = self.column(0)[1:] == self.column(1)[:-1]
        if {b - a for a, b in pairwise(numbers)} == {1} and not is_a_chain:
            yield from self._numbered_links()
        loops = [index for index, cells in enumerate(self.cells) if cells[0] == cells[1]]
        has_many_loops = 10 * len(loops) > len(self.cells) and _whole(list(self.uses))
        could_be_a_grid = len(loops) > (1 if max(self.widths) == 2 else len(self.cells) / 2)
        if has_many_loops and (could_be_a_grid or not _are_dense(set(self.uses))):
            yield f"{self.quoted(loops[0])} could be a position, or a link to the same device"

    def of_trace(self, names: list[str]) -> Iterator[str]:
        """Reasons to doubt that the rows are contacts or movement with these columns."""
        if names[0] == "source" and max(self.widths) > 4:
            yield from self._keywords()
        if "id" in names:
            words = set(self.column(index := names.index("id")))
            are_words = all(map(_WORD.fullmatch, words))
            if are_words and (len(words) == 1 or self._could_be_ends(index + 1)):
                yield self._as_keyword(index)

    def of_star(self) -> Iterator[str]:
        """A warning if every row starts with the same word, which could be a keyword.

        Such a word is more often the device at the centre of a star, so this is not an error.
        """
        (word, *others), size = self.cells[0], len(self.cells)
        is_constant = size > 1 and set(self.column(0)) == {word} and self.uses[word] == size
        if is_constant and _WORD.fullmatch(word) and sum(map(is_numeric, others)) > 1:
            yield self._as_keyword(0)

    def of_skipped_keywords(self) -> Iterator[str]:
        """A warning if the words in a skipped first column may mark different kinds of row."""
        words = self.column(0)
        if 1 < len(set(words)) < len(words) and all(map(_WORD.fullmatch, set(words))):
            other = next(index for index, word in enumerate(words) if word != words[0])
            yield f"{self.quoted(other)} has another keyword than the first row"

    def _counts(self) -> Iterator[str]:
        """Doubts because the first row could count the devices and links, even inexactly."""
        if len(self.cells) < 3:
            return
        first, (word, value) = _whole(self.cells[0]), self.cells[0][:2]
        others = {end for cells in self.cells[1:] for end in cells[:2]}
        highest = max(_whole(list(others)), default=math.inf)
        is_a_lone_word = _WORD.fullmatch(word) and word not in others
        is_stray = len(self.cells) > 3 and bool(first) and value not in others
        if (
            self.has_counts(first)
            or (is_stray and len(others) in first[:2] and word not in others)
            or (is_stray and first[0] == len(others) and first[1] > highest + 1)
            or (is_stray and first[0] == len(self.cells) - 1 and not _are_dense(others))
            or (is_a_lone_word and _whole([value, *self.cells[-1][:2]]))
        ):
            yield f"{self.quoted(0)} could hold the numbers of devices and links"

    def _lists_in_cells(self) -> Iterator[str]:
        sources = set(self.column(0))
        for name in dict.fromkeys(self.column(1)):
            parts = re.findall(r"[^\s,;|()<>{}\[\]]+", name)
            if name not in sources and parts and sources.issuperset(parts) and parts != [name]:
                yield self._as_neighbours(self.column(1).index(name))

    def _as_keyword(self, index: int) -> str:
        return f"in {self.quoted(0)}, {self.cells[0][index]!r:.40} could be a keyword or a device"

    def _keywords(self) -> Iterator[str]:
        """Words that recur in one column alone could be keywords, or the centres of stars."""
        for index in (0, 1) if max(self.widths) > 2 else ():
            words, others = set(self.column(index)), set(self.column(1 - index))
            if len(words) == len(self.cells) or not all(map(_WORD.fullmatch, words)):
                continue
            are_numbered = all(map(is_numeric, others))
            if words.isdisjoint(others) and (
                max(self.widths) > (3 if are_numbered else 4)
                or len({(cells[0], cells[1]) for cells in self.cells}) < len(self.cells)
                or not others.isdisjoint(self.column(2))
                or (all(map(_RECORD_WORD.fullmatch, words)) and are_numbered)
            ):
                yield self._as_keyword(index)

    def _odd_names(self) -> Iterator[str]:
        """Doubts from names that are only punctuation, and from isolated, unusual rows."""
        odd = {name for name in self.uses if not re.search(r"\w", name) or name == "-1"}
        numeric = set(filter(is_numeric, self.uses))
        shapes = [(len(cells), cells[0] in numeric, cells[1] in numeric) for cells in self.cells]
        apart = [self.is_apart(index) for index in range(len(self.cells))]
        usual = {shape for shape, is_apart in zip(shapes, apart, strict=True) if not is_apart}
        for index, (cells, shape) in enumerate(zip(self.cells, shapes, strict=True)):
            if not odd.isdisjoint(cells[:2]):
                yield f"{self.quoted(index)} has a sign where a device's name would be"
            looks_odd = usual or shape[1] != shape[2] or " " in cells[0] + cells[1]
            if apart[index] and shape not in usual and looks_odd and len(self.cells) > 1:
                yield f"{self.quoted(index)} shares no device with any other row"


def _are_links(rows: Sequence[Sequence[str]], devices: int) -> bool:
    """Whether each row joins two of so many numbered devices."""
    ends = _whole([end for cells in rows for end in cells[:2]])
    return bool(ends) and max(ends) <= devices and all(len({*cells[:2]}) == 2 for cells in rows)


def _devices_before_links(rows: Sequence[Sequence[str]]) -> int:
    """The number of first rows that list the devices which all later rows join; or else 0."""
    ids: set[str] = set()
    for cells in rows:
        if len(cells) < 2 or cells[0] in ids:
            break
        ids.add(cells[0])
    listed, links = rows[: len(ids)], rows[len(ids) :]
    if not links or not all(len(ids.intersection(cells[:2])) == 2 for cells in links):
        return 0
    numbers = _whole([cells[0] for cells in listed])
    is_ordered = sorted(numbers) in (numbers, numbers[::-1])
    if numbers and not (is_ordered and len(numbers) > 2 and len(links) > 1):
        return 0
    # As links, the first rows would lead to devices that have no row, or to their own.
    strangers = [cells[1] for cells in listed if cells[1] not in ids]
    has_loops = any(cells[0] == cells[1] for cells in listed)
    are_values = 2 * len(strangers) > len(ids)
    are_unlike = any(is_numeric(cells[0]) != is_numeric(cells[1]) for cells in listed)
    are_placed = min(map(len, listed)) > 2 and all(is_numeric(cells[1]) for cells in listed)
    is_a_list = (are_placed and (has_loops or are_values)) or (are_unlike and are_values)
    return len(ids) if is_a_list else 0
