"""Link budgets, fading, SINR, loss, a user's channel and the trace."""

import json
import math
import pickle

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import hetbp_agents
import hetbp_gym as hb
from hetbp_gym.policies.running import start
from hetbp_gym.scenario.propagation import budget_network
from hetbp_gym.sim.data.layout import PHASES, TRANSMIT
from support import finish, general_scenario, line_scenario, make_for

pytestmark = pytest.mark.filterwarnings("ignore::hetbp_gym.NoRouteWarning")

STILL = {"shadowing_db": 0, "fading": "none"}
MBPS, NEEDS = [6.5, 13, 19.5, 26, 39, 52, 58.5, 65], [4, 7, 9, 12, 16, 20, 21, 22]
MOVING = hb.Dynamics(hb.RandomWalk(0.04), device_failures=hb.Failures(60, 9), on_failure="drop")


def on_a_line(metres, flows=(), slots=10, **budget):
    places = np.column_stack([metres, np.zeros(len(metres))])
    network = budget_network(hb.LinkBudget(**budget), tuple("abcd"[: len(metres)]), places)
    return hb.Scenario(network, flows, slots=slots)


def rates_over_time(scenario):
    simulation, rates = start(scenario, "reference"), []
    for slot in range(scenario.slots):
        simulation.run_to(slot * PHASES)
        rates.append(hb.SlotState(simulation).rate)
    return np.array(rates)


def test_path_loss_noise_and_rates_are_those_worked_out_on_paper():
    budget = hb.LinkBudget()
    five, _, low = budget.bands
    # 20 log 10 + 20 log 5180 − 27.55; at 30 m, 9.542 more; at 300 m, 35 more again.
    assert budget.path_loss_db(five, [10, 30, 300]) == pytest.approx(
        [66.737, 76.279, 111.279], abs=1e-3
    )
    assert (five.noise_dbm, low.noise_dbm) == pytest.approx((-90.990, -100.990), abs=1e-3)
    assert [*map(budget.reach_m, budget.bands)] == pytest.approx([160, 250, 850], rel=0.02)
    # At 100 m: 20 − 94.580 + 90.990 = 16.41 dB. Less the margin, that is 19.5 Mbit/s, and so
    # 195,000 bits in a slot, or 121 packets of 1,600.
    assert on_a_line([0, 100], bands="5GHz", **STILL).network.links() == [
        hb.Link("a", "b", "5GHz", 121)
    ]


@pytest.mark.parametrize(("rival", "failed"), [(270, 1), (290, 0)])
def test_a_transmission_fails_just_below_its_threshold_and_its_packets_stay(rival, failed):
    # b hears a at 16.41 dB and needs 9. From 170 m, c arrives at 8.35 dB, which leaves 7.47;
    # from 190 m at 6.65 dB, which leaves 8.91; so the second case sends fewer, which needs 7.
    flows = [hb.Flow("a", "b", arrivals=[121 if failed else 81]), hb.Flow("c", "d", arrivals=[1])]
    scenario = on_a_line([0, 100, rival, rival + 10], flows, 1, bands="5GHz", **STILL)
    result = hb.simulate(scenario)
    assert (result.failed_transmissions, result.failed_packets) == (failed, 121 * failed)
    assert (result.in_network, result.dropped) == (121 * failed, 0)
    assert hb.simulate(scenario.replace(slots=2)).in_network == 0


def plain_snr_db(network, layer):
    """(N, N), but for shadowing."""
    band = network.radio.bands[layer]
    metres = np.linalg.norm(network.positions[:, None] - network.positions, axis=2).clip(1)
    loss = 20 * np.log10(metres) + 20 * np.log10(band.frequency_mhz) - 27.55
    loss += np.where(metres > 30, 15 * np.log10(metres / 30), 0)
    return 20 - loss - (-174 + 10 * np.log10(band.bandwidth_mhz * 1e6) + 10)


@pytest.mark.parametrize("policy", ["reference", "aggregation", "sp-only"])
def test_links_conflicts_and_failures_equal_a_numpy_oracle(policy):
    radio = hb.LinkBudget(fading="none", carrier_sense_db=22 + 15 * (policy == "aggregation"))
    scenario = hb.random_scenario(25, "bursty", 1, slots=40, radio=radio)
    network, everyone = scenario.network, np.indices((25, 25)).reshape(2, -1)
    shadowed = network.radio.pair_snr_db(radio.bands[0], network.positions, *everyone)
    shadow = shadowed.reshape(25, 25) - plain_snr_db(network, 0)
    np.testing.assert_allclose(shadow, shadow.T, atol=1e-9)
    assert stats.kstest(shadow[np.triu_indices(25, 1)], stats.norm(0, 4).cdf).pvalue > 0.01
    snr = np.array([plain_snr_db(network, layer) + shadow for layer in range(3)])
    packets = np.floor(np.outer([1, 1, 0.1], MBPS) * 1e4 / 1600 + 1e-9)
    rate = np.array(
        [(own * (db[..., None] - 5 >= NEEDS)).max(2) for own, db in zip(packets, snr, strict=True)]
    )
    rate *= 1 - np.eye(25)
    given = np.zeros_like(rate)
    given[network.link_modality, network.link_source, network.link_target] = network.link_rate
    np.testing.assert_array_equal(given, rate)
    nearby = start(scenario, "reference").graph.nearby.toarray()
    np.testing.assert_array_equal(nearby[1::3, 1::3], snr[1] >= radio.carrier_sense_db)

    simulation, failed, carried = start(scenario, policy), np.zeros(3), np.zeros(3)
    graph, offers = simulation.graph, simulation.state.offers
    for slot in range(scenario.slots):
        simulation.run_to(slot * PHASES + TRANSMIT)
        sending = []
        for offer in np.flatnonzero(offers.scheduled[: offers.size[0]]):
            link, left = offers.link[offer], offers.packets[offer]
            ends = graph.link_source[link], graph.link_target[link]
            for layer in range(3) if policy == "aggregation" else [graph.link_layer[link]]:
                sending.append((layer, *ends, min(left, rate[layer, *ends])))
                left -= sending[-1][-1]
        sending = [each for each in sending if each[-1]]
        for layer, a, b, count in sending:
            others = sum(10 ** (snr[m, c, b] / 10) for m, c, *_ in sending if m == layer and c != a)
            sinr = snr[layer, a, b] - 10 * np.log10(1 + others)
            fails = sinr < NEEDS[np.searchsorted(packets[layer], count)]
            failed[layer] += fails
            carried[layer] += count * (not fails)
    result = hb.simulate(scenario, policy)
    assert [*result.modality_failures.values()] == failed.tolist() and failed.sum() > 20
    assert [*result.modality_load.values()] == carried.tolist() and carried.sum() > 20


def fading_gains(**budget):
    """(slots, links), read off a table of schemes in steps of 0.75 dB."""
    steps = np.arange(64)
    band = hb.Band("fine", 2437, mcs=np.column_stack([steps + 1, 0.75 * steps - 20]).tolist())
    radio = hb.LinkBudget([band], 1, 125, shadowing_db=0, margin_db=0, **budget)
    places = np.random.default_rng(0).uniform(0, 0.5, (12, 2))  # all count as 1 m apart
    quiet = hb.Band(**{**vars(band), "power_dbm": 20 - radio.snr_db(band, 1) + 15})
    radio = hb.LinkBudget(**{**vars(radio), "bands": [quiet]})
    network = budget_network(radio, tuple(map(str, range(12))), places)
    rates = rates_over_time(hb.Scenario(network, [], slots=1500))
    return 10 ** ((0.75 * rates - 20 - 15) / 10)  # the upper end of each step


@pytest.mark.parametrize(("kind", "k"), [("rayleigh", 0), ("rician", 10**0.6)])
def test_fading_has_its_distribution_and_the_bessel_autocorrelation(kind, k):
    gains = fading_gains(fading=kind, speed_mps=3)
    levels = np.unique(gains)
    found = [(gains <= level).mean() for level in levels]
    exact = stats.rice.cdf(np.sqrt(levels * 2 * (k + 1)), math.sqrt(2 * k))
    assert np.abs(found - exact).max() < 0.015
    # With 16 sinusoids, the power's correlation lies up to 1/15 below that of infinitely many.
    centred = gains - gains.mean()
    for lag in (2, 5, 10, 16, 25, 36, 60):
        j0 = special.j0(2 * np.pi * 3 * 2437e6 / 3e8 * lag * 1e-3)
        of_power = (j0**2 + 2 * k * j0) / (1 + 2 * k)  # so the Rician case shows J₀'s sign
        assert (centred[lag:] * centred[:-lag]).mean() / centred.var() == pytest.approx(
            of_power, abs=0.08
        )
    assert abs(np.corrcoef(gains.T)[np.triu_indices(gains.shape[1], 1)].mean()) < 0.01


def test_fading_depends_on_seed_link_and_slot_alone():
    scenario = hb.random_scenario(10, slots=30, radio=hb.LinkBudget())
    rates = rates_over_time(scenario)
    np.testing.assert_array_equal(rates, rates_over_time(scenario.replace(flows=[])))
    assert (rates != rates_over_time(scenario.replace(seed=1))).mean() > 0.3


def test_a_lossy_link_fails_at_its_probability_and_loses_no_packet():
    flows = [hb.Flow("a", "c", 0.5)]
    losses = [hb.Loss(0.9), hb.Loss(0, modality="radio"), hb.Loss(0.3, "b", "c")]
    simulation = start(line_scenario([9, 9], flows, slots=4000, loss=losses), "sp-only")
    simulation.run_to(simulation.end)
    result, tries = simulation.result(), simulation.state.activity.slots[2]
    assert result.failed_transmissions / tries == pytest.approx(0.3, abs=0.03)
    assert result.dropped == 0 and result.in_network < 9
    assert hb.simulate(line_scenario([9, 9], flows, loss=1.0)).delivered == 0


def by_distance(state):
    return state.rng.poisson(20 * np.exp(-state.network.link_length))


def test_a_channel_function_gives_the_rates_on_a_moving_network_and_is_saved_as_them(tmp_path):
    def own(state):
        return np.round(10 * state.network.link_length) + state.slot

    scenario = hb.random_scenario(12, slots=40, dynamics=MOVING, channel=own)
    simulation = start(scenario, "reference")
    for slot in range(40):
        simulation.run_to(slot * PHASES)
        lengths = simulation.graph.network.link_length
        np.testing.assert_array_equal(hb.SlotState(simulation).rate, np.round(10 * lengths) + slot)
    scenario = scenario.replace(channel=by_distance)
    scenario.save(tmp_path / "s.json")
    assert hb.simulate(hb.load_scenario(tmp_path / "s.json")) == hb.simulate(scenario)


def test_a_channel_with_memory_gives_one_episode_and_stands_in_for_fading():
    calls = []

    def tiring(state):
        calls.append(state.slot)
        return state.network.link_rate * 0.99 ** len(calls)

    scenario = on_a_line([0, 60], [hb.Flow("a", "b", 300)], 60, bands="5GHz").replace(
        channel=tiring
    )
    result = hb.simulate(scenario)
    assert result.goodput == hb.simulate(scenario, trace=True).goodput
    assert hb.bounds(scenario).goodput >= result.goodput and calls == [*range(60)]
    assert result.failed_transmissions == 0


COSTLY = hb.ControlCost(queue_delay=2, lgs_rounds=2, round_airtime=0.05, bias="exchanged")
EVERYTHING = {"loss": 0.2, "control_cost": COSTLY, "trace": True, "buffer": 90, "slots": 50}
RADIO = {
    **EVERYTHING,
    "radio": hb.LinkBudget(),
    "dynamics": {"mobility": {"kind": "random-walk", "speed": 5}},
}


@pytest.mark.parametrize(
    "name", [*(n for n in hb.policy_names() if "UHF" not in n), *hetbp_agents.SHIPPED]
)
def test_every_policy_conserves_packets_and_its_trace_gives_its_result(name):
    policy = hetbp_agents.load(name) if name in hetbp_agents.SHIPPED else name
    for settings in (RADIO, {**EVERYTHING, "dynamics": MOVING}):
        if hb.get_policy(policy).sinr_test != "none":  # a test has no rounds
            settings = settings | {"control_cost": hb.ControlCost(queue_delay=2, bias="exchanged")}
        scenario = hb.random_scenario(9, seed=3, **settings)
        result = hb.simulate(scenario, policy)
        hops = result.trace_table()
        packets = hops.groupby("packet").last()
        assert result.failed_transmissions > 0 and len(packets) == result.injected
        counts = {
            "delivered": result.delivered,
            "dropped": result.dropped,
            "in network": result.in_network,
        }
        assert packets["fate"].value_counts().to_dict() == counts
        assert hops["hop"].count() == sum(result.modality_load.values())
        delays = packets["delay"].astype(float)
        assert delays.fillna(50).groupby(packets["flow"]).mean().mean() == pytest.approx(
            result.delay
        )
        np.testing.assert_array_equal(
            np.bincount(delays.dropna().astype(int), minlength=51), result.delay_counts
        )
        for flow, jitter in delays.groupby(packets["flow"]).std(ddof=0).dropna().items():
            assert result.flows[flow].jitter == pytest.approx(jitter, abs=1e-6)


@pytest.mark.parametrize("policy", ["link-sharing", "siloed", "umw"])
@pytest.mark.parametrize("seed", range(3))
def test_each_traced_hop_is_a_link_that_sent_in_that_slot(policy, seed):
    scenario = general_scenario(seed, slots=30).replace(trace=True)
    simulation, sent = start(scenario, policy), set()
    for slot in range(30):
        simulation.run_to((slot + 1) * PHASES)
        active = np.flatnonzero(simulation.state.activity.last_slot == slot)
        sent |= {(slot, simulation.graph.link_name(link)) for link in active}
    hops = simulation.result().trace_table().dropna(subset="hop")
    assert {(h.slot, f"{h.source} → {h.target} ({h.modality})") for h in hops.itertuples()} == sent
    assert (hops.groupby("packet")["slot"].diff().dropna() > 0).all()
    assert simulation.result().delay == hb.simulate(scenario.replace(trace=False), policy).delay


def test_all_of_it_is_stored_and_works_on_every_face(tmp_path):
    scenario = hb.random_scenario(9, seed=3, **RADIO)
    scenario.save(tmp_path / "s.json")
    assert hb.load_scenario(tmp_path / "s.json") == scenario
    assert hb.from_networkx(hb.to_networkx(scenario)) == scenario.network
    expected = hb.simulate(scenario)
    assert expected.delay_ms == 10 * expected.delay
    assert expected.goodput_mbps == pytest.approx(expected.delivered * 1600 / 0.5 / 1e6)
    for view in ("padded", "graph", "compact"):
        env = gym.make("HetMuNet-v0", num_devices=9, view=view, **RADIO).unwrapped
        assert env.reset(seed=3)[0] in env.observation_space
        finish(env)
        assert env.result() == expected
    agents = hb.parallel_env(scenario=scenario)
    agents.reset()
    while agents.agents:
        agents.step({name: np.zeros(agents.action_space(name).shape) for name in agents.agents})
    assert agents.result() == expected
    vector = gym.make_vec("HetMuNet-v0", 2, num_devices=9, channel=by_distance, **EVERYTHING)
    vector.reset(seed=0)
    assert sum(vector.step(np.zeros(vector.action_space.shape))[3].sum() for _ in range(55)) == 2
    viewer = make_for(scenario, render_mode="rgb_array")
    viewer.reset()
    assert viewer.render().std() > 0
    halfway = start(scenario, "reference")
    halfway.run_to(25 * PHASES + 2)
    halfway = pickle.loads(pickle.dumps(halfway))
    halfway.run_to(halfway.end)
    assert halfway.result() == expected


def test_the_command_line_imports_positions_under_a_budget_and_writes_a_trace(hetbp, tmp_path):
    (tmp_path / "sites.csv").write_text("id,x,y\n=a,0,0\nb,100,0\nc,200,0\n")
    assert "reaches 163 m" in hetbp(
        "import sites.csv --radio 5GHz --load 0.2 --slots 50 --out s.json"
    )
    result = json.loads(hetbp("run s.json --json --trace t.csv"))
    table = pd.read_csv(tmp_path / "t.csv")
    assert table["packet"].nunique() == result["injected"] and "=a" not in set(table["source"])
    assert "delay_ms" in hetbp("run -n 8 --slots 9 --radio all")
    with pytest.raises(SystemExit, match="--range has no effect beside --radio"):
        hetbp("import sites.csv --radio all --range 50")
    (tmp_path / "sites.csv").write_text("id,x,y\na,0,0\nb,100000,0\n")
    with pytest.raises(SystemExit, match=r"gives no link.*100,000 m apart.*in metres"):
        hetbp("import sites.csv --radio all")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (
            {"radio": {"bands": [{"name": "a", "frequency_mhz": 2.4}]}},
            "frequency_mhz.*5 GHz is 5000",
        ),
        (
            {"radio": {"bands": [{"name": "a", "frequency_mhz": 900, "power_dbm": 100}]}},
            "100 mW is 20",
        ),
        ({"radio": {"slot_ms": 0.01}}, "slot_ms.*0.01 s is 10"),
        ({"radio": {"carrier_sense_db": -82}}, "not dBm"),
        (
            {"radio": {"bands": [{"name": "a", "frequency_mhz": 900, "mcs": [(6.5, -82)]}]}},
            "not dBm.*noise of -91 dBm",
        ),
        ({"radio": {"packet_bytes": 1e5}}, "carries 0 packets.*packet_bytes"),
        ({"radio": {"side_m": 1e6}}, "no connected layout.*lower side_m"),
        ({"radio": {"bands": "6GHz"}}, "unknown band '6GHz'"),
        ({"radio": {}, "ranges": (1, 2, 3)}, "ranges has no effect beside radio"),
        ({"loss": [0.1, 0.2, 0]}, "one probability, or a list such as"),
        ({"loss": hb.Loss(0.1, "0", "0")}, "matches no link"),
        ({"control_cost": {"lgs_rounds": 5, "round_airtime": 0.2}}, "leaves no time"),
        ({"loss": 10}, "probability must be at most 1"),
        ({"loss": [{"probability": 0.1, "source": "x"}]}, "unknown device 'x'"),
        ({"control_cost": {"round_airtime": 5}}, "share of the slot"),
        ({"channel": lambda state: [1, 2]}, r"rates in slot 0 must have shape"),
        ({"channel": lambda state: -state.network.link_rate}, "must not be negative"),
    ],
)
def test_a_wrong_setting_is_named_with_its_mend(settings, message):
    with pytest.raises(ValueError, match=message):
        hb.simulate(hb.random_scenario(6, slots=3, **settings))
