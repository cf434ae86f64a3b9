"""Random loss of transmissions, and the cost of signalling."""

from dataclasses import dataclass

import numpy as np

from hetbp_gym import checks
from hetbp_gym.checks import Array
from hetbp_gym.records import Record
from hetbp_gym.scenario import limits
from hetbp_gym.scenario.network import Network


@dataclass(frozen=True, eq=False)
class Loss(Record):
    """The probability that a transmission fails, on the links that match.

    The packets of a failed transmission stay at the head of their queue. If several entries of a
    scenario's `loss` match a link, the last one applies.

    Args:
        probability: The probability of failure, for each transmission independently.
        source: The id of the sending device. `None` matches all.
        target: The id of the receiving device. `None` matches all.
        modality: The modality's name. `None` matches all.
    """

    probability: float
    source: str | None = None
    target: str | None = None
    modality: str | None = None

    def __post_init__(self) -> None:
        self._set(probability=checks.number("a loss probability", self.probability, 0, 1))
        for end in ("source", "target"):
            self._set(**{end: None if getattr(self, end) is None else str(getattr(self, end))})


def loss_by_link(losses: tuple[Loss, ...], network: Network, strict: bool = False) -> Array:
    """Return each link's probability of loss, (L,). If `strict`, every entry must match a link."""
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
    """The cost of signalling, which the paper assumes to be free.

    Signalling is the exchange of messages that devices need in order to run a policy. The manual's
    page "The radio model" says exactly what each field affects.

    Args:
        queue_delay: The age, in slots, of the queue lengths that a device receives from its
            neighbours.
        lgs_rounds: The most rounds of the local greedy scheduler in a slot. Links that are still
            undecided after the last round do not transmit. `None` means no limit.
        round_airtime: The share of a slot that each round takes, by which every link's rate falls.
        bias: `"instant"` recomputes the bias everywhere at once. With `"exchanged"`, neighbours
            exchange their distances, so that a change spreads by one hop in each slot.

    Example:
        >>> scenario = hb.random_scenario(30, control_cost=hb.ControlCost(queue_delay=5))
        >>> scenario.control_cost.queue_delay
        5
    """

    queue_delay: int = 0
    lgs_rounds: int | None = None
    round_airtime: float = 0.0
    bias: str = "instant"

    def __post_init__(self) -> None:
        self._set(
            queue_delay=checks.whole("queue_delay, in slots,", self.queue_delay, 0, 10_000),
            round_airtime=checks.number(
                "round_airtime, as a share of the slot,", self.round_airtime, 0, 0.99
            ),
        )
        checks.one_of("ControlCost bias", self.bias, ("instant", "exchanged"))
        if self.lgs_rounds is not None:
            self._set(lgs_rounds=checks.whole("lgs_rounds", self.lgs_rounds, 1, limits.MAX_LINKS))
            if self.lgs_rounds * self.round_airtime >= 1:
                raise ValueError("lgs_rounds × round_airtime leaves no time for packets; lower one")
