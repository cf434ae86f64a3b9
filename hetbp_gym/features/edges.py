"""The edge features, which say how two nodes of an observation graph are related."""

import math
import warnings

import numpy as np

from hetbp_gym.checks import Array
from hetbp_gym.compiling import entry
from hetbp_gym.features.gains import Gains, gain

# The columns of `StageGraph.edge_attr`, whose docstring defines them.
EDGE_FEATURES = (
    "shared_radio",
    "shared_device",
    "same_sender",
    "same_commodity",
    "feeds",
    "is_fed",
    "weight_ratio",
    "interference_heard",
    "interference_caused",
    "signal",
    "interferer",
)


def no_edge_attr() -> None:
    """Warn that this graph has no `edge_attr`. It replaces the function that would compute it."""
    warnings.warn(
        "edge_attr is None here: a copy of an observation, as in a learner's buffer, holds only x "
        "and edge_index. Convert the observation itself, or train by evolution strategies",
        stacklevel=3,
    )


@entry
def describe_edges(
    gains: Gains, edges: Array, ends: Array, base: int, commodity: Array, weight: Array, out: Array
) -> None:
    """Write all the edge features but the last into `out`, of shape (edges, features).

    `edges`, of shape (edges, 2), belong to one episode, whose first subnode has the number `base`.
    """
    layers = len(gains.bands)
    for edge in range(len(edges)):
        rival, row = edges[edge, 0], edges[edge, 1]
        their_sender, their_receiver = ends[0, rival] - base, ends[1, rival] - base
        sender, receiver = ends[0, row] - base, ends[1, row] - base
        their_source, their_target = their_sender // layers, their_receiver // layers
        source, target = sender // layers, receiver // layers
        at_sender = (their_sender == sender) | (their_receiver == sender)
        at_source = (their_source == source) | (their_target == source)
        out[edge, 0] = at_sender | (their_sender == receiver) | (their_receiver == receiver)
        out[edge, 1] = at_source | (their_source == target) | (their_target == target)
        out[edge, 2] = their_source == source
        out[edge, 3] = (commodity[rival] == commodity[row]) & (commodity[row] >= 0)
        out[edge, 4] = (sender != receiver) & (their_target == source)
        out[edge, 5] = (sender != receiver) & (target == their_source)
        out[edge, 6] = min(max(math.log(np.float64(weight[rival]) / weight[row]), -8.0), 8.0)
        out[edge, 7] = gain(gains, their_sender, receiver)
        out[edge, 8] = gain(gains, sender, their_receiver)
        out[edge, 9] = gain(gains, sender, receiver)
