"""Radios whose mean rate is under one packet per slot."""

import copy
from dataclasses import replace

import numpy as np
import pytest

import hetbp_agents
import hetbp_gym as hb
from hetbp_gym.policies.running import start
from hetbp_gym.sim.data.layout import PHASES, SWITCH
from oracle import Oracle
from support import finish, general_scenario, line_scenario, make_for, random_actions

WIFI, LORA = hb.Modality("wifi"), hb.Modality("lora")


def gateway(onward=1.5, others=0.1, leaves=3, rate=0.1, **settings):
    """a reaches b by wifi, and b reaches c only by a radio that also has slower links."""
    names = [f"leaf {index}" for index in range(leaves)]
    links = [("a", "b", "wifi", 12), ("b", "c", "lora", onward)]
    links += [("b", name, "lora", others) for name in names]
    network = hb.Network.from_links([WIFI, LORA], dict.fromkeys(["a", "b", "c", *names]), links)
    return hb.Scenario(network, [hb.Flow("a", "c", rate)], **settings)


def rain(state):
    """From slot 100 on, the slow radio carries one packet to c and none to the others."""
    network = state.network
    return np.where((network.link_modality == 1) & (state.slot >= 100), network.link_target == 2, 9)


def faint_band():
    """A link budget whose second band carries one packet in a slot, unless it fades."""
    slow = hb.Band("slow", 868, bandwidth_mhz=0.25, power_dbm=-5, mcs=[(0.16, 5)])
    radio = hb.LinkBudget(bands=["2.4GHz", slow], speed_mps=20)
    return hb.random_scenario(10, "streaming", radio=radio, slots=300)


def connected_layers(**settings):
    """Both layers join all devices, and yet the bias leads from wifi to the slow radio at b."""
    links = [("a", "b", "wifi", 12), ("b", "c", "lora", 1.5), ("c", "a", "wifi", 0.01)]
    for leaf in "adefg":
        links += [("b", leaf, "lora", 0.02), *[("a", leaf, "wifi", 9)] * (leaf != "a")]
    network = hb.Network.from_links([WIFI, LORA], dict.fromkeys("abcdefg"), links)
    return hb.Scenario(network, [hb.Flow("a", "c", 0.1)], **settings)


BREAKING = hb.Dynamics(link_failures=hb.Failures(40, 3), period=1)
WALKING = hb.Dynamics(hb.RandomWalk(1e-4), period=7)
PLACED = replace(gateway().network, positions=[(0, 0), (1, 0), (2, 0), (1, 1), (1, -1), (1.5, 0.8)])
CASES = {
    "no fading": gateway(fading_std=0),
    "a little fading": gateway(fading_std=0.3),
    "mean-keeping": gateway(fading="mean-keeping"),
    "very slow": gateway(0.4, 0.05, 6, 0.03, fading="mean-keeping"),
    "almost 1": gateway(0.9, 0.6, 20, 0.2, fading="mean-keeping"),
    "the paper's fading on many links": gateway(1.5, 0.01, 60, 0.3),
    "late queues": gateway(fading_std=0, control_cost={"queue_delay": 5, "bias": "exchanged"}),
    "a channel function": gateway(9, 9, channel=rain),
    "connected layers": connected_layers(fading="mean-keeping"),
    "failures": gateway(leaves=5, fading_std=0, dynamics=BREAKING, slots=300),
    "movement": gateway(fading="mean-keeping").replace(network=PLACED, dynamics=WALKING),
}


def observed(scenario, policy="reference"):
    """The rates and the caps of each slot."""
    simulation, seen = start(scenario, policy), []
    for slot in range(scenario.slots):
        simulation.run_to(slot * PHASES + SWITCH)
        state = hb.SlotState(simulation)
        seen.append((state.rate, state.virtual_rate))
    return zip(*seen, strict=True)


def test_a_worked_example():
    """The rates round to 2, 0, 0, 0, 0, so the mean is 0.4."""
    _, caps = observed(gateway(leaves=4, fading_std=0, slots=10))
    assert [each[1, 1] for each in caps] == [0, 0, 1, 0, 1] * 2


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_the_flow_is_delivered(case):
    for policy in ("reference", "downhill", "joint", hetbp_agents.load("gnn-joint")):
        assert hb.simulate(CASES[case], policy).delivery_ratio > 0.8


def test_every_policy_that_can_switch_delivers_it():
    scenario = gateway(fading_std=0, slots=600)
    names = {name for name in hb.policy_names() if not name.startswith(("unimodal", "siloed"))}
    for name in sorted({*names, *hetbp_agents.SHIPPED}):
        policy = hetbp_agents.load(name) if name in hetbp_agents.SHIPPED else name
        assert hb.simulate(scenario, policy).delivery_ratio > 0.75, name


def slowed(seed, **settings):
    scenario = general_scenario(seed, 3, slots=256)
    network = replace(scenario.network, link_rate=scenario.network.link_rate / 7)
    return scenario.replace(network=network, **settings)


STATIC = {
    **{name: CASES[name].replace(slots=300) for name in list(CASES)[:9]},
    "a link budget": faint_band(),
    **{f"general {seed}": slowed(seed, fading_std=0) for seed in (1, 2)},
    **{f"general {seed}": slowed(seed, fading="mean-keeping") for seed in (3, 5)},
}


@pytest.mark.filterwarnings("ignore::hetbp_gym.NoRouteWarning")
@pytest.mark.parametrize("case", STATIC)
def test_the_caps_are_the_oracles_whatever_the_policy(case):
    scenario, plain = STATIC[case], Oracle(STATIC[case])
    rates, caps = observed(scenario)
    assert plain.slow_subnodes(rates)
    np.testing.assert_array_equal(caps, plain.caps(rates))
    unwatched = start(scenario, "joint")
    unwatched.run_to(200 * PHASES)
    np.testing.assert_array_equal(hb.SlotState(unwatched).virtual_rate, caps[200])


def test_the_papers_networks_only_round_down_even_at_a_low_rate():
    scenario = hb.random_scenario(14, seed=3, slots=256, fading="mean-keeping", rate_budget=6.0)
    rates, caps = observed(scenario)
    assert Oracle(scenario).slow_subnodes(rates) == set()
    np.testing.assert_array_equal(caps, Oracle(scenario).caps(rates))
    assert np.mean(caps, axis=0).min() < 0.05


def test_the_fraction_outlasts_a_change_of_the_network():
    outages = [hb.Outage(slot, slot + 1, "wifi") for slot in range(1, 30, 2)]
    still = gateway(leaves=6, fading_std=0, slots=30)
    changing = still.replace(dynamics=hb.Dynamics(outages=outages))
    caps = (list(observed(each))[1] for each in (still, changing))
    expected, found = ([each[1, 1] for each in by_slot] for by_slot in caps)
    assert found == expected and sum(found) == 30 * 2 // 7


def test_a_modality_stage_in_python_may_use_the_carried_caps():
    scenario = gateway(fading_std=0, slots=120)
    plain = Oracle(scenario)
    caps = plain.caps(next(observed(scenario.replace(slots=256))))

    def modality(state):
        queues = state.arrivals, state.backlog, state.biased_backlog
        return plain.stage_v(*queues, state.rate, caps[state.slot])[1:]

    result = hb.simulate(scenario, hb.Policy(modality=modality))
    assert result == hb.simulate(scenario) and result.delivered > 0


@pytest.mark.parametrize("control", ["modality", "joint"])
def test_environments_and_their_forks_keep_the_fraction(control):
    env = make_for(gateway(leaves=6, fading_std=0, slots=200), control=control).unwrapped
    env.reset()
    act = random_actions(0)
    for _ in range(5):
        env.step(act(env))
    twins = env.fork(None), copy.deepcopy(env)
    redrawn = env.slot_state().fork(1)
    redrawn.run(1)
    assert redrawn.virtual_rate[1, 1] == 1  # in the seventh slot, 7 × 2/7 is whole
    for each in (*twins, env):
        finish(each, random_actions(1))
    assert twins[0].result() == twins[1].result() == env.result()
    assert env.result().delivery_ratio > 0.5


def test_a_path_over_a_link_that_always_rounds_to_nothing_is_named():
    scenario = line_scenario([5, 0.4], [hb.Flow("a", "c", 0.1), hb.Flow("a", "b", 0.1)], slots=400)
    with pytest.warns(hb.NoRouteWarning, match="of flow a → c has a link whose rate is rounded"):
        assert hb.simulate(scenario).flows[0].delivered == 0
    assert hb.simulate(scenario.replace(fading="mean-keeping")).delivery_ratio > 0.9


def test_a_fork_under_a_link_budget_keeps_the_slow_radios_as_devices_move():
    scenario = faint_band().replace(slots=30, dynamics=hb.Dynamics(hb.RandomWalk(0.1), period=10))
    simulation = start(scenario, "reference")
    simulation.run_to(5 * PHASES)
    fork = hb.SlotState(simulation).fork(1)
    fork.run(20)
    simulation.run_to(25 * PHASES)
    slow = simulation.state.channel.slow
    assert slow.any() and np.array_equal(fork._simulation.state.channel.slow, slow)
