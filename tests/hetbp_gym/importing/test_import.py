"""`hetbp import`, and the exchange with NetworkX."""

import json
import re
import unicodedata
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hetbp_gym as hb
from hetbp_gym.policies.running import start
from support import DATA, general_scenario

pytestmark = pytest.mark.filterwarnings("ignore::hetbp_gym.NoRouteWarning")

TABLES = [DATA / name for name in ("devices.csv", "links.csv", "flows.csv")]
GRAPHS = [
    DATA / name for name in ("village.graphml", "netjson.json", "meshviewer.json", "node-link.json")
]


def rates(network):
    return {network.link_name(link): network.link_rate[link] for link in range(network.num_links)}


@pytest.fixture
def imported(tmp_path):
    """Imports tables that are given as text, by name."""

    def run(options=None, **tables):
        for name, content in tables.items():
            (tmp_path / f"{name}.csv").write_text(content)
        return hb.import_scenario(*(tmp_path / f"{name}.csv" for name in tables), **options or {})

    return run


def test_tables_give_what_they_say():
    scenario, report = hb.import_scenario(*TABLES)
    network = scenario.network
    assert network.positions.tolist() == [[0, 0], [120.5, 0], [240, 10.25], [240, 130]]
    assert sorted(link[:4] for link in network.links()) == [
        ("Café", "mill", "5GHz", 12.5),
        ("mill", "school", "5GHz", 8),
        ("mill", "tower", "2.4GHz", 4.25),
        ("school", "tower", "2.4GHz", 0.75),
    ]
    assert scenario.flows == (hb.Flow("Café", "tower", 0.5), hb.Flow("school", "Café", 6.5, 40, 10))
    assert network.modalities[0].interference_radius == pytest.approx(60.1, abs=0.02)
    assert "half its median link length (--radius)" in str(report)


def first_line(change):
    return lambda text: change(text.split("\n", 1)[0]) + "\n" + text.split("\n", 1)[1]


SAVED_AS = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "windows-1252": lambda text: text.encode("cp1252"),
    "decimal commas": lambda text: (
        text.replace(",", ";").replace(".", ",").replace("2,4GHz", "2.4GHz").encode()
    ),
    "header case": lambda text: first_line(lambda line: line.upper().replace(",", " , "))(
        text
    ).encode(),
    "title": lambda text: f"Survey of the village, spring,,\n\n{text}".encode(),
    "empty rows": lambda text: text.replace("\n", "\n,,,\n\n").encode(),
    "old mac": lambda text: text.replace("\n", "\r").encode(),
    "decomposed accents": lambda text: unicodedata.normalize("NFD", text).encode(),
    "quoted": lambda text: re.sub(r"[^,\n]+", r'"\g<0>"', text).encode(),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_a_table_as_people_save_it_gives_the_same_scenario(tmp_path, form):
    for path in TABLES:
        (tmp_path / path.name).write_bytes(SAVED_AS[form](path.read_text("utf-8")))
    saved = hb.import_scenario(*(tmp_path / path.name for path in reversed(TABLES)))
    assert saved.scenario == hb.import_scenario(*TABLES).scenario


def test_a_number_that_could_be_thousands_needs_a_word(imported):
    table = "source;target;rate\na;b;1.250\n"
    with pytest.raises(ValueError, match=r"row 2: rate '1\.250' could be a decimal or thousands"):
        imported(links=table)
    assert imported({"decimal": "comma"}, links=table).scenario.network.link_rate[0] == 1250
    assert imported({"decimal": "point"}, links=table).scenario.network.link_rate[0] == 1.25
    assert imported(links=table + "b;c;0,5\n").scenario.network.link_rate[0] == 1250


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"links": "a,b\n1,2\n"}, "links.csv: found no header row"),
        ({"links": "source,target,rate\na,b,fast\n"}, "links.csv: row 2: rate must be a number"),
        ({"links": "source,target,rate\n\na,b,-1\n"}, "row 3: the rate must not be negative"),
        ({"links": "source,target,rate\na,b,1e9\n"}, "at most 1,000,000"),
        ({"links": "source,target,rate\na,b,0,5\n"}, "row 2 has more cells"),
        ({"links": "source,target,rate,Rate\na,b,1,2\n"}, "two columns"),
        ({"links": "source,target\na,\n"}, "row 2: target is empty"),
        ({"links": "source,target\n"}, "a header and no rows"),
        ({"links": "source,target\na,a\n"}, "no link between two devices"),
        ({"links": "source,target\n" + "\n" * 1_000_001}, "more rows than the limit"),
        ({"links": "source,target\n" + "".join(f"a,{n}\n" for n in range(20_001))}, "20,000"),
        ({"links": "source,target\nmill,towr\n", "devices": "id\nmill\ntower\n"}, "mean 'tower'"),
        ({"devices": "id,lat,lon\na,95,0\n"}, "row 2: latitude must be at most 90"),
        ({"devices": "id,x,y\na,1,\n"}, "y is missing"),
        ({"devices": "id,x,y\na,1,1\na,2,2\n"}, "row 3: device 'a' has two different positions"),
        (
            {"links": "source,target\na,b\n", "flows": "source,target,rate\na,a,1\n"},
            "flows.csv: row 2",
        ),
        (
            {"links": "source,target\na,b\n", "x": "slot,source,target,packets\n1e12,a,b,1\n"},
            "slot must",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_wrong_table_names_the_file_the_row_and_the_mend(imported, tables, message):
    with pytest.raises(ValueError, match=message):
        imported(**tables)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"PK\x03\x04", "save each sheet as CSV"),
        (b"\x89PNG\0\0\0", "not text"),
        (b"<a>" * 100, "nested deeper"),
        (b'<!DOCTYPE a [<!ENTITY b "c">]><a/>', "entities"),
        (b"<graphml><graph>", "not valid XML"),
        (b"<html/>", "XML, but not GraphML.*web page"),
        (b"%PDF-1.7", "a PDF document"),
        (b"\x80\x04.", "a Python pickle"),
        (b"MATLAB 7.3 MAT-file", "-v7"),
        (b"MATLAB 5.0 MAT-file", "not a valid MATLAB file"),
        (b"\x1f\x8b\x08", "gzip file is damaged"),
        (b"digraph g {\na -> b\n}", "Graphviz DOT"),
        (b"graph [ node [", "not valid GML"),
        (b"1 7 3\n2 3 4\n3 9 1\n", "--links FILE or --devices FILE"),
        (b'{"nodes": [{"name": "a"}]}', "found no links, and fewer than two positions"),
        (b'{"nodes": [{"id": 1, "pos": [1]}]}', "fewer than two positions"),
        (b'{"nodes": [{"id": 1}], "links": [{"source": 1, "target": 2}]}', "unknown device '2'"),
        (b'{"format": "hetbp-scenario/1"}', "a scenario file already"),
    ],
)
def test_a_wrong_graph_file_is_named(tmp_path, content, message):
    (tmp_path / "net").write_bytes(content)
    with pytest.raises(ValueError, match=f"net: .*{message}"):
        hb.import_scenario(tmp_path / "net")


def test_a_file_past_the_size_limit_is_refused(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(10**10)
    with pytest.raises(ValueError, match="larger than the limit"):
        hb.import_scenario(tmp_path / "huge.csv")


def test_graphml_with_degrees_and_default_values():
    network = hb.import_scenario(DATA / "village.graphml").scenario.network
    assert [link.rate for link in network.links()] == [12.5, 3]
    np.testing.assert_allclose(network.link_length, 111.19, rtol=1e-3)  # 0.001° north, 0.002° east


def test_node_link_positions_are_degrees_only_if_the_lengths_say_so():
    assert hb.import_scenario(GRAPHS[3]).scenario.network.link_length[0] == pytest.approx(
        111_195, abs=5
    )
    assert hb.import_scenario(GRAPHS[3], coordinates="planar").scenario.network.link_length[0] == 1


def test_netjson_gives_rates_from_etx_and_conflicts_by_hops():
    scenario = hb.import_scenario(DATA / "netjson.json").scenario
    found = rates(scenario.network)
    assert [found[f"{pair} (radio)"] for pair in ("a → b", "b → a", "c → b", "e → d")] == [
        10,
        5,
        2.5,
        8,
    ]
    for hops, rivals in ((0, 3), (1, 5), (2, 7)):  # of a → b, on the line a b c d e
        network = hb.import_scenario(DATA / "netjson.json", hops=hops).scenario
        assert start(network, "reference").graph.conflict_degree[0] == rivals


def test_a_map_keeps_located_radio_links_and_says_what_it_left_out():
    scenario, report = hb.import_scenario(DATA / "meshviewer.json")
    assert rates(scenario.network) == {"a → b (wifi)": 9, "b → a (wifi)": 5}
    for reason in ("type vpn", "repeats", "without a position, and their links (c)", "(gateway)"):
        assert reason in " ".join(report.left_out)
    everything = hb.import_scenario(
        DATA / "meshviewer.json", hops=1, all_links=True
    ).scenario.network
    assert (everything.num_devices, everything.positions) == (4, None)


def test_positions_alone_give_links_by_range(imported):
    devices = "id,x,y\na,0,0\nb,1,0\nc,3,0\n"
    assert [link[:2] for link in imported(devices=devices).scenario.network.links()] == [
        ("a", "b"),
        ("b", "c"),
    ]
    network = imported(
        {"range": {"near": 1, "far": 3}, "rate": {"far": 2}}, devices=devices
    ).scenario.network
    assert sorted((link.modality, link.rate) for link in network.links()) == [("far", 2)] * 3 + [
        ("near", 10)
    ]


def test_a_list_of_conflicts_a_rate_column_and_recordings(imported):
    scenario = imported(
        {"rate_column": "Mbit/s", "rate_scale": 0.1},
        links="from,to,Mbit/s\na,b,50\nc,d,20\ne,f,20\n",
        conflicts="source,target\nb,c\n",
        seen="slot,source,target,packets\n0,a,b,4\n2,a,b,1\n2,a,b,2\n",
        measured="slot,source,target,rate\n1,a,b,3\n3,a,b,0\n",
    ).scenario
    assert scenario.network.link_rate.tolist() == [5, 5, 2, 2, 2, 2]
    assert start(scenario, "reference").graph.conflict_degree.tolist() == [3, 3, 3, 3, 1, 1]
    assert scenario.flows == (hb.Flow("a", "b", arrivals=[4, 0, 3]),)
    assert [each.rates.tolist() for each in scenario.recorded_rates] == [[3, 3, 3, 0]] * 2


@given(st.integers(0, 10**6))
def test_default_flows_join_devices_that_can_reach_each_other(seed):
    network = general_scenario(seed, 1).network
    graph = nx.DiGraph(
        (a, b) for a, b, rate in hb.to_networkx(network).edges(data="rate") if rate > 0
    )
    if graph:
        flows = hb.random_flows(network, seed=seed, num_flows=7)
        assert len(flows) == 7
        assert all(nx.has_path(graph, flow.source, flow.target) for flow in flows)


@given(st.integers(0, 10**6))
def test_a_network_comes_back_from_networkx(seed):
    network = general_scenario(seed).network
    assert hb.from_networkx(hb.to_networkx(network)) == network


def test_any_networkx_graph_becomes_a_network():
    grid = hb.from_networkx(nx.grid_2d_graph(3, 3), rate=4)
    assert (grid.num_devices, grid.num_links, set(grid.link_rate)) == (9, 24, {4})
    placed = nx.random_geometric_graph(12, 0.6, seed=1)
    assert hb.from_networkx(placed).positions.tolist() == [
        place for _, place in placed.nodes(data="pos")
    ]
    with pytest.warns(UserWarning, match=r"left out: 1 devices with no link left \(2\)"):
        hb.from_networkx(nx.from_dict_of_lists({0: [1], 2: []}))
    assert hb.from_networkx(nx.DiGraph([(1, 2)])).links() == [("1", "2", "radio", 10, True)]


PIECES = st.sampled_from(
    [
        "",
        ",",
        ";",
        '"',
        "\n",
        "-1",
        "1e999",
        "nan",
        "null",
        "true",
        "[]",
        "{}",
        '"x"',
        "[[1,2],3]",
        "é",
        "<",
        "0",
        "9" * 400,
    ]
)


@pytest.mark.slow
@settings(max_examples=150)
@given(data=st.data())
@pytest.mark.parametrize(
    "path", [*TABLES, *GRAPHS, "scenario.json"], ids=lambda path: Path(path).name
)
def test_a_damaged_file_gives_a_scenario_or_a_clear_error(tmp_path_factory, path, data):
    damaged = tmp_path_factory.mktemp("damaged") / Path(path).name
    if path == "scenario.json":
        dynamics = hb.Dynamics(hb.RandomWalk(1), outages=[hb.Outage(1, 2, "5GHz", (0, 0), 9)])
        hb.import_scenario(*TABLES, dynamics=dynamics).scenario.save(damaged)
    tokens = re.findall(
        r'"[^"\n]*"|[\w.]+|.|\n', (damaged if damaged.exists() else path).read_text("utf-8")
    )
    values = [index for index, token in enumerate(tokens) if len(token) > 1 or token.isalnum()]
    for _ in range(data.draw(st.integers(1, 2))):
        tokens[data.draw(st.sampled_from(values))] = data.draw(PIECES | st.sampled_from(tokens))
    damaged.write_text("".join(tokens), "utf-8")
    others = [table for table in TABLES if table != path] if path in TABLES else []
    try:
        scenario = (
            hb.load_scenario(damaged)
            if path == "scenario.json"
            else hb.import_scenario(damaged, *others).scenario
        )
    except ValueError as error:
        assert re.search(r"\.(csv|json|graphml)", str(error))
        return
    scenario.save(damaged)
    assert hb.simulate(hb.load_scenario(damaged).replace(slots=5)) == hb.simulate(
        scenario.replace(slots=5)
    )


@pytest.mark.parametrize(
    "files", [TABLES[:2], *([path] for path in GRAPHS)], ids=lambda files: files[0].name
)
def test_an_imported_network_runs_renders_and_evaluates(hetbp, files):
    printed = hetbp(f"import {' '.join(repr(str(path)) for path in files)} --slots 40 --out s.json")
    assert all(heading in printed for heading in ("Kept:", "Assumed:", "Left out:"))
    assert json.loads(hetbp("run s.json --policy gnn-full --json"))["delivered"] > 0
    assert "Saved" in hetbp("render s.json")
    assert "gcn-lgs" in hetbp("evaluate gcn-lgs --scenario s.json --repeats 2 --workers 1")


def test_a_failed_import_leaves_the_output_as_it_was(hetbp, tmp_path):
    (tmp_path / "s.json").write_text("precious")
    (tmp_path / "links.csv").write_text("source,target,rate\na,b,-1\n")
    for command, message in (
        ("links.csv --out s.json", "row 2"),
        ("links.csv --out links.csv", "also an input"),
    ):
        with pytest.raises(SystemExit, match=message):
            hetbp(f"import {command}")
    assert (tmp_path / "s.json").read_text() == "precious"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["links.csv", "s.json"]


def test_the_report_tells_of_a_guessed_encoding_and_of_names_that_differ_in_case(tmp_path):
    path = tmp_path / "links.csv"
    path.write_text("source,target\nMühle,school\nschool,tower\nSchool,tower\n", "cp1252")
    report = str(hb.import_scenario(path).report)
    assert "links.csv is in Windows-1252" in report
    assert "school, School are separate devices" in report
    path.write_text("source,target\nMühle,school\n", "utf-8")
    report = str(hb.import_scenario(path).report)
    assert "1252" not in report
    assert "separate" not in report
