"""A stage's public observation, models as stages, and the environment's views of it."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from scipy.sparse import csr_array
from stable_baselines3 import DQN, PPO, SAC
from stable_baselines3.common.vec_env import VecNormalize

import hetbp_agents
import hetbp_gym as hb
from hetbp_gym.features.stage_specs import STAGES
from support import assert_same, finish, general_scenario, make, make_for, random_actions

pytestmark = pytest.mark.filterwarnings("ignore::hetbp_gym.NoRouteWarning")

SCENARIO = hb.random_scenario(20, seed=4, slots=60)
MOVING = SCENARIO.replace(dynamics=hb.Dynamics(hb.RandomWalk(0.05), period=7), bias_period=20)
FIELDS = ("x", "edge_index", "ends", "weight", "link", "commodity", "nearby", "batch", "ptr")


def state_of(scenario, control="scheduler", steps=8):
    env = make_for(scenario, control=control, slots_per_step=1).unwrapped
    env.reset()
    for _ in range(steps):
        env.step(np.zeros(env.action_space.shape))
    return env.slot_state()


def rule(graph):
    """Each row's first feature against its rivals' second."""
    rival, row = graph.edge_index
    heard = np.bincount(row, graph.x[rival, 1], len(graph.x))
    return np.tanh(graph.x[:, 0] - 0.2 * heard).astype(np.float32)


def ruled(control, **view):
    return hb.Policy(**{control: hb.ModelStage(hb.StageView(control, **view), rule)})


@pytest.mark.parametrize("scenario", [SCENARIO, *map(general_scenario, range(6))], ids=str)
def test_a_row_hears_its_heaviest_rivals(scenario):
    state = state_of(scenario)
    graph = hb.StageView(rivals=4)(state)
    assert graph.link.tolist() == np.flatnonzero(state.offer).tolist()
    assert graph.commodity.tolist() == state.commodity[graph.link].tolist()
    conflicts = state.graph.conflict_graph(graph.link).toarray()
    for row, others in enumerate(conflicts):
        heaviest = sorted(np.flatnonzero(others), key=lambda other: -graph.weight[other])[:4]
        assert graph.edge_index[0, graph.edge_index[1] == row].tolist() == heaviest


@pytest.mark.parametrize("control", STAGES)
def test_episodes_side_by_side_are_pygs_own_batch(control):
    from torch_geometric.data import Batch, Data

    states = [state_of(each, control) for each in (SCENARIO, general_scenario(3), MOVING)]
    view = hb.StageView(control, "flows")
    parts = [view(state).to_pyg() for state in states]
    expected = Batch.from_data_list([Data(each.x, each.edge_index) for each in parts])
    joined = view(states).to_pyg()
    assert isinstance(joined, Batch) and joined.validate() and joined.num_graphs == 3
    for name in ("x", "edge_index", "batch", "ptr"):
        np.testing.assert_array_equal(joined[name], expected[name])


@pytest.mark.parametrize("scenario", [SCENARIO, MOVING], ids=["static", "moving"])
@pytest.mark.parametrize("control", STAGES)
def test_equal_features_and_results_in_a_policy_and_an_environment(control, scenario):
    seen = []
    stage = hb.ModelStage(hb.StageView(control), lambda graph: seen.append(graph) or rule(graph))
    expected = hb.simulate(scenario, hb.Policy(**{control: stage}))
    assert expected != hb.simulate(scenario)

    env = make_for(scenario, control=control, view="graph").unwrapped
    (observation, _), ending = env.reset(), []
    while not any(ending):
        graph, action = env.observe(), np.zeros(env.action_space.shape, np.float32)
        if len(graph.x):
            in_policy, data = seen.pop(0), hb.to_pyg(observation)
            assert_same(*({name: getattr(g, name) for name in FIELDS} for g in (graph, in_policy)))
            np.testing.assert_array_equal(data.x, graph.x)
            np.testing.assert_array_equal(data.edge_index, graph.edge_index)
            action[: len(graph.x)] = rule(graph) / 8
        observation, _, *ending, _ = env.step(action)
    assert not seen and env.result() == expected


def test_side_by_side_episodes_call_the_model_once_a_slot_and_give_the_same():
    calls = []
    stage = hb.ModelStage(hb.StageView(), lambda graph: calls.append(graph.ptr) or rule(graph))
    policy = hb.Policy(routing=ruled("routing").routing, scheduler=stage, bias=ruled("bias").bias)
    scenarios = [SCENARIO, general_scenario(2), MOVING]
    together = hb.simulate_many(scenarios, policy)
    assert [len(ptr) for ptr in calls] == [4] * 60
    assert together == [hb.simulate(each, policy) for each in scenarios]


def test_a_feature_of_ones_own_is_a_column():
    layer = hb.Feature("layer", lambda state, rows: state.graph.link_layer[rows.link], "local")
    state, view = state_of(SCENARIO), hb.StageView(features=["age", layer, "offer"])
    graph, whole = view(state), hb.StageView()
    np.testing.assert_array_equal(graph.x[:, 1], state.graph.link_layer[state.offer > 0])
    np.testing.assert_array_equal(graph.x[:, 0], whole(state).x[:, whole.names.index("age")])
    assert (view.knows, hb.StageView(features=[hb.Feature("f", len)]).knows) == ("local", "global")


@pytest.mark.parametrize(
    ("features", "model", "message"),
    [
        (None, lambda graph: np.zeros(3), r"one value for each of the \d+ nodes"),
        (None, lambda graph: np.zeros((len(graph.x), 3)), "one value for each"),
        (None, lambda graph: graph.x[:, 0] * np.nan, "scheduler model's output must be finite"),
        (None, lambda graph: None, "must be an array of numbers"),
        (["ofer"], rule, "Did you mean 'offer'"),
        (["age", "age"], rule, "appears twice"),
        ([hb.Feature("age", len)], rule, "built-in name"),
        ([hb.Feature("mine", lambda state, rows: [1.0])], rule, "'mine' must have shape"),
    ],
)
def test_bad_models_and_features_are_named(features, model, message):
    with pytest.raises(ValueError, match=message):
        stage = hb.ModelStage(hb.StageView(features=features), model)
        hb.simulate(SCENARIO, hb.Policy(scheduler=stage))


def test_a_stage_fits_its_own_place_only():
    with pytest.raises(ValueError, match="scheduler stage cannot be the routing stage"):
        hb.Policy(routing=hetbp_agents.load("gcn-lgs").scheduler)


@pytest.mark.parametrize("control", STAGES)
def test_a_shipped_stage_is_a_function_of_a_state_like_any_other(control):
    stage = getattr(hetbp_agents.load("gnn-full"), control)
    for scenario in (SCENARIO, *map(general_scenario, range(6))):
        called = hb.simulate(scenario, hb.Policy(**{control: lambda state: stage(state)}))
        assert called == hb.simulate(scenario, hb.Policy(**{control: stage}))


def rebuilt(stage):
    """docs/reference/agents.md's network in NumPy, adding up in the order of the compiled one."""
    weights, names = stage.weights, stage.view.names
    known = [each.name for each in (*hb.FEATURES[stage.control], *hb.TASK_FEATURES)]
    order = np.argsort([known.index(name) for name in names])

    def dense(name, inputs, start=0, columns=None):
        matrix = weights[f"{name}.weight"]
        out = start + np.zeros((len(inputs), 1), np.float32) + weights.get(f"{name}.bias", 0)
        for column in range(inputs.shape[1]) if columns is None else columns:
            out = out + matrix[:, column] * inputs[:, [column]]
        return out

    def model(graph):
        output = dense("linear", graph.x, columns=order)
        if "embed.weight" not in weights:
            return output
        nearby = csr_array((np.ones(graph.nearby.shape[1]), graph.nearby))
        attention = (graph.weight**0 if stage.control == "bias" else graph.weight)[:, None]

        def pooled(values):
            peaks = np.zeros((nearby.shape[0], values.shape[1]))
            np.maximum.at(peaks, graph.ends, values[None].repeat(2, axis=0))
            return (nearby @ peaks).astype(np.float32)[graph.ends].sum(axis=0)

        state = dense("embed", graph.x, columns=order).clip(0)
        if "updates.0.weight" in weights:
            heard = pooled(state * attention) / (pooled(attention) + np.float32(1e-20))
            state = dense("updates.0", np.hstack([state, heard])).clip(0)
        return dense("head", state, output)

    return hb.ModelStage(hb.StageView(stage.control, names), model)


@pytest.mark.parametrize("name", ["gcn-lgs", "formula", "gnn-full", "gnn-joint"])
def test_a_shipped_agent_rebuilt_from_public_names_gives_its_results(name):
    agent = hetbp_agents.load(name)
    stages = {
        s: rebuilt(each) for s, each in vars(agent).items() if isinstance(each, hb.ModelStage)
    }
    own = hb.Policy(**stages, admission=agent.admission)
    costly = hb.TASKS["energy"].scenario(1, num_devices=20, slots=60)
    for scenario in (hb.random_scenario(30, seed=1, slots=150), MOVING, costly):
        assert hb.simulate(scenario, own) == hb.simulate(scenario, agent)


@pytest.mark.parametrize("view", ["padded", "graph"])
@pytest.mark.parametrize("control", STAGES)
def test_a_teacher_labels_an_environments_states(control, view):
    teacher, env = ruled(control), make_for(SCENARIO, control=control, view=view).unwrapped
    env.reset()
    finish(env, lambda env: env.action_of(teacher))
    assert env.result() == hb.simulate(SCENARIO, teacher) != hb.simulate(SCENARIO)


@pytest.mark.parametrize("view", ["padded", "graph", "compact"])
def test_a_shipped_teachers_actions_keep_most_of_its_gain(view):
    teacher, scenario = hetbp_agents.load("gcn-lgs"), hb.random_scenario(40, seed=2, slots=200)
    env = make_for(scenario, view=view).unwrapped
    env.reset()
    finish(env, lambda env: env.action_of(teacher))
    reference, best = (hb.simulate(scenario, each).delay for each in ("reference", teacher))
    assert reference - env.result().delay > 0.7 * (reference - best) > 0


@pytest.mark.parametrize("actions", ["continuous", "discrete"])
@pytest.mark.parametrize("view", ["padded", "graph", "compact"])
@pytest.mark.parametrize("control", STAGES)
def test_each_view_passes_the_checker_and_zero_is_the_reference(control, view, actions):
    env = make(control=control, view=view, actions=actions, slots=12).unwrapped
    check_env(env, skip_render_check=True)
    results = []
    for act in (
        lambda env: np.zeros(env.action_space.shape),
        lambda env: env.action_space.sample(),
    ):
        env.action_space.seed(0)
        env.reset(seed=3)
        finish(env, act)
        results.append(env.result())
    assert results[0] == hb.simulate(env.scenario) != results[1]


@pytest.mark.parametrize("view", ["graph", "compact"])
def test_the_native_vector_gives_the_stage_views_too(view):
    arguments = {"num_envs": 2, "num_devices": (6, 9), "slots": 5, "view": view}
    native = gym.make_vec("HetMuNet-v0", **arguments)
    plain = gym.make_vec("HetMuNet-v0", vectorization_mode="sync", **arguments)
    np.testing.assert_equal(
        dict(enumerate(native.reset(seed=1))), dict(enumerate(plain.reset(seed=1)))
    )
    for _ in range(12):
        actions = native.action_space.sample()
        own, other = native.step(actions), plain.step(actions)
        np.testing.assert_equal(own[1:4], other[1:4])
        assert_same(*(each[0] if view == "graph" else {"": each[0]} for each in (own, other)))


def test_graph_observation_and_to_pyg_work_together():
    for view in ("padded", "graph"):
        plain, wrapped = make(view=view), hb.GraphObservation(make(view=view))
        graph, expected = wrapped.reset(seed=1)[0], hb.to_pyg(plain.reset(seed=1)[0])
        assert graph in wrapped.observation_space
        np.testing.assert_array_equal(hb.to_pyg(graph).x, expected.x)
        np.testing.assert_array_equal(hb.to_pyg(graph).edge_index, expected.edge_index)


def hashed_action(space):
    """A function of the observation that no two observations are likely to agree on."""

    def model(observation):
        parts = observation.values() if isinstance(observation, dict) else [observation]
        seed = int(sum(np.abs(part).sum(dtype=float) for part in parts) * 1e4)
        return random_actions(seed)(space) * 0.3

    return model


@pytest.mark.parametrize("scenario", [SCENARIO, MOVING], ids=["static", "moving"])
@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {"control": STAGES, "slots_per_step": 3},
        {"control": ("bias", "scheduler"), "policy": hetbp_agents.load("gcn-lgs")},
        {"control": "bias"},
        {"control": "bias", "slots_per_step": 9, "view": "graph"},
        {"control": "modality", "view": "graph"},
        {"view": "compact", "slots_per_step": 7, "policy": "link-sharing"},
    ],
    ids=str,
)
def test_as_policy_plays_as_the_model_does_in_its_environment(arguments, scenario):
    env = make_for(scenario, **arguments)
    model, (observation, _), ending = hashed_action(env), env.reset(), []
    while not any(ending):
        observation, _, *ending, _ = env.step(model(observation))
    assert hb.simulate(scenario, hb.as_policy(model, env)) == env.unwrapped.result()


def test_as_policy_keeps_wrappers_and_names_what_it_cannot_do():
    flat = gym.wrappers.FlattenObservation(make_for(SCENARIO))
    env = gym.wrappers.RescaleAction(flat, np.float32(0), np.float32(1))
    policy = hb.as_policy(lambda seen: np.full(env.action_space.shape, 0.5 * seen.ndim), env)
    assert hb.simulate(SCENARIO, policy) == hb.simulate(SCENARIO)
    with pytest.raises(ValueError, match="too large for the environment given to as_policy"):
        hb.simulate(hb.random_scenario(40), policy)
    with pytest.raises(ValueError, match="cannot repeat what FrameStackObservation does"):
        hb.as_policy(len, gym.wrappers.FrameStackObservation(flat, 2))
    with pytest.raises(ValueError, match="the action must have shape"):
        hb.simulate(SCENARIO, hb.as_policy(lambda seen: [0.0], flat))


@pytest.mark.parametrize(("learner", "actions"), [(SAC, "continuous"), (DQN, "discrete")])
def test_off_policy_learners_fit_their_default_buffer_and_run_at_any_size(learner, actions):
    env = make(view="compact", actions=actions, slots=10, training=True)
    model = learner("MlpPolicy", env, learning_starts=8, batch_size=8, seed=0).learn(25)
    assert model.buffer_size == 10**6 and model.replay_buffer.observations.nbytes < 2**28
    policy = hb.as_policy(model, env)
    assert policy.knows == "global"
    assert hb.simulate(hb.random_scenario(40, slots=9), policy).delivered > 0


def test_as_policy_repeats_vecnormalize():
    env = VecNormalize(hb.sb3_vec_env(1, scenario=SCENARIO, view="compact"))
    model = PPO("MlpPolicy", env, n_steps=64, n_epochs=1, learning_rate=0.01, seed=0).learn(64)
    env.training, observation, done = False, None, [False]
    observation = env.reset()
    while not done[0]:
        observation, _, done, infos = env.step(model.predict(observation, deterministic=True)[0])
    assert hb.simulate(SCENARIO, hb.as_policy(model, env)).delay == infos[0]["delay"]
