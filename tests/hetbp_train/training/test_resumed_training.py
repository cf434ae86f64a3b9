"""A run goes on only with the code and data that it began with, and says only what it has shown."""

import importlib
import re
import shutil
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hetbp_agents
import hetbp_gym as hb
from hetbp_agents.checkpoint import path_of, read_checkpoint
from hetbp_train import train
from hetbp_train.folders import FolderTakenError
from hetbp_train.specs import resolve_policy
from hetbp_train.training import recipe
from hetbp_train.training.comparison import compare
from support import DATA, Nothing

pytestmark = pytest.mark.slow

FORMATS = DATA / "formats"
SMALL = {"steps": 3, "batch": 2, "validation_scenarios": 2, "workers": 1}
TINY = SMALL | {"devices": 12, "slots": 30, "validation_slots": 30}
PROJECT = """
import torch, hetbp_gym as hb
SLOPE, DROPOUT, SHIFT, WEIGHT, SIZE = 1.0, 0.1, 0.0, 1, 8
def squash(x): return x.tanh()
class Base(torch.nn.Module):
    def finish(self, x): return x
class Net(Base):
    FEATURES = ["offer", hb.Feature("layer", lambda state, rows: rows.ends[0] % 3 + SHIFT, "local")]
    def __init__(self, num_features):
        super().__init__()
        self.hidden, self.out = torch.nn.Linear(num_features, 4), torch.nn.Linear(4, 1)
        self.drop = torch.nn.Dropout(DROPOUT)
    def forward(self, data):
        '''A docstring.'''
        x = data.x if len(data.x) < 10**6 else 0 * data.x
        return self.finish(self.out(self.drop(squash(SLOPE * self.hidden(x)))))
def loss(result): return WEIGHT * result.delay
def draw(seed): return hb.random_scenario(SIZE, "bursty", seed, slots=15)
"""
VISIBLE_IN_THE_MODULE = {
    "forward": ("SLOPE * self", "2 * self"),
    "a constant": ("= 1.0, 0.1", "= 1.01, 0.1"),
    "a helper": ("x.tanh()", "x.sin()"),
    "a base class": ("x): return x\n", "x): return -x\n"),
    "the dropout": ("0.1, 0.0", "0.5, 0.0"),
    "a feature": ("0.0, 1, 8", "0.5, 1, 8"),
}
EDITS = VISIBLE_IN_THE_MODULE | {
    "a branch that no probe takes": ("10**6", "10**3"),
    "the objective": ("1, 8", "2, 8"),
    "the scenario function": ("1, 8", "1, 9"),
}


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch, hasty):
    monkeypatch.chdir(tmp_path)


def run_project(**more):
    settings = {"objective": "project:loss", "scenarios": "project:draw", **SMALL, **more}
    return train("project:Net", "run", **settings)


@pytest.fixture(scope="module")
def paused_runs():
    return []


@pytest.fixture
def paused(tmp_path, paused_runs):
    """The project, and its run after one step. The first test trains it for all."""
    Path("project.py").write_text(PROJECT)
    if paused_runs:
        shutil.copytree(paused_runs[0], "run")
    else:
        run_project(minutes=0)
        paused_runs.append(shutil.copytree("run", tmp_path / "kept"))


def edit(old, new):
    assert old in PROJECT
    Path("project.py").write_text(PROJECT.replace(old, new))


def checkpoints(folder="run"):
    return {path.name: path.read_bytes() for path in Path(folder).glob("*.safetensors")}


@pytest.mark.parametrize("kind", EDITS)
def test_an_edited_project_does_not_resume(paused, kind):
    before = checkpoints()
    edit(*EDITS[kind])
    with warnings.catch_warnings(action="ignore"), pytest.raises(FolderTakenError, match="changed"):
        run_project()
    assert checkpoints() == before


def test_an_edit_without_effect_resumes_and_is_named(paused, capsys):
    edit("A docstring.'''", "Another.'''  # and a comment")
    with pytest.warns(UserWarning, match=r"project\.py changed after the run"):
        run_project()
    assert "Resuming after step 1" in capsys.readouterr().out


@pytest.mark.parametrize("kind", VISIBLE_IN_THE_MODULE)
def test_a_checkpoint_warns_of_an_edited_class(paused, kind):
    with warnings.catch_warnings(action="error", category=UserWarning):
        resolve_policy("project:Net@run")
    edit(*VISIBLE_IN_THE_MODULE[kind])
    with pytest.warns(UserWarning, match="the code of the (module|feature layer) has changed"):
        resolve_policy("project:Net@run")


def test_workers_must_have_the_module_that_this_process_has(tmp_path, monkeypatch):
    Path("project.py").write_text(PROJECT)
    monkeypatch.syspath_prepend(tmp_path)
    module = importlib.import_module("project")
    module.SLOPE = 2.0
    try:
        with pytest.raises(ValueError, match="the module gives other results there"):
            train(module.Net, "run", **TINY | {"workers": 2})
    finally:
        del sys.modules["project"]


def test_a_replaced_scenario_file_or_teacher_does_not_resume():
    def run():
        train(Nothing, "run", scenarios=["own.json"], teacher="a.safetensors", minutes=0, **SMALL)

    scenario = hb.random_scenario(8, "bursty", slots=20)
    scenario.save("own.json")
    shutil.copy(path_of("gcn-lgs"), "a.safetensors")
    run()
    scenario.replace(buffer=5).save("own.json")
    with pytest.raises(FolderTakenError, match=r"the scenario file own\.json has changed"):
        run()
    scenario.save("own.json")
    run()
    shutil.copy(path_of("per-device"), "a.safetensors")
    with pytest.raises(ValueError, match="changed"):
        run()


def test_a_released_run_resumes_unless_its_objective_has_changed(capsys):
    def run(measure):
        Path("goal.py").write_text(f"def loss(result): return result.{measure}")
        train("formula", "run", objective="goal:loss", validate_every=1, **TINY | {"steps": 8})

    shutil.copytree(FORMATS / "training-1-objective", "run")
    with pytest.raises(FolderTakenError, match="its code or data have changed"):
        run("delay ** 9")
    run("delay")
    assert re.search("Resuming after.*step 8", capsys.readouterr().out, re.S)


def test_a_released_folder_keeps_the_baseline_that_it_holds_as_its_best(capsys):
    shutil.copytree(FORMATS / "training-1-stand-in", "run")
    before = checkpoints()
    best = train(Nothing, "run", features=["air_progress", "offer"], **TINY)
    assert "still holds the linear baseline" in capsys.readouterr().out
    assert best.read_bytes() == before[best.name]
    with pytest.warns(UserWarning, match="its run's linear"):
        hetbp_agents.load(best, Nothing)


@pytest.mark.parametrize("settings", [{}, {"method": "ppo"}], ids=["es", "ppo"])
def test_no_verdict_until_the_baseline_has_converged(settings, monkeypatch):
    def a_clear_win(*arguments):
        found = compare(*arguments)
        return found._replace(loss=type(found.loss)(-2.0, -3.0, -1.0))

    monkeypatch.setattr(recipe, "compare", a_clear_win)
    Path("project.py").write_text(PROJECT)
    train("project:Net", "run", minutes=0, **TINY, **settings)
    report = Path("run/report.txt")
    assert "No verdict" in report.read_text() and "beats" not in report.read_text()
    train("project:Net", "run", **TINY, **settings)
    assert "No verdict" not in report.read_text() and "The module beats" in report.read_text()


def test_runs_of_any_length_report_on_the_same_networks(monkeypatch):
    seen = []

    def noting(cases, *others):
        seen.append([case.scenario() for case in cases])
        return compare(cases, *others)

    monkeypatch.setattr(recipe, "compare", noting)
    for steps in (1, 2):
        train(Nothing, str(steps), **TINY | {"steps": steps, "seed": steps})
    assert seen[0] == seen[1]


def test_a_curriculum_that_pauses_at_its_last_step_ends_as_an_unbroken_run(monkeypatch):
    monkeypatch.setattr(recipe, "BASELINE", recipe.BASELINE._replace(patience=8))

    def curriculum(seed, step):
        return hb.random_scenario(8 + 3 * step, "bursty", seed, slots=15)

    settings = SMALL | {"steps": 2, "scenarios": curriculum, "features": "local"}
    train(Nothing, "whole", **settings)
    for minutes in (0, 0, None):
        train(Nothing, "parts", minutes=minutes, **settings)
    whole, parts = (read_checkpoint(f"{each}/last.safetensors") for each in ("whole", "parts"))
    assert parts.trainer["control.steps"] > 4
    np.testing.assert_array_equal(whole.trainer["control.vector"], parts.trainer["control.vector"])


@pytest.mark.parametrize("agent", ["formula", Nothing])
@pytest.mark.parametrize("distinct", [1, 2])
def test_a_scenario_function_that_ignores_its_seed_is_refused(agent, distinct):
    with pytest.raises(ValueError, match="one scenario for several seeds"):
        train(
            agent,
            "run",
            scenarios=lambda seed: hb.random_scenario(8, seed=seed % distinct),
            **SMALL,
        )
    assert not Path("run").exists()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"scenarios": ["own.json"], "devices": 500}, "devices has no effect beside your own"),
        (
            {"scenarios": ["own.json"], "slots": 9, "generator.buffer": 9},
            "slots, generator have no",
        ),
        (TINY | {"objective": "delay", "goodput_weight": 9}, "goodput_weight has no effect unless"),
    ],
)
def test_a_setting_without_effect_is_named(settings, message):
    hb.random_scenario(8, slots=10).save("own.json")
    with pytest.warns(UserWarning, match=message):
        train("formula", "run", **SMALL | settings)


@pytest.mark.parametrize(
    ("agent", "deleted"),
    [("formula", ["best"]), (Nothing, ["best"]), (Nothing, ["best", "layers"])],
)
def test_a_deleted_best_checkpoint_is_written_again(agent, deleted):
    train(agent, "run", **TINY)
    for name in deleted:
        Path(f"run/{name}.safetensors").unlink()
    best = read_checkpoint(train(agent, "run", **TINY))
    losses = pd.read_csv("run/log.csv").query("name == 'validation/loss'")["value"]
    assert best.notes["best_loss"] in (0, pytest.approx(losses.iloc[-1]))
