"""The slot that docs/explanation/backpressure.md works by hand, against the simulator."""

import re
from fractions import Fraction

import pytest

import hetbp_gym as hb
from hetbp_gym.policies.running import start
from hetbp_gym.sim.data.layout import PHASES, SCHEDULE, SWITCH
from support import ROOT

PAGE = (ROOT / "docs" / "explanation" / "backpressure.md").read_text("utf-8")
LAYERS = ["5GHz", "UHF"]


def rows(pattern):
    """The page's rows that start so, with their mixed fractions as numbers."""
    return {
        tuple(names): [float(sum(map(Fraction, cell.split()))) for cell in cells.split(" | ")]
        for *names, cells in re.findall(rf"^\| {pattern}, (\w+) \| (.*) \|$", PAGE, re.M)
    }


def test_the_slot_by_hand_is_the_simulators():
    links = [
        ("a", "b", "5GHz", 8),
        ("b", "c", "5GHz", 4),
        ("a", "b", "UHF", 2),
        ("a", "c", "UHF", 2),
    ]
    network = hb.Network.from_links([*map(hb.Modality, LAYERS)], dict.fromkeys("abc"), links)
    scenario = hb.Scenario(network, [hb.Flow("a", "c", arrivals=[12, 3])], slots=3, fading_std=0)
    simulation, columns = start(scenario, "reference"), []
    graph = simulation.graph
    assert (graph.mean_rate, graph.max_rate) == (4, 8)

    simulation.run_to(PHASES + SWITCH)
    state = hb.SlotState(simulation)
    columns += [state.bias, state.backlog, state.biased_backlog]
    simulation.run_to(PHASES + SCHEDULE)
    state = hb.SlotState(simulation)
    columns += [state.backlog, state.biased_backlog]
    sent, offers = state.lgs(state.weight), {}
    for link in state.offer.nonzero()[0]:
        ends = "abc"[graph.link_source[link]], "abc"[graph.link_target[link]]
        offer = state.offer[link]
        offers[*ends, LAYERS[graph.link_layer[link]]] = pytest.approx(
            [state.pressure[link, 0], offer, state.weight[link], offer * (link in sent)]
        )
    simulation.run_to(2 * PHASES)
    columns.append(hb.SlotState(simulation).backlog)

    assert rows(r"(\w)") == {
        (device, layer): pytest.approx([each[i, m, 0] for each in columns])
        for i, device in enumerate("ab")
        for m, layer in enumerate(LAYERS)
    }
    assert rows(r"(\w) → (\w)") == offers
    assert simulation.result().delivered == 6
