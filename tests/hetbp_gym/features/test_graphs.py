"""A stage's graph as ordinary PyG data: edges' features, batches, the heterogeneous graph."""

import copy
import pickle
import runpy
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
import torch
from torch_geometric.data import Batch
from torch_geometric.loader import DataLoader
from torch_geometric.nn import GATv2Conv
from torch_geometric.utils import scatter

import hetbp_agents
import hetbp_gym as hb
from hetbp_agents.checkpoint import read_checkpoint, write_checkpoint
from hetbp_gym.features import stage_graph
from hetbp_gym.features.stage_specs import SPECS
from hetbp_gym.policies.running import start
from hetbp_gym.sim.data.layout import PHASES
from hetbp_train import dataset, train
from support import ROOT, make_for, zeros

pytestmark = [
    pytest.mark.usefixtures("hasty"),
    pytest.mark.filterwarnings("ignore:.* holds its run's linear baseline"),
]
Hetero = runpy.run_path(str(ROOT / "examples" / "own_gnn.py"))["Hetero"]
SCENARIOS = [hb.random_scenario(size, "bursty", size, slots=24) for size in (9, 14, 12)]
SHORT = {"devices": 12, "slots": 20, "steps": 2, "batch": 2, "workers": 1}
SHORT |= {"validation_scenarios": 2, "validation_slots": 20}


def state_of(scenario, control, slot=9):
    simulation = start(scenario, "joint" if control == "joint" else "reference")
    simulation.run_to(slot * PHASES + SPECS[control].phase)
    return hb.SlotState(simulation)


@pytest.mark.parametrize("control", SPECS)
def test_each_edge_says_how_its_rows_relate(control):
    size = 40 if control == "power" else 9  # so that scheduled links share a band
    scenarios = [hb.random_scenario(size, "bursty", seed, radio={}) for seed in (1, 2)]
    states = [state_of(scenario, control) for scenario in scenarios]
    view = hb.StageView(control, "raw")
    alone = [view(state) for state in states]
    np.testing.assert_array_equal(view(states).edge_attr, np.vstack([g.edge_attr for g in alone]))
    graph, network = alone[0], states[0].scenario.network
    layers = network.num_modalities

    def gain(one, other):
        (a, layer), (b, others) = divmod(one, layers), divmod(other, layers)
        if a == b or layer != others:
            return 0
        ends, radio = (np.array([a]), np.array([b])), network.radio
        return np.log10(
            1 + 10 ** (radio.pair_snr_db(radio.bands[layer], network.positions, *ends)[0] / 10)
        )

    assert len(graph.edge_attr) == graph.edge_index.shape[1] > 0
    for (rival, row), values in list(zip(graph.edge_index.T, graph.edge_attr, strict=True))[::7]:
        (a, b), (c, d) = theirs, own = graph.ends[:, rival], graph.ends[:, row]
        expected = {
            "shared_radio": bool({a, b} & {c, d}),
            "shared_device": bool({*theirs // layers} & {*own // layers}),
            "same_sender": a // layers == c // layers,
            "same_commodity": graph.commodity[rival] == graph.commodity[row] != -1,
            "feeds": c != d and b // layers == c // layers,
            "is_fed": c != d and d // layers == a // layers,
            "weight_ratio": np.clip(np.log(graph.weight[rival] / graph.weight[row]), -8, 8),
            "interference_heard": gain(a, d),
            "interference_caused": gain(c, b),
            "signal": gain(c, d),
            "interferer": control == "power",
        }
        np.testing.assert_allclose(values, [expected[n] for n in hb.EDGE_FEATURES], atol=1e-5)


def test_the_raw_features_of_stage_v_are_what_it_reads():
    state = state_of(SCENARIOS[1], "modality")
    view, graph = hb.StageView("modality", "raw"), state.graph
    rows = view(state)
    device, layer = np.divmod(rows.ends[0], 3)
    distance = 0.5 + state.bias[device, layer, rows.commodity] / graph.max_rate
    cap = (1 + state.virtual_rate[device, layer]) / graph.mean_rate
    assert view.names[2:] == ("distance", "virtual_rate")
    np.testing.assert_allclose(rows.x[:, 2:], np.log([distance, cap]).T, atol=2e-3)


class Edged(torch.nn.Module):
    """It reads every field that batching must get right."""

    def __init__(self, num_features):
        super().__init__()
        self.layer = GATv2Conv(num_features, 1, edge_dim=len(hb.EDGE_FEATURES))

    def forward(self, data):
        at_ends = scatter(data.weight, data.ends[0], dim_size=int(data.nearby.max()) + 1)
        zones = scatter(at_ends[data.nearby[0]], data.nearby[1])
        own = self.layer(data.x, data.edge_index, data.edge_attr)[:, 0]
        own = own - scatter(own, data.batch, reduce="mean")[data.batch]
        return own + zones[data.ends[1]].log1p() + (data.link + data.commodity) % 2


def observed(convert):
    graphs = []
    for scenario in SCENARIOS:
        env = make_for(scenario, view="graph")
        env.reset()
        graphs += [convert(env.unwrapped, env.step(zeros(env))[0]) for _ in range(2)]
    return graphs


@pytest.mark.parametrize(
    ("graphs", "module"),
    [
        (lambda: observed(lambda env, _: env.observe().to_pyg()), Edged(23)),
        (lambda: observed(lambda _, seen: hb.to_pyg(seen)), Edged(23)),
        (lambda: dataset("gcn-lgs", hb.StageView(features="raw"), SCENARIOS, slots=2), Edged(7)),
        (
            lambda: dataset(
                "gcn-lgs", hb.StageView(features="raw", hetero=True), SCENARIOS, slots=2
            ),
            Hetero(7),
        ),
    ],
)
def test_a_batch_from_a_loader_gives_each_graph_the_outputs_that_it_gets_alone(graphs, module):
    graphs = pickle.loads(pickle.dumps(graphs()))
    (batch,) = DataLoader(graphs, batch_size=len(graphs))
    assert batch.num_graphs == len(graphs) == 6
    torch.testing.assert_close(module(batch), torch.cat([module(each) for each in graphs]))


@pytest.mark.parametrize("hetero", [False, True])
@pytest.mark.parametrize("control", ["scheduler", "bias"])
def test_a_loaders_batch_has_the_fields_of_the_graph_in_an_episode(control, hetero):
    idle = SCENARIOS[0].replace(flows=[replace(f, start=20) for f in SCENARIOS[0].flows])
    states = [state_of(scenario, control) for scenario in (*SCENARIOS, idle)]
    view = hb.StageView(control, "raw", hetero=hetero)
    convert = hb.StageGraph.to_hetero if hetero else hb.StageGraph.to_pyg
    expected = convert(view(states))
    for graphs in ([view(s) for s in states], map(view(states).episode, range(4))):
        (batch,) = DataLoader([convert(graph) for graph in graphs], batch_size=4)
        assert batch.num_graphs == expected.num_graphs == 4
        torch.testing.assert_close(batch.to_dict(), expected.to_dict())
        assert all({"batch", "ptr"} <= {*store.keys()} for store in batch.node_stores)


def without_edge_attr(data):
    del data.edge_attr
    return data.edge_attr is None


@pytest.mark.parametrize(
    "use",
    [
        lambda data: {*data.keys()} == {*dict(iter(data))} >= {"edge_attr"},
        lambda data: dict(iter(data)),
        lambda data: "edge_attr" in data,
        lambda data: "edge_attr" in repr(data),
        lambda data: data.num_edge_features,
        lambda data: data.get("edge_attr"),
        lambda data: data.sort().to_dict(),
        lambda data: data.edge_subgraph(torch.arange(5)).to_dict(),
        lambda data: data.clone().to_dict(),
        lambda data: copy.deepcopy(data).to_dict(),
        lambda data: pickle.loads(pickle.dumps(data)).to_dict(),
        lambda data: next(iter(DataLoader([data, data], batch_size=2))).to_dict(),
        lambda data: data.to("meta").edge_attr.is_meta,
        without_edge_attr,
    ],
)
def test_a_postponed_edge_attr_behaves_as_a_stored_one(use):
    graph = hb.StageView()(state_of(SCENARIOS[1], "scheduler"))
    torch.testing.assert_close(use(graph.to_pyg(lazy=True)), use(graph.to_pyg()))


@pytest.mark.parametrize("view", ["graph", "padded"])
@pytest.mark.parametrize("wrapper", [hb.GraphObservation, lambda env: env])
def test_a_vector_of_environments_gives_a_batch(view, wrapper):
    def new():
        return wrapper(gym.make("HetMuNet-v0", view=view, num_devices=10))

    batch = hb.to_pyg(gym.vector.SyncVectorEnv([new] * 2).reset(seed=3)[0])
    first, second = (hb.to_pyg(new().reset(seed=seed)[0]) for seed in (3, 4))
    assert isinstance(batch, Batch) and batch.num_graphs == 2
    assert batch.x.equal(torch.cat([first.x, second.x]))
    assert batch.edge_index.equal(
        torch.cat([first.edge_index, second.edge_index + len(first.x)], 1)
    )


def test_an_observation_has_all_fields_and_a_copy_says_what_it_lacks():
    env = gym.make_vec("HetMuNet-v0", 3, scenarios=SCENARIOS, view="graph")
    seen = env.reset(seed=0)[0]
    data, expected = (
        hb.to_pyg(seen),
        hb.StageView()([state_of(s, "scheduler", 0) for s in SCENARIOS]),
    )
    for name in ("x", "edge_index", "edge_attr", "link", "commodity", "weight", "ends", "ptr"):
        np.testing.assert_array_equal(data[name], getattr(expected, name), err_msg=name)
    with pytest.warns(UserWarning, match="edge_attr is None here"):
        assert hb.to_pyg({key: np.array(each) for key, each in seen.items()}).edge_attr is None


def test_a_data_set_holds_the_teachers_outputs():
    teacher, seen = hetbp_agents.load("formula").scheduler, []
    spy = hb.Policy(scheduler=lambda state: seen.append(teacher.outputs(state)) or teacher(state))
    hb.simulate(SCENARIOS[0], spy)
    graphs = dataset(teacher.policy(), hb.StageView(features="raw"), SCENARIOS[:1], slots=24)
    for data, y in zip(graphs, seen, strict=True):
        np.testing.assert_allclose(data.y, y[:, 0].clip(-8, 8), rtol=1e-6)
    with pytest.raises(ValueError, match="no trained bias stage"):
        dataset("gcn-lgs", hb.StageView("bias"), SCENARIOS)


@pytest.mark.parametrize("control", SPECS)
def test_the_heterogeneous_graph_has_every_queue_with_packets(control):
    radio = {} if control == "power" else None
    scenarios = [hb.random_scenario(n, "bursty", n, slots=24, radio=radio) for n in (9, 14)]
    states = [state_of(scenario, control) for scenario in scenarios]
    graph = hb.StageView(control, "raw", hetero=True)(states)
    data = graph.to_hetero()
    assert data.validate() and data["device"].num_nodes == 23
    queues = [(s.backlog.sum(axis=1) + s.arrivals) / s.graph.mean_rate for s in states]
    packets, device = data["queue"].x[:, 0].expm1(), data["queue", "is_on", "device"].edge_index[1]
    np.testing.assert_allclose(
        scatter(packets, device, dim_size=23),
        np.concatenate([q.sum(axis=1) for q in queues]),
        rtol=1e-4,
    )
    for side, relation in enumerate(("drains", "fills") if control != "bias" else ()):
        row, queue = data[relation].edge_index.numpy()
        np.testing.assert_array_equal(device[queue], graph.ends[side, row] // 3)
        first = slice(graph.ptr[1])
        expected = queues[0][graph.ends[side, first] // 3, graph.commodity[first]]
        np.testing.assert_allclose(packets[queue[first]], expected, rtol=1e-4)


def test_a_module_that_reads_no_edge_attr_costs_none(monkeypatch):
    from hetbp_agents.networks import RivalNet

    monkeypatch.setattr(stage_graph, "edge_features", lambda *arguments: 1 / 0)
    assert hb.simulate(SCENARIOS[0], hetbp_agents.from_module(RivalNet)).delivered > 0
    with pytest.raises(ZeroDivisionError):
        hb.simulate(SCENARIOS[0], hetbp_agents.from_module(Edged))


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "layer"), [(Edged, "layer.lin_edge"), (Hetero, "speak")])
def test_training_reaches_the_layers_that_read_the_new_data(kind, layer, tmp_path):
    first = train(kind, tmp_path / "one", features="raw", **SHORT | {"steps": 1}).with_name(
        "last.safetensors"
    )
    last = train(kind, tmp_path / "two", features="raw", **SHORT).with_name("last.safetensors")
    before, after = (
        read_checkpoint(p).model.weights[f"network.{layer}.weight"] for p in (first, last)
    )
    policy = hetbp_agents.load(last, kind)
    assert (before != after).any() and policy.knows == ("global" if kind is Edged else "local")
    assert hb.simulate(SCENARIOS[1], policy) != hb.simulate(SCENARIOS[1])


@pytest.mark.slow
def test_a_checkpoint_from_before_edge_attr_still_gets_none(tmp_path):
    class Noting(Edged):
        def forward(self, data):
            seen.add(data.edge_attr is None)
            return super().forward(data)

    seen, path = set(), tmp_path / "last.safetensors"
    train(Noting, tmp_path, self_taught=False, **SHORT)
    assert seen == {False}
    stored = read_checkpoint(path)
    earlier = stored.model.architecture.model_copy(update={"edges": False})
    write_checkpoint(path, stored._replace(model=replace(stored.model, architecture=earlier)))
    seen.clear()
    hb.simulate(SCENARIOS[0], hetbp_agents.load(path, Noting))
    train(Noting, tmp_path, self_taught=False, **SHORT)
    assert seen == {True}


def test_interferers_are_the_loudest_senders_that_do_not_conflict():
    scenarios = [hb.random_scenario(40, "bursty", seed, radio={}) for seed in (1, 2)]
    states = [state_of(scenario, "scheduler") for scenario in scenarios]
    view, plain = hb.StageView(interferers=3), hb.StageView()(states[0])
    graph, network = view(states[0]), scenarios[0].network
    conflicts = states[0].graph.conflict_graph(graph.link).toarray()
    (source, target), layer = graph.ends // 3, graph.ends[0] % 3
    heaviest = {
        s: max(np.flatnonzero(graph.ends[0] == s), key=graph.weight.__getitem__)
        for s in graph.ends[0]
    }
    for row, found in enumerate(graph.interferers):
        others = np.array(
            [o for o in heaviest.values() if layer[o] == layer[row] and o != row], int
        )
        others = others[~conflicts[row, others]]
        band, own = network.radio.bands[layer[row]], np.full(len(others), row)
        heard, caused = (
            network.radio.pair_snr_db(band, network.positions, source[a], target[b])
            for a, b in ((others, own), (own, others))
        )
        loud = dict(zip(others, np.maximum(heard, caused), strict=True))
        expected = sorted((each for each in loud.values() if each > -6.02), reverse=True)[:3]
        assert [loud[other] for other in found[found >= 0]] == pytest.approx(expected)
    far = graph.edge_attr[:, hb.EDGE_FEATURES.index("interferer")] == 1
    assert far.sum() == (graph.interferers >= 0).sum() > 50
    np.testing.assert_array_equal(graph.edge_index[:, ~far], plain.edge_index)
    np.testing.assert_array_equal(graph.edge_attr[~far], plain.edge_attr)
    np.testing.assert_array_equal(
        view(states).edge_attr, np.vstack([view(s).edge_attr for s in states])
    )
    assert (view(state_of(SCENARIOS[1], "scheduler")).interferers == -1).all()
    with pytest.raises(ValueError, match="scheduler or joint"):
        hb.StageView("bias", interferers=1)


def test_each_commodity_can_have_a_bias_of_its_own():
    view, scenario = hb.StageView("bias", ["raw", "commodity"]), SCENARIOS[1]
    state = state_of(scenario, "bias", 0)
    graph, links = view(state), state.graph.num_links
    assert len(graph.x) == links * len(scenario.destinations)
    zero = hb.ModelStage(view, lambda graph: np.zeros((len(graph.x), 2))).policy()
    assert hb.simulate(scenario, zero) == hb.simulate(scenario) and zero.features == "local"

    y = np.random.default_rng(0).normal(size=(len(scenario.destinations), links, 2))
    table = hb.ModelStage(view, lambda graph: y[graph.commodity, graph.link])(state)
    for commodity, own in enumerate(y):
        simulation = start(
            scenario, hb.ModelStage(hb.StageView("bias"), lambda _, y=own: y).policy()
        )
        simulation.run_to(1)
        expected = hb.SlotState(simulation).bias[..., commodity]
        np.testing.assert_allclose(table[..., commodity], expected, rtol=1e-5)

    papers = state_of(scenario, "scheduler").bias.reshape(-1, len(y))[graph.ends, graph.commodity]
    np.testing.assert_allclose(
        graph.x[:, 1:3].T, np.log(0.5 + papers / state.graph.max_rate), atol=1e-5
    )
    both = view([state_of(SCENARIOS[0], "bias", 0), state])
    shared, first = hb.StageView("bias")(state).rivals[graph.link], both.ptr[1]
    expected = np.where(shared >= 0, first + links * graph.commodity[:, None] + shared, -1)
    np.testing.assert_array_equal(both.rivals[first:], expected)
    with pytest.raises(ValueError, match="takes no feature of a commodity"):
        make_for(scenario, control="bias", view="graph", features=view.features)
