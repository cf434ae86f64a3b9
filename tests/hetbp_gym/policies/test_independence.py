"""An episode's result does not depend on its batch, on earlier episodes or on the caller's seed."""

import copy
import random
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import numpy as np
import pytest
import torch
import torch_geometric.nn as gnn
from stable_baselines3 import PPO
from torch import nn

import hetbp_gym as hb
from hetbp_agents import GnnPolicy, from_module
from hetbp_agents.adapter import ModuleModel
from hetbp_agents.adapting import adapt
from hetbp_agents.checkpoint import read_checkpoint
from hetbp_agents.parts import Stack
from hetbp_train import evaluate, train
from hetbp_train.training.algorithms import distillation, head_search
from hetbp_train.training.cases import training_cases
from hetbp_train.training.presets import make_config
from support import make_for, zeros

SCENARIOS = [hb.random_scenario(size, "bursty", size, slots=30) for size in (9, 14, 12)]
VIEW = hb.StageView(features="raw")


class Normed(nn.Module):
    """PyG's LayerNorm normalises over all nodes of all graphs, unless it is given `batch`."""

    FEATURES = "raw"

    def __init__(self, num_features):
        super().__init__()
        self.conv, self.norm = gnn.SAGEConv(num_features, 8), gnn.LayerNorm(8)
        self.out = nn.Linear(8, 1)

    def forward(self, data):
        return self.out(self.norm(self.conv(data.x, data.edge_index)).relu())


class NormedByGraph(Normed):
    def forward(self, data):
        return self.out(self.norm(self.conv(data.x, data.edge_index), data.batch).relu())


class Noisy(Normed):
    def forward(self, data):
        return self.out(nn.functional.dropout(self.conv(data.x, data.edge_index).relu()))


def alone(policy):
    return [hb.simulate(scenario, policy) for scenario in SCENARIOS]


def global_states():
    numpy = np.random.get_state()
    return random.getstate(), numpy[1].tolist(), numpy[2:], torch.get_rng_state().tolist()


def draw_from_all():
    return random.random(), np.random.normal(), torch.rand(1)


def test_a_numpy_function_that_mixes_episodes_gets_one_at_a_time():
    policy = hb.ModelStage(VIEW, lambda graph: graph.x[:, 0] / graph.x[:, 0].std().clip(1)).policy()
    assert hb.simulate_many(SCENARIOS, policy) == alone(policy)


def test_mixing_that_starts_late_is_found():
    slot = hb.Feature("slot", lambda state, rows: np.full(len(rows.link), state.slot))

    def model(graph):
        return (graph.x[:, 1] > 10) * np.sin(9 * (graph.x[:, 0] - graph.x[:, 0].mean()))

    policy = hb.ModelStage(hb.StageView(features=["offer", slot]), model).policy()
    assert hb.simulate_many(SCENARIOS, policy) == alone(policy) != alone("reference")


@pytest.mark.slow
def test_mixing_through_other_types_of_node_is_found():
    def model(graph):
        data = graph.to_hetero()
        return np.sin(9 * graph.x[:, 0] * data["device"].x.mean().item())

    policy = hb.ModelStage(hb.StageView(features="raw", hetero=True), model).policy()
    assert hb.simulate_many(SCENARIOS, policy) == alone(policy)


def test_a_model_that_changes_its_input_and_reuses_its_output_stays_batched():
    sizes, calls, outputs = [], 0, np.zeros(10_000, np.float32)

    def model(graph):
        nonlocal calls
        calls += 1
        sizes.append(len(graph.ptr) - 1)
        graph.x[:] *= 2
        outputs[: len(graph.x)] = graph.x[:, 0]
        return outputs[: len(graph.x)]

    hb.simulate_many(SCENARIOS, hb.ModelStage(VIEW, model).policy())
    assert set(sizes) == {3} and calls == len(sizes)  # the probes leave no trace in its records


@pytest.mark.slow
@pytest.mark.parametrize("module", [Normed, Noisy])
def test_evaluate_gives_each_episode_its_own_result(module):
    policy = from_module(module)
    runs = evaluate({"own": policy}, scenarios=SCENARIOS, repeats=1, workers=1).runs
    assert runs[runs["policy"] == "own"]["delay"].tolist() == [r.delay for r in alone(policy)]


def with_random_head(module, scenarios=SCENARIOS):
    adapter = adapt(module, VIEW, scenarios)
    adapter.head.data[:] = torch.linspace(-1, 1, adapter.head.shape[1])
    return ModuleModel(adapter.shape, ModuleModel.weights_of(adapter), module)


@pytest.mark.slow
@pytest.mark.parametrize("module", [Normed, Noisy])
def test_the_search_of_the_head_measures_each_episode_as_it_runs_alone(module):
    model, rng = with_random_head(module), np.random.default_rng(0)
    cases = training_cases(make_config("any:Net", devices=12, slots=30), 2, rng)
    heads = rng.normal(size=(2, 2, model.weights["head"].size)).astype(np.float32)
    pairs = [
        (case, [Stack((model.with_weights(model.weights | {"head": h[None]}),)) for h in pair])
        for case, pair in zip(cases, heads, strict=True)
    ]
    expected = [[hb.simulate(c.scenario(), own.policy()).delay for own in two] for c, two in pairs]
    assert head_search.HeadSearch.measure_pairs(pairs).tolist() == expected


@pytest.mark.slow
def test_distillation_treats_a_norm_without_batch_as_one_with_it():
    cases = training_cases(
        make_config("any:Net", devices=12, slots=20), 4, np.random.default_rng(0)
    )
    models = [with_random_head(module) for module in (Normed, NormedByGraph)]
    np.testing.assert_allclose(*(np.abs(each.weights["mix"]) for each in models), atol=0.02)
    losses = [
        distillation.fit(
            distillation.Student(
                ModuleModel(models[0].architecture, models[0].weights, module), {}
            ),
            "formula",
            ["scheduler"],
            cases,
            0.0,
        )[2]
        for module in (Normed, NormedByGraph)
    ]
    np.testing.assert_allclose(*losses, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("module", [Normed, Noisy])
def test_gnn_policy_gives_each_observation_its_own_action(module):
    env = hb.sb3_vec_env(3, scenarios=SCENARIOS, view="graph", features="raw", training=True)
    policy = PPO(GnnPolicy, env, n_steps=2, batch_size=6, policy_kwargs={"module": module}).policy
    observations = env.reset()
    policy.predict(observations)  # under the untrained head, which hides the module
    policy.actor.adapter.head.data += 0.1
    together = policy.predict(observations, deterministic=True)[0]
    for index, action in enumerate(together):
        own = {name: array[index] for name, array in observations.items()}
        np.testing.assert_allclose(action, policy.predict(own, deterministic=True)[0], atol=1e-6)


@pytest.mark.slow
@pytest.mark.usefixtures("hasty")
def test_a_module_that_draws_trains_the_same_twice(tmp_path):
    settings = {"devices": 10, "slots": 12, "steps": 2, "teacher_steps": 1, "batch": 2}
    settings |= {"validation_scenarios": 2, "validation_slots": 12, "workers": 1}
    for name in ("one", "two"):
        draw_from_all()
        before = global_states()
        train(Noisy, tmp_path / name, **settings)
        assert global_states() == before
    weights = [read_checkpoint(p / "last.safetensors").model.weights for p in tmp_path.iterdir()]
    np.testing.assert_equal(*weights)


class DrawsAtReset:
    def reset(self):
        self.weights = np.random.rand(10_000)

    def __call__(self, state):
        return state.lgs(state.weight * self.weights[: len(state.weight)])


def late(state):
    noise = np.random.rand(len(state.weight)) if state.slot > 20 else 1
    return state.lgs(state.weight * noise)


def with_noise(noise):
    return hb.ModelStage(VIEW, lambda graph: noise(len(graph.x))).policy()


NOISE = hb.Feature("noise", lambda state, rows: np.random.rand(len(rows.link)))
DRAWING = {
    "torch": with_noise(torch.randn),
    "numpy": with_noise(np.random.randn),
    "python": with_noise(lambda count: [random.random() for _ in range(count)]),
    "reset": hb.Policy(scheduler=DrawsAtReset()),
    "late": hb.Policy(scheduler=late),
    "feature": hb.ModelStage(hb.StageView(features=[NOISE]), lambda g: 3 * g.x[:, 0]).policy(),
    "beside a batched stage": hb.Policy(
        routing=hb.ModelStage(hb.StageView("routing"), lambda g: g.x[:, 0]), scheduler=late
    ),
}


@pytest.mark.parametrize("policy", DRAWING.values(), ids=DRAWING)
def test_random_draws_follow_the_scenario_and_leave_the_callers_generators_alone(policy):
    expected = alone(policy)
    draw_from_all()
    before = global_states()
    assert hb.simulate_many(SCENARIOS[::-1], policy) == expected[::-1] != alone("reference")[::-1]
    assert hb.simulate(SCENARIOS[1], policy, progress=list) == expected[1]
    assert global_states() == before


def test_draws_differ_between_slots_seeds_and_rollouts_and_repeat_in_an_environment():
    drawn = []

    def note(state):
        drawn.append(random.random())
        return state.lgs(state.weight)

    def planner(state):
        for _ in range(2):
            state.fork(None).run(1, note)
        return note(state)

    for seed in (1, 2):
        hb.simulate(SCENARIOS[0].replace(seed=seed, slots=12), hb.Policy(scheduler=planner))
    assert len(set(drawn)) == len(drawn) == 72

    policy = hb.Policy(
        routing=hb.ModelStage(hb.StageView("routing"), lambda g: torch.randn(len(g.x)))
    )
    env = make_for(SCENARIOS[1], policy=policy).unwrapped
    env.reset()
    for slot in range(30):
        draw_from_all()
        env = copy.deepcopy(env) if slot == 15 else env
        env.step(zeros(env))
    assert env.result() == hb.simulate(SCENARIOS[1], policy) != hb.simulate(SCENARIOS[1])


def test_an_error_in_a_stage_restores_the_generators():
    before = global_states()
    with pytest.raises(ZeroDivisionError):
        hb.simulate(SCENARIOS[0], with_noise(lambda count: draw_from_all() and 1 / 0))
    assert global_states() == before
    assert alone(DRAWING["numpy"]) == alone(DRAWING["numpy"])


class WithGenerator:
    def __init__(self, rng):
        self.rng = rng

    def __call__(self, graph):
        return self.rng.random(len(graph.x))


def test_a_generator_that_episodes_share_is_named():
    rng, generator = np.random.default_rng(0), torch.Generator()
    for name, model in [
        ("rng", WithGenerator(rng)),
        ("rng", lambda graph: rng.random(len(graph.x))),
        ("generator", lambda graph: torch.rand(len(graph.x), generator=generator)),
    ]:
        with pytest.warns(hb.NoResetWarning, match=f"random generator '{name}'"):
            hb.simulate(SCENARIOS[0], hb.ModelStage(VIEW, model).policy())


def test_draws_in_two_threads_give_a_warning():
    meeting, before = Barrier(2, timeout=60), global_states()

    def scheduler(state):
        meeting.wait()
        weights = state.weight * random.random()
        meeting.wait()
        return state.lgs(weights)

    policies = [hb.Policy(scheduler=scheduler)] * 2
    with pytest.warns(UserWarning, match="another thread"):
        list(ThreadPoolExecutor(2).map(hb.simulate, SCENARIOS, policies))
    assert global_states() == before
