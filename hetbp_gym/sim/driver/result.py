"""What an episode achieved."""

import math
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any

import numpy as np

from hetbp_gym import checks
from hetbp_gym.checks import Array
from hetbp_gym.records import Record
from hetbp_gym.scenario.scenario import Scenario
from hetbp_gym.sim.data.layout import State

if TYPE_CHECKING:
    import pandas as pd

FORMAT = "hetbp-result/1"


@dataclass(frozen=True, eq=False)
class Totals(Record):
    """The measures of one flow or of a set of flows. A mean over nothing is NaN."""

    injected: int
    delivered: int
    dropped: int
    in_network: int
    goodput: float  # packets delivered per slot
    delivery_ratio: float  # per flow, then averaged over the flows that sent anything
    delay: float  # averaged likewise; an undelivered packet counts as T slots
    delivered_delay: float  # mean over delivered packets

    def to_dict(self) -> dict[str, Any]:
        """The fields as plain JSON values, with None for NaN."""
        shown = (each.name for each in fields(self) if each.name != "delay_counts")
        return {name: _plain(getattr(self, name)) for name in shown}


@dataclass(frozen=True, eq=False)
class FlowResult(Totals):
    source: str
    target: str
    bursty: bool


@dataclass(frozen=True, eq=False)
class ClassResult(Totals):
    """The measures of a traffic class, with percentiles of the delay of delivered packets."""

    delay_p50: float
    delay_p95: float
    delay_p99: float
    delay_counts: Array = field(repr=False)  # (T + 1,) delivered packets by delay

    def delay_percentile(self, percent: float) -> float:
        """The least delay that `percent` of the delivered packets stayed within."""
        return _percentile(self.delay_counts, checks.number("percent", percent, 0, 100))


@dataclass(frozen=True)
class Signalling:
    """The control traffic of a distributed run (the paper's table I), as means per slot."""

    lgs_rounds: float
    lgs_messages: float  # a weight from each undecided link in each round, and each winner's claim
    queue_messages: float  # devices that have a changed queue to tell their neighbours of
    queue_counters: float  # changed virtual queues in those messages


@dataclass(frozen=True, eq=False)
class Result(ClassResult):
    """The measures of an episode: over all flows, by traffic class, by flow and by modality."""

    slots: int  # run so far
    streaming: ClassResult = field(repr=False)
    bursty: ClassResult = field(repr=False)
    modality_load: dict[str, int]  # packet hops carried
    modality_transmissions: dict[str, int] = field(repr=False)  # slots that links were active
    modality_energy: dict[str, float] = field(repr=False)
    energy: float  # of all transmissions
    footprint: float  # area covered by transmissions, as a mean per slot; overlaps count twice
    flows: tuple[FlowResult, ...] = field(repr=False)
    backlog: Array = field(repr=False)  # (slots,) packets in the network at the end of each slot
    signalling: Signalling | None = field(default=None, repr=False)  # measured on request

    def to_dict(self) -> dict[str, Any]:
        return {"format": FORMAT, **super().to_dict()}

    def flow_table(self) -> "pd.DataFrame":
        """One row for each flow."""
        import pandas as pd

        return pd.DataFrame([vars(flow) for flow in self.flows])


def summarise(scenario: Scenario, state: State, slots: int) -> Result:
    ledger = state.ledger
    counts = list(
        zip(
            ledger.injected.tolist(),
            ledger.delivered.tolist(),
            ledger.dropped.tolist(),
            ledger.delay_sum.tolist(),
            strict=True,
        )
    )

    def of_class(kinds: list[int]) -> dict[str, Any]:
        members = [
            row for row, flow in zip(counts, scenario.flows, strict=True) if flow.bursty in kinds
        ]
        delays = checks.frozen(ledger.delay_counts[kinds].sum(axis=0), np.int64)
        percentiles = {
            f"delay_p{percent}": _percentile(delays, percent) for percent in (50, 95, 99)
        }
        return {**_totals(members, scenario.slots, slots), **percentiles, "delay_counts": delays}

    names = scenario.network.modality_names
    energies = ledger.transmissions * [modality.energy for modality in scenario.network.modalities]
    return Result(
        modality_energy=dict(zip(names, energies.tolist(), strict=True)),
        energy=energies.sum().item(),
        footprint=ledger.footprint.item() / max(slots, 1),
        **of_class([0, 1]),
        slots=slots,
        streaming=ClassResult(**of_class([0])),
        bursty=ClassResult(**of_class([1])),
        modality_load=dict(zip(names, ledger.carried.tolist(), strict=True)),
        modality_transmissions=dict(zip(names, ledger.transmissions.tolist(), strict=True)),
        flows=tuple(
            FlowResult(
                **_totals([row], scenario.slots, slots),
                source=flow.source,
                target=flow.target,
                bursty=flow.bursty,
            )
            for row, flow in zip(counts, scenario.flows, strict=True)
        ),
        backlog=checks.frozen(ledger.backlog[:slots], np.int64),
    )


def _totals(flows: list[tuple[int, int, int, int]], horizon: int, slots: int) -> dict[str, Any]:
    """The fields of `Totals`, from each flow's (injected, delivered, dropped, sum of delays)."""
    injected = delivered = dropped = delay_sum = senders = 0
    ratios = delays = 0.0
    for sent, arrived, lost, waited in flows:
        dropped += lost
        injected, delivered, delay_sum = injected + sent, delivered + arrived, delay_sum + waited
        if sent:
            senders += 1
            ratios += arrived / sent
            delays += (waited + (sent - arrived) * horizon) / sent
    return {
        "injected": injected,
        "delivered": delivered,
        "dropped": dropped,
        "in_network": injected - delivered - dropped,
        "goodput": delivered / max(slots, 1),
        "delivery_ratio": _ratio(ratios, senders),
        "delay": _ratio(delays, senders),
        "delivered_delay": _ratio(delay_sum, delivered),
    }


def _ratio(total: float, count: int) -> float:
    return total / count if count else math.nan


def _percentile(counts: Array, percent: float) -> float:
    running = np.cumsum(counts)
    if running[-1] == 0:
        return math.nan
    return float(np.searchsorted(running, max(running[-1] * percent / 100, 1)))


def _plain(value: Any) -> Any:
    if isinstance(value, Totals):
        return value.to_dict()
    if isinstance(value, Signalling):
        return vars(value).copy()
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    if isinstance(value, np.ndarray):
        return value.tolist()
    return None if isinstance(value, float) and math.isnan(value) else value
