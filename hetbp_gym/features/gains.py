"""The mean received power between subnodes under a link budget, computed on first use."""

import math
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from hetbp_gym.checks import Array
from hetbp_gym.compiling import inline
from hetbp_gym.sim.channel.budget import budget_of, mean_snr
from hetbp_gym.sim.data.layered_graph import LayeredGraph
from hetbp_gym.sim.data.layout import Budget

_MOST_KEPT = 2**20


class Gains(NamedTuple):
    """A network's link budget, with a fixed-size cache of the values that `gain` has returned."""

    budget: Budget
    bands: Array  # (M, bands) whether a layer uses a band; no columns without a link budget
    pairs: Array  # (kept,) the pair whose value each entry of the cache holds, or -1
    values: Array  # (kept,)


_OF_GRAPHS: WeakKeyDictionary[LayeredGraph, Gains] = WeakKeyDictionary()


def gains_of(graph: LayeredGraph) -> Gains:
    """Return the `Gains` of a network, which are kept for as long as its graph exists."""
    if graph not in _OF_GRAPHS:
        radio = graph.network.radio
        names = [] if radio is None else [band.name for band in radio.bands]
        # A pooled layer has no band's name, and uses them all.
        bands = [[own == name or own not in names for name in names] for own in graph.layer_names]
        kept = min(graph.num_subnodes * graph.num_devices, _MOST_KEPT) if names else 1
        _OF_GRAPHS[graph] = Gains(
            budget_of(graph.network, graph.radios),
            np.array(bands, bool),
            np.full(kept, -1),
            np.zeros(kept, np.float32),
        )
    return _OF_GRAPHS[graph]


@inline
def gain(gains: Gains, sender: int, receiver: int) -> float:
    """Return log₁₀(1 + mean power over noise) between two subnodes of one layer, or else 0."""
    layers, bands = gains.bands.shape
    layer, target = sender % layers, receiver // layers
    if bands == 0 or sender == receiver or receiver % layers != layer:
        return 0.0
    pair = sender * len(gains.budget.positions) + target
    place = pair % len(gains.pairs)
    if gains.pairs[place] != pair:
        ratio = 0.0
        for band in range(bands):
            if gains.bands[layer, band]:
                ratio = max(ratio, mean_snr(gains.budget, band, sender // layers, target))
        gains.pairs[place], gains.values[place] = pair, math.log10(1 + ratio)
    return float(gains.values[place])
