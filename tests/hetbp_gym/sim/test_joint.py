"""Joint control, `downhill`, and several commodities on a link, each against a plain statement."""

import math
from collections import Counter
from dataclasses import replace
from itertools import pairwise

import gymnasium as gym
import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import milp

import hetbp_agents
import hetbp_gym as hb
from hetbp_gym.policies.running import start
from hetbp_gym.sim.data.layout import PHASES, ROUTE, SCHEDULE, TRANSMIT
from hetbp_train import train
from oracle import Oracle
from support import finish, general_scenario, line_scenario, make_for, random_actions

pytestmark = pytest.mark.filterwarnings("ignore::hetbp_gym.NoRouteWarning")

SCENARIO = hb.random_scenario(20, seed=2, slots=60)
JOINT = hb.get_policy("joint")


def plain_pass(state, conflicts, most_rounds=None):
    """Steps 1 to 3, round by round: {link: {commodity: packets}}, and who took part in each."""
    graph, rates, caps = state.graph, state.rate, state.virtual_rate
    left, new = state.backlog.copy(), state.arrivals.copy()
    own, distance = left.sum(axis=1) + new, state.bias.min(axis=1)
    cost = state.scenario.control_cost
    heard = state.heard_backlog.sum(axis=1) if cost and cost.queue_delay else own

    def fill(link, take=False):
        i, j, m = graph.link_source[link], graph.link_target[link], graph.link_layer[link]
        pressures = {
            c: own[i, c] + distance[i, c] - distance[j, c] - heard[j, c]
            for c in np.flatnonzero(own[i])
            if distance[j, c] < distance[i, c] < math.inf or distance[i, c] == 0
        }
        radios, fresh = (left[i], new[i]) if take else (left[i].copy(), new[i].copy())
        room, rate, loads = dict.fromkeys(range(len(radios)), caps[i, m]), rates[link], Counter()
        room[m] = math.inf
        for c in sorted(pressures, key=lambda c: -pressures[c]):
            if pressures[c] > 0:
                for origin in sorted(room, key=lambda origin: origin != m):
                    moved = min(radios[origin, c], room[origin], rate - loads.total())
                    radios[origin, c] -= moved
                    room[origin] -= moved
                    loads[c] += moved
                moved = min(fresh[c], rate - loads.total())
                fresh[c] -= moved
                loads[c] += moved
        return sum(n * pressures[c] for c, n in loads.items()), +loads

    undecided, sent, rounds = set(range(graph.num_links)), {}, []
    while len(rounds) != most_rounds:
        rank = {link: (fill(link)[0], -link) for link in undecided}
        if not (undecided := {link for link in undecided if rank[link][0] > 0}):
            break
        rounds.append(set(undecided))
        for link in sorted(rounds[-1]):
            siblings = np.flatnonzero(graph.link_source == graph.link_source[link])
            if all(rank[link] >= rank[b] for b in rounds[-1] & {*conflicts[link], *siblings}):
                sent[link] = fill(link, take=True)[1]
                undecided -= {link, *conflicts[link]}
    return sent, rounds


def loads_of(simulation):
    offers, cargo, sent = simulation.state.offers, simulation.state.cargo, {}
    for offer in np.flatnonzero(offers.scheduled[: offers.size[0]]):
        loads, load = sent.setdefault(offers.link[offer], Counter()), offers.first_load[offer]
        while loads.total() < offers.packets[offer]:
            loads[cargo.commodity[load]] += cargo.packets[load]
            load += 1
    return sent


def assert_virtual_moves_exist(backlog, new, after, caps):
    """For one device: whole flows ν within the caps lead from `backlog` and `new` to `after`."""
    assert (backlog.sum(axis=0) + new == after.sum(axis=0)).all() and (after >= 0).all()
    if not (after < backlog).any():
        return

    layers, commodities = backlog.shape
    arcs = [(m, n, c) for m in range(layers) for n in range(layers) for c in range(commodities)]
    rows = []  # what each radio's own packets become; new ones fill the rest
    for m, c in np.ndindex(backlog.shape):
        rows.append(([a[::2] == (m, c) for a in arcs], backlog[m, c], backlog[m, c]))
        rows.append(([a[1:] == (m, c) for a in arcs], 0, after[m, c]))
    for m, n in np.ndindex(layers, layers):
        rows.append(([a[:2] == (m, n) for a in arcs], 0, math.inf if m == n else caps[n]))
    matrix, low, high = (np.array(part, float) for part in zip(*rows, strict=True))
    assert milp(np.zeros(len(arcs)), integrality=1, constraints=(matrix, low, high)).success


def conflicts_of(graph):
    if graph.network.radio is None:
        scenario = hb.Scenario(graph.network, [])
        return Oracle(scenario).conflict_graph()
    return nx.from_scipy_sparse_array(graph.conflict_graph())


def noisy(graph):
    return 2 * np.sin(np.outer(graph.x.sum(axis=1), [3, 5, 7]))


OPTIONS = {
    "bias": st.sampled_from(["shortest-path", "hops", "none", hb.Rule("edr", scale=2)]),
    "admission": st.sampled_from(["all", hb.Rule("drift-plus-penalty", v=0.5)]),
    "steered": st.booleans(),
    "buffer": st.sampled_from([None, 15]),
    "control_cost": st.none()
    | st.builds(
        hb.ControlCost,
        queue_delay=st.sampled_from([0, 2]),
        lgs_rounds=st.sampled_from([None, 1, 3]),
        round_airtime=st.sampled_from([0.0, 0.05]),
        bias=st.sampled_from([hb.ControlCost().bias, "exchanged"]),
    ),
    "dynamics": st.sampled_from(
        [None, hb.Dynamics(link_failures=hb.Failures(6, 3), device_failures=hb.Failures(9, 2))]
    ),
    "bias_period": st.sampled_from([None, 4]),
}


@pytest.mark.slow
@settings(max_examples=60)
@given(st.integers(0, 10**6), st.fixed_dictionaries(OPTIONS), st.integers(0, 4))
def test_every_slot_keeps_the_papers_constraints(seed, options, kind):
    options = dict(options)
    stage = hb.ModelStage(hb.StageView("joint"), noisy) if options.pop("steered") else "greedy"
    policy = hb.Policy(bias=options.pop("bias"), admission=options.pop("admission"), joint=stage)
    drawn = general_scenario(seed) if kind else hb.random_scenario(6, "bursty", seed, radio={})
    scenario = drawn.replace(slots=8, **options)
    simulation, graph = start(scenario, policy), None
    for slot in range(scenario.slots):
        simulation.run_to(slot * PHASES + ROUTE)
        state = hb.SlotState(simulation)
        backlog, new, rates = state.backlog, state.arrivals, state.rate
        if graph is not state.graph:
            graph, conflicts = state.graph, conflicts_of(state.graph)
        most = scenario.control_cost and scenario.control_cost.lgs_rounds
        expected = plain_pass(state, conflicts, most)[0]
        simulation.run_to(slot * PHASES + TRANSMIT)
        sent, after = loads_of(simulation), hb.SlotState(simulation).backlog
        assert conflicts.subgraph(sent).number_of_edges() == 0
        for link, loads in sent.items():
            assert 0 < loads.total() <= rates[link]
            held = after[graph.link_source[link], graph.link_layer[link]]
            assert all(packets <= held[c] for c, packets in loads.items())
        for device in range(graph.num_devices):
            own = [
                rates[graph.link_sender == device * graph.num_layers + m]
                for m in range(graph.num_layers)
            ]
            caps = [each.sum() // max(len(each), 1) for each in own]
            assert_virtual_moves_exist(backlog[device], new[device], after[device], caps)
        assert stage != "greedy" or sent == expected
        simulation.run_to((slot + 1) * PHASES)
        assert hb.SlotState(simulation).backlog.sum() == simulation.result().in_network


def test_the_check_of_the_caps_can_fail():
    backlog, after = np.array([[3], [0]]), np.array([[0], [3]])
    assert_virtual_moves_exist(backlog, np.array([0]), after, [0, 3])
    with pytest.raises(AssertionError):
        assert_virtual_moves_exist(backlog, np.array([0]), after, [9, 2])


def test_packets_that_stay_spread_by_the_detour():
    links = [("a", "b", "fast", 8), ("a", "b", "slow", 4)]
    network = hb.Network.from_links(
        [hb.Modality("fast", 0), hb.Modality("slow", 0)], {"a": (0, 0), "b": (1, 0)}, links
    )
    flow = hb.Flow("a", "b", arrivals=[112])
    simulation = start(hb.Scenario(network, [flow], slots=1, fading_std=0), "joint")
    simulation.run_to(PHASES)
    # δ is 6 and 12, so the 100 that stay split as 1 : exp(-6 / 8).
    assert hb.SlotState(simulation).backlog[0, :, 0].tolist() == [68, 32]


def test_offers_and_shares_follow_a_network_that_changes():
    outage = hb.Dynamics(outages=(hb.Outage(5, 59, devices=("3", "7")),))
    instant = start(SCENARIO.replace(dynamics=outage), "joint")
    instant.run_to(5 * PHASES)  # where a bias stage would look
    state = hb.SlotState(instant)
    offering, distance = np.flatnonzero(state.offer), state.bias.min(axis=1)
    ends = state.graph.link_source[offering], state.graph.link_target[offering]
    own, far = (distance[end, state.commodity[offering]] for end in ends)
    assert len(offering) and (far < own).all()
    spreading = start(
        instant.scenario.replace(control_cost=hb.ControlCost(bias="exchanged")), "joint"
    )
    for simulation in (instant, spreading):
        simulation.run_to(55 * PHASES)
    known = np.isfinite(instant.state.queues.bias)
    np.testing.assert_allclose(*(each.state.joint.share[known] for each in (spreading, instant)))


def test_rounds_are_counted_and_charged_and_change_nothing_unless_they_bind():
    scenario = SCENARIO.replace(slots=12)
    simulation, counts = start(scenario, "joint"), []
    conflicts = conflicts_of(simulation.graph)
    for slot in range(scenario.slots):
        simulation.run_to(slot * PHASES + ROUTE)
        sent, rounds = plain_pass(hb.SlotState(simulation), conflicts)
        rivals = sum(2 * conflicts.subgraph(each).number_of_edges() for each in rounds)
        counts.append((len(rounds), sum(map(len, rounds)) + len(sent), rivals))
    measured = hb.simulate(scenario, "joint", signalling=True).signalling
    expected = np.mean(counts, axis=0)
    assert (measured.lgs_rounds, measured.lgs_messages, measured.lgs_rivals) == pytest.approx(
        expected
    )
    free = hb.simulate(SCENARIO, "joint")
    assert (
        hb.simulate(SCENARIO.replace(control_cost=hb.ControlCost(lgs_rounds=999)), "joint") == free
    )
    costly = SCENARIO.replace(control_cost=hb.ControlCost(round_airtime=0.08))
    assert hb.simulate(costly, "joint").delay > 1.2 * free.delay


def test_zero_outputs_and_zero_actions_are_joint():
    expected = hb.simulate(SCENARIO, "joint")
    assert expected.delay < hb.simulate(SCENARIO).delay and JOINT.knows == "local"
    zero = hb.ModelStage(hb.StageView("joint"), lambda graph: np.zeros((len(graph.x), 3)))
    ones = hb.Policy(joint=lambda state: np.ones(state.pressure.shape))
    assert hb.simulate(SCENARIO, zero.policy()) == hb.simulate(SCENARIO, ones) == expected
    for view, control in (("padded", ("bias", "joint")), ("graph", "joint"), ("compact", "joint")):
        env = make_for(SCENARIO, control=control, view=view)
        assert env.reset()[0] in env.observation_space
        finish(env)
        assert env.unwrapped.result() == expected
        env.reset(), finish(env, random_actions(0))
        assert env.unwrapped.result() != expected
    vector = gym.make_vec("HetMuNet-v0", 2, scenario=SCENARIO, control="joint")
    agents = hb.parallel_env(scenario=SCENARIO, control="joint")
    vector.reset(), agents.reset()
    for _ in range(SCENARIO.slots):
        vector.step(np.zeros(vector.action_space.shape))
        agents.step({agent: np.zeros(agents.action_space(agent).shape) for agent in agents.agents})
    assert [*vector.results(), agents.result()] == [expected] * 3


@pytest.mark.parametrize("column", range(4))
def test_each_output_does_what_a_function_with_those_factors_does(column):
    stage = hb.ModelStage(
        hb.StageView("joint"), lambda graph: noisy(graph)[:, :1] * np.eye(4)[column]
    )
    scenario = SCENARIO.replace(slots=25)
    steered = hb.simulate(scenario, stage.policy())
    assert steered == hb.simulate(scenario, hb.Policy(joint=lambda state: stage(state)))
    assert (
        steered
        == hb.simulate_many([scenario] * 2, stage.policy())[1]
        != hb.simulate(scenario, "joint")
    )


def test_the_fourth_output_silences_one_commodity_and_no_other():
    def without_first(graph):
        return np.outer(graph.commodity == 0, [0, 0, 0, -1])

    result = hb.simulate(SCENARIO, hb.ModelStage(hb.StageView("joint"), without_first).policy())
    first = SCENARIO.network.device_ids[SCENARIO.destinations[0]]
    assert [flow.target for flow in result.flows if not flow.delivered] == [first]


def test_rows_are_the_pairs_that_may_send():
    simulation = start(SCENARIO, "joint")
    simulation.run_to(9 * PHASES + ROUTE)
    state = hb.SlotState(simulation)
    graph, view = state.graph, hb.StageView("joint", "flows")
    queue, distance = state.backlog.sum(axis=1) + state.arrivals, state.bias.min(axis=1)
    here, there, own, far = (
        a[ends] for a in (queue, distance) for ends in (graph.link_source, graph.link_target)
    )
    pressure, rate = here - there + own - far, state.rate[:, None] + 0 * here
    rows = view(state)
    pairs = rows.link, rows.commodity
    may_send = (here > 0) & (far < own) & (pressure > 0) & (rate > 0)
    assert sorted(zip(*pairs, strict=True)) == list(zip(*np.nonzero(may_send), strict=True))
    expected = {
        "offer": np.minimum(here, rate) / graph.mean_rate,
        "pressure": pressure / graph.max_rate,
        "rate": rate / graph.mean_rate,
        "distance": own / graph.max_rate,
        "remaining": 0.5 + far / graph.max_rate,
        "sender_backlog": 1 + here / graph.mean_rate,
        "receiver_backlog": 1 + there / graph.mean_rate,
    }
    for name, table in expected.items():
        np.testing.assert_allclose(
            rows.x[:, view.names.index(name)], np.log(table[pairs]), atol=2e-3
        )


def test_what_joint_control_cannot_honour_is_refused():
    for stages in ({"scheduler": "luby"}, {"backlog": "hol"}, {"sharing": True}):
        with pytest.raises(ValueError, match=f"no place for {next(iter(stages))}="):
            replace(JOINT, **stages)
    with pytest.raises(ValueError, match="stands for modality, routing and scheduler"):
        make_for(SCENARIO, control=("joint", "routing"))
    with pytest.raises(ValueError, match="under control='joint'"):
        make_for(SCENARIO, policy="joint", view="graph")
    with pytest.raises(ValueError, match="factors on pressure must have shape"):
        hb.simulate(SCENARIO, hb.Policy(joint=lambda state: state.weight))


@pytest.mark.slow
def test_a_module_trains_as_the_joint_stage(tmp_path, hasty):
    from hetbp_agents.networks import RivalNet

    short = {"devices": 12, "slots": 30, "steps": 2, "batch": 2, "validation_scenarios": 2}
    train(RivalNet, tmp_path, control="joint", workers=1, validation_slots=30, **short)
    policy = hetbp_agents.load(tmp_path / "last.safetensors")
    assert hb.simulate(SCENARIO, policy) != hb.simulate(SCENARIO, "joint")


def shared(state, downhill=False):
    bias = state.bias.reshape(state.graph.num_subnodes, -1)
    allowed = bias[state.graph.link_receiver] <= bias[state.graph.link_sender]
    pressure = np.where(allowed | (not downhill), state.pressure, 0)
    packets = np.zeros(pressure.shape, int)
    for link, rate in enumerate(state.rate):
        for commodity in np.argsort(-pressure[link], kind="stable"):
            if pressure[link, commodity] > 0:
                room = rate - packets[link].sum()
                packets[link, commodity] = min(state.link_backlog[link, commodity], room)
    return packets


@pytest.mark.parametrize("seed", range(6))
def test_a_routing_function_can_put_several_commodities_on_a_link(seed):
    scenario = general_scenario(seed).replace(loss=0.1 * (seed % 2) or ())
    own = hb.simulate(scenario, hb.Policy(routing=shared))
    assert own == hb.simulate(scenario, "link-sharing")
    downhill = hb.simulate(scenario, hb.Policy(routing=lambda state: shared(state, True)))
    assert downhill == hb.simulate(scenario, hb.Policy(routing="downhill", sharing=True))


def test_loads_beyond_the_rate_are_refused():
    with pytest.raises(ValueError, match="more packets than the link's rate"):
        hb.simulate(SCENARIO, hb.Policy(routing=lambda state: state.link_backlog))


def test_downhill_is_the_reference_without_rising_hops():
    simulation = start(SCENARIO, "downhill")
    for slot in range(0, SCENARIO.slots, 5):
        simulation.run_to(slot * PHASES + SCHEDULE)
        state, graph = hb.SlotState(simulation), simulation.graph
        bias = state.bias.reshape(graph.num_subnodes, -1)
        allowed = (bias[graph.link_receiver] <= bias[graph.link_sender]) & (state.link_backlog > 0)
        pressure = np.where(allowed, state.pressure, 0).clip(0)
        packets = np.take_along_axis(state.link_backlog, pressure.argmax(axis=1)[:, None], 1)[:, 0]
        np.testing.assert_allclose(
            state.weight, np.minimum(packets, state.rate) * pressure.max(axis=1)
        )


def test_downhill_ends_the_papers_bouncing():
    flow = hb.Flow("b", "c", arrivals=[60] + [0] * 39)
    scenario = line_scenario([40, 2], [flow], slots=40)
    assert [hb.simulate(scenario, name).delivered for name in ("reference", "downhill")] == [0, 60]


@pytest.mark.parametrize("name", ["downhill", "joint"])
def test_going_only_downhill_gives_up_throughput(name):
    """The direct link carries 2 a slot. The way round, which starts uphill, carries more."""
    places = {"a": (0, 0), "z": (9, 0), **{str(i): (i, 5) for i in range(6)}}
    round_about = ["a", *map(str, range(6)), "z"]
    links = [(a, b, "radio", 10) for a, b in pairwise(round_about)]
    network = hb.Network.from_links(
        [hb.Modality("radio", 0)], places, [*links, ("a", "z", "radio", 2)]
    )
    scenario = hb.Scenario(network, [hb.Flow("a", "z", 4)], slots=2000, fading_std=0)
    assert hb.simulate(scenario, name).goodput <= 2 and hb.simulate(scenario).goodput > 3.5
