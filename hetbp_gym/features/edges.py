"""The edge features, which say how two nodes of an observation graph are related."""

import math
import warnings

import numpy as np

from hetbp_gym.checks import Array
from hetbp_gym.compiling import entry, kernel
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
_COUNT = len(EDGE_FEATURES)


def no_edge_attr() -> None:
    """Warn that this graph has no `edge_attr`. It replaces the function that would compute it."""
    warnings.warn(
        "edge_attr is None here: an observation that was copied into other arrays, as by a "
        "learner's buffer, holds only x and edge_index. Store the observation or its PyG graph",
        stacklevel=3,
    )


@entry
def edge_features(
    gains: Gains, neighbours: Array, rivals: int, ends: Array, commodity: Array, weight: Array
) -> Array:
    """Return one episode's (edges, features), in the order of the entries of `neighbours`.

    Each node has a row of `neighbours`, padded with -1. Its first `rivals` entries are conflict
    neighbours, and the others are interferers.
    """
    count, devices, log_weight = 0, np.empty_like(ends), np.empty(len(weight))
    for row in range(len(weight)):
        log_weight[row] = math.log(np.float64(weight[row]))
        for side in range(2):
            devices[side, row] = ends[side, row] // len(gains.bands)
        for place in range(neighbours.shape[1]):
            count += neighbours[row, place] >= 0
    out = np.empty((count, _COUNT), np.float32)
    _relate(neighbours, rivals, ends, devices, commodity, log_weight, out.reshape(-1))
    if gains.bands.shape[1]:
        _add_gains(gains, neighbours, ends, out)
    return out


@kernel
def _relate(
    neighbours: Array,
    rivals: int,
    ends: Array,
    devices: Array,
    commodity: Array,
    log_weight: Array,
    out: Array,
) -> None:
    """Write all the features but the gains. `out` is flat, so that a row's length is a constant."""
    at = 0
    for row in range(len(neighbours)):
        sender, receiver, source, target = (
            ends[0, row],
            ends[1, row],
            devices[0, row],
            devices[1, row],
        )
        for place in range(neighbours.shape[1]):
            other = neighbours[row, place]
            if other < 0:
                continue
            their_sender, their_receiver = ends[0, other], ends[1, other]
            their_source, their_target = devices[0, other], devices[1, other]
            at_sender = (their_sender == sender) | (their_receiver == sender)
            at_source = (their_source == source) | (their_target == source)
            out[at] = at_sender | (their_sender == receiver) | (their_receiver == receiver)
            out[at + 1] = at_source | (their_source == target) | (their_target == target)
            out[at + 2] = their_source == source
            out[at + 3] = (commodity[other] == commodity[row]) & (commodity[row] >= 0)
            out[at + 4] = (sender != receiver) & (their_target == source)
            out[at + 5] = (sender != receiver) & (target == their_source)
            out[at + 6] = min(max(log_weight[other] - log_weight[row], -8.0), 8.0)
            out[at + 7] = out[at + 8] = out[at + 9] = 0.0
            out[at + 10] = place >= rivals
            at += _COUNT


@kernel
def _add_gains(gains: Gains, neighbours: Array, ends: Array, out: Array) -> None:
    edge = 0
    for row in range(len(neighbours)):
        sender, receiver = ends[0, row], ends[1, row]
        signal = gain(gains, sender, receiver)
        for other in neighbours[row]:
            if other >= 0:
                out[edge, 7] = gain(gains, ends[0, other], receiver)
                out[edge, 8] = gain(gains, sender, ends[1, other])
                out[edge, 9] = signal
                edge += 1
