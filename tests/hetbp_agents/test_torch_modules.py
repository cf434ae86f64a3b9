"""What happens to a user's module: its layers' modes, its class's arguments and its device."""

import numpy as np
import pytest
import torch
import torch_geometric.nn as gnn
from torch import nn

import hetbp_agents
import hetbp_gym as hb
from hetbp_agents import from_module
from hetbp_agents.adapter import ModuleModel
from hetbp_agents.adapting import adapt
from hetbp_agents.checkpoint import Checkpoint, read_checkpoint, write_checkpoint
from hetbp_agents.exploration import _in_double
from hetbp_train import train
from support import make

SCENARIO = hb.random_scenario(12, "bursty", seed=4, slots=20)
VIEW = hb.StageView(features="raw")


def played(env, act):
    observation, done = env.reset(options={"scenario": SCENARIO})[0], False
    while not done:
        with torch.no_grad():
            observation, _, _, done, _ = env.step(act(torch.tensor(observation)).numpy())
    return env.unwrapped.result()


@pytest.mark.parametrize("layer", [nn.Dropout(), nn.BatchNorm1d(16), nn.Flatten(), nn.Softmax(1)])
def test_as_policy_runs_a_module_in_evaluation_mode_and_with_a_batch_axis_if_needed(layer):
    env, module = (
        make(view="compact", num_devices=12),
        nn.Sequential(nn.Linear(48, 16), layer, nn.Linear(16, 23)),
    )
    result = hb.simulate(SCENARIO, hb.as_policy(module, env))
    assert all(each.training for each in module.modules())
    assert result == played(env, lambda x: module.eval()(x[None])[0]) != hb.simulate(SCENARIO)


def test_the_attempt_without_a_batch_axis_leaves_no_memory():
    class Counting(nn.Module):
        def reset(self):
            self.calls = 0

        def forward(self, x):
            self.calls += 1
            return x[:, :23] * (-1) ** self.calls

    env, module = make(view="compact", num_devices=12), Counting()
    module.reset()
    result = hb.simulate(SCENARIO, hb.as_policy(module, env))
    assert result == played(env, lambda x: module(x[None])[0])
    with pytest.raises(RuntimeError, match="With a batch axis"):
        hb.simulate(SCENARIO, hb.as_policy(nn.Linear(5, 23), env))


class Net(nn.Module):
    FEATURES = "raw"

    def __init__(self, num_features):
        super().__init__()
        self.first, self.norm = nn.Linear(num_features, 4), nn.BatchNorm1d(4)
        self.out = nn.Sequential(nn.Dropout(), nn.Linear(4, 1))

    def forward(self, data):
        return self.out(self.norm(self.first(torch.as_tensor(data.x))).relu()).detach()


@pytest.mark.parametrize("outer", [True, False])
@pytest.mark.parametrize("use", [from_module, lambda net: hb.ModelStage(VIEW, net).policy()])
def test_each_layer_runs_in_evaluation_mode_and_keeps_its_own(outer, use):
    module = Net(7).train(outer)
    module.norm.train(not outer)
    modes = [each.training for each in module.modules()]
    result = hb.simulate(SCENARIO, use(module))
    assert [each.training for each in module.modules()] == modes
    assert module.norm.num_batches_tracked == 0
    assert result == hb.simulate(SCENARIO, use(module.eval()))


class Heads(nn.Module):
    def __init__(self, heads=2):
        super().__init__()
        self.conv, self.given = gnn.GATConv(-1, 1, heads, concat=False), heads

    def forward(self, data):
        return self.conv(data.x, data.edge_index)


def with_input(width, given):
    module = Net(width)
    module.given = given
    return module


@pytest.mark.parametrize(
    ("module", "expected"),
    [
        (Heads, 2),
        (lambda hidden=16: with_input(23, hidden), 16),
        (lambda dropout=0.1: with_input(23, dropout), 0.1),
        (lambda activation=nn.ReLU: with_input(23, activation), nn.ReLU),
        (lambda hidden=16, in_channels=7: with_input(in_channels, hidden), 16),
        (lambda n=7: with_input(n, n), 23),
        (lambda n=None: with_input(n, n), 23),
        (lambda in_channels=7: Heads(in_channels), 23),
        (lambda width, heads=2: with_input(width, width), 23),
    ],
)
def test_only_the_input_width_gets_the_number_of_features(module, expected):
    assert from_module(module).scheduler.model.network.given == expected


@pytest.mark.parametrize("control", ["bias", "modality", "routing", "joint"])
def test_a_default_is_kept_for_any_stage(control):
    assert getattr(from_module(Heads, control), control).model.network.given == 2


def test_a_checkpoint_loads_with_the_first_argument_that_it_was_trained_with(tmp_path):
    path = tmp_path / "model.safetensors"
    # A release passed the number of features as `heads`, and stored no arguments.
    for module, arguments, expected in [
        (Heads, {}, 2),
        (Heads, {"heads": 3}, 3),
        (Heads(7), {}, 7),
    ]:
        adapter = adapt(module, VIEW, [SCENARIO], arguments=arguments)
        model = ModuleModel(adapter.shape, ModuleModel.weights_of(adapter), module)
        write_checkpoint(path, Checkpoint(model, {}, {}))
        assert hetbp_agents.load(path, Heads).scheduler.model.network.network.given == expected


@pytest.mark.slow
@pytest.mark.usefixtures("hasty")
@pytest.mark.parametrize("method", [{"teacher_steps": 1}, {"method": "ppo"}])
def test_a_lazy_layer_that_never_runs_does_not_stop_training(tmp_path, method):
    class Spare(Heads):
        def __init__(self, heads=2):
            super().__init__(heads)
            self.spare = nn.ModuleList([gnn.Linear(-1, 4), nn.LazyLinear(4)])

    settings = {"devices": 8, "slots": 8, "steps": 2, "batch": 2, "workers": 1, **method}
    for minutes in (0, None):
        train(
            Spare, tmp_path, minutes=minutes, validation_scenarios=2, validation_slots=8, **settings
        )
    assert read_checkpoint(tmp_path / "last.safetensors").model.architecture.arguments == {
        "heads": 2
    }
    assert hb.simulate(SCENARIO, hetbp_agents.load(tmp_path / "last.safetensors", Spare)).delivered


class Telling(Net):
    def forward(self, data):
        raise LookupError(data.x.device, data.edge_attr.device, self.first.weight.device)


@pytest.mark.parametrize(("home", "asked"), [("meta", {}), ("cpu", {"device": "meta"})])
def test_from_module_never_moves_the_callers_module(home, asked):
    module = Telling(7).to(home)
    with pytest.raises(LookupError, match=r"meta.*meta.*meta"):
        hb.simulate(SCENARIO, from_module(module, **asked))
    assert {each.device.type for each in module.parameters()} == {home}


def test_the_trainers_adapter_is_on_the_cpu_wherever_the_users_instance_is():
    class OnMeta(Net):
        def cpu(self):  # a meta tensor has no values to copy
            return self.to_empty(device="cpu")

    adapter, module = adapt(Net, VIEW, [SCENARIO]), OnMeta(7).to("meta")
    model = ModuleModel(adapter.shape, ModuleModel.weights_of(adapter), module, device="meta")
    samples, own = model.samples([SCENARIO]), model.adapter()
    own.renew_directions(samples)  # the step that follows distillation
    torch.testing.assert_close(own.activations(samples[0]), adapter.activations(samples[0]))
    assert module.first.weight.is_meta


def test_building_and_running_a_module_leaves_the_accelerators_generators(monkeypatch):
    generator = torch.Generator().manual_seed(123)  # it stands in for that of a GPU
    before = generator.get_state()
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)
    monkeypatch.setattr(torch.cuda, "default_generators", (generator,))
    monkeypatch.setattr(torch.cuda, "manual_seed_all", generator.manual_seed)
    adapt(Net, VIEW, [SCENARIO])
    hb.simulate(SCENARIO, from_module(Net))
    assert generator.get_state().equal(before)


def test_double_precision_is_not_asked_of_mps():
    class OnMps(torch.Tensor):
        device = torch.device("mps")

        def double(self):
            raise TypeError("MPS has no float64")

        def cpu(self):
            return self.as_subclass(torch.Tensor)

    np.testing.assert_array_equal(_in_double(torch.ones(2).as_subclass(OnMps)), [1.0, 1.0])
