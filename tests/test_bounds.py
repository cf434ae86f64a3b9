"""No policy passes a bound, and on small networks the goodput bound is nearly the optimum."""

import math

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

import hetbp_agents
import hetbp_gym as hb
import oracle
from support import general_scenario, line_scenario

pytestmark = pytest.mark.filterwarnings("ignore::hetbp_gym.NoRouteWarning")

NAMES = [name for name in hb.policy_names() if "unimodal" not in name and name != "exact-mwis"]
CHANGES = [
    {},
    {"fading_std": 0},
    {"fading": "mean-keeping", "buffer": 30, "loss": 0.1},
    {"dynamics": hb.Dynamics(hb.RandomWalk(0.1), hb.Failures(20, 5), period=3)},
]


def assert_within(scenario):
    bound = hb.bounds(scenario)
    # Pooling ignores conflicts between a pair's own radios, so it leaves such a scenario's rules.
    names = [name for name in NAMES if name != "aggregation" or not scenario.network.conflicts]
    for policy in (*names, hetbp_agents.load("generalist")):
        result = hb.simulate(scenario, policy)
        assert result.goodput <= bound.goodput and result.delay >= bound.delay


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.sampled_from(CHANGES), st.integers(3, 50))
def test_no_policy_passes_a_bound(seed, changes, slots):
    assert_within(general_scenario(seed, slots=slots).replace(**changes))


@pytest.mark.parametrize("task", [name for name in hb.TASKS if name != "large"])
def test_no_policy_passes_a_bound_on_a_small_version_of_a_task(task):
    assert_within(hb.TASKS[task].scenario(1, num_devices=10, slots=60))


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


def test_a_scenario_without_packets_or_routes_has_plain_bounds():
    empty = hb.bounds(line_scenario([2], []))
    assert empty.goodput == 0 and math.isnan(empty.delay)
    cut = hb.bounds(line_scenario([0], [hb.Flow("a", "b", 1)]))
    assert (cut.goodput, cut.delay) == (0, pytest.approx(20))
