"""Converting the entries of a scenario file, or dictionaries like them, to objects."""

from collections.abc import Iterable, Mapping
from typing import Any

from hetbp_gym.scenario import schema, text
from hetbp_gym.scenario.dynamics import Dynamics
from hetbp_gym.scenario.modalities import Conflict
from hetbp_gym.scenario.network import Link, Network
from hetbp_gym.scenario.radio import LinkBudget
from hetbp_gym.scenario.schema import made

PLAIN_FIELDS = ("slots", "seed", "fading_std", "fading_clip", "bias_period", "buffer", "fading")


def network_from(
    parts: schema.NetworkParts,
    devices: Mapping[str, tuple[float, float] | None],
    links: Iterable[Link],
) -> Network:
    """Return the network with these devices and links, and the file's modalities and conflicts."""
    modalities = [made(entry) for entry in parts.modalities]
    conflicts = [made(entry) for entry in parts.conflicts]
    radio = None if parts.radio is None else _radio_from(parts.radio)
    return Network.from_links(modalities, devices, links, conflicts, radio)


def part_from_dict(name: str, data: Any) -> Any:
    """Validate `data` as the setting `name`, such as "dynamics", and return its object."""
    entry, build = _PARTS[name]
    with text.naming(name):
        return build(schema.validated(entry, data))


def _radio_from(entry: schema.RadioEntry) -> LinkBudget:
    if isinstance(entry.bands, list):
        entry.bands = [
            each if isinstance(each, str) else made(schema.validated(schema.BandEntry, each))
            for each in entry.bands
        ]
    return made(entry)


def conflict_from_dict(data: Any) -> Conflict:
    """Validate `data` and return the conflict of the class that its key "kind" names."""
    parts = schema.validated(schema.NetworkParts, {"modalities": [], "conflicts": [data]})
    return made(parts.conflicts[0])


def dynamics_from(entry: schema.DynamicsEntry) -> Dynamics:
    """Return the `Dynamics` of a validated entry, with its nested entries converted too."""
    return Dynamics(
        link_failures=made(entry.link_failures),
        device_failures=made(entry.device_failures),
        mobility=made(entry.mobility),
        outages=tuple(map(made, entry.outages)),
        period=entry.period,
        on_failure=entry.on_failure,
    )


_PARTS: dict[str, Any] = {
    "dynamics": (schema.DynamicsEntry, dynamics_from),
    "radio": (schema.RadioEntry, _radio_from),
    "control_cost": (schema.ControlCostEntry, made),
    "loss": (schema.LossEntry, made),
    "warden": (schema.WardenEntry, made),
}
