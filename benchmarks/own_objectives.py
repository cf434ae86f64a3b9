"""Measure what training for a task's own measure gains over training for delay.

python benchmarks/own_objectives.py [--workers N] [TASK ...]

The module `Sage` is trained twice on each task's scenarios, once for each objective. The results
are in the manual's page "Training settings and results". Finished runs are not repeated.
"""

import argparse
from pathlib import Path

import hetbp_gym as hb
from hetbp_train import benchmark
from own_models import EXAMPLE, trained
from timing import print_table

MODULE, MINUTES = f"{EXAMPLE}:Sage", 5
RIVALS = {"deadline": ("priority", "tuned-per-task"), "energy": ("tuned-per-task",)}


def rows(task: str, workers: int) -> list[dict[str, str]]:
    policies = {}
    for label, objective in (("its measure", hb.TASKS[task].measure), ("delay", "delay")):
        flags = f"{MODULE} --tasks {task} --objective {objective} --minutes {MINUTES}"
        folder = Path("runs", f"{task}-{objective}")
        trained(flags.split(), folder, workers)
        policies[f"Sage for {label}"] = f"{MODULE}@{folder / 'best.safetensors'}"
        policies[f"linear baseline for {label}"] = str(folder / "linear.safetensors")
    found = benchmark(policies, f"results/own-objectives/{task}", tasks=task, workers=workers)

    def change(policy: str, baseline: str) -> str:
        row = found.against(baseline).set_index(["task", "policy"]).loc[task, policy]
        return "{percent:+.1f} [{percent_low:+.1f}, {percent_high:+.1f}]".format(**row)

    return [
        {
            "Task": task,
            "Policy": policy,
            **{f"From {base}": change(policy, base) for base in ("reference", "Sage for delay")},
        }
        for policy in (*policies, *RIVALS[task])
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("tasks", nargs="*", metavar="TASK", help=", ".join(RIVALS))
    parser.add_argument("--workers", type=int, default=2)
    given = parser.parse_args()
    table = [row for task in given.tasks or RIVALS for row in rows(task, given.workers)]
    print_table("Change in the task's measure, in %", table)
