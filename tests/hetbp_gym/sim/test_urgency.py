"""The summary of a queue's urgency, against plain queues of packets."""

from dataclasses import replace

import numpy as np
import pytest

import hetbp_gym as hb
import oracle
from hetbp_gym.compiling import pool_of
from hetbp_gym.policies.running import start
from hetbp_gym.sim.data.layout import PHASES, SCHEDULE
from support import general_scenario, line_scenario

pytestmark = pytest.mark.filterwarnings("ignore::hetbp_gym.NoRouteWarning")

VIEW = hb.StageView(features="urgency")


def crowded(seed, **changes):
    """Flows with different deadlines and priorities share two destinations, and their queues."""
    scenario, rng = general_scenario(seed, slots=70), np.random.default_rng(seed)
    flows = [
        hb.Flow(
            source,
            rng.choice(["d0", "d1"]),
            arrivals=rng.poisson(5, 70),
            deadline=rng.choice([None, 2, 9, 30, 5000]),
            priority=rng.choice([0.3, 1, 4]),
        )
        for source in scenario.network.device_ids[2:] * 2
    ]
    return scenario.replace(flows=flows, **changes)


@pytest.mark.parametrize("drop_late", [False, True])
@pytest.mark.parametrize(("seed", "asks_every"), [(0, 1), (1, 1), (2, 3), (3, 7), (4, 1), (5, 2)])
def test_the_features_are_those_of_the_plain_queues(seed, asks_every, drop_late):
    scenario, fifos, rows = crowded(seed, drop_late=drop_late), oracle.Fifos(), []

    def scheduler(state):
        graph, flows = state.graph, scenario.flows
        for index, flow in enumerate(flows):
            ends = scenario.flow_source[index], scenario.flow_target[index]
            fifos.arrive(index, *ends, flow.arrivals[state.slot], state.slot)
        if state.slot % asks_every == 0:
            shown = VIEW(state)
            for link, commodity, x in zip(shown.link, shown.commodity, shown.x, strict=True):
                queue = graph.link_source[link], state.destinations[commodity]
                slack, late, priority = fifos.urgency(*queue, flows, state.slot)
                rows.append((x, (np.log(slack / 30), late, np.log(priority))))
        links = state.lgs(state.weight)
        moves = (
            graph.link_source,
            graph.link_target,
            state.destinations[state.commodity],
            state.offer,
        )
        fifos.send(np.column_stack(moves)[links].tolist(), state.slot)
        if drop_late:
            fifos.drop_late(flows, state.slot)
        return links

    hb.simulate(scenario, hb.Policy(scheduler=scheduler))
    assert len(rows) > 10
    np.testing.assert_allclose(*zip(*rows, strict=True), atol=1.5e-3)


FAILING = {"device_failures": {"mean_up": 15, "mean_down": 4}, "period": 3, "on_failure": "drop"}


@pytest.mark.parametrize("policy", ["least-slack", "priority", "siloed", "link-sharing", "hol"])
@pytest.mark.parametrize("options", [{"buffer": 40, "trace": True}, {"dynamics": FAILING}])
def test_a_summary_that_is_kept_equals_one_that_is_new(policy, options):
    scenario = crowded(1, **options)
    kept, compared = start(scenario, policy), 0
    for slot in range(scenario.slots):
        kept.run_to(slot * PHASES + SCHEDULE)
        fresh = hb.SlotState(kept).fork(None)
        fresh._simulation.state.deadlines.summary[:] = 0
        x = VIEW(hb.SlotState(kept)).x
        np.testing.assert_allclose(x, VIEW(fresh).x, atol=1e-6)
        compared += len(x)
    kept.run_to(kept.end)
    assert compared and kept.result() == hb.simulate(scenario, policy)


@pytest.mark.parametrize("policy", ["least-slack", "priority"])
@pytest.mark.parametrize("deadline", [5, 400])
def test_the_middle_of_a_long_queue_is_not_read_again(policy, deadline):
    """The runs that wait there are made to look most urgent, which a scan would notice."""
    flows = [hb.Flow("a", "b", arrivals=[6] * 300, deadline=deadline, priority=2)]
    flows.append(replace(flows[0], arrivals=[0], deadline=150, priority=1000))
    weights = []
    for tamper in (False, True):
        simulation = start(line_scenario([1], flows, slots=300), policy)
        simulation.run_to(200 * PHASES)
        pool = pool_of(simulation.handle)
        run = simulation.state.queues.head[0]
        while tamper and run:
            pool["flow"][run] = 50 < pool["born"][run] < 190
            run = pool["next"][run]
        simulation.run_to(210 * PHASES + SCHEDULE)
        weights.append(hb.SlotState(simulation).weight.max())
    assert weights[0] == weights[1] > 0
