"""Measure the method `policy-gradient` on the raw features, with its ablations.

python benchmarks/reward_training.py [--workers N] [RUN ...]

Each run has the default settings and three seeds. It ends after 30 steps, or 60, so that its result
does not depend on the machine. All runs are tested on the same 48 unseen networks of 100 devices.
The results are in the manual's page "Training settings and results". Finished runs are not
repeated, and the first two are those of the tutorial "From a model to a paper".
"""

import argparse
from contextlib import nullcontext
from pathlib import Path
from unittest.mock import patch

from pandas import concat

from agent_results import cell
from hetbp_train import Evaluation, evaluate, train
from hetbp_train.training.baseline import LinearBaseline
from own_models import EXAMPLE, TOPOLOGIES
from timing import print_table

SEEDS, STEPS = [0, 1, 2], 30
# The test below replaces each run's own comparison.
COMMON = {"method": "policy-gradient", "features": "raw", "steps": STEPS, "final_scenarios": 2}
RUNS = {
    "gnn": ("Edges", "sinr", {}),
    "ablation": ("Edges", "sinr", {"rivals": 0, "interferers": 0}),
    "sage": ("Sage", "sinr", {}),
    "gat": ("Gat", "sinr", {}),
    "gat-longer": ("Gat", "sinr", {"steps": 60}),
    "hetero": ("Hetero", "sinr", {}),
    "mixed": ("Edges", "mixed", {}),
    "mixed-tuned": ("Edges", "mixed", {"method": "es", "start": "runs/mixed/last.safetensors"}),
}
# The linear baseline does not depend on the module, so only one run of each task trains it.
BASELINES = {"linear": "gnn", "linear-mixed": "mixed"}


def trained(name: str, workers: int) -> str:
    """Train the seeds of a run unless that is done, and return the text that names them."""
    if name in BASELINES:
        return trained(BASELINES[name], workers).partition("@")[2] + "/linear.safetensors"
    (module, task, settings), folder = RUNS[name], Path("runs", name)

    if "start" in settings:
        trained(Path(settings["start"]).parent.name, workers)

    if not all((folder / f"seed-{seed}" / "report.txt").exists() for seed in SEEDS):
        without_baseline = patch.object(LinearBaseline, "is_done", True)
        with nullcontext() if name in BASELINES.values() else without_baseline:
            own = {**COMMON, "tasks": task, **settings}
            train(f"{EXAMPLE}:{module}", folder, seeds=SEEDS, workers=workers, **own)
    return f"{EXAMPLE}:{module}@{folder}"


def tested(name: str, task: str, workers: int):
    """Return the test's runs. Each policy has its own folder, so that it is tested only once."""
    unseen = {"devices": 100, "topologies": TOPOLOGIES, "flow_sets": 1, "workers": workers}
    unseen |= {"radio": {}} if task == "sinr" else {}
    policy = trained(name, workers) if name in RUNS | BASELINES else name
    return evaluate({name: policy}, f"results/reward/{name}", **unseen).runs


def rows(task: str, names: list[str], workers: int) -> list[dict[str, str]]:
    others = ["linear", "sinr-greedy"] if task == "sinr" else ["linear-mixed"]
    runs = concat([tested(name, task, workers) for name in dict.fromkeys([*others, *names])])
    runs = runs.fillna({"checkpoint": 0}).drop_duplicates(["case", "policy", "checkpoint"])
    test, found = Evaluation(runs), []
    means = runs.groupby(["policy", "checkpoint"])["delay"].mean()
    for name in dict.fromkeys([*others, *names]):
        by_seed = 100 * (means[name] / means["reference"].item() - 1)
        row = {"Run": name, "Each seed": ", ".join(f"{each:+.1f}" for each in by_seed)}
        for other in ["reference", *others, *({"ablation"} & {*names})]:
            row[f"against {other}"] = cell(test.against(other), name, "delay")
        found.append(row)
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("runs", nargs="*", metavar="RUN", help=", ".join(RUNS))
    parser.add_argument("--workers", type=int, default=2)
    given = parser.parse_args()
    for task in ("sinr", "mixed"):
        if names := [name for name in given.runs or RUNS if RUNS[name][1] == task]:
            print_table(f"Change in delay on {task}, in %", rows(task, names, given.workers))
