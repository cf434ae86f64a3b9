"""Reads the sheets that refer to a finished network: flows, conflicts and recordings."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from hetbp_gym import checks
from hetbp_gym.checks import Array
from hetbp_gym.importing.draft import Draft
from hetbp_gym.importing.report import every
from hetbp_gym.importing.sheet import Sheet
from hetbp_gym.scenario import limits
from hetbp_gym.scenario.modalities import Interferers
from hetbp_gym.scenario.network import Network
from hetbp_gym.scenario.traffic import Flow, RecordedRates

Made = TypeVar("Made")

_AMOUNT = re.compile(r"(?i)rate|demand|traffic|volume|bandwidth|throughput|bps|bit|\bbw\b|^value$")
_IN_PACKETS = re.compile(r"(?i)(packets?|pkts?)[\W_]*(per)?[\W_]*slot")
_LARGE_RATE = 100  # packets per slot; higher rates could exceed the limits until --load acts


class TrafficSheet:
    """Reads a sheet in which each row names two devices of the network."""

    def __init__(self, sheet: Sheet, draft: Draft, network: Network) -> None:
        self.sheet, self.draft, self.network = sheet, draft, network
        self.kept = set(network.device_ids)
        self.sides = [sheet.names(key, required=True) for key in ("source", "target")]

    def _each(self, make: Callable[[int, str, str], Made]) -> Iterator[Made]:
        """Yield `make(row, source, target)` for each row, and name the row in any error."""
        for row in self.sheet.rows():
            try:
                made = make(row, *(self._device(side[row]) for side in self.sides))
            except ValueError as error:
                self.sheet.fault(row, str(error))
            else:
                yield made

    def _device(self, name: str) -> str:
        device = self.draft.find_device(name)
        if device is None:
            raise checks.unknown("device", name, self.draft.devices)
        if device not in self.kept:
            raise ValueError(f"device {device!r} has no link or position, so it was left out")
        return device

    def _needed(self, key: str, most: float, whole: bool = False) -> dict[int, float]:
        found = self.sheet.numbers(key, 0, most, whole=whole)
        self.sheet.require(key, found)
        return found

    def _modalities(self, name: str | None) -> tuple[str, ...]:
        """The modality of that name, or all modalities if the name is None."""
        known = self.network.modality_names
        if name is None:
            return known
        spelling = self.draft.modalities[self.draft.modality_index(name)]
        return (checks.one_of("modality", spelling, known),)

    def _flow_rates(self, any_unit: bool) -> dict[int, float]:
        """The rates by row: relative for demands or with `any_unit`, else in packets per slot."""
        sheet, key = self.sheet, "demand" if self.sheet.kind == "demands" else "rate"
        if len(sheet) and not sheet.has(key):
            key = self._amount_column(any_unit)
        rates = self._needed(key, math.inf)
        top = max(rates.values(), default=0.0) or 1.0
        if sheet.kind == "demands" or (any_unit and sheet.unlabelled_size):
            return {row: rate / top for row, rate in rates.items()}
        if any_unit and top > _LARGE_RATE:
            # Dividing by a power of two is exact, so it does not change the scaled flows.
            return {row: math.ldexp(rate, -math.frexp(top)[1]) for row, rate in rates.items()}
        for row in [row for row, rate in rates.items() if rate > limits.MAX_RATE]:
            sheet.fault(
                row,
                f"the rate must be at most {limits.MAX_RATE:,} packets per slot, but is "
                f"{rates[row]:g}; with --load, the rates may be in any unit",
            )
        return rates

    def _amount_column(self, any_unit: bool) -> str:
        """The column that stands in for `rate`, such as `rate (Mbit/s)` or `bw`."""
        others = [name for name, _ in self.sheet.leftovers()]
        amounts = list(filter(_AMOUNT.search, others))
        if len(amounts) == 1 and (any_unit or _IN_PACKETS.search(amounts[0])):
            self.draft.report.assumed.append(
                f"{self.sheet.file}: the flows' rates are in the column {amounts[0]}"
            )
            return amounts[0]
        if len(amounts) == 1:
            raise ValueError(
                f"the column {amounts[0]} may not be in packets per slot; give --load to use its "
                "values as relative rates, or name it rate if it is"
            )
        found = f"; give that name to one of {every(others)}" if others else "; add one"
        raise ValueError(f"flows need a column named rate, in packets per slot{found}")

    def flows(self, any_unit: bool = False) -> list[Flow]:
        """A flow for each row. With `any_unit`, only the rates' proportions matter."""
        sheet = self.sheet
        checks.whole("the number of flows", len(sheet), 0, limits.MAX_FLOWS)
        are_demands, rates = not sheet.has("rate"), self._flow_rates(any_unit)
        for row in sheet.rows() if are_demands else ():
            if self.sides[0][row] == self.sides[1][row]:
                sheet.skipped[row] = "a demand from a device to itself"
        sheet.take_open_ends("stop")
        starts = sheet.numbers("start", 0, limits.MAX_SLOTS, whole=True)
        stops = sheet.numbers("stop", 0, limits.MAX_SLOTS, whole=True)
        on, off = (sheet.numbers(key, 0, math.inf) for key in ("on_slots", "off_slots"))
        deadlines = sheet.numbers("deadline", 1, limits.MAX_SLOTS, whole=True)
        priorities = sheet.numbers("priority", 1 / limits.MAX_PRIORITY, limits.MAX_PRIORITY)

        def flow(row: int, source: str, target: str) -> Flow:
            stop, start = int(stops[row]) if row in stops else None, int(starts.get(row, 0))
            timing = stop, start, on.get(row), off.get(row)
            deadline, priority = int(deadlines.get(row, 0)) or None, priorities.get(row, 1.0)
            return Flow(source, target, rates[row], *timing, deadline=deadline, priority=priority)

        return list(self._each(flow))

    def conflicts(self) -> list[Interferers]:
        """The pairs of interfering devices, grouped by modality."""
        pairs, named = defaultdict(list), self.sheet.names("modality")
        for modalities, ends in self._each(
            lambda row, *pair: (self._modalities(named.get(row)), pair)
        ):
            for modality in modalities:
                pairs[modality].append(ends)
        return [Interferers(modality, tuple(listed)) for modality, listed in pairs.items()]

    def arrivals(self) -> list[Flow]:
        """A flow with recorded arrivals for each pair of devices. Unlisted slots have none."""
        slots = self._needed("slot", limits.MAX_SLOTS - 1, whole=True)
        packets = self._needed("packets", limits.MAX_RATE, whole=True)
        counts: dict[tuple[str, ...], dict[int, float]] = defaultdict(lambda: defaultdict(float))
        for row, ends in self._each(lambda row, *pair: (row, pair)):
            counts[ends][int(slots[row])] += packets[row]
        length = _length(list(counts.values()))
        return [
            Flow(
                ends[0], ends[1], arrivals=np.bincount(list(series), list(series.values()), length)
            )
            for ends, series in counts.items()
        ]

    def link_rates(self) -> list[RecordedRates]:
        """The recorded rates of each listed link, rounded to whole packets."""
        slots = self._needed("slot", limits.MAX_SLOTS - 1, whole=True)
        values, named = self._needed("rate", limits.MAX_RATE), self.sheet.names("modality")
        rates: dict[tuple[str, str, str], dict[int, float]] = defaultdict(dict)
        links: dict[tuple[str, str, str | None], list[str]] = {}

        def note(row: int, source: str, target: str) -> None:
            if (key := (source, target, named.get(row))) not in links:
                options = self._modalities(key[2])
                links[key] = [m for m in options if self.network.find_link(source, target, m) >= 0]
            if len(found := links[key]) != 1:
                raise ValueError(
                    f"{source} → {target} matches {len(found)} links; name one by its modality"
                )
            slot, rate = int(slots[row]), int(values[row] + 0.5)
            if rates[source, target, found[0]].setdefault(slot, rate) != rate:
                raise ValueError(f"this link has another rate for slot {slot} in an earlier row")

        list(self._each(note))
        return held_rates(rates, self.network, both_ways=True)


def _length(series: list[dict[int, float]]) -> int:
    """The number of slots up to and including the last one that is recorded."""
    slots = 1 + max(map(max, series), default=0)
    checks.whole("the number of recorded values", slots * len(series), 0, limits.MAX_RECORDED)
    return slots


def held_rates(
    rates: dict[tuple[str, str, str], dict[int, float]], network: Network, both_ways: bool
) -> list[RecordedRates]:
    """Recordings in which each rate holds until the link's next one.

    With `both_ways`, a reverse link that has no rates of its own gets the same recording.
    """
    for (source, target, modality), series in list(rates.items()) if both_ways else ():
        if network.find_link(target, source, modality) >= 0:
            rates.setdefault((target, source, modality), series)
    slots = np.arange(_length(list(rates.values())))
    recordings = []
    for link, series in rates.items():
        changes, values = np.array(sorted(series.items())).T
        held = values[np.maximum(np.searchsorted(changes, slots, side="right") - 1, 0)]
        recordings.append(RecordedRates(*link, whole_packets(held)))
    return recordings


def whole_packets(rates: Array) -> Array:
    """The rates as whole packets. Each slot's remainder is carried over to the next."""
    return np.diff(np.floor(rates.cumsum() + 0.5), prepend=0)
