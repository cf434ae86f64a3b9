import re
import runpy
import sys

import pytest

from support import ROOT

pytestmark = pytest.mark.slow

FOLDER = ROOT / "examples"
EXAMPLES = sorted(set(FOLDER.glob("*.py")) - {FOLDER / "own_gnn.py"})  # that one is trained
SHORTENED = {"own_loop": "2 1 mesh", "optuna_search": "1 1 6"}
SHORTENED["ppo_gnn"] = "--minutes 0 --networks 2"


@pytest.mark.parametrize("script", EXAMPLES, ids=lambda path: path.stem)
def test_an_example_runs_and_reports(script, tmp_path, monkeypatch, capfd, hasty):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(FOLDER)
    monkeypatch.setattr(sys, "argv", [script.name, *SHORTENED.get(script.stem, "").split()])
    runpy.run_path(str(script), run_name="__main__")
    printed = capfd.readouterr().out
    assert "delay" in printed or "goodput" in printed
    assert "nan" not in printed


@pytest.mark.filterwarnings("ignore:PettingZoo in TorchRL is tested")
@pytest.mark.parametrize("name", ["supersuit_sb3", "torchrl_mappo", "benchmarl_task"])
def test_a_multi_agent_example_trains_and_is_judged(name, tmp_path, monkeypatch, capsys):
    pytest.importorskip(name.split("_")[0])
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(FOLDER / "multi_agent")
    monkeypatch.setattr(sys, "argv", [name, "--minutes=0", "--devices=7", "--topologies=1"])
    runpy.run_path(str(FOLDER / "multi_agent" / f"{name}.py"), run_name="__main__")
    assert re.search(rf"\| {name.split('_')[0]}\S+ +\| local ", capsys.readouterr().out)
