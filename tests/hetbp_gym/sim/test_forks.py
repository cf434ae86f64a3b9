"""A fork has its original's present, and a future of the same law."""

import pickle

import numpy as np
import pytest
from scipy.stats import ks_2samp

import hetbp_gym as hb
from support import assert_same, finish, line_scenario, make, make_for, random_actions, zeros

pytestmark = pytest.mark.filterwarnings("ignore::hetbp_gym.NoRouteWarning")

MOVING = {
    "mobility": {"kind": "random-waypoint", "speed": 0.05},
    "link_failures": {"mean_up": 30, "mean_down": 5},
    "device_failures": {"mean_up": 60, "mean_down": 5},
    "period": 3,
}
WORLDS = {
    "paper": {},
    "lossy": {"loss": 0.2, "fading": "mean-keeping", "control_cost": {"round_airtime": 0.05}},
    "moving": {"dynamics": MOVING, "trace": True},
    "radio": {"radio": {}, "dynamics": {**MOVING, "mobility": {"kind": "random-walk", "speed": 2}}},
    "pooled": {"policy": "aggregation", "deadline": 4, "drop_late": True},
    "ants": {"policy": hb.Policy(routing="ant-bp", scheduler="luby")},
    "bias": {"control": "bias", "slots_per_step": 2},
    "graph": {"view": "graph", "reward": "advantage", "control_cost": {"queue_delay": 2}},
}


def stepped(env, steps=5, seed=0):
    env.reset(seed=seed)
    act = random_actions(1)
    for _ in range(steps):
        env.step(act(env))
    return env.unwrapped


def ending(env):
    return finish(env, random_actions(2)), env.result()


@pytest.mark.parametrize("world", WORLDS)
def test_a_fork_keeps_the_present_and_leaves_its_original_untouched(world):
    env, untouched = (stepped(make(traffic="bursty", **WORLDS[world])) for _ in range(2))
    forks = [env.fork(seed) for seed in (0, 0, 1, None)]
    for fork in forks:
        assert fork.result() == env.result()
        for name in ("rate", "virtual_rate", "backlog", "weight"):
            assert np.array_equal(getattr(fork.slot_state(), name), getattr(env.slot_state(), name))
    forks[2].rate = 1.0
    stored = pickle.loads(pickle.dumps(forks[0]))
    first, same, other, true = map(ending, forks)
    assert first == same == ending(stored) and first != other
    # The scenario's own seed is 0, and a fork with that seed must not see its future.
    assert true == ending(env) == ending(untouched) != first
    assert_same(env.reset()[0], untouched.reset()[0])


def test_a_fork_of_a_fork_does_not_see_its_future():
    fork = stepped(make(traffic="bursty", radio={})).fork(3)
    again = fork.fork(3)
    assert np.array_equal(again.slot_state().rate, fork.slot_state().rate)
    assert ending(again) != ending(fork)


def test_the_reference_beside_a_fork_meets_its_future():
    env = make(traffic="bursty", reward="advantage", **WORLDS["moving"]).unwrapped
    env.reset(seed=0)
    env.step(zeros(env))
    assert not any(finish(env.fork(1)))


def test_a_multi_agent_environment_forks():
    env = hb.parallel_env(num_devices=8, slots=12, traffic="bursty", view="compact")
    env.reset(seed=0)
    forks = [env.fork(seed) for seed in (1, 1, 2)]
    for each in forks:
        while each.agents:
            each.step({agent: np.zeros(each.action_space(agent).shape) for agent in each.agents})
    assert forks[0].result() == forks[1].result() != forks[2].result()
    assert env.result().slots == 0


def test_a_model_forks_the_episode_that_it_plays():
    env, ends = make(reward="advantage"), []

    def model(observation):
        fork = env.unwrapped.fork(None)
        assert not any(finish(fork))
        ends.append(fork.result())
        return zeros(env)

    result = hb.simulate(hb.random_scenario(10, slots=6), hb.as_policy(model, env))
    assert len(ends) == 6 and all(each == result for each in ends)


@pytest.mark.parametrize("stage", ["bias", "routing", "scheduler", "admission"])
def test_a_states_fork_plays_the_papers_stage_in_place_of_the_one_that_asks(stage):
    scenario, ends = hb.random_scenario(10, "bursty", slots=8), []
    papers = {
        "bias": lambda state: state.edge_weights,
        "routing": lambda state: (state.commodity, state.offer),
        "scheduler": lambda state: state.lgs(state.weight),
        "admission": lambda state: np.full(len(scenario.flows), np.inf),
    }

    def asking(state):
        ends.append([state.fork(seed).run(99) for seed in (None, 1)])
        return papers[stage](state)

    result = hb.simulate(scenario, hb.Policy(**{stage: asking}))
    assert result == hb.simulate(scenario)
    assert all(true == result for true, _ in ends) and ends[0][1] != result


def test_a_fork_takes_a_schedule_for_its_first_slot():
    env = make_for(line_scenario([2], [hb.Flow("a", "b", arrivals=[9])])).unwrapped
    env.reset()
    with pytest.warns(hb.KnownFutureWarning, match="recorded arrivals"):
        fork = env.slot_state().fork(0)
    assert fork.run(2, schedule=[]).backlog.tolist() == [9, 7]
    assert (fork.slot, fork.backlog.sum()) == (2, 7)
    assert fork.run(1, lambda state: state.lgs(state.weight)).delivered == 4
    with pytest.raises(ValueError, match="conflicting links"):
        fork.run(1, [0, 1])


def futures(scenario, count, watch, slots, given=None):
    """What `watch` sees at a fork and after it: (originals, forks), each (count, slots + 1, ...).

    With `given`, the forks are all of the episode with that seed."""
    env, seen = make_for(scenario, view="compact", reseed=True).unwrapped, ([], [])
    for seed in range(count):
        env.reset(seed=seed if given is None else given)
        state = env.slot_state().fork(None)
        state.run(4)
        for own, fork in zip(seen, (state.fork(None), state.fork(seed)), strict=True):
            own.append([watch(fork, None), *(watch(fork, fork.run(1)) for _ in range(slots))])
    return map(np.array, seen)


def alike(one, other):
    return ks_2samp(one.ravel(), other.ravel(), method="asymp").pvalue > 1e-3


@pytest.mark.slow
def test_arrivals_of_an_on_off_source_go_on_from_its_state():
    flow = hb.Flow("a", "b", 20, on_slots=4, off_slots=8)

    def injected(state, result):
        return (result or state.fork(None).run(1)).injected

    seen = futures(line_scenario([50], [flow]), 300, injected, 7)
    original, fork = (np.diff(each[:, 1:], axis=1) for each in seen)
    first = original[:, 0] > 0, fork[:, 0] > 0
    assert 0.2 < np.corrcoef(*first)[0, 1] < 0.6  # they share a state, and not its changes
    for slot in (0, 2, 5):
        assert alike(original[:, slot], fork[:, slot])
        assert alike(original[first[0], slot], fork[first[1], slot])


@pytest.mark.slow
@pytest.mark.parametrize("fading", ["rayleigh", "rician"])
def test_fading_with_memory_goes_on_from_the_present(fading):
    scenario = hb.random_scenario(
        8, num_flows=1, slots=20, radio={"fading": fading, "speed_mps": 0.3}
    )
    original, fork = futures(scenario, 120, lambda state, _: state.rate, 9)
    assert np.array_equal(original[:, 0], fork[:, 0])
    centred = [each - original.mean(axis=(0, 1)) for each in (original, fork)]
    memory = [[(each[:, 0] * each[:, lag]).mean() for lag in range(10)] for each in centred]
    memory = np.array(memory) / memory[0][0]
    assert memory[0, 1] > 0.5 > memory[0, 9]
    np.testing.assert_allclose(*memory, atol=0.04)
    for lag in (1, 3, 9):
        assert alike(original[:, lag], fork[:, lag])
        assert alike(original[:, lag] - original[:, 0], fork[:, lag] - fork[:, 0])
    assert (original[:, 9] != fork[:, 9]).mean() > 0.2


def test_a_link_keeps_its_fading_when_the_network_changes():
    dynamics = {"link_failures": {"mean_up": 9, "mean_down": 2}, "period": 1}
    scenario = hb.random_scenario(8, slots=20, radio={"speed_mps": 0}, dynamics=dynamics)
    fork = stepped(make_for(scenario), 2).slot_state().fork(1)

    def rates():
        return {fork.graph.link_name(link): rate for link, rate in enumerate(fork.rate)}

    before, _, after = rates(), fork.run(5), rates()
    kept = before.keys() & after.keys()
    assert 10 < len(kept) < len(before) and all(before[name] == after[name] for name in kept)


@pytest.mark.slow
def test_movement_failures_fading_and_loss_keep_their_laws():
    scenario = hb.random_scenario(8, "bursty", slots=20, dynamics=MOVING, loss=0.3)

    def watch(state, result):
        place, failed = state.graph.network.positions[0], result.failed_packets if result else 0
        return *place, state.graph.num_links, state.rate.sum(), failed

    original, fork = futures(scenario, 60, watch, 12)
    assert np.array_equal(original[:, 0], fork[:, 0])
    assert all(alike(original[:, -1, each], fork[:, -1, each]) for each in range(5))
    _, of_one = futures(scenario.replace(slots=99), 6, watch, 70, given=0)
    assert all(len(set(of_one[:, -1, each])) > 3 for each in range(5))


def test_a_pair_that_has_met_keeps_its_rate_and_others_get_new_ones():
    scenario = hb.random_scenario(
        30, slots=90, dynamics={"mobility": MOVING["mobility"], "period": 5}
    )

    def rates(fork, steps):
        found = {}
        for _ in range(steps):
            names = map(fork.graph.link_name, range(fork.graph.num_links))
            found |= dict(zip(names, fork.graph.long_term_rate, strict=True))
            fork.run(5)
        return found

    state = stepped(make_for(scenario, view="compact"), 0).slot_state().fork(None)
    past, new, true = rates(state, 3), rates(state.fork(1), 10), rates(state, 10)
    assert all(past[name] == new[name] for name in past.keys() & new.keys())
    assert any(new[name] != true[name] for name in new.keys() & true.keys())
