"""FILE:NAME runs the file at that path, in this process and on workers."""

import importlib.util
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from distributed import LocalCluster

import hetbp_gym as hb
from hetbp_train import benchmark, evaluate, train

pytestmark = pytest.mark.slow

FEW = {"devices": 8, "topologies": 2, "flow_sets": 1, "slots": 20}
TINY = {"devices": 10, "slots": 20, "steps": 1, "batch": 2}
TINY |= {"validation_scenarios": 2, "validation_slots": 20}
POLICY = """
import hetbp_gym as hb, threading
{}
LOCK = threading.Lock()  # which cannot be pickled
def schedule(state):
    {}
    with LOCK:
        return state.lgs(state.weight)[:most]
mine = hb.Policy(scheduler=schedule)
def limit(result):
    {}
    with LOCK:
        return most
"""
WAYS = {
    "in the file": POLICY.format("most = MOST", "", ""),
    "in a helper": POLICY.format("from helper import most", "", ""),
    "imported late": POLICY.format("", *["from helper import most"] * 2),
    "in a package without __init__": POLICY.format("from lib.far import most", "", ""),
    "first on the path": POLICY.format(
        "import os, sys\nsys.path.insert(0, os.path.dirname(__file__) + '/lib')\n"
        "from twice import most",
        *["", ""],
    ),
    "on the path": POLICY.format(
        "import os, sys\nsys.path.append(os.path.dirname(__file__) + '/lib')\nfrom far import most",
        *["", ""],
    ),
}
GNN = """
import torch
from torch_geometric.nn import MessagePassing
class Conv(MessagePassing):
    def forward(self, x, edge_index):
        return self.propagate(edge_index, x=x)
class Net(torch.nn.Module):
    def __init__(self, num_features):
        super().__init__()
        self.conv, self.out = Conv(aggr="mean"), torch.nn.Linear(num_features, 1)
    def forward(self, data):
        return self.out(self.conv(data.x, data.edge_index))
"""


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(path, text):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(text)


def two_versions(way):
    """The first sends nothing, and the second is the reference."""
    for folder, most in (("v1", "0"), ("v2", "999")):
        write(f"{folder}/pol.py", WAYS[way].replace("MOST", most))
        for helper in ("helper.py", "lib/far.py", "lib/twice.py"):
            write(f"{folder}/{helper}", f"most = {most}")
        write(f"{folder}/twice.py", "most = 1")
    for decoy in ("helper.py", "lib/far.py"):
        write(decoy, "most = 1")


@pytest.mark.parametrize("way", WAYS)
def test_two_files_of_one_name_are_two_policies_and_two_metrics(way, processes, monkeypatch):
    two_versions(way)
    monkeypatch.syspath_prepend(Path.cwd())
    modules, path = set(sys.modules), sys.path[:]
    metrics = ["one=v1/pol:limit", "two=v2/pol:limit"]
    runs = evaluate(["v1/pol:mine", "v2/pol.py:mine"], metrics=metrics, **FEW, **processes).runs
    goodput = runs.groupby("policy")["goodput"].sum()
    assert 0 == goodput["v1/pol:mine"] < goodput["v2/pol.py:mine"] == goodput["reference"]
    assert ({*runs["one"]}, {*runs["two"]}) == ({0}, {999})
    assert not {"pol", "helper", "far"} & (set(sys.modules) - modules)
    assert not [entry for entry in sys.path if entry not in path and str(Path.cwd()) in entry]


def test_the_benchmark_and_the_other_commands_tell_them_apart(hetbp):
    for folder, name in (("v1", "siloed"), ("v2", "joint")):
        write(f"{folder}/pol.py", f"import hetbp_gym\nmine = hetbp_gym.get_policy({name!r})")
    runs = benchmark(["v1/pol:mine", "v2/pol:mine"], tasks="mesh", workers=1).runs
    delay = runs.groupby("policy")["delay"].mean()
    for folder, name in (("v1", "siloed"), ("v2", "joint")):
        assert delay[f"{folder}/pol:mine"] == pytest.approx(delay[name], rel=1e-5)
        own, named = (hetbp(f"run -n 8 --json -p {each}") for each in (f"{folder}/pol:mine", name))
        assert own == named


@pytest.mark.parametrize(
    "file",
    [
        "sched",
        "test",
        "numpy",
        "hetbp_mine",
        "my-policy",
        "pol.v2",
        "me@lab/pol",
        "lr=0.1/pol",
        "a:b/pol",
    ],
)
def test_any_file_name_gives_the_users_file(file, processes):
    write(f"{file}.py", WAYS["in the file"].replace("MOST", "0"))
    library = sys.modules.get(file)
    runs = evaluate({"mine": f"{file}:mine"}, metrics=f"{file}:limit", **FEW, **processes).runs
    assert (
        runs.query("policy == 'mine'")["goodput"].tolist() == runs["limit"].tolist()[:2] == [0, 0]
    )
    assert sys.modules.get(file) is library


def test_two_threads_keep_their_folders_apart():
    two_versions("imported late")

    def goodput(folder):
        runs = evaluate({"mine": f"{folder}/pol:mine"}, **FEW, workers=1).runs
        return runs.query("policy == 'mine'")["goodput"].sum()

    found = list(ThreadPoolExecutor(2).map(goodput, ["v1", "v2"] * 3))
    assert found == [0, goodput("v2")] * 3 and found[1] > 0


def test_a_cluster_of_threads_in_this_process_trains_a_named_model(hasty):
    write("a/gnn.py", GNN)
    write("b/gnn.py", "def loss(result): return result.delay")
    settings = {"processes": False, "protocol": "tcp", "n_workers": 1, "threads_per_worker": 2}
    with LocalCluster(host="127.0.0.1", dashboard_address="127.0.0.1:0", **settings) as cluster:
        address = cluster.scheduler_address
        assert train("a/gnn:Net", "run", objective="b/gnn:loss", scheduler=address, **TINY).exists()


def test_a_callback_evaluates_the_checkpoint_as_it_is_then(hasty):
    write("gnn.py", GNN)
    pairs = []

    def callback(step, figures):
        copy = shutil.copy("run/last.safetensors", f"{step}.safetensors")
        policies = {"last": "gnn:Net@run/last.safetensors", "copy": f"gnn:Net@{copy}"}
        delays = evaluate(policies, workers=1, **FEW | {"devices": 20}).runs.groupby("policy")[
            "delay"
        ]
        pairs.append(tuple(delays.sum()[["last", "copy"]]))

    train("gnn:Net", "run", callback=callback, validate_every=1, workers=1, **TINY | {"steps": 3})
    assert all(last == copy for last, copy in pairs) and len(set(pairs)) > 1


def test_a_missing_file_is_not_taken_from_another_folder():
    two_versions("in the file")
    with pytest.raises(ValueError, match=r"there is no file v3.pol\.py"):
        evaluate(["v1/pol:mine", "v3/pol:mine"], **FEW, workers=1)


def test_a_helper_that_a_library_hides_is_named():
    write("pol.py", "import statistics, hetbp_gym\nmine = hetbp_gym.Policy()")
    write("statistics.py", "")
    with pytest.warns(UserWarning, match="imports statistics, and gets the library"):
        evaluate("pol:mine", **FEW, workers=1)


@pytest.mark.parametrize("file", ["me@lab/gnn", "sched"])
def test_a_model_in_a_file_trains_and_runs_everywhere(file, processes, hasty):
    write(f"{file}.py", GNN)
    write("goals/gnn.py", "def loss(result): return result.delay")
    best = train(f"{file}:Net", "a@b/run", objective="goals/gnn:loss", **TINY, **processes)
    policies = {"mine": f"{file}:Net@{best}"}
    here, there = (evaluate(policies, **FEW, **how).runs for how in ({"workers": 1}, processes))
    assert here.equals(there)


def test_a_module_that_was_loaded_from_its_path_reaches_the_workers(processes, monkeypatch):
    write("elsewhere/file.py", "def schedule(state): return state.lgs(state.weight)[:0]")
    spec = importlib.util.spec_from_file_location("made_up", "elsewhere/file.py")
    monkeypatch.setitem(sys.modules, "made_up", module := importlib.util.module_from_spec(spec))
    spec.loader.exec_module(module)
    runs = evaluate({"mine": hb.Policy(scheduler=module.schedule)}, **FEW, **processes).runs
    assert runs.query("policy == 'mine'")["goodput"].tolist() == [0, 0]


def test_a_convolution_in_a_script_or_a_notebook_runs_on_workers():
    program = f"""{GNN}
import hetbp_agents, hetbp_train
policies = {{"mine": hetbp_agents.from_module(Net)}}
one, two = (hetbp_train.evaluate(policies, workers=n, **{FEW}).runs for n in (1, 2))
assert one.equals(two)
hetbp_train.train(Net, "run", workers=2, minutes=0, final_devices=8, final_slots=9, **{TINY})
"""
    ended = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert ended.returncode == 0, ended.stderr


def test_what_cannot_be_sent_to_a_worker_is_named():
    handle = (each for each in ())
    policy = hb.Policy(scheduler=lambda state: state.lgs(state.weight * bool(handle)))
    with pytest.raises(ValueError, match=r"cannot be sent to a worker.*generator"):
        evaluate({"mine": policy}, **FEW, workers=2)
