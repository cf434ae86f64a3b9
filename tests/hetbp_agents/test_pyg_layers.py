"""PyG's common layers: one result alone and in a batch, seeded lazy weights, and saved weights."""

from functools import partial

import numpy as np
import pytest
import torch
import torch_geometric.nn as gnn
from safetensors.torch import save_file
from torch import nn

import hetbp_agents
import hetbp_gym as hb
from hetbp_agents import from_module
from hetbp_agents.adapter import ModuleModel
from hetbp_agents.adapting import adapt
from hetbp_agents.checkpoint import Checkpoint, write_checkpoint
from hetbp_train import train

SCENARIOS = [hb.random_scenario(size, "bursty", size, slots=10) for size in (9, 14, 12)]
WIDTH, EDGES = 8, len(hb.EDGE_FEATURES)
GRAPH, WITH_EDGES, BATCH = ("edge_index",), ("edge_index", "edge_attr"), ("batch",)


class Net(nn.Module):
    """One layer between two linear maps. It notes the most episodes that it has seen in a call."""

    FEATURES, CONTROL = "raw", "scheduler"

    def __init__(self, num_features, make, fields=()):
        super().__init__()
        self.first, self.layer = nn.Linear(num_features, WIDTH), make()
        self.out, self.fields = nn.Linear(WIDTH, 1), fields
        self.episodes = 0

    def forward(self, data):
        self.episodes = data.num_graphs
        hidden = self.layer(self.first(data.x), *(data[name] for name in self.fields))
        return 5 * self.out(hidden.tanh())


class Function(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.forward = function


def of(function):
    return partial(Function, function)


def square(kind, *arguments, size=WIDTH, **options):
    return partial(kind, size, WIDTH, *arguments, **options)


def attention():
    return gnn.GPSConv(WIDTH, gnn.SAGEConv(WIDTH, WIDTH))


SEPARATE = {
    **{
        kind.__name__: (square(kind), GRAPH)
        for kind in (
            *(gnn.GCNConv, gnn.SAGEConv, gnn.GraphConv, gnn.GATConv, gnn.GATv2Conv, gnn.TAGConv),
            *(gnn.TransformerConv, gnn.SGConv, gnn.ARMAConv, gnn.ResGatedGraphConv, gnn.GENConv),
        )
    },
    "GINConv": (lambda: gnn.GINConv(nn.Linear(WIDTH, WIDTH)), GRAPH),
    "GINEConv": (lambda: gnn.GINEConv(nn.Linear(WIDTH, WIDTH), edge_dim=EDGES), WITH_EDGES),
    "EdgeConv": (lambda: gnn.EdgeConv(nn.Linear(2 * WIDTH, WIDTH)), GRAPH),
    "APPNP": (partial(gnn.APPNP, 2, 0.1, dropout=0.5), GRAPH),
    "GatedGraphConv": (partial(gnn.GatedGraphConv, WIDTH, 2), GRAPH),
    "GPSConv with batch": (attention, GRAPH + BATCH),
    "BatchNorm": (partial(gnn.BatchNorm, WIDTH), ()),
    "LayerNorm by node": (partial(gnn.LayerNorm, WIDTH, mode="node"), ()),
    "Dropout": (nn.Dropout, ()),
}
NORMS = {
    "LayerNorm": partial(gnn.LayerNorm, WIDTH),
    "InstanceNorm": partial(gnn.InstanceNorm, WIDTH),
    "GraphNorm": partial(gnn.GraphNorm, WIDTH),
    "GraphSizeNorm": gnn.GraphSizeNorm,
    "PairNorm": gnn.PairNorm,
    "MeanSubtractionNorm": gnn.MeanSubtractionNorm,
}
SEPARATE |= {f"{name} with batch": (make, BATCH) for name, make in NORMS.items()}
MIXING = {name: (make, ()) for name, make in NORMS.items()} | {
    "BatchNorm without statistics": (partial(gnn.BatchNorm, WIDTH, track_running_stats=False), ()),
    "GPSConv": (attention, GRAPH),
    "mean": (of(lambda x: x - x.mean(0)), ()),
    "maximum": (of(lambda x: x / x.abs().max()), ()),
    "first row": (of(lambda x: x - x[0]), ()),
    "attention": (of(lambda x: (x @ x.T).softmax(1) @ x), ()),
    "functional dropout": (of(nn.functional.dropout), ()),
}
LAZY = {
    **{
        kind.__name__: (square(kind, size=-1), GRAPH)
        for kind in (gnn.GCNConv, gnn.SAGEConv, gnn.GATConv, gnn.TransformerConv)
    },
    "GMMConv": (square(gnn.GMMConv, EDGES, 2, size=-1), WITH_EDGES),
    "Linear": (square(gnn.Linear, size=-1), ()),
    "LazyLinear": (partial(nn.LazyLinear, WIDTH), ()),
    "LazyBatchNorm1d": (nn.LazyBatchNorm1d, ()),
    "after dropout": (
        lambda: nn.Sequential(Function(nn.functional.dropout), nn.LazyLinear(WIDTH)),
        (),
    ),
}


class Converted(nn.Module):
    """A lazy homogeneous GNN, made heterogeneous by `to_hetero`."""

    FEATURES, CONTROL, HETERO = "raw", "scheduler", True

    class Plain(nn.Module):
        def __init__(self):
            super().__init__()
            self.conv = gnn.SAGEConv((-1, -1), 1)

        def forward(self, x, edge_index):
            return self.conv(x, edge_index)

    def __init__(self, num_features):
        super().__init__()
        edges = [("subnode", "sends", "row"), ("row", "sends_from", "subnode")]
        self.gnn = gnn.to_hetero(self.Plain(), (["row", "subnode"], edges))

    def forward(self, data):
        return self.gnn(data.x_dict, data.edge_index_dict)["row"]


def net(make, fields=()):
    module = partial(Net, make=make, fields=fields)
    module.FEATURES, module.CONTROL = Net.FEATURES, Net.CONTROL
    return module


def alone(policy):
    return [hb.simulate(scenario, policy) for scenario in SCENARIOS]


@pytest.mark.parametrize(
    ("layer", "episodes"),
    [pytest.param(each, 3, id=name) for name, each in SEPARATE.items()]
    + [pytest.param(each, 1, id=name) for name, each in MIXING.items()],
)
def test_a_layer_gives_the_same_alone_and_in_a_batch(layer, episodes):
    policy = from_module(net(*layer))
    together = hb.simulate_many(SCENARIOS, policy)
    assert policy.scheduler.model.network.episodes == episodes
    assert together == alone(policy) != alone("reference")


@pytest.mark.slow
@pytest.mark.parametrize(
    "module", [*(net(*layer) for layer in LAZY.values()), Converted], ids=[*LAZY, "to_hetero"]
)
def test_lazy_layers_are_seeded_and_their_weights_load(module, tmp_path):
    policy, state = from_module(module), torch.get_rng_state()
    expected = alone(policy)
    assert torch.get_rng_state().equal(state)
    torch.rand(1)
    assert hb.simulate_many(SCENARIOS[::-1], from_module(module)) == expected[::-1]

    network = policy.scheduler.model.network
    for weight in network.parameters():
        weight.data += torch.randn_like(weight)
    save_file(network.state_dict(), tmp_path / "bare.safetensors")
    loaded = hetbp_agents.load(tmp_path / "bare.safetensors", module)
    assert alone(loaded) == alone(policy) != expected

    adapter = adapt(module, policy.scheduler.view, SCENARIOS, seed=5)
    adapter.head.data.normal_()
    model = ModuleModel(adapter.shape, ModuleModel.weights_of(adapter), module)
    write_checkpoint(tmp_path / "trained.safetensors", Checkpoint(model, {}, {}))
    loaded = hetbp_agents.load(tmp_path / "trained.safetensors", module)
    assert alone(loaded) == alone(model.stage(adapter).policy())


def test_a_layer_that_is_created_in_forward_is_named():
    class Growing(nn.Module):
        def forward(self, data):
            if not hasattr(self, "layer"):
                self.layer = nn.Linear(data.num_features, 1)
            return self.layer(data.x)

    with pytest.warns(UserWarning, match="creates a submodule when it is called"):
        hb.simulate(SCENARIOS[0], from_module(Growing()))


def test_weights_that_lack_a_lazy_layer_are_refused(tmp_path):
    save_file(Net(7, nn.Identity).state_dict(), tmp_path / "bare.safetensors")
    with pytest.raises(ValueError, match=r"it lacks layer\.weight"):
        hetbp_agents.load(tmp_path / "bare.safetensors", net(*LAZY["Linear"]))


@pytest.mark.parametrize(
    "make",
    [
        square(gnn.GCNConv, cached=True),
        square(gnn.SGConv, cached=True),
        partial(gnn.APPNP, 2, 0.1, cached=True),
        square(gnn.GCN, 2, cached=True),
    ],
)
def test_a_layer_that_caches_its_graph_is_refused(make, tmp_path):
    module, view = Net(7, make, GRAPH), hb.StageView(features="raw")
    for use in (
        lambda: from_module(net(make, GRAPH)),
        lambda: hb.ModelStage(view, lambda graph: np.asarray(module(graph.to_pyg()).detach())),
        lambda: train(module, tmp_path / "run", devices=8, slots=5, workers=1),
    ):
        with pytest.raises(ValueError, match="cached=True"):
            use()
