"""Contact traces, in which a link exists only from a start time to a stop time."""

import math
from collections import defaultdict
from dataclasses import replace

import numpy as np

from hetbp_gym.checks import Array
from hetbp_gym.importing.draft import Draft, DraftLinks
from hetbp_gym.importing.link_rates import check_replay_fits
from hetbp_gym.importing.options import NetworkOptions
from hetbp_gym.importing.report import ImportReport, count
from hetbp_gym.importing.sheet import Sheet
from hetbp_gym.importing.times import are_times, in_slots, origin_of, take_seconds
from hetbp_gym.importing.traffic_sheets import whole_packets
from hetbp_gym.scenario.network import Network
from hetbp_gym.scenario.traffic import RecordedRates

Spans = tuple[dict[int, float], dict[int, float]]  # starts and stops in seconds, by row
Ends = dict[int, tuple[str, str]]

_IS_UP = {"up": True, "on": True, "down": False, "off": False}


def take_spans(
    sheet: Sheet,
    sides: tuple[dict[int, str], dict[int, str]],
    measured: bool,
    options: NetworkOptions,
    report: ImportReport,
) -> Spans:
    """The start and stop of each contact, or two empty mappings if the rows are not contacts.

    A contact is given by a start with a stop or duration, by up and down events, or by a single
    time at which two devices met. `sides` holds the source and target of each row, and `measured`
    says that the rows have rates or qualities.
    """
    last = "end" if sheet.has("end") else "duration"
    has_starts = sheet.has("begin", last) and are_times(sheet, "begin")
    # After a negative start, -1 is a time like any other.
    early = {row for row, cell in sheet.peek("begin").items() if str(cell).startswith("-")}
    open_ends = sheet.take_open_ends(last, but=early) if has_starts else set()
    has_spans = has_starts and (are_times(sheet, last) or len(open_ends) == len(sheet))
    if sheet.has("begin", last) and not has_spans and (has_starts or are_times(sheet, last)):
        report.warnings.append(
            f"{sheet.file}: not every start and {last} is a time, so its links are "
            "taken as always there; write -1 for a contact that lasts to the end"
        )
    if not has_spans and (sheet.is_map or not sheet.peek("time")):
        return {}, {}
    ends = {row: (sides[0][row], sides[1][row]) for row in sheet.rows()}
    repeats = len({frozenset(pair) for pair in ends.values()}) < len(ends)
    if has_spans and options.use("absent") == "unknown":
        return {}, {}
    if has_spans:
        whole = len(sheet.peek("begin")) == len(sheet.peek(last)) + len(open_ends) == len(sheet)
        if options.use("replay") or (whole and (repeats or not measured)):
            if open_ends:
                report.assumed.append(
                    f"{sheet.file}: an open end, such as -1, lasts to the end of the trace "
                    f"({count(len(open_ends), 'contact')})"
                )
            return _stated(sheet, last, options, report)
        report.warnings.append(
            f"{sheet.file}: its links have a start and a stop, and are taken as always there; "
            "--replay makes them come and go"
        )
        return {}, {}
    states = {str(cell).casefold() for cell in sheet.peek("state").values()}
    if states & {"down", "off"} and states <= _IS_UP.keys() and repeats and not measured:
        options.use("replay")
        return _of_events(sheet, ends, options, report)
    if not measured and options.replay and options.use("replay"):
        return _of_sightings(sheet, options, report)
    if not measured and len(set(ends.values())) < len(ends):
        report.warnings.append(
            f"{sheet.file}: its rows tell when two devices met, and their link is taken as always "
            "there; --replay makes it come and go"
        )
    return {}, {}


def _stated(sheet: Sheet, last: str, options: NetworkOptions, report: ImportReport) -> Spans:
    """Contacts from a column of starts, and the column `last` of ends or durations."""
    if last == "end":
        starts, stops = take_seconds(sheet, ("begin", "end"), options, report)
    else:
        (starts,), (lengths,) = (
            take_seconds(sheet, (k,), options, report) for k in ("begin", last)
        )
        stops = {row: starts[row] + lengths[row] for row in starts.keys() & lengths.keys()}
    for row in sorted(starts.keys() & stops.keys()):
        if stops[row] < starts[row]:
            sheet.fault(row, "the contact stops before it starts; if it lasts to the end, write -1")
    rows = range(len(sheet))
    return {r: starts.get(r, -math.inf) for r in rows}, {r: stops.get(r, math.inf) for r in rows}


def _of_events(sheet: Sheet, ends: Ends, options: NetworkOptions, report: ImportReport) -> Spans:
    """Contacts from up and down events.

    An `up` lasts until the pair's next event. If a pair's first event is `down`, its link existed
    from the beginning.
    """
    (times,) = take_seconds(sheet, ("time",), options, report)
    is_up = sheet.take("state", lambda cell: _IS_UP[str(cell).casefold()])
    sheet.require("time", times)
    sheet.require("state", is_up)
    starts, stops, latest = {}, {}, dict[object, int]()
    for row in sorted(ends.keys() & sheet.rows(), key=times.__getitem__):
        before = latest.get(pair := ends[row] if sheet.directed else frozenset(ends[row]))
        if before is not None and is_up[before]:
            stops[before] = times[row]
        if is_up[row]:
            starts[row], stops[row] = times[row], math.inf
        else:
            starts[row], stops[row] = -math.inf, times[row] if before is None else -math.inf
        latest[pair] = row
    return starts, stops


def _of_sightings(sheet: Sheet, options: NetworkOptions, report: ImportReport) -> Spans:
    """Contacts from single times. Each lasts for the shortest step between two times."""
    (times,) = take_seconds(sheet, ("time",), options, report)
    steps = np.diff(np.unique([*times.values()]))
    step = float(steps.min()) if len(steps) else options.slot_seconds
    report.assumed.append(
        f"{sheet.file}: each row is a contact of {step:g} s, the shortest step between its times"
    )
    return times, {row: time + step for row, time in times.items()}


def played(
    links: DraftLinks, draft: Draft, network: Network, seconds: float
) -> tuple[Network, list[RecordedRates]]:
    """The network and the recorded rates of its contacts, in slots of `seconds`.

    The mean of each link's recording becomes its long-term rate.
    """
    links = links.where(links.stop > -np.inf)
    edges = np.append(links.start, links.stop)
    edges = edges[np.isfinite(edges)]
    if not len(edges):
        raise ValueError("no contact has a time")
    origin, number = origin_of(edges.min(), edges.max()), len(links.source)
    links = DraftLinks.joined([links, links.where(~links.directed).turned_round()])
    starts, stops = (in_slots(each - origin, seconds) for each in (links.start, links.stop))
    # A device that was seen in only one scan has a contact of length zero.
    stops = np.where(stops == starts, stops + min(1, 1 / seconds), stops)
    slots = max(np.append(starts + 1e-9, stops)[np.isfinite(np.append(starts, stops))].max(), 1)
    check_replay_fits(slots := math.ceil(slots), len(np.unique(links.codes)))

    ids, kept = list(draft.devices), set(network.device_ids)
    spans = defaultdict(list)
    columns = (*links[:3], starts.clip(0, slots), stops.clip(0, slots), links.rate)
    for source, target, modality, *span in zip(*(a.tolist() for a in columns), strict=True):
        if ids[source] in kept and ids[target] in kept:
            spans[ids[source], ids[target], draft.modalities[modality]].append(span)
    recordings, means = [], network.link_rate.copy()
    for link, own in spans.items():
        rates = _by_slot(own, slots)
        means[network.find_link(*link)] = rates.mean()
        recordings.append(RecordedRates(*link, whole_packets(rates)))
    draft.report.kept.append(
        f"{count(number, 'contact')}, in {count(slots, 'slot')} of {seconds:g} s (--slot-seconds) "
        f"from the time {origin:.12g} s; between them a link carries nothing"
    )
    return replace(network, link_rate=means), recordings


def _by_slot(spans: list[list[float]], slots: int) -> Array:
    """A link's rate in each slot, in proportion to the part of the slot that contacts cover.

    Where two contacts overlap, the earlier one counts.
    """
    rates, reached = np.zeros(slots), 0.0
    for start, stop, rate in sorted(spans):
        start, reached = max(start, reached), max(stop, reached)
        own = np.arange(math.floor(start), math.ceil(reached))
        rates[own] += rate * (np.minimum(own + 1, reached) - np.maximum(own, start))
    return rates
