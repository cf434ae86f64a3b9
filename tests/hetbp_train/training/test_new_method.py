"""A training method takes one file and one registration, as the manual says."""

import re

import numpy as np
import pandas as pd
import pytest

import hetbp_agents
from hetbp_agents.checkpoint import read_checkpoint
from hetbp_train import train
from hetbp_train.training.methods import METHODS, Method
from support import ROOT, Nothing

TINY = {"devices": 14, "slots": 40, "steps": 6, "batch": 2, "workers": 1, "method": "random"}
TINY |= {"validation_scenarios": 2, "validation_slots": 40}
FOR_MODULES = """

def for_module(run, baseline):
    return RandomSearch(run)
"""


@pytest.fixture(autouse=True)
def registered(tmp_path, monkeypatch):
    page = (ROOT / "docs" / "reference" / "training.md").read_text("utf-8")
    (source,) = re.findall(r"```python random_search.py\n(.*?)```", page, re.S)
    (tmp_path / "random_search.py").write_text(source + FOR_MODULES)
    monkeypatch.syspath_prepend(tmp_path)
    method = Method("random_search:RandomSearch", for_modules="random_search:for_module")
    monkeypatch.setitem(METHODS, "random", method)


@pytest.mark.slow
@pytest.mark.parametrize("agent", ["formula", Nothing])
def test_it_trains_logs_and_resumes(tmp_path, hasty, agent):
    train(agent, tmp_path / "whole", **TINY)
    train(agent, tmp_path / "parts", minutes=0, **TINY)
    train(agent, tmp_path / "parts", **TINY)
    whole, parts = (read_checkpoint(tmp_path / n / "last.safetensors") for n in ("whole", "parts"))
    np.testing.assert_equal(whole.model.weights, parts.model.weights)
    changes = pd.read_csv(tmp_path / "parts/log.csv").query("name == 'train/change'")["value"]
    assert len(changes) == 6 and changes.min() < 0
    assert all(array.any() for array in parts.model.weights.values())


@pytest.mark.slow
def test_a_module_gets_the_linear_baseline_and_the_comparison(tmp_path, hasty):
    train(Nothing, tmp_path / "run", **TINY)
    assert "module compared with the linear baseline" in (tmp_path / "run/report.txt").read_text()
    assert hetbp_agents.load(tmp_path / "run/linear.safetensors").scheduler.rule.any()


def test_an_option_that_it_does_not_declare_is_refused(tmp_path):
    with pytest.raises(ValueError, match="tasks goes with the method es"):
        train("formula", tmp_path / "run", tasks="mixed", **TINY)
