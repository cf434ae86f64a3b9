"""One record is all that a measure needs."""

import json
import math
import re
from dataclasses import fields

import pandas as pd
import pytest
from typer.testing import CliRunner

import hetbp_gym as hb
from hetbp_gym.measures import LOWER, MEASURES, Measure
from hetbp_gym.sim.driver.result import Signalling
from hetbp_train import benchmark, evaluate
from hetbp_train.cli import app
from hetbp_train.evaluation.runs import measures_of
from hetbp_train.evaluation.summary import summarise
from hetbp_train.evaluation.tables import summary_tables
from support import ROOT

PAGE = (ROOT / "docs" / "reference" / "measures.md").read_text("utf-8")
TINY = {"devices": 8, "topologies": 2, "flow_sets": 1, "slots": 40, "workers": 1}
PEAK = Measure(
    "peak_backlog",
    "Peak backlog",
    LOWER,
    "packets",
    compute=lambda result: result.backlog.max(),
    printed=",",
    table=".1f",
    compared=True,
)


@pytest.fixture(scope="module")
def result():
    return hb.simulate(hb.random_scenario(8, slots=40))


def test_a_record_is_a_field_or_is_computed():
    held = {each.name for each in (*fields(hb.Result), *fields(Signalling))}
    assert {name for name, each in MEASURES.items() if each.compute is None} == held & {*MEASURES}


@pytest.mark.slow
def test_a_new_record_shows_everywhere(monkeypatch, tmp_path, result):
    assert not hasattr(result, "peak_backlog")
    monkeypatch.setitem(MEASURES, PEAK.name, PEAK)
    peak = max(result.backlog.tolist())
    assert result.peak_backlog == json.loads(json.dumps(result.to_dict()))["peak_backlog"] == peak

    printed = CliRunner().invoke(app, "run -n 8 --slots 40").stdout
    assert ["peak_backlog", f"{peak:,}", "-", "-"] in map(str.split, printed.splitlines())

    evaluate("siloed", tmp_path, **TINY)
    runs, summary = (pd.read_csv(tmp_path / name) for name in ("runs.csv", "summary.csv"))
    peaks = [
        hb.simulate(hb.random_scenario(8, seed=seed, topology_seed=topology, slots=40), "siloed")
        for topology, seed in ((0, 0), (1, 1000))
    ]
    peaks = [each.backlog.max() for each in peaks]
    assert runs.query("policy == 'siloed'")["peak_backlog"].tolist() == peaks
    row = summary.query("policy == 'siloed' and metric == 'peak_backlog'").iloc[0]
    assert row["mean"] == sum(peaks) / 2
    for name in ("summary.md", "summary.tex"):
        text = (tmp_path / name).read_text("utf-8")
        assert "Peak backlog, change in" in text
        assert f"{row['mean']:.1f}" in text


def test_the_dropped_ratio_counts_refusals_and_drops():
    scenario = hb.random_scenario(8, "streaming", rate=200, slots=40)
    for result in (hb.simulate(scenario, "admission"), hb.simulate(scenario.replace(buffer=50))):
        kept = result.delivered + result.in_network
        assert 0 < result.dropped_ratio == pytest.approx(1 - kept / result.injected)
    assert hb.simulate(scenario.replace(flows=[])).to_dict()["dropped_ratio"] is None
    command = "run -n 8 --slots 40 --traffic streaming --rate 200 --policy admission"
    share = f"{hb.simulate(scenario, 'admission').dropped_ratio:.4f}"
    printed = CliRunner().invoke(app, command).stdout.splitlines()
    assert ["dropped_ratio", share] in [line.split()[:2] for line in printed]


def test_nan_is_null_and_what_does_not_apply_is_left_out(monkeypatch, result):
    for name, value in (("empty", math.nan), ("absent", None)):
        monkeypatch.setitem(
            MEASURES, name, Measure(name, name, LOWER, compute=lambda _, v=value: v)
        )
    for shown in (result.to_dict(), measures_of(result)):
        assert shown["empty"] is None
        assert not {"absent", "delay_ms"} & shown.keys()


def test_rows_summaries_and_tables_take_a_record_of_ones_own(result):
    labels = {"scenario": "own", "devices": 8, "traffic": "given", "rate": math.nan}
    row = {**labels, "case": 0, "cluster": 0, "policy": "reference", "knows": "local"}
    runs = pd.DataFrame([row | measures_of(result, [PEAK])])
    (table,) = summary_tables(summarise(runs, measures=[PEAK]), [PEAK]).values()
    peak = f"{result.backlog.max():.1f}"
    assert table == [["Policy", "Knows", "Peak backlog"], ["reference", "local", peak]]


def test_the_released_order_of_summaries_and_of_the_printout():
    released = (
        "goodput delivery_ratio delay delay_p95 streaming_delivery_ratio streaming_delay "
        "bursty_delivery_ratio bursty_delay jitter fairness worst_tenth_delay "
        "worst_tenth_delivery_ratio goodput_mbps delay_ms dropped failed_transmissions energy "
        "footprint lgs_rounds lgs_messages lgs_rivals queue_messages queue_counters"
    )
    summary = evaluate("joint", signalling=True, radio={}, **TINY).summary
    assert " ".join(summary["metric"].unique()).startswith(released)
    printed = CliRunner().invoke(app, "run -n 8 --slots 40").stdout.splitlines()
    first = ["injected", "delivered", "dropped", "in_network"]
    assert [name for line in printed if (name := line.split()[0]) in MEASURES][:4] == first


def documented(heading):
    """The rows of the tables under a heading of the manual, by each name in their first cell."""
    level = heading.partition(" ")[0]
    section = re.split(rf"^#{{1,{len(level)}}} ", PAGE.split(f"\n{heading}\n")[1], flags=re.M)[0]
    rows = [line[2:-2].split(" | ") for line in section.splitlines() if line.startswith("| ")]
    return {name: row for row in rows for name in re.findall(r"`([\w.]+)`", row[0])}


def test_the_manual_defines_every_measure_and_says_which_are_summarised():
    listed = {name: row[-1] for name, row in documented("## Measures").items()}
    assert listed == {name: "yes" if each.summarised else "no" for name, each in MEASURES.items()}


def test_the_manual_defines_every_column_and_file_of_an_evaluation(tmp_path):
    found = evaluate(
        {"group": ["joint", "downhill"]},
        tmp_path,
        signalling=True,
        radio={},
        deadline=9,
        wardens=[hb.Warden((0, 0))],
        **TINY,
    )
    columns = {re.sub(r"^load_.*", "load_NAME", name) for name in found.runs}
    assert columns == {*MEASURES, *documented("### Columns of `runs.csv`")}
    assert {*found.summary} == {*documented("### Columns of `summary.csv`")}
    assert {path.name for path in tmp_path.glob("[!.]*")} <= {
        *documented("## Files of an evaluation")
    }
    ((headings, *_),) = summary_tables(found.summary).values()
    assert [each for each in headings if f"\n| {each} | " not in PAGE] == []


def test_the_manual_defines_every_column_of_a_benchmarks_summary():
    assert {*benchmark(tasks="mesh").summary} <= {*documented("## Files of a benchmark")}
