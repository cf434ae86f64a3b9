"""The Gymnasium environment."""

import copy
import json
import pickle
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.error import ResetNeeded

import hetbp_gym as hb
from hetbp_gym.envs.views.capacity import Capacity
from hetbp_gym.envs.views.padded_layout import LINK_FEATURES, QUEUE_FEATURES, SUBNODE_FEATURES
from hetbp_gym.features.stage_specs import STAGES
from hetbp_gym.policies.running import start
from hetbp_gym.scenario.generator import Settings
from support import assert_same, finish, line_scenario, make, make_for, random_actions, zeros

CONTROLS = [*STAGES, ("bias", "scheduler"), STAGES]


@pytest.mark.parametrize("slots_per_step", [None, 7])
@pytest.mark.parametrize("control", CONTROLS, ids=str)
def test_zero_actions_give_the_reference(control, slots_per_step):
    env = make(num_devices=20, slots=60, control=control, slots_per_step=slots_per_step)
    env.reset(seed=7)
    finish(env)
    assert env.unwrapped.result() == hb.simulate(hb.random_scenario(20, seed=7, slots=60))


@pytest.mark.parametrize("control", STAGES)
def test_each_control_changes_the_outcome(control):
    env = make(num_devices=20, slots=60, control=control)
    env.reset(seed=7)
    finish(env, random_actions(0))
    assert env.unwrapped.result().delay != hb.simulate(env.unwrapped.scenario).delay


def test_the_policy_supplies_the_other_stages():
    policy = hb.Policy(routing="rate-weighted", scheduler=lambda state: state.lgs(state.offer))
    env = make(control="bias", policy=policy)
    env.reset(seed=1)
    finish(env)
    assert env.unwrapped.result() == hb.simulate(env.unwrapped.scenario, policy)
    with pytest.raises(ValueError, match="this policy replaces"):
        make(control="routing", policy=hb.Policy(routing=lambda state: None))


def test_actions_do_what_the_manual_says():
    scenario = hb.random_scenario(15, seed=2, slots=40)
    action = np.random.default_rng(0).uniform(-1, 1, scenario.network.num_links).astype(np.float32)
    value = action.astype(float)
    equivalents = {
        "bias": hb.Policy(bias=lambda s: s.edge_weights * 16**value),
        "scheduler": hb.Policy(scheduler=lambda s: s.lgs(s.weight * ((1 + value) / (1 - value)))),
    }
    for control, policy in equivalents.items():
        env = make_for(scenario, control=control)
        env.reset()
        finish(env, lambda env: action)
        assert env.unwrapped.result() == hb.simulate(scenario, policy)


def test_minus_one_silences_and_large_actions_are_clipped():
    results = []
    for value in (-1.0, -1e300, 1.0, 1e300):
        env = make()
        env.reset(seed=0)
        finish(env, lambda env, value=value: np.full(env.action_space.shape, value))
        results.append(env.unwrapped.result())
    assert results[0].delivered == 0 < results[2].delivered
    assert (results[0], results[2]) == (results[1], results[3])


@pytest.mark.parametrize(
    ("arguments", "steps"),
    [
        ({"control": "bias"}, 1),
        ({"control": "bias", "bias_period": 10}, 3),
        ({"control": "bias", "slots_per_step": 5}, 5),
        ({"slots_per_step": 10}, 3),
        ({"control": ("bias", "scheduler")}, 25),
    ],
)
def test_steps_in_an_episode(arguments, steps):
    env = make(**arguments)
    env.reset(seed=0)
    endings = [env.step(zeros(env))[2:4] for _ in range(steps)]
    assert endings == [(False, False)] * (steps - 1) + [(steps == 1, steps > 1)]


def test_a_later_bias_action_takes_effect():
    env = make(control="bias", slots_per_step=10)
    env.reset(seed=0)
    env.step(zeros(env))
    first = env.unwrapped.slot_state().bias
    env.step(zeros(env) + 0.25)
    np.testing.assert_allclose(env.unwrapped.slot_state().bias, 2 * first, atol=1)


def test_bad_calls_are_refused_and_change_nothing():
    env = make().unwrapped
    with pytest.raises(ResetNeeded, match="reset"):
        env.step(zeros(env))
    env.reset(seed=4)
    for action, message in [
        (zeros(env)[1:], "shape"),
        (zeros(env) + np.nan, "NaN"),
        (zeros(env) + np.inf, "infinity"),
        ("fast", "array of numbers"),
    ]:
        with pytest.raises(ValueError, match=message):
            env.step(action)
    with pytest.raises(ValueError, match="needs room"):
        env.reset(options={"scenario": hb.random_scenario(11)})
    finish(env)
    with pytest.raises(ResetNeeded, match="ended"):
        env.step(zeros(env))
    assert env.result() == hb.simulate(hb.random_scenario(10, seed=4, slots=25))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"control": "antenna"}, "unknown control"),
        ({"policy": "best"}, "unknown policy"),
        ({"reward": "joy"}, "unknown reward"),
        ({"traffic": ["mixed", "calm"]}, "unknown traffic"),
        ({"num_devices": (30, 20)}, "high end"),
        ({"num_device": 30}, "unknown setting"),
        ({"slots_per_step": 0}, "at least 1"),
        ({"scenario": hb.random_scenario(5)}, "num_devices cannot be set"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        make(**arguments)


@pytest.mark.slow
def test_a_seed_gives_the_same_result_in_another_process():
    program = (
        "import json, sys, hetbp_gym as hb;"
        "print(json.dumps(hb.simulate(hb.random_scenario(20, seed=5)).to_dict()));"
        "assert 'torch' not in sys.modules"
    )
    output = subprocess.run([sys.executable, "-c", program], capture_output=True, check=True)
    assert json.loads(output.stdout) == hb.simulate(hb.random_scenario(20, seed=5)).to_dict()


def test_resets_draw_from_the_sizes_and_traffic():
    env = make(num_devices=(8, 11), traffic=["streaming", "bursty"]).unwrapped
    env.reset(seed=0)
    drawn = set()
    for _ in range(60):
        assert env.reset()[0] in env.observation_space
        drawn.add((env.scenario.num_devices, env.scenario.flows[0].bursty))
    assert drawn == {(size, bursty) for size in range(8, 12) for bursty in (False, True)}


def test_resets_draw_from_a_list(tmp_path):
    scenarios = [hb.random_scenario(size, seed=size) for size in (6, 14)]
    scenarios[1].save(tmp_path / "s.json")
    env = gym.make("HetMuNet-v0", scenarios=[scenarios[0], tmp_path / "s.json"]).unwrapped
    for seed in range(3):
        assert env.reset(seed=seed)[0] in env.observation_space
        assert env.scenario == scenarios[seed % 2]
    env = make_for(scenarios[0], reseed=True).unwrapped
    env.reset(seed=99)
    assert env.scenario == scenarios[0].replace(seed=99)


@pytest.mark.parametrize("size", [5, 12, 30, 100])
def test_random_networks_stay_well_within_the_padding(size):
    room = np.array(Capacity.for_generator(size, Settings()))
    scenarios = [hb.random_scenario(size, seed=seed) for seed in range(100)]
    used = np.array(
        [Capacity.used_by(start(s, "reference").graph, len(s.destinations)) for s in scenarios]
    )
    assert (used <= room).all()
    links = used[:, Capacity._fields.index("links")]
    complete = 3 * size * (size - 1)
    assert room[3] >= min(complete, links.mean() + 5.5 * links.std())


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_in_mid_episode_goes_on_alike(clone):
    env = make(control=STAGES, reward=2 * hb.rewards.advantage(), render_mode="rgb_array")
    env.reset(seed=3)
    for _ in range(9):
        env.step(random_actions(1)(env))
    env.render()
    twin = clone(env)
    assert finish(env, random_actions(2)) == finish(twin, random_actions(2))
    assert env.unwrapped.result() == twin.unwrapped.result()
    assert_same(env.reset()[0], twin.reset()[0])


def squash(values, unit):
    return values / (np.abs(values) + unit)


def test_features_are_as_documented():
    env = make(num_devices=15, control="modality", slots_per_step=6).unwrapped
    env.reset(seed=1)
    seen = env.step(zeros(env))[0]
    state = env.slot_state()
    graph, q = state.graph, state.backlog.reshape(45, -1)
    mean, top = graph.long_term_rate.mean(), graph.long_term_rate.max()
    sender, receiver = seen["link_ends"][seen["link_mask"]].T
    np.testing.assert_array_equal(sender, 3 * graph.link_source + graph.link_layer)
    np.testing.assert_array_equal(receiver, 3 * graph.link_target + graph.link_layer)
    bias, offering = state.bias.reshape(45, -1), state.offer > 0
    own, far = bias[sender, state.commodity], bias[receiver, state.commodity]
    links = {
        "long_term_rate": squash(graph.long_term_rate, mean),
        "conflict_degree": squash(graph.conflict_graph().sum(axis=1), 100),
        "rate": squash(state.rate, mean),
        "sender_backlog": squash(q.sum(axis=1)[sender], mean),
        "receiver_backlog": squash(q.sum(axis=1)[receiver], mean),
        "offer": squash(state.offer, mean),
        "pressure": squash(state.weight / np.maximum(state.offer, 1), top),
        "weight": squash(state.weight, mean * top),
        "distance": offering * squash(own, top),
        "progress": offering * squash(own - far, top),
    }
    assert tuple(links) == LINK_FEATURES
    expected = np.column_stack(list(links.values()))
    np.testing.assert_allclose(seen["links"][seen["link_mask"]], expected, atol=1e-6)
    assert not seen["links"][~seen["link_mask"]].any()

    arrivals = state.arrivals.repeat(3, axis=0)
    assert arrivals.any()
    subnodes = dict(zip(SUBNODE_FEATURES, seen["subnodes"].T, strict=True))
    np.testing.assert_allclose(subnodes["arrivals"], squash(arrivals.sum(axis=1), mean), atol=1e-6)
    assert set(np.flatnonzero(subnodes["destination"]) // 3) == set(state.destinations)
    onward = np.zeros(q.shape)
    np.maximum.at(onward, sender[state.rate > 0], state.pressure[state.rate > 0])
    present = (state.backlog.sum(axis=1) + state.arrivals).repeat(3, axis=0) > 0
    queues = [squash(q, mean), squash(arrivals, mean), squash(bias, top), squash(onward, top)]
    queues[QUEUE_FEATURES.index("onward_pressure")] *= present
    np.testing.assert_allclose(
        seen["queues"].reshape(45, -1, 4)[:, seen["commodity_mask"]], np.dstack(queues), atol=1e-6
    )


def episode_return(scenario, reward, act=zeros):
    env = make_for(scenario, reward=reward)
    env.reset()
    return sum(finish(env, act)), env.unwrapped.result()


def test_the_backlog_return_is_the_waiting_time_by_littles_law():
    scenario = hb.random_scenario(12, "bursty", slots=400)
    total, result = episode_return(scenario, "backlog")
    expected = sum(30 * flow.rate for flow in scenario.flows)
    assert result.in_network == 0
    assert -total * expected == pytest.approx(result.injected * (result.delivered_delay - 1))


def test_the_goodput_and_utility_returns():
    scenario = line_scenario([4], [hb.Flow("a", "b", 9)])
    total, result = episode_return(scenario, "goodput")
    assert total == pytest.approx(result.goodput)
    # Each slot sends 4 packets at a pressure of q + δ, where q is 4 more than what remains.
    utility = (4 * (result.backlog + 4 + 4)).mean()
    assert episode_return(scenario, "utility")[0] == pytest.approx(utility / (2 * 4 * 4))


def test_rewards_compose():
    scenario = hb.random_scenario(12, slots=40)
    waiting, goodput = (episode_return(scenario, name)[0] for name in ("backlog", "goodput"))
    for reward in (
        {"backlog": 2, "goodput": -1},
        2 * hb.rewards.backlog - hb.rewards.goodput,
        lambda step: -2 * step.backlog / step.expected_packets - step.delivered / 40,
    ):
        assert episode_return(scenario, reward)[0] == pytest.approx(2 * waiting - goodput)


def test_the_advantage_is_the_gap_to_the_reference():
    scenario = hb.random_scenario(12, slots=40)
    assert episode_return(scenario, "advantage")[0] == 0
    own, gap = (episode_return(scenario, r, random_actions(0))[0] for r in ("backlog", "advantage"))
    assert gap == pytest.approx(own - episode_return(scenario, "backlog")[0])
    assert gap < 0


def test_a_topology_seed_keeps_the_network_under_new_flows():
    env = make(
        topology_seed=3, conflicts=[{"kind": "shared-chain", "modalities": ["5GHz", "UHF"]}]
    ).unwrapped
    scenarios = [env.reset(seed=seed) and env.scenario for seed in (0, 1)]
    assert scenarios[0].network == scenarios[1].network
    assert scenarios[0].flows != scenarios[1].flows
    assert scenarios[0].network.conflicts == (hb.SharedChain(("5GHz", "UHF")),)


def test_offers_of_a_forwarding_policy_show_their_own_progress():
    env = make(policy="sp-only", slots_per_step=10).unwrapped
    env.reset(seed=0)
    links, state = env.step(zeros(env))[0]["links"], env.slot_state()
    assert state.forwarded.sum() == env.result().in_network > 0
    assert (links[np.flatnonzero(state.offer), LINK_FEATURES.index("progress")] > 0).all()
