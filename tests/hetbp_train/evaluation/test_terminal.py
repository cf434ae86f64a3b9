"""Tables fit a terminal, and saved files keep every column."""

import re
from pathlib import Path

import pytest

import hetbp_gym as hb
from hetbp_train import benchmark, evaluate

FEW = {"devices": 8, "topologies": 3, "flow_sets": 1, "slots": 30, "workers": 1}


def cells(text):
    return sorted(re.findall(r"[-+\d.e]+ \[[^]]*\]", text))


def place(text, word):
    """The first table with this word, and how far left it is there, since headings can wrap."""
    return min(
        (number, line.index(word))
        for number, table in enumerate(text.split("\n\n"))
        for line in table.splitlines()
        if word in line
    )


@pytest.mark.parametrize("columns", [60, 80, 100, 300])
def test_an_evaluation_fits_and_loses_no_figure(columns, monkeypatch):
    policies = {"[bold]a model with a rather long name@runs/mine/best.safetensors": "joint"}
    found = evaluate(policies, metrics={"own": lambda result: result.delivered}, **FEW)
    whole = str(found)
    monkeypatch.setenv("COLUMNS", str(columns))
    fitted = str(found)
    assert max(map(len, fitted.splitlines())) <= columns
    assert cells(fitted) == cells(whole) != []
    assert place(fitted, "Delay") < place(fitted, "Goodput") < place(fitted, "Jain's")
    assert "[bold]a model" in fitted


@pytest.mark.parametrize("columns", [80, 100])
def test_the_ranking_fits_and_lists_every_policy(columns, monkeypatch):
    monkeypatch.setenv("COLUMNS", str(columns))
    ranking = benchmark()
    lines = str(ranking).splitlines()
    assert max(map(len, lines)) <= columns
    assert {*ranking.runs["policy"]} <= {line.split()[0] for line in lines if line}
    assert {*ranking.runs["scenario"]} <= {*str(ranking).split()}


@pytest.mark.parametrize(
    ("sample", "note"),
    [
        ({"topologies": 1, "flow_sets": 8}, "Note: one network gives no confidence interval."),
        ({"topologies": 5, "flow_sets": 2, "devices": [6, 7]}, "Note: with only 5 networks,"),
        ({"scenarios": [hb.random_scenario(6)], "repeats": 2}, "Note: with only 2 repeats,"),
        ({"topologies": 6, "flow_sets": 1}, None),
    ],
)
def test_a_small_sample_gets_a_note(sample, note, monkeypatch):
    monkeypatch.setenv("COLUMNS", "100")
    printed = str(evaluate("reference", slots=9, workers=1, **sample))
    assert note in printed if note else "Note:" not in printed


@pytest.mark.parametrize(("tasks", "rows"), [("deadline", 0), ("mesh", 1), (None, 2)])
def test_the_ranking_has_no_empty_bound_and_no_mark_if_nothing_ran(tasks, rows, monkeypatch):
    monkeypatch.setenv("COLUMNS", "100")
    printed = str(benchmark(tasks=tasks))
    bounds = [line.split() for line in printed.splitlines() if line.startswith("(bound)")]
    assert len(bounds) == rows and all(len(each) > 1 for each in bounds)
    assert "†" not in printed and "run here" not in printed


@pytest.mark.slow
def test_saved_tables_do_not_depend_on_the_terminal(hetbp, monkeypatch):
    for folder in ("piped", "narrow"):
        hetbp(f"evaluate -n 6 --topologies 2 --flow-sets 1 --slots 9 --workers 1 --out {folder}/a")
        hetbp(f"benchmark --out {folder}/b")
        monkeypatch.setenv("COLUMNS", "60")
    for file in ("a/summary.md", "b/table.md"):
        assert Path("piped", file).read_text() == Path("narrow", file).read_text()


@pytest.mark.parametrize("flag", ["--cluster", "--scheduler"])
def test_both_names_of_the_cluster_flag_reach_dask(hetbp, flag):
    with pytest.raises(SystemExit, match="cannot reach a Dask scheduler at nonsense://"):
        hetbp(f"evaluate -n 6 --slots 9 {flag} nonsense://127.0.0.1")


@pytest.mark.parametrize("flag", ["--torch-device", "--device"])
def test_both_names_of_the_device_flag_reach_torch(hetbp, flag):
    with pytest.raises(SystemExit, match="the device 'abacus'"):
        hetbp(f"train support:Nothing -n 8 --set slots=9 {flag} abacus")
