"""`evaluate` and `reproduce`."""

import json
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
from distributed import LocalCluster
from scipy import stats

import hetbp_gym as hb
from hetbp_train import evaluate, load_evaluation, reproduce
from hetbp_train.evaluation.fingerprint import fingerprint
from hetbp_train.evaluation.summary import summarise
from hetbp_train.paper.statements import on_goodput

POLICIES = ["siloed", "mcf-prob"]
SMALL = {"devices": [8, 12], "rates": [1, 6], "topologies": 3, "flow_sets": 2, "slots": 60}
FLAGS = "siloed mcf-prob -n 8,12 --rates 1,6 --topologies 3 --flow-sets 2 --slots 60"
TINY = {"devices": 6, "topologies": 2, "flow_sets": 2, "slots": 20, "workers": 1}


@pytest.fixture(scope="module")
def serial(tmp_path_factory):
    folder = tmp_path_factory.mktemp("serial")
    evaluate(POLICIES, folder, workers=1, **SMALL)
    return folder


def assert_same_reports(first, second):
    for name in ("runs.csv", "summary.csv", "summary.md", "summary.tex"):
        assert (first / name).read_bytes() == (second / name).read_bytes()


def test_each_row_can_be_run_again_from_its_seeds(serial):
    runs = pd.read_csv(serial / "runs.csv")
    assert len(runs) == 2 * 2 * 3 * 2 * 3
    assert runs["seed"].max() < 2**40
    row = runs.iloc[-1].to_dict()
    scenario = hb.random_scenario(
        row["devices"],
        row["traffic"],
        row["seed"],
        topology_seed=row["topology_seed"],
        rate=row["rate"],
        slots=60,
    )
    assert hb.simulate(scenario, row["policy"]).delay == pytest.approx(row["delay"], rel=1e-12)
    manifest = json.loads((serial / "manifest.json").read_text())
    assert set(manifest["seeds"]["scenario"]) == set(runs["seed"])
    assert manifest["versions"]["numpy"] == np.__version__
    assert (serial / "summary.png").exists()
    assert (serial / "summary.pdf").exists()
    np.testing.assert_allclose(load_evaluation(serial).runs["delay"], runs["delay"])


def test_two_workers_give_the_same(serial, hetbp, tmp_path):
    assert "mcf-prob" in hetbp(f"evaluate {FLAGS} --workers 2 --out two")
    assert_same_reports(serial, tmp_path / "two")


def test_dask_gives_the_same(serial, tmp_path):
    with LocalCluster(
        host="127.0.0.1", n_workers=2, threads_per_worker=1, dashboard_address="127.0.0.1:0"
    ) as cluster:
        evaluate(POLICIES, tmp_path, scheduler=cluster.scheduler_address, **SMALL)
    assert_same_reports(serial, tmp_path)


def test_a_killed_run_resumes_to_the_same(serial, tmp_path):
    command = [sys.executable, "-m", "hetbp_train", "evaluate", *FLAGS.split(), "--out", tmp_path]
    journal = tmp_path / "runs.jsonl"
    with subprocess.Popen([*command, "--workers", "1"]) as process:
        while process.poll() is None and not (journal.exists() and journal.stat().st_size):
            time.sleep(0.002)
        process.kill()
    assert not (tmp_path / "summary.pdf").exists()
    kept = journal.read_bytes()
    journal.write_bytes(kept + b'{"case": 23, "pol')
    evaluate(POLICIES, tmp_path, workers=1, **SMALL)
    assert journal.read_bytes().startswith(kept)
    assert_same_reports(serial, tmp_path)


def test_another_folders_work_is_refused_and_untouched(serial, tmp_path):
    before = {path: path.read_bytes() for path in serial.iterdir()}
    with pytest.raises(ValueError, match="slots was 60 and is now 61"):
        evaluate(POLICIES, serial, **{**SMALL, "slots": 61})
    assert {path: path.read_bytes() for path in serial.iterdir()} == before
    (tmp_path / "thesis.tex").write_text("mine")
    with pytest.raises(ValueError, match="other files"):
        evaluate(POLICIES, tmp_path, **TINY)


def test_a_changed_policy_is_not_mixed_with_its_earlier_runs(tmp_path):
    def powered(power):
        return {"mine": hb.Policy(scheduler=lambda state: state.lgs(state.weight**power))}

    for _ in range(2):
        evaluate(powered(1), tmp_path, **TINY)
    with pytest.raises(ValueError, match="weights of mine have changed"):
        evaluate(powered(2), tmp_path, **TINY)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("best", "unknown policy 'best'. Known: reference, rate-weighted"),
        ("unimodal-6GHz", "unknown modality"),
        ("siloed -n many", "takes numbers"),
        ("siloed --topologies 0", "at least 1"),
        ("siloed --repeats 3", "takes flow_sets, not repeats"),
        ("network.json", "--scenario"),
        ("siloed --workers 0", "at least 1"),
    ],
)
def test_bad_input_is_refused_before_any_work(hetbp, tmp_path, arguments, message):
    with pytest.raises(SystemExit, match=message):
        hetbp(f"evaluate {arguments}")
    assert not (tmp_path / "results").exists()


def test_a_policy_that_raises_is_reported_and_finished_runs_stay(tmp_path):
    def fragile(state):
        return state.lgs(state.weight) if state.scenario.seed < 1000 else 1 / 0

    message = r"'mine' failed on random_scenario\(num_devices=6.*seed=1000.*ZeroDivisionError"
    with pytest.raises(ValueError, match=message):
        evaluate({"mine": hb.Policy(scheduler=fragile)}, tmp_path, **TINY)
    assert load_evaluation(tmp_path).runs["policy"].value_counts().to_dict() == {
        "reference": 3,
        "mine": 2,
    }


def test_given_scenarios_and_awkward_names(tmp_path):
    scenario = hb.random_scenario(6, slots=20, seed=5)
    name = "=1+$x_|&$"
    result = evaluate(
        {name: "siloed"},
        tmp_path,
        scenarios={"$a^": scenario},
        repeats=2,
        signalling=True,
        workers=1,
    )
    assert result.runs["delay"][0] == hb.simulate(scenario).delay
    assert result.runs["lgs_rounds"].min() > 0
    assert f"'{name}" in (tmp_path / "runs.csv").read_text()
    assert r"=1+\$x\_\|&\$" in (tmp_path / "summary.md").read_text()
    assert r"=1+\$x\_\textbar{}\&\$" in (tmp_path / "summary.tex").read_text()


def test_intervals_resample_whole_topologies_and_pair_the_runs():
    rng = np.random.default_rng(0)
    level, gain = rng.normal(50, 10, 30), rng.normal(-2, 0.5, 30)
    labels = {"scenario": "random", "devices": 5, "traffic": "mixed", "rate": np.nan}
    runs = pd.DataFrame(
        {
            **labels,
            "case": case,
            "cluster": case // 10,
            "policy": policy,
            "delay": delay[case // 10],
        }
        for case in range(300)
        for policy, delay in (("reference", level), ("mine", level + gain))
    )
    mine = summarise(runs).iloc[1]
    for name, values in (("mean", level + gain), ("difference", gain)):
        expected = stats.bootstrap(
            [values], np.mean, method="percentile", rng=1
        ).confidence_interval
        assert mine[name] == pytest.approx(values.mean())
        bounds = [mine[f"{name}_low"], mine[f"{name}_high"]]
        assert bounds == pytest.approx(expected, abs=0.2 * stats.sem(values))
    assert mine["percent"] == pytest.approx(100 * gain.mean() / level.mean())


def test_reproduce_writes_figures_and_judges_from_the_results(tmp_path):
    statements = reproduce(tmp_path, quick=True, topologies=1, slots=30, num_flows=4, workers=1)
    assert (tmp_path / "statements.md").read_text().count("\n") == len(statements) + 2
    for name in ("goodput.png", "goodput.pdf", "mixed.png", "mixed.pdf"):
        assert (tmp_path / name).stat().st_size > 5000
    summary = load_evaluation(tmp_path / "goodput").summary
    for shift, holds in ((1000, True), (-1000, False)):
        moved = summary.assign(mean=summary["mean"] + shift * (summary["policy"] == "reference"))
        assert next(on_goodput(moved)).holds is holds


def test_an_edit_to_a_helper_or_its_data_changes_the_fingerprint():
    def policy_of(source):
        names = {"np": np}
        exec(
            f"{source}\ndef stage(state): return state.lgs([score(w) for w in state.weight])", names
        )
        return fingerprint(hb.Policy(scheduler=names["stage"]))

    template = "TABLE = np.array([{}])\ndef score(w): return TABLE[0] * w ** {}"
    prints = [policy_of(template.format(*numbers)) for numbers in ((1, 1), (1, 1), (2, 1), (1, 2))]
    assert prints[0] == prints[1]
    assert len(set(prints)) == 3


def test_a_wrong_setting_leaves_no_folder(tmp_path):
    with pytest.raises(ValueError, match="Did you mean 'ranges'"):
        reproduce(tmp_path / "out", rnages=(1, 1, 1))
    assert not (tmp_path / "out").exists()
