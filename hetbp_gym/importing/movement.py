"""Recorded movement, and the devices that enter and leave the network during it."""

import math
from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np

from hetbp_gym.importing.draft import Draft, Stay
from hetbp_gym.importing.options import NetworkOptions
from hetbp_gym.importing.positions import tracks_in_metres
from hetbp_gym.importing.report import count, some
from hetbp_gym.importing.times import in_slots
from hetbp_gym.scenario import limits
from hetbp_gym.scenario.dynamics import Dynamics, Outage, RecordedMovement
from hetbp_gym.scenario.network import Network
from hetbp_gym.scenario.scenario import as_part

_DEVICES_FOR_EACH_SLOT_OF_A_PERIOD = 50


def stays(
    times: dict[str, list[float]], options: NetworkOptions, all_move: bool = False
) -> dict[str, Stay]:
    """The times at which each device enters and leaves, from the sorted times of its records.

    A device enters with its first record if, at its usual interval, an earlier record would have
    been due. It leaves after its last record only if all devices are recorded at one steady
    interval. A device with a single record may be a fixed mast, so it does not leave unless
    `all_move`.
    """
    first, last = min(own[0] for own in times.values()), max(own[-1] for own in times.values())
    gaps = {device: np.diff(np.unique(own)) for device, own in times.items()}
    every = np.concatenate([*gaps.values()])
    step = float(np.median(every)) if len(every) else 0.0
    steady = len(every) > 1 and np.isclose(every, step, rtol=0.25).mean() >= 0.8
    stated, found = options.use("absent"), {}
    for device, own in times.items():
        pace = float(np.median(gaps[device])) if len(gaps[device]) else step
        certain = all_move or stated == "zero"
        late = own[0] > first and (certain or own[0] - first > 0.99 * pace)
        ends = stated == "zero" or (steady and (all_move or len(own) > 1))
        early = ends and last - own[-1] > 0.99 * pace and last > own[-1]
        found[device] = own[0] if late else 0.0, own[-1] + pace if early else math.inf
    return {} if stated == "unknown" else found


def add_movement(
    draft: Draft, options: NetworkOptions, network: Network, settings: dict[str, Any]
) -> int:
    """Add the tracks to `settings["dynamics"]`, and return their length in slots."""
    seconds, kept = options.use("slot_seconds"), set(network.device_ids)
    if network.radio is not None:
        if seconds != NetworkOptions.slot_seconds:
            raise ValueError("--slot-seconds has no effect beside --radio, which has slot_ms")
        seconds = network.radio.slot_ms / 1000
    tracks = {device: own for device, own in tracks_in_metres(draft).items() if device in kept}
    for track in tracks.values():
        track[:, 0] /= seconds
    period = max(1, network.num_devices // _DEVICES_FOR_EACH_SLOT_OF_A_PERIOD)
    dynamics = as_part("dynamics", settings.get("dynamics")) or Dynamics(period=period)
    if dynamics.mobility is not None:
        raise ValueError("the file records the movement, so dynamics cannot have a mobility too")
    draft.report.kept.append(
        f"the moves of {count(len(tracks), 'device')}, in slots of {seconds:g} s (--slot-seconds); "
        f"links follow them every {count(dynamics.period, 'slot')}"
    )
    # A network needs links to begin with, so those that come later are off until the first move.
    waiting = [name for name in network.modality_names if name in draft.apart_at_first]
    if waiting:
        draft.report.assumed.append(
            f"no devices are in range of {some(waiting)} at first, so its links are those of the "
            "pairs that meet later, and each is there only while its pair is in range"
        )
    later = [Outage(0, dynamics.period, name) for name in waiting]
    outages = (*dynamics.outages, *_outages(draft, kept, seconds), *later)
    settings["dynamics"] = replace(dynamics, mobility=RecordedMovement(tracks), outages=outages)
    last = max((track[-1, 0] for track in tracks.values()), default=0)
    return math.ceil(min(last, limits.MAX_SLOTS))


def _outages(draft: Draft, kept: set[str], seconds: float) -> list[Outage]:
    """Outages for the time before each device enters and after it leaves."""
    away, late, early = defaultdict(list), [], []
    for device, stay in draft.stays.items():
        enters, leaves = np.ceil(in_slots(stay, seconds)).clip(0, limits.MAX_SLOTS).astype(int)
        if device in kept and enters > 0:
            away[0, int(enters)].append(device)
            late.append(f"{device} at {stay[0]:g} s")
        if device in kept and leaves < limits.MAX_SLOTS:
            away[int(leaves), limits.MAX_SLOTS].append(device)
            early.append(f"{device} at {stay[1]:g} s")
    if len(away) > limits.MAX_OUTAGES:
        raise ValueError(
            f"devices enter and leave in more slots than the limit of {limits.MAX_OUTAGES:,}; "
            "raise --slot-seconds, or keep them all there with --absent unknown"
        )
    for names, verb, when in ((late, "entering", "before"), (early, "leaving", "after")):
        if names:
            draft.report.assumed.append(
                f"{count(len(names), 'device')} {verb} ({some(names)}), with no link {when}; "
                "--absent unknown keeps all there throughout"
            )
    if not early:
        draft.report.assumed.append("each device stays where its records end (--absent zero)")
    return [Outage(*span, devices=tuple(devices)) for span, devices in away.items()]
