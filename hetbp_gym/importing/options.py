"""The options that control how files are read into a network."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

from hetbp_gym import checks
from hetbp_gym.importing.cells import TIME_UNITS
from hetbp_gym.scenario import limits

# One number for every modality, or a number for each by name.
PerModality = float | Mapping[str, float] | None

DEFAULT_RATE = 10.0
DEFAULT_HOPS = 1

# Why an option had no effect, for each option that applies to only some input.
_NO_EFFECT = {
    "modality": "every link names its modality",
    "rate": "every link has a rate, which --rate-scale multiplies",
    "rate_column": "no link has a value named {!r} to take its rate from",
    "range": "the links are listed, and the devices have no positions",
    "coordinates": "no position is given as x and y or as pos",
    "decimal": "no file is a table",
    "all_links": "no file is a map that marks cables or tunnels",
    "replay": "no link has measurements with a time",
    "slot_seconds": "there is no movement, no contact and no --replay",
    "time_unit": "no column of times in plain numbers is used",
    "columns": "no table without a header has that many columns",
    "absent": "no measurement and no position is missing",
}


@dataclass(frozen=True)
class NetworkOptions:
    """The options of an import, which the docstring of `import_scenario` describes.

    The object records which options were used, so that one without an effect can be refused.
    """

    modality: str = "radio"  # of links that name none
    rate: PerModality = None  # of links that have none
    rate_column: str | None = None
    rate_scale: float = 1.0
    radius: PerModality = None
    hops: int | None = None
    range: PerModality = None
    coordinates: str | None = None  # what `pos`, or x and y, hold: "degrees", "lat-lon" or "planar"
    decimal: str | None = None  # "point" or "comma"
    all_links: bool = False
    largest: bool = False
    replay: bool = False
    slot_seconds: float = 1.0
    time_unit: str | None = None  # of times that are plain numbers
    columns: str | None = None  # of a table without a header, such as "id time x y"
    absent: str | None = None  # what a missing record means: "zero" or "unknown"
    _used: set[str] = field(default_factory=set, init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        checks.number("rate_scale", self.rate_scale, 1e-18)
        checks.number("slot_seconds", self.slot_seconds, 1e-9)
        if self.hops is not None:
            checks.whole("hops", self.hops, 0, limits.MAX_HOPS)
        if self.coordinates is not None:
            checks.one_of("coordinates", self.coordinates, ("degrees", "lat-lon", "planar"))
        if self.decimal is not None:
            checks.one_of("decimal", self.decimal, ("point", "comma"))
        if self.time_unit is not None:
            checks.one_of("time_unit", self.time_unit, dict.fromkeys(TIME_UNITS.values()))
        if self.absent is not None:
            checks.one_of("absent", self.absent, ("zero", "unknown"))
        checks.of_type("columns", self.columns, str, None)
        for name in ("rate", "radius", "range"):
            given = getattr(self, name)
            for value in given.values() if isinstance(given, Mapping) else [given]:
                if value is not None:
                    checks.number(name, value)

    @classmethod
    def from_keywords(cls, keywords: dict[str, Any]) -> "NetworkOptions":
        """The options with these values. An unknown name raises a `ValueError`."""
        for name in keywords:
            checks.one_of("option", name, (each.name for each in fields(cls) if each.init))
        return cls(**keywords)

    def use(self, name: str) -> Any:
        """The option's value. Call this only where the option has an effect."""
        self._used.add(name)
        return getattr(self, name)

    def check_all_used(self) -> None:
        """Raise a `ValueError` if an option was given and had no effect."""
        for each in fields(self):
            value = getattr(self, each.name)
            if each.init and value != each.default and each.name not in self._used:
                reason = _NO_EFFECT[each.name].format(value)
                raise ValueError(f"{flag(each.name)} has no effect, since {reason}; leave it out")

    def check_names(self, modalities: Sequence[str]) -> None:
        """Raise a `ValueError` if an option names a modality that the network lacks."""
        for given in (self.rate, self.radius, self.range):
            for name in given if isinstance(given, Mapping) else ():
                checks.one_of("modality", name, modalities)


def flag(name: str) -> str:
    """The command-line spelling of an option, such as `--rate-scale` for `rate_scale`."""
    return "--" + name.replace("_", "-")


def value_for(given: PerModality, modality: str) -> float | None:
    """An option's value for one modality, or None if it has none."""
    return given.get(modality) if isinstance(given, Mapping) else given
