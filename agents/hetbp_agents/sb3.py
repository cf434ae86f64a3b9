"""A GNN policy for Stable-Baselines3 whose parameters do not depend on the network's size."""

import math
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.policies import MultiInputActorCriticPolicy
from torch import Tensor, nn
from torch.distributions import LowRankMultivariateNormal

from hetbp_agents.architecture import Architecture, Net
from hetbp_agents.checkpoint import Checkpoint, write_checkpoint
from hetbp_agents.model import Model
from hetbp_agents.networks import LinkNet
from hetbp_gym import LINK_FEATURES, Policy, checks
from hetbp_gym.envs.actions import BIAS_RANGE
from hetbp_gym.storage import PathLike

# For each control: the agents' features, and the column of the observation that gives each.
_COLUMNS = {
    "bias": {"rate": "long_term_rate", "conflict_degree": "conflict_degree"},
    "scheduler": {name: name for name in ("offer", "pressure", "distance", "rate", "progress")},
}

# The hidden path moves links in ways that the shared noise does not try, and PPO's ratio over
# hundreds of links allows only tiny such moves. So that path learns this much more slowly.
_HIDDEN_GAIN = 0.03


class LinkDistribution:
    """Normal actions on the links that are there; padding has no part in the log-probability.

    Noise on each link alone averages out over hundreds of links and teaches little. So there is
    also noise shared along each feature, as if the head's weights were perturbed.
    """

    def __init__(self, mean: Tensor, mask: Tensor, own: Tensor, shared: Tensor) -> None:
        self.mean, self.mask = mean, mask
        variance = torch.where(mask, own**2, 1.0)
        self.normal = LowRankMultivariateNormal(
            mean, shared * mask[..., None], variance, validate_args=False
        )
        self.padding = (~mask).sum(dim=1)

    def get_actions(self, deterministic: bool = False) -> Tensor:
        return (self.mean if deterministic else self.normal.sample()) * self.mask

    def log_prob(self, actions: Tensor) -> Tensor:
        value = torch.where(self.mask, actions, self.mean)
        return self.normal.log_prob(value) + self.padding * math.log(2 * math.pi) / 2

    def entropy(self) -> Tensor:
        return self.normal.entropy() - self.padding * math.log(2 * math.pi * math.e) / 2


class GnnPolicy(MultiInputActorCriticPolicy):
    """For an environment with `control="scheduler"` or `"bias"`; give the same in `policy_kwargs`.

    One head serves every link, and it starts at the zero action. `to_policy()` runs the result on
    a network of any size, and `state_dict()` loads into a policy made for another size.
    """

    def __init__(
        self,
        observation_space: spaces.Dict,
        action_space: spaces.Space,
        lr_schedule: Any,
        control: str = "scheduler",
        hidden: int = 8,
        rounds: int = 1,
        spread: float = 0.1,
        **options: Any,
    ) -> None:
        checks.one_of("control for GnnPolicy", control, _COLUMNS)
        boxes = getattr(observation_space, "spaces", {})
        if "nearby" not in boxes or action_space.shape != boxes["link_mask"].shape:
            raise ValueError("GnnPolicy needs structure=True and one control, scheduler or bias")
        self.settings: dict[str, Any] = {
            "control": control,
            "hidden": hidden,
            "rounds": rounds,
            "spread": spread,
        }
        self.control = control
        super().__init__(observation_space, action_space, lr_schedule, **options)

    def _get_constructor_parameters(self) -> dict[str, Any]:
        return {**super()._get_constructor_parameters(), **self.settings}

    def _build(self, lr_schedule: Any) -> None:
        hidden, features = self.settings["hidden"], tuple(_COLUMNS[self.control])
        rounds = self.settings["rounds"] if hidden else 0
        self.actor = LinkNet(Net(features=features, hidden=hidden, rounds=rounds))
        self.log_std = nn.Parameter(torch.full((2,), math.log(self.settings["spread"])))
        boxes: Any = self.observation_space
        summary = len(LINK_FEATURES) + boxes["subnodes"].shape[1] + boxes["episode"].shape[0]
        self.critic = nn.Sequential(nn.Linear(summary, 32), nn.Tanh(), nn.Linear(32, 1))
        options = {"lr": lr_schedule(1), **self.optimizer_kwargs}
        self.optimizer = self.optimizer_class(self.parameters(), **options)

    def _inputs(self, links: Tensor) -> Tensor:
        """The agents' features: x / (x + unit) becomes log(x / unit)."""
        columns = [
            links[..., LINK_FEATURES.index(column)]
            if column == "progress"
            else links[..., LINK_FEATURES.index(column)].logit().clamp(-8, 8)
            for column in _COLUMNS[self.control].values()
        ]
        return torch.stack(columns, dim=-1)

    def get_distribution(self, obs: Any) -> Any:
        links, mask = obs["links"].float(), obs["link_mask"].bool()
        if self.control == "scheduler":
            mask = mask & (links[..., LINK_FEATURES.index("offer")] > 0)
        inputs = self._inputs(links)
        output = torch.zeros(mask.shape, device=mask.device)
        output[mask] = self._outputs(obs, inputs[mask], mask)
        mean = (
            torch.tanh(output / 2) if self.control == "scheduler" else output / math.log(BIAS_RANGE)
        )
        own, shared = self.log_std.exp()
        directions = torch.cat([inputs, torch.ones_like(inputs[..., :1])], dim=-1)
        return LinkDistribution(mean, mask, own, shared * directions)

    def _outputs(self, obs: dict[str, Tensor], x: Tensor, mask: Tensor) -> Tensor:
        """The actor on the whole batch as one graph, with a node for each link in `mask`."""
        output = self.actor.linear(x)[:, 0]
        if not self.actor.net.hidden:
            return output
        batch, subnodes = obs["subnode_mask"].shape
        offsets = subnodes * torch.arange(batch, device=x.device)[:, None, None]
        ends = (obs["link_ends"].long() + offsets)[mask].T
        pairs = obs["nearby"].long() + offsets
        pairs = pairs[pairs[..., 0] != pairs[..., 1]].T
        itself = torch.arange(batch * subnodes, device=x.device).expand(2, -1)
        nearby = torch.cat([pairs, pairs.flip(0), itself], dim=1)
        attention = torch.ones_like(output)
        if self.control == "scheduler":
            weight = obs["links"][..., LINK_FEATURES.index("weight")][mask].float()
            attention = weight / (1 - weight).clamp(min=1e-7)
        state = self.actor.encode(x, ends, nearby, batch * subnodes, attention)
        return output + _HIDDEN_GAIN * self.actor.head(state)[:, 0]

    def predict_values(self, obs: Any) -> Tensor:
        def mean(name: str) -> Tensor:
            count = obs[f"{name}_mask"].float().sum(dim=1, keepdim=True).clamp(min=1)
            return obs[f"{name}s"].float().sum(dim=1) / count

        return self.critic(
            torch.cat([mean("link"), mean("subnode"), obs["episode"].float()], dim=1)
        )

    def forward(self, obs: Any, deterministic: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        distribution = self.get_distribution(obs)
        actions = distribution.get_actions(deterministic)
        return actions, self.predict_values(obs), distribution.log_prob(actions)

    def evaluate_actions(self, obs: Any, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        distribution = self.get_distribution(obs)
        return self.predict_values(obs), distribution.log_prob(actions), distribution.entropy()

    def to_model(self) -> Model:
        weights = self.actor.weights(self.control)
        if self.actor.net.hidden:
            weights[f"{self.control}.head.weight"] *= np.float32(_HIDDEN_GAIN)
        return Model(Architecture(stages={self.control: self.actor.net}), weights)

    def to_policy(self) -> Policy:
        """The mean action as a compiled `Policy`, for `simulate` and `evaluate`."""
        return self.to_model().policy()

    def export(self, path: PathLike) -> None:
        """Save the mean action as a checkpoint that `hetbp_agents.load` reads."""
        write_checkpoint(path, Checkpoint(self.to_model(), {"method": "ppo"}, {}))
