"""The choices that an import leaves to its user."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

from hetbp_gym import checks
from hetbp_gym.scenario import limits

# One number for every modality, or a number for each by name.
PerModality = float | Mapping[str, float] | None

DEFAULT_RATE = 10.0
DEFAULT_HOPS = 1


@dataclass(frozen=True)
class NetworkOptions:
    """docs/networks.md gives each default, and each has a flag of `hetbp import`."""

    modality: str = "radio"  # of links that name none
    rate: PerModality = None  # of links that have none
    rate_column: str | None = None
    rate_scale: float = 1.0
    radius: PerModality = None
    hops: int | None = None
    range: PerModality = None
    coordinates: str | None = None  # what a bare `pos` holds: "degrees" or "planar"
    decimal: str | None = None  # "point" or "comma"
    all_links: bool = False
    largest: bool = False

    def __post_init__(self) -> None:
        checks.number("rate_scale", self.rate_scale, 1e-18)
        if self.hops is not None:
            checks.whole("hops", self.hops, 0, limits.MAX_HOPS)
        for name, known in (
            ("coordinates", ("degrees", "planar")),
            ("decimal", ("point", "comma")),
        ):
            if getattr(self, name) is not None:
                checks.one_of(name, getattr(self, name), known)
        for name in ("rate", "radius", "range"):
            given = getattr(self, name)
            for value in given.values() if isinstance(given, Mapping) else [given]:
                if value is not None:
                    checks.number(name, value)

    @classmethod
    def from_keywords(cls, keywords: dict[str, Any]) -> "NetworkOptions":
        for name in keywords:
            checks.one_of("option", name, (field.name for field in fields(cls)))
        return cls(**keywords)

    def check_names(self, modalities: Sequence[str]) -> None:
        for given in (self.rate, self.radius, self.range):
            for name in given if isinstance(given, Mapping) else ():
                checks.one_of("modality", name, modalities)


def value_for(given: PerModality, modality: str) -> float | None:
    return given.get(modality) if isinstance(given, Mapping) else given
