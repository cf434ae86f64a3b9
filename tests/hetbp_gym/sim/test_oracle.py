"""The kernels against the plain oracle, on the states that random episodes pass through."""

import networkx as nx
import numpy as np
import pytest
from scipy.optimize import linprog

import hetbp_gym as hb
import oracle
from hetbp_gym.policies.running import start
from hetbp_gym.sim.data.layout import PHASES, SWITCH
from support import general_scenario, make_for, random_actions

pytestmark = pytest.mark.filterwarnings("ignore::hetbp_gym.NoRouteWarning")

CASES = [(modalities, 10 * modalities + seed) for modalities in range(1, 6) for seed in range(8)]


@pytest.fixture(params=CASES, ids=str)
def scenario(request):
    modalities, seed = request.param
    return general_scenario(seed, modalities)


def test_bias(scenario):
    env = make_for(scenario).unwrapped
    env.reset()
    np.testing.assert_allclose(env.slot_state().bias, oracle.Oracle(scenario).bias(), rtol=1e-12)


def test_conflict_graph_and_degrees(scenario):
    graph = start(scenario, "reference").graph
    expected = nx.to_numpy_array(oracle.Oracle(scenario).conflict_graph())
    np.testing.assert_array_equal(graph.conflict_graph().toarray(), expected)
    np.testing.assert_array_equal(graph.conflict_degree, expected.sum(axis=1))


def stage_v_at(slot, simulation, plain):
    """Run Stage V and check its objective; return the state before it and the queues after."""
    simulation.run_to(slot * PHASES + SWITCH)
    state = hb.SlotState(simulation)
    before = state.arrivals, state.backlog, state.biased_backlog, state.rate
    simulation.run_to(slot * PHASES + SWITCH + 1)
    after = hb.SlotState(simulation).backlog
    level = np.nan_to_num(state.biased_backlog, posinf=0)
    cost = ((after - state.backlog) * level).sum(axis=(1, 2))
    np.testing.assert_allclose(cost, plain.stage_v(*before)[0], rtol=1e-9, atol=1e-6)
    return before, after


def test_stage_v_is_feasible_and_optimal(scenario):
    plain, simulation = oracle.Oracle(scenario), start(scenario, "reference")
    for slot in range(scenario.slots):
        before, after = stage_v_at(slot, simulation, plain)
        for device in range(scenario.num_devices):
            assert_reachable(plain.stage_v_dag(device, *before), after[device])


def assert_reachable(dag, backlog):
    """Some flow on the paper's DAG ends in these queues."""
    if len(dag) == 1:
        return
    pools = [node for node in dag if node[0] == "W"]
    caps = {node: dag.edges[node, "T"]["capacity"] for node in dag if node[0] == "L"}
    arcs = [(tail, head) for tail, head in dag.edges if tail[0] in ("S0", "W") and head != "T"]
    rows, totals = [], []
    for _, m, c in pools:
        injected = [head == ("W", m, c) for _, head in arcs]
        left = [tail == ("W", m, c) for tail, _ in arcs]
        entered = [head[0] == "L" and head[2] == m and tail[2] == c for tail, head in arcs]
        held = -dag.nodes["S", m, c]["demand"]
        rows.append(np.array(injected, int) - left + entered)
        totals.append(backlog[m, c] - held)
    limits = [[head == node for _, head in arcs] for node in caps]
    bounds = list(caps.values())
    for _, m, c in pools:
        limits.append([int(tail == ("W", m, c)) - (head == ("W", m, c)) for tail, head in arcs])
        bounds.append(-dag.nodes["S", m, c]["demand"])
    assert linprog(np.zeros(len(arcs)), limits, bounds, rows, totals).success


@pytest.mark.parametrize("policy", ["reference", "rate-weighted"])
def test_offers_and_schedule(scenario, policy):
    plain = oracle.Oracle(scenario)
    conflicts, act = plain.conflict_graph(), random_actions(scenario.seed)
    env = make_for(scenario, policy=policy).unwrapped
    env.reset()
    for _ in range(scenario.slots):
        state = env.slot_state()
        offers = plain.offers(state.backlog, state.bias, state.rate, policy == "rate-weighted")
        assert offers == {
            link: (state.commodity[link], state.offer[link], state.weight[link])
            for link in np.flatnonzero(state.offer)
        }
        for weights in (state.weight, np.minimum(state.offer, 2), state.weight**9):
            schedule, _ = oracle.lgs(conflicts, dict(enumerate(weights)))
            assert set(state.lgs(weights)) == schedule
        env.step(act(env))


def test_every_packets_delay(scenario):
    """Replay the simulator's decisions on plain deques."""
    ends = dict(zip(scenario.flow_source, scenario.flow_target, strict=True))
    scenario = scenario.replace(
        flows=[hb.Flow(f"d{source}", f"d{target}", 2.0) for source, target in ends.items()],
        slots=30,
    )
    plain, fifos = oracle.Oracle(scenario), oracle.Fifos()

    def modality(state):
        for flow, (source, target) in enumerate(ends.items()):
            fifos.arrive(flow, source, target, state.arrivals[source].sum(), state.slot)
        return plain.stage_v(state.arrivals, state.backlog, state.biased_backlog, state.rate)[1:]

    def scheduler(state):
        links = state.lgs(state.weight)
        moves = [
            (*plain.links[link][:2], state.destinations[state.commodity[link]], state.offer[link])
            for link in links
        ]
        fifos.send(moves, state.slot)
        return links

    result = hb.simulate(scenario, hb.Policy(modality=modality, scheduler=scheduler))
    delays = [delay for flow in fifos.delays.values() for delay in flow]
    np.testing.assert_array_equal(result.delay_counts, np.bincount(delays, minlength=31))
    for index, flow in enumerate(result.flows):
        sent, arrived = fifos.injected[index], fifos.delays[index]
        assert (flow.injected, flow.delivered) == (sent, len(arrived))
        assert flow.delay == pytest.approx((sum(arrived) + 30 * (sent - len(arrived))) / sent)
    if delays:
        assert result.delay_p95 == np.percentile(delays, 95, method="inverted_cdf")


def test_more_commodities_than_bits_in_a_word():
    scenario = hb.random_scenario(140, "bursty", num_flows=70, slots=6)
    plain, env = oracle.Oracle(scenario), make_for(scenario, slots_per_step=5).unwrapped
    env.reset()
    env.step(np.zeros(env.action_space.shape))
    state = env.slot_state()
    offers = plain.offers(state.backlog, state.bias, state.rate)
    assert state.commodity.max() >= 64
    assert {link: offer[0] for link, offer in offers.items()} == {
        link: state.commodity[link] for link in np.flatnonzero(state.offer)
    }


@pytest.mark.slow
@pytest.mark.parametrize("modalities", [3, 5])
def test_stage_v_when_many_commodities_crowd_the_virtual_links(modalities):
    per_layer = {
        "modalities": list("abcde")[:modalities],
        "ranges": [1.2] * modalities,
        "interference_radii": [0.9] * modalities,
        "rate_shares": np.linspace(0.1, 0.3, modalities),
    }
    scenario = hb.random_scenario(20, "streaming", rate=3, num_flows=10, slots=90, **per_layer)
    plain, simulation = oracle.Oracle(scenario), start(scenario, "reference")
    for slot in range(50, 90):
        stage_v_at(slot, simulation, plain)


@pytest.mark.slow
def test_a_whole_episode_of_the_oracle_has_the_same_goodput():
    scenario = hb.random_scenario(10, "streaming", seed=1, rate=30, slots=150)
    *_, fifos = oracle.play(scenario)
    result = hb.simulate(scenario)
    assert result.delivery_ratio < 0.9  # so the network sets the goodput, and not the arrivals
    assert sum(map(len, fifos.delays.values())) == pytest.approx(result.delivered, rel=0.04)
