"""The learned scheduler's work in a slot: features of the offers, and new weights for LGS.

Each feature is known to the link's own ends, or is pooled from the links that it conflicts with.
"""

from typing import NamedTuple

import numpy as np

from hetbp_agents.inference import Layers, bounded_exp, forward, pool, take_logs
from hetbp_gym.checks import Array
from hetbp_gym.sim.arrays import Links, State
from hetbp_gym.sim.compiled import entry, kernel
from hetbp_gym.sim.handle import Handle, borrowed

# Rows, in the order of `FEATURES["scheduler"]`. Logarithms are taken of those before _PROGRESS.
(_OFFER, _PRESSURE, _DISTANCE, _REMAINING, _RATE, _FADING) = range(6)
(_SENDER, _RECEIVER, _DETOUR, _CONTENTION, _SENDER_SHARE, _RECEIVER_SHARE) = range(6, 12)
(_PROGRESS, _EFFICIENCY, _LAST_HOP, _DEGREE, _ROWS) = range(12, 17)
_FAR = 1e30  # stands in for an infinite distance


class LinkFacts(NamedTuple):
    """What the features need that lasts until the bias is refreshed."""

    rate_unit: float  # r̄
    bias_unit: float  # r_max
    table: Array  # (L, 3) long-term rate, shortest-path weight, conflict degree as a feature


@entry
def offer_features(handle: Handle, facts: LinkFacts) -> tuple[Array, Array, Array]:
    """The (features, n) features, (2, n) end subnodes and (n,) attention of the offers."""
    state = borrowed(handle.state)
    count = state.offers.size[0]
    features, ends = np.empty((_ROWS, count), np.float32), np.empty((2, count), np.uint32)
    attention = np.empty(count, np.float32)
    peaks, zones = np.empty((2, len(state.links.first) - 1), np.float32)
    _describe(state, facts, features, ends, attention)
    pool(state.links, ends, attention, peaks, zones, features[_CONTENTION])
    _compare(features, ends, attention, peaks)
    take_logs(features, _PROGRESS)
    return features, ends, attention


@kernel
def _describe(state: State, facts: LinkFacts, out: Array, ends: Array, attention: Array) -> None:
    offers, queues = state.offers, state.queues
    per_rate, per_bias = 1 / facts.rate_unit, 1 / facts.bias_unit
    for offer in range(len(attention)):
        link, commodity = offers.link[offer], offers.commodity[offer]
        sender = ends[0, offer] = state.links.sender[link]
        receiver = ends[1, offer] = state.links.receiver[link]
        own = min(queues.bias[sender, commodity] * per_bias, _FAR)
        far = min(queues.bias[receiver, commodity] * per_bias, _FAR)
        length, rate = facts.table[link, 1], state.channel.rate[link]
        attention[offer] = min(max(offers.weight[offer] * per_rate * per_bias, 1e-15), 1e15)
        out[_OFFER, offer] = offers.packets[offer] * per_rate
        out[_PRESSURE, offer] = min(offers.pressure[offer] * per_bias, _FAR)
        out[_DISTANCE, offer] = own
        out[_REMAINING, offer] = far + 0.5
        out[_RATE, offer] = rate * per_rate
        out[_FADING, offer] = (rate + 1) / (facts.table[link, 0] + 1)
        out[_SENDER, offer] = 1 + queues.backlog[sender, commodity] * per_rate
        out[_RECEIVER, offer] = 1 + queues.backlog[receiver, commodity] * per_rate
        out[_DETOUR, offer] = 1 + length + far - own
        out[_PROGRESS, offer] = (own - far) / (abs(own - far) + 1)
        out[_EFFICIENCY, offer] = min(max((own - far) / length, -1.0), 1.0)
        out[_LAST_HOP, offer] = far == 0.0
        out[_DEGREE, offer] = facts.table[link, 2]


@kernel
def _compare(out: Array, ends: Array, attention: Array, peaks: Array) -> None:
    """Each weight against its rivals', scaled so that typical logarithms are near 0."""
    for offer in range(len(attention)):
        out[_CONTENTION, offer] = np.float32(16) * attention[offer] / out[_CONTENTION, offer]
        out[_SENDER_SHARE, offer] = attention[offer] / peaks[ends[0, offer]]
        out[_RECEIVER_SHARE, offer] = attention[offer] / peaks[ends[1, offer]]


@entry
def rescale(
    layers: Layers, features: Array, ends: Array, attention: Array, links: Links, weights: Array
) -> None:
    """Multiply `weights` by e^(first output) and by max(0, 1 + second output)."""
    out = forward(layers, features, ends, attention, links)
    for offer in range(out.shape[1]):
        gate = max(1.0 + out[1, offer], 0.0) if len(out) > 1 else 1.0
        weights[offer] *= bounded_exp(out[0, offer]) * gate


@entry
def rescale_offers(handle: Handle, facts: LinkFacts, layers: Layers) -> None:
    features, ends, attention = offer_features(handle, facts)
    state = borrowed(handle.state)
    rescale(layers, features, ends, attention, state.links, state.offers.weight)
