"""Studies of the shipped agents that go beyond the benchmark suite's table.

Usage: python benchmarks/agent_studies.py STUDY

rivals                  Compare gnn-joint with the next best policies on each task.
meshes FILE[,FILE] ...  Compare it with the reference, generalist and joint on imported networks.
ablation                Retrain generalist without hidden layers, and without message passing.
headline                Make the README's table.

Finished runs are kept in results/agents.
"""

import sys
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import pandas as pd

import hetbp_agents
import hetbp_gym as hb
from hetbp_train import benchmark, evaluate, train
from hetbp_train.evaluation.tables import markdown_table, with_interval

OUT, AGENT, CONTROL = Path("results/agents"), "gnn-joint", "linear-joint"
RIVALS = ("generalist", "joint")
LOADS = {
    "light": ("delay", {"traffic": "streaming", "load": 0.3}),
    "heavy": ("goodput", {"traffic": "streaming", "load": 3}),
    "the paper's": ("delay", {}),
}
ABLATIONS = {"linear": {"hidden": 0}, "no-messages": {"rounds": 0}}
# Each ablation starts from those of the generalist's weights that it still has, and is retrained.
RETRAINING = {"start": "generalist", "steps": 120, "validate_every": 60, "seed": 1}
HEADLINE = ["gnn-sinr", "linear-joint", "tuned-per-task", "joint", "gcn-lgs", "reference"]
HEADLINE_COLUMNS = ("Policy", "Knows", "Score", "mixed ↓", "heavy ↑", "sinr ↓", "covert ↓")


def column(summary: pd.DataFrame, agent: str) -> list[str]:
    """The agent's change on each task, and then the ratio of its score to the baseline's."""
    *tasks, overall = summary[summary["policy"] == agent].to_dict("records")
    changes = [with_interval(row, "percent", "+.1f") for row in tasks]
    return [*changes, with_interval(overall, "factor", ".3f")]


def print_columns(columns: dict[str, list[str]]) -> None:
    rows = zip([*hb.TASKS, "score, times"], *columns.values(), strict=True)
    print(markdown_table([["Task", *(f"From {name}" for name in columns)], *map(list, rows)]))


def rivals() -> None:
    suite = benchmark()
    print_columns({name: column(suite.against(name), AGENT) for name in (*RIVALS, CONTROL)})


def meshes(*networks: str) -> None:
    baselines = ("reference", *RIVALS)
    table = [["Mesh", "Load", *(f"From {name}" for name in baselines), "Jain, from the reference"]]
    for files in networks:
        for load, (measure, options) in LOADS.items():
            scenarios = [
                hb.import_scenario(*files.split(","), seed=s, **options)[0] for s in range(20)
            ]
            found = evaluate([AGENT, *RIVALS], scenarios=scenarios, repeats=1)
            # Each draw of flows is one run of the same group.
            found = replace(
                found, runs=found.runs.assign(scenario="all", cluster=found.runs["case"])
            )
            rows = [found.against(name).set_index(["metric", "policy"]) for name in baselines]
            changes = [with_interval(each.loc[measure, AGENT], "percent", "+.1f") for each in rows]
            jain = with_interval(rows[0].loc["fairness", AGENT], "difference", "+z.4f")
            table.append([Path(files.split(",")[0]).stem, load, *changes, jain])
    print(markdown_table(table))


def ablation() -> None:
    agent, columns = RETRAINING["start"], {}
    for name, settings in ABLATIONS.items():
        path = train(agent, Path("runs", f"{agent}-{name}"), **RETRAINING, **settings)
        found = benchmark({name: hetbp_agents.load(path)}, OUT / name)
        columns[name] = column(found.against(name), agent)
    print_columns(columns)


def headline() -> None:
    suite = benchmark()
    lines = suite._markdown().split("\n\n")[0].splitlines()
    header, _, *rows = ([cell.strip() for cell in line.split("|")] for line in lines)
    shown = [header, *(row for row in rows if row[1] in HEADLINE)]
    print(markdown_table([[row[header.index(n)] for n in HEADLINE_COLUMNS] for row in shown]))


if __name__ == "__main__":
    parts: dict[str, Callable[..., None]] = {
        part.__name__: part for part in (rivals, meshes, ablation, headline)
    }
    if len(sys.argv) < 2 or sys.argv[1] not in parts:
        sys.exit(__doc__)
    parts[sys.argv[1]](*sys.argv[2:])
