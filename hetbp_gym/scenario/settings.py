"""The settings of random networks and traffic, with their defaults and checks."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hetbp_gym import checks
from hetbp_gym.records import Record
from hetbp_gym.scenario import limits
from hetbp_gym.scenario.dynamics import Dynamics
from hetbp_gym.scenario.impairments import ControlCost
from hetbp_gym.scenario.modalities import Conflict
from hetbp_gym.scenario.radio import LinkBudget
from hetbp_gym.scenario.scenario import as_part, as_wardens
from hetbp_gym.scenario.traffic import as_deadline, as_priority

_OF_EACH_LAYER = ("ranges", "interference_radii", "rate_shares")
_CLASSES = ("streaming", "bursty")


@dataclass(frozen=True, eq=False)
class Settings(Record):
    """The validated keywords of `random_scenario`, whose docstring describes each of them."""

    density: float = 8 / math.pi
    modalities: Sequence[str] = ("5GHz", "2.4GHz", "UHF")
    ranges: Sequence[float] = (1.0, 1.25, 1.5)
    interference_radii: Sequence[float] = (0.25, 0.5, 0.75)
    rate_shares: Sequence[float] = (0.5, 0.35, 0.15)
    energies: Sequence[float] | None = None
    rate_budget: float = 26.0
    concentration: float = 0.8
    conflicts: Sequence[Conflict] = ()
    num_flows: int | None = None
    flow_fraction: Sequence[float] = (0.3, 0.5)
    rate: float | None = None
    streaming_rates: Sequence[float] = (0.2, 1.0)
    bursty_rates: Sequence[float] = (6.6, 33.0)
    burst_slots: int = 30
    bursty_probability: float = 0.5
    slots: int = 1000
    fading_std: float = 2.0
    fading_clip: float = 9.0
    bias_period: int | None = None
    buffer: int | None = None
    dynamics: Dynamics | None = None
    topology: str = "uniform"
    radio: LinkBudget | None = None
    fading: str = "paper"
    loss: Any = ()
    control_cost: ControlCost | None = None
    channel: Callable[..., Any] | None = None
    trace: bool = False
    deadline: Any = None
    priority: Any = 1.0
    drop_late: bool = False
    wardens: Any = ()
    reception: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        for name in ("density", "concentration"):
            checks.number(name, getattr(self, name), 1e-12)
        checks.number("rate_budget", self.rate_budget)
        checks.number("bursty_probability", self.bursty_probability, 0, 1)
        checks.whole("burst_slots", self.burst_slots, 0, limits.MAX_SLOTS)
        checks.whole("slots", self.slots, 1, limits.MAX_SLOTS)
        if not isinstance(self.modalities, list | tuple):
            raise ValueError(f"modalities must be a list of names, not {self.modalities!r}")
        checks.whole("the number of modalities", len(self.modalities), 1, limits.MAX_MODALITIES)
        if self.rate is not None:
            checks.number("rate", self.rate, 0, limits.MAX_RATE)
        if self.num_flows is not None:
            checks.whole("num_flows", self.num_flows)
        checks.of_type("conflicts", self.conflicts, list, tuple)
        deadlines, _ = self.choices("deadline"), self.choices("priority")
        if self.drop_late and not any(map(any, deadlines)):
            raise ValueError("drop_late has no effect without a deadline; set one")
        self._choose_networks()
        self._set(
            energies=[1.0] * len(self.modalities) if self.energies is None else self.energies,
            dynamics=as_part("dynamics", self.dynamics),
            control_cost=as_part("control_cost", self.control_cost),
            wardens=as_wardens(self.wardens, self.radio),
            conflicts=tuple(map(_as_conflict, self.conflicts)),
        )
        for name in (*_OF_EACH_LAYER, "energies") if self.is_papers else ("energies",):
            self._store_numbers(name, len(self.modalities), "one per modality")
        for name in ("flow_fraction", "streaming_rates", "bursty_rates"):
            low, high = self._store_numbers(name, 2, "low and high")
            checks.number(f"the high end of {name}", high, low)

    @property
    def is_papers(self) -> bool:
        """Whether networks are drawn as in the paper, rather than as meshes or by a link budget."""
        return self.radio is None and self.topology == "uniform"

    def choices(self, name: str) -> list[list[Any]]:
        """Return the values of "deadline" or "priority" to draw from, as [streaming, bursty]."""
        given, check = getattr(self, name), as_deadline if name == "deadline" else as_priority
        by_class = given if isinstance(given, Mapping) else dict.fromkeys(_CLASSES, given)
        for key in by_class:
            checks.one_of(f"class of {name}", key, _CLASSES)
        entries = [by_class.get(key, getattr(Settings, name)) for key in _CLASSES]
        lists = [each if isinstance(each, list | tuple | range) else [each] for each in entries]
        if not all(lists):
            raise ValueError(f"{name} must hold at least one value")
        return [[check(name, value) for value in each] for each in lists]

    def _choose_networks(self) -> None:
        """Refuse the settings that a mesh or a link budget ignores, and name its modalities."""
        checks.one_of("topology", self.topology, ("uniform", "mesh"))
        self._set(radio=as_part("radio", self.radio))
        if self.is_papers:
            return
        idle = [*_OF_EACH_LAYER, "rate_budget", "concentration"]
        if self.radio is None:
            if len(self.modalities) > 2 and self.modalities != Settings.modalities:
                raise ValueError("a mesh has one or two modalities")
            idle, cause, names = [*idle, "density"], "topology='mesh'", self.modalities[:2]
        else:
            idle += ["modalities", "topology", "fading", "fading_std", "fading_clip"]
            if self.radio.side_m is not None:
                idle.append("density")
            cause, names = "radio", [band.name for band in self.radio.bands]
        for name in idle:
            if not np.array_equal(getattr(self, name), getattr(Settings, name)):
                raise ValueError(f"{name} has no effect beside {cause}; leave it out")
        self._set(modalities=tuple(names))

    def _store_numbers(self, name: str, count: int, meaning: str) -> tuple[float, ...]:
        array = checks.numeric_array(name, getattr(self, name))
        if array.shape != (count,):
            raise ValueError(f"{name} needs {count} numbers, {meaning}, not {array.tolist()}")
        values = tuple(checks.number(f"each of {name}", value) for value in array.tolist())
        self._set(**{name: values})
        return values

    @classmethod
    def from_keywords(cls, keywords: dict[str, Any], also: Sequence[str] = ()) -> "Settings":
        """Return the settings for these keywords, or raise an error that suggests a close name.

        `also` names the caller's own arguments, which a misspelt keyword may be meant for.
        """
        if "devices" in keywords:
            raise ValueError("the number of devices is num_devices, not devices")
        for name in keywords.keys() - cls.__dataclass_fields__.keys():
            raise checks.unknown("setting", name, cls.__dataclass_fields__, also)
        return cls(**keywords)

    def flow_count_range(self, num_devices: int) -> tuple[int, int]:
        """Return the fewest and the most flows to draw. No device is an endpoint of two flows."""
        most = num_devices // 2
        if self.num_flows is not None:
            checks.whole(f"num_flows among {num_devices} devices", self.num_flows, 0, most)
            return self.num_flows, self.num_flows
        low, high = (round(fraction * num_devices, 9) for fraction in self.flow_fraction)
        return min(max(math.floor(low), 1), most), min(max(math.ceil(high), 1), most)


def _as_conflict(value: Any) -> Conflict:
    if isinstance(value, Conflict):
        return value
    from hetbp_gym.scenario.parts import conflict_from_dict

    return conflict_from_dict(value)
