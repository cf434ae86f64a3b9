"""Measures the time to fork an episode, and the delay that planning with forks saves.

Usage: python benchmarks/forks.py [time] [gain]

The manual's guide "Plan by looking ahead" explains forks.
"""

import copy
import sys
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np

import hetbp_gym as hb
from agent_results import cell
from hetbp_train import evaluate
from timing import print_table, race

sys.path.append(str(Path(__file__).parents[1] / "examples"))
from rollout import Rollout

ENVIRONMENTS = {
    "20 devices": ("HetMuNet-v0", {"num_devices": 20}),
    "mixed": ("HetMuNet-Mixed-v0", {}),
    "mixed, compact view": ("HetMuNet-Mixed-v0", {"view": "compact"}),
    "overload": ("HetMuNet-Overload-v0", {}),
    "sinr": ("HetMuNet-Sinr-v0", {}),
    "mobile": ("HetMuNet-Mobile-v0", {}),
}
PLANNERS = {
    "the true future": Rollout(true_future=True),
    "one drawn future": Rollout(),
    "four drawn futures": Rollout(futures=4),
}


def time() -> None:
    rows = []
    for title, (name, settings) in ENVIRONMENTS.items():
        env = gym.make(name, **settings).unwrapped
        env.reset(seed=0)
        for _ in range(200):
            env.step(np.zeros(env.action_space.shape))
        jobs = {"env.fork": partial(env.fork, 1), "state.fork": partial(env.slot_state().fork, 1)}
        times = race({"copy": partial(copy.deepcopy, env), **jobs}, 60)
        rows.append({"Environment": title, **{n: f"{times[n] / times['copy']:.2f}" for n in jobs}})
    print_table("Time over that of copy.deepcopy(env)", rows)


def gain() -> None:
    policies = {label: hb.Policy(scheduler=planner) for label, planner in PLANNERS.items()}
    found = evaluate(policies, "results/rollout", devices=20, slots=200, topologies=24, flow_sets=1)
    summaries = {
        "the reference": found.summary,
        "the true future": found.against("the true future"),
    }
    rows = [
        {"Plans on": label, **{f"From {k}": cell(s, label, "delay") for k, s in summaries.items()}}
        for label in PLANNERS
    ]
    print_table("Change in delay, in %", rows)


if __name__ == "__main__":
    for section in sys.argv[1:] or ("time", "gain"):
        {"time": time, "gain": gain}[section]()
