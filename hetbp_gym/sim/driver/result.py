"""What an episode achieved."""

import math
from dataclasses import KW_ONLY, dataclass, field, fields
from typing import TYPE_CHECKING, Any

import numpy as np

from hetbp_gym import checks
from hetbp_gym.checks import Array
from hetbp_gym.records import Record
from hetbp_gym.scenario.scenario import Scenario
from hetbp_gym.sim.data.layout import State
from hetbp_gym.sim.driver.trace_table import Trace

if TYPE_CHECKING:
    import pandas as pd

FORMAT = "hetbp-result/1"
_IN_UNITS = ("goodput_mbps", "delay_ms", "delivered_delay_ms", "jitter_ms")

# Of a flow: injected, delivered, dropped, and the sums of delays and of their squares.
_Counts = tuple[int, int, int, int, float]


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
    _: KW_ONLY
    jitter: float = math.nan  # the deviation of a flow's delivered delays, averaged over flows
    # Only under a link budget, which gives slots a length and packets a size.
    goodput_mbps: float | None = field(default=None, repr=False)
    delay_ms: float | None = field(default=None, repr=False)
    delivered_delay_ms: float | None = field(default=None, repr=False)
    jitter_ms: float | None = field(default=None, repr=False)

    def to_dict(self) -> dict[str, Any]:
        """The fields as plain JSON values, with None for NaN."""
        hidden = ("delay_counts", "_trace", *_IN_UNITS * (self.delay_ms is None))
        shown = (each.name for each in fields(self) if each.name not in hidden)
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
    _: KW_ONLY
    fairness: float = math.nan  # Jain's index of the flows' delivery ratios
    worst_tenth_delay: float = math.nan  # the mean over the tenth of flows in which it is worst
    worst_tenth_delivery_ratio: float = math.nan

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
    lgs_rivals: float = math.nan  # the undecided rivals of undecided links, summed over rounds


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
    _: KW_ONLY
    failed_transmissions: int = 0  # by interference or loss; their packets stayed
    failed_packets: int = 0
    modality_failures: dict[str, int] = field(default_factory=dict, repr=False)
    _trace: Trace | None = field(default=None, repr=False)

    def to_dict(self) -> dict[str, Any]:
        return {"format": FORMAT, **super().to_dict()}

    def flow_table(self) -> "pd.DataFrame":
        """One row for each flow."""
        import pandas as pd

        table = pd.DataFrame([vars(flow) for flow in self.flows])
        return table.drop(columns=[*_IN_UNITS] * (self.delay_ms is None), errors="ignore")

    def trace_table(self) -> "pd.DataFrame":
        """One row for each hop of each packet, and one for a packet that made none."""
        if self._trace is None:
            raise ValueError("this episode kept no trace; give its scenario trace=True")
        return self._trace.table()


def summarise(scenario: Scenario, state: State, slots: int) -> Result:
    ledger = state.ledger
    counts = list(
        zip(
            ledger.injected.tolist(),
            ledger.delivered.tolist(),
            ledger.dropped.tolist(),
            ledger.delay_sum.tolist(),
            ledger.delay_squares.tolist(),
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
        spread = {**percentiles, **_fairness(members, scenario.slots), "delay_counts": delays}
        return {**_totals(members, scenario, slots), **spread}

    names = scenario.network.modality_names
    energies = ledger.transmissions * [modality.energy for modality in scenario.network.modalities]
    return Result(
        modality_energy=dict(zip(names, energies.tolist(), strict=True)),
        energy=energies.sum().item(),
        footprint=ledger.footprint.item() / max(slots, 1),
        **of_class([0, 1]),
        slots=slots,
        failed_transmissions=ledger.failures[0].sum().item(),
        failed_packets=ledger.failures[1].sum().item(),
        modality_failures=dict(zip(names, ledger.failures[0].tolist(), strict=True)),
        streaming=ClassResult(**of_class([0])),
        bursty=ClassResult(**of_class([1])),
        modality_load=dict(zip(names, ledger.carried.tolist(), strict=True)),
        modality_transmissions=dict(zip(names, ledger.transmissions.tolist(), strict=True)),
        flows=tuple(
            FlowResult(
                **_totals([row], scenario, slots),
                source=flow.source,
                target=flow.target,
                bursty=flow.bursty,
            )
            for row, flow in zip(counts, scenario.flows, strict=True)
        ),
        backlog=checks.frozen(ledger.backlog[:slots], np.int64),
    )


def _totals(flows: list[_Counts], scenario: Scenario, slots: int) -> dict[str, Any]:
    """The fields of `Totals`."""
    injected = delivered = dropped = delay_sum = senders = receivers = 0
    ratios = delays = jitters = 0.0
    for sent, arrived, lost, waited, squares in flows:
        dropped += lost
        injected, delivered, delay_sum = injected + sent, delivered + arrived, delay_sum + waited
        if sent:
            senders += 1
            ratios += arrived / sent
            delays += (waited + (sent - arrived) * scenario.slots) / sent
        if arrived:
            receivers += 1
            jitters += math.sqrt(max(squares / arrived - (waited / arrived) ** 2, 0.0))
    totals = {
        "injected": injected,
        "delivered": delivered,
        "dropped": dropped,
        "in_network": injected - delivered - dropped,
        "goodput": delivered / max(slots, 1),
        "delivery_ratio": _ratio(ratios, senders),
        "delay": _ratio(delays, senders),
        "delivered_delay": _ratio(delay_sum, delivered),
        "jitter": _ratio(jitters, receivers),
    }
    if (radio := scenario.radio) is not None:
        totals["goodput_mbps"] = totals["goodput"] * radio.mbps_per_packet
        totals |= {name: totals[name.removesuffix("_ms")] * radio.slot_ms for name in _IN_UNITS[1:]}
    return totals


def _fairness(flows: list[_Counts], horizon: int) -> dict[str, float]:
    senders = [row for row in flows if row[0]]
    ratios = sorted(arrived / sent for sent, arrived, *_ in senders)
    delays = sorted(
        (waited + (sent - arrived) * horizon) / sent for sent, arrived, _, waited, _ in senders
    )
    tenth, squares = math.ceil(len(senders) / 10), sum(ratio**2 for ratio in ratios)
    return {
        "fairness": sum(ratios) ** 2 / (len(ratios) * squares) if squares else math.nan,
        "worst_tenth_delay": _ratio(sum(delays[::-1][:tenth]), tenth),
        "worst_tenth_delivery_ratio": _ratio(sum(ratios[:tenth]), tenth),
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
