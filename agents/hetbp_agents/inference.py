"""The forward pass of `networks.LinkNet`, compiled. Arrays hold one row for each channel."""

from typing import NamedTuple

import numpy as np

from hetbp_gym.checks import Array
from hetbp_gym.sim.arrays import Links
from hetbp_gym.sim.compiled import entry, inline, kernel, vectorised

_TINY = np.float32(1e-20)


class Layers(NamedTuple):
    """The weights of a network. Each matrix has its constant terms in a last column."""

    linear: Array  # (outputs, features + 1)
    embed: Array  # (hidden, features + 1)
    updates: Array  # (rounds, hidden, 2·hidden + 1)
    head: Array  # (outputs, hidden + 1)


@entry
def forward(layers: Layers, features: Array, ends: Array, attention: Array, links: Links) -> Array:
    """(outputs, n) for (features, n). Rounds pass messages among the links with these (2, n) end
    subnodes, each weighted by its `attention`."""
    count, hidden = features.shape[1], len(layers.embed)
    out = np.zeros((len(layers.linear), count), np.float32)
    _add_dense(layers.linear, features, out)
    if hidden == 0:
        return out
    state = np.zeros((2 * hidden, count), np.float32)  # own channels, then those received
    _add_dense(layers.embed, features, state)
    _rectify(state, hidden)
    if len(layers.updates):
        peaks, zones = np.empty((2, len(links.first) - 1), np.float32)
        total, message = np.empty((2, count), np.float32)
        pool(links, ends, attention, peaks, zones, total)
        for update in layers.updates:
            for channel in range(hidden):
                _multiply(state[channel], attention, message)
                pool(links, ends, message, peaks, zones, state[hidden + channel])
                _divide(state[hidden + channel], total)
            updated = np.zeros(state.shape, np.float32)
            _add_dense(update, state, updated)
            _rectify(updated, hidden)
            state = updated
    _add_dense(layers.head, state, out)
    return out


@kernel
def pool(links: Links, ends: Array, values: Array, peaks: Array, zones: Array, out: Array) -> None:
    """Link → subnode (the largest value) → nearby subnodes (their sum) → link (both ends)."""
    for subnode in range(len(peaks)):
        peaks[subnode] = 0.0
    for side in range(2):
        for link in range(len(values)):
            value, peak = values[link], peaks[ends[side, link]]
            peaks[ends[side, link]] = value if value > peak else peak
    spread(links, peaks, zones)
    for link in range(len(values)):
        out[link] = zones[ends[0, link]] + zones[ends[1, link]]


@inline
def spread(links: Links, values: Array, zones: Array) -> None:
    """Each subnode's sum of `values` over the subnodes near it."""
    # One flat loop with a running sum: a loop for each subnode would mispredict at every end.
    subnode, total = 0, 0.0
    for index in range(len(links.nearby)):
        total += values[links.nearby[index]]
        zones[subnode] = total
        last = index + 1 == links.first_nearby[subnode + 1]
        subnode += last
        total *= 1 - last


@vectorised
def _add_dense(matrix: Array, inputs: Array, out: Array) -> None:
    for row in range(len(matrix)):
        constant = matrix[row, matrix.shape[1] - 1]
        for item in range(out.shape[1]):
            out[row, item] += constant
        for column in range(matrix.shape[1] - 1):
            factor = matrix[row, column]
            if factor != 0.0:
                for item in range(out.shape[1]):
                    out[row, item] += factor * inputs[column, item]


@vectorised
def _rectify(values: Array, rows: int) -> None:
    for row in range(rows):
        for item in range(values.shape[1]):
            value = values[row, item]
            values[row, item] = value if value > 0.0 else np.float32(0.0)


@vectorised
def _multiply(first: Array, second: Array, out: Array) -> None:
    for item in range(len(out)):
        out[item] = first[item] * second[item]


@vectorised
def _divide(values: Array, by: Array) -> None:
    for item in range(len(values)):
        values[item] /= by[item] + _TINY


@vectorised
def take_logs(values: Array, rows: int) -> None:
    """Natural logarithms of the first rows, to within 0.001, and clipped to ±8."""
    for row in range(rows):
        for item in range(values.shape[1]):
            value = values[row, item]
            value = value if value > np.float32(3.3546e-4) else np.float32(3.3546e-4)
            value = value if value < np.float32(2980.96) else np.float32(2980.96)
            bits = np.float32(value).view(np.int32)
            rest = np.float32(np.int32(bits & 0x7FFFFF)) * np.float32(2.0**-23)
            bend = (
                rest * (np.float32(1) - rest) * (np.float32(0.42086) - np.float32(0.15639) * rest)
            )
            exponent = np.float32(np.int32((bits >> 23) - 127))
            values[row, item] = (exponent + rest + bend) * np.float32(0.6931472)


@inline
def bounded_exp(value: float) -> float:
    return np.exp(min(max(np.float32(value), np.float32(-30.0)), np.float32(30.0)))
