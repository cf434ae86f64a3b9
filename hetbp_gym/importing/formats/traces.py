"""Tells a trace without a header from a plain list of links or positions."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

from hetbp_gym.importing.cells import is_numeric

_SAMPLED_ROWS = 20_000
_FEW_ROWS = 8


class Reading(NamedTuple):
    """One way to read the rows as a trace over time."""

    names: str  # the names of the first columns, separated by spaces
    certain: bool  # no list of links or positions would look like this


class _Column:
    def __init__(self, cells: Sequence[Any]) -> None:
        self.cells = cells
        self.numeric = all(map(is_numeric, set(cells)))

    @cached_property
    def values(self) -> list[Any]:
        return [float(str(c).replace(",", ".")) if self.numeric else c for c in self.cells]

    @cached_property
    def may_name(self) -> bool:
        return not self.numeric or all(value.is_integer() for value in set(self.values))

    @cached_property
    def has_decimals(self) -> bool:
        return self.numeric and any({".", ","} & set(str(cell)) for cell in set(self.cells))

    @cached_property
    def ascends(self) -> bool:
        return self.numeric and self.values == sorted(self.values) and len(set(self.values)) > 2


def readings(rows: Sequence[Sequence[Any]]) -> list[Reading]:
    """Every way in which the rows could be read as a trace."""
    columns = [_Column(cells) for cells in zip(*rows[:_SAMPLED_ROWS], strict=False)]
    if len(columns) >= 5 and {str(cell).casefold() for cell in columns[1].cells} == {"conn"}:
        return [Reading("time - source target state", True)]  # the ONE simulator's events
    found: list[Reading] = []
    if len(columns) >= 4:
        a, b, c, d = columns[:4]
        if c.numeric and d.numeric:
            found += [*_moves(a, b, "id time x y"), *_moves(b, a, "time id x y")]
        found += _contacts(a, b, c, d, "source target start stop", True)
        found += _contacts(c, d, a, b, "start stop source target", False)
    if len(columns) >= 3 and not any(each.certain or "start" in each.names for each in found):
        found += _measurements(columns[0], columns[1], columns[2], more=len(columns) > 3)
    return found


def _grouped(keys: Any, values: Any) -> list[list[Any]]:
    groups = defaultdict(list)
    for key, value in zip(keys, values, strict=True):
        groups[key].append(value)
    return list(groups.values())


def _rise(groups: list[list[float]]) -> bool:
    return all(early < late for own in groups for early, late in pairwise(own))


def _pairs(first: _Column, second: _Column) -> list[tuple[Any, Any]]:
    """The pairs of values, or an empty list if the columns cannot be the ends of links."""
    pairs = list(zip(first.values, second.values, strict=True))
    alike = first.may_name and second.may_name and first.numeric == second.numeric
    return pairs if alike and 20 * sum(a == b for a, b in pairs) < len(pairs) else []


def _moves(device: _Column, time: _Column, names: str) -> Iterator[Reading]:
    if not (device.may_name and time.numeric) or device.has_decimals > time.has_decimals:
        return
    tracks, size = _grouped(device.values, time.values), len(time.values)
    if len(tracks) == size or not _rise(tracks):
        return
    ids, times = set(device.values), set(time.values)
    loops = any(a == b for a, b in zip(device.values, time.values, strict=True))
    if (
        not device.numeric
        or not time.may_name
        or (loops and time.has_decimals > device.has_decimals)
    ):
        yield Reading(names, True)
    elif len(ids) > 1 and not len(times) == size == max(times) - min(times) + 1:  # not row numbers
        grid = size >= 0.75 * len(ids) * len(times) and (loops or ids != times)
        if (grid or 2 * len(ids & times) < len(times)) and (loops or size >= 1.5 * len(times)):
            yield Reading(names, False)


def _contacts(
    first: _Column, second: _Column, start: _Column, stop: _Column, names: str, usual: bool
) -> Iterator[Reading]:
    if not (start.numeric and stop.numeric and (pairs := _pairs(first, second))):
        return
    stops = [math.inf if value == -1 else value for value in stop.values]  # -1 is an open end
    spans = list(zip(start.values, stops, strict=True))
    if any(b < a for a, b in spans) or all(a == b for a, b in spans) or len(set(start.values)) < 2:
        return
    apart = [a[1] <= b[0] for own in _grouped(pairs, spans) for a, b in pairwise(sorted(own))]
    again = bool(apart) and sum(apart) >= 0.9 * len(apart)
    if not apart and len(spans) > _FEW_ROWS and not start.ascends:
        return  # in a long trace, pairs meet again
    if usual or (again and start.ascends and 4 * len(apart) >= len(spans) and _apart(start, pairs)):
        yield Reading(names, usual and again)


def _apart(time: _Column, pairs: list[tuple[Any, Any]]) -> bool:
    """Whether most of the column's values name no device."""
    times = set(time.values)
    return 2 * len(times & {end for pair in pairs for end in pair}) < len(times)


def _measurements(a: _Column, b: _Column, c: _Column, more: bool) -> Iterator[Reading]:
    """Readings as timed measurements, in which pairs recur while one column increases."""
    rate = " rate" if more else ""
    if c.numeric and (pairs := _pairs(a, b)):
        own = _grouped(pairs, c.values)
        often = len(pairs) >= max(2 * len(own), 3) and _rise(own)
        if often or (c.ascends and len(own) < len(pairs) > 3):
            yield Reading(f"source target time{rate}", False)
            if more:
                yield Reading("source target start duration", False)
    if a.ascends and (pairs := _pairs(b, c)):
        own = _grouped(pairs, a.values)
        ends = set(b.values) & set(c.values) or not b.numeric or len(set(a.values)) < len(pairs)
        if 4 * len(own) <= 3 * len(pairs) and _rise(own) and _apart(a, pairs) and ends:
            yield Reading(f"time source target{rate}", False)
