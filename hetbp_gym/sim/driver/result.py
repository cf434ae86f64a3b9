"""The measures of an episode, and their computation from the simulator's counters."""

import math
import pickle
from dataclasses import KW_ONLY, dataclass, field, fields
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hetbp_gym import checks
from hetbp_gym.checks import Array
from hetbp_gym.measures import MEASURES
from hetbp_gym.records import Record
from hetbp_gym.scenario.scenario import Scenario
from hetbp_gym.sim.data.layout import State
from hetbp_gym.sim.driver.trace_table import Trace

if TYPE_CHECKING:
    import pandas as pd

FORMAT = "hetbp-result/1"
_NOT_IN_JSON = ("delay_counts", "scenario", "_trace")


class _Counts(NamedTuple):
    """One flow's counters. All but `priority` are fields of `Ledger`."""

    injected: int
    delivered: int
    dropped: int
    delay_sum: int
    delay_squares: float
    late: int
    delivered_late: int
    expired: int
    priority: float


@dataclass(frozen=True, eq=False)
class Totals(Record):
    """The measures that a flow, a traffic class and a whole episode have in common.

    A mean over no packets or flows is NaN.

    Attributes:
        injected: The packets that arrived at their sources, including any that were refused.
        delivered: The packets that reached their destination.
        dropped: The packets that admission refused or the network dropped.
        in_network: The packets that are still waiting.
        goodput: The packets delivered per slot.
        delivery_ratio: The share of a flow's packets that were delivered, averaged over the flows
            that had any packets.
        delay: The slots from arrival to delivery, averaged within each flow and then over those
            flows. An undelivered packet counts as the number of slots in the scenario.
        delivered_delay: The mean delay of the delivered packets, in slots.
        jitter: The standard deviation of the delays of a flow's delivered packets, in slots,
            averaged over the flows that delivered any.
        on_time: The packets that were delivered within their deadline, or that had no deadline.
        late: The packets whose deadline passed before delivery, whatever became of them later.
        expired: The dropped packets that were dropped for being late.
        on_time_ratio: The share of a flow's packets that were on time, averaged like the delivery
            ratio. A packet that is still waiting is not on time.
        on_time_goodput: The packets delivered on time per slot.
        weighted_on_time_ratio: The mean of the flows' on-time ratios, weighted by their priorities.
        weighted_on_time_goodput: The on-time goodput, with each packet counted as its priority.
        goodput_mbps: The goodput in Mbit/s, or `None` without a link budget.
        delay_ms: The delay in milliseconds, or `None` without a link budget.
        delivered_delay_ms: The delivered delay in milliseconds, or `None` without a link budget.
        jitter_ms: The jitter in milliseconds, or `None` without a link budget.
    """

    injected: int
    delivered: int
    dropped: int
    in_network: int
    goodput: float
    delivery_ratio: float
    delay: float
    delivered_delay: float
    _: KW_ONLY
    jitter: float = math.nan
    on_time: int = 0
    late: int = 0
    expired: int = 0
    on_time_ratio: float = math.nan
    on_time_goodput: float = math.nan
    weighted_on_time_ratio: float = math.nan
    weighted_on_time_goodput: float = math.nan
    goodput_mbps: float | None = field(default=None, repr=False)
    delay_ms: float | None = field(default=None, repr=False)
    delivered_delay_ms: float | None = field(default=None, repr=False)
    jitter_ms: float | None = field(default=None, repr=False)

    def to_dict(self) -> dict[str, Any]:
        """Return the measures as a dictionary of JSON values, with `None` for NaN."""
        shown = (each.name for each in fields(self) if each.name not in _NOT_IN_JSON)
        return _plain(_applying({name: getattr(self, name) for name in shown}))


@dataclass(frozen=True, eq=False)
class FlowResult(Totals):
    """The measures of one flow, as found in `Result.flows`.

    The measures are defined as in `Result`, here for a single flow. A mean over no packets is NaN.

    Attributes:
        source: The id of the device at which the packets arrive.
        target: The id of their destination.
        bursty: Whether the flow is bursty, and not streaming.
        deadline: The longest delay that is on time, in slots, or `None`.
        priority: The flow's weight in the weighted measures.
        injected: The packets that arrived at their sources, including any that were refused.
        delivered: The packets that reached their destination.
        dropped: The packets that admission refused or the network dropped.
        in_network: The packets that are still waiting.
        goodput: The packets delivered per slot.
        delivery_ratio: The share of a flow's packets that were delivered, averaged over the flows
            that had any packets.
        delay: The slots from arrival to delivery, averaged within each flow and then over those
            flows. An undelivered packet counts as the number of slots in the scenario.
        delivered_delay: The mean delay of the delivered packets, in slots.
        jitter: The standard deviation of the delays of a flow's delivered packets, in slots,
            averaged over the flows that delivered any.
        on_time: The packets that were delivered within their deadline, or that had no deadline.
        late: The packets whose deadline passed before delivery, whatever became of them later.
        expired: The dropped packets that were dropped for being late.
        on_time_ratio: The share of a flow's packets that were on time, averaged like the delivery
            ratio. A packet that is still waiting is not on time.
        on_time_goodput: The packets delivered on time per slot.
        weighted_on_time_ratio: The mean of the flows' on-time ratios, weighted by their priorities.
        weighted_on_time_goodput: The on-time goodput, with each packet counted as its priority.
        goodput_mbps: The goodput in Mbit/s, or `None` without a link budget.
        delay_ms: The delay in milliseconds, or `None` without a link budget.
        delivered_delay_ms: The delivered delay in milliseconds, or `None` without a link budget.
        jitter_ms: The jitter in milliseconds, or `None` without a link budget.
    """

    source: str
    target: str
    bursty: bool
    _: KW_ONLY
    deadline: int | None = None
    priority: float = 1.0


@dataclass(frozen=True, eq=False)
class ClassResult(Totals):
    """The measures of one traffic class, as found in `Result.streaming` and `Result.bursty`.

    A mean over no packets or flows is NaN.

    Attributes:
        injected: The packets that arrived at their sources, including any that were refused.
        delivered: The packets that reached their destination.
        dropped: The packets that admission refused or the network dropped.
        in_network: The packets that are still waiting.
        goodput: The packets delivered per slot.
        delivery_ratio: The share of a flow's packets that were delivered, averaged over the flows
            that had any packets.
        delay: The slots from arrival to delivery, averaged within each flow and then over those
            flows. An undelivered packet counts as the number of slots in the scenario.
        delivered_delay: The mean delay of the delivered packets, in slots.
        jitter: The standard deviation of the delays of a flow's delivered packets, in slots,
            averaged over the flows that delivered any.
        on_time: The packets that were delivered within their deadline, or that had no deadline.
        late: The packets whose deadline passed before delivery, whatever became of them later.
        expired: The dropped packets that were dropped for being late.
        on_time_ratio: The share of a flow's packets that were on time, averaged like the delivery
            ratio. A packet that is still waiting is not on time.
        on_time_goodput: The packets delivered on time per slot.
        weighted_on_time_ratio: The mean of the flows' on-time ratios, weighted by their priorities.
        weighted_on_time_goodput: The on-time goodput, with each packet counted as its priority.
        goodput_mbps: The goodput in Mbit/s, or `None` without a link budget.
        delay_ms: The delay in milliseconds, or `None` without a link budget.
        delivered_delay_ms: The delivered delay in milliseconds, or `None` without a link budget.
        jitter_ms: The jitter in milliseconds, or `None` without a link budget.
        delay_p50: The median delay of the delivered packets, in slots.
        delay_p95: The 95th percentile of their delay.
        delay_p99: The 99th percentile of their delay.
        delay_counts: The number of delivered packets with each delay from 0 to T, shape (T + 1,).
        fairness: Jain's index of the flows' delivery ratios. It is 1 if all are equal.
        worst_tenth_delay: The mean delay of the tenth of the flows with the highest delay.
        worst_tenth_delivery_ratio: The mean delivery ratio of the tenth of the flows with the
            lowest delivery ratio.
    """

    delay_p50: float
    delay_p95: float
    delay_p99: float
    delay_counts: Array = field(repr=False)
    _: KW_ONLY
    fairness: float = math.nan
    worst_tenth_delay: float = math.nan
    worst_tenth_delivery_ratio: float = math.nan

    def delay_percentile(self, percent: float) -> float:
        """Return a percentile of the delay of the delivered packets.

        Args:
            percent: A number from 0 to 100.

        Returns:
            The least delay, in slots, that this share of the delivered packets did not exceed. It
            is NaN if no packet was delivered.
        """
        return _percentile(self.delay_counts, checks.number("percent", percent, 0, 100))


@dataclass(frozen=True)
class Signalling:
    """The messages that a distributed implementation would send, as means per slot.

    These are the quantities that Table I of the paper bounds. The messages of a learned stage are
    not counted.

    Attributes:
        lgs_rounds: The rounds of distributed LGS on the slot's final weights, even if another
            scheduler decides.
        lgs_messages: One message from each undecided link in each round, plus one claim from each
            scheduled link.
        queue_messages: The devices that have a changed backlog to announce to their neighbours.
        queue_counters: The changed backlogs in those announcements.
        lgs_rivals: The undecided conflict neighbours of each undecided link, summed over the links
            and the rounds.
    """

    lgs_rounds: float
    lgs_messages: float
    queue_messages: float
    queue_counters: float
    lgs_rivals: float = math.nan


@dataclass(frozen=True, eq=False)
class Result(ClassResult):
    """The measures of an episode, in total and by traffic class, flow and modality.

    `delivered`, `dropped` and `in_network` add up to `injected`. A mean over no packets or flows is
    NaN. Besides the attributes below, a result has four that are computed from them:

    - `dropped_ratio`: the share of all packets that admission refused or the network dropped.
    - `energy_per_packet`: `energy` divided by `injected`.
    - `delay_and_energy`: `delay` plus `energy_per_packet`.
    - `delay_and_exposure`: `delay` plus 3 times `warden_exposure`, or `None` without wardens.

    Attributes:
        injected: The packets that arrived at their sources, including any that were refused.
        delivered: The packets that reached their destination.
        dropped: The packets that admission refused or the network dropped.
        in_network: The packets that are still waiting.
        goodput: The packets delivered per slot.
        delivery_ratio: The share of a flow's packets that were delivered, averaged over the flows
            that had any packets.
        delay: The slots from arrival to delivery, averaged within each flow and then over those
            flows. An undelivered packet counts as the number of slots in the scenario.
        delivered_delay: The mean delay of the delivered packets, in slots.
        jitter: The standard deviation of the delays of a flow's delivered packets, in slots,
            averaged over the flows that delivered any.
        on_time: The packets that were delivered within their deadline, or that had no deadline.
        late: The packets whose deadline passed before delivery, whatever became of them later.
        expired: The dropped packets that were dropped for being late.
        on_time_ratio: The share of a flow's packets that were on time, averaged like the delivery
            ratio. A packet that is still waiting is not on time.
        on_time_goodput: The packets delivered on time per slot.
        weighted_on_time_ratio: The mean of the flows' on-time ratios, weighted by their priorities.
        weighted_on_time_goodput: The on-time goodput, with each packet counted as its priority.
        goodput_mbps: The goodput in Mbit/s, or `None` without a link budget.
        delay_ms: The delay in milliseconds, or `None` without a link budget.
        delivered_delay_ms: The delivered delay in milliseconds, or `None` without a link budget.
        jitter_ms: The jitter in milliseconds, or `None` without a link budget.
        delay_p50: The median delay of the delivered packets, in slots.
        delay_p95: The 95th percentile of their delay.
        delay_p99: The 99th percentile of their delay.
        delay_counts: The number of delivered packets with each delay from 0 to T, shape (T + 1,).
        fairness: Jain's index of the flows' delivery ratios. It is 1 if all are equal.
        worst_tenth_delay: The mean delay of the tenth of the flows with the highest delay.
        worst_tenth_delivery_ratio: The mean delivery ratio of the tenth of the flows with the
            lowest delivery ratio.
        slots: The number of slots that have been simulated.
        streaming: The measures above, except `slots`, for the streaming flows alone.
        bursty: The same for the bursty flows alone.
        flows: The measures of each flow, in the order of the scenario's flows.
        backlog: The packets in the network at the end of each slot, shape (slots,).
        modality_load: The packet hops that each modality carried, by the modality's name.
        modality_transmissions: The transmissions of each modality. A transmission is one link
            that sends in one slot.
        modality_energy: The energy that each modality spent.
        energy: The energy of all transmissions, in the unit of `Modality.energy`.
        footprint: The area that transmissions covered, as a mean per slot. An area that two
            transmissions cover counts twice.
        failed_transmissions: The transmissions that lost any packet, as through interference.
        failed_packets: The packets that those transmissions lost. They stayed with the sender.
        modality_failures: The failed transmissions of each modality.
        radiated_mj: The energy that all transmissions radiated, in millijoules, or `None` without
            a link budget.
        warden_exposure: How well the wardens could tell the transmissions from silence, or `None`
            without wardens. It is a Kullback-Leibler divergence in nats for each symbol, summed
            over wardens and bands, as a mean per slot.
        scenario: The `Scenario` that was run. It plays no part when results are compared.
        signalling: The counts of signalling messages, or `None` unless `simulate` was called with
            `signalling=True`.

    Example:
        >>> result = hb.simulate(hb.random_scenario(20, slots=100))
        >>> result.injected == result.delivered + result.dropped + result.in_network
        True
        >>> result.backlog.shape
        (100,)
    """

    slots: int
    streaming: ClassResult = field(repr=False)
    bursty: ClassResult = field(repr=False)
    modality_load: dict[str, int]
    modality_transmissions: dict[str, int] = field(repr=False)
    modality_energy: dict[str, float] = field(repr=False)
    energy: float
    footprint: float
    flows: tuple[FlowResult, ...] = field(repr=False)
    backlog: Array = field(repr=False)
    signalling: Signalling | None = field(default=None, repr=False)
    _: KW_ONLY
    failed_transmissions: int = 0
    failed_packets: int = 0
    modality_failures: dict[str, int] = field(default_factory=dict, repr=False)
    radiated_mj: float | None = field(default=None, repr=False)
    warden_exposure: float | None = field(default=None, repr=False)
    scenario: Scenario | None = field(default=None, repr=False, compare=False)
    _trace: Trace | None = field(default=None, repr=False)

    def to_dict(self) -> dict[str, Any]:
        """Return all measures as a dictionary of JSON values, with `None` for NaN.

        It includes the computed measures and the version of the format, and omits `delay_counts`,
        the scenario and the trace.
        """
        computed = {name: compute(self) for name, compute in _computed().items()}
        return {"format": FORMAT, **super().to_dict(), **_plain(_applying(computed))}

    if not TYPE_CHECKING:  # or a type checker would accept any misspelt attribute

        def __getattr__(self, name: str) -> float | None:
            if name not in _computed():
                raise AttributeError(f"'Result' object has no attribute {name!r}")
            return _computed()[name](self)

    def __reduce_ex__(self, protocol: Any) -> Any:
        if self.scenario is None or not (self.scenario.channel or self.scenario.reception):
            return super().__reduce_ex__(protocol)
        import cloudpickle  # plain pickle would refuse a lambda or a local function

        return _unpickled, (cloudpickle.dumps(vars(self)),)

    def flow_table(self) -> "pd.DataFrame":
        """Return a pandas DataFrame with a row for each flow and the columns of `FlowResult`."""
        import pandas as pd

        return pd.DataFrame([_applying(vars(flow)) for flow in self.flows])

    def trace_table(self) -> "pd.DataFrame":
        """Return the path of every packet as a pandas DataFrame.

        Returns:
            A row for each hop of each packet, and one row for a packet that made no hop. The
            columns `packet`, `flow`, `birth`, `fate` and `delay` describe the packet, and `hop`,
            `slot`, `source`, `target` and `modality` describe the hop.

        Raises:
            ValueError: If the episode was not run with `trace=True`.
        """
        return self._kept_trace().table()

    def transmissions_table(self, levels: bool = False) -> "pd.DataFrame":
        """Return every attempt to transmit, as a pandas DataFrame.

        Args:
            levels: Whether to add the columns `power_db`, which is relative to full power, and
                `sinr_db`. They need a link budget.

        Returns:
            A row for each radio that sent packets in a slot, with the columns `slot`, `source`,
            `target`, `modality`, `packets`, `received` and `outcome`. The outcome is "success" if
            all packets were received. Otherwise it names the cause: "interference", "weak signal"
            (too weak even without interference), "loss" or "reception" (the scenario's function).

        Raises:
            ValueError: If the episode was not run with `trace=True`.

        Example:
            >>> result = hb.simulate(hb.random_scenario(20, slots=50, loss=0.1), trace=True)
            >>> table = result.transmissions_table()
            >>> int((table["outcome"] == "loss").sum()) == result.failed_transmissions
            True
        """
        if levels and self.radiated_mj is None:
            raise ValueError("levels=True needs a scenario with a link budget")
        return self._kept_trace().transmissions(levels)

    def _kept_trace(self) -> Trace:
        if self._trace is None:
            raise ValueError("this episode kept no trace; give its scenario trace=True")
        return self._trace


def _unpickled(saved: bytes) -> Result:
    return Result(**pickle.loads(saved))


def _computed() -> dict[str, Any]:
    """Return, by name, the function of each measure that a `Result` computes on access."""
    return {
        name: each.compute for name, each in MEASURES.items() if each.compute and not each.runs_only
    }


def _applying(values: dict[str, Any]) -> dict[str, Any]:
    """Remove the measures that do not apply, such as milliseconds without a link budget."""
    return {name: v for name, v in values.items() if v is not None or name not in MEASURES}


def summarise(scenario: Scenario, state: State, slots: int) -> Result:
    """Return the result of the first `slots` slots, from the counters in `state.ledger`."""
    ledger = state.ledger
    sums = *(getattr(ledger, name) for name in _Counts._fields[:-1]), state.deadlines.priority
    counts = list(map(_Counts, *(each.tolist() for each in sums)))
    flows = tuple(
        FlowResult(
            **_totals([row], scenario, slots),
            source=f.source,
            target=f.target,
            bursty=f.bursty,
            deadline=f.deadline,
            priority=f.priority,
        )
        for row, f in zip(counts, scenario.flows, strict=True)
    )

    def of_class(kinds: list[int]) -> dict[str, Any]:
        members = [row for row, flow in zip(counts, flows, strict=True) if flow.bursty in kinds]
        senders = [flow for flow in flows if flow.bursty in kinds and flow.injected]
        delays = checks.frozen(ledger.delay_counts[kinds].sum(axis=0), np.int64)
        spread = {f"delay_p{percent}": _percentile(delays, percent) for percent in (50, 95, 99)}
        totals = _totals(members, scenario, slots)
        return {**totals, **spread, **_fairness(senders), "delay_counts": delays}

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
        radiated_mj=ledger.radiated_mj.item() if scenario.radio else None,
        warden_exposure=ledger.exposure.item() / max(slots, 1) if scenario.wardens else None,
        scenario=scenario,
        modality_failures=dict(zip(names, ledger.failures[0].tolist(), strict=True)),
        streaming=ClassResult(**of_class([0])),
        bursty=ClassResult(**of_class([1])),
        modality_load=dict(zip(names, ledger.carried.tolist(), strict=True)),
        modality_transmissions=dict(zip(names, ledger.transmissions.tolist(), strict=True)),
        flows=flows,
        backlog=checks.frozen(ledger.backlog[:slots], np.int64),
    )


def _totals(flows: list[_Counts], scenario: Scenario, slots: int) -> dict[str, Any]:
    """Return the fields of `Totals` for these flows, after `slots` slots."""
    injected = delivered = dropped = delay_sum = senders = receivers = 0
    ratios = delays = jitters = 0.0
    on_time = late = expired = 0
    timely_ratios = weighted_ratios = weighted_packets = priorities = 0.0
    for sent, arrived, lost, waited, squares, missed, arrived_late, too_old, priority in flows:
        timely = arrived - arrived_late
        dropped, expired = dropped + lost, expired + too_old
        on_time, late = on_time + timely, late + missed
        weighted_packets += priority * timely
        injected, delivered, delay_sum = injected + sent, delivered + arrived, delay_sum + waited
        if sent:
            senders += 1
            ratios += arrived / sent
            timely_ratios += timely / sent
            weighted_ratios += priority * timely / sent
            priorities += priority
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
        "on_time": on_time,
        "late": late,
        "expired": expired,
        "on_time_ratio": _ratio(timely_ratios, senders),
        "on_time_goodput": on_time / max(slots, 1),
        "weighted_on_time_ratio": _ratio(weighted_ratios, priorities),
        "weighted_on_time_goodput": weighted_packets / max(slots, 1),
    }
    if (radio := scenario.radio) is not None:
        totals["goodput_mbps"] = totals["goodput"] * radio.mbps_per_packet
        for name in ("delay", "delivered_delay", "jitter"):
            totals[f"{name}_ms"] = totals[name] * radio.slot_ms
    return totals


def _fairness(senders: list[FlowResult]) -> dict[str, float]:
    ratios = sorted(flow.delivery_ratio for flow in senders)
    delays = sorted((flow.delay for flow in senders), reverse=True)
    tenth, squares = math.ceil(len(senders) / 10), sum(ratio**2 for ratio in ratios)
    return {
        "fairness": sum(ratios) ** 2 / (len(ratios) * squares) if squares else math.nan,
        "worst_tenth_delay": _ratio(sum(delays[:tenth]), tenth),
        "worst_tenth_delivery_ratio": _ratio(sum(ratios[:tenth]), tenth),
    }


def _ratio(total: float, count: float) -> float:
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
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    if isinstance(value, np.ndarray | np.integer | np.bool_):
        return value.tolist()
    return None if isinstance(value, float) and math.isnan(value) else value
