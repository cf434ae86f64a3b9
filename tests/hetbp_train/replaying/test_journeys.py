"""A replay's hops, revisits, waiting and queues, against worked examples and plain counting."""

from collections import Counter, defaultdict

import numpy as np
import pytest

import hetbp_gym as hb
from hetbp_gym.viewer.history import record_history
from hetbp_train.replaying.journeys import journeys_of
from hetbp_train.replaying.scenery import scenery
from hetbp_train.replaying.summaries import summaries
from hetbp_train.specs import resolve_policy
from support import general_scenario, line_scenario, make_for


def recorded(scenario, policy="reference"):
    history = record_history(scenario, resolve_policy(policy), most_hops=10**7)
    return history, journeys_of(history, scenario)


def total_of(scenario, policy="reference"):
    history, journeys = recorded(scenario, policy)
    return summaries(history.result, journeys)["total"]


def held_by(journeys, scenario):
    """(flows, slots, devices) the packets at the end of each slot, as the page adds them up."""
    held = np.zeros((len(scenario.flows), scenario.slots, scenario.num_devices), int)
    changes = journeys.changes
    held[changes["flow"], changes["slot"], changes["device"]] = changes["change"]
    return held.cumsum(axis=1)


def test_packets_that_queue_for_one_link():
    # Two leave in each of the slots 0 and 1, and the fifth in slot 2.
    total = total_of(line_scenario([2], [hb.Flow("a", "b", arrivals=[5])]))
    assert total["waiting"] == [[0, 0 + 0 + 1 + 1 + 2]]
    assert total["hopCounts"] == [0, 5]
    assert total["measures"]["first_wait"] == 4 / 5
    assert total["measures"]["later_wait"] == total["measures"]["revisiting"] == 0


def test_packets_that_wait_on_the_way():
    # All three reach b in slot 0, and leave it in the slots 1, 2 and 3.
    total = total_of(line_scenario([3, 1], [hb.Flow("a", "c", arrivals=[3])]), "sp-only")
    assert total["waiting"] == [[1, 0 + 1 + 2]]
    shown = [total["measures"][name] for name in ("mean_hops", "first_wait", "later_wait")]
    assert shown == [2, 0, 1]


def test_a_packet_that_returns_to_its_source_revisits_it():
    # Without a bias, a tie sends the packet from b back to a, so it swings between them.
    scenario = line_scenario([1, 1], [hb.Flow("a", "c", arrivals=[1])], slots=4)
    history, journeys = recorded(scenario, "backpressure")
    assert list(history.result.trace_table()["target"]) == ["b", "a", "b", "a"]
    measures = summaries(history.result, journeys)["total"]["measures"]
    assert [measures[name] for name in ("hops", "revisiting", "waited")] == [4, 1, 0]
    assert measures["mean_hops"] is None and measures["revisiting_percent"] is None


@pytest.mark.parametrize(
    ("deadline", "settings", "waited"),
    [
        (None, {"slots": 2}, 0 + 1 + 2 + 2),  # two are still waiting at the end
        (None, {"buffer": 2}, 0 + 1),  # two are refused
        (2, {"drop_late": True}, 0 + 1 + 1 + 1),  # two are dropped in slot 1
        (None, {"dynamics": hb.Dynamics(outages=[hb.Outage(2, 9)], on_failure="drop")}, 5),
    ],
)
def test_undelivered_packets_wait_until_they_are_dropped_or_the_end(deadline, settings, waited):
    flow = hb.Flow("a", "b", arrivals=[4], deadline=deadline)
    total = total_of(line_scenario([1], [flow], **settings))
    assert total["measures"]["delivered"] == 2
    assert total["waiting"] == [[0, waited]]


def test_a_device_holds_its_packets_to_the_end_of_the_slot_before_it_fails():
    dynamics = hb.Dynamics(outages=[hb.Outage(2, 3, devices=["a"])], on_failure="drop")
    scenario = line_scenario([1, 1], [hb.Flow("a", "b", arrivals=[5])], slots=4, dynamics=dynamics)
    assert recorded(scenario)[0].queues[:, 0, 0].tolist() == [4, 3, 0, 0]
    drawn = scenery(scenario, "auto")
    assert drawn["since"].tolist() == [0, 2, 3]
    assert drawn["failed"][:, 0].tolist() == [False, True, False]
    spells = np.column_stack([drawn["links"][n] for n in ("source", "target", "since", "until")])
    assert spells.tolist() == [[0, 1, 0, 2], [0, 1, 3, 4], [1, 2, 0, 4]]


def busy(**settings):
    return hb.random_scenario(12, **{"slots": 40, "seed": 3, **settings})


def changing(on_failure):
    failures = hb.Failures(mean_up=15, mean_down=5)
    return hb.Dynamics(hb.RandomWalk(0.05), failures, failures, period=3, on_failure=on_failure)


TROUBLE = {
    "buffer": 60,
    "loss": 0.2,
    "deadline": 6,
    "drop_late": True,
    "dynamics": changing("drop"),
}
CASES = {
    "the paper's model": (busy(), "reference"),
    "overload": (busy(traffic="streaming", rate=30), "joint"),
    "a deadline of one slot": (busy(deadline=1, drop_late=True, buffer=10), "reference"),
    "failures that keep packets": (busy(dynamics=changing("wait")), "reference"),
    "a link budget": (busy(radio=hb.LinkBudget()), "reference"),
    "no flows": (busy().replace(flows=[]), "reference"),
    **{f"the general model {seed}": (general_scenario(seed), "reference") for seed in range(4)},
    **{
        f"every kind of trouble under {policy}": (busy(**TROUBLE), policy)
        for policy in (
            *("reference", "joint", "aggregation", "unimodal-UHF", "siloed", "backpressure"),
            *("sp-only", "mcf-prob", "umw", "link-sharing", "admission", "hol", "linear-joint"),
        )
    },
}


def walk(history, scenario):
    """Follow each packet slot by slot. Return a row for each, the waiting and the packets held."""
    index = scenario.network.device_index
    rows, waiting = [], Counter()
    held = np.zeros((len(scenario.flows), scenario.slots, scenario.num_devices), int)
    by_packet = defaultdict(list)
    for row in history.result.trace_table().astype(object).fillna(-1).itertuples():
        by_packet[row.packet].append(row)
    for packet, hops in by_packet.items():
        flow, moves = scenario.flows[hops[0].flow], {hop.slot: hop.target for hop in hops}
        path, waits = [flow.source], [0, 0]
        for slot in range(hops[0].birth, scenario.slots):
            if slot in moves:
                path.append(moves[slot])
            if path[-1] == flow.target or slot == history.last_slot[packet]:
                break
            held[hops[0].flow, slot, index(path[-1])] += 1
            if slot not in moves:
                waits[len(path) > 1] += 1
                waiting[hops[0].flow, index(path[-1])] += 1
        revisits = len(set(path)) < len(path)
        rows.append([hops[0].flow, path[-1] == flow.target, len(path) - 1, revisits, *waits])
    return rows, waiting, held


@pytest.mark.filterwarnings("ignore::hetbp_gym.NoRouteWarning")
@pytest.mark.parametrize("case", CASES)
def test_journeys_agree_with_a_plain_walk_and_with_the_simulators_counters(case):
    scenario, policy = CASES[case]
    history, journeys = recorded(scenario, policy)
    rows, waiting, held = walk(history, scenario)
    assert journeys.packets.to_numpy().tolist() == rows
    assert {(flow, at): slots for flow, at, slots in journeys.waiting.to_numpy()} == waiting
    np.testing.assert_array_equal(held_by(journeys, scenario), held)

    # None of the following is computed from the trace.
    result = hb.simulate(scenario, resolve_policy(policy))
    assert history.result.to_dict() == result.to_dict()
    np.testing.assert_array_equal(held.sum(axis=0), history.queues.sum(axis=2))
    np.testing.assert_array_equal(held.sum(axis=(0, 2)), result.backlog)
    assert held[:, -1].sum(axis=1).tolist() == [flow.in_network for flow in result.flows]
    assert journeys.hops["packets"].sum() == sum(result.modality_load.values())
    delivered = journeys.packets[journeys.packets["delivered"]]
    delays = delivered["hops"] + delivered["first_wait"] + delivered["later_wait"]
    counts = np.bincount(delays, minlength=scenario.slots + 1)
    np.testing.assert_array_equal(counts, result.delay_counts)
    for flow, summary in zip(result.flows, summaries(result, journeys)["flows"], strict=True):
        assert sum(summary["hopCounts"]) == flow.delivered
        if flow.delivered:
            parts = (summary["measures"][n] for n in ("mean_hops", "first_wait", "later_wait"))
            assert sum(parts) == pytest.approx(flow.delivered_delay)


def test_each_radios_queue_is_what_a_stage_sees_in_the_next_slot():
    scenario, seen = busy(), []
    env = make_for(scenario, control="modality").unwrapped
    env.reset()
    for _ in range(scenario.slots):
        seen.append(env.slot_state().backlog.sum(axis=2))
        env.step(np.zeros(env.action_space.shape, np.float32))
    np.testing.assert_array_equal(recorded(scenario)[0].queues[:-1], seen[1:])


@pytest.mark.parametrize(
    ("policy", "modalities"), [("joint", (0, 1, 2)), ("unimodal-UHF", (2,)), ("aggregation", None)]
)
def test_layers_are_matched_with_modalities(policy, modalities):
    assert recorded(busy(slots=2), policy)[0].modalities == modalities
