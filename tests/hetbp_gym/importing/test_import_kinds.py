"""Kinds of file that are easy to misread without a sign, each with its right values."""

import datetime as dt
import io
import json
import re
import shlex
import time

import numpy as np
import openpyxl
import pytest

import hetbp_gym as hb
from hetbp_gym.scenario.timeline import stretches
from hetbp_train import progress

pytestmark = pytest.mark.filterwarnings("ignore::hetbp_gym.NoRouteWarning")


@pytest.fixture
def read(tmp_path):
    """Imports text, bytes or a JSON value. `also` has further files by name."""

    def run(content, name="file.dat", also=None, **options):
        files = {name: content, **(also or {})}
        for file, own in files.items():
            text = own if isinstance(own, str | bytes) else json.dumps(own)
            (tmp_path / file).write_bytes(text.encode() if isinstance(text, str) else text)
        return hb.import_scenario(*(tmp_path / file for file in files), **options)

    return run


def rates(imported):
    network = imported.scenario.network
    ids, links = network.device_ids, (network.link_source, network.link_target, network.link_rate)
    return {f"{ids[a]}>{ids[b]}": round(rate, 6) for a, b, rate in zip(*links, strict=True)}


def pairs(network):
    return sorted("-".join(sorted(link[:2])) for link in network.links())


def recorded(imported):
    return {f"{r.source}>{r.target}": r.rates.tolist() for r in imported.scenario.recorded_rates}


def links_at(scenario, *slots):
    found = list(stretches(scenario.network, scenario.dynamics, 0, max(slots) + 1))
    return [next(pairs(network) for own, network in found if slot in own) for slot in slots]


def answered(read, content, choice):
    """Import with the flags of the question's choice that holds `choice`."""
    with pytest.raises(ValueError, match="say which with") as question:
        read(content)
    choices = re.split(",? or (?:else )?", str(question.value).split("say which with ")[1])
    flag, value, *more = shlex.split(next(each for each in choices if choice in each))
    return read(content, **{flag[2:].replace("-", "_"): value}, replay=bool(more))


SAVED_AS = {
    "as it is": str,
    "commas": lambda text: text.replace(" ", ","),
    "tabs in UTF-16": lambda text: text.replace(" ", "\t").replace("\n", "\r\n").encode("utf-16"),
    "decimal commas": lambda text: text.replace(" ", ";").replace(".", ","),
    "a title": lambda text: f"Survey,,,\n\n{text.replace(' ', ',')}",
}
saved_anyhow = pytest.mark.parametrize("saved", SAVED_AS.values(), ids=list(SAVED_AS))


def k7(*rows):
    return '{"channels": [20, 21]}\ndatetime,src,dst,channel,pdr\n' + "".join(
        f"2021-05-01T00:00:0{row}\n" for row in rows
    )


@pytest.mark.parametrize(
    ("content", "expected", "unknown"),
    [
        (k7("0,a,b,20,0.6", "0,b,a,20,1", "1,b,a,21,0.8"), 3, 6),
        (k7("0,a,b,20,0.6", "1,a,b,21,"), 3, 6),
        (k7("0,a,b,20,0.6", "1,a,b,20,0.2", "2,a,b,20,0.4"), 2, 4),
        (k7("0,a,b,20,1", "0,a,c,20,1", "1,a,b,21,1", "1,a,c,21,1", "2,a,c,20,1"), 7.5, 10),
    ],
    ids=["a channel", "an empty cell", "repeats on one channel", "a burst that c heard"],
)
def test_what_a_k7_trace_did_not_hear_is_zero(read, content, expected, unknown):
    assert rates(read(content))["a>b"] == expected
    assert rates(read(content, absent="unknown"))["a>b"] == unknown


def test_a_k7_row_without_a_channel_is_of_all_and_a_replay_has_the_zeros_too(read):
    assert rates(read(k7("0,a,b,,0.6"))) == {"a>b": 6}
    assert recorded(read(k7("0,a,b,20,0.6", "1,a,b,20,0.2"), replay=True)) == {"a>b": [3, 1]}


@pytest.mark.parametrize(
    ("content", "link", "unknown", "zero"),
    [
        ("time,src,dst,pdr\n0,a,b,0.4\n1,a,b,\n", "a>b", 4, 2),
        ("time,src,dst,rate\n0,a,b,4\n0,b,c,6\n1,a,b,4\n2,a,b,4\n2,b,c,3\n", "b>c", 4.5, 3),
        ("time,src,dst,channel,pdr\n0,a,b,1,1\n1,a,b,2,1\n2,b,c,1,0.8\n", "b>c", 8, 4),
        ("src,dst,pdr\na,b,1\nb,a,0.9\nb,c,0.5\n", "c>b", 5, 0),
        ("src,dst,rate\na,b,4\nb,c,\n", "b>c", 10, 0),
        ([{"src": "a", "dst": "b", "pdr": 1}, {"src": "b", "dst": "c", "pdr": None}], "b>c", 10, 0),
    ],
    ids=["a timed cell", "a round", "a channel", "a way back", "a cell", "null"],
)
def test_another_absent_measurement_is_named_with_its_flag(read, content, link, unknown, zero):
    imported = read(content)
    assert rates(imported)[link] == unknown
    assert "--absent zero" in " ".join(imported.report.warnings)
    assert rates(read(content, absent="zero")).get(link, 0) == zero


def sumo(*stays):
    """Node n stands at x = 50 n, with an order at each of its times."""
    lines = []
    for when, node in sorted((t, node) for node, own in enumerate(stays) for t in own):
        if when == stays[node][0]:
            lines += [f"$node_({node}) set X_ {50 * node}", f"$node_({node}) set Y_ 0"]
        lines.append(f'$ns_ at {when} "$node_({node}) setdest {50 * node} 0 0"')
    return "\n".join(lines)


@pytest.mark.parametrize("start", [0, 7200])
@pytest.mark.parametrize("case", [str, str.upper])
def test_a_vehicle_relays_only_between_entering_and_leaving(read, tmp_path, start, case):
    whole, part = range(start, start + 30), range(start + 10, start + 20)
    content = case(sumo(whole, part, whole))
    read(content, range=60).scenario.save(tmp_path / "s.json")
    scenario, chain = hb.load_scenario(tmp_path / "s.json"), ["0-1", "1-2"]
    assert links_at(scenario, 0, 9, 10, 19, 20, 99) == [[], [], chain, chain, [], []]
    assert links_at(read(content, range=60, absent="unknown").scenario, 0, 99) == [chain] * 2


def test_without_a_steady_pace_a_vehicle_enters_and_stays(read):
    scenario = read(sumo([0, 30], [40, 41], [0, 30]), range=60).scenario
    scenario = scenario.replace(flows=(hb.Flow("0", "2", 1),))
    assert hb.simulate(scenario.replace(slots=40)).delivered == 0
    assert hb.simulate(scenario.replace(slots=100)).delivered > 50


def test_a_node_that_only_rests_at_first_is_there_and_the_report_says_so(read):
    content = "".join(f"$node_({n}) set X_ {n}\n$node_({n}) set Y_ 0\n" for n in (0, 1))
    content += '$ns_ at 0 "$node_(0) setdest 0 0 0"\n$ns_ at 9 "$node_(1) setdest 1 0 0"\n'
    scenario, report = read(content)
    assert links_at(scenario, 0) == [["0-1"]]
    assert "(1 at 9 s) are there from the start" in str(report)


WALK = [(device, t, 5 * device + t, 3) for t in (0, 2, 4) for device in (0, 1)]
TRACKS = {"0": ((0, 0, 3), (2, 2, 3), (4, 4, 3)), "1": ((0, 5, 3), (2, 7, 3), (4, 9, 3))}


def tracks(imported):
    return dict(imported.scenario.dynamics.mobility.tracks)


@saved_anyhow
@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("", "{0} {1}.0 {2}.0 {3}.0"),
        ("", "{1}.0 {0} {2} {3}"),
        ("node time x y\n", "{0} {1} {2} {3}"),
        ("ID T_MS X Y\n", "{0} {1}000 {2} {3}"),
    ],
)
def test_timed_positions_are_moving_devices(read, saved, header, row):
    assert tracks(read(saved(header + "".join(row.format(*r) + "\n" for r in WALK)))) == TRACKS


def test_timed_positions_as_records_in_degrees_and_with_a_late_device(read):
    records = [dict(zip(("id", "time", "x", "y"), row, strict=True)) for row in WALK]
    assert tracks(read(records)) == TRACKS
    rows = [
        f"{n},{t},{48 + n / 1000 + t / 1e5},9\n"
        for n, own in enumerate((range(9), range(9), (3, 4, 5)))
        for t in own
    ]
    imported = read("id,time,lat,lon\n" + "".join(rows), range=150)
    first, *_, last = tracks(imported)["0"]
    assert last[2] - first[2] == pytest.approx(8.9, abs=0.01)
    assert list(first[1:]) == imported.scenario.network.positions[0].tolist()
    assert links_at(imported.scenario, 2, 3, 6) == [["0-1"], ["0-1", "1-2"], ["0-1"]]


def test_whole_numbers_that_could_be_moves_get_a_question(read):
    content = "".join("{} {} {} {}\n".format(*row) for row in WALK)
    assert tracks(answered(read, content, '"id time x y"')) == TRACKS


MET = {"1>2": [0, 10, 10, 0, 0, 10], "2>3": [0, 0, 10, 10, 0, 0]}
MET |= {name[::-1]: own for name, own in MET.items()}


@saved_anyhow
@pytest.mark.parametrize(
    "content",
    [
        "1 2 1 3\n2 3 2 4\n1 2 5 6\n",
        "source target start stop\n1 2 1 3\n2 3 2 4\n2 1 5 6\n1 2 2 3\n",
        "FROM TO START_MS DURATION_S\n1 2 1000 2\n2 3 2000 2\n1 2 5000 1\n",
        "1.0 CONN 1 2 up\n2.0 CONN 2 3 up\n3.0 CONN 1 2 down\n4.0 CONN 3 2 down\n"
        "5.0 CONN 1 2 up\n6.0 CONN 1 2 down\n",
    ],
    ids=["bare", "overlapping", "durations", "events"],
)
def test_contacts_are_links_that_come_and_go(read, saved, content):
    imported = read(saved(content))
    assert recorded(imported) == MET
    assert (rates(imported)["1>2"], imported.scenario.slots) == (5, 6)


def test_links_stay_where_a_state_comes_with_rates_or_absence_is_unknown(read):
    logged = read("time,src,dst,rate,status\n0,a,b,4,up\n9,a,b,0,down\n")
    built = read("src,dst,start,end\na,b,2019-01-01,2023-01-01\n", absent="unknown")
    assert (rates(logged)["a>b"], rates(built)["a>b"]) == (2, 10)
    assert recorded(logged) == recorded(built) == {}


def test_the_command_takes_the_flags_that_questions_name(hetbp, tmp_path):
    (tmp_path / "t.txt").write_text("0 1 2 4\n0 2 3 6\n1 1 2 2\n")
    hetbp("import t.txt --columns 'time src dst rate' --time-unit min --absent zero --replay")
    played = hb.load_scenario(tmp_path / "scenario.json").recorded_rates
    assert played[1].rates.tolist() == [6] * 60 + [0]


def test_a_contact_carries_packets_only_while_it_lasts(read):
    scenario = read([{"source": "a", "target": "b", "start": 20, "end": 22.5}]).scenario
    scenario = scenario.replace(flows=(hb.Flow("a", "b", 50),))
    assert hb.simulate(scenario).delivered <= 25 == sum(scenario.recorded_rates[0].rates)
    scenario = read("source,target,start,stop\na,b,20,50\n").scenario
    scenario = scenario.replace(flows=(hb.Flow("a", "b", 50),))
    assert [hb.simulate(scenario.replace(slots=n)).delivered for n in (20, 50)] == [0, 300]


def test_rows_that_fit_several_readings_get_a_question_whose_flags_settle_it(read):
    once = "1 2 1 3\n2 3 2 4\n"
    assert recorded(answered(read, once, "start stop"))["2>3"] == [0, 0, 10, 10]
    assert rates(answered(read, once, "target rate"))["2>3"] == 2
    assert rates(read(once, "links.txt"))["2>3"] == 2
    seen = "900 1 2\n902 1 2\n902 2 3\n906 1 2\n906 2 3\n"
    assert recorded(answered(read, seen, "time source"))["1>2"] == [10] * 4 + [0, 0, 10, 10]
    late = "1 2 10\n2 3 11\n1 2 12\n1 3 13\n"
    assert recorded(answered(read, late, "target time"))["1>2"] == [10, 0, 10, 0]
    assert rates(read("7 a 4 b\n", columns="- source rate target")) == {"a>b": 4, "b>a": 4}


@pytest.mark.parametrize("option", [{"columns": "a b"}, {"time_unit": "ms"}, {"absent": "zero"}])
def test_an_option_without_an_effect_is_refused(read, option):
    with pytest.raises(ValueError, match="has no effect"):
        read("source,target\na,b\n", **option)


RING = [("a", "b"), ("b", "c"), ("c", "d"), ("d", "a")]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("form", ["etx", "rate", "pdr"])
def test_a_nearly_dead_link_sets_nobodys_load(read, form, seed):
    links = [*((*ends, 1) for ends in RING), ("d", "z", 1 / 500)]
    content = f"src,dst,{form}\n" + "".join(
        f"{a},{b},{share * (10 if form == 'rate' else 1)}\n" for a, b, share in links
    )
    if form == "etx":
        edges = [{"source": a, "target": b, "cost": 1 / share} for a, b, share in links]
        content = {"type": "NetworkGraph", "metric": "ETX", "nodes": [*"abcdz"], "links": edges}
    scenario, report = read(content, load=0.5, num_flows=3, traffic="streaming", seed=seed)
    assert not any("z" in flow.name for flow in scenario.flows)
    assert sum(flow.rate for flow in scenario.flows) > 2
    assert re.search(r"nearly dead links: d → z \(radio\) at 0.02", str(report))


def test_a_given_flow_over_a_slow_link_is_kept_and_the_link_is_named(read):
    flows = {"flows.csv": "src,dst,rate\na,z,1\n"}
    report = read("src,dst,rate\na,b,9\nb,z,0.01\n", also=flows, load=0.5).report
    assert "the slow link b → z" in report.warnings[0]


def dated_workbook(moments):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["time", "src", "dst", "rate"])
    for moment, rate in zip(moments, (9, 3, 5), strict=True):
        book.active.append([moment, "a", "b", rate])
    book.save(file)
    return file.getvalue()


def measured(name, times):
    rows = (f"{t} a b {rate}\n" for t, rate in zip(times.split(), (9, 3, 5), strict=True))
    return f"{name} src dst rate\n{''.join(rows)}"


A_MINUTE_APART = [9] * 60 + [3] * 60 + [5]


@saved_anyhow
@pytest.mark.parametrize(
    ("name", "times"),
    [
        ("time", "44000.25 44000.250694 44000.251389"),
        ("time", "1650000000123 1650000060123 1650000120123"),
        ("time", "1650000000123456 1650000060123456 1650000120123456"),
        ("time", "1650000000123456000 1650000060123456000 1650000120123456000"),
        ("time_ms", "0 60000 120000"),
        ("Time(min)", "1 2 3"),
        ("t[µs]", "0 60000000 120000000"),
        ("time", "0s 1min 120000ms"),
        ("time", "09:59:00 10:00:00 10:01:00"),
        ("time", "20220101095900 20220101100000 20220101100100"),
    ],
)
def test_time_in_another_unit_plays_at_its_own_pace(read, saved, name, times):
    assert recorded(read(saved(measured(name, times)), replay=True))["a>b"] == A_MINUTE_APART


def test_a_workbooks_times_and_dates_beside_times_of_day(read):
    minutes = [dt.datetime(2022, 3, 4, 23, 59) + dt.timedelta(minutes=n) for n in range(3)]
    dated = "".join(f"{t:%F,%T},a,b,{r}\n" for t, r in zip(minutes, (9, 3, 5), strict=True))
    clocks = [dt.time(8, minute) for minute in range(3)]
    for content in (*map(dated_workbook, (minutes, clocks)), f"date,time,src,dst,rate\n{dated}"):
        assert recorded(read(content, replay=True))["a>b"] == A_MINUTE_APART


def test_times_that_could_be_days_or_seconds_get_a_question(read):
    content = measured("time", "44000 44000.5 44001")
    with pytest.raises(ValueError, match="--time-unit s or --time-unit days"):
        read(content, replay=True)
    for unit, seconds in (("days", 21600), ("s", 0.25)):
        imported = read(content, replay=True, time_unit=unit, slot_seconds=seconds)
        assert recorded(imported)["a>b"] == [9, 9, 3, 3, 5]


A, B, C, BEND = [7, 40], [7, 40.001], [7.001, 40.001], [7.0005, 40.002]


def shape(kind, coordinates):
    key = "geometries" if kind == "GeometryCollection" else "coordinates"
    return {"type": kind, key: coordinates}


def feature(geometry, **properties):
    return {"type": "Feature", "geometry": geometry, "properties": properties}


@pytest.mark.parametrize(
    ("geometry", "properties", "expected"),
    [
        (shape("MultiLineString", [[A, B], [B, C]]), {}, ["a-b", "b-c"]),
        (shape("MultiLineString", [[A, BEND], [C, BEND]]), {}, ["a-c"]),
        (shape("MultiLineString", [[A, B], [B, C]]), {"from": "a", "to": "c"}, ["a-c"]),
        (
            shape(
                "GeometryCollection",
                [shape("LineString", [A, C]), shape("MultiLineString", [[B, C]])],
            ),
            {},
            ["a-c", "b-c"],
        ),
    ],
)
def test_each_part_of_a_line_counts(read, geometry, properties, expected):
    features = [feature(shape("Point", A), id="a"), feature(shape("Point", B), id="b")]
    features += [feature(shape("MultiPoint", [C]), id="c"), feature(geometry, rate=4, **properties)]
    imported = read({"type": "FeatureCollection", "features": features})
    assert pairs(imported.scenario.network) == expected
    assert set(rates(imported).values()) == {4}


def test_each_of_several_points_is_a_device(read):
    assert read(feature(shape("MultiPoint", [A, B, C]), name="farm")).scenario.num_devices == 3


def gml(*labels):
    nodes = "".join(f' node [ id {n} label "{label}" ]' for n, label in enumerate(labels))
    return f"graph [{nodes} edge [ source 0 target 1 ] edge [ source 1 target 2 ] ]"


def chain(nodes, *ends):
    return {"nodes": nodes, "links": [list(ends[:2]), list(ends[1:])]}


ROW = [{"x": 3 * n, "y": 0} for n in range(3)]


@pytest.mark.parametrize(
    ("content", "names"),
    [
        (gml("a", "", "c"), "a 1 c"),
        (gml("1", " ", "c"), "0 1 2"),
        (ROW, "0 1 2"),
        ({"nodes": ROW}, "0 1 2"),
        ("id,x,y\n,0,0\n,3,0\n,6,0\n", "0 1 2"),
        ([{"id": "a", **ROW[0]}, ROW[1], {"id": "c", **ROW[2]}], "a record2 c"),
        (chain(ROW, 1, 2, 3), "1 2 3"),
        (chain([{"hostname": name} for name in "abc"], *"abc"), "a b c"),
    ],
)
def test_records_without_an_id_are_devices_too(read, content, names):
    network = read(content).scenario.network
    assert " ".join(name.replace(" ", "") for name in network.device_ids) == names
    assert (network.link_source.tolist(), network.link_target.tolist()) == (
        [0, 1, 1, 2],
        [1, 0, 2, 1],
    )


@pytest.mark.parametrize(
    ("places", "length"),
    [([[*A, 90], [*B, 95]], 111.2), ([[35, 139], [35.001, 139]], 111.2), ([[0, 0], [30, 40]], 50)],
)
def test_coordinates_are_degrees_if_they_look_it(read, places, length):
    records = [{"id": n, "coordinates": place} for n, place in enumerate(places)]
    np.testing.assert_allclose(read(records).scenario.network.link_length, length, atol=0.1)


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("7", "7.0"),
        ("AP1", "ＡＰ１"),
        ("0a1b2c3d4e5f", "0A-1B-2C-3D-4E-5F"),
        ("0a1b2c3d4e5f", "0a1b.2c3d.4e5f"),
        ("0a1b2c3d4e5f", "0a:1b:2c:3d:4e:5f"),
    ],
)
def test_two_spellings_of_one_id_are_one_device(read, one, other):
    flows = {"flows.csv": f"src,dst,rate\n{other},z,1\n"}
    records = [{"src": "a", "dst": one}, {"src": other, "dst": "z"}]
    for content in (f"src,dst\na,{one}\n{other},z\n", records):
        scenario, report = read(content, also=flows)
        assert (scenario.network.device_ids, scenario.flows[0].source) == (("a", one, "z"), one)
        assert f"{other} is {one}" in str(report)


@saved_anyhow
def test_a_column_of_whole_numbers_with_decimals(read, saved):
    assert pairs(read(saved("src dst rate\n4 5.0 2\n5 6.0 3\n")).scenario.network) == ["4-5", "5-6"]


def test_spellings_that_may_be_two_devices_are_reported_unless_a_list_settles_it(read):
    for content in ("src,dst\na,07\n7,z\n", "src,dst\n1.1,1.0\n1,z\n"):
        scenario, report = read(content)
        assert scenario.num_devices == 4 and "nearly the same" in report.warnings[0]
    listed = read("src,dst\na,07\n7,z\n", also={"devices.csv": "id\na\n007\nz\n"})
    assert pairs(listed.scenario.network) == ["007-a", "007-z"]
    assert read("id,x,y\n1,0,0\n1.0,5,0\n").scenario.num_devices == 2


def test_numbers_with_an_exponent_and_names_that_stand_for_a_gap(read):
    assert pairs(read("src,dst\n4,5.0E+00\n5,6.0E+00\n").scenario.network) == ["4-5", "5-6"]
    assert "NaN is read as a device" in read("src,dst\na,NaN\n").report.warnings[0]


@pytest.mark.parametrize("heading", ['"{""channels"": [20";21]};;;', '{"channels": [20, 21]};;;'])
def test_a_k7_trace_that_a_spreadsheet_saved_keeps_its_channels(read, heading):
    assert rates(read(f"{heading}\nDATETIME;SRC;DST;CHANNEL;PDR\n0;a;b;20;0,6\n")) == {"a>b": 3}


def test_formats_with_keywords_read_alike_in_capitals(read):
    edge = {"source": "A", "target": "B", "cost": 2}
    for content in (
        gml("A", "", "C"),
        k7("0,A,B,20,0.6"),
        json.dumps({"type": "NetworkGraph", "metric": "etx", "nodes": [*"AB"], "links": [edge]}),
        json.dumps(
            {
                "type": "FeatureCollection",
                "features": [feature(shape("LineString", [A, B]), rate=3)],
            }
        ),
    ):
        assert read(content.upper()).scenario == read(content).scenario


def test_devices_that_stand_still_come_and_go_too(read):
    rows = [f"a,{t},0,0\n" for t in range(6)] + [f"b,{t},1,0\n" for t in (2, 3)]
    assert links_at(read("id,time,x,y\n" + "".join(rows)).scenario, 1, 2, 4) == [[], ["a-b"], []]


def test_plain_lists_of_four_columns_are_no_traces(read):
    places = read("0 0 0 0\n1 10 0 0\n2 0 10 0\n3 10 10 0\n").scenario.network.positions
    assert places.tolist() == [[0, 0], [10, 0], [0, 10], [10, 10]]
    ring = "".join(f"{n} {(n + 1) % 12} {1 + n % 3} {100 + n}\n" for n in range(12))
    assert rates(read(ring))["1>2"] == 2


def test_progress_goes_on_during_one_long_call(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0.01)
    shown = ""
    with progress.Steps() as steps:
        for _ in steps(["file"], "Parsing"):
            for _ in range(1000):
                time.sleep(0.01)
                if (shown := shown + capsys.readouterr().err).count("Parsing") > 1:
                    break
    assert shown.count("Parsing") > 1
