"""The rivals' parameters, from validation seeds: python benchmarks/tune_rivals.py

It prints each rival's best setting over the whole suite, which is its default. It also finds each
task's best combination of untrained stages, and writes those to benchmarks/tuned.json.
"""

import json
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

import hetbp_gym as hb
from hetbp_train.evaluation.api import run_cases
from hetbp_train.suite.cases import suite_cases
from hetbp_train.training.trials import FIRST_VALIDATION_SEED
from timing import print_table

OUT, TUNED = Path("results/tuning"), Path(__file__).with_name("tuned.json")
GRIDS = {
    ("bias", "shortest-path"): {"scale": [0.3, 3, 10, 30]},
    ("bias", "edr"): {"scale": [1, 4, 16, 64]},
    ("backlog", "expq"): {"growth": [1.001, 1.003, 1.01, 1.03]},
    ("backlog", "hol"): {"weight": [0.1, 0.3, 1, 3]},
    ("backlog", "sjb"): {"weight": [0.001, 0.01, 0.1]},
    ("routing", "ant-bp"): {"load": [1, 3, 9]},
    ("routing", "umw"): {"scale": [100, 1000, 10_000, 100_000]},
    ("routing", "wcett"): {"beta": [0.1, 0.5, 0.9]},
    ("scheduler", "luby"): {"rounds": [3, 8], "power": [1, 8]},
    ("scheduler", "sparsified"): {"quantile": [0.1, 0.3, 0.5]},
    ("admission", "drift-plus-penalty"): {"v": [10, 30, 100]},
}
PLAIN = [
    {},
    {"bias": "hops"},
    {"sharing": True},
    {"layers": "pooled"},
    *({"routing": name} for name in ("rate-weighted", "shortest-path")),
]


def policy_of(choice: dict) -> hb.Policy:
    stages = {k: hb.Rule(v[0], **v[1]) if isinstance(v, list) else v for k, v in choice.items()}
    return hb.Policy(**stages | ({"layers": hb.Pooled()} if "layers" in choice else {}))


def factors(choices: list[dict], task: str, name: str) -> pd.Series:
    """How many times better than the first choice each does, by its JSON."""
    cases = suite_cases([task], FIRST_VALIDATION_SEED + 10_000, 2 if task == "large" else 6)
    specs = {json.dumps(choice): policy_of(choice) for choice in choices}
    runs, measure = run_cases(specs, cases, {}, OUT / f"{task}-{name}"), hb.TASKS[task].measure
    means = runs.groupby("policy", sort=False)[measure].mean()
    return (means / means.iloc[0]) ** (1 if measure == "goodput" else -1)


def combinations(alone: pd.Series) -> list[dict]:
    """Of link sharing, the two best biases, and the best backlog and admission, each or not."""
    ranked = [json.loads(label) for label in alone.sort_values(ascending=False).index]
    options = [
        [{}, *[choice for choice in ranked if stage in choice][:count]]
        for stage, count in {
            "sharing": 1,
            "bias": 2,
            "backlog": 1,
            "admission": 1,
            "layers": 1,
        }.items()
    ]
    options[3] = options[3][: 1 + (alone[json.dumps(options[3][1])] > 1.001)]
    options[4] = options[4][: 1 + (alone[json.dumps(options[4][1])] > 0.9)]
    return [{k: v for part in parts for k, v in part.items()} for parts in product(*options)]


if __name__ == "__main__":
    grids = {
        name: [
            {stage: [name, dict(zip(grid, each, strict=True))]} for each in product(*grid.values())
        ]
        for (stage, name), grid in GRIDS.items()
    }
    singles = [*PLAIN, *(choice for grid in grids.values() for choice in grid)]
    alone = pd.DataFrame({task: factors(singles, task, "alone") for task in hb.TASKS})
    scores = np.exp(np.log(alone).mean(axis=1))
    rows = []
    for name, grid in grids.items():
        own = scores[[json.dumps(choice) for choice in grid]]
        tried = ", ".join(f"{score:.3f}" for score in own)
        rows.append({"Rule": name, "Best": own.idxmax(), "Scores over the grid": tried})
    print_table("Over the whole suite", rows)

    best = {}
    for task in hb.TASKS:
        both = pd.concat([alone[task], factors(combinations(alone[task]), task, "combined")])
        best[task] = json.loads(both.idxmax())
        print(task, f"{both.max():.3f}", both.idxmax(), flush=True)
    lines = ",\n".join(f' "{task}": {json.dumps(choice)}' for task, choice in best.items())
    TUNED.write_text(f"{{\n{lines}\n}}\n")
