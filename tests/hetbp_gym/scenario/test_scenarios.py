"""The generator and the scenario file."""

import json
import math

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hetbp_gym as hb
from support import general_scenario

FILE = {
    "format": "hetbp-scenario/1",
    "slots": 1000,
    "seed": 0,
    "fading_std": 2,
    "modalities": [{"name": "5GHz", "interference_radius": 0.25}],
    "devices": [{"id": "a", "x": 0, "y": 0}, {"id": "é", "x": 0.8, "y": 0}],
    "links": [{"source": "a", "target": "é", "modality": "5GHz", "rate": 10}],
    "flows": [
        {"source": "a", "target": "é", "rate": 0.5},
        {"source": "é", "target": "a", "rate": 20, "stop": 30},
    ],
}


def layer(network, modality):
    graph = nx.empty_graph(network.num_devices)
    chosen = network.link_modality == modality
    graph.add_edges_from(zip(network.link_source[chosen], network.link_target[chosen], strict=True))
    return graph


@pytest.mark.parametrize("size", [20, 55, 100])
def test_the_generator_follows_the_paper(size):
    scenario = hb.random_scenario(size, seed=size)
    network = scenario.network
    assert network.positions.max() <= math.sqrt(size * math.pi / 8)
    places = dict(enumerate(network.positions))
    for index, (reach, share) in enumerate([(1.0, 0.5), (1.25, 0.35), (1.5, 0.15)]):
        expected = nx.random_geometric_graph(size, reach, pos=places)
        assert nx.utils.edges_equal(layer(network, index).edges, expected.edges)
        assert nx.is_connected(expected)
        assert network.link_rate[network.link_modality == index].mean() == pytest.approx(26 * share)
    assert not any(link.directed for link in network.links())
    ends = [device for flow in scenario.flows for device in (flow.source, flow.target)]
    assert len(set(ends)) == len(ends)
    for flow in scenario.flows:
        low, high = (6.6, 33) if flow.bursty else (0.2, 1)
        assert low <= flow.rate <= high
        assert flow.stop in (30, None)


def test_flow_counts_cover_the_papers_range():
    counts = {len(hb.random_scenario(21, seed=seed).flows) for seed in range(60)}
    assert counts == {6, 7, 8, 9, 10}


def test_topology_and_flow_seeds_are_separate():
    base = hb.random_scenario(20, seed=1)
    new_flows = hb.random_scenario(20, seed=1, flow_seed=2)
    new_network = hb.random_scenario(20, seed=1, topology_seed=2)
    assert (new_flows.network == base.network, new_flows.flows == base.flows) == (True, False)
    assert (new_network.network == base.network, new_network.flows == base.flows) == (False, True)


def test_settings_reach_the_scenario():
    scenario = hb.random_scenario(
        10,
        "streaming",
        rate=5,
        num_flows=2,
        modalities=["x"],
        ranges=[9],
        interference_radii=[0.1],
        rate_shares=[1],
        rate_budget=4,
    )
    assert [(flow.rate, flow.stop) for flow in scenario.flows] == [(5, None)] * 2
    assert scenario.network.num_links == 90
    assert scenario.network.link_rate.mean() == pytest.approx(4)


def test_large_layouts_are_connected():
    assert nx.is_connected(layer(hb.random_scenario(6000, num_flows=1).network, 0))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"num_devices": 1}, "at least 2"),
        ({"num_devices": 10**9}, "at most 20,000"),
        ({"num_devices": 10.5}, "whole number"),
        ({"traffic": "mixd"}, "Did you mean 'mixed'"),
        ({"rate": -1}, "rate must not be negative"),
        ({"rate": math.nan}, "finite"),
        ({"seed": -1}, "seed must not be negative"),
        ({"slot": 3}, "Did you mean 'slots'"),
        ({"ranges": [1, 2]}, "3 numbers"),
        ({"num_flows": 16}, "at most 15"),
        ({"ranges": [0.01, 1, 1]}, "no connected layout"),
        ({"rate": 10**6, "slots": 10**6}, "expected number of packets"),
    ],
)
def test_bad_settings_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        hb.random_scenario(**arguments)


@given(seed=st.integers(0, 10**6))
def test_saving_then_loading_gives_the_same_scenario(tmp_path_factory, seed):
    path = tmp_path_factory.mktemp("scenario") / "s.json"
    general_scenario(seed).save(path)
    assert hb.load_scenario(path) == general_scenario(seed)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_the_documented_file_loads_in_any_encoding(tmp_path, encoding):
    (tmp_path / "s.json").write_bytes(json.dumps(FILE, ensure_ascii=False).encode(encoding))
    scenario = hb.load_scenario(tmp_path / "s.json")
    assert scenario.network.links() == [("a", "é", "5GHz", 10, False)]
    assert scenario.flows == (hb.Flow("a", "é", 0.5), hb.Flow("é", "a", 20, 30))


def edited(key, **changes):
    return json.dumps({**FILE, key: [{**FILE[key][0], **changes}, *FILE[key][1:]]})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("{\n,", "line 2"),
        ("[]", "not a scenario file"),
        ("[" * 10**5, "nested deeper"),
        ('{"a": 1, "a": 2}', "two values"),
        (json.dumps({**FILE, "format": "hetbp-scenario/9"}), "upgrade"),
        (json.dumps({**FILE, "slots": 10**12}), "slots must be at most"),
        (json.dumps({**FILE, "links": FILE["links"] * 2}), "appears twice"),
        (edited("links", rate=-1), "link a → é: its rate must not be negative"),
        (edited("links", rate=math.nan), r"links\[0\].rate"),
        (edited("links", rate=True), "not true or false"),
        (edited("links", modality="6GHz"), "unknown modality '6GHz'"),
        (edited("links", target="a"), "itself"),
        (edited("devices", id="é"), "device 'é' appears twice"),
        (edited("flows", target="a"), "its own source"),
        (edited("flows", target="z"), "unknown device 'z'"),
        (edited("flows", stopp=3), r"flows\[0\].stopp is not a known key"),
    ],
    ids=lambda value: value[:25],
)
def test_a_wrong_file_is_named_with_its_fault(tmp_path, text, message):
    (tmp_path / "s.json").write_text(text)
    with pytest.raises(ValueError, match=rf"s\.json: .*{message}"):
        hb.load_scenario(tmp_path / "s.json")


def test_scenarios_cannot_be_changed():
    network = hb.random_scenario(5).network
    with pytest.raises(ValueError, match="read-only"):
        network.link_target[0] = np.int64(99)
