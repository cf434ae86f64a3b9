"""Randomised local greedy scheduling, as a torch distribution over schedules."""

import math
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, constraints
from torch_geometric.data import HeteroData

from hetbp_gym import checks
from hetbp_gym.checks import Array
from hetbp_gym.toolkit import first_of_each, start_in_turn, times_blocked

_LARGEST_LOGIT = 30.0  # so that the timers fit a float32


class RandomLGS(Distribution):
    """A distribution over conflict-free schedules, whose likelihood has a term for each link.

    Each offer gets an exponential timer with the rate exp(logit). Links start in the order of their
    timers, unless a conflicting link has started before, or the timer passes a deadline. This is
    the local greedy scheduler (LGS) on the logits plus Gumbel noise, and also idealised CSMA.

    A sample holds the time at which each link started, or infinity if it stayed silent, so
    `sample.isfinite()` is the schedule. Let t be the time at which a link started, was blocked or
    met the deadline. Its term of `log_prob` is then `started * logit - exp(logit) * t`, and the
    terms of an episode add up to the log-density of its start times. A link that was blocked early
    gets almost no gradient, so a policy gradient is far less noisy than with Gaussian actions.

    Args:
        logits: A logit for each node of the scheduler's graph, shape (n,). Values beyond ±30 are
            clipped.
        data: That graph, or a batch of them, from `to_pyg` or `StageGraph.to_hetero`.
        least_logit: The deadline is exp(-least_logit). A link whose logit is well below this
            seldom starts even if it has no conflict, so a model can silence it.
        validate_args: Whether to check that the logits hold no NaN, as in other distributions.

    Example:
        >>> import gymnasium as gym
        >>> import hetbp_agents
        >>> env = gym.make("HetMuNet-v0", view="graph", num_devices=20)
        >>> observation, info = env.reset(seed=0)
        >>> data = hb.to_pyg(observation)
        >>> schedules = hetbp_agents.RandomLGS(2 * data.weight.log(), data)
        >>> times = schedules.sample()
        >>> schedules.log_prob(times).shape == (data.num_nodes,)
        True
        >>> observation, *_ = env.step(hb.to_action(observation, times.isfinite()))
    """

    arg_constraints: ClassVar[Any] = {"logits": constraints.real}
    support = constraints.nonnegative

    def __init__(
        self,
        logits: Tensor,
        data: Any,
        least_logit: float = -6.0,
        validate_args: bool | None = None,
    ) -> None:
        self._ends, nearby = _conflicts_of(data)
        if logits.shape != self._ends.shape[1:]:
            nodes, shape = self._ends.shape[1], tuple(logits.shape)
            raise ValueError(
                f"logits must have the shape ({nodes},), one for each node, not {shape}"
            )
        self._first, self._nearby = first_of_each(nearby, self._ends), nearby[1]
        if len(self._first) == 0:
            raise ValueError(
                "the graph's `ends` and `nearby` are not those of an observation graph"
            )
        least = checks.number("least_logit", least_logit, -_LARGEST_LOGIT, _LARGEST_LOGIT)
        self.logits, self._deadline = (
            logits.clamp(-_LARGEST_LOGIT, _LARGEST_LOGIT),
            math.exp(-least),
        )
        super().__init__(logits.shape, validate_args=validate_args)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        """Draw the time at which each link starts, which is infinite if it stays silent.

        Args:
            sample_shape: The shape of a set of independent samples.

        Returns:
            A tensor of shape `sample_shape + (n,)`.
        """
        logits = self.logits.detach()
        draws = logits.new_empty(self._extended_shape(sample_shape)).exponential_()
        return self._race(draws * (-logits).exp())

    @property
    def mode(self) -> Tensor:
        """The start times without noise: LGS among the links whose logit is above `least_logit`."""
        return self._race((-self.logits.detach()).exp())

    def log_prob(self, value: Tensor) -> Tensor:
        """Return each link's term of the log-density. Sum them over an episode's links.

        Args:
            value: Start times, as `sample` returns them, of shape (..., n).

        Returns:
            A tensor of the same shape. It is minus infinity for a link that could not have started
            at its time, because of a conflict or the deadline.
        """
        if self._validate_args:
            self._validate_sample(value)
        value = value.expand(torch.broadcast_shapes(value.shape, self.logits.shape))
        blocked = self._for_each(value, times_blocked).to(self.logits.dtype)
        started = value.isfinite()
        terms = started * self.logits - self.logits.exp() * torch.where(started, value, blocked)
        return terms.masked_fill(started & (blocked < value), -math.inf)

    def _race(self, timers: Tensor) -> Tensor:
        def race(own: Array, *conflicts: Any) -> Array:
            return start_in_turn(own, np.argsort(own, kind="stable"), *conflicts)

        return self._for_each(timers, race)

    def _for_each(self, times: Tensor, function: Any) -> Tensor:
        """Apply a compiled function to each sample among the (..., n) `times`."""
        conflicts = self._ends, self._first, self._nearby, self._deadline
        table = (
            times.detach()
            .cpu()
            .double()
            .reshape(math.prod(times.shape[:-1]), -1 if times.numel() else 0)
        )
        results = [function(own, *conflicts) for own in np.ascontiguousarray(table.numpy())]
        return torch.from_numpy(np.array(results)).reshape(times.shape).to(times)


def _conflicts_of(data: Any) -> tuple[Array, Array]:
    """Return the graph's `ends`, shape (2, n), and `nearby`, shape (2, pairs)."""
    if isinstance(data, HeteroData):
        ends = torch.stack([data[name].edge_index[1] for name in ("sends_from", "sends_to")])
        nearby = data["is_near"].edge_index
    elif all(isinstance(getattr(data, name, None), Tensor) for name in ("ends", "nearby")):
        ends, nearby = data.ends, data.nearby
    else:
        raise ValueError(
            "RandomLGS needs the scheduler's graph with its fields `ends` and `nearby`, as "
            "hb.to_pyg gives it for an observation of view='graph'"
        )
    return tuple(np.ascontiguousarray(each.cpu().numpy(), np.int64) for each in (ends, nearby))  # type: ignore[return-value]
