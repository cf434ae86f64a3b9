"""Everything that an episode depends on, apart from the policy."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, cast

import numpy as np

from hetbp_gym import checks
from hetbp_gym.checks import Array
from hetbp_gym.records import Record
from hetbp_gym.scenario import limits, text
from hetbp_gym.scenario.dynamics import Dynamics
from hetbp_gym.scenario.impairments import ControlCost, Loss, loss_by_link
from hetbp_gym.scenario.network import Network
from hetbp_gym.scenario.own_channel import ChannelState, Recordings, record
from hetbp_gym.scenario.radio import LinkBudget
from hetbp_gym.scenario.timeline import stretches
from hetbp_gym.scenario.traffic import Flow, RecordedRates
from hetbp_gym.scenario.wardens import Warden
from hetbp_gym.storage import PathLike

_OF_THE_PAPERS_FADING = {"fading", "fading_std", "fading_clip"}
_OF_A_CHANNEL = {"network", "dynamics", "seed", "slots", "channel"}


@dataclass(frozen=True, eq=False, repr=False)
class Scenario(Record):
    """One problem instance: a network, its flows, the number of slots and a seed.

    A scenario determines everything about an episode except the policy, so all policies meet the
    same packets and the same fading. It is immutable; `replace` returns a changed copy. Two
    scenarios are equal if all their fields are.

    Args:
        network: The devices, their radios and the links between them.
        flows: The F flows of packets. Any sequence is accepted.
        slots: The length of the episode, in slots.
        seed: The seed of what happens during the episode: arrivals, fading, loss, movement and
            failures.
        fading_std: The standard deviation of the noise that is added to each link's rate in each
            slot, in packets per slot. It is not used under a link budget.
        fading_clip: The largest size of that noise, in packets per slot.
        bias_period: The number of slots between refreshes of the bias, the paper's τ_B. `None`
            refreshes it whenever the network changes.
        buffer: The most packets that a device can hold. Further packets are dropped. `None` means
            no limit.
        dynamics: Movement and failures, as a `Dynamics` or a dictionary with the keys of the
            scenario file. `None` gives a static network.
        recorded_rates: Rates to replay on some links, in place of their fading.
        fading: `"paper"` rounds the noisy rate and keeps it from falling below 0, which distorts
            the mean of a slow link. Under `"mean-keeping"`, every link keeps its mean rate.
        loss: The probability that a transmission fails, or a list of `Loss` entries.
        control_cost: The cost of signalling, as a `ControlCost` or a dictionary of its fields.
            `None` makes signalling free.
        channel: A function that takes a `ChannelState` and returns the packets that each link can
            carry in that slot, in place of fading. It cannot be combined with `recorded_rates`.
        trace: Whether to record every hop of every packet and every transmission, for
            `Result.trace_table` and `Result.transmissions_table`.
        drop_late: Whether a packet that has missed its deadline is dropped where it waits.
        wardens: Listeners that try to detect the transmissions, as a list of `Warden` objects or
            dictionaries. They need a link budget.
        reception: A function that takes the `Air` of a slot, and returns the packets that get
            through in each of its transmissions. A scenario that has one cannot be saved.

    Raises:
        ValueError: If a value is invalid, names an unknown device or modality, or passes a limit
            on size.

    Example:
        >>> network = hb.Network.from_links(
        ...     modalities=[hb.Modality("wifi")],
        ...     devices={"a": (0, 0), "b": (1, 0), "c": (2, 0)},
        ...     links=[("a", "b", "wifi", 10), ("b", "c", "wifi", 10)],
        ... )
        >>> scenario = hb.Scenario(network, [hb.Flow("a", "c", arrivals=[5])], slots=20)
        >>> scenario
        Scenario(Network(3 devices, 4 directed links; wifi), 1 flows, slots=20, seed=0)
        >>> hb.simulate(scenario).delivered
        5
    """

    network: Network
    flows: tuple[Flow, ...]
    slots: int = 1000
    seed: int = 0
    fading_std: float = 2.0
    fading_clip: float = 9.0
    bias_period: int | None = None
    buffer: int | None = None
    dynamics: Dynamics | None = None
    recorded_rates: tuple[RecordedRates, ...] = ()
    fading: str = "paper"
    loss: Any = ()
    control_cost: ControlCost | None = None
    channel: Callable[[ChannelState], Any] | None = None
    trace: bool = False
    drop_late: bool = False
    wardens: tuple[Warden, ...] = ()
    reception: Callable[[Any], Any] | None = None

    def __post_init__(self) -> None:
        checks.of_type("network", self.network, Network)
        self._set(
            flows=tuple(self.flows),
            slots=checks.whole("slots", self.slots, 1, limits.MAX_SLOTS),
            seed=checks.whole("seed", self.seed),
            fading_std=checks.number("fading_std", self.fading_std, 0, limits.MAX_RATE),
            fading_clip=checks.number("fading_clip", self.fading_clip, 0, limits.MAX_RATE),
        )
        checks.one_of("fading", self.fading, ("paper", "mean-keeping"))
        if self.bias_period is not None:
            period = checks.whole("bias_period", self.bias_period, 1, limits.MAX_SLOTS)
            self._set(bias_period=period)
        if self.buffer is not None:
            self._set(buffer=checks.whole("buffer", self.buffer, 1, limits.MAX_PACKETS))
        self._set(
            dynamics=as_part("dynamics", self.dynamics), recorded_rates=tuple(self.recorded_rates)
        )
        if self.dynamics is not None:
            self.dynamics.check_fits(self.network)
        self._check_flows()
        self._check_recordings()
        self._check_impairments()
        self._set(wardens=as_wardens(self.wardens, self.radio))

    def _check_impairments(self) -> None:
        cost = as_part("control_cost", self.control_cost)
        self._set(control_cost=cost, loss=as_losses(self.loss))
        loss_by_link(self.loss, self.network, strict=not self._moves)
        if cost is not None:
            name = "queue_delay × devices × modalities × destinations"
            checks.whole(name, cost.queue_delay * self._num_queues, 0, limits.MAX_QUEUES)
        checks.of_type("trace", self.trace, bool)
        if self.trace:
            packets = round(sum(flow.expected_packets(self.slots) for flow in self.flows))
            checks.whole("the expected packets of a trace", packets, 0, limits.MAX_TRACED)
        if self.channel is not None and not callable(self.channel):
            raise ValueError(f"channel must be a function of a state, not {self.channel!r:.60}")
        if self.reception is not None and not callable(self.reception):
            raise ValueError(f"reception must be a function of an Air, not {self.reception!r:.60}")
        if self.channel is not None and self.recorded_rates:
            raise ValueError("a channel function gives every rate, so leave out recorded_rates")

    def _check_recordings(self) -> None:
        names = []
        for each in self.recorded_rates:
            checks.of_type("each of recorded_rates", each, RecordedRates)
            names.append(f"{each.source} → {each.target} ({each.modality})")
            if (
                self.network.find_link(each.source, each.target, each.modality) < 0
                and not self._moves
            ):
                raise ValueError(f"rates are recorded for {names[-1]}, and there is no such link")
        checks.distinct("the recording of", names)
        values = sum(len(each.rates) for each in self.recorded_rates)
        checks.whole("the number of recorded rates", values, 0, limits.MAX_RECORDED)

    def _check_flows(self) -> None:
        checks.whole("the number of flows", len(self.flows), 0, limits.MAX_FLOWS)
        for flow in self.flows:
            checks.of_type("each flow", flow, Flow)
            with text.naming(f"flow {flow.name}"):
                self.network.device_index(flow.source)
                self.network.device_index(flow.target)
        packets = round(
            sum(flow.expected_packets(self.slots) / flow.on_share for flow in self.flows)
        )
        checks.whole("the expected number of packets", packets, 0, limits.MAX_PACKETS)
        checks.of_type("drop_late", self.drop_late, bool)
        within = (flow.deadline for flow in self.flows if (flow.deadline or 0) <= self.slots)
        checks.whole("the sum of all deadlines", sum(filter(None, within)), 0, limits.MAX_RECORDED)
        checks.whole("devices × modalities × destinations", self._num_queues, 0, limits.MAX_QUEUES)

    @property
    def _moves(self) -> bool:
        return self.dynamics is not None and self.dynamics.mobility is not None

    @property
    def _num_queues(self) -> int:
        return self.num_devices * self.network.num_modalities * len(self.destinations)

    @property
    def radio(self) -> LinkBudget | None:
        """The network's link budget, or `None` if it has none."""
        return self.network.radio

    @cached_property
    def has_deadlines(self) -> bool:
        """Whether any flow has a deadline."""
        return any(flow.deadline for flow in self.flows)

    @cached_property
    def has_priorities(self) -> bool:
        """Whether any flow has a priority other than 1."""
        return any(flow.priority != 1 for flow in self.flows)

    @cached_property
    def recordings(self) -> Recordings:
        """The link rates that are fixed in advance, by `recorded_rates` or by `channel`.

        The first access calls the channel function for every slot of the episode.
        """
        if self.channel is None:
            return Recordings.of(self.recorded_rates, self.network)
        networks = list(stretches(self.network, self.dynamics, self.seed, self.slots))
        return record(self.channel, networks, self.seed)

    @cached_property
    def demand(self) -> Array:
        """Each commodity's mean arrivals in packets per slot, with shape (C,).

        It is the sum over the commodity's flows, as if none had a start or a stop.
        """
        rates = [flow.rate * flow.on_share for flow in self.flows]
        return checks.frozen(np.bincount(self.flow_commodity, rates, len(self.destinations)), float)

    @property
    def num_devices(self) -> int:
        """The number of devices, N."""
        return self.network.num_devices

    @cached_property
    def flow_source(self) -> Array:
        """The index of each flow's source device, with shape (F,)."""
        return checks.frozen([self.network.device_index(flow.source) for flow in self.flows], int)

    @cached_property
    def flow_target(self) -> Array:
        """The index of each flow's destination device, with shape (F,)."""
        return checks.frozen([self.network.device_index(flow.target) for flow in self.flows], int)

    @cached_property
    def destinations(self) -> Array:
        """The index of each commodity's destination device, in ascending order, with shape (C,).

        There is one commodity for each device that is the destination of a flow.
        """
        return checks.frozen(np.unique(self.flow_target), int)

    @cached_property
    def flow_commodity(self) -> Array:
        """Each flow's commodity, as an index into `destinations`, with shape (F,)."""
        return checks.frozen(np.searchsorted(self.destinations, self.flow_target), int)

    @classmethod
    def check_settable(cls, changes: dict[str, Any]) -> None:
        """Check that every name is a field of a scenario, and so can be passed to `replace`.

        Args:
            changes: New values by name. Only the names are checked.

        Raises:
            ValueError: If a name is not a field, such as a setting that only `random_scenario` has.
        """
        for name in changes.keys() - cls.__dataclass_fields__.keys():
            known = ", ".join(cls.__dataclass_fields__)
            raise ValueError(f"{name} cannot be set on a given scenario, which has only {known}")

    def replace(self, **changes: Any) -> "Scenario":
        """Return a copy in which some fields are changed.

        Args:
            **changes: New values, by the name of the field.

        Raises:
            ValueError: If a name is not a field, or if it sets the paper's fading on a network
                with a link budget.

        Example:
            >>> hb.random_scenario(10).replace(slots=200).slots
            200
        """
        self.check_settable(changes)
        for name in changes.keys() & _OF_THE_PAPERS_FADING if self.radio else ():
            raise ValueError(f"{name} has no effect beside radio: a link budget has its own fading")
        copy = dataclasses.replace(self, **changes)
        if self.channel is not None and not changes.keys() & _OF_A_CHANNEL:
            # Calling the function again could give other rates, if it keeps a state of its own.
            vars(copy)["recordings"] = self.recordings
        return copy

    def save(self, path: PathLike) -> None:
        """Write the scenario to a JSON file that `load_scenario` reads.

        Args:
            path: The file to write. An existing file is replaced.

        Raises:
            ValueError: If the scenario has a `reception` function, since a file holds no code.
        """
        from hetbp_gym.scenario.saving import save_scenario

        save_scenario(self, path)

    def __repr__(self) -> str:
        flows = len(self.flows)
        return f"Scenario({self.network}, {flows} flows, slots={self.slots}, seed={self.seed})"


_PARTS = {
    "dynamics": Dynamics,
    "radio": LinkBudget,
    "control_cost": ControlCost,
    "loss": Loss,
    "warden": Warden,
}


def as_part(name: str, value: Any) -> Any:
    """Return `value` as the class that the setting `name` takes, converting a dictionary."""
    if isinstance(value, dict):
        from hetbp_gym.scenario.parts import part_from_dict

        return part_from_dict(name, value)
    checks.of_type(name, value, _PARTS[name], None)
    return value


def as_wardens(given: Any, radio: LinkBudget | None) -> tuple[Warden, ...]:
    """Return the setting `wardens`, which may be one entry or several, as a checked tuple."""
    entries = given if isinstance(given, list | tuple) else [] if given is None else [given]
    checks.whole("the number of wardens", len(entries), 0, limits.MAX_WARDENS)
    if not all(isinstance(each, dict | Warden) for each in entries):
        raise ValueError(
            f"wardens must be a list such as [Warden(position=(200, 0))], not {given!r:.60}"
        )
    if entries and radio is None:
        raise ValueError("wardens need a link budget; give the scenario radio=hb.LinkBudget()")
    return tuple(as_part("warden", each) for each in entries)


def as_losses(given: Any) -> tuple[Loss, ...]:
    """Return the setting `loss`, which may be a probability or one or more entries, as a tuple."""
    if given is None or isinstance(given, Real):
        return (Loss(cast(float, given)),) if given else ()
    entries = given if isinstance(given, list | tuple) else [given]
    if not all(isinstance(each, dict | Loss) for each in entries):
        raise ValueError(
            f"loss must be one probability, or a list such as [Loss(0.1, modality='5GHz')], not "
            f"{given!r:.60}"
        )
    return tuple(as_part("loss", each) for each in entries)
