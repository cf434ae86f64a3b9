"""The actors of `GnnPolicy`: one for the padded view, and one for the graph view."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

import hetbp_gym as hb
from hetbp_agents.adapter import ModuleModel
from hetbp_agents.adapting import adapt
from hetbp_agents.architecture import Architecture, Net
from hetbp_agents.building import ModuleLike
from hetbp_agents.exploration import HeadDistribution, LinkDistribution
from hetbp_agents.networks import LinkNet
from hetbp_agents.shipped_model import ShippedModel
from hetbp_agents.user_modules import is_hetero
from hetbp_gym.checks import Array
from hetbp_gym.toolkit import (
    BIAS_RANGE,
    TRAINING_SEEDS,
    ProbeSchedule,
    differ,
    no_edge_attr,
    pyg_data,
    stage_graph,
)

Observation = dict[str, Tensor]

# For each controlled stage: the agents' features, and the padded view's column for each.
COLUMNS = {
    "bias": {"rate": "long_term_rate", "conflict_degree": "conflict_degree"},
    "scheduler": {name: name for name in ("offer", "pressure", "distance", "rate", "progress")},
}

# The hidden path changes the actions in directions that the shared noise does not explore. PPO's
# probability ratio, a product over hundreds of links, allows only tiny changes in such directions.
# So the hidden path's output is scaled by this factor, which makes it learn more slowly.
_HIDDEN_GAIN = 0.03


class PaddedActor(LinkNet):
    """An actor that runs the shipped agents' network on the link features of the padded view."""

    def __init__(self, control: str, hidden: int, rounds: int) -> None:
        features = tuple(COLUMNS[control])
        super().__init__(Net(features=features, hidden=hidden, rounds=rounds if hidden else 0))
        self.control = control

    @staticmethod
    def summary_size(boxes: Any) -> int:
        """Return the number of columns of `summary`, given the observation space."""
        return sum(boxes[key].shape[-1] for key in ("links", "subnodes", "episode"))

    @staticmethod
    def summary(obs: Observation) -> Tensor:
        """Return the critic's input: the mean link and subnode features, and the episode's own."""
        means = [_mean(obs[f"{name}s"], obs[f"{name}_mask"]) for name in ("link", "subnode")]
        return torch.cat([*means, obs["episode"].float()], dim=1)

    @staticmethod
    def elapsed(obs: Observation) -> Tensor:
        """Return the share of each episode that has passed, (batch,)."""
        return obs["episode"][:, 0]

    def distribution(self, obs: Observation, spreads: Tensor) -> LinkDistribution:
        """Return the distribution of the actions.

        `spreads` holds two standard deviations: of each link's own noise, and of the shared noise.
        """
        links, mask = obs["links"].float(), _plain_mask(obs["link_mask"], obs["links"])
        if self.control == "scheduler":
            mask = mask & (links[..., hb.LINK_FEATURES.index("offer")] > 0)
        inputs = self._inputs(links)
        output = torch.zeros(mask.shape, device=mask.device)
        output[mask] = self._outputs(obs, inputs[mask], mask)
        mean = (
            torch.tanh(output / 2) if self.control == "scheduler" else output / math.log(BIAS_RANGE)
        )
        directions = torch.cat([inputs, torch.ones_like(inputs[..., :1])], dim=-1)
        return LinkDistribution(mean, mask, spreads[0], spreads[1] * directions)

    def _inputs(self, links: Tensor) -> Tensor:
        """Convert the padded view's columns, x / (x + unit), to the features log(x / unit)."""
        columns = [
            links[..., hb.LINK_FEATURES.index(column)]
            if column == "progress"
            else links[..., hb.LINK_FEATURES.index(column)].logit().clamp(-8, 8)
            for column in COLUMNS[self.control].values()
        ]
        return torch.stack(columns, dim=-1)

    def _outputs(self, obs: Observation, x: Tensor, mask: Tensor) -> Tensor:
        """Run the network on the whole batch as one graph, with a node for each link in `mask`."""
        output = self.linear(x)[:, 0]
        if not self.net.hidden:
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
            weight = obs["links"][..., hb.LINK_FEATURES.index("weight")][mask].float()
            attention = weight / (1 - weight).clamp(min=1e-7)
        state = self.encode(x, ends, nearby, batch * subnodes, attention)
        return output + _HIDDEN_GAIN * self.head(state)[:, 0]

    def to_model(self) -> ShippedModel:
        """Return the weights as a model, with `_HIDDEN_GAIN` folded into the hidden path."""
        weights = self.weights(self.control)
        if self.net.hidden:
            weights[f"{self.control}.head.weight"] *= np.float32(_HIDDEN_GAIN)
        return ShippedModel(Architecture(stages={self.control: self.net}), weights)


class GraphActor(nn.Module):
    """An actor that runs a user's module, inside the wrapper, on the graph view."""

    def __init__(self, module: ModuleLike, view: hb.StageView, spread: float) -> None:
        super().__init__()
        if is_hetero(module):
            raise ValueError("an observation holds no heterogeneous graph; use the method es")
        # The tuple keeps torch from registering an instance as a submodule.
        self.code, self.view, self.spread = (module,), view, spread
        seeds = range(TRAINING_SEEDS[0], TRAINING_SEEDS[0] + 8)
        scenarios = [hb.random_scenario(40, seed=seed, slots=150) for seed in seeds]
        self.adapter = adapt(module, view, scenarios, int(torch.randint(2**31, ())), edges=False)
        self.probes, self.mixes_observations = ProbeSchedule(), False
        if self.adapter.remembers:
            raise ValueError(
                "GnnPolicy learns from shuffled slots, so it cannot train a module with memory; "
                "use the method es"
            )

    @staticmethod
    def summary_size(boxes: Any) -> int:
        """Return the number of columns of `summary`, given the observation space."""
        return boxes["x"].shape[-1] + 2

    def summary(self, obs: Observation) -> Tensor:
        """Return the critic's input: the mean features, the graph's size and the elapsed time."""
        mean = (_mean(obs["x"], obs["row_mask"]) - self.adapter.mean) * self.adapter.scale
        rows = obs["row_mask"].float().sum(dim=1, keepdim=True)
        return torch.cat([mean, rows.log1p() / 4, obs["elapsed"].float()], dim=1)

    @staticmethod
    def elapsed(obs: Observation) -> Tensor:
        """Return the share of each episode that has passed, (batch,)."""
        return obs["elapsed"][:, 0]

    def distribution(self, obs: Observation, spreads: Tensor) -> HeadDistribution:
        """Return the distribution of the actions. Its noise is fixed, so `spreads` is unused."""
        mask, adapter = _plain_mask(obs["row_mask"], obs["x"]), self.adapter
        arrays = {key: value.cpu().numpy() for key, value in obs.items()}
        basis = self._basis(arrays) if mask.any() else adapter.head[:0]
        if not basis.isfinite().all():
            raise ValueError(f"the {self.view.control} model's output holds NaN or infinity")
        return HeadDistribution(basis @ adapter.head[0], basis, mask, self.spread)

    def _basis(self, obs: dict[str, Array]) -> Tensor:
        """Return the head's input for all the nodes of a batch.

        The module is called once, or once for each observation if it would mix them.
        """
        ptr = np.append(0, obs["row_mask"].astype(bool).sum(axis=1).cumsum())
        if not self.mixes_observations:
            probed = self.probes.episodes(ptr)
            self.mixes_observations = bool(probed) and self._mixes(obs, ptr, probed)
        parts = np.flatnonzero(np.diff(ptr)) if self.mixes_observations else [slice(None)]
        return torch.cat([self.adapter.basis(self._data(obs, part)) for part in parts])

    @torch.no_grad()
    def _mixes(self, obs: dict[str, Array], ptr: Array, probed: list[int]) -> bool:
        def outputs(part: int | slice) -> Array:
            return self.adapter.activations(self._data(obs, part))[1].cpu().numpy()

        together = outputs(slice(None))
        return any(differ(together[ptr[each] : ptr[each + 1]], outputs(each)) for each in probed)

    def _data(self, obs: dict[str, Array], part: Any) -> Any:
        arrays = stage_graph({key: value[part] for key, value in obs.items()})
        return pyg_data().batch_of(arrays, no_edge_attr).to(self.adapter.head.device)

    def to_model(self) -> ModuleModel:
        """Return a copy of the wrapper's weights, together with the user's code."""
        weights, device = ModuleModel.weights_of(self.adapter), self.adapter.head.device
        shape, features = self.adapter.shape, self.view.features
        return ModuleModel(shape, weights, self.code[0], device, features=features)


def _mean(table: Tensor, mask: Tensor) -> Tensor:
    return table.float().sum(dim=1) / mask.float().sum(dim=1, keepdim=True).clamp(min=1)


def _plain_mask(mask: Tensor, table: Tensor) -> Tensor:
    plain = mask.bool()
    if (plain != mask).any() or (table[..., 0] * ~plain).any():
        raise ValueError(
            "GnnPolicy cannot read normalised observations: VecNormalize scales each place of the "
            "arrays by itself, which destroys their masks and indices. The features are scaled "
            "already, so use VecNormalize(env, norm_obs=False)"
        )
    return plain
