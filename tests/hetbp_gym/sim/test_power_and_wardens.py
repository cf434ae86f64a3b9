"""Transmit power, wardens and the record of transmissions, against an oracle in NumPy."""

import pickle
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hetbp_gym as hb
import physics
from hetbp_gym.scenario.propagation import budget_network
from support import finish

pytestmark = pytest.mark.filterwarnings("ignore::hetbp_gym.NoRouteWarning")

MOVING = hb.Dynamics(hb.RandomWalk(3.0), device_failures=hb.Failures(60, 9), period=5)
WARDENS = [hb.Warden((200, 0)), hb.Warden((100, 150))]
SETTINGS = {"num_devices": 14, "traffic": "bursty", "slots": 25, "radio": {}, "wardens": WARDENS}


def covert(seed=0, **changes):
    return hb.random_scenario(seed=seed, **SETTINGS | changes)


def by_headroom(graph):
    return np.minimum(1.5 - graph.x[:, 0], 0)


HEADROOM = hb.ModelStage(hb.StageView("power", ["headroom"]), by_headroom)


@pytest.mark.slow
@settings(max_examples=25)
@given(
    st.integers(0, 1000),
    st.sampled_from(["reference", "joint", "sp-only", "link-sharing", "sinr-pairwise"]),
    st.sampled_from([None, MOVING]),
    st.sampled_from(["none", "rayleigh"]),
)
def test_every_transmission_has_the_oracles_sinr_outcome_and_exposure(seed, name, dynamics, fading):
    radio = hb.LinkBudget(shadowing_db=0, fading=fading, carrier_sense_db=25)
    scenario, expected, exposure = covert(seed, radio=radio, dynamics=dynamics), [], []

    def power(state):
        graph, gain = state.graph, physics.gains(state.graph.network)
        decibels = np.random.default_rng(state.slot).uniform(-12, 3, graph.num_links).clip(max=0)
        for band in range(3):
            links = np.flatnonzero(state.scheduled & (graph.link_layer == band))
            ends = graph.link_source[links], graph.link_target[links]
            # Fading has no oracle, but the rate that follows from it does.
            signal = gain[band][ends] if fading == "none" else physics.ratio(state.snr_db[links])
            assert (signal >= physics.needed(band, state.rate[links]) * physics.ratio(5)).all()
            share, need = physics.ratio(decibels[links]), physics.needed(band, state.offer[links])
            np.testing.assert_allclose(physics.ratio(state.needed_db[links]), need)
            sinr = physics.sinr(gain[band], *ends, signal, share)
            outcome = np.where(signal * share < need, "weak signal", "interference")
            outcome = np.where(sinr >= need, "success", outcome)
            columns = links, *ends, state.offer[links], outcome, share, sinr
            expected.extend((state.slot, *row) for row in zip(*columns, strict=True))
            places = graph.network.positions[ends[0]]
            exposure.extend(physics.exposure(w.position, places, band, share) for w in WARDENS)
        return decibels

    result = hb.simulate(scenario, replace(hb.get_policy(name), power=power), trace=True)
    table = result.transmissions_table(levels=True)
    slot, _, source, target, packets, outcome, share, sinr = zip(*sorted(expected), strict=True)
    assert table["slot"].tolist() == [*slot] and table["outcome"].tolist() == [*outcome]
    assert [*map(int, table["source"])] == [*source] and [*map(int, table["target"])] == [*target]
    assert table["packets"].tolist() == [*packets]
    assert (table["received"] == table["packets"] * (table["outcome"] == "success")).all()
    np.testing.assert_allclose(physics.ratio(table["sinr_db"]), sinr, rtol=1e-5)
    assert result.radiated_mj == pytest.approx(sum(share))  # 100 mW for 10 ms is 1 mJ
    assert result.warden_exposure == pytest.approx(sum(exposure) / scenario.slots)
    assert result.failed_transmissions == (table["outcome"] != "success").sum()
    assert result.injected == result.delivered + result.dropped + result.backlog[-1]


def test_an_exposure_worked_out_on_paper():
    # At 100 m the SNR on 5 GHz is 16.41 dB, or 43.75, and ln 44.75 − 43.75 / 44.75 = 2.8235.
    radio = hb.LinkBudget("5GHz", shadowing_db=0, fading="none")
    network = budget_network(radio, ("a", "b"), np.array([[0.0, 0], [50, 0]]))
    flows, warden = [hb.Flow("a", "b", arrivals=[1])], hb.Warden(position=(0, 100))
    result = hb.simulate(hb.Scenario(network, flows, slots=4, wardens=[warden]))
    assert result.warden_exposure == pytest.approx(2.8235 / 4, abs=1e-4)
    assert result.radiated_mj == pytest.approx(1.0)
    assert result.delay_and_exposure == pytest.approx(1 + 3 * result.warden_exposure)


@pytest.mark.parametrize("name", ["reference", "joint", "aggregation", "umw"])
@pytest.mark.parametrize("more", [{}, {"loss": 0.2, "control_cost": {"round_airtime": 0.1}}])
def test_full_power_wardens_and_a_trace_change_no_packet(name, more):
    plain = hb.simulate(covert(wardens=(), **more), name)
    policy = replace(hb.get_policy(name), power=lambda state: np.zeros(state.graph.num_links))
    watched = hb.simulate(covert(**more), policy, trace=True)
    assert replace(watched, warden_exposure=None, _trace=None) == plain
    table = watched.transmissions_table()
    assert [*table] == ["slot", "source", "target", "modality", "packets", "received", "outcome"]
    carried = table.groupby("modality", observed=False)["received"].sum().to_dict()
    assert carried == plain.modality_load


def test_low_power_fails_even_without_interference():
    scenario = covert(radio={"sinr": False})
    assert hb.simulate(scenario).radiated_mj == sum(
        hb.simulate(scenario).modality_transmissions.values()
    )
    silent = hb.simulate(scenario, hb.Policy(power=lambda s: np.full(len(s.rate), -np.inf)))
    assert silent.delivered == silent.radiated_mj == silent.warden_exposure == 0


def test_the_gains_are_public():
    network = covert(radio={"shadowing_db": 0}).network
    expected = physics.gains(network) * (1 - np.eye(14))
    np.testing.assert_allclose(physics.ratio(network.mean_snr_db), expected)
    with pytest.raises(ValueError, match="needs a link budget"):
        _ = hb.random_scenario(5).network.mean_snr_db


@pytest.mark.parametrize("name", ["reference", "joint", "sp-only"])
def test_a_model_equals_the_function_that_it_stands_for_alone_and_in_a_batch(name):
    scenarios, base = [covert(seed, dynamics=MOVING) for seed in range(3)], hb.get_policy(name)
    results = hb.simulate_many(scenarios, replace(base, power=HEADROOM))
    for scenario, result in zip(scenarios, results, strict=True):
        assert result == hb.simulate(scenario, replace(base, power=HEADROOM))
        called = hb.simulate(scenario, replace(base, power=lambda state: HEADROOM(state)))
        assert called.radiated_mj == pytest.approx(result.radiated_mj, rel=1e-5)
        assert result.radiated_mj < hb.simulate(scenario, base).radiated_mj


def test_the_power_stages_graph_joins_the_scheduled_links_that_disturb_each_other():
    view, edges = hb.StageView("power", rivals=2), []

    def power(state):
        graph, network = view(state), state.graph.network
        assert graph.link.tolist() == np.flatnonzero(state.scheduled).tolist()
        assert len(state.lgs(state.rate * 1.0))  # which must not change the schedule
        other, own = graph.link[graph.edge_index]
        layer, source, target = state.graph.link_layer, network.link_source, network.link_target
        heard = physics.ratio(network.mean_snr_db[layer[own], source[other], target[own]])
        np.testing.assert_allclose(graph.edge_attr[:, 7], np.log10(1 + heard), rtol=1e-5)
        edges.extend(graph.edge_attr[:, hb.EDGE_FEATURES.index("interferer")])
        return np.zeros(state.graph.num_links)

    assert hb.simulate(covert(), hb.Policy(power=power)) == hb.simulate(covert())
    assert len(edges) > 20 and {*edges} == {1}


ENVIRONMENTS = [
    {"control": "power"},
    {"control": "power", "view": "graph", "policy": "joint"},
    {"control": "power", "view": "compact", "actions": "coefficients", "policy": "sp-only"},
    {"control": ("bias", "scheduler", "power"), "slots_per_step": 4, "dynamics": MOVING},
    {"control": ("joint", "power"), "policy": "joint-sinr"},
]


@pytest.mark.parametrize("arguments", ENVIRONMENTS)
def test_the_zero_action_is_full_power_and_as_policy_repeats_any_other(arguments):
    env = gym.make("HetMuNet-v0", reward="exposure", **SETTINGS, **arguments)
    env.reset(seed=1), finish(env)
    scenario, full = env.unwrapped.result().scenario, env.unwrapped.result()
    assert full == hb.simulate(scenario, arguments.get("policy", "reference"))
    action = np.random.default_rng(0).uniform(-0.3, 0.1, env.action_space.shape)
    env.reset(seed=1)
    rewards, result = finish(env, lambda _: action), env.unwrapped.result()
    assert sum(rewards) == pytest.approx(-result.warden_exposure)
    assert result.radiated_mj < sum(result.modality_transmissions.values())
    assert hb.simulate(scenario, hb.as_policy(lambda _: action, env)) == result


@pytest.mark.parametrize("view", ["padded", "compact"])
def test_all_environments_give_one_action_the_same_power(view):
    share = np.exp(8 * -0.125)
    by_function = hb.Policy(power=lambda s: np.full(len(s.rate), 10 * np.log10(share)))
    expected = hb.simulate(covert(1), by_function)
    arguments = {"scenario": covert(1), "control": "power", "reward": "exposure"}
    agents = hb.parallel_env(view=view, local_reward=True, **arguments)
    agents.reset(seed=0)
    total = 0.0
    while agents.agents:
        actions = {a: np.full(agents.action_space(a).shape, -0.125) for a in agents.agents}
        total += sum(agents.step(actions)[1].values())
    assert total == pytest.approx(-expected.warden_exposure, rel=1e-5)
    vector = gym.make_vec("HetMuNet-v0", 2, **arguments | {"reward": "radiated"})
    vector.reset(seed=0)
    total = sum(vector.step(np.full(vector.action_space.shape, -0.125))[1] for _ in range(25))
    packets = sum(flow.expected_packets(25) for flow in covert(1).flows)
    np.testing.assert_allclose(-total * packets, expected.radiated_mj, rtol=1e-5)


def test_a_padded_observation_before_the_power_stage_shows_only_the_scheduled_offers():
    env = gym.make("HetMuNet-v0", scenario=covert(), control="power")
    offers = env.reset(seed=0)[0]["links"][:, hb.LINK_FEATURES.index("offer")]
    state = env.unwrapped.slot_state()
    assert np.flatnonzero(offers).tolist() == np.flatnonzero(state.scheduled).tolist()
    assert 0 < state.scheduled.sum() < (state.offer > 0).sum()
    with pytest.raises(ValueError, match="already run"):
        state.fork(0).run(1, schedule=[])


@pytest.mark.parametrize(("side", "relay"), [(200, "c"), (-200, "b")])
def test_a_cost_bias_takes_the_route_that_is_further_from_the_warden(side, relay):
    radio = hb.LinkBudget("5GHz", shadowing_db=0, fading="none")
    places = np.array([[0.0, 0], [120, 60], [120, -60], [240, 0]])
    network, flows = budget_network(radio, tuple("abcd"), places), [hb.Flow("a", "d", arrivals=[1])]
    scenario = hb.Scenario(network, flows, slots=5, wardens=[hb.Warden((120, side))], trace=True)
    result = hb.simulate(scenario, hb.Policy(bias=hb.CostBias(exposure=1)))
    assert result.transmissions_table()["source"].tolist() == ["a", relay]


@pytest.mark.parametrize(
    ("returned", "message"),
    [(1.0, "at most 0"), (np.nan, "not NaN"), (False, "in dB"), ("loud", "array of numbers")],
)
def test_a_bad_power_gets_a_clear_error(returned, message):
    with pytest.raises(ValueError, match=message):
        hb.simulate(covert(), hb.Policy(power=lambda state: np.full(len(state.rate), returned)))


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: hb.simulate(covert(), hb.Policy(power=lambda s: [0])), "must have shape"),
        (lambda: hb.simulate(hb.random_scenario(5), HEADROOM.policy()), "needs a link budget"),
        (lambda: gym.make("HetMuNet-v0", control="power").reset(), "needs a link budget"),
        (lambda: gym.make("HetMuNet-Sinr-v0", control="power", policy="least-power"), "own powers"),
        (lambda: hb.simulate(covert(), hb.Policy(scheduler=lambda s: s.scheduled)), "not known"),
        (lambda: hb.simulate(covert(), hb.Policy(scheduler=HEADROOM.view)), "only it can see"),
        (lambda: hb.random_scenario(5, wardens=WARDENS), "wardens need a link budget"),
        (lambda: covert(wardens=[(1, 2)]), "wardens must be a list such as"),
        (lambda: covert(wardens=WARDENS * 51), "at most 100"),
        (lambda: hb.Warden((1, 2, 3)), "must have shape"),
        (lambda: hb.Warden((1, np.inf)), "finite"),
        (lambda: hb.simulate(covert()).transmissions_table(), "trace=True"),
    ],
)
def test_what_cannot_be_honoured_is_refused(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt()


def test_wardens_and_the_kind_of_errors_are_saved(tmp_path):
    scenario = covert(radio={"errors": "packet"})
    scenario.save(tmp_path / "a.json")
    assert hb.load_scenario(tmp_path / "a.json") == scenario != scenario.replace(wardens=())
    assert covert(wardens=[{"position": [200, 0]}]).wardens == (WARDENS[0],)


def test_a_result_holds_its_scenario_and_can_be_pickled_with_any_function_in_it():
    scenario = covert(reception=lambda air: air.received)
    result = hb.simulate(scenario)
    assert result.scenario is scenario and "scenario" not in result.to_dict()
    copy = pickle.loads(pickle.dumps(result))
    assert copy == result == hb.simulate(copy.scenario) == hb.simulate(covert())


def test_an_optional_power_stage_is_left_out_where_there_is_no_link_budget():
    optional = hb.ModelStage(HEADROOM.view, by_headroom, optional=True).policy()
    plain = hb.random_scenario(14, slots=25)
    expected = [hb.simulate(covert(), HEADROOM.policy()), hb.simulate(plain)]
    assert hb.simulate_many([covert(), plain], optional) == expected
    with pytest.raises(ValueError, match="only a power stage can be optional"):
        hb.ModelStage(hb.StageView("scheduler"), by_headroom, optional=True)


def test_the_bias_sees_each_links_exposure_to_the_wardens():
    view, scenario, seen = hb.StageView("bias", "warden_exposure"), covert(), []
    network = scenario.network

    def model(graph):
        seen.append(graph.x[:, 0])
        return 0 * graph.weight

    for each in (scenario, covert(wardens=())):
        hb.simulate(each, hb.ModelStage(view, model).policy())
    senders = zip(network.positions[network.link_source], network.link_modality, strict=True)
    expected = [
        sum(physics.exposure(w.position, place[None], band, 1) for w in WARDENS)
        for place, band in senders
    ]
    np.testing.assert_allclose(np.sort(seen[0]), np.sort(np.log1p(expected)), atol=1e-3)
    assert not seen[1].any()
