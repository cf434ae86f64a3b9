"""The baselines that know about interference, against plain statements of their rules."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hetbp_agents
import hetbp_gym as hb
import physics
from hetbp_gym.policies.running import start
from support import finish, general_scenario, random_actions

pytestmark = pytest.mark.filterwarnings("ignore::hetbp_gym.NoRouteWarning")

RULES = ("sinr-pairwise", "sinr-greedy", "least-power")
MOVING = hb.Dynamics(hb.RandomWalk(3.0), device_failures=hb.Failures(60, 9), period=5)


def busy(seed=0, devices=30, slots=40, dynamics=None, **budget):
    radio = hb.LinkBudget(**{"carrier_sense_db": 25, **budget})
    return hb.random_scenario(devices, "bursty", seed, slots=slots, radio=radio, dynamics=dynamics)


def plain_schedule(rule, state):
    """The links that the rule chooses, with the arguments of `physics.fits` for each band."""
    graph, gain, chosen = state.graph, physics.gains(state.graph.network), []
    offering = np.flatnonzero(state.weight > 0)
    conflicts = graph.conflict_graph(offering).toarray()

    def of_band(band, places):
        links = [link for link in offering[places] if graph.link_layer[link] == band]
        signal = physics.needed(band, state.rate[links]) * physics.ratio(5)
        need = physics.needed(band, state.offer[links])
        return gain[band], graph.link_source[links], graph.link_target[links], signal, need

    for place in np.argsort(-state.weight[offering], kind="stable"):
        band = graph.link_layer[offering[place]]
        if not conflicts[place, chosen].any() and physics.fits(
            rule, *of_band(band, [*chosen, place])
        ):
            chosen.append(place)
    return offering[chosen], [of_band(band, chosen) for band in range(3)]


@pytest.mark.parametrize("dynamics", [None, MOVING])
@pytest.mark.parametrize("rule", [*RULES, "any-power"])
def test_a_rule_chooses_the_links_and_powers_of_its_plain_statement(rule, dynamics):
    scenario, found = busy(devices=20, slots=15, dynamics=dynamics, shadowing_db=0), {}

    def scheduler(state):
        links, found["bands"] = plain_schedule(rule, state)
        found["links"] = links
        return links

    def power(state):
        decibels = np.zeros(state.graph.num_links)
        for band, facts in enumerate(found["bands"] if rule == "least-power" else ()):
            own = found["links"][state.graph.link_layer[found["links"]] == band]
            decibels[own] = 10 * np.log10(physics.least_powers(*facts)) + 1e-8
        return decibels.clip(max=0)

    plain = hb.simulate(scenario, hb.Policy(scheduler=scheduler, power=power), trace=True)
    test = hb.Rule("sinr-pairwise", any_power=1) if rule == "any-power" else rule
    compiled = hb.simulate(scenario, hb.Policy(sinr_test=test), trace=True)
    assert compiled.transmissions_table().equals(plain.transmissions_table())
    levels = [each.transmissions_table(levels=True)["power_db"] for each in (compiled, plain)]
    np.testing.assert_allclose(*levels, atol=1e-4)
    assert compiled.backlog.tolist() != hb.simulate(scenario).backlog.tolist()


BASES = [
    hb.Policy(),
    hb.Policy(joint="greedy", bias="hops"),
    hb.Policy(routing="link-sharing", backlog="hol"),
    hb.Policy(routing="shortest-path"),
    hb.Policy(layers="2.4GHz", scheduler="sparsified"),
    hb.Policy(scheduler=lambda state: state.lgs(state.rate * 1.0)),
]


@pytest.mark.slow
@settings(max_examples=60)
@given(
    st.integers(0, 1000),
    st.sampled_from(BASES),
    st.sampled_from(RULES[1:]),
    st.booleans(),
    st.sampled_from([None, MOVING]),
    st.fixed_dictionaries(
        {
            "fading": st.sampled_from(["rayleigh", "rician", "none"]),
            "margin_db": st.sampled_from([0, 2, 5]),
            "carrier_sense_db": st.sampled_from([9, 200]),
            "errors": st.sampled_from(["transmission", "packet"]),
        }
    ),
)
def test_the_global_rules_never_lose_a_transmission(seed, base, rule, exact, dynamics, budget):
    policy = replace(base, sinr_test=hb.Rule(rule, exact=int(exact)))
    result = hb.simulate(busy(seed, 16, 30, dynamics, **budget), policy)
    assert result.failed_transmissions == 0 < sum(result.modality_load.values())
    assert result.injected == result.delivered + result.dropped + result.backlog[-1]


@pytest.mark.parametrize("agent", ["gcn-lgs", "generalist", "gnn-joint"])
def test_a_rule_combines_with_learned_weights(agent):
    scenario, learned = busy(), hetbp_agents.load(agent)
    tested = hb.simulate(scenario, replace(learned, sinr_test="sinr-greedy"))
    assert tested.failed_transmissions == 0 < hb.simulate(scenario, learned).failed_transmissions
    untrained = "joint-sinr" if agent == "gnn-joint" else "sinr-greedy"
    assert tested != hb.simulate(scenario, untrained)


def test_a_rule_combines_with_an_environments_actions():
    env = gym.make("HetMuNet-v0", scenario=busy(), policy="least-power")
    env.reset(seed=0), finish(env)
    assert env.unwrapped.result() == hb.simulate(busy(), "least-power")
    env.reset(seed=0), finish(env, random_actions(0))
    assert env.unwrapped.result().failed_transmissions == 0
    assert env.unwrapped.result() != hb.simulate(busy(), "least-power")


def test_a_rule_removes_links_from_a_schedule_that_ignores_it():
    def by_conflicts_alone(state):
        links, chosen = np.flatnonzero(state.weight), []
        conflicts = state.graph.conflict_graph(links).toarray()
        for place in range(len(links)):
            chosen += [place] * (not conflicts[place, chosen].any())
        return links[chosen]

    own = hb.Policy(scheduler=by_conflicts_alone)
    assert hb.simulate(busy(), own).failed_transmissions > 0
    assert hb.simulate(busy(), replace(own, sinr_test="least-power")).failed_transmissions == 0


@pytest.mark.parametrize(
    ("name", "plain"), [*((rule, "reference") for rule in RULES), ("joint-sinr", "joint")]
)
def test_without_a_link_budget_each_equals_its_plain_counterpart(name, plain):
    cost = hb.ControlCost(lgs_rounds=2, round_airtime=0.1)
    for scenario in (general_scenario(1), hb.random_scenario(20, slots=60, control_cost=cost)):
        assert hb.simulate(scenario, name) == hb.simulate(scenario, plain)


def test_without_interference_only_the_powers_change():
    scenario = busy(sinr=False)
    reference, least = hb.simulate(scenario), hb.simulate(scenario, "least-power")
    assert hb.simulate(scenario, "sinr-greedy") == reference
    assert least.delay == reference.delay and least.radiated_mj < reference.radiated_mj / 2


def test_counting_the_signalling_does_not_change_the_schedule():
    counted = hb.simulate(busy(), "joint-sinr", signalling=True)
    assert replace(counted, signalling=None) == hb.simulate(busy(), "joint-sinr")
    assert counted.signalling.lgs_rounds > 1


def test_the_labels_and_the_two_ways_to_name_a_rule():
    assert [hb.get_policy(name).knows for name in (*RULES, "joint-sinr")] == [
        "local",
        *["global"] * 3,
    ]
    assert hb.Policy(scheduler="sinr-greedy") == hb.get_policy("sinr-greedy")


@pytest.mark.parametrize(
    ("stages", "message"),
    [
        ({"layers": hb.Pooled()}, "cannot be Pooled"),
        ({"scheduler": "luby"}, "order of weight"),
        ({"scheduler": "sinr-greedy"}, "leave out sinr_test"),
        ({"power": lambda state: 0 * state.rate}, "sets the powers itself"),
    ],
)
def test_what_a_rule_cannot_be_combined_with_is_refused(stages, message):
    with pytest.raises(ValueError, match=message):
        hb.Policy(sinr_test="least-power", **stages)


def test_rounds_that_a_rule_cannot_count_are_refused():
    with pytest.raises(ValueError, match="no rounds to limit"):
        hb.simulate(busy().replace(control_cost={"lgs_rounds": 3}), "sinr-pairwise")


def test_a_plan_lists_its_kernels_in_the_order_in_which_they_run():
    scenario = busy().replace(reception=lambda air: air.received)
    simulation = start(scenario, hb.Policy(sinr_test="sinr-greedy", power=lambda s: 0 * s.rate))
    lines = [
        line.rpartition(".")[2] for line in simulation.plan.describe(simulation.state).split("\n")
    ]
    assert lines == [
        *("enqueue_arrivals", "assign_modalities", "make_offers", "forget_chosen"),
        *("schedule_greedily", "radiate    a stage in Python", "assess"),
        *("transmit   the scenario's reception function", "count_outcomes", "transmit"),
        *("draw_by_budget", "try_at_full_power"),
    ]
