"""Modules for own_models.py that are hard to train, or that can add nothing to a linear model."""

import torch
from torch import nn
from torch_geometric.nn import GCNConv, GraphConv


class Deep(nn.Module):
    """Six rounds of message passing by sums, without normalisation or skip connections."""

    def __init__(self, num_features):
        super().__init__()
        self.rounds = nn.ModuleList(GraphConv(16 if i else num_features, 16) for i in range(6))
        self.out = nn.Linear(16, 1)

    def forward(self, data):
        hidden = data.x
        for layer in self.rounds:
            hidden = layer(hidden, data.edge_index).relu()
        return self.out(hidden)


class Normed(nn.Module):
    """One round of message passing, followed by batch normalisation and dropout."""

    def __init__(self, num_features):
        super().__init__()
        self.own, self.heard = nn.Linear(num_features, 32), GCNConv(num_features, 32)
        self.rest = nn.Sequential(nn.BatchNorm1d(32), nn.ReLU(), nn.Dropout(0.1), nn.Linear(32, 1))

    def forward(self, data):
        return self.rest(self.own(data.x) + self.heard(data.x, data.edge_index))


class Nothing(nn.Module):
    """No parameters and a zero output, so only the wrapper's linear head can learn."""

    def __init__(self, num_features):
        super().__init__()

    def forward(self, data):
        return torch.zeros(len(data.x))
