"""The baselines and yardsticks, each against its definition."""

import itertools
from collections import defaultdict, deque
from itertools import product

import networkx as nx
import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

import hetbp_gym as hb
import oracle
from hetbp_gym.policies import routes
from hetbp_gym.policies.mcf import FlowProblem, solve_flow
from hetbp_gym.policies.running import start
from hetbp_gym.sim.data.layout import PHASES, SCHEDULE, SWITCH
from hetbp_gym.sim.stages import bias as bias_stage
from support import finish, general_scenario, line_scenario, make_for, random_actions, zeros

pytestmark = pytest.mark.filterwarnings("ignore::hetbp_gym.NoRouteWarning")

SCENARIO = hb.random_scenario(14, seed=2, slots=60)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(
    "name", [*(n for n in hb.policy_names() if "unimodal" not in n), "unimodal-m0"]
)
def test_every_policy_conserves_packets_and_avoids_conflicts(name, seed):
    scenario = general_scenario(seed)
    env = make_for(scenario, policy=name).unwrapped
    assert env.reset()[0] in env.observation_space
    finish(env)
    assert env.result() == hb.simulate(scenario, name)
    assert env.result().injected == hb.simulate(scenario).injected

    env.reset()
    simulation, act = env._batch.episode(0).simulation, random_actions(seed)
    for slot in range(scenario.slots):
        env.step(act(env))
        state = simulation.state
        queued = state.queues.backlog.sum() + state.queues.link_backlog.sum()
        queued += state.traffic.arrivals.sum()  # which joint control places last
        assert queued == env.result().in_network
        sent = np.flatnonzero(state.activity.last_slot == slot)
        assert simulation.graph.conflict_graph(sent).nnz == 0


def without_fading(links, radius):
    places = dict(zip(SCENARIO.network.device_ids, SCENARIO.network.positions, strict=True))
    network = hb.Network.from_links([hb.Modality("only", radius)], places, links)
    return SCENARIO.replace(network=network, fading_std=0)


def test_unimodal_is_the_reference_on_that_layer_alone():
    links = [
        link._replace(modality="only")
        for link in SCENARIO.network.links()
        if link.modality == "2.4GHz"
    ]
    alone = hb.simulate(without_fading(links, 0.5))
    result = hb.simulate(SCENARIO.replace(fading_std=0), "unimodal-2.4GHz")
    assert result.flows == alone.flows
    assert result.modality_load == {"5GHz": 0, "2.4GHz": alone.modality_load["only"], "UHF": 0}
    with pytest.raises(ValueError, match="unknown modality '6GHz'"):
        hb.simulate(SCENARIO, "unimodal-6GHz")


@pytest.mark.parametrize(("given", "radius"), [(None, 0.75), (0.1, 0.1)])
def test_aggregation_pools_each_pairs_rates_on_the_same_channel(given, radius):
    pooled = hb.SlotState(start(SCENARIO, hb.Policy(layers=hb.Pooled(given))))
    layered = hb.SlotState(start(SCENARIO, "reference"))
    sums = defaultdict(int)
    for *pair, rate in zip(
        layered.graph.link_source, layered.graph.link_target, layered.rate, strict=True
    ):
        sums[*pair] += rate
    pairs = list(zip(pooled.graph.link_source, pooled.graph.link_target, strict=True))
    assert dict(zip(pairs, pooled.rate, strict=True)) == sums
    alike = without_fading([(str(a), str(b), "only", 1, True) for a, b in pairs], radius)
    expected = nx.to_numpy_array(oracle.Oracle(alike).conflict_graph())
    np.testing.assert_array_equal(pooled.graph.conflict_graph().toarray(), expected)


def test_siloed_never_switches_and_routes_within_a_layer():
    simulation = start(SCENARIO, "siloed")
    for slot in range(40):
        simulation.run_to(slot * PHASES + SWITCH)
        state = hb.SlotState(simulation)
        least = state.biased_backlog.argmin(axis=1)[:, None] == np.arange(3)[:, None]
        expected = state.backlog + least * state.arrivals[:, None]
        weights, bias = state.edge_weights, state.bias
        simulation.run_to(slot * PHASES + SWITCH + 1)
        np.testing.assert_array_equal(hb.SlotState(simulation).backlog, expected)
    layer = nx.DiGraph()
    for link in np.flatnonzero(state.graph.link_layer == 2):
        layer.add_edge(
            state.graph.link_source[link], state.graph.link_target[link], weight=weights[link]
        )
    lengths = nx.shortest_path_length(layer, target=state.destinations[0], weight="weight")
    np.testing.assert_allclose(bias[:, 2, 0], [lengths[device] for device in range(14)])


def test_sp_only_equals_a_plain_model_with_a_fifo_for_each_link():
    plain, network = oracle.Oracle(SCENARIO), SCENARIO.network
    fastest = nx.DiGraph()
    for link in np.argsort(network.link_rate):
        fastest.add_edge(*plain.links[link][:2], link=link, weight=1 / network.link_rate[link])
    conflicts, fifos, delays = plain.conflict_graph(), defaultdict(deque), []

    def forward(device, target, born):
        onward = nx.shortest_path(fastest, device, target, "weight")[1]
        fifos[fastest.edges[device, onward]["link"]].append((target, born))

    simulation, received = start(SCENARIO, "sp-only"), []
    for slot in range(SCENARIO.slots):
        simulation.run_to(slot * PHASES + SWITCH)
        state = hb.SlotState(simulation)
        for device, commodity in np.argwhere(state.arrivals):
            packet = device, state.destinations[commodity], slot
            received += [packet] * state.arrivals[device, commodity]
        for packet in sorted(received, key=lambda packet: packet[1]):  # queue by queue
            forward(*packet)
        received = []
        weights = {link: len(fifo) * state.rate[link] for link, fifo in fifos.items()}
        for link in sorted(oracle.lgs(conflicts, weights)[0]):
            for _ in range(min(len(fifos[link]), state.rate[link])):
                target, born = fifos[link].popleft()
                if plain.links[link][1] == target:
                    delays.append(slot - born + 1)
                else:
                    received.append((plain.links[link][1], target, born))
    result = hb.simulate(SCENARIO, "sp-only")
    np.testing.assert_array_equal(result.delay_counts, np.bincount(delays, minlength=61))


def arc_program(problem, devices):
    """The least factor on the capacities, and then the least cost, from the full arc LP."""
    links, demands = len(problem.cost), len(problem.demand)
    ends = np.eye(devices)
    balance = sparse.kron(sparse.eye(demands), (ends[problem.tail] - ends[problem.head]).T)
    supply = ((ends[problem.source] - ends[problem.target]) * problem.demand[:, None]).ravel()
    load = sparse.hstack([*[sparse.eye(links)] * demands, -problem.capacity[:, None]])
    rows = load, np.zeros(links), sparse.hstack([balance, np.zeros((len(supply), 1))]), supply
    free = [(0, None)] * (links * demands)
    factor = linprog([0] * len(free) + [1], *rows, [*free, (1, None)]).fun
    cost = linprog([*np.tile(problem.cost, demands), 0], *rows, [*free, (1, factor * (1 + 1e-9))])
    return factor, cost.fun


@pytest.mark.parametrize(("seed", "load"), list(product(range(5), (0.05, 1, 30))))
def test_column_generation_equals_the_full_arc_program(seed, load):
    scenario = hb.random_scenario(12, seed=seed)
    graph = start(scenario, "reference").graph
    rate, demand = graph.long_term_rate, np.linspace(0.2, 1, len(scenario.flows)) * load
    capacity = rate / graph.conflict_degree
    ends = graph.link_source, graph.link_target
    problem = FlowProblem(
        *ends, 1 / rate, capacity, scenario.flow_source, scenario.flow_target, demand
    )
    flows, factor = solve_flow(problem)
    expected_factor, expected_cost = arc_program(problem, 12)
    assert factor == pytest.approx(expected_factor, rel=1e-5)
    assert flows.sum(axis=1) @ problem.cost == pytest.approx(expected_cost, rel=1e-3)
    assert (flows.sum(axis=1) <= factor * capacity * (1 + 1e-6)).all()
    leaving = (np.eye(12)[ends[0]] - np.eye(12)[ends[1]]).T @ flows.toarray()
    np.testing.assert_allclose(leaving[scenario.flow_source, range(len(demand))], demand, rtol=1e-5)


def test_packets_draw_their_links_by_flow_share():
    modalities = [hb.Modality(name) for name in "xyz"]
    links = [("a", "b", name, rate, True) for name, rate in zip("xyz", (50, 30, 20), strict=True)]
    network = hb.Network.from_links(modalities, {"a": (0, 0), "b": (1, 0)}, links)
    scenario = hb.Scenario(network, [hb.Flow("a", "b", 90)], slots=400, fading_std=0)
    simulation = start(scenario, "mcf-prob")
    shares = routes.flow_shares(scenario, simulation.graph).toarray().ravel()
    np.testing.assert_allclose(shares, [50, 30, 10])
    simulation.run_to(simulation.end)
    loads = list(simulation.result().modality_load.values())
    np.testing.assert_allclose(np.array(loads) / sum(loads), shares / 90, atol=0.015)


def test_link_sharing_fills_a_link_in_order_of_pressure():
    env = make_for(SCENARIO, policy="link-sharing").unwrapped
    env.reset()
    shared = 0
    for _ in range(59):
        state = env.slot_state()
        graph, expected = state.graph, state.backlog.sum(axis=1)
        scheduled = state.lgs(state.weight)
        for link in np.flatnonzero(state.offer):
            left, weight = state.rate[link], 0.0
            for commodity in np.argsort(-state.pressure[link], kind="stable"):
                pressure = state.pressure[link, commodity]
                packets = min(left, state.link_backlog[link, commodity]) * (pressure > 0)
                left, weight = left - packets, weight + packets * pressure
                if link in scheduled:
                    expected[graph.link_source[link], commodity] -= packets
                    expected[graph.link_target[link], commodity] += packets
                    shared += packets > 0 and commodity != state.commodity[link]
            assert (state.offer[link], state.weight[link]) == (
                state.rate[link] - left,
                pytest.approx(weight),
            )
        env.step(zeros(env))
        expected[state.destinations, range(len(state.destinations))] = 0
        transit = np.ones(14, bool)
        transit[SCENARIO.flow_source] = False
        np.testing.assert_array_equal(
            env.slot_state().backlog.sum(axis=1)[transit], expected[transit]
        )
    assert shared > 10


def test_no_bias_and_hop_bias():
    scenario = line_scenario([8, 1, 3], [hb.Flow("a", "d", 1)])
    for name, expected in (("backpressure", [0, 0, 0, 0]), ("hop-bias", [24, 16, 8, 0])):
        env = make_for(scenario, policy=name).unwrapped
        env.reset()
        assert env.slot_state().bias.ravel().tolist() == expected


@pytest.mark.parametrize("seed", range(6))
def test_the_exact_scheduler_finds_the_heaviest_independent_set(seed):
    scenario = general_scenario(seed, slots=6)
    compatible = nx.complement(oracle.Oracle(scenario).conflict_graph())

    def checked(state):
        links = hb.ExactScheduler()(state)
        offering = compatible.subgraph(np.flatnonzero(state.weight)).copy()
        nx.set_node_attributes(
            offering, {n: round(state.weight[n] * 1e6) for n in offering}, "weight"
        )
        best = nx.max_weight_clique(offering)[1] / 1e6
        assert state.weight[links].sum() == pytest.approx(best, rel=1e-6, abs=1e-4)
        return links

    hb.simulate(scenario, hb.Policy(scheduler=checked))


def test_the_exact_scheduler_says_when_it_ran_out_of_time():
    scenario = hb.random_scenario(60, "bursty", slots=8)
    with pytest.warns(hb.NotOptimalWarning, match="did not prove"):
        result = hb.simulate(scenario, hb.Policy(scheduler=hb.ExactScheduler(time_limit=0)))
    assert result.delivered > 0


def test_signalling_counts_the_rounds_and_messages_of_lgs():
    conflicts, simulation = oracle.Oracle(SCENARIO).conflict_graph(), start(SCENARIO, "reference")
    counts, before = [], 0
    for slot in range(SCENARIO.slots):
        simulation.run_to(slot * PHASES + SCHEDULE)
        state = hb.SlotState(simulation)
        schedule, rounds = oracle.lgs(conflicts, dict(enumerate(state.weight)))
        changed, before = state.backlog != before, state.backlog
        messages = sum(map(len, rounds)) + len(schedule)
        rivals = sum(2 * conflicts.subgraph(each).number_of_edges() for each in rounds)
        speakers = changed.any(axis=(1, 2)).sum()
        counts.append((len(rounds), messages, speakers, changed.sum(), rivals))
    result = hb.simulate(SCENARIO, signalling=True)
    assert list(vars(result.signalling).values()) == pytest.approx(np.mean(counts, axis=0))
    assert result.flows == hb.simulate(SCENARIO).flows


def test_under_siloed_a_packet_stays_on_its_layer():
    """Both flows go a to c. The first has `slow` to itself; the second, a slot later, `fast`."""
    network = hb.Network.from_links(
        [hb.Modality("slow"), hb.Modality("fast")],
        {"a": (0, 0), "b": (1, 0), "c": (2, 0)},
        [
            ("a", "b", "slow", 1),
            ("b", "c", "slow", 1),
            ("a", "b", "fast", 9),
            ("b", "c", "fast", 9),
        ],
    )
    flows = [hb.Flow("a", "c", arrivals=[6]), hb.Flow("a", "c", arrivals=[0, 6])]
    bias = np.array([[[4.0], [5.0]], [[2.0], [2.0]], [[0.0], [0.0]]])
    policy = hb.Policy(bias=lambda state: bias, modality="no-switching")
    first, second = hb.simulate(hb.Scenario(network, flows, 30, fading_std=0), policy).flows
    assert second.delay == 2  # six at once over two fast hops
    assert first.delay >= 7 and first.delivered == 6  # one in every other slot


@pytest.mark.slow
@pytest.mark.parametrize("concentration", [0.1, 0.01])
def test_mcf_copes_with_rates_that_span_many_powers_of_ten(concentration):
    for seed in range(40):
        scenario = hb.random_scenario(20, seed=seed, slots=20, concentration=concentration)
        shares = routes.flow_shares(scenario, start(scenario, "reference").graph)
        assert np.isfinite(shares.data).all() and shares.nnz > 0


def test_the_bias_of_a_long_chain_is_left_to_dijkstra_which_gives_the_same_bits(monkeypatch):
    ids, rng = list(map(str, range(600))), np.random.default_rng(0)
    links = [(a, b, m, rng.uniform(1, 9)) for a, b in itertools.pairwise(ids) for m in "xyz"]
    network = hb.Network.from_links(list(map(hb.Modality, "xyz")), dict.fromkeys(ids), links)
    chain, calls = hb.Scenario(network, [hb.Flow("0", "599", 1)], 1), []
    plain = bias_stage._by_dijkstra
    monkeypatch.setattr(bias_stage, "_by_dijkstra", lambda *given: calls.append(1) or plain(*given))

    def biases():
        runs = [
            start(s, p)
            for s in (chain, SCENARIO, general_scenario(3))
            for p in ("reference", "siloed")
        ]
        return [run.run_to(1) or run.state.queues.bias for run in runs]

    usual = biases()
    assert len(calls) == 2
    for start_cost in (10**12, -(10**12)):  # Bellman-Ford alone, and Dijkstra alone
        monkeypatch.setattr(bias_stage, "_DIJKSTRA_START", start_cost)
        np.testing.assert_equal(biases(), usual)
