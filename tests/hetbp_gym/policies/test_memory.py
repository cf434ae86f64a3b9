"""Models and stages with memory: each episode gets its own, fresh at the start."""

import warnings
from functools import partial
from operator import call

import numpy as np
import pytest
import torch
import torch_geometric  # noqa: F401  # it warns on import, and a test below forbids warnings
from sb3_contrib import RecurrentPPO
from torch import nn

import hetbp_agents
import hetbp_gym as hb
from hetbp_train import evaluate, train
from support import make

SCENARIOS = [hb.random_scenario(12, "bursty", seed, slots=30) for seed in range(3)]


class Forgetful(nn.Module):
    """A GRU on the mean row, whose state scales every row's output."""

    def __init__(self, num_features):
        super().__init__()
        self.cell, self.hidden = nn.GRUCell(num_features, num_features), None

    def forward(self, data):
        x = getattr(data, "x", data).reshape(-1, self.cell.input_size)
        self.hidden = self.cell(x.mean(dim=0), self.hidden)
        return (x @ self.hidden).clamp(-4, 4) if hasattr(data, "x") else self.hidden[:23]


class Recurrent(Forgetful):
    def reset(self):
        self.hidden = None


def seeded(kind, features):
    torch.manual_seed(0)
    return kind(features)


def played(env, scenario, act):
    """The plain loop: `act` takes the observation and gives the action."""
    observation, done = env.reset(options={"scenario": scenario})[0], False
    while not done:
        observation, _, _, done, _ = env.step(act(observation))
    return env.unwrapped.result()


def assert_plays_alike_everywhere(policy, expected):
    assert all(own != hb.simulate(each) for each, own in zip(SCENARIOS, expected, strict=True))
    for order in ([0, 1, 2], [2, 0, 1, 0]):
        scenarios, wanted = ([each[i] for i in order] for each in (SCENARIOS, expected))
        assert hb.simulate_many(scenarios, policy) == wanted
        assert [hb.simulate(scenario, policy) for scenario in scenarios] == wanted
    runs = evaluate({"own": policy}, scenarios=SCENARIOS[::-1], repeats=1, workers=1).runs
    assert runs[runs["policy"] == "own"]["delay"].tolist() == [r.delay for r in expected[::-1]]


@pytest.mark.slow
def test_a_recurrent_sb3_model_keeps_its_state_within_an_episode_and_no_longer():
    env = make(view="compact", num_devices=12, training=True)
    options = {"n_steps": 32, "batch_size": 32, "policy_kwargs": {"lstm_hidden_size": 8}}
    model = RecurrentPPO("MlpLstmPolicy", env, seed=0, **options).learn(32)
    model.policy.action_net.weight.data *= 300

    def remembering():
        state = None

        def act(observation):
            nonlocal state
            action, state = model.predict(observation, state, deterministic=True)
            return action

        return act

    expected = [played(env, scenario, remembering()) for scenario in SCENARIOS]
    assert expected[0] != played(env, SCENARIOS[0], lambda seen: remembering()(seen))
    assert_plays_alike_everywhere(hb.as_policy(model, env), expected)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::hetbp_gym.NoResetWarning")
@pytest.mark.parametrize("kind", [Recurrent, Forgetful])
def test_a_gru_on_observations(kind):
    env, expected = make(view="compact", num_devices=12), []
    for scenario in SCENARIOS:
        module = seeded(kind, 48)
        expected.append(played(env, scenario, lambda x, m=module: m(torch.tensor(x)).detach()))
    used = module if kind is Recurrent else seeded(kind, 48)  # stale, and within a graph
    assert_plays_alike_everywhere(hb.as_policy(used, env), expected)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::hetbp_gym.NoResetWarning")
@pytest.mark.parametrize("kind", [Recurrent, Forgetful])
def test_a_gru_on_a_stages_graph(kind):
    env, expected = make(view="graph", num_devices=12), []
    for scenario in SCENARIOS:
        module = seeded(kind, 23)

        def act(observation, module=module):
            action, data = np.zeros(env.action_space.shape, np.float32), hb.to_pyg(observation)
            if len(data.x):
                action[: len(data.x)] = module(data).detach() / 8
            return action

        expected.append(played(env, scenario, act))
    assert_plays_alike_everywhere(hetbp_agents.from_module(seeded(kind, 23)), expected)


class Smoothed:
    def __init__(self):
        self.mean = 0.0

    def schedule(self, state):
        self.mean = 0.9 * self.mean + state.weight
        return state.lgs(self.mean)

    __call__ = schedule


class Resetting(Smoothed):
    reset = Smoothed.__init__


@pytest.mark.parametrize("as_method", [False, True])
def test_a_stage_with_a_reset_is_copied_and_the_original_is_left_alone(as_method):
    plain = (hb.Policy(scheduler=lambda s, own=Smoothed(): own(s)) for _ in SCENARIOS)  # noqa: B008
    expected, stage = list(map(hb.simulate, SCENARIOS, plain)), Resetting()
    stage.mean = 1e9
    assert_plays_alike_everywhere(
        hb.Policy(scheduler=stage.schedule if as_method else stage), expected
    )
    assert stage.mean == 1e9


def test_memory_without_a_reset_is_named():
    for policy in (hb.Policy(scheduler=Smoothed()), hetbp_agents.from_module(Forgetful)):
        with pytest.warns(hb.NoResetWarning, match="changes its '(mean|hidden)'"):
            hb.simulate(SCENARIOS[0], policy)


def test_a_module_that_only_keeps_what_it_saw_is_neither_copied_nor_unbatched():
    class Watching(nn.Linear):
        calls = 0

        def forward(self, data):
            self.calls, self.last = self.calls + 1, data.x
            return super().forward(data.x)

    module = Watching(23, 1)
    with warnings.catch_warnings(action="error"):
        hb.simulate_many(SCENARIOS, hetbp_agents.from_module(module))
    assert 25 <= module.calls <= 30


@pytest.mark.slow
def test_training_plays_a_module_with_its_memory_and_refuses_one_without_a_reset(tmp_path, hasty):
    short = {"devices": 12, "slots": 20, "steps": 2, "batch": 2, "validation_scenarios": 2}
    with pytest.raises(ValueError, match=r"needs a method reset\(\)"):
        train(Forgetful, tmp_path / "refused", workers=1, **short)
    train(Recurrent, tmp_path / "run", workers=1, validation_slots=20, **short)
    policy = hetbp_agents.load(tmp_path / "run" / "last.safetensors", Recurrent)
    assert_plays_alike_everywhere(policy, [hb.simulate(each, policy) for each in SCENARIOS])


class InPlace(nn.Module):
    """Its state is a tuple that changes in place, and not on the first observation."""

    def __init__(self):
        super().__init__()
        self.state = (torch.zeros(23),)

    def forward(self, x):
        self.state[0].add_(torch.as_tensor(x[:23] * x[-1]))
        return self.state[0].sin()

    act = forward


class InPlaceWithReset(InPlace):
    def reset(self):
        self.state[0].zero_()


class Holder:
    def __init__(self, module):
        self.module = module

    def __call__(self, x):
        return self.module(x)


@pytest.mark.filterwarnings("ignore::hetbp_gym.NoResetWarning")
@pytest.mark.parametrize("kind", [InPlace, InPlaceWithReset])
@pytest.mark.parametrize("held", [lambda m: m, Holder, lambda m: m.act, lambda m: partial(call, m)])
def test_memory_is_found_however_the_module_is_held(kind, held):
    env = make(view="compact", num_devices=12)
    expected = [played(env, scenario, kind()) for scenario in SCENARIOS]
    assert hb.simulate_many(SCENARIOS, hb.as_policy(held(kind()), env)) == expected


def test_a_reset_that_draws_new_weights_leaves_the_trained_ones():
    class Initialising(nn.Linear):
        def reset(self):
            nn.init.zeros_(self.weight)

    env, module = make(view="compact", num_devices=12), Initialising(48, 23)
    expected = played(env, SCENARIOS[0], lambda x: module(torch.tensor(x)).detach())
    assert hb.simulate(SCENARIOS[0], hb.as_policy(module, env)) == expected


class Writer:
    def __init__(self, notes):
        self.notes = notes

    def reset(self):
        self.notes["slot"] = None

    def __call__(self, state):
        self.notes["slot"] = state.slot
        return state.commodity, state.offer


class Reader:
    def __init__(self, notes, record):
        self.held, self.record = [notes], record

    def __call__(self, state):
        self.record(self.held[0]["slot"])
        return state.lgs(state.weight)


class ReaderWithReset(Reader):
    def reset(self):
        self.held[0]["slot"] = None


def read(notes, record, state):
    return Reader(notes, record)(state)


@pytest.mark.parametrize("reader", [Reader, ReaderWithReset, lambda *given: partial(read, *given)])
def test_two_stages_that_share_an_object_share_one_copy_of_it(reader):
    notes, seen = {"slot": "the caller's"}, []
    policy = hb.Policy(routing=Writer(notes), scheduler=reader(notes, lambda n: seen.append(n)))
    hb.simulate_many(SCENARIOS[:2], policy)
    assert seen == [*range(30)] * 2 and notes == {"slot": "the caller's"}


def test_a_feature_shares_one_copy_with_a_stage():
    class Column(ReaderWithReset):
        def __call__(self, state, rows):
            return np.full(len(rows.link), self.held[0]["slot"] - state.slot + 1)

    notes, seen = {}, set()
    view = hb.StageView(features=[hb.Feature("noted", Column(notes, None))])
    stage = hb.ModelStage(view, lambda graph: seen.update(graph.x[:, 0]) or graph.x[:, 0])
    hb.simulate_many(SCENARIOS, hb.Policy(routing=Writer(notes), scheduler=stage))
    assert seen == {1}


def test_a_function_that_cannot_see_the_episodes_copy_is_named():
    notes = {"slot": 0}
    policy = hb.Policy(routing=Writer(notes), scheduler=lambda state: read(notes, str, state))
    with pytest.warns(hb.NoResetWarning, match="reads 'notes' from a closure"):
        hb.simulate(SCENARIOS[0], policy)
