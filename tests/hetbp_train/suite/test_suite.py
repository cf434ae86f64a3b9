"""The frozen suite: its scenarios, its stored results, its table and its environments."""

import json
from dataclasses import fields, replace
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from distributed import LocalCluster

import hetbp_agents
import hetbp_gym as hb
from hetbp_agents.checkpoint import read_checkpoint
from hetbp_train import benchmark, train
from hetbp_train.specs import resolve_policy
from hetbp_train.suite import api, stored
from hetbp_train.suite.cases import scenario_hash, suite_cases
from hetbp_train.suite.ranking import rank, suite_table
from support import ROOT, finish

pytestmark = pytest.mark.filterwarnings("ignore::hetbp_gym.NoRouteWarning")

STORED = benchmark()
WARDENS = [hb.Warden((0, 0))]
TUNED = json.loads((ROOT / "benchmarks" / "tuned.json").read_text())


def policy_on(task, row):
    if row not in TUNED:
        return resolve_policy(row)
    make = {str: str, list: lambda v: hb.Rule(v[0], **v[1]), dict: lambda v: hb.CostBias(**v)}
    return hb.Policy(**{k: make.get(type(v), bool)(v) for k, v in TUNED[row][task].items()})


def with_network(scenario, **changes):
    return scenario.replace(network=replace(scenario.network, **changes))


def with_flow(scenario, **changes):
    return scenario.replace(flows=(replace(scenario.flows[0], **changes), *scenario.flows[1:]))


def with_modality(scenario, **changes):
    first, *others = scenario.network.modalities
    return with_network(scenario, modalities=(replace(first, **changes), *others))


def changes_of(base):
    network, flow = base.network, base.flows[0]
    other = next(each for each in network.device_ids if each not in (flow.source, flow.target))
    links = ("link_source", "link_target", "link_modality", "link_rate")
    first_link = np.arange(network.num_links) == 0
    return {
        "position": with_network(base, positions=network.positions + 1e-5),
        "link rate": with_network(base, link_rate=network.link_rate + 1e-5 * first_link),
        "link gone": with_network(base, **{name: getattr(network, name)[1:] for name in links}),
        "link modality": with_network(base, link_modality=2 - network.link_modality),
        "interference radius": with_modality(base, interference_radius=0.26),
        "flow gone": base.replace(flows=base.flows[1:]),
        "flow source": with_flow(base, source=other),
        "flow target": with_flow(base, target=other),
        "flow rate": with_flow(base, rate=flow.rate + 1e-5),
        "flow start": with_flow(base, start=1),
        "flow stop": with_flow(base, stop=29),
        "deadline": with_flow(base, deadline=9),
        "priority": with_flow(base, priority=2),
        "energy": with_modality(base, energy=2),
        "slots": base.replace(slots=1001),
        "seed": base.replace(seed=1),
        "fading": base.replace(fading="mean-keeping"),
        "fading_std": base.replace(fading_std=2.1),
        "bias_period": base.replace(bias_period=50),
        "dynamics": base.replace(dynamics=hb.Dynamics(hb.RandomWalk(0.01))),
        "control_cost": base.replace(control_cost={"queue_delay": 1}),
    }


def other_ends(base):
    """For the first link: a device that its source and its target have no link with."""
    network = base.network
    ends = network.link_source[0], network.link_target[0]
    near = network.link_target[np.isin(network.link_source, ends)]
    return min(set(range(network.num_devices)) - set(near))


def first_set_to(values, value):
    return np.append(value, values[1:])


def changes_by_field(base):
    """For each class, a change of each of its fields."""
    network, flow, far = base.network, base.flows[0], other_ends(base)
    other = next(each for each in network.device_ids if each not in (flow.source, flow.target))
    bands = [hb.Band(name, 900) for name in network.modality_names]
    unused = next(each for each in network.device_ids if repr(each) not in repr(base.flows))
    of_scenario = {
        "network": replace(network, positions=None, modalities=without_radii(network)),
        "flows": base.flows[1:],
        "slots": 21,
        "seed": 1,
        "fading_std": 1,
        "fading_clip": 1,
        "bias_period": 5,
        "buffer": 5,
        "dynamics": hb.Dynamics(hb.RandomWalk(0.01)),
        "recorded_rates": [hb.RecordedRates(*network.links()[0][:3], [1])],
        "fading": "mean-keeping",
        "loss": 0.1,
        "control_cost": {"queue_delay": 1},
        "channel": lambda state: state.network.link_rate,
        "trace": True,
        "drop_late": True,
        "reception": lambda air: air.received,
    }
    of_network = {
        "modalities": network.modalities[::-1],
        "device_ids": [each + "'" * (each == unused) for each in network.device_ids],
        "positions": network.positions + 1e-5,
        "link_source": first_set_to(network.link_source, far),
        "link_target": first_set_to(network.link_target, far),
        "link_modality": 2 - network.link_modality,
        "link_rate": network.link_rate + 1e-5,
        "conflicts": [hb.SharedChain(("5GHz", "UHF"))],
        "radio": hb.LinkBudget(bands),
    }
    of_modality = {
        "name": "other",
        "interference_radius": 0.3,
        "interference_hops": 2,
        "range": None,
        "energy": 2,
    }
    of_flow = {
        "source": other,
        "target": other,
        "rate": 2,
        "stop": base.slots,  # which only makes it count as bursty
        "start": 1,
        "on_slots": 6,
        "off_slots": 6,
        "arrivals": [1, 0] * 10,
        "deadline": 9,
        "priority": 2,
    }
    spells = {"on_slots": 5, "off_slots": 5}
    return {
        hb.Scenario: {name: base.replace(**{name: new}) for name, new in of_scenario.items()}
        | {"wardens": with_network(base, radio=of_network["radio"]).replace(wardens=WARDENS)},
        hb.Network: {name: with_network(base, **{name: new}) for name, new in of_network.items()},
        hb.Modality: {k: with_modality(base, **{k: new}) for k, new in of_modality.items()},
        hb.Flow: {
            name: with_flow(base, **(spells if name in spells else {}) | {name: new})
            for name, new in of_flow.items()
        },
    }


def without_radii(network):
    return [replace(each, interference_radius=0) for each in network.modalities]


@pytest.mark.slow
def test_every_scenario_has_its_stored_hash_and_any_change_shows():
    scenarios = [case.build() for case in suite_cases(hb.TASKS)]
    assert [*map(scenario_hash, scenarios)] == STORED.scenarios["hash"].tolist()
    assert STORED.scenarios["hash"].is_unique
    base = hb.TASKS["mixed"].scenario(0)
    changed = {name: scenario_hash(each) for name, each in changes_of(base).items()}
    assert [name for name, digest in changed.items() if digest == scenario_hash(base)] == []
    assert scenario_hash(with_network(base, link_rate=base.network.link_rate + 1e-13)) == (
        scenario_hash(base)
    )
    radio = hb.TASKS["sinr"].scenario(0)
    faster = with_network(radio, radio=replace(radio.radio, speed_mps=2))
    smooth = with_network(radio, radio=replace(radio.radio, errors="packet"))
    assert len({*map(scenario_hash, (radio, faster, smooth, radio.replace(wardens=WARDENS)))}) == 4


@pytest.mark.parametrize("settings", [{}, {"buffer": 99}], ids=["as in the suite", "beyond it"])
def test_a_change_of_any_field_gives_another_hash(settings):
    base = with_flow(hb.random_scenario(40, "streaming", slots=20, **settings), rate=0.5)
    changed = [base, with_flow(base, arrivals=[0, 1] * 10)]
    for kind, changes in changes_by_field(base).items():
        assert set(changes) == {each.name for each in fields(kind)}, "list each new field here"
        changed += changes.values()
    changed.append(base.replace(channel=lambda state: 2 * state.network.link_rate))
    assert len({*map(scenario_hash, changed)}) == len(changed)
    last_bits = with_network(base, link_rate=base.network.link_rate * (1 + 1e-15))
    assert scenario_hash(last_bits) == scenario_hash(base)


@pytest.mark.slow
@pytest.mark.parametrize("policy", STORED.runs["policy"].unique())
def test_stored_results_are_what_the_policy_gives_today_and_within_the_bounds(policy):
    runs = STORED.runs[STORED.runs["policy"] == policy].merge(STORED.scenarios)
    scored = runs[[hb.TASKS[name].scored for name in runs["scenario"]]]
    of_goodput = scored["scenario"].map(lambda name: hb.TASKS[name].measure == "goodput")
    within = scored["goodput"] <= scored["bound"], scored["delay"] >= scored["bound"]
    assert within[0].where(of_goodput, within[1]).all()
    # A learned stage's last bits, or a solver's ties, differ between machines.
    loose = policy in (*hetbp_agents.SHIPPED, "mcf-prob")
    for task in ("mixed", "mesh", "deadline"):
        measure = hb.TASKS[task].measure
        then = runs.set_index(["scenario", "seed"]).loc[(task, 1), measure]
        now = getattr(hb.simulate(hb.TASKS[task].scenario(1), policy_on(task, policy)), measure)
        assert now == pytest.approx(then, rel=0.1 if loose else 1e-5)


def test_each_tuned_row_is_stored_and_has_a_choice_for_every_task():
    assert {"ant-bp-tuned", "umw-tuned", "wcett-tuned"} <= set(TUNED) <= set(STORED.runs["policy"])
    assert all(list(choices) == list(hb.TASKS) for choices in TUNED.values())


@pytest.mark.parametrize("name", hb.TASKS)
def test_each_task_is_an_environment_with_the_suites_scenarios(name):
    task = hb.TASKS[name]
    env = gym.make(task.env_id, slots=30).unwrapped
    assert env.reset(seed=2)[0] in env.observation_space
    finish(env)
    assert env.result() == hb.simulate(task.scenario(2, slots=30))


@pytest.mark.slow
def test_a_users_policy_stands_among_the_stored_ones_resumes_and_runs_on_dask(hetbp, tmp_path):
    Path("my_rule.py").write_text(
        "import hetbp_gym as hb\nsame_as_sp = hb.Policy(routing='shortest-path')"
    )
    command = "benchmark my_rule:same_as_sp --tasks mesh --workers 1 --out b"
    printed = hetbp(command)
    rows = {
        cells[1].strip(): cells[2:]
        for line in printed.splitlines()
        if len(cells := line.split("|")) > 2
    }
    assert rows["my_rule:same_as_sp †"] == rows["sp-only"] and "1 of its 13 tasks" in printed
    assert r"my\_rule:same\_as\_sp \dag{}" in Path("b/table.tex").read_text()
    journal = Path("b/runs.jsonl")
    whole = journal.read_text()
    journal.write_text(whole[: len(whole) // 2])
    assert hetbp(command) == printed and journal.read_text() == whole
    with LocalCluster(host="127.0.0.1", n_workers=1, dashboard_address="127.0.0.1:0") as cluster:
        spread = benchmark("sp-only", tasks="mesh", scheduler=cluster.scheduler_address)
    assert str(spread).count("sp-only") == 1
    np.testing.assert_allclose(spread.runs["delay"][-20:], pd.read_csv("b/runs.csv")["delay"][-20:])


def test_the_latex_table_is_split_into_parts_that_lose_no_column():
    suite = benchmark()
    printed = str(suite).splitlines()[0].count("|") - 1
    parts = [line.split(" & ") for line in suite.latex().splitlines() if line.startswith("joint &")]
    assert max(map(len, parts)) <= 13 < printed == 1 + sum(len(each) - 1 for each in parts)


def test_other_scenarios_or_an_unknown_task_are_refused(monkeypatch):
    with pytest.raises(ValueError, match="Did you mean 'mixed'"):
        benchmark("sp-only", tasks="mixd")
    monkeypatch.setattr(api, "scenario_hash", lambda scenario: "other")
    with pytest.raises(ValueError, match="not that of the stored results"):
        benchmark("sp-only", tasks="mesh")


def test_the_score_is_the_geometric_mean_of_the_gains():
    scenarios = pd.DataFrame(
        {"scenario": ["mixed", "mixed", "heavy"], "seed": [0, 1, 0], "bound": [1, 3, 90]}
    )
    base = scenarios.drop(columns="bound").assign(
        knows="local", fairness=1, worst_tenth_delay=1, worst_tenth_delivery_ratio=1
    )
    runs = [
        base.assign(policy="reference", delay=[10, 30, 0], goodput=[0, 0, 20]),
        base.assign(policy="mine", delay=[4, 6, 0], goodput=[0, 0, 45]),
    ]
    best = rank(scenarios, pd.concat(runs)).iloc[:3]
    assert best["factor"].tolist() == pytest.approx([4, 2.25, 3])
    assert best["percent"][:2].tolist() == pytest.approx([-75, 125])
    assert best["over_bound"][:2].tolist() == [2.5, 0.5]
    # Two seeds pull the log of the ratio to a standard error of 0.3; one seed gives no interval.
    reach = np.exp(12.7062 * 0.3)
    assert (best["factor_low"][0], best["factor_high"][0]) == pytest.approx(
        (4 / reach, 4 * reach), rel=1e-4
    )
    assert best["factor_low"][1:].isna().all()


def test_a_task_that_repeats_another_does_not_narrow_the_score():
    scenarios, runs = (
        each.query("scenario == 'mixed'") for each in (STORED.scenarios, STORED.runs)
    )
    twice = (pd.concat([each, each.assign(scenario="stale")[::-1]]) for each in (scenarios, runs))
    once, again = (
        each.query("task == 'overall'").set_index("policy")[["factor_low", "factor_high"]]
        for each in (rank(scenarios, runs), rank(*twice))
    )
    pd.testing.assert_frame_equal(once, again)


def test_a_policy_that_delivers_nothing_has_a_score():
    nothing = STORED.runs.query("policy == 'reference'").assign(policy="mute", goodput=0.0)
    last = rank(STORED.scenarios, pd.concat([STORED.runs, nothing])).iloc[-1]
    assert last["policy"] == "mute" and 0 < last["factor_low"] < last["factor_high"] < 0.01


@pytest.mark.slow
def test_the_refused_share_is_stored_and_shown_and_a_file_may_lack_it(monkeypatch, tmp_path):
    def shown():
        return {row[0]: row[-2] for row in suite_table(benchmark().summary, (), {})}

    monkeypatch.setattr(stored, "PATH", tmp_path / "suite.json")
    shares = STORED.runs["scenario"].map({"heavy": 0.1, "overload": 0.4}).fillna(0.9)
    runs = STORED.runs.assign(dropped_ratio=shares.where(STORED.runs["policy"] == "admission", 0))
    stored.write_stored(STORED.scenarios, runs)
    assert {"Policy": "Dropped", "admission": "0.25", "sjb": "0.00"}.items() <= shown().items()
    content = json.loads(stored.PATH.read_text())
    for policy in content["policies"]:
        del policy["dropped_ratio"]
    stored.PATH.write_text(json.dumps(content))
    assert shown()["admission"] == "-"


@pytest.mark.parametrize("task", ["mesh", "large"])
def test_a_tasks_intervals_do_not_depend_on_the_other_tasks_chosen(task):
    whole, alone = (
        each.summary.set_index(["task", "policy"]).loc[task].sort_index()
        for each in (STORED, benchmark(tasks=task))
    )
    pd.testing.assert_frame_equal(whole, alone, check_exact=True)


def test_the_manuals_table_and_the_readmes_are_those_of_the_stored_results():
    def table(text):
        parts = [part(each) for each in text.split("\n\n") if each.startswith("| Policy")]
        return pd.concat(parts, axis=1).fillna("")

    def part(text):
        rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in text.splitlines()]
        return pd.DataFrame(rows[2:], columns=rows[0]).set_index("Policy")

    stored = table(str(STORED))
    manual, readme = (
        table((ROOT / page).read_text("utf-8"))
        for page in ("docs/reference/results.md", "README.md")
    )
    pd.testing.assert_frame_equal(manual, stored)
    pd.testing.assert_frame_equal(readme, stored.loc[readme.index, readme.columns])


@pytest.mark.parametrize("seed", range(5))
def test_a_mesh_is_connected_nearly_a_tree_and_has_weak_links(seed):
    scenario = hb.TASKS["mesh"].scenario(seed)
    network = scenario.network
    assert 198 <= network.num_links < 500 and 0.1 < (network.link_rate < 5).mean() < 0.4
    assert hb.simulate(scenario).delivery_ratio > 0.95


def test_training_across_tasks_starts_from_another_agent(tmp_path):
    tasks = ["sinr", {"task": "mesh", "load": [2, 3], "measure": "goodput"}]
    tiny = {"devices": 8, "slots": 20, "validation_slots": 20, "validation_scenarios": 2}
    train(
        "generalist",
        tmp_path,
        tasks=tasks,
        steps=1,
        batch=2,
        learning_rate=1e-9,
        start="gnn-full",
        workers=1,
        **tiny,
    )
    trained, scenario = (
        read_checkpoint(tmp_path / "last.safetensors").model,
        hb.random_scenario(12, slots=50),
    )
    full = hetbp_agents.load("gnn-full")
    expected = hb.simulate(scenario, hb.Policy(**{**vars(full), "sharing": True})).delay
    assert hb.simulate(scenario, trained.policy()).delay == pytest.approx(expected, rel=0.02)
    assert "validation/goodput_percent" in (tmp_path / "log.csv").read_text()
