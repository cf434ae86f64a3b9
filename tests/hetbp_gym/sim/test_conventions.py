"""What the docs say of ties and of empty transmissions, and what other libraries expect."""

import gymnasium as gym
import pytest

import hetbp_agents
import hetbp_gym as hb
from support import line_scenario


@pytest.mark.parametrize("policy", ["reference", "joint", "gcn-lgs", "gnn-joint"])
def test_the_numbering_decides_between_two_equal_relays(policy):
    links = [(*ends, "radio", 5) for ends in ("ab", "ac", "bd", "cd")]
    chosen, relays = hetbp_agents.load(policy) if policy in hetbp_agents.SHIPPED else policy, []
    for order in ("abcd", "acbd"):
        network = hb.Network.from_links([hb.Modality("radio")], dict.fromkeys(order), links)
        scenario = hb.Scenario(network, [hb.Flow("a", "d", arrivals=[3])], slots=9, fading_std=0)
        relays.append(hb.simulate(scenario, chosen, trace=True).trace_table()["target"][0])
    assert relays == ["b", "c"] or (policy in hetbp_agents.SHIPPED and relays == ["c", "b"])


def test_a_scheduled_link_without_airtime_counts_and_spends_its_energy():
    """The one round leaves a tenth of the slot, so most slots have no room for the packet."""
    flows = [hb.Flow("a", "b", arrivals=[50])]
    result = hb.simulate(line_scenario([1], flows, slots=50, control_cost={"round_airtime": 0.9}))
    assert result.modality_transmissions == {"radio": 50} and result.energy == 50
    assert 0 < result.delivered < 15 and result.failed_transmissions == 0


@pytest.mark.parametrize("name", ["HetMuNet-v0", *(task.env_id for task in hb.TASKS.values())])
def test_torchrl_makes_an_id_and_rolls_out_across_the_end_of_an_episode(name):
    env = pytest.importorskip("torchrl.envs").GymEnv(name, num_devices=10, slots=4)
    rollout = env.rollout(6, break_when_any_done=False)
    assert rollout["next", "truncated"].flatten().tolist() == [False] * 3 + [True] + [False] * 2


def test_torchrl_skips_frames_by_itself_also_on_a_given_scenario():
    scenario = hb.random_scenario(6, slots=8)
    env = pytest.importorskip("torchrl.envs").GymEnv("HetMuNet-v0", scenario=scenario, frame_skip=2)
    assert len(env.rollout(20)) == 4


@pytest.mark.parametrize("name", ["frameskip", "slotz"])
def test_an_unknown_setting_is_still_a_value_error(name):
    with pytest.raises(ValueError, match=f"unknown setting '{name}'. Known: num_devices"):
        gym.make("HetMuNet-v0", **{name: 2})


def test_the_vectors_seed_is_that_of_its_first_environment():
    env = gym.make_vec("HetMuNet-v0", 2, num_devices=6, slots=3)
    env.reset(seed=7)
    assert env.np_random_seed == 7
    assert env.np_random.random() == gym.utils.seeding.np_random(7)[0].random()
    env.reset()
    assert env.np_random_seed == 7
    env.reset(seed=[4, 9])
    assert env.np_random_seed == 4
