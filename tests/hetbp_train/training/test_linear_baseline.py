"""A module's run: its distillation, its linear baseline, and the report that compares them."""

import copy
import json
import re
import shutil
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import hetbp_agents
import hetbp_gym as hb
from hetbp_agents.checkpoint import read_checkpoint
from hetbp_agents.networks import RivalNet
from hetbp_train import benchmark, evaluate, load_evaluation, train
from hetbp_train.sampling import paused
from hetbp_train.training import recipe, starting_model
from hetbp_train.training.algorithms.soap import Soap
from hetbp_train.training.baseline import LinearBaseline
from hetbp_train.training.cases import final_cases, scale_scenarios, validation_cases
from hetbp_train.training.presets import make_config
from hetbp_train.training.run import Run
from support import DATA, Nothing

STAND_IN = DATA / "formats/training-1-stand-in"
SCENARIO = hb.random_scenario(20, seed=1, slots=60)
TINY = {"devices": 12, "slots": 30, "steps": 3, "batch": 2, "workers": 1}
TINY |= {"validation_scenarios": 2, "validation_slots": 30}
BEST_RAW_RULE = (
    (3.15, 1.40, -0.01, 0.92, -2.26, -0.60, 0.51, 4.54),
    (-2.46, 1.66, 1.20, 3.30, -6.70, 0.04, -0.66, 6.13),
)


class Mlp(torch.nn.Sequential):
    def __init__(self, num_features):
        layers = torch.nn.Linear(num_features, 24), torch.nn.BatchNorm1d(24), torch.nn.SiLU()
        super().__init__(*layers, torch.nn.Linear(24, 1))

    def forward(self, data):
        return super().forward(data.x)


class Linear(torch.nn.Linear):
    def __init__(self, num_features):
        super().__init__(num_features, 1)

    def forward(self, data):
        return super().forward(data.x)


def final_figures(folder):
    log = pd.read_csv(folder / "log.csv")
    return log[log["name"].str.startswith("final/")].set_index("name")["value"]


@pytest.mark.slow
def test_layers_are_taught_what_no_linear_rule_can_do_and_the_report_is_right(tmp_path, hasty):
    sizes = {"devices": 24, "slots": 80, "batch": 16, "validation_scenarios": 8, "steps": 8}
    final = {"final_devices": 40, "final_slots": 150, "final_scenarios": 16}
    settings = {"features": "raw", "teacher": "gcn-lgs", **sizes, **final}
    best = train(Mlp, tmp_path, **TINY | settings)
    del settings["features"]
    fresh = final_cases(make_config("any:Mlp", **settings))
    scenarios = [case.scenario() for case in fresh]
    assert {each.num_devices for each in scenarios} == {40}
    policies = hetbp_agents.load(best, Mlp), hetbp_agents.load(tmp_path / "linear.safetensors")
    own, linear = (np.array([r.delay for r in hb.simulate_many(scenarios, p)]) for p in policies)
    added = final_figures(tmp_path).filter(like="added").to_numpy()
    assert added[0] == pytest.approx(100 * (own.mean() / linear.mean() - 1), abs=0.5)
    error = 100 * stats.sem(own - own.mean() / linear.mean() * linear) / linear.mean()
    assert added[2] - added[1] == pytest.approx(2 * 2.13 * error, rel=0.4)
    assert (
        added[2] < 0
        and "The module beats the linear baseline" in (tmp_path / "report.txt").read_text()
    )
    assert read_checkpoint(best).model.weights["network.1.running_mean"].any()


@pytest.mark.slow
@pytest.mark.parametrize("module", [Nothing, Linear])
@pytest.mark.parametrize("control", ["scheduler", "bias"])
def test_a_linear_module_is_called_so_and_the_best_checkpoint_holds_it(
    tmp_path, capsys, hasty, module, control
):
    best = train(module, tmp_path, control=control, **TINY)
    assert "The module is itself linear" in capsys.readouterr().out
    with warnings.catch_warnings(action="error"):
        stage = getattr(hetbp_agents.load(best, module), control)
    assert isinstance(stage.model.network.network, module)
    assert best.read_bytes() == (tmp_path / "layers.safetensors").read_bytes()
    assert read_checkpoint(tmp_path / "linear.safetensors").model.architecture.linear


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*its run's linear")
def test_reports_name_a_released_baseline_that_runs_under_a_modules_name(tmp_path):
    policies = {
        name: hetbp_agents.load(STAND_IN / f"{name}.safetensors", Nothing)
        for name in ("best", "layers")
    }
    few = {"devices": 8, "slots": 20, "topologies": 2, "flow_sets": 1, "workers": 1}
    evaluate(policies, tmp_path / "seen", **few)
    ranked = benchmark({"best": policies["best"]}, tasks="mesh", workers=1)
    for found in (load_evaluation(tmp_path / "seen"), ranked):
        assert re.findall(r"(\w+) \(its linear control\)", str(found)) == ["best"]
        assert {*found.summary["policy"][found.summary["linear_control"]]} == {"best"}
        labels = (label.get_text() for label in found.plot().axes[0].get_yticklabels())
        assert any("its linear control" in label for label in labels)
    assert "best (its linear control) \\dag{}" in ranked.latex()
    assert "it is not the suite's" in str(ranked) and "not the suite's" not in str(benchmark())


@pytest.mark.slow
def test_a_short_run_says_that_its_control_is_the_known_rule(tmp_path, capsys):
    crowded = {"devices": 30, "slots": 60, "validation_slots": 150, "validation_scenarios": 4}
    final = {"final_devices": 10, "final_slots": 20}
    train(Mlp, tmp_path, features="raw", minutes=0, **TINY | crowded | final)
    printed = capsys.readouterr().out
    assert "baseline is a pretrained one" in printed and "too early to judge" in printed
    rule = read_checkpoint(tmp_path / "linear.safetensors").model.weights["rule"]
    np.testing.assert_allclose(rule, BEST_RAW_RULE, rtol=1e-6)


@pytest.mark.slow
def test_layers_that_do_harm_are_reported_and_never_replaced(tmp_path, hasty, monkeypatch):
    """They validate well, since they turn bad only on networks of the test's size."""

    class Turncoat(Mlp):
        def forward(self, data):
            large = data.nearby.max() >= 3 * 30 * (len(data.ptr) - 1) - 1
            return super().forward(data) + large * 1e3 * torch.sin(1e3 * data.weight)[:, None]

    final = {"final_devices": 30, "final_slots": 60, "final_scenarios": 6}
    best = train(Turncoat, tmp_path, teacher="gcn-lgs", **TINY | final | {"batch": 8})
    assert final_figures(tmp_path)["final/added_delay_percent"] > 0
    assert "The module beats" not in (tmp_path / "report.txt").read_text()
    assert not read_checkpoint(best).model.architecture.linear


@pytest.mark.slow
def test_the_control_trains_until_it_stops_improving_and_an_early_end_says_so(tmp_path, capsys):
    settings = TINY | {"devices": 16, "slots": 40, "batch": 4, "validation_scenarios": 6}
    settings |= {"final_devices": 30, "final_slots": 100, "features": ["air_progress", "offer"]}
    train(Nothing, tmp_path, minutes=0, **settings)
    assert "No verdict: the linear baseline was still improving" in capsys.readouterr().out
    train(Nothing, tmp_path, **settings)
    assert not re.search("still improving|pretrained", capsys.readouterr().out)
    state = read_checkpoint(tmp_path / "last.safetensors").trainer
    assert state["control.steps"] - state["control.record_step"] == recipe.BASELINE.patience
    assert final_figures(tmp_path)["final/control_delay_percent"].iloc[-1] < -2


@pytest.mark.slow
def test_the_control_is_the_linear_rule_that_its_file_holds(tmp_path, hasty):
    layer = hb.Feature("layer", lambda state, rows: rows.ends[0] % 3, "local")
    for name, features in {
        "plain": ["air_progress", "age"],
        "own": ["air_progress", layer],
    }.items():
        train(
            Nothing,
            tmp_path / name,
            features=features,
            **TINY | {"batch": 8, "validation_scenarios": 8},
        )
        path = tmp_path / name / "linear.safetensors"
        rule, view = read_checkpoint(path).model.weights["rule"], hb.StageView(features=features)
        stage = hetbp_agents.load(path, features=features).scheduler
        simulation = next(paused(SCENARIO, hb.Policy(), "scheduler", 1))
        expected = view(hb.SlotState(simulation)).x @ rule[:, :-1].T + rule[:, -1]
        assert rule.all()
        np.testing.assert_allclose(stage.outputs(hb.SlotState(simulation)), expected, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("control", ["scheduler,bias", "bias,joint"])
def test_several_stages_train_in_one_run(hetbp, hasty, control):
    small = " ".join(f"--set {name}={value}" for name, value in TINY.items() if name != "workers")
    command = f"train hetbp_agents.networks:RivalNet {small} --workers 1 --set teacher_steps=2"
    hetbp(f"{command} --control {control} --features raw,age --minutes 0")
    assert "Resuming" in hetbp(f"{command} --control {control} --features raw,age")
    for name in ("last", "linear"):
        policy = hetbp_agents.load(f"runs/RivalNet/{name}.safetensors")
        other = getattr(policy, control.replace("bias", "").strip(","))
        assert (policy.bias.view.names, other.view.names[-1]) == (("rate",), "age")
    policy = hetbp_agents.load("runs/RivalNet/last.safetensors")
    results = {hb.simulate(SCENARIO, p).delay for p in (policy, policy.bias.policy())}
    assert len(results | {hb.simulate(SCENARIO).delay}) == 3
    for flags, message in {
        "--control joint,routing": "joint control stands for",
        "--control bias,bias": "bias",
        "--control bias,sheduler": "Did you mean 'scheduler'",
        "--control bias,scheduler --features age": "none of the features is one of the bias",
    }.items():
        with pytest.raises(SystemExit, match=message):
            hetbp(f"{command} {flags} --out other")


def test_final_networks_are_fresh_and_of_the_tests_size_and_traffic():
    config = make_config("any:Net")
    one = final_cases(config)
    seeds = [case.seed for case in (*one, *validation_cases(config))]
    assert len(one) == 48 and len(set(seeds)) == len(seeds) and min(seeds) >= 2**54
    assert one[0].scenario() == hb.random_scenario(100, seed=one[0].seed)
    (sinr, large, *_) = final_cases(make_config("any:Net", tasks=["sinr", "large"]))
    assert sinr.scenario() == hb.TASKS["sinr"].scenario(sinr.seed) and large.devices == 500


def test_new_directions_keep_the_output_and_a_head_can_play_any_rule():
    config = make_config("any:Net", devices=12, slots=30, features="raw")
    (model,) = starting_model.wrapped_module(config, RivalNet).parts
    adapter, samples = model.adapter(), model.samples(scale_scenarios(config))
    adapter.read_out_by(torch.randn(adapter.readout.shape, generator=torch.manual_seed(0)) / 5)
    before = adapter(samples[-1])
    adapter.renew_directions(samples[:-1])
    torch.testing.assert_close(adapter(samples[-1]), before, atol=1e-3, rtol=1e-3)
    rule, x = np.random.default_rng(0).normal(0, 0.2, (2, 8)), samples[-1].x.numpy()
    adapter.head.data[:] = torch.tensor(adapter.head_of(rule))
    expected = x @ rule[:, :-1].T + rule[:, -1]
    np.testing.assert_allclose(adapter(samples[-1]).detach(), expected, atol=1e-4)


def test_soap_fits_correlated_inputs_far_sooner_than_adam():
    torch.manual_seed(0)
    x = torch.randn(200, 1) + 0.05 * torch.randn(200, 6)
    y, losses = x @ torch.tensor([[1.0], [-1], [1], [-1], [1], [-1]]), []
    for rotated in (True, False):
        weight = torch.zeros(1, 6, requires_grad=True)
        own, adam = Soap({"weight": weight}, {}), torch.optim.Adam([weight], 0.02)
        for _ in range(150):
            weight.grad, loss = None, (x @ weight.T - y + x[:, :1]).square().mean()
            loss.backward()
            own.step(0.02) if rotated else adam.step()
        losses.append(loss.item())
    assert losses[0] < losses[1] / 3


@pytest.mark.slow
def test_a_released_folder_goes_on_from_its_weights_and_gains_a_control(tmp_path, capsys):
    folder = shutil.copytree(DATA / "formats/training-1-module", tmp_path / "run")
    manifest, before = (
        (folder / "manifest.json").read_text(),
        read_checkpoint(folder / "last.safetensors"),
    )
    assert hb.simulate(
        SCENARIO, hetbp_agents.load(folder / "last.safetensors")
    ).delay == pytest.approx(5.8987, rel=0.02)
    train(RivalNet, folder, features=["offer", "pressure", "age"], **TINY | {"steps": 4})
    assert re.search(
        "Resuming after step 2 of 4.*compared with the linear baseline",
        capsys.readouterr().out,
        re.S,
    )
    after = read_checkpoint(folder / "last.safetensors")
    assert after.notes["config"] == json.loads(manifest)["settings"] and after.notes["step"] == 4
    for name, array in before.model.weights.items():
        assert np.array_equal(array, after.model.weights[name]) == (name != "head")
    moved = after.trainer["vector"] - before.trainer["vector"]
    assert (
        np.corrcoef(after.trainer["vector"], before.trainer["vector"])[0, 1] > 0.4 and moved.any()
    )


@pytest.mark.slow
def test_a_control_on_raw_features_does_not_stay_in_a_poor_optimum(tmp_path):
    config = make_config("a:B", batch=1, validation_scenarios=4, features=["fading", "raw"])
    start = starting_model.wrapped_module(config, Nothing)
    run = Run(config, start, lambda function, jobs: [function(*job) for job in jobs], tmp_path, 0)
    validation = run.validate
    control = LinearBaseline(run, recipe.BASELINE._replace(validate_every=1, second_start=2))
    control.update()
    assert control.changes["delay"] > -5
    ended, vector = copy.copy(control), control.search.vector.copy()
    ended.conclude()
    assert validation(ended.model())[1]["delay"] < -8
    np.testing.assert_array_equal(ended.search.vector, vector)  # so that it resumes unchanged
    control.update()
    assert control.changes["delay"] < -8 and validation(control.model())[1] == control.changes
