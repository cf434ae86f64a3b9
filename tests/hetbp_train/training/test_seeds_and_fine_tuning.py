"""Training several seeds as a unit, fine-tuning, and the points of the learning curve."""

import runpy
import shutil

import numpy as np
import pytest
import torch
from safetensors.torch import save_model

import hetbp_agents
import hetbp_gym as hb
import hetbp_train
from hetbp_agents.checkpoint import read_checkpoint
from hetbp_train import train
from hetbp_train.training import loop
from hetbp_train.training.log_file import read_log
from support import ROOT

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("hasty")]

Sage = runpy.run_path(str(ROOT / "examples" / "own_gnn.py"))["Sage"]
TINY = {"devices": 14, "slots": 16, "steps": 2, "batch": 2, "workers": 1, "tasks": "sinr"}
TINY |= {"validation_scenarios": 2, "validation_slots": 20, "final_scenarios": 2}
SCENARIO = hb.random_scenario(20, "bursty", seed=1, slots=40, radio=hb.LinkBudget())


def weights(path):
    return read_checkpoint(path / "last.safetensors").model.weights


def same(one, other):
    return all(np.array_equal(one[name], other[name]) for name in one)


def test_each_seed_is_the_run_of_that_seed_and_the_folder_is_one_row(hetbp, tmp_path):
    shutil.copy(ROOT / "examples" / "own_gnn.py", "mygnn.py")
    settings = " ".join(f"--set {name}={TINY[name]}" for name in TINY if name != "workers")
    command = f"train mygnn:Sage --features raw --workers 1 {settings}"
    assert "hetbp evaluate mygnn:Sage@all" in hetbp(f"{command} --seeds 0,3 --out all")
    hetbp(f"{command} --seed 3 --out one")
    assert same(weights(tmp_path / "all/seed-3"), weights(tmp_path / "one"))
    assert not same(weights(tmp_path / "all/seed-0"), weights(tmp_path / "one"))

    small = "-n 10 --topologies 2 --flow-sets 1 --slots 20 --workers 1 -o out"
    hetbp(f"evaluate GNN=mygnn:Sage@all linear=all/linear.safetensors {small}")
    rows = hetbp_train.load_evaluation("out").summary.drop_duplicates("policy")
    assert [*zip(rows["policy"], rows["checkpoints"], strict=True)][1:] == [
        ("GNN", 2),
        ("linear", 2),
    ]
    assert "learning.pdf" in hetbp("plot out GNN=all")

    for arguments, message in {
        "--seeds 1 --set batch=3 --out all": "batch was 2",
        "--out all": "trained with --seeds",
        "--seeds 0,1 --out one": "trained without --seeds",
        "--seeds 0,1 --seed 1": "seed or seeds",
        "--seeds 1,1": "appears twice",
    }.items():
        with pytest.raises(SystemExit, match=message):
            hetbp(f"{command} {arguments}")
    with pytest.raises(SystemExit, match=r"several seeds.*seed-0"):
        hetbp("run -p mygnn:Sage@all")


def test_after_an_interruption_only_the_seeds_that_were_left_are_trained(tmp_path):
    calls, tiny = [], {"steps": 1, "batch": 2, "devices": 10, "validation_scenarios": 2}

    def interrupt_the_second(step, figures):
        calls.append(step)
        if len(calls) == 2:
            raise KeyboardInterrupt

    tiny |= {"seeds": [0, 1, 2], "workers": 1, "callback": interrupt_the_second}
    with pytest.raises(KeyboardInterrupt):
        train("gcn-lgs", tmp_path, **tiny)
    with pytest.raises(ValueError, match="stopped before the end of seed 1"):
        hetbp_train.evaluate({"mine": tmp_path})
    written = (tmp_path / "seed-0" / "log.csv").stat().st_mtime_ns
    assert train("gcn-lgs", tmp_path, **tiny) == tmp_path
    assert (tmp_path / "seed-0" / "log.csv").stat().st_mtime_ns == written
    assert (tmp_path / "seed-2" / "best.safetensors").exists()


def outputs(policy):
    """The scheduler's outputs in a busy slot."""
    graphs = []

    def record(graph):
        graphs.append(graph)
        return np.zeros(len(graph.x))

    hb.simulate(SCENARIO, hb.ModelStage(policy.scheduler.view, record).policy())
    return policy.scheduler.model(graphs[20]).reshape(len(graphs[20].x), -1)


@pytest.fixture
def first_model(monkeypatch):
    """Holds the policy that each run began with."""
    found, begin = [], loop.begin

    def noting(run, trainer):
        found.append(trainer.model().policy())
        begin(run, trainer)

    monkeypatch.setattr(loop, "begin", noting)
    return found


@pytest.mark.parametrize(
    ("before", "after"),
    [("policy-gradient", "policy-gradient"), ("policy-gradient", "es"), ("ppo", "policy-gradient")],
)
def test_fine_tuning_begins_with_the_checkpoints_function(before, after, tmp_path, first_model):
    own = {"features": "raw", "rivals": 3, "method": before}
    own |= {"tasks": []} if before == "ppo" else {"arguments": {"width": 5}}
    train(Sage, tmp_path / "a", **TINY | own)
    start = tmp_path / "a" / "last.safetensors"
    expected = outputs(hetbp_agents.load(start, Sage))
    assert np.abs(expected).max() > 1e-3

    tuning = TINY | {"start": start, "method": after, "devices": 16}
    best = train(Sage, tmp_path / "b", **tuning)
    began = outputs(first_model[-1])
    assert began[:, : expected.shape[1]] == pytest.approx(expected, abs=1e-4)
    assert not began[:, expected.shape[1] :].any()
    ended = outputs(hetbp_agents.load(best.with_name("last.safetensors"), Sage))
    assert not np.allclose(ended, began, atol=1e-4)
    name = "network.first.lin_l.weight"
    assert same({name: weights(tmp_path / "a")[name]}, weights(tmp_path / "b")) == (after == "es")

    train(Sage, tmp_path / "c", **tuning, minutes=0)
    train(Sage, tmp_path / "c", **tuning)
    assert same(weights(tmp_path / "b"), weights(tmp_path / "c"))
    with pytest.raises(ValueError, match="keeps the setting features"):
        train(Sage, tmp_path / "d", **tuning, features="local")
    with pytest.raises(ValueError, match="cannot be fine-tuned"):
        train(Sage, tmp_path / "d", **tuning | {"start": tmp_path / "a" / "linear.safetensors"})
    assert not (tmp_path / "d").exists()


def test_a_plain_state_dict_can_be_fine_tuned(tmp_path, first_model):
    torch.manual_seed(0)
    network = Sage(23)
    save_model(network, tmp_path / "own.safetensors")
    train(Sage, tmp_path / "run", **TINY, start=tmp_path / "own.safetensors")
    expected = outputs(hetbp_agents.from_module(network))
    assert outputs(first_model[0])[:, :1] == pytest.approx(expected, abs=1e-4)


def test_the_curve_has_points_between_validations_and_changes_no_weight(tmp_path, monkeypatch):
    settings = TINY | {"features": "raw", "steps": 6, "validate_every": 10}
    train(Sage, tmp_path / "with", **settings)
    points = read_log(tmp_path / "with").query("name == 'curve/delay_percent'")
    assert points["step"].tolist() == [0, 2, 4, 6] and points["value"].iloc[0] == 0
    monkeypatch.setattr(loop, "_curve_point", lambda run, trainer: {})
    train(Sage, tmp_path / "without", **settings)
    assert same(weights(tmp_path / "with"), weights(tmp_path / "without"))
