"""Each format that `hetbp import` reads, and that nothing in one is dropped or misread silently."""

import gzip
import io
import json
import re
import subprocess
import sys

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import io as matlab
from scipy import sparse

import hetbp_gym as hb
from hetbp_gym.importing.load import survey
from hetbp_gym.policies.running import start
from hetbp_gym.sim.data.layout import PHASES
from support import ROOT, line_scenario

pytestmark = pytest.mark.filterwarnings("ignore::hetbp_gym.NoRouteWarning")


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    """Imports {name: text, bytes or JSON value}."""

    def run(files, **options):
        folder = tmp_path_factory.mktemp("files")
        for name, content in files.items():
            text = content if isinstance(content, str | bytes) else json.dumps(content)
            (folder / name).write_bytes(text.encode() if isinstance(text, str) else text)
        return hb.import_scenario(*(folder / name for name in files), **options)

    return run


def rates(imported):
    network = imported.scenario.network
    ends = zip(network.link_source, network.link_target, network.link_rate, strict=True)
    return {network.device_ids[a] + network.device_ids[b]: round(rate, 6) for a, b, rate in ends}


def both_ways(**pairs):
    return {name: rate for pair, rate in pairs.items() for name in (pair, pair[::-1])}


def mesh(links, places=None):
    """A community map. Devices stand 111 m apart, unless `places` says otherwise."""
    names = sorted({name for link in links for name in link[0]} | set(places or ()))
    at = {name: (40 + index / 1000, 7) for index, name in enumerate(names)} | (places or {})
    return {
        "nodes": [
            {"node_id": n, "location": dict(zip(("latitude", "longitude"), at[n], strict=True))}
            for n in names
        ],
        "links": [
            {"source": a, "target": b, "type": kind, "source_tq": tq, "target_tq": tq}
            for (a, b), kind, tq in links
        ],
    }


def netjson(nodes, links, **more):
    edges = [{"source": a, "target": b, "cost": cost} for a, b, cost in links]
    return {"type": "NetworkGraph", "metric": "ETX", "nodes": nodes, "links": edges, **more}


def graphml(body, keys="", default="undirected"):
    return (
        '<graphml xmlns="http://graphml.graphdrawing.org/xmlns" xmlns:y="y">'
        f'{keys}<graph edgedefault="{default}">{body}</graph></graphml>'
    )


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


def mat(**variables):
    file = io.BytesIO()
    matlab.savemat(file, variables)
    return file.getvalue()


def point(name, *coordinates, **more):
    geometry = {"type": "Point", "coordinates": coordinates}
    return {"type": "Feature", "properties": {"name": name, **more}, "geometry": geometry}


def line(*coordinates, **properties):
    geometry = {"type": "LineString", "coordinates": coordinates}
    return {"type": "Feature", "properties": properties, "geometry": geometry}


def collection(*features, **more):
    return {"type": "FeatureCollection", "features": features, **more}


def ids(*names):
    return [{"id": name} for name in names]


NODES = '<node id="a"/><node id="b"/><node id="c"/>'
CHAIN = both_ways(ab=4, bc=6)
NUMBERED = {"01": 4, "10": 4, "12": 6, "21": 6}
K7 = '{"site": "lab"}\ndatetime,src,dst,channel,mean_rssi,pdr\n'
SAME_CHAIN = {
    "spaces.txt": "a  b 4\nb\tc 6\n",
    "header.dat": "# made for a test, from scratch to here\n# src dst rate\na b 4\nb c 6\n",
    "nx.edgelist": "a b {'rate': 4}\nb c {'rate': 6}\n",
    "labelled.csv": ",a,b,c\na,0,4,0\nb,4,0,6\nc,0,6,0\n",
    "saved.csv": "Survey,,,,\n\n,C,A,B,\na,0,0,4,\nb,6,4,0,\nc,0,0,6,\nTotal,6,4,10,\n",
    "named.csv": "id,node_a,node_b,rate\n1,a,b,4\n2,b,c,6\n",
    "records.json": [{"from": "a", "to": "b", "rate": 4}, {"from": "b", "to": "c", "rate": "6"}],
    "lines.jsonl": '{"src": "a", "dst": "b", "rate": 4}\n{"src": "b", "dst": "c", "rate": 6}\n',
    "adjacency.json": {
        "nodes": ids(*"abc"),
        "adjacency": [[{"id": "b", "rate": 4}], [{"id": "c", "rate": 6}], []],
    },
    "other-id.json": {
        "nodes": [{"id": name, "node_id": 7 + index} for index, name in enumerate("abc")],
        "links": [
            {"source": "a", "target": "b", "rate": 4},
            {"source": "b", "target": "c", "rate": 6},
        ],
    },
    "by-place.json": {
        "nodes": [{"name": name} for name in "abc"],
        "links": [{"source": 0, "target": 1, "rate": 4}, {"source": 1, "target": 2, "rate": 6}],
    },
    "collection.json": {
        "type": "NetworkCollection",
        "collection": [
            netjson([{"id": "a", "local_addresses": ["z"]}, {"id": "b"}], [("z", "b", 2.5)]),
            netjson(ids(*"bc"), [("b", "c", 10 / 6)]),
        ],
    },
    "zoo.gml": 'graph [\n node [ id 0 label "a" ] node [ id 1 label "b" ] node [ id 2 label "c" ]\n'
    " edge [ source 0 target 1 rate 4 ] edge [ source 1 target 0 rate 3 ]\n"
    " edge [ source 1 target 2 rate 6 ]\n]",
    "all.graphml": graphml(
        '<node id="a"/><node id="g"><graph><node id="b"/><node id="c"/>'
        '<edge source="b" target="c"/></graph></node>'
        '<edge source="a" target="b"><data key="r">4</data></edge>',
        '<key id="r" for="all" attr.name="rate"><default>6</default></key>',
    ),
    "lines.geojson": collection(
        *(point(name, 7, 40 + index / 1000) for index, name in enumerate("abc")),
        line((7, 40), (7, 40.001), rate=4),
        line((7, 40.001), (7, 40.002), rate=6, source="b", target="c"),
    ),
    "book.xlsx": workbook(
        Notes=[["Survey of the spring"]],
        Links=[["Radio links"], [], ["From", "To", "Rate"], ["a", "b", 4], ["b", "c", 6.0]],
    ),
}
SAME_NUMBERED = {
    "edges.txt": "0 1 4\n1 2 6\n",
    "square.txt": "0 4 0\n4 0 6\n0 6 0\n",
    "upper-matrix.csv": "0.0e+00,4,0\n0,0,6\n0,0,0\n",
    "authors.mat": mat(adj=sparse.csc_array([[0, 1.0, 0], [1, 0, 1], [0, 1, 0]]), link_rate=[4, 6]),
}


@pytest.mark.parametrize("zipped", [False, True], ids=["plain", "gzipped"])
@pytest.mark.parametrize("name", [*SAME_CHAIN, *SAME_NUMBERED])
def test_every_format_gives_the_same_chain(read, name, zipped):
    content = (SAME_CHAIN | SAME_NUMBERED)[name]
    if zipped:
        text = content if isinstance(content, str | bytes) else json.dumps(content)
        content = gzip.compress(text.encode() if isinstance(text, str) else text)
    imported = read({name + ".gz" * zipped: content})
    assert rates(imported) == (CHAIN if name in SAME_CHAIN else NUMBERED)
    assert imported.report.read[0].startswith(name) and "0 one-way" in str(imported.report)


BY_ID = {
    "nodes": [{"id": n, "x": 48 + i / 1000, "y": 9 + i / 500} for i, n in enumerate("abc")],
    "links": [
        {"source": "a", "target": "b", "type": "wifi", "source_tq": 0.7, "target_tq": 0.2},
        {"source": "a", "target": "c", "type": "vpn", "source_tq": 1, "target_tq": 1},
    ],
}
GAP = {
    "sites.csv": "id,x,y\na,0,0\nb,1,0\nc,,\nd,3,0\ne,4,0\n",
    "links.csv": "from,to\na,b\nb,c\nc,d\nd,e\n",
}
DEMANDS = {
    "nodes": ids(*"ab"),
    "links": [{"source": "a", "target": "b"}],
    "demands": [{"source": "a", "target": "b", "demand_value": 3}],
}
PAIR = {"links.csv": "source,target\na,b\n"}
GRAPH = {"nodes": ["a", "b", "c"], "links": [{"source": "a", "target": "b"}]}
BC = {"source": "b", "target": "c"}
ARROWS = (
    '<edge source="{}" target="{}"><data key="d"><y:Arrows source="{}" target="{}"/></data></edge>'
)


@pytest.mark.parametrize(
    ("files", "options", "expected", "said"),
    [
        ({"m.json": BY_ID}, {}, {"ab": 7, "ba": 2}, "(?s)type vpn.*look like degrees"),
        (
            {"p.csv": "X,Y,name\n5.0,60.0,a\n5.002,60.0,b\n5.0,60.0016,c\n"},
            {"coordinates": "degrees", "range": 150},
            both_ways(ab=10),
            r"no link left \(c\)",
        ),
        ({"m.json": mesh([("ab", "wifi", 0.2)])}, {"rate_scale": 5}, both_ways(ab=10), "× 50"),
        (
            {"t.csv": "time,src,dst,pdr\n0,a,b,0.2\n5,a,b,0.3\n9,a,b,1.0\n"},
            {"rate_column": "pdr", "rate_scale": 10},
            both_ways(ab=5),
            "3 timed measurements are averaged",
        ),
        (
            {"l.csv": "source,target,rate,quality\na,b,8,0.5\n"},
            {},
            both_ways(ab=8),
            "columns quality",
        ),
        (
            {
                "m.json": mesh(
                    [(ends, "wifi", int(ends != "bc")) for ends in ("ab", "bc", "cd", "ef", "fg")]
                )
            },
            {"largest": True},
            both_ways(ef=10, fg=10),
            "4 devices outside",
        ),
        ({"g.json": DEMANDS}, {}, both_ways(ab=10), "(?s)Left out:.*demands"),
        ({"l.csv": 'from,to,note\na,b,"on the\nmast"\n'}, {}, both_ways(ab=10), "row 2 spans"),
        ({**PAIR, "traffic_matrix.csv": ",a,b\na,0,2\nb,3,0\n"}, {}, both_ways(ab=10), "2 demands"),
        ({**PAIR, "x.csv": "source,target,demand\na,b,3\n"}, {}, both_ways(ab=10), "1 demands"),
        ({"g.json": {**GRAPH, "removed_links": [BC]}}, {}, both_ways(ab=10), "keys removed_links"),
        ({"g.json": {**GRAPH, "directed": 1}}, {}, {"ab": 10}, "1 one-way"),
        ({"g.json": {"graph": GRAPH, "directed": True}}, {}, {"ab": 10}, "1 one-way"),
        (
            {"g.json": {"a": ["b"], "b": ["a", "c"], "c": []}},
            {},
            {"ab": 10, "ba": 10, "bc": 10},
            "1 one-way",
        ),
        (
            {
                "g.json": {
                    "nodes": [{"node_id": n} for n in "bc"],
                    "links": [{**BC, "type": "lora", "quality": 0.5}],
                }
            },
            {},
            both_ways(bc=5),
            "keys type",
        ),
        (
            {"n.txt": "0.0e+00 1.0e+00\n1.0e+00 2.0e+00\n"},
            {},
            both_ways(**{"01": 10, "12": 10}),
            "as source target",
        ),
        ({"n.txt": "0.5 0 9\n1.5 0 9\n7.5 0 9\n"}, {"range": 2}, both_ways(**{"01": 10}), "as x y"),
        (
            {"positions.json": [[0, 0], [1, 1], [9, 9]]},
            {"range": 2},
            both_ways(**{"01": 10}),
            "as x y",
        ),
        (
            {"n.json": [[0, 4, 0], [4, 0, 0], [0, 0, 0]]},
            {},
            both_ways(**{"01": 4}),
            "adjacency matrix",
        ),
        (
            {"links.txt": "0 1 5 1\n1 0 3 1\n1 2 0 1\n2 3 4 0\n"},
            {},
            {"01": 5, "10": 3, **both_ways(**{"12": 0, "23": 4})},
            "as source target rate",
        ),
        (
            {"m.csv": ',a,b\na,0,"1,000"\nb,"1,000",0\n'},
            {"decimal": "point"},
            both_ways(ab=1000),
            "are rates",
        ),
        (
            {
                "p.geojson": {
                    "type": "FeatureCollection",
                    "features": [
                        {
                            "type": "Feature",
                            "properties": {"name": "a"},
                            "geometry": {"type": "Point", "coordinates": [x, 50]},
                        }
                        for x in (7, 7.001)
                    ],
                }
            },
            {},
            {"aa (point 2)": 10, "a (point 2)a": 10},
            "separate devices",
        ),
        (
            {"m.json": mesh([("ab", "wifi", 1), ("bc", "wifi", 1)], {"c": (0, 0)})},
            {},
            both_ways(ab=10, bc=10),
            r"too long for a radio: . → . \(wifi\) of 4,5\d\d km",
        ),
        (GAP, {}, both_ways(ab=10, de=10), "split the network from 1 into 2"),
        (
            {"p.csv": "id,x,y\na,0,0\nb,2,0\nz,700,0\n"},
            {},
            both_ways(ab=10, bz=10),
            "device z lies apart.*sets everyone's range",
        ),
        (
            {"m.json": mesh([("ab", "wifi", 1)], {"y": (40, 7e7)})},
            {},
            both_ways(ab=10),
            r"bad position \(y: longitude must be at most 180",
        ),
        (
            {"n.json": netjson(ids(*"ab"), [("a", "b", 1), ("a", "q", 1), ("b", "a", "far")])},
            {},
            both_ways(ab=10),
            "2 bad records.*b → a: cost must be a number.*a → q: unknown device 'q'",
        ),
        (
            {
                "t.k7": K7
                + "2020-01-01 00:00:00,a,b,11,-60,0.9\n2020-01-01 00:00:00,b,c,11,-80,0.3\n"
            },
            {},
            {"ab": 9, "bc": 3},
            "2 one-way",
        ),
        (
            {"t.mat": mat(adj=[[0, 1], [1, 0]], pos=[[0, 0], [2.0, 0]])},
            {},
            both_ways(**{"01": 10}),
            "with positions",
        ),
        ({"p.txt": "id x y\na 0 0\nb 4 0\nc 7 0\n"}, {}, both_ways(ab=10, bc=10), "range of 4"),
        (
            {"p.txt": "a 0 0 5\nb 4.5 0 5\n"},
            {},
            both_ways(ab=10),
            "(?s)as id x y.*columns number 4",
        ),
        (
            {"p.geojson": collection(point("a", 7, 40, 312), point("b", 7, 40.001))},
            {},
            both_ways(ab=10),
            r"(?s)range of 111\.19.*1 height",
        ),
        (
            {
                "y.graphml": graphml(
                    NODES
                    + ARROWS.format(*"ab", "none", "none")
                    + ARROWS.format(*"cb", "standard", "none"),
                    default="directed",
                )
            },
            {},
            {**both_ways(ab=10), "bc": 10},
            "1 one-way",
        ),
        (
            {
                "g.graphml": graphml(
                    NODES
                    + '<edge source="a" target="b"/><edge source="b" target="c" directed="true"/>'
                ).replace("</graphml>", '<graph id="second"/></graphml>')
            },
            {},
            {**both_ways(ab=10), "bc": 10},
            r"after the first \(second\)",
        ),
        (
            {
                "g.json": {
                    "nodes": [
                        {"id": n, "x": 9 * i, "y": 0, "lat": 40 + i / 1000, "lon": 7}
                        for i, n in enumerate("ab")
                    ]
                }
            },
            {},
            both_ways(ab=10),
            r"(?s)range of 111\.19.*keys x, y, which are not used",
        ),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_a_file_that_was_misread_gives_its_links_and_says_what_matters(
    read, files, options, expected, said
):
    imported = read(files, **options)
    assert rates(imported) == expected
    assert re.search(said, str(imported.report))


SITES = "id,x,y\na,0,0\nb,1,0\nc,9,0\n"
LINKS = {"l.csv": "source,target,modality,rate\na,b,m,3\n"}


@pytest.mark.parametrize(
    ("files", "options", "message"),
    [
        (
            {"l.csv": 'from,to,rate,note\na,b,5,"on the mast\nb,c,5,ok\n'},
            {},
            "row 2: a quote is left open",
        ),
        (
            {"l.csv": 'from,to,note\na,b,"12 dish\nb,c,ok\nc,d,30" dish\n'},
            {},
            "row 2: a quote is left open",
        ),
        (
            {"l.csv": 'from,to,rate,p,q,r\na,b,1,,,"mast\nb,c,2\nc,d,3,"ok"\n'},
            {},
            "row 2.*left open",
        ),
        ({"n.txt": "1 0 5\n2 0 7\n3 0 9\n"}, {}, "--links FILE or --devices FILE"),
        ({"n.txt": "10 25\n31 47\n52 68\n"}, {}, "`source target` or `x y`"),
        ({"pos.txt": "70 25 2\n31 47 2\n52 68 2\n"}, {}, "`id x y` or `x y z`"),
        (
            {"n.csv": "id,x,y,parent\n1,0,0,\n2,9,0,1\n3,0,9,2\n"},
            {},
            "parent in n.csv names devices",
        ),
        ({"m.csv": ',a,b\na,0,"1,000"\nb,"1,000",0\n'}, {}, "--decimal"),
        ({"m.json": mesh([("ab", "other", 1)])}, {}, r"a cable or a tunnel \(--all-links\)"),
        (
            {"s.csv": SITES, "l.csv": "id,this,that\n1,a,c\n2,b,c\n"},
            {},
            "this in l.csv names devices",
        ),
        (
            {
                "g.json": {
                    "nodes": [
                        {"id": "a", "x": 0, "y": 0, "peers": ["b"]},
                        {"id": "b", "x": 1, "y": 0},
                    ]
                }
            },
            {},
            "peers in g.json names devices",
        ),
        (
            {"s.csv": SITES, "g.json": {"nodes": ids(*"ab"), "wires": [{"one": "a", "two": "b"}]}},
            {},
            "the key wires of g.json names devices",
        ),
        *(
            (LINKS, {name: value}, f"--{name.replace('_', '-')} has no effect")
            for name, value in {
                "modality": "x",
                "rate": 3,
                "rate_column": "speed",
                "range": 5,
                "coordinates": "degrees",
                "all_links": True,
                "replay": True,
                "slot_seconds": 2,
            }.items()
        ),
        ({"m.json": mesh([("ab", "wifi", 1)])}, {"decimal": "comma"}, "--decimal has no effect"),
        (
            {**LINKS, "flows.csv": "source,target,rate\na,b,1\n"},
            {"traffic": "bursty"},
            "--traffic has no",
        ),
        (
            {"l.txt.gz": gzip.compress(b"0" * (10**8 + 1), 1)},
            {},
            "unpacked, it is larger than the limit",
        ),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_what_cannot_be_read_safely_is_refused_with_its_mend(read, files, options, message):
    with pytest.raises(ValueError, match=message):
        read(files, **options)


def test_flows_come_from_a_demand_table_from_matlab_and_from_demands_under_a_load(read):
    assert read({**LINKS, "demand.csv": "source,target,rate\na,b,0.25\n"}).scenario.flows == (
        hb.Flow("a", "b", 0.25),
    )
    flows = [{"src": 1, "dst": 0, "rate": 0.5}, {"src": 0, "dst": 1, "rate": 0.75}]
    authors = mat(adj=[[0, 1], [1, 0]], pos_c=np.eye(2), link_rate=[12.5], flows=flows)
    assert read({"t.mat": authors}).scenario.flows == (
        hb.Flow("1", "0", 0.5),
        hb.Flow("0", "1", 0.75),
    )
    assert read({"g.json": DEMANDS}, load=0.4).scenario.flows == (hb.Flow("a", "b", 4),)


def test_a_nearly_dead_link_stays_nearly_dead(read, tmp_path):
    files = {"n.json": netjson(ids(*"ab"), [("a", "b", 4096)])}
    scenario = read(files, traffic="streaming", flow_rate=0.5, slots=200).scenario
    scenario.save(tmp_path / "s.json")
    scenario = hb.load_scenario(tmp_path / "s.json")
    delivered = [hb.simulate(scenario.replace(seed=seed)).delivered for seed in range(200)]
    assert np.mean(delivered) == pytest.approx(200 * 10 / 4096, abs=0.15)
    assert hb.simulate(scenario.replace(fading="paper")).delivered > 50


@pytest.mark.parametrize("std", [0, 2])
@pytest.mark.parametrize("rate", [0.3, 2.5, 20.2])
def test_the_imports_fading_keeps_each_links_mean(rate, std):
    flood = [hb.Flow("a", "b", 3 * rate + 9)]
    scenario = line_scenario([rate], flood, slots=20_000, fading_std=std, fading="mean-keeping")
    assert hb.simulate(scenario).goodput == pytest.approx(rate, rel=0.03 if rate < 1 else 0.015)


def test_a_replay_leaves_a_listed_way_back_alone(read):
    table = "source,target,time,rate,directed\na,b,0,2,yes\nb,c,0,3,no\nb,a,,9,yes\n"
    recorded = read({"t.csv": table}, replay=True).scenario.recorded_rates
    assert {each.source + each.target for each in recorded} == {"ab", "bc", "cb"}


def test_a_matrix_given_as_flows_holds_their_rates(read, tmp_path):
    (tmp_path / "m.csv").write_text(",a,b\na,0,0.5\nb,0,0\n")
    assert read(PAIR, flows=tmp_path / "m.csv").scenario.flows == (hb.Flow("a", "b", 0.5),)


def test_timed_measurements_replay(read):
    rows = "2020-01-01T00:00:00,a,b,11,-60,0.8\n2020-01-01T00:00:00,a,b,12,-60,0.6\n"
    rows += "2020-01-01T00:00:20,a,b,11,-60,0.05\n2020-01-01T00:00:50,b,a,11,-60,0.1\n"
    recorded = read({"t.k7": K7 + rows}, replay=True, slot_seconds=10).scenario.recorded_rates
    assert [each.rates.tolist() for each in recorded] == [[7, 7, 1, 0, 1, 0], [1] * 6]


def test_an_ns2_file_moves_its_devices_and_links_follow(read, tmp_path):
    moves = "".join(
        f"$node_({n}) set X_ {x}\n$node_({n}) set Y_ 0\n" for n, x in enumerate((0, 4, 60))
    )
    moves += '$ns_ at 2.0 "$node_(1) setdest 104 0 5"\n$ns_ at 12 "$node_(1) setdest 54 3 1"\n'
    imported = read({"m.ns2": moves + "$god_ set-dist 0 1 1\n"}, range=10)
    imported.scenario.save(tmp_path / "s.json")
    assert hb.load_scenario(tmp_path / "s.json") == imported.scenario
    assert "$god_" in str(imported.report)
    simulation, seen = start(imported.scenario, "reference"), []
    for slot in (2, 4, 12, 40):
        simulation.run_to(slot * PHASES)
        network = simulation.graph.network
        seen.append((network.positions[1].tolist(), [link[:2] for link in network.links()]))
    assert seen == [
        ([4, 0], [("0", "1")]),
        ([14, 0], []),
        ([54, 0], [("1", "2")]),
        ([54, 3], [("1", "2")]),
    ]


def test_the_load_is_worked_out_on_paper_stated_and_scaled(read):
    # b cannot receive and send at once, so 1.5 packets a slot take 1.5 / 4 + 1.5 / 6 of its time.
    assert survey(line_scenario([4, 6], [hb.Flow("a", "c", 1.5)]))[0] == pytest.approx(0.625)
    files = {"links.txt": "a b 4\nb c 6\n", "flows.csv": "source,target,rate\na,c,3\n"}
    assert "at 1.25 of the estimated capacity" in read(files).report.warnings[0]
    for load, least, most in ((0.5, 0.98, 1), (2, 0.4, 0.6)):
        scenario, report = read(files, load=load)
        assert scenario.flows[0].rate == pytest.approx(2.4 * load) and not report.warnings
        assert least < hb.simulate(scenario).delivery_ratio <= most


def with_extra(word):
    """For each format, files with something unknown in each place that can hold it."""
    graph = {"nodes": ids(*"ab"), "links": [{"source": "a", "target": "b"}]}
    points, edge = [point("a", 7, 40), point("b", 7, 40.001)], '<edge source="a" target="b">'
    gml = "graph [ {} node [ id 0 {} ] node [ id 1 ] edge [ source 0 target 1 {} ] ]"
    ns2 = "".join(f"$node_({n}) set {axis}_ {n}\n" for n in "01" for axis in "XY")
    key = f'<key id="k" for="all" attr.name="{word}"/>'
    yield from (
        ("t.csv", f"source,target,{word}\na,b,1.5\n"),
        ("t.csv", f"{word}\nsource,target\na,b\n"),
        ("t.csv", f"id,x,y,{word}\na,0,0,\nb,1,0,high\n"),
        ("t.txt", f"source target {word}\na b 1\n"),
        ("t.txt", f"a b\n# {word}\nb c\n"),
        ("t.txt", f"a b {{'{word}': 1}}\n"),
        ("t.k7", f'{{"{word}": 1}}\ndatetime,src,dst,pdr\n2020-01-01,a,b,1\n'),
        ("t.k7", f'{{"n": 1}}\ndatetime,src,dst,pdr,{word}\n2020-01-01,a,b,1,2\n'),
        ("t.xlsx", workbook(one=[["source", "target", word], ["a", "b", 1]])),
        ("t.xlsx", workbook(one=[["source", "target"], ["a", "b"]], **{word: [["note"]]})),
        ("t.mat", mat(adj=[[0, 1], [1, 0]], **{word: 3})),
        ("t.mat", mat(adj=[[0, 1], [1, 0]], flows=[{"src": 0, "dst": 1, "rate": 1, word: 2}])),
        ("t.ns2", f"{ns2}set {word} 3\n"),
        ("t.json", [{"from": "a", "to": "b", word: 1}]),
        ("t.json", [{"from": "a", "to": "b"}, word]),
        ("t.json", {"nodes": ids(*"ab"), "adjacency": [[{"id": "b", word: 1}], []]}),
        (
            "t.json",
            {
                "type": "NetworkCollection",
                "collection": [netjson(ids(*"ab"), [(*"ab", 1)]), {"type": word}],
            },
        ),
        ("t.json", collection(*points, **{word: 1})),
        ("t.json", collection(points[0], point("b", 7, 41, **{word: 1.5}))),
        ("t.json", collection(*points, {"type": "Feature", "geometry": {"type": word}})),
        ("t.json", collection(*points, line((7, 40), (7, 40.001), **{word: 1}))),
        ("t.graphml", graphml(f'{NODES}{edge}<data key="k">1</data></edge>', key)),
        (
            "t.graphml",
            graphml(f'<node id="z"><data key="k">1</data></node>{NODES}{edge}</edge>', key),
        ),
        ("t.graphml", graphml(f'<data key="k">1</data>{NODES}{edge}</edge>', key)),
        ("t.graphml", graphml(f"<{word}/>{NODES}{edge}</edge>")),
        ("t.gml", f'{word} "x"\n' + gml.format("", "", "")),
        *(("t.gml", gml.format(*np.roll([f"{word} 1", "", ""], turn))) for turn in range(3)),
    )
    for base in (graph, mesh([("ab", "wifi", 1)]), netjson(ids(*"ab"), [(*"ab", 1)])):
        yield "t.json", {**base, word: [1]}
        yield "t.json", {**base, "graph": {word: 1}}
        for part in ("nodes", "links"):
            first, *rest = base[part]
            yield "t.json", {**base, part: [{**first, word: 1}, *rest]}
            yield "t.json", {**base, part: [{**first, "properties": {word: {"deep": 1}}}, *rest]}
            yield "t.json", {**base, part: [*base[part], {word: 1}]}
        yield "t.json", {**base, "links": [*base["links"], {"source": "a", "target": word}]}


@pytest.mark.slow
@settings(max_examples=4)
@given(word=st.from_regex(r"zq[a-z]{1,8}", fullmatch=True))
def test_an_unknown_column_key_or_record_is_reported_in_every_format(read, word):
    for name, content in with_extra(word):
        assert word in " ".join(read({name: content}).report.left_out), (name, content)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="limits the address space")
def test_many_packets_in_few_runs_need_little_memory():
    program = """
import resource, hetbp_gym as hb
from support import line_scenario
hb.simulate(line_scenario([1], []))
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**29,) * 2)
print(hb.simulate(line_scenario([1], [hb.Flow("a", "b", 180_000)], slots=1000)).in_network)
"""
    command = [sys.executable, "-c", program]
    run = subprocess.run(command, cwd=ROOT / "tests", capture_output=True, text=True)
    assert int(run.stdout) > 179_000_000, run.stderr
