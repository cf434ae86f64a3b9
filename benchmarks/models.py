"""Measures the time that a user's model adds beyond its forward pass, for speed.py."""

import sys
import time
from functools import partial
from pathlib import Path

import torch

import hetbp_agents
import hetbp_gym as hb
from episodes import drawn, simulating
from timing import print_table, seconds

sys.path.append(str(Path(__file__).parents[1] / "examples"))
from own_gnn import Gat

EPISODES = 16


class Linear(torch.nn.Linear):
    def __init__(self, num_features):
        super().__init__(num_features, 1)

    def forward(self, data):
        return super().forward(data.x)


class Timed(torch.nn.Module):
    """Times a model's forward pass. It outputs zero, so its episodes equal the reference's."""

    def __init__(self, kind, num_features):
        super().__init__()
        self.network, self.spent = kind(num_features), 0.0

    def forward(self, data):
        start = time.perf_counter()
        output = self.network(data) * 0
        self.spent += time.perf_counter() - start
        return output


def models() -> None:
    torch.set_num_threads(1)
    scenarios, rows = drawn(100, EPISODES), []
    for kind in (Linear, Gat):
        timed = Timed(kind, len(hb.StageView().names)).eval()
        policy = hetbp_agents.from_module(timed)
        hb.simulate_many(drawn(10, 2), policy)
        reference, timed.spent = seconds(simulating(scenarios)), 0.0
        total = seconds(partial(hb.simulate_many, scenarios, policy))
        reference = (reference + seconds(simulating(scenarios))) / 2
        rows.append(
            {
                "Model": kind.__name__,
                "Outside it": f"{(total - timed.spent) / reference:.1f}",
                "Its forward pass": f"{timed.spent / reference:.1f}",
            }
        )
    print_table(f"Over the reference: {EPISODES} episodes of 100 devices, on one core", rows)
