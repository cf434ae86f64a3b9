"""Measure the method `policy-gradient` on the raw features, with its ablations.

python benchmarks/reward_training.py [--seeds 0,1,2] [--workers N] [RUN ...]

Each run has the default settings and at most five minutes, and is tested on 48 unseen networks of
100 devices. The results are in the manual's page "Training settings and results". Finished runs are
not repeated.
"""

import argparse
from pathlib import Path

from agent_results import cell
from hetbp_train import evaluate
from own_models import EXAMPLE, TOPOLOGIES, trained
from timing import print_table

COMMON = "--method policy-gradient --features raw --minutes 5"
SMALL = "--set final_scenarios=2"  # the test below replaces the run's own comparison
RUNS = {
    "edges": "Edges --tasks sinr",
    "no-messages": "Edges --tasks sinr --set rivals=0 --set interferers=0",
    "sage": "Sage --tasks sinr",
    "gat": "Gat --tasks sinr",
    "hetero": "Hetero --tasks sinr",
    "mixed": "Edges --tasks mixed",
}


def row(name: str, seed: str, workers: int) -> dict[str, str]:
    folder = Path("runs", f"reward-{name}-{seed}")
    arguments = f"{EXAMPLE}:{RUNS[name]} {COMMON} {SMALL} --seed {seed}".split()
    trained(arguments, folder, workers)
    policies = {"module": f"{arguments[0]}@{folder}", "linear": str(folder / "linear.safetensors")}
    rivals, radio = {}, {}
    if "sinr" in arguments:
        rivals, radio = {"sinr-greedy": "sinr-greedy"}, {"radio": {}}
    if name == "no-messages":
        rivals["edges"] = f"{EXAMPLE}:Edges@runs/reward-edges-{seed}"
    unseen = {"devices": 100, "topologies": TOPOLOGIES, "flow_sets": 1, "workers": workers}
    test = evaluate(policies | rivals, f"results/reward/{name}-{seed}", **unseen, **radio)
    found = {"Run": name, "Seed": seed}
    found |= {policy: cell(test.summary, policy, "delay") for policy in policies}
    for other in ("linear", "sinr-greedy", "edges"):
        is_run = other in policies | rivals
        found[f"against {other}"] = cell(test.against(other), "module", "delay") if is_run else ""
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("runs", nargs="*", metavar="RUN", help=", ".join(RUNS))
    parser.add_argument("--seeds", default="0,1,2")
    parser.add_argument("--workers", type=int, default=2)
    given = parser.parse_args()
    rows = []
    for run in given.runs or RUNS:
        for seed in given.seeds.split(","):
            rows.append(row(run, seed, given.workers))
            print_table("Change in delay, in %", rows)
