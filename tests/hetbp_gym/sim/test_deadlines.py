"""Deadlines and priorities, against packet traces and worked examples."""

import json
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hetbp_agents
import hetbp_gym as hb
from hetbp_train import train
from support import Nothing, finish, general_scenario, line_scenario, make_for, random_actions

pytestmark = pytest.mark.filterwarnings("ignore::hetbp_gym.NoRouteWarning")

POLICIES = (
    *("reference", "joint", "siloed", "sp-only", "umw", "wcett", "hol", "sjb", "expq"),
    *("link-sharing", "aggregation", "admission", "least-slack", "priority"),
)
FAILING = {"device_failures": {"mean_up": 15, "mean_down": 4}, "period": 3, "on_failure": "drop"}
OPTIONS = ({}, {"buffer": 12}, {"loss": 0.3}, {"dynamics": FAILING})


def timed(seed, slots=30, **changes):
    """Its first two flows have one source and one destination, and different deadlines."""
    scenario, rng = general_scenario(seed, slots=slots), np.random.default_rng(seed)
    flows = [
        replace(
            f, deadline=rng.choice([None, 1, 2, 4, 9, 30, 99]), priority=rng.choice([0.5, 1, 3])
        )
        for f in scenario.flows
    ]
    flows[:1] = replace(flows[0], deadline=7), replace(flows[0], deadline=2, rate=1.0)
    return scenario.replace(flows=flows, trace=True, **changes)


def packets_of(scenario, result):
    packets = result.trace_table().groupby("packet").last()
    limit = np.array([flow.deadline or np.inf for flow in scenario.flows])[packets["flow"]]
    on_time = packets["delay"].to_numpy(float, na_value=np.nan) <= limit
    due = packets["birth"] + limit
    return packets.assign(due=due, on_time=on_time, late=~on_time & (due <= result.slots))


@pytest.mark.slow
@pytest.mark.parametrize("policy", POLICIES)
@given(st.integers(0, 10**6), st.booleans(), st.sampled_from(OPTIONS))
def test_deadlines_agree_with_the_trace_and_packets_are_conserved(policy, seed, drops, options):
    scenario = timed(seed, drop_late=drops, **options)
    result = hb.simulate(scenario, policy)
    packets = packets_of(scenario, result)
    waiting = packets["fate"] == "in network"
    for index, flow in enumerate(result.flows):
        own = packets[packets["flow"] == index]
        assert (flow.on_time, flow.late) == (own["on_time"].sum(), own["late"].sum())
        assert (flow.injected, flow.dropped) == (len(own), (own["fate"] == "dropped").sum())
    assert result.in_network == waiting.sum() == result.backlog[-1]
    if drops:
        assert not (packets["late"] & (packets["fate"] != "dropped")).any()
        assert not (packets["slot"] >= packets["due"]).any()
        if not options and policy != "admission":
            assert result.expired == result.dropped == result.late
    else:
        plain = [replace(flow, deadline=None, priority=1) for flow in scenario.flows]
        assert result.expired == 0
        if policy not in ("least-slack", "priority"):
            same = hb.simulate(scenario.replace(flows=plain), policy)
            assert np.array_equal(same.delay_counts, result.delay_counts)


@given(st.integers(0, 10**6))
def test_virtual_queues_lose_exactly_what_is_dropped(seed):
    env = make_for(timed(seed, drop_late=True), control="modality")
    env.reset()
    for _ in range(29):
        env.step(np.zeros(env.action_space.shape))
        state = env.unwrapped.slot_state()
        assert state.backlog.min() >= 0
        assert state.backlog.sum() + state.arrivals.sum() == env.unwrapped.result().in_network


def worked(**changes):
    """One link that carries two packets in a slot. Flow 0 brings five, and then flow 1 two."""
    flows = [
        hb.Flow("a", "b", arrivals=[5], deadline=2),
        hb.Flow("a", "b", arrivals=[0, 2], deadline=2, priority=3, stop=2),
    ]
    return line_scenario([2], flows, slots=5, **changes)


def test_a_worked_example():
    kept, dropped = (hb.simulate(worked(drop_late=each)) for each in (False, True))
    # The fifth packet is late, and unless it is dropped it holds up one of the second flow's.
    assert [(f.on_time, f.late) for f in kept.flows] == [(4, 1), (1, 1)]
    assert [(f.on_time, f.late, f.expired) for f in dropped.flows] == [(4, 1, 1), (2, 0, 0)]
    assert kept.on_time_ratio == pytest.approx((4 / 5 + 1 / 2) / 2)
    assert kept.weighted_on_time_ratio == pytest.approx((4 / 5 + 3 / 2) / 4)
    assert (kept.on_time_goodput, kept.weighted_on_time_goodput) == (5 / 5, (4 + 3) / 5)
    assert (kept.streaming.on_time_ratio, kept.bursty.on_time_ratio) == (4 / 5, 1 / 2)
    assert dropped.backlog.tolist() == [3, 2, 0, 0, 0]


def test_without_a_deadline_all_that_is_delivered_is_on_time(hetbp):
    result = hb.simulate(hb.random_scenario(20, slots=40))
    assert result.on_time_ratio == result.weighted_on_time_ratio == result.delivery_ratio < 1
    assert (result.on_time, result.late) == (result.delivered, 0)
    assert "on_time" not in hetbp("run --slots 9")
    assert "weighted_on_time_ratio" in hetbp("run --slots 9 --set deadline=5,9")


def test_features_of_the_worked_example():
    seen = []

    def model(graph):
        seen.append(graph.x[0].copy())
        return np.zeros(len(graph.x))

    hb.simulate(
        worked(), hb.ModelStage(hb.StageView(features=["urgency", "energy"]), model).policy()
    )
    expected = [(2, 0, 1), (1, 0, 9 / 5), (1, 1 / 3, 7 / 3), (1000, 1, 3)]
    logs = [(np.log(slack / 30), late, np.log(priority), 0) for slack, late, priority in expected]
    np.testing.assert_allclose(seen, logs, atol=2e-3)


@pytest.mark.parametrize("control", ["modality", "routing", "scheduler", "joint"])
def test_every_stage_but_the_bias_sees_priority_and_energy(control):
    scenario = hb.random_scenario(12, "bursty", slots=20, priority=5, energies=(2, 3, 7))
    env = make_for(scenario, control=control, view="graph", features=["priority", "energy"])
    env.reset()
    for _ in range(15):
        env.step(np.zeros(env.action_space.shape))
    graph = env.unwrapped.observe()
    sends = env.unwrapped.slot_state().graph.out_degree[graph.ends[0]] > 0
    energy = np.where(sends, np.array([2, 3, 7])[graph.ends[0] % 3], 1)
    assert len(graph.x)
    np.testing.assert_allclose(np.exp(graph.x), np.c_[np.full(len(energy), 5), energy], rtol=2e-3)


@pytest.mark.parametrize(
    ("rule", "urgent"), [("least-slack", {"deadline": 3}), ("priority", {"priority": 9})]
)
def test_a_rule_serves_the_urgent_flow_first_and_is_else_the_reference(rule, urgent):
    flows = [hb.Flow("b", "a", arrivals=[12]), hb.Flow("b", "c", arrivals=[4], **urgent)]
    scenario = line_scenario([4, 4], flows)
    assert [hb.simulate(scenario, p).flows[1].delay for p in (rule, "reference")] == [1, 4]
    plain = hb.random_scenario(20, slots=60)
    assert hb.simulate(plain, rule) == hb.simulate(plain)


def test_the_generator_draws_them_without_changing_the_flows():
    settings = {"deadline": {"bursty": [40, 80]}, "priority": [1, 4]}
    scenario = hb.random_scenario(100, **settings)
    plain = [replace(flow, deadline=None, priority=1) for flow in scenario.flows]
    assert tuple(plain) == hb.random_scenario(100).flows
    drawn = {(f.bursty, f.deadline, f.priority) for f in scenario.flows}
    assert drawn == {(d is not None, d, p) for d in (None, 40, 80) for p in (1, 4)}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"deadline": 0}, "at least 1"),
        ({"deadline": 2.5}, "whole number"),
        ({"deadline": []}, "at least one value"),
        ({"deadline": {"burst": 3}}, "Did you mean 'bursty'"),
        ({"priority": 0}, "at least"),
        ({"priority": None}, "finite number"),
        ({"drop_late": True}, "no effect without a deadline"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        hb.random_scenario(**settings)


def test_a_file_keeps_them(tmp_path):
    scenario = timed(3, drop_late=True)
    scenario.save(tmp_path / "s.json")
    assert hb.load_scenario(tmp_path / "s.json") == scenario
    hb.random_scenario(6).save(tmp_path / "plain.json")
    assert "deadline" not in (tmp_path / "plain.json").read_text()
    json.dumps(hb.simulate(scenario).to_dict(), allow_nan=False)


def test_an_import_takes_them_from_columns_and_flags(hetbp, tmp_path):
    (tmp_path / "links.csv").write_text("source,target,rate\na,b,5\nb,c,5\n")
    table = "source;target;rate;Deadline (slots);Priority\na;c;0,5;20;2,5\nc;a;0,5;;\n"
    (tmp_path / "wanted.csv").write_text(table)
    report = hetbp("import links.csv wanted.csv --deadline 7 --drop-late")
    scenario = hb.load_scenario("scenario.json")
    assert [(f.deadline, f.priority) for f in scenario.flows] == [(20, 2.5), (7, 1)]
    assert scenario.drop_late and "the deadline of 1 flow, in slots" in report
    with pytest.raises(ValueError, match="--drop-late has no effect"):
        hb.import_scenario("links.csv", drop_late=True)
    (tmp_path / "wanted.csv").write_text(table.replace("(slots)", "(ms)"))
    assert "Deadline (ms)" in str(
        hb.import_scenario("links.csv", flows="wanted.csv").report.left_out
    )


class Recorder:
    def __init__(self):
        self.steps = []

    def __call__(self, step):
        self.steps.append((step.flows, step.ages, step.missed, step))
        return step.missed


@pytest.mark.slow
@given(st.integers(0, 10**6), st.booleans())
def test_a_steps_flows_agree_with_the_trace(seed, drops):
    scenario, recorder = timed(seed, drop_late=drops), Recorder()
    env = make_for(scenario, reward=recorder, slots_per_step=2).unwrapped
    env.reset()
    rewards, result = finish(env, random_actions(seed)), env.result()
    packets, table = packets_of(scenario, result), result.flow_table()
    for name in ("injected", "delivered", "dropped", "on_time", "late"):
        assert sum(getattr(s[0], name) for s in recorder.steps).tolist() == table[name].tolist()
    left = (packets["birth"] + packets["delay"]).astype(float).fillna(np.inf)
    left = left.where(packets["fate"] != "dropped", packets["due"])
    for index, (flows, ages, missed, _) in enumerate(recorder.steps):
        now = 2 * index + 2
        assert (
            missed
            == rewards[index]
            == (packets["late"] & packets["due"].between(now - 1, now)).sum()
        )
        births = packets[(packets["birth"] <= now) & (left > now)].groupby("flow")["birth"]
        everyone = pd.RangeIndex(len(ages))
        assert ages.tolist() == (now - births.min()).reindex(everyone, fill_value=0).tolist()
        assert flows.waiting.tolist() == births.size().reindex(everyone, fill_value=0).tolist()


def test_one_reward_serves_an_environment_a_vector_and_devices():
    def reward(step):
        weighted = (step.flows.priority * step.flows.late + step.ages).sum(axis=-1)
        return weighted - step.reference.flows.delay.sum(axis=-1)

    settings = {"num_devices": 14, "slots": 25, "deadline": [2, 5], "priority": [1, 3]}
    settings["reward"] = hb.rewards.Reward(reward, needs_reference=True)
    native = gym.make_vec("HetMuNet-v0", 3, **settings)
    plain = gym.make_vec("HetMuNet-v0", 3, vectorization_mode="sync", **settings)
    agents = hb.parallel_env(local_reward=True, **settings)
    native.reset(seed=0), plain.reset(seed=0), agents.reset(seed=0)
    assert len({len(each.flows) for each in native.scenarios()}) > 1
    for _ in range(30):
        got, expected = (env.step(np.zeros(env.action_space.shape))[1] for env in (native, plain))
        np.testing.assert_array_equal(got, expected)
        if agents.agents:
            actions = {name: np.zeros(agents.action_space(name).shape) for name in agents.agents}
            assert sum(agents.step(actions)[1].values()) == expected[0]


def test_a_step_that_is_kept_refuses_to_show_a_later_state():
    kept = []
    env = make_for(worked(), reward=lambda step: kept.append(step) or 0.0).unwrapped
    env.reset()
    finish(env)
    with pytest.raises(RuntimeError, match="during the reward's call"):
        _ = kept[0].flows


@pytest.mark.parametrize("task", ["deadline", "energy"])
def test_the_return_of_a_new_task_is_about_its_measure(task):
    env = gym.make(hb.TASKS[task].env_id, num_devices=30, traffic="bursty")
    env.reset(seed=1)
    total, result = sum(finish(env)), env.unwrapped.result()
    measure = getattr(result, hb.TASKS[task].measure)
    assert total == pytest.approx(measure if task == "deadline" else -measure, rel=0.15)


def test_a_users_feature_may_keep_the_name_of_a_new_one(tmp_path, hasty):
    mine = hb.Feature("slack", lambda state, rows: rows.link % 2)
    tiny = {"devices": 8, "slots": 20, "validation_slots": 20, "validation_scenarios": 2}
    train(Nothing, tmp_path, features=["priority", mine], steps=1, batch=2, workers=1, **tiny)
    policy = hetbp_agents.load(tmp_path / "linear.safetensors", features=["priority", mine])
    assert policy.scheduler.view.features[1] is mine
    with pytest.raises(ValueError, match=r"features \['slack'\], which are not built in"):
        hetbp_agents.load(tmp_path / "linear.safetensors")
