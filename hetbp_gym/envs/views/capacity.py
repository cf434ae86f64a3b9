"""The padded sizes of an environment's spaces."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from hetbp_gym.scenario.generator import Settings
from hetbp_gym.scenario.mobility import reach_of
from hetbp_gym.scenario.modalities import CoBand, Conflict, Interferers
from hetbp_gym.scenario.scenario import Scenario
from hetbp_gym.scenario.topologies import draw_network
from hetbp_gym.sim.data.layered_graph import LayeredGraph

# Random counts get this many (overestimated) standard deviations of room.
_DEVIATIONS = 7
# Moving devices gather: random waypoints raise the mean density by a half, and more at the centre.
_CROWDING = 2.0
_SAMPLE, _BEYOND_THE_SAMPLE = 16, 2.0
_RANDOM_SIZES = ("links", "nearby", "degree")
_LIST_IT = "list it in scenarios=, or give num_devices= beside a function there"


class Capacity(NamedTuple):
    """The size of a network in each dimension, or the room that padded arrays have for it."""

    devices: int
    layers: int
    commodities: int
    links: int
    nearby: int  # unordered pairs of distinct subnodes that interfere
    degree: int  # outgoing links of one device

    @property
    def subnodes(self) -> int:
        """The number of subnodes, counting one for each device on each layer."""
        return self.devices * self.layers

    @classmethod
    def used_by(cls, graph: LayeredGraph, commodities: int) -> "Capacity":
        """Return the exact size of `graph` with this many commodities."""
        return cls(
            devices=graph.num_devices,
            layers=graph.num_layers,
            commodities=commodities,
            links=graph.num_links,
            nearby=(graph.nearby.nnz - graph.num_subnodes) // 2,
            degree=int(np.bincount(graph.link_source).max(initial=0)),
        )

    @classmethod
    def for_scenario(cls, scenario: Scenario, graph: LayeredGraph) -> "Capacity":
        """Return the room that a scenario needs, allowing for the movement of its devices."""
        used, network = cls.used_by(graph, len(scenario.destinations)), scenario.network
        if scenario.dynamics is None or scenario.dynamics.mobility is None:
            return used
        ranges = [reach_of(network, modality) for modality in range(network.num_modalities)]
        radii = [
            max(modality.interference_radius, modality.interference_hops * reach)
            for modality, reach in zip(network.modalities, ranges, strict=True)
        ]
        if (radio := network.radio) is not None:
            radii = [radio.reach_m(band, radio.carrier_sense_db) for band in radio.bands]
        sides = np.maximum(np.ptp(network.located("mobility"), axis=0), max(*ranges, 1e-9))
        density = _CROWDING * network.num_devices / sides.prod()
        spread = cls._at_random(network.num_devices, density, ranges, radii, network.conflicts)
        return cls.covering([spread, cls.covering([used], _CROWDING)])

    @classmethod
    def for_generator(cls, devices: int, settings: Settings) -> "Capacity":
        """Return room for practically every random scenario of this size and these settings."""
        moves = settings.dynamics is not None and settings.dynamics.mobility is not None
        most_flows = settings.flow_count_range(devices)[1]
        if not settings.is_papers:  # no formula gives their counts, so a sample does
            networks = (draw_network(devices, settings, seed) for seed in range(_SAMPLE))
            used = [cls.used_by(LayeredGraph.of(network), most_flows) for network in networks]
            return cls.covering(used, _BEYOND_THE_SAMPLE * (_CROWDING if moves else 1))
        density = settings.density * (_CROWDING if moves else 1)
        room = cls._at_random(
            devices, density, settings.ranges, settings.interference_radii, settings.conflicts
        )
        return room._replace(commodities=most_flows)

    @classmethod
    def _at_random(
        cls,
        devices: int,
        density: float,
        ranges: Sequence[float],
        radii: Sequence[float],
        conflicts: Sequence[Conflict],
    ) -> "Capacity":
        """Return room for devices placed uniformly at random, leaving the commodities at 0."""
        nearby = sum(_most_pairs(devices, radius, density) for radius in radii)
        for conflict in conflicts:
            if isinstance(conflict, Interferers):
                nearby += len(conflict.pairs)
                continue
            close = 0
            if isinstance(conflict, CoBand):
                close = _most_pairs(devices, conflict.radius, density)
            nearby += math.comb(len(conflict.modalities), 2) * (devices + 2 * close)
        neighbours = (density * math.pi * reach**2 for reach in ranges)
        return cls(
            devices=devices,
            layers=len(ranges),
            commodities=0,
            links=2 * sum(_most_pairs(devices, reach, density) for reach in ranges),
            nearby=nearby,
            degree=sum(min(devices - 1, _with_room(mean, mean)) for mean in neighbours),
        )

    @classmethod
    def covering(cls, capacities: Iterable["Capacity"], headroom: float = 1.0) -> "Capacity":
        """Return the largest of each size, with `headroom` times the room for the random ones."""
        most = cls(*(max(1, *sizes) for sizes in zip(*capacities, strict=True)))
        return most._replace(**{n: math.ceil(headroom * getattr(most, n)) for n in _RANDOM_SIZES})

    def check_holds(self, needed: "Capacity") -> None:
        """Raise a `ValueError` that says what to change if `needed` exceeds this room."""
        for name, have, need in zip(self._fields, self, needed, strict=True):
            if need > have:
                raise ValueError(
                    f"this scenario needs room for {need} under {name!r}, and the spaces were made "
                    f"for {have}; " + ("raise headroom=" if name in _RANDOM_SIZES else _LIST_IT)
                )


def _most_pairs(devices: int, radius: float, density: float) -> int:
    """Return an all but certain upper bound on the pairs of random devices within `radius`."""
    pairs = devices * (devices - 1) // 2
    reach = radius / math.sqrt(devices / density)
    if reach >= 1:
        return pairs
    chance = math.pi * reach**2 - 8 / 3 * reach**3 + reach**4 / 2  # two points in a unit square
    # Pairs that share a device are correlated, since a device at the border has fewer neighbours.
    variance = pairs * chance * (1 - chance) + devices**3 * chance**2 * min(0.1, 0.3 * reach)
    return min(pairs, _with_room(pairs * chance, variance))


def _with_room(mean: float, variance: float) -> int:
    return math.ceil(mean + _DEVIATIONS * math.sqrt(variance)) + 3
