"""A user's channel function. Its rates are computed before the episode, and then replayed."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hetbp_gym import checks
from hetbp_gym.checks import Array
from hetbp_gym.scenario import limits, seeds
from hetbp_gym.scenario.network import Network, link_codes
from hetbp_gym.scenario.traffic import RecordedRates


@dataclass(frozen=True)
class ChannelState:
    """The argument of a channel function, which is given to a scenario as `channel`.

    The function is called once for each slot, in order, before the episode begins. It returns the
    packets that each link can carry in that slot, as an array of shape (L,) in the order of the
    network's links. The values are rounded to whole packets.

    Args:
        slot: The number of the slot, from 0.
        network: The network as it is in this slot, after any movement and failures. It has arrays
            such as `link_rate`, `link_length` and `positions`.
        rng: A random generator that is seeded from the scenario's seed.

    Example:
        >>> def poisson_rates(state):
        ...     return state.rng.poisson(state.network.link_rate)
        >>> scenario = hb.random_scenario(10, slots=50, channel=poisson_rates)
        >>> hb.simulate(scenario).delivered > 0
        True
    """

    slot: int
    network: Network
    rng: np.random.Generator


class Recordings(NamedTuple):
    """The rates of R links that are fixed in advance, packed into flat arrays."""

    code: Array  # (R,) each link's `Network.link_code`
    length: Array  # (R,) the number of slots in each recording
    rates: Array  # all recordings, one after another

    @classmethod
    def of(cls, recorded: tuple[RecordedRates, ...], network: Network) -> "Recordings":
        """Pack the recordings, which name their links, for this network."""
        ends = [
            (*map(network.device_index, (r.source, r.target)), network.modality_index(r.modality))
            for r in recorded
        ]
        return cls(
            network.link_code(*np.array(ends, int).reshape(-1, 3).T),
            np.array([len(each.rates) for each in recorded], int),
            np.concatenate([np.zeros(0, np.int32), *(each.rates for each in recorded)]),
        )

    def named(self, network: Network) -> Iterator[RecordedRates]:
        """Yield each link's recording with the names of its devices and modality, for saving."""
        ids, names = network.device_ids, network.modality_names
        for code, end, length in zip(self.code, self.length.cumsum(), self.length, strict=True):
            subnode, target = divmod(code, len(ids))
            source, modality = divmod(subnode, len(names))
            rates = self.rates[end - length : end]
            yield RecordedRates(ids[source], ids[target], names[modality], rates)


def record(
    channel: Callable[[ChannelState], Any], stretches: list[tuple[range, Network]], seed: int
) -> Recordings:
    """Call `channel` once for each slot, in order, and return the rates of all links.

    `stretches` lists the episode's successive networks, each with the slots in which it holds.
    """
    codes = [link_codes(network) for _, network in stretches]
    known, slots = np.unique(np.concatenate(codes)), stretches[-1][0].stop
    checks.whole(
        "links × slots under a channel function", len(known) * slots, 0, limits.MAX_RECORDED
    )
    table, rng = np.zeros((slots, len(known)), np.int32), seeds.generator(seed, seeds.Stream.FADING)
    for (stretch, network), own in zip(stretches, codes, strict=True):
        places = np.searchsorted(known, own)
        for slot in stretch:
            name = f"the channel's rates in slot {slot}"
            rates = checks.lengths(name, channel(ChannelState(slot, network, rng)), own.shape)
            checks.number(f"each of {name}", rates.max(initial=0), 0, limits.MAX_RATE)
            table[slot, places] = rates + 0.5
    return Recordings(known, np.full(len(known), slots), table.T.ravel())
