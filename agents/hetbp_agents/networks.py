"""The shipped agents' network in PyTorch Geometric.

`inference.forward` is the compiled implementation that episodes use. The manual's page "Trained
agents" gives the equations.
"""

from typing import Any

import torch
from torch import Tensor, nn
from torch_geometric.nn import MessagePassing, SAGEConv
from torch_geometric.utils import scatter

from hetbp_agents.architecture import Net
from hetbp_agents.shipped_model import ShippedModel
from hetbp_gym.checks import Array


class ConflictPool(MessagePassing):
    """Pooling over each link's conflict neighbours, without building the conflict graph.

    Each subnode takes the largest value among its links, and then sums those maxima over the
    subnodes near it. Each link adds the sums of its two ends. In a real network, that takes three
    exchanges between neighbours.
    """

    def __init__(self) -> None:
        super().__init__(aggr="sum")

    def forward(self, values: Tensor, ends: Tensor, nearby: Tensor, subnodes: int) -> Tensor:
        """Return the pooled values, (links, channels).

        `values` is (links, channels) and not negative. `ends`, (2, links), holds each link's
        subnodes. `nearby`, (2, pairs), holds the pairs of nearby subnodes in both orders, and pairs
        each subnode with itself.
        """
        peaks = scatter(values.repeat(2, 1), ends.flatten(), 0, subnodes, reduce="max")
        zones = self.propagate(nearby, x=peaks)
        return zones[ends[0]] + zones[ends[1]]


class LinkNet(nn.Module):
    """A linear model plus a GNN, with outputs for each node that are initially zero.

    The outputs do not depend on how links and devices are numbered.
    """

    def __init__(self, net: Net) -> None:
        super().__init__()
        self.net = net
        inputs, hidden = len(net.features), net.hidden
        self.linear = nn.Linear(inputs, net.outputs, bias=net.offset)
        self.pool = ConflictPool()
        if hidden:
            self.embed = nn.Linear(inputs, hidden)
            self.updates = nn.ModuleList(nn.Linear(2 * hidden, hidden) for _ in range(net.rounds))
            self.head = nn.Linear(hidden, net.outputs, bias=False)
        for name, parameter in self.named_parameters():
            if name.startswith(("linear", "head")):
                nn.init.zeros_(parameter)

    @classmethod
    def of(cls, model: ShippedModel, stage: str) -> "LinkNet":
        """Build the network of one of a `ShippedModel`'s stages, with its weights."""
        module = cls(model.architecture.stages[stage])
        names = module.net.shapes()
        tensors = {name: torch.tensor(model.weights[f"{stage}.{name}"]) for name in names}
        module.load_state_dict(tensors)
        return module

    def weights(self, stage: str) -> dict[str, Array]:
        """Return a copy of the parameters, named as a `ShippedModel` names them for this stage."""
        tensors = self.state_dict()
        return {f"{stage}.{name}": value.cpu().numpy().copy() for name, value in tensors.items()}

    def encode(
        self, x: Tensor, ends: Tensor, nearby: Tensor, subnodes: int, attention: Tensor
    ) -> Tensor:
        """Return the last hidden layer, (nodes, hidden), for the features `x`, (nodes, features).

        Each node's message is weighted by its `attention`, (nodes,).
        """
        state, weight = self.embed(x).relu(), attention[:, None]
        total = self.pool(weight, ends, nearby, subnodes) + 1e-20
        for update in self.updates:
            received = self.pool(state * weight, ends, nearby, subnodes) / total
            state = update(torch.cat([state, received], dim=1)).relu()
        return state

    def forward(
        self, x: Tensor, ends: Tensor, nearby: Tensor, subnodes: int, attention: Tensor
    ) -> Tensor:
        """Return the outputs, (nodes, outputs). The arguments are those of `encode`."""
        if not self.net.hidden:
            return self.linear(x)
        return self.linear(x) + self.head(self.encode(x, ends, nearby, subnodes, attention))


class RivalNet(nn.Module):
    """The small GraphSAGE network that `GnnPolicy` uses on the graph view by default."""

    def __init__(self, num_features: int) -> None:
        super().__init__()
        self.embed, self.head = nn.Linear(num_features, 8), nn.Linear(8, 1)
        self.hear = SAGEConv(8, 8)

    def forward(self, data: Any) -> Tensor:
        """Return one output for each node of a PyG graph, (nodes, 1)."""
        return self.head(self.hear(self.embed(data.x).relu(), data.edge_index).relu())
