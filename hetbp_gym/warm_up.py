"""Small runs that together make Numba compile every kernel, for `hetbp compile`."""

import pickle
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, cast

import gymnasium as gym
import numpy as np

import hetbp_gym as hb
from hetbp_gym.compiling import ENTRIES, Linked, addresses_of
from hetbp_gym.envs.conversions import carried_by
from hetbp_gym.envs.running.threads import await_bell
from hetbp_gym.features import races
from hetbp_gym.features.interferers import exposure
from hetbp_gym.features.stage_specs import SPECS, STAGES
from hetbp_gym.policies.running import start


def warm_up_jobs(others: Iterable["hb.Policy"]) -> list[Callable[[], Any]]:
    """Return functions that each compile a few kernels, so that the caller can show progress.

    `others` are further policies to run, which have kernels of their own.
    """
    failing = hb.Dynamics(outages=(hb.Outage(1, 2, devices=("0",)),), on_failure="drop")
    scenario = hb.random_scenario(6, "bursty", slots=12, num_flows=3, dynamics=failing, trace=True)
    policies = [
        *map(hb.get_policy, ("ant-bp", "wcett")),
        hb.Policy(scheduler=lambda state: state.lgs(state.weight * state.rate)),
        *(hb.ModelStage(hb.StageView(stage), _nothing).policy() for stage in (*STAGES, "joint")),
        *others,
    ]
    vector, handle = partial(gym.make_vec, "HetMuNet-v0", 2), start(scenario, "reference").handle
    return [
        *(partial(addresses_of, [each], handle) for each in ENTRIES if isinstance(each, Linked)),
        *(partial(hb.simulate, scenario, policy) for policy in policies),
        _show_everything,
        _set_powers,
        *(partial(_run_powers_of, policy) for policy in policies if callable(policy.power)),
        partial(start, hb.random_scenario(6, slots=1, rate_budget=1.0), "reference"),  # slow radios
        lambda: hb.bounds(hb.random_scenario(6, "bursty", slots=12)).delay,
        partial(await_bell, np.zeros(1, np.int64), 0),
        partial(_step, vector, control=STAGES),
        partial(_step, vector, view="graph", reward=lambda step: step.ages.sum(axis=-1)),
        _step_with_schedules,
        _race,
        partial(_step, hb.parallel_env),
        partial(_step, hb.parallel_env, view="compact"),
    ]


def _nothing(graph: "hb.StageGraph") -> Any:
    return np.zeros(len(graph.x)) * graph.edge_index.size


def _show_everything() -> None:
    simulation = start(hb.random_scenario(6, "bursty", slots=4, radio={}), "reference")
    simulation.run_to(SPECS["scheduler"].phase)
    view = hb.StageView(features="urgency", hetero=True, interferers=1)
    exposure(simulation, view.look(simulation).rows)
    _ = view(hb.SlotState(simulation)).edge_attr
    hb.SlotState(simulation).fork(0)


def _set_powers() -> None:
    scenario = hb.random_scenario(6, "bursty", slots=4, radio={})
    hb.simulate(scenario, hb.ModelStage(hb.StageView("power"), _nothing).policy())
    by_snr = hb.Policy(scheduler=lambda state: state.lgs(state.snr_db), sinr_test="sinr-greedy")
    hb.simulate(scenario, by_snr)


def _run_powers_of(policy: "hb.Policy") -> None:
    """Run a power stage both as a part of its policy and as a function, which compile apart."""
    scenario, stage = hb.random_scenario(6, "bursty", slots=4, radio={}), cast(Any, policy.power)
    hb.simulate(scenario, policy)
    hb.simulate(scenario, hb.Policy(power=lambda state: stage(state)))


def _step_with_schedules() -> None:
    extras: dict[str, Any] = {"link_rewards": True, "reward": "delay", "interferers": 1}
    envs = gym.make_vec("HetMuNet-Sinr-v0", 2, view="graph", num_devices=6, slots=4, **extras)
    observation, _ = envs.reset(seed=0)
    for _ in range(4):
        if carried := carried_by(observation):  # what `to_pyg` does, without torch
            carried.joined(np.ascontiguousarray(observation["rivals"]))
        pickle.dumps(observation)
        nobody = np.zeros(observation["row_mask"].sum(), bool)
        observation, *_ = envs.step(hb.to_action(observation, nobody))


def _race() -> None:
    """Run the kernels of `hetbp_agents.RandomLGS`, on one link between two subnodes."""
    ends, nearby = np.array([[0], [1]]), np.array([[0, 1], [0, 1]])
    conflicts = ends, races.first_of_each(nearby, ends), nearby[1], 1.0
    races.times_blocked(races.start_in_turn(np.ones(1), np.arange(1), *conflicts), *conflicts)


def _step(make: Callable[..., Any], **arguments: Any) -> None:
    env = make(num_devices=6, traffic="bursty", slots=4, **arguments)
    env.reset(seed=0)
    for _ in range(4):
        if hasattr(env, "agents"):
            env.step({agent: np.zeros(env.action_space(agent).shape) for agent in env.agents})
        else:
            env.step(np.zeros(env.action_space.shape))
