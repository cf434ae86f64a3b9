"""The figures that a replay compares, for all flows together and for each flow."""

import math
from typing import Any

import numpy as np
import pandas as pd

import hetbp_gym as hb
from hetbp_gym.measures import LOWER, MEASURES, NEITHER, goals_of
from hetbp_train.replaying.journeys import Journeys

# The measures that the page takes from a `Result`, with their decimals. A flow lacks the last few.
_OF_A_RESULT = {
    "delay": 2,
    "goodput": 2,
    "delivery_ratio": 4,
    "on_time_ratio": 4,
    "weighted_on_time_ratio": 4,
    "injected": 0,
    "delivered": 0,
    "dropped": 0,
    "in_network": 0,
    "failed_transmissions": 0,
    "energy": 1,
    "warden_exposure": 3,
}


def table_rows(result: hb.Result) -> list[dict[str, Any]]:
    """Describe the rows of the page's table of measures, in groups that each have a heading."""
    measures = [MEASURES[name] for name in _OF_A_RESULT]
    outcome = [
        _row(each.name, each.axis_label, _OF_A_RESULT[each.name], each.better)
        for each in measures
        if each.is_shown(goals_of(result))
    ]
    delivered = [
        _row("delivered_delay", "Mean delay (slots)", 2, LOWER),
        _row("mean_hops", "Mean hops", 2),
        _row("first_wait", "Mean wait before the first hop (slots)", 2),
        _row("later_wait", "Mean wait on the way (slots)", 2),
        _row("revisiting_percent", "Revisited a device (%)", 1),
    ]
    every_packet = [
        _row("hops", "Hops", 0),
        _row("revisiting", "Packets that revisited a device", 0),
        _row("waited", "Waiting (packet-slots)", 0),
    ]
    return [
        {"heading": "Outcome", "rows": outcome},
        {"heading": "Delivered packets", "rows": delivered},
        {"heading": "All packets, delivered or not", "rows": every_packet},
    ]


def _row(name: str, label: str, decimals: int, better: int = NEITHER) -> dict[str, Any]:
    return {"name": name, "label": label, "decimals": decimals, "better": better}


def summaries(result: hb.Result, journeys: Journeys) -> dict[str, Any]:
    """Return the summary of all flows as `total`, and a list of each flow's as `flows`."""
    packets, waiting = journeys.packets, journeys.waiting
    packets_of, waiting_of = (each.groupby("flow").indices for each in (packets, waiting))
    flows = [
        _summary(flow, packets.iloc[packets_of.get(i, [])], waiting.iloc[waiting_of.get(i, [])])
        for i, flow in enumerate(result.flows)
    ]
    return {"total": _summary(result, packets, waiting), "flows": flows}


def _summary(totals: Any, packets: pd.DataFrame, waiting: pd.DataFrame) -> dict[str, Any]:
    """Summarise some packets. `totals` is their `Result` or `FlowResult`."""
    delivered = packets[packets["delivered"]]
    reported = {name: getattr(totals, name, None) for name in _OF_A_RESULT}
    measures = {
        **{name: value for name, value in reported.items() if value is not None},
        "delivered_delay": totals.delivered_delay,
        "mean_hops": delivered["hops"].mean(),
        "first_wait": delivered["first_wait"].mean(),
        "later_wait": delivered["later_wait"].mean(),
        "revisiting_percent": 100 * delivered["revisits"].mean(),
        "hops": packets["hops"].sum(),
        "revisiting": packets["revisits"].sum(),
        "waited": waiting["waited"].sum(),
    }
    by_device = waiting.groupby("device")["waited"].sum()
    return {
        "measures": {name: None if math.isnan(v) else float(v) for name, v in measures.items()},
        "hopCounts": np.bincount(delivered["hops"]).tolist(),
        "waiting": np.column_stack([by_device.index, by_device]).tolist(),
    }
