"""Action distributions for `GnnPolicy`, whose noise can last an episode.

Noise on each link averages out over hundreds of links, and noise that is new in each slot averages
out before it shows in the delay. So the noise is on the coefficients of a few directions that all
links share, and a rollout holds it for a whole episode.
"""

import math

import torch
from torch import Tensor
from torch.distributions import LowRankMultivariateNormal
from torch.nn.functional import pad

from hetbp_agents.adapter import bounded
from hetbp_agents.architecture import LARGEST_OUTPUT
from hetbp_gym.toolkit import OUTPUT_RANGE

_RIDGE = 1e-2


def _in_double(tensor: Tensor) -> Tensor:
    """Apple's MPS has no double precision, so its tensors go to the CPU for that."""
    return (tensor.cpu() if tensor.device.type == "mps" else tensor).double()


class EpisodeNoise:
    """Standard normal numbers for each environment, drawn anew when its episode starts."""

    def __init__(self) -> None:
        self.values, self.elapsed = torch.zeros(0, 0), torch.zeros(0)

    def at(self, elapsed: Tensor, size: int) -> Tensor:
        fresh = torch.randn(len(elapsed), size, device=elapsed.device)
        if self.values.shape == fresh.shape:
            fresh = torch.where((elapsed > self.elapsed)[:, None], self.values, fresh)
        self.values, self.elapsed = fresh, elapsed.clone()
        return fresh


class LinkDistribution:
    """Normal actions on the links that are there; padding has no part in the log-probability."""

    def __init__(self, mean: Tensor, mask: Tensor, own: Tensor, shared: Tensor) -> None:
        self.mean, self.mask, self.own, self.shared = mean, mask, own, shared
        self.directions = shared.shape[-1]
        variance = torch.where(mask, own**2, 1.0)
        self.normal = LowRankMultivariateNormal(
            mean, shared * mask[..., None], variance, validate_args=False
        )
        self.padding = (~mask).sum(dim=1)

    def get_actions(self, deterministic: bool = False, noise: Tensor | None = None) -> Tensor:
        if noise is None:
            return (self.mean if deterministic else self.normal.sample()) * self.mask
        moved = (self.shared @ noise[..., None])[..., 0] + self.own * torch.randn_like(self.mean)
        return (self.mean + moved) * self.mask

    def log_prob(self, actions: Tensor) -> Tensor:
        value = torch.where(self.mask, actions, self.mean)
        return self.normal.log_prob(value) + self.padding * math.log(2 * math.pi) / 2

    def entropy(self) -> Tensor:
        return self.normal.entropy() - self.padding * math.log(2 * math.pi * math.e) / 2


class HeadDistribution:
    """Outputs under a head with normal noise of a fixed `spread`.

    An action's density is that of the noise which explains it, found by least squares.
    """

    def __init__(self, output: Tensor, basis: Tensor, mask: Tensor, spread: float) -> None:
        """`output` is (rows,) and `basis` (rows, directions), for the true places of `mask`."""
        self.room, self.spread, self.directions = mask.shape[1], spread, basis.shape[1]
        self.mask = mask[:, : int(mask.sum(dim=1).max())]
        self.output = output.new_zeros(self.mask.shape).masked_scatter(self.mask, output)
        self.basis = basis.new_zeros(*self.mask.shape, self.directions)
        self.basis[self.mask] = basis.detach()

    def get_actions(self, deterministic: bool = False, noise: Tensor | None = None) -> Tensor:
        output = self.output
        if not deterministic:
            if noise is None:
                noise = output.new_empty(len(output), self.directions).normal_()
            output = output + self.spread * (self.basis @ noise[..., None])[..., 0]
        return pad(bounded(output) / OUTPUT_RANGE, (0, self.room - output.shape[1]))

    def log_prob(self, actions: Tensor) -> Tensor:
        taken = actions[:, : self.output.shape[1]] * OUTPUT_RANGE
        basis = self.basis * (taken.abs() < LARGEST_OUTPUT)[..., None]  # a cut output tells nothing
        basis = _in_double(basis)
        gram = basis.mT @ basis + _RIDGE * torch.eye(self.directions, device=basis.device)
        moved = basis.mT @ _in_double(taken - self.output)[..., None]
        noise = torch.linalg.solve(gram, moved)[..., 0].float().to(actions.device) / self.spread
        return -noise.square().sum(dim=1) / 2 - self.directions * self._log_scale

    def entropy(self) -> Tensor:
        return self.output.new_full((len(self.output),), self.directions * (self._log_scale + 0.5))

    @property
    def _log_scale(self) -> float:
        return math.log(self.spread * math.sqrt(2 * math.pi))
