"""The parts of a scenario, from their entries in the file."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

from hetbp_gym.scenario import schema, text
from hetbp_gym.scenario.dynamics import (
    Dynamics,
    Failures,
    Outage,
    RandomWalk,
    RandomWaypoint,
    RecordedMovement,
)
from hetbp_gym.scenario.impairments import ControlCost, Loss
from hetbp_gym.scenario.modalities import CoBand, Conflict, Interferers, Modality, SharedChain
from hetbp_gym.scenario.network import Link, Network
from hetbp_gym.scenario.radio import Band, LinkBudget

KINDS: dict[str, Any] = {
    "shared-chain": SharedChain,
    "co-band": CoBand,
    "interferers": Interferers,
    "random-walk": RandomWalk,
    "random-waypoint": RandomWaypoint,
    "recorded": RecordedMovement,
}
PLAIN_FIELDS = ("slots", "seed", "fading_std", "fading_clip", "bias_period", "buffer", "fading")


def network_from(
    parts: schema.NetworkParts,
    devices: Mapping[str, tuple[float, float] | None],
    links: Iterable[Link],
) -> Network:
    modalities = [Modality(**dict(entry)) for entry in parts.modalities]
    conflicts = [_of_kind(entry) for entry in parts.conflicts]
    radio = None if parts.radio is None else _radio_from(parts.radio)
    return Network.from_links(modalities, devices, links, conflicts, radio)


def part_from_dict(name: str, data: Any) -> Any:
    entry, build = _PARTS[name]
    with text.naming(name):
        return build(schema.validated(entry, data))


def _stated(cls: type, entry: Any) -> Any:
    return cls(**entry.model_dump(exclude_none=True))


def _radio_from(entry: schema.RadioEntry) -> LinkBudget:
    if isinstance(entry.bands, list):
        entry.bands = [
            each
            if isinstance(each, str)
            else _stated(Band, schema.validated(schema.BandEntry, each))
            for each in entry.bands
        ]
    return LinkBudget(**{name: value for name, value in entry if value is not None})


def conflict_from_dict(data: Any) -> Conflict:
    parts = schema.validated(schema.NetworkParts, {"modalities": [], "conflicts": [data]})
    return _of_kind(parts.conflicts[0])


def dynamics_from(entry: schema.DynamicsEntry) -> Dynamics:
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
    return KINDS[entry.kind](**entry.model_dump(exclude={"kind"}))


_PARTS: dict[str, Any] = {
    "dynamics": (schema.DynamicsEntry, dynamics_from),
    "radio": (schema.RadioEntry, _radio_from),
    "control_cost": (schema.ControlCostEntry, partial(_stated, ControlCost)),
    "loss": (schema.LossEntry, partial(_stated, Loss)),
}
