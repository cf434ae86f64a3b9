"""Measure what the power stage adds to a trained scheduler on the task `covert`.

python benchmarks/covert_power.py [--workers N] [--minutes 5]

The module `Sage` is trained with and without the power stage, and both are tested on the task's
networks. The results are in the manual's page "Training settings and results". Finished runs are
not repeated.
"""

import argparse
from pathlib import Path

from hetbp_train import benchmark
from own_models import EXAMPLE, trained
from timing import print_table

MODULE = f"{EXAMPLE}:Sage"
CONTROLS = {"full power": "scheduler", "with power": "scheduler,power"}
SMALL = "--set final_scenarios=4"  # the test below replaces the run's own comparison


def rows(minutes: float, workers: int) -> list[dict[str, str]]:
    policies = {}
    for label, control in CONTROLS.items():
        folder = Path("runs", f"covert-{control.replace(',', '-')}")
        flags = f"{MODULE} --tasks covert --control {control} --minutes {minutes} {SMALL}"
        trained(flags.split(), folder, workers)
        policies[f"Sage, {label}"] = f"{MODULE}@{folder / 'best.safetensors'}"
        policies[f"linear baseline, {label}"] = str(folder / "linear.safetensors")
    found = benchmark(policies, "results/covert-power", tasks="covert", workers=workers)

    def change(policy: str, baseline: str) -> str:
        row = found.against(baseline).set_index(["task", "policy"]).loc["covert", policy]
        return "{percent:+.1f} [{percent_low:+.1f}, {percent_high:+.1f}]".format(**row)

    baselines = "reference", "Sage, full power"
    return [
        {"Policy": policy, **{f"From {base}": change(policy, base) for base in baselines}}
        for policy in (*policies, "least-power", "tuned-per-task")
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--minutes", type=float, default=5)
    given = parser.parse_args()
    print_table("Change in delay_and_exposure, in %", rows(given.minutes, given.workers))
