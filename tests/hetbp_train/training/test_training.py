"""`hetbp train`, and the GNN policy for Stable-Baselines3."""

import numpy as np
import pandas as pd
import pytest
import torch
from stable_baselines3 import PPO
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import hetbp_agents
import hetbp_gym as hb
from hetbp_agents.checkpoint import path_of, read_checkpoint
from hetbp_agents.exploration import LinkDistribution
from hetbp_agents.sb3 import GnnPolicy
from hetbp_agents.shipped_model import ShippedModel
from hetbp_gym.policies.running import start
from hetbp_gym.sim.data.layout import SCHEDULE
from hetbp_train import train
from hetbp_train.training.algorithms import evolution
from hetbp_train.training.presets import make_config
from support import make

TINY = {
    "devices": 12,
    "slots": 40,
    "steps": 4,
    "batch": 3,
    "validate_every": 2,
    "validation_scenarios": 3,
    "validation_slots": 40,
    "workers": 1,
}


def last_weights(folder):
    return read_checkpoint(folder / "last.safetensors").model.vector()


@pytest.mark.slow
def test_a_short_seeded_training_beats_the_reference_on_unseen_scenarios(tmp_path):
    settings = {"devices": 30, "slots": 200, "steps": 25, "batch": 8, "validation_scenarios": 4}
    policy = hetbp_agents.load(
        train("gnn-bias", tmp_path, objective="delay", workers=1, **settings)
    )
    scenarios = [hb.random_scenario(40, seed=seed) for seed in range(12)]
    own, reference = (
        sum(hb.simulate(each, p).delay for each in scenarios) for p in (policy, "reference")
    )
    assert own < 0.93 * reference

    log = pd.read_csv(tmp_path / "log.csv").query("name == 'validation/delay_percent'")
    events = EventAccumulator(str(tmp_path / "tensorboard")).Reload()
    assert events.Scalars("validation/delay_percent")[-1].value == pytest.approx(
        log["value"].iloc[-1]
    )


@pytest.mark.slow
def test_ctrl_c_a_pause_and_more_workers_change_nothing(tmp_path, monkeypatch):
    train("gnn-full", tmp_path / "whole", **TINY)
    train("gnn-full", tmp_path / "parts", minutes=0, **TINY)
    step = evolution.NetworkSearch.step

    def interrupted(self, index):
        figures = step(self, index)
        if index == 2:
            raise KeyboardInterrupt
        return figures

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(evolution.NetworkSearch, "step", interrupted)
        train("gnn-full", tmp_path / "parts", **TINY)
    assert read_checkpoint(tmp_path / "parts/last.safetensors").notes["step"] == 2
    train("gnn-full", tmp_path / "parts", **{**TINY, "workers": 2})
    np.testing.assert_array_equal(
        last_weights(tmp_path / "whole"), last_weights(tmp_path / "parts")
    )
    log = pd.read_csv(tmp_path / "parts/log.csv").query("name == 'train/learning_rate'")
    assert log["step"].tolist() == [1, 2, 3, 4]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("agent", "settings"),
    [
        ("formula", {"objective": "goodput"}),
        ("gcn-lgs", {"objective": "mwis", "rounds": 1}),
        ("gcn-lgs", {"method": "ppo", "batch": 32}),
        ("gnn-bias", {"method": "ppo", "batch": 16}),
        ("gnn-bias", {"method": "duty-cycle", "knows_flows": False}),
    ],
    ids=str,
)
def test_each_method_moves_the_weights_and_resumes(tmp_path, agent, settings):
    train(agent, tmp_path, minutes=0, **TINY | settings)
    paused = last_weights(tmp_path)
    best = train(agent, tmp_path, **TINY | settings)
    assert np.isfinite(last_weights(tmp_path)).all()
    assert (last_weights(tmp_path) != paused).any()
    assert hb.simulate(hb.random_scenario(9, slots=20), hetbp_agents.load(best)).injected > 0


@pytest.mark.slow
def test_imitation_schedules_more_weight_than_lgs(tmp_path):
    small = {"devices": 30, "slots": 100, "validation_slots": 100, "validation_scenarios": 8}
    shape = {"hidden": 8, "rounds": 1, "learning_rate": 0.02}
    best = train("gcn-lgs", tmp_path, objective="mwis", steps=4, workers=1, **small, **shape)
    assert read_checkpoint(best).notes["best_loss"] < -0.002


def test_the_command_takes_a_config_flags_and_own_networks(hetbp, tmp_path):
    hb.random_scenario(8, slots=30).save("mine.json")
    (tmp_path / "c.toml").write_text("steps = 9\nbatch = 2\nvalidation_scenarios = 2\n", "utf-16")
    printed = hetbp("train formula --config c.toml --steps 2 --scenario mine.json --workers 1")
    assert "step 2" in printed
    config = read_checkpoint("runs/formula/last.safetensors").notes["config"]
    assert (config["steps"], config["batch"], config["scenarios"]) == (2, 2, ["mine.json"])
    assert "delay" in hetbp("run mine.json --policy runs/formula/best.safetensors")
    with pytest.raises(SystemExit, match="steps was 2 and is now 9"):
        hetbp("train formula --config c.toml --scenario mine.json")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("gnn", "unknown agent 'gnn'"),
        ("formula --method ppo", "ppo trains"),
        ("gnn-bias --objective mwis", "for gcn-lgs"),
        ("gcn-lgs --objective mwis --method es", "go together"),
        ("formula --steps 0", "steps"),
        ("formula --set speed=3", "unknown training setting 'speed'. Known: agent"),
        ("formula --set generator.colour=3", "unknown setting 'colour'"),
        ("formula --set generator.buffer=0", "buffer must be at least 1"),
        ("formula --config missing.toml", "No such file"),
        ("formula --scenario missing.json", "No such file"),
    ],
)
def test_bad_settings_are_refused_before_any_work(hetbp, tmp_path, arguments, message):
    with pytest.raises(SystemExit, match=message):
        hetbp(f"train {arguments}")
    assert not (tmp_path / "runs").exists()


def test_padding_has_no_part_in_log_probability_or_entropy():
    torch.manual_seed(0)
    mean, shared, actions = torch.randn(1, 6), torch.randn(1, 6, 2), torch.randn(1, 6)
    mask = torch.tensor([[True, False, True, True, False, False]])
    links = LinkDistribution(mean, mask, torch.tensor(0.3), shared)
    plain = torch.distributions.MultivariateNormal(
        mean[mask], 0.09 * torch.eye(3) + shared[mask] @ shared[mask].T
    )
    assert links.log_prob(actions).item() == pytest.approx(
        plain.log_prob(actions[mask]).item(), rel=1e-4
    )
    assert links.entropy().item() == pytest.approx(plain.entropy().item(), rel=1e-4)
    assert not links.get_actions()[~mask].any()


@pytest.mark.parametrize("control", ["scheduler", "bias"])
def test_a_policy_from_small_networks_runs_on_large_ones_and_exports(control, tmp_path):
    def model_for(devices):
        env = make(num_devices=devices, control=control, training=True)
        return PPO(
            GnnPolicy, env, n_steps=4, batch_size=4, policy_kwargs={"control": control}, seed=0
        )

    small, large = model_for(8), model_for(40)
    env = make(num_devices=40, control=control).unwrapped
    observation, _ = env.reset(seed=1)
    assert not large.predict(observation, deterministic=True)[0].any()

    for name, parameter in small.policy.actor.named_parameters():
        torch.nn.init.normal_(parameter, std=3 if name.startswith("head") else 0.2)
    small.save(tmp_path / "ppo.zip")
    large.policy.load_state_dict(PPO.load(tmp_path / "ppo.zip").policy.state_dict())
    action = large.predict(observation, deterministic=True)[0][observation["link_mask"]]

    small.policy.export(tmp_path / "ppo.safetensors")
    simulation = start(env.scenario, hetbp_agents.load(tmp_path / "ppo.safetensors"))
    simulation.run_to(SCHEDULE + 1)
    state = env.slot_state()
    if control == "bias":
        np.testing.assert_allclose(
            simulation.link_weights[0], state.edge_weights * 16**action, rtol=0.01
        )
    else:
        expected = state.weight * (1 + action) / (1 - action)
        np.testing.assert_allclose(hb.SlotState(simulation).weight, expected, rtol=0.01)


def test_the_joint_agent_trains_every_layer_from_the_start_of_its_control(tmp_path):
    tiny = {"devices": 8, "slots": 30, "validation_slots": 20, "validation_scenarios": 2}
    train("gnn-joint", tmp_path, tasks="mixed", steps=2, batch=2, workers=1, **tiny)
    trained = read_checkpoint(tmp_path / "last.safetensors").model
    rule = read_checkpoint(path_of(make_config("gnn-joint").start)).model
    start = ShippedModel.untrained(trained.architecture, 1).starting_from(rule).weights
    assert not any(np.array_equal(start[name], trained.weights[name]) for name in start)
    moved = np.abs(trained.weights["joint.linear.weight"] - start["joint.linear.weight"])
    assert moved.mean() < 0.5 * np.abs(rule.weights["joint.linear.weight"]).mean()


def test_the_joint_agents_control_differs_only_in_its_layers():
    same = make_config("gnn-joint", hidden=0).model_copy(update={"agent": "linear-joint"})
    assert same == make_config("linear-joint")
    assert same.architecture() == read_checkpoint(path_of("linear-joint")).model.architecture
