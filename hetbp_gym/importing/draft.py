"""What the readers found, before any default fills the gaps."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from hetbp_gym import checks
from hetbp_gym.scenario import limits

# The names under which files give each value, compared after `plain_name`.
ALIASES = {
    "id": ("id", "device", "node", "deviceid", "nodeid", "name"),
    "x": ("x", "xm", "easting"),
    "y": ("y", "ym", "northing"),
    "latitude": ("latitude", "lat"),
    "longitude": ("longitude", "lon", "lng", "long"),
    "source": ("source", "src", "from", "sourceid", "node1"),
    "target": ("target", "dst", "to", "destination", "dest", "targetid", "node2"),
    "modality": ("modality", "band", "radio", "technology"),
    "rate": ("rate",),
    "quality": ("quality",),
    "directed": ("directed",),
    "start": ("start",),
    "stop": ("stop",),
    "on_slots": ("onslots",),
    "off_slots": ("offslots",),
    "slot": ("slot",),
    "packets": ("packets", "arrivals"),
}


def plain_name(name: object) -> str:
    """Lower case, without spaces or punctuation."""
    return re.sub(r"[\W_]+", "", str(name)).casefold()


def look_up(entries: Mapping[Any, Any], *names: str) -> Any:
    """The value under the first of `names` that `entries` has, in any spelling; or None."""
    plain = {plain_name(key): value for key, value in entries.items()}
    return next((plain[name] for name in names if plain.get(name) not in (None, "")), None)


def as_number(name: str, value: Any) -> float | None:
    """A number, which JSON and GraphML files often hold as text."""
    if isinstance(value, str):
        try:
            value = float(value)
        except ValueError:
            raise ValueError(f"{name} must be a number, not {value!r:.40}") from None
    return None if value is None else checks.number(name, value, -math.inf)


class DraftLink(NamedTuple):
    source: str
    target: str
    modality: str | None = None
    rate: float | None = None
    quality: float | None = None  # the share of the default rate, where there is no rate
    directed: bool = False


@dataclass
class ImportReport:
    """What an import kept, what it assumed, and what it left out and why."""

    kept: list[str] = field(default_factory=list)
    assumed: list[str] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        sections = {"Kept": self.kept, "Assumed": self.assumed, "Left out": self.left_out}
        return "\n".join(
            f"{title}:\n" + "\n".join(f"  {line}" for line in lines or ["nothing"])
            for title, lines in sections.items()
        )


def some(names: Iterable[str]) -> str:
    listed = list(names)
    return ", ".join(listed[:4]) + (", ..." if len(listed) > 4 else "")


class Draft:
    def __init__(self) -> None:
        self.devices: dict[str, tuple[float, float] | None] = {}
        self.geographic: bool | None = None  # whether positions are (longitude, latitude)
        self.links: list[DraftLink] = []
        self.lists_links = False  # if no file does, links come from ranges
        self.report = ImportReport()
        self._spellings: dict[str, str] = {}
        self._by_lower_case: dict[str, list[str]] = defaultdict(list)

    def add_device(
        self, device: str, position: tuple[float, float] | None = None, geographic: bool = False
    ) -> None:
        if device not in self.devices:
            checks.whole("the number of devices", len(self.devices) + 1, 0, limits.MAX_DEVICES)
            self._by_lower_case[device.casefold()].append(device)
            self.devices[device] = None
        if position is None:
            return
        if self.geographic not in (None, geographic):
            raise ValueError("some positions are x and y, others latitude and longitude; use one")
        if self.devices[device] not in (None, position):
            raise ValueError(f"device {device!r} has two different positions; keep one")
        bounds = {"longitude": 180.0, "latitude": 90.0}
        for (name, most), value in zip(
            (bounds if geographic else dict.fromkeys("xy", limits.MAX_COORDINATE)).items(),
            position,
            strict=True,
        ):
            checks.number(name, value, -most, most)
        self.geographic, self.devices[device] = geographic, position

    def device_named(self, name: str) -> str:
        """The known device that `name` means, whatever its letter case."""
        if name in self.devices:
            return name
        matches = self._by_lower_case.get(name.casefold(), [])
        if len(matches) != 1:
            raise checks.unknown("device", name, self.devices)
        return matches[0]

    def names_differing_in_case(self) -> list[str]:
        return [name for names in self._by_lower_case.values() if len(names) > 1 for name in names]

    def modality_named(self, name: str) -> str:
        """One spelling for "5GHz" and "5 ghz": the first that was met."""
        return self._spellings.setdefault("".join(name.split()).casefold(), name)

    def add_link(self, link: DraftLink) -> None:
        checks.whole("the number of links", len(self.links) + 1, 0, limits.MAX_LINKS)
        if link.rate is not None:
            checks.number("the rate", link.rate, 0, limits.MAX_RATE)
        if link.quality is not None:
            checks.number("the quality", link.quality, 0, 1)
        self.add_device(link.source)
        self.add_device(link.target)
        modality = link.modality and self.modality_named(link.modality)
        self.links.append(link._replace(modality=modality or None))
