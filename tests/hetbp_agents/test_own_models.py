"""A user's torch module: as a stage, in `hetbp train`, in `hetbp evaluate` and in SB3."""

import ast
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize
from torch_geometric.nn import GCNConv, global_mean_pool

import hetbp_agents
import hetbp_gym as hb
from hetbp_agents import GnnPolicy, from_module
from hetbp_agents.checkpoint import read_checkpoint
from hetbp_gym.features.stage_specs import STAGES
from hetbp_train import evaluate, load_evaluation, train
from hetbp_train.training import recipe, starting_model
from hetbp_train.training.algorithms import head_search
from hetbp_train.training.cases import training_cases
from hetbp_train.training.presets import make_config
from support import ROOT, line_scenario, make, make_for

pytestmark = [
    pytest.mark.usefixtures("hasty"),
    pytest.mark.filterwarnings("ignore:.* holds its run's linear baseline"),
]
EXAMPLE = ROOT / "examples" / "own_gnn.py"
SCENARIO = hb.random_scenario(20, "bursty", seed=4, slots=40)
TINY = {
    "devices": 12,
    "slots": 30,
    "steps": 3,
    "batch": 2,
    "validate_every": 1,
    "validation_scenarios": 2,
    "validation_slots": 30,
    "workers": 1,
}


class Net(torch.nn.Module):
    def __init__(self, num_features, width=6):
        super().__init__()
        self.conv, self.out = GCNConv(num_features, width), torch.nn.Linear(width, 1)
        self.drop = torch.nn.Dropout(0.5)

    def forward(self, data):
        return data.x[:, :1] + self.out(self.drop(self.conv(data.x, data.edge_index).tanh()))


class Wider(Net):
    def __init__(self, num_features):
        super().__init__(num_features, 9)


class Zero(torch.nn.Module):
    def __init__(self, num_features):
        super().__init__()

    def forward(self, data):
        return torch.zeros(data.num_nodes)


class Pooling(Net):
    def forward(self, data):
        own = super().forward(data)
        return own - global_mean_pool(own, data.batch)[data.batch]


class WithLayer(Net):
    FEATURES = ("offer", hb.Feature("layer", lambda state, rows: rows.ends[0] % 3, "local"))


def last(folder, module=Net):
    return hetbp_agents.load(folder / "last.safetensors", module)


@pytest.mark.parametrize("control", STAGES)
def test_any_module_is_any_stage_and_zeros_are_the_reference(control):
    assert hb.simulate(SCENARIO, from_module(Zero, control)) == hb.simulate(SCENARIO)
    own = hb.simulate(SCENARIO, from_module(Net, control))
    assert own == hb.simulate(SCENARIO, from_module(Net, control=control)) != hb.simulate(SCENARIO)


def test_an_instance_is_used_as_it_is_and_left_as_it_was():
    class Plain(Net):
        def forward(self, data):
            return self.out(self.drop(self.conv(data.x, data.edge_index)))

    network = Plain(2)
    policy = from_module(network, features=["offer", "age"])
    assert hb.simulate(SCENARIO, policy) != hb.simulate(SCENARIO)
    torch.nn.init.zeros_(network.out.weight), torch.nn.init.zeros_(network.out.bias)
    assert hb.simulate(SCENARIO, policy) == hb.simulate(SCENARIO)
    assert network.training


def test_the_device_reaches_torch():
    class Telling(Net):
        def forward(self, data):
            raise LookupError(data.x.device, data.edge_index.device, self.out.weight.device)

    with pytest.raises(LookupError, match=r"meta.*meta.*meta"):
        hb.simulate(SCENARIO, from_module(Telling, device="meta"))
    with pytest.raises(ValueError, match="torch cannot use the device 'abacus'"):
        from_module(Net, device="abacus")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("control", "more"),
    [
        *((control, {}) for control in STAGES),
        ("scheduler", {"per_device": 3}),
        ("bias", {"features": ["raw", "commodity"]}),
        ("scheduler", {"method": "ppo"}),
        ("bias", {"method": "ppo", "batch": 4}),
        ("modality", {"teacher": "gnn-full", "teacher_steps": 2}),
        ("bias", {"teacher": "gnn-full", "teacher_steps": 2}),
    ],
    ids=str,
)
def test_training_moves_the_head_and_the_users_layers_and_resumes(tmp_path, control, more):
    taught = {} if "method" in more else {"teacher_steps": 2}
    settings = TINY | {"control": control} | taught | more
    train(Net, tmp_path, minutes=0, **settings)
    paused = read_checkpoint(tmp_path / "last.safetensors").model.weights
    train(Net, tmp_path, **settings)
    weights = read_checkpoint(tmp_path / "last.safetensors").model.weights
    for name in ("head", "network.conv.lin.weight"):
        assert (weights[name] != paused[name]).any()
    assert hb.simulate(SCENARIO, last(tmp_path)) != hb.simulate(SCENARIO)
    assert (tmp_path / "curve.png").exists()


@pytest.mark.slow
def test_lazy_layers_and_a_squeezed_output_train_and_load(tmp_path):
    class Lazy(torch.nn.Module):
        def __init__(self, num_features):
            super().__init__()
            self.conv = GCNConv(-1, 1)

        def forward(self, data):
            return self.conv(data.x, data.edge_index).squeeze()

    train(Lazy, tmp_path, minutes=0, **TINY)
    train(Lazy, tmp_path, **TINY)
    one_row = line_scenario([3], [hb.Flow("a", "b", 2)])
    policies = {"trained": last(tmp_path, Lazy), "plain": from_module(Lazy)}
    runs = evaluate(policies, scenarios=[one_row], repeats=1, workers=1).runs
    assert runs["delivered"].nunique() == 1


@pytest.mark.slow
def test_a_pause_changes_nothing(tmp_path):
    settings = TINY | {"features": "raw", "teacher_steps": 2, "steps": 4}
    train(Net, tmp_path / "whole", **settings)
    for _ in range(4):
        train(Net, tmp_path / "parts", minutes=0, **settings)
    weights = [read_checkpoint(p / "last.safetensors").model.weights for p in tmp_path.iterdir()]
    np.testing.assert_equal(*weights)


def test_equal_results_in_the_trainer_a_policy_and_an_environment():
    config = make_config("any:Net", devices=12, slots=30)
    model = starting_model.wrapped_module(config, Net)
    head = model.weights["head"]
    head[0] = np.random.default_rng(0).normal(0, 0.2, head.shape[1])
    case = training_cases(config, 1, np.random.default_rng(1))[0]
    delays = head_search.HeadSearch.measure_pairs([(case, [model])]).ravel().tolist()

    env, adapter = make_for(case.scenario(), view="graph").unwrapped, model.parts[0].adapter()
    observation, _ = env.reset()
    for _ in range(30):
        data, action = hb.to_pyg(observation), np.zeros(env.action_space.shape, np.float32)
        action[: len(data.x)] = adapter(data).detach()[:, 0] / 8
        observation, *_ = env.step(action)
    assert env.result() == hb.simulate(case.scenario(), model.policy())
    assert delays == [env.result().delay] != [hb.simulate(case.scenario()).delay]


@pytest.mark.slow
def test_the_commands_train_and_judge_a_users_file(hetbp, tmp_path):
    shutil.copy(EXAMPLE, "mygnn.py")
    (gat,) = (
        node for node in ast.parse(EXAMPLE.read_text()).body if getattr(node, "name", "") == "Gat"
    )
    assert gat.end_lineno - gat.lineno < 12
    small = "--devices 10 --set slots=20 --set validation_slots=20 --set validation_scenarios=2"
    printed = hetbp(f"train mygnn:Gat --control scheduler --steps 2 {small} --out runs/mine")
    spec = printed.split()[-1]
    assert spec == "mygnn:Gat@runs/mine/best.safetensors"
    hetbp(f"evaluate {spec} --devices 8 --topologies 5 --flow-sets 2 --slots 20 --out judged")
    runs = load_evaluation("judged").runs
    assert len(runs) == 20 and set(runs["knows"]) == {"local"}
    for command, message in [
        ("evaluate runs/mine/best.safetensors", "weights of 'mygnn:Gat'.*FILE:CLASS@"),
        ("evaluate mygnn:Gat", "a model without its weights"),
        ("run --policy mygnn:Sage@runs/mine", "does not fit mygnn:Sage"),
        ("train mygnn:Gone", "cannot load model 'mygnn:Gone'"),
        ("train mygnn:Gat --teacher gnn-bias", "gnn-bias has no trained scheduler stage"),
        ("train mygnn:Gat --features ofer", "Did you mean 'offer'"),
        ("train mygnn:Gat --control bias --view compact", "per-device view is of the scheduler"),
        ("train mygnn:Gat --set hidden=3", "hidden is a setting for the shipped networks"),
        ("train formula --teacher gcn-lgs", "teacher is a setting for a model of your own"),
    ]:
        with pytest.raises(SystemExit, match=message):
            hetbp(command)
    assert [path.name for path in Path("runs").iterdir()] == ["mine"]


@pytest.mark.slow
def test_a_checkpoint_holds_its_features_and_must_fit(tmp_path):
    best = train(WithLayer, tmp_path, **TINY)
    assert last(tmp_path, WithLayer).scheduler.view.names == ("offer", "layer")
    assert hetbp_agents.load(best, Net(2), features=WithLayer.FEATURES).knows == "local"
    for module, features, message in [
        (Net, None, r"features \['layer'\], which are not built in"),
        (Wider, WithLayer.FEATURES, r"conv.bias is \(6,\), and \(9,\) in the class"),
        (WithLayer, ["offer", "age"], "trained with other features: offer, layer"),
    ]:
        with pytest.raises(ValueError, match=rf"best\.safetensors: .*{message}"):
            hetbp_agents.load(best, module, features=features)
    with pytest.raises(ValueError, match="leave out the module"):
        hetbp_agents.load("gcn-lgs", Net)


@pytest.mark.slow
def test_a_module_that_pools_over_the_network_is_labelled_global(tmp_path):
    assert hetbp_agents.load(train(Pooling, tmp_path, **TINY), Pooling).knows == "global"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "message"),
    [(lambda y: y * torch.nan, "NaN"), (lambda y: y[1:], "one value for each"), (list, "Tensor")],
)
def test_a_failing_model_is_named_and_the_last_good_checkpoint_stays(
    tmp_path, monkeypatch, fault, message
):
    train(Net, tmp_path / "run", minutes=0, **TINY)
    before = {path: path.read_bytes() for path in tmp_path.glob("run/*.safetensors")}
    forward, step = Net.forward, recipe.DistilThenSearch.step

    def failing_step(self, index):
        monkeypatch.setattr(Net, "forward", lambda self, data: fault(forward(self, data)))
        return step(self, index)

    monkeypatch.setattr(recipe.DistilThenSearch, "step", failing_step)
    for folder in ("run", "new"):
        with pytest.raises(ValueError, match=message):
            train(Net, tmp_path / folder, **TINY)
    assert len(before) == 4 and all(path.read_bytes() == data for path, data in before.items())
    assert not (tmp_path / "new").exists()


def ppo(env, **kwargs):
    return PPO(
        GnnPolicy,
        env,
        n_steps=12,
        batch_size=12,
        n_epochs=1,
        learning_rate=0.05,
        policy_kwargs=kwargs,
        seed=0,
    )


@pytest.mark.parametrize("view", ["padded", "graph"])
def test_gnn_policy_finds_the_control(view):
    model = ppo(make(control="bias", view=view, reward="advantage", training=True)).learn(12)
    policy = model.policy.to_policy()
    assert policy.scheduler == "lgs" and hb.simulate(SCENARIO, policy) != hb.simulate(SCENARIO)
    with pytest.raises(ValueError, match="the environment's is 'bias'"):
        ppo(make(control="bias", view=view), control="scheduler")


def test_gnn_policys_noise_lasts_an_episode():
    model = ppo(hb.sb3_vec_env(2, num_devices=8, slots=5, view="graph", training=True), module=Net)
    draws = []
    model.learn(24, lambda *_: draws.append(model.policy.noise.values.clone()) or True)
    new = [step for step in range(1, 12) if not draws[step].equal(draws[step - 1])]
    assert new == [5, 10] and not draws[0][0].equal(draws[0][1])


@pytest.mark.parametrize("view", ["padded", "graph"])
def test_gnn_policy_takes_normalised_rewards_and_refuses_normalised_observations(view):
    arguments = {"num_devices": 8, "slots": 5, "view": view, "training": True}
    ppo(VecNormalize(hb.sb3_vec_env(2, **arguments), norm_obs=False)).learn(24)
    with pytest.raises(ValueError, match="norm_obs=False"):
        ppo(VecNormalize(hb.sb3_vec_env(2, **arguments))).learn(24)


def test_gnn_policy_loads_at_another_size_and_exports(tmp_path):
    small = ppo(make(num_devices=8, slots=6, view="graph", training=True), module=Net).learn(24)
    small.save(tmp_path / "ppo.zip")
    small.policy.export(tmp_path / "ppo.safetensors")
    env = make_for(SCENARIO, view="graph")
    spaces = {"observation_space": env.observation_space, "action_space": env.action_space}
    large = PPO.load(tmp_path / "ppo.zip", env, custom_objects=spaces)
    (observation, _), ending = env.reset(), []
    while not any(ending):
        observation, _, *ending, _ = env.step(large.predict(observation, deterministic=True)[0])
    result = env.unwrapped.result()
    assert result == hb.simulate(SCENARIO, hetbp_agents.load(tmp_path / "ppo.safetensors", Net))
    assert result == hb.simulate(SCENARIO, hb.as_policy(small, env)) != hb.simulate(SCENARIO)
    large.learn(12)
    with pytest.raises(ValueError, match="view='graph'"):
        ppo(make(), module=Net)
