"""The built-in measures of an episode, with one record for each.

Results, summaries, tables, plots and training objectives all read these records. The manual's page
"Measures and output files" defines each measure.
"""

import math
from collections.abc import Callable, Collection
from dataclasses import KW_ONLY, dataclass, replace
from operator import attrgetter
from typing import Any

HIGHER, NEITHER, LOWER = 1, 0, -1
EXPOSURE_PRICE = 3.0  # in slots of delay; it makes the two about equal under the reference


@dataclass(frozen=True)
class Measure:
    """How one measure is obtained, and where it is shown.

    Attributes:
        name: Its name as an attribute of a `Result` and as a column of the runs.
        label: Its name in plots and tables.
        better: The direction of an improvement: HIGHER, LOWER or NEITHER.
        unit: Its unit, for the axis of a plot.
        compute: A function that computes it from a `Result`, if no field holds it. It returns NaN
            for a mean over nothing, and None if the measure does not apply.
        runs_only: Whether it is only a column of the runs, and not an attribute of the `Result`.
        summarised: Whether a summary has its mean and interval.
        listed_last: Whether a summary lists it after the others, whose order is released.
        most: Its greatest possible value, at which the interval of its mean is cut off.
        printed: Its number format in the table of `hetbp run`. None leaves it out.
        table: Its number format in the tables of an evaluation. None leaves it out.
        heading: Its heading in those tables, if that is not the label.
        compared: Whether those tables also give its change from the reference in per cent.
        by_difference: Whether they give its difference instead, because it may be 0 or negative.
        goals: If not empty, it is shown only for scenarios with one of these, as `goals_of` names
            them.
    """

    name: str
    label: str
    better: int
    unit: str = ""
    _: KW_ONLY
    compute: Callable[[Any], float | None] | None = None
    runs_only: bool = False
    summarised: bool = True
    listed_last: bool = False
    most: float = math.inf
    printed: str | None = None
    table: str | None = None
    heading: str | None = None
    compared: bool = False
    by_difference: bool = False
    goals: tuple[str, ...] = ()

    def is_shown(self, goals: Collection[str]) -> bool:
        """Whether tables show this measure for scenarios with these `goals`."""
        return not self.goals or any(goal in goals for goal in self.goals)

    @property
    def axis_label(self) -> str:
        """The label, followed by the unit if there is one."""
        return f"{self.label} ({self.unit})" if self.unit else self.label

    def of_class(self, kind: str, summarised: bool = True) -> "Measure":
        """Return this measure for one `kind` of traffic alone, "streaming" or "bursty"."""
        label, field = f"{kind} {self.label}".capitalize(), attrgetter(f"{kind}.{self.name}")
        own = Measure(f"{kind}_{self.name}", label, self.better, self.unit, compute=field)
        return replace(own, runs_only=True, summarised=summarised, most=self.most, goals=self.goals)


def dropped_ratio(dropped: int, injected: int) -> float:
    """The share of the offered packets that were refused or dropped."""
    return dropped / injected if injected else math.nan


def goals_of(result: Any) -> list[str]:
    """Return which of "deadlines" and "priorities" the flows of an episode's result have."""
    deadlines = any(flow.deadline for flow in result.flows)
    return ["deadlines"] * deadlines + ["priorities"] * any(f.priority != 1 for f in result.flows)


def _energy_per_packet(result: Any) -> float:
    return result.energy / result.injected if result.injected else math.nan


def _delay_and_exposure(result: Any) -> float | None:
    if result.warden_exposure is None:
        return None
    return result.delay + EXPOSURE_PRICE * result.warden_exposure


_TIMED: dict[str, Any] = {"goals": ("deadlines",)}
_WEIGHTED: dict[str, Any] = {"goals": ("deadlines", "priorities"), "compared": True}
_ON_TIME = Measure(
    "on_time_ratio", "On-time ratio", HIGHER, most=1, printed=".4f", table=".3f", **_TIMED
)
_DELIVERY = Measure("delivery_ratio", "Delivery ratio", HIGHER, most=1, printed=".4f", table=".3f")
_DELAY = Measure("delay", "Delay", LOWER, "slots", printed=".1f", table=".1f", compared=True)
_TAIL = Measure(
    "delay_p95",
    "95th-percentile delay",
    LOWER,
    "slots",
    printed=".0f",
    table=".0f",
    heading="Delay, 95th pct.",
)

# In the order of summaries and tables.
_RECORDS = (
    Measure(
        "goodput", "Goodput", HIGHER, "packets per slot", printed=".2f", table=".1f", compared=True
    ),
    _DELIVERY,
    _DELAY,
    Measure(
        "delivered_delay",
        "Delivered delay",
        LOWER,
        "slots",
        printed=".1f",
        table=".1f",
        listed_last=True,
    ),
    Measure("delay_p50", "Median delay", LOWER, "slots", printed=".0f", summarised=False),
    _TAIL,
    Measure("delay_p99", "99th-percentile delay", LOWER, "slots", printed=".0f", summarised=False),
    Measure(
        "transmissions",
        "Transmissions",
        NEITHER,
        compute=lambda result: sum(result.modality_transmissions.values()),
        runs_only=True,
        summarised=False,
    ),
    *(
        each.of_class(kind, summarised=each is not _TAIL)
        for kind in ("streaming", "bursty")
        for each in (_DELIVERY, _DELAY, _TAIL)
    ),
    Measure("jitter", "Jitter", LOWER, "slots", printed=".1f"),
    Measure("fairness", "Jain's index", HIGHER, most=1, printed=".4f", table=".3f"),
    Measure("worst_tenth_delay", "Delay, worst tenth", LOWER, "slots", printed=".1f", table=".0f"),
    Measure("worst_tenth_delivery_ratio", "Delivery ratio, worst tenth", HIGHER, most=1),
    Measure(
        "goodput_mbps", "Goodput", HIGHER, "Mbit/s", printed=".2f", table=".2f", heading="Mbit/s"
    ),
    Measure("delay_ms", "Delay", LOWER, "ms", printed=".0f", table=".0f", heading="Delay, ms"),
    Measure("delivered_delay_ms", "Delivered delay", LOWER, "ms", summarised=False),
    Measure("jitter_ms", "Jitter", LOWER, "ms", printed=".0f", summarised=False),
    Measure("injected", "Injected", NEITHER, "packets", printed=",", summarised=False),
    Measure("delivered", "Delivered", HIGHER, "packets", printed=",", summarised=False),
    Measure("dropped", "Dropped", LOWER, "packets", printed=","),
    Measure("in_network", "In the network", LOWER, "packets", printed=",", summarised=False),
    Measure("failed_transmissions", "Failed transmissions", LOWER),
    Measure("failed_packets", "Lost in transmission", LOWER, "packets", summarised=False),
    Measure("energy", "Energy", LOWER),
    Measure("footprint", "Footprint", LOWER, "area per slot"),
    Measure("lgs_rounds", "LGS rounds", LOWER, "per slot", table=".2f"),
    Measure("lgs_messages", "LGS messages", LOWER, "per slot", table=".0f"),
    Measure("lgs_rivals", "LGS conflict neighbours", LOWER, "per slot"),
    Measure("queue_messages", "Queue messages", LOWER, "per slot"),
    Measure("queue_counters", "Queue counters", LOWER, "per slot"),
    # Refusing packets can improve Jain's index and the tails, so it is shown wherever they are.
    Measure(
        "dropped_ratio",
        "Share refused or dropped",
        LOWER,
        compute=lambda result: dropped_ratio(result.dropped, result.injected),
        most=1,
        printed=".4f",
        table=".3f",
        heading="Refused or dropped",
    ),
    Measure("on_time", "On time", HIGHER, "packets", printed=",", summarised=False, **_TIMED),
    Measure("late", "Late", LOWER, "packets", printed=",", **_TIMED),
    Measure("expired", "Dropped as late", LOWER, "packets", printed=",", **_TIMED),
    _ON_TIME,
    *(_ON_TIME.of_class(kind) for kind in ("streaming", "bursty")),
    Measure(
        "on_time_goodput", "On-time goodput", HIGHER, "packets per slot", printed=".2f", **_TIMED
    ),
    Measure(
        "weighted_on_time_ratio",
        "Weighted on-time ratio",
        HIGHER,
        most=1,
        printed=".4f",
        table=".3f",
        **_WEIGHTED,
    ),
    Measure(
        "weighted_on_time_goodput", "Weighted on-time goodput", HIGHER, printed=".2f", **_WEIGHTED
    ),
    Measure("energy_per_packet", "Energy per packet", LOWER, compute=_energy_per_packet),
    Measure(
        "delay_and_energy",
        "Delay + energy per packet",
        LOWER,
        compute=lambda result: result.delay + _energy_per_packet(result),
    ),
    Measure("radiated_mj", "Radiated energy", LOWER, "mJ", printed=",.0f"),
    Measure("warden_exposure", "Warden exposure", LOWER, "nats", printed=".3f", table=".2f"),
    Measure("delay_and_exposure", "Delay + exposure", LOWER, compute=_delay_and_exposure),
)
MEASURES = {each.name: each for each in _RECORDS}
