"""A user's reception function, and packets that fail one by one."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

import hetbp_gym as hb
import hetbp_train
from hetbp_gym.scenario.propagation import budget_network
from hetbp_gym.sim.channel.packet_errors import _HALF_LOST_DB, _WIDTH_DB
from support import finish, general_scenario

pytestmark = pytest.mark.filterwarnings("ignore::hetbp_gym.NoRouteWarning")

MOVING = hb.Dynamics(hb.RandomWalk(3.0), device_failures=hb.Failures(60, 9), on_failure="drop")
POLICIES = [name for name in hb.policy_names() if not name.startswith("unimodal")]


def any_share(air):
    return air.rng.integers(0, air.packets + 1)


def small(**settings):
    return hb.random_scenario(12, "bursty", **{"slots": 30, "radio": {}, **settings})


class EveryThirdSlot:
    def reset(self):
        self.calls = 0

    def __call__(self, air):
        self.calls += 1
        return air.received * (self.calls % 3 > 0)


@pytest.mark.parametrize("policy", POLICIES)
def test_packets_are_conserved_whatever_gets_through(policy):
    timed = small(dynamics=MOVING, buffer=150, deadline=8, drop_late=True)
    for scenario in (general_scenario(2), timed):
        result = hb.simulate(scenario.replace(reception=any_share), policy, trace=True)
        attempts, packets = result.transmissions_table(), result.trace_table()
        assert result.injected == result.delivered + result.dropped + result.backlog[-1]
        assert attempts["received"].sum() == packets["hop"].count()
        assert (attempts["packets"] - attempts["received"]).sum() == result.failed_packets > 0
        assert packets[packets["fate"] == "delivered"]["packet"].nunique() == result.delivered


@pytest.mark.parametrize("policy", ["reference", "joint", "aggregation", "least-power"])
def test_the_function_sees_every_slot_and_returning_received_changes_nothing(policy):
    seen = []

    def watch(air):
        seen.append(air)
        return air.received

    scenario = small(loss=0.1, burst_slots=3)
    result = hb.simulate(scenario.replace(reception=watch), policy, trace=True)
    assert result == hb.simulate(scenario, policy, trace=True)
    assert [air.slot for air in seen] == [*range(30)]
    table = result.transmissions_table(levels=True)
    for name in ("packets", "received", "sinr_db", "power_db"):
        shown = np.concatenate([getattr(air, name) for air in seen])
        np.testing.assert_allclose(shown, table[name], atol=1e-4)


def test_the_function_can_undo_a_failure_and_the_record_names_each_cause():
    everything = hb.simulate(small(loss=0.5, reception=lambda air: air.packets))
    assert everything == hb.simulate(small(radio={"sinr": False}))
    halved = small(loss=0.3, reception=lambda air: air.received // 2, trace=True)
    table = hb.simulate(halved).transmissions_table()
    assert {*table["outcome"]} >= {"loss", "reception"} and "success" not in {*table["outcome"]}


def test_each_episode_and_fork_has_its_own_memory():
    scenario = small(reception=EveryThirdSlot())
    expected = hb.simulate(small(reception=lambda air: air.received * (air.slot % 3 < 2)))
    assert hb.simulate_many([scenario] * 2) == [expected] * 2

    def peek(state):
        assert state.fork(None).run(30).delay == expected.delay
        state.fork(1).run(2)
        return state.lgs(state.weight)

    assert hb.simulate(scenario, hb.Policy(scheduler=peek)) == expected


def test_a_fork_with_a_seed_gets_new_draws():
    draws = []

    def draw(air):
        draws.append(air.rng.random())
        return air.received

    env = gym.make("HetMuNet-v0", scenario=small(reception=draw))
    env.reset(seed=0)
    for seed in (None, 1, 1, 2):
        env.unwrapped.slot_state().fork(seed).run(1)
    env.step(np.zeros(env.action_space.shape))
    assert draws[0] == draws[4] and draws[1] == draws[2] and len({*draws}) == 3


def test_every_environment_calls_it():
    scenario = small(reception=any_share)
    expected = hb.simulate(scenario)
    assert expected != hb.simulate(small())
    for arguments in ({}, {"control": "power", "view": "graph"}, {"control": "bias"}):
        env = gym.make("HetMuNet-v0", scenario=scenario, reward="advantage", **arguments)
        env.reset(seed=0)
        assert not any(finish(env)) and env.unwrapped.result() == expected
    vector = gym.make_vec("HetMuNet-v0", 2, scenario=scenario)
    vector.reset(seed=0)
    infos = [vector.step(np.zeros(vector.action_space.shape))[-1] for _ in range(30)]
    assert infos[-1]["delay"].tolist() == [expected.delay] * 2
    agents = hb.parallel_env(scenario=scenario)
    agents.reset(seed=0)
    while agents.agents:
        agents.step({name: np.zeros(agents.action_space(name).shape) for name in agents.agents})
    assert agents.result() == expected


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda air: None, "must be an array of numbers"),
        (lambda air: air.received[1:], "must have shape"),
        (lambda air: air.packets + 1, "from 0 to air.packets, but transmission 0"),
        (lambda air: -air.packets, "from 0 to air.packets"),
        (lambda air: air.packets - 0.5, "whole numbers"),
        (lambda air: air.packets * np.nan, "finite"),
        (lambda air: air.packets > 0, "not be a mask"),
    ],
)
def test_a_bad_result_gets_a_clear_error(function, message):
    with pytest.raises(ValueError, match=f"reception function in slot 0 .*{message}"):
        hb.simulate(small(reception=function))


def test_an_episode_continues_unharmed_after_an_error():
    faults = [5]

    def once(air):
        air.packets[:] = 10**6  # a copy, so the check is not fooled
        return air.packets if air.slot in faults and faults.pop() else air.received

    env = gym.make("HetMuNet-v0", scenario=small(reception=once))
    env.reset(seed=0)
    with pytest.raises(ValueError, match="slot 5"):
        finish(env)
    finish(env)
    assert env.unwrapped.result() == hb.simulate(small())


def test_it_cannot_be_saved_and_says_so(tmp_path):
    with pytest.raises(ValueError, match="reception function cannot be saved"):
        small(reception=any_share).save(tmp_path / "a.json")
    assert not [*tmp_path.iterdir()]


def test_an_evaluation_uses_it_and_does_not_resume_after_it_changes(tmp_path):
    def evaluate(function):
        scenarios = [small(reception=function)]
        return hetbp_train.evaluate(
            ["joint"], scenarios=scenarios, repeats=2, out=tmp_path, workers=1
        )

    runs = evaluate(any_share).runs.query("policy == 'joint'")
    assert runs["delay"].iloc[0] == hb.simulate(small(reception=any_share), "joint").delay
    with pytest.raises(ValueError, match=r"other results|changed"):
        evaluate(lambda air: air.received)


@pytest.mark.parametrize(("shortfall_db", "packet_bytes"), [(3.5, 200), (4.5, 200), (3.5, 1000)])
def test_packets_fail_independently_on_the_documented_curve(shortfall_db, packet_bytes):
    radio = hb.LinkBudget("5GHz", 10, packet_bytes, shadowing_db=0, fading="none", errors="packet")
    network = budget_network(radio, ("a", "b"), np.array([[0.0, 0], [50, 0]]))
    scenario = hb.Scenario(network, [hb.Flow("a", "b", 2000)], slots=300, trace=True)
    too_low = hb.Policy(power=lambda s: (s.needed_db - s.snr_db - shortfall_db).clip(max=0))
    table = hb.simulate(scenario, too_low).transmissions_table()
    curve = stats.logistic(_HALF_LOST_DB, _WIDTH_DB)
    chance = 1 - (curve.sf(shortfall_db) / curve.sf(0)) ** (packet_bytes / 200)
    (packets,), lost = table["packets"].unique(), table["packets"] - table["received"]
    assert stats.binomtest(lost.sum(), 300 * packets, chance).pvalue > 0.001
    assert lost.var() == pytest.approx(packets * chance * (1 - chance), rel=0.3)


def test_packet_errors_lose_no_more_of_an_attempt_and_none_above_the_threshold():
    crowded = small(radio={"carrier_sense_db": 30})
    smooth = crowded.replace(
        network=replace(crowded.network, radio=replace(crowded.radio, errors="packet"))
    )
    table = hb.simulate(smooth, trace=True).transmissions_table()
    assert table["received"].between(1, table["packets"] - 1).any()
    # Until the first loss, both episodes make the same attempts. After it, their queues differ.
    whole = hb.simulate(crowded, trace=True).transmissions_table()
    same = whole["slot"] <= whole.query("received < packets")["slot"].min()
    np.testing.assert_array_equal(table["packets"][: same.sum()], whole["packets"][same])
    assert (table["received"][: same.sum()] >= whole["received"][same]).all()
    assert hb.simulate(smooth, "sinr-greedy") == hb.simulate(crowded, "sinr-greedy")
