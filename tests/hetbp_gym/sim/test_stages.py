"""Stages written in Python."""

from itertools import permutations, product

import networkx as nx
import numpy as np
import pytest

import hetbp_gym as hb
from hetbp_gym.policies.running import start
from support import line_scenario

SCENARIO = hb.random_scenario(12, seed=3, slots=40)


def papers_routing(state):
    pressure = np.where(state.link_backlog > 0, state.pressure, 0.0)
    commodity = pressure.argmax(axis=1)
    offer = np.minimum(state.link_backlog[np.arange(len(commodity)), commodity], state.rate)
    return np.where(pressure.max(axis=1) > 0, commodity, -1), offer


def lgs_as_mask(state):
    return np.isin(np.arange(state.graph.num_links), state.lgs(state.weight))


def inject_only(state):
    layers = state.graph.num_layers
    best = np.arange(layers)[None, :, None] == state.biased_backlog.argmin(axis=1)[:, None]
    return best * state.arrivals[:, None], np.zeros_like(state.backlog[:, None].repeat(layers, 1))


@pytest.mark.parametrize(
    "stage",
    [
        {"bias": lambda state: state.edge_weights},
        {"bias": lambda state: state.distances(state.edge_weights)},
        {"routing": papers_routing},
        {"routing": lambda state: (state.commodity, state.offer, state.weight)},
        {"scheduler": lambda state: state.lgs(state.weight)},
        {"scheduler": lgs_as_mask},
    ],
)
def test_the_papers_stage_in_python_gives_the_reference(stage):
    assert hb.simulate(SCENARIO, hb.Policy(**stage)) == hb.simulate(SCENARIO)


def test_changing_a_states_arrays_changes_nothing():
    def vandal(state):
        links = state.lgs(state.weight)
        for name in ("backlog", "bias", "rate", "offer", "commodity", "weight"):
            getattr(state, name)[...] = 99
        return links

    assert hb.simulate(SCENARIO, hb.Policy(scheduler=vandal)) == hb.simulate(SCENARIO)


def test_a_state_kept_past_its_slot_says_so():
    kept = []
    hb.simulate(SCENARIO, hb.Policy(scheduler=lambda state: kept.append(state) or []))
    with pytest.raises(RuntimeError, match="during the call"):
        _ = kept[0].backlog


def switching(packets):
    def stage(state):
        inject, switch = inject_only(state)
        switch[:, :, 2] = packets(state, inject)
        return inject, switch

    return stage


@pytest.mark.parametrize(
    ("stage", "message"),
    [
        ({"scheduler": lambda s: [0, 1]}, "conflicting links: .* and "),
        ({"scheduler": lambda s: [10**6]}, "at most"),
        ({"scheduler": lambda s: [-1]}, "negative"),
        ({"scheduler": lambda s: [0.5]}, r"return state.lgs\(weights\)"),
        ({"scheduler": lambda s: np.zeros(s.graph.num_links)}, "a mask of dtype bool"),
        ({"scheduler": lambda s: None}, "array of numbers"),
        ({"scheduler": lambda s: np.ones(3, bool)}, "shape"),
        ({"routing": lambda s: (s.commodity, s.offer + 10**4)}, "more packets than exist"),
        ({"routing": lambda s: (s.link_backlog.argmax(1), s.link_backlog.max(1))}, "link's rate"),
        ({"routing": lambda s: (s.commodity + 99, s.offer)}, "commodity must be at most"),
        ({"routing": lambda s: (s.commodity, s.offer, s.weight * np.nan)}, "finite"),
        ({"routing": lambda s: s.commodity}, r"must return \(commodity"),
        ({"modality": lambda s: (2 * inject_only(s)[0], inject_only(s)[1])}, "exactly the new"),
        ({"modality": switching(lambda s, inject: 1)}, "more packets than exist"),
        ({"modality": switching(lambda s, inject: inject)}, "virtual link's rate"),
        ({"bias": lambda s: -s.edge_weights}, "negative"),
        ({"bias": lambda s: s.edge_weights * np.nan}, "NaN"),
        ({"bias": lambda s: s.edge_weights[1:]}, "shape"),
        ({"bias": lambda s: (s.edge_weights, np.ones((2, 2)))}, "virtual lengths must have shape"),
        ({"bias": lambda s: (s.edge_weights, -s.virtual_rate - 1)}, "negative"),
    ],
)
def test_an_illegal_stage_is_refused_before_anything_changes(stage, message):
    simulation = start(SCENARIO, hb.Policy(**stage))
    with pytest.raises(ValueError, match=message):
        simulation.run_to(simulation.end)
    state = hb.SlotState(simulation)
    assert simulation.slot == 0
    assert state.backlog.sum() + state.arrivals.sum() == simulation.result().injected


def test_unknown_names_list_the_known_ones():
    with pytest.raises(ValueError, match=r"reference, rate-weighted.*Did you mean 'reference'"):
        hb.simulate(SCENARIO, "referense")
    with pytest.raises(ValueError, match="unknown scheduler stage 'best'"):
        hb.Policy(scheduler="best")
    with pytest.raises(ValueError, match="one stage"):
        hb.simulate(SCENARIO, lgs_as_mask)


def test_a_flow_with_no_route_is_named_and_undelivered():
    scenario = line_scenario([5, 0], [hb.Flow("a", "b", 1), hb.Flow("a", "c", 1)])
    with pytest.warns(hb.NoRouteWarning, match="flow a → c;"):
        routed, stranded = hb.simulate(scenario).flows
    assert routed.delivery_ratio == 1
    assert (stranded.delivered, stranded.delay) == (0, scenario.slots)


def test_a_network_without_links_or_flows_runs():
    network = hb.Network.from_links([hb.Modality("m")], {"a": (0, 0), "b": (1, 0)}, [])
    assert hb.simulate(hb.Scenario(network, [], slots=5)).injected == 0
    with pytest.warns(hb.NoRouteWarning):
        result = hb.simulate(hb.Scenario(network, [hb.Flow("a", "b", 3)], slots=5))
    assert result.in_network == result.injected > 0


def test_virtual_weights_give_the_distances_that_networkx_finds():
    scenario, seen = hb.random_scenario(12, seed=2, slots=1), {}
    tolls = np.random.default_rng(0).uniform(0, 30, (12, 3))

    def record(state):
        seen.update(bias=state.bias.copy(), weights=state.edge_weights, graph=state.graph)
        return []

    hb.simulate(scenario, hb.Policy(lambda state: (state.edge_weights, tolls), scheduler=record))
    backwards, graph = nx.DiGraph(), seen["graph"]
    backwards.add_weighted_edges_from(
        zip(graph.link_receiver, graph.link_sender, seen["weights"], strict=True)
    )
    for device, (into, origin) in product(range(12), permutations(range(3), 2)):
        backwards.add_edge(3 * device + into, 3 * device + origin, weight=tolls[device, into])
    for commodity, device in enumerate(scenario.destinations):
        found = nx.multi_source_dijkstra_path_length(
            backwards, {*range(3 * device, 3 * device + 3)}
        )
        expected = [found[subnode] for subnode in range(36)]
        np.testing.assert_allclose(seen["bias"][..., commodity].ravel(), expected)


def test_an_agents_name_points_to_its_loader():
    with pytest.raises(ValueError, match=r"hetbp_agents.load\('gnn-bias'\)"):
        hb.simulate(SCENARIO, "gnn-bias")
