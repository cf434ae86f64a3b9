"""The learned stages, their checkpoints, and the shipped weights."""

import importlib
import importlib.util
import json
import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch
from safetensors import safe_open
from safetensors.numpy import load_file, save_file

import hetbp_agents
import hetbp_gym as hb
import oracle
from hetbp_agents import SHIPPED
from hetbp_agents.architecture import AGENT_STAGES, INPUTS, architecture_of
from hetbp_agents.checkpoint import WEIGHTS_FOLDER, Checkpoint, read_checkpoint, write_checkpoint
from hetbp_agents.networks import ConflictPool, LinkNet
from hetbp_agents.shipped_model import ShippedModel
from hetbp_gym.compiling import pool_of
from hetbp_gym.features.scheduler import link_facts
from hetbp_gym.policies.running import start
from hetbp_gym.sim.data.layout import PHASES, SCHEDULE
from hetbp_train.training.presets import make_config
from support import DATA, ROOT, finish, general_scenario, make_for

pytestmark = pytest.mark.filterwarnings("ignore::hetbp_gym.NoRouteWarning")

SCENARIO = hb.random_scenario(25, seed=4, slots=80)


def random_model(agent, **shape):
    model = ShippedModel.untrained(architecture_of(agent, **shape))
    rng, shapes = np.random.default_rng(1), model.architecture.shapes()
    return model.with_weights({n: rng.normal(0, 0.3, shapes[n]).astype(np.float32) for n in shapes})


def before_scheduling(scenario, slot=20):
    simulation = start(scenario, "reference")
    simulation.run_to(slot * PHASES + SCHEDULE)
    return simulation


@pytest.mark.parametrize("agent", AGENT_STAGES)
def test_an_untrained_model_is_the_reference(agent):
    policy = ShippedModel.untrained(architecture_of(agent)).policy()
    joint = "greedy" if "joint" in AGENT_STAGES[agent] else None
    plain = hb.Policy(sharing=policy.sharing, admission=policy.admission, joint=joint)
    assert (plain == hb.Policy()) == (agent != "generalist" and not joint)
    for scenario in (SCENARIO, *map(general_scenario, range(5))):
        assert hb.simulate(scenario, policy) == hb.simulate(scenario, plain)


def test_the_formula_has_thirteen_numbers_or_fewer():
    assert len(ShippedModel.untrained(architecture_of("formula")).vector()) <= 13


@pytest.mark.parametrize("shape", [{}, {"hidden": 0}, {"hidden": 5, "rounds": 3}], ids=str)
def test_the_compiled_forward_pass_equals_the_pyg_model(shape):
    model, simulation = random_model("gnn-full", **shape), before_scheduling(SCENARIO)
    graph = simulation.graph
    stage, state = model.stage("scheduler"), hb.SlotState(simulation)
    data = stage.view(state).to_pyg()
    inputs = data.x, data.ends, data.nearby, graph.num_subnodes, data.weight
    expected = LinkNet.of(model, "scheduler")(*inputs)
    assert len(data.x) > 50
    np.testing.assert_allclose(stage.outputs(state), expected.detach(), rtol=1e-4, atol=1e-4)


def test_a_message_reaches_exactly_the_links_in_conflict():
    scenario = general_scenario(7)
    graph, conflicts = start(scenario, "reference").graph, oracle.Oracle(scenario).conflict_graph()
    nearby = torch.tensor(np.array(graph.nearby.tocoo().coords, np.int64))
    sent = torch.eye(graph.num_links)
    heard = ConflictPool()(sent, torch.tensor(graph.link_ends.T), nearby, graph.num_subnodes)
    for link in conflicts:
        assert set(np.flatnonzero(heard[:, link])) == {link, *conflicts[link]}


def test_scheduler_features_are_as_documented():
    simulation = before_scheduling(SCENARIO)
    state, graph = hb.SlotState(simulation), simulation.graph
    links = np.flatnonzero(state.offer)
    ends = [
        (side[links], graph.link_layer[links], state.commodity[links])
        for side in (graph.link_source, graph.link_target)
    ]
    own, far = (state.bias[end] / graph.max_rate for end in ends)
    length, weight = state.edge_weights[links] / graph.max_rate, state.weight[links]
    peaks = np.zeros(graph.num_subnodes)
    np.maximum.at(peaks, graph.link_ends[links], weight[:, None])
    held, commodity = state.backlog.sum(axis=1), state.commodity[links]
    source, target = graph.link_source[links], graph.link_target[links]
    others = held.sum(axis=1, keepdims=True) - held
    others[SCENARIO.destinations, np.arange(held.shape[1])] = 0
    air = np.sqrt(state.edge_weights / graph.max_rate * graph.conflict_degree / 100)
    air_distance = state.distances(air * graph.max_rate) / graph.max_rate
    air_gain = air_distance[ends[0]] - air_distance[ends[1]]
    sizes = {flow.target: flow.rate * (flow.stop or 80) for flow in SCENARIO.flows}
    volume = np.array([sizes[str(device)] for device in SCENARIO.destinations])
    oldest = pool_of(simulation.handle)["born"][simulation.state.queues.head]
    logs = {
        "offer": state.offer[links] / graph.mean_rate,
        "pressure": weight / state.offer[links] / graph.max_rate,
        "distance": own,
        "remaining": far + 0.5,
        "rate": state.rate[links] / graph.mean_rate,
        "fading": (state.rate[links] + 1) / (graph.long_term_rate[links] + 1),
        "sender_backlog": 1 + state.backlog[ends[0]] / graph.mean_rate,
        "receiver_backlog": 1 + state.backlog[ends[1]] / graph.mean_rate,
        "detour": 1 + length - (own - far),
        "contention": 16 * weight / (graph.nearby @ peaks)[graph.link_ends[links]].sum(axis=1),
        "sender_share": weight / peaks[graph.link_sender[links]],
        "receiver_share": weight / peaks[graph.link_receiver[links]],
        "age": (3 + 20 - oldest[source * held.shape[1] + commodity]) / 10,
        "sender_load": 1 + others[source, commodity] / graph.mean_rate,
        "receiver_load": 1 + others[target, commodity] / graph.mean_rate,
        "device_share": state.backlog[ends[0]] / held[source, commodity],
    }
    expected = {name: np.log(values).clip(-8, 8) for name, values in logs.items()} | {
        "progress": (own - far) / (abs(own - far) + 1),
        "efficiency": ((own - far) / length).clip(-1, 1),
        "last_hop": far == 0,
        "conflict_degree": np.log(graph.conflict_degree[links] / 100),
        "company": held[target, commodity] > 0,
        "air_progress": 2 * air_gain / (abs(air_gain) + 1),
        "air_efficiency": 2 * (air_gain / air[links]).clip(-1, 1),
        "volume": 2 * np.log((0.1 + volume[commodity] / volume.mean()) / 1.1),
    }
    flows = sorted(state.scenario.flows, key=lambda flow: int(flow.target))
    expected["demand"] = np.log([0.1 + 3 * flows[c].rate / graph.mean_rate for c in commodity])
    expected["burst"] = [2 * flows[c].bursty for c in commodity]
    assert tuple(expected) == INPUTS["scheduler"]
    features = hb.StageView("scheduler", "flows")(state).x.T
    np.testing.assert_allclose(features, list(expected.values()), atol=1e-3)


def test_air_distances_go_stale_with_the_bias():
    moving = SCENARIO.replace(dynamics=hb.Dynamics(hb.RandomWalk(0.05), period=5), bias_period=30)
    simulation, seen = start(moving, random_model("gcn-lgs").policy()), []
    for slot in (2, 22, 32):
        simulation.run_to(slot * PHASES)
        seen.append(link_facts(simulation).air_distance)
    assert np.array_equal(seen[0], seen[1])
    assert not np.array_equal(seen[1], seen[2])


def renumbered(scenario):
    network = scenario.network
    order = np.random.default_rng(0).permutation(network.num_devices)
    devices = {network.device_ids[index]: tuple(network.positions[index]) for index in order}
    return scenario.replace(
        network=hb.Network.from_links(network.modalities, devices, network.links())
    )


@pytest.mark.parametrize("flows", [True, False])
def test_the_stages_do_not_depend_on_how_devices_are_numbered(flows):
    policy, views = random_model("gnn-full", flows=flows).policy(), []
    for scenario in (SCENARIO.replace(fading_std=0), renumbered(SCENARIO.replace(fading_std=0))):
        simulation = start(scenario, policy)
        simulation.run_to(SCHEDULE + 1)
        names = map(simulation.graph.link_name, range(simulation.graph.num_links))
        values = zip(simulation.link_weights[0], hb.SlotState(simulation).weight, strict=True)
        views.append(np.array([value for _, value in sorted(zip(names, values, strict=True))]))
    assert views[0][:, 1].any()
    np.testing.assert_allclose(*views, rtol=1e-3)


def test_only_a_bias_that_knows_the_flows_looks_at_them():
    other = SCENARIO.replace(flows=SCENARIO.flows[:2])
    for flows in (True, False):
        stage = random_model("gnn-bias", flows=flows).stage("bias")
        outputs = [
            stage.outputs(hb.SlotState(start(each, "reference"))) for each in (SCENARIO, other)
        ]
        assert np.array_equal(*outputs) != flows


@pytest.mark.parametrize(
    ("agent", "flows"),
    [("gcn-lgs", True), ("per-device", True), ("gnn-full", False), ("formula", False)],
)
def test_an_agent_without_the_flows_ignores_one_that_has_not_begun(agent, flows):
    last = SCENARIO.flows[-1]
    coming = [replace(last, start=70, stop=80, rate=rate) for rate in (1, 500)]
    early = [
        hb.simulate(
            SCENARIO.replace(flows=(*SCENARIO.flows[:-1], flow)),
            random_model(agent, flows=flows).policy(),
        ).backlog[:70]
        for flow in coming
    ]
    np.testing.assert_array_equal(*early)


@pytest.mark.slow
@pytest.mark.parametrize("agent", SHIPPED)
def test_shipped_weights_beat_the_reference(agent):
    policy = hetbp_agents.load(agent)

    def ratio(measure, scenarios):
        if agent == "gnn-raw":  # it runs in NumPy, many times slower than the others
            scenarios = [each.replace(slots=300) for each in scenarios]
        runs = [
            [getattr(hb.simulate(each, p), measure) for p in (policy, "reference")]
            for each in scenarios
        ]
        return np.divide(*np.mean(runs, axis=0))

    assert ratio("delay", [hb.random_scenario(100, seed=seed) for seed in range(8)]) < 0.95
    assert (
        ratio("goodput", [hb.random_scenario(100, "streaming", seed, rate=5) for seed in range(3)])
        > 1.03
    )


@pytest.mark.parametrize("agent", [*SHIPPED, "joint-start"])
def test_shipped_weights_came_from_the_shipped_config(agent):
    notes = read_checkpoint(WEIGHTS_FOLDER / f"{agent}.safetensors").notes
    config = make_config(notes["config"]["agent"], WEIGHTS_FOLDER / f"{agent}.toml")
    assert notes["config"] == config.stored()
    assert config.devices <= 60 or agent == "gnn-raw"
    assert sum(path.stat().st_size for path in WEIGHTS_FOLDER.iterdir()) < 2_000_000


@pytest.mark.parametrize("agent", SHIPPED)
def test_agents_run_on_any_network_and_inside_environments(agent):
    policy = hetbp_agents.load(agent)
    bare = hb.Network.from_links([hb.Modality("m")], {"a": (0, 0), "b": (1, 0)}, [])
    controls = ("bias",) if callable(policy.joint) else ("bias", "scheduler")
    odd = [hb.Scenario(bare, flows, slots=3) for flows in ([], [hb.Flow("a", "b", 1)])]
    for scenario in (*odd, *map(general_scenario, range(8))):
        env = make_for(scenario, policy=policy, control=controls)
        env.reset()
        env = pickle.loads(pickle.dumps(env))
        finish(env)
        assert env.unwrapped.result() == hb.simulate(scenario, policy)


def test_the_raw_agent_is_the_examples_module_without_torch(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    shipped = hetbp_agents.load("gnn-raw")
    module = hetbp_agents.load("gnn-raw", importlib.import_module("own_gnn").Hetero)
    assert (shipped.features, shipped.knows) == ("raw", "local")
    for scenario in (SCENARIO, *map(general_scenario, range(4))):
        state = hb.SlotState(before_scheduling(scenario, slot=8))
        outputs = [each.scheduler.outputs(state) for each in (shipped, module)]
        np.testing.assert_allclose(*outputs, atol=2e-3)
    with pytest.raises(ValueError, match="own_gnn:Hetero --config"):
        make_config("gnn-raw")


@pytest.fixture
def saved(tmp_path):
    path = tmp_path / "agent.safetensors"
    write_checkpoint(path, Checkpoint(random_model("gnn-full"), {}, {}))
    return path


def test_a_checkpoint_gives_its_policy_back(saved):
    expected = hb.simulate(SCENARIO, random_model("gnn-full").policy())
    assert hb.simulate(SCENARIO, hetbp_agents.load(saved)) == expected != hb.simulate(SCENARIO)


def redescribe(old, new):
    def damage(path):
        with safe_open(path, "numpy") as file:
            description = file.metadata()["hetbp"]
        assert old in description
        save_file(load_file(path), path, {"hetbp": description.replace(old, new)})

    return damage


def in_first_format(old, new):
    def damage(path):
        path.write_bytes((WEIGHTS_FOLDER / "gnn-full.safetensors").read_bytes())
        redescribe(old, new)(path)

    return damage


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-9]), "damaged"),
        (lambda path: path.write_bytes(path.read_bytes()[:-1] + b"\1"), "checksum"),
        (lambda path: path.write_bytes(pickle.dumps({})), "not a safetensors file"),
        (lambda path: save_file({"w": np.zeros(3)}, path), "not a checkpoint of hetbp-gym"),
        (
            lambda path: save_file({"w": np.zeros(3)}, path, {"hetbp": json.dumps([])}),
            "not a checkpoint",
        ),
        (redescribe("hetbp-agent/2", "hetbp-agent/9"), "upgrade"),
        (redescribe('"rounds": 1', '"rounds": 0'), "checksum"),
        (redescribe('"demand": "flows"', '"demand": "uniform"'), "checksum"),
        (in_first_format('"last_hop"', '"mood"'), "unknown scheduler feature 'mood'"),
        (in_first_format('"hidden": 4', '"hidden": 9'), "must have shape"),
        (in_first_format('"rounds": 1', '"rounds": 2'), "lacks the weights"),
        (in_first_format('"rounds": 1', '"rounds": 0'), "has no place for"),
    ],
)
def test_a_damaged_or_foreign_checkpoint_is_named(saved, damage, message):
    damage(saved)
    with pytest.raises(ValueError, match=rf"agent\.safetensors: .*{message}"):
        hetbp_agents.load(saved)


def test_unknown_agents_and_a_missing_extra(monkeypatch):
    with pytest.raises(ValueError, match="Did you mean 'gnn-full'"):
        hetbp_agents.load("gnn-ful")
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(ImportError, match=r'pip install "\.\[learn\]"'):
        hetbp_agents.load(DATA / "formats" / "module-2.safetensors")
