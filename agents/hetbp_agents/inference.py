"""The compiled forward pass of the shipped network, `networks.LinkNet`.

Arrays here are transposed from PyTorch's layout: they have a row for each channel and a column for
each node.
"""

from typing import NamedTuple

import numpy as np

from hetbp_gym.checks import Array
from hetbp_gym.toolkit import Handle, entry, joint, kernel, modality, pool, routing, scheduler

_TINY = np.float32(1e-20)


class Layers(NamedTuple):
    """The weights of a network. Each matrix has its constant terms in a last column."""

    linear: Array  # (outputs, features + 1)
    embed: Array  # (hidden, features + 1)
    updates: Array  # (rounds, hidden, 2·hidden + 1)
    head: Array  # (outputs, hidden + 1)


@entry
def forward(handle: Handle, layers: tuple, features: Array, ends: Array, attention: Array) -> Array:
    """Return the outputs, (outputs, nodes), for the `features`, (features, nodes).

    `ends`, (2, nodes), holds each node's sending and receiving subnode. Each node's message is
    weighted by its `attention`, (nodes,).
    """
    (linear, embed, updates, head), links = layers, handle.state.links
    count, hidden = features.shape[1], len(embed)
    out = np.zeros((len(linear), count), np.float32)
    _add_dense(linear, features, out)
    if hidden == 0:
        return out
    state = np.zeros((2 * hidden, count), np.float32)  # own channels, then those received
    _add_dense(embed, features, state)
    _rectify(state, hidden)
    if len(updates):
        peaks, zones = np.empty((2, len(links.first) - 1), np.float32)
        total, message = np.empty((2, count), np.float32)
        pool(links, ends, attention, peaks, zones, total)
        for update in updates:
            for channel in range(hidden):
                _multiply(state[channel], attention, message)
                pool(links, ends, message, peaks, zones, state[hidden + channel])
                _divide(state[hidden + channel], total)
            updated = np.zeros(state.shape, np.float32)
            _add_dense(update, state, updated)
            _rectify(updated, hidden)
            state = updated
    _add_dense(head, state, out)
    return out


@entry
def _run_modality(handle: Handle, layers: tuple, given: tuple, unit: float) -> None:
    features, ends, weight, _, commodity = modality.rows_of(handle, given)
    modality.steer(handle, ends, commodity, forward(handle, layers, features, ends, weight), unit)


@entry
def _run_routing(handle: Handle, layers: tuple, given: tuple, unit: float) -> None:
    features, ends, weight, _, commodity = routing.rows_of(handle, given)
    routing.steer(handle, ends, commodity, forward(handle, layers, features, ends, weight), unit)


@entry
def _run_scheduler(handle: Handle, layers: tuple, given: tuple, unit: float) -> None:
    features, ends, weight, _, commodity = scheduler.rows_of(handle, given)
    scheduler.steer(handle, ends, commodity, forward(handle, layers, features, ends, weight), unit)


@entry
def _run_joint(handle: Handle, layers: tuple, given: tuple, unit: float) -> None:
    features, ends, weight, _, commodity = joint.rows_of(handle, given)
    joint.steer(handle, ends, commodity, forward(handle, layers, features, ends, weight), unit)


# Each of these computes a stage's features, runs the network and applies its outputs. Doing that
# in one call from Python saves a quarter of an agent's time.
IN_ONE_CALL = {
    "modality": _run_modality,
    "routing": _run_routing,
    "scheduler": _run_scheduler,
    "joint": _run_joint,
}


@kernel
def _add_dense(matrix: Array, inputs: Array, out: Array) -> None:
    """Add a linear layer's output to `out`. The constant terms are the matrix's last column.

    Missing inputs count as 0. Taking five inputs at a time needs fewer writes to memory, and keeps
    the order of the additions.
    """
    columns = min(matrix.shape[1] - 1, len(inputs))
    in_fives = columns - columns % 5
    for row in range(len(matrix)):
        factors, sums, constant = matrix[row], out[row], matrix[row, matrix.shape[1] - 1]
        for item in range(len(sums)):
            sums[item] += constant
        for first in range(0, in_fives, 5):
            a, b, c = factors[first], factors[first + 1], factors[first + 2]
            d, e = factors[first + 3], factors[first + 4]
            for item in range(len(sums)):
                total = sums[item] + a * inputs[first, item] + b * inputs[first + 1, item]
                total = total + c * inputs[first + 2, item] + d * inputs[first + 3, item]
                sums[item] = total + e * inputs[first + 4, item]
        for column in range(in_fives, columns):
            factor = factors[column]
            for item in range(len(sums)):
                sums[item] += factor * inputs[column, item]


@kernel
def _rectify(values: Array, rows: int) -> None:
    for row in range(rows):
        for item in range(values.shape[1]):
            value = values[row, item]
            values[row, item] = value if value > 0.0 else np.float32(0.0)


@kernel
def _multiply(first: Array, second: Array, out: Array) -> None:
    for item in range(len(out)):
        out[item] = first[item] * second[item]


@kernel
def _divide(values: Array, by: Array) -> None:
    for item in range(len(values)):
        values[item] /= by[item] + _TINY
