"""Computes the stored results that ship with the benchmark suite.

Usage: python benchmarks/suite_results.py [POLICY ...]

It runs whatever is not stored yet, and runs each named policy again. The name `all` stands for
every policy. Finished runs are kept in results/suite.
"""

import json
import sys
from itertools import product
from pathlib import Path

import pandas as pd

import hetbp_agents
import hetbp_gym as hb
from hetbp_train import benchmark
from hetbp_train.evaluation.api import run_cases
from hetbp_train.evaluation.cases import Case
from hetbp_train.progress import track
from hetbp_train.suite.cases import scenario_hash, suite_cases
from hetbp_train.suite.stored import read_stored, write_stored
from hetbp_train.user_code import digest_of_bytes
from hetbp_train.workers import as_finished, worker_count
from tune_rivals import TUNED, policy_of

OUT = Path("results/suite")
# The solvers take too long on the moving and the large networks, and no modality spans every task.
LEFT_OUT = ("exact-mwis", "mcf-prob", "unimodal")
UNTRAINED = [name for name in hb.policy_names() if not name.startswith(LEFT_OUT)]
CHOICES = json.loads(TUNED.read_text())  # of each tuned row, by task


def described(case: Case) -> dict:
    kept = OUT / "bounds" / f"{case.scenario}-{case.seed}.json"
    if not kept.exists():
        scenario, task = case.build(), hb.TASKS[case.scenario]
        bound = round(getattr(hb.bounds(scenario), task.measure), 4) if task.scored else None
        kept.parent.mkdir(parents=True, exist_ok=True)
        kept.write_text(json.dumps({"hash": scenario_hash(scenario), "bound": bound}))
    return {"scenario": case.scenario, "seed": case.seed, **json.loads(kept.read_text())}


def runs_of(name: str, task: str) -> pd.DataFrame:
    choice = CHOICES.get(name, {}).get(task)
    policy = name if choice is None else policy_of(choice)
    folder = OUT / name / f"{task}-{digest_of_bytes(repr(choice).encode())}"
    return run_cases({name: policy}, suite_cases([task]), {}, folder)


if __name__ == "__main__":
    (scenarios, runs), names = read_stored(), [*UNTRAINED, *CHOICES, *hetbp_agents.SHIPPED]
    if sys.argv[1:] == ["all"]:
        scenarios, runs = scenarios[:0], runs[:0]
    runs = runs[~runs["policy"].isin(sys.argv[1:])]
    done = set(zip(runs["policy"], runs["scenario"], strict=True))
    missing = [pair for pair in product(names, hb.TASKS) if pair not in done]
    runs = pd.concat([runs, *(runs_of(*pair) for pair in track(missing, "Policies and tasks"))])
    cases = suite_cases(name for name in hb.TASKS if name not in set(scenarios["scenario"]))
    list(track(as_finished(described, cases, worker_count(None)), "Bounds", len(cases)))
    write_stored(pd.DataFrame([*scenarios.to_dict("records"), *map(described, cases)]), runs)
    print(benchmark())
