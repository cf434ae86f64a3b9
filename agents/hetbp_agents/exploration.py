"""Action distributions for `GnnPolicy`, whose noise can stay fixed for an episode.

Independent noise on each link averages out over hundreds of links. Noise that is resampled in each
slot averages out before it affects the delay. So the noise is applied to the coefficients of a few
directions that all links share, and a rollout keeps it for a whole episode.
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
    """Convert to double precision. Apple's MPS has none, so its tensors move to the CPU."""
    return (tensor.cpu() if tensor.device.type == "mps" else tensor).double()


class EpisodeNoise:
    """Standard normal noise for each environment, resampled when its episode starts."""

    def __init__(self) -> None:
        self.values, self.elapsed = torch.zeros(0, 0), torch.zeros(0)

    def at(self, elapsed: Tensor, size: int) -> Tensor:
        """Return the noise, (environments, size), resampled where `elapsed` has not increased."""
        fresh = torch.randn(len(elapsed), size, device=elapsed.device)
        if self.values.shape == fresh.shape:
            fresh = torch.where((elapsed > self.elapsed)[:, None], self.values, fresh)
        self.values, self.elapsed = fresh, elapsed.clone()
        return fresh


class LinkDistribution:
    """A normal distribution of the padded view's actions, which ignores the padding.

    `mean` and `mask` are (batch, links). Each link has independent noise of standard deviation
    `own`, and all links share noise along the directions `shared`, (batch, links, directions).
    """

    def __init__(self, mean: Tensor, mask: Tensor, own: Tensor, shared: Tensor) -> None:
        self.mean, self.mask, self.own, self.shared = mean, mask, own, shared
        self.directions = shared.shape[-1]
        variance = torch.where(mask, own**2, 1.0)
        self.normal = LowRankMultivariateNormal(
            mean, shared * mask[..., None], variance, validate_args=False
        )
        self.padding = (~mask).sum(dim=1)

    def get_actions(self, deterministic: bool = False, noise: Tensor | None = None) -> Tensor:
        """Return actions, (batch, links). `noise`, (batch, directions), fixes the shared part."""
        if noise is None:
            return (self.mean if deterministic else self.normal.sample()) * self.mask
        moved = (self.shared @ noise[..., None])[..., 0] + self.own * torch.randn_like(self.mean)
        return (self.mean + moved) * self.mask

    def log_prob(self, actions: Tensor) -> Tensor:
        """Return the log-density of each action, (batch,), over its real links only."""
        value = torch.where(self.mask, actions, self.mean)
        return self.normal.log_prob(value) + self.padding * math.log(2 * math.pi) / 2

    def entropy(self) -> Tensor:
        """Return the entropy for each observation, (batch,), over its real links only."""
        return self.normal.entropy() - self.padding * math.log(2 * math.pi * math.e) / 2


class HeadDistribution:
    """The distribution of the wrapper's outputs when normal noise is added to its head.

    The noise has the fixed standard deviation `spread`. An action's density is taken to be that of
    the noise that explains it best, which is found by least squares.
    """

    def __init__(self, output: Tensor, basis: Tensor, mask: Tensor, spread: float) -> None:
        """Take `output`, (nodes,), and `basis`, (nodes, directions), where `mask` is true."""
        self.room, self.spread, self.directions = mask.shape[1], spread, basis.shape[1]
        self.mask = mask[:, : int(mask.sum(dim=1).max())]
        self.output = output.new_zeros(self.mask.shape).masked_scatter(self.mask, output)
        self.basis = basis.new_zeros(*self.mask.shape, self.directions)
        self.basis[self.mask] = basis.detach()

    def get_actions(self, deterministic: bool = False, noise: Tensor | None = None) -> Tensor:
        """Return padded actions in [-1, 1]. `noise`, (batch, directions), is drawn if not given."""
        output = self.output
        if not deterministic:
            if noise is None:
                noise = output.new_empty(len(output), self.directions).normal_()
            output = output + self.spread * (self.basis @ noise[..., None])[..., 0]
        return pad(bounded(output) / OUTPUT_RANGE, (0, self.room - output.shape[1]))

    def log_prob(self, actions: Tensor) -> Tensor:
        """Return the log-density, (batch,), of the noise that explains each action."""
        taken = actions[:, : self.output.shape[1]] * OUTPUT_RANGE
        # A clipped output says nothing about the noise.
        basis = self.basis * (taken.abs() < LARGEST_OUTPUT)[..., None]
        basis = _in_double(basis)
        gram = basis.mT @ basis + _RIDGE * torch.eye(self.directions, device=basis.device)
        moved = basis.mT @ _in_double(taken - self.output)[..., None]
        noise = torch.linalg.solve(gram, moved)[..., 0].float().to(actions.device) / self.spread
        return -noise.square().sum(dim=1) / 2 - self.directions * self._log_scale

    def entropy(self) -> Tensor:
        """Return the entropy of the head's noise, (batch,), which is a constant."""
        return self.output.new_full((len(self.output),), self.directions * (self._log_scale + 0.5))

    @property
    def _log_scale(self) -> float:
        return math.log(self.spread * math.sqrt(2 * math.pi))
