"""Two schedulers in plain PyTorch Geometric: hetbp train examples/own_gnn:Gat --minutes 5"""

import torch
from torch_geometric.nn import GATv2Conv, SAGEConv


class Gat(torch.nn.Module):
    def __init__(self, num_features):
        super().__init__()
        self.first = GATv2Conv(num_features, 8)
        self.second = GATv2Conv(8, 8)
        self.out = torch.nn.Linear(8, 1)

    def forward(self, data):
        hidden = self.first(data.x, data.edge_index).relu()
        return self.out(self.second(hidden, data.edge_index).relu())


class Sage(torch.nn.Module):
    def __init__(self, num_features):
        super().__init__()
        self.first = SAGEConv(num_features, 32, aggr="max")
        self.second = SAGEConv(32, 1)

    def forward(self, data):
        return self.second(self.first(data.x, data.edge_index).tanh(), data.edge_index)
