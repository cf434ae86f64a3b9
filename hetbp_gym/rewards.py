"""Rewards, which are functions of what happened in one step of an environment.

The built-in rewards are `backlog`, `delay`, `goodput`, `utility`, `drops`, `energy`, `footprint`,
`on_time`, `exposure` and `radiated`. They can be added, subtracted and scaled, and `advantage`
measures any of them against the reference policy. Any function of a `Step` is a reward too.

An environment can also reward each link, by `link_progress` or another function of a `LinkStep`.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hetbp_gym import checks
from hetbp_gym.checks import Array

__all__ = [
    "FlowStep",
    "LinkStep",
    "Reward",
    "Step",
    "advantage",
    "backlog",
    "delay",
    "drops",
    "energy",
    "exposure",
    "footprint",
    "goodput",
    "link_progress",
    "on_time",
    "radiated",
    "utility",
]


class FlowStep(NamedTuple):
    """What happened to each flow's packets in one step. A reward reads it as `step.flows`.

    Each attribute is an array whose last axis is the flows, so sum over them with `axis=-1`. In a
    vector environment, the first axis is the environments, and flows that an episode lacks have no
    packets and the priority 0. Under a local reward, the counts have a first axis for the devices,
    and each device has the packets of the flows that start at it.

    Attributes:
        injected: The packets that arrived at the flow's source.
        delivered: The packets that reached the destination.
        dropped: The packets that were dropped.
        on_time: The packets that were delivered within their deadline, or that have none.
        late: The packets whose deadline passed in this step before they were delivered.
        delay: The sum of the delivered packets' delays, in slots.
        waiting: The packets that are in the network at the end of the step.
        deadline: The flow's deadline in slots, or infinity if it has none.
        priority: The flow's priority.
        expected_packets: The flow's mean number of arrivals in the whole episode, at least 1.
    """

    injected: Any
    delivered: Any
    dropped: Any
    on_time: Any
    late: Any
    delay: Any
    waiting: Any
    deadline: Any
    priority: Any
    expected_packets: Any


class _Sums(NamedTuple):
    """The fields of `Step`, which is a subclass so that it can cache its properties."""

    backlog: Any
    delivered: Any
    utility: Any
    dropped: Any
    energy: Any
    footprint: Any
    horizon: Any
    expected_packets: Any
    utility_unit: Any
    reference: "Step | None" = None


class Step(_Sums):
    """What happened in one step of an environment. This is the argument of a reward function.

    The first eight attributes are sums over the step's slots, and the next three are constants of
    the episode. Each is a number. In a vector environment it is an array with an entry for each
    environment, and under a local reward the sums have an entry for each device. A reward that is
    written with NumPy operations works in all three cases.

    `flows`, `missed`, `ages` and `added_delay` are computed when they are first read, which must
    be during the call of the reward.

    Attributes:
        backlog: The packets left waiting at the end of each slot.
        delivered: The packets delivered.
        utility: The packets sent times their pressure, which backpressure tries to maximise.
        dropped: The packets dropped.
        energy: The energy spent on transmissions.
        footprint: The area covered by transmissions.
        exposure: The exposure to the wardens. A device's share is its part of the power that they
            receive.
        radiated: The energy radiated under a link budget, in millijoules.
        horizon: The number of slots in the episode.
        expected_packets: The mean number of arrivals in the whole episode, at least 1.
        utility_unit: The number of devices, times the mean and the largest long-term link rate.
        reference: The reference policy's `Step` for the same slots if the `Reward` has
            `needs_reference`, and otherwise None.
    """

    # These two are not fields, so that the tuple keeps the length that programs may rely on.
    exposure: Any = 0.0
    radiated: Any = 0.0
    _by_flow: Any = None  # (function, *arguments) that gives a `ByFlow`, during a reward's call

    @property
    def _reader(self) -> Any:
        if self._by_flow is None:
            raise RuntimeError("a step's flows and ages can be read only during the reward's call")
        return self._by_flow[0](*self._by_flow[1:])

    @cached_property
    def flows(self) -> FlowStep:
        """The counts of each flow in this step, as a `FlowStep`."""
        return self._reader.counts()

    @property
    def missed(self) -> Any:
        """The number of packets whose deadline passed in this step."""
        return self.flows.late.sum(axis=-1)

    @cached_property
    def ages(self) -> Any:
        """For each flow, the slots that its oldest packet has waited, or 0 if none is waiting."""
        return self._reader.ages()

    @cached_property
    def added_delay(self) -> Any:
        """What this step added to the episode's `delay`. Over an episode, these add up to it.

        Before the last step, it counts the waiting packets, and a whole episode for each dropped
        one, relative to their flow's expected packets. The last step corrects that estimate, and
        charges for the packets that are still waiting.
        """
        return self._reader.added_delay().sum(axis=-1)


class LinkStep(NamedTuple):
    """What became of each offer in one slot. This is the argument of a function for link rewards.

    Each attribute is an array with an entry for every link that had an offer, in all the
    environments of a vector. The function returns an array of the same shape.

    Attributes:
        episode: The index of the link's environment, which is 0 in a single one.
        layer: The index of the link's layer.
        packets: The packets that the link offered.
        pressure: The offer's pressure, divided by the largest long-term rate.
        progress: How much closer the hop brings the packets to their destination, from -2 to 2.
            This is the feature `air_progress`.
        received: The packets that got through, which is 0 if the link was silent.
        power: The share of full power at which the link sent, which is 0 if it was silent.
    """

    episode: Array
    layer: Array
    packets: Array
    pressure: Array
    progress: Array
    received: Array
    power: Array


def link_progress(links: LinkStep, exponent: float = 0.7) -> Array:
    """Reward each link for the progress of the packets that it got through.

    This is the reward of `link_rewards=True`. A link earns `received ** exponent * progress`. That
    is divided by the largest size that it could have had for any offer on the same layer in this
    slot, so it lies between -1 and 1. The progress uses the shortest paths of the whole network,
    which a model on the raw features does not see.

    Args:
        links: The slot's offers and their outcomes.
        exponent: A value below 1 favours small offers, whose packets would otherwise wait longest.

    Returns:
        The reward of each offer.
    """
    group = links.episode * (links.layer.max() + 1) + links.layer
    best = np.full(group.max() + 1, 1e-9)
    np.maximum.at(best, group, links.packets**exponent * np.abs(links.progress))
    return links.received**exponent * links.progress / best[group]


@dataclass(frozen=True)
class Reward:
    """A reward function that can be added to others, subtracted, and multiplied by a number.

    An environment also takes a plain function. Wrap one in a `Reward` to use it in such arithmetic,
    or to let it read `step.reference`.

    Args:
        function: A function from a `Step` to the reward of that step.
        needs_reference: Whether the environment must run the reference policy alongside, on the
            same arrivals and fading, to provide `step.reference`.

    Example:
        >>> import gymnasium as gym
        >>> missed = hb.rewards.Reward(lambda step: step.missed / step.expected_packets)
        >>> env = gym.make("HetMuNet-v0", deadline=20, reward=hb.rewards.backlog - 10 * missed)
    """

    function: Callable[[Step], Any]
    needs_reference: bool = False

    def __call__(self, step: Step) -> Any:
        """Return the reward of `step`."""
        return self.function(step)

    def __add__(self, other: "RewardLike") -> "Reward":
        return _weighted([(1.0, self), (1.0, as_reward(other))])

    def __sub__(self, other: "RewardLike") -> "Reward":
        return _weighted([(1.0, self), (-1.0, as_reward(other))])

    def __mul__(self, factor: float) -> "Reward":
        return _weighted([(factor, self)])

    def __neg__(self) -> "Reward":
        return self * -1.0

    __rmul__ = __mul__


RewardLike = Reward | str | Mapping[str, float] | Callable[[Step], Any]
LinkRewardLike = bool | Callable[[LinkStep], Any]


@dataclass(frozen=True)
class _Sum:
    terms: tuple[tuple[float, Reward], ...]

    def __call__(self, step: Step) -> Any:
        return sum(weight * term(step) for weight, term in self.terms)


def _weighted(terms: Sequence[tuple[float, Reward]]) -> Reward:
    for weight, _ in terms:
        checks.number("a reward's weight", weight, -float("inf"))
    return Reward(_Sum(tuple(terms)), any(term.needs_reference for _, term in terms))


@dataclass(frozen=True)
class _Advantage:
    reward: Reward

    def __call__(self, step: Step) -> Any:
        assert step.reference is not None
        return self.reward(step) - self.reward(step.reference)


def advantage(reward: RewardLike = "backlog") -> Reward:
    """Return a reward that subtracts what the reference policy earns in the same step.

    The environment runs the reference alongside, on the same arrivals and fading. A positive return
    means that the agent did better than the reference.

    Args:
        reward: The reward to compare: a name, a dictionary of names and weights, a `Reward`, or
            a function of a `Step`.

    Raises:
        ValueError: If `reward` already uses the reference.

    Example:
        The zero action is the reference, and so has no advantage.

        >>> import gymnasium as gym
        >>> import numpy as np
        >>> env = gym.make("HetMuNet-v0", num_devices=10, reward=hb.rewards.advantage("goodput"))
        >>> observation, info = env.reset(seed=0)
        >>> env.step(np.zeros(env.action_space.shape))[1]
        0.0
    """
    inner = as_reward(reward)
    if inner.needs_reference:
        raise ValueError("this reward is already measured against the reference")
    return Reward(_Advantage(inner), needs_reference=True)


def _backlog(step: Step) -> Any:
    return -step.backlog / step.expected_packets


def _delay(step: Step) -> Any:
    return -step.added_delay


def _goodput(step: Step) -> Any:
    return step.delivered / step.horizon


def _utility(step: Step) -> Any:
    return step.utility / (step.horizon * step.utility_unit)


def _drops(step: Step) -> Any:
    return -step.dropped / step.expected_packets


def _energy(step: Step) -> Any:
    return -step.energy / step.expected_packets


def _footprint(step: Step) -> Any:
    return -step.footprint / step.horizon


def _exposure(step: Step) -> Any:
    return -step.exposure / step.horizon


def _radiated(step: Step) -> Any:
    return -step.radiated / step.expected_packets


def _on_time(step: Step) -> Any:
    flows = step.flows
    earned = (flows.priority * flows.on_time / flows.expected_packets).sum(axis=-1)
    return earned / flows.priority.sum(axis=-1).clip(1e-300)


def as_reward(reward: RewardLike) -> Reward:
    """Convert a name, a dictionary of names and weights, or a function to a `Reward`."""
    if isinstance(reward, Reward):
        return reward
    if isinstance(reward, Mapping):
        if not reward:
            raise ValueError("a reward needs at least one term")
        return _weighted([(weight, as_reward(name)) for name, weight in reward.items()])
    if callable(reward):
        return Reward(reward)
    return _NAMED[checks.one_of("reward", reward, _NAMED)]


backlog = Reward(_backlog)  # the return is about minus the mean waiting time, by Little's law
delay = Reward(_delay)  # the return is exactly minus the delay
goodput = Reward(_goodput)  # the return is the goodput
utility = Reward(_utility)  # the return is the mean MaxWeight utility, scaled by the network's size
drops = Reward(_drops)  # the return is minus the share of packets dropped
energy = Reward(_energy)  # the return is minus the energy for each packet
footprint = Reward(_footprint)  # the return is minus the mean footprint
on_time = Reward(_on_time)  # the return is about the weighted on-time ratio
exposure = Reward(_exposure)  # the return is minus the warden exposure
radiated = Reward(_radiated)  # the return is minus the millijoules radiated for each packet

_NAMED = {
    "backlog": backlog,
    "goodput": goodput,
    "utility": utility,
    "drops": drops,
    "energy": energy,
    "footprint": footprint,
    "on_time": on_time,
    "advantage": advantage(backlog),
    "exposure": exposure,
    "radiated": radiated,
    "delay": delay,
}
