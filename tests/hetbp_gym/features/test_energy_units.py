"""What models make of energies in any unit, and how long the shipped agents hold packets."""

import warnings

import numpy as np
import pytest
import torch

import hetbp_agents
import hetbp_gym as hb
from hetbp_agents.architecture import architecture_of
from hetbp_agents.shipped_model import ShippedModel
from hetbp_train import train


def with_energies(energies, slots=60):
    return hb.random_scenario(15, seed=1, slots=slots, energies=tuple(energies))


def seen(energies):
    """The value of `relative_energy` for each modality, before its logarithm."""
    values = np.zeros(3)

    def model(graph):
        values[graph.ends[0] % 3] = np.exp(graph.x[:, 0])
        return np.zeros(len(graph.x))

    view = hb.StageView(features="relative_energy")
    hb.simulate(with_energies(energies, 10), hb.ModelStage(view, model).policy())
    return values


@pytest.mark.parametrize(
    ("energies", "expected"),
    [
        ((7, 7, 7), (1, 1, 1)),
        ((0, 0, 0), (1, 1, 1)),
        ((20, 40, 80), (20, 40, 80)),
        ((1e-3, 1e-9, 1e-6), (80, 20, 40)),
        ((3, 6, 3), (20**0.5, 80**0.5, 20**0.5)),
        ((0, 5, 5), (20, 80, 80)),
    ],
)
def test_the_feature_without_a_unit(energies, expected):
    np.testing.assert_allclose(seen(energies), expected, rtol=2e-3)


@pytest.mark.parametrize("name", ["gnn-joint", "linear-joint"])
@pytest.mark.parametrize("energies", [(1, 1, 1), (20, 40, 80), (0.3, 0.7, 0.45), (0, 9, 1)])
def test_an_agent_sends_the_same_packets_in_any_unit(name, energies):
    agent = hetbp_agents.load(name)
    expected = hb.simulate(with_energies(energies), agent)
    for unit in (1000, 0.001, 3.7e-9):
        result = hb.simulate(with_energies(np.multiply(energies, unit)), agent)
        assert np.array_equal(result.backlog, expected.backlog) and result.delay == expected.delay
        assert result.energy == pytest.approx(unit * expected.energy)


def test_the_agent_still_saves_energy_where_radios_differ():
    agent = hetbp_agents.load("gnn-joint")
    alike, unlike = (hb.simulate(with_energies(each), agent) for each in ((5, 5, 5), (1, 2, 4)))
    assert unlike.energy < np.dot([*alike.modality_transmissions.values()], (1, 2, 4))


def chain(seed, energies, slots):
    """A few packets, alone on a chain whose rates differ widely."""
    rng = np.random.default_rng(seed)
    links = [
        (str(hop), str(hop + 1), "xyz"[modality], np.exp(rng.uniform(0, 6)))
        for hop in range(4)
        for modality in rng.choice(3, rng.integers(1, 3), replace=False)
    ]
    modalities = [hb.Modality("xyz"[index], energy=each) for index, each in enumerate(energies)]
    network = hb.Network.from_links(modalities, dict.fromkeys("01234"), links)
    return hb.Scenario(network, [hb.Flow("4", "0", arrivals=[2])], slots=slots)


@pytest.mark.parametrize("name", ["gnn-joint", "linear-joint", "gnn-raw"])
@pytest.mark.parametrize("energies", [(1000, 1000, 1000), (20, 40, 80), (1e6, 1, 1e3)])
def test_no_packet_is_held_on_an_idle_network(name, energies):
    agent = hetbp_agents.load(name)
    assert {hb.simulate(chain(seed, energies, 60), agent).delivered for seed in range(20)} == {2}


def test_no_packet_is_held_for_ever_beside_a_busy_flow():
    """This rule silences every link of the costly radio, which the flow from a needs."""
    model = ShippedModel.untrained(architecture_of("linear-joint", hidden=0))
    model.weights["joint.linear.weight"][3, -1], model.weights["joint.linear.bias"][3] = -2, 6
    modalities = [hb.Modality("cheap", energy=1), hb.Modality("costly", energy=4)]
    links = [("a", "b", "costly", 9), ("b", "c", "costly", 9), ("p", "q", "cheap", 20)]
    network = hb.Network.from_links(modalities, dict.fromkeys("abcpq"), links)
    flows = [hb.Flow("a", "c", arrivals=[2]), hb.Flow("p", "q", 40.0)]
    held = hb.simulate(hb.Scenario(network, flows, slots=1100), model.policy()).flows[0]
    assert (held.delivered, held.delay) == (2, 1024 + 2)


class Small(torch.nn.Module):
    def __init__(self, num_features):
        super().__init__()
        self.hidden, self.out = torch.nn.Linear(num_features, 4), torch.nn.Linear(4, 1)

    def forward(self, data):
        return self.out(self.hidden(data.x).relu())


def trained(folder, **arguments):
    """Its hidden layers, after one step on the energies of the suite's task."""
    tiny = {"slots": 20, "validation_slots": 20, "validation_scenarios": 2, "final_scenarios": 2}
    tasks = [{"task": "energy", "devices": 8}]
    train(Small, folder, tasks=tasks, steps=1, batch=2, workers=1, **tiny, **arguments)
    return hetbp_agents.load(folder / "layers.safetensors", Small)


@pytest.mark.slow
def test_a_users_module_is_trained_on_the_feature_without_a_unit(tmp_path, hasty):
    names = trained(tmp_path).scheduler.view.names
    assert "relative_energy" in names and "energy" not in names


@pytest.mark.slow
def test_a_module_that_reads_the_unit_warns_of_another(tmp_path, hasty):
    policy = trained(tmp_path, features=["raw", "energy"])
    with warnings.catch_warnings(action="error"):
        hb.simulate(with_energies((20, 40, 80), 5), policy)
    for energies in ((2e4, 4e4, 8e4), (0.02, 0.04, 0.08)):
        with pytest.warns(UserWarning, match="far outside the range"):
            hb.simulate(with_energies(energies, 5), policy)
