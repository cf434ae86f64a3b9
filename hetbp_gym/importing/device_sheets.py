"""Reads sheets of devices: their names, and their positions, fixed or over time."""

import math
import re
from collections import defaultdict
from contextlib import suppress
from itertools import pairwise
from typing import Any

import numpy as np

from hetbp_gym.importing.cells import as_name, as_pair, is_number, plain_name
from hetbp_gym.importing.draft import Draft
from hetbp_gym.importing.geography import great_circle_metres
from hetbp_gym.importing.movement import stays
from hetbp_gym.importing.options import NetworkOptions
from hetbp_gym.importing.positions import differing_heights, look_like_degrees
from hetbp_gym.importing.report import count, some
from hetbp_gym.importing.sheet import Sheet
from hetbp_gym.importing.times import are_times, origin_of, take_seconds

Places = dict[int, tuple[float, float]]  # by row

_POSITION = "bad position"
_HEIGHT = re.compile(
    r"(pos|coord)?z(pos|coord|m|cm|ft)?|h|alt|ele|(height|altitude|elev|depth|floor|storey|level).*"
)


def read_devices(sheet: Sheet, draft: Draft, options: NetworkOptions, links: list[Sheet]) -> None:
    """Add the sheet's devices, positions and movement to the draft.

    The sheets of `links` help to decide whether the positions are in degrees.
    """
    sheet.labels = ids = _ids(sheet, draft, bool(links))
    for row in sheet.rows():
        draft.add_device(ids[row])
    for row, addresses in sheet.take("local_addresses", _as_names).items():
        draft.addresses.update(dict.fromkeys(addresses, ids[row]) if row in ids else {})
    places, geographic = _places(sheet, draft, options, links)
    places = {row: place for row, place in places.items() if row not in sheet.skipped}
    if places:
        _warn_of_heights(sheet, draft)
    if sheet.has("time") and _changes(sheet, places):
        places = _read_tracks(sheet, places, geographic, draft, options)
    for row, place in places.items():
        try:
            draft.place(ids[row], place, geographic)
        except ValueError as error:
            sheet.fault(row, str(error), _POSITION)


def _warn_of_heights(sheet: Sheet, draft: Draft) -> None:
    names = list(sheet.columns)
    for before, name in pairwise(["", *names]):
        is_unnamed_z = before == "y" and bool(sheet.layout) and name.startswith("number ")
        if is_unnamed_z or _HEIGHT.fullmatch(plain_name(name.rpartition(".")[2])):
            where = f"{sheet.file}: the values of column {name}"
            draft.report.warnings += differing_heights(sheet.columns[name].values(), where)


def has_positions(sheet: Sheet) -> bool:
    """Whether the sheet has columns that give positions."""
    keys = (("x", "y"), ("latitude", "longitude"), ("pos",))
    return any(sheet.has(*each) for each in keys) or _has_coordinates(sheet)


def _has_coordinates(sheet: Sheet) -> bool:
    """Whether a column such as `location` holds coordinates, and not street addresses."""
    for cell in sheet.peek("coordinates").values():
        with suppress(ValueError):
            return bool(as_pair(cell))
    return False


def _ids(sheet: Sheet, draft: Draft, has_links: bool) -> dict[int, str]:
    if not sheet.peek("id"):
        name = next(iter(sheet.names_of("id")), "id")
        labels = {row: str(cell).strip() for row, cell in sheet.peek("label").items()}
        if not sheet.is_table and len(set(labels.values()) - {""}) == len(sheet):
            return sheet.names("label", required=True)
        sheet.columns[name] = {row: row for row in range(len(sheet))}
        draft.report.assumed.append(f"{sheet.file} names no devices, so they count from 0")
    ids = sheet.names("id")
    if not sheet.is_table and not has_links and not sheet.has("time"):
        placed = {r for key in ("x", "latitude", "pos", "coordinates") for r in sheet.peek(key)}
        if unnamed := {row: sheet.place(row) for row in sorted(placed - ids.keys())}:
            draft.report.assumed.append(
                f"{sheet.file}: devices without an id are named {some(unnamed.values())}"
            )
        ids |= unnamed
    sheet.require("id", ids, "is empty; fill it in or delete the row")
    return ids


def _places(
    sheet: Sheet, draft: Draft, options: NetworkOptions, links: list[Sheet]
) -> tuple[Places, bool]:
    """The position in each row, and whether the positions are longitudes and latitudes."""
    # Where there are both, x and y are usually a drawing's.
    if places := _pairs(sheet, "longitude", "latitude"):
        return places, True
    places = _pairs(sheet, "x", "y")
    key = "pos" if places or sheet.peek("pos") or not _has_coordinates(sheet) else "coordinates"
    bare = sheet.take(key, as_pair, forgo=_POSITION)
    if heights := [height for *_, height in bare.values() if height is not None]:
        draft.report.left_out.append(f"{sheet.file}: {count(len(heights), 'height')} within {key}")
        draft.report.warnings += differing_heights(
            heights, f"{sheet.file}: the third numbers of {key}"
        )
    places = {row: place[:2] for row, place in bare.items()} | places
    stated = options.use("coordinates") if places else None
    if bare and stated is None:
        named = {sheet.labels[row]: place for row, place in places.items() if row in sheet.labels}
        stated, kind, given = "planar", "x and y", np.array([*places.values()])
        if _match_lengths(named, links):
            stated, kind = "degrees", "longitude and latitude, since they give the links' lengths"
        elif key == "coordinates" and look_like_degrees(given):
            stated, kind = "degrees", "longitude and latitude, in the order of GeoJSON"
            if np.median(np.abs(given[:, 1])) > 90:
                stated, kind = "lat-lon", "latitude and longitude"
        draft.report.assumed.append(f"{key} holds {kind} (--coordinates)")
    if stated == "lat-lon":
        places = {row: (y, x) for row, (x, y) in places.items()}
    return places, stated in ("degrees", "lat-lon")


def _changes(sheet: Sheet, places: Places) -> bool:
    """Whether the rows are a trace: a device moves, or devices are seen at differing times."""
    stamps, visits, seen = sheet.peek("time"), set(), defaultdict(set)
    for row, place in places.items():
        visits.add((sheet.labels[row], place))
        seen[sheet.labels[row]].add(str(stamps.get(row)))
    if len(visits) > len(seen):
        return True
    differ = len(set(map(frozenset, seen.values()))) > 1
    return differ and len(places) >= 2 * len(seen) and are_times(sheet, "time")


def _read_tracks(
    sheet: Sheet, places: Places, geographic: bool, draft: Draft, options: NetworkOptions
) -> Places:
    """Store each device's track in the draft, and return the first positions."""
    (times,) = take_seconds(sheet, ("time",), options, draft.report)
    sheet.require("time", times)
    rows: dict[str, list[int]] = defaultdict(list)
    for row in sorted(places.keys() & times.keys(), key=lambda row: (times[row], row)):
        own = rows[sheet.labels[row]]
        try:
            draft.check_place(places[row], geographic)
            if own and times[own[-1]] == times[row] and places[own[-1]] != places[row]:
                raise ValueError(f"device {sheet.labels[row]!r} is in two places at one time")
            own.append(row)
        except ValueError as error:
            sheet.fault(row, str(error), _POSITION)
    rows = {device: own for device, own in rows.items() if own}
    if rows:
        origin = origin_of(min(times.values()), max(times.values()))
        elapsed = {name: [round(times[r] - origin, 9) for r in own] for name, own in rows.items()}
        for device, own in rows.items():
            draft.tracks[device] = [
                (t, *places[r]) for t, r in zip(elapsed[device], own, strict=True)
            ]
        draft.stays |= stays(elapsed, options)
        draft.report.assumed.append(
            f"{sheet.file}: devices go straight from one row to the next, from the time "
            f"{origin:.12g} s"
        )
    return {own[0]: places[own[0]] for own in rows.values()}


def _as_names(value: Any) -> list[str]:
    return [as_name(each) for each in (value if isinstance(value, list) else [value])]


def _pairs(sheet: Sheet, *keys: str) -> Places:
    if not sheet.has(*keys):
        return {}
    first, second = (sheet.numbers(key, -math.inf, math.inf, forgo=_POSITION) for key in keys)
    for row in sorted(first.keys() ^ second.keys()):
        sheet.fault(row, f"{keys[row in first]} is missing; fill it in", _POSITION)
    return {row: (first[row], second[row]) for row in first if row in second}


def _match_lengths(positions: dict[str, tuple[float, float]], links: list[Sheet]) -> bool:
    """Whether the positions, read as degrees, give the lengths in km that the links state."""
    measured = []
    for sheet in links:
        sources, targets = sheet.peek("source"), sheet.peek("target")
        for row, length in sheet.peek("dist").items():
            ends = [positions.get(str(side.get(row))) for side in (sources, targets)]
            if ends[0] and ends[1] and is_number(length):
                measured.append((*ends[0], *ends[1], float(length)))
    if not measured or (np.abs(list(positions.values())) > (180, 90)).any():
        return False
    table = np.array(measured)
    kilometres = great_circle_metres(table[:, :2], table[:, 2:4]) / 1000
    return bool(np.isclose(kilometres, table[:, 4], rtol=0.1).mean() > 0.8)
