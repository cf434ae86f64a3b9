"""The data that a replay's page holds. `assets/data.js` reads it."""

from typing import Any

import pandas as pd

import hetbp_gym as hb
from hetbp_gym.checks import Array
from hetbp_gym.viewer.colours import layer_colour
from hetbp_gym.viewer.history import History
from hetbp_train.replaying.journeys import journeys_of
from hetbp_train.replaying.summaries import summaries, table_rows


def contents(
    scenario: hb.Scenario, scenery: dict[str, Any], histories: dict[str, History]
) -> dict[str, Any]:
    """Return the page's data, as JSON values and arrays of whole numbers.

    Args:
        scenario: The scenario that both policies ran.
        scenery: Its successive networks, from `scenery`.
        histories: The episode of each policy, by label.
    """
    network = scenario.network
    ends = zip(scenario.flow_source.tolist(), scenario.flow_target.tolist(), strict=True)
    return {
        "slots": scenario.slots,
        "seed": str(scenario.seed),  # JavaScript would round a large number
        "devices": network.device_ids,
        "modalities": [
            {"name": name, "colour": layer_colour(index)}
            for index, name in enumerate(network.modality_names)
        ],
        "flows": [
            {"name": flow.name, "source": source, "target": target, "bursty": flow.bursty}
            for flow, (source, target) in zip(scenario.flows, ends, strict=True)
        ],
        "hasWardens": bool(scenario.wardens),
        "scenery": scenery,
        "measures": table_rows(next(iter(histories.values())).result),
        "policies": [_episode(label, history, scenario) for label, history in histories.items()],
    }


def _episode(label: str, history: History, scenario: hb.Scenario) -> dict[str, Any]:
    journeys = journeys_of(history, scenario)
    transmissions = history.result.transmissions_table()
    return {
        "label": label,
        "modalities": history.modalities,
        "warnings": history.warnings,
        "queues": history.queues,
        "transmissions": _columns(transmissions),
        "outcomes": list(transmissions["outcome"].cat.categories),
        "hops": _columns(journeys.hops),
        "changes": _columns(journeys.changes),
        **summaries(history.result, journeys),
    }


def _columns(table: pd.DataFrame) -> dict[str, Array]:
    """Return a table's columns, with each name replaced by its index."""
    return {
        str(name): (column.cat.codes if column.dtype == "category" else column).to_numpy()
        for name, column in table.items()
    }
