"""Options, attributes, costs and names that must be honoured or named."""

import warnings

import gymnasium as gym
import minari
import numpy as np
import pytest
import torch
from safetensors.torch import save_model

import hetbp_agents
import hetbp_gym as hb
from hetbp_train import evaluate, train
from support import Nothing, finish, make, make_for, zeros

SMALL = {"num_devices": 10, "slots": 5}
METRICS = {"goodput", "delivery_ratio", "delay"}


def rates(scenario):
    return {flow.rate for flow in scenario.flows}


def test_a_resets_options_hold_for_that_episode():
    for env in (make().unwrapped, hb.parallel_env(**SMALL, headroom=2)):
        env.reset(seed=3, options={"rate": 8, "slots": 7})
        assert env.scenario == hb.random_scenario(10, seed=3, rate=8, slots=7)
        env.reset(seed=3)
        assert 8 not in rates(env.scenario)
        with pytest.warns(UserWarning, match="unknown option 'scenaro'.*Did you mean 'scenario'"):
            env.reset(options={"scenaro": None})
    with pytest.raises(ValueError, match="rate cannot be set on a given scenario"):
        make_for(hb.random_scenario(5)).reset(options={"rate": 8})


def test_set_attr_changes_a_setting_from_the_next_episode_on():
    native, sb3 = gym.make_vec("HetMuNet-v0", 2, **SMALL), hb.sb3_vec_env(2, **SMALL)
    plain = gym.make_vec("HetMuNet-v0", 2, "sync", **SMALL)
    readers = native.scenarios, lambda: sb3.get_attr("scenario"), lambda: plain.get_attr("scenario")
    for env, scenarios in zip((native, sb3, plain), readers, strict=True):
        env.reset()
        env.set_attr("rate", 8)
        assert all(8 not in rates(each) for each in scenarios())
        for _ in range(6):
            env.step(np.zeros((2, native.single_action_space.shape[0]), np.float32))
        assert [rates(each) for each in scenarios()] == [{8}, {8}]
        with pytest.warns(UserWarning, match="setting reward has no effect"):
            env.set_attr("reward", "goodput")
        with pytest.warns(UserWarning, match="Did you mean 'rate'"):
            env.set_attr("rat", 8)
        with pytest.raises(ValueError, match="rate must not be negative"):
            env.set_attr("rate", -1)
    with pytest.raises(ValueError, match="share their num_devices"):
        native.set_attr("num_devices", [8, 9])


@pytest.mark.parametrize("constant", [True, None])
def test_info_has_constant_keys_on_request_in_every_face(constant):
    arguments = {**SMALL, "constant_info": constant}
    single, parallel = make(**arguments), hb.parallel_env(**arguments)
    vector, sb3 = gym.make_vec("HetMuNet-v0", 2, **arguments), hb.sb3_vec_env(1, **arguments)
    sb3.seed(0), sb3.reset()
    infos = [
        [single.reset(seed=0)[1], parallel.reset(seed=0)[1]["device_0"], vector.reset(seed=0)[1]]
    ]
    infos[0].append(sb3.reset_infos[0])
    for _ in range(5):
        actions = {agent: np.zeros(parallel.action_space(agent).shape) for agent in parallel.agents}
        of_gymnasium = single.step(zeros(single))[4], vector.step(zeros(vector))[4]
        infos.append(
            [*of_gymnasium, parallel.step(actions)[4]["device_0"], sb3.step(zeros(sb3)[None])[3][0]]
        )
    assert {METRICS & info.keys() == METRICS for step in infos[:-1] for info in step} == {
        bool(constant)
    }
    delays = [np.ravel(info["delay"])[0] for info in infos[-1]]
    assert delays == [single.unwrapped.result().delay] * 4


@pytest.mark.filterwarnings("ignore:.*is set to None")
@pytest.mark.parametrize("view", ["padded", "compact"])
def test_minari_records_a_data_set_with_infos_and_reads_it_back(view, tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    env, results, returns = (
        minari.DataCollector(make(view=view, slots=6), record_infos=True),
        [],
        [],
    )
    for seed in range(2):
        env.reset(seed=seed)
        returns.append(finish(env))
        results.append(env.unwrapped.result())
    env.create_dataset("hetbp/reference-v0")
    stored = minari.load_dataset("hetbp/reference-v0")
    for episode, result, rewards in zip(stored, results, returns, strict=True):
        assert episode.infos["slot"].tolist() == list(range(7))
        assert episode.infos["delay"].tolist() == [0] * 6 + [result.delay]
        assert episode.rewards.tolist() == rewards
    assert stored.recover_environment().observation_space == env.observation_space


def costly(**cost):
    control = hb.ControlCost(**cost)
    return hb.random_scenario(20, "streaming", rate=8, slots=60, control_cost=control)


def test_every_call_of_lgs_is_charged():
    def thrice(state):
        return [state.lgs(state.weight) for _ in range(3)][0]  # noqa: RUF015

    def then_nothing(state):
        return [state.lgs(state.weight), state.lgs(0 * state.weight)][0]

    scenario = costly(round_airtime=1 / 32)
    assert hb.simulate(scenario, hb.Policy(scheduler=then_nothing)) == hb.simulate(scenario)
    tripled = hb.simulate(costly(round_airtime=3 / 32))
    assert hb.simulate(scenario, hb.Policy(scheduler=thrice)) == tripled != hb.simulate(scenario)


def test_links_from_no_call_of_lgs_are_charged_in_full_or_named():
    def heaviest(state):
        return [state.weight.argmax()]

    def with_an_alibi(state):
        return [state.lgs(0 * state.weight), heaviest(state)][1]

    def in_one_round(state):
        return state.lgs(state.weight * (np.arange(len(state.weight)) == heaviest(state)))

    expected = hb.simulate(costly(round_airtime=0.75), hb.Policy(scheduler=in_one_round))
    for stage in (heaviest, with_an_alibi):
        scenario = costly(round_airtime=0.25, lgs_rounds=3)
        assert hb.simulate(scenario, hb.Policy(scheduler=stage)) == expected
    with pytest.warns(UserWarning, match="pays no airtime"):
        hb.simulate(costly(round_airtime=0.25), hb.Policy(scheduler=heaviest))


def test_calls_that_together_pass_the_limit_of_rounds_are_named():
    twice = hb.Policy(scheduler=lambda state: state.lgs(state.weight * len(state.lgs(state.offer))))
    with pytest.warns(UserWarning, match="together take more than lgs_rounds"):
        hb.simulate(costly(lgs_rounds=1), twice)


def test_looking_at_lgs_between_an_environments_steps_is_free():
    scenario = costly(round_airtime=0.05)

    def look(env):
        state = env.unwrapped.slot_state()
        return [state.lgs(state.weight), zeros(env)][1]

    env = make_for(scenario)
    env.reset(), finish(env, look)
    assert env.unwrapped.result() == hb.simulate(scenario)


def test_only_negative_scores_are_named():
    scenario = hb.random_scenario(10, slots=5)
    with pytest.warns(UserWarning, match="negative weights and no positive one"):
        hb.simulate(scenario, hb.Policy(scheduler=lambda state: state.lgs(-1 - state.weight)))


class Plain(torch.nn.Linear):
    def __init__(self, num_features):
        super().__init__(num_features, 1)

    def forward(self, data):
        return super().forward(data.x)


def test_weights_from_a_users_own_loop_load_or_point_to_from_module(tmp_path):
    module, scenario = Plain(23), hb.random_scenario(12, slots=30)
    save_model(module, str(path := tmp_path / "own.safetensors"))
    torch.save(module.state_dict(), tmp_path / "own.pt")
    expected = hb.simulate(scenario, hetbp_agents.from_module(module))
    declared = type("Declared", (Plain,), {"CONTROL": "scheduler"})
    for policy in (
        hetbp_agents.load(path, Plain, control="scheduler"),
        hetbp_agents.load(path, declared),
    ):
        assert hb.simulate(scenario, policy) == expected
    for name in ("own.safetensors", "own.pt"):
        with pytest.raises(ValueError, match="from_module"):
            hetbp_agents.load(tmp_path / name, Plain)
    with pytest.raises(ValueError, match=r"does not fit .*size mismatch"):
        hetbp_agents.load(path, Plain, control="routing")


def test_values_after_an_option_are_not_taken_for_policies(hetbp):
    assert hetbp("benchmark --tasks mesh sinr") == hetbp("benchmark --tasks mesh,sinr")
    with pytest.raises(SystemExit, match=r"60 is not a policy. Join an option's values by commas"):
        hetbp("evaluate --devices 20 60")


@pytest.mark.parametrize(
    ("call", "meant"),
    [
        (lambda: hb.get_policy("SP-BP"), "'reference'"),
        (lambda: hb.get_policy("SP_Only"), "'sp-only'"),
        (lambda: hb.get_policy("generalst"), "'generalist'"),
        (lambda: hb.get_policy("mcf"), "'mcf-prob'"),
        (lambda: hb.get_policy("uwm"), "'umw'"),
        (lambda: hetbp_agents.load("gcn"), "'gcn-lgs'"),
        (lambda: make(num_device=9), "'num_devices'"),
        (lambda: make(num_nodes=9), "'num_devices'"),
        (lambda: make(contol="bias"), "'control'"),
        (lambda: hb.random_scenario(trafic="mixed"), "'traffic'"),
        (lambda: hb.StageView(features="locl"), "'local'"),
        (lambda: evaluate("siloed", flowsets=1), "'flow_sets'"),
        (lambda: hb.get_policy("dijkstra"), None),
    ],
)
def test_a_misspelt_name_gets_the_one_that_was_meant(call, meant):
    with pytest.raises(ValueError) as caught:
        call()
    assert str(caught.value).partition("Did you mean ")[2].partition("?")[0] == (meant or "")


def test_a_devices_own_graph_gives_no_warning():
    policy = hb.ModelStage(
        hb.StageView(per_device=4), lambda graph: graph.rivals[:, 0] * 0
    ).policy()
    with warnings.catch_warnings(action="error"):
        assert hb.simulate(hb.random_scenario(9, slots=9), policy).delivered > 0


def test_arguments_that_a_shipped_agent_does_not_use_are_named():
    with pytest.warns(UserWarning, match="does not use features or device"):
        hetbp_agents.load("gcn-lgs", features="raw", device="cuda")


def test_a_class_that_declares_another_stage_than_the_trained_one_is_named(tmp_path, hasty):
    class ForTheBias(Nothing):
        CONTROL = "bias"

    tiny = {"steps": 1, "devices": 8, "slots": 9, "batch": 2, "validation_scenarios": 2}
    with pytest.warns(UserWarning, match="trains the stage scheduler.*--control bias"):
        train(ForTheBias, tmp_path, workers=1, validation_slots=9, **tiny)
