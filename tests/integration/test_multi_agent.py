"""The compact view in the libraries that use it, and the labels of what a policy knows."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import supersuit
import torch
from pettingzoo.test import parallel_api_test, parallel_seed_test
from torchrl.envs import PettingZooWrapper, check_env_specs

import hetbp_agents
import hetbp_gym as hb
from hetbp_gym.features.stage_specs import SPECS, STAGES
from hetbp_gym.policies.running import start
from hetbp_gym.sim.data.layout import PHASES
from hetbp_train import evaluate
from hetbp_train.specs import resolve_policy

pytestmark = pytest.mark.filterwarnings("ignore:PettingZoo in TorchRL is tested")

SCENARIO = hb.random_scenario(20, seed=4, slots=50)
KINDS = ["continuous", "discrete", "coefficients"]


def compact(**arguments):
    return hb.parallel_env(view="compact", **arguments)


def play(env, model):
    observations, infos = env.reset(seed=0)
    keys = set()
    while env.agents:
        actions = dict(zip(env.agents, model(np.stack([*observations.values()])), strict=True))
        observations, *_, infos = env.step(actions)
        keys.add(tuple(infos[env.possible_agents[0]]))
    return keys, infos


@pytest.mark.parametrize("actions", KINDS)
def test_pettingzoos_checkers_and_zero_is_the_reference(actions):
    arguments = {"num_devices": (6, 12), "slots": 12, "actions": actions}
    parallel_api_test(compact(**arguments), num_cycles=15)
    parallel_seed_test(lambda: compact(**arguments), num_cycles=15)
    env = compact(**arguments)
    keys, infos = play(env, lambda seen: np.zeros((len(seen), *env.action_space("node_0").shape)))
    assert env.result() == hb.simulate(env.scenario) and env.state() in env.state_space
    assert len(keys) == 1 and infos["node_11"]["delay"] == env.result().delay


def test_the_spaces_are_the_same_at_any_size():
    small, large = compact(num_devices=5), compact(num_devices=200)
    assert small.observation_space("node_0") == large.observation_space("node_199")
    assert small.action_space("node_0") == large.action_space("node_199")
    assert small.state_space == large.state_space


def test_an_agent_sees_its_heaviest_offers_and_the_rest_follow_its_lowest_action():
    env = compact(scenario=SCENARIO, offers=3)
    parts = env.unpack(np.stack([*env.reset()[0].values()]))
    state, seen = env.slot_state(), []
    offers, weight, source = hb.StageView()(state), state.weight, state.graph.link_source
    outputs = np.array([0.5, -1.0, 2.0])
    expected = np.zeros(len(weight))
    for device in range(20):
        own = sorted(np.flatnonzero(source[offers.link] == device), key=lambda r: -offers.weight[r])
        np.testing.assert_array_equal(
            parts["offers"][device][parts["offer_mask"][device]], offers.x[own[:3]]
        )
        factors = np.exp([*outputs, *[-1.0] * len(own)][: len(own)])
        expected[offers.link[own]] = weight[offers.link[own]] * factors
    assert np.bincount(source[offers.link]).max() > 3

    spy = hb.Policy(scheduler=lambda state: seen.append(state.weight) or state.lgs(state.weight))
    env = compact(scenario=SCENARIO, offers=3, policy=spy)
    env.reset()
    env.step(dict.fromkeys(env.agents, outputs / 8))
    np.testing.assert_allclose(seen[0], expected, rtol=1e-6)


def test_an_agent_sees_a_feature_of_ones_own():
    sender = hb.Feature("sender", lambda state, rows: state.graph.link_source[rows.link], "local")
    seen = []
    for features in (["age", sender], ["age"]):
        env = compact(scenario=SCENARIO, features=features)
        seen.append(env.unpack(np.stack([*env.reset()[0].values()])))
    mask, offers = seen[0]["offer_mask"], seen[0]["offers"]
    assert offers[..., 1][mask].tolist() == np.nonzero(mask)[0].tolist() != []
    np.testing.assert_array_equal(offers[..., 0], seen[1]["offers"][..., 0])


def test_the_shipped_per_device_agent_needs_each_devices_observation_alone():
    agent, env = hetbp_agents.load("per-device"), compact(scenario=SCENARIO)
    weights = agent.scheduler.weights

    def model(observations):
        x = env.unpack(observations)["offers"]
        hidden = (x @ weights["embed.weight"].T + weights["embed.bias"]).clip(0)
        return (x @ weights["linear.weight"][0] + hidden @ weights["head.weight"][0]).clip(
            -7.5, 7.5
        ) / 8

    play(env, model)
    assert env.result() == hb.simulate(SCENARIO, agent) != hb.simulate(SCENARIO)
    larger = hb.random_scenario(45, seed=1, slots=30)
    assert hb.simulate(larger, hb.as_policy(model, env)) == hb.simulate(larger, agent)
    env.reset()
    while env.agents:
        env.step(env.action_of(agent))
    assert env.result() == hb.simulate(SCENARIO, agent)


@pytest.mark.parametrize(
    "arguments",
    [{"view": "compact", "actions": "coefficients", "slots_per_step": 6}, {"control": STAGES}],
    ids=str,
)
def test_a_shared_module_becomes_a_policy(arguments):
    env = hb.parallel_env(scenario=SCENARIO, **arguments)
    (width,), (size,) = (
        of(env.possible_agents[0]).shape for of in (env.observation_space, env.action_space)
    )
    module = torch.nn.Linear(width, size)
    play(env, lambda seen: module(torch.tensor(seen)).detach().numpy())
    policy = hb.as_policy(module, env)
    assert hb.simulate(SCENARIO, policy) == env.result()
    assert policy.knows == ("local" if "view" in arguments else "flows")


@pytest.mark.parametrize(
    "arguments", [{}, {"num_devices": (6, 12), "slots": 4, "actions": "discrete"}], ids=str
)
def test_torchrl_checks_the_specs_and_rolls_across_episode_ends(arguments):
    check_env_specs(PettingZooWrapper(compact(**arguments)))
    env = PettingZooWrapper(compact(**{"num_devices": 5, "slots": 4} | arguments))
    data = env.rollout(10, break_when_any_done=False)
    assert data["next", "done"].flatten().nonzero().flatten().tolist() == [3, 7]


@pytest.mark.parametrize("view", ["compact", "padded"])
def test_supersuits_copies_differ_and_repeat_under_a_seed(view):
    def episodes(seed):
        sizes = (6, 8) if view == "compact" else 8
        env = hb.parallel_env(view=view, num_devices=sizes, slots=3, traffic="bursty")
        env.reset()
        copies = supersuit.concat_vec_envs_v1(supersuit.pettingzoo_env_to_vec_env_v1(env), 2)
        seen = [copies.reset(seed=seed)[0]]
        seen += [copies.step(np.zeros((16, *copies.action_space.shape)))[0] for _ in range(7)]
        return np.array(seen)

    for seen in (episodes(None), episodes(5)):
        assert not any(np.array_equal(step[:8], step[8:]) for step in seen)
    np.testing.assert_array_equal(episodes(5), episodes(5))


def test_rllibs_wrapper_steps_across_an_episodes_end():
    wrappers = pytest.importorskip("ray.rllib.env.wrappers.pettingzoo_env")
    env, ends = wrappers.ParallelPettingZooEnv(compact(num_devices=(4, 6), slots=3)), []
    for seed in (0, None):
        observations, _ = env.reset(seed=seed)
        for _ in range(3):
            actions = {agent: env.action_space[agent].sample() for agent in observations}
            observations, _, _, truncated, _ = env.step(actions)
            ends.append(truncated["__all__"])
    assert ends == [False, False, True] * 2 and observations in env.observation_space


def test_a_copy_of_a_seeded_environment_goes_on_alike():
    env = compact(num_devices=5)
    env.reset(seed=1)
    np.testing.assert_equal(pickle.loads(pickle.dumps(env)).reset(), env.reset())


def chain(far_arrivals=None, later_rate=1.0):
    """Twelve devices with two radios. One flow at each end, and one that starts late."""
    ids = "abcdefghijkl"
    links = [
        (ids[i], ids[i + hop], name, 3 + (5 * i + hop) % 7)
        for hop, name in ((1, "near"), (1, "other"), (2, "other"))
        for i in range(12 - hop)
    ]
    modalities = [hb.Modality("near"), hb.Modality("other", 1.0)]
    network = hb.Network.from_links(modalities, {d: (i, 0) for i, d in enumerate(ids)}, links)
    flows = [
        hb.Flow("a", "d", 9),
        hb.Flow("a", "c", 5),
        hb.Flow("l", "j", arrivals=far_arrivals or [8, 0, 0, 8]),
        hb.Flow("b", "d", later_rate, start=3),
        hb.Flow("b", "c", later_rate, start=3),
    ]
    return hb.Scenario(network, flows, slots=4)


BASE, FAR_QUEUE, LATER_FLOW = chain(), chain(far_arrivals=[2, 9, 0, 5]), chain(later_rate=400)


def near_rows(scenario, control):
    simulation = start(scenario, "joint" if control == "joint" else "reference")
    simulation.run_to(PHASES + SPECS[control].phase)
    graph = hb.StageView(control, hb.FEATURES[control])(hb.SlotState(simulation))
    return graph.x[graph.ends[0] < 6]


@pytest.mark.parametrize("control", [each for each in SPECS if each != "power"])  # no link budget
def test_each_features_label_is_true(control):
    rows = near_rows(BASE, control)
    assert len(rows) > 1
    np.testing.assert_array_equal(rows, near_rows(FAR_QUEUE, control))
    sees_demands = (rows != near_rows(LATER_FLOW, control)).any(axis=0)
    labels = {each.name: each.knows for each in hb.FEATURES[control]}
    for name in ("burstiness", "burst"):  # no flow here is bursty
        labels.pop(name, None)
    found = dict(zip((each.name for each in hb.FEATURES[control]), sees_demands, strict=True))
    assert labels == {name: "flows" if found[name] else "local" for name in labels}


BY_SINR = "sinr-greedy", "least-power", "joint-sinr"
LABELS = {
    **dict.fromkeys([*hb.policy_names(), "gcn-lgs", "per-device"], "local"),
    **dict.fromkeys(["gnn-bias", "gnn-full", "formula", "generalist", "ant-bp"], "flows"),
    **dict.fromkeys(["mcf-prob", "exact-mwis", "umw", "wcett", "sparsified"], "global"),
    **dict.fromkeys(BY_SINR, "global"),
}


@pytest.mark.parametrize("name", [name for name in LABELS if name != "exact-mwis"])
def test_a_policy_sees_a_flow_that_has_not_begun_unless_it_is_local(name):
    policy, last = resolve_policy(name), SCENARIO.flows[-1]
    early = [
        hb.simulate(
            SCENARIO.replace(
                flows=(*SCENARIO.flows[:-1], replace(last, start=40, stop=50, rate=rate))
            ),
            policy,
        ).backlog[:40]
        for rate in (1, 900)
    ]
    assert policy.knows == LABELS[name]
    blind_to_demands = name in ("umw", "wcett", "sparsified", *BY_SINR)
    assert np.array_equal(*early) == (policy.knows == "local" or blind_to_demands)


@pytest.mark.parametrize(
    "name", [n for n in LABELS if LABELS[n] != "global" and "unimodal" not in n]
)
def test_a_far_queue_does_not_reach_the_weights_of_a_policy_that_is_not_global(name):
    weights = []
    for scenario in (BASE, FAR_QUEUE):
        simulation = start(scenario, resolve_policy(name))
        simulation.run_to(PHASES - 1)
        weights.append(hb.SlotState(simulation).weight)
    near = simulation.graph.link_source < 3
    assert weights[0][near].any() and not np.array_equal(*weights)
    np.testing.assert_array_equal(weights[0][near], weights[1][near])


def test_tables_show_the_labels(tmp_path):
    def declared(state):
        return state.lgs(state.weight)

    declared.knows = "local"
    policies = {
        "declared": hb.Policy(scheduler=declared),
        "undeclared": hb.Policy(scheduler=lambda state: state.lgs(state.weight)),
        "formula": "formula",
        "exact": "exact-mwis",
    }
    evaluate(policies, tmp_path, devices=5, topologies=1, flow_sets=1, slots=5, workers=1)
    rows = [line.split("|")[1:3] for line in (tmp_path / "summary.md").read_text().splitlines()[4:]]
    assert [label.strip() for _, label in rows] == ["local", "local", "global", "flows", "global"]
    for name in ("summary.csv", "summary.tex", "runs.csv"):
        assert "flows" in (tmp_path / name).read_text()
