"""The rivals, each against a plain statement of its rule."""

import json
import shutil
from collections import Counter, defaultdict, deque
from itertools import pairwise

import networkx as nx
import numpy as np
import pytest

import hetbp_gym as hb
from hetbp_gym.policies import ants, wcett
from hetbp_gym.policies.running import start
from hetbp_gym.sim.data.layout import PHASES, ROUTE, SCHEDULE, SWITCH, TRANSMIT
from hetbp_train import benchmark, evaluate, load_evaluation
from hetbp_train.evaluation.repeating import identity
from hetbp_train.evaluation.runs import Journal
from support import DATA, general_scenario, line_scenario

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


@pytest.mark.slow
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


@pytest.mark.parametrize("decay", [1, 0.99])
def test_ant_bp_forwards_by_the_net_trails_of_a_rehearsal_on_pressure_times_rate(decay):
    scenario = hb.random_scenario(8, seed=1)
    graph = start(scenario, "reference").graph
    rehearsal = ants.rehearsal_of(scenario, graph, 1.0)
    assert rehearsal.seed != scenario.seed and not any(flow.bursty for flow in rehearsal.flows)
    hops = hb.simulate(rehearsal, "rate-weighted", trace=True).trace_table().dropna(subset="hop")
    counts = np.zeros((8, 8, len(scenario.destinations)))
    ends = hops["source"].astype(int), hops["target"].astype(int)
    left = decay ** (rehearsal.slots - 1 - hops["slot"].to_numpy(float))
    np.add.at(counts, (*ends, scenario.flow_commodity[hops["flow"]]), left)
    net, found = (counts - counts.transpose(1, 0, 2)).clip(0), np.zeros(counts.shape)
    shares = ants.trails(scenario, graph, 1.0, 0, decay)
    np.add.at(found, (graph.link_source, graph.link_target), shares.toarray())
    on_a_trail = net.any(axis=1, keepdims=True)
    np.testing.assert_allclose(found * net.sum(axis=1, keepdims=True), net, atol=1e-9)
    assert (net > 0).sum() > on_a_trail.sum()


@pytest.mark.parametrize(("rate", "rehearsed"), [(2, 6), (6, 10), (20, 20)])
def test_ant_bp_rehearses_a_jam_again_at_the_load_it_carried_or_the_true_one(
    rate, rehearsed, monkeypatch
):
    loads, rehearsal_of = [], ants.rehearsal_of
    monkeypatch.setattr(ants, "rehearsal_of", lambda *a: loads.append(a[2]) or rehearsal_of(*a))
    hb.simulate(line_scenario([10], [hb.Flow("a", "b", rate)], slots=5), "ant-bp")
    assert loads[0] == 3 and loads[-1] * rate == pytest.approx(rehearsed, rel=0.03)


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
    shares = wcett.least_wcett(scenario, graph, beta).toarray()[:, -1]
    assert cost(np.flatnonzero(shares)) == pytest.approx(
        min(cost([e[2] for e in p]) for p in paths)
    )


def test_under_wcett_each_packet_keeps_its_flows_path_where_flows_meet_and_part():
    base = hb.random_scenario(30, seed=1, slots=150)
    sink, *sources = base.network.device_ids
    scenario = base.replace(flows=[hb.Flow(each, sink, 0.1) for each in sources], trace=True)
    graph = start(scenario, "reference").graph
    paths = [np.flatnonzero(p) for p in wcett.least_wcett(scenario, graph, 0.9).toarray().T[1:]]
    used = np.unique(np.concatenate(paths))
    assert len(used) > len(set(graph.link_source[used]))  # one table for the sink would mix them
    result = hb.simulate(scenario, hb.Policy(routing=hb.Rule("wcett", beta=0.9)))
    hops = result.trace_table().dropna(subset="hop")
    assert not hops.duplicated(["packet", "source"]).any()
    for flow, links in enumerate(paths):
        taken = hops.loc[hops["flow"] == flow, ["source", "target", "modality"]]
        assert {(int(a), int(b), layer) for a, b, layer in taken.to_numpy()} == {
            (graph.link_source[e], graph.link_target[e], graph.layer_names[graph.link_layer[e]])
            for e in links
        }


def test_wcett_counts_retransmissions_in_a_links_time():
    scenario = hb.random_scenario(14, seed=2, slots=60)
    before = hb.simulate(scenario, "wcett").modality_load
    busiest = max(before, key=before.get)
    lossy = scenario.replace(loss=[hb.Loss(0.999, modality=busiest)])
    assert hb.simulate(lossy, "wcett").failed_transmissions == 0


def test_wcett_gives_new_packets_a_new_path_after_an_outage():
    scenario = hb.random_scenario(14, "streaming", 2, slots=200).replace(trace=True)
    before = hb.simulate(scenario, "wcett").modality_load
    busiest = max(before, key=before.get)
    outage = hb.Dynamics(outages=(hb.Outage(50, 100, modality=busiest),))
    result = hb.simulate(scenario.replace(dynamics=outage), "wcett")
    hops = result.trace_table().dropna(subset="hop")
    born = hops["birth"][hops["modality"] == busiest]
    assert (born < 50).any() and (born >= 100).any() and not born.between(50, 99).any()
    assert result.delivery_ratio > 0.95


@pytest.mark.parametrize("virtual", [0, 1])
def test_umw_equals_a_plain_model_of_counters_paths_and_priorities(virtual):
    policy = hb.Policy(routing=hb.Rule("umw", scale=5, virtual=virtual))
    simulation = start(SCENARIO, policy)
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
        queue = counter.clip(1) * (held > 0) if virtual else held
        np.testing.assert_allclose(state.weight, queue * state.rate)
        for link, rate in ((link, state.rate[link]) for link in state.lgs(state.weight)):
            counter[link] = max((counter if virtual else held)[link] - rate, 0)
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


@pytest.mark.parametrize("virtual", [0, 1])
def test_a_failed_transmission_leaves_umws_counter_as_it_was(virtual):
    scenario = line_scenario([3], [hb.Flow("a", "b", arrivals=[60])], slots=20).replace(loss=0.5)
    simulation = start(scenario, hb.Policy(routing=hb.Rule("umw", virtual=virtual)))
    simulation.run_to(simulation.end)
    result = simulation.result()
    assert simulation.state.umw.counter.sum() == result.in_network == result.failed_packets > 0


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["evaluation", "benchmark"])
def test_a_folder_from_before_the_mending_opens_and_runs_those_policies_again(kind, tmp_path):
    folder = shutil.copytree(DATA / f"formats/rivals-{kind}-1", tmp_path / "a")
    journal = folder / "runs.jsonl"
    old = Journal(folder).read()

    def resume():
        if kind == "benchmark":
            return benchmark("wcett", folder, tasks="mesh", workers=1)
        policies = {name: name for name in ("sp-only", "ant-bp", "umw", "wcett")}
        policies["own"] = hb.Policy(routing=hb.Rule("ant-bp", load=1))
        return evaluate(
            policies, folder, devices=10, topologies=2, flow_sets=1, slots=40, workers=1
        )

    if kind == "evaluation":
        assert len(load_evaluation(folder).runs) == len(old) == 12
    resume()
    lines = journal.read_text().splitlines(keepends=True)
    again = [json.loads(line) for line in lines[len(old) :]]
    mended = [row for row in old if row["policy"] not in ("reference", "sp-only")]
    assert Counter(row["policy"] for row in again) == Counter(row["policy"] for row in mended)
    journal.write_text("".join(lines[: len(old) + 1]))  # as if stopped after one run
    assert [row for row in Journal(folder).read() if row["policy"] == again[0]["policy"]] == again[
        :1
    ]
    resume()
    assert len(journal.read_text().splitlines()) == len(lines)


def test_a_parameter_that_a_rule_has_gained_counts_in_its_identity():
    rules = "umw", hb.Rule("umw", virtual=1), "ant-bp", hb.Rule("ant-bp", decay=1)
    assert len({identity(hb.Policy(routing=rule)) for rule in rules}) == 4


@pytest.mark.slow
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
