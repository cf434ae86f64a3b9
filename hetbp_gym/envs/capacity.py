"""The padded sizes of an environment's spaces."""

import math
from collections.abc import Iterable
from itertools import combinations
from typing import NamedTuple

import numpy as np

from hetbp_gym.scenario.generator import Settings
from hetbp_gym.scenario.network import CoBand
from hetbp_gym.scenario.scenario import Scenario
from hetbp_gym.sim.graph import LayeredGraph

# Random counts get this many (overestimated) standard deviations of room.
_DEVIATIONS = 7


class Capacity(NamedTuple):
    devices: int
    layers: int
    commodities: int
    links: int
    nearby: int  # unordered pairs of distinct subnodes that interfere
    degree: int  # outgoing links of one device

    @property
    def subnodes(self) -> int:
        return self.devices * self.layers

    @classmethod
    def used_by(cls, scenario: Scenario, graph: LayeredGraph) -> "Capacity":
        return cls(
            devices=graph.num_devices,
            layers=graph.num_layers,
            commodities=len(scenario.destinations),
            links=graph.num_links,
            nearby=(graph.nearby.nnz - graph.num_subnodes) // 2,
            degree=int(np.bincount(graph.link_source).max(initial=0)),
        )

    @classmethod
    def for_generator(cls, devices: int, settings: Settings) -> "Capacity":
        layers = len(settings.modalities)
        nearby = sum(
            _most_pairs(devices, radius, settings) for radius in settings.interference_radii
        )
        for conflict in settings.cross_conflicts:
            close = 0
            if isinstance(conflict, CoBand):
                close = _most_pairs(devices, conflict.radius, settings)
            nearby += len(list(combinations(conflict.modalities, 2))) * (devices + 2 * close)
        neighbours = (settings.density * math.pi * reach**2 for reach in settings.ranges)
        return cls(
            devices=devices,
            layers=layers,
            commodities=settings.flow_count_range(devices)[1],
            links=2 * sum(_most_pairs(devices, reach, settings) for reach in settings.ranges),
            nearby=nearby,
            degree=sum(min(devices - 1, _with_room(mean, mean)) for mean in neighbours),
        )

    @classmethod
    def covering(cls, capacities: Iterable["Capacity"], headroom: float = 1.0) -> "Capacity":
        most = cls(*(max(1, *sizes) for sizes in zip(*capacities, strict=True)))
        random_sizes = ("links", "nearby", "degree")
        return most._replace(**{n: math.ceil(headroom * getattr(most, n)) for n in random_sizes})

    def check_holds(self, needed: "Capacity") -> None:
        for name, have, need in zip(self._fields, self, needed, strict=True):
            if need > have:
                raise ValueError(
                    f"this scenario needs room for {need} under {name!r}, and the spaces were made "
                    f"for {have}; pass it in scenarios=[...], or raise headroom= for random ones"
                )


def _most_pairs(devices: int, radius: float, settings: Settings) -> int:
    """A bound, all but certain to hold, on the pairs of random devices within `radius`."""
    pairs = devices * (devices - 1) // 2
    reach = radius / math.sqrt(devices / settings.density)
    if reach >= 1:
        return pairs
    chance = math.pi * reach**2 - 8 / 3 * reach**3 + reach**4 / 2  # two points in a unit square
    # Pairs that share a device are correlated, since a device at the border has fewer neighbours.
    variance = pairs * chance * (1 - chance) + devices**3 * chance**2 * min(0.1, 0.3 * reach)
    return min(pairs, _with_room(pairs * chance, variance))


def _with_room(mean: float, variance: float) -> int:
    return math.ceil(mean + _DEVIATIONS * math.sqrt(variance)) + 3
