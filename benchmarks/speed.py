"""Every speed figure in the docs: python benchmarks/speed.py [SECTION ...]"""

import sys
from functools import partial

import gymnasium as gym
import numpy as np

import hetbp_gym as hb
from timing import Job, print_table, race, unit

LOADS = {"mixed": {}, "λ = 12": {"traffic": "streaming", "rate": 12.0}}


def simulating(scenarios: list[hb.Scenario], policy: hb.Policy | str = "reference") -> Job:
    return lambda: [hb.simulate(scenario, policy) for scenario in scenarios]


def episodes() -> None:
    rows = []
    for size in (20, 100):
        for load, settings in LOADS.items():
            scenarios = [hb.random_scenario(size, seed=seed, **settings) for seed in range(10)]
            times = race({"unit": unit, "episodes": simulating(scenarios)})
            episode = times["episodes"] / len(scenarios)
            rows.append(
                {
                    "Devices": str(size),
                    "Traffic": load,
                    "ms": f"{1e3 * episode:.1f}",
                    "Units": f"{episode / times['unit']:.2f}",
                }
            )
    print_table("Episodes of 1000 slots", rows)


def stepping(env: gym.Env | gym.vector.VectorEnv, seeds: range) -> None:
    action = np.zeros(env.action_space.shape, np.float32)
    for seed in seeds:
        env.reset(seed=seed)
        for _ in range(1000):
            env.step(action)


def stepping_agents(env, seeds: range) -> None:
    actions = {a: np.zeros(env.action_space(a).shape, np.float32) for a in env.possible_agents}
    for seed in seeds:
        env.reset(seed=seed)
        while env.agents:
            env.step(actions)


def steps() -> None:
    seeds = range(5)
    single = gym.make("HetMuNet-v0", num_devices=100)
    native, plain = (
        gym.make_vec("HetMuNet-v0", 16, mode) for mode in ("vector_entry_point", "sync")
    )
    times = race(
        {
            "unit": unit,
            "slot of simulate": simulating([hb.random_scenario(100, seed=seed) for seed in seeds]),
            "env.reset": lambda: [single.reset(seed=seed) for seed in seeds],
            "env.step": partial(stepping, single, seeds),
            "PettingZoo step": partial(stepping_agents, hb.parallel_env(num_devices=100), seeds),
            "SyncVectorEnv step": partial(stepping, plain, range(1)),
            "native vector step": partial(stepping, native, range(1)),
        }
    )
    calls = {"unit": 1, "env.reset": 5, "SyncVectorEnv step": 1000, "native vector step": 1000}
    each = {name: time / calls.get(name, 5000) for name, time in times.items()}
    baselines = {
        "slot of simulate": "unit",
        "env.reset": "unit",
        "env.step": "slot of simulate",
        "PettingZoo step": "env.step",
        "SyncVectorEnv step": "native vector step",
    }
    rows = [
        {
            "Call": name,
            "µs": f"{1e6 * each[name]:,.0f}",
            "Ratio": f"{each[name] / each[baseline]:.2g} × {baseline}",
        }
        for name, baseline in baselines.items()
    ]
    print_table("Steps (100 devices; vectors of 16 × 30 devices; resets included)", rows)


SECTIONS = {section.__name__: section for section in (episodes, steps)}

if __name__ == "__main__":
    chosen = sys.argv[1:] or list(SECTIONS)
    if not set(chosen) <= set(SECTIONS):
        sys.exit(f"The sections are: {', '.join(SECTIONS)}")
    for name in chosen:
        SECTIONS[name]()
