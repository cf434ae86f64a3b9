"""Where each packet went and where it waited, worked out from an episode's trace.

A packet can leave its source in the slot of its birth, and any other device in the slot after it
came. It *waits* in each slot in which it could have left and did not. A hop takes one slot, so the
delay of a delivered packet is its hops plus its waiting. The slot in which a packet is dropped does
not count as waiting.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

import hetbp_gym as hb
from hetbp_gym.checks import Array
from hetbp_gym.viewer.history import History


@dataclass(frozen=True)
class Journeys:
    """The journeys of an episode's packets. Flows, devices and layers are given by their index.

    Attributes:
        packets: A row for each packet, with its `flow`, whether it was `delivered`, its `hops`,
            whether it `revisits` a device, and the slots that it waited before its first hop
            (`first_wait`) and after it (`later_wait`).
        hops: The `packets` that made a hop, by `flow`, `slot`, `source`, `target` and `layer`.
        changes: The `change` in the packets that a device holds, by `flow`, `slot` and `device`.
        waiting: The slots that packets `waited`, by `flow` and `device`.
    """

    packets: pd.DataFrame
    hops: pd.DataFrame
    changes: pd.DataFrame
    waiting: pd.DataFrame


def journeys_of(history: History, scenario: hb.Scenario) -> Journeys:
    """Follow every packet of a recorded episode."""
    trace = history.result.trace_table()
    packets = trace.drop_duplicates("packet").set_index("packet")
    made = trace[trace["hop"].notna()]
    hops = pd.DataFrame(
        {
            **{name: made[name].to_numpy(np.int64) for name in ("packet", "flow", "slot")},
            "source": _codes(made["source"]),
            "target": _codes(made["target"]),
            "layer": _codes(made["modality"]),
        }
    )
    stays = _stays(packets, hops, history.last_slot, scenario)

    def by_packet(values: pd.Series) -> Array:
        return np.bincount(stays["packet"], values, len(packets)).astype(np.int64)

    summary = {
        "flow": packets["flow"].to_numpy(np.int64),
        "delivered": (packets["fate"] == "delivered").to_numpy(),
        "hops": np.bincount(hops["packet"], minlength=len(packets)),
        "revisits": by_packet(stays.duplicated(["packet", "device"])) > 0,
        "first_wait": by_packet(stays["waited"] * stays["is_first"]),
        "later_wait": by_packet(stays["waited"] * ~stays["is_first"]),
    }
    by_link = hops.groupby(["flow", "slot", "source", "target", "layer"])
    waiting = stays.groupby(["flow", "device"], as_index=False)["waited"].sum()
    return Journeys(
        pd.DataFrame(summary),
        by_link.size().reset_index(name="packets"),
        _changes(stays, scenario.slots),
        waiting[waiting["waited"] > 0],
    )


def _codes(names: pd.Series) -> Array:
    return names.cat.codes.to_numpy(np.int64)


def _stays(
    packets: pd.DataFrame, hops: pd.DataFrame, last_slot: Array, scenario: hb.Scenario
) -> pd.DataFrame:
    """Return a row for each stay of a packet on a device, from the slot `since` to `until`."""
    flow = packets["flow"].to_numpy(np.int64)
    at_source = pd.DataFrame(
        {
            "packet": packets.index.to_numpy(np.int64),
            "flow": flow,
            "device": scenario.flow_source[flow],
            "since": packets["birth"].to_numpy(np.int64),
            "is_first": True,
        }
    )
    after_hop = hops[["packet", "flow"]].assign(
        device=hops["target"], since=hops["slot"], is_first=False
    )
    stays = pd.concat([at_source, after_hop]).sort_values("packet", kind="stable")
    packet, since, is_first = (stays[name].to_numpy() for name in ("packet", "since", "is_first"))
    # A stay ends when the packet's next one begins. Its last ends with a drop, or with the episode.
    until = np.where(np.roll(is_first, -1), last_slot[packet], np.roll(since, -1))
    can_leave = np.where(is_first, since, since + 1)
    stays = stays.assign(until=until, waited=np.maximum(until - can_leave, 0))
    is_delivery = stays["device"].to_numpy() == scenario.flow_target[stays["flow"]]
    return stays[~is_delivery].reset_index(drop=True)


def _changes(stays: pd.DataFrame, slots: int) -> pd.DataFrame:
    """Count the packets that come to each device in each slot, less those that go."""
    keys = ["flow", "slot", "device"]
    come = stays.groupby(["flow", "since", "device"]).size().rename_axis(keys)
    go = stays[stays["until"] < slots].groupby(["flow", "until", "device"]).size().rename_axis(keys)
    changes = pd.concat([come, -go]).groupby(keys).sum()
    return changes[changes != 0].reset_index(name="change")
