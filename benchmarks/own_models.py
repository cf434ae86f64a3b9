"""Measure the example modules against their linear baselines, for "Training settings and results".

python benchmarks/own_models.py [--workers N] [--minutes M] [RUN ...]

Each run is one `hetbp train` command, which trains into runs/. The module and its linear baseline
are then tested on the same unseen networks. Finished runs are not repeated.
"""

import argparse
import subprocess
import sys
from pathlib import Path

from agent_results import cell
from hetbp_agents.checkpoint import read_checkpoint
from hetbp_train import evaluate
from hetbp_train.evaluation.tables import markdown_table

EXAMPLE, HARD = "examples/own_gnn", "benchmarks/modules"
SIX = [f"{EXAMPLE}:{name}" for name in ("Gat", "Sage", "Edges")]
SIX += [f"{HARD}:{name}" for name in ("Deep", "Normed", "Nothing")]
THREE_SEEDS = {
    "hetero": f"{EXAMPLE}:Hetero --features raw",
    "sage": f"{EXAMPLE}:Sage --features raw",
    "sinr": f"{EXAMPLE}:Edges --tasks sinr",
}
RUNS = {
    **{
        f"{name}-{seed}": f"{command} --seed {seed} --minutes 10"
        for name, command in THREE_SEEDS.items()
        for seed in range(3)
    },
    **{
        f"{module.partition(':')[2].lower()}-{stage}": f"{module} --control {stage} --features raw"
        for stage in ("scheduler", "bias")
        for module in SIX
    },
}
TOPOLOGIES = 48


def trained(arguments: list[str], folder: Path, workers: int) -> float:
    """Train unless the folder has a report, and return the seconds until the best validation."""
    if not (folder / "report.txt").exists():
        command = ["-m", "hetbp_train", "train", *arguments, "--out", folder, "--workers", workers]
        subprocess.run([sys.executable, *map(str, command)], check=True)
    return read_checkpoint(folder / "best.safetensors").notes["seconds"]


def row(name: str, workers: int, minutes: float) -> list[str]:
    folder, arguments = Path("runs", name), RUNS[name].split()
    arguments += [] if "--minutes" in arguments else ["--minutes", str(minutes)]
    seconds = trained(arguments, folder, workers)
    policies = {"best": f"{arguments[0]}@{folder}", "control": str(folder / "linear.safetensors")}
    unseen = {"devices": 100, "topologies": TOPOLOGIES, "flow_sets": 1, "workers": workers}
    radio = {"radio": {}} if "sinr" in arguments else {}
    test = evaluate(policies, f"results/own-models/{name}", **unseen, **radio)
    return [
        name,
        f"{seconds:.0f}",
        *(cell(test.summary, policy, "delay") for policy in policies),
        cell(test.against("control"), "best", "delay"),
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("runs", nargs="*", metavar="RUN", help=", ".join(RUNS))
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--minutes", type=float, default=10, help="for the runs with one seed")
    given = parser.parse_args()
    table = [["Run", "Seconds", "Module", "Linear baseline", "Module against the baseline"]]
    for run in given.runs or RUNS:
        table.append(row(run, given.workers, given.minutes))
        print(markdown_table(table), flush=True)
