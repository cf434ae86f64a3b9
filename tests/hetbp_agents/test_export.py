"""Exported models against their originals, and the models that must be refused."""

import copy
import json
import runpy
import subprocess
import sys
from dataclasses import replace
from functools import partial

import numpy as np
import onnx
import pytest
import torch
import torch_geometric.nn as gnn
from safetensors.torch import save_file
from torch import nn

import hetbp_agents
import hetbp_gym as hb
from hetbp_agents import export, from_module, load
from hetbp_agents.adapter import ModuleModel, sample_graphs
from hetbp_agents.adapting import adapt
from hetbp_agents.checkpoint import Checkpoint, write_checkpoint
from hetbp_agents.exporting.api import OLDEST_TORCH
from hetbp_agents.parts import Stack
from hetbp_agents.traits import radio_for
from hetbp_train import load_evaluation
from support import DATA, ROOT

pytestmark = [
    pytest.mark.skipif(torch.__version__ < OLDEST_TORCH, reason="this PyTorch cannot export"),
    pytest.mark.filterwarnings("error::UserWarning:hetbp_agents"),
]
slow = pytest.mark.slow

EXAMPLES = runpy.run_path(str(ROOT / "examples" / "own_gnn.py"))
Sage, Gat, Edges, Hetero = (EXAMPLES[name] for name in ("Sage", "Gat", "Edges", "Hetero"))
WIDTH, EDGES = 8, len(hb.EDGE_FEATURES)


def wrapped(module, view):
    """The module in its wrapper, with a head in which every column counts."""
    scenario = hb.random_scenario(15, slots=20, radio=radio_for([view.control]))
    adapter = adapt(module, view, [scenario])
    weights = ModuleModel.weights_of(adapter)
    weights["head"] = np.random.default_rng(0).normal(0, 0.3, adapter.head.shape).astype("float32")
    return ModuleModel(adapter.shape, weights, module, features=view.features)


def assert_same_outputs(original, exported, radio=None):
    """Compare two stages on other networks than the export saw: one alone, and a batch."""
    radio = radio or radio_for([original.control])
    for sizes in ([8], [45, 17, 9]):
        scenarios = [hb.random_scenario(n, "bursty", 100 + n, slots=20, radio=radio) for n in sizes]
        largest = 0
        for graph in sample_graphs(original.view, scenarios):
            found = exported.model(graph)
            expected = original.model(graph).reshape(found.shape)
            np.testing.assert_allclose(found, expected, rtol=0, atol=1e-4)
            largest = max(largest, np.ptp(expected))
        assert largest > 0.01
    assert exported.knows == original.knows
    for name in ("names", "rivals", "per_device", "hetero", "interferers"):
        assert getattr(exported.view, name) == getattr(original.view, name)


WITHOUT_TORCH = """
import sys
sys.path.insert(0, "blocked")
import numpy as np, hetbp_agents, hetbp_gym as hb
for name in ("Sage", "Gat", "Edges"):
    stage = hetbp_agents.load(f"{name}.onnx").scheduler
    for devices in (12, 80):
        outputs = []
        def record(state):
            outputs.append(stage.outputs(state))
            return state.lgs(state.weight)
        scenario = hb.random_scenario(devices, seed=1, slots=15, radio=hb.LinkBudget())
        hb.simulate(scenario, hb.Policy(scheduler=record))
        np.save(f"{name}-{devices}.npy", np.vstack(outputs))
from hetbp_train.cli import main
options = "--devices 10 --slots 20 --topologies 2 --workers 2 --out compared"
sys.argv = ["hetbp", "evaluate", "Sage.onnx", *options.split()]
main()
"""


@slow
def test_the_examples_give_their_outputs_on_two_sizes_and_on_workers_without_torch(tmp_path):
    stages = {}
    for module in (Sage, Gat, Edges):
        model = wrapped(module, hb.StageView("scheduler"))
        write_checkpoint(tmp_path / "best.safetensors", Checkpoint(model, {}, {}))
        export(tmp_path, tmp_path / f"{module.__name__}.onnx", module)
        stages[module.__name__] = model.stage()
    (tmp_path / "blocked").mkdir()  # the workers inherit this folder's place on the path
    for name in ("torch", "torch_geometric"):
        (tmp_path / "blocked" / f"{name}.py").write_text("raise SystemExit('imported torch')")
    run = subprocess.run(
        [sys.executable, "-c", WITHOUT_TORCH], cwd=tmp_path, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr

    for name, stage in stages.items():
        for devices in (12, 80):
            outputs = []

            def record(state, stage=stage, outputs=outputs):
                outputs.append(stage.outputs(state))
                return state.lgs(state.weight)

            scenario = hb.random_scenario(devices, seed=1, slots=15, radio=hb.LinkBudget())
            hb.simulate(scenario, hb.Policy(scheduler=record))
            found = np.load(tmp_path / f"{name}-{devices}.npy")
            np.testing.assert_allclose(found, np.vstack(outputs), rtol=0, atol=1e-4)
            assert found.std() > 0.1
    runs = load_evaluation(tmp_path / "compared").runs
    assert set(runs["knows"][runs["policy"] == "Sage.onnx"]) == {"local"}


class OfRadios(nn.Module):
    HETERO = True

    def __init__(self, num_features):
        super().__init__()
        self.to_devices = gnn.SAGEConv((3, 1), WIDTH)
        self.out = nn.Linear(num_features + WIDTH, 1)

    def forward(self, data):
        queues_on = data["queue", "is_on", "device"].edge_index
        devices = self.to_devices((data["queue"].x, data["device"].x), queues_on).tanh()
        radios = devices[data["subnode", "is_on", "device"].edge_index[1]]
        senders = radios[data["sends_from"].edge_index[1]]
        return self.out(torch.cat([data["row"].x, senders], dim=1))


VIEWS = {
    "bias": (Sage, hb.StageView("bias", "flows")),
    "modality": (Sage, hb.StageView("modality")),
    "routing": (Sage, hb.StageView("routing")),
    "joint": (Edges, hb.StageView("joint")),
    "per device": (Sage, hb.StageView("scheduler", per_device=4)),
    "power per device": (Sage, hb.StageView("power", per_device=2)),
    "heterogeneous bias": (OfRadios, hb.StageView("bias", hetero=True)),
    "no edges": (Sage, hb.StageView("scheduler", rivals=0)),
    "interferers": (Edges, hb.StageView("scheduler", "raw", rivals=0, interferers=3)),
}


@slow
@pytest.mark.parametrize("name", VIEWS)
def test_every_stage_and_view_is_exported(name, tmp_path):
    original = wrapped(*VIEWS[name]).stage()
    exported = getattr(load(export(original.policy(), tmp_path / "a.onnx")), original.control)
    assert_same_outputs(original, exported, hb.LinkBudget() if name == "interferers" else None)


@slow
def test_a_trained_model_of_the_heterogeneous_graph_is_exported(tmp_path):
    original = load("gnn-raw", Hetero)
    exported = load(export(original, tmp_path / "a.onnx"))
    assert_same_outputs(original.scheduler, exported.scheduler)
    assert exported.features == "raw"


@slow
def test_several_stages_share_one_file(tmp_path):
    parts = tuple(wrapped(Edges, hb.StageView(stage)) for stage in ("scheduler", "power"))
    original = Stack(parts).policy()
    exported = load(export(original, tmp_path / "a.onnx"))
    assert_same_outputs(original.scheduler, exported.scheduler)
    assert_same_outputs(original.power, exported.power)
    whole = onnx.load(tmp_path / "a.onnx")
    onnx.checker.check_model(whole, full_check=True)
    assert [each.name for each in whole.graph.input if each.name.startswith("power")] == [
        f"power_{name}" for name in ("x", "edge_index", "edge_attr")
    ]
    assert [each.name for each in whole.graph.output] == ["scheduler_y", "power_y"]


@slow
def test_a_linear_baseline_is_exported_by_the_command(hetbp):
    linear = DATA / "formats" / "linear-3.safetensors"
    assert hetbp(f"export {linear} --out new/a.onnx").startswith("Wrote new/a.onnx.")
    results = [hetbp(f"run -p {each} -n 12 --slots 40 --json") for each in (linear, "new/a.onnx")]
    assert json.loads(results[0])["backlog"] == json.loads(results[1])["backlog"]


class Net(nn.Module):
    """One layer between two linear maps."""

    FEATURES, CONTROL = "raw", "scheduler"

    def __init__(self, num_features, make=nn.Identity, fields=()):
        super().__init__()
        self.first, self.layer = nn.Linear(num_features, WIDTH), make()
        self.out, self.fields = nn.Linear(WIDTH, 1), fields

    def forward(self, data):
        hidden = self.layer(self.first(data.x), *(data[name] for name in self.fields))
        return 3 * self.out(hidden.tanh())


class Own(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, *inputs):
        return self.function(*inputs)


def policy_with(make, fields=(), **options):
    return from_module(lambda width: Net(width, make, fields), features="raw", **options)


def square(kind, **options):
    return partial(kind, WIDTH, WIDTH, **options)


def own(function):
    return partial(Own, function)


def summed(hidden, edge_index):
    return torch.zeros_like(hidden).index_add(0, edge_index[1], hidden[edge_index[0]])


def pooled(hidden, batch):
    return (
        hidden + (gnn.global_mean_pool(hidden, batch) - gnn.global_max_pool(hidden, batch))[batch]
    )


GRAPH, WITH_EDGES = ("edge_index",), ("edge_index", "edge_attr")
LAYERS = {
    **{
        kind.__name__: (square(kind), GRAPH)
        for kind in (gnn.GCNConv, gnn.GATConv, gnn.GraphConv, gnn.ResGatedGraphConv, gnn.GENConv)
    },
    "SAGEConv with max": (square(gnn.SAGEConv, aggr="max"), GRAPH),
    "lazy SAGEConv": (partial(gnn.SAGEConv, -1, WIDTH), GRAPH),
    "GATv2Conv with edges": (
        square(gnn.GATv2Conv, heads=2, concat=False, edge_dim=EDGES),
        WITH_EDGES,
    ),
    "TransformerConv": (square(gnn.TransformerConv, edge_dim=EDGES), WITH_EDGES),
    "GINConv": (lambda: gnn.GINConv(gnn.MLP([WIDTH] * 3, dropout=0.5)), GRAPH),
    "GINEConv": (lambda: gnn.GINEConv(nn.Linear(WIDTH, WIDTH), edge_dim=EDGES), WITH_EDGES),
    "EdgeConv": (lambda: gnn.EdgeConv(nn.Linear(2 * WIDTH, WIDTH)), GRAPH),
    "GraphNorm": (partial(gnn.GraphNorm, WIDTH), ("batch",)),
    "index_add": (own(summed), GRAPH),
    "global pooling": (own(pooled), ("batch",)),
    "the number of nodes": (own(lambda hidden: 20 * hidden / (len(hidden) + 20)), ()),
}


@slow
@pytest.mark.parametrize("name", LAYERS)
def test_common_layers_are_exported(name, tmp_path):
    original = policy_with(*LAYERS[name], knows="global")
    exported = load(export(original, tmp_path / "a.onnx"))
    hb.simulate(hb.random_scenario(5, slots=5), original)  # which gives lazy layers their weights
    assert_same_outputs(original.scheduler, exported.scheduler)
    assert "len" not in globals()


@slow
def test_a_plain_state_dict_is_exported(tmp_path):
    save_file(Net(7).state_dict(), tmp_path / "plain.safetensors")
    exported = load(export(tmp_path / "plain.safetensors", tmp_path / "a.onnx", Net))
    assert_same_outputs(load(tmp_path / "plain.safetensors", Net).scheduler, exported.scheduler)
    assert b"test_export.py" not in (tmp_path / "a.onnx").read_bytes()
    scenarios = [hb.random_scenario(size, slots=20) for size in (8, 12)]
    together = hb.simulate_many(scenarios, copy.deepcopy(exported))
    assert [each.delay for each in together] == [hb.simulate(s, exported).delay for s in scenarios]


@slow
def test_own_features_must_be_given_again_and_are_checked(tmp_path):
    layer = hb.Feature("layer", lambda state, nodes: state.graph.link_layer[nodes.link], "local")
    original = wrapped(Sage, hb.StageView("scheduler", ["offer", layer])).stage()
    path = export(original.policy(), tmp_path / "a.onnx")
    assert_same_outputs(original, load(path, features=["offer", layer]).scheduler)
    with pytest.raises(ValueError, match=r"\['layer'\], which are not built in"):
        load(path)
    with pytest.warns(UserWarning, match="feature layer has changed"):
        load(path, features=["offer", replace(layer, function=lambda state, nodes: nodes.link)])


class Remembering(nn.Module):
    def __init__(self):
        super().__init__()
        self.last = torch.zeros(WIDTH)

    def forward(self, hidden):
        self.last = 0.5 * self.last + hidden.mean(dim=0)
        return hidden + self.last


class Resetting(Remembering):
    def reset(self):
        self.last = torch.zeros(WIDTH)


def mistranslated(hidden):
    """Stands for an operation that the exporter gets wrong."""
    return hidden + 0.01 * torch.compiler.is_compiling()


REFUSED = {
    "reset": (Resetting, r"the layer 'layer' \(Resetting\) has a reset\(\)"),
    "memory": (Remembering, "Net.forward keeps a memory"),
    "random": (own(lambda h: h + torch.randn_like(h)), r"'layer' \(Own\) draws random numbers"),
    "branch": (own(lambda h: h if h.sum() > 0 else -h), r"'layer' \(Own\) uses the values"),
    "numpy": (own(lambda h: torch.tensor(np.sin(h.numpy()))), r"'layer' \(Own\) computes with Num"),
    "loop": (own(lambda h: torch.stack([*h])), r"'layer' \(Own\) depends on the number of nodes"),
    "huge graphs": (own(lambda h: h if len(h) < 10**6 else -h), r"'layer' \(Own\) depends on"),
    "operation": (
        own(lambda h: h.cummax(dim=1)[0]),
        r"'layer' \(Own\) uses the operation aten.cum",
    ),
    "scripted": (lambda: torch.jit.script(nn.Tanh()), r"'layer' .* compiled by torch\.jit"),
    "wrong": (own(mistranslated), r"'layer' \(Own\) gives other results.*differ by"),
    "one node": (own(lambda h: h if len(h) > 1 else -h), r"'layer' \(Own\) gives.*of one node"),
}


@slow
@pytest.mark.parametrize("name", REFUSED)
def test_a_model_that_cannot_be_exported_is_refused_by_its_layer(name, tmp_path):
    (make, message), out = REFUSED[name], tmp_path / "a.onnx"
    out.write_text("earlier")
    with pytest.raises(ValueError, match=f"cannot export the scheduler model: .*{message}"):
        export(policy_with(make), out)
    assert [*tmp_path.iterdir()] == [out] and out.read_text() == "earlier"


@slow
def test_it_warns_of_what_it_could_not_verify(tmp_path):
    with pytest.warns(UserWarning, match="itself fails on a graph of one node"):
        export(policy_with(own(lambda h: h / h.std(dim=0))), tmp_path / "a.onnx")
    untrained = wrapped(Net, hb.StageView("scheduler"))
    untrained.weights["head"][:] = 0
    with pytest.warns(UserWarning, match="outputs are all zero"):
        export(untrained.policy(), tmp_path / "a.onnx")


def test_what_an_onnx_file_cannot_hold_is_refused(tmp_path):
    plain = policy_with(nn.Identity)
    function = hb.ModelStage(hb.StageView(), lambda graph: graph.weight).policy()
    for model, message in [
        (hb.Policy(), "no model to export"),
        (function, "is a Python function"),
        (replace(plain, sharing=True), "would lose this policy's sharing"),
        (DATA / "formats" / "exported-1.onnx", "already been exported"),
        (Net(7), "model must be"),
        *((name, "already run without PyTorch") for name in hetbp_agents.SHIPPED),
    ]:
        with pytest.raises(ValueError, match=message):
            export(model, tmp_path / "a.onnx")
    with pytest.raises(ValueError, match=r"must end in \.onnx"):
        export(plain, tmp_path / "best.safetensors")
    with pytest.raises(ValueError, match="leave out module"):
        export(plain, tmp_path / "a.onnx", Net)
    assert not [*tmp_path.iterdir()]


def test_an_old_pytorch_is_named(tmp_path, monkeypatch):
    policy = policy_with(nn.Identity)
    monkeypatch.setattr(torch, "__version__", type(torch.__version__)("2.4.0"))
    with pytest.raises(ImportError, match=r"needs PyTorch 2\.9 or later, and this is 2\.4\.0"):
        export(policy, tmp_path / "a.onnx")
