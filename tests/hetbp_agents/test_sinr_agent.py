"""The agent gnn-sinr: its power stage against plain NumPy, and its checkpoint."""

import json
from dataclasses import replace

import numpy as np
import pytest
from safetensors import safe_open

import hetbp_agents
import hetbp_gym as hb
import physics
from hetbp_agents.architecture import Architecture, Net, architecture_of
from hetbp_agents.checkpoint import Checkpoint, path_of, read_checkpoint, write_checkpoint
from hetbp_agents.shipped_model import ShippedModel

pytestmark = pytest.mark.filterwarnings("ignore::hetbp_gym.NoRouteWarning")

AGENT, WARDENS = hetbp_agents.load("gnn-sinr"), [hb.Warden((200, 0))]


def busy(wardens=(), seed=0):
    radio = hb.LinkBudget(carrier_sense_db=25, shadowing_db=0)
    return hb.random_scenario(30, "bursty", seed, slots=30, radio=radio, wardens=wardens)


def rebuilt(stage, state):
    """The manual's equations of the power network, from public names."""
    graph, network, weights = stage.view(state), state.graph.network, stage.weights
    x, column = graph.x.astype(float), stage.view.names.index
    links, band = graph.link, state.graph.link_layer[graph.link]
    source, target = network.link_source[links], network.link_target[links]
    gain = physics.ratio(network.mean_snr_db[band[:, None], source, target[:, None]])
    gain = np.where((band[:, None] == band) & (links[:, None] != links), gain, 0)
    headroom = physics.ratio(state.snr_db[links] - state.needed_db[links]).clip(max=np.exp(8))
    weakest = 0.01 - np.log(physics.ratio(state.snr_db[links] - 4 - 5)).clip(-8, 8)
    for _ in range(stage.revisions + 1):
        hidden = (x @ weights["embed.weight"].T + weights["embed.bias"]).clip(0)
        y = x @ weights["linear.weight"][0] + weights["linear.bias"]
        y = y + hidden @ weights["head.weight"][0]
        y = np.minimum(np.maximum(y, -30 if state.scenario.wardens else weakest), 0)
        x[:, column("interference")] = np.log(1 + gain @ np.exp(y)).clip(-8, 8)
        x[:, column("harm")] = np.log(0.01 + 1 / (headroom * np.exp(y)) @ gain).clip(-8, 8)
    return y


@pytest.mark.parametrize("wardens", [(), WARDENS])
def test_the_power_network_follows_the_manuals_equations(wardens):
    model, rng = ShippedModel.untrained(architecture_of("gnn-sinr")), np.random.default_rng(0)
    moved = {n: w + rng.normal(0, 0.05, w.shape) for n, w in model.weights.items()}
    stage, pairs = model.with_weights(moved).stage("power"), []

    def power(state):
        pairs.extend(zip(stage.outputs(state)[:, 0], rebuilt(stage, state), strict=True))
        return stage(state)

    called = hb.simulate(busy(wardens), replace(AGENT, power=power))
    compiled, plain = np.transpose(pairs)
    assert (plain < -0.1).sum() > 100
    np.testing.assert_allclose(compiled, plain, atol=0.02)
    direct = hb.simulate(busy(wardens), replace(AGENT, power=stage))
    assert direct.radiated_mj == pytest.approx(called.radiated_mj, rel=1e-4)


def test_an_untrained_power_network_converges_to_the_least_powers():
    stage, pairs = ShippedModel.untrained(architecture_of("gnn-sinr", rounds=8)).stage("power"), []

    def power(state):
        graph, links = state.graph, stage.view(state).link
        found, gains = stage.outputs(state)[:, 0], physics.gains(graph.network)
        for band, gain in enumerate(gains):
            is_own = graph.link_layer[links] == band
            own = links[is_own]
            need = physics.needed(band, state.offer[own]) * np.exp(0.05)
            ends = graph.link_source[own], graph.link_target[own]
            least = physics.least_powers(gain, *ends, physics.ratio(state.snr_db[own]), need)
            if least is not None and len(own) > 1 and np.log(least).min() > -7:
                pairs.extend(zip(found[is_own], np.log(least), strict=True))
        return stage(state)

    hb.simulate(busy(WARDENS), hb.Policy(sinr_test="sinr-greedy", power=power))
    assert len(pairs) > 100
    np.testing.assert_allclose(*np.transpose(pairs), atol=0.02)


def test_only_wardens_make_it_send_a_signal_too_weak_for_any_rate():
    def weakest(wardens):
        received = []

        def power(state):
            decibels = AGENT.power(state)
            received.extend((state.snr_db + decibels)[state.scheduled])
            return decibels

        hb.simulate(busy(wardens), replace(AGENT, power=power))
        return min(received)

    assert weakest(WARDENS) < 6 and 9 <= weakest(()) < 9.1


def test_without_a_link_budget_it_runs_without_its_power_stage():
    scenario = hb.random_scenario(20, slots=60)
    bare = replace(AGENT, power=None, sinr_test=None)
    assert hb.simulate(scenario, AGENT) == hb.simulate(scenario, bare)
    assert AGENT.knows == "flows"


@pytest.mark.slow
@pytest.mark.parametrize("errors", ["transmission", "packet"])
def test_it_beats_the_best_built_in_policy_and_needs_its_revisions(errors):
    model = read_checkpoint(path_of("gnn-sinr")).model
    fewer = ShippedModel(architecture_of("gnn-sinr", rounds=0), model.weights).stage("power")
    radio = hb.LinkBudget(errors=errors)
    scenarios = [hb.random_scenario(100, seed=seed, slots=300, radio=radio) for seed in range(4)]
    agent, unrevised, rule = (
        [hb.simulate(each, policy) for each in scenarios]
        for policy in (AGENT, replace(AGENT, power=fewer), "joint-sinr")
    )
    assert sum(r.delay for r in agent) < 0.75 * sum(r.delay for r in rule)
    assert sum(r.failed_packets for r in agent) < 0.6 * sum(r.failed_packets for r in unrevised)


@pytest.mark.parametrize(("agent", "version"), [("gnn-joint", 3), ("gnn-sinr", 4)])
def test_only_a_network_for_the_power_needs_the_fourth_format(tmp_path, agent, version):
    model, path = ShippedModel.untrained(architecture_of(agent)), tmp_path / "agent.safetensors"
    write_checkpoint(path, Checkpoint(model, {}, {}))
    with safe_open(path, "numpy") as file:
        text = file.metadata()["hetbp"]
    assert json.loads(text)["format"] == f"hetbp-agent/{version}"
    assert ("revisions" in text) == ("sinr_test" in text) == (version == 4)
    assert hb.simulate(busy(), hetbp_agents.load(path)) == hb.simulate(busy(), model.policy())


def test_no_other_stage_revises_its_outputs():
    with pytest.raises(ValueError, match="only the power stage revises"):
        Architecture(stages={"bias": Net(features=("rate",), revisions=2)})
