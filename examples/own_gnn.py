"""Four models for the scheduler, written in plain PyTorch Geometric.

Each receives a graph with a node for each link that has an offer, and returns one number for each
node. `Gat` and `Sage` are ordinary GNNs with two rounds of message passing. `Edges` also reads the
features of the edges. `Hetero` reads the heterogeneous graph, which adds radios, devices and
queues, and it is the model of the shipped agent gnn-raw. To train one:

hetbp train examples/own_gnn:Hetero --features raw --minutes 10
hetbp train examples/own_gnn:Edges --tasks sinr --minutes 10
hetbp train examples/own_gnn:Edges --tasks sinr --features raw --minutes 5
"""

import torch
from torch import nn
from torch_geometric.nn import GATv2Conv, SAGEConv
from torch_geometric.utils import scatter

import hetbp_gym as hb


class Gat(nn.Module):
    def __init__(self, num_features):
        super().__init__()
        self.first = GATv2Conv(num_features, 8)
        self.second = GATv2Conv(8, 8)
        self.out = nn.Linear(8, 1)

    def forward(self, data):
        hidden = self.first(data.x, data.edge_index).relu()
        return self.out(self.second(hidden, data.edge_index).relu())


class Sage(nn.Module):
    def __init__(self, num_features, width=32):
        super().__init__()
        self.first = SAGEConv(num_features, width)
        self.second = SAGEConv(width, width)
        self.out = nn.Linear(width, 1)

    def forward(self, data):
        hidden = self.first(data.x, data.edge_index).relu()
        return self.out(self.second(hidden, data.edge_index).relu())


class Edges(nn.Module):
    """Sums messages that depend on `edge_attr`, which under SINR includes the channel gains."""

    def __init__(self, num_features, width=16):
        super().__init__()
        self.embed = nn.Linear(num_features, 2 * width)
        self.edge = nn.Linear(len(hb.EDGE_FEATURES), width)
        self.decide = nn.Sequential(
            nn.Linear(num_features + width, 32), nn.SiLU(), nn.Linear(32, 1)
        )

    def forward(self, data):
        (other, row), (theirs, own) = data.edge_index, self.embed(data.x).chunk(2, dim=1)
        messages = (theirs[other] + own[row] + self.edge(data.edge_attr)).relu()
        heard = scatter(messages, row, dim_size=len(data.x)).log1p()
        return self.decide(torch.cat([data.x, heard], dim=1))


class Hetero(nn.Module):
    """Each offer sends e^m to its radios and queues, and receives the logarithms of their sums."""

    CONTROL, FEATURES, HETERO = "scheduler", "raw", True

    def __init__(self, num_features, channels=4, width=32):
        super().__init__()
        self.embed = nn.Sequential(
            nn.Linear(num_features + 16, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU()
        )
        self.speak = nn.Linear(width, channels)
        self.hear = nn.Sequential(nn.Linear(width + 7 * channels, width), nn.SiLU())
        self.out = nn.Linear(width, 1)

    def forward(self, data):
        near, on = data["is_near"].edge_index, data["subnode", "is_on", "device"].edge_index[1]
        sender, receiver = data["sends_from"].edge_index[1], data["sends_to"].edge_index[1]
        source, target = data["drains"].edge_index[1], data["fills"].edge_index[1]
        zone_size = near[1].bincount()[:, None].log()
        radios = torch.cat([data["subnode"].x, zone_size, data["device"].x[on]], dim=1)
        queues = data["queue"].x
        fall = queues[source, 1:2].exp() - queues[target, 1:2].exp()  # the drop in distance
        around = radios[sender], radios[receiver], queues[source], queues[target]
        hidden = self.embed(
            torch.cat([data["row"].x, *around, fall.tanh(), fall.clamp(min=0.05).log()], dim=1)
        )

        m = (self.speak(hidden) + data["row"].weight.log()[:, None]).clamp(-15, 15)
        said = m.exp()
        at_radio = sum(scatter(said, end, dim_size=len(on)) for end in (sender, receiver))
        in_zone, at_device = scatter(at_radio[near[0]], near[1]), scatter(at_radio, on)[on]
        nearby = (torch.cat([in_zone, at_device], dim=1) + 1e-7).log()
        leaving, coming = (
            (scatter(said, end, dim_size=len(queues)) + 1e-3).log() for end in (source, target)
        )
        sums = nearby[sender], nearby[receiver], leaving[source], leaving[target], coming[source]
        heard = (torch.cat(sums, dim=1) - m.repeat(1, 7)) / 3
        return self.out(self.hear(torch.cat([hidden, heard], dim=1)))[:, 0]
