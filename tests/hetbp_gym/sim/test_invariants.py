"""What holds in every slot, whatever the actions; and cases worked out on paper."""

from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import hetbp_gym as hb
import oracle
from hetbp_gym.compiling import pool_of
from hetbp_gym.features.stage_specs import STAGES
from hetbp_gym.sim.channel.fading import noise_quantiles
from support import general_scenario, line_scenario, make_for, random_actions

pytestmark = pytest.mark.filterwarnings("ignore::hetbp_gym.NoRouteWarning")


def whereabouts(simulation):
    """Packets by (device, commodity, flow, arrival slot), from a walk of the physical FIFOs."""
    queues, pool = simulation.state.queues, pool_of(simulation.handle)
    places = Counter()
    for queue in np.flatnonzero(queues.head):
        run = queues.head[queue]
        while run:
            run, packets, flow, born, _ = pool[run].item()
            places[*divmod(queue, queues.backlog.shape[1]), flow, born] += packets
    return places


@given(st.integers(0, 10**6), st.sets(st.sampled_from(STAGES)))
def test_every_slot_is_legal(seed, controls):
    scenario = general_scenario(seed).replace(bias_period=4)
    network, conflicts = scenario.network, oracle.Oracle(scenario).conflict_graph()
    env = make_for(scenario, control=controls | {"scheduler"}).unwrapped
    env.reset()
    simulation, act = env._batch.episode(0).simulation, random_actions(seed)
    for slot in range(scenario.slots):
        before, rate = whereabouts(simulation), env.slot_state().rate
        env.step(act(env))
        state, result, after = env.slot_state(), env.result(), whereabouts(simulation)

        assert result.injected == result.delivered + after.total()
        physical = np.zeros_like(state.arrivals)
        for place, packets in after.items():
            physical[place[:2]] += packets
        np.testing.assert_array_equal(state.backlog.sum(axis=1) + state.arrivals, physical)
        assert state.backlog.min() >= 0

        sent = np.flatnonzero(simulation.state.activity.last_slot == slot)
        assert conflicts.subgraph(sent).number_of_edges() == 0
        hops = [(network.link_source[link], network.link_target[link]) for link in sent]
        for (device, *batch), packets in after.items():
            senders = {device} | {source for source, target in hops if target == device}
            if batch[-1] < slot:  # it was here before, or one scheduled link away
                assert packets <= sum(before[sender, *batch] for sender in senders)
            else:
                assert scenario.flow_source[batch[1]] in senders
        left = Counter()
        for (device, *_), packets in (before - after).items():
            left[device] += packets
        for device, packets in left.items():
            assert packets <= rate[sent][network.link_source[sent] == device].sum()


def burst(source, target, packets, scenario):
    """`scenario` with a seed for which exactly `packets` arrive in slot 0 and none later."""
    scenario = scenario.replace(flows=[hb.Flow(source, target, packets, stop=1)])
    candidates = (scenario.replace(seed=seed) for seed in range(200))
    return next(each for each in candidates if hb.simulate(each).injected == packets)


def test_line_worked_out_on_paper():
    # a -2- b -2- c has δ = 2, so B = (4, 2, 0), and the two links share b. Five packets start at a.
    #   slot  q_a q_b  weight ab  weight bc  sent
    #     0    5   0    2·7 = 14      -      ab: 2
    #     1    3   2    2·3 = 6    2·4 = 8   bc: 2, delay 2
    #     2    3   0    2·5 = 10      -      ab: 2
    #     3    1   2    1·1 = 1    2·4 = 8   bc: 2, delay 4
    #     4    1   0    1·3 = 3       -      ab: 1
    #     5    0   1       -       1·3 = 3   bc: 1, delay 6
    result = hb.simulate(burst("a", "c", 5, line_scenario([2, 2], [], slots=8)))
    assert result.delay_counts.tolist() == [0, 0, 2, 0, 2, 0, 1, 0, 0]
    assert result.backlog.tolist() == [5, 3, 3, 1, 1, 0, 0, 0]
    assert (result.delay, result.goodput, result.delay_p50) == (18 / 5, 5 / 8, 4)
    assert result.modality_load == {"radio": 10}
    assert np.isnan(result.streaming.delay)
    assert [result.delay_percentile(percent) for percent in (0, 40, 41, 100)] == [2, 2, 4, 6]
    assert result.flow_table()[["source", "delivered", "delay"]].values.tolist() == [["a", 5, 3.6]]


def test_undelivered_packets_count_as_the_whole_episode():
    result = hb.simulate(burst("a", "c", 5, line_scenario([2, 2], [], slots=3)))
    assert (result.delivered, result.in_network, result.delivery_ratio) == (2, 3, 0.4)
    assert (result.delay, result.delivered_delay) == ((2 * 2 + 3 * 3) / 5, 2)


@pytest.mark.parametrize(
    ("conflicts", "delays"), [([], [0, 3, 4, 0]), ([hb.SharedChain(("x", "y"))], [0, 3, 3, 1])]
)
def test_two_radios_worked_out_on_paper(conflicts, delays):
    # Seven packets join x (rate 3), which sends 3. In slot 1, one of the other 4 switches to y
    # (its cap is 1) and both radios send, unless they share a chain.
    network = hb.Network.from_links(
        [hb.Modality("x"), hb.Modality("y")],
        {"a": (0, 0), "b": (1, 0)},
        [("a", "b", "x", 3), ("a", "b", "y", 1)],
        conflicts,
    )
    scenario = burst("a", "b", 7, hb.Scenario(network, [], slots=3, fading_std=0))
    assert hb.simulate(scenario).delay_counts.tolist() == delays


def test_a_distance_equal_to_the_radius_conflicts():
    network = hb.Network.from_links(
        [hb.Modality("m", 0.3)],
        {"a": (-1, 0), "b": (0.1, 0), "c": (0.4, 0), "d": (2, 0)},
        [("a", "b", "m", 5, True), ("c", "d", "m", 5, True)],
    )
    flows = [hb.Flow("a", "b", 50), hb.Flow("c", "d", 50)]
    assert hb.simulate(hb.Scenario(network, flows, slots=10, fading_std=0)).goodput == 5


def record(scenario, name, **stages):
    rows = []

    def scheduler(state):
        rows.append(getattr(state, name))
        return state.lgs(state.weight)

    hb.simulate(scenario, hb.Policy(scheduler=scheduler, **stages))
    return np.array(rows)


def test_fading_is_rounded_clipped_normal_noise_and_independent():
    rates = record(line_scenario([20.3, 0.5], [], fading_std=2, slots=6000), "rate")
    edges = np.arange(14.5, 26)
    expected = np.diff(stats.norm.cdf([-np.inf, *edges, np.inf], 20.3, 2)) * len(rates)
    assert stats.chisquare(np.bincount(np.digitize(rates[:, 0], edges)), expected).pvalue > 0.001
    assert rates[:, 2].min() == 0
    lagged = np.corrcoef([rates[1:, 0], rates[1:, 1], rates[:-1, 0]])
    assert np.abs(lagged - np.eye(3)).max() < 0.05
    clipped = record(line_scenario([20], [], fading_std=30, slots=200), "rate")
    assert (clipped.min(), clipped.max()) == (11, 29)


@pytest.mark.parametrize("rate", [0.3, 12, 200])
def test_arrivals_are_poisson(rate):
    scenario = line_scenario([1000], [hb.Flow("a", "b", rate)], slots=4000)
    counts = record(scenario, "backlog")[:, 0, 0, 0]
    assert counts.mean() == pytest.approx(rate, abs=4 * np.sqrt(rate / 4000))
    assert counts.var() == pytest.approx(rate, rel=0.12)
    mode = int(rate)
    assert (counts <= mode).mean() == pytest.approx(stats.poisson.cdf(mode, rate), abs=0.03)


def test_policies_meet_the_same_packets_and_channel():
    scenario = hb.random_scenario(12, slots=40)
    np.testing.assert_array_equal(
        record(scenario, "rate"), record(scenario, "rate", routing="rate-weighted")
    )
    silent = hb.simulate(scenario, hb.Policy(scheduler=lambda state: []))
    assert silent.delivered == 0
    assert [f.injected for f in silent.flows] == [f.injected for f in hb.simulate(scenario).flows]


def test_the_noise_table_has_normal_tails():
    body, tails = noise_quantiles(1.0, 9.0)
    outermost = 2 / len(body)
    for level in (1, 3, 4, 4.5):
        chance = (np.abs(body[1:-1]) > level).sum() / len(body) + outermost * (
            np.abs(tails) > level
        ).mean()
        assert chance == pytest.approx(2 * stats.norm.sf(level), rel=0.1)
