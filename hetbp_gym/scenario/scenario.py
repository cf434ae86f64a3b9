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
from hetbp_gym.scenario.network import Network
from hetbp_gym.scenario.traffic import Flow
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
    bias_period: int | None = None  # τ_B; None: the bias is computed once

    def __post_init__(self) -> None:
        if not isinstance(self.network, Network):
            raise ValueError(f"network must be a Network, not {self.network!r:.60}")
        self._set(
            flows=tuple(self.flows),
            slots=checks.whole("slots", self.slots, 1, limits.MAX_SLOTS),
            seed=checks.whole("seed", self.seed),
            fading_std=checks.number("fading_std", self.fading_std, 0, limits.MAX_RATE),
            fading_clip=checks.number("fading_clip", self.fading_clip, 0, limits.MAX_RATE),
        )
        if self.bias_period is not None:
            period = checks.whole("bias_period", self.bias_period, 1, limits.MAX_SLOTS)
            self._set(bias_period=period)
        self._check_flows()

    def _check_flows(self) -> None:
        checks.whole("the number of flows", len(self.flows), 0, limits.MAX_FLOWS)
        for flow in self.flows:
            if not isinstance(flow, Flow):
                raise ValueError(f"each flow must be a Flow, not {flow!r:.60}")
            try:
                self.network.device_index(flow.source)
                self.network.device_index(flow.target)
            except ValueError as error:
                raise ValueError(f"flow {flow.name}: {error}") from None
        packets = round(sum(flow.expected_packets(self.slots) for flow in self.flows))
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
        for name in changes:
            checks.one_of("scenario field", name, self.__dataclass_fields__)
        return dataclasses.replace(self, **changes)

    def save(self, path: PathLike) -> None:
        """Write the scenario file that `load_scenario` reads."""
        from hetbp_gym.scenario.files import save_scenario

        save_scenario(self, path)

    def __repr__(self) -> str:
        flows = len(self.flows)
        return f"Scenario({self.network}, {flows} flows, slots={self.slots}, seed={self.seed})"
