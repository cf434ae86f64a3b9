"""Tunes the parameters of the baselines on validation scenarios.

Usage: python benchmarks/tune_rivals.py [TASK ...]

It prints each baseline's scores over those tasks. For each task, it writes the best parameters of
each baseline, and the best combination of untrained stages, to benchmarks/tuned.json. Finished
runs are kept in results/tuning, which must be deleted after a change to a baseline.
"""

import json
import sys
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

import hetbp_gym as hb
from hetbp_gym.measures import MEASURES
from hetbp_train.evaluation.api import run_cases
from hetbp_train.suite.cases import suite_cases
from hetbp_train.training.cases import FIRST_VALIDATION_SEED
from hetbp_train.user_code import digest_of_bytes
from timing import print_table

OUT, TUNED = Path("results/tuning"), Path(__file__).with_name("tuned.json")
BEST_TUNED = "tuned-per-task"
# Tasks with slow episodes get fewer networks. Their measures also vary less.
NETWORKS = dict.fromkeys(hb.TASKS, 6) | {"heavy": 2, "overload": 2, "mobile": 2, "large": 1}
ALWAYS_STORED, WORTH_STORING = ("ant-bp", "umw", "wcett"), 1.01
AWARE = ("least-slack", "priority")  # the rules that use deadlines and priorities


def grid(stage: str, rule: str, *parts: dict[str, list]) -> list[dict]:
    """The rule with its defaults, and then with every combination of the values in each part."""
    settings = [
        dict(zip(part, each, strict=True)) for part in parts for each in product(*part.values())
    ]
    rules = dict.fromkeys(hb.Rule(rule, **each) for each in ({}, *settings))
    return [{stage: [rule, dict(each.parameters)]} for each in rules]


RIVALS = {
    "edr": grid("bias", "edr", {"scale": [1, 4, 64]}),
    "expq": grid("backlog", "expq", {"growth": [1.003, 1.01, 1.03]}),
    "hol": grid("backlog", "hol", {"weight": [0.1, 1, 3]}),
    "sjb": grid("backlog", "sjb", {"weight": [0.001, 0.1]}),
    "ant-bp": grid("routing", "ant-bp", {"decay": [0.9, 0.97, 0.998]}, {"load": [1]}),
    "umw": grid("routing", "umw", {"scale": [100, 300, 3000, 30_000]}, {"virtual": [1]}),
    "wcett": grid("routing", "wcett", {"beta": [0.1, 0.9, 1]}),
    "luby": grid("scheduler", "luby", {"rounds": [3, 8], "power": [1, 8]}),
    "sparsified": grid("scheduler", "sparsified", {"quantile": [0.1, 0.5, 0.7]}),
    "admission": grid("admission", "drift-plus-penalty", {"v": [10, 100]}),
    "least-slack": grid("routing", "least-slack", {"power": [0.1, 0.25, 0.5, 1, 2]}),
    "priority": grid("routing", "priority", {"power": [0.5, 1, 2, 4]}),
}
SCALES = grid("bias", "shortest-path", {"scale": [0.3, 3, 10]})[1:]
# These matter only under a link budget, and the last only with wardens.
SINR_TESTS = [
    *grid("sinr_test", "sinr-pairwise", {"caution": [1, 2, 4], "exact": [0, 1]}),
    *grid("sinr_test", "sinr-greedy", {"caution": [0.5, 1], "exact": [0, 1]}),
    *grid("sinr_test", "least-power", {"exact": [0, 1]}),
]
WARY = [{"bias": {"exposure": weight}} for weight in (0.3, 1, 3)]
PLAIN = [{"bias": "hops"}, {"routing": "rate-weighted"}, {"routing": "shortest-path"}]
BASES = [{}, {"routing": "downhill"}, {"joint": "greedy"}]


def policy_of(choice: dict) -> hb.Policy:
    """A stage is a name, a rule's name with its parameters, or the keywords of a `CostBias`."""

    def stage_of(value):
        if isinstance(value, list):
            return hb.Rule(value[0], **value[1])
        return hb.CostBias(**value) if isinstance(value, dict) else value

    return hb.Policy(**{name: stage_of(value) for name, value in choice.items()})


def label_of(choice: dict) -> str:
    return json.dumps(choice, sort_keys=True)


class Trials:
    """Evaluates candidate policies on one task's validation scenarios, each only once."""

    def __init__(self, task: str) -> None:
        self.task, self.means = task, {}

    def factors(self, choices: list[dict]) -> np.ndarray:
        """How many times better than the reference each candidate is."""
        measure = hb.TASKS[self.task].measure
        new = {label_of(c): policy_of(c) for c in ({}, *choices) if label_of(c) not in self.means}
        if new:
            cases = suite_cases([self.task], FIRST_VALIDATION_SEED + 10_000, NETWORKS[self.task])
            folder = OUT / f"{self.task}-{digest_of_bytes(repr([len(cases), *new]).encode())}"
            runs = run_cases(new, cases, {}, folder)
            self.means |= runs.groupby("policy")[measure].mean().to_dict()
        ratios = np.array([self.means[label_of(c)] for c in choices]) / self.means[label_of({})]
        return ratios ** MEASURES[measure].better

    def best(self, choices: list[dict]) -> dict:
        """The best candidate, or the first of the best in a tie."""
        return choices[self.factors(choices).argmax()]

    def combined(self, base: dict) -> dict:
        """Improve `base` one stage at a time, keeping each stage's best option."""
        own = {name: self.best(choices) for name, choices in RIVALS.items()}

        def if_it_helps(*names: str) -> list[dict]:
            best = self.best([own[name] for name in names])
            return [best] if self.factors([best])[0] > 1.001 else []

        settings = hb.TASKS[self.task].settings
        has_budget = "radio" in settings
        steps = {
            "sinr_test": SINR_TESTS * has_budget,
            "sharing": [{"sharing": True}],
            "bias": [*SCALES, own["edr"], *WARY * ("wardens" in settings)],
            "backlog": [own["expq"], own["hol"], own["sjb"]],
            "scheduler": if_it_helps(*["luby"] * (not has_budget), "sparsified"),
            "admission": RIVALS["admission"] if if_it_helps("admission") else [],
        }
        choice = base
        if isinstance(base.get("routing"), list):  # a rule that cannot share links
            del steps["sharing"]
        for stage in ("sinr_test", "bias", "admission") if "joint" in base else steps:
            choice = self.best([choice, *(choice | option for option in steps[stage])])
        return choice


def tune(tasks: list[str], rows_kept: list[str] | None) -> dict[str, dict[str, dict]]:
    """The best candidate on each task, for every tuned policy or only those in `rows_kept`."""
    trials, overall = {task: Trials(task) for task in tasks}, {}
    singles = [*PLAIN, *SCALES, *(choice for choices in RIVALS.values() for choice in choices)]
    for task, each in trials.items():
        aware = [each.best(RIVALS[name]) for name in AWARE if "deadline" in hb.TASKS[task].settings]
        overall[task] = each.best([each.best(singles), *map(each.combined, [*BASES, *aware])])
        print(task, f"{each.factors([overall[task]])[0]:.3f}", label_of(overall[task]), flush=True)
    tuned, rows = {BEST_TUNED: overall}, []
    for name, choices in RIVALS.items():
        logs = np.log(pd.DataFrame({task: each.factors(choices) for task, each in trials.items()}))
        scores, per_task = np.exp(logs.mean(axis=1)), np.exp(logs.max().mean())
        worth_it = name in ALWAYS_STORED or per_task > WORTH_STORING * scores[0]
        if worth_it if rows_kept is None else f"{name}-tuned" in rows_kept:
            tuned[f"{name}-tuned"] = {task: each.best(choices) for task, each in trials.items()}
        rows.append(
            {
                "Rival": name,
                "Scores, the default's first": ", ".join(f"{score:.3f}" for score in scores),
                "Best": label_of(choices[scores.argmax()]),
                "Tuned for each task": f"{per_task:.3f}",
            }
        )
    print_table("Over all tasks", rows)
    return tuned


def write_tuned(tuned: dict[str, dict[str, dict]]) -> None:
    def lines(choices: dict[str, dict]) -> str:
        return ",\n".join(f'  "{task}": {json.dumps(each)}' for task, each in choices.items())

    rows = ",\n".join(f' "{name}": {{\n{lines(each)}\n }}' for name, each in tuned.items())
    TUNED.write_text(f"{{\n{rows}\n}}\n")


if __name__ == "__main__":
    earlier = json.loads(TUNED.read_text()) if sys.argv[1:] else {}
    found = tune(sys.argv[1:] or list(hb.TASKS), list(earlier) or None)
    write_tuned({name: earlier.get(name, {}) | choices for name, choices in found.items()})
