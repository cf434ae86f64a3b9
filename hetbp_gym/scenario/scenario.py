"""Everything that an episode depends on, apart from the policy."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hetbp_gym import checks
from hetbp_gym.checks import Array
from hetbp_gym.records import Record
from hetbp_gym.scenario import limits
from hetbp_gym.scenario.dynamics import Dynamics
from hetbp_gym.scenario.network import Network
from hetbp_gym.scenario.traffic import Flow, RecordedRates
from hetbp_gym.storage import PathLike


@dataclass(frozen=True, eq=False, repr=False)
class Scenario(Record):
    """A network, its F flows, and the seed from which arrivals and fading follow."""

    network: Network
    flows: tuple[Flow, ...]  # (F,)
    slots: int = 1000  # T
    seed: int = 0
    fading_std: float = 2.0
    fading_clip: float = 9.0
    bias_period: int | None = None  # τ_B; None: the bias is refreshed whenever the network changes
    buffer: int | None = None  # the most packets on a device; None: no limit
    dynamics: Dynamics | None = None  # a dict, as in the scenario file, is converted
    recorded_rates: tuple[RecordedRates, ...] = ()
    fading: str = "paper"  # or "mean-keeping", under which even a slow link has its mean rate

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
        self._set(dynamics=as_dynamics(self.dynamics), recorded_rates=tuple(self.recorded_rates))
        if self.dynamics is not None:
            self.dynamics.check_fits(self.network)
        self._check_flows()
        self._check_recordings()

    def _check_recordings(self) -> None:
        names = []
        for each in self.recorded_rates:
            checks.of_type("each of recorded_rates", each, RecordedRates)
            link = self.network.find_link(each.source, each.target, each.modality)
            if link < 0:
                raise ValueError(
                    f"rates are recorded for {each.source} → {each.target} ({each.modality}), "
                    "and there is no such link"
                )
            names.append(self.network.link_name(link))
        checks.distinct("the recording of", names)
        values = sum(len(each.rates) for each in self.recorded_rates)
        checks.whole("the number of recorded rates", values, 0, limits.MAX_RECORDED)

    def _check_flows(self) -> None:
        checks.whole("the number of flows", len(self.flows), 0, limits.MAX_FLOWS)
        for flow in self.flows:
            checks.of_type("each flow", flow, Flow)
            try:
                self.network.device_index(flow.source)
                self.network.device_index(flow.target)
            except ValueError as error:
                raise ValueError(f"flow {flow.name}: {error}") from None
        packets = round(
            sum(flow.expected_packets(self.slots) / flow.on_share for flow in self.flows)
        )
        checks.whole("the expected number of packets", packets, 0, limits.MAX_PACKETS)
        queues = self.num_devices * self.network.num_modalities * len(self.destinations)
        checks.whole("devices × modalities × destinations", queues, 0, limits.MAX_QUEUES)

    @property
    def num_devices(self) -> int:
        return self.network.num_devices

    @cached_property
    def flow_source(self) -> Array:
        """(F,) the device index of each flow's source."""
        return checks.frozen([self.network.device_index(flow.source) for flow in self.flows], int)

    @cached_property
    def flow_target(self) -> Array:
        """(F,) the device index of each flow's target."""
        return checks.frozen([self.network.device_index(flow.target) for flow in self.flows], int)

    @cached_property
    def destinations(self) -> Array:
        """(C,) the device of each commodity, ascending. Only destinations in use count."""
        return checks.frozen(np.unique(self.flow_target), int)

    @cached_property
    def flow_commodity(self) -> Array:
        """(F,) each flow's index into `destinations`."""
        return checks.frozen(np.searchsorted(self.destinations, self.flow_target), int)

    def replace(self, **changes: Any) -> "Scenario":
        """A copy with some fields changed."""
        for name in changes.keys() - self.__dataclass_fields__.keys():
            known = ", ".join(self.__dataclass_fields__)
            raise ValueError(f"{name} cannot be set on a given scenario, which has only {known}")
        return dataclasses.replace(self, **changes)

    def save(self, path: PathLike) -> None:
        """Write the scenario file that `load_scenario` reads."""
        from hetbp_gym.scenario.saving import save_scenario

        save_scenario(self, path)

    def __repr__(self) -> str:
        flows = len(self.flows)
        return f"Scenario({self.network}, {flows} flows, slots={self.slots}, seed={self.seed})"


def as_dynamics(dynamics: Any) -> Dynamics | None:
    if isinstance(dynamics, dict):
        from hetbp_gym.scenario.parts import dynamics_from_dict

        return dynamics_from_dict(dynamics)
    checks.of_type("dynamics", dynamics, Dynamics, None)
    return dynamics
