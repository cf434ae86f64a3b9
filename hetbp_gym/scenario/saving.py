"""Writing the JSON scenario file. `Scenario.save` calls this, so it does not import that class."""

import json
from dataclasses import MISSING, fields, is_dataclass
from typing import Any

import numpy as np

from hetbp_gym import checks
from hetbp_gym.scenario import limits, schema
from hetbp_gym.scenario.network import Network
from hetbp_gym.scenario.parts import PLAIN_FIELDS
from hetbp_gym.storage import PathLike, write_text


def save_scenario(scenario: Any, path: PathLike) -> None:
    """Write a scenario to a JSON file, with one line for each device, link and flow.

    This is the same as `Scenario.save`. A channel function is stored as the rates that it returned,
    since a file never contains code.

    Args:
        scenario: The `Scenario` to save.
        path: The file to write. An existing file is replaced, and missing folders are created.

    Raises:
        ValueError: If the file would be larger than the 100 MB that `load_scenario` accepts, or
            if the scenario has a `reception` function.
    """
    if scenario.reception is not None:
        raise ValueError(
            "a scenario with a reception function cannot be saved: a file holds no code, and what "
            "the function returns depends on the policy. Save scenario.replace(reception=None), "
            "and add the function again after loading"
        )
    parts = []
    for key, value in to_dict(scenario).items():
        if isinstance(value, list) and value:
            rows = ",\n".join(f"  {json.dumps(row, ensure_ascii=False)}" for row in value)
            parts.append(f' "{key}": [\n{rows}\n ]')
        else:
            parts.append(f' "{key}": {json.dumps(value, ensure_ascii=False)}')
    content = "{\n" + ",\n".join(parts) + "\n}\n"
    checks.whole(
        "the size of a scenario file in bytes", len(content.encode()), 0, limits.MAX_FILE_BYTES
    )
    write_text(path, content)


def to_dict(scenario: Any) -> dict[str, Any]:
    """Return the content of the scenario's file as JSON values, without the unused options."""
    entries = {
        "format": schema.FORMAT,
        **{name: getattr(scenario, name) for name in PLAIN_FIELDS},
        "dynamics": _plain(scenario.dynamics),
        "control_cost": _plain(scenario.control_cost),
        "loss": _plain(scenario.loss) or None,
        "trace": scenario.trace or None,
        "drop_late": scenario.drop_late or None,
        "wardens": _plain(scenario.wardens) or None,
        **network_to_dict(scenario.network),
        "flows": _plain(scenario.flows),
        "recorded_rates": _plain(tuple(scenario.recordings.named(scenario.network))) or None,
    }
    if scenario.fading == "paper":
        del entries["fading"]
    return {key: value for key, value in entries.items() if value is not None}


def network_to_dict(network: Network) -> dict[str, Any]:
    """Return the keys of a scenario file that describe the network, as JSON values."""
    devices: list[dict[str, Any]] = [{"id": device} for device in network.device_ids]
    if network.positions is not None:
        for device, (x, y) in zip(devices, network.positions.tolist(), strict=True):
            device.update(x=x, y=y)
    links = [link._asdict() for link in network.links()]
    return {
        **({"radio": _plain(network.radio)} if network.radio else {}),
        "modalities": _plain(network.modalities),
        **({"conflicts": _plain(network.conflicts)} if network.conflicts else {}),
        "devices": devices,
        "links": [
            {key: value for key, value in link.items() if value is not False} for link in links
        ],
    }


def _plain(value: Any) -> Any:
    """Convert a value to JSON values, leaving out the fields that have their defaults."""
    if isinstance(value, np.ndarray):
        return value.tolist()
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    if not is_dataclass(value):
        return value
    entries = {"kind": schema.KIND_OF[type(value)]} if type(value) in schema.KIND_OF else {}
    for field in fields(value):
        own = _plain(getattr(value, field.name))
        if field.default is MISSING or own != _plain(field.default):
            entries[field.name] = own
    return entries
