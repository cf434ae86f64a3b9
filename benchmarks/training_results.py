"""Measure short training runs of the shipped agents, for "Training settings and results".

python benchmarks/training_results.py [PART ...]

The part `seeds` trains three agents briefly with three seeds each, and the part `methods` compares
the training methods. Each trains into runs/, and then tests on unseen scenarios.
"""

import sys
from pathlib import Path

from agent_results import HEAVY, cell
from hetbp_agents.checkpoint import read_checkpoint
from hetbp_train import evaluate, train
from hetbp_train.evaluation.tables import markdown_table

RUNS = Path("runs")
MINUTES = {"gcn-lgs": 0.75, "gnn-bias": 0.25, "gnn-full": 0.5}
METHODS = {
    "gnn-bias-no-flows": ("gnn-bias", {"knows_flows": False, "steps": 100}),
    "gnn-bias-duty-cycle": ("gnn-bias", {"method": "duty-cycle"}),
    "gnn-bias-ppo": ("gnn-bias", {"method": "ppo"}),
    "gcn-lgs-mwis": ("gcn-lgs", {"objective": "mwis"}),
}


def report(part: str, checkpoints: dict[str, Path], topologies: int) -> None:
    policies = {name: str(path) for name, path in checkpoints.items()}
    unseen = {"topologies": topologies, "flow_sets": 1}
    mixed = evaluate(policies, f"results/{part}/mixed", devices=100, **unseen).summary
    heavy = evaluate(policies, f"results/{part}/heavy", rates=5, **HEAVY, **unseen).summary
    table = [["Run", "Steps", "Seconds", "Delay, mixed", "Goodput, λ = 5"]]
    for name, path in checkpoints.items():
        notes = read_checkpoint(path.with_name("last.safetensors")).notes
        spent = str(notes["step"]), f"{notes['seconds']:.0f}"
        table.append([name, *spent, cell(mixed, name, "delay"), cell(heavy, name, "goodput")])
    print(markdown_table(table))


def seeds() -> None:
    checkpoints = {}
    for agent, minutes in MINUTES.items():
        for seed in (1, 2, 3):
            folder = RUNS / f"{agent}-seed-{seed}"
            if not folder.exists():
                train(agent, folder, seed=seed, minutes=minutes)
            checkpoints[f"{agent}, seed {seed}"] = folder / "best.safetensors"
    report("seeds", checkpoints, 16)


def methods() -> None:
    checkpoints = {
        name: train(agent, RUNS / name, **settings) for name, (agent, settings) in METHODS.items()
    }
    report("methods", checkpoints, 30)


if __name__ == "__main__":
    for part in sys.argv[1:] or ["seeds", "methods"]:
        {"seeds": seeds, "methods": methods}[part]()
