"""No policy passes a bound, and on small networks a bound is near the exact optimum."""

import math
from collections import defaultdict
from itertools import permutations, product

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, linprog, milp
from scipy.sparse import dok_array

import hetbp_agents
import hetbp_gym as hb
import oracle
from hetbp_gym.bounding import tolls
from hetbp_gym.bounding.hindsight import Hindsight
from hetbp_gym.bounding.schedules import cliques_of
from support import general_scenario, line_scenario

pytestmark = pytest.mark.filterwarnings("ignore::hetbp_gym.NoRouteWarning")

NAMES = [name for name in hb.policy_names() if "unimodal" not in name and name != "exact-mwis"]
CHANGES = [
    {},
    {"fading_std": 0},
    {"fading": "mean-keeping", "buffer": 30, "loss": 0.1},
    {"dynamics": hb.Dynamics(hb.RandomWalk(0.1), hb.Failures(20, 5), period=3)},
    {"control_cost": hb.ControlCost(queue_delay=2), "buffer": 8},
]


def assert_within(scenario):
    bound = hb.bounds(scenario)
    # Pooling ignores conflicts between a pair's own radios, so it leaves such a scenario's rules.
    names = [name for name in NAMES if name != "aggregation" or not scenario.network.conflicts]
    for policy in (*names, hetbp_agents.load("generalist")):
        result = hb.simulate(scenario, policy)
        assert result.goodput <= bound.goodput and result.delay >= bound.delay


@pytest.mark.slow
@settings(max_examples=25)
@given(st.integers(0, 10**6), st.sampled_from(CHANGES), st.integers(3, 50))
def test_no_policy_passes_a_bound(seed, changes, slots):
    assert_within(general_scenario(seed, slots=slots).replace(**changes))


@pytest.mark.parametrize("task", [name for name in hb.TASKS if name != "large"])
def test_no_policy_passes_a_bound_on_a_small_version_of_a_task(task):
    assert_within(hb.TASKS[task].scenario(1, num_devices=10, slots=60))


def test_no_policy_passes_a_bound_under_recorded_rates():
    recorded = [
        hb.RecordedRates("a", "b", "radio", [0, 0, 9]),
        hb.RecordedRates("b", "c", "radio", [7, 1]),
    ]
    assert_within(line_scenario([1, 1], [hb.Flow("a", "c", 6, stop=4)], recorded_rates=recorded))


def exact_goodput(scenario):
    """Flows on every link, under shares of time for every maximal independent set."""
    network, flows = scenario.network, len(scenario.flows)
    conflicts = oracle.Oracle(scenario).conflict_graph()
    sets = list(nx.find_cliques(nx.complement(conflicts)))
    supply = np.array([np.isin(range(network.num_links), each) for each in sets]).T
    supply = supply * np.floor(network.link_rate + 0.5)[:, None]
    devices = np.eye(network.num_devices)
    leaving = (devices[network.link_source] - devices[network.link_target]).T
    ends = devices[scenario.flow_target] - devices[scenario.flow_source]
    own = (np.eye(flows)[:, None, :] * ends[:, :, None]).reshape(-1, flows)
    balance = np.hstack([own, np.kron(np.eye(flows), leaving), np.zeros((len(own), len(sets)))])
    links = np.hstack(
        [np.zeros((len(supply), flows)), np.tile(np.eye(len(supply)), flows), -supply]
    )
    time = np.arange(links.shape[1]) >= links.shape[1] - len(sets)
    offered = [flow.injected / scenario.slots for flow in hb.simulate(scenario).flows]
    return -linprog(
        -1.0 * (np.arange(len(time)) < flows),
        np.vstack([links, time]),
        np.append(np.zeros(len(links)), 1),
        balance,
        np.zeros(len(balance)),
        [(0, most) for most in offered] + [(0, None)] * (len(time) - flows),
    ).fun


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_the_goodput_bound_is_near_the_optimum_over_all_independent_sets(seed):
    layers = {"modalities": ("a", "b"), "ranges": (1, 1.2), "rate_shares": (0.5, 0.3)}
    radii = {"interference_radii": (0.25, 0.6), "fading_std": 0}
    scenario = hb.random_scenario(7, "streaming", seed, rate=30, num_flows=3, **layers, **radii)
    assert hb.bounds(scenario).goodput / exact_goodput(scenario) == pytest.approx(1, abs=0.02)


def test_a_ring_of_five_is_bound_below_what_cliques_allow():
    pairs = list(zip("abcde", "bcdea", strict=True))
    network = hb.Network.from_links(
        [hb.Modality("m")], dict.fromkeys("abcde"), [(*p, "m", 10) for p in pairs]
    )
    scenario = hb.Scenario(network, [hb.Flow(*pair, 50) for pair in pairs], fading_std=0, slots=50)
    assert hb.bounds(scenario).goodput == pytest.approx(20, rel=0.02)  # cliques allow 25


def test_the_delay_bound_is_met_where_nothing_is_to_be_decided():
    # Six packets leave at two in a slot. Two flows at one radio take turns, the smaller first.
    alone = line_scenario([2], [hb.Flow("a", "b", arrivals=[6])])
    assert hb.bounds(alone).delay == pytest.approx(hb.simulate(alone).delay) == pytest.approx(2)
    flows = [hb.Flow("a", "b", stop=1, arrivals=[2]), hb.Flow("c", "b", stop=1, arrivals=[4])]
    assert hb.bounds(line_scenario([2, 2], flows)).delay == pytest.approx((1 + 2.5) / 2, rel=0.02)


def tiny_scenario(seed):
    """One-way links on several modalities that conflict, and two flows to one destination."""
    rng, names, devices = np.random.default_rng(seed), "xyz"[: 2 + seed % 2], "abcde"
    links = [
        hb.Link(*pair, name, rng.uniform(1, 5), True)
        for pair, name in product(permutations(devices, 2), names)
        if rng.random() < 0.7 / len(names)
    ]
    network = hb.Network.from_links(
        [hb.Modality(name, rng.uniform(0, 0.8)) for name in names],
        {device: tuple(rng.uniform(0, 2, 2)) for device in devices},
        links,
        [hb.SharedChain(("x", "y"), ("a", "e")), hb.CoBand(tuple(names[-2:]), 0.4)],
    )
    births = [[0, 1], [0, rng.integers(1, 7)], [1, 2]]
    flows = [
        hb.Flow(*ends, arrivals=np.bincount(slots, rng.integers(1, 6, 2), 7).astype(int))
        for ends, slots in zip(("ae", "be", "cd"), births, strict=True)
    ]
    return hb.Scenario(network, flows, slots=7, seed=seed, fading_std=seed % 3)


def exact_delay(scenario, whole=True):
    """The best schedule and routes in hindsight. A batch is a flow's packets of one slot."""
    plain, slots, ids = oracle.Oracle(scenario), scenario.slots, scenario.network.device_ids
    rates = []
    hb.simulate(scenario, hb.Policy(scheduler=lambda s: rates.append(s.rate) or s.lgs(s.weight)))
    assert len(rates) == slots
    cost, rows = defaultdict(float), []  # a row is its terms, and the most that their sum may be
    carried = {each: {} for each in product(range(len(plain.links)), range(slots))}
    for flow, birth in product(scenario.flows, range(slots)):
        if not (packets := flow.arrivals[birth]):
            continue
        weight = 1 / flow.arrivals.sum() / len(scenario.flows)
        for device, slot in product(ids, range(birth, slots)):
            terms = {}  # a device has sent no more than it had before this slot
            for link, (source, target, _) in enumerate(plain.links):
                if ids[source] == device:
                    terms |= {(flow.name, birth, link, t): 1 for t in range(birth, slot + 1)}
                if ids[target] == device != flow.target:
                    terms |= {(flow.name, birth, link, t): -1 for t in range(birth, slot)}
            rows.append((terms, packets if device == flow.source else 0))
        for (link, (_, target, _)), slot in product(enumerate(plain.links), range(birth, slots)):
            carried[link, slot][flow.name, birth, link, slot] = 1
            if ids[target] == flow.target:  # it counts its delay in place of T
                cost[flow.name, birth, link, slot] = weight * (slot + 1 - birth - slots)
    for (link, slot), terms in carried.items():
        rows.append((terms | {("on", link, slot): -rates[slot][link]}, 0))
    for clique, slot in product(nx.find_cliques(plain.conflict_graph()), range(slots)):
        rows.append(({("on", link, slot): 1 for link in clique}, 1))
    column, entries = {}, {}
    for row, (terms, _) in enumerate(rows):
        entries |= {(row, column.setdefault(name, len(column))): v for name, v in terms.items()}
    matrix = dok_array((len(rows), len(column)))
    matrix[tuple(zip(*entries, strict=True))] = list(entries.values())
    constraints = LinearConstraint(matrix.tocsr(), ub=[most for _, most in rows])
    costs, exact = [cost[name] for name in column], {"mip_rel_gap": 0}
    return slots + milp(costs, integrality=whole, constraints=constraints, options=exact).fun


def toll_roads(scenario):
    episode = Hindsight.of(scenario)
    return tolls.TollRoads(episode, cliques_of(episode.graph))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(20))
def test_the_delay_bound_is_below_the_exact_optimum_and_near_that_of_shared_slots(seed):
    scenario = tiny_scenario(seed)
    bound, best = hb.bounds(scenario).delay, exact_delay(scenario)
    assert bound <= best + 1e-7 <= hb.simulate(scenario, "joint").delay + 2e-7
    # No tolls can pass the optimum in which links may share a slot.
    shared = exact_delay(scenario, whole=False)
    assert 0.9 * shared <= toll_roads(scenario).least_delay() <= shared + 1e-7


def test_tolls_see_that_a_relay_cannot_send_while_it_receives():
    # The relay's one radio carries 40 packets twice, at 2 in a slot: at best, delays 2, 4, ... 40.
    for start in (0, 150):
        burst = hb.Flow("a", "c", stop=start + 1, arrivals=[0] * start + [40])
        assert 20 < hb.bounds(line_scenario([2, 2], [burst], slots=300)).delay <= 21


def test_a_long_queue_widens_the_tolled_slots_and_is_bound_exactly_by_prices():
    scenario = line_scenario([2], [hb.Flow("a", "b", stop=1, arrivals=[200])], slots=400)
    assert toll_roads(scenario).good_tolls()[1].shape[1] > 1 + tolls._MARGIN
    assert hb.bounds(scenario).delay == pytest.approx(50.5)


def test_an_episode_too_large_for_tolls_keeps_a_bound(monkeypatch):
    scenario = hb.TASKS["mixed"].scenario(1, num_devices=20, slots=100)
    full = hb.bounds(scenario).delay
    assert hb.bounds(scenario).delay == full
    monkeypatch.setattr(tolls, "_MOST_CELLS", 10 * toll_roads(scenario).slot_cells)
    narrow = hb.bounds(scenario).delay
    monkeypatch.setattr(tolls, "_MOST_EPISODE_WORK", 0)
    assert 1 < hb.bounds(scenario).delay <= narrow < full


@pytest.mark.slow
def test_the_delay_bound_of_the_mixed_task_is_tight():
    assert hb.bounds(hb.TASKS["mixed"].scenario(1)).delay >= 8.5


def test_a_scenario_without_packets_or_routes_has_plain_bounds():
    empty = hb.bounds(line_scenario([2], []))
    assert empty.goodput == 0 and math.isnan(empty.delay)
    cut = hb.bounds(line_scenario([0], [hb.Flow("a", "b", 1)]))
    assert (cut.goodput, cut.delay) == (0, pytest.approx(20))
