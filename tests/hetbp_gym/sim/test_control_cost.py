"""Late queues, rounds that cost airtime, and a bias that spreads; each against its rule."""

from dataclasses import replace

import numpy as np
import pytest

import hetbp_agents
import hetbp_gym as hb
from hetbp_gym.policies.running import start
from hetbp_gym.sim.data.layout import PHASES, ROUTE, SCHEDULE, TRANSMIT
from support import line_scenario, make_for, zeros

SCENARIO = hb.random_scenario(20, seed=2, slots=45)


def costing(scenario=SCENARIO, **cost):
    return scenario.replace(control_cost=hb.ControlCost(**cost))


@pytest.mark.parametrize("cost", [{}, {"lgs_rounds": 1000}, {"bias": "exchanged"}])
def test_a_cost_that_never_binds_changes_no_packet(cost):
    for policy in ("reference", "siloed", hetbp_agents.load("generalist")):
        assert hb.simulate(costing(**cost), policy) == hb.simulate(SCENARIO, policy)


@pytest.mark.parametrize("delay", [1, 4])
def test_links_weigh_their_own_queue_against_their_neighbours_late_one(delay):
    simulation, past = start(costing(queue_delay=delay), "reference"), []
    graph = simulation.graph
    view = hb.StageView("scheduler", ["receiver_backlog"])
    for slot in range(SCENARIO.slots):
        simulation.run_to(slot * PHASES + ROUTE)
        state = hb.SlotState(simulation)
        past.append(state.backlog.reshape(60, -1))
        own, bias = past[-1], state.bias.reshape(60, -1)
        heard = past[slot - delay] if slot >= delay else 0 * own
        pressure = (own + bias)[graph.link_sender] - (heard + bias)[graph.link_receiver]
        np.testing.assert_allclose(state.pressure, pressure)
        pressure[own[graph.link_sender] == 0] = 0
        offer = np.minimum(own[graph.link_sender, pressure.argmax(axis=1)], state.rate)
        np.testing.assert_allclose(state.weight, offer * pressure.max(axis=1).clip(0))
        rows = view(state)
        seen = np.log1p(heard[rows.ends[1], rows.commodity] / graph.mean_rate)
        np.testing.assert_allclose(rows.x[:, 0], seen, atol=2e-3)


def in_rounds(graph, weights, most):
    conflicts, undecided = graph.conflict_graph().toarray(), set(np.flatnonzero(weights > 0))
    chosen, rounds = set(), 0
    while undecided and rounds < most:
        rank = {link: (weights[link], -link) for link in undecided}
        winners = {
            a for a in undecided if all(rank[a] > rank[b] for b in undecided if conflicts[a, b])
        }
        undecided -= winners | set(np.flatnonzero(conflicts[sorted(winners)].any(axis=0)))
        chosen, rounds = chosen | winners, rounds + 1
    return chosen, rounds


@pytest.mark.parametrize("most", [1, 2, None])
def test_lgs_stops_after_its_rounds_and_each_takes_its_airtime(most):
    simulation = start(costing(lgs_rounds=most, round_airtime=0.1), "reference")
    offers, low, high = simulation.state.offers, 0, 0
    for slot in range(SCENARIO.slots):
        simulation.run_to(slot * PHASES + SCHEDULE)
        state = hb.SlotState(simulation)
        expected, rounds = in_rounds(state.graph, state.weight, most or 99)
        room, offer = (state.rate * (1 - 0.1 * rounds))[[*expected]], state.offer[[*expected]]
        low, high = (np.minimum(offer, each(room)).sum() for each in (np.floor, np.ceil))
        before = simulation.state.ledger.carried.sum()
        simulation.run_to(slot * PHASES + TRANSMIT + 1)
        size = offers.size[0]
        assert set(offers.link[:size][offers.scheduled[:size]]) == expected
        assert low <= simulation.state.ledger.carried.sum() - before <= high


def test_airtime_takes_its_share_of_a_saturated_link_on_average():
    scenario = line_scenario([3], [hb.Flow("a", "b", 9)], slots=3000)
    assert hb.simulate(costing(scenario, round_airtime=0.25)).goodput == pytest.approx(
        2.25, abs=0.03
    )


def test_news_of_a_lost_link_spreads_by_one_hop_in_a_slot_and_settles_on_the_shortest_paths():
    outage = hb.Dynamics(outages=[hb.Outage(3, 999, "5GHz", devices=list(map(str, range(10))))])
    scenario = SCENARIO.replace(dynamics=outage, slots=120)
    simulation, changes = start(costing(scenario, bias="exchanged"), "reference"), 0
    for slot in range(3, 119):
        simulation.run_to(slot * PHASES + 1)
        state = hb.SlotState(simulation)
        graph, before, weights = state.graph, state.bias, state.edge_weights
        expected = np.full(before.shape, np.inf)
        through = before[graph.link_target, graph.link_layer] + weights[:, None]
        np.minimum.at(expected, (graph.link_source, graph.link_layer), through)
        expected[state.destinations, :, np.arange(before.shape[2])] = 0
        with np.errstate(divide="ignore"):
            switched = expected + 1 / graph.virtual_rate.reshape(20, 3, 1)
        expected = np.minimum(expected, switched.min(axis=1, keepdims=True))
        simulation.run_to((slot + 1) * PHASES)
        np.testing.assert_allclose(hb.SlotState(simulation).bias, expected)
        changes += not np.array_equal(expected, before)
    state = hb.SlotState(simulation)
    assert changes > 2
    np.testing.assert_allclose(state.bias, state.distances(state.edge_weights))


def test_a_trained_stage_acts_alike_as_a_function_under_late_queues():
    agent = hetbp_agents.load("gcn-lgs")
    wrapped = replace(agent, scheduler=lambda state: agent.scheduler(state))
    scenario = costing(queue_delay=3, lgs_rounds=2, round_airtime=0.1)
    assert hb.simulate(scenario, wrapped) == hb.simulate(scenario, agent)


def test_the_padded_view_shows_a_link_its_receivers_late_backlog():
    column = list(hb.LINK_FEATURES).index("receiver_backlog")
    shown = []
    for delay in (0, 1, 30):
        env = make_for(costing(queue_delay=delay))
        env.reset()
        shown.append([env.step(zeros(env))[0]["links"][:, column] for _ in range(20)])
    assert np.any(shown[0]) and np.any(shown[1]) and not np.any(shown[2])
