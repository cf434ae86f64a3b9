"""The four learned stages. With all outputs at 0, each is exactly the paper's."""

import hashlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hetbp_agents.inference import Layers, forward
from hetbp_agents.link_features import air_weights, bias_features, degree_feature, volume_feature
from hetbp_agents.queueing import onward_links, scale_commodities
from hetbp_agents.scheduling import LinkFacts, rescale_offers
from hetbp_agents.switching import prefer_modalities
from hetbp_gym import SlotState
from hetbp_gym.checks import Array
from hetbp_gym.policies.policy import Adjuster
from hetbp_gym.sim.bias import shortest_path_bias, virtual_link_weights
from hetbp_gym.sim.simulation import Simulation

_LARGEST_EXPONENT = 8.0
_SWITCHING_UNIT = 0.2  # of r_max, so that a useful output is near 1


@dataclass(frozen=True, eq=False)
class _Learned:
    layers: Layers

    @cached_property
    def digest(self) -> str:
        return hashlib.sha256(b"".join(matrix.tobytes() for matrix in self.layers)).hexdigest()

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.digest[:8]})"


@dataclass(frozen=True, eq=False, repr=False)
class LearnedBias(_Learned):
    """Each link's shortest-path weight is the paper's times e^output.

    A second output, as a mean over a subnode's links, adds to the weight of switching to it.
    """

    demand: str
    features: tuple[str, ...]

    def __call__(self, state: SlotState) -> Array | tuple[Array, Array]:
        graph = state.graph
        features = bias_features(state.scenario, graph, self.demand, self.features)
        ends = graph.link_ends.T.astype(np.uint32, order="C")
        attention = np.ones(graph.num_links, np.float32)
        output = forward(self.layers, features, ends, attention, graph.arrays).astype(float)
        weights = state.edge_weights * np.exp(output[0].clip(-_LARGEST_EXPONENT, _LARGEST_EXPONENT))
        if len(output) == 1:
            return weights
        total = np.bincount(graph.link_sender, output[1], graph.num_subnodes)
        toll = _SWITCHING_UNIT * graph.max_rate * total.clip(0) / graph.out_degree.clip(1)
        virtual = virtual_link_weights(graph) + toll
        return weights, virtual.reshape(graph.num_devices, graph.num_layers)


class LearnedModality(_Learned, Adjuster):
    """Stage V sees each queue's biased backlog lowered by r̄ × output."""

    steers = ("preference",)

    def adjust(self, simulation: Simulation) -> None:
        detour, rate = onward_links(simulation)
        prefer_modalities(simulation.handle, self.layers, detour, rate, simulation.graph.mean_rate)


class LearnedRouting(_Learned, Adjuster):
    """A link chooses its commodity by pressure × e^output."""

    steers = ("commodity_scale",)

    def adjust(self, simulation: Simulation) -> None:
        graph, (detour, _) = simulation.graph, onward_links(simulation)
        scale_commodities(
            simulation.handle,
            self.layers,
            detour,
            _volume(simulation),
            graph.mean_rate,
            graph.max_rate,
        )


class LearnedScheduler(_Learned, Adjuster):
    """A GCN over the conflicts among the offers rescales their weights, and LGS schedules."""

    def adjust(self, simulation: Simulation) -> None:
        rescale_offers(simulation.handle, link_facts(simulation), self.layers)


def _volume(simulation: Simulation) -> Array:
    if "volume" not in simulation.refresh_memo:
        simulation.refresh_memo["volume"] = volume_feature(simulation.scenario)
    return simulation.refresh_memo["volume"]


def link_facts(simulation: Simulation) -> LinkFacts:
    if "link_facts" not in simulation.memo:
        graph = simulation.graph
        lengths = np.clip(simulation.link_weights / graph.max_rate, 1e-9, 1e9)
        air = air_weights(graph)
        # Distances are news from afar, so they go stale when the bias does.
        if "air_distance" not in simulation.refresh_memo:
            distance = shortest_path_bias(graph, air, simulation.scenario.destinations)
            simulation.refresh_memo["air_distance"] = distance
        air_lengths = np.clip(air / graph.max_rate, 1e-9, 1e9)
        simulation.memo["link_facts"] = LinkFacts(
            graph.mean_rate,
            graph.max_rate,
            np.column_stack([graph.long_term_rate, lengths, degree_feature(graph), air_lengths]),
            simulation.refresh_memo["air_distance"],
            _volume(simulation),
        )
    return simulation.memo["link_facts"]
