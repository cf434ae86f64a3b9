"""The rivals, each against a plain statement of its rule."""

from collections import Counter, defaultdict, deque
from itertools import pairwise

import networkx as nx
import numpy as np
import pytest

import hetbp_gym as hb
from hetbp_gym.policies import ants, wcett
from hetbp_gym.policies.registry import start
from hetbp_gym.sim.data.layout import PHASES, ROUTE, SCHEDULE, SWITCH, TRANSMIT
from support import general_scenario, line_scenario

pytestmark = pytest.mark.filterwarnings("ignore::hetbp_gym.NoRouteWarning")

SCENARIO = hb.random_scenario(14, seed=2, slots=60)


def at(simulation, slot, phase):
    simulation.run_to(slot * PHASES + phase)
    return hb.SlotState(simulation)


def scheduled(simulation):
    offers = simulation.state.offers
    return offers.link[: offers.size[0]][offers.scheduled[: offers.size[0]]].astype(int)


def multigraph(graph, weights):
    whole = nx.MultiDiGraph()
    for link, weight in enumerate(weights):
        whole.add_edge(graph.link_source[link], graph.link_target[link], link, weight=weight)
    return whole


def test_edr_is_the_mean_rate_times_the_hops():
    state = at(start(SCENARIO, hb.Policy(bias=hb.Rule("edr", scale=2))), 0, 1)
    hops = nx.shortest_path_length(
        multigraph(state.graph, state.rate), target=state.destinations[0]
    )
    expected = [2 * state.graph.mean_rate * hops[device] for device in range(14)]
    np.testing.assert_allclose(state.bias[:, :, 0].min(axis=1), expected, rtol=0.03)


@pytest.mark.parametrize("sharing", [False, True])
@pytest.mark.parametrize(
    "rule",
    [hb.Rule("expq", growth=1.01), hb.Rule("hol", weight=1), hb.Rule("sjb", weight=1)],
    ids=str,
)
def test_an_age_measure_stands_for_the_queue_and_is_split_by_its_shares(rule, sharing):
    scenario = SCENARIO.replace(trace=True, loss=0.1)
    simulation, seen = start(scenario, hb.Policy(backlog=rule, sharing=sharing)), []
    for slot in range(scenario.slots):
        state = at(simulation, slot, ROUTE)
        seen.append((state.backlog, state.biased_backlog - state.bias))
    table = simulation.result().trace_table()
    table["commodity"] = scenario.flow_commodity[table["flow"]]
    born, moves = table.drop_duplicates("packet"), table.dropna(subset="hop")
    fifos, g = defaultdict(deque), defaultdict(float)
    for slot, (backlog, measured) in enumerate(seen):
        last = moves[moves["slot"] == slot - 1]
        sent = Counter(zip(last["source"].astype(int), last["commodity"], strict=True))
        new = born[born["birth"] == slot]
        came = Counter(zip(scenario.flow_source[new["flow"]], new["commodity"], strict=True))
        came += Counter(zip(last["target"].astype(int), last["commodity"], strict=True))
        for queue in np.ndindex(backlog[:, 0].shape):
            if queue[0] == scenario.destinations[queue[1]]:
                continue
            fifo = fifos[queue]
            g[queue] = 1.01 * g[queue] * (1 - sent[queue] / max(len(fifo), 1)) + came[queue]
            for _ in range(sent[queue]):
                fifo.popleft()
            fifo.extend([slot] * came[queue])
            waits = [slot + 1 - since for since in fifo]
            whole = {"expq": g[queue], "hol": max(waits, default=0), "sjb": sum(waits)}[rule.name]
            shares = backlog[queue[0], :, queue[1]] / max(len(fifo), 1)
            np.testing.assert_allclose(measured[queue[0], :, queue[1]], whole * shares, atol=1e-6)


def test_ant_bp_forwards_by_the_net_counts_of_a_rehearsal():
    scenario = hb.random_scenario(8, seed=1)
    graph = start(scenario, "reference").graph
    rehearsal = ants.rehearsal_of(scenario, graph, 1.0)
    assert rehearsal.seed != scenario.seed and not any(flow.bursty for flow in rehearsal.flows)
    hops = hb.simulate(rehearsal, trace=True).trace_table().dropna(subset="hop")
    counts, shares = np.zeros((8, 8, len(scenario.destinations))), ants.trails(scenario, graph, 1.0)
    ends = hops["source"].astype(int), hops["target"].astype(int)
    np.add.at(counts, (*ends, scenario.flow_commodity[hops["flow"]]), 1)
    net, found = (counts - counts.transpose(1, 0, 2)).clip(0), np.zeros(counts.shape)
    np.add.at(found, (graph.link_source, graph.link_target), shares.toarray())
    on_a_trail = net.any(axis=1, keepdims=True)
    np.testing.assert_allclose(found * on_a_trail, net)
    assert (net > 0).sum() > on_a_trail.sum()


@pytest.mark.parametrize("beta", [0, 0.5, 1])
@pytest.mark.parametrize("seed", range(4))
def test_wcett_takes_the_best_of_all_paths(seed, beta):
    scenario = hb.random_scenario(6, seed=seed, num_flows=1, density=1.2)
    graph = start(scenario, "reference").graph
    times = 1 / graph.long_term_rate

    def cost(links):
        on_each = np.bincount(graph.link_layer[links], times[links])
        return (1 - beta) * on_each.sum() + beta * on_each.max()

    ends = scenario.flow_source[0], scenario.flow_target[0]
    paths = nx.all_simple_edge_paths(multigraph(graph, times), *ends)
    shares = wcett.least_wcett(scenario, graph, beta).toarray()[:, 0]
    assert cost(np.flatnonzero(shares > 1)) == pytest.approx(
        min(cost([e[2] for e in p]) for p in paths)
    )


def test_umw_equals_a_plain_model_of_counters_paths_and_priorities():
    simulation = start(SCENARIO, hb.Policy(routing=hb.Rule("umw", scale=5)))
    graph, ledger, injected = simulation.graph, simulation.state.ledger, 0
    counter, waiting, moving, delays = np.zeros(graph.num_links), defaultdict(list), [], []
    for slot in range(SCENARIO.slots):
        state = at(simulation, slot, SCHEDULE)
        for flow, count in enumerate(ledger.injected - injected):
            whole = multigraph(graph, counter + 5 * graph.mean_rate / graph.long_term_rate)
            devices = nx.dijkstra_path(
                whole, SCENARIO.flow_source[flow], SCENARIO.flow_target[flow]
            )
            path = [
                min(whole[a][b], key=lambda e: whole[a][b][e]["weight"])
                for a, b in pairwise(devices)
            ]
            counter[path] += count
            moving += [(0, slot, path)] * count
        for packet in moving:
            waiting[packet[2][packet[0]]].append(packet)
        injected, moving = ledger.injected.copy(), []
        held = np.array([len(waiting[link]) for link in range(graph.num_links)])
        np.testing.assert_array_equal(state.forwarded, held)
        np.testing.assert_allclose(state.weight, counter.clip(1) * state.rate * (held > 0))
        for link, rate in ((link, state.rate[link]) for link in state.lgs(state.weight)):
            counter[link] = max(counter[link] - rate, 0)
            waiting[link].sort(key=lambda packet: packet[0])
            for made, born, path in waiting[link][:rate]:
                if made + 1 == len(path):
                    delays.append(slot + 1 - born)
                else:
                    moving.append((made + 1, born, path))
            del waiting[link][:rate]
    simulation.run_to(simulation.end)
    np.testing.assert_array_equal(
        simulation.result().delay_counts, np.bincount(delays, minlength=61)
    )


def test_luby_wins_with_the_chances_of_its_draws():
    # The links a → b, c → b and c → d: the middle one conflicts with both others.
    flows = [hb.Flow(*ends, 50) for ends in ("ab", "cb", "cd")]
    scenario = line_scenario([1, 1, 1], flows, slots=3000)

    def shares(routing, **parameters):
        policy = hb.Policy(routing=routing, scheduler=hb.Rule("luby", **parameters))
        return [flow.goodput for flow in hb.simulate(scenario, policy).flows]

    def weighing(*weights):
        return lambda state: (
            [0, -1, -1, 0, 1, -1],
            [min(state.backlog[0].sum(), 1), 0, 0, 1, 1, 0],
            [weights[0], 0, 0, *weights[1:], 0],
        )

    assert shares(weighing(1, 5, 1), rounds=1, power=0) == pytest.approx(
        [1 / 2, 1 / 3, 1 / 2], abs=0.03
    )
    assert shares(weighing(1, 5, 1), rounds=2, power=0) == pytest.approx(
        [2 / 3, 1 / 3, 2 / 3], abs=0.03
    )
    # U(0, 2) beats two of U(0, 1) with the chance 1/2 + 1/2 · 1/3.
    assert shares(weighing(1, 2, 1), rounds=2, power=1) == pytest.approx(
        [1 / 3, 2 / 3, 1 / 3], abs=0.03
    )


def test_sparsification_schedules_among_the_heavier_links_and_saves_messages():
    policy = hb.Policy(scheduler=hb.Rule("sparsified", quantile=0.7))
    simulation = start(SCENARIO, policy)
    for slot in range(30):
        state = at(simulation, slot, ROUTE)
        positive = np.sort(state.weight[state.weight > 0])
        expected = state.lgs(state.weight * (state.weight >= positive[int(0.7 * len(positive))]))
        at(simulation, slot, TRANSMIT)
        np.testing.assert_array_equal(scheduled(simulation), expected)
    sparse, dense = (hb.simulate(SCENARIO, each, signalling=True) for each in (policy, "reference"))
    assert 0 < sparse.signalling.lgs_rivals < dense.signalling.lgs_rivals / 3


def test_drift_plus_penalty_equals_the_same_rule_written_by_a_user():
    scenario = hb.random_scenario(14, "streaming", 2, rate=15, slots=80)

    def admit(state):
        backlog = state.backlog.sum(axis=1)[scenario.flow_source, scenario.flow_commodity]
        with np.errstate(divide="ignore"):
            return (10 * state.graph.mean_rate**2 / backlog - 1).clip(0)

    result = hb.simulate(scenario, hb.Policy(admission=hb.Rule("drift-plus-penalty", v=10)))
    assert result == hb.simulate(scenario, hb.Policy(admission=admit)) and result.dropped > 500


def test_small_commodities_can_have_weights_of_their_own():
    def two(state):
        return np.stack([state.edge_weights, np.ones(state.graph.num_links)])

    state = at(start(SCENARIO, hb.Policy(bias=two)), 0, SWITCH)
    assert state.is_small[SCENARIO.flow_commodity].tolist() == [
        not f.bursty for f in SCENARIO.flows
    ]
    large, small = map(state.distances, two(state))
    np.testing.assert_array_equal(state.bias, np.where(state.is_small, small, large))


def test_fairness_is_worked_out_on_paper():
    flows = [hb.Flow("a", "b", arrivals=[4]), hb.Flow("d", "c", arrivals=[16])]
    result = hb.simulate(line_scenario([4, 0, 2], flows, slots=2))
    # The ratios are 1 and 1/4; the second flow has 2 packets of delay 1, and 14 that count as 2.
    assert result.fairness == pytest.approx(1.25**2 / (2 * 1.0625))
    assert (result.worst_tenth_delivery_ratio, result.worst_tenth_delay) == (0.25, 30 / 16)


@pytest.mark.parametrize("seed", range(4))
def test_stages_combine(seed):
    scenario = general_scenario(seed, slots=40).replace(buffer=40)
    for policy in (
        hb.Policy("edr", "no-switching", None, "luby", None, "sjb", "drift-plus-penalty", True),
        hb.Policy(routing="umw", scheduler="sparsified", layers=hb.Pooled()),
    ):
        simulation = start(scenario, policy)
        simulation.run_to(simulation.end)
        queues = simulation.state.queues
        assert queues.backlog.sum() + queues.link_backlog.sum() == simulation.result().in_network


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: hb.Rule("expq", grow=2), "Did you mean 'growth'"),
        (lambda: hb.Rule("luby", rounds=0), "rounds of luby must be at least 1"),
        (lambda: hb.Policy(bias=hb.Rule("luby")), "unknown bias stage 'luby'"),
        (lambda: hb.Policy(routing="umw", backlog="hol"), "no backlog to measure"),
        (lambda: hb.Policy(routing="wcett", sharing=True), "sharing goes with"),
        (lambda: hb.simulate(SCENARIO, hb.Policy(admission=lambda s: [1])), "must have shape"),
    ],
)
def test_a_wrong_rule_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
