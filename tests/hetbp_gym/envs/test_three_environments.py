"""The single, multi-agent and vector environments: each library's checker, and equal results."""

import copy
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.error import ResetNeeded
from gymnasium.utils.env_checker import check_env
from matplotlib import pyplot
from pettingzoo.test import parallel_api_test, parallel_seed_test
from stable_baselines3 import PPO
from stable_baselines3.common import env_checker as sb3_checker
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import SubprocVecEnv

import hetbp_gym as hb
from hetbp_gym.features.stage_specs import STAGES
from support import assert_same, line_scenario, make, zeros

CONTROLS = [*STAGES, ("bias", "scheduler"), STAGES]
NETWORKS = [(4, "streaming"), (30, "mixed"), ((8, 14), ["bursty", "mixed"])]

# docs/reference/environments.md gives the reason for each.
EXPECTED_WARNINGS = ("has an unconventional shape", "not all possible_agents are terminated")


@pytest.mark.parametrize(("num_devices", "traffic"), NETWORKS, ids=str)
@pytest.mark.parametrize("control", CONTROLS, ids=str)
def test_the_libraries_checkers(control, num_devices, traffic):
    arguments = {"control": control, "num_devices": num_devices, "traffic": traffic, "slots": 12}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        check_env(make(**arguments).unwrapped, skip_render_check=True)
        sb3_checker.check_env(make(**arguments))
        parallel_api_test(hb.parallel_env(**arguments), num_cycles=15)
        parallel_seed_test(lambda: hb.parallel_env(**arguments), num_cycles=15)
    messages = {str(warning.message) for warning in caught}
    assert [
        text for text in messages if not any(known in text for known in EXPECTED_WARNINGS)
    ] == []


def test_gymnasiums_checker_with_rendering_and_on_graphs():
    check_env(make().unwrapped)
    with pytest.warns(UserWarning, match="different from the unwrapped"):
        check_env(hb.GraphObservation(make()), skip_render_check=True)


def local_actions(env, single, action):
    """Cut a global action by the documented rule: own outgoing links, own subnodes."""
    graph = single.slot_state().graph
    actions = {}
    for device, agent in enumerate(env.agents):
        actions[agent] = np.zeros(env.action_space(agent).shape, np.float32)
        for control, part in single.action_slices.items():
            if control in ("bias", "scheduler"):
                own = action[part][np.flatnonzero(graph.link_source == device)]
            else:
                own = action[part].reshape(len(env.possible_agents), -1)[device]
            actions[agent][env.action_slices[control]][: len(own)] = own
    return actions


@pytest.mark.parametrize("control", CONTROLS, ids=str)
def test_agents_together_equal_the_single_environment(control):
    arguments = {"control": control, "num_devices": (8, 12), "slots": 20, "bias_period": 6}
    single, team = make(**arguments).unwrapped, hb.parallel_env(**arguments)
    local = hb.parallel_env(local_reward=True, **arguments)
    single.action_space.seed(0)
    for seed in (5, None):
        for env in (single, team, local):
            env.reset(seed=seed)
        while team.agents:
            action = single.action_space.sample()
            actions = local_actions(team, single, action)
            whole, reward, *_ = single.step(action)
            seen, rewards, *_ = team.step(actions)
            assert set(rewards.values()) == {reward}
            assert sum(local.step(actions)[1].values()) == pytest.approx(reward)
            parts = team.unpack(np.stack(list(seen.values())))
            np.testing.assert_array_equal(
                parts["links"][parts["link_mask"]], whole["links"][whole["link_mask"]]
            )
            for key in parts.keys() & {"subnodes", "queues"}:
                own = parts[key].reshape(-1, whole[key].shape[1])
                np.testing.assert_array_equal(own, whole[key][: len(own)])
            assert team.state() in team.state_space
            np.testing.assert_array_equal(
                team.state()[: whole["links"].size], whole["links"].ravel()
            )
        assert team.result() == local.result() == single.result()


def assert_same_step(first, second):
    assert_same(first[0], second[0])
    for own, other in zip(first[1:-1], second[1:-1], strict=True):
        np.testing.assert_array_equal(own, other)
    np.testing.assert_equal(first[-1], second[-1])


def python_scheduler(state):
    return state.lgs(state.weight)


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {"reward": "advantage", "slots_per_step": 4},
        {"control": "bias"},
        {"control": "bias", "slots_per_step": 2, "bias_period": 7},
        {"control": STAGES, "bias_period": 6, "reward": {"utility": 1, "advantage": 2}},
        {"control": "routing", "policy": hb.Policy(scheduler=python_scheduler)},
    ],
    ids=lambda arguments: "-".join(arguments) or "defaults",
)
def test_the_native_vector_equals_syncvectorenv(arguments, mode):
    arguments = {"num_envs": 3, "num_devices": (8, 12), "slots": 15, **arguments}
    native = gym.make_vec("HetMuNet-v0", autoreset_mode=mode, **arguments)
    plain = gym.make_vec(
        "HetMuNet-v0",
        vectorization_mode="sync",
        vector_kwargs={"autoreset_mode": mode},
        **arguments,
    )
    assert native.observation_space == plain.observation_space
    assert_same_step(native.reset(seed=3), plain.reset(seed=3))
    native.action_space.seed(0)
    for step in range(40):
        if step == 7:
            native = pickle.loads(pickle.dumps(native))
        actions = native.action_space.sample()
        own, other = native.step(actions), plain.step(actions)
        finals = own[-1].pop("final_obs", []), other[-1].pop("final_obs", [])
        assert_same_step(own, other)
        for first, second in zip(*finals, strict=True):
            assert_same(first, second)
    assert native.results() == [env.unwrapped.result() for env in plain.envs]


def test_the_sb3_vector_equals_dummyvecenv():
    arguments = {"num_devices": 8, "slots": 6}
    native, plain = hb.sb3_vec_env(2, **arguments), make_vec_env(lambda: make(**arguments), 2)
    for env in (native, plain):
        env.seed(4)
    assert_same(native.reset(), plain.reset())
    for _ in range(13):
        actions = np.array([native.action_space.sample()] * 2)
        own, other = native.step(actions), plain.step(actions)
        assert_same(own[0], other[0])
        np.testing.assert_array_equal(own[1:3], other[1:3])
        for info, expected in zip(own[3], other[3], strict=True):
            assert info.keys() == expected.keys()
            if "episode" in info:
                assert info["episode"]["r"] == pytest.approx(expected["episode"]["r"], abs=1e-5)
                assert_same(info["terminal_observation"], expected["terminal_observation"])
    assert native.env_method("result") == plain.env_method("result")


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [
        lambda: gym.make("HetMuNet-v0", training=True),
        lambda: make_vec_env("hetbp_gym:HetMuNet-v0", 2, vec_env_cls=SubprocVecEnv),
        lambda: hb.sb3_vec_env(2, num_devices=8, slots=10, training=True),
    ],
    ids=["gym.make", "SubprocVecEnv", "native"],
)
def test_stock_ppo_learns_without_a_wrapper(build):
    model = PPO("MultiInputPolicy", build(), n_steps=16, batch_size=16, n_epochs=1, seed=0)
    before = model.policy.parameters_to_vector()
    model.learn(32)
    after = model.policy.parameters_to_vector()
    assert np.isfinite(after).all()
    assert (after != before).any()
    model.get_env().close()


def test_evaluate_policy_on_the_native_vector():
    env = hb.sb3_vec_env(2, num_devices=8, slots=10)
    returns, lengths = evaluate_policy(
        PPO("MultiInputPolicy", env), env, 4, return_episode_rewards=True
    )
    assert lengths == [10] * 4
    assert sum(returns) < 0


@pytest.mark.parametrize("control", STAGES[1:])
def test_a_far_queue_does_not_reach_an_agent(control):
    views = []
    for far_rate in (5, 50):
        flows = [hb.Flow("a", "b", 3), hb.Flow("c", "d", far_rate)]
        env = hb.parallel_env(scenario=line_scenario([4] * 4, flows), control=control)
        env.reset()
        silence = {agent: np.full(env.action_space(agent).shape, -1.0) for agent in env.agents}
        for _ in range(3):
            seen = env.step(silence)[0]
        views.append(seen)
    unchanged = [np.array_equal(views[0][agent], views[1][agent]) for agent in env.agents]
    assert unchanged[:3] == [True, False, False]  # c's queue reaches its neighbour b, and not a


def test_bad_agent_actions_are_named_and_change_nothing():
    env = hb.parallel_env(num_devices=5, slots=3)
    with pytest.raises(ResetNeeded):
        env.step({})
    env.reset(seed=1)
    calm = {agent: np.zeros(env.action_space(agent).shape) for agent in env.agents}
    for actions, message in [
        ({**calm, "device_2": calm["device_2"] + np.nan}, "device_2 must be finite"),
        ({**calm, "device_3": [0.0]}, "device_3 must have shape"),
        ({**calm, "router": 0}, "unknown agent 'router'"),
        ({"device_0": calm["device_0"]}, "no action for device_1"),
        ([0, 0], "must be a dict"),
    ]:
        with pytest.raises(ValueError, match=message):
            env.step(actions)
    env = copy.deepcopy(env)
    while env.agents:
        env.step(calm)
    assert env.result() == hb.simulate(env.scenario)
    with pytest.raises(ResetNeeded):
        env.step(calm)


def test_bad_vector_calls_are_refused():
    env = gym.make_vec("HetMuNet-v0", 2, num_devices=5)
    with pytest.raises(ResetNeeded):
        env.step(zeros(env))
    env.reset(seed=0)
    with pytest.raises(ValueError, match="NaN"):
        env.step(zeros(env) + np.array([[0], [np.nan]]))
    assert [result.slots for result in env.results()] == [0, 0]


def test_pyg_graphs():
    env = make(num_devices=12).unwrapped
    observation, _ = env.reset(seed=0)
    state = env.slot_state()
    links = state.graph.num_links

    layers = hb.to_pyg(observation)
    assert layers.validate()
    assert (layers.num_nodes, layers.num_edges) == (36, links + 12 * 6)
    tails, heads = layers.edge_index[:, layers.edge_attr[:, -1] == 1]
    assert ((tails // 3 == heads // 3) & (tails != heads)).all()

    for active, nodes in ((False, np.arange(links)), (True, np.flatnonzero(state.offer))):
        conflicts = hb.to_pyg(observation, "conflict", active)
        assert conflicts.link.tolist() == nodes.tolist()
        expected = np.argwhere(state.graph.conflict_graph(nodes).toarray()).tolist()
        assert sorted(conflicts.edge_index.T.tolist()) == expected


@pytest.mark.parametrize("mode", ["NextStep", "Disabled"])
def test_a_reset_mask_keeps_the_other_episodes_as_syncvectorenv_does(mode):
    arguments = {"num_envs": 3, "num_devices": 8, "slots": 6}
    native = gym.make_vec("HetMuNet-v0", autoreset_mode=mode, **arguments)
    plain = gym.make_vec(
        "HetMuNet-v0",
        vectorization_mode="sync",
        vector_kwargs={"autoreset_mode": mode},
        **arguments,
    )
    assert_same_step(native.reset(seed=3), plain.reset(seed=3))
    for step in range(14):
        own, other = native.step(zeros(native)), plain.step(zeros(native))
        assert_same_step(own, other)
        mask = own[3] | np.array([False, step == 2, False])
        if mask.any():
            assert_same_step(*(env.reset(options={"reset_mask": mask}) for env in (native, plain)))
    assert [result.slots for result in native.results()] == [2, 5, 2]
    with pytest.raises(ValueError, match="reset_mask must have shape"):
        native.reset(options={"reset_mask": np.ones(2, bool)})


def test_a_range_of_sizes_survives_the_spec_as_json():
    env = make(num_devices=(10, 20))
    again = gym.make(EnvSpec.from_json(env.spec.to_json()))
    for seed in range(6):
        env.reset(seed=seed), again.reset(seed=seed)
        assert again.unwrapped.scenario == env.unwrapped.scenario
    vector = gym.make_vec("HetMuNet-v0", 2, num_devices=(5, 7))
    assert EnvSpec.from_json(vector.spec.to_json()).kwargs["num_devices"] == [5, 6, 7]


def test_sb3_gets_each_environments_own_attributes():
    env = hb.sb3_vec_env(2, num_devices=5)
    env.seed(4), env.reset()
    assert env.get_attr("action_space") == [env.action_space] * 2
    assert env.get_attr("observation_space", 1) == [env.observation_space]
    assert [scenario.seed for scenario in env.get_attr("scenario")] == [4, 5]


def test_two_windows_leave_each_other_alone():
    first, second = (make(render_mode="human", num_devices=size) for size in (4, 6))
    first.reset(), second.reset()
    first.step(zeros(first)), second.step(zeros(second)), first.step(zeros(first))
    assert len(pyplot.get_fignums()) == 2
    first.close()
    second.step(zeros(second))
    second.close()
    assert not pyplot.get_fignums()


def test_a_learner_on_test_seeds_is_warned_and_training_keeps_it_off_them():
    def first_seed(env):
        PPO("MultiInputPolicy", env, n_steps=2, batch_size=2, n_epochs=1, seed=0).learn(2)
        return env.unwrapped.scenario.seed

    with pytest.warns(hb.SeedWarning, match="training=True"):
        assert first_seed(make()) == 0
    with warnings.catch_warnings(action="error", category=hb.SeedWarning):
        assert first_seed(make(training=True)) == 2**40
        make().reset(seed=0)
