"""Models on a GPU. These tests are skipped on a machine without one."""

import runpy

import gymnasium as gym
import numpy as np
import pytest
import torch

import hetbp_agents
import hetbp_gym as hb
from hetbp_agents.checkpoint import read_checkpoint
from hetbp_train import evaluate, train
from support import ROOT

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU"),
    pytest.mark.usefixtures("hasty"),
]

EXAMPLES = runpy.run_path(str(ROOT / "examples" / "own_gnn.py"))
TINY = {"devices": 14, "slots": 16, "steps": 3, "batch": 2, "workers": 1, "features": "raw"}
TINY |= {"validation_scenarios": 2, "validation_slots": 20, "final_scenarios": 2}
SCENARIO = hb.random_scenario(20, "bursty", seed=1, slots=40, radio=hb.LinkBudget())


def busy_graph(view):
    graphs = []

    def record(graph):
        graphs.append(graph)
        return np.zeros(len(graph.x))

    hb.simulate(SCENARIO, hb.ModelStage(view, record).policy())
    return max(graphs, key=lambda graph: len(graph.x))


def assert_same_outputs(one, other):
    graph = busy_graph(one.scheduler.view)
    expected = one.scheduler.model(graph)
    assert np.abs(expected).max() > 1e-4
    assert other.scheduler.model(graph) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("name", ["Sage", "Gat", "Edges", "Hetero"])
def test_a_module_gives_the_same_outputs_as_on_the_cpu(name):
    on_cpu, on_gpu = (hetbp_agents.from_module(EXAMPLES[name], device=d) for d in ("cpu", "cuda"))
    assert_same_outputs(on_cpu, on_gpu)
    assert hb.simulate(SCENARIO, on_gpu).delivered > 0


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("Edges", {"tasks": "sinr"}),
        ("Hetero", {"tasks": "sinr"}),
        ("Sage", {"tasks": "sinr", "control": "scheduler,power"}),
        ("Sage", {"tasks": "sinr", "workers": 2}),
        ("Sage", {"method": "es", "teacher_steps": 1}),
        ("Sage", {"method": "es", "teacher_steps": 1, "workers": 2}),
        ("Sage", {"method": "ppo"}),
    ],
    ids=["gradient", "hetero", "power", "workers", "es", "es on workers", "ppo"],
)
def test_a_run_trains_on_the_gpu_and_resumes_and_loads_on_the_cpu(name, settings, tmp_path):
    module, last = EXAMPLES[name], tmp_path / "last.safetensors"
    train(module, tmp_path, minutes=0, device="cuda", **TINY | settings)
    before = read_checkpoint(last).model.weights
    train(module, tmp_path, device="cuda", **TINY | settings)
    after = read_checkpoint(last).model.weights
    assert any(not np.array_equal(before[key], after[key]) for key in before)
    train(module, tmp_path, **TINY | settings)
    assert_same_outputs(*(hetbp_agents.load(last, module, device=d) for d in ("cpu", "cuda")))


def test_fine_tuning_evaluation_and_export_start_from_the_gpu(tmp_path):
    module, settings = EXAMPLES["Edges"], TINY | {"tasks": "sinr", "device": "cuda"}
    train(module, tmp_path / "a", **settings)
    train(module, tmp_path / "b", start=tmp_path / "a" / "last.safetensors", **settings)
    policy = hetbp_agents.load(tmp_path / "b" / "last.safetensors", module, device="cuda")
    runs = evaluate({"mine": policy}, scenarios=[SCENARIO], repeats=2, workers=2).runs
    assert (runs["delivered"] > 0).all()
    hetbp_agents.export(policy, tmp_path / "model.onnx")
    assert_same_outputs(policy, hetbp_agents.load(tmp_path / "model.onnx"))


def test_random_lgs_has_the_same_likelihood_and_gradient_and_steps_an_environment():
    envs = gym.make_vec("HetMuNet-v0", 2, num_devices=20, view="graph", link_rewards=True)
    observation, _ = envs.reset(seed=0)
    data = hb.to_pyg(observation).to("cuda")
    logits = data.weight.log().requires_grad_()
    times = hetbp_agents.RandomLGS(logits, data).sample()
    hetbp_agents.RandomLGS(logits, data).log_prob(times).sum().backward()
    on_cpu = logits.detach().cpu().requires_grad_()
    hetbp_agents.RandomLGS(on_cpu, hb.to_pyg(observation)).log_prob(times.cpu()).sum().backward()
    assert times.is_cuda and logits.grad.cpu() == pytest.approx(on_cpu.grad, abs=1e-4)
    assert envs.step(hb.to_action(observation, times.isfinite()))[4]["link_rewards"].any()
