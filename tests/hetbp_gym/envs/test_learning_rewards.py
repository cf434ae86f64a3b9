"""The reward `delay`, termination, and a reward for each link."""

import gymnasium as gym
import numpy as np
import pytest

import hetbp_gym as hb
from support import finish, line_scenario, make, make_for, random_actions

pytestmark = pytest.mark.filterwarnings("ignore::hetbp_gym.NoRouteWarning")

MOVING = hb.Dynamics(hb.RandomWalk(0.05), device_failures=hb.Failures(20, 5), on_failure="drop")


@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {"buffer": 20, "dynamics": MOVING, "slots_per_step": 4},
        {"control": "bias"},
        {"view": "graph", "control": "power", "radio": {}},
        {"traffic": "streaming", "rate": 0.02},
    ],
)
def test_the_return_of_delay_is_minus_the_episodes_delay(arguments):
    env = make(reward="delay", **arguments)
    for seed in range(3):
        env.reset(seed=seed)
        rewards = finish(env, random_actions(seed))
        assert sum(rewards) == pytest.approx(-env.unwrapped.result().delay, rel=1e-12)


def test_delay_is_charged_while_packets_wait_and_not_only_at_the_end():
    env = make_for(
        line_scenario([1, 1], [hb.Flow("a", "c", arrivals=[2])], slots=8), reward="delay"
    )
    env.reset(seed=0)
    # The two packets leave after 2 and 4 slots. The end adds the slot in which each was born.
    assert finish(env) == [-1, -0.5, -0.5, 0, 0, 0, 0, -1]


def test_delay_adds_up_in_vectors_among_devices_and_against_the_reference():
    settings = {"num_devices": (8, 12), "slots": 15, "reward": "delay"}
    envs = gym.make_vec("HetMuNet-v0", 3, **settings)
    envs.reset(seed=0)
    for steps in (15, 16):  # the second episode begins with the step that resets
        transitions = [envs.step(np.zeros(envs.action_space.shape)) for _ in range(steps)]
        np.testing.assert_allclose(
            sum(each[1] for each in transitions), -transitions[-1][4]["delay"]
        )
    agents, total = hb.parallel_env(local_reward=True, **settings), 0.0
    agents.reset(seed=0)
    while agents.agents:
        actions = {name: agents.action_space(name).sample() for name in agents.agents}
        total += sum(agents.step(actions)[1].values())
    assert total == pytest.approx(-agents.result().delay)
    env = make(reward=hb.rewards.advantage("delay"))
    env.reset(seed=0)
    saved, result = sum(finish(env, random_actions(0))), env.unwrapped.result()
    assert saved == pytest.approx(hb.simulate(result.scenario).delay - result.delay) and saved


@pytest.mark.parametrize("terminate", [False, True])
def test_an_episode_ends_by_termination_if_asked(terminate):
    settings, ending = (
        {"slots": 2, "num_devices": 6, "terminate": terminate},
        [terminate, not terminate],
    )
    for env in (gym.make("HetMuNet-v0", **settings), gym.make_vec("HetMuNet-v0", 1, **settings)):
        env.reset(seed=0)
        steps = [env.step(np.zeros(env.action_space.shape))[2:4] for _ in range(2)]
        assert np.reshape(steps, (2, 2)).tolist() == [[False, False], ending]
    vector = hb.sb3_vec_env(**settings)
    vector.reset()
    infos = [vector.step(np.zeros((1, *vector.action_space.shape)))[3] for _ in range(2)]
    assert infos[-1][0]["TimeLimit.truncated"] is not terminate


SCENARIOS = {
    "paper": hb.random_scenario(12, slots=12),
    "sinr": hb.random_scenario(14, "bursty", slots=12, radio={"carrier_sense_db": 25}),
    "moving": hb.random_scenario(12, slots=12, loss=0.3, dynamics=MOVING),
}


def plain_rewards(scenario):
    """Each slot's offering links and their rewards, from the public features and the trace."""
    view, slots = hb.StageView(features=["air_progress"]), []

    def watch(state):
        slots.append((view(state), state.offer, state.graph))
        return state.lgs(state.weight)

    attempts = hb.simulate(scenario, hb.Policy(scheduler=watch), trace=True).transmissions_table()
    for slot, (nodes, offer, graph) in enumerate(slots):
        sent = attempts[attempts["slot"] == slot]
        names = (f"{each.source} → {each.target} ({each.modality})" for each in sent.itertuples())
        received = dict(zip(names, sent["received"], strict=True))
        rewards, progress, layer = [], nodes.x[:, 0], graph.link_layer[nodes.link]
        for node, link in enumerate(nodes.link):
            best = (offer[nodes.link] ** 0.7 * abs(progress))[layer == layer[node]].max()
            earned = received.get(graph.link_name(link), 0) ** 0.7 * progress[node]
            rewards.append(earned / max(best, 1e-9))
        yield nodes.link, np.array(rewards), graph


@pytest.mark.parametrize("name", SCENARIOS)
def test_link_rewards_follow_their_formula_in_every_environment(name):
    common = {"scenario": SCENARIOS[name], "link_rewards": True}
    envs = {
        "padded": gym.make("HetMuNet-v0", **common),
        "graph": gym.make("HetMuNet-v0", view="graph", **common),
        "padded vector": gym.make_vec("HetMuNet-v0", 2, autoreset_mode="SameStep", **common),
        "graph vector": gym.make_vec("HetMuNet-v0", 2, view="graph", **common),
    }
    agents = {view: hb.parallel_env(view=view, **common) for view in ("padded", "compact")}
    for env in envs.values():
        first = env.reset(seed=0)[1]["link_rewards"]
        assert first.shape == env.action_space.shape and not first.any()
    for env in agents.values():
        env.reset(seed=0)
    earned = 0.0
    for links, expected, graph in plain_rewards(SCENARIOS[name]):
        earned += expected.sum()
        for kind, env in envs.items():
            found = env.step(np.zeros(env.action_space.shape))[4]["link_rewards"]
            padded = np.zeros(env.action_space.shape)
            padded[..., links if "padded" in kind else np.arange(len(links))] = expected
            np.testing.assert_allclose(found, padded, atol=1e-5, err_msg=kind)
        for view, env in agents.items():
            actions = {a: np.zeros(env.action_space(a).shape) for a in env.agents}
            found = np.array([info["link_rewards"] for info in env.step(actions)[4].values()])
            source = graph.link_source[links]
            if view == "padded":
                place = links - np.searchsorted(graph.link_source, source)
                np.testing.assert_allclose(found[source, place], expected, atol=1e-5)
            else:  # a device sees only its heaviest offers
                for device, own in enumerate(found):
                    gaps = abs(own[own != 0][:, None] - expected[source == device])
                    assert (gaps.min(axis=1, initial=1) < 1e-5).all()
    assert earned > 3


def test_a_function_rewards_the_scheduled_links_of_the_power_stage():
    def by_power(links):
        return links.power * (links.received == links.packets)

    arguments = {"view": "graph", "control": "power", "link_rewards": by_power}
    env = make_for(SCENARIOS["sinr"], **arguments)
    mask = env.reset(seed=0)[0]["row_mask"]
    rewards = env.step(np.full(env.action_space.shape, -0.01))[4]["link_rewards"]
    assert {*rewards[mask].astype(float).round(4)} - {0} == {round(np.exp(-0.08), 4)}
    assert not rewards[~mask].any()


def test_link_rewards_reach_stable_baselines3_and_change_nothing_else():
    vector = hb.sb3_vec_env(2, scenario=SCENARIOS["paper"], link_rewards=True)
    vector.reset()
    for _ in range(12):
        infos = vector.step(np.zeros((2, *vector.action_space.shape)))[3]
        assert infos[0]["link_rewards"].shape == vector.action_space.shape
    assert infos[0]["delay"] == hb.simulate(SCENARIOS["paper"]).delay


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"control": "routing"}, "must be the scheduler or power"),
        ({"view": "compact"}, "an entry for each link"),
        ({"slots_per_step": 2}, "leave out slots_per_step"),
        ({"link_rewards": "yes"}, "True, False or a function"),
        ({"link_rewards": lambda links: [1]}, "link rewards must have shape"),
    ],
)
def test_link_rewards_are_refused_where_they_have_no_meaning(arguments, message):
    with pytest.raises(ValueError, match=message):
        env = make(**{"link_rewards": True, **arguments})
        env.reset(seed=0), finish(env)
