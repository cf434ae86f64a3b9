"""The environments' steps."""

from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

import hetbp_gym as hb
from episodes import drawn, simulating
from timing import print_table, race, unit

SLOTS = 1000


def stepping(env: Any, episodes: int, slots: int = SLOTS) -> None:
    action = np.zeros(env.action_space.shape, np.float32)
    for seed in range(episodes):
        env.reset(seed=seed)
        for _ in range(slots):
            env.step(action)


def stepping_agents(env: Any, episodes: int) -> None:
    actions = {a: np.zeros(env.action_space(a).shape, np.float32) for a in env.possible_agents}
    for seed in range(episodes):
        env.reset(seed=seed)
        while env.agents:
            env.step(actions)


def steps() -> None:
    single, large = (gym.make("HetMuNet-v0", num_devices=size) for size in (100, 1000))
    native, plain = (
        gym.make_vec("HetMuNet-v0", 16, mode) for mode in ("vector_entry_point", "sync")
    )
    # Each job, the calls that it makes, and its baseline.
    jobs = {
        "unit": (unit, 1, None),
        "slot of simulate": (simulating(drawn(100, 5)), 5 * SLOTS, "unit"),
        "env.reset": (partial(stepping, single, 5, 0), 5, "unit"),
        "env.step": (partial(stepping, single, 5), 5 * SLOTS, "slot of simulate"),
        "PettingZoo step": (
            partial(stepping_agents, hb.parallel_env(num_devices=100), 5),
            5 * SLOTS,
            "env.step",
        ),
        "env.step, 1,000 devices, first 100 slots": (partial(stepping, large, 1, 100), 100, "unit"),
        "native step, 16 × 30 devices": (partial(stepping, native, 1), SLOTS, "unit"),
        "SyncVectorEnv step, 16 × 30 devices": (
            partial(stepping, plain, 1),
            SLOTS,
            "native step, 16 × 30 devices",
        ),
    }
    times = race({name: job for name, (job, _, _) in jobs.items()}, 3)
    each = {name: times[name] / calls for name, (_, calls, _) in jobs.items()}
    rows = [
        {
            "Call": name,
            "µs": f"{1e6 * each[name]:,.0f}",
            "Ratio": f"{each[name] / each[baseline]:.2g} × {baseline.split(',')[0]}",
        }
        for name, (_, _, baseline) in jobs.items()
        if baseline
    ]
    print_table("Steps, at 100 devices unless stated; each includes its share of the reset", rows)
