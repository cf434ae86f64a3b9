"""The method policy-gradient: its exploration, its runs, and when it is picked."""

import json
import runpy

import gymnasium as gym
import numpy as np
import pytest
import torch
from torch import nn
from torch_geometric.nn import LayerNorm

import hetbp_agents
import hetbp_gym as hb
from hetbp_agents.checkpoint import read_checkpoint
from hetbp_train import train
from hetbp_train.training.algorithms import policy_gradient
from hetbp_train.training.cases import training_cases, validation_cases
from hetbp_train.training.presets import make_config
from hetbp_train.training.starting_model import wrapped_module
from support import ROOT

EXAMPLES = runpy.run_path(str(ROOT / "examples" / "own_gnn.py"))
TINY = {"devices": 14, "slots": 16, "steps": 3, "batch": 2, "workers": 1, "tasks": "sinr"}
TINY |= {"validation_scenarios": 2, "validation_slots": 20, "final_scenarios": 2}
TINY |= {"features": "raw"}
NAMED = TINY | {"method": "policy-gradient"}


class Normalised(nn.Module):
    """PyG's LayerNorm, without `batch`, mixes the episodes."""

    def __init__(self, num_features):
        super().__init__()
        self.first, self.norm, self.out = nn.Linear(num_features, 4), LayerNorm(4), nn.Linear(4, 1)

    def forward(self, data):
        return self.out(self.norm(self.first(data.x)).tanh())


def weights(folder):
    return read_checkpoint(folder / "last.safetensors").model.weights


def test_the_score_function_gives_the_gradient_of_a_lone_links_chance():
    # A link without conflicts transmits if it takes part: with the chance sigmoid(3 (1 + y2)).
    network = hb.Network.from_links(
        [hb.Modality("radio", 0)], {"a": (0, 0), "b": (1, 0)}, [("a", "b", "radio", 10)]
    )
    scenario = hb.Scenario(network, [hb.Flow("a", "b", rate=20)], slots=5)
    observation, _ = gym.make("HetMuNet-v0", scenario=scenario, view="graph").reset(seed=0)
    data = type(hb.to_pyg(observation)).from_data_list(hb.to_pyg(observation).to_data_list() * 4000)
    assert data.num_nodes == 4000
    torch.manual_seed(0)
    y = torch.tensor([0.3, -0.5], requires_grad=True)
    draws = [policy_gradient.draw_schedule(y.expand(4000, 2), data) for _ in range(10)]
    started, log_prob = map(torch.cat, zip(*draws, strict=True))
    (started * log_prob).mean().backward()
    chance = 1 / (1 + np.exp(-1.5))
    assert started.float().mean() == pytest.approx(chance, abs=0.01)
    assert y.grad.tolist() == pytest.approx([0, 3 * chance * (1 - chance)], abs=0.05)


def test_the_score_has_a_mean_of_zero_among_conflicting_links():
    observation, _ = gym.make("HetMuNet-v0", num_devices=8, view="graph").reset(seed=0)
    one = hb.to_pyg(observation)
    data = type(one).from_data_list(one.to_data_list() * 3000)
    assert one.edge_index.numel()
    torch.manual_seed(0)
    y = (0.5 * torch.randn(one.num_nodes, 2) - torch.tensor([0, 0.3])).repeat(3000, 1)
    policy_gradient.draw_schedule(y.requires_grad_(), data)[1].sum().backward()
    scores = y.grad.view(3000, -1)
    assert (scores.mean(0).abs() < 4.5 * scores.std(0) / 3000**0.5 + 1e-3).all()
    assert scores.std(0).max() > 0.5


@pytest.mark.slow
@pytest.mark.parametrize(
    "module, control",
    [
        (EXAMPLES["Edges"], "scheduler"),
        (EXAMPLES["Hetero"], "scheduler"),
        (Normalised, "scheduler"),
        (EXAMPLES["Edges"], "scheduler,power"),
    ],
)
def test_reward_moves_every_layer_and_a_pause_changes_nothing(tmp_path, hasty, module, control):
    train(module, tmp_path / "whole", control=control, **NAMED)
    train(module, tmp_path / "parts", control=control, minutes=0, **NAMED)
    early = weights(tmp_path / "parts")
    best = train(module, tmp_path / "parts", control=control, **NAMED)
    np.testing.assert_equal(weights(tmp_path / "parts"), weights(tmp_path / "whole"))
    late = weights(tmp_path / "whole")
    own = [name for name in late if "network." in name]
    assert own and all((late[name] != early[name]).any() for name in own)
    assert (tmp_path / "parts/linear.safetensors").exists()
    policy = hetbp_agents.load(best, module)
    assert hb.simulate(hb.random_scenario(10, slots=20, radio={}), policy).delivered > 0


@pytest.mark.slow
def test_a_few_steps_cut_the_delay_under_interference(tmp_path, hasty):
    larger = NAMED | {"devices": 50, "slots": 160, "steps": 4, "batch": 8}
    train(EXAMPLES["Edges"], tmp_path, **larger)
    policy = hetbp_agents.load(tmp_path / "last.safetensors", EXAMPLES["Edges"])
    unseen = [hb.TASKS["sinr"].scenario(seed, num_devices=60, slots=200) for seed in range(6)]
    own, reference = (
        sum(r.delay for r in hb.simulate_many(unseen, p)) for p in (policy, "reference")
    )
    assert own < 0.85 * reference


@pytest.mark.parametrize(
    "settings, method",
    [
        ({"tasks": "sinr"}, "policy-gradient"),
        ({"tasks": "sinr", "control": "power,scheduler"}, "policy-gradient"),
        ({"generator": {"radio": {}}}, "policy-gradient"),
        ({"generator": {"radio": {"sinr": False}}}, "es"),
        ({}, "es"),
        ({"tasks": ["sinr", "mixed"]}, "es"),
        ({"tasks": "covert"}, "es"),
        ({"tasks": "sinr", "features": "local"}, "es"),
        ({"tasks": "sinr", "control": "bias"}, "es"),
        ({"tasks": "sinr", "objective": "goodput"}, "es"),
        ({"tasks": "sinr", "teacher": "gcn-lgs"}, "es"),
        ({"tasks": "sinr", "method": "es"}, "es"),
    ],
)
def test_the_method_is_picked_for_the_task(settings, method):
    assert make_config("mygnn:Net", **{"features": "raw"} | settings).method == method


def test_tasks_with_different_numbers_of_layers_are_refused(tmp_path):
    with pytest.raises(ValueError, match=r"same number of modalities .* have 2 and 3"):
        train(EXAMPLES["Edges"], tmp_path, **NAMED | {"tasks": ["mixed", "mesh"]})


def test_the_features_of_a_class_count_in_that_choice():
    assert make_config("mygnn:Net", None, {}, "raw", tasks="sinr").method == "policy-gradient"
    assert make_config("mygnn:Net", None, {}, None, tasks="sinr").method == "es"


@pytest.mark.slow
def test_a_folder_of_evolution_strategies_resumes_without_naming_them(tmp_path, hasty, capsys):
    train(EXAMPLES["Edges"], tmp_path, minutes=0, method="es", **TINY)
    train(EXAMPLES["Edges"], tmp_path, **TINY)
    assert "Method: es" in capsys.readouterr().out.partition("Paused")[2]
    assert json.loads((tmp_path / "manifest.json").read_text())["settings"]["method"] == "es"
    with pytest.raises(ValueError, match="method"):
        train(EXAMPLES["Edges"], tmp_path, **NAMED)


@pytest.mark.parametrize(
    "settings, message",
    [
        ({"control": "bias", "objective": "delay"}, "trains the scheduler and power, not the bias"),
        ({"tasks": "heavy"}, "lowers only the delay. For goodput, use the method es"),
        ({"teacher": "gcn-lgs"}, "teacher goes with the method es"),
    ],
)
def test_what_it_cannot_honour_is_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        make_config("mygnn:Net", method="policy-gradient", **settings)


def test_it_validates_on_the_size_of_the_tests_unless_a_size_is_given():
    def sizes(**settings):
        config = make_config("own:Net", tasks="sinr", features="raw", **settings)
        (training,) = training_cases(config, 1, np.random.default_rng(0))
        return [each.scenario().num_devices for each in (training, validation_cases(config)[0])]

    assert sizes() == [60, 100]
    assert sizes(devices=20) == [20, 20]
    assert sizes(devices=20, validation_devices=30) == [20, 30]


@pytest.mark.parametrize(("method", "interferers"), [("policy-gradient", 6), ("es", 0)])
def test_a_module_that_ignores_edge_attr_gets_interferers_under_this_method(method, interferers):
    small = {"tasks": "sinr", "features": "raw", "devices": 10, "slots": 10}
    (part,) = wrapped_module(
        make_config("own:Sage", method=method, **small), EXAMPLES["Sage"]
    ).parts
    assert part.architecture.interferers == interferers
