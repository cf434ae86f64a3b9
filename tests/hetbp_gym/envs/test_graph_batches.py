"""The graph view's observations as PyG batches, and stepping with unpadded values."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
import torch
from torch_geometric.data import Batch
from torch_geometric.transforms import AddSelfLoops

import hetbp_gym as hb
from support import assert_same

MOVING = hb.Dynamics(hb.RandomWalk(0.05), period=3)
SMALL = {"view": "graph", "num_devices": (8, 14), "slots": 9, "traffic": ["bursty", "streaming"]}
SINR = {"radio": {"carrier_sense_db": 25}, "interferers": 3}
VARIANTS = {
    "plain": {},
    "interferers": {**SINR, "features": "raw", "reward": "advantage"},
    "interferers alone": {**SINR, "rivals": 0},
    "moving": {"dynamics": MOVING, "bias_period": 4, "policy": "link-sharing"},
    "task features": {"features": ["raw", "urgency"], "deadline": 5},
    "power": {"radio": {"carrier_sense_db": 25}, "control": "power"},
    "hetero": {"hetero": True, "features": "raw"},
}


def assert_same_graph(one, other):
    def fields(data):
        stores = {store._key: {**store} for store in data.stores}
        return {
            (key, name): value
            for key, store in stores.items()
            for name, value in store.items()
            if name not in ("batch", "ptr")
        }

    torch.testing.assert_close(fields(one), fields(other), rtol=0, atol=0)


def observed(steps=3, **arguments):
    envs = gym.make_vec("HetMuNet-v0", 4, **SMALL | arguments)
    observation = envs.reset(seed=0)[0]
    for _ in range(steps):
        observation = envs.step(np.zeros(envs.action_space.shape))[0]
    return observation


@pytest.mark.parametrize("arguments", VARIANTS.values(), ids=VARIANTS)
def test_a_vector_gives_the_graphs_of_single_environments_across_an_episodes_end(arguments):
    vector = gym.make_vec("HetMuNet-v0", 3, **SMALL | arguments)
    singles = [gym.make("HetMuNet-v0", **SMALL | arguments).unwrapped for _ in range(3)]
    joined, rng = vector.reset(seed=5)[0], np.random.default_rng(0)
    own = [(env.reset(seed=5 + row)[0], 0.0) for row, env in enumerate(singles)]
    for step in range(14):
        assert joined in vector.observation_space
        graphs = hb.to_pyg(joined).to_data_list()
        for row, (env, (observation, *_)) in enumerate(zip(singles, own, strict=True)):
            assert_same({key: each[row] for key, each in joined.items()}, observation)
            graph = env.observe()
            assert_same_graph(
                graphs[row], graph.to_hetero() if graph.surroundings else graph.to_pyg()
            )
        actions = rng.uniform(-1.1, 0.4, vector.action_space.shape).astype(np.float32)
        joined, rewards, *_ = vector.step(actions)
        own = [
            (env.reset()[0], 0.0) if step == 9 else env.step(action)
            for env, action in zip(singles, actions, strict=True)
        ]
        assert rewards.tolist() == [each[1] for each in own]


@pytest.mark.parametrize("variant", ["interferers", "hetero"])
def test_a_batch_can_be_split_stored_and_batched_again(variant):
    batch = hb.to_pyg(observed(**VARIANTS[variant]))
    assert isinstance(batch, Batch) and batch.num_graphs == len(batch) == 4
    buffer = pickle.loads(pickle.dumps(batch.to_data_list()))
    again = Batch.from_data_list(buffer)
    assert_same_graph(again, batch)
    assert all(len(store.edge_attr) for store in again.edge_stores if "edge_attr" in store)
    mixed = Batch.from_data_list([buffer[3], buffer[1]])
    for one in (batch[-1], batch.clone()[3], batch[torch.tensor([3])][0], mixed[0], batch[2:][1]):
        assert_same_graph(one, buffer[3])
    assert_same_graph(pickle.loads(pickle.dumps(batch))[1], buffer[1])


def test_added_fields_and_transformed_edges_are_split_too():
    batch = hb.to_pyg(observed())
    batch.action, batch.reward = batch.link.float(), torch.arange(4.0)
    plain, looped = batch[2], AddSelfLoops("edge_attr")(batch)[2]
    assert plain.action.equal(plain.link.float()) and plain.reward.tolist() == [2]
    assert looped.num_edges == len(looped.edge_attr) == plain.num_edges + plain.num_nodes


def test_the_graph_of_several_states_can_be_split_too():
    envs = [gym.make("HetMuNet-v0", **SMALL).unwrapped for _ in range(3)]
    for seed, env in enumerate(envs):
        env.reset(seed=seed)
    graph = hb.StageView(hetero=True)([env.slot_state() for env in envs])
    for episode, data in enumerate(graph.to_pyg(lazy=True).to_data_list()):
        assert_same_graph(data, graph.episode(episode).to_pyg())


@pytest.mark.parametrize("variant", ["interferers", "hetero"])
@pytest.mark.parametrize(
    "keep", [copy.deepcopy, lambda seen: pickle.loads(pickle.dumps(seen)), lambda seen: {**seen}]
)
def test_an_observation_keeps_its_graph_in_a_replay_buffer(variant, keep):
    observation = observed(**VARIANTS[variant])
    expected = hb.to_pyg(observation)
    assert_same_graph(hb.to_pyg(keep(observation)), expected)
    third = keep({key: each[2] for key, each in observation.items()})
    assert_same_graph(hb.to_pyg(third), expected[2])
    chosen = {key: each[[3, 0]].copy() for key, each in observation.items()}
    assert_same_graph(hb.to_pyg(chosen), Batch.from_data_list(expected[[3, 0]]))


def test_a_graph_follows_a_wrappers_changes_and_shares_no_memory():
    observation = observed()
    before = hb.to_pyg(observation)
    doubled = hb.to_pyg(observation | {"x": 2 * observation["x"]})
    assert doubled.x.equal(2 * before.x) and doubled.edge_attr.equal(before.edge_attr)
    doubled.edge_attr.zero_(), doubled.nearby.zero_()
    assert_same_graph(hb.to_pyg(observation), before)
    assert type(observation["rivals"] + 0) is np.ndarray
    observation["rivals"][..., 1:] = -1
    with pytest.warns(UserWarning, match="edge_attr is None here"):
        fewer = hb.to_pyg(observation)
        assert fewer.edge_attr is None and fewer.num_edges <= fewer.num_nodes


def test_the_last_observation_of_an_episode_is_kept_apart_from_the_next():
    envs = gym.make_vec("HetMuNet-v0", 2, autoreset_mode="SameStep", **SMALL)
    envs.reset(seed=0)
    for _ in range(9):
        observation, *_, info = envs.step(np.zeros(envs.action_space.shape))
    assert hb.to_pyg(info["final_obs"][0]).num_nodes == 0 < hb.to_pyg(observation).num_nodes


def test_unpadded_outputs_and_schedules_act_as_a_model_and_a_scheduler_do():
    scenario, view = hb.random_scenario(12, slots=30), hb.StageView(features="raw")
    stage = hb.ModelStage(view, lambda graph: -graph.x[:, 0])
    for by_schedule in (False, True):
        env = gym.make("HetMuNet-v0", scenario=scenario, view="graph", features="raw")
        observation = env.reset(seed=0)[0]
        for _ in range(30):
            data = hb.to_pyg(observation)
            values = -data.x[:, :1].requires_grad_()
            if by_schedule:
                values = np.isin(data.link, stage(env.unwrapped.slot_state()))
            observation = env.step(hb.to_action(observation, values))[0]
        assert env.unwrapped.result() == hb.simulate(scenario, stage.policy())


def test_bad_values_get_clear_errors():
    observation = observed()
    nodes = int(observation["row_mask"].sum())
    for values, message in (
        (np.ones(nodes, bool), r"nodes \d+ and \d+, which conflict"),
        (np.zeros(nodes + 1), "an entry for each node"),
        (np.full(nodes, np.nan), "NaN"),
    ):
        with pytest.raises(ValueError, match=message):
            hb.to_action(observation, values)
    assert {*hb.to_action(observation, np.full(nodes, -np.inf))[observation["row_mask"]]} == {-1}
    assert hb.to_action(observation, np.full(nodes, -99)).min() > -1


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: gym.make("HetMuNet-v0", hetero=True), "hetero= goes with view='graph'"),
        (lambda: hb.parallel_env(interferers=2), "interferers= goes with view='graph'"),
        (lambda: hb.sb3_vec_env(view="graph", hetero=True), "cannot hold"),
        (lambda: hb.to_action(gym.make("HetMuNet-v0").reset()[0], []), "view='graph'"),
    ],
)
def test_options_of_the_graph_are_refused_elsewhere(make, message):
    with pytest.raises(ValueError, match=message):
        make()
