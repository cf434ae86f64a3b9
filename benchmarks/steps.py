"""Times `step` and `reset` of each kind of environment. This is a section of speed.py."""

from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

import hetbp_gym as hb
from episodes import drawn, simulating
from timing import print_table, race, unit

SLOTS = 1000


def stepping(env: Any, scenarios: list[hb.Scenario], slots: int = SLOTS) -> None:
    action = np.zeros(env.action_space.shape, np.float32)
    for scenario in scenarios:
        env.reset(options={"scenario": scenario})
        for _ in range(slots):
            env.step(action)


def stepping_agents(env: Any, scenarios: list[hb.Scenario]) -> None:
    actions = {a: np.zeros(env.action_space(a).shape, np.float32) for a in env.possible_agents}
    for scenario in scenarios:
        env.reset(options={"scenario": scenario})
        while env.agents:
            env.step(actions)


def stepping_vector(env: Any) -> None:
    actions = np.zeros(env.action_space.shape, np.float32)
    env.reset(seed=0)
    for _ in range(SLOTS):
        env.step(actions)


def steps() -> None:
    single, large = (gym.make("HetMuNet-v0", num_devices=size) for size in (100, 1000))
    native, plain = (
        gym.make_vec("HetMuNet-v0", 16, mode) for mode in ("vector_entry_point", "sync")
    )
    scenarios, agents = drawn(100, 5), hb.parallel_env(num_devices=100)
    # Each job, the calls that it makes, and its baseline.
    jobs = {
        "unit": (unit, 1, None),
        "slot of simulate": (simulating(scenarios), 5 * SLOTS, "unit"),
        "env.step": (partial(stepping, single, scenarios), 5 * SLOTS, "slot of simulate"),
        "PettingZoo step": (partial(stepping_agents, agents, scenarios), 5 * SLOTS, "env.step"),
        "compact PettingZoo step": (
            partial(stepping_agents, hb.parallel_env(num_devices=100, view="compact"), scenarios),
            5 * SLOTS,
            "PettingZoo step",
        ),
        "env.reset, with a new topology": (
            lambda: [single.reset(seed=s) for s in range(5)],
            5,
            "unit",
        ),
        "env.step, 1,000 devices, first 100 slots": (
            partial(stepping, large, drawn(1000, 1), 100),
            100,
            "unit",
        ),
        "native step, 16 × 30 devices": (partial(stepping_vector, native), SLOTS, "unit"),
        "SyncVectorEnv step, 16 × 30 devices": (
            partial(stepping_vector, plain),
            SLOTS,
            "native step, 16 × 30 devices",
        ),
    }
    times = race({name: job for name, (job, _, _) in jobs.items()}, 5)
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
    print_table(
        "Steps, at 100 devices unless stated; each includes its share of the episode's set-up", rows
    )


def stepping_to_graphs(env: Any) -> None:
    actions = np.zeros(env.action_space.shape, np.float32)
    env.reset(seed=0)
    for _ in range(SLOTS):
        _ = hb.to_pyg(env.step(actions)[0]).edge_attr


def graphs() -> None:
    rows = []
    for devices in (30, 100):
        make = partial(gym.make_vec, "HetMuNet-v0", 16, num_devices=devices)
        variants = {
            "local features": {},
            "raw features": {"features": "raw"},
            "raw, with link rewards": {"features": "raw", "link_rewards": True},
        }
        jobs = {
            k: partial(stepping_to_graphs, make(view="graph", **v)) for k, v in variants.items()
        }
        times = race({"padded": partial(stepping_vector, make()), **jobs}, 3)
        ratios = {name: f"{times[name] / times['padded']:.1f}" for name in jobs}
        padded = f"{1e6 * times['padded'] / SLOTS:,.0f}"
        rows.append({"Devices": str(devices), "Padded step, µs": padded, **ratios})
    print_table("A step of 16 environments up to a PyG batch, over a padded step", rows)
