"""The importer guesses only where every row fits one reading, and its advice works otherwise."""

import json
import re

import networkx as nx
import pytest

import hetbp_gym as hb
from hetbp_gym.scenario.timeline import stretches

pytestmark = pytest.mark.filterwarnings("ignore::hetbp_gym.NoRouteWarning")

KINDS = ("devices", "links", "matrix", "flows", "conflicts")
RING = {"ring.csv": "source,target,rate|0,1,8|1,2,8|2,3,8|3,0,8"}


@pytest.fixture
def read(tmp_path):
    """Imports one text, or several by name, in which | ends a line. Options may name the files."""

    def run(files, **options):
        files = files if isinstance(files, dict) else {"net.txt": files}
        for name, content in files.items():
            (tmp_path / name).write_text(content.replace("|", "\n") + "\n")
        named = {kind: options.pop(kind) for kind in KINDS if kind in options}
        paths = [tmp_path / name for name in files if name not in named.values()]
        return hb.import_scenario(*paths, **{k: tmp_path / v for k, v in named.items()}, **options)

    return run


def pairs(network):
    return " ".join(sorted({"-".join(sorted(link[:2])) for link in network.links()}))


def links(imported):
    return pairs(imported.scenario.network)


def shares(imported):
    """Each flow's rate, as a multiple of the least."""
    least = min(flow.rate for flow in imported.scenario.flows)
    return {f.source + f.target: round(f.rate / least, 6) for f in imported.scenario.flows}


def links_at(scenario, *slots):
    found = list(stretches(scenario.network, scenario.dynamics, 0, max(slots) + 1))
    return [next(pairs(network) for own, network in found if slot in own) for slot in slots]


@pytest.mark.parametrize(
    ("content", "expected", "named"),
    [
        ("4 5|0 1|1 2|2 3|3 0|1 3", "0-1 0-3 1-2 1-3 2-3", "row 1 (4 5)"),
        ("5 4|0 1|1 2|2 3|3 0|1 3", "0-1 0-3 1-2 1-3 2-3", "row 1 (5 4)"),
        ("3|2|1 2 4|2 3 6", "1-2 2-3", "(3, 2)"),
        ("3 2|1 2 4|2 3 6", "1-2 2-3", "row 1 (3 2)"),
        ("3,2,|1,2,4|2,3,6", "1-2 2-3", "row 1 (3 2)"),
        ("4E+00 5|0E+00 1|1E+00 2|2 3|3 0|1 3", "0-1 0-3 1-2 1-3 2-3", "row 1 (4E+00 5)"),
        ("3 2|a b|b c", "a-b b-c", "row 1 (3 2)"),
        ("3 3|0 1 0|1 0 1|0 1 0", "0-1 1-2", "row 1 (3 3)"),
        ("3 2|a 0 0|b 4 0|c 8 0", "a-b b-c", "row 1 (3 2)"),
    ],
)
def test_clear_counts_are_named_as_left_out(read, content, expected, named):
    imported = read(content)
    assert links(imported) == expected
    assert named in imported.report.left_out[0]


@pytest.mark.parametrize(
    ("content", "row", "reading"),
    [
        ("4 3|1 2|2 3|3 4", 1, "numbers of devices and links"),
        ("4 9|0 1|1 2|2 3", 1, "numbers of devices and links"),
        ("4 4 3|1 2 5|2 3 6|3 4 7", 1, "numbers of devices and links"),
        ("n 4|m 3|1 2|2 3|3 4", 1, "numbers of devices and links"),
        ("4 100|5.5 8|10 3|20 5|30 9", 1, "count the devices"),
        ("9|0 1|1 2", 1, "does not match"),
        ("nodes 3|edges 2|0 1|1 2", 1, "a count"),
        ("0 1|1 2|2 3|-1 -1", 4, "the end of the list"),
        ("3 2|0 70 20|1 95 35|2 60 80|0 1 4|1 2 7", 5, "another section"),
        ("0 70 20|1 95 35|2 60 80|0 1 4|1 2 7", 4, "another section"),
        ("0 1 4|1 2 7|0 70 20|1 95 35|2 60 80", 3, "another section"),
        ("3 2|0 0|10 0|20 5|0 1|1 2", 5, "another section"),
        ("a 0 0|b 5 0|c 9 0|a b 4|b c 4", 4, "another section"),
        ("1 mill|2 farm|3 school|1 2|2 3", 4, "another section"),
        ("NODES|a 0 0|b 5 0|LINKS|a b 4", 4, "a section"),
        ("a b|b c|END LINKS", 3, "a section"),
        ("0 1 8|1 2 8|# demands|0 2 0.5", 3, "a section of flows"),
        ("0 9 0 50 0 50|0 0 1.5 3|0 1 7.5 3|9 0 2.5 3|9 1 8.5 3", 1, "has 6 cells"),
        ("loss 1 2 -60.5|loss 2 1 -61|loss 2 3 -70", 1, "'loss' could be a keyword"),
        ("e 1 2|e 2 3|e 3 4", 1, "'e' could be a keyword"),
        ("1 to 2|2 to 3", 1, "'to' could be a keyword"),
        ("a contact +1 +9 1 2 5|a range +1 +9 1 2 1", 1, "'a' could be a keyword"),
        ("a contact +1 +9 1 2 5|a contact +9 +20 2 3 5", 1, "'a' could be a keyword"),
        ("up 1 2 5|up 2 3 6|down 1 2 9|down 2 3 11", 1, "'up' could be a keyword"),
        ("1 -> 2|2 -> 3", 1, "a sign"),
        ("L1 0 1 5|L2 1 2 5|L3 2 3 5", 1, "a link's name or number"),
        ("0 1 2|1 0|2 0", 1, "neighbours"),
        ("0 1 3|1 0 2|2 1 3|3 2 0", 1, "neighbours"),
        ("0: 1 2|1: 0 2|2: 0 1", 1, "neighbours"),
        ("a\tb c|b\ta|c\ta", 1, "neighbours"),
        ("0 [1,2]|1 [0]|2 [0]", 1, "neighbours"),
        ("1 @Top\t(1) -> <2> r0|2 @Low\t(1) -> <1> r0", 1, "shares no device"),
        ("0 0|10 0|0 10|10 10", 1, "a position"),
        ("0.0 1.0|1.0 2.0|2.0 0.0", 1, "the two ends of a link"),
        ("a 0 1 0|b 1 0 1|c 0 1 0", 1, "a matrix with labels"),
        ("0 1 2 3|1 0 1 0|2 1 0 1|3 0 1 0", 1, "a matrix with labels"),
        ("1 1 0|1 1 1|0 1 1", 1, "a matrix or a list"),
        ("1 5 -63|2 6 -70|3 7 -71", 1, "`source target rate` or `id x y`"),
    ],
)
def test_rows_that_fit_no_single_reading_are_refused(read, content, row, reading):
    with pytest.raises(ValueError, match=rf"row {row}\b.*{re.escape(reading)}"):
        read(content)


@pytest.mark.parametrize(
    ("content", "advice", "expected"),
    [
        ("4 3|3 2|2 1|1 0", "source target", "0-1 1-2 2-3 3-4"),
        ("0 1 3|1 0 2|2 1 3|3 2 0", "source target rate", "0-1 1-2 2-3"),
        ("loss 1 2 -60.5|loss 2 1 -61|loss 2 3 -70", "- source target", "1-2 2-3"),
        ("L1 0 1 5|L2 1 2 5|L3 2 3 5", "- source target", "0-1 1-2 2-3"),
        ("1 2 -60.5|2 1 -61|2 3 -70|3 2 -71", "source target -", "1-2 2-3"),
    ],
)
def test_the_columns_that_a_refusal_names_settle_it(read, content, advice, expected):
    with pytest.raises(ValueError, match=f'--columns "{advice}"'):
        read(content)
    assert links(read(content, columns=advice)) == expected


def test_a_header_row_or_a_flag_settles_a_square(read):
    assert links(read("1 1 0|1 1 1|0 1 1", matrix="net.txt")) == "0-1 1-2"
    assert links(read("id a b c|a 0 1 0|b 1 0 1|c 0 1 0")) == "a-b b-c"
    square = "0 1 5 3 2|1 2 6 3 1|2 3 7 1 1|3 4 2 2 2|4 0 3 1 1"
    with pytest.raises(ValueError, match="a matrix or a list"):
        read(square)
    assert links(read(f"source target rate a b|{square}")) == "0-1 0-4 1-2 2-3 3-4"


@pytest.mark.parametrize(
    ("content", "columns", "row"),
    [
        ("4 5|0 1|1 2|2 3|3 0|1 3", "source target", 1),
        ("0 70 20|1 95 35|2 60 80|0 1 4|1 2 7", "source target rate", 4),
        ("gain 1 2 -61|gain 2 3 -70|noise 1 -105 4", "- source target", 3),
        ("0 90 0 60|0 0 10 30|0 1 30 31|9 0 15 30|9 1 35 31", "time id x y", 1),
        ("hub 1 5|hub 2 7|hub 3 9", None, 1),
    ],
)
def test_a_doubtful_row_that_is_read_gets_a_warning(read, content, columns, row):
    assert f"row {row} (" in read(content, columns=columns).report.warnings[0]


def test_a_line_of_bounds_above_named_columns_is_left_out(read):
    moves = "|".join(f"{t} {n} {20 * n + t} 30" for t in (0, 10) for n in range(3))
    scenario, report = read(f"0 10 0 90 0 60|{moves}", columns="time id x y")
    assert scenario.network.positions.tolist() == [[0, 30], [20, 30], [40, 30]]
    assert "row 1 (0 10 0 90 0 60)" in report.left_out[0]


@pytest.mark.parametrize(
    "name", [str, lambda n: n + 1, lambda n: f"n{n}", "abcdefghijkl".__getitem__]
)
@pytest.mark.parametrize("values", ["", " 10", " 2.5", " 17 0.9"])
def test_ordinary_edge_lists_need_no_flag(read, name, values):
    graphs = [nx.path_graph(6), nx.cycle_graph(4), nx.complete_graph(4), nx.ladder_graph(6)]
    for graph in (*graphs, nx.petersen_graph(), nx.balanced_tree(2, 2)):
        edges = [(str(name(a)), str(name(b))) for a, b in graph.edges]
        imported = read(
            {"edges.txt": "# a survey|" + "|".join(f"{a} {b}{values}" for a, b in edges)}
        )
        assert links(imported) == " ".join(sorted("-".join(sorted(ends)) for ends in edges))


@pytest.mark.parametrize("content", ["a b 4|b c|c d 5", "a b 4|# second floor|b c 3|c d 5"])
def test_a_missing_rate_or_a_remark_is_no_section(read, content):
    assert links(read(content)) == "a-b b-c c-d"


MATRIX = "0 2 1 3|1 0 4 2|3 1 0 5|2 6 1 0"
ENTRIES = {
    f"{a}{b}": int(value)
    for a, row in enumerate(MATRIX.split("|"))
    for b, value in enumerate(row.split())
    if a != b
}


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        *((name, ()) for name in ("traffic.txt", "MeshTM.txt", "ODMatrix.txt", "mesh.demands")),
        ("traffic.txt", ("matrix",)),
        ("m.txt", ("flows",)),
        ("m.txt", ("flows", "matrix")),
    ],
)
@pytest.mark.parametrize(
    "content",
    [
        MATRIX,
        f"4|{MATRIX}",
        MATRIX.replace("0", "1.5"),
        re.sub(r"\d", r"\g<0>e9", MATRIX),
        "to 0 1 2 3|" + "|".join(f"{n} {row}" for n, row in enumerate(MATRIX.split("|"))),
    ],
    ids=["plain", "count", "diagonal", "bit/s", "labels"],
)
def test_a_traffic_matrix_gives_flows_in_its_proportions(read, name, flags, content):
    imported = read({**RING, name: content}, load=0.5, **dict.fromkeys(flags, name))
    assert (links(imported), shares(imported)) == ("0-1 0-3 1-2 2-3", ENTRIES)
    assert ("diagonal" in str(imported.report.left_out)) == ("1.5" in content)


def test_a_flag_does_not_change_the_flows_of_a_traffic_matrix(read):
    files = {**RING, "traffic.txt": MATRIX}
    plain = read(files, load=0.5).scenario
    for flag in ("flows", "matrix"):
        assert read(files, load=0.5, **{flag: "traffic.txt"}).scenario == plain
    files["ring.csv"] = "0 1 -60|1 2 -70|2 3 -65|3 0 -62"
    assert shares(read(files, load=0.5, columns="source target -")) == ENTRIES


@pytest.mark.parametrize("name", ["mesh.demands", "MeshTraffic.txt"])
@pytest.mark.parametrize("header", ["", "source target rate|"])
def test_a_list_of_demands_is_known_by_any_word_of_its_name(read, name, header):
    for files in ({**RING, name: ""}, {name: "", **RING}):
        flows = read(files | {name: f"{header}0 2 0.5|1 3 0.25"}).scenario.flows
        assert flows == (hb.Flow("0", "2", 0.5), hb.Flow("1", "3", 0.25))
    alone = read({name: f"{header}a b 4|b c 6"})
    assert links(alone) == "a-b b-c" and "--flows" in alone.report.warnings[0]


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (MATRIX, ENTRIES),
        ("1 2 1 3|1 7 4 2|3 1 3 5|2 6 1 9", ENTRIES),
        ("0 2 4|1 3 2", {"02": 2, "13": 1}),
        ("0 2 4|0 3 2|1 3 2|2 0 6", {"02": 2, "03": 1, "13": 1, "20": 3}),
    ],
)
def test_a_second_table_without_a_header_or_a_telling_name_gets_a_question(read, content, expected):
    files = {**RING, "second.txt": content}
    with pytest.raises(ValueError, match=r"second\.txt: .*row 1 on.*--flows FILE") as question:
        read(files, load=0.5)
    flags = [flag for flag in ("flows", "matrix") if f"--{flag} FILE" in str(question.value)]
    assert shares(read(files, load=0.5, **dict.fromkeys(flags, "second.txt"))) == expected


def test_further_links_stay_links(read):
    every = "0-1 0-2 0-3 1-2 1-3 2-3"
    assert links(read({**RING, "m.txt": MATRIX}, links="m.txt", matrix="m.txt")) == every
    assert links(read({**RING, "more.txt": "0 2 4|1 3 2"}, links="more.txt")) == every
    assert links(read({**RING, "more.txt": "3 4 5|4 5 5|3 5 5"})).endswith("3-4 3-5 4-5")
    headed = read({**RING, "more.csv": "source,target,rate|0,2,4|1,3,2"})
    assert links(headed) == every and "--flows FILE" in headed.report.warnings[0]


def test_three_flows_in_three_columns_are_a_list(read):
    imported = read({**RING, "flows.txt": "1 2 2|0 1 4|2 0 1"})
    assert shares(imported) == {"12": 2, "01": 4, "20": 1}


@pytest.mark.parametrize("column", ["bw", "rate (Mbit/s)", "Demand_kbps", "volume"])
def test_flows_in_another_unit_need_a_load(read, column):
    files = {**RING, "pairs.csv": f"name,src,dest,{column}|d0,0,2,3e8|d1,1,3,1.5e8"}
    assert shares(read(files, flows="pairs.csv", load=0.5)) == {"02": 2, "13": 1}
    with pytest.raises(ValueError, match=f"column {re.escape(column)} .*--load"):
        read(files, flows="pairs.csv")


def test_a_column_of_flows_is_named_or_read_if_its_unit_is_right(read):
    flows = read({**RING, "flows.csv": "src,dst,rate (packets/slot)|0,2,0.5"}).scenario.flows
    assert flows == (hb.Flow("0", "2", 0.5),)
    with pytest.raises(ValueError, match=r"named rate.*size, weight"):
        read({**RING, "flows.csv": "src,dst,size,weight|0,2,5,1"}, load=0.5)


@pytest.mark.parametrize(
    "content",
    [
        "graph [ node [ id 0 ] node [ id 1 ] node [ id 2 ]"
        " edge [ source 0 target 1 kbps 400000 ] edge [ source 1 target 2 kbps 2500000 ] ]",
        "source,target,kbps|0,1,4e5|1,2,2.5e6",
        "0 400000 0|400000 0 2500000|0 2500000 0",
    ],
)
def test_the_limit_on_rates_applies_after_scaling(read, content):
    network = read(content, rate_column="kbps", rate_scale=1e-5).scenario.network
    assert [link.rate for link in network.links()] == pytest.approx([4, 25])
    with pytest.raises(ValueError, match=r"at most 1,000,000.*--rate-scale"):
        read(content, rate_column="kbps")


@pytest.mark.parametrize("content", ["a b -63|b c -70", "to a b c|a 0 -63 0|b -63 0 -70|c 0 -70 0"])
def test_signal_strengths_are_no_rates(read, content):
    with pytest.raises(ValueError, match=r"dBm.*--rate NUMBER"):
        read(content)
    assert links(read(content, rate=5)) == "a-b b-c"


def point(x, height):
    return {"type": "Feature", "geometry": {"type": "Point", "coordinates": [x, 40, height]}}


@pytest.mark.parametrize(
    "write",
    [
        "id,x,y,z|a,0,0,0|b,4,0,{}".format,
        "id,lat,lon,Altitude (m)|a,40,7,0|b,40,7.001,{}".format,
        "a 0 0 0|b 4 0 {}".format,
        lambda z: json.dumps([{"id": "a", "pos": [0, 0, 0]}, {"id": "b", "pos": [4, 0, z]}]),
        lambda z: json.dumps(
            {"type": "FeatureCollection", "features": [point(7, 0), point(7.1, z)]}
        ),
    ],
)
def test_heights_that_differ_get_a_warning(read, write):
    assert "from 0 to 8, so the devices' heights" in read(write(8)).report.warnings[0]
    assert "heights" not in str(read(write(0)).report.warnings)


@pytest.mark.parametrize("gap", [0, 0.5])
def test_devices_that_start_together_and_spread_need_a_range(read, gap):
    moves = f"time,id,x,y|0,a,0,0|0,b,{gap},0|0,c,{2 * gap},0|20,a,0,0|20,b,30,0|20,c,60,0"
    with pytest.raises(ValueError, match=r"up to 30.*--range"):
        read(moves)
    assert links_at(read(moves, range=30).scenario, 0, 20) == ["a-b a-c b-c", "a-b b-c"]


def test_a_range_that_moving_devices_outgrow_gets_a_warning(read):
    report = read("time,id,x,y|0,a,0,0|0,b,10,0|20,a,0,0|20,b,15,0").report
    assert "need up to 15" in report.warnings[0]


def test_devices_that_start_apart_are_linked_when_they_meet(read, tmp_path):
    masts = "|".join(f"{t},p,100,0|{t},q,200,0" for t in (0, 100))
    moves = f"time,id,x,y|0,car,0,0|100,car,300,0|{masts}"
    read(moves, range=20).scenario.save(tmp_path / "s.json")
    scenario = hb.load_scenario(tmp_path / "s.json")
    assert links_at(scenario, 0, 1, 33, 50, 66, 99) == ["", "", "car-p", "", "car-q", ""]
    assert scenario.network.modalities[0].interference_radius == 10
    scenario = scenario.replace(flows=(hb.Flow("car", "p", 5),))
    delivered = [hb.simulate(scenario.replace(slots=slots)).delivered for slots in (25, 45)]
    assert delivered[0] == 0 < delivered[1]
    with pytest.raises(ValueError, match="none come within --range"):
        read(moves.replace(",car,0,0", ",car,250,0"), range=20)


@pytest.mark.parametrize(
    "content",
    [
        "source,target,start,end|p,q,1,-1|q,r,1,2|q,r,3,4",
        "source,target,start,stop|p,q,1,inf|q,r,1,2|q,r,3,4",
        "source,target,start,duration|p,q,1,-1.0|q,r,1,1|q,r,3,1",
        "p q 1 -1|q r 1 2|q r 3 4",
    ],
)
def test_an_open_end_lasts_to_the_end(read, content):
    played = {r.source + r.target: r.rates.tolist() for r in read(content).scenario.recorded_rates}
    assert (played["pq"], played["qr"]) == ([0, 10, 10, 10], [0, 10, 0, 10])


def test_other_ends_are_named(read):
    with pytest.raises(ValueError, match="write -1"):
        read("source,target,start,end|p,q,5,0")
    assert "write -1" in read("source,target,start,end|p,q,5,open|p,q,1,2").report.warnings[0]
    assert "always there" in read("source,target,start,end|p,q,?,9|p,q,1,2").report.warnings[0]
    flows = read({**RING, "flows.csv": "src,dst,rate,start,stop|0,2,1,5,-1"}).scenario.flows
    assert flows == (hb.Flow("0", "2", 1, start=5),)


@pytest.mark.parametrize(
    "content",
    [
        '{"vis": [{"primary": "a", "neighbors": [{"router": "a", "neighbor": "b"}]}]}',
        "Table: Topology|Dest. IP\tLast hop IP\tLQ|192.0.2.1\t192.0.2.2\t1.000",
        '<scenario><links><link node1="1" node2="2"/></links></scenario>',
        "0.0 nem:1 pathloss nem:2,81.0|0.0 nem:2 pathloss nem:3,83.0",
        "digraph g {|a -> b|}",
        "links:|  - [a, b]",
        "p edge 3 2|e 1 2|e 2 3",
    ],
)
def test_an_unknown_format_is_refused_with_a_table_that_imports(read, content):
    with pytest.raises(ValueError, match="CSV of links") as refusal:
        read(content)
    assert links(read(str(refusal.value).split("\n", 1)[1])) == "a-b b-c"


def test_the_command_takes_one_file_under_two_flags(hetbp, tmp_path):
    for name, content in {**RING, "m.txt": MATRIX}.items():
        (tmp_path / name).write_text(content.replace("|", "\n"))
    with pytest.raises(SystemExit, match="--flows FILE --matrix FILE"):
        hetbp("import ring.csv m.txt --load 0.5")
    assert "12 rows of flows" in hetbp("import ring.csv --flows m.txt --matrix m.txt --load 0.5")


@pytest.mark.parametrize("name", ["net.txt", "net.ini", "net.json"])
@pytest.mark.parametrize("heading", ["[links]", "[[link]]", "|[802.11 links]  # measured"])
def test_a_file_in_sections_is_refused_with_a_table_that_imports(read, name, heading):
    with pytest.raises(ValueError, match=r"(?s)heading of a section.*CSV of links") as refusal:
        read({name: f"{heading}|a b|b c"})
    assert links(read(str(refusal.value).split("\n", 1)[1])) == "a-b b-c"


def test_broken_json_is_not_mistaken_for_a_file_in_sections(read):
    with pytest.raises(ValueError, match=r"line 2, column 1: not valid JSON \([^)]*\)$"):
        read('[["a", "b"]|["b", "c"]]')
