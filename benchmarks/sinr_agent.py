"""Studies of the agent gnn-sinr, whose results are in the manual's page "Trained agents".

Usage: python benchmarks/sinr_agent.py STUDY [--workers N]

parts       Train it and its ablations with three seeds, and compare them on the task sinr. This
            takes an hour on one core, and also checks that seed 0 gives the shipped weights.
tasks       Compare it with other policies, and those runs with each other, on every task.
channels    Compare it with two baselines under each model of errors. This needs ns-3.
time        Time its episodes on each task, over those of the reference.

Finished runs are kept in runs/sinr-agent and results/sinr-agent.
"""

import argparse
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

import hetbp_agents
import hetbp_gym as hb
from agent_results import cell
from agent_studies import column, print_columns
from episodes import simulating
from hetbp_agents.checkpoint import path_of, read_checkpoint
from hetbp_train import benchmark, evaluate, train
from hetbp_train.training.presets import make_config
from hetbp_train.training.starting_model import shipped_network
from timing import print_table, race

AGENT, SEEDS = "gnn-sinr", [0, 1, 2]
BASELINES = ("joint-sinr", "linear-joint")
RUNS, OUT = Path("runs/sinr-agent"), Path("results/sinr-agent")
MODELS = {"gnn": {}, "no-messages": {"rounds": 0}, "linear": {"hidden": 0}}
NETWORKS = {"devices": 100, "topologies": 100, "flow_sets": 1}
# Without revisions, a more cautious test loses fewer packets. This was the best of the values 1.2,
# 1.7, 2.4 and 3.2 for an untrained linear power stage, on other networks than those of the test.
CAUTIOUS = hb.Rule("sinr-pairwise", caution=3.2, exact=1, any_power=1)


def trained(name: str, workers: int) -> list[Path]:
    """Return the best checkpoint of each seed of a model, after training any that is missing."""
    train(AGENT, RUNS / name, seeds=SEEDS, workers=workers, **MODELS[name])
    return [RUNS / name / f"seed-{seed}" / "best.safetensors" for seed in SEEDS]


def parts(workers: int) -> None:
    groups = {name: [*map(hetbp_agents.load, trained(name, workers))] for name in MODELS}
    shipped, again = (read_checkpoint(path_of(p)).model for p in (AGENT, RUNS / "gnn" / "seed-0"))
    print("Seed 0 gives the shipped weights:", np.array_equal(shipped.vector(), again.vector()))

    groups["linear-cautious"] = [replace(each, sinr_test=CAUTIOUS) for each in groups["linear"]]
    least_power = hb.Rule("least-power", exact=1)
    policies = groups | {
        "untrained": shipped_network(make_config(AGENT)).policy(),
        "least-power": replace(hetbp_agents.load("linear-joint"), sinr_test=least_power),
    }
    found = evaluate(policies, OUT / "parts", radio={}, workers=workers, **NETWORKS)
    rows = [
        {
            "Model": name,
            "Against the reference": cell(found.summary, name, "delay"),
            "gnn against it": cell(found.against(name), "gnn", "delay"),
        }
        for name in policies
    ]
    print_table("Change in delay on sinr, in %", rows)


def tasks(workers: int) -> None:
    groups = {name: [*map(str, trained(name, workers))] for name in MODELS}
    found = benchmark(groups, OUT / "tasks", workers=workers)
    columns = {n: column(found.against(n), AGENT) for n in ("linear-joint", "tuned-per-task")}
    ablations = {f"{n}, three seeds": column(found.against(n), "gnn") for n in [*MODELS][1:]}
    print_columns(columns | ablations)


def channels(workers: int) -> None:
    sys.path.append(str(Path(__file__).with_name("ns3")))
    from compare import CHANNELS

    rows, networks = [], NETWORKS | {"topologies": 20, "workers": workers}
    for name, channel in CHANNELS.items():
        found = evaluate([AGENT, *BASELINES], OUT / f"channel-{name}", **networks, **channel)
        baselines = ("reference", *BASELINES)
        changes = {f"Against {n}": cell(found.against(n), AGENT, "delay") for n in baselines}
        rows.append({"Channel": name} | changes)
    print_table(f"Change in the delay of {AGENT}, in %", rows)


def time(workers: int) -> None:
    policies, row = {"reference": "reference", AGENT: hetbp_agents.load(AGENT)}, {}
    for name, task in hb.TASKS.items():
        scenarios = [task.scenario(seed) for seed in range(1 if name == "large" else 6)]
        times = race({label: simulating(scenarios, each) for label, each in policies.items()}, 3)
        row[name] = f"{times[AGENT] / times['reference']:.1f}"
    print_table("An episode over the reference's", [row])


if __name__ == "__main__":
    studies = {study.__name__: study for study in (parts, tasks, channels, time)}
    parser = argparse.ArgumentParser()
    parser.add_argument("study", choices=studies)
    parser.add_argument("--workers", type=int, default=2)
    given = parser.parse_args()
    studies[given.study](given.workers)
