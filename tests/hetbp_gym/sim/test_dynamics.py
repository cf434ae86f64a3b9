"""Networks that move and break, richer traffic, finite buffers, energy and footprint."""

import contextlib
import copy
import itertools
import warnings

import gymnasium as gym
import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hetbp_agents
import hetbp_gym as hb
from hetbp_gym.compiling import pool_of
from hetbp_gym.features.stage_specs import STAGES
from hetbp_gym.policies.running import start
from hetbp_gym.scenario.timeline import Timeline
from hetbp_gym.sim.data.layout import PHASES, SCHEDULE, SWITCH
from hetbp_train.specs import resolve_policy
from support import (
    assert_same,
    finish,
    general_scenario,
    line_scenario,
    make,
    make_for,
    random_actions,
)

pytestmark = pytest.mark.filterwarnings("ignore::hetbp_gym.NoRouteWarning")

KINDS = {
    "walk": {"mobility": hb.RandomWalk(0.1)},
    "waypoint": {"mobility": hb.RandomWaypoint(0.1, pause=3)},
    "links": {"link_failures": hb.Failures(8, 4)},
    "devices": {"device_failures": hb.Failures(10, 4)},
    "dropping": {"device_failures": hb.Failures(10, 4), "on_failure": "drop"},
    "region": {"outages": [hb.Outage(0, 9, "m0", (1, 1), 0.8), hb.Outage(5, 7)]},
}
EVERYTHING = hb.Dynamics(
    hb.RandomWaypoint(0.05),
    hb.Failures(20, 5),
    hb.Failures(30, 5),
    [hb.Outage(4, 11, "5GHz")],
    period=3,
    on_failure="drop",
)
POLICIES = [
    *(name for name in hb.policy_names() if "unimodal" not in name),
    "unimodal-m0",
    *hetbp_agents.SHIPPED,
]


def queued_packets(simulation):
    """A count by walking every FIFO."""
    pool, total = pool_of(simulation.handle), 0
    queues = simulation.state.queues
    on_links = queues.head[len(queues.head) - len(queues.link_backlog) :]
    for run in (*queues.head[: queues.first_stamps], *on_links):
        while run:
            total, run = total + int(pool[run]["packets"]), pool[run]["next"]
    return total


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("policy", POLICIES)
def test_packets_are_conserved(policy, kind):
    for seed, buffer, period in ((1, None, None), (2, 12, 7)):
        dynamics = hb.Dynamics(period=3, **KINDS[kind])
        scenario = general_scenario(seed, slots=20).replace(
            dynamics=dynamics, buffer=buffer, bias_period=period
        )
        simulation = start(scenario, resolve_policy(policy))
        for slot in range(1, scenario.slots + 1):
            simulation.run_to(slot * PHASES)
            result, queues = simulation.result(), simulation.state.queues
            queued = queued_packets(simulation)
            assert result.injected == result.delivered + queued + result.dropped
            assert queued == queues.held.sum() == queues.backlog.sum() + queues.link_backlog.sum()
            assert queues.held.max() <= (buffer or np.inf)
        assert result.injected == hb.simulate(general_scenario(seed, slots=20)).injected


@pytest.mark.parametrize("policy", ["reference", "sp-only", "mcf-prob", "aggregation", "gnn-full"])
def test_dynamics_that_change_nothing_leave_the_result_as_it_was(policy):
    scenario, policy = hb.random_scenario(15, slots=50), resolve_policy(policy)
    still = hb.Dynamics(
        hb.RandomWalk(0), hb.Failures(1e12, 1), hb.Failures(1e12, 1), [hb.Outage(60, 70)]
    )
    for changes in (
        {"dynamics": hb.Dynamics()},
        {"dynamics": still},
        {"buffer": 10**6},
        {"bias_period": 7},
    ):
        assert hb.simulate(scenario.replace(**changes), policy) == hb.simulate(scenario, policy)


def test_the_static_reference_gives_its_recorded_packets():
    result = hb.simulate(hb.random_scenario(30, seed=0))
    assert (result.injected, result.delivered) == (8423, 8402)
    assert result.modality_load == {"5GHz": 16529, "2.4GHz": 10898, "UHF": 4799}


def networks(scenario):
    timeline = Timeline(scenario.network, scenario.dynamics, scenario.seed)
    return [
        timeline.network_at(slot) for slot in range(0, scenario.slots, scenario.dynamics.period)
    ]


@pytest.mark.parametrize("mobility", [hb.RandomWalk(0.02), hb.RandomWaypoint(0.02)])
def test_moving_devices_keep_their_speed_their_area_and_the_links_in_range(mobility):
    scenario = hb.random_scenario(30, dynamics=hb.Dynamics(mobility), slots=400)
    history = networks(scenario)
    places = np.array([network.positions for network in history])
    steps = np.linalg.norm(np.diff(places, axis=0), axis=2)
    assert steps.max() == pytest.approx(0.2) == np.median(steps)
    assert (
        (places >= places[0].min(axis=0) - 1e-9) & (places <= places[0].max(axis=0) + 1e-9)
    ).all()
    rates = {}
    for network in history:
        in_range = nx.random_geometric_graph(30, 1.25, pos=dict(enumerate(network.positions)))
        links = [link for link in network.links() if link.modality == "2.4GHz"]
        assert nx.utils.edges_equal([(int(a), int(b)) for a, b, *_ in links], in_range.edges)
        assert all(rates.setdefault(link[:3], link.rate) == link.rate for link in links)
    assert len(rates) > 1.5 * len(links)


def test_links_are_down_for_their_share_of_the_time_in_spells_of_their_mean_length():
    scenario = hb.random_scenario(
        12, dynamics=hb.Dynamics(link_failures=hb.Failures(60, 20), period=2)
    )
    first, history = scenario.network, networks(scenario)
    assert not any(link.directed for link in history[-1].links())
    down = np.array(
        [
            each.find_links(first.link_source, first.link_target, first.link_modality) < 0
            for each in history
        ]
    )
    assert down[50:].mean() == pytest.approx(0.25, abs=0.02)
    assert 2 * down[:-1].sum() / (down[:-1] & ~down[1:]).sum() == pytest.approx(20, rel=0.15)


def test_every_policy_meets_the_same_changes():
    scenario = hb.random_scenario(12, dynamics=EVERYTHING, slots=30)
    finals = [start(scenario, policy) for policy in ("reference", "sp-only")]
    for simulation in finals:
        simulation.run_to(simulation.end)
    assert finals[0].graph.network == finals[1].graph.network != scenario.network


def test_an_outage_silences_one_modality_in_its_region_for_its_time():
    outage = hb.Outage(5, 12, "5GHz", center=(1, 1), radius=1)
    scenario = hb.random_scenario(20, dynamics=hb.Dynamics(outages=[outage]), slots=20)
    network, simulation = scenario.network, start(scenario, "reference")
    inside = np.linalg.norm(network.positions - 1, axis=1) <= 1
    lost = (inside[network.link_source] | inside[network.link_target]) & (
        network.link_modality == 0
    )
    for slot in range(20):
        simulation.run_to(slot * PHASES)
        assert simulation.graph.num_links == network.num_links - lost.sum() * (5 <= slot < 12)


@pytest.mark.parametrize(("period", "fresh_from"), [(None, 3), (10, 10)])
def test_the_bias_is_stale_until_its_refresh(period, fresh_from):
    dynamics = hb.Dynamics(outages=[hb.Outage(3, 99, devices=["b"])])
    simulation = start(
        line_scenario([4, 4], [hb.Flow("a", "c", 1)], dynamics=dynamics, bias_period=period),
        "reference",
    )
    for slot in range(20):
        simulation.run_to(slot * PHASES + SCHEDULE)
        assert hb.SlotState(simulation).bias[0, 0, 0] == (np.inf if slot >= fresh_from else 8)


@pytest.mark.parametrize("policy", ["reference", "sp-only"])
@pytest.mark.parametrize(
    ("on_failure", "delays", "dropped"), [("wait", [5, 5, 7], 0), ("drop", [6], 2)]
)
def test_packets_on_a_failed_device_wait_or_are_dropped(policy, on_failure, delays, dropped):
    # Two packets reach b in slot 0, and b is down in slots 1 to 3. The third is still at a.
    dynamics = hb.Dynamics(outages=[hb.Outage(1, 4, devices=["b"])], on_failure=on_failure)
    scenario = line_scenario([2, 2], [hb.Flow("a", "c", arrivals=[3])], dynamics=dynamics)
    result = hb.simulate(scenario, policy)
    assert np.repeat(range(21), result.delay_counts).tolist() == delays
    assert (result.dropped, result.in_network) == (dropped, 0)
    assert result.delay == (sum(delays) + 20 * dropped) / 3


def test_a_full_buffer_drops_the_newest_packets():
    scenario = line_scenario([2], [hb.Flow("a", "b", arrivals=[5, 5, 0, 1])], buffer=4)
    result = hb.simulate(scenario)  # 4 of the first 5 fit, then 2 of the next
    assert (result.injected, result.dropped, result.delivered) == (11, 4, 7)
    assert result.delay_counts[:4].tolist() == [0, 3, 4, 0]


def arrivals_of(flow, slots):
    simulation, counts = start(line_scenario([10**4], [flow], slots=slots), "reference"), []
    for slot in range(slots):
        simulation.run_to(slot * PHASES + SWITCH)
        counts.append(simulation.state.traffic.arrivals[0])
    return np.array(counts)


def test_start_stop_and_replay():
    assert np.flatnonzero(arrivals_of(hb.Flow("a", "b", 50, start=3, stop=6), 9)).tolist() == [
        3,
        4,
        5,
    ]
    assert arrivals_of(hb.Flow("a", "b", arrivals=[2, 0, 7]), 5).tolist() == [2, 0, 7, 0, 0]


def test_an_on_off_source_has_its_mean_spells():
    on = arrivals_of(hb.Flow("a", "b", 40, on_slots=5, off_slots=15), 20_000) > 0
    spells = (on[1:] & ~on[:-1]).sum()
    assert (on.sum() / spells, (~on).sum() / spells) == pytest.approx((5, 15), rel=0.1)


def test_recorded_link_rates_replace_fading_and_repeat():
    recording = hb.RecordedRates("a", "b", "radio", [1, 0, 3])
    scenario = line_scenario(
        [9], [hb.Flow("a", "b", arrivals=[20])], slots=5, recorded_rates=[recording]
    )
    for policy in ("reference", "aggregation", "sp-only"):
        assert hb.simulate(scenario.replace(fading_std=2), policy).backlog.tolist() == [
            19,
            19,
            16,
            15,
            15,
        ]


def two_radios():
    modalities = [hb.Modality("loud", range=3, energy=10), hb.Modality("quiet", energy=1)]
    links = [("a", "b", "loud", 10), ("a", "b", "quiet", 8)]
    network = hb.Network.from_links(modalities, {"a": (0, 0), "b": (1, 0)}, links)
    return hb.Scenario(network, [hb.Flow("a", "b", arrivals=[1] * 10)], slots=10, fading_std=0)


def test_energy_and_footprint_as_metrics_and_rewards():
    result = hb.simulate(two_radios())
    assert result.modality_energy == {"loud": 100, "quiet": 0}
    assert (result.energy, result.footprint) == (100, pytest.approx(9 * np.pi))
    assert hb.simulate(two_radios(), "aggregation").energy == 110
    for reward, expected in (("energy", -10), ("footprint", -9 * np.pi), ("drops", 0)):
        env = make_for(two_radios(), reward=reward)
        env.reset()
        assert sum(finish(env)) == pytest.approx(expected)


@pytest.mark.parametrize("bias", [hb.CostBias(energy=1), hb.CostBias(footprint=1)])
def test_a_cost_in_the_bias_moves_traffic_to_the_cheap_radio(bias):
    assert hb.simulate(two_radios(), hb.Policy(bias=bias)).modality_load == {"loud": 0, "quiet": 10}
    assert hb.simulate(two_radios(), hb.Policy(bias=hb.CostBias())) == hb.simulate(two_radios())


def test_the_drops_reward_counts_every_drop():
    env = make(dynamics=EVERYTHING, buffer=20, reward=lambda step: step.dropped)
    env.reset(seed=1)
    assert sum(finish(env)) == env.unwrapped.result().dropped > 0


@pytest.mark.parametrize("control", [*STAGES, STAGES], ids=str)
def test_every_face_follows_the_changes_alike(control):
    arguments = {
        "num_devices": 10,
        "slots": 25,
        "dynamics": EVERYTHING,
        "bias_period": 5,
        "control": control,
        "reward": "advantage",
    }
    single, vector, agents = (
        make(**arguments),
        gym.make_vec("HetMuNet-v0", 1, **arguments),
        hb.parallel_env(**arguments),
    )
    single.reset(seed=2)
    agents.reset(seed=2)
    assert not any(finish(single))
    while agents.agents:
        agents.step({agent: np.zeros(agents.action_space(agent).shape) for agent in agents.agents})
    assert single.unwrapped.result() == agents.result() == hb.simulate(agents.scenario)

    single.reset(seed=2)
    vector.reset(seed=2)
    act, over = random_actions(0), False
    while not over:
        single, action = copy.deepcopy(single), act(single)
        seen, reward, _, over, _ = single.step(action)
        batch, rewards, *_ = vector.step(action[None])
        assert_same(seen, {key: value[0] for key, value in batch.items()})
        assert rewards[0] == reward
        assert seen["link_mask"].sum() == single.unwrapped.slot_state().graph.num_links


@pytest.mark.slow
@given(seed=st.integers(0, 10**6), kind=st.sampled_from(list(KINDS)))
def test_all_of_it_is_stored_in_the_scenario_file(tmp_path_factory, seed, kind):
    scenario = general_scenario(seed)
    flows = [
        hb.Flow("d0", "d1", 2, start=3, on_slots=2, off_slots=4),
        hb.Flow("d1", "d0", arrivals=[1, 4], stop=1),
    ]
    scenario = scenario.replace(
        flows=[*scenario.flows, *flows],
        dynamics=hb.Dynamics(period=4, **KINDS[kind]),
        buffer=30,
        bias_period=3,
        recorded_rates=[
            hb.RecordedRates(*link[:3], [3, 1]) for link in scenario.network.links()[:2]
        ],
    )
    path = tmp_path_factory.mktemp("dynamic") / "s.json"
    scenario.save(path)
    assert hb.load_scenario(path) == scenario
    assert hb.simulate(hb.load_scenario(path)) == hb.simulate(scenario)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: hb.Outage(5, 5), "stop must be at least 6"),
        (lambda: hb.Outage(0, 5, center=(0, 0)), "center with a radius"),
        (lambda: hb.Failures(0, 5), "mean_up"),
        (lambda: hb.Dynamics(mobility=3), "must be RandomWalk or RandomWaypoint"),
        (lambda: hb.Dynamics(on_failure="burn"), "unknown on_failure"),
        (lambda: hb.Flow("a", "b", 1, on_slots=3), "off_slots"),
        (lambda: hb.Flow("a", "b", arrivals=[-1]), "negative"),
        (lambda: hb.Flow("a", "b"), "rate"),
        (lambda: hb.random_scenario(dynamics={"mobility": {"kind": "fly"}}), "dynamics: mobility"),
        (lambda: hb.random_scenario(dynamics=hb.Dynamics(outages=[hb.Outage(0, 1, "VHF")])), "VHF"),
        (
            lambda: line_scenario(
                [1], [], recorded_rates=[hb.RecordedRates("a", "a", "radio", [1])]
            ),
            "no such link",
        ),
    ],
)
def test_bad_dynamics_and_traffic_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def failing_once(function, at_call):
    calls = itertools.count(1)

    def wrapper(argument):
        if next(calls) == at_call:
            raise KeyboardInterrupt
        return function(argument)

    return wrapper


def test_a_vector_goes_on_after_a_step_that_raised_at_a_change():
    scenario = hb.random_scenario(
        10, slots=40, dynamics=hb.Dynamics(outages=[hb.Outage(10, 30, "5GHz")])
    )
    env = gym.make_vec(
        "HetMuNet-v0", 1, scenario=scenario, reward=failing_once(hb.rewards.backlog, 10)
    )
    env.reset()
    for _ in range(40):
        with contextlib.suppress(KeyboardInterrupt):
            env.step(np.zeros(env.action_space.shape))
    assert env.results() == [hb.simulate(scenario)]


def test_the_observation_follows_a_change_made_in_a_step_that_raised():
    routing = failing_once(lambda state: (state.commodity, state.offer), 6)
    dynamics = hb.Dynamics(link_failures=hb.Failures(9, 9), period=5)
    env = make(dynamics=dynamics, policy=hb.Policy(routing=routing)).unwrapped
    env.reset(seed=0)
    for _ in range(6):
        with contextlib.suppress(KeyboardInterrupt):
            seen = env.step(np.zeros(env.action_space.shape))[0]
    assert (
        seen["link_mask"].sum() == env.slot_state().graph.num_links < env.scenario.network.num_links
    )


@pytest.mark.parametrize(("slots_per_step", "steps"), [(None, 3), (20, 2)])
def test_the_bias_control_acts_at_each_change_and_zero_is_the_reference(slots_per_step, steps):
    scenario = hb.random_scenario(
        10, slots=40, dynamics=hb.Dynamics(outages=[hb.Outage(7, 30, "5GHz")])
    )
    env = make_for(scenario, control="bias", slots_per_step=slots_per_step)
    env.reset()
    assert len(finish(env)) == steps
    assert env.unwrapped.result() == hb.simulate(scenario)


def test_siloed_sends_what_arrived_at_a_failed_device_on_a_radio_that_it_has():
    places = {device: (index, 0) for index, device in enumerate("abcd")}
    links = [("c", "d", "x", 9), ("a", "b", "y", 9)]
    network = hb.Network.from_links([hb.Modality("x"), hb.Modality("y")], places, links)
    dynamics = hb.Dynamics(outages=[hb.Outage(0, 30, devices=["a"])])
    scenario = hb.Scenario(network, [hb.Flow("a", "b", 1, stop=40)], slots=60, dynamics=dynamics)
    with warnings.catch_warnings(action="error"):
        assert hb.simulate(scenario, "siloed").delivery_ratio == 1
