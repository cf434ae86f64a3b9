"""The argument `shuffle=False`."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import hetbp_gym as hb

CASES = [hb.random_scenario(8, seed=seed, slots=4) for seed in (10, 11, 12, 13)]
IN_ORDER = {"scenarios": CASES, "shuffle": False}


@pytest.mark.parametrize(
    "make", [lambda **given: gym.make("HetMuNet-v0", **given), hb.parallel_env]
)
def test_resets_take_the_scenarios_in_turn_and_a_seed_starts_again(make):
    env, seen = make(**IN_ORDER), []
    for seed in (None, None, None, None, None, 7, None):
        env.reset(seed=seed)
        seen.append(env.unwrapped.scenario.seed)
    assert seen == [10, 11, 12, 13, 10, 10, 11]


def test_a_scenario_in_the_options_and_a_fork_take_no_turn():
    env = gym.make("HetMuNet-v0", **IN_ORDER).unwrapped
    check_env(env, skip_render_check=True)
    env.reset(seed=0)
    env.fork(1).reset()
    env.reset(options={"scenario": CASES[3]})
    env.reset()
    assert env.scenario == CASES[1]


def test_a_vector_shares_the_list_out():
    envs, seen = gym.make_vec("HetMuNet-v0", 2, autoreset_mode="SameStep", **IN_ORDER), []
    envs.reset(seed=5)
    for _ in range(3):
        seen.append([each.seed for each in envs.scenarios()])
        for _ in range(4):
            envs.step(np.zeros(envs.action_space.shape))
    assert seen == [[10, 11], [12, 13], [10, 11]]
    with pytest.warns(UserWarning, match="cannot share 4 scenarios evenly"):
        gym.make_vec("HetMuNet-v0", 3, **IN_ORDER)


@pytest.mark.parametrize("num_envs", [1, 2])
def test_each_evaluation_of_stable_baselines3_sees_the_same_scenarios(num_envs):
    from stable_baselines3.common.evaluation import evaluate_policy

    class Zero:
        def predict(self, *_, **__):
            return np.zeros((num_envs, *envs.action_space.shape)), None

    envs = hb.sb3_vec_env(num_envs, reward="delay", **IN_ORDER)
    expected = sorted(-hb.simulate(each).delay for each in CASES)
    for _ in range(3):
        returns, _ = evaluate_policy(Zero(), envs, len(CASES), return_episode_rewards=True)
        assert sorted(returns) == pytest.approx(expected)


@pytest.mark.parametrize("given", [{}, {"scenarios": lambda seed: CASES[0]}])
def test_it_needs_a_list(given):
    with pytest.raises(ValueError, match="runs a list in order"):
        gym.make("HetMuNet-v0", shuffle=False, **given)
