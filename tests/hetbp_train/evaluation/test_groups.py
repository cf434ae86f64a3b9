"""Groups of checkpoints, and the statistics over their training seeds."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hetbp_gym as hb
from hetbp_train import benchmark, evaluate, load_evaluation
from hetbp_train.evaluation import intervals
from hetbp_train.evaluation.summary import summarise

SMALL = {"devices": 12, "topologies": 4, "flow_sets": 1, "slots": 60, "workers": 1}
THREE = ["joint", "siloed", "sp-only"]  # any policies can stand for checkpoints


def delay_of(summary):
    return summary.query("metric == 'delay'").set_index("policy")


def runs_of(**by_policy):
    """Runs with the given delays, of shape (checkpoints, networks) for each policy."""
    rows = [
        {"case": case, "scenario": "x", "devices": 2, "traffic": "given", "rate": np.nan}
        | {"cluster": case, "policy": policy, "checkpoint": place, "delay": float(value)}
        for policy, values in by_policy.items()
        for (place, case), value in np.ndenumerate(np.atleast_2d(values))
    ]
    return pd.DataFrame(rows)


def test_a_group_is_one_row_with_the_mean_of_its_checkpoints(tmp_path):
    result = evaluate({"mine": THREE}, tmp_path, **SMALL)
    apart = delay_of(evaluate(THREE, **SMALL).summary).loc[THREE]
    together = delay_of(result.summary)
    assert [*together.index] == ["reference", "mine"]
    assert together.loc["mine", "mean"] == pytest.approx(apart["mean"].mean())
    assert together.loc["mine", ["runs", "checkpoints"]].tolist() == [12, 3]
    assert result.runs["checkpoint"].tolist() == [0, 0, 1, 2] * 4
    assert "Seeds" in str(result)
    pd.testing.assert_frame_equal(load_evaluation(tmp_path).summary, result.summary)

    journal = tmp_path / "runs.jsonl"
    journal.write_text("".join(journal.read_text().splitlines(keepends=True)[:6]))
    with pytest.warns(UserWarning, match="only 6 of its 16 runs"):
        assert delay_of(load_evaluation(tmp_path).summary).loc["mine", "runs"] == 3
    pd.testing.assert_frame_equal(evaluate({"mine": THREE}, tmp_path, **SMALL).runs, result.runs)
    with pytest.raises(ValueError, match="other settings"):
        evaluate({"mine": THREE[:2]}, tmp_path, **SMALL)


def test_seeds_that_differ_give_students_interval_even_on_identical_networks():
    by_seed = np.array([7.0, 8.0, 12.0])
    row = delay_of(summarise(runs_of(reference=[10] * 8, mine=np.outer(by_seed, [1] * 8))))
    low, high = stats.t.interval(0.95, 2, by_seed.mean(), stats.sem(by_seed))
    assert row.loc["mine", ["mean_low", "mean_high"]].tolist() == pytest.approx([low, high])
    ends = row.loc["mine", ["difference_low", "difference_high"]]
    assert ends.tolist() == pytest.approx([low - 10, high - 10])


def test_seeds_that_agree_give_the_interval_of_one_policy():
    base, own = np.random.default_rng(0).lognormal(size=(2, 9))
    rows = delay_of(summarise(runs_of(reference=base, one=own, group=[own] * 3)))
    names = [f"{a}{b}" for a in ("mean", "percent", "improvement") for b in ("", "_low", "_high")]
    assert rows.loc["group", names].tolist() == pytest.approx(rows.loc["one", names].tolist())


def test_a_group_does_not_differ_from_itself():
    own = np.random.default_rng(0).lognormal(size=(3, 9))
    row = delay_of(summarise(runs_of(mine=own), baseline="mine")).loc["mine"]
    assert row[["percent_low", "percent_high", "difference_low"]].tolist() == [0, 0, 0]


def test_the_interquartile_mean_and_the_probability_of_improvement_match_scipy():
    rng = np.random.default_rng(1)
    own, base = rng.integers(1, 9, (3, 11)), rng.integers(2, 11, (5, 11))  # with ties
    row = delay_of(summarise(runs_of(reference=base, mine=own))).loc["mine"]
    assert row["iqm"] == pytest.approx(stats.trim_mean(own, 0.25, axis=None))
    pairs_won = stats.mannwhitneyu(base, own, axis=0).statistic  # a lower delay wins
    assert row["improvement"] == pytest.approx(pairs_won.mean() / 15)


def test_winning_on_every_one_of_a_few_networks_is_no_certainty():
    row = delay_of(summarise(runs_of(reference=[2] * 6, mine=[1] * 6))).loc["mine"]
    wilson = stats.binomtest(6, 6).proportion_ci(method="wilson")
    assert row[["improvement", "improvement_low"]].tolist() == pytest.approx([1, wilson.low])


@pytest.mark.parametrize("seeds", [3, 5])
@pytest.mark.parametrize("spread", [0.02, 0.3])
def test_intervals_cover_new_seeds_and_new_networks(seeds, spread):
    rng, networks, hits, naive = np.random.default_rng(seeds), np.arange(12), [], []

    def lognormal(sigma, *shape):
        return rng.lognormal(-(sigma**2) / 2, sigma, shape)

    for _ in range(1000):
        base = lognormal(0.4, 12)
        own = 0.7 * base * lognormal(spread, seeds, 1) * lognormal(0.1, seeds, 12)
        found = intervals.mean_of(own, networks).interval(), intervals.ratio_of(own, base, networks)
        hits.append([low <= 0.7 <= high for _, low, high in found])
        _, low, high = intervals.ratio_of(own.mean(axis=0), base, networks)
        naive.append(low <= 0.7 <= high)
    assert np.mean(hits, axis=0).min() >= 0.93
    assert np.mean(naive) < 0.93  # so the test can tell an interval that ignores the seeds


def test_scores_have_a_row_for_each_checkpoint_and_a_column_for_each_scenario():
    result = evaluate({"mine": THREE}, **SMALL)
    delays = result.runs.set_index(["policy", "checkpoint", "case"])["delay"]
    scores = result.scores()
    assert scores["mine"].shape == (3, 4) and (scores["reference"] == 1).all()
    assert scores["mine"][1, 2] == pytest.approx(delays["reference", 0, 2] / delays["mine", 1, 2])
    assert result.scores(normalise=False)["mine"][1, 2] == delays["mine", 1, 2]


@pytest.mark.slow
def test_the_benchmark_ranks_a_group_as_one_row():
    found = benchmark({"mine": ["joint", "siloed"]}, tasks="mesh", workers=1)
    rows = found.summary.query("task == 'mesh'").set_index("policy")
    stored = rows.loc[["joint", "siloed"]]
    assert rows.loc["mine", "mean"] == pytest.approx(stored["mean"].mean(), rel=1e-4)
    assert rows.loc["mine", "percent_high"] > stored["percent_high"].max()
    assert found.scores()["mine"][:, 0] == pytest.approx(stored["factor"].to_numpy(), rel=1e-4)
    assert "mine (2 seeds) †" in str(found)


def test_the_command_labels_rows_and_leaves_a_path_with_an_equals_sign_whole(hetbp, tmp_path):
    (tmp_path / "lr=1").mkdir()
    (tmp_path / "lr=1" / "own.py").write_text("import hetbp_gym as hb\nmine = hb.Policy()")
    small = "-n 10 --topologies 2 --flow-sets 1 --slots 20 --workers 1 -o out"
    hetbp(
        f"evaluate lr=1/own:mine 'w/o bias=backpressure' 'a (k=2)=joint' 'a (k=2)=siloed' {small}"
    )
    labels = [*load_evaluation("out").summary["policy"].unique()]
    assert labels == ["reference", "lr=1/own:mine", "w/o bias", "a (k=2)"]
    assert json.loads((tmp_path / "out/manifest.json").read_text())["settings"]["groups"]


@pytest.mark.parametrize(
    ("policies", "message"),
    [
        ({"mine": []}, "the seed group mine must hold at least one"),
        ([["joint", "siloed"]], "a seed group needs a label"),
        ({"a": ["joint", "siloed"], "a #0": "joint"}, "appears twice"),
        ({"reference": ["joint", "siloed"]}, "kept for the paper's policy"),
    ],
)
def test_bad_groups_are_refused(policies, message):
    with pytest.raises(ValueError, match=message):
        evaluate(policies, **SMALL)


def test_a_repeated_checkpoint_is_named():
    with pytest.warns(UserWarning, match="repeats a checkpoint"):
        evaluate({"mine": ["joint", "joint", hb.Policy()]}, **SMALL)
