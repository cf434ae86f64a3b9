"""Measures how much of the gap between LGS and the optimal schedule a learned scheduler closes.

Usage: python benchmarks/mwis_gap.py CHECKPOINT ...

The optimal schedule is the maximum-weight independent set (MWIS) of the conflict graph. The slots
come from scenarios that were not used in training.
"""

import sys

import numpy as np

import hetbp_agents
import hetbp_gym as hb
from hetbp_train.evaluation.intervals import ratio_of
from hetbp_train.evaluation.tables import markdown_table
from hetbp_train.progress import track
from hetbp_train.sampling import before_scheduling, scheduled_weights

SCENARIOS, SLOTS = 30, 10


def shares_of_the_optimum(seed: int, stages: list) -> np.ndarray:
    """The mean scheduled weight relative to the optimum, for LGS and then for each stage."""
    shares = []
    for simulation in before_scheduling(hb.random_scenario(100, seed=seed), SLOTS):
        state = hb.SlotState(simulation)
        optimum = state.weight[hb.ExactScheduler(time_limit=60)(state)].sum()
        shares.append(scheduled_weights(simulation, stages) / optimum)
    return np.mean(shares, axis=0)


if __name__ == "__main__":
    names = sys.argv[1:] or ["gcn-lgs"]
    stages = [hetbp_agents.load(name).scheduler for name in names]
    greedy, *others = np.transpose(
        [shares_of_the_optimum(seed, stages) for seed in track(range(SCENARIOS), "Scenarios")]
    )
    table = [
        ["Scheduler", "Share of the optimum", "Gap closed, %"],
        ["LGS", f"{greedy.mean():.4f}", ""],
    ]
    for name, learned in zip(names, others, strict=True):
        closed, low, high = ratio_of(100 * (learned - greedy), 1 - greedy, np.arange(SCENARIOS))
        table.append(
            [
                name,
                f"{learned.mean():.4f}",
                f"{closed:.0f} [{low:.0f}, {high:.0f}]",
            ]
        )
    print(markdown_table(table))
