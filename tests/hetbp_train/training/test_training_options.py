"""Keywords for a module, a callback, a cluster, and the features that a ranking shows."""

import re

import numpy as np
import pytest
from distributed import LocalCluster

import hetbp_agents
import hetbp_gym as hb
from hetbp_agents.checkpoint import read_checkpoint
from hetbp_train import benchmark, train
from hetbp_train.training.presets import SETTINGS
from support import ROOT

pytestmark = [
    pytest.mark.usefixtures("hasty"),
    pytest.mark.filterwarnings("ignore:.* holds its run's linear baseline"),
]
TINY = {"devices": 12, "slots": 30, "steps": 4, "batch": 4, "validate_every": 1, "workers": 1}
TINY |= {"validation_scenarios": 2, "validation_slots": 30}
SOURCE = """
import torch
class Net(torch.nn.Sequential):
    def __init__(self, num_features, width=3):
        super().__init__(torch.nn.Linear(num_features, width), torch.nn.Linear(width, 1))
    def forward(self, data):
        return super().forward(data.x)
"""


@pytest.mark.slow
def test_a_modules_keywords_are_kept_in_its_checkpoint(hetbp, tmp_path):
    (tmp_path / "mygnn.py").write_text(SOURCE)
    command = "train mygnn:Net --features raw --steps 1 -n 8 --workers 1 --set batch=2"
    hetbp(f"{command} --set validation_scenarios=2 --arg width=5")
    weights = read_checkpoint("runs/Net/last.safetensors").model.weights
    assert weights["network.0.weight"].shape == (5, 7)
    assert "delivered" in hetbp("run -p mygnn:Net@runs/Net --slots 5")
    with pytest.raises(SystemExit, match="and the keywords depth"):
        hetbp(f"{command} --arg depth=5 --out other")


@pytest.mark.slow
def test_a_callback_stops_a_run_that_then_resumes(tmp_path):
    seen = []

    def stop_at_two(step, figures):
        seen.append((step, "validation/delay_percent" in figures))
        return step == 2

    train("gcn-lgs", tmp_path, callback=stop_at_two, **TINY)
    assert read_checkpoint(tmp_path / "last.safetensors").notes["step"] == 2
    with pytest.raises(ZeroDivisionError):
        train("gcn-lgs", tmp_path, callback=lambda step, figures: 1 / 0, **TINY)
    train("gcn-lgs", tmp_path, callback=stop_at_two, **TINY)
    assert seen == [(1, True), (2, True), (4, True)]


@pytest.mark.slow
def test_a_run_on_a_cluster_survives_the_loss_of_a_worker(tmp_path):
    options = {"threads_per_worker": 1, "dashboard_address": None, "host": "127.0.0.1"}
    with LocalCluster(n_workers=2, **options) as cluster:

        def kill_one(step, figures):
            if step == 2:
                cluster.workers[0].process.process.kill()

        address = cluster.scheduler_address
        first = cluster.workers[0].pid
        train("gcn-lgs", tmp_path / "far", scheduler=address, callback=kill_one, **TINY)
        assert cluster.workers[0].pid != first
    train("gcn-lgs", tmp_path / "near", **TINY)
    far, near = (read_checkpoint(tmp_path / d / "last.safetensors") for d in ("far", "near"))
    np.testing.assert_array_equal(far.model.vector(), near.model.vector())


@pytest.mark.slow
def test_a_ranking_shows_the_features_and_ranks_the_raw_among_themselves():
    def linear(features, factor):
        return hb.ModelStage(hb.StageView(features=features), lambda g: factor * g.x[:, 0]).policy()

    own = hb.Feature("own", lambda state, rows: rows.link)
    policies = {"bad": linear("raw", -3), "plain": linear(["rate"], 0), "local": linear(["age"], 0)}
    others = linear([own], 0), hb.Policy(scheduler=len), hb.Policy(), hetbp_agents.load("formula")
    assert [each.features for each in others] == ["own", "own", "", "flows"]
    table = str(benchmark(policies, tasks="mesh", workers=1))
    assert re.search(r"^\| gnn-raw .*\| raw #1 +\|$", table, re.M)
    for name, shown in {"plain": "raw #2", "bad": "raw #3", "local": "local"}.items():
        assert re.search(rf"^\| {name} † .*\| {shown} +\|$", table, re.M)


def test_the_manual_describes_every_setting():
    page = (ROOT / "docs" / "reference" / "training.md").read_text("utf-8")
    tables = re.findall(r"^\| Setting \| Default \| Meaning \|\n((?:\|.*\n)*)", page, re.M)
    described = re.findall(r"^\| `(\w+)` \|", "".join(tables), re.M)
    assert sorted(described) == sorted(SETTINGS)
