"""Saving and loading the JSON scenario file."""

import json
from dataclasses import asdict
from typing import Any

from hetbp_gym import checks
from hetbp_gym.scenario import schema, text
from hetbp_gym.scenario.network import CoBand, Link, Modality, Network, SharedChain
from hetbp_gym.scenario.scenario import Scenario
from hetbp_gym.scenario.traffic import Flow
from hetbp_gym.storage import PathLike, write_text

_CONFLICT_KINDS = {"shared-chain": SharedChain, "co-band": CoBand}
_PLAIN_FIELDS = ("slots", "seed", "fading_std", "fading_clip", "bias_period")


def load_scenario(path: PathLike) -> Scenario:
    """Read a scenario file. A wrong file raises a ValueError that names it and the cause."""
    with text.naming(path):
        return from_dict(text.parse_json(text.decode(text.read_bytes(path))))


def save_scenario(scenario: Scenario, path: PathLike) -> None:
    """Write a scenario file, one line for each device, link and flow."""
    parts = []
    for key, value in to_dict(scenario).items():
        if isinstance(value, list) and value:
            rows = ",\n".join(f"  {json.dumps(row, ensure_ascii=False)}" for row in value)
            parts.append(f' "{key}": [\n{rows}\n ]')
        else:
            parts.append(f' "{key}": {json.dumps(value, ensure_ascii=False)}')
    write_text(path, "{\n" + ",\n".join(parts) + "\n}\n")


def from_dict(data: Any) -> Scenario:
    _check_format(data)
    file = schema.validated(schema.ScenarioFile, data)
    checks.distinct("device", (device.id for device in file.devices))
    network = Network.from_links(
        [Modality(**dict(entry)) for entry in file.modalities],
        {device.id: (device.x, device.y) for device in file.devices},
        [Link(**dict(entry)) for entry in file.links],
        [
            _CONFLICT_KINDS[entry.kind](**entry.model_dump(exclude={"kind"}))
            for entry in file.cross_conflicts
        ],
    )
    flows = tuple(Flow(**dict(entry)) for entry in file.flows)
    return Scenario(network, flows, **{name: getattr(file, name) for name in _PLAIN_FIELDS})


def _check_format(data: Any) -> None:
    found = data.get("format") if isinstance(data, dict) else None
    if found == schema.FORMAT:
        return
    if isinstance(found, str) and found.startswith("hetbp-scenario/"):
        raise ValueError(
            f"its format is {found!r}, and this version reads {schema.FORMAT!r}; upgrade hetbp-gym"
        )
    raise ValueError(f'not a scenario file: it needs the key "format": "{schema.FORMAT}"')


def to_dict(scenario: Scenario) -> dict[str, Any]:
    network = scenario.network
    kinds = {cls: kind for kind, cls in _CONFLICT_KINDS.items()}
    places = zip(network.device_ids, network.positions.tolist(), strict=True)
    return _set_only(
        format=schema.FORMAT,
        **{name: getattr(scenario, name) for name in _PLAIN_FIELDS},
        modalities=[_set_only(**asdict(modality)) for modality in network.modalities],
        cross_conflicts=[
            _set_only(kind=kinds[type(conflict)], **asdict(conflict))
            for conflict in network.cross_conflicts
        ]
        or None,
        devices=[{"id": device, "x": x, "y": y} for device, (x, y) in places],
        links=[_set_only(**link._asdict()) for link in network.links()],
        flows=[_set_only(**asdict(flow)) for flow in scenario.flows],
    )


def _set_only(**entries: Any) -> dict[str, Any]:
    return {key: value for key, value in entries.items() if not (value is None or value is False)}
