"""`evaluate` and `reproduce`."""

import json
import runpy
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
from hetbp_train.evaluation.summary import summarise
from hetbp_train.paper.statements import on_goodput
from support import ROOT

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


@pytest.mark.slow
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


@pytest.mark.slow
def test_two_workers_give_the_same(serial, hetbp, tmp_path):
    assert "mcf-prob" in hetbp(f"evaluate {FLAGS} --workers 2 --out two")
    assert_same_reports(serial, tmp_path / "two")


@pytest.mark.slow
def test_dask_gives_the_same(serial, tmp_path):
    with LocalCluster(
        host="127.0.0.1", n_workers=2, threads_per_worker=1, dashboard_address="127.0.0.1:0"
    ) as cluster:
        evaluate(POLICIES, tmp_path, scheduler=cluster.scheduler_address, **SMALL)
    assert_same_reports(serial, tmp_path)


@pytest.mark.slow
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
        evaluate(powered(0), tmp_path, **TINY)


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


def summary_of(reference, mine, clusters=None, metric="delay"):
    labels = {"scenario": "random", "devices": 5, "traffic": "mixed", "rate": np.nan}
    cases = {
        "case": range(len(mine)),
        "cluster": range(len(mine)) if clusters is None else clusters,
    }
    runs = pd.concat(
        pd.DataFrame({**labels, **cases, "policy": policy, metric: values})
        for policy, values in (("reference", reference), ("mine", mine))
    )
    return summarise(runs).iloc[-1]


def ends(row, name):
    return [row[f"{name}_low"], row[f"{name}_high"]]


def test_intervals_take_whole_topologies_and_pair_the_runs():
    level, gain = np.array([30, 45, 50, 50, 55, 70]), np.array([-2, -1, -3, -4, 0, -2])
    for values, name in ((level, "mean"), (gain, "difference")):  # both symmetric, so this is t
        mine = summary_of(*np.repeat([level - gain, level], 10, axis=1), np.arange(60) // 10)
        expected = stats.ttest_1samp(values, 0).confidence_interval()
        assert [mine[name], *ends(mine, name)] == pytest.approx([values.mean(), *expected])
    assert mine["percent"] == pytest.approx(100 * -2 / 52)


@pytest.mark.parametrize("sign", [1, -1])
def test_an_interval_is_longer_than_ts_only_towards_the_long_tail(sign):
    gain = sign * np.array([1, 1, 2, 2, 3, 9])
    plain = stats.ttest_1samp(gain, 0).confidence_interval()
    shift = 1.5 * stats.skew(gain, bias=False) * (2 * stats.t.ppf(0.975, 5) ** 2 + 1) / 6 / 6**0.5
    expected = np.add(plain, np.sort([0, shift * stats.sem(gain)]))
    assert ends(summary_of([50] * 6, 50 + gain), "difference") == pytest.approx(expected)


@pytest.mark.filterwarnings("error")
def test_intervals_of_awkward_values():
    names, nan = ("mean", "difference", "percent"), np.nan
    same = summary_of([4] * 3, [2] * 3)
    assert [ends(same, name) for name in names] == [[2, 2], [-2, -2], [-50, -50]]
    for one in (summary_of([1, 2], [3, 5], [0, 0]), summary_of([1, 2, 3], [4, nan, None])):
        assert one["mean"] == 4 and np.isnan([ends(one, name) for name in names]).all()
    two = summary_of([4, 6], [1, 2])
    assert ends(two, "mean") == pytest.approx([0, 1.5 + 12.706 / 2], abs=1e-3)
    assert -100 < two["percent_low"] < -70 < two["percent_high"]

    gaps, whole = summary_of([4, nan, 6, 9, 1], [1, 3, 2, 5, nan]), summary_of([4, 6, 9], [1, 2, 5])
    assert gaps["mean"] == 2.75
    for name in names[1:]:
        assert ends(gaps, name) == pytest.approx(ends(whole, name))

    zeros = summary_of([0] * 3, [0] * 3)
    assert ends(zeros, "mean") == [0, 0] and np.isnan(zeros["percent"])
    assert np.isnan(ends(summary_of([0] * 3, [0, 1, 2]), "percent")).all()
    assert ends(summary_of([4, 5, 6], [0] * 3), "percent") == [-100, -100]
    negative = summary_of([-10, -10, -10], [-4, -5, -6])
    assert ends(negative, "mean") == pytest.approx([-7.484, -2.516], abs=1e-3)
    assert ends(negative, "percent") == pytest.approx([-74.84, -25.16], abs=1e-2)
    assert np.isnan(ends(summary_of([-3, 1, 5], [1, 2, 3]), "percent")).all()
    assert summary_of([1] * 3, [0.8, 1, 1], metric="delivery_ratio")["mean_high"] == 1


@pytest.mark.slow
@pytest.mark.parametrize("size", [6, 20])
@pytest.mark.parametrize("population", ["log-normal, σ = 0.5", "the suite's runs"])
def test_intervals_cover_the_truth(population, size):
    """Few trials, so the limits leave room for chance below the benchmark's 94 %."""
    study = runpy.run_path(str(ROOT / "benchmarks" / "interval_coverage.py"))
    setting = study["POPULATIONS"][population], np.random.default_rng(0), size
    assert all(93 <= each <= 98 for each in study["summary_coverage"](*setting, 2000))
    assert study["score_coverage"](*setting, 25) >= 90


def test_refusals_show_beside_fairness_and_are_derived_for_older_runs(tmp_path):
    settings = {**TINY, "traffic": "streaming", "rates": 200}
    fresh = evaluate("admission", tmp_path, **settings)
    runs = fresh.runs
    assert runs["dropped_ratio"].tolist() == (runs["dropped"] / runs["injected"]).tolist()
    shares = runs.groupby("policy")["dropped_ratio"].mean()
    assert shares["reference"] == 0 < shares["admission"]
    assert "Delay, worst tenth | Refused or dropped" in " ".join(str(fresh).split())
    assert f"| {shares['admission']:.3f} [" in str(fresh)

    journal = tmp_path / "runs.jsonl"
    older = [json.loads(line) for line in journal.read_text().splitlines()[:5]]
    for row in older:
        del row["dropped_ratio"]
    journal.write_text("".join(json.dumps(row) + "\n" for row in older))
    resumed = evaluate("admission", tmp_path, **settings)
    pd.testing.assert_frame_equal(resumed.summary, fresh.summary)
    released = load_evaluation(ROOT / "tests" / "data" / "formats" / "evaluation-1")
    assert (released.runs["dropped_ratio"] == 0).all()


@pytest.mark.slow
def test_reproduce_writes_figures_and_judges_from_the_results(tmp_path):
    statements = reproduce(tmp_path, quick=True, topologies=1, slots=30, num_flows=4, workers=1)
    assert (tmp_path / "statements.md").read_text().count("\n") == len(statements) + 2
    for name in ("goodput.png", "goodput.pdf", "mixed.png", "mixed.pdf"):
        assert (tmp_path / name).stat().st_size > 5000
    summary = load_evaluation(tmp_path / "goodput").summary
    for shift, holds in ((1000, True), (-1000, False)):
        moved = summary.assign(mean=summary["mean"] + shift * (summary["policy"] == "reference"))
        assert next(on_goodput(moved)).holds is holds


@pytest.mark.slow
def test_code_without_a_file_is_checked_too(tmp_path):
    def run(weight, power):
        names = {"np": np}
        source = f"TABLE = np.array([{weight}])\ndef score(w): return TABLE[0] * w ** {power}"
        exec(f"{source}\ndef stage(state): return state.lgs(score(state.weight))", names)
        evaluate({"mine": hb.Policy(scheduler=names["stage"])}, tmp_path, **TINY)

    for _ in range(2):
        run(1, 1)
    for numbers in ((0, 1), (1, 0)):
        with pytest.raises(ValueError, match="weights of mine have changed"):
            run(*numbers)


def test_a_metric_never_takes_the_place_of_a_built_in_column():
    metrics = {name: lambda result: 12345 for name in ("Delay", "Knows", "Delay, change in %")}
    plain, found = (evaluate("siloed", metrics=each, **TINY) for each in (None, metrics))
    (before,), (after,) = (each._tables().values() for each in (plain, found))
    assert [row[: len(before[0])] for row in after] == before
    assert len(set(after[0])) == len(after[0]) == len(before[0]) + 6
    assert after[1][after[0].index("Delay (own metric)")].startswith("1.234e+04")
    assert (found.runs["Delay"] == 12345).all()


def test_the_table_has_the_delay_of_delivered_packets_beside_the_papers():
    found = evaluate("reference", **TINY)
    ((heading, reference),) = found._tables().values()
    place = heading.index("Delay")
    assert heading[place + 1] == "Delivered delay"
    seeds = found.runs[["seed", "topology_seed"]].to_dict("records")
    results = [hb.simulate(hb.random_scenario(6, slots=20, **each)) for each in seeds]
    assert reference[place + 1].startswith(f"{np.mean([r.delivered_delay for r in results]):.1f} [")


def test_a_wrong_setting_leaves_no_folder(tmp_path):
    with pytest.raises(ValueError, match="Did you mean 'ranges'"):
        reproduce(tmp_path / "out", rnages=(1, 1, 1))
    assert not (tmp_path / "out").exists()
