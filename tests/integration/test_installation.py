"""The package as users get it: a wheel, away from the checkout, without the extras."""

import json
import os
import shutil
import subprocess
import sys
import zipfile

import numpy as np
import pytest
from hatchling.build import build_wheel

import hetbp_agents
import hetbp_gym as hb
from hetbp_agents.checkpoint import WEIGHTS_FOLDER, read_checkpoint
from hetbp_train import benchmark, load_evaluation, reproduce, train
from support import ROOT

FORMATS = ROOT / "tests" / "data" / "formats"


def test_the_wheel_has_three_packages_the_weights_and_the_command(tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT)
    with zipfile.ZipFile(tmp_path / build_wheel(str(tmp_path))) as wheel:
        names = wheel.namelist()
        scripts = wheel.read(next(name for name in names if name.endswith("entry_points.txt")))
    folders = {name.split("/")[0] for name in names if ".dist-info" not in name}
    assert folders == {"hetbp_gym", "hetbp_agents", "hetbp_train"}
    assert {f"hetbp_agents/weights/{name}.safetensors" for name in hetbp_agents.SHIPPED} < set(
        names
    )
    assert b"hetbp = hetbp_train.cli:main" in scripts


WITHOUT_EXTRAS = """
import sys
extras = "torch torch_geometric stable_baselines3 tensorboard distributed"
for name in [*extras.split(), "torchrl", "supersuit"]:
    sys.modules[name] = None
import gymnasium as gym, hetbp_agents, hetbp_gym as hb, hetbp_train, hetbp_train.cli
gym.make("HetMuNet-v0").reset()
assert all(hasattr(hb, name) and name in dir(hb) for name in hb.__all__)
hb.parallel_env().reset()
policies = ["mcf-prob", *hetbp_agents.SHIPPED]
hetbp_train.evaluate(policies, "out", devices=5, topologies=2, flow_sets=1, slots=9, workers=1)
sys.argv = ["hetbp", "train", "gnn-full"]
hetbp_train.cli.main()
"""


@pytest.mark.slow
def test_all_but_training_works_without_the_extras_beside_a_users_own_files(tmp_path):
    (tmp_path / "agents").mkdir()
    for own in ("train.py", "agents/__init__.py"):
        (tmp_path / own).write_text("raise SystemExit('imported a file of the user')")
    run = subprocess.run(
        [sys.executable, "-c", WITHOUT_EXTRAS], cwd=tmp_path, capture_output=True, text=True
    )
    assert (tmp_path / "out" / "summary.pdf").exists()
    assert run.stderr.strip().endswith('pip install ".[learn]"')


@pytest.mark.slow
@pytest.mark.parametrize(("cache", "cached"), [("writable", True), ("a-file/below", False)])
def test_code_in_a_folder_that_takes_no_cache_still_compiles(tmp_path, cache, cached):
    for blocked in ("__pycache__", "a-file"):  # a file in a folder's place stops root too
        (tmp_path / blocked).touch()
    (tmp_path / "kernels.py").write_text(
        "from hetbp_gym.compiling import entry\n@entry\ndef double(x):\n    return 2 * x\n"
    )
    home = str(tmp_path / cache)
    variables = {**os.environ, "XDG_CACHE_HOME": home, "HOME": home, "NUMBA_CACHE_DIR": ""}
    command = [sys.executable, "-c", "import kernels; print(kernels.double(21))"]
    run = subprocess.run(command, cwd=tmp_path, env=variables, capture_output=True, text=True)
    assert run.stdout == "42\n"
    assert "compiling" in run.stderr
    assert any(tmp_path.rglob("*.nbi")) == cached


def test_a_sample_of_each_stored_format_opens_and_gives_its_result():
    scenario = hb.load_scenario(FORMATS / "scenario-1.json")
    stored = json.loads((FORMATS / "result-1.json").read_text())
    now = hb.simulate(scenario, hetbp_agents.load(FORMATS / "agent-1.safetensors")).to_dict()
    for key in ("format", "injected", "delivered", "dropped", "modality_load", "backlog"):
        assert now[key] == stored[key]
    assert stored.keys() <= now.keys()
    assert len(load_evaluation(FORMATS / "evaluation-1").summary) > 0


def test_a_stored_scenario_with_radios_and_costly_control_gives_its_result():
    now = hb.simulate(hb.load_scenario(FORMATS / "scenario-1-radio.json")).to_dict()
    stored = json.loads((FORMATS / "result-1-radio.json").read_text())
    for key in ("injected", "delivered", "failed_transmissions", "modality_load", "backlog"):
        assert now[key] == stored[key]
    assert stored["failed_transmissions"] > 0


@pytest.mark.slow
def test_a_stored_benchmark_folder_resumes_without_running_again(tmp_path):
    folder = shutil.copytree(FORMATS / "benchmark-1", tmp_path / "run")
    journal = (folder / "runs.jsonl").read_text()
    assert "sp-only †" in str(benchmark("sp-only", folder, tasks="large", workers=1))
    assert (folder / "runs.jsonl").read_text() == journal


def test_a_checkpoint_of_each_kind_in_the_second_format_opens():
    scenario = hb.load_scenario(FORMATS / "scenario-1.json")
    agent = read_checkpoint(WEIGHTS_FOLDER / "per-device.safetensors")
    assert agent.model.architecture.stages["scheduler"].per_device == 8
    own = hetbp_agents.load(FORMATS / "module-2.safetensors")
    assert hb.simulate(scenario, own).delivered > 0 and len(own.scheduler.view.names) == 23


def test_a_checkpoint_in_the_third_format_and_a_scenario_with_deadlines_open():
    scenario = hb.load_scenario(FORMATS / "scenario-1-deadlines.json")
    result = hb.simulate(scenario, hetbp_agents.load(FORMATS / "linear-3.safetensors"))
    assert result.on_time > 0 and result.expired > 0 and scenario.has_priorities


def test_a_training_folder_of_the_first_release_resumes_as_that_release_would(tmp_path):
    folder = shutil.copytree(FORMATS / "training-1", tmp_path / "run")
    settings = json.loads((folder / "manifest.json").read_text())["settings"]
    train(settings.pop("agent"), folder, workers=1, **settings)
    resumed, expected = (
        read_checkpoint(path)
        for path in (folder / "last.safetensors", FORMATS / "training-1-end.safetensors")
    )
    assert resumed.notes["step"] == 4
    np.testing.assert_allclose(resumed.model.vector(), expected.model.vector(), atol=1e-6)
    assert (folder / "log.csv").read_text().count("train/learning_rate") == 4


@pytest.mark.slow
def test_a_reproduction_of_the_first_release_opens_and_only_siloed_is_run_again(tmp_path):
    folder = shutil.copytree(FORMATS / "reproduction-1", tmp_path / "run")
    stored, journal = load_evaluation(folder / "goodput").runs, folder / "goodput" / "runs.jsonl"
    lines = journal.read_text()
    assert len(reproduce(folder, quick=True, topologies=1, slots=30, workers=1)) == 16
    now = load_evaluation(folder / "goodput").runs
    assert journal.read_text().startswith(lines) and len(now) == len(stored) == 64
    assert set(now["policy"][now["delivered_delay"] != stored["delivered_delay"]]) == {"siloed"}
