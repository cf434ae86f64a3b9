"""Sweeps over the settings of a scenario."""

import numpy as np
import pandas as pd
import pytest

import hetbp_gym as hb
from hetbp_train import Evaluation, evaluate, load_evaluation

SMALL = {"devices": 12, "topologies": 2, "flow_sets": 1, "slots": 60, "workers": 1}
WALK = hb.Dynamics(hb.RandomWalk(0.5), period=5)


def direct(run, **settings):
    seeds = {"seed": run.seed, "topology_seed": run.topology_seed}
    return hb.simulate(hb.random_scenario(12, slots=60, **seeds, **settings), run.policy).delay


@pytest.mark.parametrize(
    ("sweep", "given", "settings"),
    [
        ({"buffer": [5, 50]}, {}, lambda value: {"buffer": value}),
        ({"loss": np.array([0, 0.3])}, {}, lambda value: {"loss": value}),
        ({"speed": [0, 0.02]}, {}, lambda v: {"dynamics": hb.Dynamics(hb.RandomWaypoint(v))}),
        (
            {"speed": [0, 0.02]},
            {"dynamics": WALK},
            lambda value: {"dynamics": hb.Dynamics(hb.RandomWalk(value), period=5)},
        ),
        (
            {"control_cost.queue_delay": [0, 9]},
            {},
            lambda value: {"control_cost": hb.ControlCost(queue_delay=value)},
        ),
        ({"deadline": [3, 9]}, {"drop_late": True}, lambda v: {"deadline": v, "drop_late": True}),
        (
            {"radio": {"none": None, "SINR": hb.LinkBudget()}},
            {},
            lambda label: {"radio": hb.LinkBudget() if label == "SINR" else None},
        ),
    ],
    ids=["buffer", "loss", "speed", "own mobility", "dotted", "beside another", "labelled"],
)
@pytest.mark.filterwarnings("ignore::hetbp_gym.NoRouteWarning")
def test_each_run_is_the_episode_of_its_value(sweep, given, settings):
    result, (name,) = evaluate("joint", sweep=sweep, **SMALL, **given), sweep
    values = result.runs[name].tolist()
    assert values == [value for value in sweep[name] for _ in range(4)]
    for run, value in zip(result.runs.itertuples(), values, strict=True):
        assert run.delay == direct(run, **settings(value))
    means = result.summary.query("metric == 'delay' and policy == 'joint'").set_index(name)["mean"]
    expected = result.runs.query("policy == 'joint'").groupby(name)["delay"].mean()
    assert means.to_dict() == pytest.approx(expected.to_dict()) and means.nunique() == 2


def test_every_combination_is_summarised_apart_also_in_a_part_of_the_runs():
    result = evaluate("joint", sweep={"buffer": [5, None], "loss": [0, 0.2]}, **SMALL)
    assert len(result.summary.query("metric == 'delay'")) == 8
    assert "12 devices, mixed, buffer = none, loss = 0.2" in str(result)
    assert len(Evaluation(result.runs.query("loss == 0")).summary.query("metric == 'delay'")) == 4


def test_a_given_scenario_is_swept():
    scenario = hb.random_scenario(10, seed=3, slots=40)
    runs = evaluate("joint", scenarios=[scenario], repeats=2, sweep={"buffer": [2, 20]}).runs
    for run in runs.itertuples():
        own = scenario.replace(seed=run.seed, buffer=run.buffer)
        assert run.delay == hb.simulate(own, run.policy).delay


def test_sweeping_the_size_or_the_rate_is_the_same_as_listing_them():
    rest = {**SMALL}
    del rest["devices"]
    swept = evaluate("joint", sweep={"num_devices": [8, 12], "rate": [1, 2]}, **rest)
    pd.testing.assert_frame_equal(
        swept.runs, evaluate("joint", devices=[8, 12], rates=[1, 2], **rest).runs
    )


def test_the_command_resumes_a_sweep_and_refuses_other_values(hetbp, tmp_path):
    command = "evaluate joint -n 10 --topologies 2 --flow-sets 1 --slots 40 --workers 1 -o out"
    printed = hetbp(f"{command} --sweep buffer=5,null")
    whole, journal = load_evaluation("out").runs, tmp_path / "out" / "runs.jsonl"
    journal.write_text("".join(journal.read_text().splitlines(keepends=True)[:5]))
    assert hetbp(f"{command} --sweep buffer=5,none") == printed
    pd.testing.assert_frame_equal(load_evaluation("out").runs, whole)
    with pytest.raises(SystemExit, match="sweep was"):
        hetbp(f"{command} --sweep buffer=5,6")
    with pytest.raises(SystemExit, match="names a setting twice"):
        hetbp(f"{command} --sweep buffer=5 --sweep buffer=6")


def test_a_label_stays_text_in_a_spreadsheet(tmp_path):
    evaluate("joint", tmp_path, sweep={"buffer": {"=1+1": 5, "$b$": 9}}, **SMALL)
    assert {*pd.read_csv(tmp_path / "summary.csv")["buffer"]} == {"'=1+1", "$b$"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sweep": {"bufer": [1, 2]}}, "buffer"),
        ({"sweep": {"buffer": [5, -1]}}, "buffer"),
        ({"sweep": {"buffer": []}}, "at least one value"),
        ({"sweep": {"buffer": [5, 5]}}, "appears twice"),
        ({"sweep": {"buffer": [5, 6]}, "buffer": 7}, "both set and swept"),
        ({"sweep": {"seed": [1, 2]}}, "cannot be swept"),
        ({"sweep": ["buffer"]}, "sweep must be like"),
        ({"sweep": {"dynamics.perod": [1, 2]}, "dynamics": WALK}, "period"),
        ({"sweep": {"buffer.size": [1, 2]}, "buffer": 3}, "cannot be swept within"),
        ({"sweep": {"loss": [0, 0.1]}, "metrics": {"loss": lambda result: 1}}, "another column"),
    ],
)
def test_a_bad_sweep_is_refused_before_any_work(arguments, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        evaluate("joint", tmp_path / "out", **SMALL, **arguments)
    assert not (tmp_path / "out").exists()
