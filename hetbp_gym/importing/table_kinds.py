"""What each kind of table says: devices, links, flows, conflicts and recordings."""

from collections import defaultdict
from typing import TypeVar

import numpy as np

from hetbp_gym import checks
from hetbp_gym.importing.draft import Draft, DraftLink
from hetbp_gym.importing.sheet import Row, Table
from hetbp_gym.scenario import limits
from hetbp_gym.scenario.modalities import Interferers
from hetbp_gym.scenario.network import Network
from hetbp_gym.scenario.traffic import Flow, RecordedRates

Value = TypeVar("Value")


def _needed(key: str, value: Value | None) -> Value:
    if value is None:
        raise ValueError(f"{key} is missing; fill it in")
    return value


def read_devices(table: Table, draft: Draft) -> None:
    geographic = not table.has("x", "y")
    keys = ("longitude", "latitude") if geographic else ("x", "y")
    for row in table:
        with row.named():
            first, second = map(row.number, keys)
            position = None
            if (first, second) != (None, None):
                position = _needed(keys[0], first), _needed(keys[1], second)
            draft.add_device(row.required("id"), position, geographic)


def read_links(table: Table, draft: Draft, rate_scale: float, devices_are_listed: bool) -> None:
    draft.lists_links = True
    for row in table:
        with row.named():
            ends = row.required("source"), row.required("target")
            source, target = map(draft.device_named, ends) if devices_are_listed else ends
            rate = row.number("rate")
            draft.add_link(
                DraftLink(
                    source,
                    target,
                    row.text("modality"),
                    None if rate is None else rate * rate_scale,
                    row.number("quality"),
                    row.truth("directed"),
                )
            )


def _ends(row: Row, draft: Draft, network: Network) -> tuple[str, str]:
    source, target = (draft.device_named(row.required(key)) for key in ("source", "target"))
    for device in (source, target):
        try:
            network.device_index(device)
        except ValueError:
            raise ValueError(
                f"device {device!r} has no link or position, so it was left out"
            ) from None
    return source, target


def _modalities(row: Row, draft: Draft, network: Network) -> tuple[str, ...]:
    """The row's modality, or all of them if it names none."""
    if not row.text("modality"):
        return network.modality_names
    return (
        checks.one_of(
            "modality", draft.modality_named(row.text("modality")), network.modality_names
        ),
    )


def read_flows(table: Table, draft: Draft, network: Network) -> list[Flow]:
    checks.whole("the number of flows", len(table.body), 0, limits.MAX_FLOWS)
    flows = []
    for row in table:
        with row.named():
            flows.append(
                Flow(
                    *_ends(row, draft, network),
                    rate=_needed("rate", row.number("rate")),
                    stop=row.whole("stop", limits.MAX_SLOTS),
                    start=row.whole("start", limits.MAX_SLOTS) or 0,
                    on_slots=row.number("on_slots"),
                    off_slots=row.number("off_slots"),
                )
            )
    return flows


def read_conflicts(table: Table, draft: Draft, network: Network) -> list[Interferers]:
    pairs = defaultdict(list)
    for row in table:
        with row.named():
            for modality in _modalities(row, draft, network):
                pairs[modality].append(_ends(row, draft, network))
    return [Interferers(modality, tuple(listed)) for modality, listed in pairs.items()]


def _check_length(series: list[dict[int, int]]) -> int:
    """The slots up to the last that is recorded."""
    slots = 1 + max(map(max, series), default=0)
    checks.whole("the number of recorded values", slots * len(series), 0, limits.MAX_RECORDED)
    return slots


def read_arrivals(table: Table, draft: Draft, network: Network) -> list[Flow]:
    """A flow for each pair of devices. A slot without a row has no arrivals."""
    counts: dict[tuple[str, str], dict[int, int]] = defaultdict(lambda: defaultdict(int))
    for row in table:
        with row.named():
            slot = _needed("slot", row.whole("slot", limits.MAX_SLOTS - 1))
            packets = _needed("packets", row.whole("packets", limits.MAX_RATE))
            counts[_ends(row, draft, network)][slot] += packets
    slots = _check_length(list(counts.values()))
    return [
        Flow(*ends, arrivals=np.bincount(list(series), list(series.values()), slots))
        for ends, series in counts.items()
    ]


def read_link_rates(table: Table, draft: Draft, network: Network) -> list[RecordedRates]:
    """A rate holds until the link's next row, and for both directions unless each has rows."""
    rates: dict[tuple[str, str, str], dict[int, int]] = defaultdict(dict)
    for row in table:
        with row.named():
            ends = _ends(row, draft, network)
            found = [
                name
                for name in _modalities(row, draft, network)
                if network.find_link(*ends, name) >= 0
            ]
            if len(found) != 1:
                raise ValueError(
                    f"{ends[0]} → {ends[1]} matches {len(found)} links; name one by its modality"
                )
            slot = _needed("slot", row.whole("slot", limits.MAX_SLOTS - 1))
            rate = checks.number("rate", _needed("rate", row.number("rate")), 0, limits.MAX_RATE)
            if rates[*ends, found[0]].setdefault(slot, int(rate + 0.5)) != int(rate + 0.5):
                raise ValueError(f"this link has another rate for slot {slot} in an earlier row")
    for (source, target, modality), series in list(rates.items()):
        if network.find_link(target, source, modality) >= 0:
            rates.setdefault((target, source, modality), series)
    slots = np.arange(_check_length(list(rates.values())))
    recordings = []
    for link, series in rates.items():
        changes, values = np.array(sorted(series.items())).T
        held = values[np.maximum(np.searchsorted(changes, slots, side="right") - 1, 0)]
        recordings.append(RecordedRates(*link, held))
    return recordings
