"""The forward pass of `networks.LinkNet`, compiled. Arrays hold one row for each channel."""

from typing import NamedTuple

import numpy as np

from hetbp_gym.checks import Array
from hetbp_gym.toolkit import Handle, entry, pool, vectorised

_TINY = np.float32(1e-20)


class Layers(NamedTuple):
    """The weights of a network. Each matrix has its constant terms in a last column."""

    linear: Array  # (outputs, features + 1)
    embed: Array  # (hidden, features + 1)
    updates: Array  # (rounds, hidden, 2·hidden + 1)
    head: Array  # (outputs, hidden + 1)


@entry
def forward(
    handle: Handle,
    linear: Array,
    embed: Array,
    updates: Array,
    head: Array,
    features: Array,
    ends: Array,
    attention: Array,
) -> Array:
    """(outputs, n) for (features, n). Rounds pass messages among the links with these (2, n) end
    subnodes, each weighted by its `attention`."""
    layers, links = Layers(linear, embed, updates, head), handle.state.links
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
