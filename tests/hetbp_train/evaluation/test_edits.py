"""After an edit to a policy, a model or a data file, no result comes from the earlier version.

Each project below passes one number, K, to its policy by another way. The expected results come
from a policy that is simply given that number.
"""

import importlib
import json
import os
import shutil
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch

import hetbp_agents
import hetbp_gym as hb
from hetbp_train import evaluate, load_evaluation
from hetbp_train.evaluation import api
from hetbp_train.folders import FolderTakenError
from support import DATA

pytestmark = pytest.mark.slow

FEW = {"devices": 10, "topologies": 2, "flow_sets": 1, "slots": 30}
CASES = [hb.random_scenario(10, seed=1000 * t, topology_seed=t, slots=30) for t in range(2)]
BEFORE, AFTER = 0, 3  # of the same length, so that cached bytecode cannot tell them apart

STAGE = """
import hetbp_gym as hb
def schedule(state):
    return state.lgs(state.weight * (1.0 + state.rate) ** -({}))
mine = hb.Policy(scheduler=schedule)
"""
MODEL = """
import hetbp_agents, torch
class Net({}):
    def __init__(self, num_features):
        super().__init__()
        {}
    def forward(self, data):
        return -data.x[:, 0] * {}
mine = hetbp_agents.from_module(Net, features="raw")
"""
MODULE = "torch.nn.Module"


def stage(preamble, value):
    return preamble + STAGE.format(value)


def model(preamble, value, base=MODULE, init="pass"):
    return preamble + MODEL.format(base, init, value)


def beside(source, **files):
    return {"pol.py": source} | {name.replace("_", "."): text for name, text in files.items()}


POLICIES = {
    "a function's body": stage("", "K"),
    "a constant": stage("POWER = K", "POWER"),
    "a helper function": stage("def power(): return K", "power()"),
    "a default argument": stage("def power(*, k=K): return k", "power()"),
    "a closure": stage("power = (lambda k: lambda: k)(K)", "power()"),
    "a set": stage("POWERS = {K}", "max(POWERS)"),
    "a DataFrame": stage("import pandas\nTABLE = pandas.DataFrame({'k': [K]})", "TABLE.k[0]"),
    "a deque": stage("import collections\nPOWERS = collections.deque([K])", "POWERS[0]"),
    "a class attribute": stage("class Options: power = K", "Options().power"),
    "a base class": stage("class A:\n def k(self): return K\nclass B(A): pass", "B().k()"),
    "a property": stage("class A:\n k = property(lambda self: K)", "A().k"),
    "slots": stage("class A: __slots__ = ['k']\na = A()\na.k = K", "a.k"),
    "an enumeration": stage("import enum\nPower = enum.Enum('Power', {'k': K})", "Power.k.value"),
    "a cached function": stage("import functools\n@functools.cache\ndef k(): return K", "k()"),
    "a helper module": beside(stage("import helper", "helper.k"), helper_py="k = K"),
    "a late import": beside(
        stage("def k():\n import late\n return late.k", "k()"), late_py="k = K"
    ),
    "a package": {"pol.py": stage("from own.deep import k", "k"), "own/deep.py": "k = K"},
    "a folder on the path": {
        "pol.py": stage("import sys\nsys.path.append('lib')\nimport far", "far.k"),
        "lib/far.py": "k = K",
    },
    "a JSON file read on import": beside(
        stage("import json, pathlib\nk = json.loads(pathlib.Path('k.json').read_text())", "k"),
        k_json="K",
    ),
    "a text file read in each slot": beside(
        stage("import numpy", "numpy.loadtxt('k.txt')"), k_txt="K"
    ),
}
MODELS = {
    "forward": model("", "K"),
    "a constant that forward reads": model("SCALE = K", "SCALE"),
    "a helper of forward": model("def scale(): return K", "scale()"),
    "a model's base class": model(
        f"import torch\nclass Base({MODULE}):\n def k(self): return K", "self.k()", "Base"
    ),
    "a list in a model": model("", "self.scales[0]", init="self.scales = [K]"),
    "a tensor that is no buffer": model("", "self.k", init="self.k = torch.tensor(K)"),
    "a weight": model("", "self.k", init="self.k = torch.nn.Parameter(torch.tensor(K.0))"),
    "a model's data file": beside(
        model("import numpy", "self.k", init="self.k = float(numpy.loadtxt('k.csv'))"), k_csv="K"
    ),
}


def write(project, number):
    for name, text in (project if isinstance(project, dict) else {"pol.py": project}).items():
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text(text.replace("K", str(number)))


def expected(kind, k):
    class Net(torch.nn.Module):
        def forward(self, data):
            return -data.x[:, 0] * k

    policy = hb.Policy(scheduler=lambda state: state.lgs(state.weight * (1.0 + state.rate) ** -k))
    policy = hetbp_agents.from_module(Net(), features="raw") if kind in MODELS else policy
    return [hb.simulate(case, policy).delay for case in CASES]


def delays(evaluation, label="mine"):
    return evaluation.runs.query("policy == @label")["delay"].tolist()


@pytest.fixture(autouse=True)
def project_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(api, "write_reports", lambda *_: None)  # plots would take most of the time


@pytest.fixture
def imported(tmp_path, monkeypatch):
    """Imports pol.py as a user would, and forgets it afterwards."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    yield lambda: importlib.import_module("pol")
    sys.modules.pop("pol", None)


@pytest.mark.parametrize("kind", POLICIES | MODELS)
def test_an_edit_is_refused_in_the_old_folder_and_runs_in_a_new_one(kind, processes):
    def run(out):
        return evaluate({"mine": "pol:mine"}, out, **FEW, **processes)

    project = (POLICIES | MODELS)[kind]
    write(project, BEFORE)
    assert delays(run("old")) == expected(kind, BEFORE)
    journal = Path("old/runs.jsonl").read_bytes()
    assert delays(run("old")) == expected(kind, BEFORE) != expected(kind, AFTER)
    write(project, AFTER)
    with pytest.raises(FolderTakenError, match=r"weights of mine have changed: on .* is now"):
        run("old")
    assert Path("old/runs.jsonl").read_bytes() == journal
    assert delays(run("new")) == expected(kind, AFTER)


def test_a_reloaded_module_reaches_workers_that_have_its_old_version(imported, processes):
    for number in (BEFORE, AFTER):
        write(stage("", "K") + "#" * number, number)
        policy = importlib.reload(imported()).mine
        assert delays(evaluate({"mine": policy}, **FEW, **processes)) == expected("", number)


def test_a_variable_that_only_this_process_has_changed_is_refused(imported, processes):
    write(POLICIES["a constant"], BEFORE)
    module = imported()
    module.POWER = AFTER
    if processes.get("workers") == 1:
        assert delays(evaluate({"mine": module.mine}, **FEW, **processes)) == expected("", AFTER)
    else:
        with pytest.raises(ValueError, match=r"a worker does not run the same code.*an argument"):
            evaluate({"mine": module.mine}, "out", **FEW, **processes)
        assert not Path("out/runs.jsonl").read_text()


def test_text_names_the_file_even_if_an_older_version_is_imported(imported):
    write(POLICIES["a constant"], BEFORE)
    module = imported()
    write(POLICIES["a constant"], AFTER)
    policies = {"mine": "pol:mine", "object": module.mine}
    with pytest.warns(UserWarning, match=r"pol\.POWER is 0 in the module that you imported"):
        found = evaluate(policies, **FEW, workers=1)
    assert (delays(found), delays(found, "object")) == (expected("", AFTER), expected("", BEFORE))
    assert sys.modules["pol"] is module


def test_text_shares_the_users_import_of_an_unedited_file(imported):
    write(POLICIES["a constant"], BEFORE)
    os.utime("pol.py", (0, 0))
    imported().POWER = AFTER
    assert delays(evaluate({"mine": "pol:mine"}, **FEW, workers=1)) == expected("", AFTER)


def test_a_metric_that_never_repeats_does_not_hide_an_edit(processes):
    def run():
        evaluate(
            "pol:mine", "out", metrics={"time": lambda _: time.process_time()}, **FEW, **processes
        )

    project = POLICIES["a text file read in each slot"]
    write(project, BEFORE)
    run()
    with pytest.warns(UserWarning, match="the values of the metric time do not repeat"):
        run()
    write(project, AFTER)
    with (
        warnings.catch_warnings(action="ignore"),
        pytest.raises(FolderTakenError, match="pol:mine"),
    ):
        run()


def test_an_edit_that_matters_in_one_scenario_of_many_is_found(tmp_path, monkeypatch):
    many = FEW | {"topologies": 20, "workers": 1}
    source = stage("", "K * (state.scenario.seed == 2000)")
    write(source, BEFORE)
    evaluate(f"{tmp_path}/pol:mine", "out", **many)
    write(source, AFTER)
    monkeypatch.chdir("out")  # the working folder has no part in it
    with pytest.raises(FolderTakenError, match="seed=2000"):
        evaluate(f"{tmp_path}/pol:mine", ".", **many)


def test_a_data_file_that_matters_in_one_group_of_scenarios_is_found():
    many = FEW | {"devices": range(6, 22), "workers": 1}
    source = stage("import numpy", "numpy.loadtxt('k.txt') * (state.scenario.num_devices == 11)")
    write(beside(source, k_txt="K"), BEFORE)
    evaluate("pol:mine", "out", **many)
    write(beside(source, k_txt="K"), AFTER)
    with pytest.raises(FolderTakenError, match="num_devices=11"):
        evaluate("pol:mine", "out", **many)


def test_only_a_few_runs_are_repeated_unless_a_file_has_changed():
    def episodes():
        Path("calls").write_text("")
        evaluate("pol:mine", "out", **FEW | {"topologies": 20, "slots": 1, "workers": 1})
        return len(Path("calls").read_text())

    source = stage("def k():\n with open('calls', 'a') as file: return file.write('.')", "k()")
    write(source, BEFORE)
    assert [episodes(), episodes()] == [20, 6]
    write(source + "# a comment", BEFORE)
    assert [episodes(), episodes()] == [20, 6]
    assert len(load_evaluation("out").runs) == 40


@pytest.mark.parametrize("kind", ["metric", "channel", "checkpoint", "rule", "name"])
def test_other_inputs_of_an_evaluation_are_checked(kind):
    def run(number):
        shutil.copy(
            hetbp_agents.checkpoint.path_of("formula" if number else "gcn-lgs"), "a.safetensors"
        )
        policy, settings = {
            "metric": ("siloed", {"metrics": {"own": lambda result: number}}),
            "channel": (
                "siloed",
                {"channel": lambda air: np.full(air.network.num_links, 1 + number)},
            ),
            "checkpoint": ("a.safetensors", {}),
            "rule": (hb.Policy(backlog=hb.Rule("expq", growth=1 + number / 10)), {}),
            "name": ("joint" if number else "siloed", {}),
        }[kind]
        evaluate({"mine": policy}, "out", workers=1, **FEW, **settings)

    run(BEFORE)
    run(BEFORE)
    with pytest.raises(FolderTakenError, match="changed"):
        run(AFTER)


def test_a_random_policy_resumes_with_a_warning_unless_its_file_has_changed(processes):
    source = stage(
        "import numpy", "K + 9 * numpy.random.default_rng().normal(size=len(state.rate))"
    )
    write(source, BEFORE)
    first = evaluate("pol:mine", "out", **FEW, **processes)
    with pytest.warns(UserWarning, match="do not repeat"):
        assert evaluate("pol:mine", "out", **FEW, **processes).runs.equals(first.runs)
    write(source, AFTER)
    with pytest.raises(FolderTakenError):
        evaluate("pol:mine", "out", **FEW, **processes)


def test_a_released_folder_resumes_unless_its_code_has_changed(processes):
    """Commit 292a75d wrote that folder from these very files, and its last run was then removed."""
    shutil.copytree(DATA / "formats/own-evaluation-1", "out")
    metrics = "def lost(result): return result.injected - result.delivered + K\n"
    project = beside(POLICIES["a constant"], goal_py=metrics)

    def run():
        policies = {"mine": "pol:mine", "gcn-lgs": "gcn-lgs"}
        return evaluate(policies, "out", metrics=["goal:lost"], **FEW, **processes)

    stored = Path("out/runs.jsonl").read_text()
    write(project, BEFORE)
    with pytest.raises(FolderTakenError, match="changed"):
        run()
    write(project, AFTER)
    with warnings.catch_warnings(action="error", category=UserWarning):
        assert delays(run()) == expected("", AFTER)
    lines = Path("out/runs.jsonl").read_text().removeprefix(stored).splitlines()
    assert [json.loads(line)["policy"] for line in lines] == ["gcn-lgs"]
