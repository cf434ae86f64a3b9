"""The sequence of networks that movement and failures produce during an episode."""

import math
from collections.abc import Iterator

import numpy as np

from hetbp_gym.checks import Array
from hetbp_gym.scenario import seeds
from hetbp_gym.scenario.dynamics import Dynamics, Failures, Outage
from hetbp_gym.scenario.mobility import Movement
from hetbp_gym.scenario.network import Network, link_arrays, with_links
from hetbp_gym.scenario.seeds import Stream


class Timeline:
    """Applies a scenario's dynamics step by step.

    Call `network_at` for slot 0, and then for each slot that `next_change` returns, in order.
    """

    def __init__(self, network: Network, dynamics: Dynamics, seed: int) -> None:
        self.first, self.dynamics = network, dynamics
        self.movement = (
            None if dynamics.mobility is None else Movement(network, dynamics.mobility, seed)
        )
        self.link_rng = seeds.generator(seed, Stream.LINK_FAILURES)
        self.device_rng = seeds.generator(seed, Stream.DEVICE_FAILURES)
        self.links = link_arrays(network)
        self.broken_links = np.zeros(0, np.int64)  # as `_pair_codes`
        self.broken_devices = np.zeros(0, np.int64)
        self.failed = np.zeros(network.num_devices, bool)

    def redraw(self, seed: int) -> None:
        """Draw all later movement and failures from `seed`, for a fork of the episode."""
        self.link_rng = seeds.generator(seed, Stream.LINK_FAILURES)
        self.device_rng = seeds.generator(seed, Stream.DEVICE_FAILURES)
        if self.movement is not None:
            self.movement.redraw(seed)

    def next_change(self, slot: int) -> float:
        """Return the first slot after `slot` with a change, or infinity if there is none."""
        dynamics = self.dynamics
        slots = [edge for outage in dynamics.outages for edge in (outage.start, outage.stop)]
        if dynamics.is_random:
            slots.append(slot + dynamics.period - slot % dynamics.period)
        return min((each for each in slots if each > slot), default=math.inf)

    def network_at(self, slot: int) -> Network:
        """Apply the changes of `slot` and return the network. This also updates `failed`."""
        if slot > 0 and slot % self.dynamics.period == 0:
            self._take_random_step()
        positions = self.first.positions if self.movement is None else self.movement.positions
        # A column for each radio, and a last one for the whole device.
        off = np.zeros((self.first.num_devices, self.first.num_modalities + 1), bool)
        off[self.broken_devices] = True
        for outage in self.dynamics.outages:
            if outage.start <= slot < outage.stop:
                name = outage.modality
                radios = slice(None) if name is None else self.first.modality_index(name)
                off[self._struck(outage, positions), radios] = True
        self.failed = off[:, -1]
        source, target, modality, _ = self.links
        broken = np.isin(self._pair_codes(), self.broken_links)
        up = ~(off[source, modality] | off[target, modality] | broken)
        return with_links(self.first, (each[up] for each in self.links), positions)

    def _struck(self, outage: Outage, positions: Array | None) -> Array | list[int] | slice:
        """Return an index that selects the devices which the outage affects."""
        if outage.devices is not None:
            return [self.first.device_index(device) for device in outage.devices]
        if outage.radius is None or positions is None:
            return slice(None)
        return np.hypot(*(positions - np.array(outage.center)).T) <= outage.radius

    def _pair_codes(self) -> Array:
        """Return a code for each link that both directions share, so that they fail together."""
        source, target, modality, _ = self.links
        return self.first.link_code(
            np.minimum(source, target), np.maximum(source, target), modality
        )

    def _take_random_step(self) -> None:
        dynamics, period = self.dynamics, self.dynamics.period
        if self.movement is not None:
            self.movement.move(period)
            self.links = self.movement.links()
        if dynamics.link_failures is not None:
            links = np.unique(self._pair_codes())
            self.broken_links = _fail_and_repair(
                links, self.broken_links, dynamics.link_failures, period, self.link_rng
            )
        if dynamics.device_failures is not None:
            devices = np.arange(self.first.num_devices)
            self.broken_devices = _fail_and_repair(
                devices, self.broken_devices, dynamics.device_failures, period, self.device_rng
            )


def stretches(
    network: Network, dynamics: Dynamics | None, seed: int, slots: int
) -> Iterator[tuple[range, Network]]:
    """Yield each successive network of an episode, after the range of slots in which it holds."""
    if dynamics is None:
        yield range(slots), network
        return
    timeline, slot = Timeline(network, dynamics, seed), 0
    while slot < slots:
        end = int(min(timeline.next_change(slot), slots))
        yield range(slot, end), timeline.network_at(slot)
        slot = end


def _fail_and_repair(
    items: Array, broken: Array, failures: Failures, slots: int, rng: np.random.Generator
) -> Array:
    """Return the items that are broken after `slots` more slots of a two-state Markov process."""
    share_down = failures.mean_down / (failures.mean_up + failures.mean_down)
    forgetting = -math.expm1(-slots * (1 / failures.mean_up + 1 / failures.mean_down))
    working = np.setdiff1d(items, broken, assume_unique=True)
    still_broken = broken[rng.random(len(broken)) >= forgetting * (1 - share_down)]
    return np.union1d(still_broken, working[rng.random(len(working)) < forgetting * share_down])
