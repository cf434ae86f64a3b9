"""Reads sheets of links, with their rates, qualities and times."""

import math
import re
from collections import Counter
from typing import Any

import numpy as np

from hetbp_gym import checks
from hetbp_gym.checks import Array
from hetbp_gym.importing.absences import Absences
from hetbp_gym.importing.cells import as_truth
from hetbp_gym.importing.contacts import take_spans
from hetbp_gym.importing.draft import Draft, DraftLinks
from hetbp_gym.importing.options import NetworkOptions
from hetbp_gym.importing.report import Progress, count
from hetbp_gym.importing.sheet import Sheet
from hetbp_gym.importing.times import take_seconds
from hetbp_gym.scenario import limits

_RADIO = re.compile(r"(wi-?fi|wireless|wlan|radio|802\.1[15]|lora).*|.*\d ?[gm]hz")
_CABLE = re.compile(r"vpn|tunnel|cable|ethernet|wired|fib(er|re)|lan")
_SKIP_RATES = {
    "": "another name than rate for their column, and without --rate-column",
    "matrix": "--rate NUMBER, which makes a link of each entry but 0",
    **dict.fromkeys(("list", "square"), '--columns "source target -" or --rate NUMBER'),
    "named": "a - in their place in --columns",
}


def read_links(
    sheet: Sheet,
    draft: Draft,
    options: NetworkOptions,
    devices_are_listed: bool,
    progress: Progress,
) -> None:
    """Add the sheet's links to the draft.

    If `devices_are_listed`, a table may name only those devices. Otherwise new names add devices.
    """
    sources, targets = (sheet.names(key, required=True) for key in ("source", "target"))
    if not sheet.is_table:
        sheet.labels = {
            row: f"{sources.get(row)} → {targets.get(row)}" for row in range(len(sheet))
        }
    kinds, cables = _kinds(sheet, draft, options)
    modalities = kinds | sheet.names("modality")
    if options.rate_column is not None and sheet.has(options.rate_column):
        options.use("rate_column")
    rates = _rates(sheet, options, cables)
    unrated = {row for row in range(len(sheet)) if row not in rates}
    forth, back = _qualities(sheet, unrated)
    directed = sheet.take("directed", as_truth)
    starts, stops = take_spans(
        sheet, (sources, targets), bool(rates or forth), options, draft.report
    )
    # A map stamps each link with a time as well, and there repeats are parallel radios.
    stamps = {} if sheet.is_map or starts else sheet.peek("time")
    times = {}
    if stamps and options.replay:
        (times,) = take_seconds(sheet, ("time",), options, draft.report)
    elif stamps:
        times = sheet.take("time", _timed)

    only_known = sheet.ends_are_listed or (devices_are_listed and sheet.is_table)
    rows, ends = [], []
    for row in progress(sheet.rows(), "Reading links"):
        pair = [
            _device(name, row, sheet, draft, only_known) for name in (sources[row], targets[row])
        ]
        if None not in pair and row not in cables:
            rows.append(row)
            ends.append(pair)

    def column(values: dict[int, Any], default: Any) -> Array:
        if not values:
            return np.full(len(rows), default)
        return np.array([values.get(row, default) for row in rows], type(default))

    indices = {
        name: draft.modality_index(name)
        for name in dict.fromkeys(modalities[r] for r in rows if r in modalities)
    }
    source, target = np.array(ends, int).reshape(-1, 2).T
    links = DraftLinks(
        source,
        target,
        column({row: indices.get(name, -1) for row, name in modalities.items()}, -1),
        column(rates, math.nan),
        column(forth, math.nan),
        column(directed, sheet.directed) | sheet.is_map,
        column(times, math.nan),
        column(starts, math.nan),
        column(stops, math.nan),
    )
    if sheet.is_map:
        way_back = links.turned_round()._replace(quality=column(back, math.nan))
        links, rows = DraftLinks.joined([links, way_back]), rows + rows
    draft.links.append(Absences(sheet, options, draft.report).settled(links, rows, stamps))
    total = sum(len(each.source) for each in draft.links)
    checks.whole("the number of links", total, 0, limits.MAX_LINKS)


def _rates(sheet: Sheet, options: NetworkOptions, cables: set[int]) -> dict[int, float]:
    """The rates as written, by row. The limit on rates is checked after `--rate-scale`."""
    rates = sheet.numbers(options.rate_column or "rate", -math.inf, math.inf)
    for row, rate in rates.items():
        if rate < 0:
            sheet.fault(
                row,
                f"the rate must not be negative, but is {rate:g}. If the values are signal "
                f"strengths in dBm, they are not rates; skip them with {_SKIP_RATES[sheet.layout]}",
            )
        elif rate * options.rate_scale > limits.MAX_RATE and row not in cables:
            raise ValueError(
                f"{sheet.name_of_row(row)}: the rate must be at most {limits.MAX_RATE:,} packets "
                f"per slot, but is {rate * options.rate_scale:g}; --rate-scale converts other units"
            )
    return rates


def _timed(cell: Any) -> float:
    """A placeholder time. To average measurements, it matters only that they have a time."""
    return 0.0


def _device(name: str, row: int, sheet: Sheet, draft: Draft, only_known: bool) -> int | None:
    if name in draft.devices:
        return draft.devices[name]
    if not only_known:
        return draft.add_device(draft.addresses.get(name, name))
    if (found := draft.respelt.get(name) or draft.find_device(name)) is not None:
        if name not in draft.addresses:
            draft.respelt[name] = found
        return draft.devices[found]
    unlisted = f"unknown device {name!r:.60}, which the file does not list"
    sheet.fault(
        row, str(checks.unknown("device", name, draft.devices)) if sheet.is_table else unlisted
    )
    return None


def _kinds(sheet: Sheet, draft: Draft, options: NetworkOptions) -> tuple[dict[int, str], set[int]]:
    """The type of each link of a map, and the rows that are cables or tunnels."""
    seen = {str(kind).strip().casefold() for kind in sheet.peek("type").values()}
    mixed = any(map(_RADIO.fullmatch, seen)) and any(map(_CABLE.fullmatch, seen))
    if not sheet.is_map and not mixed:
        return {}, set()
    stated = sheet.names("type")
    kinds = {row: stated.get(row, "wifi").casefold() for row in range(len(sheet))}
    if options.use("all_links"):
        return kinds, set()
    cables = {
        row
        for row, kind in kinds.items()
        if (not _RADIO.fullmatch(kind) if sheet.is_map else _CABLE.fullmatch(kind))
    }
    draft.report.left_out += [
        f"{sheet.file}: {count(number, 'link')} of type {kind:.40}, "
        "each a cable or a tunnel (--all-links)"
        for kind, number in Counter(kinds[row] for row in sorted(cables)).items()
    ]
    return kinds if sheet.is_map else {}, cables


def _qualities(sheet: Sheet, rows: set[int]) -> tuple[dict[int, float], dict[int, float]]:
    """The quality of each link in `rows`, and for a map also that of its reverse direction."""
    if sheet.is_map:
        forth, back = (sheet.numbers(key, 0, 1, rows) for key in ("source_tq", "target_tq"))
        return back | forth, forth | back
    stated = sheet.numbers("quality", 0, 1, rows)
    if not sheet.has_etx:
        return stated, {}
    # ETX is the expected number of transmissions for each packet delivered.
    costs = sheet.numbers("cost", 0, math.inf, rows - stated.keys())
    return {row: 1 / max(cost, 1.0) for row, cost in costs.items()} | stated, {}
