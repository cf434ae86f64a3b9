"""Saving and loading the JSON scenario file."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import MISSING, fields, is_dataclass
from typing import Any

import numpy as np

from hetbp_gym import checks
from hetbp_gym.scenario import limits, schema, text
from hetbp_gym.scenario.dynamics import Dynamics, Failures, Outage, RandomWalk, RandomWaypoint
from hetbp_gym.scenario.modalities import CoBand, Conflict, Interferers, Modality, SharedChain
from hetbp_gym.scenario.network import Link, Network
from hetbp_gym.scenario.scenario import Scenario
from hetbp_gym.scenario.traffic import Flow, RecordedRates
from hetbp_gym.storage import PathLike, write_text

_KINDS: dict[str, Any] = {
    "shared-chain": SharedChain,
    "co-band": CoBand,
    "interferers": Interferers,
    "random-walk": RandomWalk,
    "random-waypoint": RandomWaypoint,
}
_KIND_OF = {cls: kind for kind, cls in _KINDS.items()}
_PLAIN_FIELDS = ("slots", "seed", "fading_std", "fading_clip", "bias_period", "buffer")


def load_scenario(path: PathLike) -> Scenario:
    """Read a scenario file. A wrong file raises a ValueError that names it and the cause."""
    with text.naming(path):
        content = text.decode(text.read_bytes(path))
        if content.lstrip()[:1] not in "{[":
            raise ValueError("not a scenario file, which is JSON. hetbp import makes one")
        return from_dict(text.parse_json(content))


def save_scenario(scenario: Scenario, path: PathLike) -> None:
    """Write a scenario file, one line for each device, link and flow."""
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


def from_dict(data: Any) -> Scenario:
    _check_format(data)
    file = schema.validated(schema.ScenarioFile, data)
    checks.distinct("device", (device.id for device in file.devices))
    devices = {device.id: device.position() for device in file.devices}
    return Scenario(
        network_from(file, devices, [Link(**dict(entry)) for entry in file.links]),
        tuple(Flow(**dict(entry)) for entry in file.flows),
        dynamics=None if file.dynamics is None else _dynamics(file.dynamics),
        recorded_rates=tuple(RecordedRates(**dict(entry)) for entry in file.recorded_rates),
        **{name: getattr(file, name) for name in _PLAIN_FIELDS},
    )


def network_from(
    parts: schema.NetworkParts,
    devices: Mapping[str, tuple[float, float] | None],
    links: Iterable[Link],
) -> Network:
    modalities = [Modality(**dict(entry)) for entry in parts.modalities]
    return Network.from_links(
        modalities, devices, links, [_of_kind(entry) for entry in parts.conflicts]
    )


def dynamics_from_dict(data: Any) -> Dynamics:
    with text.naming("dynamics"):
        return _dynamics(schema.validated(schema.DynamicsEntry, data))


def conflict_from_dict(data: Any) -> Conflict:
    parts = schema.validated(schema.NetworkParts, {"modalities": [], "conflicts": [data]})
    return _of_kind(parts.conflicts[0])


def _dynamics(entry: schema.DynamicsEntry) -> Dynamics:
    link_failures, device_failures = (
        None if part is None else Failures(**dict(part))
        for part in (entry.link_failures, entry.device_failures)
    )
    return Dynamics(
        mobility=None if entry.mobility is None else _of_kind(entry.mobility),
        link_failures=link_failures,
        device_failures=device_failures,
        outages=tuple(Outage(**dict(outage)) for outage in entry.outages),
        period=entry.period,
        on_failure=entry.on_failure,
    )


def _of_kind(entry: Any) -> Any:
    return _KINDS[entry.kind](**entry.model_dump(exclude={"kind"}))


def _check_format(data: Any) -> None:
    found = data.get("format") if isinstance(data, dict) else None
    if found == schema.FORMAT:
        return
    if isinstance(found, str) and found.startswith("hetbp-scenario/"):
        raise ValueError(
            f"its format is {found!r}, and this version reads {schema.FORMAT!r}; upgrade hetbp-gym"
        )
    raise ValueError(
        f'not a scenario file: it needs the key "format": "{schema.FORMAT}". '
        "hetbp import makes one from other files"
    )


def to_dict(scenario: Scenario) -> dict[str, Any]:
    entries = {
        "format": schema.FORMAT,
        **{name: getattr(scenario, name) for name in _PLAIN_FIELDS},
        "dynamics": _plain(scenario.dynamics),
        **network_to_dict(scenario.network),
        "flows": _plain(scenario.flows),
        "recorded_rates": _plain(scenario.recorded_rates) or None,
    }
    return {key: value for key, value in entries.items() if value is not None}


def network_to_dict(network: Network) -> dict[str, Any]:
    devices: list[dict[str, Any]] = [{"id": device} for device in network.device_ids]
    if network.positions is not None:
        for device, (x, y) in zip(devices, network.positions.tolist(), strict=True):
            device.update(x=x, y=y)
    links = [link._asdict() for link in network.links()]
    return {
        "modalities": _plain(network.modalities),
        **({"conflicts": _plain(network.conflicts)} if network.conflicts else {}),
        "devices": devices,
        "links": [
            {key: value for key, value in link.items() if value is not False} for link in links
        ],
    }


def _plain(value: Any) -> Any:
    """As JSON values. A field at its default is left out."""
    if isinstance(value, np.ndarray):
        return value.tolist()
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    if not is_dataclass(value):
        return value
    entries = {"kind": _KIND_OF[type(value)]} if type(value) in _KIND_OF else {}
    for field in fields(value):
        own = _plain(getattr(value, field.name))
        if field.default is MISSING or own != _plain(field.default):
            entries[field.name] = own
    return entries
