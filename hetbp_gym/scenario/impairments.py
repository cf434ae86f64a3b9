"""Transmissions lost by chance, and control that takes time."""

from dataclasses import dataclass

import numpy as np

from hetbp_gym import checks
from hetbp_gym.checks import Array
from hetbp_gym.records import Record
from hetbp_gym.scenario import limits
from hetbp_gym.scenario.network import Network


@dataclass(frozen=True, eq=False)
class Loss(Record):
    """Each transmission on the links that match fails with this probability. None matches all."""

    probability: float
    source: str | None = None
    target: str | None = None
    modality: str | None = None

    def __post_init__(self) -> None:
        self._set(probability=checks.number("a loss probability", self.probability, 0, 1))
        for end in ("source", "target"):
            self._set(**{end: None if getattr(self, end) is None else str(getattr(self, end))})


def loss_by_link(losses: tuple[Loss, ...], network: Network, strict: bool = False) -> Array:
    """(L,) from the last entry that matches each link. If `strict`, each must match one."""
    chance = np.zeros(network.num_links)
    for loss in losses:
        own = slice(None)
        if loss.source is not None:
            source = network.device_index(loss.source)
            own = slice(*np.searchsorted(network.link_source, [source, source + 1]))
        matches = np.ones(len(chance[own]), bool)
        if loss.target is not None:
            matches &= network.link_target[own] == network.device_index(loss.target)
        if loss.modality is not None:
            matches &= network.link_modality[own] == network.modality_index(loss.modality)
        if strict and network.num_links and not matches.any():
            raise ValueError(f"{loss} matches no link; check its source, target and modality")
        chance[own][matches] = loss.probability
    return chance


@dataclass(frozen=True, eq=False)
class ControlCost(Record):
    """What the paper takes as free. The defaults are the paper's."""

    queue_delay: int = 0  # slots by which a device's news of its neighbours' queues is late
    lgs_rounds: int | None = None  # links that are undecided after these stay silent
    round_airtime: float = 0.0  # the share of the slot that each round takes
    bias: str = "instant"  # or "exchanged": it spreads by one hop in each slot

    def __post_init__(self) -> None:
        self._set(
            queue_delay=checks.whole("queue_delay, in slots,", self.queue_delay, 0, 10_000),
            round_airtime=checks.number(
                "round_airtime, as a share of the slot,", self.round_airtime, 0, 0.99
            ),
        )
        checks.one_of("upkeep of the bias", self.bias, ("instant", "exchanged"))
        if self.lgs_rounds is not None:
            self._set(lgs_rounds=checks.whole("lgs_rounds", self.lgs_rounds, 1, limits.MAX_LINKS))
            if self.lgs_rounds * self.round_airtime >= 1:
                raise ValueError("lgs_rounds × round_airtime leaves no time for packets; lower one")
